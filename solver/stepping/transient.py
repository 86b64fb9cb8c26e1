"""The course in time of the solutes, and of the flow with them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.iterate import Diverged
from brinkflow.solver.stepping.clock import Clock, ClockState, Step
from brinkflow.solver.stepping.control import StepControl
from brinkflow.solver.stepping.coupling import Coupling, Joint
from brinkflow.solver.stepping.events import Events
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.newton import Unsolved
from brinkflow.solver.stepping.schemes import Attempt, Scheme, Trial
from brinkflow.solver.stepping.tableaux import TABLEAUX
from brinkflow.solver.stepping.timeline import Timeline
from brinkflow.solver.stepping.water import Water


@dataclass(frozen=True)
class _Tried:
    """`joint` is there if the flow varies."""

    trial: Trial
    joint: Joint | None


class Transient:
    """Collective. Call `start` or `resume`, then `advance` until the clock is finished."""

    def __init__(self, mixture: Mixture, water: Water | None) -> None:
        """`water` is there if the flow varies, and has started or resumed."""
        self.mixture, self._solutes, schedule = mixture, mixture.solutes, mixture.problem.schedule
        assert schedule is not None
        data = [solute.varying() for solute in self._solutes]
        every = [*(datum for each in data for datum in each), *mixture.reactions.varying()]
        every += water.varying() if water else ()
        timeline, tableau = Timeline(mixture.mesh.comm, schedule, every), TABLEAUX[schedule.scheme]
        self._scheme = Scheme(tableau, mixture, timeline, schedule)
        self.water, self._coupling = (
            water,
            Coupling(water, mixture, self._scheme) if water else None,
        )
        self.clock = Clock(schedule, timeline, tableau)
        self._coming = [
            max((timeline.sizes[d.coefficient] for d in each), default=0.0) for each in data
        ]
        self._controls = [
            StepControl(solute, tableau, schedule.tolerance, size, water is not None)
            for solute, size in zip(self._solutes, self._coming, strict=True)
        ]

    @property
    def flow(self) -> Flow:
        """That of the present time."""
        return self.water.flow if self.water else self.mixture.flow

    def start(self) -> None:
        self.mixture.start()
        self._begin_controls([{}] * len(self._solutes))
        self._events = Events(self._spreads(), {})

    def state(self) -> dict[str, Any]:
        """All that `resume` needs beside `moments()`, as JSON holds it."""
        each = [s.state() | c.state() for s, c in zip(self._solutes, self._controls, strict=True)]
        own = {"solutes": each} if self.mixture.problem.named else each[0]
        water = {"water": self.water.state()} if self.water else {}
        clock = dataclasses.asdict(self.clock.state)
        history = (
            {"reactions": self.mixture.history.state()} if self.mixture.reactions.needs else {}
        )
        return {"clock": clock, "events": self._events.state(), **own, **water, **history}

    def moments(self) -> Floats:
        """Each solute's in turn, then the water's; shape (subcells, numbers). Per rank."""
        return np.hstack([each.moments() for each in (*self._solutes, self.water) if each])

    def resume(self, moments: Floats, state: dict[str, Any]) -> None:
        self.clock.resume(ClockState(**state["clock"]))
        self.mixture.steps, terms = self.clock.state.steps, self._solutes[0].space.elements.terms
        for i, own in enumerate(state.get("solutes", [state])):
            self._solutes[i].resume(self.clock.state.time, moments[:, i * terms :][:, :terms], own)
        self._begin_controls(state.get("solutes", [state]))
        self.mixture.history.resume(state.get("reactions", {}))
        self.mixture.read_first(self.clock.state.time)
        self._events = Events(self._spreads(), state.get("events", {}))

    def advance(self) -> bool:
        """Take one step, and return whether a frame is due."""
        with self._solutes[0].space.kernels.without_subnormals():
            if self.clock.schedule.step:
                step, error = self.clock.propose(), None
                self._take_fixed(step)
            else:
                step, error = self._take_chosen()
        self.mixture.steps += 1
        is_due = self.clock.accept(step, error)
        if self.clock.schedule.frames is not None or self.clock.finished:
            return is_due
        return self._events.is_due(self._spreads(), is_due, self.clock.frames_to_come(step.end))

    def _begin_controls(self, states: list[dict[str, Any]]) -> None:
        origins = self.mixture.origins(self._coming, self.clock.schedule.end)
        for i, control in enumerate(self._controls):
            control.begin(self._solutes[i].c, origins[i], states[i])

    def _spreads(self) -> Floats:
        pairs = zip(self._controls, self._solutes, strict=True)
        is_fixed = bool(self.clock.schedule.step)
        return np.array(
            [each.visible_spread(solute.c if is_fixed else None) for each, solute in pairs]
        )

    def _take_fixed(self, step: Step) -> None:
        """In halves, if a reaction or the flow needs them."""
        try:
            return self._accept(self._tried(step))
        except (Unsolved, Diverged) as failure:
            if not self.clock.allows(step.length / 2, step.start):
                raise self._runaway(failure, step) from None
        for half in step.halves():
            self._take_fixed(half)

    def _take_chosen(self) -> tuple[Step, float]:
        """The next step that is accurate enough, and its error over the tolerance."""
        while True:
            step = self.clock.propose()
            try:
                tried = self._tried(step)
                # A step that cannot grow need only pass, and a bound on its error may show that.
                is_plain = self.clock.is_at_longest and not (self.water or step.fresh)
                gaps = self._scheme.gaps(tried.trial) if is_plain else None
                if gaps is None or max(errors := self._errors(tried, gaps)) > 1:
                    errors = self._errors(tried, self._scheme.errors(tried.trial))
            except (Unsolved, Diverged) as failure:
                if not self.clock.reject(step, 2.0):
                    raise self._runaway(failure, step) from None
                continue
            if (error := max(errors)) <= 1:
                self._accept(tried)
                for control in self._controls:
                    control.accept()
                return step, error
            if not self.clock.reject(step, error):
                if (worst := errors.index(error)) in self.mixture.reactions.needs:
                    raise self._runaway(Unsolved(worst, tried.trial.attempts[worst].made), step)
                raise SolveError(
                    f"no step meets time.tolerance at t = {step.start:g}. Raise it, or give "
                    "time.step."
                )

    def _errors(self, tried: _Tried, of_scheme: list[Floats]) -> list[float]:
        """Each solute's, given the scheme's estimates; and then that of a flow that varies."""
        trial, of_flow = tried.trial, []
        estimates = [of_scheme]
        if trial.step.fresh:
            changes = [attempt.c - attempt.start for attempt in trial.attempts]
            estimates.append(self._scheme.errors_of_changes(trial, changes))
        if self.water and self._coupling and tried.joint:
            of_flow = [self._coupling.error(tried.joint)]
            if largest(
                self.mixture.mesh.comm, swing := self.water.swing(trial.step, tried.joint.passage)
            ):
                estimates.append(self._scheme.errors_of_swing(trial, swing))
        return [
            control.error(trial, i, [each[i] for each in estimates], self.clock.schedule.end)
            for i, control in enumerate(self._controls)
        ] + of_flow

    def _tried(self, step: Step) -> _Tried:
        if self._coupling is None:
            return _Tried(self._scheme.attempt([solute.c for solute in self._solutes], step), None)
        trial = (joint := self._coupling.attempt(step)).trial
        return _Tried(trial, self._coupling.finish(joint, [each.c for each in trial.attempts]))

    def _accept(self, tried: _Tried) -> None:
        trial, step, attempts = tried.trial, tried.trial.step, tried.trial.attempts
        if self._coupling and tried.joint:
            self._coupling.accept(tried.joint)
        self.mixture.take(trial.ranges, [(each.c, each.mean) for each in attempts], trial.course)
        self.mixture.accumulate(
            step.length,
            [attempt.mean for attempt in attempts],
            [self._mean_supply(attempt) for attempt in attempts],
            [attempt.made for attempt in attempts],
        )
        for i, solute in enumerate(self._solutes):
            flow = (
                self.water.flow if self.water and self.mixture.problem.solutes[i].mobile else None
            )
            solute.read(step.end, attempts[i].supplied[-1], flow)
            solute.budget.check(step.end)
            solute.check_sign(self._solutes)

    def _mean_supply(self, attempt: Attempt) -> Floats:
        """The mean rate at which the data fed each zone. Per rank."""
        supplied = attempt.supplied
        if supplied[0] is supplied[-1]:
            return supplied[0].supplied
        return self._scheme.tableau.sample_weights @ [data.supplied for data in supplied]

    def _runaway(self, failure: Unsolved | Diverged, step: Step) -> SolveError:
        if isinstance(failure, Diverged):
            return SolveError(
                f"no step can follow the flow at t = {step.start:.7g}: {failure} Check the size of "
                "the data, or raise the viscosity. The frames so far are kept."
            )
        when = f" and t = {step.start:.7g}"
        return self.mixture.runaway(failure, when, ". The frames so far are kept.")
