"""Water that is nearly or wholly at rest, where rounding must not pass for a flow."""

import pytest
from support import CASES, frames_of, history_of, long, run_many

NUMERICS = CASES / "numerics"
SEA, LAYERED, LEAK = (
    NUMERICS / f"{n}.toml" for n in ("sea-on-clay", "layered-sea", "leak-at-rest")
)
ON_THE_MAP = "parameters={x0=5e5, y0=1500, p0=101325}"
WEIGHT = "-9.81 * (25 * (y < -5) - 0.5 * y)"
AS_A_FORCE = [
    "fluid.density=1000",
    f"region.sea.force=[0, '{WEIGHT}']",
    f"region.bed.force=[0, '1e-15 * {WEIGHT}']",
]
IN_3D = [
    "mesh={box=[[0, -20, 0], [200, 0, 1]], cells=[4, 4, 1]}",
    "fluid.gravity=[0, -9.81, 0]",
    "boundary.bottom.where='y < -19.99'",
    "probes={}",
]


def seeps_evenly(summary, each):
    assert isinstance(summary, dict), summary
    fluxes = summary["flow"]["boundary_flux"]
    assert (fluxes["a"], fluxes["b"]) == pytest.approx((each, each), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("case", "sets", "each"),
    [
        (SEA, [], 1e-10),
        (SEA, ["region.bed.permeability=1e-12"], 1e-4),
        (SEA, ["region.bed.model='brinkman'"], 1e-10),
        (LAYERED, [], 1e-10),
        (LAYERED, [ON_THE_MAP, "discretization.degree=2"], 1e-10),
        (LAYERED, ["fluid.inertia=false"], 1e-10),
        (LAYERED, ["solver.flow='fieldsplit'"], 1e-10),
        (LAYERED, AS_A_FORCE, 1e-10),
    ],
    ids=["clay", "sand", "brinkman", "layers", "map", "creeping", "fieldsplit", "force"],
)
def test_dense_water_passes_on_what_seeps_in(solve, case, sets, each):
    seeps_evenly(solve(case, *sets).summary, each)


@pytest.mark.long
def test_in_3d_the_salt_acts_as_a_denser_fluid_does(solve):
    """The faces' diagonals make this mesh a little lopsided."""
    fluxes = solve(SEA, *IN_3D).summary["flow"]["boundary_flux"]
    plain = solve(SEA, *IN_3D, "fluid.density=1025").summary["flow"]["boundary_flux"]
    assert fluxes == pytest.approx(plain, rel=1e-9, abs=0)
    assert fluxes == pytest.approx({"a": 1e-10, "b": 1e-10, "bottom": -2e-10}, rel=1e-3, abs=0)


def test_a_weak_drive_is_not_taken_for_rounding(solve):
    """A head of 1e-10 m, between a wall and a bed that it slips on: q = dp H³ / (3 mu L)."""
    sets = "interface.beavers_joseph=0", "fluid.inertia=false"
    flow = solve(SEA, "boundary.a.pressure='1e-6 - 1025 * 9.81 * y'", *sets).summary["flow"]
    assert flow["boundary_flux"]["b"] == pytest.approx(1e-6 * 10**3 / (3e-3 * 200), rel=1e-4)


@pytest.mark.parametrize("sets", [["fluid.inertia=false"], long([])], ids=["creeping", "inertia"])
def test_a_sea_stays_as_it_is(solve, sets):
    summary = solve(NUMERICS / "sea-in-time.toml", *sets).summary
    seeps_evenly(summary, 1e-7)
    assert summary["flow"]["interface_flux"] == pytest.approx(-2e-7, rel=1e-6, abs=0)
    assert [summary["transport"][end] for end in ("min", "max")] == pytest.approx([35, 35])
    assert summary["transport"]["steps"] < 70


def leaks_through(summary, expected=2.4525e-11, balance=1e-9):
    assert summary["flow"]["exchange"]["a"]["b"] == pytest.approx(expected, rel=1e-6, abs=0)
    assert all(each["error"] < balance for each in summary["flow"]["region_budget"].values())


@pytest.mark.parametrize("sets", [[], ["solver.flow='fieldsplit'"]], ids=["direct", "fieldsplit"])
def test_a_weak_leak_is_not_rest(solve, sets):
    """Multigrid that is asked for stops at a residual of 4e-9."""
    leaks_through(solve(LEAK, *sets).summary, balance=1e-8 if sets else 1e-9)


def test_equal_leaks_are_rest(solve):
    result = solve(LEAK, "region.a.leak_head=1500", "mesh.cells=[10, 2]")
    leaks_through(result.summary, 0)
    assert not frames_of(result.output)[0]["velocity"].any()


@pytest.mark.parametrize("sets", [["fluid.inertia=false"], long([])], ids=["creeping", "inertia"])
def test_a_lake_on_storing_gravel_rests_in_long_steps(solve, sets):
    summary = solve(NUMERICS / "still-lake-stalls.toml", *sets).summary
    assert summary["probes"]["p"]["head"] == pytest.approx(1503, rel=1e-12)
    assert summary["probes"]["p"]["velocity"] == [0, 0]
    assert summary["transport"]["steps"] < 70 and summary["flow"]["budget"]["error"] == 0


def test_salt_water_rests_on_storing_gravel(solve):
    sets = "fluid.density='1000 + 0.7 * c'", "transport.initial=35", "mesh.cells=[4, 12]"
    sets += ("fluid.reference_density=1000",)
    start = "region.bed.initial_head='1503 + 0.0245 * (1503 - y)'"
    summary = solve(NUMERICS / "still-lake-stalls.toml", *sets, start, "time.step=1e9").summary
    assert summary["probes"]["p"]["head"] == pytest.approx(1503 + 0.0245 * 7.7, rel=1e-12)
    assert summary["probes"]["p"]["velocity"] == pytest.approx([0, 0], abs=1e-14)


def test_a_leak_takes_the_recharge_on_the_spot(solve):
    result = solve(NUMERICS / "recharge-and-leak.toml")
    history, flow = history_of(result.output), result.summary["flow"]
    assert history["pressure.probe.far"][history["time"] <= 1] == pytest.approx(3.5, rel=1e-9)
    assert flow["budget"]["error"] < 1e-9 and flow["imbalance"] < 1e-9


@pytest.mark.long
def test_on_two_ranks(tmp_path):
    box, inlet = (NUMERICS / f"{n}.toml" for n in ("closed-box-budget", "pressure-inlet"))
    thin = NUMERICS / "inertia-thin-poiseuille.toml"
    cases = [(SEA, []), (LAYERED, [ON_THE_MAP]), (LEAK, []), (box, []), (inlet, []), (thin, [])]
    sea, layered, leak, box, inlet, thin = run_many(tmp_path, cases, 2)
    seeps_evenly(sea, 1e-10)
    seeps_evenly(layered, 1e-10)
    leaks_through(leak)
    assert box["flow"]["budget"]["error"] < 1e-9
    assert inlet["flow"]["boundary_flux"]["right"] == pytest.approx(1e-3, rel=0.002)
    assert thin["flow"]["boundary_pressure"]["left"] == pytest.approx(300, rel=1e-6)
