"""Reading `.msh` files and meshing `.geo` files, through gmsh, on one rank."""

import mmap
import re
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.problem import MeshFile
from brinkflow.casefile.text import decoded
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, log, silenced
from brinkflow.meshes.gmsh_session import (
    generate,
    messages,
    open_file,
    raise_order,
    session,
    try_in_subprocess,
)
from brinkflow.meshes.script import SafeCopies, mesh_version
from brinkflow.meshes.source_mesh import (
    ENTITIES,
    Group,
    HigherOrder,
    SourceMesh,
    check_points,
    padded,
)
from brinkflow.meshes.topology import number_rows

#: At most so many of gmsh's warnings are passed on to the user.
_MOST_WARNINGS = 10
_CURE_FOR_3D = "define a Volume and a Physical Volume, and mesh with gmsh -3"


def gmsh_dimension(source: MeshFile) -> int:
    """A file's dimension: 3 if a script has volumes, or a mesh has 3D cells. Nothing is meshed."""

    def look(gmsh: Any, by_physical: bool, is_script: bool) -> int:
        has_cells = len(gmsh.model.mesh.getElementTypes(3))
        return 3 if has_cells or (is_script and gmsh.model.getEntities(3)) else 2

    with silenced():  # reading the mesh will warn of the same
        return _with_file(source, look)


def read_gmsh(
    source: MeshFile, dim: int, check_size: Callable[[float], None], curve_order: int = 1
) -> SourceMesh:
    """The mesh in a `.msh` file, or the one that a `.geo` script makes.

    Args:
        check_size: Gets low estimates of a script's number of cells, before they are made.
        curve_order: Add nodes on a script's curves up to this order, as `raise_order` does.
    """

    def read(gmsh: Any, by_physical: bool, is_script: bool) -> SourceMesh:
        if is_script:
            _check_not_periodic(gmsh, source.path.name)
            _check_groups_whole(gmsh, dim, source.path.name)
            generate(gmsh, dim, check_size)
        mesh = _extract(gmsh, dim, source.path.name, by_physical, is_script, curve_order)
        mesh.is_periodic = not is_script and _has_periodic_links(source.path)
        return mesh

    return _with_file(source, read)


def _with_file[T](source: MeshFile, use: Callable[[Any, bool, bool], T]) -> T:
    """Open a safe copy of a file in gmsh, and return use(gmsh, by_physical, is_script).

    `by_physical` tells whether the model's entities are the file's physical groups.
    """
    is_script = source.path.suffix.lower() == ".geo"
    # MSH 2 gives each element a physical tag, but gmsh keeps one for each elementary entity, and
    # some writers put all elements in one entity. So there the physical tags serve as entities.
    by_physical = not is_script and mesh_version(source.path).startswith("2")
    with tempfile.TemporaryDirectory() as folder:
        copies = SafeCopies(Path(folder))
        while True:  # until there are copies of all the files that the script includes
            path = (
                copies.program(source.path, source.parameters)
                if is_script
                else copies.mesh(source.path)
            )
            with session(by_physical) as gmsh:
                try:
                    failure = try_in_subprocess(path) if copies.has_nested_scripts else ""
                    if not (failure := failure or open_file(gmsh, path)):
                        copies.check_parameters(source.parameters)
                        try:
                            return use(gmsh, by_physical, is_script)
                        finally:
                            _report_warnings(
                                source.path, map(copies.restore_names, messages(gmsh, "Warning"))
                            )
                except Exception as error:
                    if type(error) is not Exception:  # gmsh raises the bare class
                        raise
                    failure = str(error)
            if not copies.add_missing_file(failure):
                raise InputError(
                    f"gmsh cannot {'mesh' if is_script else 'read'} '{source.path}': "
                    f"{copies.restore_names(failure)}. Open the file in gmsh to mend it."
                )


def _report_warnings(path: Path, warnings: Iterable[str]) -> None:
    every = list(warnings)
    for warning in every[:_MOST_WARNINGS]:
        log.warning("%s: gmsh warns: %s", path.name, warning)
    if every[_MOST_WARNINGS:]:
        log.warning("%s: gmsh has %d more warnings.", path.name, len(every) - _MOST_WARNINGS)


def _check_not_periodic(gmsh: Any, name: str) -> None:
    for dim in (1, 2):
        tags = [tag for _, tag in gmsh.model.getEntities(dim)]
        if tags and list(gmsh.model.mesh.getPeriodic(dim, tags)) != tags:
            raise InputError(
                f"'{name}' has Periodic sides, but nothing can pass from one to the other. Remove "
                "its Periodic lines, and give each side a boundary's condition."
            )


def _check_groups_whole(gmsh: Any, dim: int, name: str) -> None:
    """Refuse a physical group that lists an unknown entity, if some entity is in no group.

    gmsh drops the unknown number. It may have been meant for that entity, which would then become a
    wall or a hole.
    """
    model = gmsh.model
    for own in (dim, dim - 1):
        kind = ENTITIES[own]
        pattern = rf"unknown {kind} (-?\d+) in physical {kind} (\d+)"
        if not (found := re.search(pattern, "\n".join(messages(gmsh, "Warning")), re.IGNORECASE)):
            continue
        free = [
            str(tag)
            for _, tag in model.getEntities(own)
            if not len(model.getPhysicalGroupsForEntity(own, tag))
            and (own == dim or len(model.getAdjacencies(own, tag)[0]) == 1)
        ]
        if free:
            group = _name(gmsh, own, int(found[2])) or found[2]
            listed = ", ".join(free if len(free) <= 20 else [*free[:20], "..."])
            raise InputError(
                f"in '{name}', Physical {kind.title()} '{group}' lists {kind} {found[1]}, and "
                "there is none. Remove that number, or correct it; in no group are "
                f"{listed}."
            )


def _has_periodic_links(path: Path) -> bool:
    """Whether a mesh file has periodic links. gmsh cannot tell: it drops those of entities that it
    does not find."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        start = text.rfind(b"\n$Periodic")
        return start >= 0 and text[start : start + 32].split()[1:2] != [b"0"]


def _nodes(gmsh: Any) -> tuple[Ints, Floats]:
    """Node tags in rising order, and their points, shape (n, 3)."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")  # as when gmsh saves
    return np.asarray(tags, np.int64)[order], np.reshape(coordinates, (-1, 3))[order] * scale


def _elements(gmsh: Any, dim: int, entity: int) -> tuple[Ints, Ints]:
    """The elements of an entity: their corners' node tags, padded with -1, and their own tags."""
    corners = [np.empty((0, 2**dim), np.int64)]
    numbers = [np.empty(0, np.int64)]
    for kind, tags, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
        count = gmsh.model.mesh.getElementProperties(kind)[5]
        block = np.full((len(tags), 2**dim), -1, np.int64)
        block[:, :count] = np.reshape(nodes, (len(tags), -1))[:, :count]
        corners.append(block)
        numbers.append(np.asarray(tags, np.int64))
    return np.concatenate(corners), np.concatenate(numbers)


def _higher_order(
    gmsh: Any, dim: int, entities: list[int], rows: Ints, curve_order: int
) -> HigherOrder | None:
    """These rows among the entities' elements, with all their nodes; None if they are linear.

    Elements on curves are first raised to `curve_order`. That changes gmsh's mesh, so it must be
    the last thing that is read.
    """
    mesh = gmsh.model.mesh

    def is_linear() -> bool:
        return all(mesh.getElementProperties(kind)[2] == 1 for kind in mesh.getElementTypes(dim))

    is_given = not is_linear()
    raise_order(gmsh, dim, curve_order)
    if is_linear():
        return None
    tags, points = _nodes(gmsh)
    kinds, blocks = [], []
    for entity in entities:
        for kind, numbers, nodes in zip(*mesh.getElements(dim, entity), strict=True):
            kinds.append(np.full(len(numbers), kind, np.int64))
            blocks.append(tags.searchsorted(nodes.astype(np.int64)).reshape(len(numbers), -1))
    width = max(block.shape[1] for block in blocks)
    cells = np.concatenate([padded(block, width) for block in blocks])[rows]
    is_used = np.bincount(cells[cells >= 0], minlength=len(points)) > 0
    check_points(points[is_used], dim, _CURE_FOR_3D)
    return HigherOrder(points[:, :dim], cells, np.concatenate(kinds)[rows], is_given)


def _groups(gmsh: Any, dim: int, by_physical: bool) -> list[tuple[int, str, list[int]]]:
    """The number, name and entities of each physical group."""
    if by_physical:
        found = [(tag, [tag]) for _, tag in gmsh.model.getEntities(dim)]
    else:
        found = [
            (tag, list(gmsh.model.getEntitiesForPhysicalGroup(dim, tag)))
            for _, tag in gmsh.model.getPhysicalGroups(dim)
        ]
    return [(tag, _name(gmsh, dim, tag), entities) for tag, entities in found]


def _name(gmsh: Any, dim: int, tag: int) -> str:
    """A physical group's name. gmsh's Python interface takes it for UTF-8, which it may not be."""
    try:
        return gmsh.model.getPhysicalName(dim, tag)
    except UnicodeDecodeError as error:
        return decoded(error.object) or ascii(error.object)


def _extract(
    gmsh: Any, dim: int, name: str, by_physical: bool, is_script: bool, curve_order: int
) -> SourceMesh:
    """The mesh of gmsh's current model. `name` is the file's, for messages."""
    if gmsh.model.getNumberOfPartitions() and not by_physical:
        gmsh.model.mesh.unpartition()
    kind = ENTITIES[dim]
    regions = _groups(gmsh, dim, by_physical)
    entities = [tag for _, tag in gmsh.model.getEntities(dim)]
    grouped = {entity for _, _, members in regions for entity in members}
    if is_script and regions and not gmsh.option.getNumber("Mesh.SaveAll"):
        if left_out := [str(entity) for entity in entities if entity not in grouped]:
            log.warning(
                "%s: leaving out %s %s, in no Physical %s, as gmsh does when it saves.",
                *(name, kind, ", ".join(left_out), kind.title()),
            )
        entities = [entity for entity in entities if entity in grouped]
    blocks = [_elements(gmsh, dim, entity) for entity in entities]
    if not sum(len(block[0]) for block in blocks):
        wanted = {
            2: "triangles or quadrilaterals. Define a Plane Surface",
            3: "3D cells. Define a Volume",
        }
        raise InputError(
            f"'{name}' has no {wanted[dim]}; and if there are physical {ENTITIES[dim - 1]}s, a "
            f"Physical {kind.title()} too, or gmsh saves no cells."
        )
    counts = {entity: len(block[0]) for entity, block in zip(entities, blocks, strict=True)}
    _check_filled(gmsh, dim, name, {e: n for e, n in counts.items() if e in grouped or not regions})
    cells, numbers = (np.concatenate([block[i] for block in blocks]) for i in (0, 1))
    entity_of = np.repeat(entities, [len(block[0]) for block in blocks])
    order = np.argsort(numbers, kind="stable")
    cells = cells[order]
    entity_of = entity_of[order]
    kept, cell_of = _merge_repeats(cells)
    cells = cells[kept]

    tags, points = _nodes(gmsh)
    used = np.zeros(len(tags), bool)
    used[np.searchsorted(tags, cells[cells >= 0])] = True
    check_points(points[used], dim, _CURE_FOR_3D)
    number = np.where(used, np.cumsum(used) - 1, -1)

    def renumbered(nodes: Ints) -> Ints:
        return np.where(nodes >= 0, number[np.searchsorted(tags, nodes)], -1)

    def faces(members: list[int]) -> Ints:
        found = [_elements(gmsh, dim - 1, entity)[0] for entity in members]
        nodes = np.concatenate([np.empty((0, 2 ** (dim - 1)), np.int64), *found])
        return renumbered(nodes)[((renumbered(nodes) >= 0) == (nodes >= 0)).all(axis=1)]

    return SourceMesh(
        points[used, :dim],
        renumbered(cells),
        [Group(tag, text, cell_of[np.isin(entity_of, of)]) for tag, text, of in regions],
        [Group(tag, text, faces(of)) for tag, text, of in _groups(gmsh, dim - 1, by_physical)],
        higher_order=_higher_order(
            gmsh, dim, entities, order[kept], curve_order if is_script else 1
        ),
    )


def _check_filled(gmsh: Any, dim: int, name: str, counts: dict[int, int]) -> None:
    """Refuse an entity without cells, unless it merely repeats one that has them."""

    def outline(entity: int) -> frozenset[tuple[int, int]]:
        return frozenset(gmsh.model.getBoundary([(dim, entity)], oriented=False))

    if all(counts.values()):
        return
    filled = {outline(entity) for entity, count in counts.items() if count}
    for entity, count in counts.items():
        if not count and outline(entity) not in filled:
            raise InputError(
                f"{ENTITIES[dim]} {entity} of '{name}' has no cells, so part of the mesh is "
                f"missing. See in gmsh that its {ENTITIES[dim - 1]}s close around it; or delete it."
            )


def _merge_repeats(cells: Ints) -> tuple[Flags, Ints]:
    """Which rows to keep, and each row's cell. MSH 2 lists a cell once for each of its groups."""
    first, numbers = number_rows(np.sort(cells, axis=1))
    kept = first[numbers] == np.arange(len(cells))
    return kept, (np.cumsum(kept) - 1)[first[numbers]]
