"""Butcher tableaux: L-stable SDIRK methods that are stiffly accurate, so that the last stage is
the result."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Floats


@dataclass(frozen=True)
class Tableau:
    """A singly diagonally implicit Runge-Kutta method, with what its error estimate needs.

    Attributes:
        matrix: Butcher's A, whose last row holds the weights b; shape (stages, stages).
        samples, sample_weights: A quadrature rule on the step, with positive weights. The data are
            taken at its points, and each stage gets the polynomial through them.
        embedded: The weights of the embedded method, of lower order.
        prediction: An explicit partner, for terms that are not stiff. Row i gives their rate in
            stage i, from the rates at the start and at the stages before; shape (stages, stages).
        constant, power: For y' = λy and z = λ Δt, the estimated error is constant z^power y.
        fewest_steps: In a run at the default tolerance. The errors of a few long steps would add up
            to several tolerances, and draw a poor breakthrough curve.
    """

    matrix: Floats
    samples: Floats
    sample_weights: Floats
    embedded: Floats
    prediction: Floats
    constant: float
    power: int
    fewest_steps: int

    @property
    def stages(self) -> int:
        return len(self.matrix)

    def relative_change(self, tolerance: float) -> float:
        """The fraction of itself by which y changes in a step that just meets a tolerance."""
        return float((tolerance / self.constant) ** (1 / self.power))

    @cached_property
    def gamma(self) -> float:
        """The diagonal entry of A."""
        return float(self.matrix[0, 0])

    @cached_property
    def weights(self) -> Floats:
        return self.matrix[-1]

    @cached_property
    def history_weights(self) -> Floats:
        """Stage i is a backward Euler step of length γ Δt, from y + Σ_j w_ij (Y_j - y), where y is
        the step's start and Y_j are the earlier stages. This is w; shape (stages, stages)."""
        return np.tril(-self.gamma * np.linalg.inv(self.matrix), -1)

    @cached_property
    def error_weights(self) -> Floats:
        """The result less the embedded method's is Σ_j e_j (Y_j - y). This is e."""
        return np.linalg.solve(self.matrix.T, self.weights - self.embedded)

    @cached_property
    def fractions(self) -> list[float]:
        """The times of the start and of each stage, as fractions of the step."""
        return [0.0, *self.matrix.sum(axis=1)[:-1].tolist(), 1.0]

    @cached_property
    def prediction_error_weights(self) -> Floats:
        """Weights on the true rates at `fractions`. They give how much more these rates would part
        the result from the embedded method's than the predicted rates do, per unit of time."""
        difference = self.weights - self.embedded
        return np.r_[0, difference] - np.r_[difference @ self.prediction, 0]

    @cached_property
    def interpolation(self) -> Floats:
        """The matrix that gives the stages' data from those at `samples`; shape
        (stages, samples)."""
        at_stages = np.vander(self.matrix.sum(axis=1), len(self.samples))
        return at_stages @ np.linalg.inv(np.vander(self.samples))

    @cached_property
    def matched_data(self) -> tuple[list[float], Floats]:
        """Fractions of a step, and each stage's weights on the data there; (stages, fractions).

        A stage gets what the method itself makes of the polynomial through those data (Carpenter
        and others, 1995). With the data of its own time, a Dirichlet value would not fit the
        solution beside it, and a Lagrange multiplier such as the pressure would fall to order 1.
        """
        fractions = np.array([0, 0.5, 1]) if len(self.samples) == 2 else self.samples
        powers = [
            math.factorial(k) * np.linalg.matrix_power(self.matrix, k).sum(axis=1)
            for k in range(len(fractions))
        ]
        inverse = np.linalg.inv(np.vander(fractions, increasing=True))
        return fractions.tolist(), np.column_stack(powers) @ inverse


def _summing_to_one(later: list[list[float]]) -> Floats:
    """Rows that sum to 1, given all their entries but the first."""
    return np.column_stack([1 - np.sum(later, axis=1), later])


_GAMMA = 1 - math.sqrt(0.5)
#: How far the inner points of the four-point Lobatto rule are from the middle.
_LOBATTO = math.sqrt(0.05)

EULER = Tableau(
    np.ones((1, 1)),
    samples=np.ones(1),
    sample_weights=np.ones(1),
    embedded=np.zeros(1),
    prediction=np.ones((1, 1)),
    constant=1 / 2,
    power=2,
    fewest_steps=32,
)
SDIRK2 = Tableau(
    np.array([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]]),
    samples=np.array([_GAMMA, 1]),
    sample_weights=np.array([1 - _GAMMA, _GAMMA]),
    embedded=np.array([1.0, 0]),
    prediction=_summing_to_one([[0], [2 / _GAMMA - 1]]),
    constant=2 / 3 * _GAMMA**2 * (1 - _GAMMA),
    power=3,
    fewest_steps=32,
)
#: Hairer and Wanner's. Its weights have both signs, so data taken at its stages' own times could
#: have a mean outside their range. That of the cubic through Lobatto's points cannot.
SDIRK4 = Tableau(
    np.array(
        [
            [1 / 4, 0, 0, 0, 0],
            [1 / 2, 1 / 4, 0, 0, 0],
            [17 / 50, -1 / 25, 1 / 4, 0, 0],
            [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
            [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
        ]
    ),
    samples=np.array([0, 0.5 - _LOBATTO, 0.5 + _LOBATTO, 1]),
    sample_weights=np.array([1, 5, 5, 1]) / 12,
    embedded=np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]),
    # With these the pair is of order 3. What that leaves free makes the terms of order 4 small.
    prediction=_summing_to_one(
        [
            [0, 0, 0, 0],
            [3.29557894736848, 0, 0, 0],
            [3.53814231578948, -0.670541473684189, 0, 0],
            [3.49, -0.364803095975208, -0.621352941176475, 0],
            [6.69, 9.91, 10.52, -85 / 3],
        ]
    ),
    constant=7 / 768,
    power=4,
    fewest_steps=64,
)
TABLEAUX = {"euler": EULER, "sdirk2": SDIRK2, "sdirk4": SDIRK4}
