"""The resistance of the ground between a well's own face and the subcells that take its rate.

A source that is spread over some subcells has, on average over them, the head of a well whose
radius r_e is the geometric mean distance between two of their points. So a well of radius r needs
the resistance ln(r_e / r) / (2π K length) besides. A point in 3D is a sphere, and needs
(1 / r - 1 / r_e) / (4π K), where r_e is the harmonic mean distance.

In anisotropic ground, distances are those in coordinates that make it isotropic. The well's face is
an ellipse or an ellipsoid there, and r the radius of the circle or sphere that draws as much.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex

#: The mean distance is taken between the points of two rules, which have no point in common. They
#: have these degrees, for a few subcells and for more.
_FINE_RULES = 12, 10
_COARSE_RULES = 5, 4
_FEW_SUBCELLS = 8


def radial_resistance(
    corners: Floats, weights: Floats, conductivity: Floats, line: Floats | None, radius: float
) -> float:
    """The resistance of one segment of a well.

    Args:
        corners, weights: The subcells that take its rate, of shape (subcells, dim + 1, dim), and
            each one's share of it.
        conductivity: The ground's; shape (dim, dim).
        line: From one end of the segment to the other, or None for a point. In 2D a line is a
            trench, whose width makes no difference.
    """
    dim = corners.shape[2]
    if line is not None and dim == 2:
        return 0.0
    across = np.eye(dim) if line is None else np.linalg.svd(line[None]).Vh[1:]
    principal, axes = np.linalg.eigh(across @ conductivity @ across.T)
    mean_conductivity = np.exp(np.log(principal).mean())
    stretches = np.sqrt(mean_conductivity / principal)
    isotropic = (corners - corners[0, 0]) @ across.T @ axes * stretches

    def quadrature(degree: int) -> tuple[Floats, Floats]:
        points, rule_weights = simplex.rule(dim, degree)
        mapped = simplex.hats(points).T @ isotropic
        return mapped.reshape(-1, len(across)), np.outer(weights, rule_weights).ravel()

    degrees = _FINE_RULES if len(weights) <= _FEW_SUBCELLS else _COARSE_RULES
    (first, first_weights), (second, second_weights) = map(quadrature, degrees)
    # Each pair stands for two small bodies, which are no nearer on average than they are wide.
    size = np.ptp(isotropic, axis=1).mean() / max(degrees) / 8
    distances = np.sqrt(((first[:, None] - second) ** 2).sum(axis=2)).clip(size)
    if len(across) == 3:
        of_cells = first_weights @ (1 / distances) @ second_weights
        of_well = 1 / (radius * _capacitance(stretches))
        return float((of_well - of_cells) / (4 * np.pi * mean_conductivity))
    log_ratio = first_weights @ np.log(distances / (radius * stretches.mean())) @ second_weights
    length = 1.0 if line is None else np.linalg.norm(line)
    return float(log_ratio / (2 * np.pi * mean_conductivity * length))


def _capacitance(semi_axes: Floats) -> float:
    """The radius of the sphere that draws as much as an ellipsoid: 2 / ∫ ds / √∏(a² + s)."""
    s = np.exp(np.linspace(-40, 60, 401))
    integrand = s / np.sqrt((semi_axes**2 + s[:, None]).prod(axis=1))
    return float(2 / np.trapezoid(integrand, np.log(s)))
