"""One solute's state: its concentration, its bounds, and what is reported of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.graph import solutes_in
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.stepping.budget import Budget
from brinkflow.solver.stepping.probes import Probes
from brinkflow.solver.stepping.sampled_materials import with_averaged_capacity
from brinkflow.solver.stepping.sign import NEGLIGIBLE, overdrawn_by
from brinkflow.solver.transport.bounds import Bounds, Range, check_finite
from brinkflow.solver.transport.end_rates import carried_out
from brinkflow.solver.transport.mixing import Mixing
from brinkflow.solver.transport.operators import TransportOperator
from brinkflow.solver.transport.scaling_limiter import ScalingLimiter
from brinkflow.solver.transport.source_term import Varying
from brinkflow.solver.transport.source_terms import SourceTerms, SourceValues
from brinkflow.solver.transport.stage import find_traces


@dataclass(frozen=True)
class Reading:
    """What the history reports of a solute at one time; the same on every rank.

    Attributes:
        budget: The terms of BUDGET so far.
        leaving: The rate at which solute leaves by each boundary, then by each well.
    """

    time: float
    mass: float
    budget: Floats
    leaving: Floats
    probes: Floats


class Solute:
    """Collective throughout. Call `start` or `resume` first, and then `read`.

    Attributes:
        view: The problem as this solute sees it.
        c: The scheme's own solution, in the layout of `space`. Users get `concentration()`.
        range: The bounds of the true concentration.
        reading: The latest.
    """

    def __init__(
        self,
        name: str,
        view: Problem,
        sampler: Sampler,
        operator: TransportOperator,
        load: Load | None,
        probes: list[PointEvaluator],
    ) -> None:
        self.name, self.view, self._load = name, view, load
        self.space, self._comm = operator.space, sampler.mesh.comm
        self._probes = Probes(self.space, probes)
        self._everywhere = ScalingLimiter(self.space)
        self._at_probes = ScalingLimiter(self.space, self._probes.subcells)
        self._limited: Floats | None = None
        self._label = f" of {name}" if view.named else ""
        self.budget = Budget(view, operator, self._label)
        self.follow(operator, sampler)
        is_signed = any(own.signed for own in view.solutes if own.name == name)
        self._is_signed = is_signed or any(view.by_region("exact_concentration"))
        self._checked = 0.0
        self.decays = view.has("decay")
        on_boundaries = view.on_boundaries("rejection")
        self.is_rejected = view.has("rejection") or any(not q.is_zero for q in on_boundaries)

    def follow(self, operator: TransportOperator, sampler: Sampler) -> None:
        """Go on in the flow of these two."""
        self.operator, self.sampler = operator, sampler
        self.source_terms = self._source_terms(operator.fluxes.entering)
        self.budget.follow(operator)

    def varying(self) -> list[Varying]:
        """Its data that depend on time."""
        return list(
            (self._source_terms(None) if self.view.flow_varies else self.source_terms).varying()
        )

    def start(self) -> None:
        """Take the initial values."""
        sampler, elements, extremes = self.sampler, self.space.elements, np.full(2, -np.inf)

        def sample(subcells: Ints, points: Floats) -> Floats:
            low, high = sampler.extremes("initial", subcells, points)
            np.maximum(extremes, (-low, high), out=extremes)
            return sampler.inside("initial", subcells, points)

        everywhere, limiter = sampler.mesh.everywhere, self.operator.limiter
        with collective(self._comm):
            legendre = sampler.project(sample, everywhere, sampler.rule_degree("initial"))
            if limiter:
                sample(everywhere, simplex.inward(simplex.lattice(elements.dim, 2), 3e-9))
        self.c = self.space.project(legendre[..., 0] @ elements.from_legendre)
        low, high = reduce(self._comm, extremes, MPI.MAX).tolist()
        self.range = Range(-low, high, -low)
        self._begin(0.0)
        self.budget.start(self.c)

    def state(self) -> dict[str, Any]:
        """All that `resume` needs beside `moments()`, as JSON holds it."""
        held = {"bounds": list(self.range.bounds), "least_given": self.range.least_given}
        return held | self.budget.state()

    def moments(self) -> Floats:
        """`c` in the scalar basis; shape (subcells, terms). Per rank."""
        return self.c.take(self.space.dofs)

    def resume(self, time: float, moments: Floats, state: dict[str, Any]) -> None:
        self.c = self.space.project(moments)  # which changes it only if a contact has gone
        low, high = state["bounds"]
        self.range = Range(low, high, state.get("least_given", low))
        self._begin(time)
        self.budget.resume(self.c, with_averaged_capacity(self.sampler, moments, state))

    def concentration(self) -> Floats:
        """c within its bounds, in the scalar basis; shape (subcells, 1, terms)."""
        return self._shown(self._everywhere)[:, None]

    @property
    def limits(self) -> Bounds:
        """What `concentration()` can pass by rounding errors only."""
        return self.range.bounds if self.operator.limiter else (-np.inf, np.inf)

    def diffusive_flux(self) -> Floats:
        """Shape (subcells, dim, terms). Per rank."""
        return self.operator.cells.diffusive_flux(self.c)

    def read(self, time: float, supplied: SourceValues, flow: Flow | None = None) -> None:
        """Renew `reading`. `flow` is that of this time, if the carrier's is not."""
        operator, injected, count = self.operator, supplied.injected, len(self.view.boundaries)
        check_finite(self.budget.mass, time)
        more = np.concatenate([np.zeros(count), -injected])
        if flow is not None and flow is not operator.flow:
            flows = (flow, Mixing(self.space, flow)), (operator.flow, operator.cells.mixing)
            now, mean = (carried_out(operator.cells, *each, self.c, count) for each in flows)
            now_in, mean_in = (wells.injecting for _, wells in flows)
            more = now - mean - np.r_[np.zeros(count), injected * now_in / mean_in.clip(1e-300)]
        leaving = self.budget.rates(self.c) + reduce(self._comm, more)
        self._limited = None
        probes = self._probes(self._shown(self._at_probes)) if self._probes.count else np.zeros(0)
        if operator.limiter:  # between its points a polynomial may pass a bound a little
            probes = probes.clip(*self.range.bounds)
        self.reading = Reading(time, self.budget.mass, self.budget.terms, leaving, probes)

    @property
    def is_signed(self) -> bool:
        """Whether it is meant to be negative, by its key, its data or its exact solution."""
        return self._is_signed or self.range.least_given < 0

    def check_sign(self, solutes: Sequence["Solute"]) -> None:
        """Refuse a source that has taken more than there was. `solutes` are all of the case."""
        span, self._checked = (self._checked, self.reading.time), self.reading.time
        if self.is_signed or self.range.low >= 0:
            return
        laws = [law.components[0] for law in self.view.by_region("reaction") if law]
        follows_others = any(solutes[j] is not self for j in solutes_in(*laws))
        if follows_others and any(other.is_signed and other.range.low < 0 for other in solutes):
            return
        least, most = self.space.span(self.c)
        if -least <= NEGLIGIBLE * most:
            return
        if key := overdrawn_by(self.view, self.space.mesh, self.space.means(self.c), most, span):
            when = "" if self.view.steady else f" by t = {self.reading.time:g}"
            table = f"solute.{self.name}" if self.view.named else "transport"
            raise InputError(
                f"it takes the concentration{self._label} below zero{when}, since it takes solute "
                "away whether there is any or not. For an uptake that ends when the solute does, "
                f'give decay, or a source such as "-rate * {self.name} / (half + {self.name})". If '
                f"negative values are meant, set {table}.signed = true.",
                key,
            )

    def _source_terms(self, entering: Flags | None) -> SourceTerms:
        operator = self.operator
        return SourceTerms(
            self.view, self.sampler, operator.flow, operator.cells, self._load, entering
        )

    def _shown(self, scaling: ScalingLimiter) -> Floats:
        if (limiter := self.operator.limiter) is None:
            return self.c.take(scaling.dofs)
        if self._limited is None:
            self._limited = limiter(self.c, self.range.bounds, self.budget.corrections.masses)
        return scaling(self._limited, self.range.bounds)

    def _begin(self, time: float) -> None:
        """Complete c at this time."""
        self._checked = time
        supplied = self.source_terms.at(time)
        self.c[self.space.first_boundary :] = supplied.boundary
        if schedule := self.view.schedule:
            find_traces(self.operator.cells, self.c, supplied.load, 1e-30 * schedule.end)
