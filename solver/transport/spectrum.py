"""Estimates of the eigenvalues of the reactions' Jacobian: how fast a mode grows or oscillates.

Solutes that produce each other can grow together though each alone would decay, as bacteria do that
attach and detach. So the eigenvalues of each 2 by 2 principal submatrix count, beside the diagonal.
Longer cycles need all eigenvalues, which cost too much for each step in time.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.parallel import Comm, largest
from brinkflow.solver.transport.reactions import AtPoints, Jacobian, Reactions

#: An eigenvalue below this fraction of the entries may be a conserved sum's zero.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Spectrum:
    """Rates from the Jacobian at one state. All but `growth` are maxima over all ranks' points.

    Attributes:
        speed: About the spectral radius.
        growth: For each solute and point, the greatest real part among the modes that involve it.
        frequency: The imaginary part of the eigenvalues for which it exceeds the real part in size.
        feedback: √(-J_ij J_ji), for a solute that produces another which consumes it, as with prey
            and predators. Such a pair may oscillate, even if it does not at this state.
    """

    speed: float
    growth: AtPoints
    fastest_growth: float
    frequency: float
    feedback: float


def estimate_spectrum(comm: Comm, reactions: Reactions, jacobian: Jacobian) -> Spectrum:
    """The spectrum as the diagonal and the 2 by 2 submatrices show it. Collective."""
    J = {(i, j): entry / reactions.retardation[i] for (i, j), entry in jacobian.items()}
    zero = np.zeros(reactions.weights.shape)
    growth: AtPoints = {i: J.get((i, i), zero) for i in reactions.reacting}
    frequencies = [0.0]
    feedbacks = [0.0]
    for i, j in J:
        if i < j and (j, i) in J:
            # The eigenvalues of [[a, b], [c, d]] are mean ± √discriminant.
            a = J.get((i, i), zero)
            d = J.get((j, j), zero)
            bc = J[i, j] * J[j, i]
            mean = (a + d) / 2
            discriminant = ((a - d) / 2) ** 2 + bc
            root = np.sqrt(abs(discriminant))
            real_part = mean + root * (discriminant > 0) - _ROUNDING * (abs(a) + abs(d))
            growth[i] = np.maximum(growth[i], real_part)
            growth[j] = np.maximum(growth[j], real_part)
            frequencies.append(root.max(initial=0, where=(discriminant < 0) & (root > abs(mean))))
            feedbacks.append(np.sqrt(-bc.min(initial=0)))
    return Spectrum(
        speed=reactions.fastest(jacobian),
        growth=growth,
        fastest_growth=largest(comm, [each.max(initial=0) for each in growth.values()]),
        frequency=largest(comm, frequencies),
        feedback=largest(comm, feedbacks),
    )


def can_grow(comm: Comm, reactions: Reactions, jacobian: Jacobian) -> bool:
    """Whether the Jacobian has an eigenvalue with a positive real part anywhere. Collective.

    Groups of more than two solutes get all their eigenvalues, at the first point of each subcell.
    """
    growth = estimate_spectrum(comm, reactions, jacobian).fastest_growth
    for group in reactions.groups:
        if len(group) > 2 and not growth:
            blocks = np.zeros((len(reactions.subcells), len(group), len(group)))
            for (i, j), entry in jacobian.items():
                if i in group and j in group:
                    rate = entry[:, 0] / reactions.retardation[i][:, 0]
                    blocks[:, group.index(i), group.index(j)] = rate
            real_part = np.linalg.eigvals(blocks).real.max(axis=1)
            # A double zero, as from two conserved sums, splits by the root of the rounding error.
            noise = np.sqrt(_ROUNDING) * abs(blocks).max(axis=(1, 2))
            growth = largest(comm, (real_part - noise).clip(0))
    return growth > 0
