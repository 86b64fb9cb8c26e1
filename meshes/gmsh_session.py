"""Running gmsh: a session, a file opened in it, and a script meshed as `gmsh` would."""

import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.core.errors import BrinkflowError, InputError

_LIBRARIES = (
    "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 "
    "libxinerama1 libx11-6 libgomp1"
)
_NO_INNER_NODES = 3  # a value of Mesh.Algorithm
_TRIAL = """import gmsh, sys
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.AbortOnError", 2)
gmsh.open(sys.argv[1])"""


@contextmanager
def session(by_physical: bool) -> Iterator[Any]:
    """gmsh with an empty model. A caller's own gmsh session gets its model back."""
    try:
        import gmsh
    except ImportError:
        raise BrinkflowError(
            "a mesh file needs gmsh, which is not installed. Run pip install gmsh; on Arm Linux, "
            "which has no such wheel, conda install -c conda-forge python-gmsh."
        ) from None
    except OSError as error:
        raise BrinkflowError(
            f"gmsh cannot be loaded: {error}. On Debian or Ubuntu: apt-get install {_LIBRARIES}"
        ) from None
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.onelab.clear()  # or a DefineConstant would keep the value that an earlier script gave
    options = {
        "General.Terminal": 0,
        "General.Verbosity": 2,
        "General.AbortOnError": 2,
        "Mesh.ScalingFactor": 1,
        "Mesh.SwitchElementTags": by_physical,
        "Mesh.PartitionConvertMsh2": 0,
    }
    before = {name: gmsh.option.getNumber(name) for name in options}
    model = gmsh.model.getCurrent()
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("brinkflow")
    gmsh.logger.start()
    try:
        yield gmsh
    finally:
        gmsh.logger.stop()
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def open_file(gmsh: Any, path: Path) -> str:
    """Returns the first error, if any. The parser may finish: stopped midway, it would start the
    next file with the rest of this."""
    return _first_error(gmsh, lambda: gmsh.open(str(path)))


def _first_error(gmsh: Any, action: Callable[[], None]) -> str:
    """Let gmsh go on past its errors. Returns the session's first, if any."""
    gmsh.option.setNumber("General.AbortOnError", 0)
    try:
        action()
    finally:
        gmsh.option.setNumber("General.AbortOnError", 2)
    return next(iter(messages(gmsh, "Error")), "")


def messages(gmsh: Any, kind: str) -> list[str]:
    """The distinct ones of the session so far. The `kind` is "Error" or "Warning"."""
    lines = (line.partition(": ") for line in gmsh.logger.get())
    return list(dict.fromkeys(text for head, _, text in lines if head == kind))


def try_apart(path: Path) -> str:
    """The first error of a script, from a process of its own, which stops there: gmsh crashes or
    hangs when it gives up on an included file."""
    child = subprocess.run(
        [sys.executable, "-P", "-c", _TRIAL, path],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if found := re.search(r"Error +: ([^\n\x1b]*)", child.stderr):
        return found[1]
    return "it crashed" if child.returncode < 0 else ""


def generate(gmsh: Any, dim: int, check_size: Callable[[float], None]) -> None:
    """Mesh in this dimension, unless the script has. `check_size` first gets low estimates."""
    mesh = gmsh.model.mesh
    if all(len(mesh.getElementTypes(*entity)) for entity in gmsh.model.getEntities(dim)):
        return
    if len(mesh.getElementTypes(1)):  # the script has meshed its curves
        check_size(_fewest_cells(gmsh, dim))
    else:
        # A size of 1e-9 would hang gmsh on the curves already, so look at the sizes asked for.
        box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
        check_size(np.ptp(box, axis=0).max() / _largest_size(gmsh, gmsh.model.getEntities(0)))
        mesh.generate(1)
        check_size(_fewest_cells(gmsh, dim))
        if not len(mesh.getElementTypes(2)):
            mesh.clear()  # some algorithms mesh the curves otherwise, as part of a surface
    if gmsh.option.getNumber("Mesh.ElementOrder") <= 2:
        return mesh.generate(dim)
    # gmsh meets the types that it lacks, such as cubic prisms, where an exception ends the process.
    if error := _first_error(gmsh, lambda: mesh.generate(dim)):
        raise InputError(f"gmsh cannot mesh it: {error}. Set Mesh.ElementOrder = 2.")


def raise_order(gmsh: Any) -> None:
    """Put a node on the middle of each edge of a script's first-order mesh, if the script has
    curves to follow. The corners, and the order of the cells, stay."""
    model = gmsh.model
    if all(model.getType(*curve) in ("Line", "Discrete curve") for curve in model.getEntities(1)):
        return
    gmsh.option.setNumber("General.Verbosity", 1)  # cells that fold are unfolded later
    model.mesh.setOrder(2)
    gmsh.option.setNumber("General.Verbosity", 2)


def _largest_size(gmsh: Any, corners: list[tuple[int, int]]) -> float:
    """A bound on the cells' size, from the options and from the sizes at these points."""
    option = gmsh.option.getNumber
    largest = option("Mesh.MeshSizeMax")
    if option("Mesh.MeshSizeFromPoints") and corners:
        sizes = np.asarray(gmsh.model.mesh.getSizes(corners))
        largest = min(largest, sizes.max()) if sizes.min() > 0 else largest
    return max(largest, option("Mesh.MeshSizeMin")) * option("Mesh.MeshSizeFactor") or np.inf


def _fewest_cells(gmsh: Any, dim: int) -> float:
    """Each surface's area over the square of its largest size, once the curves are meshed; and in
    3D, each volume's like share.

    Its longest outer edge is such a size only where gmsh takes the sizes inside from the edges.
    """
    mesh, option = gmsh.model.mesh, gmsh.option.getNumber
    if option("Mesh.Algorithm") == _NO_INNER_NODES:
        return 0.0
    tags, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    order, points = np.argsort(tags), np.reshape(coordinates, (-1, 3))
    areas, sizes = {}, {}
    for surface in gmsh.model.getEntities(2):
        area, longest = np.zeros(3), 0.0
        for _, curve in gmsh.model.getBoundary([surface], oriented=True):
            for _, numbers, nodes in zip(*mesh.getElements(1, abs(curve)), strict=True):
                ends = np.reshape(nodes, (len(numbers), -1))[:, :2].T
                a, b = points[order[np.searchsorted(tags, ends, sorter=order)]] - points[0]
                area += np.sign(curve) * np.cross(a, b).sum(axis=0) / 2
                longest = max(longest, np.linalg.norm(b - a, axis=1).max(initial=0))
        if option("Mesh.MeshSizeExtendFromBoundary") != 1 or mesh.getEmbedded(*surface):
            longest = max(longest, _largest_size(gmsh, []))
        areas[surface], sizes[surface] = float(np.linalg.norm(area)), longest
    on_surfaces = sum(areas[s] / sizes[s] ** 2 for s in areas if sizes[s])
    if dim == 2:
        return on_surfaces
    in_volumes = 0.0
    for volume in gmsh.model.getEntities(3):
        shell = gmsh.model.getBoundary([volume], oriented=False)
        if longest := max((sizes.get(surface, 0) for surface in shell), default=0):
            in_volumes += _least_volume(gmsh, volume) / longest**3
    return max(on_surfaces / 6, in_volumes)


def _least_volume(gmsh: Any, volume: tuple[int, int]) -> float:
    """Only OpenCASCADE can measure a volume that is not meshed. Else a shell of flat sides along
    the axes holds its box, and any other is taken for nothing."""
    if volume in gmsh.model.occ.getEntities(3):
        return gmsh.model.occ.getMass(*volume)

    def extent(entity: tuple[int, int]) -> Any:
        return np.ptp(np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3)), axis=0)

    shell = gmsh.model.getBoundary([volume], oriented=False)
    is_box = len(shell) == 6 and all(extent(surface).min() == 0 for surface in shell)
    return extent(volume).prod() * is_box
