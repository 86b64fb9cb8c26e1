"""Maps, whose results are those of the whole layer; and regions held at a concentration."""

import math

import numpy as np
import pytest
from support import frames_of, long

STRIP = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [100, 20]], cells = [20, 1] }
boundary = { left.head = 31, right.head = 30 }
probes.p = [52, 10]
[region.sand]
where = 1
model = "darcy"
thickness = 5
hydraulic_conductivity = 1e-4
porosity = 0.25
"""
WEDGE = "region.sand.thickness='5 + x / 20'"
SPEED = 4e-6  # of the water in the strip


def test_a_wedge(solve):
    result = solve(
        STRIP, WEDGE, "transport.initial=2", "boundary.left.concentration=2", "time.end=1e6"
    )
    summary, probe = result.summary, result.summary["probes"]["p"]
    rate = 20 * 1e-4 / (20 * np.log(2))
    assert summary["flow"]["boundary_flux"]["right"] == pytest.approx(rate, rel=1e-6)
    assert probe["head"] == pytest.approx(31 - np.log2(7.6 / 5), abs=1e-3)
    assert probe["velocity"][0] == pytest.approx(rate / 20 / 7.6, rel=1e-3)
    assert summary["transport"]["mass"] == pytest.approx(2 * 0.25 * 7.5 * 2000, rel=1e-10)
    assert summary["transport"]["budget"]["outflow"] == pytest.approx(2e6 * rate, rel=1e-6)
    frame = frames_of(result.output)[-1]
    expected = rate / 20 / (5 + frame["Geometry"][:, 0] / 20)
    assert frame["velocity"][:, 0] == pytest.approx(expected, rel=2e-3)


def test_layers_of_two_thicknesses(solve):
    east = "where='x > 50', model='darcy', hydraulic_conductivity=1e-4, thickness=15"
    sets = "region.sand.where='x < 50'", f"region.east={{{east}}}"
    summary = solve(STRIP, *sets, "boundary.left={normal_velocity=-3e-6}").summary
    assert summary["flow"]["boundary_flux"]["right"] == pytest.approx(3e-4, rel=1e-10)
    assert summary["probes"]["p"]["head"] == pytest.approx(30.48, rel=1e-10)
    assert summary["probes"]["p"]["velocity"][0] == pytest.approx(1e-6, rel=1e-10)


def test_a_front_disperses_and_decays_as_in_a_column(solve):
    """The solution of Ogata and Banks, with decay."""
    laws = "dispersivity=[2, 1]", "diffusion=1e-6", "retardation=2", "decay=2e-8"
    sets = [f"region.sand.{law}" for law in laws]
    result = solve(STRIP, *sets, "boundary.left.fixed_concentration=1", "time.end=2.5e7")
    v, D, t = SPEED / 2, (2 * SPEED + 1e-6 / 0.25) / 2, 2.5e7
    w = math.sqrt(v**2 + 8e-8 * D)
    expected = sum(
        math.exp(52 * (v + s) / (2 * D)) * math.erfc((52 + s * t) / math.sqrt(4 * D * t)) / 2
        for s in (w, -w)
    )
    assert result.concentration([52, 10]) == pytest.approx(expected, rel=0.01)


def numbers(table, prefix=""):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from numbers(value, f"{prefix}{key}.")
        elif isinstance(value, float) and key != "error":
            yield prefix + key, value


@pytest.mark.parametrize("timing", [["transport.steady=true"], long(["time={end=1e7, step=2e6}"])])
def test_a_map_is_its_layer_in_3d(solve, timing):
    laws = ["source=1e-9", "source_concentration=3", "leakance=1e-11", "leak_head=30.2"]
    laws += ["dispersivity=[10, 10]", "diffusion=1e-6", "decay=2e-8", "retardation=2"]
    laws += ["solute_source='1e-8 - 1e-8 * c**2'"]
    if "steady" not in timing[0]:
        laws += ["specific_storage=1e-3", "initial_head=30"]
    sets = [f"region.sand.{law}" for law in laws]
    sets += ["boundary.left={normal_velocity=-1e-6, concentration=1}", "probes={}", *timing]
    sets += ["boundary.right.hydraulic_conductance=1e-5", "mesh.cells=[10, 2]"]
    flat = solve(STRIP, *sets, "well.w={at=[70, 10], rate=-2e-5}").summary
    box = "mesh={box=[[0, 0, 0], [100, 20, 5]], cells=[10, 2, 1]}"
    screen = "well.w={screen=[[70, 10, 0], [70, 10, 5]], rate=-2e-5}"
    solid = solve(STRIP.replace("thickness = 5", ""), *sets, box, screen).summary
    for table, name in ("flow", "leak_flux"), ("flow", "boundary_flux"), ("transport", "budget"):
        assert dict(numbers(flat[table][name])) == pytest.approx(
            dict(numbers(solid[table][name])), rel=2e-3
        )
    assert flat["transport"]["mass"] == pytest.approx(solid["transport"]["mass"], rel=2e-3)


HELD = [
    "region.sand.where='not 20 < x < 30'",
    "region.spill={where='20 < x < 30', model='darcy', hydraulic_conductivity=1e-4, thickness=5}",
    "region.spill.porosity=0.25",
    "region.spill.fixed_concentration=3",
]


def test_a_held_region_feeds_a_steady_plume(solve):
    summary = solve(STRIP, *HELD, "transport.steady=true", "region.sand.decay=1e-7").summary
    expected = 3 * np.exp(-22 * 1e-7 / SPEED)
    assert summary["probes"]["p"]["concentration"] == pytest.approx(expected, rel=3e-3)
    assert summary["transport"]["budget"]["sources"] == pytest.approx(3e-4, rel=1e-5)
    assert summary["transport"]["budget"]["error"] < 1e-9


@pytest.mark.parametrize(("value", "mean"), [("3", 3), ("'6e-7 * t'", 3)])
def test_a_held_region_in_time(solve, value, mean):
    summary = solve(
        STRIP, *HELD, f"region.spill.fixed_concentration={value}", "time.end=1e7"
    ).summary
    transport = summary["transport"]
    assert transport["region_mass"]["sand"] == pytest.approx(mean * 1e3, rel=1e-3)
    last = 3 if value == "3" else 6
    assert transport["region_mass"]["spill"] == pytest.approx(last * 250, rel=1e-6)
    assert transport["budget"]["error"] < 1e-9
    assert transport["min"] >= -1e-9 and transport["max"] <= last * (1 + 1e-6)


def test_only_the_named_solute_is_held(solve):
    sets = ["solute={oil={}, salt={}}", "region.spill.fixed_concentration={oil=3}"]
    sets += ["boundary.left.concentration={oil=0, salt=1}", "transport.steady=true"]
    probe = solve(STRIP, *HELD, *sets).summary["probes"]["p"]
    assert (probe["oil"], probe["salt"]) == pytest.approx((3, 1), rel=1e-5)
