"""One step of a method, and estimates of its error.

Reactions that are slow beside the step are predicted from the stages before. Each stage is then one
solve for each solute, with matrices that know nothing of them. Faster ones go to Newton's method.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.stepping.clock import Step
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.newton import IllConditioned, StageEquations, Unsolved
from brinkflow.solver.stepping.tableaux import EULER, SDIRK2, SDIRK4, Tableau
from brinkflow.solver.stepping.timeline import Timeline
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.continued import ContinuedLaws
from brinkflow.solver.transport.modes import Modes, modes_of
from brinkflow.solver.transport.reacting_bounds import Course
from brinkflow.solver.transport.reactions import AtPoints
from brinkflow.solver.transport.source_terms import SourceTerms, SourceValues
from brinkflow.solver.transport.sweeps import Extrapolation

#: What a step's solves may leave, relative to the largest value. A budget sums it over all steps.
_ACCURACY = 2e-13
#: The least defect that Newton's method is asked for.
_FULLY_SOLVED = 1e-10
#: A reaction is slow if its rate times the step is below this: for chosen steps, and for fixed
#: ones, where no estimate would catch the prediction's error.
_SLOW_IF_CHOSEN, _SLOW_IF_FIXED = 0.5, 0.004
#: Predicted rates leave an error of this times (rate step)⁴ in each step. Nothing damps it, so it
#: adds up over the e-folds of the run, of which at most so many count. The sum may be a few
#: tolerances.
_MISPREDICTION, _MOST_E_FOLDS, _TOLERANCES = 0.055, 100, 3
#: The most of a solute's mass that predicted rates may make in a step, and the flow take away.
_MOST_FLUSHED = 0.1
#: The most that a reaction may grow a solute in a step, in e-folds; a longer step would damp the
#: growth. And the share of the solute's largest value below which that is not seen.
_MOST_GROWTH, _NOISE = 1.0, 1e-11
#: A solute that has gained fewer e-folds than this in such a step is held by something.
_HELD = 0.2


@dataclass(frozen=True)
class Attempt:
    """A step's result for one solute.

    Attributes:
        mean: The scheme's mean of c over the step. Fluxes are linear, so they are those of this.
        stages: Each stage's solution.
        supplied: The data at the tableau's samples.
        made: The mean rate at which the reaction made solute, in each of `Reactions.subcells`.
        range: The bounds, opened to the step's data.
    """

    start: Floats
    c: Floats
    mean: Floats
    stages: list[Floats]
    supplied: list[SourceValues]
    made: Floats
    range: Range


@dataclass(frozen=True)
class Trial:
    """A step's result for all solutes.

    Attributes:
        missed: What predicted rates add to the gap from the embedded result, as a rate. None if
            Newton's method found the rates.
        frequency: The greatest at which the reactions oscillate.
    """

    step: Step
    attempts: list[Attempt]
    course: Course
    laws: ContinuedLaws
    missed: AtPoints | None
    frequency: float = 0.0

    @property
    def ranges(self) -> list[Range]:
        return [attempt.range for attempt in self.attempts]


class Scheme:
    """Collective."""

    def __init__(
        self, tableau: Tableau, mixture: Mixture, timeline: Timeline, schedule: Schedule
    ) -> None:
        self.tableau, self._timeline, self._solutes = tableau, timeline, mixture.solutes
        self._reactions, self._newton = mixture.reactions, mixture.newton
        self._accuracy = _ACCURACY * tableau.gamma / float(abs(tableau.weights).max())
        space, self._comm = self._solutes[0].space, mixture.mesh.comm
        self._slow = _SLOW_IF_FIXED if schedule.step else _SLOW_IF_CHOSEN * (tableau is SDIRK4)
        if self._reactions.with_time:  # what the time does to a rate is harder to predict
            self._slow = min(self._slow, _SLOW_IF_CHOSEN / 5)
        self._is_estimated = not schedule.step and tableau is SDIRK4
        self._tolerance = _FULLY_SOLVED if schedule.step else 1e-3 * schedule.tolerance
        self._schedule = schedule
        self._first_boundary, self._blend = space.first_boundary, space.loops.blend
        self._histories = [[Extrapolation() for _ in tableau.weights] for _ in self._solutes]
        self._mixture, self._flow = mixture, mixture.flow
        self._expected = (math.nan, math.nan)
        self._constant: Modes | None = None

    def attempt(self, starts: Sequence[Floats], step: Step) -> Trial:
        """Raises Unsolved if the step is too long for a reaction."""
        if (step.start, step.length) != self._expected or self._flow is not self._mixture.flow:
            for history in (history for each in self._histories for history in each):
                history.restart()
        self._expected, self._flow = (step.end, step.length), self._mixture.flow
        supplied = [self._supplied(solute.source_terms, step) for solute in self._solutes]
        durations = (step.length * self.tableau.sample_weights).tolist()
        ranges = [
            solute.range.widened(data, durations, solute.decays)
            for solute, data in zip(self._solutes, supplied, strict=True)
        ]
        first = self._reactions.at_points(starts)
        laws = ContinuedLaws(self._reactions, ranges, first, step.data_time(0.5))
        modes = self._modes(first, step.data_time(0), laws)
        if self._is_slow(modes, step.length):
            with contextlib.suppress(Unsolved):
                trial = self._stages(starts, step, supplied, ranges, laws, implicit=False)
                if self._stayed_slow(trial) and not self._is_flushed(trial):
                    return replace(trial, frequency=modes.frequency)
        self._expected = (math.nan, math.nan)
        # What Newton's method leaves adds up in an oscillation, as the steps' errors do.
        periods = max(modes.feedback * self._schedule.end / (2 * math.pi), 1)
        self._left = max(self._tolerance / periods**2, _FULLY_SOLVED)
        trial = self._stages(starts, step, supplied, ranges, laws, implicit=True)
        self._check_growth(trial, modes)
        self._check_growth(trial, self._modes(trial.course.states[-1], step.data_time(1), laws))
        return replace(trial, frequency=modes.frequency)

    def errors(self, trial: Trial) -> list[Floats]:
        """An estimate of each solute's error, as a concentration. Let z = -step M^-1 A.

        Where z is large the error falls like 1/z, and the gap to the embedded result does not. So
        the gap is damped by the stage's own matrix, that is, divided by 1 - γz. SDIRK2's gap,
        γ(1 - γ) z² c, is an order too low; what damping takes away from it is 3/2 of the error.
        That holds for linear equations only. Otherwise, two half steps show the error.
        """
        tableau, step, attempts = self.tableau, trial.step, trial.attempts
        if tableau is EULER or (tableau is SDIRK2 and self._reactions.reacting):
            c = [attempt.start for attempt in attempts]
            for half in step.halves():
                c = [attempt.c for attempt in self.attempt(c, half).attempts]
            factor = 1 / (1 - 2.0 ** (1 - tableau.power))
            return [
                factor * (attempt.c - finer) for attempt, finer in zip(attempts, c, strict=True)
            ]
        gaps = [self._blend(each.start, 0, tableau.gap, each.stages) for each in attempts]
        if tableau is SDIRK2:
            gaps = [2 / 3 * (a - b) for a, b in zip(gaps, self._damped(trial, gaps), strict=True)]
            return self._damped(trial, gaps, self._missed_loads(trial))
        zero, missed = 0 * gaps[0], self._missed_rates(trial)
        loads = {i: self._reactions.load(rate / tableau.gamma, zero) for i, rate in missed.items()}
        return self._damped(trial, gaps, loads)

    def gaps(self, trial: Trial) -> list[Floats] | None:
        """Where `errors` would do no more than damp the gaps, these bound it without a solve."""
        if self.tableau is not SDIRK4 or self._reactions.reacting:
            return None
        return [self._blend(each.start, 0, SDIRK4.gap, each.stages) for each in trial.attempts]

    def errors_of_changes(self, trial: Trial, changes: Sequence[Floats]) -> list[Floats]:
        """The estimate from the change of c alone, which under steady data is z c.

        It does not fall where z is large, so it sees an event that is over before the step is.
        """
        tableau = self.tableau
        for _ in range(tableau.power - 1):
            changes = [a - b for a, b in zip(changes, self._damped(trial, changes), strict=True)]
        return [tableau.constant / tableau.gamma ** (tableau.power - 1) * each for each in changes]

    def errors_of_swing(self, trial: Trial, swing: Floats) -> list[Floats]:
        """The estimate for a velocity that changes by `swing`, in H_h, where the step had its mean.

        With v(c) = step swing·∇c / Rφ, that is (z v(mean of c) - v(change of c)) / 12, damped.
        """
        gamma, attempts = self.tableau.gamma, trial.attempts
        moving = [i for i, data in enumerate(self._mixture.problem.solutes) if data.mobile]
        drifts = {i: self._solutes[i].operator.assembly.drift for i in moving}
        loads = {i: drift(swing, attempts[i].mean) / gamma**2 for i, drift in drifts.items()}
        first = self._damped(trial, [0 * attempt.c for attempt in attempts], loads)
        loads = {i: d(swing, attempts[i].start - attempts[i].c) / gamma for i, d in drifts.items()}
        return [(a - b) / 12 for a, b in zip(self._damped(trial, first, loads), first, strict=True)]

    def _stages(
        self,
        starts: Sequence[Floats],
        step: Step,
        supplied: list[list[SourceValues]],
        ranges: list[Range],
        laws: ContinuedLaws,
        implicit: bool,
    ) -> Trial:
        tableau, reactions, first = self.tableau, self._reactions, laws.first
        gamma_dt, count = tableau.gamma * step.length, len(tableau.weights)
        course = Course([first], [step.data_time(part) for part in tableau.fractions])
        data = [self._data_of_stages(each) for each in supplied]
        stages: list[list[Floats]] = [[] for _ in starts]
        new, sizes = list(starts), np.array([each.size for each in ranges])
        made = np.zeros((len(starts), len(reactions.subcells)))
        # The true rates at the start and after each stage, where they are predicted.
        true = {
            i: np.empty((count + 1, reactions.weights.size))
            for i in reactions.reacting
            if not implicit
        }

        def mixed(weights: Floats, i: int) -> Floats:
            return (weights @ true[i][: len(weights)]).reshape(reactions.weights.shape)

        if implicit:
            self._newton.linearize(gamma_dt, first, course.times[1], laws)
        for n in range(count):
            froms = [
                self._blend(c, 1, tableau.starts[n], earlier) if n else c
                for c, earlier in zip(starts, stages, strict=True)
            ]
            loads = [each[n][0] for each in data]
            if implicit:
                equations = StageEquations(gamma_dt, froms, loads, course.times[n + 1], laws)
                new, used = self._newton.solve(equations, new, sizes, self._left)
                for i, rate in used.items():
                    made[i] += tableau.weights[n] * reactions.totals(rate)
            else:
                self._note_rates(true, course, n, laws)
                for i, solute in enumerate(self._solutes):
                    load = loads[i]
                    if i in true:
                        load = reactions.load(mixed(tableau.prediction[n, : n + 1], i), load)
                    stage, history = solute.operator.stages[gamma_dt], self._histories[i][n]
                    new[i] = stage.solve(froms[i], load, new[i], self._accuracy, history)
                    if not stage.refine(froms[i], load, new[i]):
                        raise IllConditioned(i, made[i])
            for i, c in enumerate(new):
                c[self._first_boundary :] = data[i][n][1]
                stages[i].append(c)
            if reactions.is_constant:
                del course.states[1:]
            course.states.append(reactions.at_points(new))
        for i in true:
            made[i] = reactions.totals(mixed(tableau.weights @ tableau.prediction, i))
        missed = {}
        if self._is_estimated:
            self._note_rates(true, course, count, laws)
            missed = {i: mixed(tableau.misprediction, i) for i in true}
        attempts = [
            Attempt(
                start,
                new[i],
                new[i] if tableau is EULER else self._blend(start, 1, tableau.weights, stages[i]),
                stages[i],
                supplied[i],
                made[i],
                ranges[i],
            )
            for i, start in enumerate(starts)
        ]
        return Trial(step, attempts, course, laws, None if implicit else missed)

    def _note_rates(self, true: AtPoints, course: Course, n: int, laws: ContinuedLaws) -> None:
        if true:
            rates = laws.rates(course.states[-1], course.times[n])
            self._newton.check_finite(rates)
            for i, rate in rates.items():
                true[i][n] = rate.ravel()

    def _stayed_slow(self, trial: Trial) -> bool:
        """Some laws are steepest where there is least, and others where there is most."""
        if self._reactions.is_constant:
            return True
        step, states = trial.step, trial.course.states
        most = {j: functools.reduce(np.maximum, (state[j] for state in states)) for j in states[0]}
        modes = (self._modes(state, step.data_time(1), trial.laws) for state in (states[-1], most))
        return all(self._is_slow(each, step.length / 2) for each in modes)

    def _is_flushed(self, trial: Trial) -> bool:
        """Whether some solute leaves its region about as fast as it is made. Then it follows the
        rate of the moment, which is predicted only to first order, however slow the reaction."""
        mesh, regions = self._mixture.mesh, len(self._mixture.problem.regions)
        for i in self._reactions.reacting:
            space, attempt = self._solutes[i].space, trial.attempts[i]
            made = np.zeros(mesh.count)
            made[self._reactions.subcells] = trial.step.length * attempt.made
            start, end = (
                space.stored[:, space.modes] * space.means(c) for c in (attempt.start, attempt.c)
            )
            sums = [
                np.bincount(mesh.region, each, regions) for each in (made, end - start, abs(end))
            ]
            made, kept, held = reduce(self._comm, sums)
            if np.minimum(made, made - kept).clip(0).sum() > _MOST_FLUSHED * held.sum():
                return True
        return False

    def _is_slow(self, modes: Modes, length: float) -> bool:
        """Whether such reactions can be predicted, in steps of this length."""
        if not self._reactions.reacting:
            return True
        speed, end = modes.speed, self._schedule.end
        # In an oscillation, an error of the amplitude goes on to shift the phase.
        e_folds = min(speed * end, _MOST_E_FOLDS) * max(modes.feedback * end, 1)
        drift = _MISPREDICTION * min(speed * length, 1) ** 3 * e_folds
        is_accurate = self._schedule.step or drift <= _TOLERANCES * self._schedule.tolerance
        return speed * length < self._slow and bool(is_accurate)

    def _modes(self, state: AtPoints, time: float, laws: ContinuedLaws) -> Modes:
        modes = self._constant or modes_of(self._comm, self._reactions, laws.jacobian(state, time))
        if self._reactions.is_constant:
            self._constant = modes
        return modes

    def _check_growth(self, trial: Trial, modes: Modes) -> None:
        """Raise Unsolved if a solute has grown too much in the step.

        Where the reaction alone would, the flow or an uptake may still hold the solute steady. If
        nothing does, a stage multiplies it by 1 / (1 - γ rate step), which is large or negative.
        """
        length = trial.step.length
        if modes.fastest_growth * length <= _MOST_GROWTH:
            return
        space, subcells, found = self._solutes[0].space, self._reactions.subcells, {}
        for i, growth in modes.growth.items():
            attempt = trial.attempts[i]
            start, first, last = (
                space.means(c)[subcells] for c in (attempt.start, attempt.stages[0], attempt.c)
            )
            noise = _NOISE * largest(self._comm, [start, first, last])
            has_grown = np.zeros(len(subcells), bool)
            for c, part in ((first, self.tableau.gamma), (last, 1)):
                most = math.exp(_HELD * part) * start
                has_grown |= abs(c - most / 2) > abs(most) / 2 + noise
            found[i] = growth * (has_grown[:, None] & (growth * length > _MOST_GROWTH))
        solute, where = self._reactions.most_of(found)
        if largest(self._comm, where):
            raise Unsolved(solute, where)

    def _damped(
        self, trial: Trial, starts: Sequence[Floats], loads: dict[int, Floats] | None = None
    ) -> list[Floats]:
        """The trial's stage from these starts, solved only as well as an estimate needs."""
        gamma_dt, loads = self.tableau.gamma * trial.step.length, loads or {}
        solutes = list(enumerate(self._solutes))
        if trial.missed is not None:
            return [s.operator.stages[gamma_dt].damp(starts[i], loads.get(i)) for i, s in solutes]
        if self._newton.latest.gamma_dt != gamma_dt:
            self._newton.linearize(
                gamma_dt, trial.course.states[-1], trial.course.times[-1], trial.laws
            )
        right = {i: s.space.weighted(starts[i]) / gamma_dt + loads.get(i, 0) for i, s in solutes}
        found, _ = self._newton.latest.solve(right, 1e-3, [0.0] * len(solutes))
        return [found[i] for i in right]

    def _supplied(self, source_terms: SourceTerms, step: Step) -> list[SourceValues]:
        times = [step.data_time(part) for part in self.tableau.samples.tolist()]
        if source_terms.has_series:
            return source_terms.over(step.start, step.end, self.tableau.samples, times)
        return [self._data(source_terms, time) for time in times]

    def _data(self, source_terms: SourceTerms, time: float) -> SourceValues:
        """The same object for as long as nothing changes."""
        return source_terms.at(self._timeline.alike(time))

    def _missed_rates(self, trial: Trial) -> AtPoints:
        """What the gap does not show of the reactions' mean rates. No stage is in the first quarter
        of a step, so a law that depends on time is also taken at the data's samples."""
        tableau, reactions, missed = self.tableau, self._reactions, dict(trial.missed or {})
        if reactions.with_time:
            fractions = [*tableau.fractions[1:], *tableau.samples]
            for part, weight in zip(
                fractions, [*tableau.weights, *-tableau.sample_weights], strict=True
            ):
                rates = trial.laws.rates(trial.course.states[0], trial.step.data_time(part))
                missed |= {i: missed.get(i, 0) + weight * rate for i, rate in rates.items()}
        return missed

    def _missed_loads(self, trial: Trial) -> dict[int, Floats]:
        """What SDIRK2's two samples miss of the data's mean, by a third sample; over γ."""
        gamma = self.tableau.gamma
        loads: dict[int, Floats] = {}
        for i, attempt in enumerate(trial.attempts):
            if attempt.supplied[0] is not attempt.supplied[-1]:
                first = self._data(self._solutes[i].source_terms, trial.step.data_time(0)).load
                middle, last = (supplied.load for supplied in attempt.supplied)
                curvature = (last - middle) / (1 - gamma) - (middle - first) / gamma
                loads[i] = (1 / 3 - gamma - (1 - gamma) * gamma**2) / gamma * curvature
        return loads

    def _data_of_stages(self, supplied: list[SourceValues]) -> list[tuple[Floats, Floats]]:
        """Each stage's load and c_b."""
        if supplied[0] is supplied[-1]:
            return [(supplied[0].load, supplied[0].boundary)] * len(self.tableau.weights)
        loads, boundaries = np.array([s.load for s in supplied]), [s.boundary for s in supplied]
        mix = self.tableau.interpolation
        return list(zip(mix @ loads, mix @ np.array(boundaries), strict=True))
