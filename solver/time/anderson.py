"""Anderson acceleration of a fixed-point iteration x = G(x)."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, reduce


class Anderson:
    """Combines the last few iterates so that their residuals G(x) - x cancel best. Collective.

    Args:
        weights: The weights of the squares in the norm. They broadcast to the shape of x.
        depth: How many earlier iterates are combined.
    """

    def __init__(self, comm: Comm, weights: Floats, depth: int) -> None:
        self._comm = comm
        self._scale = np.sqrt(weights)
        self._depth = depth
        self.restart()

    def restart(self) -> None:
        """Forget the earlier iterates."""
        self._previous: tuple[Floats, Floats] | None = None
        self._iterate_changes: list[Floats] = []
        self._residual_changes: list[Floats] = []

    def next(self, x: Floats, image: Floats, damping: float = 1.0) -> Floats:
        """The next iterate, given this one and its image G(x)."""
        residual = image - x
        if self._previous is not None:
            previous_x, previous_residual = self._previous
            self._iterate_changes.append(x - previous_x)
            self._residual_changes.append(residual - previous_residual)
            del self._iterate_changes[: -self._depth], self._residual_changes[: -self._depth]
        self._previous = x, residual
        following = x + damping * residual
        if not self._iterate_changes:
            return following
        changes = zip(self._iterate_changes, self._residual_changes, strict=True)
        for weight, (of_x, of_residual) in zip(self._fit(residual), changes, strict=True):
            following -= weight * (of_x + damping * of_residual)
        return following

    def cosine(self, a: Floats, b: Floats) -> float:
        """The cosine of the angle between two arrays of the shape of x."""
        rows = np.array([(each * self._scale).ravel() for each in (a, b)])
        products = reduce(self._comm, rows @ rows.T)
        return float(products[0, 1] / np.sqrt(products.diagonal()).prod().clip(1e-300))

    def _fit(self, residual: Floats) -> Floats:
        """The least-squares weights with which the residual's changes make up the residual. They
        come from the normal equations, scaled to a unit diagonal and slightly regularised."""
        vectors = *self._residual_changes, residual
        rows = np.array([(each * self._scale).ravel() for each in vectors])
        products = reduce(self._comm, rows[:-1] @ rows.T)
        norms = np.sqrt(products.diagonal()).clip(1e-300)
        gram = products[:, :-1] / norms / norms[:, None] + 1e-10 * np.eye(len(norms))
        return np.linalg.solve(gram, products[:, -1] / norms) / norms
