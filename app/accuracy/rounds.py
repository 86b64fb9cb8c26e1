"""The rounds of [accuracy].

Each round solves the case on one mesh at two degrees, and estimates the errors of the results. If
some are too large, it refines the mesh where it matters to those, or shortens the steps, or both.
The answer is the last round's solve at the higher degree.
"""

import logging
import math
import resource
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from brinkflow.accuracy import refining, steps
from brinkflow.accuracy.errors import Estimate, Round, default_keys, estimate
from brinkflow.accuracy.pilot import Pilot
from brinkflow.accuracy.printed import with_error
from brinkflow.accuracy.results import Number, named_keys, numbers_of
from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import BrinkflowError, InputError, SolveError, log, naming
from brinkflow.core.parallel import reduce
from brinkflow.meshes.adaptive.mesh import AdaptiveMesh, CannotRefine
from brinkflow.meshes.capacity import total_memory
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.observers import Observer
from brinkflow.solving import Outcome

#: The shares of the error allowed that the mesh and the steps may each take.
_FOR_SPACE = 0.6
_FOR_TIME = 0.4
#: Steps are not shortened while their error is below this fraction of the mesh's.
_BESIDE_SPACE = 0.3
#: A round has gained little unless the worst error has fallen to this fraction of its least so far.
_GAIN = 0.75
#: After so many such rounds in a row, or so many in all, the results are given up.
_MOST_STALLS = 8
_MOST_ROUNDS = 40
#: The share of the memory that a round is planned to take, and how its need grows with the cells.
_OF_MEMORY = 0.7
_MEMORY_POWER = 1.2


@dataclass(frozen=True)
class Plan:
    """All that is known before a round is solved. It is plain JSON, and enough to go on from.

    Attributes:
        rounds: Those before it.
        history: That of its mesh.
        halvings: Of the case's own time steps.
        refined_for, has_hidden_errors: As in `Round`.
        excesses: For each round before it, the worst error over that allowed.
    """

    rounds: list[Round] = field(default_factory=list)
    history: list[Any] = field(default_factory=list)
    halvings: int = 0
    refined_for: list[str] = field(default_factory=list)
    has_hidden_errors: bool = False
    excesses: list[float] = field(default_factory=list)


class NotMet(BrinkflowError):
    """A run whose results are kept, but do not meet its tolerance.

    Attributes:
        result: The best run's `Result`, if it was run from Python.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Keeper(ABC):
    """Makes the solves at the higher degree, and keeps their results. Collective.

    Attributes:
        observers: They are to be told of the other solves.
    """

    observers: Sequence[Observer] = ()

    @abstractmethod
    def solve(self, plan: Plan, problem: Problem, mesh: SplitMesh) -> Outcome:
        """Solve a round. The results of the one before stay."""

    @abstractmethod
    def keep(self) -> None:
        """Let the latest solve's results take the place of those before."""


@dataclass(frozen=True)
class Answer:
    """The last round's solve, whose summary has the table `accuracy`.

    Attributes:
        shortfall: If the tolerance is not met, a message that says why, and what would help.
    """

    outcome: Outcome
    mesh: SplitMesh
    degree: int
    shortfall: str = ""


def higher_degree(problem: Problem) -> int:
    """The degree of the answer, which is at least the case's.

    Degree 3 reaches a tolerance soonest, but 3D has only two. Nor does a third help a water table,
    whose cells have one wet share each.
    """
    return max(problem.degree, 2 if problem.dim == 3 or problem.is_unconfined else 3)


class Rounds:
    """Runs a problem that has [accuracy], from the round of this plan and mesh on. Collective.

    Args:
        started: The `time.perf_counter()` from which the summary's seconds count.
    """

    def __init__(
        self, problem: Problem, plan: Plan, mesh: AdaptiveMesh, keeper: Keeper, started: float
    ) -> None:
        assert problem.accuracy is not None
        self._problem = problem
        self._asked = problem.accuracy
        self._plan = plan
        self._mesh = mesh
        self._keeper = keeper
        self._started = started
        self._comm = mesh.mesh.comm
        self._degree = higher_degree(problem)
        self._limits = [solute.limit for solute in problem.solutes]
        self._memory_at_start = self._memory_taken()
        #: The named results, as they were last seen. A finer mesh may lose one.
        self._named: dict[str, Number] = {}
        self._best: _Solved | None = None

    def run(self) -> Answer:
        """A round that fails ends the run. Unless it is the first, the one before is the answer."""
        with naming(file=self._problem.file):
            self._check_first_mesh()
            try:
                while not self._round():
                    pass
            except _GivenUp as reason:
                return self._answer(str(reason))
            except (SolveError, InputError, CannotRefine) as error:
                if self._best is None:
                    raise
                cause = error.message if isinstance(error, InputError) else error
                return self._answer(f"The next round failed: {cause}")
        return self._answer("")

    def _round(self) -> bool:
        """Solve the round that is planned, and plan the next. Returns whether none is needed."""
        plan, mesh = self._plan, self._mesh.mesh
        may_double = not plan.rounds or (
            plan.rounds[-1].has_doubled_steps or plan.rounds[-1].halvings < plan.halvings
        )
        with ExitStack() as stack:

            def run_pilot() -> Pilot:
                with _logs_withheld():
                    found = Pilot(
                        self._at(self._degree - 1), mesh, self._keeper.observers, may_double
                    )
                return stack.enter_context(closing(found))

            # The first pilot shows soon whether the results exist. Later ones wait, so that two
            # solves do not hold their matrices at once.
            pilot = None if plan.rounds else run_pilot()
            if pilot:
                self._wanted(pilot.numbers, None)
            with _logs_withheld() as warnings:
                outcome = self._keeper.solve(plan, self._at(self._degree), mesh)
            pilot = pilot or run_pilot()

            numbers = numbers_of(self._problem, outcome.summary)
            found = self._findings(numbers, pilot)
            wanted = self._wanted(numbers, found)
            rounds = [*plan.rounds, replace(found, residuals=pilot.residuals(wanted))]
            estimates = [self._estimate(number, rounds) for number in wanted]
            self._keeper.keep()
            self._best = _Solved(outcome, mesh, rounds, estimates, warnings)
            log.info("%s", _progress(rounds, estimates))
            if all(each.is_met for each in estimates):
                return True
            self._plan_next(rounds, estimates, pilot)
        return False

    def _at(self, degree: int) -> Problem:
        """The problem at a degree, with the steps that are planned."""
        schedule = self._problem.schedule
        schedule = schedule and steps.shortened(schedule, self._plan.halvings)
        return replace(self._problem, degree=degree, schedule=schedule)

    def _wanted(self, numbers: Mapping[str, Number], latest: Round | None) -> list[Number]:
        if self._asked.results is None:
            keys = default_keys(numbers, latest, self._limits) if latest else []
            if latest and not keys:
                raise InputError(
                    "this case has no flux, peak or probe to be accurate in. Name some results, or "
                    "add [probes].",
                    "accuracy.results",
                )
            return [numbers[key] for key in keys]
        keys = list(self._named) or named_keys(self._asked.results, numbers)
        self._named = {
            key: numbers.get(key) or replace(self._named[key], value=None) for key in keys
        }
        return list(self._named.values())

    def _findings(self, numbers: Mapping[str, Number], pilot: Pilot) -> Round:
        scales = pilot.scales({**self._named, **numbers})
        changes = pilot.changes_by_steps(scales)
        earlier = self._plan.rounds[-1] if self._plan.rounds else None
        from_steps = dict(earlier.from_steps) if earlier else {}
        if earlier and earlier.halvings < self._plan.halvings and pilot.has_doubled_steps:
            from_steps = {key: from_steps.get(key, 0.0) + by for key, by in changes.items()}
        return Round(
            cells=self._mesh.mesh.counts.cells,
            values={key: each.value for key, each in numbers.items()},
            lower={key: each.value for key, each in pilot.numbers.items()},
            halvings=self._plan.halvings,
            time_errors={key: pilot.error_per_change * abs(by) for key, by in changes.items()},
            from_steps=from_steps,
            roughness=pilot.roughness(numbers),
            scales=scales,
            refined_for=self._plan.refined_for,
            has_hidden_errors=self._plan.has_hidden_errors,
            has_doubled_steps=pilot.has_doubled_steps,
        )

    def _estimate(self, number: Number, rounds: Sequence[Round]) -> Estimate:
        solute = number.goal.solute
        limit = None if solute is None else self._limits[solute]
        return estimate(number, rounds, self._asked.tolerance, limit)

    def _plan_next(self, rounds: list[Round], estimates: Sequence[Estimate], pilot: Pilot) -> None:
        excesses = [*self._plan.excesses, max(each.excess for each in estimates)]
        stalls = _stalls(excesses)
        if stalls >= _MOST_STALLS or len(rounds) >= _MOST_ROUNDS:
            raise _GivenUp(
                "Its error has stopped falling. It may have no finite value, as at a well or a "
                "sharp corner: name other results, or give a larger tolerance."
            )
        halvings = self._plan.halvings + self._needs_shorter_steps(estimates)
        pursued = [
            each.number
            for each in estimates
            if not each.is_confirmed or each.in_space > _FOR_SPACE * each.allowed
        ]
        has_hidden_errors = False
        if pursued:
            goals = [number.goal for number in pursued]
            marker = refining.Marker(self._problem, self._mesh, pilot.survey, goals, stalls)
            self._mesh, has_hidden_errors = self._next_mesh(marker, len(rounds))
        keys = [number.key for number in pursued]
        self._plan = Plan(rounds, self._mesh.history, halvings, keys, has_hidden_errors, excesses)

    def _needs_shorter_steps(self, estimates: Sequence[Estimate]) -> bool:
        schedule = self._at(self._degree).schedule
        are_too_long = any(
            each.in_time > max(_FOR_TIME * each.allowed, _BESIDE_SPACE * each.in_space)
            for each in estimates
        )
        if schedule and are_too_long and not steps.can_shorten(schedule):
            raise _GivenUp(
                'The steps cannot be made shorter. Use time.scheme = "sdirk4" without a fixed '
                "step, or give a larger tolerance."
            )
        return are_too_long

    def _next_mesh(self, marker: refining.Marker, rounds: int) -> tuple[AdaptiveMesh, bool]:
        """If the usual marks give too many cells, fewer may do."""
        fitting = self._cells_that_fit()
        most = min(self._asked.most_cells or math.inf, fitting)
        for effort in (1.0, 0.7):
            marks = marker.marks(effort)
            if (cells := self._mesh.cells_after(marks.cells, marks.axes)) <= most:
                mesh = refining.refined(self._problem, self._mesh, marks, rounds)
                if (cells := mesh.mesh.counts.cells) <= most:
                    return mesh, marks.has_hidden_errors
        limit, cure = "the memory holds", "Use more machines"
        if most < fitting:
            limit, cure = f"accuracy.most_cells = {most}", "Raise that"
        raise _GivenUp(
            f"The next mesh would have {cells} cells, more than {limit}. {cure}, or give a larger "
            "tolerance."
        )

    def _cells_that_fit(self) -> float:
        """The most cells that the memory holds, judged by what the rounds so far have taken."""
        free = _OF_MEMORY * total_memory(self._comm) - self._memory_at_start
        taken = self._memory_taken() - self._memory_at_start
        if taken <= 0 or free <= 0:  # earlier work of this process has hidden it
            return math.inf
        return float(self._mesh.mesh.counts.cells * (free / taken) ** (1 / _MEMORY_POWER))

    def _memory_taken(self) -> float:
        """The most bytes that the ranks have held so far."""
        return float(reduce(self._comm, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))

    def _check_first_mesh(self) -> None:
        cells, most = self._mesh.mesh.counts.cells, self._asked.most_cells
        if most is not None and cells > most:
            raise InputError(
                f"the mesh has {cells} cells already. Give more, or start from a coarser mesh.",
                "accuracy.most_cells",
            )

    def _answer(self, reason: str) -> Answer:
        best = self._best
        assert best is not None
        for record in best.warnings:
            log.handle(record)
        estimates = best.estimates
        summary = dict(best.outcome.summary)
        seconds = summary.pop("seconds")
        total = self._comm.bcast(time.perf_counter() - self._started)
        summary["accuracy"] = {
            "tolerance": self._asked.tolerance,
            "met": not reason,
            "results": [each.number.key for each in estimates],
            "values": [each.number.value for each in estimates],
            "errors": [each.error for each in estimates],
            "errors_in_time": [each.in_time for each in estimates],
            "cells": [each.cells for each in best.rounds],
            "degree": self._degree,
        }
        summary["seconds"] = seconds | {"accuracy": total - seconds["total"], "total": total}
        if reason:
            worst = max(estimates, key=lambda each: (not each.is_met, each.excess))
            reason = (
                f"the tolerance of {self._asked.tolerance:g} is not met: {_described(worst)}. "
                f"{reason}"
            )
        return Answer(replace(best.outcome, summary=summary), best.mesh, self._degree, reason)


@dataclass(frozen=True)
class _Solved:
    """A round that has finished, with all the rounds up to it, and what its solve warned of."""

    outcome: Outcome
    mesh: SplitMesh
    rounds: list[Round]
    estimates: list[Estimate]
    warnings: list[logging.LogRecord]


class _GivenUp(Exception):
    """No further round can be made. The message says why, and what would help."""


def _stalls(excesses: Sequence[float]) -> int:
    """The number of the latest rounds in a row that have gained little.

    The first two do not count. One has no change to go by, and the other no rate.
    """
    stalls, least = 0, math.inf
    for excess in excesses[2:]:
        stalls = 0 if excess <= _GAIN * least else stalls + 1
        least = least if stalls else excess
    return stalls


def _progress(rounds: Sequence[Round], estimates: Sequence[Estimate]) -> str:
    worst = max(estimates, key=lambda each: each.excess)
    return f"Round {len(rounds)}, on {rounds[-1].cells} cells: {_described(worst)}."


def _described(found: Estimate) -> str:
    text = f"{found.number.key} is {with_error(found.number.value, found.error)}"
    return text if found.is_confirmed else f"{text}, by one mesh alone"


@contextmanager
def _logs_withheld() -> Iterator[list[logging.LogRecord]]:
    """Drops what the block logs, and collects its warnings. Every round would repeat them."""
    warnings: list[logging.LogRecord] = []

    def withhold(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings.append(record)
        return False

    log.addFilter(withhold)
    try:
        yield warnings
    finally:
        log.removeFilter(withhold)
