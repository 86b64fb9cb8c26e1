"""How the cells of a whole mesh join: their orientation, faces and neighbours, checked."""

from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import naming
from brinkflow.meshes import checks, topology
from brinkflow.meshes.shapes import SHAPES, shape_of
from brinkflow.meshes.source_mesh import SourceMesh, padded
from brinkflow.meshes.topology import by_shape, number_rows, places_of


class Connectivity:
    """A whole mesh whose geometry has passed its checks, on one rank. Rows are padded with -1.

    Attributes:
        points: As in the `SourceMesh`, whose numbers of nodes and cells hold here too.
        shapes: Each cell's index in `SHAPES`; shape (cells,).
        cells: Each cell's corners, in an order that gives it a positive volume.
        corners, centres: Coordinates, of shapes (cells, corners, dim) and (cells, dim).
        entities: The ids of each cell's `Shape.entities`. Corners come first, then edges, faces and
            cells, in one numbering.
        faces: The numbers of each cell's faces, from 0; shape (cells, faces).
        first_face_id: What is added to a face's number to give its id.
        face_nodes: Each face's corners, sorted; shape (faces, 2^(dim - 1)).
        is_outer: Whether each face has only one cell.
        neighbours: The cell across each of `faces`, or -1.
        piece: The connected component of the mesh that each cell is in, numbered from 0.
    """

    def __init__(self, source: SourceMesh, checked: bool = True) -> None:
        """The checks may be left out for cells that were cut from others which have passed."""
        self.points = source.points
        self.dim = source.dim
        corner_counts = (source.cells >= 0).sum(axis=1)
        self.shapes = np.zeros(len(corner_counts), np.int8)
        for count in np.unique(corner_counts):
            self.shapes[corner_counts == count] = SHAPES.index(shape_of(self.dim, count))
        self.cells = _oriented(source, self.shapes)[:, : corner_counts.max()]
        self.corners = self.points[self.cells]
        self.centres = np.empty((len(self.cells), self.dim))
        for shape, cells in by_shape(self.shapes):
            self.centres[cells] = topology.centres(self.corners[cells, : shape.corners])
        self._number_entities()
        self.is_outer: Flags = np.bincount(self.faces[self.faces >= 0]) == 1
        self.neighbours = topology.neighbours(self.faces)
        self.piece = topology.components(self.neighbours, np.ones(len(self.cells), bool))
        if checked:
            self._check()

    def _check(self) -> None:
        with naming(key="mesh"):
            checks.check_cells(self.shapes, self.corners, self.cells)
            outline = checks.check_faces(self.shapes, self.points, self.cells, self.faces)
            checks.check_outline(outline)
            checks.check_pieces(self.centres, self.piece, outline)

    def midpoints(self, faces: Ints) -> Floats:
        """The mean of each of these faces' corners; shape (faces, dim)."""
        nodes = self.face_nodes[faces]
        is_corner = nodes[:, :, None] >= 0
        return (self.points[nodes] * is_corner).sum(axis=1) / is_corner.sum(axis=1)

    def find_faces(self, corners: Ints) -> Ints:
        """The faces that have these rows of corners, in rising order. Other rows are ignored."""
        corners = np.sort(corners, axis=1)
        order, last_nodes = self._faces_by_last_node
        candidates = np.sort(order[places_of(np.unique(corners[:, -1]), last_nodes)[1]])
        numbers = number_rows(np.concatenate([self.face_nodes[candidates], corners]))[1]
        return candidates[np.isin(numbers[: len(candidates)], numbers[len(candidates) :])]

    @cached_property
    def _faces_by_last_node(self) -> tuple[Ints, Ints]:
        """The faces in the order of their highest nodes, and those nodes."""
        order = np.argsort(self.face_nodes[:, -1])
        return order, self.face_nodes[order, -1]

    def _number_entities(self) -> None:
        groups = list(by_shape(self.shapes))
        self.entities = padded(self.cells, max(len(shape.entities) for shape, _ in groups))
        edge_nodes = self._number_shared(len(self.points), are_faces=False)
        self.first_face_id = len(self.points) + len(edge_nodes)
        self.face_nodes = self._number_shared(self.first_face_id, are_faces=True)
        first_cell_id = self.first_face_id + len(self.face_nodes)
        self.faces = np.full((len(self.cells), max(len(shape.faces) for shape, _ in groups)), -1)
        for shape, cells in groups:
            face_ids = self.entities[cells, shape.face_entities]
            self.faces[cells, : len(shape.faces)] = face_ids - self.first_face_id
            self.entities[cells, len(shape.entities) - 1] = first_cell_id + cells

    def _number_shared(self, first_id: int, are_faces: bool) -> Ints:
        """Give ids to all faces, or to all edges that are no faces. Returns their sorted nodes."""
        width = 2 ** (self.dim - 1)
        columns = [
            (cells, column, sorted(shape.entities[column]))
            for shape, cells in by_shape(self.shapes)
            for column in range(shape.corners, len(shape.entities) - 1)
            if (column >= shape.face_entities.start) == are_faces
        ]
        nodes = [padded(self.cells[cells[:, None], own], width) for cells, _, own in columns]
        keys = np.sort(np.concatenate([np.empty((0, width), np.int64), *nodes]), axis=1)
        first, numbers = number_rows(keys)
        for cells, column, _ in columns:
            self.entities[cells, column] = first_id + numbers[: len(cells)]
            numbers = numbers[len(cells) :]
        return keys[first]


def _oriented(source: SourceMesh, shapes: Ints) -> Ints:
    """The cells' corners, reordered so that no cell is inside out.

    Refinement cuts a tetrahedron along one of the three lines between the middles of opposite
    edges. Its corners are also turned so that this is the shortest of them.
    """
    oriented = source.cells.copy()
    for shape, cells in by_shape(shapes):
        nodes = oriented[cells, : shape.corners]
        if shape.name == "tetrahedron":
            turns = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
            x = source.points[nodes] - source.points[nodes[:, :1]]
            lines = np.linalg.norm(np.array([1, -1, 1, -1])[np.argsort(turns)] @ x, axis=-1)
            shortest = (lines * [1, 1.001, 1.002]).argmin(axis=1)  # rounding decides no tie
            nodes = np.take_along_axis(nodes, turns[shortest], axis=1)
        is_inverted = checks.subcell_volumes(shape, source.points[nodes], nodes).sum(axis=1) < 0
        mirrored = nodes[:, shape.mirror]
        oriented[cells, : shape.corners] = np.where(is_inverted[:, None], mirrored, nodes)
    return oriented
