"""Following pathlines from their starts to their ends, through all the flows of a run.

Each line that stands for a share of a flow has its own *lot*: numbers that are spread evenly over
(0, 1) among the lines. They decide in which sink it ends, so that each sink gets the share of the
lines that it takes of their water. A line without a lot goes the way of most of its water at a
well, and through any other sink for as long as some of its water is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from brinkflow.casefile.pathlines import TIME
from brinkflow.casefile.problem import PathlinesData, Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import largest, max_by_group, reduce
from brinkflow.solver.pathlines.field import WaterField
from brinkflow.solver.pathlines.heights import Heights
from brinkflow.solver.pathlines.history import Flows
from brinkflow.solver.pathlines.lines import Lines
from brinkflow.solver.pathlines.tracer import Detail, Particles, Status, Tracer, new_particles
from brinkflow.solver.pathlines.wells import WellCells
from brinkflow.solver.sampling.points import Locator
from brinkflow.solver.sampling.sampler import Sampler

#: A line without a lot ends in a source or a leak when this share of its water is left.
_LEAST_LEFT = 1e-6
#: A line without a greatest age is given up after so many steps for each subcell across the mesh,
#: or for each outer face if that is more.
_STEPS_ACROSS = 500
_STEPS_ALONG = 5
#: One with a greatest age may take so many times more.
_WITH_AGE = 100
_ROUNDING = 1e-12
#: The square roots of these make the numbers of a lot.
_SINK, _WELL, _WHICH_WELL, _PUMPED, _OUTLET, _OUTLET_ACROSS = 2, 3, 7, 11, 13, 17


@dataclass(frozen=True, eq=False)
class Followed:
    """Lines with their ends. It is the same on all ranks.

    Attributes:
        ends: The name of each line's end.
        is_endless: Whether it was given up, in an eddy or in still water.
    """

    lines: Lines
    ends: list[str]
    is_endless: Flags


class Tracing:
    """What the lines of all of a problem's tables share: its flows, and the means to find and to
    move particles in its mesh. Making it is collective."""

    def __init__(self, problem: Problem, sampler: Sampler, flows: Flows) -> None:
        self.problem = problem
        self.flows = flows
        self.mesh = sampler.mesh
        self.tracer = Tracer(sampler.mesh, sampler.elements)
        self.locator = Locator(sampler.mesh)
        self.heights = Heights(problem, sampler)

    def well_cells(self, field: WaterField, index: int, direction: int) -> WellCells:
        """Those of one of the problem's wells, in one of the flows. Collective."""
        return WellCells(self.tracer, field, self.problem.wells[index], index, direction)


class Follower:
    """Follows the lines of one `[pathlines.NAME]`. Collective.

    Args:
        direction: 1 with the flow, or -1 against it.
        idle_periods: The number of flows that pass before the lines start.
        source: The subcells of the well from which they start, if they do.

    Attributes:
        time_left: The age at which the flows run out.
    """

    def __init__(
        self,
        tracing: Tracing,
        data: PathlinesData,
        direction: int,
        idle_periods: int,
        source: WellCells | None,
    ) -> None:
        self._tracing = tracing
        self._problem = problem = tracing.problem
        self._mesh = mesh = tracing.mesh
        self._tracer = tracing.tracer
        self._heights = tracing.heights
        self._data = data
        self._direction = direction
        self._idle_periods = idle_periods
        self._source = source
        self.time_left = sum(tracing.flows.durations[::direction][idle_periods:])
        across = max(mesh.counts.subcells ** (1 / mesh.dim), 20)
        outer_faces = float(reduce(mesh.comm, len(mesh.outer)))  # for a long, thin mesh
        steps = max(_STEPS_ACROSS * across, _STEPS_ALONG * outer_faces)
        self._most_steps = steps * self._tracer.elements.degree
        places = problem.boundaries, problem.wells, problem.regions
        self._names = [*(each.name for kind in places for each in kind), TIME]

    def follow(
        self, starts: Floats, greatest_age: float, detail: Detail, have_lots: bool = False
    ) -> Followed:
        """The lines from some points (n, dim). One that is outside the mesh stays where it is."""
        mesh, count = self._mesh, len(starts)
        self._have_lots = have_lots
        self._detail = detail
        self._rows: list[Floats] = []
        #: What this rank knows of each line's end: its name's number, and its age.
        self._end = np.full(count, -1)
        self._end_age = np.zeros(count)
        self._is_endless = np.zeros(count, bool)

        particles = None
        age = 0.0
        periods = self._tracing.flows.periods(self._direction)
        for field, duration in islice(periods, self._idle_periods, None):
            if particles is None:
                particles = self._start(starts, field)
            self._age_before = age
            age = min(age + duration, greatest_age)
            particles["steps"] = 0
            steps = self._most_steps * (1 if age == np.inf else _WITH_AGE)
            particles = self._advance(particles, field, age, steps)
            if age == greatest_age or not reduce(mesh.comm, len(particles)):
                break
        assert particles is not None
        self._finish(self._without_captured(particles, field, age), len(self._names) - 1, field)

        rows, self._rows = self._rows, []
        if mesh.comm.size > 1:
            rows = mesh.comm.allgather(np.concatenate(rows))
        known = [self._end + 1, self._end_age, self._is_endless]
        end, end_age, is_endless = reduce(mesh.comm, known)
        # The way into a well, or out of one, may reach past the greatest age.
        limit = min(greatest_age, self.time_left * (1 + _ROUNDING))
        end[(end == 0) | (end_age > limit)] = len(self._names)
        lines = Lines.of_rows(rows, count).up_to(np.minimum(end_age, limit))
        return Followed(lines, [self._names[int(each) - 1] for each in end], is_endless > 0)

    def _start(self, starts: Floats, field: WaterField) -> Particles:
        """This rank's particles, with the first points of all lines kept."""
        lines = np.arange(len(starts))
        if self._source:
            points, ages = self._source.radial_lines(starts)
        else:
            # The case's own points are at their true heights, and those of a boundary are not.
            true = starts
            if self._data.points:
                starts = true + self._shifts(self._heights.to_even, starts, field)
            else:
                true = starts + self._shifts(self._heights.to_true, starts, field)
            points, ages = np.stack([true, true], axis=1), np.zeros((len(starts), 2))
        if self._mesh.comm.rank == 0:
            self._keep(lines, np.zeros_like(lines), points, ages)
        particles = self._place(lines, starts, ages[:, -1])
        particles["points"] = ages.shape[1]
        left = self._lot(particles, _SINK) if self._have_lots else _LEAST_LEFT
        particles["until_sink"] = -np.log(left)
        particles["until_well"] = -np.log(self._lot(particles, _WELL))
        return particles

    def _shifts(
        self,
        of_located: Callable[[WaterField, Ints, Floats], Floats],
        points: Floats,
        field: WaterField,
    ) -> Floats:
        """What a method of `Heights` gives for some points. All ranks give the same points."""
        shifts = np.zeros_like(points)
        if not self._problem.is_unconfined:
            return shifts
        located = self._place(np.arange(len(points)), points, np.zeros(len(points)))
        own = located["line"]
        shifts[own] = of_located(field, located["subcell"], points[own])
        return reduce(self._mesh.comm, shifts)

    def _place(self, lines: Ints, points: Floats, ages: Floats) -> Particles:
        """Particles at those of some points that this rank has. All ranks give the same points.

        A point on a face goes to the first subcell in the files' order; but to one outside the
        regions that end lines, if it can.
        """
        mesh = self._mesh
        rows, subcells, reference = self._tracing.locator(points)
        is_in_stop = np.isin(mesh.region[subcells], self._data.stop_in)
        priority = -1.0 * (mesh.file_row[subcells] + mesh.counts.subcells * is_in_stop)
        own = max_by_group(mesh.comm, rows, priority, len(points))[rows] == priority
        rows = rows[own]
        return new_particles(mesh, lines[rows], subcells[own], reference[own], ages[rows])

    def _advance(
        self, particles: Particles, field: WaterField, until: float, most_steps: float
    ) -> Particles:
        """Move particles through one flow. Returns those that wait for the next."""
        particles["status"] = Status.MOVING
        while True:
            particles, rows = self._tracer.advance(
                particles,
                field,
                self._direction,
                until,
                most_steps,
                self._data.stop_in,
                detail=self._detail,
            )
            self._add_rows(rows, field)
            status = particles["status"]
            self._check_endless(particles[status == Status.ENDLESS], until)
            ended = particles[(status != Status.WAITING) & (status != Status.IN_WELL)]
            self._finish(ended, self._ends_of(ended), field)
            passed = self._enter_wells(particles[status == Status.IN_WELL], field)
            particles = np.concatenate([particles[status == Status.WAITING], *passed])
            if not passed:
                return particles

    def _without_captured(self, waiting: Particles, field: WaterField, age: float) -> Particles:
        """Of the particles at their greatest age, take those to a well that are in its subcells
        and would not leave them. The radial flow may have had them there already."""
        comm = self._mesh.comm
        ahead = waiting[waiting["well"] >= 0]
        if not reduce(comm, len(ahead)):
            return waiting
        ahead["status"], ahead["steps"] = Status.MOVING, 0
        ahead, rows = self._tracer.advance(
            ahead, field, self._direction, np.inf, self._most_steps, stay_in_well=True
        )
        captured = ahead[ahead["status"] == Status.IN_WELL]
        is_captured = reduce(comm, np.bincount(captured["line"], minlength=len(self._end))) > 0
        self._add_rows([part[is_captured[part[:, 0].astype(int)]] for part in rows], field)
        passed = np.concatenate([waiting[:0], *self._enter_wells(captured, field)])
        passed = self._advance(passed, field, age, _WITH_AGE * self._most_steps)
        return np.concatenate([waiting[~is_captured[waiting["line"]]], passed])

    def _add_rows(self, rows: list[Floats], field: WaterField) -> None:
        """Keep the points that the tracer has given, at their true heights."""
        for part in rows:
            subcells, points = part[:, -1].astype(int), part[:, 3:-1]
            points += self._heights.to_true(field, subcells, points)
            self._rows.append(part[:, :-1])

    def _check_endless(self, particles: Particles, until: float) -> None:
        self._is_endless[particles["line"]] = True
        if until < np.inf and largest(self._mesh.comm, len(particles)):
            raise InputError(
                "some of these pathlines go round an eddy thousands of times before they reach "
                "their greatest age. Give a smaller `end`."
            )

    def _ends_of(self, particles: Particles) -> Ints:
        """The numbers of the names of the places in which particles have ended, but for wells."""
        mesh, problem = self._mesh, self._problem
        status, subcells = particles["status"], particles["subcell"]
        first_region = len(problem.boundaries) + len(problem.wells)
        boundary = mesh.boundary[subcells]
        is_under_lid = (status == Status.IN_SINK) & np.isin(boundary, list(problem.free_surfaces))
        ends = np.full(len(particles), len(self._names) - 1)
        ends = np.where(status == Status.IN_SINK, first_region + mesh.region[subcells], ends)
        ends = np.where(
            status == Status.IN_REGION, first_region + mesh.region_across[subcells], ends
        )
        return np.where((status == Status.AT_BOUNDARY) | is_under_lid, boundary, ends)

    def _finish(self, particles: Particles, ends: Ints | int, field: WaterField) -> None:
        """End lines where their particles are."""
        lines, position = particles["line"], particles["position"][:, : self._mesh.dim]
        position = position + self._heights.to_true(field, particles["subcell"], position)
        self._keep(lines, particles["points"], position[:, None], particles["age"][:, None])
        self._end[lines] = ends
        self._end_age[lines] = particles["age"]

    def _enter_wells(self, particles: Particles, field: WaterField) -> list[Particles]:
        """Take particles that wells have withdrawn to those wells. Some may pass through a screen
        into other ground. Returns them, for each well that lets any pass on any rank."""
        comm, dim = self._mesh.comm, self._mesh.dim
        wells = self._wells_of(particles, field)
        passed = []
        for index in np.flatnonzero(reduce(comm, np.bincount(wells, minlength=len(field.wells)))):
            own = particles[wells == index]
            inlet = self._tracing.well_cells(field, int(index), -self._direction)
            points, times = inlet.radial_lines(own["kept"][:, :dim])
            # One that has lain in the well's subcells through earlier flows arrives only in this.
            waited = (self._age_before - own["kept_age"] - times[:, -1]).clip(0) * (
                times[:, -1] > 0
            )
            entry = own["kept_age"] + waited
            ages = entry[:, None] + (times[:, -1:] - times[:, ::-1])
            self._keep(own["line"], own["points"], points[:, ::-1], ages)
            own["points"] += ages.shape[1]
            own["age"] = entry + times[:, -1]

            subcells, density = field.wells[index]
            given = reduce(comm, (self._direction * density).clip(0) @ self._mesh.volume[subcells])
            passes = self._lot(own, _PUMPED) * inlet.rate < given
            if reduce(comm, passes.sum()):
                outlet = self._tracing.well_cells(field, int(index), self._direction)
                if len(outlet.surface.flux):
                    own["age"][passes] = ages[passes, -1]
                    passed.append(self._leave_well(own[passes], outlet))
                    own = own[~passes]
            self._end[own["line"]] = len(self._problem.boundaries) + index
            self._end_age[own["line"]] = own["age"]
        return passed

    def _wells_of(self, particles: Particles, field: WaterField) -> Ints:
        """The well that has withdrawn each particle. Wells in one subcell share by their rates."""
        if not len(particles):
            return np.zeros(0, int)
        used, place = np.unique(particles["subcell"], return_inverse=True)
        rates = np.zeros((len(used), len(field.wells)))
        for index, (subcells, density) in enumerate(field.wells):
            _, rows, own = np.intersect1d(used, subcells, return_indices=True)
            rates[rows, index] = (-self._direction * density[own]).clip(0)
        if not self._have_lots:
            return rates.argmax(axis=1)[place]
        sums = rates.cumsum(axis=1)[place]
        return (sums < self._lot(particles, _WHICH_WELL)[:, None] * sums[:, -1:]).sum(axis=1)

    def _leave_well(self, entered: Particles, outlet: WellCells) -> Particles:
        """This rank's particles of those that all ranks have sent through a screen."""
        entered = np.concatenate(self._mesh.comm.allgather(entered))
        entered = entered[np.argsort(entered["line"])]
        lots = self._lot(entered, _OUTLET), self._lot(entered, _OUTLET_ACROSS)
        starts = outlet.surface.points(*lots)
        points, times = outlet.radial_lines(starts)
        ages = entered["age"][:, None] + times.clip(0)
        if self._mesh.comm.rank == 0:
            self._keep(entered["line"], entered["points"], points, ages)
        particles = self._place(entered["line"], starts, ages[:, -1])
        before = entered[np.searchsorted(entered["line"], particles["line"])]
        particles["points"] = before["points"] + ages.shape[1]
        particles["passes"] = before["passes"] + 1
        particles["steps"] = before["steps"] + _STEPS_ACROSS
        particles["until_sink"] = before["until_sink"]
        particles["until_well"] = -np.log(self._lot(particles, _WELL))
        return particles

    def _lot(self, particles: Particles, prime: int) -> Floats:
        """One of the numbers of each particle's lot, which is drawn anew in each screen."""
        if not self._have_lots:
            return np.full(len(particles), 0.5)
        step = np.sqrt(prime) * np.pi ** (particles["passes"] % 8) + np.e * particles["passes"]
        return ((particles["line"] + 0.5) * step % 1).clip(_LEAST_LEFT)

    def _keep(self, lines: Ints, first: Ints, points: Floats, ages: Floats) -> None:
        """Add p points to each of some lines, which have `first` so far; shapes (lines, p, dim) and
        (lines, p)."""
        rows = np.empty((*ages.shape, 3 + self._mesh.dim))
        rows[..., 0] = lines[:, None]
        rows[..., 1] = first[:, None] + np.arange(ages.shape[1])
        rows[..., 2] = ages
        rows[..., 3:] = points
        self._rows.append(rows.reshape(-1, rows.shape[2]))
