"""No head that is reported lies outside what the maximum principle allows."""

from math import erfc

import numpy as np
import pytest
from support import frames_of, history_of

import brinkflow

CLAY = """
mesh = { rectangle = [[0, 0], [100, 10]], cells = [2, 4] }
boundary.bottom.pressure = -10
time = { end = 10, step = 2.5 }
probes.p = [25, 1]
profile.up = { from = [27, 0], to = [23, 10] }
[region.clay]
where = 1
model = "darcy"
conductivity = 1e-5
storage = 1e-3
initial_pressure = 0
"""
UNDER_A_LAKE = """
units = { length = "m", time = "day" }
fluid.inertia = false
mesh = { rectangle = [[500000, 100], [500100, 112.5]], cells = [2, 5] }
region.lake = { where = "y > 110", model = "brinkman", viscosity = 1e6 }
boundary.top.head = 115
time = { end = 10, step = 2.5 }
probes.p = [500025, 109]
profile.up = { from = [500027, 100], to = [500023, 110] }
[region.clay]
where = "y < 110"
model = "darcy"
hydraulic_conductivity = 1e-5
specific_storage = 1e-3
initial_head = 120
"""
TILTED = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [3, 3] }
region.a = { where = 1, model = "darcy", conductivity = [[1, 0.99], [0.99, 1]] }
boundary = { left.pressure = 0, top.pressure = -10 }
probes.p = [0.5, 0.5]
profile.up = { from = [0, 0], to = [0.1, 1] }
"""


@pytest.mark.parametrize(
    ("case", "sets", "field", "low", "high"),
    [
        (CLAY, [], "pressure", -10, 0),
        (CLAY, ["discretization.degree=2"], "pressure", -10, 0),
        (CLAY, ["boundary.bottom.pressure='-10 * (t < 6)'"], "pressure", -10, 0),
        (CLAY, ["well.w={at=[80, 8], rate=-1e-3}"], "pressure", -np.inf, 0),
        (UNDER_A_LAKE, [], "head", 115, 120),
        (TILTED, [], "pressure", -10, 0),
    ],
    ids=["step", "degree 2", "pulse", "pump", "lake", "steady"],
)
def test_every_output_is_within_the_data(solve, case, sets, field, low, high):
    result = solve(case, *sets)
    profile = result.profiles["up"]
    points = np.column_stack([profile["x"], profile["y"]])
    found = [[result.summary["probes"]["p"][field]], profile[field]]
    found += [frame[field].ravel() for frame in frames_of(result.output)]
    found += [each.sample(points)[field] for each in (result, brinkflow.open_result(result.output))]
    if "time" in case:
        history = history_of(result.output)
        [column] = (values for name, values in history.items() if field in name)
        assert column[-1] == pytest.approx(found[0][0], abs=1e-9)
        found.append(column)
    values = np.concatenate(found)
    assert low - 1e-6 <= values.min() and values.max() <= high + 1e-6


def test_a_restart_remembers_the_bounds(solve):
    """The bottom is back at 0, and the clay still holds what it had before."""
    sets = ["mesh.cells=[1, 80]", "time.step=0.5", "probes.p=[50, 0.4]"]
    solve(CLAY, *sets, "time.end=5")
    summary = solve(CLAY, *sets, "boundary.bottom.pressure=0", restart=True).summary
    exact = -10 * (erfc(0.2 / 0.1**0.5) - erfc(0.2 / 0.05**0.5))
    assert summary["probes"]["p"]["pressure"] == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    ("setting", "exact"),
    [
        ("region.a.source=2", 1),
        ("region.a.source=-2", -1),
        ("boundary.right.normal_velocity=-3", 3),
        ("region.a.force=[2, 0]", 2),
    ],
)
def test_what_forces_water_opens_the_bounds(solve, setting, exact):
    case = """
    mesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 1] }
    region.a = { where = 1, model = "darcy", conductivity = 1 }
    boundary.left.pressure = 0
    probes.p = [1, 0.5]
    """
    assert solve(case, setting).summary["probes"]["p"]["pressure"] == pytest.approx(exact)
