"""Picard iteration, x = G(x), with Anderson acceleration. It couples models, in time and at rest.

Anderson acceleration heads for the nearest fixed point, stable or not. Where its step goes against
the plain step G(x) - x, it is heading for one that plain iterations leave, as water leaves its rest
when heated from below. A search for a stable fixed point then takes the plain step, and forgets the
iterates before it, which would lead back.
"""

from typing import Protocol

from brinkflow.core.arrays import Floats
from brinkflow.solver.time.anderson import Anderson

#: The accelerated step goes against the plain one if the cosine between them is below this.
_AGAINST = -0.5


class FixedPointProblem(Protocol):
    """Both methods are collective."""

    def image(self, x: Floats) -> Floats:
        """G(x)."""

    def has_converged(self, x: Floats, image: Floats) -> bool:
        """It is asked once for each iterate."""


def picard(
    problem: FixedPointProblem,
    x: Floats,
    anderson: Anderson,
    most_iterations: int,
    *,
    image: Floats | None = None,
    damping: float = 1.0,
    stable_only: bool = False,
) -> bool:
    """Iterate from x, and return whether that has converged. Collective.

    The problem keeps the solution: its latest `image` was that of the last iterate.

    Args:
        image: G(x) for the first iterate, if that is known.
    """
    if image is None:
        image = problem.image(x)
    for _ in range(most_iterations - 1):
        if problem.has_converged(x, image):
            return True
        following = anderson.next(x, image, damping)
        if stable_only and anderson.cosine(following - x, image - x) < _AGAINST:
            anderson.restart()
            following = anderson.next(x, image)
        x = following
        image = problem.image(x)
    return problem.has_converged(x, image)
