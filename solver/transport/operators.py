"""What solutes with equal materials share."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import Problem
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
from brinkflow.solver.transport.face_solver import Effort
from brinkflow.solver.transport.limiter import Limiter
from brinkflow.solver.transport.space import SoluteSpace
from brinkflow.solver.transport.stage import Stages


@dataclass(frozen=True)
class TransportOperator:
    """`flow` is at rest for immobile solutes."""

    flow: Flow
    space: SoluteSpace
    assembly: Assembly
    cells: TransportCells
    fluxes: BudgetFluxes
    limiter: Limiter | None
    stages: Stages


class TransportOperators:
    """Gives each solute its carrier in a flow; some may be the same. Collective.

    All their spaces have one numbering, so a contact of one solute is a contact of all. It follows
    the first flow, and serves as well when that turns round.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: SplitMesh,
        elements: Elements,
        first: Flow,
        load: Load | None,
        effort: Effort,
    ) -> None:
        self._problem, self._load, self._effort = problem, load, effort
        self._kinds: dict[object, tuple[bool, Problem, Sampler]] = {}
        for solute, view in zip(problem.solutes, problem.views(), strict=True):
            sampler = Sampler(view.regions, mesh, elements)
            self._kinds.setdefault(solute.materials, (solute.mobile, view, sampler))
        downwind = Downwind(mesh, elements, first.velocity_dofs)
        cut = np.any([find_contacts(view, s) for _, view, s in self._kinds.values()], axis=0)
        self._assemblies = {
            kind: Assembly(view, sampler, SoluteSpace(sampler, downwind, cut))
            for kind, (_, view, sampler) in self._kinds.items()
        }
        self._limiters = {
            kind: Limiter(assembly.space, len(problem.regions))
            for kind, assembly in self._assemblies.items()
            if problem.limiter
        }
        self._made: dict[object, TransportOperator] = {}

    def __call__(self, flow: Flow) -> list[TransportOperator]:
        """Those of the flow before lose their matrices."""
        problem = self._problem
        for kind, (mobile, view, sampler) in self._kinds.items():
            if earlier := self._made.get(kind):
                if not mobile:
                    continue
                earlier.stages.keep(0)
            felt, assembly = flow if mobile else flow.stopped(), self._assemblies[kind]
            cells = TransportCells(assembly, felt)
            fluxes = BudgetFluxes(view, sampler, felt, cells, self._load)
            stages = Stages(cells, problem.petsc, self._effort)
            self._made[kind] = TransportOperator(
                felt, assembly.space, assembly, cells, fluxes, self._limiters.get(kind), stages
            )
        return [self._made[solute.materials] for solute in problem.solutes]
