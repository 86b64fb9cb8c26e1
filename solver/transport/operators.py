"""The transport operators of a case's solutes. Solutes with equal materials share one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.assembly import Assembly
from brinkflow.solver.transport.budget_fluxes import BudgetFluxes
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.contacts import find_contacts
from brinkflow.solver.transport.downwind import Downwind
from brinkflow.solver.transport.equation import TransportEquation
from brinkflow.solver.transport.face_solver import SolverWork
from brinkflow.solver.transport.mean_limiter import MeanLimiter
from brinkflow.solver.transport.space import SoluteSpace
from brinkflow.solver.transport.stage import StageSolvers


@dataclass(frozen=True)
class TransportOperator:
    """The transport operator A in one flow, with all that is derived from it.

    Attributes:
        flow: The flow that carries the solute; at rest for an immobile one.
        cells: A itself, as a matrix for each primal cell.
        fluxes: The flux functionals of the budget.
        limiter: None if the case has no limiter.
        stage_solvers: The solvers for M + γΔt A.
    """

    flow: Flow
    space: SoluteSpace
    assembly: Assembly
    cells: TransportCells
    fluxes: BudgetFluxes
    limiter: MeanLimiter | None
    stage_solvers: StageSolvers


class TransportOperators:
    """Builds each solute's transport operator, in one flow after another. Collective.

    All solutes' spaces have one numbering, so a contact of one solute is a contact of all. The
    faces are numbered downwind in the first flow; that serves as well if the flow reverses.

    Args:
        load: As for `BudgetFluxes`.
        effort: Counts the cost of the linear solves.
    """

    def __init__(
        self,
        equations: Sequence[TransportEquation],
        mesh: SplitMesh,
        elements: Elements,
        first_flow: Flow,
        load: Load | None,
        effort: SolverWork,
    ) -> None:
        self._keys = [equation.operator_key for equation in equations]
        self._load = load
        self._effort = effort
        #: For each distinct operator, the equation of its first solute.
        self._equations: dict[Hashable, TransportEquation] = {}
        for equation in equations:
            self._equations.setdefault(equation.operator_key, equation)
        self._samplers = {
            key: Sampler(equation.regions, mesh, elements)
            for key, equation in self._equations.items()
        }

        downwind = Downwind(mesh, elements, first_flow.velocity_dofs)
        on_contact = np.zeros(mesh.count, bool)
        for key, equation in self._equations.items():
            if equation.settings.is_consistent:  # the paper's scheme has no contacts
                on_contact |= find_contacts(equation.regions, self._samplers[key])

        self._assemblies: dict[Hashable, Assembly] = {}
        self._limiters: dict[Hashable, MeanLimiter] = {}
        for key, equation in self._equations.items():
            space = SoluteSpace(self._samplers[key], downwind, on_contact)
            self._assemblies[key] = Assembly(equation, self._samplers[key], space)
            if equation.settings.has_limiter:
                self._limiters[key] = MeanLimiter(space, len(equation.regions))
        self._operators: dict[Hashable, TransportOperator] = {}

    def in_flow(self, flow: Flow) -> list[TransportOperator]:
        """Each solute's operator in this flow. Those of the previous flow lose their solvers.

        Only what depends on the velocity is renewed. The spaces and the limiters stay,
        as does all of an immobile solute's operator; `Assembly` keeps the diffusion if it can.
        """
        if flow.extra_water is not None:
            self.set_extra_water(flow.extra_water)
        for key, equation in self._equations.items():
            previous = self._operators.get(key)
            if previous is None:
                self._operators[key] = self._build(
                    key, flow if equation.is_mobile else flow.at_rest()
                )
            elif equation.is_mobile:
                previous.stage_solvers.keep(0)
                self._operators[key] = self._build(key, flow)
        return [self._operators[key] for key in self._keys]

    def set_extra_water(self, extra_water: Floats) -> None:
        """Give the mobile solutes the mass matrices of this `Flow.extra_water`. Their operators
        lose their solvers."""
        for key, assembly in self._assemblies.items():
            if self._equations[key].is_mobile:
                assembly.space.set_extra_water(extra_water)
                for layout in assembly.layouts:
                    layout.packed.set_mass(assembly.space.mass)
                if key in self._operators:
                    self._operators[key].stage_solvers.keep(0)

    def _build(self, key: Hashable, flow: Flow) -> TransportOperator:
        equation = self._equations[key]
        assembly = self._assemblies[key]
        cells = TransportCells(assembly, flow)
        return TransportOperator(
            flow=flow,
            space=assembly.space,
            assembly=assembly,
            cells=cells,
            fluxes=BudgetFluxes(equation, self._samplers[key], flow, cells, self._load),
            limiter=self._limiters.get(key),
            stage_solvers=StageSolvers(cells, equation.settings.petsc_options, self._effort),
        )
