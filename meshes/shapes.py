"""The shapes of primal cells, with their corners numbered as gmsh does.

A cell's parts are its corners, its edges, its faces and itself, each named by its corners. Cutting
a cell puts a corner of its children at the middle of some parts.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

Corners = tuple[int, ...]


def _digits(text: str) -> tuple[Corners, ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


@dataclass(frozen=True)
class Shape:
    """
    Attributes:
        faces: Each runs anticlockwise around a 2D cell, or as seen from outside a 3D one.
        mirror: An order of the corners that turns the cell inside out.
        cuts: For each child, the parts whose middles are its corners.
        box: The volume of the box around the cell, over its own.
    """

    name: str
    dim: int
    faces: tuple[Corners, ...]
    mirror: Corners
    cuts: tuple[tuple[Corners, ...], ...]
    box: float

    @property
    def corners(self) -> int:
        return len(self.mirror)

    @cached_property
    def sides(self) -> int:
        """The number of subcells. A quadrilateral face carries two."""
        return sum(1 + (len(face) == 4) for face in self.faces)

    @cached_property
    def entities(self) -> list[frozenset[int]]:
        """In that order. In 2D the edges are the faces."""
        edges = (
            pair for face in self.faces for pair in zip(face, face[1:] + face[:1], strict=True)
        )
        every = [*([i] for i in range(self.corners)), *edges, *self.faces, range(self.corners)]
        return list(dict.fromkeys(map(frozenset, every)))

    @cached_property
    def face_entities(self) -> slice:
        return slice(len(self.entities) - 1 - len(self.faces), len(self.entities) - 1)

    @cached_property
    def children(self) -> list[tuple["Shape", Corners]]:
        """Each one's shape, and the numbers of the parts at its corners."""
        return [
            (shape_of(self.dim, len(cut)), tuple(self.entities.index(frozenset(c)) for c in cut))
            for cut in self.cuts
        ]

    def descendants(self, levels: int) -> tuple[int, int]:
        """The cells and the subcells that so many refinements make of one cell."""
        counts = {self: 1}
        for _ in range(levels):
            parents, counts = counts, {}
            for parent, count in parents.items():
                for child, _ in parent.children:
                    counts[child] = counts.get(child, 0) + count
        return sum(counts.values()), sum(shape.sides * n for shape, n in counts.items())


def _shape(
    name: str, faces: str, mirror: str, cuts: list[tuple[Corners, ...]], box: float
) -> Shape:
    dim = min(len(faces.split()[0]), 3)
    return Shape(name, dim, _digits(faces), _digits(mirror)[0], tuple(cuts), box)


def _cuts(text: str) -> list[tuple[Corners, ...]]:
    return [_digits(child) for child in text.split(",")]


def _extruded(cuts: list[tuple[Corners, ...]], count: int) -> list[tuple[Corners, ...]]:
    """The cuts of a prism, from those of its base of `count` corners."""
    return [
        tuple(tuple(c + up for up in level for c in part) for level in levels for part in cut)
        for levels, cut in product((((0,), (0, count)), ((0, count), (count,))), cuts)
    ]


_TRIANGLES = _cuts("0 01 20, 1 12 01, 2 20 12, 01 12 20")
_QUADRILATERALS = _cuts("0 01 0123 30, 1 12 0123 01, 2 23 0123 12, 3 30 0123 23")
#: Bey's order, in which no level of refinement has worse shapes than the first.
_TETRAHEDRA = _cuts(
    "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3,"
    "01 02 03 13, 12 02 01 13, 02 03 13 23, 13 12 02 23"
)
_PYRAMIDS = _cuts(
    "0 01 0123 30 04, 1 12 0123 01 14, 2 23 0123 12 24, 3 30 0123 23 34, 04 14 24 34 4,"
    "04 34 24 14 0123, 01 0123 04 14, 12 0123 14 24, 23 0123 24 34, 30 0123 34 04"
)
#: A mesh names a cell's shape by its place here.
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
    return next(shape for shape in SHAPES if (shape.dim, shape.corners) == (dim, corners))
