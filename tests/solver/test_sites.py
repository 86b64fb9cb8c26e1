"""Real sites, in their own units, on one rank and on two."""

import math

import numpy as np
import pytest
import sites
from support import CASES, demo, history_of, long, run_many

from brinkflow import InputError
from brinkflow.casefile.load import read_case

NUMERICS = CASES / "numerics"
SEEPAGE = 200 * 1e-10 * 9810 / 30  # under a lake that stands 1 m above the head 30 m down
SHORT = ("output.times=[]",)
SLOWER = ("region.clay.conductivity=1e-21", "time.end=1")
LATER = 'region.sand.solute_source="exp(-((x - 520) / 2)^2 - ((t - 1000) / 2)^2)"'
RUNS = {
    **{case.stem: (case, SHORT) for case in sorted(NUMERICS.glob("*.toml"))},
    "two-rank-budget": (NUMERICS / "two-rank-budget.toml", ()),
    "tighter-clay": (NUMERICS / "lake-on-clay.toml", SLOWER),
    "slip": (NUMERICS / "lake-with-gravity.toml", (*SHORT, "interface.beavers_joseph=1")),
    "one-row": (NUMERICS / "still-lake.toml", (*SHORT, "mesh.cells=[40,1]")),
    "other-pulse": (NUMERICS / "local-pulse.toml", (*SHORT, LATER)),
    "unlimited-front": (NUMERICS / "standing-front.toml", (*SHORT, "transport.limiter=false")),
    "well": (demo("well"), ()),
    "pond": (demo("pond"), SHORT),
}
#: Other files follow these flows in time to their ends. Here a few steps show that they balance.
BRIEF = {"tidal-canal", "sea-in-time", "restart-storage", "recharge-and-leak", "still-lake-stalls"}
#: Ranks wait for each other many times in a step, so on two only these choose their own steps.
WHOLE_ON_TWO = {
    *("two-rank-budget", "lake-with-gravity", "slip", "still-lake", "one-row"),
    *("fracture", "sealed-clay", "local-pulse", "well-rate"),
}


def in_a_few_steps(case, sets):
    time = read_case(case, sets).time
    if time is None:
        return case, sets
    return case, (*sets, f"time.end='({time.end}) / 100'", f"time.step='({time.end}) / 300'")


def run_all(folder, ranks, brief):
    """Gives a function for each run's summary and its history."""
    jobs = [in_a_few_steps(*job) if name in brief else job for name, job in RUNS.items()]
    outcomes = run_many(folder, jobs, ranks)

    def run(name):
        index = list(RUNS).index(name)
        output, summary = folder / f"jobs-{ranks}-{index}", outcomes[index]
        return summary, history_of(output) if "transport" in summary else None

    return run


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return run_all(tmp_path_factory.mktemp("sites"), 1, BRIEF)


@pytest.fixture(scope="module", params=[1, long(2)], ids=["1 rank", "2 ranks"])
def run(request, tmp_path_factory):
    if request.param == 1:
        return request.getfixturevalue("alone")
    return run_all(tmp_path_factory.mktemp("sites"), 2, RUNS.keys() - WHOLE_ON_TWO)


def test_all_runs_balance(run, figure):
    for name in set(RUNS) - {"thin-cells"}:
        summary, history = run(name)
        assert summary["flow"]["imbalance"] < 1e-10, name
        assert not history or summary["transport"]["budget"]["error"] < 1e-10, name
    figure("two-rank-budget", run("two-rank-budget")[0]["transport"]["budget"]["error"])
    assert run("two-rank-budget")[0]["transport"]["budget"]["error"] < 1e-13
    pond = run("pond")[0]
    figure("pond", (pond["flow"]["imbalance"], pond["transport"]["budget"]["error"]))


@pytest.mark.parametrize(
    ("name", "inlet", "flux"),
    [
        ("lake-on-clay", "top", 2e-8),
        ("tighter-clay", "top", 2e-16),
        ("lake-with-gravity", "top", SEEPAGE),
        ("slip", "top", SEEPAGE),
        ("lake-under-lid", "stream", SEEPAGE),
    ],
)
def test_a_lake_seeps_by_darcys_law(run, figure, name, inlet, flux):
    flow = run(name)[0]["flow"]
    fluxes = flow["boundary_flux"]
    found = np.array([-fluxes[inlet], flow["interface_flux"], fluxes["bottom"]]) / flux
    assert figure("error", abs(found - 1).max()) < 1e-7
    assert inlet == "top" or abs(fluxes["top"]) < 1e-7 * flux


@pytest.mark.parametrize("name", ["lake-with-gravity", "slip"])
def test_solute_enters_a_lake_with_its_water(run, name):
    assert run(name)[1]["inflow"][-1] == pytest.approx(SEEPAGE * 3.156e7, rel=1e-7)


def test_a_lake_over_a_lens_loses_no_water(run, figure):
    fluxes = run("lake-and-lens")[0]["flow"]["boundary_flux"]
    assert figure("error", abs(fluxes["surface"] / fluxes["far"] + 1)) < 1e-7


@pytest.mark.parametrize("name", ["still-lake", "one-row"])
def test_a_still_lake_stays_still(run, name):
    summary, history = run(name)
    assert summary["probes"]["lake"]["velocity"] == [0, 0]
    assert summary["probes"]["lake"]["pressure"] == pytest.approx(0.8 * 9810)
    assert summary["transport"]["centroid"] == pytest.approx([100, 2.5], rel=1e-9)
    assert history["mass"] == pytest.approx(50, rel=1e-9)


def test_cells_that_are_too_thin_are_right_or_refused(run):
    outcome = run("thin-cells")[0]
    if isinstance(outcome, str):
        assert "13,333 times longer than wide" in outcome and "within 2,000:1" in outcome
    else:
        assert outcome["flow"]["boundary_flux"]["right"] == pytest.approx(2.25e-7, rel=1e-6)


def test_no_solute_enters_tight_ground(run, figure):
    summary, history = run("fracture")
    outlet = history["boundary.out"][-1] / summary["flow"]["boundary_flux"]["out"]
    found = figure("fracture: c, mass", (outlet, history["mass"][-1]), (1, 0.01))
    assert found == pytest.approx((1, 0.01), rel=2e-3)
    summary, history = run("sealed-clay")
    outlet = history["boundary.right"][-1] / summary["flow"]["boundary_flux"]["right"]
    found = figure("clay: c, decayed", (outlet, history["decayed"][-1]), (1, 0))
    assert found == pytest.approx((1, 0), abs=1e-6)


def test_a_well_on_a_contact_draws_from_the_sand(run, figure):
    assert -1.2 < figure("head", run("well-on-contact")[0]["probes"]["well"]["pressure"]) < -0.8


@pytest.mark.parametrize(
    ("name", "after", "background", "way"),
    [("pulse-on-background", 0, 35, 80), ("late-pulse", 300, 0, 80), ("early-slug", 0, 0, 69)],
)
def test_a_slug_of_length_2_has_its_peak(alone, figure, name, after, background, way):
    history, expected = alone(name)[1], math.erf(1 / math.sqrt(4 * 0.1 * way))
    peak = history["probe.p"][history["time"] > after].max() - background
    assert figure("peak", peak, expected) == pytest.approx(expected, rel=0.01)


def test_far_probes_read_the_front_of_the_plume(alone, figure):
    history, expected = alone("far-probe")[1], [9.22e-3, 8.22e-5, 1.97e-6]
    found = [history[f"probe.x{x}"][-1] for x in (400, 450, 480)]
    assert figure("probes", found, expected) == pytest.approx(expected, rel=0.1)


def test_a_short_local_source_is_seen(run, alone, figure):
    found = [run("local-pulse")[1]["sources"][-1], alone("other-pulse")[1]["sources"][-1]]
    assert figure("sources", found, 40 * math.pi) == pytest.approx([40 * math.pi] * 2, rel=0.03)


def test_a_steady_rate_is_that_of_the_budget(run, figure):
    history = run("well-rate")[1]
    assert figure("rate", history["well.e"][-1], 1) == pytest.approx(1, rel=1e-6)
    assert np.diff(history["sinks"])[-1] / np.diff(history["time"])[-1] == pytest.approx(1)


def test_the_step_grows_at_a_standing_front(alone, figure):
    times, unlimited = alone("standing-front")[1]["time"], alone("unlimited-front")[1]["time"]
    assert figure("steps", len(times) - 1, len(unlimited) - 1) <= 1.5 * (len(unlimited) - 1)
    assert np.diff(times)[-1] > 1000


def test_the_well_demo_reads_as_with_short_steps(alone, figure):
    history, expected = alone("well")[1], [1.60e-5, 1.46e-5]
    found = np.interp([725 * 86400, 750 * 86400], history["time"], history["probe.well"])
    assert figure("probe", found, expected) == pytest.approx(expected, rel=0.1)
    assert (np.diff(history["probe.well"][-8:]) < 0).all()


@pytest.mark.parametrize("limiter", ["true", "false"])
def test_a_source_that_takes_too_much_is_refused(solve, caplog, limiter):
    sets = (*SHORT, "region.gel.decay=0", f"transport.limiter={limiter}", "time.end=300")
    solve(
        NUMERICS / "oxygen.toml", *sets, "region.gel.solute_source=-1e-5", "transport.initial=0.2"
    )
    assert not caplog.text
    sets += ("region.gel.solute_source=-5e-3", "transport.initial=0.2")
    with pytest.raises(InputError, match=r"gel.solute_source: .* below zero by t = "):
        solve(NUMERICS / "oxygen.toml", *sets)


@pytest.mark.parametrize(
    ("ranks", "seeds"),
    [
        (1, range(60)),
        (2, range(60, 76)),
        long(1, range(76, 940)),
        long(2, range(940, 1000)),
        long(3, range(1000, 1012)),
    ],
    ids=str,
)
def test_layered_sites_have_their_closed_forms(tmp_path, write, figure, ranks, seeds):
    drawn = {seed: sites.draw(seed) for seed in seeds}
    jobs = [(write(site.text, f"{seed}.toml"), ()) for seed, site in drawn.items()]
    outcomes = dict(zip(seeds, run_many(tmp_path, jobs, ranks), strict=True))
    faults = {seed: sites.faults(site, outcomes[seed]) for seed, site in drawn.items()}
    assert not {seed: found for seed, found in faults.items() if found}
    beyond = sum(not site.within_limits for site in drawn.values())
    figure("refused", sum(isinstance(o, str) for o in outcomes.values()), f"{beyond} beyond limits")
