"""Observers: whatever is told of a run's solution at its start and after each accepted step.

Data run one way. An observer reads what it is given, and never changes the solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from brinkflow.core.arrays import Floats
from brinkflow.results.solutes import ReportedSolute
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.time.state import State
from brinkflow.solver.transport.bounds import Bounds


@dataclass(frozen=True)
class Frame:
    """What is worked out only for the times whose fields the results hold.

    Attributes:
        concentrations: By the fields' names, in the scalar basis; shape (subcells, 1, terms).
        bounds: Those to which values of the concentrations are clipped, by the same names.
        profile_rows: Its rows of `profiles.csv`, on rank 0.
    """

    concentrations: dict[str, Floats]
    bounds: dict[str, Bounds]
    profile_rows: list[tuple[Any, ...]]


@dataclass(frozen=True)
class Observation:
    """The solution at one time, under the names that users see. It holds until the next step.

    Attributes:
        history_row: Its row of `history.csv`, by heading; the same on every rank.
        frame: There if a frame is due.
        is_last: Whether the run ends here.
        state: Gives all that a run in time needs to go on from here. Collective.
    """

    time: float
    flow: Flow
    solutes: Sequence[ReportedSolute]
    history_row: dict[str, Any]
    frame: Frame | None
    is_last: bool
    state: Callable[[], State] | None

    def diffusive_fluxes(self, wanted: Sequence[str]) -> dict[str, Floats]:
        """Those among some fields' names; shape (subcells, dim, terms)."""
        return {
            solute.names.diffusive_flux: solute.diffusive_flux()
            for solute in self.solutes
            if solute.names.diffusive_flux in wanted
        }


class Observer:
    """All ranks call an observer's methods together. By default they do nothing."""

    def start(self, now: float, flow: Flow) -> None:
        """The run begins, or goes on from a checkpoint, at this time and in this flow."""

    def observe(self, observation: Observation) -> None:
        """It is called for each accepted step, and for the first solution of a new run."""

    def wait(self) -> None:
        """It is called between the steps of a later solve that only checks the run's results."""
