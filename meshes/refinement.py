"""Each cell cut in 2^dim; a pyramid in ten. New ids follow from old, so ranks need not talk.

The middle of a part becomes a corner, with that part's id. Every other new part lies within one
old part, its owner, and is numbered among the owner's. The order of the ids decides how a subcell's
corners stand in stored results, so it must stay as it is. Cells are cut as if they were straight;
`bending.py` then moves the new vertices of curved ones.
"""

import dataclasses
from functools import cache

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.meshes import topology
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import SHAPES, Shape

#: A new part, by the old parts at its corners.
NewPart = frozenset[int]


def refined(mesh: PrimalMesh) -> PrimalMesh:
    old, dim = mesh.counts, mesh.corners.shape[2]
    room = {2: 8, 3: 32}[dim]  # for the new parts in one owner
    counts = np.array([len(shape.cuts) for shape in SHAPES])[mesh.shape]
    new, first = mesh.map_rows(lambda rows: rows.repeat(counts, axis=0)), counts.cumsum() - counts
    new.entities[:] = new.boundary[:] = new.rank_across[:] = -1
    for shape, cells in topology.by_shape(mesh.shape):
        entities, middles = mesh.entities[cells], _middles(shape, mesh.corners[cells])
        ids = {frozenset([i]): entities[:, i] for i in range(len(shape.entities))}
        for owner, within in _new_parts(shape).items():
            numbers = (
                _numbers(shape, owner, within, entities) + old.id_bound + room * entities[:, owner]
            )
            ids |= dict(zip(within, numbers, strict=True))
        slot = mesh.slot[cells]
        in_root = None if mesh.reference is None else _middles(shape, mesh.reference[cells])
        for number, (child, corners) in enumerate(shape.children):
            rows, own = first[cells] + number, _parts_of(child, corners)
            new.shape[rows], new.slot[rows] = SHAPES.index(child), slot
            slot = slot + child.descendants(old.refinements_left - 1)[1]
            new.corners[rows, : child.corners] = middles[:, corners]
            if new.reference is not None and in_root is not None:
                new.reference[rows, : child.corners] = in_root[:, corners]
            new.entities[rows, : len(own)] = np.column_stack([ids[part] for part in own])
            for face, part in enumerate(own[child.face_entities]):
                if (old_face := _owner(shape, part) - shape.face_entities.start) < len(shape.faces):
                    new.boundary[rows, face] = mesh.boundary[cells, old_face]
                    new.rank_across[rows, face] = mesh.rank_across[cells, old_face]
    new_counts = dataclasses.replace(
        old, id_bound=(1 + room) * old.id_bound, refinements_left=old.refinements_left - 1
    )
    return dataclasses.replace(new, counts=new_counts)


def _middles(shape: Shape, x: Floats) -> Floats:
    """Of all parts, with the same bits in all cells that share one; shape (cells, parts, dim)."""

    def middle(corners: tuple[int, ...]) -> Floats:
        if len(corners) == 4:
            return (middle(corners[::2]) + middle(corners[1::2])) / 2
        return (x[:, corners[0]] + x[:, corners[-1]]) / 2  # a triangle's is never used

    cycles = {frozenset(face): face for face in shape.faces}
    found = [middle(cycles.get(part, tuple(part))) for part in shape.entities[:-1]]
    return np.stack([*found, topology.centres(x[:, : shape.corners])], axis=1)


def _parts_of(child: Shape, corners: tuple[int, ...]) -> list[NewPart]:
    return [frozenset(corners[i] for i in part) for part in child.entities]


def _owner(shape: Shape, part: NewPart) -> int:
    corners = frozenset().union(*(shape.entities[i] for i in part))
    return next(i for i, old in enumerate(shape.entities) if corners <= old)


@cache
def _new_parts(shape: Shape) -> dict[int, list[NewPart]]:
    """For each owner; edges before larger parts."""
    every = dict.fromkeys(part for child in shape.children for part in _parts_of(*child))
    owned: dict[int, list[NewPart]] = {}
    for part in sorted(every, key=len):
        if len(part) > 1:
            owned.setdefault(_owner(shape, part), []).append(part)
    return owned


def _numbers(shape: Shape, owner: int, within: list[NewPart], ids: Ints) -> Ints:
    """Those of new parts among their owner's, alike in all cells that share it; (within, cells)."""
    if owner == len(shape.entities) - 1:
        return np.arange(len(within))[:, None]
    corners = sorted(frozenset().union(*within))
    bits = 1 << ids[:, corners].argsort(axis=1).argsort(axis=1)
    keys = np.array([[corner in part for corner in corners] for part in within]) @ bits.T
    return keys.argsort(axis=0).argsort(axis=0)
