"""What the command line estimates: the errors left in results, and the time left in a run."""

import json
import math

import numpy as np
import pytest
from support import brinkflow_command

from brinkflow.casefile.problem import Schedule
from brinkflow.estimates import estimate
from brinkflow.progress import Forecast

CHANNEL = """
mesh = { rectangle = [[0, -1], [1, 1]], cells = [2, 4] }
region.bed = { where = 1, model = "brinkman", viscosity = 1, drag = 25 }
boundary = { left.pressure = 25, right.pressure = 0, top = {} }
"""
BEDFORM = """
mesh = { rectangle = [["-pi / 2", -2], ["pi / 2", 0]], cells = [4, 4] }
region.upper = { where = "y > -0.5", model = "darcy", conductivity = 1 }
region.lower = { where = "y < -0.5", model = "darcy", conductivity = 1 }
boundary.top.pressure = "sin(x)"
probes.p = ["pi / 4", -1]
"""
SLAB = """
mesh = { rectangle = [[0, 0], [1, 0.25]], cells = [4, 1] }
region.gel = { where = 1, model = "darcy", conductivity = 1, diffusion = 1, decay = 9 }
boundary.left.fixed_concentration = 1
transport.steady = true
probes.end = [1, 0]
"""
DECAY = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [1, 1] }
region.gel = { where = 1, model = "darcy", conductivity = 1, decay = 1 }
transport.initial = 1
time = { end = 1, step = 0.1, scheme = "euler" }
"""


@pytest.mark.parametrize(
    ("case", "exact"),
    [
        (
            CHANNEL,
            {
                "flow.boundary_flux.right": 2 - 0.4 * math.tanh(5),
                "flow.force.top.x": 5 * math.tanh(5),
            },
        ),
        (
            BEDFORM,
            {
                "flow.exchange.upper.lower": math.sinh(1.5) / math.cosh(2),
                "probes.p.velocity.x": -math.sqrt(0.5) * math.cosh(1) / math.cosh(2),
                "probes.p.pressure": math.sqrt(0.5) * math.cosh(1) / math.cosh(2),
            },
        ),
        (SLAB, {"transport.mass": math.tanh(3) / 12, "probes.end.concentration": 1 / math.cosh(3)}),
        (DECAY, {"transport.mass": math.exp(-1)}),
    ],
    ids=["channel", "bedform", "slab", "steps"],
)
def test_converge_knows_the_error_left(write, tmp_path, figure, case, exact):
    done = brinkflow_command("converge", write(case), "--output", tmp_path / "out", "--quiet")
    results = json.loads((tmp_path / "out" / "converge.json").read_text())["results"]
    for key, value in exact.items():
        ratio = results[key]["error"] / abs(results[key]["values"][-1] - value)
        assert 1 / 3 < figure(key, round(ratio, 2), 1) < 3 and key in done.stdout
    assert ("from the time steps" in done.stdout) == (case is DECAY)
    assert (tmp_path / "out" / "converge.png").exists()


@pytest.mark.parametrize("order", [0.5, 1, 2, 4])
def test_richardson_extrapolation_is_exact_for_a_pure_power(order):
    found = estimate([7 - 0.5 ** (order * level) for level in range(4)], 7, 1)
    assert (found.order, found.error) == pytest.approx((order, 0.5 ** (3 * order)))


@pytest.mark.parametrize(
    "values", [[1], [1, 2], [1, 2, 1.5], [1, 2, 3, 4], [1, 2, 2.1, 2.15], [1, 2, 2.0001]]
)
def test_no_order_is_made_up(values):
    found = estimate(values, 2, 1)
    assert found.order is None and found.remark.startswith("no order")


@pytest.mark.parametrize(
    ("progress", "is_given"),
    [
        (lambda s: s / 100, True),
        (lambda s: np.where(s < 10, 1e-9 * s, (s - 10) / 90), True),
        (lambda s: 10 ** ((s - 100) / 10), False),
    ],
    ids=["even", "slow start", "growing steps"],
)
def test_the_time_left_is_fair_or_not_given(progress, is_given):
    """A run takes 100 s, and `progress` gives the simulated time reached after s seconds."""
    forecast = Forecast(0, Schedule(1, None, 1e-3, "sdirk4", None))
    forecasts = {s: forecast.left(s, float(progress(s))) for s in np.arange(0.1, 99, 0.1)}
    ratios = [left / (100 - s) for s, left in forecasts.items() if left is not None]
    assert all(0.5 < ratio < 2 for ratio in ratios)
    assert (len(ratios) > 500) == is_given
