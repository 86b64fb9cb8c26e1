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

#: The Debian packages that gmsh's wheel needs.
_LIBRARIES = (
    "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 "
    "libxinerama1 libx11-6 libgomp1"
)
_NO_INNER_NODES = 3  # a value of Mesh.Algorithm
#: The program of `try_in_subprocess`.
_TRIAL = """import gmsh, sys
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.AbortOnError", 2)
gmsh.open(sys.argv[1])"""


@contextmanager
def session(by_physical: bool) -> Iterator[Any]:
    """The gmsh module, with an empty model. If the user's program runs gmsh, its model is restored.

    Args:
        by_physical: Read an MSH 2 file's physical tags as its entities.
    """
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
    """Open a file, and return gmsh's first error, or "".

    The parser is left to finish. If it were stopped midway, it would start the next file with the
    rest of this one.
    """
    return _first_error(gmsh, lambda: gmsh.open(str(path)))


def _first_error(gmsh: Any, action: Callable[[], None]) -> str:
    """Run an action while gmsh goes on past errors. Returns the session's first error, or ""."""
    gmsh.option.setNumber("General.AbortOnError", 0)
    try:
        action()
    finally:
        gmsh.option.setNumber("General.AbortOnError", 2)
    return next(iter(messages(gmsh, "Error")), "")


def messages(gmsh: Any, kind: str) -> list[str]:
    """The session's distinct messages so far, of the kind "Error" or "Warning"."""
    lines = (line.partition(": ") for line in gmsh.logger.get())
    return list(dict.fromkeys(text for head, _, text in lines if head == kind))


def try_in_subprocess(path: Path) -> str:
    """Run a script in another process, and return its first error, or "".

    gmsh crashes or hangs when it gives up on an included file, so such scripts are tried first.
    """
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
    """Mesh the model in this dimension, unless its script has done so.

    `check_size` first gets low estimates of the number of cells.
    """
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
    # gmsh lacks some types, such as cubic prisms, and raising an error there would end the process.
    if error := _first_error(gmsh, lambda: mesh.generate(dim)):
        raise InputError(f"gmsh cannot mesh it: {error}. Set Mesh.ElementOrder = 2.")


def raise_order(gmsh: Any, dim: int, order: int) -> None:
    """Raise a script's mesh to this order, if the script has curves to follow. The corners, and the
    order of the cells, stay.

    It stops at second order if any part was merged from a file, since only its own nodes know its
    curves; and for 3D cells other than tetrahedra, of which gmsh lacks some higher types.
    """
    model, mesh, option = gmsh.model, gmsh.model.mesh, gmsh.option
    if order == 1:
        return
    if all(model.getType(*curve) in ("Line", "Discrete curve") for curve in model.getEntities(1)):
        return
    kinds = [mesh.getElementProperties(kind) for kind in mesh.getElementTypes(dim)]
    is_merged = any(model.getType(*each).startswith("Discrete") for each in model.getEntities())
    if is_merged or any(corners > 4 for *_, corners in kinds):
        order = 2
    if any(own >= order for _, _, own, *_ in kinds):
        return
    is_incomplete = option.getNumber("Mesh.SecondOrderIncomplete")
    option.setNumber("General.Verbosity", 1)  # cells that fold are unfolded later
    option.setNumber("Mesh.SecondOrderIncomplete", is_incomplete if order == 2 else 0)
    mesh.setOrder(order)
    option.setNumber("Mesh.SecondOrderIncomplete", is_incomplete)
    option.setNumber("General.Verbosity", 2)


def _largest_size(gmsh: Any, corners: list[tuple[int, int]]) -> float:
    """An upper bound on the cells' size, from the options and from the sizes at these points."""
    option = gmsh.option.getNumber
    largest = option("Mesh.MeshSizeMax")
    if option("Mesh.MeshSizeFromPoints") and corners:
        sizes = np.asarray(gmsh.model.mesh.getSizes(corners))
        largest = min(largest, sizes.max()) if sizes.min() > 0 else largest
    return max(largest, option("Mesh.MeshSizeMin")) * option("Mesh.MeshSizeFactor") or np.inf


def _fewest_cells(gmsh: Any, dim: int) -> float:
    """A low estimate of the number of cells, once the curves are meshed.

    It is the sum of area / h² over the surfaces, or of volume / h³ over the volumes, with h the
    largest size of a cell. That is the longest edge on the boundary, where gmsh extends sizes from
    the boundary; elsewhere it is the limit in the options.
    """
    mesh, option = gmsh.model.mesh, gmsh.option.getNumber
    if option("Mesh.Algorithm") == _NO_INNER_NODES:
        return 0.0
    tags, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    points = np.reshape(coordinates, (-1, 3))
    areas, sizes = {}, {}
    for surface in gmsh.model.getEntities(2):
        area = np.zeros(3)
        longest = 0.0
        for _, curve in gmsh.model.getBoundary([surface], oriented=True):
            for _, numbers, nodes in zip(*mesh.getElements(1, abs(curve)), strict=True):
                ends = np.reshape(nodes, (len(numbers), -1))[:, :2].T
                a, b = points[order[np.searchsorted(tags, ends, sorter=order)]] - points[0]
                area += np.sign(curve) * np.cross(a, b).sum(axis=0) / 2
                longest = max(longest, np.linalg.norm(b - a, axis=1).max(initial=0))
        if option("Mesh.MeshSizeExtendFromBoundary") != 1 or mesh.getEmbedded(*surface):
            longest = max(longest, _largest_size(gmsh, []))
        areas[surface] = float(np.linalg.norm(area))
        sizes[surface] = longest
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
    """A lower bound on the size of a volume that is not meshed yet.

    Only OpenCASCADE can measure one. Of the others, a box along the axes counts in full, and any
    other shape as zero.
    """
    if volume in gmsh.model.occ.getEntities(3):
        return gmsh.model.occ.getMass(*volume)

    def extent(entity: tuple[int, int]) -> Any:
        return np.ptp(np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3)), axis=0)

    shell = gmsh.model.getBoundary([volume], oriented=False)
    is_box = len(shell) == 6 and all(extent(surface).min() == 0 for surface in shell)
    return extent(volume).prod() if is_box else 0.0
