"""Uniform refinement: each cell is cut into 2^dim children, and a pyramid into ten.

New ids follow from the old ones, so ranks need not communicate. The middle of an old entity (an
edge, a face or a cell) becomes a corner, and takes that entity's id. Every other new entity lies
within a smallest old one, its parent, and gets the id

    old id bound + room * (parent's id) + its number within the parent.

The order of the ids decides how a subcell's corners stand in stored results, so it must not change.
Cells are cut as if they were straight; `snapping.py` then moves the new vertices of curved ones.
"""

import dataclasses
from functools import cache

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.meshes import topology
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import SHAPES, Shape

#: An entity of a child. Its corners are the middles of these entities of the old cell.
NewEntity = frozenset[int]
#: By the dimension: the ids that are set aside for the new entities within one old entity.
_ROOM = {2: 8, 3: 32}


def refined(mesh: PrimalMesh) -> PrimalMesh:
    """The children of these cells, those of each cell in a row."""
    room = _ROOM[mesh.corners.shape[2]]
    old_bound = mesh.counts.id_bound
    refinements_left = mesh.counts.refinements_left - 1
    child_counts = np.array([len(shape.cuts) for shape in SHAPES])[mesh.shape]
    first_child = child_counts.cumsum() - child_counts
    new = mesh.map_rows(lambda rows: rows.repeat(child_counts, axis=0))
    for array in (new.entities, new.boundary, new.rank_across):
        array[:] = -1
    for shape, cells in topology.by_shape(mesh.shape):
        old_ids = mesh.entities[cells]
        ids = {frozenset([i]): old_ids[:, i] for i in range(len(shape.entities))}
        for parent, within in _new_entities(shape).items():
            first_id = old_bound + room * old_ids[:, parent]
            numbers = _numbers_within(shape, parent, within, old_ids)
            ids |= dict(zip(within, first_id + numbers, strict=True))
        middles = _middles(shape, mesh.corners[cells])
        in_root = None if mesh.reference is None else _middles(shape, mesh.reference[cells])
        file_row = mesh.file_row[cells]
        for number, (child, corners) in enumerate(shape.children):
            rows = first_child[cells] + number
            entities = _entities_of(child, corners)
            new.shape[rows] = SHAPES.index(child)
            new.file_row[rows] = file_row
            file_row = file_row + child.descendants(refinements_left)[1]
            new.corners[rows, : child.corners] = middles[:, corners]
            if new.reference is not None and in_root is not None:
                new.reference[rows, : child.corners] = in_root[:, corners]
            new.entities[rows, : len(entities)] = np.column_stack([ids[e] for e in entities])
            for face, entity in enumerate(entities[child.face_entities]):
                old_face = _parent(shape, entity) - shape.face_entities.start
                if old_face < len(shape.faces):  # or else the face lies inside the old cell
                    new.boundary[rows, face] = mesh.boundary[cells, old_face]
                    new.rank_across[rows, face] = mesh.rank_across[cells, old_face]
    counts = dataclasses.replace(
        mesh.counts, id_bound=(1 + room) * old_bound, refinements_left=refinements_left
    )
    return dataclasses.replace(new, counts=counts)


def _middles(shape: Shape, x: Floats) -> Floats:
    """The middles of all entities of cells with the corners x; shape (cells, entities, dim).

    The cells that share an entity get the same bits for its middle.
    """

    def middle(corners: tuple[int, ...]) -> Floats:
        if len(corners) == 4:
            return (middle(corners[::2]) + middle(corners[1::2])) / 2
        return (x[:, corners[0]] + x[:, corners[-1]]) / 2  # a triangle's middle is never used

    cycles = {frozenset(face): face for face in shape.faces}
    found = [middle(cycles.get(entity, tuple(entity))) for entity in shape.entities[:-1]]
    return np.stack([*found, topology.centres(x[:, : shape.corners])], axis=1)


def _entities_of(child: Shape, corners: tuple[int, ...]) -> list[NewEntity]:
    """The entities of a child, which is given as in `Shape.children`."""
    return [frozenset(corners[i] for i in entity) for entity in child.entities]


def _parent(shape: Shape, entity: NewEntity) -> int:
    """The index of the smallest old entity that holds a new one."""
    corners = frozenset().union(*(shape.entities[i] for i in entity))
    return next(i for i, old in enumerate(shape.entities) if corners <= old)


@cache
def _new_entities(shape: Shape) -> dict[int, list[NewEntity]]:
    """The new edges, faces and cells within each old entity, with the edges first."""
    every = dict.fromkeys(entity for child in shape.children for entity in _entities_of(*child))
    by_parent: dict[int, list[NewEntity]] = {}
    for entity in sorted(every, key=len):
        if len(entity) > 1:
            by_parent.setdefault(_parent(shape, entity), []).append(entity)
    return by_parent


def _numbers_within(shape: Shape, parent: int, within: list[NewEntity], old_ids: Ints) -> Ints:
    """The numbers of the new entities within one parent; shape (len(within), cells).

    They are ranked by the ids of their corners, so all cells that share the parent agree.
    """
    if parent == len(shape.entities) - 1:
        return np.arange(len(within))[:, None]
    corners = sorted(frozenset().union(*within))
    bits = 1 << old_ids[:, corners].argsort(axis=1).argsort(axis=1)
    keys = np.array([[corner in entity for corner in corners] for entity in within]) @ bits.T
    return keys.argsort(axis=0).argsort(axis=0)
