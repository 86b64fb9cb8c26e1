"""Brinkflow on a cluster and in a container: signals, failures on one rank, limits and caches."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest
from mpi4py import MPI
from support import brinkflow_command, command_line, execute, launcher, long, summary_of

from brinkflow import BrinkflowError, InputError
from brinkflow.forms import compiler
from brinkflow.meshes import capacity

SAND = """
mesh = { rectangle = [[0, 0], [2, 1]], cells = [8, 4] }
region.sand = { where = "1", model = "darcy", conductivity = 1 }
boundary.left = { pressure = 1, concentration = 1 }
boundary.right.pressure = 0
"""
GIB = 2**30


def signalled(line, folder, sign, number, target=lambda run: run.pid):
    """The status and messages of a run that gets a signal once the file `sign` is there."""
    options = {"cwd": folder, "stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(line, **options) as run:
        try:
            while not (folder / "case.out" / sign).exists():
                assert run.poll() is None, run.stderr.read()
                time.sleep(0.002)
            os.kill(target(run), number)
            said = run.communicate(timeout=120)[1]
        finally:
            run.kill()
    return run.returncode, said


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_a_run_under_nohup_outlives_the_logout(write, tmp_path, ranks):
    sets = ["time={end=1, step=1e-3}", "output.times=[1]"]
    line = ["nohup", *command_line("run", write(SAND), "--quiet", sets=sets, ranks=ranks)]
    assert signalled(line, tmp_path, "checkpoint.h5", signal.SIGHUP) == (0, "")
    assert summary_of(tmp_path / "case.out")["transport"]["time"] == 1


def test_without_nohup_a_logout_is_no_crash(write, tmp_path):
    line = command_line("run", write(SAND), "--quiet", sets=["time={end=100, step=1e-3}"])
    line = ["env", "--default-signal=HUP", *line]
    assert signalled(line, tmp_path, "checkpoint.h5", signal.SIGHUP) == (-signal.SIGHUP, "")


def test_nohup_holds_for_a_program_that_starts_mpi_itself():
    script = "from mpi4py import MPI; from brinkflow import run; import signal as s"
    done = execute(["nohup", sys.executable, "-c", f"{script}; s.raise_signal(s.SIGHUP); print(1)"])
    assert done.stdout == "1\n"


def test_as_process_1_a_steady_run_ends_at_sigterm(write, tmp_path):
    alone = ["unshare", "--pid", "--kill-child", "--mount-proc"]
    alone += ["--map-root-user"] * (os.geteuid() != 0)
    if not shutil.which("unshare") or subprocess.run([*alone, "true"]).returncode:
        pytest.skip("this user cannot make a process 1")
    line = [*alone, *command_line("run", write(SAND), "--quiet", sets=["mesh.cells=[120, 120]"])]

    def child(run):
        return int(Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text())

    assert signalled(line, tmp_path, "brinkflow.files", signal.SIGTERM, child) == (143, "")
    assert not (tmp_path / "case.out" / "summary.json").exists()


@pytest.mark.parametrize("solver", ["flow", long("transport")])
def test_a_petsc_error_on_one_rank_ends_them_all(write, tmp_path, solver):
    """Rank 0 alone opens a monitor's file."""
    sets = [f"solver.petsc.{solver}_ksp_monitor=':logs/ksp.txt'", "time={end=1, step=1}"]
    done = brinkflow_command("run", write(SAND), sets=sets, ranks=2, cwd=tmp_path, status=1)
    assert f"PETSc failed in the {solver} solve: Cannot open" in done.stderr
    assert done.stderr.count("brinkflow: error:") == 1


def test_a_petsc_error_on_all_ranks_is_raised_on_each(write, tmp_path):
    """PETSc's own ILU is for one rank. The ranks are then fit for another run."""
    script = """
import brinkflow
case = brinkflow.load_case("case.toml")
case.solver.petsc = {"pc_type": "ilu"}
try:
    brinkflow.run(case, quiet=True)
except brinkflow.BrinkflowError as error:
    print("PETSc failed in the flow solve" in str(error))
print(brinkflow.run("case.toml").summary["ranks"])
"""
    write(SAND)
    said = execute([*launcher(2), sys.executable, "-c", script], cwd=tmp_path).stdout
    assert said.count("True") == said.count("2") == 2


def test_the_launcher_of_open_mpi_is_refused_by_name():
    environment = os.environ | {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0"}
    said = brinkflow_command("--version", env=environment, status=2).stderr
    assert "the launcher is Open MPI's" in said and "bin/mpirun" in said


@pytest.mark.parametrize("locking", [True, False])
def test_a_restart_while_the_results_are_open(solve, locking):
    output = solve(SAND, "time={end=1, step=0.25}").output
    with (
        h5py.File(output / "solution.h5", locking=locking) as results,
        h5py.File(output / "checkpoint.h5", locking=locking),
    ):
        seen = results["solute/1/concentration"]
        before = seen[...]
        summary = solve(SAND, "time={end=2, step=0.25}", restart=True).summary
        assert summary["transport"]["time"] == 2 and (seen[...] == before).all()


@pytest.fixture
def entry(monkeypatch, tmp_path):
    """Looks up one entry of an empty cache, as a new process would. Gives whether it was built."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "_INSTALLED", tmp_path / "image" / "brinkflow")
    for name in ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED"):
        monkeypatch.delenv(name, raising=False)

    def entry(new_process=True):
        built = []
        if new_process:
            monkeypatch.setattr(compiler, "_built", {})
        compiler.cached(MPI.COMM_SELF, "trial", "", built.append)
        return bool(built)

    return entry


@pytest.mark.parametrize("name", ["CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED"])
def test_code_built_with_a_users_settings_serves_only_those_on_that_processor(
    entry, monkeypatch, name
):
    other_node = (*compiler._processor(), "newer")
    with monkeypatch.context() as patch:
        patch.setenv(name, "-march=native")
        assert [entry(), entry()] == [True, False]
        patch.setattr(compiler, "_processor", lambda: other_node)
        assert entry()
    assert entry()
    monkeypatch.setattr(compiler, "_processor", lambda: other_node)
    assert not entry()


@pytest.mark.long
def test_a_run_after_one_whose_flags_spoil_the_code(write, tmp_path):
    """Each function of the first run's code is an illegal instruction, as on an older processor."""
    trap = write("__attribute__((constructor)) static void f(void) { __builtin_trap(); }", "trap.h")
    clean = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    line = command_line("run", write(SAND), "--quiet")
    spoiled = clean | {"CFLAGS": f"-fPIC -include {trap}"}
    assert subprocess.run(line, env=spoiled, cwd=tmp_path, capture_output=True).returncode
    execute(line, env=clean, cwd=tmp_path)
    assert summary_of(tmp_path / "case.out")["flow"]["boundary_flux"]["right"] == pytest.approx(0.5)


def test_an_images_entries_are_used_and_new_ones_go_to_the_users_cache(
    entry, monkeypatch, tmp_path
):
    with monkeypatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path / "image"))
        assert entry()
    assert not entry()
    other = compiler.cached(MPI.COMM_SELF, "other", "", lambda folder: None)
    assert other.parent == tmp_path / "cache" / "brinkflow"


@pytest.mark.parametrize("has_home", [True, False])
def test_without_a_cache_a_run_compiles_once_and_names_the_cure(
    entry, monkeypatch, write, tmp_path, caplog, has_home
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("XDG_CACHE_HOME")
    home = str(write("", "a file")) if has_home else "~"  # as Python leaves it, with no account
    monkeypatch.setattr(os.path, "expanduser", lambda path: path.replace("~", home))
    compiler._spare_cache.cache_clear()
    assert [entry(), entry(new_process=False)] == [True, False]
    assert "set XDG_CACHE_HOME" in caplog.text and not (tmp_path / "~").exists()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "mine"))
    assert [entry(), entry()] == [True, False]


def test_a_compiler_that_is_missing_is_traced_to_its_variable(entry, solve, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(BrinkflowError, match=r"cannot compile .* Check or unset CC\."):
        solve(SAND)


V1, V2 = "memory/slurm/uid_5/job_7", "system.slice/slurmstepd.scope/job_7"
CGROUPS = {
    "Slurm, version 2": (
        f"0::/{V2}/step_0/user/task_0",
        {f"{V2}/memory.max": 2 * GIB, f"{V2}/step_0/user/memory.max": GIB}
        | {f"{V2}/step_0/user/task_0/memory.max": "max"},
    ),
    "Slurm, version 1": (
        "5:cpu,cpuacct:/\n4:memory:/slurm/uid_5/job_7/step_0/task_0\n0::/",
        {f"{V1}/memory.limit_in_bytes": GIB, f"{V1}/step_0/task_0/memory.limit_in_bytes": 2**63},
    ),
    "Docker, version 2": ("0::/", {"memory.max": GIB}),
    "Docker, version 1": ("4:memory:/docker/0a1b", {"memory/memory.limit_in_bytes": GIB}),
}


def lay_out(folder, limits):
    for name, limit in limits.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{limit}\n")


@pytest.mark.parametrize(("membership", "limits"), CGROUPS.values(), ids=CGROUPS)
def test_the_memory_is_that_of_the_job(solve, write, monkeypatch, tmp_path, membership, limits):
    lay_out(tmp_path, limits)
    monkeypatch.setattr(capacity, "_MEMBERSHIP", write(membership, "cgroup"))
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    with pytest.raises(InputError, match="past the limit of 1 GiB"):
        solve(SAND, "mesh.cells=[1000, 1000]")


def test_ranks_share_a_jobs_limit_and_add_up_their_own(tmp_path):
    lay_out(tmp_path, {"shared/memory.max": GIB} | {f"own/{n}/memory.max": GIB for n in (0, 1)})
    script = """
from pathlib import Path
from brinkflow.meshes import capacity
world = capacity.MPI.COMM_WORLD
capacity._CGROUPS, capacity._MEMBERSHIP = Path(), Path(f"cgroup-{world.rank}")
for job in "shared", "own":
    capacity._MEMBERSHIP.write_text(f"0::/{job}/{world.rank}")
    if (memory := capacity.total_memory(world)) and world.rank == 0:
        print(memory / 2**30)
"""
    done = execute([*launcher(2), sys.executable, "-c", script], cwd=tmp_path)
    assert done.stdout.split() == ["1.0", "2.0"]


def test_a_matrix_with_more_entries_than_petsc_can_count_is_refused(solve, monkeypatch, tmp_path):
    """A hexahedron has 12 triangles with 4 fields of 3 modes. Its matrix has 144² entries, and it
    shares 24² with each neighbour."""
    sets = [
        "mesh={box=[[0, 0, 0], [1, 1, 1]], cells=[3, 3, 3], shape='hexahedron'}",
        "region.sand={where='1', model='brinkman', viscosity=1}",
    ]
    entries = 27 * 144**2 - 54 * 24**2
    monkeypatch.setattr("brinkflow.solver.algebra.face_system.MOST_ENTRIES", entries - 1)
    with pytest.raises(InputError, match=r"mesh: .* has 5\.\d+e\+05 entries.* mpirun -n 2"):
        solve(SAND, *sets)
    assert not (tmp_path / "out").exists()
