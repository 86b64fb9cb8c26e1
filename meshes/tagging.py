"""Which region each cell is in, and which boundary each outer face."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, position, suggest
from brinkflow.core.tensors import AXES
from brinkflow.meshes import selection
from brinkflow.meshes.connectivity import Connectivity
from brinkflow.meshes.source_mesh import ENTITIES, Group, SourceMesh
from brinkflow.meshes.topology import number_rows

#: What users call a primal face, by the mesh's dimension.
FACE = {2: "edge", 3: "face"}
#: What users call a size, by its own dimension.
SIZE = {1: "a length", 2: "an area", 3: "a volume"}
#: Cells or faces may differ in size by this share from the shape that they stand for.
SIZE_TOLERANCE = 0.05


@dataclass(frozen=True)
class Selector:
    """How a region chooses its cells, or a boundary its faces.

    Attributes:
        name: That of the table; without `where`, also the name or the number of a group.
        where: A condition on the centres of cells or faces.
        key: The key in the case file that an error names.
    """

    name: str
    where: Coefficient | None
    key: str = field(compare=False)


def tag_regions(regions: Sequence[Selector], source: SourceMesh, mesh: Connectivity) -> Ints:
    """Each cell's index in `regions`; shape (cells,). Every cell must be in exactly one."""
    centres = mesh.centres
    groups = _Groups(source, mesh.dim)
    tags = np.full(len(centres), -1, np.int32)
    for index, region in enumerate(regions):
        if region.where is not None:
            chosen = _holds_at(region.where, centres)
        else:
            chosen = np.zeros(len(centres), bool)
            chosen[groups.members(region)] = True
        if not chosen.any():
            raise InputError(
                "it holds no cell. Correct its `where` or its group, or remove it.", region.key
            )
        if (twice := chosen & (tags >= 0)).any():
            raise InputError(
                f"the cell at {position(centres[twice][0])} is in two regions, this and "
                f"'{regions[tags[twice][0]].name}'. Give each cell exactly one.",
                region.key,
            )
        tags[chosen] = index
    if (missed := tags < 0).any():
        cell = missed.argmax()
        names = [str(group) for group in source.cell_groups if cell in group.members]
        cure = f"Add [region.{names[0]}]" if names else "Add a region with `where`"
        raise InputError(
            f"{missed.sum()} cells are in no region, such as the one at "
            f"{position(centres[cell])}. {cure}, or widen a region's `where`.",
            "region",
        )
    return tags


def tag_boundaries(boundaries: Sequence[Selector], source: SourceMesh, mesh: Connectivity) -> Ints:
    """Each face's index in `boundaries`; shape (faces,).

    An inner face has -1. An outer face that is in no boundary is a wall, and has len(boundaries).
    """
    face = FACE[mesh.dim]
    entity = face if source.has_tags else ENTITIES[mesh.dim - 1]
    groups = _Groups(source, mesh.dim - 1)
    outer = np.flatnonzero(mesh.is_outer)
    outer_midpoints = mesh.midpoints(outer)
    wall = len(boundaries)

    def place(faces: Ints) -> str:
        return position(mesh.midpoints(faces[:1])[0])

    tags = np.where(mesh.is_outer, wall, -1).astype(np.int32)
    for index, boundary in enumerate(boundaries):
        chosen: Ints
        if boundary.where is not None:
            chosen = outer[_holds_at(boundary.where, outer_midpoints)]
        else:
            members = groups.members(boundary)
            chosen = mesh.find_faces(members)
            if source.has_tags and len(chosen) < len(number_rows(np.sort(members, axis=1))[0]):
                raise InputError(
                    f"some of the {face}s tagged {boundary.name} belong to no cell, so the tags "
                    "are not those of this mesh. Write mesh and tags again, together.",
                    boundary.key,
                )
        if len(inner := chosen[~mesh.is_outer[chosen]]):
            raise InputError(
                f"its {entity} runs inside the mesh, at {place(inner)}, and a condition can only "
                f"stand on outer {face}s. Take the inner {entity} out of the group; interfaces "
                "need no table.",
                boundary.key,
            )
        if not len(chosen):
            raise InputError(
                f"it lies on no outer {face}. Correct its group or its `where`, which is tested at "
                f"the midpoints of {face}s: prefer a margin, such as x < 0.001, to x == 0.",
                boundary.key,
            )
        if len(twice := chosen[tags[chosen] != wall]):
            raise InputError(
                f"the {face} at {place(twice)} is in two boundaries, this and "
                f"'{boundaries[tags[twice[0]]].name}'. Give each {face} at most one.",
                boundary.key,
            )
        tags[chosen] = index
    if source.is_periodic and len(walls := np.flatnonzero(tags == wall)):
        raise InputError(
            "it has Periodic sides, but nothing can pass from one to the other, and the "
            f"{face} at {place(walls)} would be a wall. Mesh it without Periodic; or put every "
            f"outer {face} in a [boundary.NAME], even if it is a wall.",
            "mesh.file",
        )
    return tags


def check_sizes(
    selectors: Sequence[Selector], tags: Ints, make_simplices: Callable[[], selection.Simplices]
) -> None:
    """Refuse a `where` that selects much more or much less than it describes.

    Args:
        tags: The index in `selectors` of each cell, or of each outer face.
        make_simplices: Cuts those cells or faces into simplices. It is called only if needed.
    """
    conditions = {i: s.where for i, s in enumerate(selectors) if s.where and s.where.symbols}
    if not conditions:
        return
    simplices = make_simplices()
    face = FACE[simplices.points.shape[1]]
    chosen = f"{face}s" if simplices.are_faces else "cells"
    wider = "a wider boundary" if simplices.are_faces else "one region"
    for index, condition in conditions.items():
        selected, described = selection.sizes(condition, simplices, tags == index)
        if abs(selected - described) > SIZE_TOLERANCE * described:
            raise InputError(
                f"it describes {SIZE[simplices.dim]} of {described:.3g}, but the {chosen} whose "
                f"centres meet it have {selected:.3g}. Put its limits on the cells' {face}s, or "
                "use smaller cells; mesh.refine comes too late for this. Or let a value vary "
                f"within {wider}, as where(condition, a, b), which keeps its size on any mesh.",
                condition.key,
            )


def _holds_at(condition: Coefficient, points: Floats) -> Flags:
    values = condition.evaluate(dict(zip(AXES, points.T, strict=False)))
    return np.broadcast_to(values[..., 0] != 0, len(points))


class _Groups:
    """A mesh's groups of cells, or of faces, to be looked up by name or by number."""

    def __init__(self, source: SourceMesh, dim: int) -> None:
        self._source = source
        self._dim = dim
        self._are_cells = dim == source.dim
        self._groups = source.cell_groups if self._are_cells else source.face_groups
        self._by_name: dict[str, list[Group]] = {}
        self._by_number: dict[str, list[Group]] = {}
        for group in self._groups:
            self._by_name.setdefault(group.name, []).append(group)
            self._by_number.setdefault(str(group.number), []).append(group)

    def members(self, selector: Selector) -> Ints:
        """The members of the group that has the selector's name, or failing that, its number."""
        name = selector.name
        found = self._by_name.get(name) or self._by_number.get(name)
        if not found:
            choices = "It has none: select"
            if self._groups:
                choices = f"{suggest(name, map(str, self._groups))} Or select"
            raise InputError(
                f'{self._why_missing(name)}. {choices} by position, with where = "condition".',
                selector.key,
            )
        first = found[0]
        for other in found[1:]:
            if other.array != first.array and not np.array_equal(other.members, first.members):
                raise InputError(
                    f"the mesh's arrays '{first.array}' and '{other.array}' both have the tag "
                    f"{name}, in different places. Write the file with only one of them, or give "
                    "them different numbers.",
                    selector.key,
                )
        return np.concatenate([group.members for group in found])

    def _why_missing(self, name: str) -> str:
        source = self._source
        if source.has_tags:
            members = "cell" if self._are_cells else FACE[source.dim]
            return f"no {members} of the mesh has the tag '{name}', and tags go by their numbers"
        others = source.face_groups if self._are_cells else source.cell_groups
        if any(name == group.name for group in others):
            return f"the mesh's group '{name}' is not a {ENTITIES[self._dim]}"
        return f"the mesh has no physical {ENTITIES[self._dim]} '{name}'"
