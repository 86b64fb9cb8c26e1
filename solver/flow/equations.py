"""Which equations a case's flow obeys, and which coefficients they are assembled from."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from brinkflow.casefile import keys
from brinkflow.casefile.coefficient import Coefficient, Dependence
from brinkflow.casefile.keys import Owner, Role
from brinkflow.casefile.problem import BoundaryData, Problem, RegionData, distinct
from brinkflow.core.expressions.calculus import functions_of_time
from brinkflow.core.expressions.graph import Expression


@dataclass(frozen=True)
class CoefficientSet:
    """The coefficients that one part of the equations uses. Equal sets give equal matrices or
    loads, at the same time and in the same state.

    Attributes:
        members: Each coefficient, with the name of the region or boundary where it applies.
    """

    members: tuple[tuple[str, Coefficient], ...]

    @cached_property
    def depends_on(self) -> Dependence:
        """All that any of the coefficients depends on."""
        found = Dependence(0)
        for _, coefficient in self.members:
            found |= coefficient.depends_on
        return found

    @cached_property
    def functions_of_time(self) -> list[Expression]:
        """The expressions g(t) through which time enters the coefficients."""
        in_time = (each for _, each in self.members if Dependence.TIME in each.depends_on)
        return list(functions_of_time([part for each in in_time for part in each.components]))


@dataclass(frozen=True)
class Formulation:
    """The choices that decide the forms and the unknowns, whatever the coefficients' values.

    Attributes:
        is_consistent: Whether the scheme is the "consistent" variant, and not the "paper" one.
        has_symmetric_stress: Whether the viscous stress is σ = L + Lᵀ, and not L = ε∇u.
        has_inertia: Whether Brinkman's equation has the term ρ0 (u_t + u·∇u).
        boundary_conditions: For each boundary, those of its keys whose presence changes the
            matrix, such as "pressure".
        unconfined_regions, free_surfaces: The numbers of those regions, and of those boundaries.
        has_free_boundaries: As in `Problem`.
        membranes: For each, its regions, and whether it resists the flow.
    """

    is_consistent: bool
    has_symmetric_stress: bool
    has_inertia: bool
    boundary_conditions: tuple[frozenset[str], ...]
    unconfined_regions: tuple[int, ...]
    free_surfaces: tuple[int, ...]
    has_free_boundaries: bool
    membranes: tuple[tuple[tuple[int, int], bool], ...]

    @property
    def pressure_boundaries(self) -> list[bool]:
        """For each boundary, whether it prescribes a pressure."""
        return ["pressure" in keys for keys in self.boundary_conditions]


@dataclass(frozen=True)
class FlowEquations:
    """A description of a case's flow equations. It holds no arrays, and is the same on all ranks.

    Attributes:
        inertial_density: The ρ0 of the inertia; zero without inertia.
        has_storage: Whether the mass balance has a time derivative: that of S p, of a water table
            or of a lake's level.
        has_buoyancy: Whether the solutes' weight is among the forces.
        darcy, brinkman: The coefficients of the matrices of Darcy cells, and of Brinkman cells.
        loads: The coefficients of the loads and of the boundary values.
    """

    formulation: Formulation
    inertial_density: float
    has_storage: bool
    has_buoyancy: bool
    darcy: CoefficientSet
    brinkman: CoefficientSet
    loads: CoefficientSet

    @property
    def has_inertia(self) -> bool:
        return self.formulation.has_inertia

    @property
    def is_nonlinear(self) -> bool:
        """Whether one solve needs Newton's method. A coefficient that depends on the state does
        not count, since it is frozen during a solve: see `FlowSolver.set_state`."""
        return self.has_inertia or self.formulation.has_free_boundaries

    @property
    def has_time_derivative(self) -> bool:
        """Whether a flow in time depends on its own past, and not on its present data alone."""
        return self.has_storage or self.has_inertia

    @property
    def depends_on(self) -> Dependence:
        """All that any coefficient depends on, the solutes' weight included."""
        found = self.darcy.depends_on | self.brinkman.depends_on | self.loads.depends_on
        return found | Dependence.SOLUTES if self.has_buoyancy else found

    @property
    def depends_on_solutes(self) -> bool:
        """Whether the flow and the transport are coupled both ways."""
        return Dependence.SOLUTES in self.depends_on


def flow_equations(problem: Problem) -> FlowEquations:
    """The description of a problem's flow."""
    fluid = problem.fluid
    switches = keys.of_boundaries(Role.SWITCH, Owner.FLOW)
    formulation = Formulation(
        is_consistent=problem.consistent,
        has_symmetric_stress=fluid.symmetric,
        has_inertia=fluid.inertia,
        boundary_conditions=tuple(
            frozenset(b.values.keys() & switches) for b in problem.boundaries
        ),
        unconfined_regions=tuple(i for i, each in enumerate(problem.regions) if each.unconfined),
        free_surfaces=tuple(problem.free_surfaces),
        has_free_boundaries=problem.has_free_boundaries,
        membranes=tuple((each.regions, each.conductance is not None) for each in problem.membranes),
    )
    darcy_regions = [region for region in problem.regions if not region.brinkman]
    brinkman_regions = [region for region in problem.regions if region.brinkman]
    # Only Darcy cells have a Robin condition, so the boundaries' coefficients count as theirs.
    darcy = _with_role(Role.OPERATOR, darcy_regions, problem.boundaries)
    brinkman = _with_role(Role.OPERATOR, brinkman_regions, [])
    for membrane in problem.membranes:
        if membrane.conductance is None:
            continue
        if all(problem.regions[index].brinkman for index in membrane.regions):
            brinkman += ((membrane.name, membrane.conductance),)
        else:
            darcy += ((membrane.name, membrane.conductance),)
    if not problem.beavers_joseph.is_zero:  # the slip law also uses the ground's conductivity
        brinkman += (("interface", problem.beavers_joseph), *darcy)
    loads = _with_role(Role.LOAD, problem.regions, problem.boundaries)
    loads += tuple((well.name, well.rate) for well in problem.wells)
    return FlowEquations(
        formulation,
        inertial_density=(fluid.density or 0.0) if fluid.inertia else 0.0,
        has_storage=problem.has("storage") or problem.has_water_content,
        has_buoyancy=fluid.buoyancy is not None,
        darcy=CoefficientSet(darcy),
        brinkman=CoefficientSet(brinkman),
        loads=CoefficientSet(loads),
    )


def _with_role(
    role: Role, regions: Iterable[RegionData], boundaries: Iterable[BoundaryData]
) -> tuple[tuple[str, Coefficient], ...]:
    """The flow's coefficients that are declared with a role, as `CoefficientSet.members`."""
    members = []
    for region in regions:
        for key in keys.of_regions(role, Owner.FLOW):
            if key in region.values:
                members.append((region.name, region.values[key]))
    for boundary in boundaries:
        for key in keys.of_boundaries(role, Owner.FLOW):
            members += [(boundary.name, each) for each in distinct(boundary.values.get(key, ()))]
    return tuple(members)
