"""The values of a case's coefficients at points of this rank's subcells and faces.

Where the mesh does not resolve a coefficient, they are the values of its average; see
`averages.py`.
"""

import copy
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brinkflow.casefile.averaging import Averaged, split_sum
from brinkflow.casefile.coefficient import AverageKind, Coefficient
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.problem import ByRegion, RegionData, SameInAllRegions, distinct
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import naming
from brinkflow.core.expressions.graph import ZERO, evaluate
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.averages import Averager, Averages
from brinkflow.solver.sampling.mesh_part import MeshPart
from brinkflow.solver.sampling.symbols import rows_of

#: The values of an expression's symbols, by their names.
Symbols = dict[Hashable, Any]
#: A coefficient on the regions: by its name in their values, one for each region, or one for all.
Source = str | ByRegion | Coefficient

#: How far toward the centre a point on a face is moved, to be sure of its side of a jump.
_INSET = 1e-6
#: Up to so many labels, a pass for each is quicker than sorting.
_FEW_LABELS = 16
#: All samplers of a mesh share its averagers, by (elements, region, boundary or None).
_AVERAGERS: weakref.WeakKeyDictionary[SplitMesh, dict[Hashable, Averager]] = (
    weakref.WeakKeyDictionary()
)


def release_unused_averages(mesh: SplitMesh) -> None:
    """Forget the averages on a mesh that no sampler has asked for since the previous call.

    Call it between solves that share a mesh. The coefficients that stay the same then keep their
    averages, and those that were replaced are freed, with their rasters. Per rank.
    """
    for averager in _AVERAGERS.get(mesh, {}).values():
        averager.release_unused()


def inside_face(points: Floats) -> Floats:
    """Points (p, dim - 1) of the primal face, as reference points of the subcell just inside it."""
    return simplex.on_facet(0, points) * (1 - _INSET)


class Sampler:
    """Evaluates coefficients on a mesh, by default at t = 0. Per rank.

    Points are in the reference coordinates of a subcell, (p, dim), or of its primal face,
    (p, dim - 1). A value that breaks its coefficient's rule raises InputError on this rank alone.

    Args:
        velocity: The computed velocity, for coefficients that use it; (subcells, dim, terms).
    """

    def __init__(
        self,
        regions: Sequence[RegionData],
        mesh: SplitMesh,
        elements: Elements,
        velocity: Floats | None = None,
    ) -> None:
        self.mesh = mesh
        self.elements = elements
        self.regions = regions
        self._velocity = velocity
        self._random_fields: dict[RandomField, Floats] = {}  # their values in each cell
        self._times: Sequence[float] = (0.0,)
        self._time_weights: Sequence[float] = (1.0,)

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> "Sampler":
        """A sampler for one time, or for the mean over several with weights that sum to 1."""
        assert len(times) == len(weights)
        other = copy.copy(self)
        other._times = tuple(times)
        other._time_weights = tuple(weights)
        return other

    def in_flow(self, velocity: Floats) -> "Sampler":
        """A sampler with another computed velocity."""
        other = copy.copy(self)
        other._velocity = velocity
        return other

    @property
    def time(self) -> float:
        """The sampler's time; of several, the last."""
        return self._times[-1]

    def evaluate(self, coefficient: Coefficient, symbols: Symbols) -> Floats:
        """`Coefficient.evaluate` at this sampler's times, without any averaging in space."""
        return self._time_mean(coefficient, lambda t: coefficient.evaluate(symbols | {"t": t}))

    def by_region(self, source: Source, subcells: Ints) -> Iterator[tuple[Coefficient, Ints]]:
        """For each region that has the coefficient: that, and the positions of the region's
        subcells among `subcells`."""
        coefficients = self._coefficients(source)
        for region, positions in _group_by(self.mesh.region[subcells]):
            if (coefficient := coefficients[region]) is not None:
                yield coefficient, positions

    def inside(self, source: Source, subcells: Ints, points: Floats) -> Floats:
        """The values at points (p, dim) of the subcells; shape (subcells, p, components).

        They are zero in a region that lacks the coefficient.
        """
        return self._sample(source, subcells, points)

    def material(self, source: Source, subcells: Ints) -> Floats:
        """The values at the quadrature points of `Elements.material_rule`, as from `inside`."""
        points, _ = self.elements.material_rule
        return self.inside(source, subcells, points)

    def at_centroids(self, source: Source, subcells: Ints) -> Floats:
        """The values at the subcells' centroids; shape (subcells, components)."""
        return self.inside(source, subcells, simplex.centroid(self.mesh.dim))[:, 0]

    def on_face(self, source: Source, subcells: Ints, points: Floats) -> Floats:
        """The values at points (p, dim - 1) of the primal faces; (subcells, p, components)."""
        return self._sample(source, subcells, points)

    def averager(self, region: int, boundary: int | None = None) -> Averager:
        """The averager for a region's subcells, or for its faces on a boundary. The boundary -1 is
        that with the other regions, on which membranes lie."""
        mesh = self.mesh
        averagers = _AVERAGERS.setdefault(mesh, {})
        key = (self.elements, region, boundary)
        if key not in averagers:
            is_chosen = mesh.region == region
            if boundary is not None:
                is_chosen &= (mesh.boundary == boundary) & mesh.on_region_boundary
            # A strong reference would keep the mesh, and so this entry, alive for ever.
            part = MeshPart(
                weakref.proxy(mesh), self.elements, np.flatnonzero(is_chosen), boundary is not None
            )
            averagers[key] = Averager(part)
        return averagers[key]

    def averages(
        self, coefficient: Coefficient, subcells: Ints, on_face: bool, time: float
    ) -> Iterator[tuple[Ints, Averages, Ints]]:
        """A coefficient's averages on those of `subcells`, or of their faces, that have any.

        For each region, or each region's part of a boundary, it yields those subcells' positions
        among `subcells`, the averages, and the subcells' rows in the averages.
        """
        if coefficient.averaging is None:
            return
        for averager in self._averagers_of(subcells, on_face):
            if found := averager.averages(coefficient, time):
                positions, rows = found.among(subcells)
                if len(positions):
                    yield positions, found, rows

    def is_averaged(self, source: Source, subcells: Ints, on_face: bool = False) -> Flags:
        """Whether a coefficient is averaged in each subcell, or on its primal face."""
        is_averaged = np.zeros(len(subcells), bool)
        for coefficient, chosen in self.by_region(source, subcells):
            for time in self._times:
                for positions, _, _ in self.averages(coefficient, subcells[chosen], on_face, time):
                    is_averaged[chosen[positions]] = True
        return is_averaged

    def extremes(self, source: Source, subcells: Ints, points: Floats) -> tuple[float, float]:
        """The least and the greatest value of a scalar whose averages are projections.

        They are sought at the points, and anywhere within unresolved subcells. For no subcells
        the result is (inf, -inf).
        """
        found: list[Floats] = [np.zeros(0)]
        for coefficient, chosen in self.by_region(source, subcells):
            symbols = self.symbols(coefficient, subcells[chosen], points)
            found.append(self.evaluate(coefficient, symbols).ravel())
            for _, averages, rows in self.averages(coefficient, subcells[chosen], False, self.time):
                assert averages.extremes is not None
                found.append(averages.extremes[rows].ravel())
        values = np.concatenate(found)
        return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))

    def symbols(self, coefficient: Coefficient, subcells: Ints, points: Floats) -> Symbols:
        """A coefficient's symbols other than t, at points (p, dim) of the subcells.

        Each has shape (subcells, p), or (subcells, 1) if it is constant in a subcell.
        """
        symbols: Symbols = {}
        if coefficient.symbols - {"t"}:
            symbols.update(zip(AXES, self.mesh.points(subcells, points), strict=False))
        for name in coefficient.symbols:
            if isinstance(name, RandomField | Raster):
                with naming(key=coefficient.key):
                    symbols[name] = self._in_cells(name, subcells)[:, None]
            elif isinstance(name, Averaged):
                of_time = _FunctionOfTime(self, name.coefficient, subcells, points)
                symbols[name] = of_time if "t" in name.coefficient.symbols else of_time(0.0)
            elif name in ("nx", "ny", "nz"):
                symbols[name] = self.mesh.normal[subcells, AXES.index(name[1]), None]
            elif name in ("ux", "uy", "uz"):
                assert self._velocity is not None
                velocity = self.elements.values(self._velocity[subcells], points)
                symbols[name] = velocity[..., AXES.index(name[1])]
        return symbols

    def face_symbols(self, coefficient: Coefficient, subcells: Ints, points: Floats) -> Symbols:
        """A coefficient's symbols other than t, at points (p, dim - 1) of the primal faces."""
        symbols = self.symbols(coefficient, subcells, simplex.on_facet(0, points))
        symbols.update(zip(AXES, self.mesh.face_points(subcells, points), strict=False))
        return symbols

    def project(
        self, sample: Callable[[Ints, Floats], Floats], subcells: Ints, rule_degree: int
    ) -> Floats:
        """The Legendre coefficients of an L2 projection onto P^k; (subcells, terms, components).

        `sample(subcells, points)` gives the function's values, as `inside` does.
        """
        points, weights = self.elements.cell_rule(rule_degree)
        weighted_basis = simplex.legendre(self.elements.degree, points) * weights
        empty = sample(subcells[:0], points)[:, : len(weighted_basis)]  # gives the result's shape
        parts = [empty]
        for batch in batches(len(subcells), 16 * len(points)):
            values = sample(subcells[batch], points)
            parts.append(np.tensordot(values, weighted_basis, (1, 1)).transpose(0, 2, 1))
        return np.concatenate(parts)

    def unaveraged(self, name: str) -> ByRegion:
        """The regions' coefficients of this name, marked to be evaluated at points everywhere."""
        return tuple(
            None if coefficient is None else replace(coefficient, averaging=None)
            for coefficient in self._coefficients(name)
        )

    def rule_degree(self, *names: str) -> int:
        """The quadrature degree that suffices to project the coefficients of these names."""
        used = [each for name in names for each in self._coefficients(name) if each is not None]
        if any(coefficient.symbols.intersection(AXES) for coefficient in used):
            return self.elements.fine_degree
        return 2 * self.elements.degree

    def _coefficients(self, source: Source) -> ByRegion:
        """Each region's coefficient, or None."""
        if isinstance(source, str):
            return tuple(region.values.get(source) for region in self.regions)
        if isinstance(source, Coefficient):
            return SameInAllRegions(source, len(self.regions))
        return source

    def _averagers_of(self, subcells: Ints, on_face: bool) -> Iterator[Averager]:
        """The averagers of the regions, or the parts of boundaries, that these subcells are in."""
        region = self.mesh.region[subcells]
        if not on_face:
            for label, _ in _group_by(region):
                yield self.averager(label)
            return
        regions = len(self.regions)
        for label, _ in _group_by(region + regions * self.mesh.boundary[subcells]):
            yield self.averager(label % regions, boundary=label // regions)

    def _sample(self, source: Source, subcells: Ints, points: Floats) -> Floats:
        """`inside` or `on_face`, as the points' dimension says."""
        coefficients = self._coefficients(source)
        components = max((len(each.components) for each in distinct(coefficients)), default=1)
        values = np.zeros((len(subcells), len(points), components))
        for coefficient, chosen in self.by_region(coefficients, subcells):
            rows = slice(None) if len(chosen) == len(subcells) else chosen
            found = self._values(coefficient, subcells[chosen], points)
            if found.ndim == 1:  # NumPy is slow to broadcast a short row over a long array
                found = np.broadcast_to(found, values.shape[1:]).copy()
            values[rows] = found
        return values

    def _values(self, coefficient: Coefficient, subcells: Ints, points: Floats) -> Floats:
        """One coefficient's values, in a shape that broadcasts to (subcells, p, components)."""
        on_face = points.shape[1] < self.mesh.dim
        if on_face:
            symbols = self.face_symbols(coefficient, subcells, points)
        else:
            symbols = self.symbols(coefficient, subcells, points)
        if coefficient.averaging and coefficient.averaging.kind == AverageKind.MEAN_OF_JUMPS:
            averaged_terms, smooth_terms = split_sum(coefficient, self.mesh.dim)
        else:
            averaged_terms = coefficient
            smooth_terms = (ZERO,) * len(coefficient.components)
        shape = len(subcells), len(points), len(coefficient.components)

        def at_time(time: float) -> Floats:
            values = coefficient.evaluate(symbols | {"t": time})
            for positions, averages, rows in self.averages(averaged_terms, subcells, on_face, time):
                smooth = evaluate(smooth_terms, rows_of(symbols, positions) | {"t": time})
                values = np.broadcast_to(values, shape).copy()
                values[positions] = averages.at(rows, points) + np.stack(smooth, axis=-1)
            return values

        return self._time_mean(coefficient, at_time)

    def _time_mean(self, coefficient: Coefficient, at_time: Callable[[float], Floats]) -> Floats:
        """The weighted mean of a coefficient's values at this sampler's times.

        It sums differences from the first value, so a value that does not change stays exact.
        """
        if "t" not in coefficient.symbols:
            return at_time(self.time)
        first = at_time(self._times[0])
        mean = first
        for time, weight in zip(self._times[1:], self._time_weights[1:], strict=True):
            mean = mean + weight * (at_time(time) - first)
        return mean

    def _in_cells(self, field: RandomField | Raster, subcells: Ints) -> Floats:
        """A field's value in each subcell's cell; for a raster, that at the cell's centre."""
        if isinstance(field, Raster):
            return field.sample(self.mesh.x[subcells, 0])
        if field not in self._random_fields:
            self._random_fields[field] = field.sample(self.mesh.primal.root)
        return self._random_fields[field][self.mesh.cell[subcells]]


@dataclass(frozen=True)
class _FunctionOfTime:
    """The value of an `Averaged` symbol: a scalar at points of subcells, as a function of time.

    Used as an array, it has the values at t = 0.
    """

    sampler: Sampler
    coefficient: Coefficient
    subcells: Ints
    points: Floats

    def __call__(self, time: float) -> Floats:
        return self.sampler.at([time]).inside(self.coefficient, self.subcells, self.points)[..., 0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self(0.0)


def _group_by(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Each label that occurs, with its positions. Many distinct labels cost no more than a sort."""
    if not len(labels):
        return
    span = range(labels.min(), labels.max() + 1)
    if len(span) <= _FEW_LABELS:
        for label in span:
            if len(positions := np.flatnonzero(labels == label)):
                yield label, positions
    else:
        order = np.argsort(labels, kind="stable")
        for positions in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            yield int(labels[positions[0]]), positions
