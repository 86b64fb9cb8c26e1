"""A case's quantities, and computed fields, at points of this rank's subcells.

Where a quantity is finer than the mesh, its values are those of its average; see `averages.py`.
"""

import copy
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brinkflow.casefile.averaging import Averaged, split_sum
from brinkflow.casefile.coefficient import Coefficient, Kind
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.problem import Alike, ByRegion, RegionData, distinct
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import naming
from brinkflow.core.expressions.graph import ZERO, evaluate
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.averages import Averager, Averages
from brinkflow.solver.sampling.cutting import rows_of
from brinkflow.solver.sampling.simplices import Simplices

Symbols = dict[Hashable, Any]
#: A quantity of the regions by its name, one given for each region, or one for all.
Source = str | ByRegion | Coefficient

#: How far toward the centre a point on a face is moved, to be sure of its side of a jump.
_INSET = 1e-6
#: Up to so many labels, a pass for each is quicker than sorting.
_FEW_LABELS = 16
#: The averages on each mesh, for all its samplers: by elements, region, and boundary or None.
_AVERAGERS: weakref.WeakKeyDictionary[SplitMesh, dict[Hashable, Averager]] = (
    weakref.WeakKeyDictionary()
)


def inside_face(points: Floats) -> Floats:
    """Points (p, dim - 1) of the primal face, as reference points just inside it."""
    return simplex.on_facet(0, points) * (1 - _INSET)


def _grouped(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Each label that occurs, with its positions. The cost does not grow with their variety."""
    if not len(labels):
        return
    if len(span := range(labels.min(), labels.max() + 1)) <= _FEW_LABELS:
        for label in span:
            if len(positions := np.flatnonzero(labels == label)):
                yield label, positions
    else:
        order = np.argsort(labels, kind="stable")
        for positions in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            yield int(labels[positions[0]]), positions


class Sampler:
    """Per rank. A value that breaks its rule raises InputError, on this rank alone.

    Given a computed velocity, shape (subcells, dim, terms), it serves quantities that use one.
    """

    def __init__(
        self,
        regions: Sequence[RegionData],
        mesh: SplitMesh,
        elements: Elements,
        velocity: Floats | None = None,
    ) -> None:
        self.mesh, self.elements = mesh, elements
        self._regions, self._velocity = regions, velocity
        self._random: dict[RandomField, Floats] = {}
        self._times = [(0.0, 1.0)]

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> "Sampler":
        """One whose values are those of a time, or a weighted mean of some, and not of t = 0."""
        other = copy.copy(self)
        other._times = list(zip(times, weights, strict=True))
        return other

    def in_flow(self, velocity: Floats) -> "Sampler":
        other = copy.copy(self)
        other._velocity = velocity
        return other

    @property
    def time(self) -> float:
        """The last of its times."""
        return self._times[-1][0]

    def evaluate(self, coefficient: Coefficient, symbols: Symbols) -> Floats:
        """As `Coefficient.evaluate`, at this sampler's times."""
        return self._in_time(coefficient, lambda time: coefficient.evaluate(symbols | {"t": time}))

    def by_region(self, source: Source, subcells: Ints) -> Iterator[tuple[Coefficient, Ints]]:
        """Each quantity that applies to some of these subcells, with their positions."""
        coefficients = self._coefficients(source)
        regions = self.mesh.region[subcells]
        for region, positions in _grouped(regions):
            if (coefficient := coefficients[region]) is not None:
                yield coefficient, positions

    def inside(self, source: Source, subcells: Ints, points: Floats) -> Floats:
        """Values at reference points (p, dim); shape (subcells, p, components)."""
        return self._sample(source, subcells, points)

    def material(self, source: Source, subcells: Ints) -> Floats:
        """Values at the points of the material rule."""
        return self.inside(source, subcells, self.elements.material_rule[0])

    def at_centroids(self, source: Source, subcells: Ints) -> Floats:
        """Shape (subcells, components)."""
        return self.inside(source, subcells, simplex.centroid(self.mesh.dim))[:, 0]

    def on_face(self, source: Source, subcells: Ints, points: Floats) -> Floats:
        """Values at points (p, dim - 1) of the primal faces; shape (subcells, p, components)."""
        return self._sample(source, subcells, points)

    def averager(self, region: int, boundary: int | None = None) -> Averager:
        """That for a region's subcells, or its faces on a boundary."""
        mesh, key = self.mesh, (self.elements, region, boundary)
        kept = _AVERAGERS.setdefault(mesh, {})
        if key not in kept:
            chosen = mesh.region == region
            if boundary is not None:
                chosen &= mesh.boundary == boundary
            subcells, on_face = np.flatnonzero(chosen), boundary is not None
            kept[key] = Averager(Simplices(weakref.proxy(mesh), self.elements, subcells, on_face))
        return kept[key]

    def averages(
        self, coefficient: Coefficient, subcells: Ints, on_face: bool, time: float
    ) -> Iterator[tuple[Ints, Averages, Ints]]:
        """For each region, or each part of a boundary, in which some of these subcells are rough:
        their positions among `subcells`, the averages there, and their rows in those."""
        if coefficient.averaging is None:
            return
        mesh, count = self.mesh, len(self._regions)
        parts = mesh.region[subcells] + count * (1 + mesh.boundary[subcells]) * on_face
        for part, _ in _grouped(parts):
            averager = self.averager(part % count, part // count - 1 if on_face else None)
            if found := averager.averages(coefficient, time):
                positions, rows = found.among(subcells)
                if len(positions):
                    yield positions, found, rows

    def is_rough(self, source: Source, subcells: Ints, on_face: bool = False) -> Flags:
        """Whether a quantity is averaged in each subcell, or on its primal face."""
        found = np.zeros(len(subcells), bool)
        for coefficient, chosen in self.by_region(source, subcells):
            for time, _ in self._times:
                for positions, _, _ in self.averages(coefficient, subcells[chosen], on_face, time):
                    found[chosen[positions]] = True
        return found

    def extremes(self, source: Source, subcells: Ints, points: Floats) -> tuple[float, float]:
        """The least and the greatest value of a scalar that is projected: at some points, and
        anywhere in its rough subcells. It is (inf, -inf) for no subcells."""
        values: list[Floats] = [np.zeros(0)]
        for coefficient, chosen in self.by_region(source, subcells):
            symbols = self.symbols(coefficient, subcells[chosen], points)
            values.append(self.evaluate(coefficient, symbols).ravel())
            for _, found, rows in self.averages(coefficient, subcells[chosen], False, self.time):
                assert found.extremes is not None
                values.append(found.extremes[rows].ravel())
        every = np.concatenate(values)
        return float(every.min(initial=np.inf)), float(every.max(initial=-np.inf))

    def symbols(self, coefficient: Coefficient, subcells: Ints, points: Floats) -> Symbols:
        """What a quantity needs, but for the time, at reference points: (subcells, p or 1)."""
        symbols: Symbols = {}
        if coefficient.symbols - {"t"}:
            symbols.update(zip(AXES, self.mesh.points(subcells, points), strict=False))
        for name in coefficient.symbols:
            if isinstance(name, RandomField | Raster):
                with naming(key=coefficient.key):
                    symbols[name] = self.field(name, subcells)[:, None]
            elif isinstance(name, Averaged):
                patch = _InTime(self, name.coefficient, subcells, points)
                symbols[name] = patch if "t" in name.coefficient.symbols else patch(0.0)
            elif name in ("nx", "ny", "nz"):
                symbols[name] = self.mesh.normal[subcells, AXES.index(name[1]), None]
            elif name in ("ux", "uy", "uz"):
                assert self._velocity is not None
                velocity = self.elements.values(self._velocity[subcells], points)
                symbols[name] = velocity[..., AXES.index(name[1])]
        return symbols

    def face_symbols(self, coefficient: Coefficient, subcells: Ints, points: Floats) -> Symbols:
        """The same on the primal faces."""
        symbols = self.symbols(coefficient, subcells, simplex.on_facet(0, points))
        symbols.update(zip(AXES, self.mesh.face_points(subcells, points), strict=False))
        return symbols

    def project(
        self, sample: Callable[[Ints, Floats], Floats], subcells: Ints, rule_degree: int
    ) -> Floats:
        """The Legendre coefficients, in P^k, of a function like `inside`; (n, terms, c)."""
        points, weights = self.elements.cell_rule(rule_degree)
        moments = simplex.legendre(self.elements.degree, points) * weights
        parts = [sample(subcells[:0], points)[:, : len(moments)]]
        for batch in batches(len(subcells), 16 * len(points)):
            values = sample(subcells[batch], points)
            parts.append(np.tensordot(values, moments, (1, 1)).transpose(0, 2, 1))
        return np.concatenate(parts)

    def unaveraged(self, name: str) -> ByRegion:
        """A quantity of the regions, to be taken at points even where it is rough."""
        return tuple(q and replace(q, averaging=None) for q in self._coefficients(name))

    def rule_degree(self, *names: str) -> int:
        """The degree of a rule that is fine enough to project these quantities of the regions."""
        used = [q for name in names for q in self._coefficients(name) if q is not None]
        varies = any(q.symbols.intersection(AXES) for q in used)
        return self.elements.fine_degree if varies else 2 * self.elements.degree

    def _coefficients(self, source: Source) -> ByRegion:
        if isinstance(source, str):
            return tuple(region.values.get(source) for region in self._regions)
        return Alike(source, len(self._regions)) if isinstance(source, Coefficient) else source

    def _sample(self, source: Source, subcells: Ints, points: Floats) -> Floats:
        coefficients = self._coefficients(source)
        width = max((len(q.components) for q in distinct(coefficients)), default=1)
        values = np.zeros((len(subcells), len(points), width))
        for coefficient, chosen in self.by_region(coefficients, subcells):
            rows = slice(None) if len(chosen) == len(subcells) else chosen
            found = self._values(coefficient, subcells[chosen], points)
            if found.ndim == 1:  # NumPy is slow to spread a short row
                found = np.broadcast_to(found, values.shape[1:]).copy()
            values[rows] = found
        return values

    def _values(self, coefficient: Coefficient, subcells: Ints, points: Floats) -> Floats:
        """At points of the subcells or of their primal faces, in a shape that broadcasts."""
        on_face = points.shape[1] < self.mesh.dim
        symbols = (self.face_symbols if on_face else self.symbols)(coefficient, subcells, points)
        averaged, smooth = coefficient, (ZERO,) * len(coefficient.components)
        if coefficient.averaging and coefficient.averaging.kind == Kind.MEAN_OF_JUMPS:
            averaged, smooth = split_sum(coefficient, self.mesh.dim)

        def at_time(time: float) -> Floats:
            values = coefficient.evaluate(symbols | {"t": time})
            shape = len(subcells), len(points), len(coefficient.components)
            for positions, found, rows in self.averages(averaged, subcells, on_face, time):
                others = evaluate(smooth, rows_of(symbols, positions) | {"t": time})
                values = np.broadcast_to(values, shape).copy()
                values[positions] = found.at(rows, points) + np.stack(others, axis=-1)
            return values

        return self._in_time(coefficient, at_time)

    def _in_time(self, coefficient: Coefficient, at_time: Callable[[float], Floats]) -> Floats:
        """The weighted mean of a quantity's values at this sampler's times."""
        if "t" not in coefficient.symbols:
            return at_time(self.time)
        first = at_time(self._times[0][0])
        return sum((weight * (at_time(time) - first) for time, weight in self._times[1:]), first)

    def field(self, field: RandomField | Raster, subcells: Ints) -> Floats:
        if isinstance(field, Raster):
            return field.sample(self.mesh.x[subcells, 0])
        if field not in self._random:
            self._random[field] = field.sample(self.mesh.primal.root)
        return self._random[field][self.mesh.cell[subcells]]


@dataclass(frozen=True)
class _InTime:
    """A scalar at points of some subcells, as a function of time. As an array it is that at 0."""

    sampler: Sampler
    coefficient: Coefficient
    subcells: Ints
    points: Floats

    def __call__(self, time: float) -> Floats:
        return self.sampler.at([time]).inside(self.coefficient, self.subcells, self.points)[..., 0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self(0.0)
