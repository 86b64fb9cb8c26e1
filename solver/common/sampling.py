"""A case's quantities, and computed fields, at points of this rank's subcells."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import naming
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.problem import ByRegion, Problem
from brinkflow.casefile.quantity import Quantity
from brinkflow.forms import elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.blocks import batches

Symbols = dict[Hashable, Any]
#: A quantity of the regions by its name, or one given for each region.
Source = str | ByRegion

#: Data are projected with rules of this degree: enough for a disc, or a force 1e6 times the flow.
FINE_DEGREE = 20
CENTROID = np.full((1, 2), 1 / 3)
#: How far toward the centre a point on a face is moved, to be sure of its side of a jump.
_INSET = 1e-6


def values_at(field: Floats, degree: int, points: Floats) -> Floats:
    """A field of shape (n, components, terms) at reference points; (n, p, components)."""
    flat = field.reshape(-1, field.shape[2]) @ elements.scalar_basis(degree, points).T
    return flat.reshape(*field.shape[:2], len(points)).transpose(0, 2, 1)


def inside_face(along: Floats) -> Floats:
    """Reference points (p, 2) just inside the primal face."""
    return elements.on_facet(0, along) * (1 - _INSET)


def times(tensor: Floats, vector: Floats) -> Floats:
    """Symmetric tensors (..., 3) times vectors (..., 2)."""
    return tensor[..., :2] * vector[..., :1] + tensor[..., 1:] * vector[..., 1:]


def inverse(tensor: Floats) -> Floats:
    """The inverses of symmetric tensors (..., 3)."""
    xx, xy, yy = np.moveaxis(tensor, -1, 0)
    reduced = yy - xy * (xy / xx)  # the determinant over xx, which cannot underflow
    return np.stack([yy / xx, -xy / xx, np.ones_like(xx)], axis=-1) / reduced[..., None]


class Sampler:
    """Per rank. A value that breaks its rule raises InputError, on this rank alone.

    Attributes:
        brinkman: Whether each subcell is in a Brinkman region.
        velocity: The computed velocity, shape (subcells, 2, terms), once the flow is solved.
    """

    def __init__(self, problem: Problem, mesh: SplitMesh) -> None:
        self.problem, self.mesh, self.degree = problem, mesh, problem.degree
        self.brinkman = mesh.primal.pool[mesh.cell] >= 0
        self.everywhere = np.arange(mesh.count)
        self.velocity: Floats | None = None
        self._random: dict[RandomField, Floats] = {}

    def by_region(self, source: Source, subcells: Ints) -> Iterator[tuple[Quantity, Ints]]:
        """Each quantity that applies to some of these subcells, with their positions."""
        quantities = self.problem.by_region(source) if isinstance(source, str) else source
        regions = self.mesh.region[subcells]
        for region in np.flatnonzero(np.bincount(regions)):
            if (quantity := quantities[region]) is not None:
                yield quantity, np.flatnonzero(regions == region)

    def inside(self, source: Source, subcells: Ints, points: Floats, time: float = 0.0) -> Floats:
        """Values at reference points (p, 2); shape (subcells, p, components)."""
        return self._sample(
            source, subcells, len(points), time, lambda q, t: self.symbols(q, t, points)
        )

    def material(self, source: Source, subcells: Ints) -> Floats:
        """Values at the points of the material rule."""
        return self.inside(source, subcells, elements.material_rule(self.degree)[0])

    def on_face(self, source: Source, subcells: Ints, along: Floats, time: float = 0.0) -> Floats:
        """Values at fractions (p,) of the primal faces; shape (subcells, p, components)."""
        return self._sample(
            source, subcells, len(along), time, lambda q, t: self.face_symbols(q, t, along)
        )

    def symbols(self, quantity: Quantity, subcells: Ints, points: Floats) -> Symbols:
        """What a quantity needs, but for the time, at reference points: (subcells, p or 1)."""
        symbols: Symbols = {}
        if quantity.symbols - {"t"}:
            symbols["x"], symbols["y"] = self.mesh.points(subcells, points)
        for name in quantity.symbols:
            if isinstance(name, RandomField | Raster):
                with naming(key=quantity.key):
                    symbols[name] = self.field(name, subcells)[:, None]
            elif name in ("nx", "ny"):
                symbols[name] = self.mesh.normal[subcells, int(name == "ny"), None]
            elif name in ("ux", "uy"):
                assert self.velocity is not None
                velocity = values_at(self.velocity[subcells], self.degree, points)
                symbols[name] = velocity[..., int(name == "uy")]
        return symbols

    def face_symbols(self, quantity: Quantity, subcells: Ints, along: Floats) -> Symbols:
        """The same on the primal faces. On a face with x = 1, x is exactly 1."""
        symbols = self.symbols(quantity, subcells, elements.on_facet(0, along))
        a, b = self.mesh.x[subcells, 1, :, None], self.mesh.x[subcells, 2, :, None]
        symbols["x"], symbols["y"] = np.moveaxis(a + (b - a) * along, 1, 0)
        return symbols

    def project(
        self, sample: Callable[[Ints, Floats], Floats], subcells: Ints, rule_degree: int
    ) -> Floats:
        """The Legendre coefficients, in P^k, of a function like `inside`; (n, terms, c)."""
        points, weights = elements.cell_rule(rule_degree)
        moments = elements.cell_legendre(self.degree, points) * weights
        parts = [sample(subcells[:0], points)[:, : len(moments)]]
        for batch in batches(len(subcells), 16 * len(points)):
            values = sample(subcells[batch], points)
            parts.append(np.tensordot(values, moments, (1, 1)).transpose(0, 2, 1))
        return np.concatenate(parts)

    def rule_degree(self, *names: str) -> int:
        """The degree of a rule that is fine enough to project these quantities of the regions."""
        used = [q for name in names for q in self.problem.by_region(name) if q is not None]
        return FINE_DEGREE if any(q.symbols & {"x", "y"} for q in used) else 2 * self.degree

    def _sample(
        self,
        source: Source,
        subcells: Ints,
        points: int,
        time: float,
        symbols: Callable[[Quantity, Ints], Symbols],
    ) -> Floats:
        quantities = self.problem.by_region(source) if isinstance(source, str) else source
        width = max((len(q.components) for q in quantities if q is not None), default=1)
        values = np.zeros((len(subcells), points, width))
        for quantity, chosen in self.by_region(quantities, subcells):
            rows = slice(None) if len(chosen) == len(subcells) else chosen
            values[rows] = quantity.evaluate({"t": time} | symbols(quantity, subcells[chosen]))
        return values

    def field(self, field: RandomField | Raster, subcells: Ints) -> Floats:
        if isinstance(field, Raster):
            return field.sample(self.mesh.x[subcells, 0])
        if field not in self._random:
            self._random[field] = field.sample(self.mesh.primal.root)
        return self._random[field][self.mesh.cell[subcells]]
