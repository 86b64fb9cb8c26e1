"""An installation that cannot work says so, and names the cure."""

import os
import shutil
import sys

import pytest
from support import CASES, LAKE, assert_same_results, brinkflow_command, execute, launcher, long

import brinkflow
from brinkflow.casefile.load import read_case

SITE = CASES / "site.toml"
SHORT = "time={end=0.05, step=0.05}"
NO_MUMPS = "PETSc.Sys = type('Sys', (PETSc.Sys,), {'hasExternalPackage': lambda name: False})"


def command_after(change, *arguments, **options):
    """Run the command after `change`, a statement that disguises DOLFINx or PETSc."""
    script = (
        "import importlib.util, sys, numpy\n"
        "if importlib.util.find_spec('dolfinx_solver'): import dolfinx_solver\n"
        f"import dolfinx; from petsc4py import PETSc; {change}\n"
        "import brinkflow.cli; sys.exit(brinkflow.cli.main())"
    )
    return execute([sys.executable, "-c", script, *map(str, arguments)], **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("dolfinx.__version__ = '0.10.0'", "needs DOLFINx 0.11 with petsc4py, and this is DOLFINx"),
        ("sys.modules['petsc4py.PETSc'] = None", "cannot import it"),
        ("PETSc.ScalarType = numpy.complex128", "built for complex128"),
        (NO_MUMPS, "needs a PETSc with MUMPS"),
    ],
)
def test_check_refuses_a_wrong_installation(change, message):
    said = command_after(change, "check", SITE, status=1).stderr
    assert message in said and 'pip install ".[binary]"' in said


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["--help"], 0),
        (["run", "--help"], 0),
        (["demo"], 0),
        (["run", "missing.toml"], 2),
        (["run", SITE, "--set", "time.ends=1"], 2),
        (["check", LAKE, "--set", "region.lake.viscosity=-1"], 2),
    ],
)
def test_answers_that_load_no_dolfinx(tmp_path, arguments, status):
    line = [sys.executable, "-X", "importtime", "-m", "brinkflow", *arguments]
    loaded = execute(line, status, cwd=tmp_path).stderr
    assert "brinkflow.cli" in loaded
    assert not [name for name in ("dolfinx", "petsc4py", "basix", " ufl") if name in loaded]


def test_programs_may_import_petsc_after_the_package():
    names = "from petsc4py import PETSc; import dolfinx; from brinkflow import *"
    script = (
        f"import brinkflow; {names}; print(run.__name__, Case.__name__, 'run' in dir(brinkflow))"
    )
    assert execute([sys.executable, "-c", script]).stdout.split() == ["run", "Case", "True"]


def test_one_rank_alone_may_run_a_case_and_keeps_its_signal_handlers(tmp_path):
    script = f"""
import signal, brinkflow
from mpi4py import MPI
signal.signal(signal.SIGHUP, lambda *_: print("handled", flush=True))
if MPI.COMM_WORLD.rank == 0:
    print(brinkflow.run({str(SITE)!r}, comm=MPI.COMM_SELF, quiet=True).summary["ranks"])
    signal.raise_signal(signal.SIGHUP)
MPI.COMM_WORLD.Barrier()
"""
    for ranks in 1, 2:
        done = execute([*launcher(ranks), sys.executable, "-c", script], cwd=tmp_path, timeout=90)
        assert done.stdout.split() == ["1", "handled"]


def test_the_block_solver_asks_for_no_mumps():
    done = command_after(NO_MUMPS, "check", SITE, "--set", "solver.flow=fieldsplit")
    assert "is valid" in done.stdout


@pytest.mark.long
def test_a_damaged_cache_is_built_again(tmp_path):
    cache = tmp_path / "cache" / "brinkflow"
    environment = os.environ | {"XDG_CACHE_HOME": str(cache.parent)}

    def run(name, ranks):
        arguments = ("run", SITE, "--output", tmp_path / name)
        return brinkflow_command(*arguments, sets=[SHORT], ranks=ranks, env=environment).stderr

    run("a", 1)
    purged, cut, zeroed, *_ = sorted(cache.iterdir())
    shutil.rmtree(purged)
    purged.mkdir()
    os.truncate(next(cut.glob("*.so")), 1000)
    library = next(zeroed.glob("*.so"))
    library.write_bytes(bytes(library.stat().st_size))
    assert run("b", 2).count("Compiling") == 3
    assert_same_results(tmp_path / "a", tmp_path / "b")
    assert "Compiling" not in run("c", 1)


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_mumps_gives_its_own_reason(tmp_path, ranks):
    sets = [SHORT, "mesh.refine=3", "solver.petsc.mat_mumps_icntl_23=1"]
    said = brinkflow_command("run", SITE, sets=sets, ranks=ranks, cwd=tmp_path, status=1).stderr
    assert "MUMPS failed in the flow solve, with INFOG(1) = -" in said and "memory" in said
    assert "materials" not in said and said.count("error:") == 1


def test_petsc_flags_and_tolerances(tmp_path):
    def run(options):
        sets = [SHORT, f"solver.petsc={{ {options} }}"]
        return brinkflow_command("run", SITE, "--quiet", sets=sets, cwd=tmp_path)

    done = run("ksp_monitor = true, ksp_rtol = 1e-12")
    assert "KSP Residual norm" in done.stdout and not done.stderr
    done = run("ksp_monitor = false, ksp_view = false")
    assert not done.stdout + done.stderr and os.listdir(tmp_path) == ["site.out"]


def test_true_is_left_alone_in_strings(write):
    case = read_case(
        write("""
        mesh.file = "wall=True,n=4.geo"  # it's = True
        region.'a=FALSE#'.where = '''x
        =True
        '''
        probes."\\"=True}" = [0, 0]
        transport = { limiter = False}
        """)
    )
    assert case.mesh.file == "wall=True,n=4.geo" and "=True\n" in case.region["a=FALSE#"].where
    assert list(case.probes) == ['"=True}'] and case.transport == brinkflow.Transport(limiter=False)
