"""One of the solute's data, on some subcells, as a function of time."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.expressions.calculus import separate
from brinkflow.core.expressions.graph import Expression, evaluate
from brinkflow.core.tensors import AXES
from brinkflow.solver.sampling.averages import Averages
from brinkflow.solver.sampling.sampler import Sampler, Symbols


class SourceTerm:
    """A sum of terms g(t) h(x, y) is integrated once for each term; other data at every time.

    Per rank. `factors` lists the g, if it is such a sum. It `is_reweighted` if its averages depend
    on time through the water that carries it.

    Args:
        points: Reference points (p, m) of the subcells or, with one coordinate less, of their
            primal faces.
        integrate: A linear map from values at the points, (subcells, p), to a row for each subcell.
        weight: What the values are multiplied by for their range; NaN where they do not count.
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
        self.coefficient, self.subcells = coefficient, subcells
        self._sampler, self._points, self._integrate = sampler, points, integrate
        self._on_face = points.shape[1] < sampler.mesh.dim
        find = sampler.face_symbols if self._on_face else sampler.symbols
        self._symbols = find(coefficient, subcells, points)
        self._shape = weight.shape
        self._counted = ~np.isnan(weight)
        self._weight = weight
        averaging = coefficient.averaging
        self.is_reweighted = averaging is not None and "t" in averaging.density.symbols
        self.steady = "t" not in coefficient.symbols and not self.is_reweighted
        self.factors: list[Expression] = []
        if terms := separate(coefficient.components[0]):
            self._of_place = replace(coefficient, components=tuple(terms.values()))
            values = evaluate(self._of_place.components, self._symbols)
            if all(np.isfinite(h).all() for h in values):
                self.factors = list(terms)
                self._at_points = values if self.is_reweighted else []
                self._averages = self._averaged(self._of_place, 0.0)
                self._rows, self._samples = self._integrated(values, self._averages)

    def points(self, times: Floats) -> Symbols:
        """The symbols at the points that count, as arrays of shape (n,). "x" is always there.

        Where it is rough at one of some times, those of its extremes are among them.
        """
        symbols = {"x": 0.0} | self._symbols
        found = {k: [np.broadcast_to(v, self._shape)[self._counted]] for k, v in symbols.items()}
        averages = self._averages if self.factors else []
        if not self.factors:
            averages = [each for time in times for each in self._averaged(self.coefficient, time)]
        for positions, each, rows in averages:
            assert each.places is not None
            counts = self._counted[positions].any(axis=1)
            places = each.places[rows[counts]]
            for name, values in found.items():
                own = np.broadcast_to(symbols[name], self._shape)[positions[counts], :1]
                if name in AXES:
                    own = places[..., AXES.index(name)]
                values.append(np.broadcast_to(own, places.shape[:2]).ravel())
        return {name: np.concatenate(values) for name, values in found.items()}

    def at(
        self, time: float, with_range: bool, known: Mapping[Expression, float]
    ) -> tuple[Floats, float, float]:
        """The rows, and the least and the greatest value; an empty range is (inf, -inf).

        `known` holds values for some of the factors.
        """
        found: dict[Expression, Any] = dict(known)
        if others := [g for g in self.factors if g not in known]:
            found.update(zip(others, evaluate(others, {"t": time}), strict=True))
        factors = np.array([found[g] for g in self.factors] or np.nan)
        if np.isfinite(factors).all():
            if self.is_reweighted:
                self._reweight(time)
            rows = (self._rows.reshape(-1, len(factors)) @ factors).reshape(self._rows.shape[:-1])
            samples = factors @ self._samples if with_range else np.zeros(0)
        else:
            values = self.coefficient.evaluate(self._symbols | {"t": time})[..., 0]
            rows, samples = self._integrated([values], self._averaged(self.coefficient, time))
            rows = rows[..., 0]
        return rows, samples.min(initial=np.inf), samples.max(initial=-np.inf)

    def _reweight(self, time: float) -> None:
        averages = self._averaged(self._of_place, time)
        if [id(each) for _, each, _ in averages] != [id(each) for _, each, _ in self._averages]:
            self._averages = averages
            self._rows, self._samples = self._integrated(self._at_points, averages)

    def _averaged(self, coefficient: Coefficient, time: float) -> list[tuple[Ints, Averages, Ints]]:
        return list(self._sampler.averages(coefficient, self.subcells, self._on_face, time))

    def _integrated(
        self, terms: list[Floats], averages: list[tuple[Ints, Averages, Ints]]
    ) -> tuple[Floats, Floats]:
        """The rows, (subcells, moments, terms), of some terms' values at the points; and weighted
        samples for their range, (terms, n). Rough subcells give their extremes and means too."""
        rows, samples = [], []
        for index, term in enumerate(terms):
            values = np.broadcast_to(term, self._shape)
            found = [values[self._counted] * self._weight[self._counted]]
            for positions, each, chosen in averages:
                assert each.extremes is not None
                values = values.copy()
                values[positions] = each.at(chosen, self._points)[..., index]
                weight = np.fmax.reduce(self._weight[positions], axis=1)
                own = np.hstack([each.extremes[chosen], each.coefficients[chosen, :1]])[..., index]
                found.append((own * weight[:, None])[~np.isnan(weight)].ravel())
            rows.append(self._integrate(values))
            samples.append(np.concatenate(found))
        return np.stack(rows, axis=-1), np.stack(samples)
