"""The transport operator of each primal cell, with g and z eliminated; assembled once."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.expression import Floats
from brinkflow.forms import elements, spaces, transport
from brinkflow.forms.compiler import CompiledForm, compile_form
from brinkflow.forms.transport import CROSSING, METERS
from brinkflow.meshes.parallel import Ints, collective
from brinkflow.solver.common.blocks import Blocks, batches
from brinkflow.solver.common.rows import Rows
from brinkflow.solver.common.sampling import Sampler, times, values_at
from brinkflow.solver.flow.data import Condition, boundary_values
from brinkflow.solver.flow.measures import normal_velocity, regional_source
from brinkflow.solver.flow.solve import Flow
from brinkflow.solver.transport.space import SoluteSpace, capacity

#: The penalty on c - c_b at a fixed concentration, in units of (k + 1)² n·Kn / height. Any
#: positive value is stable; this one holds the trace close.
_PENALTY = 10.0


@dataclass(frozen=True)
class CellGroup:
    """The consecutive cells of one shape.

    Attributes:
        triangles: Shape (cells, sides).
        columns: The places of a cell's n unknowns, the interior ones first; shape (cells, n).
        operator: All of the scheme but the time derivative; shape (cells, n, n).
        flux: The diffusive flux in W_h, from the unknowns; shape (cells, places in W_h, n).
        first_flux: Where the group's fluxes start, in an array of those of all groups.
    """

    triangles: Ints
    columns: Ints
    operator: Floats
    flux: Floats
    first_flux: int

    @property
    def span(self) -> slice:
        return slice(self.triangles[0, 0], self.triangles[-1, -1] + 1)


class TransportCells:
    """Making it is collective; the rest is per rank.

    Attributes:
        fixed: Whether each subtriangle stands on a fixed concentration.
        boundary_load: The load that c_b gives.
        crossing: The rate at which solute goes from each subtriangle to the next in its cell.
        boundary_meters: The rates through the outer edges, as (meter, columns, weights), with a
            row for each of a list of outer subtriangles, given last.
    """

    def __init__(self, sampler: Sampler, flow: Flow, space: SoluteSpace) -> None:
        self._sampler, self._flow, self.space = sampler, flow, space
        mesh, degree, kernels = space.mesh, space.degree, space.kernels
        self.fixed = np.zeros(mesh.count, bool)
        for _, triangles in boundary_values(sampler, "fixed_concentration"):
            self.fixed[triangles] = True
        self._misfit = self._boundary_misfit()
        self._withdrawal = np.zeros(mesh.count)
        for site, rate in flow.data.wells:
            self._withdrawal[site.triangles] += np.maximum(-rate, 0)
        self.boundary_load, self.crossing = Rows(kernels, space.size), Rows(kernels, mesh.count)
        self.boundary_meters: list[tuple[int, Ints, Floats, Ints]] = []
        self._boundary_flux = Rows(kernels, 0)
        self._piola = spaces.piola(mesh.x)
        self._flux_places = np.empty(flow.velocity_dofs.shape, np.intp)
        writers = (transport.interior, transport.upwind, transport.boundary)
        forms = [compile_form(mesh.comm, write, degree) for write in writers]
        with collective(mesh.comm):
            self.groups = [
                self._group(mesh.triangles(c, sides), *forms) for sides, c in mesh.shapes()
            ]

    def diffusive_flux(self, c: Floats) -> Floats:
        """z in the scalar basis; shape (triangles, 2, dimension)."""
        z = self._boundary_flux(c)
        for group in self.groups:
            own = np.einsum("nij,nj->ni", group.flux, c.take(group.columns)).ravel()
            z[group.first_flux :][: len(own)] += own
        return spaces.flux_components(self._piola, self.space.degree, z.take(self._flux_places))

    def _group(
        self, triangles: Ints, interior: CompiledForm, upwind: CompiledForm, boundary: CompiledForm
    ) -> CellGroup:
        space, mesh, degree = self.space, self.space.mesh, self.space.degree
        count, sides = triangles.shape
        W = spaces.dual_continuous(sides, degree, 2 * elements.dimension(degree))
        U = spaces.primal_continuous(sides, degree)
        rows = spaces.stacked(W, W, U, spaces.private(sides, METERS))
        columns = spaces.stacked(W, W, U, spaces.traces(sides, degree))
        places = np.empty((count, U.size), np.int32)
        places[:, U.table[:, 0]] = space.dofs[triangles]
        operator, flux = np.empty((count, U.size, U.size)), np.empty((count, W.size, U.size))
        group = CellGroup(triangles, places, operator, flux, self._boundary_flux.count)
        self._boundary_flux.count += count * W.size
        first_places = group.first_flux + W.size * np.arange(count)[:, None, None]
        self._flux_places[triangles] = W.of(mesh, triangles) + first_places
        crossing = np.empty((count, sides, U.size))
        edge_cells, edge_results = [], []

        for batch in batches(count, rows.size * columns.size):
            these = triangles[batch].ravel()
            blocks = Blocks(space.kernels, mesh, triangles[batch], rows, columns)
            coefficients = self._coefficients(these)
            blocks.add(interior, coefficients)
            blocks.add_dual_edges(upwind, coefficients)
            outer = mesh.boundary[triangles[batch]] >= 0
            if outer.any():
                dispersion = coefficients["dispersion"][outer.ravel()]
                blocks.add(
                    boundary, self._boundary_coefficients(these[outer.ravel()], dispersion), outer
                )
            result = blocks.eliminate(2 * W.size, W.size)
            flux[batch] = -result[:, : W.size, : U.size]
            operator[batch] = result[:, W.size : W.size + U.size, : U.size]
            crossing[batch] = result[:, W.size + U.size + CROSSING :: METERS, : U.size]
            edge_cells.append(batch.start + np.flatnonzero(outer.any(axis=1)))
            edge_results.append(result[outer.any(axis=1)])

        self.crossing.add(triangles, places[:, None], crossing)
        self._take_boundary_terms(group, np.concatenate(edge_cells), np.concatenate(edge_results))
        return group

    def _take_boundary_terms(self, group: CellGroup, cells: Ints, results: Floats) -> None:
        """Keep the columns of c_b and the meters, from the blocks of the cells on outer edges."""
        space, (fluxes, unknowns) = self.space, group.flux.shape[1:]
        triangles, places = group.triangles[cells], group.columns[cells]
        outer = space.mesh.boundary[triangles] >= 0
        data = np.zeros((*triangles.shape, space.modes), np.int32)  # inner sides have no weight
        data[outer] = space.boundary_dofs[np.searchsorted(space.outer, triangles[outer])]
        data = data.reshape(len(cells), 1, triangles.shape[1] * space.modes)
        z, c, meters = np.split(results, [fluxes, fluxes + unknowns], axis=1)
        meters = meters.reshape(*triangles.shape, METERS, results.shape[2])

        flux_rows = group.first_flux + fluxes * cells[:, None] + np.arange(fluxes)
        self._boundary_flux.add(flux_rows, data, -z[..., unknowns:])
        self.boundary_load.add(places, data, -c[..., unknowns:])
        self.crossing.add(triangles, data, meters[:, :, CROSSING, unknowns:])
        columns = np.hstack([places, data[:, 0]])[np.nonzero(outer)[0]]
        for meter in range(CROSSING + 1, METERS):
            self.boundary_meters.append((meter, columns, meters[outer][:, meter], triangles[outer]))

    def _coefficients(self, triangles: Ints) -> dict[str, Floats]:
        sampler, flow = self._sampler, self._flow
        dispersion = sampler.material("diffusion", triangles)
        if sampler.problem.has("dispersivity"):
            points = elements.material_rule(sampler.degree)[0]
            u = values_at(flow.velocity[triangles], sampler.degree, points)
            speed = np.hypot(u[..., :1], u[..., 1:])
            direction = u / np.where(speed > 0, speed, 1)
            along, across = np.split(sampler.material("dispersivity", triangles), 2, axis=-1)
            dyad = direction[..., [0, 0, 1]] * direction[..., [0, 1, 1]]
            dispersion += speed * (across * [1, 0, 1] + (along - across) * dyad)
        loss = np.maximum(-regional_source(sampler, flow, triangles), 0)
        loss += self._withdrawal[triangles, None]
        if sampler.problem.has("decay"):
            loss += decay_rate(sampler, triangles)
        return {"velocity": flow.velocity_dofs[triangles], "dispersion": dispersion, "loss": loss}

    def _boundary_coefficients(self, triangles: Ints, dispersion: Floats) -> dict[str, Floats]:
        mesh, degree = self.space.mesh, self.space.degree
        normal = mesh.normal[triangles]
        nKn = (times(dispersion.mean(axis=1), normal) * normal).sum(axis=1)
        height = 2 * mesh.area[triangles] / mesh.length[triangles]
        return {
            "velocity": self._flow.velocity_dofs[triangles],
            "misfit": self._misfit[np.searchsorted(self.space.outer, triangles)],
            "fixed": 1.0 * self.fixed[triangles],
            "penalty": _PENALTY * (degree + 1) ** 2 * nKn / height,
        }

    def _boundary_misfit(self) -> Floats:
        """(u - u_h)·n on the outer edges, where the "paper" variant knows u; otherwise zero."""
        data, degree = self._flow.data, self.space.degree
        misfit = np.zeros((len(data.outer), elements.dimension(degree + transport.EXTRA_DEGREES)))
        if not self._sampler.problem.consistent:
            misfit[:, : data.normal.shape[1]] = data.normal
            misfit[:, : degree + 1] -= normal_velocity(self._sampler, self._flow)[data.outer]
            misfit[data.condition[data.outer] == Condition.PRESSURE] = 0
        return misfit


def decay_rate(sampler: Sampler, triangles: Ints) -> Floats:
    """Rφ decay at the points of the material rule; shape (triangles, p)."""
    return capacity(sampler, triangles) * sampler.material("decay", triangles)[..., 0]
