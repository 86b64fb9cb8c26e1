"""A well's screen has one head, so water may pass through it from one layer to another.

`FlowData` shares a screen's rate by length times conductivity. Here it is cut into segments about
a cell long, and each gets an extra rate. Those of a screen sum to zero, so the water balances
whatever they are. They are found so that the segments have one head: the pressure on the line
itself, less the work of the body forces along it. So a screen across an even flow leaves it alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes import topology
from brinkflow.solver.flow.data import line_mobility
from brinkflow.solver.flow.forcing import Forcing
from brinkflow.solver.sampling.points import Line, cut_line
from brinkflow.solver.sampling.sampler import Sampler

#: A segment's own resistance, over that of a cell of its ground. It keeps the rates finite where
#: stored heads start apart.
_SKIN = 2e-4
#: Ground whose conductivities differ by more than this factor is never in one segment.
_UNLIKE = 5
#: Heads agree to this share of the pressures that drive the flow, or to the rounding of the whole.
_AGREEMENT, _ROUNDING = 1e-11, 64 * np.finfo(float).eps


class Screen:
    """One well's. Making it is collective. An array by segments is the same on every rank.

    Attributes:
        conductance, resistance: Each segment's: that of a cell of its ground, and its own.
        anchor: The segment whose head stands for the screen's.
    """

    def __init__(self, sampler: Sampler, ends: Floats, key: str) -> None:
        self._sampler, mesh, elements = sampler, sampler.mesh, sampler.elements
        line, span = cut_line(mesh, ends, key), ends[1] - ends[0]
        self._subcells = subcells = line.subcells
        ease, is_free = line_mobility(sampler, subcells, span)
        volume, length = mesh.volume[subcells], line.lengths * np.linalg.norm(span)
        parts = [ease, ease * is_free, ease * mesh.piece[subcells], _chords(sampler, line, span)]
        parts.append(volume ** (1 / mesh.dim))
        means = reduce(mesh.comm, (np.array(parts) * volume) @ line.touches) / line.volumes
        conductivity, free, piece, chord, width = means
        is_free, piece = free > conductivity / 2, np.rint(piece / conductivity)
        self._segment = segment = _segments(conductivity, is_free, piece, length / chord)
        each = conductivity * length * width ** (mesh.dim - 3)
        self.conductance = np.bincount(segment, each)
        # A short segment's rate is spread over whole subcells, which hides some of its resistance.
        short = (0.5 - np.bincount(segment, length / chord)).clip(0)
        self.resistance = (_SKIN + short**2) / self.conductance
        of_segment = piece[np.searchsorted(segment, np.arange(len(self.conductance)))]
        self.anchor = np.where(of_segment == of_segment[:, None], self.conductance, 0).argmax(1)

        # For each pair of a subcell and an interval that it touches:
        self._row, self._interval = row, interval = np.nonzero(line.touches)
        self._of_interval = (ease * volume)[row] / (conductivity * line.volumes)[interval]
        self._share = conductivity * length / np.bincount(segment, conductivity * length)[segment]
        middles = ends[0] + line.middles[:, None] * span
        corners = mesh.x[subcells[row]]
        shares, gradients = topology.barycentric(corners, middles[interval])
        points, half = shares[:, 1:], gradients[:, 1:] @ span * line.lengths[interval, None] / 2
        self._basis = elements.basis(points)
        self._works = _works(elements, corners, points, half)

    def density(self, extra: Floats) -> Floats:
        """The source on the well's subcells, for a rate of each segment."""
        rates = (extra[self._segment] * self._share)[self._interval] * self._of_interval
        volume = self._sampler.mesh.volume[self._subcells]
        return np.bincount(self._row, rates, len(volume)) / volume

    def pressures(self, pressure: Floats) -> Floats:
        """This rank's part of each segment's, for a field of shape (subcells, terms)."""
        values = np.einsum("nt,nt->n", pressure[self._subcells[self._row]], self._basis)
        return np.bincount(self._segment, self._share * self._along(values))

    def work(self, problem: Problem, forcing: Forcing, buoyancy: Floats | None) -> Floats:
        """This rank's part of the hydrostatic pressure of each segment. The water in the screen
        weighs as much as that around it."""
        sampler, subcells = self._sampler, self._subcells
        force = np.zeros((len(subcells), sampler.elements.terms, sampler.mesh.dim))
        if problem.has("force") and len(subcells):
            force += sampler.project(forcing.reference.force, subcells, 2 * sampler.elements.degree)
        if problem.weight is not None:
            force[:, 0] += problem.weight
        if buoyancy is not None:
            force += buoyancy[subcells, :, None] * np.array(problem.weight)
        works = np.einsum("nwtc,ntc->wn", self._works, force[self._row])
        back, forward, interpolated = map(self._along, works)
        at_middles = np.cumsum(forward - back) - forward + interpolated
        return np.bincount(self._segment, self._share * at_middles)

    def _along(self, values: Floats) -> Floats:
        return np.bincount(self._interval, values * self._of_interval, len(self._segment))


def _works(elements: Elements, corners: Floats, middles: Floats, half: Floats) -> Floats:
    """The work of a force, from its Legendre coefficients; shape (n, 3, terms, dim).

    It counts from the middle of an interval: to its start; to its end; and to the middle itself,
    as the interpolant in Q_h has it. That is the pressure of water at rest, so a screen moves none.
    The middles and the halves of the intervals, (n, dim), are in reference coordinates.
    """
    k, dim = elements.degree, elements.dim
    along, on_face = elements.face_moments(2 * k + 1)
    inside, weights = elements.cell_rule(2 * k)
    basis = np.hsplit(elements.basis(middles), [elements.modes])
    interpolation = np.hstack(
        [basis[0] @ on_face.T, basis[1] @ (simplex.legendre(k - 1, inside) * weights)]
    )
    nodes = np.vstack([simplex.on_facet(0, along), inside]) - middles[:, None]
    ways = np.concatenate([-half[:, None], half[:, None], nodes], axis=1)
    parts, shares = simplex.rule(1, k)
    points = middles[:, None, None] + ways[:, :, None] * parts
    table = simplex.legendre(k, points.reshape(-1, dim)).reshape(elements.terms, *points.shape[:3])
    works = np.einsum("tnpg,g,npc->nptc", table, shares, ways @ (corners[:, 1:] - corners[:, :1]))
    interpolated = np.einsum("np,nptc->ntc", interpolation, works[:, 2:])
    return np.concatenate([works[:, :2], interpolated[:, None]], axis=1)


def _chords(sampler: Sampler, line: Line, span: Floats) -> Floats:
    """For each of the line's subcells, the chord along it through the primal cell's centre."""
    mesh = sampler.mesh
    cells, place = np.unique(mesh.cell[line.subcells], return_inverse=True)
    near = np.flatnonzero(np.isin(mesh.cell, cells))
    heights = mesh.dim * mesh.volume[near] / mesh.area[near]
    approach = mesh.normal[near] @ span / np.linalg.norm(span) / heights
    fastest = np.zeros((2, len(cells)))
    for way, sign in zip(fastest, (1, -1), strict=True):
        np.maximum.at(way, cells.searchsorted(mesh.cell[near]), sign * approach)
    return (1 / fastest).sum(axis=0)[place]


def _segments(conductivity: Floats, is_free: Flags, piece: Floats, cells: Floats) -> Ints:
    """The segment of each interval, which is so many `cells` long. A stretch of like ground is cut
    evenly. One of open water stays whole, since its heads differ by rounding alone."""
    is_unlike = abs(np.diff(np.log(conductivity))) > 1.001 * np.log(_UNLIKE)
    stretch = np.r_[0, np.cumsum(is_unlike | np.diff(is_free) | (np.diff(piece) != 0))]
    whole = np.bincount(stretch, cells)
    passed = (np.cumsum(cells) - cells / 2 - (np.cumsum(whole) - whole)[stretch]) / whole[stretch]
    part = np.floor((passed - 1e-6).clip(0) * np.floor(whole + 0.251)[stretch]) * ~is_free
    return np.r_[0, np.cumsum((np.diff(stretch) != 0) | (np.diff(part) != 0))]


class Screens:
    """Those that have several segments, with all of these in one array. Collective.

    Attributes:
        count: The number of segments.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._problem, self._mesh, self._elements = problem, sampler.mesh, sampler.elements
        self._screens: list[tuple[int, Screen, slice]] = []
        self.count, parts = 0, [np.zeros((3, 0))]
        for index, well in enumerate(problem.wells):
            if len(well.at) > 1 and well.at[0] != well.at[1]:
                screen = Screen(sampler, np.array(well.at), f"well.{well.name}.screen")
                if (count := len(screen.anchor)) > 1:
                    self._screens.append((index, screen, slice(self.count, self.count + count)))
                    anchor, self.count = self.count + screen.anchor, self.count + count
                    parts.append(np.array([anchor, screen.conductance, screen.resistance]))
        anchor, self._conductance, self._resistance = np.hstack(parts)
        self._anchor = anchor.astype(int)

    def density(self, extra: Floats, forcing: Forcing) -> Floats:
        """The source that the segments' extra rates make on each subcell."""
        density = np.zeros(self._mesh.count)
        for index, screen, segments in self._screens:
            density[forcing.data.wells[index][0]] += screen.density(extra[segments])
        return density

    def load(self, density: Floats) -> Floats:
        """-(f, q), as `Loads` takes it, for a source that is constant on each subcell."""
        mean = np.arange(self._elements.terms) == self._elements.modes
        return -np.outer(density * self._mesh.volume, mean)

    def passing(self, forcing: Forcing, extra: Floats) -> Forcing:
        """The forcing with these extra rates."""
        wells, density = list(forcing.data.wells), self.density(extra, forcing)
        for index, screen, segments in self._screens:
            wells[index] = wells[index][0], wells[index][1] + screen.density(extra[segments])
        assert forcing.source is not None
        gains = forcing.conditions.source + density * self._mesh.volume
        return replace(
            forcing,
            data=replace(forcing.data, wells=wells, extra=extra),
            source=forcing.source + self.load(density),
            conditions=replace(forcing.conditions, source=gains),
        )

    def hydrostatic(self, forcing: Forcing, buoyancy: Floats | None) -> Floats:
        with collective(self._mesh.comm):
            parts = [
                screen.work(self._problem, forcing, buoyancy) for _, screen, _ in self._screens
            ]
        return reduce(self._mesh.comm, np.concatenate(parts))

    def gaps(self, pressure: Floats, extra: Floats, hydrostatic: Floats | float = 0.0) -> Floats:
        """By how much each segment's head is above its screen's, as a pressure."""
        parts = np.concatenate([screen.pressures(pressure) for _, screen, _ in self._screens])
        heads = reduce(self._mesh.comm, parts) - hydrostatic + self._resistance * extra
        return heads - heads[self._anchor]

    def tolerance(self, pressure: Floats, base: Floats, hydrostatic: Floats) -> float:
        """The gap that counts as none."""
        whole, driving = (largest(self._mesh.comm, p) for p in (pressure, pressure - base))
        return _AGREEMENT * driving + _ROUNDING * max(whole, float(abs(hydrostatic).max()))

    def closing(
        self,
        gaps: Floats,
        tolerance: float,
        respond: Callable[[Floats], Floats],
        known: list[tuple[Floats, Floats]],
    ) -> Floats:
        """The extra rates that close these gaps, by generalised conjugate residuals.

        Args:
            respond: Gives the gaps that extra rates alone make, for one solve of the flow.
            known: Pairs of such rates and their gaps, which are orthonormal. It grows, and serves
                all flows with one matrix.
        """
        extra, gaps = np.zeros(self.count), gaps.copy()
        for index in range(self.count):
            if index == len(known):
                if abs(gaps).max() <= tolerance:
                    break
                worst = np.arange(self.count) == abs(gaps).argmax()
                pairs = (self._new_pair(each, respond, known) for each in (gaps, gaps * worst))
                if (pair := next(filter(None, pairs), None)) is None:
                    break
                known.append(pair)
            rates, made = known[index]
            extra -= (made @ gaps) * rates
            gaps -= (made @ gaps) * made
        return extra

    def _new_pair(
        self, gaps: Floats, respond: Callable[[Floats], Floats], known: list[tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats] | None:
        """None if these gaps lead to nothing new."""
        rates = self._conductance * gaps
        rates -= np.bincount(self._anchor, rates, self.count)
        whole = np.linalg.norm(made := respond(rates))
        for earlier, its_gaps in 2 * known:
            rates, made = rates - (its_gaps @ made) * earlier, made - (its_gaps @ made) * its_gaps
        size = np.linalg.norm(made)
        return (rates / size, made / size) if size > 1e-6 * whole else None
