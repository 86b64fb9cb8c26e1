"""Reactions in time, against closed forms, published values and SciPy."""

import math
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import (
    CASES,
    assert_ranks_and_restarts_agree,
    brinkflow_command,
    frames_of,
    history_of,
    long,
    manual_case,
    orders,
    solutes_of,
)

import brinkflow

REACTIONS = CASES / "reactions"


def checked(result):
    """The solutes' tables, once their budgets close and none is negative."""
    solutes = solutes_of(result.summary)
    for name, table in solutes.items():
        assert table["budget"]["error"] < 1e-10, name
        assert table["min"] >= 0, name
    return solutes


def readings(result):
    return np.array([list(table["probes"].values()) for table in checked(result).values()])


def curve(result, column, times):
    history = history_of(result.output)
    return np.interp(times, history["time"], history[column])


def test_the_chain_of_sun(solve, figure):
    expected = [
        [43.00263, 1.470498, 0.021409],
        [26.542561, 7.598175, 0.441621],
        [9.667733, 16.436689, 3.347454],
    ]
    result = solve(manual_case("A decay chain"))
    assert figure("of the inlet", abs(readings(result) - expected).max() / 100) < 0.005
    assert result.summary["solutes"]["PCE"]["max"] < 100 + 1e-9


def test_nitrification(solve, figure):
    expected = [
        [0.903377, 0.605986, 0.192716, 0, 0],
        [0.059506, 0.066529, 0.031220, 0.000007, 0],
        [0.037118, 0.327485, 0.582602, 0.390718, 0.031339],
    ]
    found = readings(solve(REACTIONS / "nitrification.toml"))
    assert figure("of the inlet", abs(found - expected).max()) < 0.005


TIMES = [4, 5, 7, 10, 12, 15, 20]


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (
            manual_case("Dead-end pores"),
            [
                [0.002582, 0.069671, 0.398245, 0.492089, 0.487940, 0.075280, 0.001142],
                [0.000399, 0.019614, 0.264411, 0.470312, 0.491551, 0.192901, 0.004978],
            ],
        ),
        (
            REACTIONS / "two-sites.toml",
            [
                [0.078183, 0.208188, 0.359190, 0.455702, 0.356844, 0.119190, 0.016477],
                [0.027719, 0.119830, 0.291878, 0.424844, 0.410957, 0.176141, 0.030325],
            ],
        ),
    ],
    ids=["F=1", "F=0.5"],
)
def test_mobile_and_immobile_water(solve, figure, case, expected):
    result = solve(case, f"output.times={TIMES}")
    found = [curve(result, f"{name}.probe.outlet", TIMES) for name in ("flowing", "stagnant")]
    assert figure("of the inlet", abs(np.array(found) - expected).max() / 0.5) < 0.005
    solutes = checked(result)
    assert max(solutes[name]["max"] for name in ("flowing", "stagnant")) < 0.5 + 1e-10
    made = [table["budget"]["sources"] for table in solutes.values()]
    assert abs(sum(made)) < 1e-12 * solutes["flowing"]["budget"]["inflow"]


def column_outlet(storage, times):
    """The outlet of the manual's sorbing column, by Talbot's inversion of its Laplace transform."""
    v, d, length, m = 10, 4, 30, 32

    def after_a_step(t):
        angle = np.pi * (np.arange(m) + 0.5) / m
        z = 2 * m * (0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle)
        slope = (
            2
            * m
            * (
                0.5017 / np.tan(0.6407 * angle)
                - 0.5017 * 0.6407 * angle / np.sin(0.6407 * angle) ** 2
                + 0.2645j
            )
        )
        root = np.sqrt(v**2 + 4 * d * storage(z / t))
        top = 4 * v * root * np.exp(z + (v - root) * length / (2 * d))
        bottom = (v + root) ** 2 - (v - root) ** 2 * np.exp(-root * length / d)
        return (top / bottom / z * slope).imag.sum() / m

    return [after_a_step(t) - (after_a_step(t - 5) if t > 5 else 0) for t in times]


@pytest.mark.parametrize("rate", [0.5, 100, 1e7])
def test_kinetic_sorption_at_any_rate(solve, figure, rate):
    times = [4, 8, 10, 12, 14]
    result = solve(
        manual_case("Kinetic sorption"), f"parameters.rate={rate}", f"output.times={times}"
    )
    expected = column_outlet(lambda p: 2.2 * p + 1.2 * rate * p / (p + rate), times)
    assert (
        figure("gap", abs(curve(result, "dissolved.probe.outlet", times) - expected).max()) < 0.003
    )
    solutes = checked(result)
    assert figure("steps", solutes["sorbed"]["steps"]) < 250
    assert abs(sum(table["budget"]["sources"] for table in solutes.values())) < 1e-10 * 20


def test_heat(solve):
    v, d, t = 1e-6 * 4.18 / 2.8, 2 / 2.8e6, 864000
    front = math.erfc((1 - v * t) / math.sqrt(4 * d * t))
    front += math.exp(v / d) * math.erfc((1 + v * t) / math.sqrt(4 * d * t))
    assert readings(solve(manual_case("Heat"))) == pytest.approx(10 + 4 * front, abs=0.01)


@pytest.mark.long
def test_an_instantaneous_reaction(solve, figure):
    result = solve(REACTIONS / "mixing.toml")
    solutes = checked(result)
    found = [*solutes["C"]["probes"].values(), solutes["C"]["mass"] / 0.36]
    expected = [0.087107, 0.248445, 0.248445, 0.087107, 1.174409]
    assert figure("C", found, expected) == pytest.approx(expected, rel=0.02)
    a, b, c = (table["budget"]["sources"] for table in solutes.values())
    assert [a, b] == pytest.approx([-c, -c], rel=1e-11)
    figure("steps", solutes["C"]["steps"])


POOL = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2] }
region.pool = { where = 1, model = "darcy", conductivity = 1, porosity = 0.5 }
probes.p = [0.3, 0.4]
"""


def batch(solve, laws, initial, end, *sets):
    tables = [
        f"solute.{n}={{initial={c}, solute_source='{law}'}}"
        for (n, law), c in zip(laws.items(), initial, strict=True)
    ]
    return solve(POOL, *tables, f"time.end={end}", "output.times=[]", *sets)


def by_scipy(laws, initial, end):
    def rates(t, y):
        known = {"t": t, "exp": math.exp, "sqrt": lambda c: math.sqrt(max(c, 0))}
        return [eval(law, known | dict(zip(laws, y, strict=True))) for law in laws.values()]

    return solve_ivp(
        rates, (0, end), initial, "Radau", rtol=1e-10, atol=1e-16, max_step=end / 500
    ).y[:, -1]


BATCHES = {
    "robertson": (
        {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*c*b - 3e7*b**2", "c": "b*b*3e7"},
        [1, 0, 0],
        1e4,
    ),
    "predators": ({"a": "a - a*b", "b": "a*b - b"}, [2, 0.5], 10),
    "seed": ({"a": "5 * a * (1 - a)"}, [1e-8], 4),
    "monod": ({"a": "-3*b*a / (1e-5 + a)", "b": "1.5*b*a / (1e-5 + a) - 0.1*b"}, [1, 0.01], 6),
    "root": ({"a": "-sqrt(a)", "b": "sqrt(a)"}, [1, 0], 3),
    "pulse": ({"a": "-a * 100 * exp(-((t - 3) / 0.02)**2)"}, [1], 10),
    "below zero": ({"a": "-3 - a * exp(a / 10)"}, [1], 3),
    "long chain": (
        {f"s{i}": f"s{i - 1} - s{i}" if i else "-s0" for i in range(12)},
        [1] + [0] * 11,
        10,
    ),
}


@pytest.mark.parametrize("name", [long(n) if n == "long chain" else n for n in BATCHES])
def test_a_batch_follows_its_equations(solve, figure, name):
    signed = ["transport.signed=true"] * (name == "below zero")
    solutes = batch(solve, *BATCHES[name], *signed).summary["solutes"]
    found = [table["probes"]["p"] for table in solutes.values()]
    assert found == pytest.approx(by_scipy(*BATCHES[name]), rel=5e-3, abs=1e-9)
    assert figure("steps", solutes.popitem()[1]["steps"]) < 400


@pytest.mark.parametrize("scheme", ["euler", "sdirk2", "sdirk4"])
@pytest.mark.parametrize("name", ["robertson", "monod", "root"])
def test_long_steps_keep_the_signs_and_the_sum(solve, name, scheme):
    laws, initial, end = BATCHES[name]
    solutes = checked(
        batch(solve, laws, initial, end, f"time.step={end / 3}", f"time.scheme={scheme}")
    )
    if name != "monod":
        assert sum(table["mass"] for table in solutes.values()) == pytest.approx(0.5, rel=1e-10)


@pytest.mark.parametrize("scheme", [long("euler"), "sdirk2"])
def test_the_other_schemes_choose_their_steps_too(solve, scheme):
    laws, initial, end = BATCHES["predators"]
    found = readings(batch(solve, laws, initial, end / 4, f"time.scheme={scheme}"))
    assert found.ravel() == pytest.approx(by_scipy(laws, initial, end / 4), rel=0.05)


#: Linear in space, so that degree 1 leaves the error in time alone.
MADE = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [3, 3] }
region.a = { where = 1, model = "darcy", conductivity = 1, diffusion = 0.001 }
boundary.all = { where = 1, velocity = [1, 0], fixed_concentration = "exact" }
transport.limiter = false
[solute.a]
exact = "(1 + x) * exp(-t)"
solute_source = "-x * exp(-t) + K * ((1 + x) * exp(-t) * (2 + sin(t)) * (2 - x) - a * b)"
[solute.b]
exact = "(2 + sin(t)) * (2 - x)"
mobile = false
solute_source = "cos(t) * (2 - x) + K * (a * a - (1 + x)**2 * exp(-2 * t))"
"""


@pytest.mark.parametrize(
    ("scheme", "order", "rate"),
    [
        ("euler", 1, 1),
        ("sdirk2", 2, 1),
        ("sdirk4", 3, 1),
        ("sdirk2", 2, 0.002),
        ("sdirk4", 3, 0.002),
    ],
)
def test_orders_in_time(solve, figure, scheme, order, rate):
    runs = [
        solve(MADE, f"parameters.K={rate}", f"time={{end=1, step={step}, scheme='{scheme}'}}")
        for step in (1 / 8, 1 / 16)
    ]
    for name in "ab":
        [found] = orders([run.summary["errors"][name]["concentration"] for run in runs])
        assert figure(name, round(found, 2), order) > order - 0.2


def test_a_linear_reaction_is_decay(solve):
    common = ["mesh.parameters.n=8", "time={end=2, step=0.1}", "transport.limiter=false"]
    lake = CASES.parents[1] / "demos/lake/lake.toml"
    decayed = solve(lake, *common, "region.aquifer.decay=3", output="a")
    reacted = solve(lake, *common, "region.aquifer.solute_source='-3 * c'", output="b")
    assert reacted.concentration.x.array == pytest.approx(decayed.concentration.x.array, abs=1e-10)
    gone = decayed.summary["transport"]["budget"]["decayed"]
    assert reacted.summary["transport"]["budget"]["sources"] == pytest.approx(-gone, rel=1e-9)


@pytest.mark.parametrize("half", [1e-3, long(1e-6)])
def test_oxygen_runs_out_and_stays_at_zero(solve, figure, caplog, half):
    sets = "region.gel.decay=0", f"region.gel.solute_source='-5e-3 * c / ({half} + c)'"
    result = solve(CASES / "numerics/oxygen.toml", *sets)
    table = checked(result)["c"]
    assert table["max"] < 0.2 + 1e-11 and "below zero" not in caplog.text
    assert result.summary["probes"]["deep"]["concentration"] < 1e-3
    figure("steps", table["steps"])


def test_evaporation(solve):
    table = solve(CASES / "numerics/evaporation.toml", "region.sand.rejection=1").summary
    assert table["probes"]["p"]["concentration"] == pytest.approx(2, rel=2e-3)
    assert table["transport"]["budget"]["sinks"] == 0
    assert table["transport"]["budget"]["error"] < 1e-10


@pytest.mark.parametrize("sets", [[], ["time.step=0.1"]])
@pytest.mark.parametrize("ranks", [1, long(2)])
def test_a_reaction_that_blows_up_says_where_and_when(write, tmp_path, sets, ranks):
    case = """
    mesh = { rectangle = [[0, 0], [4, 1]], cells = [4, 1] }
    region.calm = { where = "x < 3", model = "darcy", conductivity = 1 }
    region.hot = { where = "x > 3", model = "darcy", conductivity = 1, solute_source = "c**2" }
    transport.initial = 1
    time.end = 2
    output.every = 0.3
    """
    done = brinkflow_command("run", write(case), cwd=tmp_path, status=1, sets=sets, ranks=ranks)
    place, time = done.stderr.partition("blows up, or cannot be followed, at ")[2].split(
        " and t = "
    )
    assert place == "(3.5, 0.5)" and float(time.split(",")[0]) == pytest.approx(1, abs=0.02)
    assert "region.hot.solute_source" in done.stderr
    assert [frame["time"] for frame in frames_of(tmp_path / "case.out")] == [0, 0.3, 0.6, 0.9]
    assert not (tmp_path / "case.out" / "summary.json").exists()


@pytest.mark.parametrize(
    "sets",
    [
        ["time.tolerance=1e-2"],
        ["parameters.fast=1e-2", "time.tolerance=1e-2"],
        ["parameters.fast=1e-2", "time.step=20000"],
    ],
)
@pytest.mark.long
def test_ranks_and_restarts_agree(tmp_path, sets):
    """The pulse of carbon ends after the restart."""
    sets = ["time.end='6 * day'", "output.every='3 * day'", *sets]
    summary = assert_ranks_and_restarts_agree(tmp_path, REACTIONS / "site.toml", sets, 3)
    for table in summary["solutes"].values():
        assert table["budget"]["error"] < 1e-10 and table["min"] >= 0


def test_equal_materials_share_their_matrices(solve):
    """The daughters are there from the start, so that none is flushed as fast as it is made."""
    case = manual_case("A decay chain"), "time={end=1, step=0.05}", "transport.initial=1"
    alike, unlike = solve(*case), solve(*case, "solute.TCE.retardation=3")
    assert [run.summary["transport"]["setups"] for run in (alike, unlike)] == [1, 2]


def test_a_parameter_called_c_stays_one(solve):
    sets = "parameters.c=3", "region.pool.solute_source='c'", "time.end=2"
    assert solve(POOL, *sets).summary["probes"]["p"]["concentration"] == pytest.approx(6)


@pytest.mark.long
def test_a_slow_reaction_is_judged_too(solve):
    """In still water the error is the reaction's alone, and it follows the tolerance."""
    laws, initial, end = BATCHES["predators"]
    found = readings(batch(solve, laws, initial, end, "time.tolerance=1e-7")).ravel()
    assert found == pytest.approx(by_scipy(laws, initial, end), abs=2.5e-5)


@pytest.mark.long
def test_reactions_in_3d(solve):
    sets = [
        "mesh={box=[[0, 0, 0], [400, 1, 1]], cells=[40, 1, 1], shape='prism'}",
        "discretization.degree=2",
    ]
    sets += ["probes={near=[20, 0.5, 0.5]}", "time.step=10"]
    found = readings(solve(manual_case("A decay chain"), *sets))
    assert found.ravel() == pytest.approx([43.00263, 26.542561, 9.667733], abs=0.1)


def test_editing_a_reaction_compiles_nothing(solve):
    batch(solve, *BATCHES["seed"])
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "brinkflow"
    before = sorted(cache.rglob("*"))
    result = batch(solve, *BATCHES["robertson"])
    assert before and sorted(cache.rglob("*")) == before
    assert isinstance(result, brinkflow.Result) and list(result.solutes) == ["a", "b", "c"]
