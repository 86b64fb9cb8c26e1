"""The transport operator A as a dense matrix for each primal cell, and its flux functionals.

The gradient g and the diffusive flux z are already eliminated, so A acts on c alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.forms.transport import FLUX_FUNCTIONALS
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.block_sparse import BlockSparseMatrix
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.assembly import Assembly
from brinkflow.solver.transport.cell_kernels import Cells
from brinkflow.solver.transport.condensation import PackedCells
from brinkflow.solver.transport.layout import CellLayout
from brinkflow.solver.transport.well_mixing import WellMixing


@dataclass(frozen=True)
class CellGroup:
    """The matrices of the cells that have equal numbers of sides and of contacts.

    Attributes:
        subcells: Shape (cells, sides).
        columns: The indices of a cell's n unknowns in a concentration; shape (cells, n). First come
            the interior moments, then those on the cell's own sides of contacts, then its faces'.
        operator: A, which is all of the scheme but the time derivative; shape (cells, n, n).
        flux: Maps the unknowns to z in W_h; shape (cells, degrees of freedom of z, n).
        first_flux: Where the group's z starts, in an array that holds that of all groups.
    """

    subcells: Ints
    columns: Ints
    operator: Floats
    flux: Floats
    first_flux: int
    packed: PackedCells

    def cells(self, batch: slice, inner: int) -> Cells:
        """Some of the cells, which have so many inner unknowns, as `CellKernels` takes them."""
        first = self.subcells[batch, 0].astype(np.int32)
        return Cells(self.subcells.shape[1], inner, first, self.columns[batch])


class BoundaryFunctionals(NamedTuple):
    """One kind of flux functional on some outer faces: rate = Σ weights c[columns], row by row.

    Attributes:
        kind: OUTFLOW, INFLOW or DIFFUSION of `forms.transport`.
        subcells: The subcell of each row.
    """

    kind: int
    columns: Ints
    weights: Floats
    subcells: Ints


class TransportCells:
    """The transport operator A in one flow.

    Making it is collective. Its methods are per rank, unless they say otherwise.

    Attributes:
        is_dirichlet, rejection: As in `Assembly`.
        mixing: The mixing in the wells' screens. The groups' matrices leave out the solute that the
            screens return to the ground; `apply` includes it.
        boundary_load: Maps c_b to its load vector.
        link_fluxes: Flux functionals: the rate through each dual face in `SplitMesh.links`, and
            then the rate from each side of a contact into the contact.
        boundary_functionals: The rates through the outer faces.
    """

    def __init__(self, assembly: Assembly, flow: Flow) -> None:
        self._assembly = assembly
        self.space = space = assembly.space
        mesh = space.mesh
        kernels = space.kernels
        self.is_dirichlet = assembly.is_dirichlet
        self.rejection = assembly.rejection
        self.boundary_load = BlockSparseMatrix(kernels, space.size)
        self.link_fluxes = BlockSparseMatrix(kernels, len(mesh.links) + int(space.on_contact.sum()))
        self.boundary_functionals: list[BoundaryFunctionals] = []
        self._z_of_boundary = BlockSparseMatrix(kernels, 0)  # maps c_b to its part of z
        self.mixing = WellMixing(space, flow)
        assembly.set_flow(flow)
        with collective(mesh.comm):
            self.groups = [self._group(assembly, layout) for layout in assembly.layouts]

    @cached_property
    def between_zones(self) -> BlockSparseMatrix:
        """The `link_fluxes` of the dual faces between zones, `Zones.links`."""
        return self.link_fluxes.only(self.space.mesh.zones.links)

    def stored_mass(self, c: Floats) -> Floats:
        """M c, as a load vector."""
        mass = np.zeros(len(c))
        self.add_stored_mass(c, mass)
        return mass

    def add_stored_mass(self, c: Floats, load: Floats) -> None:
        """Add M c to a load vector, in place."""
        for group in self.groups:
            group.packed.add_mass_times(c, load)

    def apply(self, c: Floats) -> Floats:
        """A c, as a load vector. Collective."""
        load = self._mixing_term(c)
        for group in self.groups:
            self.space.kernels.multiply(group.operator, group.columns, group.columns, c, load)
        return load

    def apply_stiff(self, c: Floats) -> Floats:
        """A c with less rounding error, for a very large diffusion. Collective.

        The diffusion of a large, uniform c is zero only to rounding, and in a stirred lake that
        error outweighs the exchange with the ground. So each cell takes a constant `level` out of
        c, and computes A (c - level) + level A 1, with A 1 assembled without the diffusion. Cells
        with a Dirichlet condition need no level.
        """
        load = self._mixing_term(c)
        for group, times_one in zip(self.groups, self._times_one, strict=True):
            local = c[group.columns]
            has_dirichlet = self.is_dirichlet[group.subcells].any(axis=1, keepdims=True)
            level = np.where(has_dirichlet, 0.0, local[:, :1])
            local -= level * self.space.one[group.columns]
            rows = np.einsum("nij,nj->ni", group.operator, local) + level * times_one
            load += np.bincount(group.columns.ravel(), rows.ravel(), len(c))
        return load

    def _mixing_term(self, c: Floats) -> Floats:
        """The part of A c that the wells' screens return to the ground. Collective."""
        if not self.mixing.count:
            return np.zeros(len(c))
        return -self.mixing.load(self.mixing.mixed(c))

    @cached_property
    def _times_one(self) -> list[Floats]:
        """For each group, A 1 without the diffusion; shape (cells, n)."""
        products: list[Floats] = []
        for group, layout in zip(self.groups, self._assembly.layouts, strict=True):
            product = np.empty(group.columns.shape)
            size = group.columns.shape[1]
            for batch in batches(len(product), layout.rows.size * layout.columns.size):
                blocks = self._assembly.blocks_without_diffusion(layout, batch)[:, :size, :size]
                product[batch] = np.einsum(
                    "nij,nj->ni", blocks, self.space.one[group.columns[batch]]
                )
            products.append(product)
        return products

    @cached_property
    def fastest_rate(self) -> float:
        """About the norm of M⁻¹A: the greatest row sum over a subcell's capacity. Collective."""
        space = self.space
        return largest(space.mesh.comm, self.absolute_row_sums / space.subcell_capacity)

    @cached_property
    def absolute_row_sums(self) -> Floats:
        """For each subcell, Σ_j |A_ij| in the row i of its mean."""
        sums = np.zeros(self.space.mesh.count)
        interior = self.space.elements.interior
        for group in self.groups:
            means = group.operator[:, : group.subcells.shape[1] * interior : interior]
            sums[group.subcells] = abs(means).sum(axis=2)
        return sums

    def diffusive_flux(self, c: Floats) -> Floats:
        """The diffusive flux z of c, in the scalar basis; shape (subcells, dim, terms)."""
        z = self._z_of_boundary(c)
        for group in self.groups:
            rows = group.first_flux + np.arange(group.flux[..., 0].size, dtype=np.int32)
            self.space.kernels.multiply(group.flux, rows, group.columns, c, z)
        places, piola = self._flux_places
        return spaces.flux_components(piola, self.space.elements, z.take(places))

    @cached_property
    def _flux_places(self) -> tuple[Ints, Floats]:
        """Each subcell's indices in the array of all groups' z; and each subcell's Piola map."""
        mesh = self.space.mesh
        e = self.space.elements
        places = np.empty((mesh.count, mesh.dim * e.terms), np.int32)
        for group in self.groups:
            starts = group.first_flux + group.flux.shape[1] * np.arange(len(group.flux))
            within = spaces.fluxes(group.subcells.shape[1], e).of(mesh, group.subcells)
            places[group.subcells] = starts[:, None, None] + within
        return places, spaces.piola(mesh.x)

    def _group(self, assembly: Assembly, layout: CellLayout) -> CellGroup:
        """Assemble a layout's cells, and add their flux functionals and their terms in c_b."""
        mesh = self.space.mesh
        subcells = layout.subcells
        count, size = layout.dofs.shape
        operator = np.empty((count, size, size))
        flux = np.empty((count, layout.W.size, size))
        first_flux = self._z_of_boundary.count
        self._z_of_boundary.count += count * layout.W.size
        group = CellGroup(subcells, layout.dofs, operator, flux, first_flux, layout.packed)

        dual_faces = mesh.duals(subcells)
        link_fluxes = np.empty((*dual_faces.shape, size))
        is_outer = mesh.boundary[subcells] >= 0
        outer_parts = []
        for batch in batches(count, layout.rows.size * layout.columns.size):
            minus_z, rows = assembly.blocks(layout, batch)
            np.negative(minus_z[..., :size], out=flux[batch])
            operator[batch] = rows[:, :size, :size]
            link_fluxes[batch] = rows[:, -dual_faces.shape[1] :, :size]
            outer_parts.append(_outer_face_parts(minus_z, rows, is_outer[batch], size))

        self.link_fluxes.add(dual_faces, layout.dofs, link_fluxes)
        self._add_contact_fluxes(subcells, layout.dofs, operator)
        minus_z, rows, functionals = map(np.concatenate, zip(*outer_parts, strict=True))
        self._add_boundary_terms(group, is_outer, minus_z, rows, functionals)
        return group

    def _add_contact_fluxes(self, subcells: Ints, columns: Ints, equations: Floats) -> None:
        """Add the `link_fluxes` into contacts. Each is minus a cell's row for the mean of ĉ."""
        space = self.space
        cell, side = np.nonzero(space.on_contact[subcells])
        link = len(space.mesh.links) + space.dual_cell[subcells[cell, side]] - space.faces.count
        row = (side - subcells.shape[1]) * space.modes
        self.link_fluxes.add(link, columns[cell], -equations[cell, row])

    def _add_boundary_terms(
        self, group: CellGroup, is_outer: Flags, minus_z: Floats, rows: Floats, functionals: Floats
    ) -> None:
        """Add a group's terms in c_b, and its `boundary_functionals`.

        Args:
            is_outer: Whether each side is an outer face; shape (cells, sides).
            minus_z, rows, functionals: As from `_outer_face_parts`.
        """
        space = self.space
        fluxes, unknowns = group.flux.shape[1:]
        # From here on, arrays have a row for each outer face, which describes that face's cell.
        cell, side = np.nonzero(is_outer)
        subcells = group.subcells[cell]
        dofs = group.columns[cell]
        is_outer = is_outer[cell]
        of_all_sides = np.zeros((*subcells.shape, space.modes), np.int32)  # the indices of c_b
        outer_faces = np.searchsorted(space.mesh.outer, subcells[is_outer])
        of_all_sides[is_outer] = space.boundary_dofs[outer_faces]
        own_side = np.arange(len(cell)), side
        boundary_dofs = of_all_sides[own_side]
        equations = rows[:, :unknowns]
        dual_faces = space.mesh.duals(subcells)

        flux_rows = group.first_flux + fluxes * cell[:, None] + np.arange(fluxes)
        self._z_of_boundary.add(flux_rows, boundary_dofs, -minus_z)
        self.boundary_load.add(dofs, boundary_dofs, -equations)
        self.link_fluxes.add(dual_faces, boundary_dofs, rows[:, -dual_faces.shape[1] :])
        self._add_contact_fluxes(subcells, boundary_dofs, equations)

        functionals[..., unknowns:] *= np.repeat(is_outer, space.modes, axis=1)[:, None]
        trace_columns = of_all_sides.reshape(len(cell), functionals.shape[2] - unknowns)
        columns = np.hstack([dofs, trace_columns])
        for kind in range(FLUX_FUNCTIONALS):
            self.boundary_functionals.append(
                BoundaryFunctionals(kind, columns, functionals[:, kind], subcells[own_side])
            )


def _outer_face_parts(
    minus_z: Floats, rows: Floats, is_outer: Flags, unknowns: int
) -> tuple[Floats, Floats, Floats]:
    """What concerns each outer face in the two results of `Assembly.blocks`.

    Returns the columns of the face's c_b in `minus_z` and in `rows`, each of shape (outer faces,
    rows, modes); and the rows of its flux functionals, of shape (outer faces, kinds, columns).
    """
    cell, side = np.nonzero(is_outer)
    sides = is_outer.shape[1]

    def trace_columns(blocks: Floats) -> Floats:
        return blocks[..., unknowns:].reshape(*blocks.shape[:2], sides, -1)[cell, :, side]

    functionals = rows[
        cell[:, None], unknowns + FLUX_FUNCTIONALS * side[:, None] + np.arange(FLUX_FUNCTIONALS)
    ]
    return trace_columns(minus_z), trace_columns(rows), functionals


def transport_bytes(mesh: SplitMesh, elements: Elements, kinds: int, solutes: int) -> float:
    """A lower bound on the transport's memory, summed over the ranks. Collective.

    Each of the `kinds` of transport operator keeps its cells' matrices and one stage's factors, and
    each solute keeps a few concentrations.
    """
    numbers = 0
    for sides, cells in mesh.shapes():
        size = sides * elements.terms
        outer = sides * elements.modes
        rows = 2 * size + spaces.fluxes(sides, elements).size + sides * mesh.dim // 2
        numbers += len(cells) * (kinds * (rows * size + outer**2) + solutes * 8 * size)
    return 8 * float(reduce(mesh.comm, numbers))
