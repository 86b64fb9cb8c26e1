"""What the models hand to whoever reports on a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from brinkflow.solver.budgets.water import WaterBudget
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.solute import Solute
from brinkflow.solver.time.state import State
from brinkflow.solver.transport.face_solver import SolverWork


@dataclass(frozen=True)
class Snapshot:
    """The solution at one time. It refers to the live models, so it holds until the next step.

    Attributes:
        steps: The time steps since t = 0.
        water: The water budget, if the flow varies.
        solutes: Those that are solved for; none in a case without solutes.
        effort: What their linear solves have cost so far.
        is_frame: Whether the results are to hold the fields of this time.
        is_last: Whether the run ends here.
        state: Gives all that a run in time needs to go on from here. Collective.
        follows_jump: Whether the data jumped at the start of the step that has led here.
    """

    time: float
    steps: int
    flow: Flow
    water: WaterBudget | None
    solutes: Sequence[Solute]
    effort: SolverWork
    is_frame: bool = True
    is_last: bool = True
    state: Callable[[], State] | None = None
    follows_jump: bool = False
