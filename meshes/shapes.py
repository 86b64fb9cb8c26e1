"""The shapes of primal cells, with their corners numbered as in gmsh.

A cell's entities are its corners, its edges, its faces and the cell itself. Each is named by the
corners that it has. In the tables here a word of digits, such as "0123", is such a list of corners.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

Corners = tuple[int, ...]
#: A cell that refinement makes: the entities of its parent at whose middles its corners lie.
Child = tuple[Corners, ...]


@dataclass(frozen=True)
class Shape:
    """A triangle, a prism, or the like: its faces, and how it is refined.

    Attributes:
        faces: Each runs anticlockwise around a 2D cell, or as seen from outside a 3D one.
        mirror: An order of the corners that turns the cell inside out.
        cuts: The children that one refinement cuts it into.
        box_ratio: The volume of the parallelogram or parallelepiped that its edges span, over its
            own.
    """

    name: str
    dim: int
    faces: tuple[Corners, ...]
    mirror: Corners
    cuts: tuple[Child, ...]
    box_ratio: float

    @property
    def corners(self) -> int:
        """The number of corners."""
        return len(self.mirror)

    @cached_property
    def sides(self) -> int:
        """The number of subcells: one on each face, and two on a quadrilateral face."""
        return sum(2 if len(face) == 4 else 1 for face in self.faces)

    @cached_property
    def entities(self) -> list[frozenset[int]]:
        """The corners, then the edges, the faces and the cell. In 2D the edges are the faces."""
        edges = (
            pair for face in self.faces for pair in zip(face, face[1:] + face[:1], strict=True)
        )
        every = [*([i] for i in range(self.corners)), *edges, *self.faces, range(self.corners)]
        return list(dict.fromkeys(map(frozenset, every)))

    @cached_property
    def face_entities(self) -> slice:
        """Where the faces stand in `entities`."""
        return slice(len(self.entities) - 1 - len(self.faces), len(self.entities) - 1)

    @cached_property
    def children(self) -> list[tuple["Shape", Corners]]:
        """Each child's shape, and for each of its corners the index in the parent's `entities`."""
        return [
            (shape_of(self.dim, len(cut)), tuple(self.entities.index(frozenset(c)) for c in cut))
            for cut in self.cuts
        ]

    def descendants(self, refinements: int) -> tuple[int, int]:
        """The numbers of cells and of subcells that so many refinements make of one cell."""
        counts = {self: 1}
        for _ in range(refinements):
            parents = counts
            counts = {}
            for parent, count in parents.items():
                for child, _ in parent.children:
                    counts[child] = counts.get(child, 0) + count
        return sum(counts.values()), sum(shape.sides * n for shape, n in counts.items())


def _digits(text: str) -> tuple[Corners, ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


def _shape(name: str, faces: str, mirror: str, cuts: list[Child], box_ratio: float) -> Shape:
    dim = min(len(faces.split()[0]), 3)
    return Shape(name, dim, _digits(faces), _digits(mirror)[0], tuple(cuts), box_ratio)


def _cuts(text: str) -> list[Child]:
    return [_digits(child) for child in text.split(",")]


def _extruded(cuts: list[Child], count: int) -> list[Child]:
    """The children of a prism or a hexahedron, from those of its base of `count` corners."""
    bottom, middle, top = (0,), (0, count), (count,)
    return [
        tuple(tuple(c + up for up in level for c in entity) for level in levels for entity in cut)
        for levels, cut in product(((bottom, middle), (middle, top)), cuts)
    ]


_TRIANGLES = _cuts("0 01 20, 1 12 01, 2 20 12, 01 12 20")
_QUADRILATERALS = _cuts("0 01 0123 30, 1 12 0123 01, 2 23 0123 12, 3 30 0123 23")
#: In Bey's order, so that no later refinement has worse shapes than the first.
_TETRAHEDRA = _cuts(
    "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3,"
    "01 02 03 13, 12 02 01 13, 02 03 13 23, 13 12 02 23"
)
_PYRAMIDS = _cuts(
    "0 01 0123 30 04, 1 12 0123 01 14, 2 23 0123 12 24, 3 30 0123 23 34, 04 14 24 34 4,"
    "04 34 24 14 0123, 01 0123 04 14, 12 0123 14 24, 23 0123 24 34, 30 0123 34 04"
)
#: A mesh gives each cell's shape as an index into this.
SHAPES = (
    _shape("triangle", "01 12 20", "021", _TRIANGLES, 2),
    _shape("quadrilateral", "01 12 23 30", "0321", _QUADRILATERALS, 1),
    _shape("tetrahedron", "021 013 032 123", "2103", _TETRAHEDRA, 6),
    _shape("pyramid", "0321 014 124 234 304", "03214", _PYRAMIDS, 3),
    _shape("prism", "021 345 0143 1254 2035", "021354", _extruded(_TRIANGLES, 3), 2),
    _shape(
        "hexahedron", "0321 4567 0154 1265 2376 3047", "03214765", _extruded(_QUADRILATERALS, 4), 1
    ),
)


def shape_of(dim: int, corners: int) -> Shape:
    """The shape of this dimension that has so many corners."""
    return next(shape for shape in SHAPES if (shape.dim, shape.corners) == (dim, corners))
