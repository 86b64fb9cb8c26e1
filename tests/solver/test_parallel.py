"""The number of ranks changes nothing."""

import functools
import os
import subprocess
import sys

import pytest
from support import (
    CASES,
    LAKE,
    assert_same_results,
    brinkflow_command,
    demo,
    execute,
    launcher,
    long,
    run_many,
)

SITE = CASES / "site.toml"
JOBS = {
    "adaptive and limited": (SITE, ["time.end=0.3"]),
    "degree 3 with long steps": (SITE, ["discretization.degree=3", "time.step=0.25"]),
    "refined after distribution": (SITE, ["mesh.refine=3", "time={end=0.1, step=0.05}"]),
    "the paper's variant": (demo("example2"), ["time.end=0.01"]),
    "the lake": (LAKE, ["mesh.parameters.n=24", "time.step=0.5"]),
    "tight ground": (
        LAKE,
        ["mesh.parameters.n=8", "region.aquifer.conductivity=1e-20", "time.step=3"],
    ),
    "one cell": (
        CASES / "column.toml",
        ["mesh.cells=[1, 1]", "boundary.left.concentration=1", "time.step=500"],
    ),
    "two cells": (CASES / "cavity.toml", ["mesh.cells=[2, 1]"]),
    "fieldsplit": (
        LAKE,
        ["mesh.parameters.n=24", "solver.flow=fieldsplit", "time={end=0.1, step=0.1}"],
    ),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return folder, functools.cache(lambda ranks: run_many(folder, JOBS.values(), ranks))


def numbers(table, path=""):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        if isinstance(value, dict | list):
            yield from numbers(value, f"{path}{key}.")
        elif key not in ("version", "ranks", "iterations", "sweeps") and not path.startswith(
            "seconds"
        ):
            yield f"{path}{key}", value


@pytest.mark.parametrize("ranks", [2, long(3)])
@pytest.mark.parametrize("name", JOBS)
def test_ranks_agree(runs, name, ranks):
    folder, summaries = runs
    index = list(JOBS).index(name)
    one, many = summaries(1)[index], summaries(ranks)[index]
    assert many["ranks"] == ranks
    tolerance = 1e-6 if name == "fieldsplit" else 1e-8
    assert_same_results(folder / f"jobs-1-{index}", folder / f"jobs-{ranks}-{index}", tolerance)
    if name == "fieldsplit":
        assert many["flow"]["iterations"] <= 60 and many["flow"]["imbalance"] < 1e-8
    elif name != "the paper's variant":  # whose plume has no mass to take moments of
        assert dict(numbers(many)) == pytest.approx(dict(numbers(one)), rel=1e-8, abs=1e-11)


def test_functions_serve_dolfinx_on_any_communicator(write, tmp_path):
    script = f"""
import brinkflow, ufl
from dolfinx import fem, io
from mpi4py import MPI
world = MPI.COMM_WORLD
for comm, output in ((world, "all"), (MPI.COMM_SELF, f"own{{world.rank}}")):
    result = brinkflow.run("{CASES / "corner.toml"}", output, comm, quiet=True)
    mesh = result.velocity.function_space.mesh
    outflow = ufl.dot(result.velocity, ufl.FacetNormal(mesh)) * ufl.ds
    assert abs(comm.allreduce(fem.assemble_scalar(fem.form(outflow)))) < 1e-12
    assert abs(comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.ds(mesh)))) - 8) < 1e-12
    with io.XDMFFile(comm, f"{{output}}/own.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(result.region)
"""
    execute([*launcher(2), sys.executable, write(script, "use.py")], cwd=tmp_path)
    assert_same_results(tmp_path / "all", tmp_path / "own1")


def test_a_crash_on_one_rank_ends_them_all(write, tmp_path):
    script = f"""
import brinkflow
from brinkflow.solver.models import transient
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    transient.TransientRun.advance = None
brinkflow.run("{CASES / "corner.toml"}", "out")
"""
    line = [*launcher(2), sys.executable, write(script, "crash.py")]
    assert subprocess.run(line, cwd=tmp_path, capture_output=True, timeout=60).returncode != 0
    assert not (tmp_path / "out" / "summary.json").exists()


def test_a_launcher_from_another_mpi_is_noticed(tmp_path):
    environment = os.environ | {"OMPI_COMM_WORLD_SIZE": "4"}
    done = brinkflow_command("run", SITE, status=2, env=environment, cwd=tmp_path)
    assert "the launcher started 4 processes, but each is alone" in done.stderr
    done = brinkflow_command(
        "run", SITE, status=2, env=environment | {"PMIX_RANK": "0"}, cwd=tmp_path
    )
    assert "the launcher is Open MPI's" in done.stderr
    assert not list(tmp_path.iterdir())
