"""One solute's state: its concentration, its bounds and its budget."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.errors import InputError, SolveError, log
from brinkflow.casefile.problem import Problem
from brinkflow.forms import simplex
from brinkflow.meshes.parallel import collective, reduce
from brinkflow.solver.common.loads import Load
from brinkflow.solver.common.points import Site
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.stepping.flux_limiter import Corrections, FluxLimiter
from brinkflow.solver.stepping.gauges import Gauges
from brinkflow.solver.stepping.ledger import ROUNDING, Ledger
from brinkflow.solver.transport.bounds import Bounds, Range, check_finite
from brinkflow.solver.transport.carrier import Carrier
from brinkflow.solver.transport.end_rates import carried_out
from brinkflow.solver.transport.exchanges import BUDGET, GAINS, SOURCES
from brinkflow.solver.transport.feed import Feed, Supplied
from brinkflow.solver.transport.flattening import Flattening
from brinkflow.solver.transport.stage import find_traces
from brinkflow.solver.transport.supply import Varying

_FAILED = 1e-6
#: An amount below this may have lost its digits to underflow, as in the far tail of a pulse.
_UNDERFLOW = 1e-250


class Solute:
    """Collective throughout. Call `start` or `resume` first, and then `read`.

    Attributes:
        view: The problem as this solute sees it.
        c: The scheme's own solution, in the layout of `space`. Users get `concentration()`.
        flux_limiter: Bounds what is reported of the budget, if the case has the limiter.
        reading: The latest.
        unseen: The size of what has passed through the budget without showing in its terms.
    """

    def __init__(
        self,
        name: str,
        view: Problem,
        sampler: Sampler,
        carrier: Carrier,
        load: Load | None,
        probes: list[Site],
    ) -> None:
        self.name, self.view, self._load = name, view, load
        self.space, self._comm = carrier.space, sampler.mesh.comm
        self._gauges = Gauges(self.space, probes)
        self._everywhere = Flattening(self.space)
        self._at_probes = Flattening(self.space, self._gauges.probed)
        regions, zones = len(view.regions), sampler.mesh.zones.count
        self.flux_limiter = FluxLimiter(carrier, regions, view.steady) if carrier.limiter else None
        self._corrections = self._no_corrections = Corrections(
            np.zeros(regions), np.zeros((regions, len(BUDGET))), np.zeros(zones)
        )
        self._limited: Floats | None = None
        self._missed_rates: Floats | float = 0.0
        self._has_probes = bool(probes)
        self.follow(carrier, sampler)
        self._ledger = Ledger(sampler.mesh)
        self._watch_sign = not any(view.by_region("exact_concentration"))
        self.decays = view.has("decay")
        on_boundaries = (q for b in view.boundaries for q in b.values.get("rejection", ()))
        self.is_rejected = view.has("rejection") or any(q and not q.is_zero for q in on_boundaries)
        self.initial_mass = self.unseen = 0.0

    def follow(self, carrier: Carrier, sampler: Sampler) -> None:
        """Go on in the flow of these two."""
        self.carrier, self.sampler = carrier, sampler
        self.feed = self._feed(carrier.exchanges.entering)
        if self.flux_limiter:
            self.flux_limiter.follow(carrier)

    def varying(self) -> list[Varying]:
        """Its data that depend on time."""
        return list((self._feed(None) if self.view.flow_varies else self.feed).varying())

    def start(self) -> None:
        """Take the initial values."""
        sampler, elements, extremes = self.sampler, self.space.elements, np.full(2, -np.inf)

        def sample(subcells: Ints, points: Floats) -> Floats:
            low, high = sampler.extremes("initial", subcells, points)
            np.maximum(extremes, (-low, high), out=extremes)
            return sampler.inside("initial", subcells, points)

        everywhere, limiter = sampler.mesh.everywhere, self.carrier.limiter
        with collective(self._comm):
            legendre = sampler.project(sample, everywhere, sampler.rule_degree("initial"))
            if limiter:
                sample(everywhere, simplex.inward(simplex.lattice(elements.dim, 2), 3e-9))
        self.c = self.space.project(legendre[..., 0] @ elements.from_legendre)
        low, high = reduce(self._comm, extremes, MPI.MAX).tolist()
        self.range = Range(-low, high, -low)
        self._begin(0.0)
        self.initial_mass = float(self._masses.sum())
        if not self.view.steady:
            self._ledger.start(self._zone_masses())

    def state(self) -> dict[str, Any]:
        """All that `resume` needs beside `moments()`, as JSON holds it."""
        return {
            "bounds": list(self.range.bounds),
            "least_given": self.range.least_given,
            **({"flux_limiter": self.flux_limiter.state()} if self.flux_limiter else {}),
            **self._ledger.state(),
            "initial_mass": self.initial_mass,
            "mass": self._unlimited.mass,
            "budget": dict(zip(BUDGET, self._unlimited.budget.tolist(), strict=True)),
        } | ({"unseen": self.unseen} if self.unseen else {})

    def moments(self) -> Floats:
        """`c` in the scalar basis; shape (subcells, terms). Per rank."""
        return self.c.take(self.space.dofs)

    def resume(self, time: float, moments: Floats, state: dict[str, Any]) -> None:
        self.c = self.space.project(moments)  # which changes it only if a contact has gone
        low, high = state["bounds"]
        self.range = Range(low, high, state.get("least_given", low))
        self.initial_mass, self.unseen = state["initial_mass"], state.get("unseen", 0.0)
        self._ledger.resume(state)
        if self.flux_limiter and "flux_limiter" in state:
            self.flux_limiter.resume(state["flux_limiter"])
            self.flux_limiter.follow(self.carrier)
        self._begin(time)
        size = reduce(self._comm, abs(self._gauges.stored) @ abs(self.c))
        if abs(self._masses.sum() - state["mass"]) > 1e-9 * size:
            raise InputError(
                "porosity or retardation has changed since the checkpoint, so the budget could not "
                "close. Put it back, or run without --restart.",
                "region",
            )

    def concentration(self) -> Floats:
        """c within its bounds, in the scalar basis; shape (subcells, 1, terms)."""
        return self._shown(self._everywhere)[:, None]

    @property
    def limits(self) -> Bounds:
        """What `concentration()` can pass by rounding errors only."""
        limiter = self.carrier.limiter
        return self.range.bounds if limiter and limiter.balanced else (-np.inf, np.inf)

    def diffusive_flux(self) -> Floats:
        """Shape (subcells, dim, terms). Per rank."""
        return self.carrier.cells.diffusive_flux(self.c)

    def budget(self) -> dict[str, float]:
        """The summary's table. In a steady state its terms are rates, and nothing is stored."""
        final = 0.0 if self.view.steady else self.reading.mass
        terms = dict(zip(BUDGET, self.reading.budget.tolist(), strict=True))
        terms = {"initial": 0.0 if self.view.steady else self.initial_mass, "final": final} | terms
        misfit = abs(final - terms["initial"] - GAINS @ self.reading.budget)
        most = max(_UNDERFLOW, self.unseen, *map(abs, terms.values()))
        return terms | {"error": float(misfit / most)}

    def by_region(self) -> dict[str, Any]:
        """The summary's `region_mass`, `exchange` and `region_budget`."""
        names, budget = [region.name for region in self.view.regions], self.budget()
        masses, limited = reduce(self._comm, self._zone_masses()), self._corrections
        sums = np.bincount(self.space.mesh.zones.region, masses) + limited.masses
        tables: dict[str, Any] = {"region_mass": dict(zip(names, sums.tolist(), strict=True))}
        if not self._ledger.is_whole:
            log.info("The checkpoint has no budget by region, so the summary has no exchange.")
            return tables
        size = max(
            _UNDERFLOW, self.unseen, *(abs(budget[key]) for key in ("initial", "final", *BUDGET))
        )
        if self.view.steady:
            masses, limited = 0 * masses, replace(limited, masses=0 * sums)
        tables |= self._ledger.tables(names, masses, size, limited, self._noise())
        for name, row in tables["region_budget"].items():
            if not row["error"] <= _FAILED:
                raise self._inaccurate(
                    f"the budget{self._of} in {name} is off by {row['error']:.1e}"
                )
        return tables

    def _noise(self) -> tuple[Floats, Floats]:
        """What rounding may have left in each zone's budget, and in what has diffused through each
        region's fixed concentrations."""
        exchanges, zones = self.carrier.exchanges, self.space.mesh.zones
        share = ROUNDING * self.range.size * (1.0 if self.view.steady else self.reading.time)
        in_zones = zones.sums(slice(None), self.carrier.cells.turnover)
        fixed = exchanges.by_region(exchanges.gross, len(self.view.regions))
        return share * reduce(self._comm, in_zones), share * reduce(self._comm, fixed)

    def book(self, duration: float, mean: Floats, sources: Floats) -> None:
        """Add a step to the budget, once `c` and `range` are those of its end. A steady state is a
        step of length 1, in which nothing is stored.

        Args:
            mean: The scheme's mean of c over the step. Fluxes are linear, so they are its own.
            sources: This rank's part of the rate at which data and reactions fed each zone.
        """
        exchanges, stores = self.carrier.exchanges, not self.view.steady
        before, self._masses = self._masses, reduce(self._comm, self._zone_masses())
        stored = (self._masses - before) * stores
        leaving = duration * exchanges.rates(mean)
        leaving += self._lost_to_rounding(duration, leaving, duration * sources.sum(), stored.sum())
        crossed = duration * self.carrier.cells.between_zones(mean)
        terms = exchanges.budget(leaving)
        terms[:, SOURCES] += duration * sources
        self._ledger.book(terms, crossed)
        if self.flux_limiter:
            gains = reduce(self._comm, self._ledger.gains(terms, crossed))
            self.flux_limiter.add_step(duration, leaving, gains - stored)
        if self.range.low < 0 < self.range.high:  # the terms may be small only as c changes sign
            held = self.space.stored[:, self.space.modes] @ abs(self.space.means(self.c))
            gross = reduce(self._comm, [held * stores, abs(leaving).sum()])
            self.unseen = max(self.unseen, *gross.tolist())

    def _lost_to_rounding(
        self, duration: float, leaving: Floats, supplied: float, stored: float
    ) -> Floats:
        """What each exchange misses of the solute that left in a step.

        Beside a stirred lake, the flux through a fixed concentration is a huge conductance times a
        difference in the last digits of c. The balance gives it better, as far as those digits go.
        """
        gross = self.carrier.exchanges.gross
        lost, total = reduce(self._comm, [supplied - leaving.sum(), gross.sum()])
        noise = ROUNDING * duration * self.range.size * total
        missed = np.clip(lost - stored, -noise, noise) * gross / (total or 1)
        self._missed_rates = missed if self.view.steady else 0.0
        return missed

    def begin_limiting(self) -> bool:
        """Hand the present state to the `flux_limiter`. Returns if it has anything to correct."""
        assert self.flux_limiter and self.carrier.limiter
        masses = np.bincount(self.space.mesh.zones.region, self._masses)
        state = np.array([masses, *self.carrier.limiter.survey(self.c, self.range.bounds)])
        return self.flux_limiter.begin(self.range.bounds, *state * (not self.view.steady))

    def end_limiting(self, made: Floats | None) -> None:
        """Take the corrections of the `flux_limiter`, and what more each region's reaction has
        made. None stands for no corrections at all."""
        assert self.flux_limiter
        found = self._no_corrections if made is None else self.flux_limiter.corrections(made)
        if self.view.steady:  # its masses are in no budget, so they are just clipped
            assert self.carrier.limiter
            excess, leeway = self.carrier.limiter.survey(self.c, self.range.bounds)
            found = replace(found, masses=excess.clip(-leeway, leeway) - excess)
        self._corrections = found

    def note_turnover(self, made: Floats) -> None:
        """What a reaction makes in one place or step, it may take in another."""
        if self.view.has("reaction"):
            self.unseen += float(reduce(self._comm, abs(made).sum()))

    def read(self, time: float, supplied: Supplied, flow: Flow | None = None) -> None:
        """Renew `reading`. `flow` is that of this time, if the carrier's is not."""
        carrier, injected, count = self.carrier, supplied.injected, len(self.view.boundaries)
        rates = np.concatenate([np.zeros(count), -injected])
        if flow is not None and flow is not carrier.flow:
            now, mean = (carried_out(carrier.cells, f, self.c, count) for f in (flow, carrier.flow))
            now_in, mean_in = (
                np.array([rate.clip(0).sum() for _, rate in f.data.wells])
                for f in (flow, carrier.flow)
            )
            rates = now - mean - np.r_[np.zeros(count), injected * now_in / mean_in.clip(1e-300)]
        leaving, self._limited = carrier.exchanges.rates(self.c) + self._missed_rates, None
        if not self.flux_limiter:
            rates += carrier.exchanges.gauged(leaving)
        shown = self._shown(self._at_probes) if self._has_probes else np.zeros(0)
        own = self._gauges.read(time, self.c, shown, self._ledger.terms, rates)
        check_finite(own.mass, time)
        self.reading = self._unlimited = own
        if self.flux_limiter:
            self.reading = replace(
                own,
                mass=own.mass + float(self._corrections.masses.sum()),
                budget=own.budget + self._corrections.terms.sum(axis=0),
                leaving=own.leaving + self.flux_limiter.rates(leaving),
                probes=own.probes.clip(*self.range.bounds),  # a polynomial may pass between points
            )

    def check_budget(self) -> None:
        """The scheme conserves solute, so a budget that does not close is a failed solve."""
        if not (error := self.budget()["error"]) <= _FAILED:
            when = "" if self.view.steady else f" at t = {self.reading.time:g}"
            raise self._inaccurate(f"the budget{self._of} is off by {error:.1e} of its terms{when}")

    def _inaccurate(self, fault: str) -> SolveError:
        return SolveError(
            f"the transport solve is not accurate: {fault}. Check [solver]; or, if a diffusion is "
            "huge only to keep water mixed, lower it."
        )

    def check_sign(self) -> None:
        """Warn, once, when a source has taken away more solute than there was."""
        if self._watch_sign and self.range.low < 0 <= self.range.least_given:
            least, most = self.space.span(self.c)
            if -least > 1e-6 * max(most, 0):
                self._watch_sign = False
                log.warning(
                    "The concentration%s falls below zero%s, since a negative solute_source takes "
                    "solute away whether there is any or not. For an uptake that ends when the "
                    'solute does, give decay, or a source such as "-rate * %s / (half + %s)".',
                    self._of,
                    "" if self.view.steady else f" at t = {self.reading.time:g}",
                    self.name,
                    self.name,
                )

    @property
    def _of(self) -> str:
        return f" of {self.name}" * self.view.named

    def _feed(self, entering: Flags | None) -> Feed:
        carrier = self.carrier
        return Feed(self.view, self.sampler, carrier.flow, carrier.cells, self._load, entering)

    def _shown(self, flattening: Flattening) -> Floats:
        if (limiter := self.carrier.limiter) is None:
            return self.c.take(flattening.dofs)
        if self._limited is None:
            self._limited = limiter(self.c, self.range.bounds, self._corrections.masses)
        return flattening(self._limited, self.range.bounds, limiter.balanced)

    def _zone_masses(self) -> Floats:
        held = (self.space.stored * self.moments()).sum(axis=1)
        return self.space.mesh.zones.sums(slice(None), held)

    def _begin(self, time: float) -> None:
        """Complete c at this time."""
        supplied = self.feed.at(time)
        self.c[self.space.first_boundary :] = supplied.boundary
        if schedule := self.view.schedule:
            find_traces(self.carrier.cells, self.c, supplied.load, 1e-30 * schedule.end)
        self._masses = reduce(self._comm, self._zone_masses())
