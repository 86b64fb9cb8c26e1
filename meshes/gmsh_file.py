"""Reading `.msh` files and meshing `.geo` files, through gmsh, on one rank."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import InputError, log, position
from brinkflow.casefile.problem import MeshFile
from brinkflow.meshes.gmsh_session import generate, open_file, session, try_apart
from brinkflow.meshes.raw import Group, RawMesh
from brinkflow.meshes.script import Screen, mesh_version


def read_gmsh(source: MeshFile, check_size: Callable[[float], None]) -> RawMesh:
    """The mesh of a file. `check_size` gets a low estimate of the cells before they are made."""
    is_script = source.path.suffix.lower() == ".geo"
    # MSH 2 gives each element a physical tag, but gmsh keeps one for each elementary entity, and
    # some writers put all elements in one entity. So there the physical tags serve as entities.
    by_physical = not is_script and mesh_version(source.path).startswith("2")
    with tempfile.TemporaryDirectory() as folder:
        screen = Screen(Path(folder))
        while True:  # until all files that the script asks for are screened
            path = (
                screen.program(source.path, source.parameters)
                if is_script
                else screen.mesh(source.path)
            )
            with session(by_physical) as gmsh:
                try:
                    failure = try_apart(path) if screen.has_nested_scripts else ""
                    if not (failure := failure or open_file(gmsh, path)):
                        screen.check_parameters(source.parameters)
                        if is_script:
                            _refuse_volumes(bool(gmsh.model.getEntities(3)))
                            generate(gmsh, check_size)
                        return _extract(gmsh, source.path.name, by_physical, is_script)
                except Exception as error:
                    if type(error) is not Exception:  # gmsh raises the bare class
                        raise
                    failure = str(error)
            if not screen.learn(failure):
                raise InputError(
                    f"gmsh cannot {'mesh' if is_script else 'read'} '{source.path}': "
                    f"{screen.restore_names(failure)}. Open the file in gmsh to mend it."
                )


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
    if gmsh.model.getNumberOfPartitions() and not by_physical:
        gmsh.model.mesh.unpartition()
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
        points[used, :2] * gmsh.option.getNumber("Mesh.ScalingFactor"),  # as when gmsh saves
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
