"""The transport operator of each primal cell, with g and z eliminated; assembled once."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.problem import Problem
from brinkflow.forms import simplex, spaces, transport
from brinkflow.forms.compiler import compile_form
from brinkflow.forms.elements import Elements
from brinkflow.forms.transport import METERS
from brinkflow.meshes.parallel import collective, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common import tensors
from brinkflow.solver.common.blocks import Blocks, batches
from brinkflow.solver.common.rows import Rows
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.data import Condition, boundary_values
from brinkflow.solver.flow.flow import Flow, at_material_points
from brinkflow.solver.transport.cell_kernels import Cells
from brinkflow.solver.transport.contacts import least_penalty
from brinkflow.solver.transport.layout import CellLayout
from brinkflow.solver.transport.space import SoluteSpace, capacity

#: The penalty on c - c_b at a fixed concentration, in units of (modes)² n·Kn / height. Any
#: positive value is stable; this one holds the trace close. On a contact it is 1.
_PENALTY = 10.0
_FOR_EVER = 1e60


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

    def cells(self, batch: slice, inner: int) -> Cells:
        """Some of them, as the C functions take them."""
        first = self.subcells[batch, 0].astype(np.int32)
        return Cells(self.subcells.shape[1], inner, first, self.columns[batch])


class TransportCells:
    """Making it is collective; the rest is per rank.

    Attributes:
        fixed: Whether each subcell stands on a fixed concentration.
        rejection: That of each subcell's outer face.
        boundary_load: The load that c_b gives.
        crossing: The rate at which solute goes along each of `SplitMesh.links`;
            then that at which it goes from each side of a contact into the contact.
        boundary_meters: The rates through the outer faces, as (meter, columns, weights), with a
            row for each of a list of outer subcells, given last.
    """

    def __init__(self, problem: Problem, sampler: Sampler, flow: Flow, space: SoluteSpace) -> None:
        self._problem, self._sampler, self._flow, self.space = problem, sampler, flow, space
        mesh, elements, kernels = space.mesh, space.elements, space.kernels
        self.fixed = np.zeros(mesh.count, bool)
        for _, subcells in boundary_values(problem, mesh, "fixed_concentration"):
            self.fixed[subcells] = True
        self.rejection = np.zeros(mesh.count)
        with collective(mesh.comm):
            for given, subcells in boundary_values(problem, mesh, "rejection"):
                middle = simplex.centroid(mesh.dim - 1)
                self.rejection[subcells] = sampler.on_face(given, subcells, middle)[:, 0, 0]
        normal = flow.normal_velocity(mesh, elements)
        duration = problem.schedule.end if problem.schedule else _FOR_EVER
        self._misfit = self._boundary_misfit(normal)
        self._least_penalty = least_penalty(mesh, normal, duration)
        self._withdrawal = np.zeros(mesh.count)
        for subcells, rate in flow.data.wells:
            self._withdrawal[subcells] += np.maximum(-rate, 0)
        self.boundary_load = Rows(kernels, space.size)
        self.crossing = Rows(kernels, len(mesh.links) + int(space.cut.sum()))
        self.boundary_meters: list[tuple[int, Ints, Floats, Ints]] = []
        self._boundary_flux = Rows(kernels, 0)
        self._piola = spaces.piola(mesh.x)
        self._flux_places = np.empty(flow.velocity_dofs.shape, np.intp)
        writers = (transport.interior, transport.upwind, transport.boundary, transport.contact)
        self._forms = [compile_form(mesh.comm, write, elements) for write in writers]
        self.groups = []
        with collective(mesh.comm):
            for sides, cells in mesh.shapes():
                subcells = mesh.subcells(cells, sides)
                cuts = space.cut[subcells].sum(axis=1)
                self.groups += [self._group(subcells[cuts == n]) for n in np.unique(cuts)]

    def times(self, c: Floats) -> Floats:
        """The operator times c, as a load."""
        load = np.zeros(len(c))
        for group in self.groups:
            self.space.kernels.multiply(group.operator, group.columns, group.columns, c, load)
        return load

    def drift(self, velocity: Floats, c: Floats) -> Floats:
        """(u·∇c, q) within the subcells, as a load, for any u in H_h. Collective."""
        space, mesh = self.space, self.space.mesh
        rows, one = spaces.private(1, space.elements.terms), spaces.private(1, 1)
        blocks = Blocks(space.kernels, mesh, mesh.everywhere[:, None], rows, one)
        form = compile_form(mesh.comm, transport.drift, space.elements)
        blocks.add(form, {"velocity": velocity, "concentration": c.take(space.dofs)})
        return space.load(mesh.everywhere, blocks.values)

    def turnover(self) -> Floats:
        """For each subcell, the sum of the sizes of the terms in the equation for its mean."""
        sums = np.zeros(self.space.size)
        for group in self.groups:
            for batch in batches(len(group.columns), group.operator[0].size):
                places = group.columns[batch]
                np.add.at(sums, places, abs(group.operator[batch]).sum(axis=2))
        return self.space.means(sums)

    def diffusive_flux(self, c: Floats) -> Floats:
        """z in the scalar basis; shape (subcells, dim, terms)."""
        z = self._boundary_flux(c)
        for group in self.groups:
            own = np.einsum("nij,nj->ni", group.flux, c.take(group.columns)).ravel()
            z[group.first_flux :][: len(own)] += own
        return spaces.flux_components(self._piola, self.space.elements, z.take(self._flux_places))

    def _group(self, subcells: Ints) -> CellGroup:
        space, mesh, count = self.space, self.space.mesh, len(subcells)
        layout = CellLayout(space, subcells)
        W, places = layout.W, layout.places
        size = places.shape[1]
        operator, flux = np.empty((count, size, size)), np.empty((count, W.size, size))
        group = CellGroup(subcells, places, operator, flux, self._boundary_flux.count)
        self._boundary_flux.count += count * W.size
        first_places = group.first_flux + W.size * np.arange(count)[:, None, None]
        self._flux_places[subcells] = W.of(mesh, subcells) + first_places
        duals = mesh.duals(subcells)
        crossing = np.empty((*duals.shape, size))
        face_cells, face_results = [], []

        for batch in batches(count, layout.rows.size * layout.columns.size):
            blocks = self._blocks(layout, subcells[batch])
            result = layout.arrange(blocks.eliminate(2 * W.size, W.size), batch)
            flux[batch] = -result[:, : W.size, :size]
            operator[batch] = result[:, W.size : W.size + size, :size]
            crossing[batch] = result[:, -duals.shape[1] :, :size]
            on_boundary = (mesh.boundary[subcells[batch]] >= 0).any(axis=1)
            face_cells.append(batch.start + np.flatnonzero(on_boundary))
            face_results.append(result[on_boundary])

        self.crossing.add(duals, places[:, None], crossing)
        self._add_contact_fluxes(subcells, places[:, None], operator)
        self._take_boundary_terms(group, np.concatenate(face_cells), np.concatenate(face_results))
        return group

    def _blocks(self, layout: CellLayout, subcells: Ints) -> Blocks:
        space, mesh, these = self.space, self.space.mesh, subcells.ravel()
        interior, upwind, boundary, contact = self._forms
        blocks = Blocks(space.kernels, mesh, subcells, layout.rows, layout.columns)
        coefficients = self._coefficients(these)
        z, c, end = np.cumsum([mesh.dim, mesh.dim, 1]) * space.elements.terms  # where they start
        rows, columns = blocks.rows, blocks.columns
        blocks.add(interior, coefficients, places=(rows[..., :end], columns[..., :end]))
        places = rows[..., c : end + 1], columns[..., z:end]
        blocks.add_dual_faces(upwind, coefficients, places, meters=layout.first_crossing)
        dispersion = coefficients["dispersion"]
        if (outer := mesh.boundary[these] >= 0).any():
            given = self._boundary_coefficients(these[outer], dispersion[outer])
            blocks.add(boundary, given, outer.reshape(subcells.shape))
        if (cut := space.cut[these]).any():
            penalty = self._penalty(these[cut], dispersion[cut]) + self._least_penalty[these[cut]]
            given = {"velocity": coefficients["velocity"][cut], "penalty": penalty}
            rows = layout.contact_rows.of(mesh, subcells)
            blocks.add(contact, given, cut.reshape(subcells.shape), (rows, columns))
        return blocks

    def _add_contact_fluxes(self, subcells: Ints, columns: Ints, equations: Floats) -> None:
        """The flux into a contact is the equation for the mean of its ĉ, with the other sign."""
        space = self.space
        cell, side = np.nonzero(space.cut[subcells])
        link = len(space.mesh.links) + space.node[subcells[cell, side]] - space.faces.count
        row = (side - subcells.shape[1]) * space.modes
        self.crossing.add(link, columns[cell, 0], -equations[cell, row])

    def _take_boundary_terms(self, group: CellGroup, cells: Ints, results: Floats) -> None:
        """Keep the columns of c_b and the meters, from the blocks of the cells on outer faces."""
        space, (fluxes, unknowns) = self.space, group.flux.shape[1:]
        subcells, places = group.subcells[cells], group.columns[cells]
        outer = space.mesh.boundary[subcells] >= 0
        data = np.zeros((*subcells.shape, space.modes), np.int32)
        data[outer] = space.boundary_dofs[np.searchsorted(space.mesh.outer, subcells[outer])]
        data = data.reshape(len(cells), 1, subcells.shape[1] * space.modes)
        results[..., unknowns:] *= np.repeat(outer, space.modes, axis=1)[:, None]
        ends = np.cumsum([fluxes, unknowns, subcells.shape[1] * METERS])
        z, c, meters, crossing = np.split(results, ends, axis=1)
        meters = meters.reshape(*subcells.shape, METERS, results.shape[2])

        flux_rows = group.first_flux + fluxes * cells[:, None] + np.arange(fluxes)
        self._boundary_flux.add(flux_rows, data, -z[..., unknowns:])
        self.boundary_load.add(places, data, -c[..., unknowns:])
        self.crossing.add(space.mesh.duals(subcells), data, crossing[..., unknowns:])
        self._add_contact_fluxes(subcells, data, c[..., unknowns:])
        columns = np.hstack([places, data[:, 0]])[np.nonzero(outer)[0]]
        for meter in range(METERS):
            self.boundary_meters.append((meter, columns, meters[outer][:, meter], subcells[outer]))

    def _coefficients(self, subcells: Ints) -> dict[str, Floats]:
        sampler, flow = self._sampler, self._flow
        dispersion = sampler.material("diffusion", subcells)
        if self._problem.has("dispersivity"):
            u = sampler.elements.values(flow.velocity[subcells], sampler.elements.material_rule[0])
            dispersion += tensors.dispersion(sampler.material("dispersivity", subcells), u)
        loss = removal_rate(sampler, flow, subcells) + self._withdrawal[subcells, None]
        if flow.released is not None:  # with the concentration that is there
            loss -= at_material_points(sampler.elements, flow.released, subcells)
        if self._problem.has("decay"):
            loss += decay_rate(sampler, subcells)
        return {"velocity": flow.velocity_dofs[subcells], "dispersion": dispersion, "loss": loss}

    def _boundary_coefficients(self, subcells: Ints, dispersion: Floats) -> dict[str, Floats]:
        return {
            "velocity": self._flow.velocity_dofs[subcells],
            "misfit": self._misfit[np.searchsorted(self.space.mesh.outer, subcells)],
            "rejection": self.rejection[subcells],
            "fixed": 1.0 * self.fixed[subcells],
            "penalty": _PENALTY * self._penalty(subcells, dispersion),
        }

    def _penalty(self, subcells: Ints, dispersion: Floats) -> Floats:
        """(modes)² n·Kn / height, on the primal faces."""
        mesh, normal = self.space.mesh, self.space.mesh.normal[subcells]
        nKn = (tensors.times(dispersion.mean(axis=1), normal) * normal).sum(axis=1)
        height = mesh.dim * mesh.volume[subcells] / mesh.area[subcells]
        return (self.space.elements.degree + 1) ** 2 * nKn / height

    def _boundary_misfit(self, normal: Floats) -> Floats:
        """(u - u_h)·n on the outer faces, where the "paper" variant knows u; otherwise zero."""
        data, outer = self._flow.data, self.space.mesh.outer
        misfit = np.zeros((len(outer), transport.finer(self.space.elements).terms))
        if not self._problem.consistent:
            misfit[:, : data.normal.shape[1]] = data.normal
            misfit[:, : self.space.modes] -= normal[outer]
            misfit[data.condition[outer] == Condition.PRESSURE] = 0
        return misfit


def transport_bytes(mesh: SplitMesh, elements: Elements, kinds: int, solutes: int) -> float:
    """The least that all ranks keep: for each kind of materials the cells' operators and one
    stage's matrices, and for each solute a few fields. Collective."""
    numbers = 0
    for sides, cells in mesh.shapes():
        size, outer = sides * elements.terms, sides * elements.modes
        rows = 2 * size + spaces.fluxes(sides, elements).size + sides * mesh.dim // 2
        numbers += len(cells) * (kinds * (rows * size + outer**2) + solutes * 8 * size)
    return 8 * float(reduce(mesh.comm, numbers))


def removal_rate(sampler: Sampler, flow: Flow, subcells: Ints) -> Floats:
    """(1 - rejection) f⁻, and what leaks out, at the material rule's points; (subcells, p)."""
    leaving = np.maximum(-flow.regional_source(sampler.mesh, sampler.elements, subcells), 0)
    leaking = np.maximum(-at_material_points(sampler.elements, flow.leak, subcells), 0)
    return leaving * (1 - sampler.material("rejection", subcells)[..., 0]) + leaking


def decay_rate(sampler: Sampler, subcells: Ints) -> Floats:
    """Rφ decay at the points of the material rule; shape (subcells, p)."""
    return capacity(sampler, subcells) * sampler.material("decay", subcells)[..., 0]
