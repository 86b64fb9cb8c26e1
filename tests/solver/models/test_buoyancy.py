"""Solutes that weigh on the flow, against published and independently computed values."""

import math

import numpy as np
import pytest
from support import CASES, frames_of, history_of, long, manual_case


def balanced(summary):
    assert summary["flow"]["imbalance"] < 1e-9 and summary["transport"]["budget"]["error"] < 1e-9


def toe_of(result):
    """How far from the sea c = 0.5 is on the bottom."""
    frame = frames_of(result.output)[-1]
    x, y = frame["Geometry"][:, :2].T
    order = np.argsort(x[y == 0])
    return 3 - np.interp(0.5, frame["concentration"][y == 0][order], x[y == 0][order])


DISPERSIVE = [
    "region.aquifer.diffusion='0.35 * 9.43e-8'",
    "region.aquifer.dispersivity=[0.1, 0.01]",
]


@pytest.mark.parametrize(
    ("sets", "toe", "allowed"),
    [([], 0.624796, 0.005), long([*DISPERSIVE, "mesh.cells=[75, 25]"], 1.250, 0.02)],
    ids=["1", "2"],
)
def test_henry(solve, figure, sets, toe, allowed):
    result = solve(manual_case("Salt water under fresh"), *sets)
    balanced(result.summary)
    assert figure("toe", toe_of(result), toe) == pytest.approx(toe, rel=allowed)


@pytest.mark.long
def test_henrys_wedge_comes_in(solve, figure):
    result = solve(manual_case("Salt water under fresh"), "transport={}", "time.end=2e5")
    balanced(result.summary)
    assert result.summary["flow"]["budget"]["error"] < 1e-9
    assert figure("toe", toe_of(result), 0.624796) == pytest.approx(0.624796, rel=0.005)
    figure("steps", result.summary["transport"]["steps"])


FROM_BELOW = [
    "boundary={bottom.fixed_concentration=1, top.fixed_concentration=0}",
    "transport.initial='1 - y + 0.01 * cos(pi * x) * sin(pi * y)'",
]
IN_AIR = [
    "parameters.Ra=1e5",
    "fluid={density='1 - 0.71 * Ra * c', gravity=[0, -1], viscosity=0.71, inertia=true}",
    "region.box={where=1, model='brinkman', diffusion=1}",
]


@pytest.mark.parametrize(
    ("sets", "side", "expected"),
    [
        ([], "right", 3.111353),
        (FROM_BELOW, "top", 2.645923),
        ([FROM_BELOW[0], "mesh.cells=[8, 8]"], "top", 2.645923),
        long([*FROM_BELOW, "parameters.Ra=45"], "top", 1.255197),
        long([*FROM_BELOW, "parameters.Ra=200"], "top", 3.80980),
        long(["parameters.Ra=1000", "mesh.cells=[32, 32]"], "right", 13.641),
        long(IN_AIR, "right", 4.521636),
    ],
    ids=["side", "below", "below, from rest", "below, 45", "below, 200", "side, 1000", "air"],
)
def test_nusselt_numbers(solve, figure, sets, side, expected):
    result = solve(manual_case("Convection"), *sets)
    balanced(result.summary)
    found = history_of(result.output)[f"boundary.{side}"].item()
    assert figure("Nu", found, expected) == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize("Ra", [38, long(41)])
def test_the_onset_of_convection(solve, figure, Ra):
    sets = f"parameters.Ra={Ra}", "transport={}", *FROM_BELOW, "time.end=1", "mesh.cells=[8, 8]"
    result = solve(manual_case("Convection"), *sets)
    balanced(result.summary)
    first, last = (abs(frames_of(result.output)[i]["velocity"]).max() for i in (0, -1))
    expected = Ra / 2 - 2 * math.pi**2
    assert figure("growth", math.log(last / first), expected) == pytest.approx(expected, rel=0.05)


LAYERED = """
parameters = { x0 = 512000, y0 = 300 }
mesh = { rectangle = [["x0", "y0 - 20"], ["x0 + 100", "y0"]], cells = [10, 8], shape = "triangle" }
fluid = { density = "1000 + 0.7 * c", viscosity = 1e-3, gravity = [0, -9.81] }
region.lake = { where = "y > y0 - 5", model = "brinkman", diffusion = 1e-6 }
region.sand = { where = "y < y0 - 5", model = "darcy", permeability = 1e-10, diffusion = 1e-6 }
transport.initial = "1.75 * (y0 - y)"
boundary = { top = { pressure = 1e5, fixed_concentration = 0 }, bottom.fixed_concentration = 35 }
"""


@pytest.mark.parametrize(
    "sets",
    [["time.end=1e4", "fluid.inertia=false"], ["time.end=300"], ["transport.steady=true"]],
    ids=["in time", "with inertia", "steady"],
)
def test_stratified_water_stays_at_rest(solve, figure, sets):
    result = solve(LAYERED, "region.sand.porosity=1", *sets)
    frame = frames_of(result.output)[-1]
    figure("speed", abs(frame["velocity"]).max())
    assert abs(frame["velocity"]).max() < 1e-9
    assert frame["concentration"] == pytest.approx(1.75 * (300 - frame["Geometry"][:, 1]), abs=1e-7)


def test_turns_that_stall_at_the_flow_s_rounding_have_found_the_steady_state(solve):
    found = solve(CASES / "together" / "even-sea.toml", "transport.steady=true").summary
    assert found["transport"]["mass"] == pytest.approx(35 * 2.37 * 0.37 * 0.17 * 1.4, rel=1e-5)
