"""The screens of one solve together."""

from typing import Any

from brinkflow.solver.inputs import Checked
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.resolution.heads import HeadScreen, may_have_thin_layers
from brinkflow.solver.resolution.places import Places
from brinkflow.solver.resolution.reading import Readings
from brinkflow.solver.resolution.solutes import SoluteScreen
from brinkflow.solver.sampling.sampler import Sampler

#: The whole field is looked at after every so many steps. That is odd, so that the samples do not
#: keep time with periodic data, whose steps come in powers of two.
_STRIDE = 7


class Screen:
    """Give it every snapshot of a solve, and then ask for its `readings`. Collective.

    Args:
        first: The solution with which the run begins.
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(
        self, checked: Checked, sampler: Sampler, first: Snapshot, saved: dict[str, Any]
    ) -> None:
        self._problem = checked.problem
        places = Places(checked.problem, sampler, checked.data, checked.probes)
        self._heads = None
        if may_have_thin_layers(checked.problem):
            self._heads = HeadScreen(places, saved.get("heads", {}))
        self._solutes = {
            solute.name: SoluteScreen(places, solute, saved.get("solutes", {}).get(solute.name, {}))
            for solute in first.solutes
        }

    def observe(self, snapshot: Snapshot) -> None:
        is_sampled = snapshot.is_last or snapshot.steps % _STRIDE == 0
        if self._heads:
            self._heads.observe(snapshot, is_sampled)
        for screen in self._solutes.values():
            screen.observe(snapshot, is_sampled)

    def state(self) -> dict[str, Any]:
        solutes = {name: screen.state() for name, screen in self._solutes.items()}
        return {"heads": self._heads.state() if self._heads else {}, "solutes": solutes}

    def readings(self, last: Snapshot, summary: dict[str, Any]) -> Readings:
        found = dict(self._heads.readings(last)) if self._heads else {}
        for name, screen in self._solutes.items():
            table = summary["solutes"][name] if self._problem.named else summary["transport"]
            found |= screen.readings(last, table)
        return found
