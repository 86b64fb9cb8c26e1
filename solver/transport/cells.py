"""The transport operator of each primal cell, with g and z eliminated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.forms.transport import METERS
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.rows import Rows
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.assembly import Assembly
from brinkflow.solver.transport.cell_kernels import Cells
from brinkflow.solver.transport.condensation import Packs
from brinkflow.solver.transport.layout import CellLayout
from brinkflow.solver.transport.mixing import Mixing


@dataclass(frozen=True)
class CellGroup:
    """The cells with one number of sides, and of contacts among them.

    Attributes:
        subcells: Shape (cells, sides).
        columns: The places of a cell's n unknowns; shape (cells, n). The inner ones come first:
            the interior moments, and those on its own sides of contacts. Then come its faces'.
        operator: All of the scheme but the time derivative; shape (cells, n, n).
        flux: The diffusive flux in W_h, from the unknowns; shape (cells, places in W_h, n).
        first_flux: Where the group's fluxes start, in an array of those of all groups.
    """

    subcells: Ints
    columns: Ints
    operator: Floats
    flux: Floats
    first_flux: int
    packs: Packs

    def cells(self, batch: slice, inner: int) -> Cells:
        """Some of them, as the C functions take them."""
        first = self.subcells[batch, 0].astype(np.int32)
        return Cells(self.subcells.shape[1], inner, first, self.columns[batch])


class TransportCells:
    """Making it is collective, as are its products; the rest is per rank.

    Attributes:
        fixed, rejection: Those of the `Assembly`.
        mixing: What the wells do. The groups' operators lack what their screens give back.
        boundary_load: The load that c_b gives.
        crossing: The rate at which solute goes along each of `SplitMesh.links`;
            then that at which it goes from each side of a contact into the contact.
        boundary_meters: The rates through the outer faces, as (meter, columns, weights), with a
            row for each of a list of outer subcells, given last.
    """

    def __init__(self, assembly: Assembly, flow: Flow) -> None:
        self._assembly = assembly
        self.space = space = assembly.space
        mesh, kernels = space.mesh, space.kernels
        self.fixed, self.rejection = assembly.fixed, assembly.rejection
        self.boundary_load = Rows(kernels, space.size)
        self.crossing = Rows(kernels, len(mesh.links) + int(space.cut.sum()))
        self.boundary_meters: list[tuple[int, Ints, Floats, Ints]] = []
        self._boundary_flux = Rows(kernels, 0)
        self.mixing = Mixing(space, flow)
        assembly.follow(flow)
        with collective(mesh.comm):
            self.groups = [self._group(assembly, layout) for layout in assembly.layouts]

    @cached_property
    def between_zones(self) -> Rows:
        """The rows of `crossing` for `Zones.links`."""
        return self.crossing.only(self.space.mesh.zones.links)

    def stored_mass(self, c: Floats) -> Floats:
        """The mass matrix times c, as a load. Per rank."""
        mass = np.zeros(len(c))
        self.add_stored_mass(c, mass)
        return mass

    def add_stored_mass(self, c: Floats, load: Floats) -> None:
        """Add the mass matrix times c to a load, in place. Per rank."""
        for group in self.groups:
            group.packs.add_mass_times(c, load)

    def times(self, c: Floats) -> Floats:
        """The operator times c, as a load."""
        load = self._by_screens(c)
        for group in self.groups:
            self.space.kernels.multiply(group.operator, group.columns, group.columns, c, load)
        return load

    def times_stiff(self, c: Floats) -> Floats:
        """The same, where diffusion is far faster than anything changes.

        The diffusion of a large, even c is zero only to rounding, and in a stirred lake that
        outweighs the seepage. So each cell diffuses c less a level of its own, and what the other
        terms do to that level is added. Cells on a fixed concentration need no level.
        """
        space, load = self.space, self._by_screens(c)
        for group, of_one in zip(self.groups, self._times_one, strict=True):
            local = c[group.columns]
            level = local[:, :1] * ~self.fixed[group.subcells].any(axis=1, keepdims=True)
            local -= level * space.one[group.columns]
            rows = np.einsum("nij,nj->ni", group.operator, local) + level * of_one
            load += np.bincount(group.columns.ravel(), rows.ravel(), len(c))
        return load

    def _by_screens(self, c: Floats) -> Floats:
        return -self.mixing.load(self.mixing.mixed(c)) if self.mixing.count else np.zeros(len(c))

    @cached_property
    def _times_one(self) -> list[Floats]:
        """For each group, its operator times 1, without the diffusion; shape (cells, n)."""
        products: list[Floats] = []
        for group, layout in zip(self.groups, self._assembly.layouts, strict=True):
            product, size = np.empty(group.columns.shape), group.columns.shape[1]
            for batch in batches(len(product), layout.rows.size * layout.columns.size):
                blocks = self._assembly.undiffused(layout, batch)[:, :size, :size]
                product[batch] = np.einsum(
                    "nij,nj->ni", blocks, self.space.one[group.columns[batch]]
                )
            products.append(product)
        return products

    @cached_property
    def fastest(self) -> float:
        """The greatest rate at which the operator renews a subcell. Collective."""
        space = self.space
        return largest(space.mesh.comm, self.turnover / space.stored[:, space.modes])

    @cached_property
    def turnover(self) -> Floats:
        """For each subcell, the sum of the sizes of the terms in the equation for its mean."""
        sums, interior = np.zeros(self.space.mesh.count), self.space.elements.interior
        for group in self.groups:
            means = group.operator[:, : group.subcells.shape[1] * interior : interior]
            sums[group.subcells] = abs(means).sum(axis=2)
        return sums

    def diffusive_flux(self, c: Floats) -> Floats:
        """z in the scalar basis; shape (subcells, dim, terms)."""
        z = self._boundary_flux(c)
        for group in self.groups:
            rows = group.first_flux + np.arange(group.flux[..., 0].size, dtype=np.int32)
            self.space.kernels.multiply(group.flux, rows, group.columns, c, z)
        places, piola = self._flux_places
        return spaces.flux_components(piola, self.space.elements, z.take(places))

    @cached_property
    def _flux_places(self) -> tuple[Ints, Floats]:
        """Each subcell's in the array of all groups' fluxes; and the map of H_h."""
        mesh, e = self.space.mesh, self.space.elements
        places = np.empty((mesh.count, mesh.dim * e.terms), np.int32)
        for group in self.groups:
            starts = group.first_flux + group.flux.shape[1] * np.arange(len(group.flux))
            within = spaces.fluxes(group.subcells.shape[1], e).of(mesh, group.subcells)
            places[group.subcells] = starts[:, None, None] + within
        return places, spaces.piola(mesh.x)

    def _group(self, assembly: Assembly, layout: CellLayout) -> CellGroup:
        mesh, subcells, count = self.space.mesh, layout.subcells, len(layout.subcells)
        W, places = layout.W, layout.places
        size = places.shape[1]
        operator, flux = np.empty((count, size, size)), np.empty((count, W.size, size))
        group = CellGroup(subcells, places, operator, flux, self._boundary_flux.count, layout.packs)
        self._boundary_flux.count += count * W.size
        duals = mesh.duals(subcells)
        crossing = np.empty((*duals.shape, size))
        outer, of_outer = mesh.boundary[subcells] >= 0, []

        for batch in batches(count, layout.rows.size * layout.columns.size):
            z, result = assembly.blocks(layout, batch)
            np.negative(z[..., :size], out=flux[batch])
            operator[batch] = result[:, :size, :size]
            crossing[batch] = result[:, -duals.shape[1] :, :size]
            of_outer.append(_of_outer_faces(z, result, outer[batch], size))

        self.crossing.add(duals, places, crossing)
        self._add_contact_fluxes(subcells, places, operator)
        self._take_boundary_terms(group, outer, *map(np.concatenate, zip(*of_outer, strict=True)))
        return group

    def _add_contact_fluxes(self, subcells: Ints, columns: Ints, equations: Floats) -> None:
        """The flux into a contact is the equation for the mean of its ĉ, with the other sign."""
        space = self.space
        cell, side = np.nonzero(space.cut[subcells])
        link = len(space.mesh.links) + space.node[subcells[cell, side]] - space.faces.count
        row = (side - subcells.shape[1]) * space.modes
        self.crossing.add(link, columns[cell], -equations[cell, row])

    def _take_boundary_terms(
        self, group: CellGroup, outer: Flags, z: Floats, rest: Floats, meters: Floats
    ) -> None:
        """The arrays are from `_of_outer_faces`. `outer` has shape (cells, sides)."""
        space, (fluxes, unknowns) = self.space, group.flux.shape[1:]
        cells, side = np.nonzero(outer)
        subcells, places, outer = group.subcells[cells], group.columns[cells], outer[cells]
        data = np.zeros((*subcells.shape, space.modes), np.int32)
        data[outer] = space.boundary_dofs[np.searchsorted(space.mesh.outer, subcells[outer])]
        own = np.arange(len(cells)), side
        c, duals = rest[:, :unknowns], space.mesh.duals(subcells)

        flux_rows = group.first_flux + fluxes * cells[:, None] + np.arange(fluxes)
        self._boundary_flux.add(flux_rows, data[own], -z)
        self.boundary_load.add(places, data[own], -c)
        self.crossing.add(duals, data[own], rest[:, -duals.shape[1] :])
        self._add_contact_fluxes(subcells, data[own], c)
        meters[..., unknowns:] *= np.repeat(outer, space.modes, axis=1)[:, None]
        columns = np.hstack([places, data.reshape(len(cells), meters.shape[2] - unknowns)])
        for meter in range(METERS):
            self.boundary_meters.append((meter, columns, meters[:, meter], subcells[own]))


def _of_outer_faces(z: Floats, rest: Floats, outer: Flags, unknowns: int) -> list[Floats]:
    """From the two parts of some cells' blocks, with a row for each outer face: the columns of its
    c_b in either part, and the rows of its meters."""
    (cell, side), sides = np.nonzero(outer), outer.shape[1]
    traces = (part[..., unknowns:].reshape(*part.shape[:2], sides, -1) for part in (z, rest))
    meters = rest[cell[:, None], unknowns + METERS * side[:, None] + np.arange(METERS)]
    return [*(each[cell, :, side] for each in traces), meters]


def transport_bytes(mesh: SplitMesh, elements: Elements, kinds: int, solutes: int) -> float:
    """The least that all ranks keep: for each kind of materials the cells' operators and one
    stage's matrices, and for each solute a few fields. Collective."""
    numbers = 0
    for sides, cells in mesh.shapes():
        size, outer = sides * elements.terms, sides * elements.modes
        rows = 2 * size + spaces.fluxes(sides, elements).size + sides * mesh.dim // 2
        numbers += len(cells) * (kinds * (rows * size + outer**2) + solutes * 8 * size)
    return 8 * float(reduce(mesh.comm, numbers))
