"""One coefficient of a solute's load, integrated over some subcells, as a function of time."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from brinkflow.casefile.coefficient import Coefficient, Dependence
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.expressions.calculus import separate
from brinkflow.core.expressions.graph import Expression, evaluate
from brinkflow.core.tensors import AXES
from brinkflow.solver.sampling.averages import Averages
from brinkflow.solver.sampling.sampler import Sampler, Symbols


class Integrated(NamedTuple):
    """A source term at one time.

    Attributes:
        rows: Its integrals against the basis; shape (subcells, moments).
        least, greatest: Its weighted extremes; inf and -inf if no value counts.
    """

    rows: Floats
    least: float
    greatest: float


#: Subcells in which a coefficient is too rough for the quadrature rule, as from
#: `Sampler.averages`: their positions among a term's subcells, the averages that replace the
#: coefficient there, and their rows in those averages.
_RoughSubcells = list[tuple[Ints, Averages, Ints]]


class SourceTerm:
    """A coefficient's integrals and extremes on some subcells, or on their primal faces. Per rank.

    A *separable* coefficient, Σ g_i(t) h_i(x), has each h_i integrated only once. Any other is
    integrated anew at every time.

    Args:
        points: Reference points, (points, dim) in a subcell or (points, dim - 1) on a face.
        integrate: A linear map from values, (subcells, points), to a row for each subcell.
        weight: A factor on the values when their extremes are taken, and NaN at the points that do
            not count for those; shape (subcells, points).

    Attributes:
        time_factors: The g_i; empty unless the coefficient is separable.
        is_reweighted: Whether its averages are weighted by a flow of water that depends on time.
        is_constant: Whether nothing in it depends on time.
    """

    def __init__(
        self,
        sampler: Sampler,
        coefficient: Coefficient,
        subcells: Ints,
        points: Floats,
        integrate: Callable[[Floats], Floats],
        weight: Floats,
    ) -> None:
        self.coefficient = coefficient
        self.subcells = subcells
        self._sampler = sampler
        self._points = points
        self._integrate = integrate
        self._on_face = points.shape[1] < sampler.mesh.dim
        symbols_of = sampler.face_symbols if self._on_face else sampler.symbols
        self._symbols = symbols_of(coefficient, subcells, points)
        self._shape = weight.shape
        self._counted = ~np.isnan(weight)
        self._weight = weight
        averaging = coefficient.averaging
        self.is_reweighted = averaging is not None and "t" in averaging.density.symbols
        self.is_constant = Dependence.TIME not in coefficient.depends_on and not self.is_reweighted
        self.time_factors: list[Expression] = []
        if terms := separate(coefficient.components[0]):
            self._space_factors = replace(coefficient, components=tuple(terms.values()))
            values = evaluate(self._space_factors.components, self._symbols)
            if all(np.isfinite(h).all() for h in values):
                self.time_factors = list(terms)
                self._space_values = values if self.is_reweighted else []
                self._rough = self._rough_subcells(self._space_factors, 0.0)
                self._rows, self._samples = self._integrated(values, self._rough)

    def points(self, times: Floats) -> Symbols:
        """The symbols at the points that count, as arrays of shape (n,). "x" is always there.

        In a subcell where the coefficient is rough at one of these times, the points of its
        extremes are included.
        """
        symbols = {"x": 0.0} | self._symbols
        parts = {
            name: [np.broadcast_to(values, self._shape)[self._counted]]
            for name, values in symbols.items()
        }
        if self.time_factors:
            rough = self._rough
        else:
            rough = [each for t in times for each in self._rough_subcells(self.coefficient, t)]
        for positions, averages, rows in rough:
            assert averages.places is not None
            counts = self._counted[positions].any(axis=1)
            places = averages.places[rows[counts]]
            for name, of_symbol in parts.items():
                if name in AXES:
                    values = places[..., AXES.index(name)]
                else:
                    values = np.broadcast_to(symbols[name], self._shape)[positions[counts], :1]
                of_symbol.append(np.broadcast_to(values, places.shape[:2]).ravel())
        return {name: np.concatenate(of_symbol) for name, of_symbol in parts.items()}

    def at(self, time: float, with_extremes: bool, known: Mapping[Expression, float]) -> Integrated:
        """The term at a time.

        Args:
            with_extremes: If false, the extremes may be left out.
            known: Values that replace those of some time factors at this time.
        """
        factors: dict[Expression, Any] = dict(known)
        if unknown := [g for g in self.time_factors if g not in known]:
            factors.update(zip(unknown, evaluate(unknown, {"t": time}), strict=True))
        g = np.array([factors[each] for each in self.time_factors])
        if self.time_factors and np.isfinite(g).all():
            if self.is_reweighted:
                self._reweight(time)
            rows = (self._rows.reshape(-1, len(g)) @ g).reshape(self._rows.shape[:-1])
            samples = g @ self._samples if with_extremes else np.zeros(0)
        else:  # `Coefficient.evaluate` also reports a value that is not finite
            values = self.coefficient.evaluate(self._symbols | {"t": time})[..., 0]
            rows, samples = self._integrated([values], self._rough_subcells(self.coefficient, time))
            rows = rows[..., 0]
        return Integrated(rows, samples.min(initial=np.inf), samples.max(initial=-np.inf))

    def _reweight(self, time: float) -> None:
        """Integrate the h_i again, if the sampler has other averages of them for this time."""
        rough = self._rough_subcells(self._space_factors, time)
        if [id(each) for _, each, _ in rough] != [id(each) for _, each, _ in self._rough]:
            self._rough = rough
            self._rows, self._samples = self._integrated(self._space_values, rough)

    def _rough_subcells(self, coefficient: Coefficient, time: float) -> _RoughSubcells:
        return list(self._sampler.averages(coefficient, self.subcells, self._on_face, time))

    def _integrated(self, terms: list[Floats], rough: _RoughSubcells) -> tuple[Floats, Floats]:
        """Integrate some functions, given by their values at the points.

        Returns their rows, (subcells, moments, functions), and weighted samples for their extremes,
        (functions, n). The samples include the extremes and the means of the rough subcells.
        """
        rows = []
        all_samples = []
        for index, term in enumerate(terms):
            values = np.broadcast_to(term, self._shape)
            samples = [values[self._counted] * self._weight[self._counted]]
            for positions, averages, chosen in rough:
                assert averages.extremes is not None
                values = values.copy()
                values[positions] = averages.at(chosen, self._points)[..., index]
                weight = np.fmax.reduce(self._weight[positions], axis=1)
                means = averages.coefficients[chosen, :1]
                more = np.hstack([averages.extremes[chosen], means])[..., index]
                samples.append((more * weight[:, None])[~np.isnan(weight)].ravel())
            rows.append(self._integrate(values))
            all_samples.append(np.concatenate(samples))
        return np.stack(rows, axis=-1), np.stack(all_samples)
