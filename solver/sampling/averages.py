"""What stands for a quantity in the cells, or on the faces, where it is finer than the mesh.

A subcell is *rough* if the quantity jumps within it, if a raster has several values in its cell, or
if the usual rule misses a peak, a wave or a kink. `casefile/averaging.py` says how each quantity is
then averaged. Elsewhere it is evaluated at points. Per rank.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from brinkflow.casefile.coefficient import FINITE, Averaging, Coefficient, Kind
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.calculus import Terms, functions_of_time, separate
from brinkflow.core.expressions.features import is_spatial
from brinkflow.core.expressions.graph import ONE, evaluate
from brinkflow.core.tensors import inverse, times
from brinkflow.forms import simplex
from brinkflow.solver.sampling.cutting import may_be_rough
from brinkflow.solver.sampling.integrals import Integrals
from brinkflow.solver.sampling.simplices import Simplices, as_symbols
from brinkflow.solver.sampling.upscaling import CellBoxes, upscaled

#: Enough for the stages of a step.
_TIMES_KEPT = 8


@dataclass(frozen=True)
class Averages:
    """A quantity on its rough subcells, or on their primal faces.

    Attributes:
        subcells: In rising order.
        coefficients: Against Legendre polynomials; shape (subcells, terms, components).
        degree: That of those polynomials.
        extremes, places: The quantity where each component is least and where it is greatest,
            (subcells, 2 components, components); and those points, (subcells, 2 components, dim).
            Only a projection has them.
        plain_means: For a conductivity, the arithmetic and the harmonic means of its diagonal in
            the box around the cell; shape (subcells, 2, dim).
        viscous: For a drag, that which the viscosity makes in a slit as wide as the cell.
    """

    subcells: Ints
    coefficients: Floats
    degree: int = 0
    extremes: Floats | None = None
    places: Floats | None = None
    plain_means: Floats | None = None
    viscous: Floats | None = None

    def among(self, subcells: Ints) -> tuple[Ints, Ints]:
        """The positions of the rough ones among some subcells, and their rows here."""
        rows = np.searchsorted(self.subcells, subcells).clip(max=len(self.subcells) - 1)
        positions = np.flatnonzero(self.subcells[rows] == subcells)
        return positions, rows[positions]

    def at(self, rows: Ints | slice, points: Floats) -> Floats:
        """Values at reference points (p, m); shape (rows, p, components)."""
        if self.degree == 0:
            return self.coefficients[rows].repeat(len(points), axis=1)
        return simplex.legendre(self.degree, points).T @ self.coefficients[rows]

    def times(self, matrix: Floats) -> "Averages":
        """With the components combined by a matrix."""
        extremes = None if self.extremes is None else self.extremes @ matrix
        return replace(self, coefficients=self.coefficients @ matrix, extremes=extremes)


class Averager:
    """Averages quantities on a region's subcells, or on its faces on one boundary."""

    def __init__(self, simplices: Simplices) -> None:
        self.simplices = simplices
        self._kept: dict[Coefficient, dict[Hashable, Averages | None]] = {}
        self._terms: dict[Coefficient, list[Terms | None]] = {}

    def averages(self, coefficient: Coefficient, time: float) -> Averages | None:
        """None if no subcell is rough. What has been found is kept, for the last few times."""
        averaging = coefficient.averaging
        if averaging is None or not len(self.simplices.subcells):
            return None
        if averaging.kind == Kind.DARCY_FORCE:
            return self._darcy_force(coefficient, time)
        if "t" in coefficient.symbols and (separated := self._separated(coefficient, time)):
            of_place, factors = separated
            found = self.averages(of_place, time)
            return found.times(factors) if found else None
        kept = self._kept.setdefault(coefficient, {})
        of_time = functions_of_time([*coefficient.components, averaging.density])
        key = tuple(map(float, evaluate(of_time, {"t": time})))
        if key not in kept:
            if len(kept) == _TIMES_KEPT:
                del kept[next(iter(kept))]
            kept[key] = self._averaged(coefficient, time)
        return kept[key]

    def _darcy_force(self, force: Coefficient, time: float) -> Averages | None:
        """See `Kind.DARCY_FORCE`."""
        assert force.averaging is not None
        [conductivity], mean = force.averaging.factors, Averaging(Kind.MEAN, is_fine=True)
        found = self.averages(replace(force, averaging=mean), time)
        ground = self.averages(conductivity, time)
        if found is None or ground is None:
            return found
        entries = times(inverse(conductivity.components), force.components)
        if not (
            gradient := self.averages(Coefficient(force.key, tuple(entries), FINITE, mean), time)
        ):
            return found
        both = reduce(np.intersect1d, [each.subcells for each in (found, ground, gradient)])
        tensor, vector = (each.coefficients[each.among(both)[1]] for each in (ground, gradient))
        coefficients = found.coefficients.copy()
        coefficients[found.among(both)[1]] = tensor_arrays.times(tensor, vector)
        return replace(found, coefficients=coefficients)

    def _separated(
        self, coefficient: Coefficient, time: float
    ) -> tuple[Coefficient, Floats] | None:
        """For sums of g(t) h(x), all the h as one quantity, and the matrix (h, components) of the
        g at a time."""
        if coefficient not in self._terms:
            self._terms[coefficient] = [separate(each) for each in coefficient.components]
        sums = [terms for terms in self._terms[coefficient] if terms is not None]
        if len(sums) < len(coefficient.components):
            return None
        of_place = tuple(h for terms in sums for h in terms.values())
        factors = np.zeros((len(of_place), len(sums)))
        columns = np.repeat(np.arange(len(sums)), [len(terms) for terms in sums])
        of_time = [g for terms in sums for g in terms]
        factors[np.arange(len(of_place)), columns] = evaluate(of_time, {"t": time})
        is_finite = np.isfinite(factors).all()
        return (replace(coefficient, components=of_place), factors) if is_finite else None

    def _averaged(self, coefficient: Coefficient, time: float) -> Averages | None:
        """Interval arithmetic and the pixels' edges choose the cells that may be rough, and the
        integrals there tell which are."""
        simplices, averaging = self.simplices, coefficient.averaging
        subcells = simplices.subcells
        assert averaging is not None
        features = simplices.features(coefficient.components)
        pixelated, is_box = simplices.pixelated(simplices.pixels(coefficient), subcells)
        suspects = np.zeros(len(subcells), bool)
        if features:
            known = simplices.known(coefficient, subcells, time)
            suspects = may_be_rough(simplices.corners(subcells), features, known)
        weighted = np.zeros(len(subcells), bool)
        if is_spatial(coefficient.symbols) or suspects.any() or pixelated.any():
            for factor in averaging.factors:
                if found := self.averages(factor, time):
                    weighted[np.searchsorted(subcells, found.subcells)] = True
        chosen = suspects | pixelated | (weighted & is_spatial(coefficient.symbols))
        chosen = simplices.whole_cells(subcells, chosen)
        if averaging.kind in (Kind.CONDUCTIVITY, Kind.RESISTANCE):
            return self._upscaled(coefficient, chosen, pixelated & is_box, suspects)
        if not chosen.any():
            return None

        subcells, weighted = subcells[chosen], weighted[chosen]
        is_projected = averaging.kind == Kind.PROJECTION
        sums = Integrals(
            simplices, coefficient, subcells, time, simplices.elements.degree * is_projected
        )
        is_rough = sums.has_jump | sums.is_missed(suspects[chosen])
        has_pixels = sums.has_pixels()
        is_mean = has_pixels | sums.is_sampled | weighted | (is_rough & (not is_projected))
        is_mean = simplices.whole_cells(subcells, is_mean)
        coefficients = sums.projection()
        coefficients[is_mean] = 0
        coefficients[is_mean, 0] = sums.means()[is_mean]
        if not (rough := is_mean | is_rough).any():
            return None
        if not is_projected:
            return Averages(subcells[rough], coefficients[rough])
        extremes, places = np.split(sums.extremes[rough], [len(coefficient.components)], axis=2)
        return Averages(subcells[rough], coefficients[rough], sums.degree, extremes, places)

    def _upscaled(
        self, coefficient: Coefficient, chosen: Flags, is_rough: Flags, suspects: Flags
    ) -> Averages | None:
        """A conductivity or a drag. Some of the `chosen` subcells are known to be rough."""
        simplices, averaging = self.simplices, coefficient.averaging
        mesh = simplices.mesh
        assert averaging is not None
        if (doubtful := chosen & ~is_rough).any():
            subcells = simplices.subcells[doubtful]
            plain = replace(coefficient, averaging=replace(averaging, density=ONE))
            sums = Integrals(simplices, plain, subcells, 0.0, 0)
            found = sums.has_jump | sums.has_pixels() | sums.is_sampled
            found |= sums.is_missed(suspects[doubtful])
            is_rough[doubtful] = simplices.whole_cells(subcells, found)
        if not is_rough.any():
            return None
        subcells = simplices.subcells[is_rough]
        cells, of_subcell = np.unique(mesh.cell[subcells], return_inverse=True)
        first, boxes, viscous = mesh.start[cells], CellBoxes(mesh, cells), None
        if averaging.kind == Kind.RESISTANCE:
            fluid = Coefficient(coefficient.key, (averaging.density,))
            symbols = {**simplices.known(fluid, first, 0.0), **as_symbols(mesh.x[first, 0])}
            viscous = (
                12 * fluid.evaluate(symbols)[..., 0] / (boxes.high - boxes.low).min(axis=1) ** 2
            )
        known, pixels = simplices.known(coefficient, first, 0.0), simplices.pixels(coefficient)
        tensor, means = upscaled(coefficient, boxes, known, pixels, viscous)
        found_means = Averages(subcells, tensor[of_subcell, None], plain_means=means[of_subcell])
        return found_means if viscous is None else replace(found_means, viscous=viscous[of_subcell])
