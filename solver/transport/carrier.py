"""What solutes with equal materials share."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.loads import Load
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.solve import Flow
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.contacts import find_contacts
from brinkflow.solver.transport.dual_graph import downwind_order
from brinkflow.solver.transport.exchanges import Exchanges
from brinkflow.solver.transport.face_solver import Effort
from brinkflow.solver.transport.limiter import Limiter
from brinkflow.solver.transport.reactions import reacting_subcells
from brinkflow.solver.transport.space import SoluteSpace
from brinkflow.solver.transport.stage import Stages


@dataclass(frozen=True)
class Carrier:
    """`flow` is at rest for immobile solutes."""

    flow: Flow
    space: SoluteSpace
    cells: TransportCells
    exchanges: Exchanges
    limiter: Limiter | None
    stages: Stages


def make_carriers(
    problem: Problem,
    mesh: SplitMesh,
    elements: Elements,
    flow: Flow,
    load: Load | None,
    effort: Effort,
) -> list[Carrier]:
    """One for each solute, of which some may be the same. Collective.

    All their spaces have one numbering, so a contact of one solute is a contact of all.
    """
    kinds = {}
    for solute, view in zip(problem.solutes, problem.views(), strict=True):
        if solute.materials not in kinds:
            felt = flow if solute.mobile else flow.stopped()
            kinds[solute.materials] = (
                view,
                felt,
                Sampler(view.regions, mesh, elements, flow.velocity),
            )
    order = downwind_order(mesh, elements, flow.velocity_dofs)
    cut = np.any([find_contacts(view, sampler) for view, _, sampler in kinds.values()], axis=0)
    reacting = reacting_subcells(problem.views(), mesh)
    balanced = problem.consistent or not problem.has("source")
    made = {}
    for materials, (view, felt, sampler) in kinds.items():
        space = SoluteSpace(sampler, order, cut)
        cells = TransportCells(view, sampler, felt, space)
        exchanges = Exchanges(view, sampler, felt, cells, load)
        limiter = Limiter(cells, exchanges, reacting, balanced) if problem.limiter else None
        stages = Stages(cells, problem.petsc, effort)
        made[materials] = Carrier(felt, space, cells, exchanges, limiter, stages)
    return [made[solute.materials] for solute in problem.solutes]
