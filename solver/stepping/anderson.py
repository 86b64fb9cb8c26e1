"""Anderson's acceleration of an iteration x = G(x)."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, reduce


class Anderson:
    """Collective. PETSc's own would call G itself, and take its norm without weights."""

    def __init__(self, comm: Comm, weights: Floats, depth: int) -> None:
        """`weights` are those of the squares in the norm, and broadcast to x."""
        self._comm, self._scale, self._depth = comm, np.sqrt(weights), depth
        self.restart()

    def restart(self) -> None:
        self._latest: tuple[Floats, Floats] | None = None
        self._moves: list[Floats] = []
        self._answers: list[Floats] = []

    def next(self, x: Floats, found: Floats, damping: float = 1.0) -> Floats:
        """The next x, given this one and G(x)."""
        residual = found - x
        if self._latest is not None:
            self._moves = [*self._moves, x - self._latest[0]][-self._depth :]
            self._answers = [*self._answers, residual - self._latest[1]][-self._depth :]
        self._latest, following = (x, residual), x + damping * residual
        if not self._moves:
            return following
        rows = np.array([(each * self._scale).ravel() for each in (*self._answers, residual)])
        products = reduce(self._comm, rows[:-1] @ rows.T)
        sizes = np.sqrt(products.diagonal()).clip(1e-300)
        gram = products[:, :-1] / sizes / sizes[:, None] + 1e-10 * np.eye(len(sizes))
        shares = np.linalg.solve(gram, products[:, -1] / sizes) / sizes
        for share, move, answer in zip(shares, self._moves, self._answers, strict=True):
            following -= share * (move + damping * answer)
        return following

    def cosine(self, a: Floats, b: Floats) -> float:
        rows = np.array([(each * self._scale).ravel() for each in (a, b)])
        products = reduce(self._comm, rows @ rows.T)
        return float(products[0, 1] / np.sqrt(products.diagonal()).prod().clip(1e-300))
