"""The moments and the extremes of a coefficient on subcells, by cut-cell quadrature. Per rank."""

from dataclasses import replace

import numpy as np

from brinkflow.casefile.coefficient import AverageKind, Coefficient
from brinkflow.casefile.fields import averaged_rasters
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.graph import evaluate
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.mesh_part import MeshPart, first_rows
from brinkflow.solver.sampling.quadrature import QuadraturePoints
from brinkflow.solver.sampling.symbols import AS_COLUMN, coordinate_symbols, rows_of

#: A Gauss rule whose relative error on a subcell is above this has missed a peak or a kink.
_GAUSS_TOLERANCE = 1e-3
#: A subcell counts as sampled at random if more than this fraction of it is: half, less rounding.
_MOSTLY = 0.49


class SubcellIntegrals:
    """The integrals of a coefficient f on some subcells or their faces, at one time.

    The equations multiply f by a weight w, its `Averaging.density`. The averages keep ∫ w f.

    Args:
        degree: That of the Legendre moments. With 0, only means are found.

    Attributes:
        has_jump: Whether a jump of f passes through each subcell.
        is_sampled: Whether most of each subcell was left to Monte Carlo quadrature.
        extremes: f at the points where each component is least, then where each is greatest; shape
            (subcells, 2 components, components). It is found only with a `degree` above 0.
        extreme_points: Those points; shape (subcells, 2 components, dim).
    """

    def __init__(
        self, part: MeshPart, coefficient: Coefficient, subcells: Ints, time: float, degree: int
    ) -> None:
        assert coefficient.averaging is not None
        self.degree = degree
        self._part = part
        self._coefficient = coefficient
        self._averaging = coefficient.averaging
        self._subcells = subcells
        self._time = time
        self._cell = part.cell_index(subcells)
        self._rasters = averaged_rasters(coefficient.components)
        self._has_features = bool(part.features(coefficient))

        # The integrals are divided by the subcell's measure.
        count = len(subcells)
        self._components = components = len(coefficient.components)
        terms = simplex.terms(part.m, degree)
        tested = self._tested(np.ones((0, components))).shape[1]
        self._moments = np.zeros((count, terms, 1 + components))  # of 1, and of f
        self._weight_moments = np.zeros((count, terms, 1))  # of w
        self._products = np.zeros((count, 1, components))  # ∫ w f
        self._tested_integrals = np.zeros((count, 1, 2 * tested))  # ∫ g and ∫ |g|, see `_tested`
        # The range of each component of f, and then of each raster.
        self._least = np.full((components + len(self._rasters), count), np.inf)
        self._greatest = np.full(self._least.shape, -np.inf)
        with_extremes = count if degree else 0
        self.extremes = np.zeros((with_extremes, 2 * components, components))
        self.extreme_points = np.zeros((with_extremes, 2 * components, part.mesh.dim))
        self.has_jump = np.zeros(count, bool)
        self.is_sampled = np.zeros(count, bool)
        self._integrate()

    def has_unequal_pixels(self) -> Flags:
        """Whether one of f's rasters has several values in each subcell's cell."""
        low, high = self._range_in_cell()
        return (low < high)[:, self._components :].any(axis=1)

    def gauss_rule_fails(self, candidates: Flags) -> Flags:
        """Whether the Gauss rule that the forms use misses the integral on each subcell.

        Only `candidates` without a jump are tested.
        """
        part, coefficient, elements = self._part, self._coefficient, self._part.elements
        degree = elements.fine_degree if self._averaging.is_fine else elements.material_degree
        points, weights = simplex.rule(part.m, degree)
        fails = np.zeros(len(candidates), bool)
        tested = np.flatnonzero(candidates & ~self.has_jump)
        for batch in batches(len(tested), 16 * len(points)):
            rows = tested[batch]
            corners = part.corners(self._subcells[rows])
            x = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
            constants = part.constants(coefficient, self._subcells[rows], self._time)
            symbols = rows_of(constants, AS_COLUMN) | coordinate_symbols(x)
            by_gauss = weights @ self._tested(coefficient.evaluate(symbols))
            exact = self._tested_integrals[rows, 0] / self._moments[rows, 0, :1]
            means, magnitudes = np.split(exact, 2, axis=1)
            fails[rows] = (abs(by_gauss - means) > _GAUSS_TOLERANCE * magnitudes).any(axis=1)
        return fails

    def cell_means(self) -> Floats:
        """∫ w f / ∫ w over each subcell's cell or face, or the plain mean of f where ∫ w = 0.

        The shape is (subcells, components).
        """
        starts = first_rows(self._cell)
        measures = self._part.measures(self._subcells)[:, None]
        plain = np.add.reduceat(self._moments[:, 0] * measures, starts)
        weights = np.add.reduceat(self._weight_moments[:, 0] * measures, starts)
        products = np.add.reduceat(self._products[:, 0] * measures, starts)
        with np.errstate(all="ignore"):
            means = np.where(weights > 0, products / weights, plain[:, 1:] / plain[:, :1])
        low, high = (bound[:, : self._components] for bound in self._range_in_cell())
        return np.clip(means[self._cell], low, high)

    def projection(self) -> Floats:
        """The Legendre coefficients of f's L2 projection, plus the constant that keeps ∫ w f.

        The shape is (subcells, terms, components).
        """
        coefficients = self._moments[..., 1:].copy()
        weight = self._weight_moments[:, 0]
        with np.errstate(all="ignore"):
            defect = self._products[:, 0] - (self._weight_moments * coefficients).sum(axis=1)
            coefficients[:, 0] += np.where(weight > 0, defect / weight, 0)
        return coefficients

    def _integrate(self) -> None:
        """Sum over the points of a rule that follows the jumps and pixels of both f and w."""
        part, subcells, coefficient = self._part, self._subcells, self._coefficient
        both = Coefficient(coefficient.key, (*coefficient.components, self._averaging.density))

        is_box, box_points = part.box_rule(both, subcells, self._time)
        for points in box_points:
            self._add(points, has_features=False)
        if self.degree:  # those points all belong to the first subcell of their cell
            first = subcells.searchsorted(part.mesh.start[part.mesh.cell[subcells[is_box]]])
            self.extremes[is_box] = self.extremes[first]
            self.extreme_points[is_box] = self.extreme_points[first]

        rows = np.flatnonzero(~is_box)
        rule = part.rule(both, subcells[rows], self._time, max(part.elements.material_degree, 5))
        for points in rule:
            self._add(replace(points, owner=rows[points.owner]), self._has_features)
        self.has_jump[rows] = rule.has_jump(part.features(coefficient).level_sets)
        self.is_sampled[rows] = rule.random_fraction > _MOSTLY

    def _add(self, points: QuadraturePoints, has_features: bool) -> None:
        """Add a batch of points. Without features, f is never projected, so its mean is enough."""
        count = len(points.owner)
        f = np.broadcast_to(self._coefficient.evaluate(points.symbols), (count, self._components))
        w = np.broadcast_to(evaluate([self._averaging.density], points.symbols)[0], count)[:, None]
        basis = points.legendre(self.degree if has_features else 0)
        points.add_moments(self._moments, basis, np.column_stack([np.ones(count), f]))
        points.add_moments(self._weight_moments, basis, w)
        points.add_moments(self._products, basis[:1], w * f)
        if has_features:
            g = self._tested(f)
            points.add_moments(self._tested_integrals, basis[:1], np.hstack([g, abs(g)]))

        columns = [*f.T, *(points.symbols[raster] for raster in self._rasters)]
        for least, greatest, column in zip(self._least, self._greatest, columns, strict=True):
            np.minimum.at(least, points.owner, column)
            np.maximum.at(greatest, points.owner, column)
        if self.degree:
            self._record_extremes(points, f)

    def _record_extremes(self, points: QuadraturePoints, f: Floats) -> None:
        """Record those of the points at which a component of f is at its least or greatest."""
        bounds = [*self._least[: self._components], *self._greatest[: self._components]]
        axes = AXES[: self._part.mesh.dim]
        for index, bound in enumerate(bounds):
            hits = np.flatnonzero(f[:, index % self._components] == bound[points.owner])
            x = np.column_stack([points.symbols[axis][hits] for axis in axes])
            self.extremes[points.owner[hits], index] = f[hits]
            self.extreme_points[points.owner[hits], index] = x

    def _range_in_cell(self) -> tuple[Floats, Floats]:
        """The least and the greatest values in each subcell's cell or face.

        Both have shape (subcells, components + rasters).
        """
        starts = first_rows(self._cell)
        low = np.minimum.reduceat(self._least.T, starts)
        high = np.maximum.reduceat(self._greatest.T, starts)
        return low[self._cell], high[self._cell]

    def _tested(self, f: Floats) -> Floats:
        """The functions g on which `gauss_rule_fails` tests the rule, from f, (..., components).

        They are f itself; but for a conductivity, its diagonal entries and their inverses.
        """
        if self._averaging.kind != AverageKind.CONDUCTIVITY:
            return f
        diagonal = tensor_arrays.diagonal(f)
        return np.concatenate([diagonal, 1 / np.where(diagonal > 0, diagonal, np.inf)], axis=-1)
