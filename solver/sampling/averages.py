"""The averages that replace a coefficient where the mesh does not resolve it.

A subcell is *unresolved* if the coefficient jumps within it, if a raster has several values in its
cell, or if the forms' Gauss rule misses a peak, a wave or a kink. There the coefficient becomes a
mean, an L2 projection or an upscaled tensor, as its `Averaging.kind` says. Elsewhere it is
evaluated at points. Per rank.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from brinkflow.casefile.coefficient import FINITE, AverageKind, Averaging, Coefficient
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.calculus import Terms, functions_of_time, separate
from brinkflow.core.expressions.features import is_spatial
from brinkflow.core.expressions.graph import ONE, evaluate
from brinkflow.core.tensors import inverse, times
from brinkflow.forms import simplex
from brinkflow.solver.sampling.boxes import CellBoxes
from brinkflow.solver.sampling.cache import UsageCache
from brinkflow.solver.sampling.detection import may_hold_any_feature
from brinkflow.solver.sampling.integrals import SubcellIntegrals
from brinkflow.solver.sampling.mesh_part import MeshPart
from brinkflow.solver.sampling.symbols import coordinate_symbols
from brinkflow.solver.sampling.upscaling import upscale

#: The times for which a coefficient's averages are kept: enough for the stages of a step.
_TIMES_KEPT = 8


@dataclass(frozen=True)
class Averages:
    """A coefficient's averages on its unresolved subcells, or on their primal faces.

    Attributes:
        subcells: In rising order. The other arrays have a row for each.
        coefficients: In the Legendre basis; shape (subcells, terms, components).
        degree: That of the basis.
        extremes: For a projection, the true values at the points where each component is least,
            then where each is greatest; shape (subcells, 2 components, components).
        places: Those points; shape (subcells, 2 components, dim).
        arithmetic, harmonic: For an upscaled tensor, those means of the conductivity's diagonal
            in the cell's bounding box; shape (subcells, dim).
        slit_drag: For a drag, 12 μ / h²: that of Poiseuille flow in a slit of the cell's width h.
    """

    subcells: Ints
    coefficients: Floats
    degree: int = 0
    extremes: Floats | None = None
    places: Floats | None = None
    arithmetic: Floats | None = None
    harmonic: Floats | None = None
    slit_drag: Floats | None = None

    def among(self, subcells: Ints) -> tuple[Ints, Ints]:
        """The positions of those of `subcells` that have averages, and their rows here."""
        rows = np.searchsorted(self.subcells, subcells).clip(max=len(self.subcells) - 1)
        positions = np.flatnonzero(self.subcells[rows] == subcells)
        return positions, rows[positions]

    def at(self, rows: Ints | slice, points: Floats) -> Floats:
        """The values at reference points (p, m); shape (rows, p, components)."""
        if self.degree == 0:
            return self.coefficients[rows].repeat(len(points), axis=1)
        return simplex.legendre(self.degree, points).T @ self.coefficients[rows]

    def combined(self, matrix: Floats) -> "Averages":
        """The averages of linear combinations of the components, one for each column."""
        extremes = None if self.extremes is None else self.extremes @ matrix
        return replace(self, coefficients=self.coefficients @ matrix, extremes=extremes)


class Averager:
    """Computes and caches the averages of coefficients on one part of the mesh."""

    def __init__(self, part: MeshPart) -> None:
        self.part = part
        # For each coefficient, its averages by the values of its functions of time.
        self._averages: UsageCache[Coefficient, dict[Hashable, Averages | None]] = UsageCache()
        self._terms: UsageCache[Coefficient, list[Terms | None]] = UsageCache()

    def averages(self, coefficient: Coefficient, time: float) -> Averages | None:
        """A coefficient's averages at a time; None if the mesh resolves it everywhere."""
        averaging = coefficient.averaging
        if averaging is None or not coefficient.symbols or not len(self.part.subcells):
            return None
        if averaging.kind == AverageKind.DARCY_FORCE:
            return self._darcy_force(coefficient, time)
        if "t" in coefficient.symbols and (separated := self._separated(coefficient, time)):
            spatial_factors, time_factors = separated
            found = self.averages(spatial_factors, time)
            return found.combined(time_factors) if found else None
        by_time = self._averages.get(coefficient, dict)
        of_time = functions_of_time([*coefficient.components, averaging.density])
        key = tuple(map(float, evaluate(of_time, {"t": time})))
        if key not in by_time:
            if len(by_time) == _TIMES_KEPT:
                del by_time[next(iter(by_time))]  # the oldest
            by_time[key] = self._compute(coefficient, time)
        return by_time[key]

    def release_unused(self) -> None:
        """Forget the coefficients that have not been asked for since the last call."""
        self._averages.release_unused()
        self._terms.release_unused()
        self.part.release_unused()

    def _darcy_force(self, force: Coefficient, time: float) -> Averages | None:
        """The averages of the force f = K g in Darcy's law, where g is the body force.

        They are mean(f), or upscaled(K) mean(g) where K is averaged too. So a body force that is a
        gradient stays one.
        """
        assert force.averaging is not None
        [conductivity] = force.averaging.factors
        as_mean = Averaging(AverageKind.MEAN, is_fine=True)
        f = self.averages(replace(force, averaging=as_mean), time)
        K = self.averages(conductivity, time)
        if f is None or K is None:
            return f
        body_force = tuple(times(inverse(conductivity.components), force.components))
        g = self.averages(Coefficient(force.key, body_force, FINITE, as_mean), time)
        if g is None:
            return f
        common = reduce(np.intersect1d, [f.subcells, K.subcells, g.subcells])
        f_rows, K_rows, g_rows = (each.subcells.searchsorted(common) for each in (f, K, g))
        coefficients = f.coefficients.copy()
        coefficients[f_rows] = tensor_arrays.times(K.coefficients[K_rows], g.coefficients[g_rows])
        return replace(f, coefficients=coefficients)

    def _separated(
        self, coefficient: Coefficient, time: float
    ) -> tuple[Coefficient, Floats] | None:
        """Separate a coefficient whose components are sums of terms g(t) h(x).

        Returns all the h as the components of one coefficient, which need be averaged only once,
        and the g(time) as a matrix of shape (terms, components). It is None if a component is no
        such sum, or if a g is not finite.
        """
        components = coefficient.components
        found = self._terms.get(coefficient, lambda: [separate(each) for each in components])
        sums = [terms for terms in found if terms is not None]
        if len(sums) < len(components):
            return None
        spatial = tuple(h for terms in sums for h in terms.values())
        temporal = [g for terms in sums for g in terms]
        component_of_term = np.repeat(np.arange(len(sums)), [len(terms) for terms in sums])
        matrix = np.zeros((len(spatial), len(sums)))
        matrix[np.arange(len(spatial)), component_of_term] = evaluate(temporal, {"t": time})
        if not np.isfinite(matrix).all():
            return None
        return replace(coefficient, components=spatial), matrix

    def _compute(self, coefficient: Coefficient, time: float) -> Averages | None:
        """Interval arithmetic and the pixels' edges pick candidates; integrals there decide."""
        part, averaging = self.part, coefficient.averaging
        assert averaging is not None
        subcells = part.subcells
        spans_pixels, is_box = part.cells_on_pixels(part.pixels(coefficient), subcells)
        may_hold_feature = np.zeros(len(subcells), bool)
        if features := part.features(coefficient):
            constants = part.constants(coefficient, subcells, time)
            may_hold_feature = may_hold_any_feature(part.corners(subcells), features, constants)
        candidates = may_hold_feature | spans_pixels

        # Where a factor of its weight is averaged, even a smooth coefficient must be, to keep the
        # integral of their product.
        uses_coordinates = is_spatial(coefficient.symbols)
        weight_is_averaged = np.zeros(len(subcells), bool)
        if uses_coordinates or candidates.any():
            for factor in averaging.factors:
                if found := self.averages(factor, time):
                    weight_is_averaged[np.searchsorted(subcells, found.subcells)] = True
        if uses_coordinates:
            candidates |= weight_is_averaged
        candidates = part.any_in_cell(subcells, candidates)

        if averaging.kind in (AverageKind.CONDUCTIVITY, AverageKind.RESISTANCE):
            is_unresolved = spans_pixels & is_box  # upscaling these is cheaper than testing them
            if (doubtful := candidates & ~is_unresolved).any():
                is_unresolved[doubtful] = self._is_unresolved(
                    coefficient, subcells[doubtful], may_hold_feature[doubtful]
                )
            return self._upscaled(coefficient, subcells[is_unresolved])
        if not candidates.any():
            return None
        return self._means_or_projections(
            coefficient,
            time,
            subcells[candidates],
            may_hold_feature[candidates],
            weight_is_averaged[candidates],
        )

    def _means_or_projections(
        self,
        coefficient: Coefficient,
        time: float,
        subcells: Ints,
        may_hold_feature: Flags,
        weight_is_averaged: Flags,
    ) -> Averages | None:
        """The averages on those of some candidate subcells that prove to be unresolved."""
        assert coefficient.averaging is not None
        is_projected = coefficient.averaging.kind == AverageKind.PROJECTION
        degree = self.part.elements.degree if is_projected else 0
        integrals = SubcellIntegrals(self.part, coefficient, subcells, time, degree)
        has_feature = integrals.has_jump | integrals.gauss_rule_fails(may_hold_feature)
        takes_mean = integrals.has_unequal_pixels() | integrals.is_sampled | weight_is_averaged
        if not is_projected:
            takes_mean |= has_feature
        takes_mean = self.part.any_in_cell(subcells, takes_mean)
        kept = takes_mean | has_feature
        if not kept.any():
            return None

        coefficients = integrals.projection()
        coefficients[takes_mean] = 0
        coefficients[takes_mean, 0] = integrals.cell_means()[takes_mean]
        if not is_projected:
            return Averages(subcells[kept], coefficients[kept])
        extremes, points = integrals.extremes[kept], integrals.extreme_points[kept]
        return Averages(subcells[kept], coefficients[kept], degree, extremes, points)

    def _is_unresolved(self, tensor: Coefficient, subcells: Ints, may_hold_feature: Flags) -> Flags:
        """Whether each subcell's cell fails to resolve a conductivity or a drag."""
        assert tensor.averaging is not None
        unweighted = replace(tensor, averaging=replace(tensor.averaging, density=ONE))
        integrals = SubcellIntegrals(self.part, unweighted, subcells, time=0.0, degree=0)
        found = integrals.has_jump | integrals.has_unequal_pixels() | integrals.is_sampled
        found |= integrals.gauss_rule_fails(may_hold_feature)
        return self.part.any_in_cell(subcells, found)

    def _upscaled(self, tensor: Coefficient, subcells: Ints) -> Averages | None:
        """The effective conductivity or drag in the cells that these subcells make up."""
        if not len(subcells):
            return None
        part, mesh, averaging = self.part, self.part.mesh, tensor.averaging
        assert averaging is not None
        cells, cell = np.unique(mesh.cell[subcells], return_inverse=True)
        first = mesh.start[cells]
        boxes = CellBoxes(mesh, cells)
        slit_drag = None
        if averaging.kind == AverageKind.RESISTANCE:
            viscosity = Coefficient(tensor.key, (averaging.density,))
            at_centres = {
                **part.constants(viscosity, first, 0.0),
                **coordinate_symbols(mesh.x[first, 0]),
            }
            slit_drag = 12 * viscosity.evaluate(at_centres)[..., 0] / boxes.extent.min(axis=1) ** 2
        constants = part.constants(tensor, first, 0.0)
        found = upscale(tensor, boxes, constants, part.pixels(tensor), slit_drag)
        return Averages(
            subcells,
            found.tensor[cell, None],
            arithmetic=found.arithmetic[cell],
            harmonic=found.harmonic[cell],
            slit_drag=None if slit_drag is None else slit_drag[cell],
        )
