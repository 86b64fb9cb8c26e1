"""Spills: their mass, their centre, and what they bring to a probe, against closed forms."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq, minimize_scalar
from support import CASES, assert_ranks_and_restarts_agree, long

import brinkflow
from brinkflow import InputError
from brinkflow.casefile.load import read_case
from brinkflow.casefile.resolve import resolve
from brinkflow.describe import describe
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.build import build_mesh
from brinkflow.solver.sampling.balls import unit_ball

#: The water moves along x at a speed of 1.
AQUIFER = """
mesh = { rectangle = [[0, -16], [80, 16]], cells = [40, 16] }
boundary.left.normal_velocity = -0.25
boundary.right.pressure = 0
spill.tank = { mass = 3, at = [15.3, 0.4] }
probes.well = [50.2, 1.3]
time.end = 100
output.times = []

[region.sand]
where = "1"
model = "darcy"
conductivity = 1
porosity = 0.25
dispersivity = [2, 0.5]
"""
#: Two planes of symmetry meet in the spill, so this is a quarter of one with four times the mass.
IN_3D = (
    "mesh={box=[[0, 0, 0], [50, 12, 12]], cells=[18, 6, 6]}",
    "spill.tank.at=[9.3, 0, 0]",
    "probes.well=[34.2, 1.3, 0.6]",
    "time.end=55",
)
COLUMN = (
    "mesh={rectangle=[[0, 0], [80, 1]], cells=[40, 1]}",
    "discretization.degree=2",
    "probes.well=[50.2, 0.4]",
)
#: Nothing reaches the ends of this in its short run.
SMALL = "mesh.cells=[10, 4]", "time={end=2, step=0.25}", "spill.tank.at=[35.3, 0.4]"


@pytest.fixture
def summary(write):
    """That of the aquifer with some overrides."""

    def summary(*sets):
        case = read_case(write(AQUIFER), [*sets, "solver.check_resolution=false"])
        return brinkflow.Simulation(case).solve().summary

    return summary


def closed_form(offset, limit, mass=3, retardation=1, decay=0):
    """The breakthrough of a point spill in an endless aquifer, at this offset from it."""
    dispersion = np.array([2, 0.5, 0.5][: len(offset)]) / retardation

    def log_c(t):
        x = np.array(offset) - t / retardation * np.eye(len(offset))[0]
        spread = 4 * dispersion * t
        in_water = np.log(mass / (0.25 * retardation)) - decay * t
        return in_water - (np.log(np.pi * spread) / 2 + x**2 / spread).sum()

    peak_time = minimize_scalar(lambda t: -log_c(t), bounds=(0.1, 200), method="bounded").x
    arrival, gone = (
        brentq(lambda t: log_c(t) - np.log(limit), *span)
        for span in ((1e-3, peak_time), (peak_time, 1e4))
    )
    peak = np.exp(log_c(peak_time))
    return {"peak": peak, "peak_time": peak_time, "arrival": arrival, "time_above": gone - arrival}


@pytest.mark.parametrize(
    ("sets", "offset", "limit", "mass"),
    [((), [34.9, 0.9], 2e-3, 3), long(IN_3D, [24.9, 1.3, 0.6], 3e-3, 12)],
    ids=["2D", "3D"],
)
def test_a_point_spill_meets_its_closed_form(summary, figure, sets, offset, limit, mass):
    table = summary(*sets, f"transport.limit={limit}")["transport"]
    found, expected = table["breakthrough"]["probe"]["well"], closed_form(offset, limit, mass)
    for key, value in found.items():
        figure(key, value, expected[key])
    assert found == pytest.approx(expected, rel=0.02)
    assert table["budget"]["sources"] == pytest.approx(3, rel=1e-13)
    assert table["budget"]["initial"] == 0 and table["budget"]["error"] < 1e-11
    assert table["min"] == 0


@pytest.mark.parametrize(
    ("sets", "limit", "start", "others"),
    [
        (("time.end=3000", "spill.tank.time=2000"), 3e-6, 2000, {}),
        long(
            ("region.sand.retardation=2", "region.sand.decay=0.2", "time.end=400"),
            1e-8,
            0,
            {"retardation": 2, "decay": 0.2},
        ),
        # A source downstream makes a plume that is 1e5 times as strong.
        long(
            (
                *("spill.tank.mass=3e-4", "spill.tank.time=500", "time.end=2000"),
                *("mesh={rectangle=[[0, 0], [120, 1]], cells=[60, 1]}",),
                "well.leak={at=[115, 0.4], mass_rate=1}",
            ),
            1e-6,
            500,
            {"mass": 3e-4},
        ),
    ],
    ids=["late", "decayed", "outweighed"],
)
def test_default_steps_follow_a_faint_curve(summary, figure, sets, limit, start, others):
    table = summary(*COLUMN, *sets, f"transport.limit={limit}")["transport"]
    found = table["breakthrough"]["probe"]["well"]
    found = found | {key: found[key] - start for key in ("arrival", "peak_time")}
    expected = closed_form([34.9], limit, **others)
    for key, value in found.items():
        figure(key, value, expected[key])
    assert found == pytest.approx(expected, rel=0.01)


def moments_of(write, sets, at, radius):
    """A ball's mass, its centre, and its mean square distance from `at`, at degree 2."""
    mesh = build_mesh(resolve(read_case(write(AQUIFER), sets)), MPI.COMM_SELF)
    elements = elements_of(mesh.dim, 2)
    ball = unit_ball(mesh, elements, at, radius, "")
    points, _ = elements.cell_rule(4)
    x = np.array(mesh.points(ball.subcells, points)) - np.reshape(at, (-1, 1, 1))
    to_basis = np.linalg.pinv(elements.basis(points)).T
    mass, *centre, square = (
        ((f @ to_basis) * ball.moments).sum() for f in (1 + 0 * x[0], *x, (x**2).sum(axis=0))
    )
    return mass, np.array(centre), square


@pytest.mark.parametrize("radius", [0, 1e-12, 1e-3, 3, 11])
@pytest.mark.parametrize("at", [(35.3, 0.4), (40, 0), (40, 1), (36, 4)])
def test_the_centre_of_mass_is_where_it_was_spilled(write, at, radius):
    mass, centre, square = moments_of(write, SMALL, at, radius)
    assert mass == pytest.approx(1, rel=1e-12) and abs(centre).max() < 1e-11 + 2e-5 * radius
    assert square == pytest.approx(radius**2 / 2, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize("shape", ["hexahedron", "prism"])
def test_a_ball_that_the_top_of_flat_cells_cuts_is_a_half_ball(write, shape):
    box = f"mesh={{box=[[0, 0, 0], [100, 100, 3]], cells=[2, 2, 6], shape='{shape}'}}"
    sets = box, "probes={}", "spill={}"
    mass, centre, square = moments_of(write, sets, (50.7, 31, 3), 2)
    assert mass == pytest.approx(1, rel=1e-12) and square == pytest.approx(0.6 * 2**2, rel=2e-3)
    assert centre == pytest.approx([0, 0, -3 / 8 * 2], abs=2e-3)


@pytest.mark.parametrize(
    "sets",
    [
        ("spill.tank.time=0.6",),
        ("spill.tank.time=2",),
        ("spill.tank.time=0.1", "spill.tank.duration=0.7", "spill.tank.radius=9"),
        ("spill.tank.duration=0.3", "time={end=2, scheme='sdirk2'}"),
        ("spill.tank.time=1.7", "spill.tank.duration=1e-8"),
        ("spill.tank.time=1.7", "spill.tank.duration=1e-20"),
        ("region.sand.thickness='4 + x / 10'", "region.sand.retardation=3"),
    ],
)
def test_exactly_that_mass_enters(summary, sets):
    budget = summary(*SMALL, *sets)["transport"]["budget"]
    assert budget["sources"] == pytest.approx(3, rel=1e-13) and budget["error"] < 1e-11
    assert budget["final"] == pytest.approx(3, rel=1e-3)


def test_a_probe_in_the_spill_jumps_to_its_concentration(summary):
    """Only decay acts, from 3 / (0.25 π 15²) on."""
    still = "boundary.left.normal_velocity=0", "region.sand.decay=0.5", "probes.well=[35, 1]"
    sets = "spill.tank.radius=15", "spill.tank.time=0.6", "mesh.cells=[20, 8]"
    start = 3 / (0.25 * np.pi * 15**2)
    table = summary(*SMALL, *still, *sets, f"transport.limit={start / 1.5}")["transport"]
    expected = {"peak": start, "peak_time": 0.6, "arrival": 0.6, "time_above": 2 * np.log(1.5)}
    assert table["breakthrough"]["probe"]["well"] == pytest.approx(expected, rel=2e-3)


def test_a_spill_has_a_date_and_a_mass_for_each_solute(summary):
    solutes = "solute.a={}", "solute.b={}", "solute.tar={mobile=false}"
    clock = "units={time='day'}", "time.start=2024-02-28", "spill.tank.time=2024-02-29T12:00:00"
    other = "spill.drum={mass={b=2, tar=5}, at=[40, 0], time=1, duration=2}"
    tables = summary(*SMALL, *solutes, *clock, other, "probes.well=[35.3, 0.4]")["solutes"]
    masses = {name: table["budget"]["sources"] for name, table in tables.items()}
    assert masses == pytest.approx({"a": 3, "b": 4, "tar": 2.5}, rel=1e-13)
    assert tables["a"]["breakthrough"]["probe"]["well"]["peak_time"] == 1.5


@pytest.mark.parametrize(
    ("stop", "sets", "at_first"),
    [
        (0.5, (), ()),
        (1, (), ()),
        (1.5, (), ()),
        (1, (), ("spill={}",)),
        (1.25, ("spill.tank.duration=0.5",), ()),
    ],
    ids=["before", "at", "after", "added", "during"],
)
def test_a_restart_spills_once(solve, stop, sets, at_first):
    sets = *SMALL, "spill.tank.time=1", "probes.well=[36, 1]", "transport.limit=0.01", *sets
    whole = solve(AQUIFER, *sets, output="whole").summary["transport"]
    solve(AQUIFER, *sets, *at_first, f"time.end={stop}")
    found = solve(AQUIFER, *sets, restart=True).summary["transport"]
    assert found["budget"] == pytest.approx(whole["budget"], rel=1e-9, abs=1e-11)
    assert found["breakthrough"]["probe"]["well"] == pytest.approx(
        whole["breakthrough"]["probe"]["well"], rel=1e-9
    )


def test_a_restart_refuses_another_past(solve):
    solve(AQUIFER, *SMALL, "time.end=1")
    for change in ("mass=4", "at=[30, 0]", "time=1.5", "duration=2"):
        with pytest.raises(InputError, match=r"spill\.tank: up to the checkpoint"):
            solve(AQUIFER, *SMALL, f"spill.tank.{change}", restart=True)


@pytest.mark.long
def test_spills_between_ranks(write, tmp_path):
    spills = "spill.tank.at=[40, 0]", "spill.drum={mass=2, at=[41, 1], radius=5, time=1.5}"
    leak = "spill.pipe={mass=1, at=[40, 3], time=0.5, duration=1}"
    sets = *SMALL, *spills, leak, "output.times=[1]"
    table = assert_ranks_and_restarts_agree(tmp_path, write(AQUIFER), sets, 3)["transport"]
    assert table["budget"]["sources"] == pytest.approx(6, rel=1e-13)


def test_check_tells_where_a_spill_goes(write):
    """The vertex has a quarter of its surroundings in the clay, though more of its subcells."""
    clay = "region.clay={where='(x > 40) * (y > 0)', model='darcy', conductivity=1}"
    sets = *SMALL, "mesh.shape=triangle", "region.sand.where='(x < 40) or (y < 0)'", clay
    case = read_case(write(AQUIFER), [*sets, "spill.tank.at=[40, 0]", "spill.tank.duration=1"])
    line = "spill tank: a mass of 3, at (40, 0), for 1 from t = 0; 75 % in sand, 25 % in clay"
    assert line in describe(resolve(case), MPI.COMM_SELF).splitlines()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("spill.tank={at=[1, 1]}", r"spill\.tank\.mass: .*missing"),
        ("spill.tank={mass=1}", r"spill\.tank\.at: .*missing"),
        ("spill.tank.mass=-1", r"spill\.tank\.mass"),
        ("spill.tank.mass={salt=1}", r"spill\.tank\.mass\.salt: there is no such solute"),
        ("spill.tank.radius=-1", r"spill\.tank\.radius"),
        ("spill.tank.time=-1", r"spill\.tank\.time"),
        ("spill.tank.time=2024-01-01", r"spill\.tank\.time: .*time\.start"),
        ("spill.tank.duration=-1", r"spill\.tank\.duration"),
        ("spill.tank.at=[1, 1, 1]", r"spill\.tank\.at: .*2D"),
        ("spill.tank.at=[-5, 0]", r"spill\.tank\.at: .*outside the mesh"),
        ("spill.tank.at=[5, 16.5]", r"by 0\.5 above it\. .* to \(5, 15\.9"),
        ("solute.tar={mobile=false}", r"spill\.tank\.mass: no solute is mobile"),
    ],
)
def test_a_bad_spill_is_refused(summary, change, message):
    with pytest.raises(InputError, match=message):
        summary(*SMALL, change)


def test_a_spill_needs_time(solve):
    with pytest.raises(InputError, match=r"spill\.tank: .*\[time\].*mass_rate"):
        solve(AQUIFER.replace("time.end = 100", "transport.steady = true"))


DAM = "mesh.cells=[4, 8]", "region.sand.porosity=0.3", "time={end=1e4, step=5e3}"


@pytest.mark.parametrize(
    "sets",
    [
        ("region.sand.specific_yield=0.2",),
        ("boundary.top.recharge=1e-7",),
        ("spill.tank.radius=4",),
    ],
    ids=["in what has not drained", "with the rain", "in the wet part"],
)
def test_a_spill_in_dry_ground(solve, sets):
    spill = "spill.tank={mass=3, at=[4.5, 9.9]}"
    table = solve(CASES / "levels" / "dam.toml", *DAM, spill, *sets).summary["transport"]
    assert table["budget"]["sources"] == pytest.approx(3, rel=1e-13)
    if "specific_yield" in sets[0]:  # nothing moves it
        assert table["centroid"] == pytest.approx([4.5, 9.9], abs=1e-4)


def test_ground_without_water_or_rain_takes_no_spill(solve):
    with pytest.raises(InputError, match=r"spill\.tank\.at: .*specific_yield"):
        solve(CASES / "levels" / "dam.toml", *DAM, "spill.tank={mass=3, at=[4.5, 9.9]}")
