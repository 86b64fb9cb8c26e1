"""The transport's blocks: what diffuses, and what the water carries.

Only the first needs g and z eliminated. Without dispersion it is the same in every flow.

In a flat cell some jumps of c across the dual faces drive no flux across the cell. Only diffusion
along it would damp them, which is slower by the square of the aspect, and until then a probe keeps
what a front has left there. So those jumps meet a penalty.
"""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, largest
from brinkflow.forms import simplex, spaces, transport
from brinkflow.forms.compiler import compile_form
from brinkflow.solver.algebra.blocks import Blocks
from brinkflow.solver.flow.data import Condition, boundary_values
from brinkflow.solver.flow.flow import Flow, at_material_points
from brinkflow.solver.sampling.layers import Layers
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.condensation import condensation_library
from brinkflow.solver.transport.contacts import least_penalty
from brinkflow.solver.transport.layout import CellLayout
from brinkflow.solver.transport.space import SoluteSpace, capacity

#: The penalty on c - c_b at a fixed concentration, in units of (modes)² n·Kn / height. Any
#: positive value is stable; this one holds the trace close. On a contact it is 1.
_PENALTY = 10.0
#: The penalty in thin cells sets in between these aspects.
_THIN = (3, 6)
_FOR_EVER = 1e60
_FORMS = ("diffusion", "dual_meter", "advection", "upwind", "boundary", "contact")


class Assembly:
    """For one kind of materials. Making it and `follow` are collective; the rest is per rank
    unless it says so.

    Attributes:
        fixed: Whether each subcell stands on a fixed concentration.
        rejection: That of each subcell's outer face.
        penalty: That on c - c_b or c - ĉ, for each subcell in the flow at hand.
        layouts: One for each number of sides, and of contacts among them.
    """

    def __init__(self, problem: Problem, sampler: Sampler, space: SoluteSpace) -> None:
        self._problem, self._sampler, self.space, mesh = problem, sampler, space, space.mesh
        self.fixed = np.zeros(mesh.count, bool)
        for _, subcells in boundary_values(problem, mesh, "fixed_concentration"):
            self.fixed[subcells] = True
        self.rejection = np.zeros(mesh.count)
        with collective(mesh.comm):
            for given, subcells in boundary_values(problem, mesh, "rejection"):
                middle = simplex.centroid(mesh.dim - 1)
                self.rejection[subcells] = sampler.on_face(given, subcells, middle)[:, 0, 0]
        self._thinness = np.interp(mesh.aspects, _THIN, [0, 1]) * problem.consistent
        has_thin_cells = largest(mesh.comm, self._thinness) > 0
        self._forms = {
            name: compile_form(mesh.comm, getattr(transport, name), space.elements)
            for name in _FORMS
            + ("drift",) * problem.flow_varies
            + ("dual_penalty",) * has_thin_cells
        }
        self._layers = Layers(sampler, "diffusion")
        self.layouts, library = [], condensation_library(space)
        for sides, cells in mesh.shapes():
            subcells = mesh.subcells(cells, sides)
            cuts = space.cut[subcells].sum(axis=1)
            self.layouts += [
                CellLayout(space, subcells[cuts == n], library) for n in np.unique(cuts)
            ]
        self._keeps = problem.repeats_flow and not problem.has("dispersivity")
        self._penalties: Floats | None = None
        self._kept: dict[tuple[CellLayout, int], Floats] = {}

    def follow(self, flow: Flow) -> None:
        mesh, schedule, self._flow = self.space.mesh, self._problem.schedule, flow
        normal = flow.normal_velocity(mesh, self.space.elements)
        self._misfit = self._boundary_misfit(normal)
        least = least_penalty(mesh, normal, schedule.end if schedule else _FOR_EVER)
        if not self._keeps or self._penalties is None:
            self._penalties = np.zeros(mesh.count)
            these = np.flatnonzero((mesh.boundary >= 0) | self.space.cut)
            with collective(mesh.comm):
                self._penalties[these] = self._penalty(these)
        self.penalty = np.where(self.space.cut, self._penalties + least, _PENALTY * self._penalties)
        self._withdrawal = np.zeros(mesh.count)
        for subcells, rate in flow.data.wells:
            self._withdrawal[subcells] += np.maximum(-rate, 0)

    def blocks(self, layout: CellLayout, batch: slice) -> tuple[Floats, Floats]:
        """As `CellLayout.arrange` leaves them: the rows of z, and the others."""
        if (diffusing := self._kept.get((layout, batch.start))) is None:
            diffusing = layout.arrange(self._diffusing(layout, layout.subcells[batch]), batch)
            if self._keeps:
                self._kept[layout, batch.start] = diffusing
        carried = layout.arrange(self._carried(layout, layout.subcells[batch], True), batch)
        carried += diffusing[:, layout.W.size :]
        return diffusing[:, : layout.W.size], carried

    def undiffused(self, layout: CellLayout, batch: slice) -> Floats:
        """The second of `blocks`, without the diffusion and its penalties."""
        return layout.arrange(self._carried(layout, layout.subcells[batch], False), batch)

    def drift(self, velocity: Floats, c: Floats) -> Floats:
        """(u·∇c, q) within the subcells, as a load, for any u in H_h."""
        space, mesh = self.space, self.space.mesh
        rows, one = spaces.private(1, space.elements.terms), spaces.private(1, 1)
        blocks = Blocks(space.kernels, mesh, mesh.everywhere[:, None], rows, one)
        blocks.add(
            self._forms["drift"], {"velocity": velocity, "concentration": c.take(space.dofs)}
        )
        return space.load(mesh.everywhere, blocks.values)

    def conductance_bound(self) -> Floats:
        """On the regions' outlines, a bound on the diffusive flux through each subcell's primal
        face, per unit of difference in c within and beside it; elsewhere zero. Collective.

        In units of (modes)² n·Kn / height it is the penalty's, and 2 for z·n, by the trace
        inequality. But it takes |Kn| over the least height, for gradients in any direction.
        """
        mesh, bound = self.space.mesh, np.zeros(self.space.mesh.count)
        these = np.flatnonzero(mesh.on_region_boundary)
        with collective(mesh.comm):
            Kn = tensor_arrays.times(self._dispersion(these).mean(axis=1), mesh.normal[these])
        corners = mesh.x[these]
        diameter = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
        height = mesh.dim * mesh.volume[these] / diameter ** (mesh.dim - 1)
        unit = (self.space.elements.degree + 1) ** 2 * np.linalg.norm(Kn, axis=1) / height
        bound[these] = (np.where(self.fixed[these], _PENALTY, 1.0) + 2) * unit
        return bound

    def _diffusing(self, layout: CellLayout, subcells: Ints) -> Floats:
        space, mesh, these = self.space, self.space.mesh, subcells.ravel()
        blocks = Blocks(space.kernels, mesh, subcells, layout.rows, layout.columns)
        z, c, end = np.cumsum([mesh.dim, mesh.dim, 1]) * space.elements.terms  # where they start
        rows, columns = blocks.rows, blocks.columns
        given = {"dispersion": self._dispersion(these, with_layers=False)}
        own = np.r_[space.elements.by_component, z + space.elements.by_component, c:end]
        blocks.add(self._forms["diffusion"], given, places=(rows[..., own], columns[..., own]))
        if layered := self._layers.matrices(subcells):
            size = layout.W.size
            blocks.values[layered[0], size : 2 * size, :size] -= layered[1]
        places = rows[..., end : end + 1], columns[..., z:c]
        blocks.add_dual_faces(self._forms["dual_meter"], {}, places, meters=layout.first_crossing)
        if (thinness := self._thinness[mesh.cell[these], None]).any():
            given = {"diffusivity": thinness * given["dispersion"].mean(axis=1)}
            places = rows[..., c : end + 1], columns[..., c:end]
            blocks.add_dual_faces(self._forms["dual_penalty"], given, places, layout.first_crossing)
        self._add_faces(blocks, layout.contact_rows.of(mesh, subcells), subcells, False, False)
        return blocks.eliminate(2 * layout.W.size, layout.W.size)

    def _carried(self, layout: CellLayout, subcells: Ints, penalized: bool) -> Floats:
        """The penalties go here, since they need no g or z either."""
        space, mesh, these = self.space, self.space.mesh, subcells.ravel()
        tests, trials = map(layout.without_fluxes, (layout.rows, layout.columns))
        blocks = Blocks(space.kernels, mesh, subcells, tests, trials)
        c, end = np.cumsum([2 * mesh.dim, 1]) * space.elements.terms
        rows, columns = blocks.rows[..., c : end + 1], blocks.columns[..., c:end]
        given = {"velocity": self._flow.velocity_dofs[these], "loss": self._loss(these)}
        blocks.add(self._forms["advection"], given, places=(rows[..., :-1], columns))
        meters = layout.first_crossing - 2 * layout.W.size
        blocks.add_dual_faces(self._forms["upwind"], given, (rows, columns), meters)
        contact_rows = layout.without_fluxes(layout.contact_rows).of(mesh, subcells)
        self._add_faces(blocks, contact_rows, subcells, True, penalized)
        return blocks.values

    def _add_faces(
        self, blocks: Blocks, contact_rows: Ints, subcells: Ints, moves: bool, penalized: bool
    ) -> None:
        """Outer faces and contacts. Unless the water `moves`, their terms in g and z are left."""
        mesh, velocity = self.space.mesh, self._flow.velocity_dofs
        if len(these := subcells[outer := mesh.boundary[subcells] >= 0]):
            misfit = moves * self._misfit[np.searchsorted(mesh.outer, these)]
            given = {
                "velocity": moves * velocity[these],
                "misfit": misfit,
                "unresolved": misfit * (np.arange(misfit.shape[1]) >= self.space.modes),
                "rejection": self.rejection[these],
                "fixed": 1.0 * self.fixed[these],
                "penalty": penalized * self.penalty[these],
            }
            blocks.add(self._forms["boundary"], given, outer)
        if len(these := subcells[cut := self.space.cut[subcells]]):
            given = {
                "velocity": moves * velocity[these],
                "penalty": penalized * self.penalty[these],
            }
            blocks.add(self._forms["contact"], given, cut, (contact_rows, blocks.columns))

    def _dispersion(self, subcells: Ints, with_layers: bool = True) -> Floats:
        sampler, e = self._sampler, self.space.elements
        dispersion = sampler.material("diffusion", subcells)
        if not with_layers:
            self._layers.without(dispersion, subcells)
        if self._problem.has("dispersivity"):
            u = e.values(self._flow.velocity[subcells], e.material_rule[0])
            dispersion += tensor_arrays.dispersion(sampler.material("dispersivity", subcells), u)
        return dispersion

    def _loss(self, subcells: Ints) -> Floats:
        sampler, flow, has = self._sampler, self._flow, self._problem.has
        loss = np.zeros(len(sampler.elements.material_rule[0])) + self._withdrawal[subcells, None]
        if has("source") or has("leakance"):
            loss += removal_rate(sampler, flow, subcells)
        if flow.released is not None:  # with the concentration that is there
            loss -= at_material_points(sampler.elements, flow.released, subcells)
        if has("decay"):
            loss += decay_rate(sampler, subcells)
        return loss

    def _penalty(self, subcells: Ints) -> Floats:
        """(modes)² n·Kn / height, on the primal faces."""
        mesh, normal = self.space.mesh, self.space.mesh.normal[subcells]
        nKn = (tensor_arrays.times(self._dispersion(subcells).mean(axis=1), normal) * normal).sum(
            axis=1
        )
        height = mesh.dim * mesh.volume[subcells] / mesh.area[subcells]
        return (self.space.elements.degree + 1) ** 2 * nKn / height

    def _boundary_misfit(self, normal: Floats) -> Floats:
        """The moments of (u - u_h)·n on the outer faces, in the "paper" variant; otherwise zero.

        u·n is the prescribed value, or at a given pressure the one that balances the water.
        """
        data, mesh, modes = self._flow.data, self.space.mesh, self.space.modes
        misfit = np.zeros((len(mesh.outer), transport.finer(self.space.elements).terms))
        if not self._problem.consistent:
            misfit[:, : data.normal.shape[1]] = data.normal
            misfit[:, :modes] -= normal[mesh.outer]
            is_open = data.condition[mesh.outer] == Condition.PRESSURE
            misfit[is_open] = 0
            rows = np.flatnonzero(is_open & mesh.brinkman[mesh.outer])
            misfit[rows, :modes] = self._surplus(mesh.outer[rows])
        return misfit

    def _surplus(self, subcells: Ints) -> Floats:
        """(f - div u_h, q) over the face's area, for each q of the primal faces of some Brinkman
        subcells: the water that u_h·n does not take out there. Shape (subcells, modes)."""
        flow, mesh, elements = self._flow, self.space.mesh, self.space.elements
        points, weights = elements.material_rule
        f = flow.regional_source(mesh, elements, subcells)
        f += flow.data.well_density()[subcells, None]
        div_u = spaces.divergence(mesh.x[subcells], elements, flow.velocity_dofs[subcells], points)
        means = (f - div_u) * weights @ elements.basis(points)[:, : elements.modes]
        return means * (mesh.volume / mesh.area)[subcells, None]


def removal_rate(sampler: Sampler, flow: Flow, subcells: Ints) -> Floats:
    """(1 - rejection) f⁻, and what leaks out, at the material rule's points; (subcells, p)."""
    leaving = np.maximum(-flow.regional_source(sampler.mesh, sampler.elements, subcells), 0)
    leaving += flow.data.cancelled[subcells, None]
    leaking = np.maximum(-at_material_points(sampler.elements, flow.leak, subcells), 0)
    return leaving * (1 - sampler.material("rejection", subcells)[..., 0]) + leaking


def decay_rate(sampler: Sampler, subcells: Ints) -> Floats:
    """Rφ decay at the points of the material rule; shape (subcells, p)."""
    return capacity(sampler, subcells) * sampler.material("decay", subcells)[..., 0]
