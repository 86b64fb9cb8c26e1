"""Forces, exchange, budgets by region and profiles, against closed forms."""

import csv
import math

import numpy as np
import pytest
from support import CASES, ROOT, brinkflow_command, long, orders, solutes_of, summary_of

from brinkflow import InputError
from brinkflow.results.tables import read_profiles

# Water in a slit of 2 mm, at map coordinates. Its walls bear 6 μ U / H.
SLIT = """
parameters = { x0 = 512000, H = 2e-3, U = 0.01 }
mesh = { rectangle = [["x0", 0], ["x0 + 5 * H", "H"]], cells = [20, 4] }
region.water = { where = 1, model = "brinkman", viscosity = 1e-3 }
boundary = { left.pressure = "1e5 + 60e-3 * U / H", right.pressure = 1e5, top = {} }
profile = { wall.boundary = "bottom" }
"""
PARABOLA = "boundary.left={velocity=['6 * U * y * (H - y) / H**2', 0]}"


@pytest.mark.parametrize("sets", [[], [PARABOLA]], ids=["pressure", "velocity"])
@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_wall_shear_with_four_cells_across(solve, figure, shape, sets):
    result = solve(SLIT, f"mesh.shape={shape}", *sets)
    flow, wall = result.summary["flow"], result.profiles["wall"]
    middle = (wall["distance"] > 2e-3) & (wall["distance"] < 8e-3)
    assert figure("gap", abs(wall["shear_stress"][middle] / 0.03 - 1).max()) < 0.005
    assert flow["force"]["bottom"][0] == pytest.approx(0.03 * 0.01, rel=0.005)
    assert flow["force"]["top"][1] == pytest.approx((1e5 + 0.15) * 0.01, rel=1e-7)
    assert flow["boundary_pressure"]["bottom"] - 1e5 == pytest.approx(0.15, rel=0.005)
    assert np.sum(list(flow["force"].values()), axis=0) == pytest.approx([0, 0], abs=1e-9)


def test_forces_and_shear_in_3d(solve):
    case = """
    mesh = { box = [[0, 0, 0], [2, 1, 1]], cells = [2, 1, 2], shape = "prism" }
    discretization.degree = 2
    region.water = { where = 1, model = "brinkman", viscosity = 3 }
    profile.floor.boundary = "bottom"
    boundary.rest = { where = "z > 1e-3", velocity = ["z * (1 - z)", "2 * z", 0] }
    """
    result = solve(case)
    floor = result.profiles["floor"]
    assert result.summary["flow"]["force"]["bottom"] == pytest.approx([6, 12, 0], abs=1e-8)
    assert floor["shear_stress"] == pytest.approx(3 * math.sqrt(5))
    assert floor["pressure"] == pytest.approx(6 * (1 - floor["x"]))
    assert floor["area"].sum() == pytest.approx(2) and floor["distance"] == pytest.approx(
        floor["x"]
    )


@pytest.mark.long
def test_schaefer_and_turek(solve, figure):
    case = f"""
    mesh.file = '{CASES / "cylinder.geo"}'
    discretization.degree = 2
    fluid = {{ density = 1, viscosity = 1e-3, inertia = true }}
    region.water.model = "brinkman"
    probes = {{ front = [0.15, 0.2], back = [0.25, 0.2] }}
    profile.around.boundary = "cylinder"

    [boundary]
    inlet.velocity = ["1.2 * y * (0.41 - y) / 0.41**2", 0]
    outlet.pressure = 0
    """
    result = solve(case)
    drag, lift = np.array(result.summary["flow"]["force"]["cylinder"]) * 2 / (0.2**2 * 0.1)
    front, back = (probe["pressure"] for probe in result.summary["probes"].values())
    assert figure("drag", drag, 5.579535) == pytest.approx(5.579535, rel=0.002)
    assert figure("lift", lift, 0.01061895) == pytest.approx(0.01061895, rel=0.03)
    assert figure("dp", front - back, 0.1175202) == pytest.approx(0.1175202, rel=0.002)
    around = result.profiles["around"]
    assert around["distance"][-1] == pytest.approx(0.1 * math.pi, rel=1e-4)
    assert around["x"][[0, -1]] == pytest.approx(0.15)


BEDFORM = """
parameters = { k = "2 * pi / 0.5", K = 1e-3, h = 2e-3, d = 0.2 }
mesh = { rectangle = [["-pi / 2 / k", "-d"], ["pi / 2 / k", 0]], cells = [15, 16] }
region.upper = { where = "y > -d / 4", model = "darcy", conductivity = "K" }
region.lower = { where = "y < -d / 4", model = "darcy", conductivity = "K" }
boundary.top.pressure = "h * sin(k * x)"
"""


def test_a_bedform_pumps(solve, figure):
    """Elliott and Brooks's. The gross flow through a level falls with its height, as sinh."""
    flow, kd = solve(BEDFORM).summary["flow"], 0.8 * math.pi
    inflow, deeper = (2e-6 * math.sinh(share * kd) / math.cosh(kd) for share in (1, 0.75))
    assert figure("gap", abs(flow["boundary_inflow"]["top"] / inflow - 1)) < 0.005
    assert flow["exchange"]["upper"]["lower"] == pytest.approx(deeper, rel=0.005)
    assert flow["exchange"]["lower"]["upper"] == pytest.approx(deeper, rel=0.005)
    assert flow["force"] == {} and abs(flow["boundary_flux"]["top"]) < 1e-12 * inflow


WAVE = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 4], shape = "triangle" }
boundary = { top.velocity = "exact", rest = { where = "y < 0.999", velocity = "exact" } }
profile.lid.boundary = "top"
""" + "".join(
    f"""
[region.{name}]
where = "{where}"
model = "brinkman"
viscosity = 2
exact.velocity = ["exp(y) * sin(2 * x)", "-2 * exp(y) * cos(2 * x)"]
exact.pressure = "x * y - 0.25"
"""
    for name, where in (("upper", "y > 0.5"), ("lower", "y < 0.5"))
)


@pytest.mark.parametrize("degree", [1, long(2)])
def test_forces_converge(solve, figure, degree):
    force = [-math.e * (1 - math.cos(2)), 0.25 + 2 * math.e * math.sin(2)]
    errors = []
    for level in (1, 2):
        flow = solve(WAVE, f"mesh.refine={level}", f"discretization.degree={degree}").summary[
            "flow"
        ]
        errors.append(np.linalg.norm(np.subtract(flow["force"]["top"], force)))
    assert figure("order", orders(errors).item(), degree + 1) > degree + 0.7
    assert flow["exchange"]["upper"]["lower"] == pytest.approx(math.exp(0.5), rel=1e-4)


def closes(summary):
    """From the summary's own terms, and in sum to the whole budget."""
    for row in summary["flow"]["region_budget"].values():
        assert row["error"] < 1e-10
    for table in solutes_of(summary).values():
        whole, rows = table["budget"], table["region_budget"]
        size = max(abs(value) for value in whole.values())
        for name, row in rows.items():
            gained = row["inflow"] - row["outflow"] + row["sources"] - row["sinks"] - row["decayed"]
            passed = sum(table["exchange"].get(name, {}).values())
            assert abs(row["final"] - row["initial"] - gained + passed) <= 1e-10 * size
            assert row["error"] < 1e-10 and row["passed"] == pytest.approx(passed)
        for term in whole.keys() - {"error"}:
            total = sum(row[term] for row in rows.values())
            assert total == pytest.approx(whole[term], abs=1e-10 * size)
        assert sum(table["region_mass"].values()) == pytest.approx(table["mass"], abs=1e-10 * size)


COLUMN = """
mesh = { rectangle = [[0, 0], [3, 1]], cells = [60, 2] }
region.a = { where = "x < 1", model = "brinkman", viscosity = 1 }
region.b = { where = "1 < x < 2", model = "darcy", conductivity = 1, porosity = 0.5 }
region.c = { where = "x > 2", model = "darcy", conductivity = 1e-6, porosity = 0.25 }
profile = { bed.between = ["b", "a"], outlet.boundary = "right" }

[boundary]
left = { velocity = [1, 0], concentration = 2 }
right.pressure = 0
sides = { where = "0.001 < x < 2.999", normal_velocity = 0 }
"""


@pytest.mark.parametrize("sets", [[], ["discretization.variant=paper", "transport.limiter=false"]])
def test_a_front_passes_from_region_to_region(solve, sets):
    summary = solve(COLUMN, "time.end=4", *sets).summary
    closes(summary)
    table = summary["transport"]
    assert table["region_mass"] == pytest.approx({"a": 2, "b": 1, "c": 0.5})
    assert table["exchange"] == {
        "a": pytest.approx({"b": 6}),
        "b": pytest.approx({"a": -6, "c": 5}),
        "c": pytest.approx({"b": -5}),
    }
    assert summary["flow"]["exchange"]["b"] == pytest.approx({"a": 0, "c": 1}, abs=1e-9)


@pytest.mark.parametrize("variant", ["consistent", "paper"])
def test_steady_diffusion_through_layers(solve, variant):
    """Resistances add: the flux is 7 / (1 + 2 + 4)."""
    sets = [f"region.{n}.diffusion={d}" for n, d in zip("abc", (1, 0.5, 0.25), strict=True)]
    sets += ["boundary={left.fixed_concentration=7, right.fixed_concentration=0}"]
    result = solve(COLUMN, *sets, "transport.steady=true", f"discretization.variant={variant}")
    closes(result.summary)
    assert result.summary["transport"]["exchange"]["b"] == pytest.approx({"a": -1, "c": 1})
    assert result.summary["transport"]["region_mass"]["b"] == pytest.approx(0.5 * 5)
    bed, outlet = result.profiles.values()
    assert bed["solute_flux"] == pytest.approx(-1) and bed["concentration"] == pytest.approx(6)
    assert outlet["solute_flux"] == pytest.approx(1) and np.isnan(outlet["shear_stress"]).all()


LAKE = ROOT / "demos" / "lake" / "lake.toml"
COARSE = ["mesh.parameters.n=8", "time.end=2", "probes={}"]
REACTING = [
    "transport={}",
    "solute.a={initial='x < 0.3', solute_source='-50 * a * b'}",
    "solute.b={initial=0.2, solute_source='y * t - 50 * a * b', decay=0.1}",
    "well.w={at=[0.5, 0.5], rate=0.02, concentration=1}",
]


@pytest.mark.parametrize(
    ("case", "sets"),
    [
        (LAKE, COARSE),
        (LAKE, [*COARSE, "time.step=0.5", "discretization.variant=paper"]),
        (LAKE, [*COARSE, *REACTING, "time.end=0.3"]),
        (CASES / "changing" / "shore.toml", ["time.step=1500"]),
        (CASES / "numerics" / "sealed-clay.toml", []),
    ],
    ids=["lake", "paper", "reacting", "tide", "clay"],
)
def test_each_regions_budget_closes(solve, case, sets):
    closes(solve(case, *sets).summary)


def test_budgets_close_for_a_solute_far_below_its_bound(solve):
    """A lake on clay, in 3D, takes in water a thousand times as salty as it gets."""
    case = """
    mesh = { box = [[512000, 5e6, -4], [512020, 5000010, 0]], cells = [2, 1, 4] }
    fluid = { density = 1000, viscosity = 1e-3, gravity = [0, 0, -9.81], inertia = false }
    region.lake = { where = "z > -1", model = "brinkman", diffusion = 1e-5 }
    region.clay = { where = "z < -1", model = "darcy", hydraulic_conductivity = 1e-11 }
    boundary = { top = { head = 0, concentration = 1 }, bottom.head = -1, left = {} }
    probes.lake = [512010, 5000005, -0.5]
    time.end = 3e8
    """
    summary = solve(case, "region.clay.porosity=1").summary
    closes(summary)
    assert summary["transport"]["budget"]["error"] < 1e-10
    assert summary["flow"]["exchange"]["lake"]["clay"] == pytest.approx(200e-11 / 3, rel=1e-7)
    assert summary["flow"]["force"]["left"] == pytest.approx([-9810 * 10 / 2, 0, 0], abs=1e-6)


def test_profiles_add_up_to_the_budget(solve):
    sets = ["time={end=2, step=0.02}", "output.every=0.02", "transport.limiter=false"]
    sets += ["transport.initial='x * y'", "region.aquifer.diffusion=0.01"]
    result = solve(LAKE, *COARSE, *sets, "profile.bed={between=['lake', 'aquifer']}")
    bed = {name: values.reshape(101, -1) for name, values in result.profiles["bed"].items()}
    water, solute = (
        np.trapezoid(bed[n], bed["distance"]) for n in ("normal_velocity", "solute_flux")
    )
    assert water == pytest.approx(13 / 240)
    assert np.trapezoid(solute, bed["time"][:, 0]) == pytest.approx(
        result.summary["transport"]["exchange"]["lake"]["aquifer"], rel=2e-3
    )


RING = """
mesh = { rectangle = [[0, 0], [3, 3]], cells = [6, 6] }
region.core = { where = "1 < x < 2 and 1 < y < 2", model = "darcy", conductivity = 1 }
region.ring = { where = "not (1 < x < 2 and 1 < y < 2)", model = "darcy", conductivity = 1 }
solute.c = { exact = "x + 2 * y - t", diffusion = 0.1 }
transport.limiter = false
time = { end = 0.2, step = 0.1 }

[boundary]
sides = { where = "0.001 < x < 2.999", fixed_concentration = "exact" }
ends = { where = "not 0.001 < x < 2.999", pressure = "-x", fixed_concentration = "exact" }

[profile]
"a, b" = { from = [0, -1], to = [3, 3], points = 9 }
loop.between = ["core", "ring"]
sides.boundary = "sides"
few = { boundary = "ends", points = 7 }
"""


def test_the_rows_of_profiles(solve, caplog):
    result = solve(RING)
    with open(result.output / "profiles.csv") as file:
        headings, first, *_ = csv.reader(file)
    assert headings == [
        *("profile", "time", "distance", "x", "y", "velocity_x", "velocity_y", "pressure"),
        *("c", "normal_velocity", "c_solute_flux"),
    ]
    assert first == ["a, b", "0.0", "0.0", "0.0", "-1.0", *[""] * 6] and "a, b" in caplog.text
    for rows in result.profiles.values():
        inside = rows["y"] >= 0
        expected = rows["x"] + 2 * rows["y"] - rows["time"]
        assert rows["c"][inside] == pytest.approx(expected[inside], abs=1e-9)
        assert rows["pressure"][inside] == pytest.approx(-rows["x"][inside], abs=1e-9)
        assert np.isnan(rows["pressure"][~inside]).all() and set(rows["time"]) == {0, 0.1, 0.2}
    line, loop, sides, few = (
        {name: values[rows["time"] == 0.2] for name, values in rows.items()}
        for rows in result.profiles.values()
    )
    assert line["distance"] == pytest.approx(np.linspace(0, 5, 9))
    assert np.hypot(np.diff(loop["x"]), np.diff(loop["y"])) == pytest.approx(0.25)
    assert loop["distance"] == pytest.approx(np.linspace(0, 4, 17))
    assert loop["c_solute_flux"][[2, 6]] == pytest.approx([0.2, 2 + 3 - 0.2 - 0.1])
    assert sides["distance"] == pytest.approx(sides["x"] + sides["y"])
    assert sides["c_solute_flux"] == pytest.approx(np.repeat([0.2, -0.2], 13))
    assert few["distance"] == pytest.approx(range(7))


@pytest.mark.long
def test_ranks_and_a_restart_give_the_same_answers(tmp_path):
    sets = [
        "mesh.parameters.n=8",
        "solver.check_resolution=false",
        "time.step=0.25",
        "output.every=0.5",
        "profile.in.boundary=inlet",
    ]
    sets += ["profile.bed.between=['aquifer', 'lake']", "profile.up={from=[0.5, 0], to=[0.5, 1]}"]
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    brinkflow_command("run", LAKE, "--output", whole, sets=[*sets, "time.end=2"])
    brinkflow_command("run", LAKE, "--output", parts, sets=[*sets, "time.end=1"], ranks=3)
    done = brinkflow_command(
        "run", LAKE, "--output", parts, "--restart", sets=[*sets, "time.end=2"], ranks=2
    )
    assert "passing: lake into aquifer 0.054" in done.stderr
    first, second = (read_profiles(folder / "profiles.csv") for folder in (whole, parts))
    for name, columns in first.items():
        for heading, values in columns.items():
            assert second[name][heading] == pytest.approx(values, abs=1e-9, nan_ok=True)
    first, second = summary_of(whole), summary_of(parts)
    for table, key in (("flow", "force"), ("flow", "exchange"), ("transport", "region_budget")):
        for name, values in first[table][key].items():
            assert second[table][key][name] == pytest.approx(values, abs=1e-10)


def test_a_restart_keeps_the_profiles_so_far(solve):
    before = (solve(RING).output / "profiles.csv").read_text()
    with pytest.raises(InputError, match="other columns"):
        solve(RING, "profile={p={from=[0, 0], to=[1, 1]}}", "time.end=0.3", restart=True)
    output = solve(RING, "profile={}", "time.end=0.3", restart=True).output
    assert (output / "profiles.csv").read_text() == before
    times = solve(RING, "time.end=0.4", restart=True).profiles["loop"]["time"]
    assert sorted(set(times)) == [0, 0.1, 0.2, 0.4]
    assert not (solve(RING, "profile={}").output / "profiles.csv").exists()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("profile.p={}", "profile.p: give either"),
        ("profile.p={from=[0, 0]}", "profile.p.to"),
        ("profile.p={from=[1, 1], to=[1, 1]}", "one point"),
        ("profile.p={from=[9, 9], to=[8, 8]}", "outside the mesh"),
        ("profile.p={from=[0, 0], to=[1, 1], points=1}", "profile.p.points"),
        ("profile.p={form=[0, 0]}", "'from'"),
        ("profile.p={boundary='rigth'}", "profile.p.boundary.*'right'"),
        ("profile.p={between=['a', 'c']}", "'a' does not touch 'c', but 'b'"),
        ("profile.p={between=['a', 'a']}", "twice"),
        ("profile.p={between=['a', 'd']}", "no region 'd'"),
        ("solute.distance={}", "solute.distance"),
        ("output.fields=['presure']", "output.fields.*'pressure'"),
        ("output.fields=['head']", "no field 'head'"),
    ],
)
def test_refusals_leave_the_results(solve, given, words):
    output = solve(COLUMN).output
    with pytest.raises(InputError, match=words):
        solve(COLUMN, given, "time.end=1")
    assert (output / "profiles.csv").exists()
