"""Curved cells: those of second order or higher, before refinement, on one rank.

A curved cell is x(ξ) = straight cell(ξ) + Σ N_i(ξ) offset_i, with gmsh's shape functions N_i, and
each node's offset from its place in the straight cell. Corners and faces are numbered as in the
`SourceMesh`.
"""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes import checks, topology
from brinkflow.meshes.gmsh_elements import Element, element_of, shape_functions
from brinkflow.meshes.gmsh_session import session
from brinkflow.meshes.harmonic import harmonic_extension
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import Shape
from brinkflow.meshes.source_mesh import SourceMesh

#: An offset below this share of its cell's size is the mesher's rounding, and counts as zero.
_STRAIGHT_BELOW = 1e-7
#: A face counts as flat, and two faces as coplanar, to within this angle.
_FLAT_ANGLE = 1e-6
#: Each time that a cell folds, its stiffness is multiplied by this.
_STIFFENING = 4.0
#: That is done so many times at most.
_MOST_FOLDS = 6
#: Each time, the nodes of so many more rings of cells around it are set free.
_RINGS = 4
#: If a cell still folds after that, its nodes keep only these shares of their offsets, in turn.
_KEPT_SHARES = np.array([1, 0.9, 0.75, 0.5, 0.25, 0])
#: So many cells are measured at a time.
_BATCH = 4096
#: So many get their stiffness at a time, which takes far more memory.
_FEW = 256


class CurvedCells:
    """All cells of a mesh that has nodes besides its corners.

    Attributes:
        gmsh_types: Each cell's element type in gmsh; shape (cells,).
        is_given: As in `HigherOrder`.
        is_curved: Whether any node lies off its straight cell.
        has_folded: Whether `unfold` has had any cell to mend.
        reference: Where each primal cell's corners are in gmsh's reference cell; shape
            (cells, corners, dim).
        region: Shape (cells,).
        boundary, region_across: As in a `SplitMesh`, but for each face; shape (cells, faces).
    """

    def __init__(self, source: SourceMesh, primal: PrimalMesh) -> None:
        assert source.higher_order is not None
        self.gmsh_types = source.higher_order.gmsh_types
        self._nodes = source.higher_order.cells
        self._points = source.higher_order.points
        self.region = primal.region
        self.is_given = source.higher_order.is_given
        with session(by_physical=False) as gmsh:
            self._elements = {
                gmsh_type: element_of(gmsh, gmsh_type)
                for gmsh_type in np.unique(self.gmsh_types).tolist()
            }
        # The last row serves the -1 that pads the cells.
        self._offsets = np.zeros((len(self._points) + 1, source.dim))
        #: The nodes whose offsets `unfold` has set free, to follow those of the boundaries.
        self._is_free = np.zeros(len(self._offsets), bool)
        #: How often each cell has folded.
        self._folds = np.zeros_like(self.gmsh_types)
        #: Each node's index in `_KEPT_SHARES`.
        self._reductions = np.zeros(len(self._offsets), int)

        beyond = topology.neighbours(primal.faces())
        across = np.where(beyond >= 0, self.region[beyond], self.region[:, None])
        self.reference = np.zeros_like(primal.corners)
        self.boundary = primal.boundary.copy()
        self.region_across = across.copy()
        for element, cells, nodes in self._by_type(np.arange(len(self.gmsh_types))):
            self._set_offsets(element, nodes)
            # A primal cell may have been turned or mirrored.
            shape = element.shape
            rows = cells[:, None]
            is_same = primal.entities[cells, : shape.corners, None] == source.cells[rows]
            corners = is_same.argmax(axis=2)
            self.reference[cells, : shape.corners] = element.nodes[corners]
            faces = _faces_in_source(shape, corners)
            count = len(shape.faces)
            self.boundary[rows, faces] = primal.boundary[cells, :count]
            self.region_across[rows, faces] = across[cells, :count]
        self._straight = self._points - self._offsets[:-1]
        self.is_curved = bool(self._offsets.any())
        self.has_folded = False

    def offsets(self, cells: Ints | None = None) -> Floats:
        """The offsets of all nodes; or of some cells' nodes, (cells, nodes, dim), padded with 0."""
        every = self._offsets * _KEPT_SHARES[self._reductions, None]
        return every if cells is None else every[self._nodes[cells]]

    def places(self, cells: Ints, reference: Floats) -> tuple[Floats, Floats]:
        """Where a reference point of each of these cells lies in the straight cell, and its offset
        from there in the cell as given. All have the shape (n, dim)."""
        straight, offsets = np.zeros((2, *reference.shape))
        with session(by_physical=False) as gmsh:
            for gmsh_type, element in self._elements.items():
                these = np.flatnonzero(self.gmsh_types[cells] == gmsh_type)
                for first in range(0, len(these), _BATCH):
                    rows = these[first : first + _BATCH]
                    nodes = self._nodes[cells[rows], : len(element.nodes)]
                    values = shape_functions(gmsh, gmsh_type, reference[rows])
                    x = self._straight[nodes]
                    straight[rows] = x[:, 0] + (values * (x - x[:, :1])).sum(axis=1)
                    offsets[rows] = (values * (self._points[nodes] - x)).sum(axis=1)
        return straight, offsets

    def sizes(self, unfolded: bool = False) -> tuple[Floats, Floats]:
        """The cells' volumes, shape (cells,), and their faces' areas, (cells, faces).

        They are those of the cells as given; or, if `unfolded`, as `unfold` has left them.
        """
        points = self._straight + self.offsets()[:-1] if unfolded else self._points
        volumes = np.zeros(len(self.gmsh_types))
        areas = np.zeros(self.boundary.shape)
        is_displaced = np.r_[(points != self._straight).any(axis=1), False][self._nodes]
        for element, cells, nodes in self._by_type(np.arange(len(volumes))):
            shape = element.shape
            own = nodes[:, : shape.corners]
            signed = checks.subcell_volumes(shape, points[own], own).sum(axis=1)
            normals = topology.normals(points[own[:, element.sides]])
            sides = np.linalg.norm(normals, axis=-1)
            volumes[cells] = abs(signed)
            displaced = np.flatnonzero(is_displaced[cells].any(axis=1))
            for rows in np.split(displaced, range(_BATCH, len(displaced), _BATCH)):
                within, sides[rows] = _curved_sizes(element, points[nodes[rows]], normals[rows])
                volumes[cells[rows]] = np.sign(signed[rows]) * within  # it may be inside out
            np.add.at(areas, (cells[:, None], element.parents), sides)
        return volumes, areas

    def unfold(self, folded: Ints) -> bool:
        """Change the offsets around these folded cells. Returns whether any could still change.

        gmsh curves only the boundaries and the contacts, which may then cross a thin cell. So the
        other nodes nearby follow, as in an elastic body that is stiffer wherever it has folded.
        If a cell folds even so, all its nodes go back toward the straight cell.
        """
        is_stuck = self._folds[folded] >= _MOST_FOLDS
        self.has_folded |= bool(len(folded))
        self._folds[folded[~is_stuck]] += 1
        stuck = np.unique(self._nodes[folded[is_stuck]])
        stuck = stuck[
            self._offsets[stuck].any(axis=1) & (self._reductions[stuck] < len(_KEPT_SHARES) - 1)
        ]
        self._reductions[stuck] += 1
        if is_stuck.all():
            return bool(len(stuck))
        near = folded[~is_stuck]
        is_held, normals = self._constraints
        for _ in range(_RINGS):
            nodes = self._nodes[near]
            self._is_free[nodes] = ~is_held[nodes]
            near = np.flatnonzero(self._is_free[self._nodes].any(axis=1))
        if len(near):
            blocks = [
                (nodes[rows], self._stiffness(element, cells[rows], nodes[rows]))
                for element, cells, nodes in self._by_type(near)
                for rows in np.array_split(np.arange(len(cells)), -(-len(cells) // _FEW))
            ]
            found = harmonic_extension(blocks, self.offsets(), self._is_free)
            normal = normals[self._is_free]
            self._offsets[self._is_free] = found - normal * (found * normal).sum(axis=1)[:, None]
            self._reductions[self._is_free] = 0
        return True

    def restore(self) -> None:
        """Give the nodes back the parts of their offsets that `unfold` has taken."""
        self._reductions[:] = 0

    @cached_property
    def _constraints(self) -> tuple[Flags, Floats]:
        """Whether each node is held in place, and the unit normal along which it may not move.

        Corners are held, and so are the nodes on boundaries and on contacts between regions. But a
        node within a flat part of those may slide in its plane. Inner nodes have a zero normal.
        """
        is_held = np.zeros_like(self._is_free)
        is_held[-1] = True
        normals = np.zeros_like(self._offsets)
        found = []
        for element, cells, nodes in self._by_type(np.arange(len(self.gmsh_types))):
            is_held[nodes[:, : element.shape.corners]] = True
            for face, corners in enumerate(element.shape.faces):
                pairs = np.sort([self.region[cells], self.region_across[cells, face]], axis=0)
                sides = np.column_stack([self.boundary[cells, face], *pairs])
                on_region_boundary = (sides[:, 0] >= 0) | (sides[:, 1] != sides[:, 2])
                own = nodes[on_region_boundary][:, element.on_face[face]]
                plane = self._points[nodes[on_region_boundary][:, corners[: element.shape.dim]]]
                x = self._points[own] - plane[:, :1]
                unit = topology.normals(plane)
                unit /= np.linalg.norm(unit, axis=1, keepdims=True)
                heights = abs(np.einsum("fni,fi->fn", x, unit)).max(axis=1)
                is_held[own[heights > _FLAT_ANGLE * abs(x).max(axis=(1, 2))]] = True
                found.append((own, unit[:, None], sides[on_region_boundary, None]))
        labels = np.zeros((len(is_held), 3), int)
        for own, unit, sides in found:
            normals[own] = unit
            labels[own] = sides
        for own, unit, sides in found:  # hold the nodes where unlike faces meet
            bends = abs((normals[own] * unit).sum(axis=2)) < 1 - _FLAT_ANGLE**2
            is_held[own[bends | (labels[own] != sides).any(axis=2)]] = True
        return is_held, normals

    def _stiffness(self, element: Element, cells: Ints, nodes: Ints) -> Floats:
        """Each straight cell's mean of ∇N_i · ∇N_j, stiffened; shape (cells, nodes, nodes)."""
        x = self._straight[nodes] - self._straight[nodes[:, :1]]
        along = element.gradients.swapaxes(1, 2)
        gradients = np.linalg.solve(along @ x[:, None], along)
        rows = (gradients * element.cell_weights[:, None, None] ** 0.5).reshape(
            len(x), -1, x.shape[1]
        )
        return _STIFFENING ** self._folds[cells, None, None] * (rows.swapaxes(1, 2) @ rows)

    def _by_type(self, cells: Ints) -> Iterator[tuple[Element, Ints, Ints]]:
        """Each element type among these cells, the cells that have it, and their nodes."""
        for gmsh_type, element in self._elements.items():
            if len(these := cells[self.gmsh_types[cells] == gmsh_type]):
                yield element, these, self._nodes[these, : len(element.nodes)]

    def _set_offsets(self, element: Element, nodes: Ints) -> None:
        """Find the offsets of these cells' nodes from the straight cells."""
        origin = self._points[nodes[:, :1]]
        corners = element.shape.corners
        x = self._points[nodes] - origin
        offsets = x - sum(element.straight[:, i, None] * x[:, i, None] for i in range(corners))
        size = abs(x).max(axis=(1, 2), keepdims=True)
        offsets[abs(offsets) < _STRAIGHT_BELOW * size + 32 * np.spacing(abs(origin))] = 0
        self._offsets[nodes] = offsets


def with_curves(source: SourceMesh, primal: PrimalMesh) -> tuple[PrimalMesh, CurvedCells | None]:
    """A whole primal mesh, with its `reference` if any cell is curved; and the curved cells."""
    if source.higher_order and (curved := CurvedCells(source, primal)).is_curved:
        return dataclasses.replace(primal, reference=curved.reference), curved
    return primal, None


def _curved_sizes(element: Element, nodes: Floats, straight: Floats) -> tuple[Floats, Floats]:
    """The signed volumes of cells with these nodes, by the divergence theorem, and their sides'
    areas. `straight` has the normals of the straight sides; shape (cells, sides, dim)."""
    places, tangents = (
        np.moveaxis(np.tensordot(table, nodes - nodes[:, :1], (-1, 1)), -2, 0)
        for table in (element.side_values, element.side_derivatives)
    )
    normals = topology.normals(np.insert(tangents, 0, 0, axis=-2))
    # A flat face that folds over itself covers some area three times, once backward. So the
    # area counts with a sign.
    ahead = np.einsum("cspi,csi->csp", normals, straight)
    areas = np.copysign(np.linalg.norm(normals, axis=-1), ahead) @ element.side_weights
    return (places * normals).sum(axis=(1, 3)) @ element.side_weights / element.shape.dim, areas


def _faces_in_source(shape: Shape, corners: Ints) -> Ints:
    """Each face's number in the source's cell, from its corners' numbers there; (cells, faces)."""
    by_bits = np.zeros(2**shape.corners, int)
    by_bits[[sum(1 << corner for corner in face) for face in shape.faces]] = range(len(shape.faces))
    return by_bits[np.column_stack([(1 << corners[:, face]).sum(axis=1) for face in shape.faces])]
