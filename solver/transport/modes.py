"""How fast the reactions can make a disturbance grow or oscillate, from their Jacobian.

Solutes that feed each other can grow together though each alone would fade, as bacteria do that
attach and detach. So each pair's eigenvalues count, beside the diagonal. Longer cycles need all
eigenvalues, which cost too much for each step in time.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.parallel import Comm, largest
from brinkflow.solver.transport.reactions import AtPoints, Jacobian, Reactions

#: An eigenvalue below this share of the entries may be a conserved sum's zero.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Modes:
    """Rates at one state. All but `growth` are the greatest on any rank.

    Attributes:
        speed: About that of the fastest reaction.
        growth: For each solute, that of the modes in which it takes part.
        frequency: The angular frequency of the modes that turn faster than they fade.
        feedback: The rate at which a solute makes another that takes it away, as prey feed their
            predators. They may oscillate, though they do not at this state.
    """

    speed: float
    growth: AtPoints
    fastest_growth: float
    frequency: float
    feedback: float


def modes_of(comm: Comm, reactions: Reactions, jacobian: Jacobian) -> Modes:
    """From the diagonal and the pairs. Collective."""
    rates = {(i, j): slope / reactions.retardation[i] for (i, j), slope in jacobian.items()}
    zero = np.zeros(reactions.weights.shape)
    growth: AtPoints = {i: rates.get((i, i), zero) for i in reactions.reacting}
    frequencies, feedbacks = [0.0], [0.0]
    for i, j in rates:
        if i < j and (j, i) in rates:
            a, d = rates.get((i, i), zero), rates.get((j, j), zero)
            mean, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + rates[i, j] * rates[j, i]
            feedbacks.append(np.sqrt(-(rates[i, j] * rates[j, i]).min(initial=0)))
            root = np.sqrt(abs(discriminant))
            real = mean + root * (discriminant > 0) - _ROUNDING * (abs(a) + abs(d))
            growth[i], growth[j] = np.maximum(growth[i], real), np.maximum(growth[j], real)
            frequencies.append(root.max(initial=0, where=(discriminant < 0) & (root > abs(mean))))
    return Modes(
        reactions.fastest(jacobian),
        growth,
        largest(comm, [each.max(initial=0) for each in growth.values()]),
        largest(comm, frequencies),
        largest(comm, feedbacks),
    )


def can_grow(comm: Comm, reactions: Reactions, jacobian: Jacobian) -> bool:
    """Whether any mode grows anywhere, by cycles of any length. Collective."""
    found = modes_of(comm, reactions, jacobian).fastest_growth
    for group in reactions.groups:
        if len(group) > 2 and not found:
            blocks = np.zeros((len(reactions.subcells), len(group), len(group)))
            for (i, j), slope in jacobian.items():
                if i in group and j in group:
                    rate = slope[:, 0] / reactions.retardation[i][:, 0]
                    blocks[:, group.index(i), group.index(j)] = rate
            real = np.linalg.eigvals(blocks).real.max(axis=1)
            # A double zero, as from two conserved sums, splits by the root of the rounding error.
            noise = np.sqrt(_ROUNDING) * abs(blocks).max(axis=(1, 2))
            found = largest(comm, (real - noise).clip(0))
    return found > 0
