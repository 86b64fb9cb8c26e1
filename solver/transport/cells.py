"""The transport operator of each primal cell, with g and z eliminated; assembled once."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.forms import elements, spaces, transport
from brinkflow.forms.compiler import compile_form
from brinkflow.forms.transport import CROSSING, METERS
from brinkflow.meshes.parallel import collective
from brinkflow.solver.common.blocks import Blocks, batches
from brinkflow.solver.common.rows import Rows
from brinkflow.solver.common.sampling import Sampler, times, values_at
from brinkflow.solver.flow.data import Condition, boundary_values
from brinkflow.solver.flow.measures import normal_velocity, regional_source
from brinkflow.solver.flow.solve import Flow
from brinkflow.solver.transport.contacts import least_penalty
from brinkflow.solver.transport.layout import CellLayout
from brinkflow.solver.transport.space import SoluteSpace, capacity

#: The penalty on c - c_b at a fixed concentration, in units of (modes)² n·Kn / height. Any
#: positive value is stable; this one holds the trace close. On a contact it is 1.
_PENALTY = 10.0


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


class TransportCells:
    """Making it is collective; the rest is per rank.

    Attributes:
        fixed: Whether each subcell stands on a fixed concentration.
        boundary_load: The load that c_b gives.
        crossing: The rate at which solute goes from each subcell to the next in its cell;
            then that at which it goes from each side of a contact into the contact.
        boundary_meters: The rates through the outer faces, as (meter, columns, weights), with a
            row for each of a list of outer subcells, given last.
    """

    def __init__(self, sampler: Sampler, flow: Flow, space: SoluteSpace) -> None:
        self._sampler, self._flow, self.space = sampler, flow, space
        mesh, degree, kernels = space.mesh, space.degree, space.kernels
        self.fixed = np.zeros(mesh.count, bool)
        for _, subcells in boundary_values(sampler, "fixed_concentration"):
            self.fixed[subcells] = True
        self._misfit, self._least_penalty = self._boundary_misfit(), least_penalty(sampler, flow)
        self._withdrawal = np.zeros(mesh.count)
        for site, rate in flow.data.wells:
            self._withdrawal[site.subcells] += np.maximum(-rate, 0)
        self.boundary_load = Rows(kernels, space.size)
        self.crossing = Rows(kernels, mesh.count + int(space.cut.sum()))
        self.boundary_meters: list[tuple[int, Ints, Floats, Ints]] = []
        self._boundary_flux = Rows(kernels, 0)
        self._piola = spaces.piola(mesh.x)
        self._flux_places = np.empty(flow.velocity_dofs.shape, np.intp)
        writers = (transport.interior, transport.upwind, transport.boundary, transport.contact)
        self._forms = [compile_form(mesh.comm, write, degree) for write in writers]
        self.groups = []
        with collective(mesh.comm):
            for sides, cells in mesh.shapes():
                subcells = mesh.subcells(cells, sides)
                cuts = space.cut[subcells].sum(axis=1)
                self.groups += [self._group(subcells[cuts == n]) for n in np.unique(cuts)]

    def diffusive_flux(self, c: Floats) -> Floats:
        """z in the scalar basis; shape (subcells, 2, terms)."""
        z = self._boundary_flux(c)
        for group in self.groups:
            own = np.einsum("nij,nj->ni", group.flux, c.take(group.columns)).ravel()
            z[group.first_flux :][: len(own)] += own
        return spaces.flux_components(self._piola, self.space.degree, z.take(self._flux_places))

    def _group(self, subcells: Ints) -> CellGroup:
        space, mesh, (count, sides) = self.space, self.space.mesh, subcells.shape
        layout = CellLayout(space, subcells)
        W, places = layout.W, layout.places
        size = places.shape[1]
        operator, flux = np.empty((count, size, size)), np.empty((count, W.size, size))
        group = CellGroup(subcells, places, operator, flux, self._boundary_flux.count)
        self._boundary_flux.count += count * W.size
        first_places = group.first_flux + W.size * np.arange(count)[:, None, None]
        self._flux_places[subcells] = W.of(mesh, subcells) + first_places
        crossing = np.empty((count, sides, size))
        face_cells, face_results = [], []

        for batch in batches(count, layout.rows.size * layout.columns.size):
            blocks = self._blocks(layout, subcells[batch])
            result = layout.arrange(blocks.eliminate(2 * W.size, W.size), batch)
            flux[batch] = -result[:, : W.size, :size]
            operator[batch] = result[:, W.size : W.size + size, :size]
            crossing[batch] = result[:, W.size + size + CROSSING :: METERS, :size]
            on_boundary = (mesh.boundary[subcells[batch]] >= 0).any(axis=1)
            face_cells.append(batch.start + np.flatnonzero(on_boundary))
            face_results.append(result[on_boundary])

        self.crossing.add(subcells, places[:, None], crossing)
        self._add_contact_fluxes(subcells, places[:, None], operator)
        self._take_boundary_terms(group, np.concatenate(face_cells), np.concatenate(face_results))
        return group

    def _blocks(self, layout: CellLayout, subcells: Ints) -> Blocks:
        space, mesh, these = self.space, self.space.mesh, subcells.ravel()
        interior, upwind, boundary, contact = self._forms
        blocks = Blocks(space.kernels, mesh, subcells, layout.rows, layout.columns)
        coefficients = self._coefficients(these)
        blocks.add(interior, coefficients)
        blocks.add_dual_faces(upwind, coefficients)
        dispersion = coefficients["dispersion"]
        if (outer := mesh.boundary[these] >= 0).any():
            given = self._boundary_coefficients(these[outer], dispersion[outer])
            blocks.add(boundary, given, outer.reshape(subcells.shape))
        if (cut := space.cut[these]).any():
            penalty = self._penalty(these[cut], dispersion[cut]) + self._least_penalty[these[cut]]
            given = {"velocity": coefficients["velocity"][cut], "penalty": penalty}
            rows = layout.contact_rows.of(mesh, subcells)
            blocks.add(contact, given, cut.reshape(subcells.shape), rows)
        return blocks

    def _add_contact_fluxes(self, subcells: Ints, columns: Ints, equations: Floats) -> None:
        """The flux into a contact is the equation for the mean of its ĉ, with the other sign."""
        space = self.space
        cell, side = np.nonzero(space.cut[subcells])
        link = space.mesh.count + space.node[subcells[cell, side]] - space.faces.count
        row = (side - subcells.shape[1]) * space.modes
        self.crossing.add(link, columns[cell, 0], -equations[cell, row])

    def _take_boundary_terms(self, group: CellGroup, cells: Ints, results: Floats) -> None:
        """Keep the columns of c_b and the meters, from the blocks of the cells on outer faces."""
        space, (fluxes, unknowns) = self.space, group.flux.shape[1:]
        subcells, places = group.subcells[cells], group.columns[cells]
        outer = space.mesh.boundary[subcells] >= 0
        data = np.zeros((*subcells.shape, space.modes), np.int32)
        data[outer] = space.boundary_dofs[np.searchsorted(space.outer, subcells[outer])]
        data = data.reshape(len(cells), 1, subcells.shape[1] * space.modes)
        results[..., unknowns:] *= np.repeat(outer, space.modes, axis=1)[:, None]
        z, c, meters = np.split(results, [fluxes, fluxes + unknowns], axis=1)
        meters = meters.reshape(*subcells.shape, METERS, results.shape[2])

        flux_rows = group.first_flux + fluxes * cells[:, None] + np.arange(fluxes)
        self._boundary_flux.add(flux_rows, data, -z[..., unknowns:])
        self.boundary_load.add(places, data, -c[..., unknowns:])
        self.crossing.add(subcells, data, meters[:, :, CROSSING, unknowns:])
        self._add_contact_fluxes(subcells, data, c[..., unknowns:])
        columns = np.hstack([places, data[:, 0]])[np.nonzero(outer)[0]]
        for meter in range(CROSSING + 1, METERS):
            self.boundary_meters.append((meter, columns, meters[outer][:, meter], subcells[outer]))

    def _coefficients(self, subcells: Ints) -> dict[str, Floats]:
        sampler, flow = self._sampler, self._flow
        dispersion = sampler.material("diffusion", subcells)
        if sampler.problem.has("dispersivity"):
            points = elements.material_rule(sampler.degree)[0]
            u = values_at(flow.velocity[subcells], sampler.degree, points)
            speed = np.hypot(u[..., :1], u[..., 1:])
            direction = u / np.where(speed > 0, speed, 1)
            along, across = np.split(sampler.material("dispersivity", subcells), 2, axis=-1)
            dyad = direction[..., [0, 0, 1]] * direction[..., [0, 1, 1]]
            dispersion += speed * (across * [1, 0, 1] + (along - across) * dyad)
        loss = np.maximum(-regional_source(sampler, flow, subcells), 0)
        loss += self._withdrawal[subcells, None]
        if sampler.problem.has("decay"):
            loss += decay_rate(sampler, subcells)
        return {"velocity": flow.velocity_dofs[subcells], "dispersion": dispersion, "loss": loss}

    def _boundary_coefficients(self, subcells: Ints, dispersion: Floats) -> dict[str, Floats]:
        return {
            "velocity": self._flow.velocity_dofs[subcells],
            "misfit": self._misfit[np.searchsorted(self.space.outer, subcells)],
            "fixed": 1.0 * self.fixed[subcells],
            "penalty": _PENALTY * self._penalty(subcells, dispersion),
        }

    def _penalty(self, subcells: Ints, dispersion: Floats) -> Floats:
        """(modes)² n·Kn / height, on the primal faces."""
        mesh, normal = self.space.mesh, self.space.mesh.normal[subcells]
        nKn = (times(dispersion.mean(axis=1), normal) * normal).sum(axis=1)
        height = 2 * mesh.volume[subcells] / mesh.area[subcells]
        return (self.space.degree + 1) ** 2 * nKn / height

    def _boundary_misfit(self) -> Floats:
        """(u - u_h)·n on the outer faces, where the "paper" variant knows u; otherwise zero."""
        data, degree = self._flow.data, self.space.degree
        misfit = np.zeros((len(data.outer), elements.terms(degree + transport.EXTRA_DEGREES)))
        if not self._sampler.problem.consistent:
            misfit[:, : data.normal.shape[1]] = data.normal
            misfit[:, : degree + 1] -= normal_velocity(self._sampler, self._flow)[data.outer]
            misfit[data.condition[data.outer] == Condition.PRESSURE] = 0
        return misfit


def decay_rate(sampler: Sampler, subcells: Ints) -> Floats:
    """Rφ decay at the points of the material rule; shape (subcells, p)."""
    return capacity(sampler, subcells) * sampler.material("decay", subcells)[..., 0]
