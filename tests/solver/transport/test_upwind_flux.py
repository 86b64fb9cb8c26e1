"""The advective flux in NumPy, against the flux functionals of the UFL form."""

import numpy as np
import pytest

from brinkflow.solver.models.solute_system import SoluteSystem
from brinkflow.solver.transport.end_rates import advective_rates
from brinkflow.solver.transport.face_fluxes import outward_flux

#: u·n has one sign on each face, so every quadrature rule is exact.
MEMBRANE = """
mesh = { rectangle = [[0, 0], [2, 1]], cells = [4, 3] }
region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.3 }
time = { end = 0.01, step = 0.01 }
output.times = []

[boundary]
left = { normal_velocity = "-1 - y", concentration = 1 }
top = { normal_velocity = "0.1 + 0.1 * x", rejection = 0.3 }
right.pressure = 0
"""


@pytest.mark.parametrize("degree", [1, 2])
def test_the_upwind_flux_is_that_of_the_form(solve, monkeypatch, degree):
    systems = []
    close = SoluteSystem.close
    monkeypatch.setattr(SoluteSystem, "close", lambda self: (systems.append(self), close(self)))
    solve(MEMBRANE, f"discretization.degree={degree}")
    [solute] = systems[0].solutes
    operator = solute.operator
    mesh = solute.space.mesh
    boundaries = len(solute.equation.boundaries)
    c = np.random.default_rng(0).normal(size=solute.space.size)

    by_form = operator.fluxes.by_feature(operator.fluxes.rates(c))
    assert abs(by_form).min() > 1e-3

    rates = advective_rates(operator.cells, operator.flow, operator.cells.mixing, c, boundaries)
    assert rates == pytest.approx(by_form, rel=1e-11)

    by_face = (outward_flux(operator, operator.flow, c)[:, 0] * mesh.area)[mesh.outer]
    by_boundary = np.bincount(mesh.boundary[mesh.outer], by_face)[:boundaries]
    assert by_boundary == pytest.approx(by_form, rel=1e-11)
