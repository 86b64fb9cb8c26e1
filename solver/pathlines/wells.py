"""How pathlines leave a well, and reach one.

The mesh spreads a well's rate over a few subcells, within which the velocity says nothing of the
well itself. So lines start on the surface of those subcells. From there to the well they are
straight, and take the time of a radial flow: in proportion to the volume that is nearer to the
well, and on average the subcells' water over the rate at which it is renewed.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from brinkflow.casefile.problem import WellData
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import reduce
from brinkflow.solver.pathlines.field import WaterField
from brinkflow.solver.pathlines.surfaces import FacetSamples, Surface
from brinkflow.solver.pathlines.tracer import Tracer, new_particles

#: The points of a line between a well and the surface of its subcells.
_RADIAL_POINTS = 8
#: Sinks have left exp(-this) of some water when it counts as withdrawn in full.
_WITHDRAWN = 12.0
_MOST_STEPS = 10_000
#: Water has been in a well's subcells before if, within so many steps, the well had this share.
_STEPS_AROUND, _TRACE = 100, 1e-6
#: A well lies in a side of the mesh if it is within this fraction of its radius of it.
_IN_SIDE = 0.01


class WellCells:
    """The subcells into which a well gives water; against the flow, from which it takes it.
    Collective.

    Attributes:
        rate: All that it gives them.
    """

    def __init__(
        self, tracer: Tracer, field: WaterField, well: WellData, index: int, direction: int
    ) -> None:
        mesh, elements = tracer.mesh, tracer.elements
        self._tracer = tracer
        self._direction = direction
        self._ends = np.array([well.at[0], well.at[-1]])
        is_trench = mesh.dim == 2 and len(well.at) == 2
        self._radius = 0.0 if is_trench else well.radius or 0.0
        #: The volume within a distance of the well grows as this power of it.
        self._power = mesh.dim + 1 - len(well.at)
        subcells, density = field.wells[index]
        gives = direction * density > 0
        subcells, density = subcells[gives], density[gives]
        self._field = replace(field, wells=[(subcells, density)])

        is_own = np.zeros(mesh.count, bool)
        is_own[subcells] = True
        is_inner = is_own[tracer.neighbours[subcells].clip(0) // (mesh.dim + 1)]
        is_inner[:, 0] = mesh.across(1.0 * is_own)[subcells] > 0
        rows, facets = np.nonzero(~is_inner)
        self._samples = FacetSamples.of(mesh, elements, field, subcells[rows], facets)
        self._outflow = (direction * self._samples.outflow).clip(0)
        _, distances = self._nearest(self._samples.points.reshape(-1, mesh.dim))
        volume = mesh.volume[subcells]
        own = [
            abs(density) @ volume,
            self._outflow.sum(),
            field.content[subcells, elements.modes] @ volume,
            self._outflow.ravel() @ distances**self._power,
            volume.sum(),
        ]
        self.rate, throughflow, water, moment, size = reduce(mesh.comm, own).tolist()
        self._time_per_power = water / moment if moment else 0.0
        #: The time that the water would spend within the well's radius, if that were ground.
        self._time_within = 0.0
        if moment:
            self._time_within = water / size * self._bore_volume(mesh.box) / throughflow

    @cached_property
    def surface(self) -> Surface:
        """That of the subcells, with the part of the flux through it that is the well's.

        That part is found by following each sample back through the subcells.
        """
        shares = self._shares_of_well(self._outflow > 0, _MOST_STEPS, stay_in_well=True)
        return Surface.gathered(self._tracer.mesh, self._samples, self._outflow * shares)

    def passing(self) -> float:
        """The rate of the water that crosses the subcells, and is not the well's. Collective.

        They are not convex, so some water enters them several times. It counts once.
        """
        inflow = (-self._direction * self._samples.outflow).clip(0)
        shares = self._shares_of_well(inflow > 0, _STEPS_AROUND, stay_in_well=False)
        return float(reduce(self._tracer.mesh.comm, inflow[shares < _TRACE].sum()))

    def _shares_of_well(self, chosen: Flags, most_steps: int, stay_in_well: bool) -> Floats:
        """The share of the water at each chosen sample that the well has given it, as found by
        following it back; zero at the others. Shape (facets, samples). Collective."""
        tracer, samples = self._tracer, self._samples
        mesh = tracer.mesh
        facet, sample = np.nonzero(chosen)
        counts = mesh.comm.allgather(len(facet))
        lines = sum(counts[: mesh.comm.rank]) + np.arange(len(facet))
        reference = samples.reference[facet, sample]
        particles = new_particles(mesh, lines, samples.subcells[facet], reference, 0.0)
        particles["until_well"] = _WITHDRAWN
        particles, _ = tracer.advance(
            particles, self._field, -self._direction, np.inf, most_steps, stay_in_well=stay_in_well
        )
        shares = -np.expm1(particles["until_well"] - _WITHDRAWN)
        shares = reduce(mesh.comm, np.bincount(particles["line"], shares, sum(counts)))
        of_samples = np.zeros(chosen.shape)
        of_samples[facet, sample] = shares[lines]
        return of_samples

    def radial_lines(self, points: Floats) -> tuple[Floats, Floats]:
        """The lines from the well's face to some points, and the time that the water takes along
        them; shapes (points, p, dim) and (points, p). Per rank.

        For a point within the well's radius, the line stays there, and the time is negative.
        """
        feet, distances = self._nearest(points)
        whole = self._time_per_power * distances**self._power - self._time_within
        is_outside = (whole > 0) & (distances > self._radius)
        # The radii, as fractions of the points' own.
        first = np.divide(self._radius, distances, out=np.ones(len(points)), where=is_outside)
        radii = np.linspace(first, 1, _RADIAL_POINTS, axis=1)
        lines = points[:, None] + (1 - radii[..., None]) * (feet - points)[:, None]
        volumes = radii**self._power - radii[:, :1] ** self._power
        shares = np.divide(
            volumes, volumes[:, -1:], out=np.ones_like(radii), where=volumes[:, -1:] > 0
        )
        return lines, shares * whole[:, None]

    def _bore_volume(self, box: Floats) -> float:
        """That within the well's radius. Each side of the mesh's box in which it lies halves it."""
        if self._power == 3:
            volume = 4 / 3 * np.pi * self._radius**3
        else:
            length = np.linalg.norm(self._ends[1] - self._ends[0]) or 1.0
            volume = np.pi * self._radius**2 * length
        is_in_side = (abs(self._ends - box[:, None]) <= _IN_SIDE * self._radius).all(axis=1)
        return float(volume / 2 ** is_in_side.sum())

    def _nearest(self, points: Floats) -> tuple[Floats, Floats]:
        """The nearest point of the well's axis to each point, and the distance to it."""
        start, span = self._ends[0], self._ends[1] - self._ends[0]
        fractions = ((points - start) @ span / (span @ span or 1)).clip(0, 1)
        feet = start + fractions[:, None] * span
        return feet, np.linalg.norm(points - feet, axis=1)
