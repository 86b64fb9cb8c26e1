"""Which linear solvers large meshes get, and that they agree with the direct solver."""

import logging
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import (
    ROOT,
    assert_same_results,
    brinkflow_command,
    execute,
    launcher,
    long,
    summary_of,
)

from brinkflow.solver.flow import choice
from brinkflow.solver.transport import methods

#: A square kilometre at map coordinates, in SI units, with six decades of conductivity.
SITE = """
parameters = { n = 32, D = 1e-9 }
mesh = { rectangle = [[500000, 6000000], [501000, 6001000]], cells = ["n", "n"] }
boundary = { left = { pressure = 110, concentration = 1 }, right.pressure = 100 }
time = { end = 3e10, step = 1e10 }
[region.sand]
where = 1
model = "darcy"
conductivity = "1e-5 * 10 ** (3 * sin(x / 97) * cos(y / 61))"
porosity = 0.3
dispersivity = [10, 1]
diffusion = "D"
"""
#: The command, with every mesh counted as large, and nothing to fall back on after multigrid.
AS_IF_LARGE = """
import sys, brinkflow.cli
from brinkflow.solver.flow import choice
from brinkflow.solver.transport import face_solver, methods
choice._CHEAP[2], choice._PATIENCE, methods._CHEAP_FACTORS[2] = (1, 1), (1e3, 1e3), 0
face_solver.methods = lambda *given: [*methods.methods(*given)[:-2], None]
sys.exit(brinkflow.cli.main())
"""


@pytest.mark.parametrize("ranks", [1, long(2)])
@pytest.mark.parametrize(("diffusion", "step"), [(1e-9, 1e10), (1e-3, 3e7)])
def test_multigrid_gives_what_factors_give(solve, write, tmp_path, ranks, diffusion, step):
    sets = [f"parameters.D={diffusion}", "parameters.n=48", f"time={{end={3 * step}, step={step}}}"]
    direct = solve(SITE, *sets).summary
    line = [*launcher(ranks), sys.executable, "-c", AS_IF_LARGE, "run", write(SITE), "--output"]
    execute([*line, tmp_path / "large", *(f"--set={each}" for each in sets)])
    found = summary_of(tmp_path / "large")
    assert direct["flow"]["iterations"] < 5 < found["flow"]["iterations"]
    assert found["flow"]["imbalance"] < 1e-11 and found["transport"]["budget"]["error"] < 1e-10
    assert_same_results(tmp_path / "out", tmp_path / "large")


@pytest.mark.parametrize("diffusion", [1e-9, 1e-5, 1e-3])
@pytest.mark.parametrize("n", [48, 96])
def test_long_steps_take_few_sweeps_without_factors(solve, monkeypatch, figure, n, diffusion):
    """Without multigrid their number would grow with the cells along a side."""
    monkeypatch.setitem(methods._CHEAP_FACTORS, 2, 0)
    sets = f"parameters.D={diffusion}", "region.sand.conductivity=1e-5", "time.step=3e9"
    solute = solve(SITE, *sets, f"parameters.n={n}").summary["transport"]
    assert figure("sweeps a step", solute["sweeps"] / solute["steps"]) < 35
    assert solute["budget"]["error"] < 1e-9


@pytest.mark.long
def test_more_ranks_take_no_more_sweeps(solve, tmp_path):
    """The water crosses the partition's borders both ways, and the solute is everywhere."""
    case = ROOT / "benchmarks" / "cases" / "aquifer.toml"
    sets = ["parameters.n=8", "time={end=54, step=27}", "transport.initial='2 + sin(x * y / 300)'"]
    alone = solve(case, *sets).summary["transport"]
    brinkflow_command("run", case, "--output", tmp_path / "four", ranks=4, sets=sets)
    assert summary_of(tmp_path / "four")["transport"]["sweeps"] <= 1.1 * alone["sweeps"]
    assert_same_results(tmp_path / "out", tmp_path / "four")


def test_multigrid_that_stalls_gives_way_at_once(solve, monkeypatch, caplog):
    """Its smoother cannot bear this anisotropy. The flow is uniform, which the spaces hold."""
    monkeypatch.setitem(choice._CHEAP, 2, (250, 0))
    sets = "parameters.n=64", "region.sand.conductivity=[[1e-9, 0], [0, 1e-3]]", "time.end=1e10"
    with caplog.at_level(logging.INFO, "brinkflow"):
        flow = solve(SITE, *sets).summary["flow"]
    [record] = [each for each in caplog.records if "direct solver" in each.message]
    assert record.levelno == logging.INFO and flow["iterations"] < 10
    assert flow["boundary_flux"]["right"] == pytest.approx(1e-8, rel=1e-7)


@pytest.mark.parametrize(
    ("cells", "ranks", "wet", "aspect", "varies", "by_multigrid"),
    [
        (1e4, 1, 0, 1, False, False),
        (25e4, 1, 0, 1, False, True),
        (25e4, 1, 0, 30, False, False),
        (25e4, 1, 0, 1, True, False),
        (25e4, 1, 0.5, 1, False, False),
        (25e4, 64, 0.5, 1, False, True),
        (1e3, 64, 0.5, 1, False, False),
    ],
)
def test_the_choice_in_2d(monkeypatch, cells, ranks, wet, aspect, varies, by_multigrid):
    """For quadrilaterals at degree 1, as one rank of many sees the sums over all."""
    monkeypatch.setattr(choice, "reduce", lambda comm, values: values)
    costs, subcells = object.__new__(choice.FlowCosts), int(4 * cells)
    costs._mesh = SimpleNamespace(
        dim=2,
        comm=SimpleNamespace(size=ranks),
        counts=SimpleNamespace(cells=cells, subcells=subcells),
        brinkman=np.arange(subcells) < wet * subcells,
        aspects=np.full(int(cells), aspect),
    )
    costs._modes, costs.factors_fit = 2, True
    costs.by_columns = lambda problem: False
    costs.factors = 24 * np.log2(subcells / 2) * subcells * (1 + 8 * wet)
    problem = SimpleNamespace(
        flow_solver="auto", petsc={}, repeats_flow=varies, has_free_boundaries=False
    )
    assert (costs.iteration_budget(problem) > 0) == by_multigrid
