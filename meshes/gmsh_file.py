"""Reading `.msh` files and meshing `.geo` files, through gmsh, on one rank."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.errors import BrinkflowError, InputError, log, position
from brinkflow.casefile.expression import Floats
from brinkflow.casefile.problem import MeshFile
from brinkflow.meshes.parallel import Ints
from brinkflow.meshes.raw import Group, RawMesh
from brinkflow.meshes.script import Screen, mesh_version

_LIBRARIES = (
    "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 "
    "libxinerama1 libx11-6 libgomp1"
)


def read_gmsh(source: MeshFile, check_size: Callable[[float], None]) -> RawMesh:
    """The mesh of a file. `check_size` gets a low estimate of the cells before they are made."""
    is_script = source.path.suffix.lower() == ".geo"
    # MSH 2 gives each element a physical tag, but gmsh keeps one for each elementary entity, and
    # some writers put all elements in one entity. So there the physical tags serve as entities.
    by_physical = not is_script and mesh_version(source.path).startswith("2")
    with tempfile.TemporaryDirectory() as folder, _session(by_physical) as gmsh:
        screen = Screen(Path(folder))
        path = (
            screen.program(source.path, source.parameters)
            if is_script
            else screen.mesh(source.path)
        )
        try:
            _merge(gmsh, path)
            if is_script:
                _generate(gmsh, check_size)
            return _extract(gmsh, source.path.name, by_physical, is_script)
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises the bare class
                raise
            raise InputError(
                f"gmsh cannot {'mesh' if is_script else 'read'} '{source.path}': "
                f"{screen.restore_names(str(error))}. Open the file in gmsh to mend it."
            ) from None


@contextmanager
def _session(by_physical: bool) -> Iterator[Any]:
    """gmsh with an empty model. A caller's own gmsh session gets its model back."""
    try:
        import gmsh
    except OSError as error:
        raise BrinkflowError(
            f"gmsh cannot be loaded: {error}. On Debian or Ubuntu: apt-get install {_LIBRARIES}"
        ) from None
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {
        "General.Terminal": 0,
        "General.AbortOnError": 2,
        "Mesh.SwitchElementTags": by_physical,
    }
    before = {name: gmsh.option.getNumber(name) for name in options}
    model = gmsh.model.getCurrent()
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("brinkflow")
    gmsh.parser.clear()
    try:
        yield gmsh
    finally:
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def _merge(gmsh: Any, path: Path) -> None:
    """Let the parser finish. Stopped midway, it would start the next file with the rest of this."""
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    try:
        gmsh.merge(str(path))
    finally:
        errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
        gmsh.logger.stop()
        gmsh.option.setNumber("General.AbortOnError", 2)
        if errors:
            raise Exception(errors[0].removeprefix("Error: "))


def _generate(gmsh: Any, check_size: Callable[[float], None]) -> None:
    _refuse_volumes(bool(gmsh.model.getEntities(3)))
    if len(gmsh.model.mesh.getElementTypes(2)):
        return  # the script has meshed itself
    # A size of 1e-9 would hang gmsh on the curves already, so look at the sizes asked for first.
    corners = gmsh.model.getEntities(0)
    largest = gmsh.option.getNumber("Mesh.MeshSizeMax")
    if gmsh.option.getNumber("Mesh.MeshSizeFromPoints") and corners:
        sizes = np.asarray(gmsh.model.mesh.getSizes(corners))
        largest = min(largest, sizes.max()) if sizes.min() > 0 else largest
    largest = max(largest, gmsh.option.getNumber("Mesh.MeshSizeMin"))
    largest *= gmsh.option.getNumber("Mesh.MeshSizeFactor")
    if gmsh.model.getEntities(2) and largest > 0:
        box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
        check_size(np.ptp(box, axis=0).max() / largest)
    gmsh.model.mesh.generate(1)
    check_size(_estimate_cells(gmsh))
    gmsh.model.mesh.generate(2)


def _estimate_cells(gmsh: Any) -> float:
    """Each surface's area over the square of its longest outer edge, once curves are meshed."""
    tags, points = _nodes(gmsh)
    total = 0.0
    for surface in gmsh.model.getEntities(2):
        area = longest = 0.0
        for _, curve in gmsh.model.getBoundary([surface], oriented=True):
            lines = _elements(gmsh, 1, abs(curve))[0][:, :2]
            a, b = (points[np.searchsorted(tags, end), :2] - points[0, :2] for end in lines.T)
            area += np.sign(curve) * (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]).sum() / 2
            longest = max(longest, np.hypot(*(b - a).T).max(initial=0))
        total += abs(area) / longest**2 if longest else 0
    return total


def _refuse_volumes(found: bool) -> None:
    if found:
        raise InputError(
            "the mesh has 3D cells, and Brinkflow solves in 2D. Mesh a section, in the x-y plane."
        )


def _nodes(gmsh: Any) -> tuple[Ints, Floats]:
    """Node tags in rising order, and their points, shape (n, 3)."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    return np.asarray(tags, np.int64)[order], np.reshape(coordinates, (-1, 3))[order]


def _elements(gmsh: Any, dimension: int, entity: int) -> tuple[Ints, Ints, bool]:
    """An entity's corner node tags (n, 4), padded with -1; element tags; and if any is curved."""
    corners, numbers, curved = [np.empty((0, 4), np.int64)], [np.empty(0, np.int64)], False
    for kind, tags, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
        _, _, order, _, _, count = gmsh.model.mesh.getElementProperties(kind)
        block = np.full((len(tags), 4), -1, np.int64)
        block[:, :count] = np.reshape(nodes, (len(tags), -1))[:, :count]
        corners.append(block)
        numbers.append(np.asarray(tags, np.int64))
        curved |= order > 1
    return np.concatenate(corners), np.concatenate(numbers), curved


def _groups(gmsh: Any, dimension: int, by_physical: bool) -> list[tuple[int, str, list[int]]]:
    """The number, name and entities of each physical group."""
    if by_physical:
        found = [(tag, [tag]) for _, tag in gmsh.model.getEntities(dimension)]
    else:
        found = [
            (tag, list(gmsh.model.getEntitiesForPhysicalGroup(dimension, tag)))
            for _, tag in gmsh.model.getPhysicalGroups(dimension)
        ]
    return [(tag, _name(gmsh, dimension, tag), entities) for tag, entities in found]


def _name(gmsh: Any, dimension: int, tag: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dimension, tag)
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", errors="replace")


def _extract(gmsh: Any, name: str, by_physical: bool, is_script: bool) -> RawMesh:
    _refuse_volumes(len(gmsh.model.mesh.getElementTypes(3)) > 0)
    surfaces = _groups(gmsh, 2, by_physical)
    entities = [tag for _, tag in gmsh.model.getEntities(2)]
    if is_script and surfaces and not gmsh.option.getNumber("Mesh.SaveAll"):
        grouped = {entity for _, _, members in surfaces for entity in members}
        if left_out := [str(entity) for entity in entities if entity not in grouped]:
            log.warning(
                "%s: leaving out surface %s, in no Physical Surface, as gmsh does when it saves.",
                name,
                ", ".join(left_out),
            )
        entities = [entity for entity in entities if entity in grouped]
    blocks = [_elements(gmsh, 2, entity) for entity in entities]
    if not sum(len(block[0]) for block in blocks):
        raise InputError(
            f"'{name}' has no triangles or quadrilaterals. Define a Plane Surface; and if there "
            "are physical curves, a Physical Surface too, or gmsh saves no cells."
        )
    if any(block[2] for block in blocks):
        log.warning("%s: its cells are of second order or higher; they are straightened.", name)
    cells, numbers = (np.concatenate([block[i] for block in blocks]) for i in (0, 1))
    entity_of = np.repeat(entities, [len(block[0]) for block in blocks])
    order = np.argsort(numbers, kind="stable")
    cells, entity_of = cells[order], entity_of[order]
    cells, cell_of = _merge_repeats(cells)

    tags, points = _nodes(gmsh)
    used = np.zeros(len(tags), bool)
    used[np.searchsorted(tags, cells[cells >= 0])] = True
    _check_plane(points[used])
    number = np.where(used, np.cumsum(used) - 1, -1)

    def renumbered(nodes: Ints) -> Ints:
        return np.where(nodes >= 0, number[np.searchsorted(tags, nodes)], -1)

    def lines(members: list[int]) -> Ints:
        found = [_elements(gmsh, 1, entity)[0][:, :2] for entity in members]
        return renumbered(np.concatenate([np.empty((0, 2), np.int64), *found]))

    return RawMesh(
        points[used, :2],
        renumbered(cells),
        [Group(tag, text, cell_of[np.isin(entity_of, of)]) for tag, text, of in surfaces],
        [Group(tag, text, lines(of)) for tag, text, of in _groups(gmsh, 1, by_physical)],
    )


def _merge_repeats(cells: Ints) -> tuple[Ints, Ints]:
    """MSH 2 repeats a cell for each of its groups. The distinct cells, and each row's number."""
    nodes = np.sort(cells, axis=1)
    order = np.lexsort(nodes.T)
    starts = np.r_[True, (nodes[order[1:]] != nodes[order[:-1]]).any(axis=1)]
    first = np.empty_like(order)
    first[order] = order[starts][np.cumsum(starts) - 1]
    kept = first == np.arange(len(cells))
    return cells[kept], (np.cumsum(kept) - 1)[first]


def _check_plane(points: Floats) -> None:
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite. Export the mesh again.")
    spread = np.ptp(points, axis=0)
    if spread[2] > 1e-9 * spread.max():
        low, high = points[points[:, 2].argmin()], points[points[:, 2].argmax()]
        raise InputError(
            f"the mesh does not lie in the x-y plane: z differs between {position(low)} and "
            f"{position(high)}. Rotate it into that plane; draw a vertical section with y upward."
        )
