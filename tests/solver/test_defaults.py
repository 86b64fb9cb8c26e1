"""The laws of a physical case, the keys that switch them off, and input that cannot act."""

import math

import numpy as np
import pytest
from support import CASES, history_of, long, run_many

import brinkflow
from brinkflow.casefile.load import read_case
from brinkflow.casefile.resolve import resolve
from brinkflow.cli import main
from brinkflow.core.expressions.graph import evaluate
from brinkflow.core.expressions.parser import parse

DEFAULTS = CASES / "defaults"


def case(name):
    return DEFAULTS / f"{name}.toml"


def flux(result, name):
    return result.summary["flow"]["boundary_flux"][name]


@pytest.fixture
def check(capsys, write):
    """What `brinkflow check` prints, or its error."""

    def check(given, *sets, status=0):
        path = write(given) if isinstance(given, str) else given
        found = main(["check", str(path), *(f"--set={each}" for each in sets)])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else printed.out

    return check


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("no-porosity", "region.sand.porosity: the key is missing"),
        ("clay-by-where", "region.clay.where: it describes an area of 5,"),
        ("ditch-by-where", "boundary.ditch.where: it describes a length of 3"),
        ("pumped-for-ever", "region.aquifer.storage: it cannot act"),
        ("specific-storage", "storativity of 9.81, which is more than its pores hold"),
        ("idle-rejection", "region.membrane.rejection: it acts only on water that leaves"),
        ("periodic", "Remove its Periodic lines"),
        ("empty-volume", "volume 2 of 'empty-volume.geo' has no cells"),
    ],
)
def test_input_that_cannot_be_meant_is_refused(check, name, words):
    assert words in check(case(name), status=2)


def test_check_says_which_laws_apply(check):
    assert "a physical case; no inertia, symmetric stress" in (found := check(case("tight-bed")))
    assert "Beavers-Joseph slip (1)" in found
    assert "a physical case; inertia, " in check(case("tight-bed"), "fluid.density=1000")
    sets = "region.channel.viscosity=1", "region.bed={where='y < 0', model='darcy', conductivity=1}"
    bare = case("tight-bed").read_text().replace("fluid.viscosity = 1e-3", "")
    assert "without [fluid] or [units]; no inertia, gradient stress, free slip" in check(
        bare, *sets
    )
    for table in ("units.time=day", "fluid={}"):
        assert "a physical case" in check(bare, *sets, table)


@pytest.mark.parametrize(("sets", "swing"), [([], 2.638e-7), (["fluid.inertia=false"], 4e-6 / 3)])
def test_water_with_a_density_has_inertia(solve, sets, swing):
    """Without it, the flow is Poiseuille's at every time."""
    sets = ["time={end=1.5, step=0.025}", *sets]
    history = history_of(solve(case("pulse"), *sets).output)
    late = history["water.boundary.right"][-20:]
    assert abs(np.fft.rfft(late)[1]) / 10 == pytest.approx(swing, rel=0.03)


@pytest.mark.long
@pytest.mark.parametrize(("sets", "speed"), [([], -0.224), (["fluid.inertia=false"], -0.165)])
def test_so_has_a_steady_flow(solve, sets, speed):
    found = solve(case("cavity"), *sets).summary["probes"]["side"]["velocity"][1] / 0.01
    assert found == pytest.approx(speed, rel=0.05)


@pytest.mark.parametrize(("sets", "times"), [([], 1), (["interface.beavers_joseph=0"], 4)])
def test_water_sticks_to_a_tight_bed(solve, sets, times):
    assert flux(solve(case("tight-bed"), *sets), "right") == pytest.approx(times / 3e6, rel=0.01)


def test_the_stress_is_symmetric(solve):
    """Only then has a rigid turn none."""
    found = solve(CASES / "rigid-turn.toml").summary["probes"]["p"]["velocity"]
    assert found == pytest.approx([0, 2.5e-5], abs=1e-14)
    found = solve(CASES / "rigid-turn.toml", "fluid.stress=gradient").summary["probes"]["p"]
    assert found["velocity"][1] < 2.5e-6


@pytest.mark.parametrize("porosity", [0.3, 1])
def test_an_age_follows_the_porosity(solve, porosity):
    summary = solve(case("no-porosity"), f"region.sand.porosity={porosity}").summary
    assert summary["probes"]["out"]["age"] == pytest.approx(1e8 * porosity, rel=1e-3)


@pytest.mark.parametrize("sets", [["transport={}"], ["solute={}"]])
def test_a_flow_alone_needs_no_porosity(sets):
    resolve(read_case(case("no-porosity"), sets))


def test_heads_count_in_the_water_that_is_there(solve):
    assert flux(solve(case("kelvin")), "bottom") == pytest.approx(1e-3, rel=1e-8)
    result = solve(case("heads-in-kelvin"), "time.end=10")
    assert flux(result, "left") == pytest.approx(-5e-6, rel=1e-8)
    assert result.summary["flow"]["boundary_inflow"]["right"] < 1e-14


@pytest.mark.parametrize(
    "sets", [long(["time={end=1e4, step=2500}"]), long(["transport.steady=true"])]
)
def test_water_in_kelvin_stays_at_rest(solve, sets):
    text = """
    fluid = { density = "1000 - 0.007 * (T - 277.15)^2", viscosity = 1e-3, gravity = [0, -9.81] }
    mesh = { rectangle = [[0, 0], [4, 2]], cells = [4, 4] }
    region.lake = { where = "y > 1", model = "brinkman" }
    region.bed = { where = "y < 1", model = "darcy", permeability = 1e-11, porosity = 0.3 }
    solute.T = { initial = 283.15, diffusion = 1e-6 }
    boundary.top = { head = 2, fixed_concentration = 283.15 }
    probes.p = [1.3, 1.6]
    """
    summary = solve(text, *sets).summary
    assert summary["probes"]["p"]["head"] == pytest.approx(2, abs=1e-10)
    assert abs(np.array(summary["probes"]["p"]["velocity"])).max() < 1e-9


def test_heads_count_in_a_reference_density(solve):
    """By Darcy, the speed is K (0.1 + (ρ - ρ0) / ρ0)."""
    clean, actual = 1000 - 0.007 * 277.15**2, 1000 - 0.007 * 6**2
    found = flux(solve(case("kelvin"), f"fluid.reference_density={clean}"), "bottom")
    assert found == pytest.approx(1e-2 * (0.1 + actual / clean - 1), rel=1e-8)
    sets = "fluid.density=1025", "fluid.reference_density=1000"
    assert flux(solve(case("kelvin"), *sets), "bottom") == pytest.approx(1.25e-3, rel=1e-8)


SALTY = "fluid.density='1000 + T'", "solute.T.initial=30"
HEADS = "boundary={left.head=51, right={head=50, concentration=35}}"
REFERENCES = [
    (["boundary.right={head=50}"], 1000),  # nothing enters there
    (["solute.T.initial='T0 + x / 10'"], 999),
    (["fluid.density='353 / T'"], 353 / 283.15),
    ([*SALTY], 1030),
    ([*SALTY, "boundary.left.concentration=0"], 1000),
    ([*SALTY, "solute.T.initial='30 * y / 50'"], 1000),
    ([*SALTY, "boundary.left.concentration='30 * (t < 100)'"], 1000),
    ([*SALTY, HEADS], 1000),  # water enters without any
    ([*SALTY, "boundary.top.normal_velocity=-1e-8"], 1000),
    ([*SALTY, "boundary.top.normal_velocity=1e-8"], 1030),
    ([*SALTY, "well.w={at=[1, 1], rate=1e-6}"], 1000),
    ([*SALTY, "well.w={at=[1, 1], rate=-1e-6}"], 1030),
    ([*SALTY, "region.sand.source='1e-9 * (x < 5)'"], 1000),
]


@pytest.mark.parametrize(("sets", "expected"), REFERENCES)
def test_the_reference_density_follows_the_data(check, sets, expected):
    printed = check(case("heads-in-kelvin"), *sets).partition("reference density ")[2]
    assert float(printed.partition(",")[0]) == pytest.approx(expected, rel=1e-9)


def test_storage_acts_from_a_start(solve):
    sets = "region.aquifer.initial_pressure=0", "time.step=360"
    found = solve(case("pumped-for-ever"), *sets).summary["probes"]["p"]["pressure"]
    assert found == pytest.approx(-0.831, rel=0.02)


@pytest.mark.parametrize(
    "fluid",
    [
        "fluid={density=1000, gravity=[0, -9.81]}",
        "units={length='m', time='day'}",
        "units={length='ft', time='hour'}",
    ],
)
def test_specific_storage_counts_in_heads(solve, fluid):
    text = case("specific-storage").read_text().replace(" storage =", " specific_storage =")
    found = solve(text, "fluid={}", fluid).summary["probes"]["pb"]["head"]
    assert found == pytest.approx(20 + math.erfc(0.5), abs=2e-3)


@pytest.mark.parametrize(
    ("length", "metres", "time", "seconds"), [("cm", 0.01, "day", 86400), ("ft", 0.3048, "s", 1)]
)
def test_units_give_water(solve, length, metres, time, seconds):
    """Ground of 1e-11 m² has a hydraulic conductivity of 9.81e-5 m/s."""
    text = f"""
    units = {{ length = "{length}", time = "{time}" }}
    mesh = {{ rectangle = [[0, 0], [2, 1]], cells = [2, 1] }}
    region.sand = {{ where = 1, model = "darcy", permeability = {1e-11 / metres**2} }}
    boundary = {{ left.head = 4, right.head = 2 }}
    """
    assert flux(solve(text), "right") == pytest.approx(9.81e-5 * seconds / metres, rel=1e-9)


IN_DAYS = """
units = { length = "m", time = "day" }
mesh = { rectangle = [[0, 0], [100, 10]], cells = [10, 1] }
region.a = { where = 1, model = "darcy", hydraulic_conductivity = 10 }
boundary = { left.head = 31, right.head = 30 }
"""
PERMEABLE = "region.a={where=1, model='darcy', permeability=1e-11}"
IN_SI = "fluid={density=1000, viscosity=1e-3, gravity=[0, -9.81]}"


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        ([PERMEABLE, "fluid.viscosity=1e-3"], "fluid.viscosity: 0.001 is water's in Pa s"),
        ([PERMEABLE, IN_SI], "Give 86.4, which is in kg/(m day)"),
        ([PERMEABLE, IN_SI, "fluid.viscosity=86.4"], "fluid.gravity: 9.81 is in m/s²"),
        (["region.a={where=1, model='brinkman', viscosity=1e-3}"], "region.a.viscosity: 0.001"),
        (["region.a={where=1, model='darcy', conductivity=10}"], "`hydraulic_conductivity` inst"),
        (["boundary.left.conductance=0.5"], "conductance: it is per unit of pressure"),
        (["region.a.leakance=1e-3", "region.a.leak_head=32"], "per unit of head by 7.32313e+13"),
        (["boundary.left={pressure=31}"], "left.pressure: one m of head is a pressure of 7.3"),
    ],
)
def test_values_in_other_units_are_refused(check, sets, words):
    assert words in check(IN_DAYS, *sets, status=2)


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        ([IN_SI], 1),
        ([PERMEABLE, IN_SI, "fluid.viscosity='1e-3 / 86400'"], 9.81e-6 * 86400),
        (["boundary.left.conductance='0.5 / 7.32313e13'"], 10 / (100 / 10 + 1 / 0.5)),
    ],
    ids=["the fluid cancels", "pascals and days", "the cure"],
)
def test_values_that_fit_their_units_pass(solve, sets, expected):
    assert flux(solve(IN_DAYS, *sets), "right") == pytest.approx(expected, rel=1e-5)


SLAB = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 4] }
region.a = { where = 1, model = "darcy", conductivity = [2, "1 + 2"] }
boundary = { left.pressure = 1, right.pressure = 0 }
"""


def test_a_flat_list_is_a_diagonal(solve):
    assert flux(solve(SLAB), "right") == pytest.approx(2)
    assert flux(
        solve(SLAB, "boundary={bottom.pressure=1, top.pressure=0}"), "top"
    ) == pytest.approx(3)


def test_z_is_no_parameter_in_3d(check):
    check(SLAB, "parameters.z=1")
    box = "mesh={box=[[0, 0, 0], [1, 1, 1]], cells=[1, 1, 1]}", "region.a.conductivity=1"
    assert "parameters.z: in 3D" in check(SLAB, "parameters.z=1", *box, status=2)


def test_a_table_that_is_none_is_left_out(write, tmp_path):
    given = brinkflow.load_case(write(SLAB))
    given.transport = given.fluid = given.units = given.output = given.well = given.solver = None
    given.mesh.parameters = given.boundary["top"] = None
    assert flux(brinkflow.run(given, tmp_path / "out", quiet=True), "right") == pytest.approx(2)
    given.time = {"end": 1}
    with pytest.raises(brinkflow.InputError, match=r"time: .* Give a brinkflow.Time"):
        brinkflow.run(given, tmp_path / "out")


def test_brackets_nest_as_deep_as_operations():
    text = "".join(f"where(x<{i},{i}," for i in range(399)) + "0" + ")" * 399
    assert evaluate([parse(text, {}, "x")], {"x": 300.5}) == [301]


def test_a_boundary_holds_its_values_once():
    """However many regions there are."""
    given = read_case(case("ditch-by-where"), ["boundary.ditch.concentration='x < 45'"])
    given.region |= {f"r{i}": given.region["sand"] for i in range(9)}
    problem = resolve(given)
    assert len(problem.on_boundaries("normal_velocity", "pressure")) == 2
    assert len(problem.per_solute()[0].on_boundaries("concentration")) == 1


UPTAKE = "region.tissue.solute_source"


def test_a_source_cannot_take_what_is_not_there(solve):
    with pytest.raises(brinkflow.InputError, match=rf"{UPTAKE}: .* transport.signed = true"):
        solve(case("uptake-below-zero"))
    summary = solve(case("uptake-below-zero"), f"{UPTAKE}='-0.005 * c / (2e-5 + c)'").summary
    assert summary["transport"]["budget"]["inflow"] == pytest.approx(2e-10, rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("sets", "edge"),
    [
        (["transport.signed=true"], 0.2),
        (["solute.c.signed=true"], 0.2),
        (["boundary.left.fixed_concentration=-0.2"], -0.2),
    ],
)
def test_unless_negative_values_are_meant(solve, sets, edge):
    """Then c is a parabola."""
    probe = solve(case("uptake-below-zero"), *sets).summary["probes"]["shallow"]
    assert probe.get("c", probe.get("concentration")) == pytest.approx(edge - 0.2375, abs=1e-3)


COLUMN = """
mesh = { rectangle = [[0, 0], [1, 0.2]], cells = [20, 4], shape = "triangle" }
region.a = { where = 1, model = "darcy", conductivity = 1 }
boundary = { left = { pressure = 1, concentration = "0.01 + (y > 0.1)" }, right.pressure = 0 }
transport.initial = "0.01 * (x < 0.7)"
time.end = 0.4
"""


@pytest.mark.parametrize("limiter", ["false", long("true")])
def test_an_undershoot_is_not_taken_for_a_source(solve, limiter):
    """A front passes a weak sink, and clean water lies beyond."""
    sets = f"transport.limiter={limiter}", "region.a.solute_source='-0.005 * (x < 0.6)'"
    summary = solve(COLUMN, *sets).summary
    assert limiter == "true" or summary["transport"]["min"] < -0.01


@pytest.mark.parametrize(
    "source",
    ["-0.1", "-300 * (hypot(x - 0.21, y - 0.16) < 0.01)", long("-0.1 - c")],
)
def test_a_source_is_caught_beside_a_front(solve, source):
    with pytest.raises(brinkflow.InputError, match="below zero by t = "):
        solve(COLUMN, f"region.a.solute_source='{source}'")


@pytest.mark.long
def test_two_ranks_agree(tmp_path):
    jobs = [(case(name), []) for name in ("kelvin", "uptake-below-zero", "specific-storage")]
    jobs += [
        (case("heads-in-kelvin"), ["time.end=10", *SALTY, HEADS]),
        (case("idle-rejection"), []),
    ]
    kelvin, uptake, storage, salty, rejection = run_many(tmp_path, jobs, 2)
    assert kelvin["flow"]["boundary_flux"]["bottom"] == pytest.approx(1e-3, rel=1e-8)
    assert "below zero" in uptake and "storativity" in storage and "none leaves" in rejection
    assert salty["flow"]["boundary_flux"]["left"] < 0
