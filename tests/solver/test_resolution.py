"""A front that is far thinner than its cells is refused, if a reported number feels it."""

from math import erf, erfc, exp, pi, sqrt

import pytest
from support import CASES, brinkflow_command, long, run_many

import brinkflow
from brinkflow.casefile.load import read_case

AQUITARD, FRONT, PLUME, SALT = (
    CASES / "resolution" / f"{name}.toml"
    for name in ("head-in-aquitard", "thin-front", "narrow-plume", "still-salt")
)
FEW_STEPS = "time.step=5"
LEAKY = """
mesh = { rectangle = [[0, 0], [1000, 100]], cells = [10, 1] }
region.a = { where = 1, model = "darcy", conductivity = 100, leakance = 1 }
boundary.left.pressure = 1
probes.p = [20, 50]
"""
WALL = """
mesh = { rectangle = [[0, 0], [10, 1]], cells = [5, 2] }
region.a = { where = 1, model = "darcy", conductivity = 1, diffusion = 1e-5 }
boundary.left = { normal_velocity = -1, concentration = 1 }
boundary.right.pressure = 0
boundary.bottom.fixed_concentration = 0
transport.steady = true
"""
CLOUD = """
mesh = { rectangle = [[0, 0], [400, 200]], cells = [8, 4] }
region.a = { where = 1, model = "darcy", conductivity = 1, dispersivity = [0.2, 0.02] }
boundary = { left.normal_velocity = -1, right.pressure = 0 }
transport.initial = "hypot(x - 53, y - 104) < 2"
time = { end = 400, step = 10 }
"""
POINT_SPILL = ["transport.initial=0", "spill.drum={mass=100, at=[53, 104]}"]
MAP_COORDINATES = [
    "mesh.rectangle=[[500000, 5300000], [501000, 5300400]]",
    "boundary.left.concentration='1e-9 * (10 + (abs(y - 5300210) < 1))'",
    "probes.p=[500800, 5300210]",
]
PLUME_IN_3D = [
    "mesh={box=[[0, 0, 0], [400, 200, 20]], cells=[3, 4, 4]}",
    "region.sand.dispersivity=[0.02, 0.02, 0.001]",
    "boundary.left.concentration='abs(y - 110) < 1 and abs(z - 11) < 0.2'",
    "probes.p=[300, 110, 11]",
]


@pytest.fixture
def run(solve):
    return lambda *arguments, **options: solve(*arguments, is_checked=True, **options)


@pytest.mark.parametrize(
    ("case", "sets", "number"),
    [
        (AQUITARD, [FEW_STEPS], r"\(50, 1\): the pressure at probes.piezometer"),
        (AQUITARD, ["time={end=0.1, step=0.05}", "probes={}"], "the flux through boundary.bottom"),
        (LEAKY, [], "probes.p|boundary.left"),
        (FRONT, ["time.step=4e6"], "probes.p|region.clay|boundary.top"),
        (WALL, [], "the solute flux through boundary.bottom"),
        (PLUME, [], r"\(800, 210\): the concentration at probes.p"),
        (PLUME, MAP_COORDINATES, r"\(500800, 5300210\)"),
        (CLOUD, ["probes.p=[253, 104]", *POINT_SPILL], "the peak at probes.p"),
        long(CLOUD, ["well.w={at=[253, 104], rate=-40}"], "the peak at well.w"),
        long(PLUME, PLUME_IN_3D, "probes.p"),
        long(
            SALT,
            ["mesh={rectangle=[[0, 10], [10, 30]], cells=[2, 8]}"],
            "the concentration at probes",
        ),
    ],
    ids=["head", "flux", "leak", "front", "wall", "plume", "map", "cloud", "well", "3D", "salt"],
)
def test_a_grossly_wrong_number_is_refused(run, tmp_path, case, sets, number):
    with pytest.raises(brinkflow.InputError, match=rf"too coarse.*({number}).*\[accuracy\]"):
        run(case, *sets)
    assert not (tmp_path / "out" / "summary.json").exists()


@pytest.mark.parametrize(
    ("case", "sets", "field", "exact"),
    [
        (PLUME, ["probes.p=[800, 30]"], "concentration", 0),
        (PLUME, ["boundary.left.concentration='abs(y - 200) < 125'"], "concentration", 1),
        (PLUME, ["region.sand.dispersivity=[2, 2]"], "concentration", erf(1 / 80)),
        (FRONT, ["mesh.cells=[1, 100]", "time.step=1e6"], "concentration", erfc(1.1258)),
        (LEAKY, ["mesh.cells=[200, 1]"], "pressure", exp(-2)),
    ],
    ids=["aside", "wide", "dispersed", "fine", "leak"],
)
def test_a_sound_result_takes_one_solve(run, case, sets, field, exact):
    summary = run(case, *sets).summary
    assert summary["probes"]["p"][field] == pytest.approx(exact, rel=0.03, abs=1e-4)
    assert "resolution" not in summary["seconds"]


def test_a_doubt_that_a_finer_mesh_clears(run):
    summary = run(FRONT, "time={end=1e10, step=5e8}", "probes.p=[4, -1]").summary
    assert "resolution" in summary["seconds"]
    assert summary["transport"]["mass"] == pytest.approx(20 * sqrt(0.4 / pi), rel=0.01)


@pytest.mark.long
def test_a_restart_is_refused_too_unless_the_check_is_off(run, solve):
    """The cloud has left by the end, so only the checkpoint knows how narrow it was."""
    for restart in False, True:
        with pytest.raises(brinkflow.InputError, match="the peak"):
            run(CLOUD, "probes.p=[153, 104]", "time.step=20", restart=restart)
    kept = solve(CLOUD, "probes.p=[153, 104]", "time.step=20", restart=True).summary
    assert kept["transport"]["budget"]["initial"] == pytest.approx(pi * 4, rel=0.01)


def test_a_simulation_is_refused_and_stays_fit():
    sets = ["parameters.a=1", "region.sand.dispersivity=['a', 'a']"]
    simulation = brinkflow.Simulation(read_case(PLUME, sets))
    with pytest.raises(brinkflow.InputError, match=r"narrow-plume.toml: mesh: .*\[accuracy\]"):
        simulation.solve(a=0.02)
    found = simulation.solve(a=2).summary["probes"]["p"]["concentration"]
    assert found == pytest.approx(erf(1 / 80), rel=0.03)


@pytest.mark.long
def test_two_ranks_refuse_alike(tmp_path, write):
    cloud = write(CLOUD), ["probes.p=[253, 104]", "well.w={at=[353, 104], rate=-1}"]
    jobs = [(AQUITARD, [FEW_STEPS]), (FRONT, ["time.step=4e6"]), (PLUME, []), cloud]
    checked = [(case, [*sets, "solver.check_resolution=true"]) for case, sets in jobs]
    one, two = (run_many(tmp_path, checked, ranks) for ranks in (1, 2))
    assert one == two and all("too coarse" in each for each in one)


@pytest.mark.long
def test_converge_checks_only_its_finest_mesh(tmp_path):
    said = brinkflow_command("converge", PLUME, "--levels", 2, "--output", tmp_path, status=2)
    assert "[accuracy]" in said.stderr and (tmp_path / "level-0" / "summary.json").exists()
