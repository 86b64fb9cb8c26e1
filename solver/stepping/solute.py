"""The solute's course in time."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import InputError, SolveError, log
from brinkflow.casefile.problem import Problem
from brinkflow.forms import loads, simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.parallel import collective, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.loads import Load
from brinkflow.solver.common.points import Site
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.solve import Flow
from brinkflow.solver.stepping.clock import Clock, ClockState
from brinkflow.solver.stepping.control import StepControl
from brinkflow.solver.stepping.gauges import Gauges
from brinkflow.solver.stepping.schemes import Attempt, Scheme
from brinkflow.solver.stepping.tableaux import TABLEAUX
from brinkflow.solver.stepping.timeline import Timeline
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.contacts import find_contacts
from brinkflow.solver.transport.dual_graph import downwind_order
from brinkflow.solver.transport.exchanges import BUDGET, GAINS, SOURCES, Exchanges
from brinkflow.solver.transport.face_solver import check_finite
from brinkflow.solver.transport.feed import Feed, Supplied
from brinkflow.solver.transport.limiter import Limiter
from brinkflow.solver.transport.space import SoluteSpace
from brinkflow.solver.transport.stage import find_traces

_FAILED = 1e-6


@dataclass(frozen=True)
class _Result:
    """A step after limiting: c, the mean rate of each exchange, and the range that c may have."""

    c: Floats
    mean_rates: Floats
    range: Range


class Transport:
    """Collective throughout. Call `start` or `resume`, then `advance` until the clock is finished.

    Attributes:
        c: What the next step starts from, in the layout of `space`. Users get `concentration()`.
        reading: The latest.
    """

    def __init__(
        self, problem: Problem, mesh: SplitMesh, elements: Elements, flow: Flow, probes: list[Site]
    ) -> None:
        assert problem.schedule is not None
        self._comm, self._schedule, self._has_probes = mesh.comm, problem.schedule, bool(probes)
        self._sampler = sampler = Sampler(problem.regions, mesh, elements, flow.velocity)
        order = downwind_order(mesh, elements, flow.velocity_dofs)
        self.space = space = SoluteSpace(sampler, order, find_contacts(problem, sampler))
        self.cells = TransportCells(problem, sampler, flow, space)
        in_volume = problem.wells or any(map(problem.has, ("source", "solute_source", "decay")))
        load = Load(mesh, loads.source, elements) if in_volume else None
        self._exchanges = Exchanges(problem, sampler, flow, self.cells, load)
        self._feed = Feed(problem, sampler, flow, self.cells, load, self._exchanges.entering)
        balanced = problem.consistent or not problem.has("source")
        self._limiter = Limiter(self.cells, self._exchanges, balanced) if problem.limiter else None
        timeline = Timeline(mesh.comm, problem, self._feed)
        tableau = TABLEAUX[problem.schedule.scheme]
        self.scheme = Scheme(tableau, self.cells, self._feed, timeline, problem.petsc)
        self.clock = Clock(problem.schedule, timeline, tableau)
        self._control = StepControl(space, self.scheme, self._schedule.tolerance, timeline.size)
        self._gauges = Gauges(space, self._exchanges, probes)
        self._budget = np.zeros(len(BUDGET))  # this rank's part
        self._decays = problem.has("decay")
        self._watch_sign = not any(problem.by_region("exact_concentration"))

    def start(self) -> None:
        sampler, elements, extremes = self._sampler, self.space.elements, np.full(2, -np.inf)

        def sample(subcells: Ints, points: Floats) -> Floats:
            values = sampler.inside("initial", subcells, points)
            np.maximum(
                extremes, (-values.min(initial=np.inf), values.max(initial=-np.inf)), out=extremes
            )
            return values

        with collective(self._comm):
            legendre = sampler.project(
                sample, sampler.mesh.everywhere, sampler.rule_degree("initial")
            )
            if self._limiter:
                sample(
                    sampler.mesh.everywhere, simplex.inward(simplex.lattice(elements.dim, 2), 3e-9)
                )
        self.c = self.space.project(legendre[..., 0] @ elements.from_legendre)
        low, high = reduce(self._comm, extremes, MPI.MAX).tolist()
        self._range = Range(-low, high, -low)
        if self._limiter:
            self._limiter.start(self.c, self._range.bounds)
        self._begin({})
        self.initial_mass = self.reading.mass

    def state(self) -> dict[str, Any]:
        """All that `resume` needs beside `moments()`, as JSON holds it."""
        return {
            "clock": dataclasses.asdict(self.clock.state),
            "bounds": list(self._range.bounds),
            "least_given": self._range.least_given,
            **self._control.state(),
            **self._gauges.state(),
            "initial_mass": self.initial_mass,
            "mass": self.reading.mass,
            "budget": dict(zip(BUDGET, self.reading.budget.tolist(), strict=True)),
        }

    def moments(self) -> Floats:
        """`c` in the scalar basis; shape (subcells, terms). Per rank."""
        return self.c.take(self.space.dofs)

    def resume(self, moments: Floats, state: dict[str, Any]) -> None:
        self.c = self.space.project(moments)  # which changes it only if a contact has gone
        self.clock.resume(ClockState(**state["clock"]))
        low, high = state["bounds"]
        self._range = Range(low, high, state.get("least_given", low))
        self.initial_mass = state["initial_mass"]
        if self._comm.rank == 0:
            self._budget[:] = [state["budget"][term] for term in BUDGET]
        self._begin(state)
        size = reduce(self._comm, abs(self._gauges.stored) @ abs(self.c))
        if abs(self.reading.mass - state["mass"]) > 1e-9 * size:
            raise InputError(
                "porosity or retardation has changed since the checkpoint, so the budget could not "
                "close. Put it back, or run without --restart.",
                "region",
            )

    def concentration(self) -> Floats:
        """c within its bounds, in the scalar basis; shape (subcells, terms)."""
        return self._shown().take(self.space.dofs)

    def budget(self) -> dict[str, float]:
        """The summary's `transport.budget` table."""
        terms = dict(zip(BUDGET, self.reading.budget.tolist(), strict=True))
        terms = {"initial": self.initial_mass, "final": self.reading.mass} | terms
        most = max(map(abs, terms.values()))
        return terms | {"error": float(self._misfit() / most) if most else 0.0}

    def advance(self) -> bool:
        """Take one step, and return whether a frame is due."""
        with self.space.kernels.without_subnormals():
            attempt, result, error = self._good_step()
        step, self.c, self._range = attempt.step, result.c, result.range
        self._budget += self._exchanges.budget(step.length * result.mean_rates)
        supplied = [data.rates.sum() for data in attempt.supplied]
        self._budget[SOURCES] += step.length * self.scheme.tableau.sample_weights @ supplied
        self._read(step.end, self._rates(attempt, result), attempt.supplied[-1])
        self._check_budget()
        self._check_sign()
        return self.clock.accept(step, error)

    def _good_step(self) -> tuple[Attempt, _Result, float | None]:
        """The next step that is accurate enough, and its error over the tolerance."""
        while True:
            attempt = self.scheme.attempt(self.c, self.clock.propose())
            result = self._limited(attempt)
            if self._schedule.step:
                return attempt, result, None
            error = self._control.error(attempt, result.c)
            if error <= 1:
                return attempt, result, error
            self.clock.reject(attempt.step, error)

    def _limited(self, attempt: Attempt) -> _Result:
        length, rates = attempt.step.length, self._exchanges.rates(attempt.mean)
        durations = (length * self.scheme.tableau.sample_weights).tolist()
        wider = self._range.widened(attempt.supplied, durations, self._decays)
        if self._limiter is None:
            return _Result(attempt.c, rates, wider)
        c = attempt.c.copy()
        left = self._limiter.limit(c, length * attempt.mean, length * rates, length, wider.bounds)
        return _Result(c, left / length, wider)

    def _rates(self, attempt: Attempt, result: _Result) -> list[Floats]:
        """Those that `Gauges.read` takes."""
        now = result.mean_rates if result.c is attempt.mean else self._exchanges.rates(result.c)
        if self._limiter is None:
            return [now]
        last = result.mean_rates + self._exchanges.rates(attempt.c - attempt.mean)
        return [now, result.mean_rates, self._limiter.plausible(last, 1, result.range.bounds)]

    def _shown(self) -> Floats:
        return self._limiter.flattened(self.c, self._range.bounds) if self._limiter else self.c

    def _begin(self, state: dict[str, Any]) -> None:
        """Complete c at the clock's time, and read it."""
        time = self.clock.state.time
        supplied = self._feed.at(time)
        self.c[self.space.first_boundary :] = supplied.boundary
        find_traces(self.cells, self.c, supplied.load, 1e-30 * self._schedule.end)
        self._control.begin(self.c, state)
        self._gauges.begin(state)
        self._read(time, [self._exchanges.rates(self.c)], supplied)

    def _read(self, time: float, rates: list[Floats], supplied: Supplied) -> None:
        c = self._shown() if self._has_probes else self.c
        self.reading = self._gauges.read(time, c, self._budget, supplied.rates[:-1], rates)
        check_finite(self.reading.mass, time)
        if self._limiter:  # between the limiter's points a polynomial may pass a bound a little
            np.clip(self.reading.probes, *self._range.bounds, out=self.reading.probes)

    def _misfit(self) -> float:
        return abs(self.reading.mass - self.initial_mass - GAINS @ self.reading.budget)

    def _check_budget(self) -> None:
        """The scheme conserves solute, so a budget that does not close is a failed solve."""
        allowed = _FAILED * (abs(self.initial_mass) + abs(self.reading.budget).sum())
        if self._misfit() > allowed:  # the terms may be small only because c changes sign
            volume, capacity = self.space.mesh.volume, self.space.stored[:, self.space.modes]
            volume, density = reduce(self._comm, [volume.sum(), (capacity / volume).max(initial=0)])
            norm = max(self._control.largest_norm, self.space.norm(self.c))
            if self._misfit() > allowed + _FAILED * density * np.sqrt(volume) * norm:
                raise SolveError(
                    f"the transport solve is not accurate: the budget is off by {self._misfit():g} "
                    f"at t = {self.reading.time:g}. Check [solver], or shorten time.step."
                )

    def _check_sign(self) -> None:
        """Warn, once, when a source has taken away more solute than there was."""
        if self._watch_sign and self._range.low < 0 <= self._range.least_given:
            low, high = self.space.extremes(self.c)
            least, most = reduce(self._comm, [-low.min(initial=0), high.max(initial=0)], MPI.MAX)
            if least > 1e-6 * most:
                self._watch_sign = False
                log.warning(
                    "The concentration falls below zero at t = %g, since a negative solute_source "
                    "takes solute away whether there is any or not. For an uptake that ends when "
                    "the solute does, give decay instead.",
                    self.reading.time,
                )
