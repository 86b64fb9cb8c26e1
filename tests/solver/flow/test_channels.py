"""Channels between pressures, and of thin cells, against closed forms."""

import math

import pytest
from support import CASES, history_of, long

NUMERICS = CASES / "numerics"
SLIT, STIRRED = NUMERICS / "pressure-inlet.toml", NUMERICS / "thin-cells-force.toml"
TRIANGLES = "mesh.shape='triangle'"


def slab(length, width, cells, shape):
    """The slit in 3D, between sides that it slips on."""
    box = f"box=[[0, 0, 0], [{length}, {width}, 0.004]], cells={cells}, shape='{shape}'"
    return [
        f"mesh={{{box}}}",
        *(f"boundary.{side}.normal_velocity=0" for side in ("front", "back")),
    ]


@pytest.mark.parametrize(
    ("sets", "expected", "allowed"),
    [
        ([], 1e-3, 0.002),
        (["mesh.cells=[40, 8]"], 1e-3, 0.01),
        (["mesh.cells=[20, 6]"], 1e-3, 0.01),
        (["mesh.cells=[20, 6]", TRIANGLES], 1e-3, 0.01),
        (["mesh.cells=[10, 8]", TRIANGLES], 1e-3, 0.01),
        (["mesh.cells=[10, 4]", "discretization.degree=2"], 1e-3, 1e-6),
        long(["mesh.cells=[10, 6]", "time.end=40", "fluid.initial_velocity=[0, 0]"], 1e-3, 0.01),
        long(slab(0.04, 0.002, [10, 1, 6], "hexahedron"), 2e-6, 0.01),
    ],
    ids=["40x16", "40x8", "20x6", "triangles", "long triangles", "degree 2", "in time", "3D"],
)
def test_a_pressure_drives_poiseuilles_flow(solve, figure, sets, expected, allowed):
    found = solve(SLIT, *sets).summary["flow"]["boundary_flux"]["right"]
    assert figure("gap", abs(found / expected - 1)) < allowed


@pytest.mark.parametrize(
    ("sets", "allowed"),
    [([], 1e-6), ([TRIANGLES], 1e-6), (["discretization.degree=2"], 1e-9)],
    ids=["quadrilaterals", "triangles", "degree 2"],
)
def test_inertia_on_thin_cells(solve, figure, sets, allowed):
    flow = solve(NUMERICS / "inertia-thin-poiseuille.toml", *sets).summary["flow"]
    assert figure("gap", abs(flow["boundary_pressure"]["left"] / 300 - 1)) < allowed


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        (["mesh.cells=[3, 5]", TRIANGLES], 1e-3),
        long(slab(0.4, 0.01, [2, 1, 4], "tetrahedron"), 1e-6),
        long(slab(4, 0.001, [2, 1, 4], "hexahedron"), 1e-8),
    ],
    ids=["triangles", "plates", "needles"],
)
def test_the_penalty_on_jumps_leaves_a_parabola_exact(solve, sets, expected):
    flow = solve(SLIT, "fluid={viscosity=4e-3}", *sets).summary["flow"]
    assert flow["boundary_flux"]["right"] == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "sets",
    [
        [],
        [TRIANGLES],
        [
            "mesh.cells=[30, 16]",
            "mesh.rectangle=[[0, 0], [0.015, 1e-3]]",
            "probes.mid=[0.007, 0.0008]",
        ],
        ["region.water.force=[0, '-100 * x / H']"],
        ["discretization.degree=2"],
    ],
    ids=["quadrilaterals", "triangles", "8:1", "less a gradient", "degree 2"],
)
def test_a_force_with_a_curl_on_thin_cells(solve, figure, sets):
    u, _ = solve(STIRRED, *sets).summary["probes"]["mid"]["velocity"]
    assert figure("gap", abs(u / 8e-4 - 1)) < 0.02


def test_slow_water_by_an_open_side_nearly_creeps(solve):
    """Between slip walls u = (321 H² / mu) (s²/4 - s³/6 - 1/24), with s = y / H."""
    sets = "mesh.cells=[15, 12]", "probes.p=[0.01, 0.00025]"
    u, _ = solve(NUMERICS / "open-side-newton.toml", *sets).summary["probes"]["p"]["velocity"]
    s = 25 / 28
    assert u == pytest.approx(321e3 * 0.00028**2 * (s**2 / 4 - s**3 / 6 - 1 / 24), rel=0.02)


@pytest.mark.parametrize(
    ("sets", "allowed"),
    [(["time.step='44700 / 8'", "time.scheme='sdirk4'"], 0.02), long([], 1e-4)],
    ids=["fixed steps", "chosen steps"],
)
def test_a_tide_speeds_up_a_canal_between_slip_walls(solve, figure, sets, allowed):
    u, _ = solve(NUMERICS / "tidal-canal.toml", *sets).summary["probes"]["p"]["velocity"]
    assert figure("gap", abs(u / (9.81e-6 * 44700 / (2 * math.pi)) - 1)) < allowed


@pytest.mark.parametrize("end", [1, 864000])
def test_a_flow_starts_from_rest_however_long_the_run(solve, end):
    result = solve(NUMERICS / "start-from-rest.toml", f"time={{end={end}, step={end}}}")
    first, last = history_of(result.output)["water.boundary.right"]
    steady = 10 * 1e-4**3 / (12e-3 * 1e-2)
    assert abs(first) < 1e-6 * steady and last == pytest.approx(steady, rel=0.01)


def test_cells_that_lie_across_the_flow_do_not_lock(solve):
    sets = "fluid={viscosity=4e-3}", "mesh={rectangle=[[0, 0], [0.0008, 0.004]], cells=[6, 4]}"
    flow = solve(SLIT, *sets).summary["flow"]
    assert flow["boundary_flux"]["right"] == pytest.approx(0.05, rel=1e-8)
