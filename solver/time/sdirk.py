"""The stages of a singly diagonally implicit Runge-Kutta (SDIRK) step, for d m(y)/dt = F(y, t).

Stage i finds Y_i from

    m(Y_i) - γ Δt F(Y_i, t_i) = m_0 + Σ_{j<i} w_ij (m(Y_j) - m_0),

where m_0 is the stored mass at the step's start and w is `Tableau.history_weights`. The right-hand
side is all that a stage knows of the past. It is made of stored masses, and not of solutions, so a
step conserves mass also where m is not a constant matrix times y.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.solver.time.tableaux import Tableau


@dataclass(frozen=True)
class Stage:
    """What a model is told of an implicit stage.

    Attributes:
        index: Its number in the step, from 0.
        fraction: Its time, as a fraction of the step. That of the last stage is 1.
        stored_mass: The right-hand side above, in the shape of `StageEquations.stored_mass`.
    """

    index: int
    fraction: float
    gamma_dt: float
    stored_mass: Floats


class StageEquations[Solution](Protocol):
    """A model's equations in one step."""

    def stored_mass(self, solution: Solution) -> Floats:
        """This rank's part of m(y)."""

    def solve_stage(self, stage: Stage) -> Solution:
        """Y_i. The stages are asked for in their order. Collective."""


def sdirk_stages[Solution](
    equations: StageEquations[Solution], tableau: Tableau, start: Solution, length: float
) -> list[Solution]:
    """The solution of each stage. The last is that at the step's end. Collective."""
    initial_mass = equations.stored_mass(start)
    gains = np.empty((tableau.stages - 1, initial_mass.size))  # m(Y_j) - m_0
    solutions: list[Solution] = []
    for i in range(tableau.stages):
        stored_mass = initial_mass
        if i > 0:
            latest_mass = equations.stored_mass(solutions[-1])
            np.subtract(latest_mass.ravel(), initial_mass.ravel(), out=gains[i - 1])
            stored_mass = (tableau.history_weights[i, :i] @ gains[:i]).reshape(initial_mass.shape)
            stored_mass += initial_mass
        stage = Stage(i, tableau.fractions[i + 1], tableau.gamma * length, stored_mass)
        solutions.append(equations.solve_stage(stage))
    return solutions
