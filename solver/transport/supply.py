"""One of the solute's data, on some subcells, as a function of time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.calculus import separate
from brinkflow.casefile.expression import Expression, evaluate
from brinkflow.casefile.quantity import Quantity
from brinkflow.solver.common.sampling import Symbols


@dataclass(frozen=True)
class Varying:
    """A quantity that depends on time.

    Attributes:
        points: Where it acts on this rank, as from `Supply.points`.
        is_rate: Whether it is a rate of change, and not a concentration.
        is_fitted: Whether a step takes the mean of its series, and not samples.
    """

    quantity: Quantity
    points: list[Symbols]
    is_rate: bool
    is_fitted: bool


class Supply:
    """A sum of terms g(t) h(x, y) is integrated once for each term; other data at every time.

    Per rank. `factors` lists the g, if it is such a sum.

    Args:
        symbols: What the quantity needs at the points, which have shape (subcells, p).
        integrate: A linear map from values at the points to a row for each subcell.
        weight: What the values are multiplied by for their range; NaN where they do not count.
    """

    def __init__(
        self,
        quantity: Quantity,
        subcells: Ints,
        symbols: Symbols,
        integrate: Callable[[Floats], Floats],
        weight: Floats,
    ) -> None:
        self.quantity, self.subcells = quantity, subcells
        self.steady = "t" not in quantity.symbols
        self._symbols, self._integrate, self._shape = symbols, integrate, weight.shape
        self._counted = ~np.isnan(weight)
        self._weight = weight[self._counted]
        self.factors: list[Expression] = []
        if terms := separate(quantity.components[0]):
            values = [np.broadcast_to(h, self._shape) for h in evaluate([*terms.values()], symbols)]
            if all(np.isfinite(h).all() for h in values):
                self.factors = list(terms)
                self._rows = np.stack([integrate(h) for h in values], axis=-1)
                self._samples = np.stack([h[self._counted] * self._weight for h in values])

    def points(self) -> Symbols:
        """The symbols at the points that count, as arrays of shape (n,). "x" is always there."""
        symbols = {"x": 0.0} | self._symbols
        return {k: np.broadcast_to(v, self._shape)[self._counted] for k, v in symbols.items()}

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
            rows = (self._rows.reshape(-1, len(factors)) @ factors).reshape(self._rows.shape[:-1])
            samples = factors @ self._samples if with_range else np.zeros(0)
        else:
            values = self.quantity.evaluate(self._symbols | {"t": time})[..., 0]
            values = np.broadcast_to(values, self._shape)
            rows, samples = self._integrate(values), values[self._counted] * self._weight
        return rows, samples.min(initial=np.inf), samples.max(initial=-np.inf)
