"""The multigrid by columns: its iterations on flat cells, and that it gives what factors give."""

import logging
import sys

import pytest
from mpi4py import MPI
from support import (
    ROOT,
    assert_same_results,
    brinkflow_command,
    execute,
    launcher,
    long,
    summary_of,
)

from brinkflow.casefile.load import read_case
from brinkflow.casefile.resolve import resolve
from brinkflow.core.errors import SolveError
from brinkflow.forms.elements import Elements
from brinkflow.meshes.build import build_mesh
from brinkflow.solver.flow import choice, column_solver

sys.path.insert(0, str(ROOT / "benchmarks"))
from layers import SOLUTE, write_site

BLOCK, DIRECT = "solver.flow=fieldsplit", "solver.flow=direct"
#: Four layers of 0.5 m, under cells of 150 m. Each is a hundred times tighter than the one above.
LAYERS = """
boundary = { left.pressure = 1, right.pressure = 0 }
solver.flow = "fieldsplit"
[region.ground]
where = 1
model = "darcy"
conductivity = "1e-9 * 100 ** ((UP > 0.5) + (UP > 1) + (UP > 1.5))"
"""
SLAB = "mesh = { box = [[5e5, 6e6, 0], [500600, 6000450, 2]], cells = [4, 3, 4] }"
SLAB += LAYERS.replace("UP", "z")
SECTION = "mesh = { rectangle = [[5e5, 0], [506000, 2]], cells = [40, 4] }"
SECTION += LAYERS.replace("UP", "y")
#: The command, in which the transport has only the cycle by columns.
BY_COLUMNS = """
import sys, brinkflow.cli
from brinkflow.solver.transport import face_solver, methods
methods._CHEAP_FACTORS[3] = 0
face_solver.methods = lambda *given: [methods.methods(*given)[-3], None]
sys.exit(brinkflow.cli.main())
"""


def assert_same_flow(found, direct):
    scale = max(map(abs, direct["flow"]["boundary_flux"].values()))
    expected = pytest.approx(direct["flow"]["boundary_flux"], abs=1e-8 * scale)
    assert found["flow"]["boundary_flux"] == expected
    assert found["flow"]["imbalance"] < 1e-11


@pytest.mark.parametrize(
    ("case", "shape", "more", "width_over_length"),
    [
        (SLAB, "prism", "mesh.refine=0", 0.75),
        (SLAB, "hexahedron", "mesh.refine=0", 0.75),
        (SECTION, "quadrilateral", "mesh.refine=1", 1 / 6000),
        (SECTION, "triangle", "discretization.degree=2", 1 / 6000),
        long(SLAB, "hexahedron", "mesh.refine=1", 0.75),
        long(SLAB, "tetrahedron", "mesh.refine=0", 0.75),
        long(SLAB, "prism", "discretization.degree=2", 0.75),
    ],
    ids=lambda value: value if len(str(value)) < 30 else "",
)
def test_layers_conduct_side_by_side(solve, figure, case, shape, more, width_over_length):
    flow = solve(case, f"mesh.shape={shape}", more).summary["flow"]
    transmissivity = 0.5 * (1e-9 + 1e-7 + 1e-5 + 1e-3)
    expected = transmissivity * width_over_length
    assert flow["boundary_flux"]["right"] == pytest.approx(expected, rel=1e-9)
    assert 5 < figure("iterations", flow["iterations"]) <= 40


@pytest.mark.parametrize(
    ("site", "sets"),
    [
        ({}, []),
        ({"shape": "hexahedron", "seed": 1}, []),
        ({"lake": True}, ["fluid.inertia=false"]),
    ],
    ids=["prisms", "hexahedra cut anyhow", "lake"],
)
def test_sloping_layers_take_few_iterations(solve, tmp_path, figure, site, sets):
    case = write_site(tmp_path, n=6, layers=4, **site)
    found, direct = (solve(case, how, *sets).summary for how in (BLOCK, DIRECT))
    assert 5 < figure("iterations", found["flow"]["iterations"]) <= 40
    assert_same_flow(found, direct)


@pytest.mark.long
def test_four_ranks_take_no_more_iterations(solve, tmp_path):
    case = write_site(tmp_path, n=6, layers=6)
    alone = solve(case, BLOCK).summary
    brinkflow_command("run", case, "--output", tmp_path / "four", ranks=4, sets=[BLOCK])
    found = summary_of(tmp_path / "four")
    assert found["flow"]["iterations"] <= min(40, alone["flow"]["iterations"] + 4)
    assert_same_flow(found, alone)


@pytest.mark.parametrize("lake", [False, long(True)])
def test_a_water_table_takes_the_block_solver(solve, tmp_path, caplog, lake):
    case = write_site(tmp_path, n=3, layers=4, aspect=30, decades=3, unconfined=True, lake=lake)
    found, direct = (solve(case, how).summary for how in (BLOCK, DIRECT))
    assert "direct solver" not in caplog.text
    assert found["flow"]["iterations"] > 2 * direct["flow"]["iterations"]
    assert_same_flow(found, direct)
    assert found["wells"]["supply"] == pytest.approx(direct["wells"]["supply"], rel=1e-7)


def test_newton_goes_on_with_factors_where_multigrid_fails(solve, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(column_solver, "_MAX_ITERATIONS", 1)
    case = write_site(tmp_path, n=3, layers=4, aspect=30, decades=3, unconfined=True)
    found, direct = (solve(case, how).summary for how in (BLOCK, DIRECT))
    [record] = [each for each in caplog.records if "direct solver" in each.message]
    assert record.levelno == logging.WARNING
    assert_same_flow(found, direct)


def test_factors_that_do_not_fit_are_not_tried(solve, monkeypatch):
    monkeypatch.setattr(column_solver, "_MAX_ITERATIONS", 1)
    monkeypatch.setattr(choice, "total_memory", lambda comm: 0)
    with pytest.raises(SolveError, match="the flow solve did not converge"):
        solve(SLAB, "mesh.shape=prism")


@pytest.mark.parametrize(
    ("cells", "unconfined", "by_multigrid"),
    [
        ([6, 6, 4], False, False),
        ([6, 6, 4], True, False),
        ([24, 24, 8], False, True),
        ([16, 16, 8], True, True),
    ],
)
def test_auto_takes_multigrid_for_a_large_site(write, cells, unconfined, by_multigrid):
    sets = [f"mesh.cells={cells}", "mesh.shape=prism", "solver.flow=auto"]
    sets += ["units={length='m', time='s'}", f"region.ground.unconfined={str(unconfined).lower()}"]
    problem = resolve(read_case(write(SLAB), sets))
    costs = choice.FlowCosts(build_mesh(problem, MPI.COMM_SELF), Elements(3, 1))
    settings = costs.settings(problem)
    assert settings.by_columns and settings.uses_multigrid == by_multigrid


@pytest.mark.long
@pytest.mark.parametrize(("ranks", "reacts"), [(1, True), (2, False)])
def test_a_steady_plume_by_columns(solve, tmp_path, figure, ranks, reacts):
    case = write_site(tmp_path, n=4, layers=4, decades=2)
    sets = [*SOLUTE, *(f"region.layer{k}.diffusion=1e-7" for k in range(4))]
    if reacts:
        sets += [
            "solute.a.solute_source='1e-6 * (b - a)'",
            "solute.b.solute_source='1e-6 * (a - 2 * b)'",
        ]
    solve(case, *sets)
    line = [*launcher(ranks), sys.executable, "-c", BY_COLUMNS, "run", case, "--output"]
    execute([*line, tmp_path / "columns", *(f"--set={each}" for each in sets)])
    work = summary_of(tmp_path / "columns")["transport"]
    assert 5 < figure("sweeps a matrix", work["sweeps"] / work["setups"]) < 100
    assert_same_results(
        tmp_path / "out", tmp_path / "columns", 1e-5
    )  # the flux across flat cells is the worst
