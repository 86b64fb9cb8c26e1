"""The solutes' course in time."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import SolveError
from brinkflow.solver.stepping.clock import Clock, ClockState, Step
from brinkflow.solver.stepping.control import StepControl
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.newton import Unsolved
from brinkflow.solver.stepping.schemes import Attempt, Scheme, Trial
from brinkflow.solver.stepping.solute import Solute
from brinkflow.solver.stepping.tableaux import TABLEAUX
from brinkflow.solver.stepping.timeline import Timeline
from brinkflow.solver.transport.bounds import Range


@dataclass(frozen=True)
class _Result:
    """A solute's step after limiting: c, the mean rate of each exchange and of each subcell's
    reaction, and the range that c may have."""

    c: Floats
    mean_rates: Floats
    made: Floats
    range: Range


class Transient:
    """Collective. Call `start` or `resume`, then `advance` until the clock is finished."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self._solutes, schedule = mixture, mixture.solutes, mixture.problem.schedule
        assert schedule is not None
        data = [list(solute.feed.varying()) for solute in self._solutes]
        every = [*(datum for each in data for datum in each), *mixture.reactions.varying()]
        timeline, tableau = Timeline(mixture.mesh.comm, schedule, every), TABLEAUX[schedule.scheme]
        self._scheme = Scheme(tableau, mixture, timeline)
        self.clock = Clock(schedule, timeline, tableau)
        sizes = [max((timeline.sizes[d.quantity] for d in each), default=0.0) for each in data]
        self._controls = [
            StepControl(
                solute.space, tableau, schedule.tolerance, size, solute.view.has("reaction")
            )
            for solute, size in zip(self._solutes, sizes, strict=True)
        ]

    def start(self) -> None:
        for solute, control in zip(self._solutes, self._controls, strict=True):
            solute.start()
            control.begin(solute.c, {})

    def state(self) -> dict[str, Any]:
        """All that `resume` needs beside `moments()`, as JSON holds it."""
        each = [s.state() | c.state() for s, c in zip(self._solutes, self._controls, strict=True)]
        own = {"solutes": each} if self.mixture.problem.named else each[0]
        return {"clock": dataclasses.asdict(self.clock.state), **own}

    def moments(self) -> Floats:
        """Each solute's in turn; shape (subcells, solutes x terms). Per rank."""
        return np.hstack([solute.moments() for solute in self._solutes])

    def resume(self, moments: Floats, state: dict[str, Any]) -> None:
        self.clock.resume(ClockState(**state["clock"]))
        self.mixture.steps, parts = self.clock.state.steps, np.hsplit(moments, len(self._solutes))
        for i, own in enumerate(state.get("solutes", [state])):
            self._solutes[i].resume(self.clock.state.time, parts[i], own)
            self._controls[i].begin(self._solutes[i].c, own)

    def advance(self) -> bool:
        """Take one step, and return whether a frame is due."""
        with self._solutes[0].space.kernels.without_subnormals():
            if self.clock.schedule.step:
                step, error = self.clock.propose(), None
                self._take_fixed(step)
            else:
                step, error = self._take_chosen()
        self.mixture.steps += 1
        return self.clock.accept(step, error)

    def _take_fixed(self, step: Step) -> None:
        """In halves, if a reaction needs them."""
        try:
            return self._accept(*self._tried(step))
        except Unsolved as failure:
            if not self.clock.allows(step.length / 2, step.start):
                raise self._runaway(failure, step) from None
        for half in step.halves():
            self._take_fixed(half)

    def _take_chosen(self) -> tuple[Step, float]:
        """The next step that is accurate enough, and its error over the tolerance."""
        while True:
            step = self.clock.propose()
            try:
                trial, results = self._tried(step)
                errors = self._errors(trial, results)
            except Unsolved as failure:
                if not self.clock.reject(step, 2.0):
                    raise self._runaway(failure, step) from None
                continue
            if (error := max(errors)) <= 1:
                self._accept(trial, results)
                for control in self._controls:
                    control.accept()
                return step, error
            if not self.clock.reject(step, error):
                if (worst := errors.index(error)) in self.mixture.reactions.needs:
                    raise self._runaway(Unsolved(worst, results[worst].made), step)
                raise SolveError(
                    f"no step meets time.tolerance at t = {step.start:g}. Raise it, or give "
                    "time.step."
                )

    def _errors(self, trial: Trial, results: list[_Result]) -> list[float]:
        estimates, pairs = (
            [self._scheme.errors(trial)],
            list(zip(trial.attempts, results, strict=True)),
        )
        if trial.step.fresh:
            changes = [result.c - attempt.start for attempt, result in pairs]
            estimates.append(self._scheme.errors_of_changes(trial, changes))
        return [
            self._controls[i].error(
                trial.step,
                attempt,
                result.c,
                [each[i] for each in estimates],
                self._origin(trial, i),
            )
            for i, (attempt, result) in enumerate(pairs)
        ]

    def _origin(self, trial: Trial, solute: int) -> float:
        """The size of the largest other solute that this one's reaction comes from."""
        others = self.mixture.reactions.reaches[solute].nonzero()[0]
        return max((trial.attempts[j].range.size for j in others if j != solute), default=0.0)

    def _tried(self, step: Step) -> tuple[Trial, list[_Result]]:
        trial = self._scheme.attempt([solute.c for solute in self._solutes], step)
        attempts, length = trial.attempts, step.length
        rates = [
            s.carrier.exchanges.rates(a.mean) for s, a in zip(self._solutes, attempts, strict=True)
        ]
        bounds = self.mixture.bounds(
            [attempt.range for attempt in attempts], [(a.c, a.mean) for a in attempts], trial.course
        )
        each = list(zip(attempts, rates, bounds.ranges, strict=True))
        if not (limiters := [s.carrier.limiter for s in self._solutes if s.carrier.limiter]):
            return trial, [_Result(a.c, own, a.made, wider) for a, own, wider in each]
        accounts = [
            limiter.open(a.c, length * a.mean, length * own, length * a.made, length, wider.bounds)
            for limiter, (a, own, wider) in zip(limiters, each, strict=True)
        ]
        if (failed := bounds.settle(limiters, accounts)) is not None:
            raise Unsolved(failed, accounts[failed].reacted)
        results = []
        for limiter, account, attempt, wider in zip(
            limiters, accounts, attempts, bounds.ranges, strict=True
        ):
            limiter.close(account, c := attempt.c.copy())
            results.append(_Result(c, account.leaving / length, -account.reacted / length, wider))
        return trial, results

    def _accept(self, trial: Trial, results: list[_Result]) -> None:
        step, weights = trial.step, self._scheme.tableau.sample_weights
        for i, (solute, result) in enumerate(zip(self._solutes, results, strict=True)):
            attempt, solute.c, solute.range = trial.attempts[i], result.c, result.range
            supplied = step.length * float(
                weights @ [data.rates.sum() for data in attempt.supplied]
            )
            solute.book(step.length * result.mean_rates, supplied, step.length * result.made)
            solute.note_turnover(step.length * attempt.made)
            solute.read(step.end, _rates(solute, attempt, result), attempt.supplied[-1])
            solute.check_budget(self._controls[i].largest_norm)
            solute.check_sign()

    def _runaway(self, failure: Unsolved, step: Step) -> SolveError:
        when = f" and t = {step.start:.7g}"
        return self.mixture.runaway(failure, when, ". The frames so far are kept.")


def _rates(solute: Solute, attempt: Attempt, result: _Result) -> list[Floats]:
    """Those that `Gauges.read` takes."""
    exchanges, limiter = solute.carrier.exchanges, solute.carrier.limiter
    now = result.mean_rates if result.c is attempt.mean else exchanges.rates(result.c)
    if limiter is None:
        return [now]
    last = result.mean_rates + exchanges.rates(attempt.c - attempt.mean)
    return [now, result.mean_rates, limiter.plausible(last, 1, result.range.bounds)]
