"""Flow in time, against closed forms."""

import cmath
import math

import numpy as np
import pytest
from support import (
    CASES,
    assert_ranks_and_restarts_agree,
    frames_of,
    history_of,
    long,
    manual_case,
    orders,
    solutes_of,
)

from brinkflow.solver.flow.solve import FlowSolver

CHANGING = CASES / "changing"


def balanced(summary):
    assert summary["flow"]["imbalance"] < 1e-9 and summary["flow"]["budget"]["error"] < 1e-9
    assert all(table["budget"]["error"] < 1e-9 for table in solutes_of(summary).values())


def readings(result, places):
    """The pressures at (probe, time), each time being that of a row."""
    balanced(result.summary)
    history = history_of(result.output)
    return [history[f"pressure.probe.{name}"][history["time"] == t].item() for name, t in places]


@pytest.fixture
def pumping(write):
    write(manual_case("A pumping test", "geo"), "pumping.geo")
    return manual_case("A pumping test")


@pytest.mark.parametrize(
    ("leakance", "expected"),
    [
        (0, [2.495954, 6.141060, 0.343975, 1.795992, 3.584327, 1.450637]),
        long(100 / 200**2, [2.478229, 4.936635, 0.338747, 1.647623, 2.433656, 0.651767]),
    ],
    ids=["Theis", "Hantush"],
)
def test_a_pumping_test(solve, figure, pumping, leakance, expected):
    result = solve(pumping, f"region.aquifer.leakance={leakance}", "output.times=[0.01, 0.1]")
    places = [("near", 0.01), ("near", 1), *(("middle", t) for t in (0.01, 0.1, 1)), ("far", 1)]
    gap = abs(np.array(readings(result, places)) / expected + 1).max()
    assert figure("gap", gap) < 0.005
    figure("steps", result.summary["transport"]["steps"])
    assert history_of(result.output)["water.well.pump"] == pytest.approx(1000)


def test_a_steady_leaky_aquifer(solve, pumping):
    aquifer = "region.aquifer={model='darcy', conductivity=100, leakance=0.0025}"
    summary = solve(pumping.replace("time.end = 1", ""), aquifer).summary
    found = [-probe["pressure"] for probe in summary["probes"].values()]
    assert found == pytest.approx([4.956457, 2.453384, 0.670081], rel=0.005)
    assert summary["flow"]["imbalance"] < 1e-12


def test_a_tide(solve, figure):
    start = "exp(-x / d) * sin(-x / d)".replace("d", "126.15663")
    result = solve(
        manual_case("A tide"), f"region.aquifer.initial_pressure='{start}'", "time.end=1"
    )
    balanced(result.summary)
    history, gaps = history_of(result.output), []
    for name, amplitude, lag in (
        ("a", 0.672783, 0.031539),
        ("b", 0.452637, 0.063078),
        ("c", 0.204881, 0.126157),
    ):
        expected = amplitude * np.sin(4 * np.pi * (history["time"] - lag))
        gaps.append(abs(history[f"pressure.probe.{name}"] - expected).max() / amplitude)
    assert figure("gap", max(gaps)) < 0.005
    figure("steps", len(history["time"]))


def test_a_leaky_boundary(solve, figure):
    result = solve(manual_case("A river behind a silted bed"), "output.times=[0.01, 0.1]")
    places = [*(("bank", t) for t in (0.01, 0.1, 1)), ("near", 0.1), ("near", 1), ("far", 1)]
    expected = [0.276422, 0.572416, 0.829422, 0.229049, 0.664014, 0.189396]
    assert figure("gap", abs(np.array(readings(result, places)) / expected - 1).max()) < 0.005
    history = history_of(result.output)
    entering = 10 * (1 - history["pressure.probe.bank"][1:])
    assert history["water.boundary.left"][1:] == pytest.approx(-entering, rel=1e-4)


def periodic_flow(w):
    """Womersley's velocity at t = 0: the real part of (1 - cosh(k y) / cosh(k)) / k², k² = i w."""
    a = math.sqrt(w / 2)
    factor = -1 / (1j * w * cmath.cosh(a + 1j * a))
    even, odd = f"cosh({a} * y) * cos({a} * y)", f"sinh({a} * y) * sin({a} * y)"
    return f"['{factor.real} * {even} - ({factor.imag}) * {odd}', 0]"


@pytest.mark.parametrize(
    ("w", "amplitude", "lag", "is_from_rest"),
    [long(4, 0.351211, 0.997572, True), (25, 0.069607, 1.407931, False)],
)
def test_womersley(solve, figure, w, amplitude, lag, is_from_rest):
    start = [] if is_from_rest else [f"fluid.initial_velocity={periodic_flow(w)}"]
    end, judged = (4, 0.6) if is_from_rest else (0.26, 0.26)
    result = solve(manual_case("A pulsing channel"), f"parameters.w={w}", f"time.end={end}", *start)
    balanced(result.summary)
    history = history_of(result.output)
    late = history["time"] > end - judged
    expected = amplitude * np.cos(w * history["time"][late] - lag)
    gap = abs(history["water.boundary.right"][late] - expected).max() / amplitude
    assert figure("gap", gap) < 0.005
    figure("steps", len(late))


def errors_of(result):
    balanced(result.summary)
    tables = result.summary["errors"]
    found = {
        f"{n} {key}": tables[n][key]
        for n in ("water", "ground")
        for key in ("velocity", "pressure")
    }
    return found | {"concentration": tables["transport"]["concentration"]}


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.long
def test_orders_in_space(solve, figure, degree):
    sets = f"discretization.degree={degree}", "time={end=0.1, step=0.0125, scheme='sdirk4'}"
    sets += ("parameters={bent=1, pace=0.3}",)
    runs = [errors_of(solve(CHANGING / "made.toml", *sets, f"mesh.refine={n}")) for n in (1, 2)]
    for name in runs[0]:
        [found] = orders([run[name] for run in runs])
        assert figure(name, round(found, 2), degree + 1) > degree + 0.8


@pytest.mark.parametrize(("scheme", "order"), [long("euler", 1), ("sdirk2", 2), long("sdirk4", 2)])
def test_orders_in_time(solve, figure, scheme, order):
    """The elements of degree 2 hold this solution at any time."""
    sets = "discretization.degree=2", "parameters={bent=0, pace=2}"
    runs = [
        errors_of(
            solve(CHANGING / "made.toml", *sets, f"time={{end=0.5, step={h}, scheme='{scheme}'}}")
        )
        for h in (1 / 16, 1 / 32)
    ]
    for name in ("water velocity", "water pressure", "ground pressure", "concentration"):
        [found] = orders([run[name] for run in runs])
        assert figure(name, round(found, 2), order) > order - 0.2


@pytest.mark.parametrize("sets", [long([]), ["time.step=1500"]])
def test_a_constant_stays_constant(solve, sets):
    level = ["transport.initial=7", "boundary.sea.concentration=7", "well.pump.concentration=7"]
    level += ["boundary.land.concentration=7", "region.sand.source_concentration=7"]
    result = solve(CHANGING / "shore.toml", *level, *sets, "transport.limiter=false")
    balanced(result.summary)
    assert [result.summary["transport"][end] for end in ("min", "max")] == pytest.approx(
        [7, 7], abs=1e-9
    )
    history = history_of(result.output)
    assert np.ptp(np.sign(history["water.boundary.sea"])) == 2
    for name in ("boundary.sea", "boundary.land", "well.pump"):
        water = history[f"water.{name}"]
        assert history[name] == pytest.approx(7 * water, abs=1e-8 * abs(water).max())


COLUMN = """
mesh = { rectangle = [[0, 0], [10, 1]], cells = [100, 1] }
region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.5 }
boundary = { left.normal_velocity = "-sin(t)", right.pressure = 0 }
transport.initial = "1 < x < 2"
time.end = "2 * pi"
output.times = ["pi"]
"""


def test_a_plume_goes_and_comes_back_within_its_bounds(solve):
    result = solve(COLUMN)
    balanced(result.summary)
    table, far = result.summary["transport"], frames_of(result.output)[1]
    assert table["min"] >= 0 and table["max"] <= 1
    assert table["centroid"][0] == pytest.approx(1.5, abs=2e-3)
    assert np.average(far["Geometry"][:, 0], weights=far["concentration"]) == pytest.approx(
        5.5, abs=0.01
    )


@pytest.mark.parametrize("sets", [[], ["time.step=0.1"]])
def test_data_that_only_jump_cost_a_solve_for_each_jump(solve, sets):
    series = "series.q={times=[0, 1, 2.5, 4], values=[1, -0.5, 0, 0.25], interpolation='step'}"
    result = solve(COLUMN, series, "boundary.left.normal_velocity='-q'", "time.end=5", *sets)
    assert result.summary["flow"]["solves"] <= 4
    assert result.summary["transport"]["centroid"][0] == pytest.approx(2.5, abs=2e-3)
    assert [frame["velocity"][0, 0] for frame in frames_of(result.output)] == pytest.approx(
        [1, 0, 0.25]
    )


@pytest.mark.parametrize(("wave", "is_blend"), [("sin(t) * y", True), ("sin(t * (1 + y))", False)])
def test_data_that_keep_their_shape_cost_few_solves(solve, wave, is_blend):
    """The exact inflow is the integral of the data across the inlet."""
    inflow = f"boundary.left.normal_velocity='-1 - {wave}'"
    result = solve(COLUMN, inflow, "mesh.cells=[10, 8]", "time={end=2, step=0.1}", "output={}")
    balanced(result.summary)
    history = history_of(result.output)
    t = history["time"][1:]
    expected = 1 + (np.sin(t) / 2 if is_blend else (np.cos(t) - np.cos(2 * t)) / t)
    assert history["water.boundary.right"][1:] == pytest.approx(expected, rel=1e-6)
    assert (result.summary["flow"]["solves"] <= 3) == is_blend


@pytest.mark.long
def test_a_short_pulse_of_pumping_is_not_passed_over(solve):
    sets = "boundary={}", "region.sand.storage=0.01", "region.sand.initial_pressure=3"
    pulse = "well.w={at=[5, 0.5], rate='-exp(-((t - 4) / 0.01)**2)'}"
    result = solve(COLUMN, *sets, pulse)
    balanced(result.summary)
    taken = 0.01 * math.sqrt(math.pi)
    assert history_of(result.output)["water.stored"][-1] == pytest.approx(-taken, rel=2e-3)
    assert result.summary["flow"]["mean_pressure"]["sand"] == pytest.approx(
        3 - taken / 0.1, rel=1e-3
    )


def test_a_steady_flow_is_solved_once(solve):
    result = solve(COLUMN, "boundary.left.normal_velocity=-1", "time.end=1")
    assert "solves" not in result.summary["flow"] and "water.stored" not in history_of(
        result.output
    )


SALTY = ["fluid.density='1000 + 25 * c'", "fluid.inertia=true"]


@pytest.mark.parametrize(
    "sets",
    [
        long(["time.tolerance=1e-2"]),
        ["time.step='tide / 10'"],
        long([*SALTY, "time={end=3000, tolerance=1e-2}", "output.every=1500"]),
        long([*SALTY, "time={end=6000, step=1500}", "output.every=3000"]),
    ],
    ids=["fresh", "fresh in fixed steps", "salty", "salty in fixed steps"],
)
def test_ranks_and_restarts_agree(tmp_path, sets):
    balanced(assert_ranks_and_restarts_agree(tmp_path, CHANGING / "shore.toml", sets, 2))


def test_a_flow_that_has_settled_takes_one_stage_a_step_until_its_data_change(solve, monkeypatch):
    """The column's pressure settles within a second, at the start and after the inlet's rise."""
    text = """
    mesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 1] }
    region.sand = { where = 1, model = "darcy", conductivity = 1, storage = 1, porosity = 0.5 }
    boundary.left.pressure = "1 + exp(-((t - 5e3) / 100)^2)"
    boundary.right.pressure = 0
    time.end = 1e4
    output.times = []
    """
    stages, stage = [], FlowSolver.stage

    def counted(self, forcing, buoyancy, past, check):
        stages.append(check)
        return stage(self, forcing, buoyancy, past, check)

    monkeypatch.setattr(FlowSolver, "stage", counted)
    summary = solve(text).summary
    balanced(summary)
    passed = 1e4 + 100 * math.sqrt(math.pi)
    assert summary["flow"]["budget"]["outflow"] == pytest.approx(passed, rel=1e-5)
    assert not all(stages) and all(stages[-3:])  # only a last stage is checked
