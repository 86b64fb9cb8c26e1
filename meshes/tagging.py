"""Which region each cell is in, and which boundary each outer face."""

from collections.abc import Sequence

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.errors import InputError, position, suggest
from brinkflow.casefile.problem import BoundaryData, RegionData
from brinkflow.casefile.quantity import Quantity
from brinkflow.casefile.tensors import AXES
from brinkflow.meshes.raw import ENTITIES, Group, RawMesh
from brinkflow.meshes.topology import number_rows

#: What users call a primal face, by the dimension.
FACE = {2: "edge", 3: "face"}


def tag_regions(regions: Sequence[RegionData], raw: RawMesh, centres: Floats) -> Ints:
    """Each cell's region; shape (cells,)."""
    tags = np.full(len(centres), -1, np.int32)
    for index, region in enumerate(regions):
        key = f"region.{region.name}"
        if region.where is not None:
            chosen = _satisfy(region.where, centres)
        else:
            chosen = np.zeros(len(centres), bool)
            kind = ENTITIES[raw.dim]
            chosen[_members(region.name, raw.cell_groups, raw.face_groups, kind, key)] = True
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
        groups = [str(group) for group in raw.cell_groups if cell in group.members]
        cure = f"Add [region.{groups[0]}]" if groups else "Add a region with `where`"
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

    def midpoints(these: Flags) -> Floats:
        present = nodes[these, :, None] >= 0
        return (raw.points[nodes[these]] * present).sum(axis=1) / present.sum(axis=1)

    tags = np.where(outer, len(boundaries), -1).astype(np.int32)
    for index, boundary in enumerate(boundaries):
        key = boundary.named_by or f"boundary.{boundary.name}"
        chosen = np.zeros(len(nodes), bool)
        if boundary.where is not None:
            chosen[outer] = _satisfy(boundary.where, midpoints(outer))
        else:
            members = _members(boundary.name, raw.face_groups, raw.cell_groups, kind, key)
            near = np.flatnonzero(np.isin(nodes[:, -1], members))
            numbers = number_rows(np.concatenate([nodes[near], np.sort(members, axis=1)]))[1]
            chosen[near] = np.isin(numbers[: len(near)], numbers[len(near) :])
        if (inner := chosen & ~outer).any():
            raise InputError(
                f"its {kind} runs inside the mesh, at {position(midpoints(inner)[0])}, and a "
                f"condition can only stand on outer {face}s. Take the inner {kind} out of the "
                "group; interfaces need no table.",
                key,
            )
        if not chosen.any():
            raise InputError(
                f"it lies on no outer {face}. Correct its group or its `where`, which is tested at "
                f"the midpoints of {face}s: prefer a margin, such as x < 0.001, to x == 0.",
                key,
            )
        if (twice := chosen & (tags < len(boundaries))).any():
            raise InputError(
                f"the {face} at {position(midpoints(twice)[0])} is in two boundaries, this and "
                f"'{boundaries[tags[twice][0]].name}'. Give each {face} at most one.",
                key,
            )
        tags[chosen] = index
    return tags


def _satisfy(condition: Quantity, points: Floats) -> Flags:
    values = condition.evaluate(dict(zip(AXES, points.T, strict=False)))
    return np.broadcast_to(values[..., 0] != 0, len(points))


def _members(name: str, groups: list[Group], others: list[Group], kind: str, key: str) -> Ints:
    """The members of the group with this name, or failing that, this number."""
    found = [group for group in groups if group.name == name]
    found = found or [group for group in groups if str(group.number) == name]
    if found:
        return np.concatenate([group.members for group in found])
    if any(name == group.name for group in others):
        reason = f"the mesh's group '{name}' is not a {kind}"
    else:
        reason = f"the mesh has no physical {kind} '{name}'"
    choices = f"{suggest(name, map(str, groups))} Or select" if groups else "It has none: select"
    raise InputError(f'{reason}. {choices} by position, with where = "condition".', key)
