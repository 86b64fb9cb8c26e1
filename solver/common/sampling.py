"""A case's quantities, and computed fields, at points of this rank's subcells."""

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import naming
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.problem import ByRegion, RegionData
from brinkflow.casefile.quantity import Quantity
from brinkflow.casefile.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.blocks import batches

Symbols = dict[Hashable, Any]
#: A quantity of the regions by its name, or one given for each region.
Source = str | ByRegion

#: How far toward the centre a point on a face is moved, to be sure of its side of a jump.
_INSET = 1e-6


def inside_face(points: Floats) -> Floats:
    """Points (p, dim - 1) of the primal face, as reference points just inside it."""
    return simplex.on_facet(0, points) * (1 - _INSET)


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

    def evaluate(self, quantity: Quantity, symbols: Symbols) -> Floats:
        """As `Quantity.evaluate`, at this sampler's times."""
        if "t" not in quantity.symbols:
            return quantity.evaluate(symbols)
        first, *others = (quantity.evaluate(symbols | {"t": time}) for time, _ in self._times)
        later = zip(self._times[1:], others, strict=True)
        return sum((weight * (values - first) for (_, weight), values in later), first)

    def by_region(self, source: Source, subcells: Ints) -> Iterator[tuple[Quantity, Ints]]:
        """Each quantity that applies to some of these subcells, with their positions."""
        quantities = self._quantities(source)
        regions = self.mesh.region[subcells]
        for region in np.flatnonzero(np.bincount(regions)):
            if (quantity := quantities[region]) is not None:
                yield quantity, np.flatnonzero(regions == region)

    def inside(self, source: Source, subcells: Ints, points: Floats) -> Floats:
        """Values at reference points (p, dim); shape (subcells, p, components)."""
        return self._sample(source, subcells, len(points), lambda q, t: self.symbols(q, t, points))

    def material(self, source: Source, subcells: Ints) -> Floats:
        """Values at the points of the material rule."""
        return self.inside(source, subcells, self.elements.material_rule[0])

    def at_centroids(self, source: Source, subcells: Ints) -> Floats:
        """Shape (subcells, components)."""
        return self.inside(source, subcells, simplex.centroid(self.mesh.dim))[:, 0]

    def on_face(self, source: Source, subcells: Ints, points: Floats) -> Floats:
        """Values at points (p, dim - 1) of the primal faces; shape (subcells, p, components)."""
        return self._sample(
            source, subcells, len(points), lambda q, t: self.face_symbols(q, t, points)
        )

    def symbols(self, quantity: Quantity, subcells: Ints, points: Floats) -> Symbols:
        """What a quantity needs, but for the time, at reference points: (subcells, p or 1)."""
        symbols: Symbols = {}
        if quantity.symbols - {"t"}:
            symbols.update(zip(AXES, self.mesh.points(subcells, points), strict=False))
        for name in quantity.symbols:
            if isinstance(name, RandomField | Raster):
                with naming(key=quantity.key):
                    symbols[name] = self.field(name, subcells)[:, None]
            elif name in ("nx", "ny", "nz"):
                symbols[name] = self.mesh.normal[subcells, AXES.index(name[1]), None]
            elif name in ("ux", "uy", "uz"):
                assert self._velocity is not None
                velocity = self.elements.values(self._velocity[subcells], points)
                symbols[name] = velocity[..., AXES.index(name[1])]
        return symbols

    def face_symbols(self, quantity: Quantity, subcells: Ints, points: Floats) -> Symbols:
        """The same on the primal faces."""
        symbols = self.symbols(quantity, subcells, simplex.on_facet(0, points))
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

    def rule_degree(self, *names: str) -> int:
        """The degree of a rule that is fine enough to project these quantities of the regions."""
        used = [q for name in names for q in self._quantities(name) if q is not None]
        varies = any(q.symbols.intersection(AXES) for q in used)
        return self.elements.fine_degree if varies else 2 * self.elements.degree

    def _quantities(self, source: Source) -> ByRegion:
        if isinstance(source, str):
            return tuple(region.values.get(source) for region in self._regions)
        return source

    def _sample(
        self,
        source: Source,
        subcells: Ints,
        points: int,
        symbols: Callable[[Quantity, Ints], Symbols],
    ) -> Floats:
        quantities = self._quantities(source)
        width = max((len(q.components) for q in quantities if q is not None), default=1)
        values = np.zeros((len(subcells), points, width))
        for quantity, chosen in self.by_region(quantities, subcells):
            rows = slice(None) if len(chosen) == len(subcells) else chosen
            found = self.evaluate(quantity, symbols(quantity, subcells[chosen]))
            if found.ndim == 1:  # NumPy is slow to spread a short row
                found = np.broadcast_to(found, values.shape[1:]).copy()
            values[rows] = found
        return values

    def field(self, field: RandomField | Raster, subcells: Ints) -> Floats:
        if isinstance(field, Raster):
            return field.sample(self.mesh.x[subcells, 0])
        if field not in self._random:
            self._random[field] = field.sample(self.mesh.primal.root)
        return self._random[field][self.mesh.cell[subcells]]
