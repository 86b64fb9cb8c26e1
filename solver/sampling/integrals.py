"""The integrals and the extremes of a quantity that is finer than the mesh. Per rank."""

from dataclasses import replace

import numpy as np

from brinkflow.casefile.coefficient import Coefficient, Kind
from brinkflow.casefile.fields import Raster, averaged_rasters
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.graph import evaluate
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.composite import Points, add_moments
from brinkflow.solver.sampling.cutting import rows_of
from brinkflow.solver.sampling.simplices import Simplices, as_symbols

#: A rule that is out by this share of a subcell's integral has missed a peak or a kink.
_MISSED = 1e-3


class Integrals:
    """Those of a quantity on some subcells or their faces, with moments up to a `degree`.

    Attributes:
        has_jump: Whether one of its own jumps lies within each subcell.
        is_sampled: Whether it is too fine to be followed in most of each subcell.
        extremes: The quantity and the coordinates, where each component is least and greatest;
            shape (subcells, 2 components, components + dim). Only with a `degree` above 0.
    """

    def __init__(
        self,
        simplices: Simplices,
        coefficient: Coefficient,
        subcells: Ints,
        time: float,
        degree: int,
    ) -> None:
        mesh, averaging = simplices.mesh, coefficient.averaging
        assert averaging is not None
        self.degree = degree
        self._simplices = simplices
        self._subcells = subcells
        self._groups = simplices.groups(subcells)
        self._time = time
        self._coefficient = coefficient
        self._density = averaging.density
        self._rasters: list[Raster] = averaged_rasters(coefficient.components)
        self._size = (mesh.area if simplices.on_face else mesh.volume)[subcells]
        count, width = len(subcells), len(coefficient.components)
        terms = simplex.terms(mesh.dim - simplices.on_face, degree)
        # The moments of 1 and the quantity; of the density; the integrals of density times
        # quantity; and those of what `_compared` gives, and of its magnitude.
        self._moments = np.zeros((count, terms, 1 + width))
        self._weights = np.zeros((count, terms, 1))
        self._products = np.zeros((count, 1, width))
        compared = _compared(coefficient, np.ones((0, width))).shape[1]
        self._plain = np.zeros((count, 1, 2 * compared))
        self._reach = np.full((2 * (width + len(self._rasters)), count), -np.inf)
        self.extremes = np.zeros((count, 2 * width, width + mesh.dim) if degree else 0)

        both = Coefficient(coefficient.key, (*coefficient.components, self._density))
        own = simplices.features(coefficient.components)
        is_box, in_boxes = simplices.boxes(both, subcells, time)
        for points in in_boxes:
            self._add(points, False)
        if degree:
            first = subcells.searchsorted(mesh.start[mesh.cell[subcells[is_box]]])
            self.extremes[is_box] = self.extremes[first]
        rows = np.flatnonzero(~is_box)
        exact_to = max(simplices.elements.material_degree, 5)
        rule = simplices.rule(both, subcells[rows], time, exact_to)
        for points in rule:
            self._add(replace(points, owner=rows[points.owner]), bool(own))
        self.has_jump = np.zeros(count, bool)
        self.has_jump[rows] = rule.has_jump(own.level_sets)
        self.is_sampled = np.zeros(count, bool)
        self.is_sampled[rows] = rule.sampled > 0.49

    def has_pixels(self) -> Flags:
        """Whether one of its rasters has several values in each subcell's cell."""
        low, high = self._range()
        return (low < high)[:, len(self._coefficient.components) :].any(axis=1)

    def is_missed(self, suspects: Flags) -> Flags:
        """Whether the rule that the quantity would otherwise get misses its integral, in each of
        the `suspects` among the subcells."""
        simplices, coefficient = self._simplices, self._coefficient
        assert coefficient.averaging is not None
        elements, missed = simplices.elements, np.zeros(len(suspects), bool)
        degree = elements.fine_degree if coefficient.averaging.is_fine else elements.material_degree
        points, weights = simplex.rule(elements.dim - simplices.on_face, degree)
        rows = np.flatnonzero(suspects & ~self.has_jump)
        for batch in batches(len(rows), 16 * len(points)):
            these = rows[batch]
            x = simplices.corners(self._subcells[these])
            places = x[:, :1] + points @ (x[:, 1:] - x[:, :1])
            known = simplices.known(coefficient, self._subcells[these], self._time)
            symbols = rows_of(known, (slice(None), None)) | as_symbols(places)
            values = _compared(coefficient, coefficient.evaluate(symbols))
            means, sizes = np.split(self._plain[these, 0] / self._moments[these, 0, :1], 2, axis=1)
            missed[these] = (abs(weights @ values - means) > _MISSED * sizes).any(axis=1)
        return missed

    def means(self) -> Floats:
        """For each subcell, the mean over its cell or face, weighted by the density if there is
        any; shape (subcells, components)."""
        starts = np.flatnonzero(np.diff(self._groups, prepend=-1))
        plain, weights, products = (
            np.add.reduceat(sums[:, 0] * self._size[:, None], starts)
            for sums in (self._moments, self._weights, self._products)
        )
        with np.errstate(all="ignore"):
            means = np.where(weights > 0, products / weights, plain[:, 1:] / plain[:, :1])
        low, high = (each[:, : means.shape[1]] for each in self._range())
        return np.clip(means[self._groups], low, high)

    def projection(self) -> Floats:
        """Its Legendre coefficients, with the constant that keeps the density's product."""
        coefficients = self._moments[..., 1:].copy()
        with np.errstate(all="ignore"):
            lacking = self._products[:, 0] - (self._weights * coefficients).sum(axis=1)
            coefficients[:, 0] += np.where(
                self._weights[:, 0] > 0, lacking / self._weights[:, 0], 0
            )
        return coefficients

    def _range(self) -> tuple[Floats, Floats]:
        """The least and greatest of the components, then of the rasters, in each one's cell."""
        starts = np.flatnonzero(np.diff(self._groups, prepend=-1))
        low, high = np.split(np.maximum.reduceat(self._reach.T, starts)[self._groups], 2, axis=1)
        return -low, high

    def _add(self, points: Points, has_features: bool) -> None:
        count, width = len(points.owner), len(self._coefficient.components)
        values = np.broadcast_to(self._coefficient.evaluate(points.symbols), (count, width))
        density = np.broadcast_to(evaluate([self._density], points.symbols)[0], count)[:, None]
        basis = points.legendre(self.degree * has_features)  # or else only its mean is of use
        with_one = np.column_stack([np.ones(count), values])
        add_moments(self._moments, points, basis, with_one)
        add_moments(self._weights, points, basis, density)
        add_moments(self._products, points, basis[:1], density * values)
        if has_features:
            compared = _compared(self._coefficient, values)
            add_moments(self._plain, points, basis[:1], np.hstack([compared, abs(compared)]))

        columns = [*values.T, *(points.symbols[raster] for raster in self._rasters)]
        for index, (reach, column) in enumerate(
            zip(self._reach, [*(-each for each in columns), *columns], strict=True)
        ):
            np.maximum.at(reach, points.owner, column)
            end, component = divmod(index, len(columns))
            if self.degree and component < width:
                hits = np.flatnonzero(column == reach[points.owner])
                axes = AXES[: self.extremes.shape[2] - width]
                row = np.column_stack([values[hits], *(points.symbols[a][hits] for a in axes)])
                self.extremes[points.owner[hits], end * width + component] = row


def _compared(coefficient: Coefficient, values: Floats) -> Floats:
    """The values (..., components) whose integrals tell whether a rule is fine enough. For a
    conductivity they are its diagonal, and the inverse of that."""
    assert coefficient.averaging is not None
    if coefficient.averaging.kind != Kind.CONDUCTIVITY:
        return values
    diagonal = tensor_arrays.diagonal(values)
    return np.concatenate([diagonal, 1 / np.where(diagonal > 0, diagonal, np.inf)], axis=-1)
