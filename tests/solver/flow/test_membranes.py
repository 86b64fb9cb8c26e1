"""Membranes that resist the flow, against resistances in series and other closed forms."""

import math

import numpy as np
import pytest
from support import assert_ranks_and_restarts_agree, long, manual_case, run_many

import brinkflow
from brinkflow.casefile.load import read_case
from brinkflow.core.errors import InputError

SERIES = """
mesh = { rectangle = [[0, 0], [4, 1]], cells = [4, 2], shape = "triangle" }
region.a = { where = "x < 2", model = "darcy", conductivity = 2 }
region.b = { where = "x > 2", model = "darcy", conductivity = 0.5 }
membrane.sheet = { between = ["a", "b"], conductance = 0.2 }
probes = { a = [1.9, 0.3], b = [2.1, 0.3] }
[boundary]
left.pressure = 10
right.pressure = 0
top.normal_velocity = 0
bottom.normal_velocity = 0
"""
OPEN_A = "region.a={where='x < 2', model='brinkman', viscosity=1, drag=0.5}"
OPEN_B = "region.b={where='x > 2', model='brinkman', viscosity=1, drag=2}"
BOX = (
    "mesh={box=[[0, 0, 0], [4, 1, 1]], cells=[2, 1, 1]}",
    "probes={a=[1.9, 0.3, 0.4], b=[2.1, 0.3, 0.4]}",
    "boundary.front.normal_velocity=0",
    "boundary.back.normal_velocity=0",
)
#: A lake on a bed of the conductance 1e-6 / 2, over ground that barely resists.
LAKE = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, -2], [4, 1]], cells = [2, 3] }
region.lake = { where = "y > 0", model = "brinkman", diffusion = 1 }
region.ground = { where = "y < 0", model = "darcy", hydraulic_conductivity = 1e-2, porosity = 0.3 }
membrane.bed = { between = ["lake", "ground"], hydraulic_conductance = 5e-7 }
boundary.bottom.head = 0.5
boundary.top = { free_surface = true, recharge = 1e-6, evaporation = 2e-7, concentration = 1 }
probes = { lake = [1.5, 0.5], ground = [1.5, -0.5] }
"""
PERCHED = """
units = { length = "m", time = "day" }
mesh = { rectangle = [[0, -10], [4, 2]], cells = [1, 6] }
region.lake = { where = "y > 0", model = "brinkman" }
membrane.bed = { between = ["lake", "ground"], hydraulic_conductance = 0.03 }
boundary = { top.head = 2, bottom.head = -5 }
[region.ground]
where = "y < 0"
model = "darcy"
unconfined = true
hydraulic_conductivity = 1
porosity = 0.3
"""
WALL = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [200, 12]], cells = [10, 6] }
membrane.wall = { between = ["a", "b"], hydraulic_conductance = 1e-7 }
boundary = { left.head = 10, right.head = 4 }
region.a = { where = "x < 100", model = "darcy", unconfined = true, hydraulic_conductivity = 1e-4 }
region.b = { where = "x > 100", model = "darcy", unconfined = true, hydraulic_conductivity = 1e-4 }
"""


@pytest.mark.parametrize(
    "sets",
    [
        (),
        (OPEN_A,),
        (OPEN_B,),
        (OPEN_A, OPEN_B),
        (OPEN_A, OPEN_B, "membrane.sheet.between=['b', 'a']"),
        ("solver.flow=fieldsplit",),
        (OPEN_A, "solver.flow=fieldsplit"),
        (OPEN_A, OPEN_B, "solver.flow=fieldsplit"),
        long((OPEN_A, OPEN_B, "discretization.degree=2")),
        long(BOX),
        long((*BOX, OPEN_A, OPEN_B)),
    ],
)
def test_resistances_add_up(solve, caplog, sets):
    summary = solve(SERIES, *sets).summary  # the resistances are 1, 5 and 4
    assert summary["flow"]["exchange"]["a"]["b"] == pytest.approx(1, rel=1e-9)
    assert summary["probes"]["a"]["pressure"] == pytest.approx(9.05, rel=1e-9)
    assert summary["probes"]["b"]["pressure"] == pytest.approx(3.8, rel=1e-9)
    assert summary["flow"]["imbalance"] < 1e-9 and not caplog.text


@pytest.mark.parametrize("conductance", [1e-14, 1e14])
@pytest.mark.parametrize("models", [(), (OPEN_A,), (OPEN_A, OPEN_B)])
def test_any_conductance_keeps_its_digits(solve, models, conductance):
    flow = solve(SERIES, *models, f"membrane.sheet.conductance={conductance}").summary["flow"]
    expected = 10 / (5 + 1 / conductance)
    assert flow["exchange"]["a"]["b"] == pytest.approx(expected, rel=1e-8, abs=0)
    assert flow["boundary_flux"]["left"] == pytest.approx(-expected, rel=1e-8, abs=0)


def test_a_dead_end_filter_in_si_units(solve):
    water = "model='brinkman'"
    sets = (
        "mesh={rectangle=[[0, 0], [4e-3, 1e-3]], cells=[4, 2]}",
        "fluid={density=1000, viscosity=1e-3}",
        f"region={{a={{where='x < 2e-3', {water}}}, b={{where='x > 2e-3', {water}}}}}",
        "membrane.sheet.conductance=1e-11",
        "boundary.left={normal_velocity=-1e-5}",
        "probes={a=[1e-3, 4e-4]}",
    )
    assert solve(SERIES, *sets).summary["probes"]["a"]["pressure"] == pytest.approx(1e6, rel=1e-8)


@pytest.mark.parametrize(
    "beyond", ["model='darcy', conductivity=1e-12", "model='brinkman', viscosity=1"]
)
def test_open_water_does_not_slip(solve, beyond):
    """Couette flow under a lid, with a membrane that does not resist for its floor."""
    case = f"""
    mesh = {{ rectangle = [[0, -1], [2, 1]], cells = [2, 4] }}
    region.a = {{ where = "y > 0", model = "brinkman", viscosity = 3 }}
    region.b = {{ where = "y < 0", {beyond} }}
    membrane.sheet.between = ["a", "b"]
    boundary.all = {{ where = 1, velocity = ["max(y, 0)", 0] }}
    probes.a = [1.3, 0.25]
    profile.sheet.between = ["a", "b"]
    """
    result = solve(case)
    assert result.summary["probes"]["a"]["velocity"] == pytest.approx([0.25, 0], abs=1e-9)
    assert result.profiles["sheet"]["shear_stress"] == pytest.approx(3)


@pytest.mark.parametrize("field", ["1e-9 * (1 + 3 * y^2)", "where(y < 0.1, 2e-8, 1e-20)", "raster"])
def test_a_conductance_that_varies_keeps_its_integral(solve, write, field):
    value = f"'{field}'"
    if field == "raster":
        write("1e-9\n1e-9\n5e-9\n1e-9\n2e-9\n", "bed.txt")
        value = "{file='bed.txt', first_row='top', extent=[[0, 0], [4, 1]]}"
    flow = solve(SERIES, f"membrane.sheet.conductance={value}").summary["flow"]
    assert flow["exchange"]["a"]["b"] == pytest.approx(2e-8, rel=1e-6, abs=0)


def test_a_wall_in_a_map(solve):
    sets = "region.a.thickness=3", "region.b.thickness=5"
    flow = solve(SERIES, *sets).summary["flow"]
    assert flow["exchange"]["a"]["b"] == pytest.approx(10 / (1 / 3 + 5 / 4 + 4 / 5), rel=1e-9)


def test_a_simulation_follows_the_conductance(write):
    for models in (), (OPEN_A, OPEN_B):
        sets = [*models, "parameters.C=1", "membrane.sheet.conductance='C'"]
        simulation = brinkflow.Simulation(read_case(write(SERIES), sets))
        for C in 0.2, 1, 0.2:
            flux = simulation.solve(C=C).summary["flow"]["boundary_flux"]["right"]
            assert flux == pytest.approx(10 / (5 + 1 / C), rel=1e-9)


def test_storage_drains_through_a_membrane(solve):
    """Ground that barely resists empties at the rate C / (S length)."""
    sets = (
        "region.a={where='x < 2', model='darcy', conductivity=1e6, storage=0.1}",
        "region.a.initial_pressure=1",
        "region.b.conductivity=1e6",
        "boundary={right.pressure=0}",
        "time={end=1, step=0.1}",
    )
    pressure = solve(SERIES, *sets).summary["probes"]["a"]["pressure"]
    assert pressure == pytest.approx(math.exp(-1), rel=1e-3)


def test_solute_crosses_with_the_water_alone(solve):
    """Diffusion would carry the outlet's solute upstream, but not past the membrane."""
    sets = (
        "region.a.diffusion=10",
        "region.b.diffusion=10",
        "boundary.left.concentration=1",
        "boundary.right.fixed_concentration=5",
        "transport.steady=true",
        "profile.sheet.between=['b', 'a']",
    )
    result = solve(SERIES, *sets)
    probes = result.summary["probes"]
    assert probes["a"]["concentration"] == pytest.approx(1, rel=1e-9)
    assert probes["b"]["concentration"] == pytest.approx(1 + 4 * math.exp(-0.19), rel=1e-3)
    assert result.profiles["sheet"]["solute_flux"] == pytest.approx(-1, rel=1e-8)
    assert result.profiles["sheet"]["pressure"] == pytest.approx(4, rel=1e-9)


@pytest.mark.parametrize("conductance", [5e-7, 1e-13])
def test_a_steady_lake_on_its_bed(solve, conductance):
    rain = 2 * conductance
    sets = f"membrane.bed.hydraulic_conductance={conductance}", f"boundary.top.recharge={rain}"
    summary = solve(LAKE, *sets, "boundary.top.evaporation=0").summary
    assert summary["flow"]["level"]["top"] == pytest.approx(2.5 + rain * 200, rel=1e-8)
    assert summary["probes"]["ground"]["head"] == pytest.approx(0.5 + rain * 150, rel=1e-9)


def test_a_lake_fills_on_its_bed(solve):
    """With tau = 1 / C, the level is 2.1 - 1.1 exp(-t / tau). The lake is mixed."""
    sets = "boundary.top.initial_head=1", "time={end=1e6, step=1e5}", "region.ground.diffusion=1"
    summary = solve(LAKE, *sets).summary
    assert summary["flow"]["level"]["top"] == pytest.approx(1.432816, rel=1e-3)
    assert summary["probes"]["lake"]["concentration"] == pytest.approx(0.6006749, rel=1e-3)
    assert summary["transport"]["budget"]["error"] < 1e-9


@pytest.mark.parametrize(
    ("head", "speed"), [(3, -1 / (10 + 1 / 0.03)), (0, 2 / (10 + 1 / 0.03)), (-2, 0.06), (-8, 0.06)]
)
def test_the_leak_stops_growing_when_the_ground_dries(solve, head, speed):
    flow = solve(PERCHED, f"boundary.bottom.head={head}").summary["flow"]
    assert flow["interface_flux"] == pytest.approx(4 * speed, rel=1e-5)


def test_the_manuals_lake(solve):
    flow = solve(manual_case("A lake's bed, a wall or a filter")).summary["flow"]
    assert flow["interface_flux"] == pytest.approx(40 * 0.06, rel=1e-5)


def test_a_perched_lake_finds_its_level(solve):
    flow = solve(PERCHED, "boundary.top={free_surface=true, recharge=0.045}").summary["flow"]
    assert flow["level"]["top"] == pytest.approx(1.5, rel=1e-5)


def test_a_cut_off_wall_between_water_tables(solve):
    """By Dupuit, each side takes K (H² - h²) / 2L; and the wall, with its seepage face, C times the
    same difference of squares over 2. So Charny's formula holds for the three in series."""
    flow = solve(WALL, "mesh.cells=[20, 12]").summary["flow"]
    expected = (10**2 - 4**2) / 2 / (200 / 1e-4 + 1 / 1e-7)
    assert flow["exchange"]["a"]["b"] == pytest.approx(expected, rel=1e-2)


def test_water_tables_rest_on_both_sides_of_a_wall(solve):
    assert solve(WALL, "boundary.right.head=10").summary["flow"]["exchange"]["a"]["b"] == 0


def test_a_wall_parts_the_initial_heads(solve):
    sets = [f"region.{name}.porosity=0.2" for name in "ab"]
    sets += ["region.a.initial_head=10", "region.b.initial_head=4", "boundary={}"]
    sets += ["time={end=1e6, step=5e5}", "membrane.wall.hydraulic_conductance=1e-12"]
    flow = solve(WALL, *sets).summary["flow"]
    assert flow["exchange"]["a"]["b"] == pytest.approx(1e-12 * 42, rel=1e-4, abs=0)


def test_a_divided_lake_has_no_one_level(solve):
    sets = (
        "region.lake.where='y > 0 and x < 2'",
        "region.pond={where='y > 0 and x > 2', model='brinkman'}",
        "membrane.curtain={between=['lake', 'pond'], hydraulic_conductance=1e-6}",
    )
    with pytest.raises(InputError, match="free_surface: a membrane divides the water"):
        solve(LAKE, *sets)


def test_salt_water_rests_on_a_membrane(solve):
    sets = (
        "fluid={density='1000 + 25 * c', viscosity=1e-3, gravity=[0, -9.81]}",
        "boundary={top={pressure=0, concentration=1}, bottom={head=0.5}}",
        "membrane.bed.hydraulic_conductance=1e-12",
        "transport.initial=1",
        "fluid.reference_density=1000",
        "time={end=1e5, step=5e4}",
    )
    flow = solve(LAKE, *sets).summary["flow"]
    assert flow["interface_flux"] == pytest.approx(4 * (3 * 1.025 - 2.5) * 1e-12, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        (["membrane.sheet.conductance=0"], "membrane.sheet.conductance: it is zero at"),
        (["membrane.sheet.conductance='y > 0.5'"], "For a liner give a small one"),
        (["membrane.sheet.conductance='y - 0.5'"], "membrane.sheet.conductance"),
        (["membrane.other.between=['b', 'a']"], "lies between these regions already"),
        (["discretization.variant=paper"], "Remove discretization.variant"),
        (
            [
                "region.b.where='x > 3'",
                "region.c={where='x > 2 and x < 3', model='darcy', conductivity=1}",
            ],
            "membrane.sheet.between: 'a' does not touch 'b', but 'c'",
        ),
    ],
)
def test_refusals(solve, sets, words):
    with pytest.raises(InputError, match=words):
        solve(SERIES, *sets)


@pytest.mark.long
def test_three_ranks_find_the_same_resistances(tmp_path, write):
    models = [(), (OPEN_A,), (OPEN_A, OPEN_B, "solver.flow=fieldsplit")]
    jobs = [(write(SERIES), sets) for sets in models]
    summaries = run_many(tmp_path, jobs, 3)
    fluxes = np.array([each["flow"]["exchange"]["a"]["b"] for each in summaries])
    assert fluxes == pytest.approx(1, rel=1e-9)


@pytest.mark.long
def test_ranks_and_restarts_agree_as_the_ground_dries(tmp_path, write):
    sets = (
        "mesh.cells=[2, 6]",
        "boundary.top={free_surface=true, initial_head=2, recharge=0.01, concentration=1}",
        "region.ground.initial_head=1",
        "time={end=20, step=2}",
        "output.times=[10]",
    )
    summary = assert_ranks_and_restarts_agree(tmp_path, write(PERCHED), sets, 2)
    level = summary["flow"]["level"]["top"]
    assert summary["flow"]["interface_flux"] == pytest.approx(4 * 0.03 * level, rel=1e-4)
