"""Doubts about one solute: at probes and wells, in regions, and on boundaries that fix it."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.models.solute import Solute
from brinkflow.solver.resolution.places import Places
from brinkflow.solver.resolution.reading import NEGLIGIBLE, NOISE, Reading
from brinkflow.solver.resolution.roughness import Cells, place_of_greatest
from brinkflow.solver.transport.bounds import Bounds

#: A roughness above this fraction of the range raises a doubt at a probe. An advected front has it
#: if the scheme alone has set its width.
_ROUGH = 0.025
#: So does a ridge narrower than so many cells, at degree 1. The scheme alone leaves 1 to 2.7.
_NARROW = 2.9
#: And at a well, a cloud that has lately filled fewer cells than this to the power dim.
_SMALL_CLOUD = 2.2
#: Smearing only lowers a peak. So one within this fraction of the upper bound is not grossly low.
_AT_BOUND = 0.1
#: A rising curve is looked at again when it has grown by this factor.
_GROWTH = 1.25
#: A region's gain is in doubt if the rough part of its outermost cells is this fraction of it.
_IN_LAYER = 0.25
#: A gain does not matter if it is below this fraction of the most that all regions' have been.
_LEAST_GAIN = 0.005
#: A fixed concentration is imposed weakly. To miss it by this fraction of the range raises a doubt.
_MISSED = 0.1
#: Without these, solute enters a region only with its water, and forms no layer.
_SPREADING = "diffusion", "dispersivity"


@dataclass
class _Memory:
    """What is kept of the run so far. Lists have an entry for each probe, and then for each well.

    Attributes:
        low, high: The least and the greatest mean of a subcell, when last surveyed.
        range, gain: The greatest range of the subcells' means, and change of the whole mass.
        first, peak: The first value, and the greatest.
        looked_at: The value when the rising curve was last looked at. The next three are of then.
        background, scale: The field's least mean, and its range.
        is_narrow: Whether the plume or the cloud was narrow.
        small_cloud_at: The latest time at which the solute was a small cloud, or -1.
        whole_since: The earliest time at which the field had a range, or -1.
    """

    first: list[float]
    peak: list[float]
    looked_at: list[float]
    background: list[float]
    scale: list[float]
    is_narrow: list[bool]
    first_mass: float
    low: float = 0.0
    high: float = 0.0
    range: float = 0.0
    gain: float = 0.0
    small_cloud_at: float = -1.0
    whole_since: float = -1.0


class SoluteScreen:
    """Watches one solute. Collective.

    Args:
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(self, places: Places, solute: Solute, saved: dict[str, Any]) -> None:
        self._places = places
        self._problem = places.problem
        self._solute = solute
        self._mesh = solute.space.mesh
        self._of = f" of {solute.name}" if solute.equation.is_named else ""
        self._probes = len(places.probes)
        values = self._values().tolist()
        if len(saved.get("first", ())) == len(values) and saved:
            self._memory = _Memory(**saved)
        else:
            count = len(values)
            lists = values, values[:], [-1e300] * count, [0.0] * count, [0.0] * count
            self._memory = _Memory(*lists, [False] * count, solute.observation.mass)

    def state(self) -> dict[str, Any]:
        return asdict(self._memory)

    def observe(self, snapshot: Snapshot, is_sampled: bool) -> None:
        memory = self._memory
        memory.gain = max(memory.gain, abs(self._solute.observation.mass - memory.first_mass))
        values = self._values()
        memory.peak = np.maximum(memory.peak, values).tolist()
        # Until a curve leaves its background, nothing needs to be known of the field.
        rise = values - memory.low
        is_due = (rise > _GROWTH * (np.array(memory.looked_at) - memory.low)) & (
            values >= memory.peak
        )
        is_due &= rise > 0.05 * NEGLIGIBLE * memory.range
        if is_sampled or is_due.any():
            self._survey(snapshot.time)
            self._look_at(snapshot, values, is_due)

    def readings(self, last: Snapshot, budgets: dict[str, Any]) -> Iterator[tuple[str, Reading]]:
        """`budgets` is the summary's table of this solute."""
        memory = self._memory
        if memory.range <= NOISE * max(abs(memory.low), abs(memory.high)):
            return
        if self._probes:
            yield from self._at_probes(last)
        yield from self._peaks(last)
        if self._solute.is_mobile and any(map(self._solute.equation.has, _SPREADING)):
            yield from self._in_regions(budgets)
            yield from self._through_boundaries(last.flow)

    def _values(self) -> Floats:
        observation = self._solute.observation
        return np.concatenate([observation.probes, observation.in_wells])

    def _survey(self, time: float) -> None:
        """Find the field's range, and whether it is a small cloud."""
        solute, mesh, memory = self._solute, self._mesh, self._memory
        means = solute.space.means(solute.c)
        extremes = [-means.min(initial=np.inf), means.max(initial=-np.inf)]
        minus_low, high = reduce(mesh.comm, extremes, MPI.MAX).tolist()
        memory.low, memory.high = np.clip([-minus_low, high], *self._bounds()).tolist()
        memory.range = max(memory.range, memory.high - memory.low)
        if self._problem.wells and self._problem.schedule and memory.high > memory.low:
            if memory.whole_since < 0:
                memory.whole_since = time
            amounts = solute.space.subcell_capacity * (means - memory.low).clip(0)
            by_cell = np.bincount(mesh.cell, amounts)
            if reduce(mesh.comm, by_cell.sum()) < _SMALL_CLOUD**mesh.dim * largest(
                mesh.comm, by_cell
            ):
                memory.small_cloud_at = time

    def _bounds(self) -> Bounds:
        """Beyond these a mean is a wiggle. A steady state forgets its initial value, which the
        limiter's bounds still hold."""
        solute, equation = self._solute, self._solute.equation
        low, high = solute.limits
        if self._problem.steady and not (solute.decays or equation.settings.has_reactions):
            least, _, falls, _ = solute.source_terms.at(0.0).extremes
            if not falls and least < high:
                low = max(low, least)
        return low, high

    def _look_at(self, snapshot: Snapshot, values: Floats, is_due: Flags) -> None:
        """Note how wide the plume is, where a curve is rising to its peak."""
        memory = self._memory
        # A cloud fades as it spreads, so a peak is set against the cloud of its own time.
        scale = max(memory.high - memory.low, 0.05 * memory.range)
        is_due &= values - memory.low > NEGLIGIBLE * scale
        if not is_due.any():
            return
        age = snapshot.time - memory.whole_since
        was_small = memory.small_cloud_at >= max(0, memory.whole_since + age / 3)
        is_narrow = np.full(len(values), was_small)
        if is_due[: self._probes].any():
            is_narrow[: self._probes] = self._is_narrow()
        for i in np.flatnonzero(is_due):
            memory.looked_at[i] = float(values[i])
            memory.background[i], memory.scale[i] = memory.low, scale
            memory.is_narrow[i] = bool(is_narrow[i])

    def _is_narrow(self) -> Flags:
        transects, space = self._places.transects, self._solute.space
        memory = self._memory
        widths = transects.widths(self._solute.c[space.dofs[transects.subcells]], memory.low)
        return widths < _NARROW * 2 / (space.elements.degree + 1)

    def _is_at_bound(self, value: float, background: float) -> bool:
        if self._problem.has_spills:  # the bound is then what the cells made of a spill
            return False
        return value - background >= (1 - _AT_BOUND) * (self._solute.limits[1] - background)

    def _at_probes(self, last: Snapshot) -> Iterator[tuple[str, Reading]]:
        solute, memory, cells = self._solute, self._memory, self._places.cells
        values = solute.observation.probes
        floor = NEGLIGIBLE * memory.range
        has_moved = values - memory.low > floor
        if self._problem.schedule:
            has_moved = abs(values - memory.first[: self._probes]) > floor
        is_doubted = np.zeros(self._probes, bool)
        if has_moved.any():
            roughness = cells.greatest(cells.roughness(solute.c[solute.space.dofs[cells.subcells]]))
            is_doubted = (roughness > _ROUGH * memory.range) | self._is_stirred(last)
            is_doubted &= has_moved & ~self._places.is_at_source
            if self._problem.schedule is None:
                is_low = [not self._is_at_bound(value, memory.low) for value in values.tolist()]
                is_narrow = np.array(memory.is_narrow[: self._probes]) & is_low
                is_doubted |= is_narrow & ~self._places.is_at_source
        for (name, point), value, doubted in zip(
            self._problem.probes.items(), values.tolist(), is_doubted, strict=True
        ):
            reading = Reading(value, value - memory.low, floor, point if doubted else None)
            yield f"the concentration{self._of} at probes.{name}", reading

    def _is_stirred(self, last: Snapshot) -> Flags:
        """Whether water turns within each probe's cell, and has dispersed the solute by a tenth of
        it. Layered water that should be still does so, where the cells miss its weight's shape."""
        solute, mesh, cells = self._solute, self._mesh, self._places.cells
        if not (self._problem.fluid.buoyancy and solute.equation.has("dispersivity")):
            return np.zeros(self._probes, bool)
        velocity = last.flow.velocity[cells.subcells, :, solute.space.modes]
        speeds = np.linalg.norm(velocity, axis=1)
        turns = np.linalg.norm(cells.means(velocity), axis=1) < 0.5 * cells.means(speeds)
        with collective(mesh.comm):
            lengths = solute.sampler.at_centroids("dispersivity", cells.subcells)[:, 0]
        content = solute.space.subcell_capacity[cells.subcells] / mesh.volume[cells.subcells]
        spread = cells.means(lengths * speeds / content) * last.time
        thickness = np.linalg.eigvalsh(cells.shapes)[:, 0]
        return cells.greatest(1.0 * (turns & (spread > (thickness / 10) ** 2))) > 0

    def _peaks(self, last: Snapshot) -> Iterator[tuple[str, Reading]]:
        """In a steady state a well's concentration follows from the fluxes, and needs no width."""
        problem, memory, places = self._problem, self._memory, self._places
        if problem.schedule is None:
            return
        names = [
            *(f"probes.{n}" for n in problem.probes),
            *(f"well.{w.name}" for w in problem.wells),
        ]
        points = [*problem.probes.values(), *(well.middle for well in problem.wells)]
        is_doubted = np.array(memory.is_narrow, bool)
        if is_doubted[: self._probes].any():
            is_doubted[: self._probes] &= ~places.is_at_source
        for i, rate in enumerate(last.flow.data.asked_rates.tolist()):
            is_doubted[self._probes + i] &= rate <= 0 and not places.adds_mass(i)
        for i, (name, point) in enumerate(zip(names, points, strict=True)):
            peak, background = memory.peak[i], memory.background[i]
            floor = NEGLIGIBLE * memory.scale[i]
            # A spill at the start may be smeared over the probe at once.
            doubted = is_doubted[i] and (peak - memory.first[i] > floor or problem.has_spills)
            doubt = point if doubted and not self._is_at_bound(peak, background) else None
            yield f"the peak{self._of} at {name}", Reading(peak, peak - background, floor, doubt)

    def _in_regions(self, budgets: dict[str, Any]) -> Iterator[tuple[str, Reading]]:
        """What a region has gained or lost, if that lies in a layer along its edge."""
        solute, mesh, memory = self._solute, self._mesh, self._memory
        regions = [region.name for region in self._problem.regions]
        if "region_budget" not in budgets:
            return
        masses = np.array([budgets["region_mass"][name] for name in regions])
        if self._problem.schedule:
            gains = masses - [budgets["region_budget"][name]["initial"] for name in regions]
        else:
            capacities = np.bincount(mesh.region, solute.space.subcell_capacity, len(regions))
            gains = masses - memory.low * reduce(mesh.comm, capacities)
        moved = max(memory.gain, float(abs(gains).sum()))
        floor = max(_LEAST_GAIN * moved, 10 * NOISE * float(abs(masses).sum()))

        is_edge = solute.operator.cells.is_dirichlet | (mesh.region != mesh.region_across)
        is_edge &= (abs(gains) > floor)[mesh.region]
        cells = Cells(mesh, solute.space.elements, np.unique(mesh.cell[is_edge]))
        roughness = cells.roughness(solute.c[solute.space.dofs[cells.subcells]])[cells.owner]
        amounts = roughness * solute.space.subcell_capacity[cells.subcells]
        region = mesh.region[cells.subcells]
        in_layers = reduce(mesh.comm, np.bincount(region, amounts, len(regions)))
        quantity = "change in the mass" if self._problem.schedule else "mass"
        for i, (name, gain) in enumerate(zip(regions, gains.tolist(), strict=True)):
            doubt = None
            if in_layers[i] > _IN_LAYER * abs(gain):
                doubt = place_of_greatest(mesh, cells.subcells, amounts * (region == i))
            value = gain if self._problem.schedule else float(masses[i])
            yield (
                f"the {quantity}{self._of} in region.{name}",
                Reading(value, abs(value), floor, doubt),
            )

    def _through_boundaries(self, flow: Flow) -> Iterator[tuple[str, Reading]]:
        """The rate through a fixed concentration, where no water crosses to carry it."""
        solute, mesh, space = self._solute, self._mesh, self._solute.space
        if not any("fixed_concentration" in each.values for each in solute.equation.boundaries):
            return
        outer = mesh.outer
        velocity = flow.velocity[outer, :, space.modes]
        across = abs((flow.velocity[outer, :, 0] * mesh.normal[outer]).sum(axis=1))
        is_wall = solute.operator.cells.is_dirichlet[outer]
        is_wall = is_wall & (across <= 0.01 * np.linalg.norm(velocity, axis=1))
        gaps = abs(solute.c[space.dofs[outer, 0]] - solute.c[space.boundary_dofs[:, 0]]) * is_wall
        scale = max(self._memory.range, largest(mesh.comm, gaps))
        count = len(self._problem.boundaries)
        local = [
            np.bincount(mesh.boundary[outer], each * mesh.area[outer], count + 1)
            for each in (gaps, is_wall)
        ]
        missed, areas = reduce(mesh.comm, local)
        rates = solute.observation.boundaries
        floor = 10 * NOISE * float(abs(rates).max())
        for i, (boundary, rate) in enumerate(
            zip(self._problem.boundaries, rates.tolist(), strict=True)
        ):
            doubt = None
            if missed[i] > _MISSED * scale * areas[i] and abs(rate) > floor:
                doubt = place_of_greatest(mesh, outer, gaps * (mesh.boundary[outer] == i))
            name = f"the solute flux{self._of} through boundary.{boundary.name}"
            yield name, Reading(rate, abs(rate), floor, doubt)
