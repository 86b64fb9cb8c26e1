"""The solute's course in time."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.errors import InputError, SolveError
from brinkflow.casefile.expression import Floats
from brinkflow.forms import elements, loads
from brinkflow.meshes.parallel import Ints, collective, reduce
from brinkflow.solver.common.kernels import load_kernels
from brinkflow.solver.common.loads import Load
from brinkflow.solver.common.points import Site
from brinkflow.solver.common.rows import Rows
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.solve import Flow
from brinkflow.solver.stepping.clock import Clock, ClockState
from brinkflow.solver.stepping.control import StepControl
from brinkflow.solver.stepping.schemes import Attempt, Scheme
from brinkflow.solver.stepping.timeline import Timeline
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.dual_graph import downwind_order
from brinkflow.solver.transport.edge_solver import check_finite
from brinkflow.solver.transport.exchanges import BUDGET, GAINS, SOURCES, Exchanges
from brinkflow.solver.transport.feed import Feed, Supplied
from brinkflow.solver.transport.limiter import Bounds, Limiter
from brinkflow.solver.transport.space import SoluteSpace

_FAILED = 1e-6


@dataclass(frozen=True)
class Reading:
    """The whole domain at one time; the same on every rank.

    Attributes:
        budget: The terms of BUDGET so far.
        leaving: The rate at which solute leaves by each boundary, then by each well.
    """

    time: float
    mass: float
    budget: Floats
    leaving: Floats
    probes: Floats


@dataclass(frozen=True)
class _Result:
    """A step after limiting: c, what left by each exchange, and the rates at the step's end."""

    c: Floats
    leaving: Floats
    rates: Floats
    bounds: Bounds


class Transport:
    """Collective throughout. Call `start` or `resume`, then `advance` until the clock is finished.

    Attributes:
        c: The concentration, in the layout of `space`.
        reading: The latest.
    """

    def __init__(self, sampler: Sampler, flow: Flow, probes: list[Site]) -> None:
        problem, mesh, degree = sampler.problem, sampler.mesh, sampler.degree
        assert problem.schedule is not None
        self._sampler, self._comm, self._schedule = sampler, mesh.comm, problem.schedule
        order = downwind_order(load_kernels(mesh.comm, degree), mesh, degree, flow.velocity_dofs)
        self.space = space = SoluteSpace(sampler, order)
        self.cells = TransportCells(sampler, flow, space)
        in_volume = problem.wells or any(map(problem.has, ("source", "solute_source", "decay")))
        load = Load(mesh, loads.source, degree) if in_volume else None
        self._exchanges = Exchanges(sampler, flow, self.cells, load)
        self._feed = Feed(sampler, flow, self.cells, load, self._exchanges.entering)
        timeline = Timeline(mesh, self._feed.varying(), problem.varying(), problem.schedule.end)
        balanced = problem.consistent or not problem.has("source")
        self._limiter = Limiter(self.cells, self._exchanges, balanced) if problem.limiter else None
        self.scheme = Scheme(problem.schedule.scheme, self.cells, self._feed, problem.petsc)
        self.clock = Clock(problem.schedule, timeline.switches, self.scheme.order)
        self._control = StepControl(space, self.scheme, timeline, problem.schedule.tolerance)

        self._stored = space.load(sampler.everywhere, space.stored)
        self._probes = Rows(space.kernels, len(probes))
        for index, site in enumerate(probes):
            self._probes.add(index, space.dofs[site.triangles], site.weights)
        self._budget = np.zeros(len(BUDGET))  # this rank's part
        self._bounds: Bounds = (np.inf, -np.inf)

    def start(self) -> None:
        sampler, degree, extremes = self._sampler, self.space.degree, np.full(2, -np.inf)

        def sample(triangles: Ints, points: Floats) -> Floats:
            values = sampler.inside("initial", triangles, points)
            np.maximum(
                extremes, (-values.min(initial=np.inf), values.max(initial=-np.inf)), out=extremes
            )
            return values

        with collective(self._comm):
            legendre = sampler.project(sample, sampler.everywhere, sampler.rule_degree("initial"))
            if self._limiter:
                sample(sampler.everywhere, elements.lattice(2) * (1 - 3e-9) + 1e-9)
        self.c = self.space.project(legendre[..., 0] @ elements.legendre_to_scalar(degree))
        low, high = reduce(self._comm, extremes, MPI.MAX)
        self._bounds = (-low, high)
        if self._limiter:
            self._limiter.start(self.c, self._bounds)
        self._read_at_rest()
        self.initial_mass = self.reading.mass
        self._control.largest_norm = self.space.norm(self.c)

    def state(self) -> dict[str, Any]:
        """All that `resume` needs beside the concentration, as JSON holds it."""
        return {
            "clock": dataclasses.asdict(self.clock.state),
            "bounds": [float(bound) for bound in self._bounds],
            "largest_norm": self._control.largest_norm,
            "initial_mass": self.initial_mass,
            "mass": self.reading.mass,
            "budget": dict(zip(BUDGET, self.reading.budget.tolist(), strict=True)),
        }

    def resume(self, concentration: Floats, state: dict[str, Any]) -> None:
        """`concentration` has a row for each subtriangle, as from `concentration()`."""
        self.c = np.zeros(self.space.size)
        self.c[self.space.dofs] = concentration
        self.clock.resume(ClockState(**state["clock"]))
        self._bounds, self._control.largest_norm = tuple(state["bounds"]), state["largest_norm"]
        self.initial_mass = state["initial_mass"]
        if self._comm.rank == 0:
            self._budget[:] = [state["budget"][term] for term in BUDGET]
        self._read_at_rest()
        size = reduce(self._comm, abs(self._stored) @ abs(self.c))
        if abs(self.reading.mass - state["mass"]) > 1e-9 * size:
            raise InputError(
                "porosity or retardation has changed since the checkpoint, so the budget could not "
                "close. Put it back, or run without --restart.",
                "region",
            )

    def concentration(self) -> Floats:
        """c in the scalar basis; shape (triangles, dimension). Per rank."""
        return self.c.take(self.space.dofs)

    def budget(self) -> dict[str, float]:
        """The summary's `transport.budget` table."""
        terms = dict(zip(BUDGET, self.reading.budget.tolist(), strict=True))
        terms = {"initial": self.initial_mass, "final": self.reading.mass} | terms
        most = max(map(abs, terms.values()))
        return terms | {"error": float(self._misfit() / most) if most else 0.0}

    def advance(self) -> bool:
        """Take one step, and return whether a frame is due."""
        before = self.space.kernels.flush_subnormals(1)
        try:
            attempt, result, error = self._good_step()
        finally:
            self.space.kernels.flush_subnormals(before)
        step, self.c, self._bounds = attempt.step, result.c, result.bounds
        self._budget += self._exchanges.budget(result.leaving)
        for weight, supplied in zip(self.scheme.weights, attempt.supplied, strict=True):
            self._budget[SOURCES] += step.length * weight * supplied.rates.sum()
        self._read(step.end, result.rates, attempt.supplied[-1])
        self._check_budget()
        return self.clock.accept(step, error)

    def _misfit(self) -> float:
        return abs(self.reading.mass - self.initial_mass - GAINS @ self.reading.budget)

    def _check_budget(self) -> None:
        """The scheme conserves solute, so a budget that does not close is a failed solve."""
        allowed = _FAILED * (abs(self.initial_mass) + abs(self.reading.budget).sum())
        if self._misfit() > allowed:  # the terms may be small only because c changes sign
            area, capacity = self.space.mesh.area, self.space.stored[:, self.space.modes]
            volume, density = reduce(self._comm, [area.sum(), (capacity / area).max(initial=0)])
            norm = max(self._control.largest_norm, self.space.norm(self.c))
            if self._misfit() > allowed + _FAILED * density * np.sqrt(volume) * norm:
                raise SolveError(
                    f"the transport solve is not accurate: the budget is off by {self._misfit():g} "
                    f"at t = {self.reading.time:g}. Check [solver], or shorten time.step."
                )

    def _good_step(self) -> tuple[Attempt, _Result, float | None]:
        """The next step that is accurate enough, and its error over the tolerance."""
        while True:
            step, repeats = self.clock.propose(), self.clock.state.count
            if self._schedule.step or not self._control.is_due(repeats, not self._feed.varies):
                attempt = self.scheme.attempt(self.c, step)
                return attempt, self._limited(attempt), None
            error = 1.0
            if self._control.sees_data(step):
                attempt = self.scheme.attempt(self.c, step)
                result = self._limited(attempt)
                limited = result.c if self._limiter else None
                error = self._control.error(attempt, limited, repeats)
                if error <= 1:
                    return attempt, result, error
            self.clock.reject(step, error)

    def _limited(self, attempt: Attempt) -> _Result:
        length, rates = attempt.step.length, self._exchanges.rates(attempt.c)
        mean_rates = rates if attempt.mean is attempt.c else self._exchanges.rates(attempt.mean)
        if self._limiter is None:
            return _Result(attempt.c, length * mean_rates, rates, self._bounds)
        c, bounds = attempt.c.copy(), self._widened(length, attempt.supplied)
        leaving = self._limiter.limit(c, length * attempt.mean, length * mean_rates, length, bounds)
        rates = self._limiter.plausible(rates + leaving / length - mean_rates, 1, bounds)
        return _Result(c, leaving, rates, bounds)

    def _widened(self, length: float, supplied: list[Supplied]) -> Bounds:
        """The maximum principle: to the data seen so far, to zero by decay, and by the source."""
        ranges = np.array([stage.ranges for stage in supplied])
        high, low = np.maximum(ranges[:, ::2].max(axis=0), (self._bounds[1], -self._bounds[0]))
        if self._sampler.problem.has("decay"):
            high, low = max(high, 0), max(low, 0)
        rise, fall = length * np.dot(self.scheme.weights, ranges[:, 1::2])
        return -low - fall, high + rise

    def _read_at_rest(self) -> None:
        """A reading at the clock's time, with no step behind it."""
        time = self.clock.state.time
        supplied = self._feed.at(time)
        self.c[self.space.first_boundary :] = supplied.boundary
        self._read(time, self._exchanges.rates(self.c), supplied)

    def _read(self, time: float, rates: Floats, supplied: Supplied) -> None:
        leaving = self._exchanges.gauged(rates)
        leaving[len(self._sampler.problem.boundaries) :] -= supplied.rates[:-1]
        parts = ([self._stored @ self.c], self._budget, leaving, self._probes(self.c))
        total = reduce(self._comm, np.concatenate(parts))
        check_finite(total[0], time)
        gauges, probes = 1 + len(BUDGET), 1 + len(BUDGET) + len(leaving)
        if self._limiter:  # between the limiter's points a polynomial may pass a bound a little
            total[probes:] = np.clip(total[probes:], *self._bounds)
        self.reading = Reading(
            time, float(total[0]), total[1:gauges], total[gauges:probes], total[probes:]
        )
