"""Steady states, and the lack of one."""

import math

import pytest
from support import (
    CASES,
    assert_same_results,
    frames_of,
    history_of,
    manual_case,
    run_many,
)

import brinkflow
from brinkflow.casefile.load import read_case

SLAB = manual_case("Michaelis-Menten uptake")


def steady(path, output, *sets):
    case = read_case(path, [*sets, "transport.steady=true", "output={}"])
    case.time = None
    case.solver.check_resolution = False
    return brinkflow.run(case, output, quiet=True)


@pytest.mark.parametrize(
    ("law", "deepest", "uptake"),
    [
        ("c", 0.6480543, 0.7615942),
        ("9 * c", 0.0993279, 2.9851643),
        ("c / (0.1 + c)", 0.5683684, 0.8738524),
        ("4 * c / (0.1 + c)", 0.0313414, 2.4594830),
        ("10 * c / (1 + c)", 0.1176606, 2.4512445),
    ],
)
def test_uptake_in_a_slab(solve, figure, law, deepest, uptake):
    result = solve(SLAB, f"region.tissue.solute_source='-{law}'")
    budget = result.summary["transport"]["budget"]
    found = [result.summary["probes"]["deepest"]["concentration"], budget["inflow"]]
    assert figure(law, found, [deepest, uptake]) == pytest.approx([deepest, uptake], rel=1e-3)
    assert (
        budget["sources"] == pytest.approx(-budget["inflow"], rel=1e-10) and budget["error"] < 1e-10
    )
    history = history_of(result.output)
    assert history["boundary.right"] == pytest.approx([-budget["inflow"]], rel=1e-12)
    assert len(frames_of(result.output)) == 1 and not (result.output / "checkpoint.h5").exists()


@pytest.mark.parametrize("initial", [0, 1])
@pytest.mark.parametrize("law", ["50 * c / (1e-8 + c)", "300 * sqrt(c)", "1e6 * c**2"])
def test_an_uptake_that_leaves_a_dead_zone(solve, law, initial):
    """The flux is the root of twice the law's integral from 0 to 1."""
    sets = f"region.tissue.solute_source='-{law}'", f"transport.initial={initial}"
    cells = 4000 if "1e6" in law else 200
    table = solve(SLAB, *sets, f"mesh.cells=[{cells}, 1]").summary["transport"]
    integral = {"50": 50, "300": 200, "1e6": 1e6 / 3}[law.split()[0]]
    assert table["budget"]["inflow"] == pytest.approx(math.sqrt(2 * integral), rel=3e-3)
    assert table["min"] >= 0 - 1e-12 and table["budget"]["error"] < 1e-10


def test_the_mean_age(solve, figure):
    table = solve(manual_case("The age of water")).summary["solutes"]["age"]
    found, expected = list(table["probes"].values()), [0.0999955, 0.5993262, 1]
    assert figure("age", found, expected) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("diffusion", [0, 1e-9, 1e-3])
def test_the_mean_age_at_the_outlets_of_a_real_site(tmp_path, diffusion):
    """It is the pore volume over the flow, whatever the flow."""
    sets = ["solute={age={solute_source=1}}", "boundary.top={head=0}"]
    sets += [f"region.{name}.diffusion={diffusion}" for name in ("pond", "sand")]
    sets += [f"region.{name}.solute_source=1" for name in ("pond", "sand")]
    summary = steady(
        CASES / "reactions/site.toml", tmp_path, *sets, "region.clay.diffusion=1e-10"
    ).summary
    table = summary["solutes"]["age"]
    assert table["budget"]["outflow"] + table["budget"]["sinks"] == pytest.approx(
        80 + 9 + 66, rel=1e-9
    )
    assert table["min"] >= 0 - 1e-12 * table["max"]


def test_a_front_without_diffusion_keeps_its_bounds(solve):
    case = """
    mesh = { rectangle = [[0, 0], [1, 1]], cells = [24, 24] }
    region.a = { where = 1, model = "darcy", conductivity = 1 }
    boundary.all = { where = 1, velocity = [2, 1], concentration = "x < 1e-9" }
    transport.steady = true
    """
    table = solve(case).summary["transport"]
    assert table["min"] > -1e-12 and table["max"] < 1 + 1e-12 and table["budget"]["error"] < 1e-10
    assert table["mass"] == pytest.approx(0.75, rel=3e-3)


CLOSED = """
mesh = { rectangle = [[0, 0], [100, 10]], cells = [20, 4] }
region.pool = { where = 1, model = "brinkman", viscosity = 1e-3, diffusion = 1e-6 }
boundary.top.velocity = [1e-6, 0]
transport.steady = true
probes.p = [30, 4]
"""


@pytest.mark.parametrize(
    ("solutes", "expected"),
    [
        ("a.initial='x < 25'", [0.25]),
        ("a={initial=1, decay=1e-9}", [0]),
        ("a={solute_source=1e-9, decay=1e-11}", [100]),
        ("a={initial=1e-6, solute_source='1e-5 * a * (3 - a)'}", [3]),
        (
            "a={initial='x < 25', solute_source='1e-3 * (b - 4 * a)'}, "
            "b={mobile=false, solute_source='1e-3 * (4 * a - b)'}",
            [0.05, 0.2],
        ),
        ("a={initial=1, solute_source='-1e-4 * a'}, b.solute_source='2e-4 * a'", [0, 2]),
        ("a={}", [0]),
    ],
)
def test_a_closed_pool_settles_as_it_would_in_time(solve, solutes, expected):
    tables = solve(CLOSED, f"solute={{{solutes}}}").summary["solutes"].values()
    assert [table["probes"]["p"] for table in tables] == pytest.approx(
        expected, rel=1e-7, abs=1e-10
    )
    assert max(table["budget"]["error"] for table in tables) < 1e-10


@pytest.mark.parametrize(
    "sets",
    [
        ["region.pool.solute_source=1e-9"],
        ["region.pool.solute_source=1e-15", "transport.initial=1"],
        ["region.pool.solute_source=-1"],
        ["region.pool.solute_source='1e-6 * c'", "transport.initial=1"],
        ["region.pool.solute_source='1e-6 * c**2'", "transport.initial=1"],
        ["region.pool.solute_source='1e-3 * c'", "boundary.left.fixed_concentration=1"],
        [
            "solute={a.decay=1, b={mobile=false, solute_source='a'}}",
            "boundary.left.fixed_concentration=1",
        ],
        [
            "boundary.left={normal_velocity=-1e-6, concentration=1}",
            "boundary.right={pressure=0, rejection=1}",
            "region.pool.diffusion=1e-4",
        ],
    ],
)
def test_no_steady_state_is_an_error(solve, sets):
    with pytest.raises(brinkflow.BrinkflowError, match="no steady state"):
        solve(CLOSED, *sets)


@pytest.mark.parametrize("rejection", [0.5, 0.99])
def test_a_membrane_polarises(solve, rejection):
    """Film model: c = c_p + (1 - c_p) exp(x u / D), with c_p = (1 - rejection) c at the wall."""
    case = f"""
    mesh = {{ rectangle = [[0, 0], [1e-4, 1e-4]], cells = [40, 1] }}
    region.film = {{ where = 1, model = "darcy", conductivity = 1e-9, diffusion = 1.5e-9 }}
    solute = {{ salt = {{}}, urea = {{}} }}
    boundary.left = {{ pressure = 0, fixed_concentration = 1 }}
    boundary.right = {{ normal_velocity = 3e-5, rejection.salt = {rejection} }}
    transport.steady = true
    probes.wall = [1e-4, 5e-5]
    """
    result = solve(case)
    salt, urea = result.summary["solutes"].values()
    wall = math.exp(2) / (rejection + (1 - rejection) * math.exp(2))
    assert [salt["probes"]["wall"], urea["probes"]["wall"]] == pytest.approx([wall, 1], rel=1e-3)
    [passing] = history_of(result.output)["salt.boundary.right"]
    assert passing == pytest.approx(3e-9 * (1 - rejection) * wall, rel=1e-3, abs=0)


def test_the_steady_state_is_where_time_leads(solve, tmp_path):
    sets = (
        "region.gel.decay=0",
        "region.gel.solute_source='-2e-3 * c / (1e-2 + c)'",
        "mesh.cells=[20, 14]",
    )
    case = CASES / "numerics/oxygen.toml"
    late, settled = solve(case, *sets).summary, steady(case, tmp_path / "steady", *sets).summary
    assert settled["transport"]["mass"] == pytest.approx(late["transport"]["mass"], rel=1e-3)


@pytest.mark.long
def test_ranks_agree(tmp_path, write):
    solid = [
        "mesh={box=[[0, 0, 0], [1, 1, 1]], cells=[10, 6, 6], shape='prism'}",
        "probes.deepest=[0, 0.5, 0.5]",
    ]
    pair = ["solute={c={}, d={retardation=2}}", "boundary.right.fixed_concentration={c=1, d=0}"]
    pair += ["region.tissue.solute_source={c='d - 4 * c / (0.1 + c)', d='4 * c / (0.1 + c) - d'}"]
    jobs = [
        (write(SLAB), ["mesh.cells=[20, 4]", *pair]),
        (write(SLAB), solid),
        (write(SLAB), solid + pair),
    ]
    one, _ = (run_many(tmp_path, jobs, ranks) for ranks in (1, 3))
    assert one[1]["transport"]["budget"]["inflow"] == pytest.approx(2.4594830, rel=3e-3)
    for job in range(len(jobs)):
        assert_same_results(tmp_path / f"jobs-1-{job}", tmp_path / f"jobs-3-{job}")
