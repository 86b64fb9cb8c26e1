"""Assembly of the transport operator, as a dense block for each primal cell.

The forms, and their symbols, are in `forms/transport.py`. A block is the sum of two parts:

- The diffusive part has the unknowns g = -∇c and z = Kg, which static condensation removes.
  Without dispersivity it does not depend on the velocity, so it is kept when the flow changes.
- The advective part has c alone. It also holds the losses and the penalties on primal faces.

In a thin cell some jumps of c across the dual faces drive no flux across the cell. Only diffusion
along it would damp them, which is slower by the square of the aspect ratio, and until then a probe
keeps what a front has left there. So in thin cells those jumps get an interior penalty.
"""

import numpy as np

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, largest
from brinkflow.forms import simplex, spaces, transport
from brinkflow.forms.compiler import compile_form
from brinkflow.solver.algebra.blocks import Blocks
from brinkflow.solver.flow.flow import Flow, at_material_points
from brinkflow.solver.sampling.layers import Layers
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.contacts import least_penalty
from brinkflow.solver.transport.equation import TransportEquation
from brinkflow.solver.transport.layout import CellLayout, cell_layouts
from brinkflow.solver.transport.paper_variant import boundary_velocity_error
from brinkflow.solver.transport.pore_water import capacity, wet_fraction
from brinkflow.solver.transport.space import SoluteSpace

#: The penalty on c - c_b in a Dirichlet condition, in units of (k + 1)² n·Kn / height. Any positive
#: value is stable; this one keeps c close to c_b. On a contact the penalty is 1 in these units.
_DIRICHLET_PENALTY = 10.0
#: The interior penalty rises from nothing to its full size between these aspect ratios.
_THIN_ASPECTS = (3, 6)
#: The duration that stands for a steady state's.
_FOR_EVER = 1e60
_FORMS = ("diffusion", "dual_diffusive_flux", "advection", "upwind", "boundary", "contact")


class Assembly:
    """Assembles the blocks of one transport operator. Call `set_flow` first.

    Making it is collective. Its methods are per rank, unless they say otherwise.

    Attributes:
        is_dirichlet: Whether each subcell's primal face has a fixed concentration.
        rejection: The rejection on each subcell's primal face; zero on inner faces.
        penalty: The weight of c - c_b or c - ĉ on each subcell's primal face, in the present flow.
        layouts: One for each group of cells with equal numbers of sides and of contacts.
    """

    def __init__(self, equation: TransportEquation, sampler: Sampler, space: SoluteSpace) -> None:
        mesh = space.mesh
        self.space = space
        self._sampler = sampler
        self._settings = equation.settings
        self._has_dispersivity = equation.has("dispersivity")
        self._has_removal = equation.has("source") or equation.has("leakance")
        self._has_decay = equation.has("decay")

        self.is_dirichlet = np.isin(mesh.boundary, [*equation.by_boundary("fixed_concentration")])
        self.rejection = np.zeros(mesh.count)
        with collective(mesh.comm):
            middle = simplex.centroid(mesh.dim - 1)
            for boundary, rejection in equation.by_boundary("rejection").items():
                subcells = np.flatnonzero(mesh.boundary == boundary)
                self.rejection[subcells] = sampler.on_face(rejection, subcells, middle)[:, 0, 0]
        #: For each cell, the fraction of the full interior penalty that it gets.
        self._thinness = np.zeros(len(mesh.aspects))
        if self._settings.is_consistent:
            self._thinness = np.interp(mesh.aspects, _THIN_ASPECTS, [0, 1])

        names = list(_FORMS)
        if self._settings.flow_varies:
            names.append("advective_derivative")
        if largest(mesh.comm, self._thinness) > 0:
            names.append("dual_penalty")
        self._forms = {
            name: compile_form(mesh.comm, getattr(transport, name), space.elements)
            for name in names
        }
        self._layers = Layers(sampler, "diffusion")
        self.layouts = cell_layouts(space)

        # What does not depend on the velocity is found in the first flow, and kept for the others.
        self._dries = equation.has("diffusion") and any(r.unconfined for r in equation.regions)
        self._keeps_diffusion = self._settings.has_several_flows and not (
            self._has_dispersivity or self._dries
        )
        self._unit_penalty: Floats | None = None
        self._diffusive_blocks: dict[tuple[CellLayout, int], Floats] = {}

    def set_flow(self, flow: Flow) -> None:
        """Assemble for this flow from now on. Collective."""
        space = self.space
        mesh = space.mesh
        self._flow = flow
        self._on_membrane = flow.interfaces.membranes.covers
        #: The factor on each subcell's diffusion, if that falls as the ground drains.
        self._wet_fraction = None
        if self._dries and flow.extra_water is not None:
            with collective(mesh.comm):
                self._wet_fraction = wet_fraction(self._sampler, mesh.everywhere, flow.extra_water)
        normal_velocity = flow.normal_velocity(mesh, space.elements)
        if self._settings.is_consistent:
            terms = transport.finer(space.elements).terms
            self._velocity_error: Floats = np.zeros((len(mesh.outer), terms))
        else:
            self._velocity_error = boundary_velocity_error(
                mesh, space.elements, flow, normal_velocity
            )

        if self._unit_penalty is None or not self._keeps_diffusion:
            self._unit_penalty = np.zeros(mesh.count)
            penalized = np.flatnonzero((mesh.boundary >= 0) | space.on_contact & ~self._on_membrane)
            with collective(mesh.comm):
                self._unit_penalty[penalized] = self._penalty_unit(penalized)
        floor = least_penalty(mesh, normal_velocity, self._settings.end_time or _FOR_EVER)
        lacking = (floor - self._unit_penalty - mesh.across(self._unit_penalty)).clip(0)
        self.penalty = np.where(
            space.on_contact, self._unit_penalty + lacking, _DIRICHLET_PENALTY * self._unit_penalty
        )

        self._well_withdrawal = np.zeros(mesh.count)
        for subcells, rate in flow.data.wells:
            self._well_withdrawal[subcells] += np.maximum(-rate, 0)

    def blocks(self, layout: CellLayout, batch: slice) -> tuple[Floats, Floats]:
        """The blocks of some of a layout's cells, in the order of `CellLayout.arrange`.

        Returns the rows that give -z, and the rows of the equations and flux functionals.
        """
        subcells = layout.subcells[batch]
        diffusive = self._diffusive_blocks.get((layout, batch.start))
        if diffusive is None:
            diffusive = layout.arrange(self._diffusive_part(layout, subcells), batch)
            self._spare_constants(diffusive, layout, batch)
            if self._keeps_diffusion:
                self._diffusive_blocks[layout, batch.start] = diffusive
        total = layout.arrange(self._advective_part(layout, subcells, with_penalty=True), batch)
        total += diffusive[:, layout.W.size :]
        return diffusive[:, : layout.W.size], total

    def blocks_without_diffusion(self, layout: CellLayout, batch: slice) -> Floats:
        """The second result of `blocks`, without the diffusion and its penalties."""
        advective = self._advective_part(layout, layout.subcells[batch], with_penalty=False)
        return layout.arrange(advective, batch)

    def advection_load(self, velocity: Floats, c: Floats) -> Floats:
        """The load vector (u·∇c, q), without face terms, for the degrees of freedom of any u in
        H_h."""
        space = self.space
        mesh = space.mesh
        rows = spaces.private(1, space.elements.terms)
        one_column = spaces.private(1, 1)
        blocks = Blocks(space.kernels, mesh, mesh.everywhere[:, None], rows, one_column)
        coefficients = {"velocity": velocity, "concentration": c.take(space.dofs)}
        blocks.add(self._forms["advective_derivative"], coefficients)
        return space.load(mesh.everywhere, blocks.values)

    def conductance_bound(self) -> Floats:
        """For each subcell on a region's boundary, a bound G with |diffusive flux| ≤ G Δc on its
        primal face, where Δc is the range of c within and beside it; elsewhere zero. Collective.

        G = (penalty + 2) (k + 1)² |Kn| / height. The 2 bounds z·n, by the trace inequality. The
        height is the subcell's least, so that the gradient may have any direction.
        """
        mesh = self.space.mesh
        subcells = np.flatnonzero(mesh.on_region_boundary)
        with collective(mesh.comm):
            Kn = self._dispersion_times_normal(subcells)
        corners = mesh.x[subcells]
        diameter = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
        height = mesh.dim * mesh.volume[subcells] / diameter ** (mesh.dim - 1)
        unit = (self.space.elements.degree + 1) ** 2 * np.linalg.norm(Kn, axis=1) / height
        penalty = np.where(self.is_dirichlet[subcells], _DIRICHLET_PENALTY, 1.0)
        bound = np.zeros(mesh.count)
        bound[subcells] = (penalty + 2) * unit
        return bound

    def _diffusive_part(self, layout: CellLayout, subcells: Ints) -> Floats:
        """The diffusive terms of some cells, (cells, sides), after g and z are eliminated."""
        space = self.space
        mesh = space.mesh
        elements = space.elements
        flat = subcells.ravel()
        blocks = Blocks(space.kernels, mesh, subcells, layout.rows, layout.columns)
        rows = blocks.rows
        columns = blocks.columns
        # Where z and c start among a subcell's basis functions, and where c ends. The test function
        # after those is a flux functional's.
        z, c, end = np.cumsum([mesh.dim, mesh.dim, 1]) * elements.terms

        K = self._dispersion(flat, with_layers=False)
        in_form = np.r_[elements.by_component, z + elements.by_component, c:end]
        places = rows[..., in_form], columns[..., in_form]
        blocks.add(self._forms["diffusion"], {"dispersion": K}, places=places)
        if layered := self._layers.matrices(subcells):  # their part of -(Kg, χ)
            cells, matrices = layered
            if self._wet_fraction is not None:
                matrices = (
                    matrices * self._wet_fraction[subcells[cells]].mean(axis=1)[:, None, None]
                )
            size = layout.W.size
            blocks.values[cells, size : 2 * size, :size] -= matrices

        places = rows[..., end : end + 1], columns[..., z:c]
        blocks.add_dual_faces(
            self._forms["dual_diffusive_flux"], {}, places, layout.first_dual_face_row
        )
        thinness = self._thinness[mesh.cell[flat], None]
        if thinness.any():
            coefficients = {"diffusivity": thinness * K.mean(axis=1)}
            places = rows[..., c : end + 1], columns[..., c:end]
            form = self._forms["dual_penalty"]
            blocks.add_dual_faces(form, coefficients, places, layout.first_dual_face_row)
        contact_rows = layout.contact_rows.of(mesh, subcells)
        self._add_primal_faces(blocks, contact_rows, subcells, with_flow=False, with_penalty=False)
        return blocks.eliminate(2 * layout.W.size, layout.W.size)

    def _spare_constants(self, diffusive: Floats, layout: CellLayout, batch: slice) -> None:
        """Make the arranged diffusive blocks give zero for a constant c, in place, in the cells
        without a Dirichlet condition.

        In a flat cell the elimination of g and z leaves a rest, far above the rounding of a
        product. `TransportCells.apply_stiff` leaves that out, so the flux functionals must too.
        """
        one = self.space.one[layout.dofs[batch]]
        one[self.is_dirichlet[layout.subcells[batch]].any(axis=1)] = 0
        diffusive[..., :1] -= diffusive[..., : one.shape[1]] @ one[..., None]

    def _advective_part(self, layout: CellLayout, subcells: Ints, with_penalty: bool) -> Floats:
        """The terms of some cells, (cells, sides), that need neither g nor z."""
        space = self.space
        mesh = space.mesh
        flat = subcells.ravel()
        tests = layout.without_fluxes(layout.rows)
        trials = layout.without_fluxes(layout.columns)
        blocks = Blocks(space.kernels, mesh, subcells, tests, trials)
        c, end = np.cumsum([2 * mesh.dim, 1]) * space.elements.terms  # as in `_diffusive_part`
        rows = blocks.rows[..., c : end + 1]
        columns = blocks.columns[..., c:end]

        coefficients = {"velocity": self._flow.velocity_dofs[flat], "loss": self._loss(flat)}
        blocks.add(self._forms["advection"], coefficients, places=(rows[..., :-1], columns))
        first_row = layout.first_dual_face_row - 2 * layout.W.size
        blocks.add_dual_faces(self._forms["upwind"], coefficients, (rows, columns), first_row)
        contact_rows = layout.without_fluxes(layout.contact_rows).of(mesh, subcells)
        self._add_primal_faces(
            blocks, contact_rows, subcells, with_flow=True, with_penalty=with_penalty
        )
        return blocks.values

    def _add_primal_faces(
        self,
        blocks: Blocks,
        contact_rows: Ints,
        subcells: Ints,
        *,
        with_flow: bool,
        with_penalty: bool,
    ) -> None:
        """Add the terms of outer faces and contacts. With neither the flow nor the penalty, those
        in g and z remain."""
        mesh = self.space.mesh
        flow_factor = 1.0 if with_flow else 0.0
        penalty_factor = 1.0 if with_penalty else 0.0

        is_outer = mesh.boundary[subcells] >= 0
        if is_outer.any():
            outer = subcells[is_outer]
            rows = np.searchsorted(mesh.outer, outer)
            error = flow_factor * self._velocity_error[rows]
            is_above_degree = np.arange(error.shape[1]) >= self.space.modes
            coefficients = {
                "velocity": flow_factor * self._flow.velocity_dofs[outer],
                "velocity_error": error,
                "unresolved": error * is_above_degree,
                "rejection": self.rejection[outer],
                "rain": flow_factor * self._flow.data.rain[rows],
                "evaporation": flow_factor * self._flow.data.evaporation[rows],
                "fixed": self.is_dirichlet[outer].astype(float),
                "penalty": penalty_factor * self.penalty[outer],
            }
            blocks.add(self._forms["boundary"], coefficients, is_outer)

        on_contact = self.space.on_contact[subcells]
        if on_contact.any():
            sides = subcells[on_contact]
            coefficients = {
                "velocity": flow_factor * self._flow.velocity_dofs[sides],
                "penalty": penalty_factor * self.penalty[sides],
                "diffuses": 1.0 * ~self._on_membrane[sides],
            }
            places = contact_rows, blocks.columns
            blocks.add(self._forms["contact"], coefficients, on_contact, places)

    def _dispersion(self, subcells: Ints, with_layers: bool = True) -> Floats:
        """K, the diffusion plus the mechanical dispersion, at the points of the material rule;
        shape (subcells, points, components)."""
        sampler = self._sampler
        elements = self.space.elements
        K = sampler.material("diffusion", subcells)
        if not with_layers:
            self._layers.without(K, subcells)
        if self._wet_fraction is not None:
            K *= self._wet_fraction[subcells, None, None]
        if self._has_dispersivity:
            u = elements.values(self._flow.velocity[subcells], elements.material_rule[0])
            K += tensor_arrays.dispersion(sampler.material("dispersivity", subcells), u)
        return K

    def _dispersion_times_normal(self, subcells: Ints) -> Floats:
        """Kn, with each subcell's mean K and its primal face's normal; shape (subcells, dim)."""
        K = self._dispersion(subcells).mean(axis=1)
        return tensor_arrays.times(K, self.space.mesh.normal[subcells])

    def _loss(self, subcells: Ints) -> Floats:
        """The coefficient of (loss c, q) at the points of the material rule; (subcells, points)."""
        sampler = self._sampler
        flow = self._flow
        points = len(sampler.elements.material_rule[0])
        loss = np.zeros(points) + self._well_withdrawal[subcells, None]
        if self._has_removal:
            loss += removal_rate(sampler, flow, subcells)
        if flow.released is not None:  # water from storage has the local concentration
            loss -= at_material_points(sampler.elements, flow.released, subcells)
        if self._has_decay:
            loss += decay_rate(sampler, flow, subcells)
        return loss

    def _penalty_unit(self, subcells: Ints) -> Floats:
        """(k + 1)² n·Kn / height, on the subcells' primal faces."""
        mesh = self.space.mesh
        nKn = (self._dispersion_times_normal(subcells) * mesh.normal[subcells]).sum(axis=1)
        height = mesh.dim * mesh.volume[subcells] / mesh.area[subcells]
        return (self.space.elements.degree + 1) ** 2 * nKn / height


def removal_rate(sampler: Sampler, flow: Flow, subcells: Ints) -> Floats:
    """The rate, per unit of c, at which a region's negative source f⁻ and its leak remove solute.

    It is (1 - rejection) f⁻ + leak⁻, at the points of the material rule; shape (subcells, points).
    """
    leaving = np.maximum(-flow.regional_source(sampler.mesh, sampler.elements, subcells), 0)
    leaving += flow.data.cancelled[subcells, None]
    leaking = np.maximum(-at_material_points(sampler.elements, flow.leak, subcells), 0)
    return leaving * (1 - sampler.material("rejection", subcells)[..., 0]) + leaking


def decay_rate(sampler: Sampler, flow: Flow, subcells: Ints) -> Floats:
    """Rφ times the decay constant, at the points of the material rule; shape (subcells, points)."""
    return (
        capacity(sampler, subcells, flow.extra_water) * sampler.material("decay", subcells)[..., 0]
    )
