"""Cells of second order or higher, before refinement, on one rank.

Each is a straight cell, plus its nodes' offsets from that, interpolated by gmsh's shape functions.
Corners and faces are numbered as in the file.
"""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes import checks, topology
from brinkflow.meshes.gmsh_elements import Element, element_of
from brinkflow.meshes.gmsh_session import session
from brinkflow.meshes.harmonic import harmonic
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import Shape
from brinkflow.meshes.source_mesh import SourceMesh

#: An offset below this share of its cell's size is the mesher's rounding.
_STRAIGHT = 1e-7
#: A face is flat, and two lie in one plane, to within this angle.
_FLAT = 1e-6
#: Each time that a cell folds it gets stiffer by this factor, up to so many times; and so many more
#: rings of cells give way.
_STIFFER, _FOLDS, _RINGS = 4.0, 6, 4
#: The shares of its offset that a node keeps, as a cell around it goes on folding after that.
_SHARES = np.array([1, 0.9, 0.75, 0.5, 0.25, 0])
#: So many cells are measured at a time.
_BATCH = 4096


class CurvedCells:
    """All cells of a mesh that has nodes besides its corners.

    Attributes:
        gmsh_types: Each cell's type in gmsh; shape (cells,).
        is_given: As in `HigherOrder`.
        is_curved: Whether any node lies off its straight cell.
        has_folded: Whether `unfold` has had any cell to mend.
        reference: Where the primal cells' corners are in gmsh's reference cells; shaped like them.
        region: Shape (cells,).
        boundary, region_across: As in a `SplitMesh`, for each face; shape (cells, faces).
    """

    def __init__(self, source: SourceMesh, primal: PrimalMesh) -> None:
        assert source.higher_order is not None
        self.gmsh_types, self._nodes = source.higher_order.gmsh_types, source.higher_order.cells
        self._points, self.region = source.higher_order.points, primal.region
        self.is_given = source.higher_order.is_given
        with session(by_physical=False) as gmsh:
            self._elements = {
                kind: element_of(gmsh, kind) for kind in np.unique(self.gmsh_types).tolist()
            }
        # The last row serves the -1 that pads the cells.
        self._offsets = np.zeros((len(self._points) + 1, source.dim))
        #: The nodes that have given way, and how often each cell has folded.
        self._follows, self._folds = (
            np.zeros(len(self._offsets), bool),
            np.zeros_like(self.gmsh_types),
        )
        self._easings = np.zeros(len(self._offsets), int)

        beyond = topology.neighbours(primal.faces())
        across = np.where(beyond >= 0, self.region[beyond], self.region[:, None])
        self.reference = np.zeros_like(primal.corners)
        self.boundary, self.region_across = primal.boundary.copy(), across.copy()
        for element, cells, nodes in self._by_kind(np.arange(len(self.gmsh_types))):
            self._find_offsets(element, nodes)
            # A primal cell may have been turned or mirrored.
            shape, rows = element.shape, cells[:, None]
            is_same = primal.entities[cells, : shape.corners, None] == source.cells[rows]
            corners = is_same.argmax(axis=2)
            self.reference[cells, : shape.corners] = element.nodes[corners]
            faces, count = _faces_in_file(shape, corners), len(shape.faces)
            self.boundary[rows, faces] = primal.boundary[cells, :count]
            self.region_across[rows, faces] = across[cells, :count]
        self._straight = self._points - self._offsets[:-1]
        self.is_curved, self.has_folded = bool(self._offsets.any()), False

    def offsets(self, cells: Ints | None = None) -> Floats:
        """Those of all nodes; or of some cells', shape (cells, nodes, dim), padded with zeros."""
        every = self._offsets * _SHARES[self._easings, None]
        return every if cells is None else every[self._nodes[cells]]

    def sizes(self, unfolded: bool = False) -> tuple[Floats, Floats]:
        """The cells' volumes, shape (cells,), and their faces' areas, (cells, faces); as in the
        file, or as they are now."""
        points = self._straight + self.offsets()[:-1] if unfolded else self._points
        volumes, areas = np.zeros(len(self.gmsh_types)), np.zeros(self.boundary.shape)
        is_bent = np.r_[(points != self._straight).any(axis=1), False][self._nodes]
        for element, cells, nodes in self._by_kind(np.arange(len(volumes))):
            shape, own = element.shape, nodes[:, : element.shape.corners]
            signed = checks.subcell_volumes(shape, points[own], own).sum(axis=1)
            normals = topology.normals(points[own[:, element.sides]])
            sides, volumes[cells] = np.linalg.norm(normals, axis=-1), abs(signed)
            bent = np.flatnonzero(is_bent[cells].any(axis=1))
            for rows in np.split(bent, range(_BATCH, len(bent), _BATCH)):
                within, sides[rows] = _measured(element, points[nodes[rows]], normals[rows])
                volumes[cells[rows]] = np.sign(signed[rows]) * within  # it may be inside out
            np.add.at(areas, (cells[:, None], element.parents), sides)
        return volumes, areas

    def unfold(self, folded: Ints) -> bool:
        """Change the offsets around these cells. Returns whether there was any left to change.

        gmsh curves only the boundaries and the contacts, which may then cross a thin cell. So the
        other nodes nearby follow, as in an elastic body that is stiffer wherever it has folded.
        If a cell folds even so, all its nodes go back toward the straight cell.
        """
        is_stuck = self._folds[folded] >= _FOLDS
        self.has_folded |= bool(len(folded))
        self._folds[folded[~is_stuck]] += 1
        stuck = np.unique(self._nodes[folded[is_stuck]])
        stuck = stuck[self._offsets[stuck].any(axis=1) & (self._easings[stuck] < len(_SHARES) - 1)]
        self._easings[stuck] += 1
        if is_stuck.all():
            return bool(len(stuck))
        near, (is_held, normals) = folded[~is_stuck], self._restraints
        for _ in range(_RINGS):
            nodes = self._nodes[near]
            self._follows[nodes] = ~is_held[nodes]
            near = np.flatnonzero(self._follows[self._nodes].any(axis=1))
        if len(near):
            blocks = [(group[2], self._stiffness(*group)) for group in self._by_kind(near)]
            found, normal = harmonic(blocks, self.offsets(), self._follows), normals[self._follows]
            self._offsets[self._follows] = found - normal * (found * normal).sum(axis=1)[:, None]
            self._easings[self._follows] = 0
        return True

    @cached_property
    def _restraints(self) -> tuple[Flags, Floats]:
        """Which nodes are held: corners, and those of boundaries and contacts. But one within a
        flat part of these may slide, and has its unit normal; for the others that is zero."""
        is_held, normals = np.zeros_like(self._follows), np.zeros_like(self._offsets)
        is_held[-1], found = True, []
        for element, cells, nodes in self._by_kind(np.arange(len(self.gmsh_types))):
            is_held[nodes[:, : element.shape.corners]] = True
            for face, corners in enumerate(element.shape.faces):
                pairs = np.sort([self.region[cells], self.region_across[cells, face]], axis=0)
                sides = np.column_stack([self.boundary[cells, face], *pairs])
                on_region_boundary = (sides[:, 0] >= 0) | (sides[:, 1] != sides[:, 2])
                own = nodes[on_region_boundary][:, element.on_face[face]]
                plane = self._points[nodes[on_region_boundary][:, corners[: element.shape.dim]]]
                unit, x = topology.normals(plane), self._points[own] - plane[:, :1]
                unit /= np.linalg.norm(unit, axis=1, keepdims=True)
                heights = abs(np.einsum("fni,fi->fn", x, unit)).max(axis=1)
                is_held[own[heights > _FLAT * abs(x).max(axis=(1, 2))]] = True
                found.append((own, unit[:, None], sides[on_region_boundary, None]))
        labels = np.zeros((len(is_held), 3), int)
        for own, unit, sides in found:
            normals[own], labels[own] = unit, sides
        for own, unit, sides in found:  # where unlike faces meet
            bends = abs((normals[own] * unit).sum(axis=2)) < 1 - _FLAT**2
            is_held[own[bends | (labels[own] != sides).any(axis=2)]] = True
        return is_held, normals

    def _stiffness(self, element: Element, cells: Ints, nodes: Ints) -> Floats:
        """Laplace's, over each straight cell's volume; shape (cells, nodes, nodes)."""
        x = self._straight[nodes] - self._straight[nodes[:, :1]]
        along = element.gradients.swapaxes(1, 2)
        gradients = np.linalg.solve(along @ x[:, None], along)
        rows = (gradients * element.shares[:, None, None] ** 0.5).reshape(len(x), -1, x.shape[1])
        return _STIFFER ** self._folds[cells, None, None] * (rows.swapaxes(1, 2) @ rows)

    def _by_kind(self, cells: Ints) -> Iterator[tuple[Element, Ints, Ints]]:
        """Each type among these cells, the cells that have it, and their nodes."""
        for kind, element in self._elements.items():
            if len(these := cells[self.gmsh_types[cells] == kind]):
                yield element, these, self._nodes[these, : len(element.nodes)]

    def _find_offsets(self, element: Element, nodes: Ints) -> None:
        origin, corners = self._points[nodes[:, :1]], element.shape.corners
        x = self._points[nodes] - origin
        offsets = x - sum(element.straight[:, i, None] * x[:, i, None] for i in range(corners))
        size = abs(x).max(axis=(1, 2), keepdims=True)
        offsets[abs(offsets) < _STRAIGHT * size + 32 * np.spacing(abs(origin))] = 0
        self._offsets[nodes] = offsets


def with_curves(source: SourceMesh, primal: PrimalMesh) -> tuple[PrimalMesh, CurvedCells | None]:
    """A whole primal mesh, with its `reference` if any cell is curved; and the curved cells."""
    if source.higher_order and (curved := CurvedCells(source, primal)).is_curved:
        return dataclasses.replace(primal, reference=curved.reference), curved
    return primal, None


def _measured(element: Element, nodes: Floats, straight: Floats) -> tuple[Floats, Floats]:
    """The signed volumes of cells with these nodes, by the divergence theorem, and their sides'
    areas. `straight` has the normals of the straight sides; shape (cells, sides, dim)."""
    places, tangents = (
        np.moveaxis(np.tensordot(table, nodes - nodes[:, :1], (-1, 1)), -2, 0)
        for table in (element.values, element.slopes)
    )
    normals = topology.normals(np.insert(tangents, 0, 0, axis=-2))
    # A flat face that is folded has some of its area twice, and once more backward.
    ahead = np.einsum("cspi,csi->csp", normals, straight)
    areas = np.copysign(np.linalg.norm(normals, axis=-1), ahead) @ element.weights
    return (places * normals).sum(axis=(1, 3)) @ element.weights / element.shape.dim, areas


def _faces_in_file(shape: Shape, corners: Ints) -> Ints:
    """The number of each face of a cell, from those of its corners; shape (cells, faces)."""
    by_bits = np.zeros(2**shape.corners, int)
    by_bits[[sum(1 << corner for corner in face) for face in shape.faces]] = range(len(shape.faces))
    return by_bits[np.column_stack([(1 << corners[:, face]).sum(axis=1) for face in shape.faces])]
