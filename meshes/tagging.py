"""Which region each cell is in, and which boundary each outer face."""

from collections.abc import Callable, Sequence

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import BoundaryData, RegionData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, position, suggest
from brinkflow.core.tensors import AXES
from brinkflow.meshes.raw import ENTITIES, Group, RawMesh
from brinkflow.meshes.selection import Pieces, sizes
from brinkflow.meshes.topology import number_rows, places_of

#: What users call a primal face, by the dimension.
FACE = {2: "edge", 3: "face"}
#: And a size, by its own dimension.
SIZE = {1: "a length", 2: "an area", 3: "a volume"}
#: Cells or faces may differ in size by this share from what they stand for.
MISFIT = 0.05


def tag_regions(regions: Sequence[RegionData], raw: RawMesh, centres: Floats) -> Ints:
    """Each cell's region; shape (cells,)."""
    tags, groups = np.full(len(centres), -1, np.int32), _Groups(raw.cell_groups, raw.face_groups)
    for index, region in enumerate(regions):
        key = f"region.{region.name}"
        if region.where is not None:
            chosen = _satisfy(region.where, centres)
        else:
            chosen = np.zeros(len(centres), bool)
            chosen[groups.members(region.name, ENTITIES[raw.dim], key)] = True
        if not chosen.any():
            raise InputError(
                "it holds no cell. Correct its `where` or its group, or remove it.", key
            )
        if (twice := chosen & (tags >= 0)).any():
            raise InputError(
                f"the cell at {position(centres[twice][0])} is in two regions, this and "
                f"'{regions[tags[twice][0]].name}'. Give each cell exactly one.",
                key,
            )
        tags[chosen] = index
    if (missed := tags < 0).any():
        cell = missed.argmax()
        names = [str(group) for group in raw.cell_groups if cell in group.members]
        cure = f"Add [region.{names[0]}]" if names else "Add a region with `where`"
        raise InputError(
            f"{missed.sum()} cells are in no region, such as the one at "
            f"{position(centres[cell])}. {cure}, or widen a region's `where`.",
            "region",
        )
    return tags


def tag_boundaries(
    boundaries: Sequence[BoundaryData], raw: RawMesh, nodes: Ints, outer: Flags
) -> Ints:
    """Each face's boundary: -1 if it is inner, and len(boundaries) if it is outer and unnamed.

    `nodes` has a sorted row for each face.
    """
    face, kind = FACE[raw.dim], ENTITIES[raw.dim - 1]
    groups = _Groups(raw.face_groups, raw.cell_groups)
    on_outline = np.flatnonzero(outer)
    by_last_node = np.argsort(nodes[:, -1])
    last_nodes = nodes[by_last_node, -1]

    def midpoints(these: Ints) -> Floats:
        present = nodes[these, :, None] >= 0
        return (raw.points[nodes[these]] * present).sum(axis=1) / present.sum(axis=1)

    def faces_of(members: Ints) -> Ints:
        members = np.sort(members, axis=1)
        near = np.sort(by_last_node[places_of(np.unique(members[:, -1]), last_nodes)[1]])
        numbers = number_rows(np.concatenate([nodes[near], members]))[1]
        return near[np.isin(numbers[: len(near)], numbers[len(near) :])]

    tags, middles = np.where(outer, len(boundaries), -1).astype(np.int32), midpoints(on_outline)
    for index, boundary in enumerate(boundaries):
        key = boundary.named_by or f"boundary.{boundary.name}"
        chosen: Ints
        if boundary.where is not None:
            chosen = on_outline[_satisfy(boundary.where, middles)]
        else:
            chosen = faces_of(groups.members(boundary.name, kind, key))
        if len(inner := chosen[~outer[chosen]]):
            raise InputError(
                f"its {kind} runs inside the mesh, at {position(midpoints(inner)[0])}, and a "
                f"condition can only stand on outer {face}s. Take the inner {kind} out of the "
                "group; interfaces need no table.",
                key,
            )
        if not len(chosen):
            raise InputError(
                f"it lies on no outer {face}. Correct its group or its `where`, which is tested at "
                f"the midpoints of {face}s: prefer a margin, such as x < 0.001, to x == 0.",
                key,
            )
        if len(twice := chosen[tags[chosen] < len(boundaries)]):
            raise InputError(
                f"the {face} at {position(midpoints(twice)[0])} is in two boundaries, this and "
                f"'{boundaries[tags[twice[0]]].name}'. Give each {face} at most one.",
                key,
            )
        tags[chosen] = index
    if raw.is_periodic and len(walls := np.flatnonzero(tags == len(boundaries))):
        raise InputError(
            "it has Periodic sides, but nothing can pass from one to the other, and the "
            f"{face} at {position(midpoints(walls[:1])[0])} would be a wall. Mesh it without "
            f"Periodic; or put every outer {face} in a [boundary.NAME], even if it is a wall.",
            "mesh.file",
        )
    return tags


def check_sizes(
    tables: Sequence[RegionData | BoundaryData], tags: Ints, pieces_of: Callable[[], Pieces]
) -> None:
    """Each `where` must select about as much as it describes. `tags` has the table of each cell,
    or of each outer face."""
    conditions = {i: t.where for i, t in enumerate(tables) if t.where and t.where.symbols}
    if not conditions:
        return
    pieces = pieces_of()
    dim, own = pieces.points.shape[1], pieces.nodes.shape[1] - 1
    for index, condition in conditions.items():
        selected, described = sizes(condition, pieces, tags == index)
        if abs(selected - described) > MISFIT * described:
            raise InputError(
                f"it describes {SIZE[own]} of {described:.3g}, "
                f"but the {'cells' if own == dim else FACE[dim] + 's'} whose centres meet it have "
                f"{selected:.3g}. Put its limits on the cells' {FACE[dim]}s, or use smaller "
                "cells; mesh.refine comes too late for this. Or let a value vary within "
                f"{'one region' if own == dim else 'a wider boundary'}, as where(condition, a, b), "
                "which keeps its size on any mesh.",
                condition.key,
            )


def _satisfy(condition: Coefficient, points: Floats) -> Flags:
    values = condition.evaluate(dict(zip(AXES, points.T, strict=False)))
    return np.broadcast_to(values[..., 0] != 0, len(points))


class _Groups:
    """The mesh's groups of one dimension. The `others` serve for messages."""

    def __init__(self, groups: list[Group], others: list[Group]) -> None:
        self._groups, self._others = groups, others
        self._by_name: dict[str, list[Ints]] = {}
        self._by_number: dict[str, list[Ints]] = {}
        for group in groups:
            self._by_name.setdefault(group.name, []).append(group.members)
            self._by_number.setdefault(str(group.number), []).append(group.members)

    def members(self, name: str, kind: str, key: str) -> Ints:
        """Those of the group with this name, or failing that, this number."""
        if found := self._by_name.get(name) or self._by_number.get(name):
            return np.concatenate(found)
        if any(name == group.name for group in self._others):
            reason = f"the mesh's group '{name}' is not a {kind}"
        else:
            reason = f"the mesh has no physical {kind} '{name}'"
        choices = "It has none: select"
        if self._groups:
            choices = f"{suggest(name, map(str, self._groups))} Or select"
        raise InputError(f'{reason}. {choices} by position, with where = "condition".', key)
