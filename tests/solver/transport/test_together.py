"""The limiter, reactions and steady states where they meet, at real scales and default settings."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import CASES, history_of, long, run_many, solutes_of

import brinkflow
from brinkflow.core.errors import SolveError

TOGETHER = CASES / "together"
POOL = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [1, 1] }
region.pool = { where = 1, model = "darcy", conductivity = 1, porosity = 0.5, diffusion = 1 }
probes.p = [0.3, 0.4]
"""


def case(name):
    return TOGETHER / f"{name}.toml"


def probed(summary):
    """Each solute at the first probe, once its budgets close and it is nowhere negative."""
    for table in solutes_of(summary).values():
        assert table["budget"]["error"] < 1e-9 and table["min"] >= 0
        assert max(row["error"] for row in table["region_budget"].values()) < 1e-9
    first = next(iter(summary["probes"].values()))
    return [first[name] for name in summary.get("solutes", ["concentration"])]


def batch(laws, initial):
    pairs = zip(laws.items(), initial, strict=True)
    return [f"solute.{name}={{initial={c}, solute_source='{law}'}}" for (name, law), c in pairs]


def predators(end):
    def rates(t, y):
        return [y[0] - y[0] * y[1], y[0] * y[1] - y[1]]

    return solve_ivp(rates, (0, end), [2, 0.2], "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]


def thorium(t):
    return 4.916e-18 / 3.329e-7 * -np.expm1(-3.329e-7 * t)


GROWTH = (7.5 - math.sqrt(7.5**2 - 4)) / 2
SUBSTRATE = GROWTH / (1 - GROWTH)
#: The first solutes at the first probe, and how near they must be.
RIGHT = {
    "slow-parent": ([1, thorium(8.64e6)], 1e-6),
    "twelve-logs": ([1e8 * math.exp(-27.6)], 2e-3),
    "titration": ([1e-11, 1e-3], 1e-4),
    "predator-prey": (predators(60), 5e-3),
    "freundlich": ([3.872], 1e-3),  # by finite volumes, with SciPy's BDF
    "biofilter": ([SUBSTRATE, (10 - SUBSTRATE) / 2], 0.01),
    "deep-traps": ([6e14, 1e25 * 6 / 7], 1e-4),
    "salt-pan": ([3], 1e-6),
    "mixed-lake": ([-math.expm1(-9.81e-11 * 3e9 / 2)], 0.02),
}


@pytest.mark.parametrize(
    "name", [long(n) if n in ("predator-prey", "freundlich") else n for n in RIGHT]
)
def test_the_right_value(solve, figure, name):
    expected, accuracy = RIGHT[name]
    found = probed(solve(case(name), "output.times=[]").summary)[: len(expected)]
    assert figure(name, found, expected) == pytest.approx(expected, rel=accuracy, abs=0)


@pytest.mark.long
def test_the_right_values_on_two_ranks(tmp_path):
    """The predators are followed for one period."""
    right = RIGHT | {"predator-prey": (predators(8), 1e-3)}
    ends = {"predator-prey": ["time.end=8"]}
    jobs = [(case(n), ["output.times=[]", *ends.get(n, [])]) for n in [*right, "river-spill"]]
    *summaries, river = run_many(tmp_path, jobs, 2)
    for summary, (expected, accuracy) in zip(summaries, right.values(), strict=True):
        assert probed(summary)[: len(expected)] == pytest.approx(expected, rel=accuracy, abs=0)
    assert river["transport"]["exchange"]["river"]["bank"] == pytest.approx(2160, rel=1e-6)


@pytest.mark.parametrize("q", [1e-6, 1e-8])
@pytest.mark.parametrize("refine", [0, long(1), long(2)])
def test_a_bank_gets_its_share_of_a_spill(solve, figure, q, refine):
    sets = f"parameters.q={q}", f"mesh.refine={refine}", "output.times=[]"
    table, expected = solve(case("river-spill"), *sets).summary["transport"], 600 * q * 3.6e6
    found = figure("bank", table["exchange"]["river"]["bank"], expected)
    assert found == pytest.approx(expected, rel=1e-6)
    assert table["min"] >= 0 and table["max"] <= 1000 and table["budget"]["error"] < 1e-10


def test_no_total_is_negative_ahead_of_a_front(solve):
    """The scheme's undershoot reaches the second region and the outlet before the solute does."""
    text = """
    mesh = { rectangle = [[0, 0], [100, 10]], cells = [10, 1] }
    region.near = { where = "x < 80", model = "darcy", conductivity = 1e-4, porosity = 0.25 }
    region.far = { where = "x > 80", model = "darcy", conductivity = 1e-4, porosity = 0.25 }
    boundary = { left = { normal_velocity = -1e-5, concentration = 1 }, right.pressure = 0 }
    """
    free = solve(text, "time.end=1.85e6", "transport.limiter=false").summary["transport"]
    assert free["region_mass"]["far"] < 0
    table = solve(text, "time.end=1.85e6").summary["transport"]
    assert min(table["region_mass"]["far"], table["exchange"]["near"]["far"]) > -1e-12 * 185
    assert max(row["error"] for row in table["region_budget"].values()) < 1e-12
    history = history_of(solve(text, "time.end=4e6").output)
    assert history["outflow"].min() > -1e-12 * 400 and history["boundary.right"].min() >= 0
    assert history["mass"].max() < 250 * (1 + 1e-12)
    assert history["mass"] == pytest.approx(history["inflow"] - history["outflow"], rel=1e-12)


def test_a_faint_daughter_is_followed_from_the_start(solve):
    history = history_of(solve(case("slow-parent"), "time.end=1e9", "output.times=[]").output)
    assert history["Th234.probe.p"] == pytest.approx(thorium(history["time"]), rel=5e-3, abs=0)


@pytest.mark.long
def test_twenty_periods(solve):
    found = probed(solve(case("predator-prey"), "time.end=150", "output.times=[]").summary)
    assert found == pytest.approx(predators(150), rel=0.02)


def test_a_root_that_vanishes_at_saturation(solve):
    """c' = sqrt(1 - c) reaches 1 at t = 2, and has no value beyond."""
    sets = *batch({"a": "sqrt(1 - a)"}, [0]), "time.end=4", "output.times=[1]"
    history = history_of(solve(POOL, *sets).output)
    found = np.interp([1, 4], history["time"], history["a.probe.p"])
    assert found == pytest.approx([0.75, 1], rel=1e-3)


@pytest.mark.long
def test_growth_that_the_flow_balances_does_not_hold_the_step_down(solve):
    sets = "transport.steady=false", "time.end=1e6", "output.times=[]"
    summary = solve(case("biofilter"), *sets).summary
    assert probed(summary)[:2] == pytest.approx(RIGHT["biofilter"][0], rel=0.01)
    assert summary["transport"]["steps"] < 500


BRUSSELATOR = {"a": "1 + a*a*b - (1 + B) * a", "b": "B*a - a*a*b"}


@pytest.mark.parametrize(
    ("laws", "initial", "expected"),
    [
        ({"a": "a * (1 - a) * (a - 0.3)"}, [0.31], [1]),
        ({"a": "a * (1 - a) * (a - 0.3)"}, [0.29], [0]),
        ({"a": "-a - a*a", "b": "a"}, [1, 0], [0, math.log(2)]),
        (BRUSSELATOR, [1, 0], [1, 1.5]),
    ],
    ids=["above a threshold", "below it", "competing reactions", "a damped oscillation"],
)
def test_the_steady_state_is_the_one_that_time_reaches(solve, laws, initial, expected):
    sets = *batch(laws, initial), "parameters.B=1.5", "transport.steady=true"
    assert probed(solve(POOL, *sets).summary) == pytest.approx(expected, rel=1e-3, abs=1e-9)


@pytest.mark.long
def test_a_limit_cycle_is_no_steady_state(solve):
    with pytest.raises(brinkflow.BrinkflowError, match="keeps oscillating"):
        solve(POOL, *batch(BRUSSELATOR, [1, 0]), "parameters.B=3", "transport.steady=true")


@pytest.mark.parametrize(
    ("sets", "is_alive"), [("solute.X.initial=1e-20", 1), ("parameters.mu=0.1", 0)]
)
def test_bacteria_wash_out_only_if_they_grow_too_slowly(solve, sets, is_alive):
    found = probed(solve(case("biofilter"), "solute.B.initial=0", sets).summary)
    assert found[0] == pytest.approx(SUBSTRATE if is_alive else 10, rel=0.01)


def test_a_stirred_lake_keeps_its_digits(solve):
    """Two bays that are mixed with each other, over a bed into which nothing diffuses."""
    bays = [
        f'region.{name}={{where="y > 10 and x {side} 100", model="brinkman", diffusion=10}}'
        for name, side in (("lake", "<"), ("bay", ">"))
    ]
    sets = *bays, "region.bed.diffusion=0", "output.times=[]"
    summary = solve(case("mixed-lake"), *sets).summary
    assert probed(summary) == pytest.approx(RIGHT["mixed-lake"][0], rel=1e-6)
    assert abs(summary["transport"]["exchange"]["lake"]["bay"]) < 1e-6 * 58.86
    fixed = solve(
        case("mixed-lake"), *sets, "boundary.top={head=13, fixed_concentration=1}"
    ).summary
    assert probed(fixed) == pytest.approx([1], rel=1e-6)
    budget = fixed["transport"]["budget"]
    assert budget["inflow"] - budget["outflow"] == pytest.approx(400 + 58.86, rel=1e-6)


BELL = """
mesh = { rectangle = [[0, 0], [120, 1]], cells = [5, 2] }
region.a = { where = 1, model = "darcy", conductivity = 1e-4, porosity = 0.4, diffusion = 1e-6 }
boundary.left = { normal_velocity = -1e-6, concentration = "40 * exp(-((t - 1.52e7) / 4.17e5)^2)" }
boundary.right.pressure = 0
output.times = []
"""


def test_the_far_tail_of_a_pulse_neither_fails_nor_holds_the_step_down(solve):
    early = solve(BELL, "time={end=6e6, step=4e4}").summary["transport"]
    assert 0 < early["mass"] < 1e-200
    laws = "solute={a.solute_source='-9e-6 * a', b.solute_source='9e-6 * a - 0.0097 * b'}"
    inflow = "boundary.left.concentration={a='40 * exp(-((t - 1.52e7) / 4.17e5)^2)'}"
    summary = solve(BELL, laws, inflow, "time.end=7.4e7").summary
    entered = summary["solutes"]["a"]["budget"]["inflow"]
    assert entered == pytest.approx(40e-6 * 4.17e5 * math.sqrt(math.pi), rel=1e-3)
    assert summary["transport"]["steps"] < 200


def test_tight_clay_under_a_stirred_lake_fills_in_the_steady_state(solve):
    """A closed lake shares its solute with the pores of its bed: 400 parts in 400 + 800."""
    sets = "boundary={}", "transport={steady=true, initial='y > 10'}", "region.lake.diffusion=10"
    text = case("mixed-lake").read_text().replace("time.end = 3e9", "")
    found = solve(text, *sets).summary["probes"].values()
    assert [probe["concentration"] for probe in found] == pytest.approx([1 / 3] * 2, rel=1e-6)


def test_a_held_lake_has_a_steady_state(solve):
    assert probed(solve(case("held-lake")).summary) == pytest.approx([7.9e-5], rel=1e-6)


@pytest.mark.parametrize("sets", [[], long(["transport.steady=false", "time.end=1e5"])])
def test_a_lasting_undershoot_at_an_outlet_comes_off_the_reaction(solve, sets):
    limited, free = (
        solve(case("neutralised"), *sets, f"transport.limiter={on}").summary["solutes"]["acid"]
        for on in ("true", "false")
    )
    assert free["budget"]["outflow"] < 0 <= limited["budget"]["outflow"]
    assert limited["budget"]["error"] < 1e-9
    assert limited["mass"] == pytest.approx(free["mass"], rel=0.05, abs=0)


def test_data_that_bring_nothing_leave_no_budget_of_rounding_errors(solve):
    """Nothing diffuses from the floor, and the water only passes along it."""
    text = """
    mesh = { rectangle = [[0, 0], [504, 10]], cells = [7, 3], shape = "triangle" }
    region.bed = { where = 1, model = "darcy", conductivity = 3e-9, porosity = 0.5 }
    boundary = { left.pressure = 1, right.pressure = 0, bottom.fixed_concentration = 20 }
    solute.food.solute_source = "-3e-10 * food / (1.3 + food)"
    time = { end = 2e9, step = 6e8 }
    """
    table = solve(text).summary["solutes"]["food"]
    assert abs(table["mass"]) < 1e-12 * 20 * 2520 and table["budget"]["error"] < 1e-6


def test_a_solute_far_fainter_than_its_data_keeps_its_budget(solve):
    solutes = solve(case("faint-inflow")).summary["solutes"]
    assert max(table["budget"]["error"] for table in solutes.values()) < 1e-8


def test_two_solutes_that_undershoot_together_make_no_more_than_they_hold(solve):
    """Acid and alkali diffuse from a floor, and react within a thousandth of a cell. Acid and salt
    then sum to the floor's 1 everywhere, so no more salt than that can be."""
    text = """
    mesh = { rectangle = [[0, 0], [4, 4]], cells = [4, 4] }
    region.bed = { where = 1, model = "darcy", conductivity = 1, porosity = 0.4, diffusion = 1e-10 }
    boundary.bottom.fixed_concentration = { acid = 1, alkali = 1, salt = 0 }
    solute.acid.solute_source = "-1e-4 * acid * alkali"
    solute.alkali.solute_source = "-1e-4 * acid * alkali"
    solute.salt.solute_source = "1e-4 * acid * alkali"
    transport = { steady = true, limiter = false }
    """
    assert solve(text).summary["solutes"]["salt"]["mass"] == pytest.approx(0.4 * 16, rel=0.1)


@pytest.mark.long
def test_a_solute_split_in_two_is_sorbed_as_the_whole(solve):
    """Both parts undershoot ahead of the front, and the isotherm sees their sum."""
    text = """
    mesh = { rectangle = [[0, 0], [4, 1]], cells = [4, 1] }
    region.bed = { where = 1, model = "darcy", conductivity = 1, porosity = 0.5 }
    boundary = { left.pressure = 1, right.pressure = 0 }
    time = { end = 4, step = 0.25, scheme = "euler" }
    transport.limiter = false
    """

    def run(shares):
        laws = {a: f"-{s} * 1e3 * (sqrt({a} / {s}) - held)" for a, s in shares.items()}
        laws["held"] = f"1e3 * (sqrt({' + '.join(shares)}) - held)"
        sets = [*batch(laws, [0] * len(laws)), "solute.held.mobile=false"]
        sets += [f"boundary.left.concentration.{a}={s}" for a, s in shares.items()]
        return solve(text, *sets).summary["solutes"]

    whole, parts = run({"a": 1.0}), run({"a": 0.25, "b": 0.75})
    assert parts["held"]["mass"] == pytest.approx(whole["held"]["mass"], rel=0.02)
    assert parts["a"]["mass"] + parts["b"]["mass"] == pytest.approx(whole["a"]["mass"], rel=0.02)


@pytest.mark.parametrize(
    "mesh",
    [
        "{rectangle=[[0, 0], [900, 4]], cells=[3, 4], shape='quadrilateral'}",
        "{rectangle=[[0, 0], [900, 4]], cells=[3, 4], shape='triangle'}",
        long("{box=[[0, 0, 0], [900, 4, 300]], cells=[3, 4, 1], shape='hexahedron'}"),
    ],
)
def test_a_front_leaves_no_trace_in_flat_cells(solve, mesh):
    """Diffusion through a bed of clay ends in a straight line, long before it has crossed the
    length of a cell."""
    text = """
    region.clay = { where = 1, model = "darcy", conductivity = 1, porosity = 0.4, diffusion = 1e-9 }
    boundary.floor = { where = "y < 0.001", fixed_concentration = 1 }
    boundary.roof = { where = "y > 3.999", fixed_concentration = 0 }
    time.end = 2e10
    """
    points = np.array([[690, 3.6, 100], [250, 2.7, 20], [460, 0.4, 290], [30, 1.5, 150]])
    dim = 3 if "box" in mesh else 2
    probes = [f"probes.p{n}={point[:dim].tolist()}" for n, point in enumerate(points)]
    found = solve(text, f"mesh={mesh}", *probes).summary["probes"].values()
    assert [probe["concentration"] for probe in found] == pytest.approx(1 - points[:, 1] / 4, 1e-6)


def test_a_stirred_lake_between_clays_has_a_steady_age(solve):
    """All that the lake and its floor make must diffuse out through the cover."""
    text = """
    mesh = { rectangle = [[0, 0], [98, 70]], cells = [4, 5], shape = "triangle" }
    boundary.top.fixed_concentration = 0
    transport.steady = true
    probes.lake = [40, 23]
    [region.lake]
    where = "14 < y < 42"
    model = "brinkman"
    viscosity = 7e-4
    force = ["4e-7 * (y - 14) / 28", 0]
    diffusion = 0.16
    solute_source = 1
    """
    clay = "model='darcy', conductivity=1e-14, porosity=0.5, diffusion=8e-11, solute_source=1"
    sets = [f"region.floor={{where='y < 14', {clay}}}", f"region.cover={{where='y > 42', {clay}}}"]
    age = ((7 + 28) * 28 + 0.5 * 28**2 / 2) / 8e-11
    found = solve(text, *sets).summary["probes"]["lake"]["concentration"]
    assert found == pytest.approx(age, rel=1e-3)


@pytest.mark.parametrize("steps", ["", ", step=1e8"])
def test_a_daughter_that_a_river_flushes_follows_its_parent_in_long_steps(solve, steps):
    """The water stays for 1e4 s, in which it makes that times the rate of its parent."""
    text = """
    mesh = { rectangle = [[0, 0], [100, 10]], cells = [4, 1] }
    region.river = { where = 1, model = "darcy", conductivity = 1, porosity = 1 }
    boundary.left = { normal_velocity = -0.01, concentration.parent = "t / 1e9" }
    boundary.right.pressure = 0
    solute = { parent.solute_source = "-1e-11 * parent", daughter.solute_source = "1e-11 * parent" }
    probes.half = [50, 5]
    """
    summary = solve(text, f"time={{end=1e9{steps}}}").summary
    assert probed(summary) == pytest.approx([1, 1e-11 * 5e3], rel=1e-4)
    assert summary["transport"]["steps"] < 100


@pytest.mark.long
def test_a_solute_that_swings_without_bound_ends_the_run(solve):
    with pytest.raises(SolveError, match="swings ever more widely"):
        solve(case("evaporating-swing"))
    refined = solve(case("evaporating-swing"), "mesh.refine=1").summary["transport"]
    assert refined["budget"]["error"] < 1e-9 and refined["mass"] <= refined["budget"]["sources"]
