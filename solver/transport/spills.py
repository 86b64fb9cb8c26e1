"""One solute's spills: what they add to a step's load, or to the concentration at once.

A step gets the share of a spill that falls between its two ends. So the shares sum to the whole
mass, whatever the steps are, and however their lengths are rounded.

Dry ground keeps only a trace of water, unless its `specific_yield` is below its porosity. Rain
takes a spill through that at once, as it should. Without rain it would drift with the trace of a
flow that keeps the heads defined there. So no mass goes into such ground.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from brinkflow.casefile.problem import SpillData
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, position
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.balls import Ball
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.step import Step
from brinkflow.solver.transport.pore_water import capacity
from brinkflow.solver.transport.source_terms import SourceValues
from brinkflow.solver.transport.space import SoluteSpace

#: Ground has only a trace of water if its capacity is below this fraction of that when it is full.
_TRACE = 1e-3
#: Rain passes there if the water falls so many times faster than it moves across.
_FALLING = 10
#: A spill is refused unless this share of it lies in other ground.
_LEAST_SHARE = 0.01


class Release(NamedTuple):
    """What enters at once.

    Attributes:
        change: That of the concentration, in the layout of its space.
        zone_masses: This rank's part of the mass that each zone gets.
        rise: The most by which the concentration rises anywhere.
    """

    change: Floats
    zone_masses: Floats
    rise: float


class _Part(NamedTuple):
    """A spill, its mass of this solute, and where that lies."""

    spill: SpillData
    mass: float
    ball: Ball


class Spills:
    """The spills of the solute with this `index`. Its methods are collective.

    Args:
        balls: For each spill, where its mass lies.
        up: The unit vector against gravity.
    """

    def __init__(
        self,
        spills: Sequence[SpillData],
        balls: Sequence[Ball],
        index: int,
        sampler: Sampler,
        space: SoluteSpace,
        up: Floats,
    ) -> None:
        self._up = up
        self._parts = [
            _Part(spill, spill.masses[index], ball)
            for spill, ball in zip(spills, balls, strict=True)
        ]
        self._sampler = sampler
        self._space = space
        #: The names of the spills that have entered at once.
        self._released: set[str] = set()

    def state(self, time: float) -> dict[str, Any]:
        """What has entered of each spill by this time, and where. Per rank."""
        return {
            spill.name: {"mass": mass * spill.share_by(time), "place": [*spill.at, spill.radius]}
            for spill, mass, _ in self._parts
            if mass * spill.share_by(time)
        }

    def resume(self, time: float, saved: dict[str, Any]) -> None:
        """Go on from what `state` gave. Raises InputError if a spill differs in what has entered
        so far. One that is new, and enters at once at this very time, is still to be released."""
        wanted = self.state(time)
        for spill, _, _ in self._parts:
            now, before = (each.get(spill.name, {"mass": 0.0}) for each in (wanted, saved))
            is_now = not spill.duration and math.isclose(spill.time, time, rel_tol=1e-11)
            if is_now and not before["mass"]:
                continue
            fault = ""
            if not math.isclose(now["mass"], before["mass"], rel_tol=1e-9):
                fault = f"{before['mass']:.10g} of it had entered, and not {now['mass']:.10g}"
            elif now.get("place") != before.get("place"):
                *at, radius = before["place"]
                fault = f"it was at {position(at)}, with a radius of {radius:g}"
            if fault:
                raise InputError(
                    f"up to the checkpoint at t = {time:g}, {fault}. Put it back as it was, or "
                    "run without --restart.",
                    f"spill.{spill.name}",
                )
            if spill.share_by(time):
                self._released.add(spill.name)

    def release(self, time: float, flow: Flow) -> Release | None:
        """The spills that enter at once, are due by this time, and have not been released yet.
        `flow` is the one that carries the solute."""
        due = [
            self._in_water(part, flow)
            for part in self._parts
            if part.mass and not part.spill.duration and part.spill.share_by(time)
            if part.spill.name not in self._released
        ]
        if not due:
            return None
        self._released.update(part.spill.name for part in due)
        space = self._space
        field = np.zeros(space.dofs.shape)
        for _, mass, ball in due:
            moments = mass * ball.moments[..., None]
            field[ball.subcells] += np.linalg.solve(space.mass[ball.subcells], moments)[..., 0]
        return Release(
            space.project(field), self._zone_masses(due), self._rise(due, space.extra_water)
        )

    def added_to(self, samples: list[SourceValues], step: Step, flow: Flow) -> list[SourceValues]:
        """Some source terms within a step, with the spills that last. Those that were one object
        still are. `flow` is the one that carries the solute."""
        rates = [
            self._in_water(_Part(spill, mass * share / step.length, ball), flow)
            for spill, mass, ball in self._parts
            if mass and spill.duration
            if (share := spill.share_by(step.end) - spill.share_by(step.start))
        ]
        if not rates:
            return samples
        load = sum(self._space.load(ball.subcells, rate * ball.moments) for _, rate, ball in rates)
        zone_rates = self._zone_masses(rates)
        least_water = flow.extra_water
        if least_water is not None and flow.water_change is not None:
            least_water = least_water - abs(flow.water_change) / 2
        rise = self._rise(rates, least_water)
        sums = {
            id(each): replace(
                each,
                load=each.load + load,
                zone_rates=each.zone_rates + zone_rates,
                extremes=each.extremes._replace(fastest_rise=each.extremes.fastest_rise + rise),
            )
            for each in {id(each): each for each in samples}.values()
        }
        return [sums[id(each)] for each in samples]

    def size(self) -> float:
        """The most that any spill would raise the concentration, if all of it stayed in place."""
        return max((self._rise([part], None) for part in self._parts if part.mass), default=0.0)

    def _in_water(self, part: _Part, flow: Flow) -> _Part:
        """A spill with all its mass where there is water to take it."""
        if flow.extra_water is None:
            return part
        space, ball = self._space, part.ball
        subcells = ball.subcells
        full = space.full_mass_weights[subcells, space.modes] / space.mesh.volume[subcells]
        velocity = flow.velocity[subcells, :, space.modes]
        rising = velocity @ self._up
        across = np.linalg.norm(velocity - np.outer(rising, self._up), axis=1)
        takes = (full + flow.extra_water[subcells] > _TRACE * full) | (-rising > _FALLING * across)
        share = float(reduce(space.mesh.comm, ball.shares[takes].sum()))
        if share < _LEAST_SHARE:
            raise InputError(
                "the ground there is dry, keeps no water, and no rain passes it. Give that region "
                "a `specific_yield` below its porosity, so that the rest holds the spill; or move "
                "the spill down to the water table.",
                f"spill.{part.spill.name}.at",
            )
        scaled = (each[takes] / share for each in (ball.moments, ball.shares, ball.densest))
        return part._replace(ball=Ball(subcells[takes], *scaled))

    def _zone_masses(self, parts: list[_Part]) -> Floats:
        """Per rank."""
        zones = self._space.mesh.zones
        return np.sum([zones.sums(ball.subcells, mass * ball.shares) for _, mass, ball in parts], 0)

    def _rise(self, parts: list[_Part], extra_water: Floats | None) -> float:
        """The most by which these masses together raise the concentration anywhere."""
        mesh = self._space.mesh
        rises = np.zeros(mesh.count)
        with collective(mesh.comm):
            for _, mass, ball in parts:
                if len(ball.subcells):
                    held = capacity(self._sampler, ball.subcells, extra_water).min(axis=1)
                    rises[ball.subcells] += mass * ball.densest / held
        return largest(mesh.comm, rises)
