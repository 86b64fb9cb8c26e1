"""Kills, signals, full disks and restarts lose nothing."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import (
    CASES,
    ROOT,
    assert_same_results,
    brinkflow_command,
    command_line,
    frames_of,
    history_of,
    long,
    summary_of,
)

import brinkflow
from brinkflow.results.folder import Folder

SITE = CASES / "site.toml"
LONG = ["time.end=1.5", "output.every=0.025"]
SHORT = "time={end=0.5, step=0.05}"


def start(output, ranks=1, **options):
    line = command_line("run", SITE, "--output", output, ranks=ranks, sets=LONG)
    return subprocess.Popen(line, stderr=subprocess.PIPE, text=True, **options)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


def family(pid):
    """A process that we started, and its descendants; mpirun's have groups of their own."""
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += map(int, listing.read_text().split())
    return [*(member for child in children for member in family(child)), pid]


def kill(process):
    for pid in family(process.pid):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate(timeout=60)


def restart(output, ranks):
    return brinkflow_command("run", SITE, "--output", output, "--restart", ranks=ranks, sets=LONG)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    output = tmp_path_factory.mktemp("unbroken")
    assert "no checkpoint" in restart(output, 1).stderr
    return output


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("--kills")))


def test_a_killed_run_goes_on_with_other_ranks(tmp_path, unbroken, figure, seed):
    chance = random.Random(seed)
    before, after = chance.sample([1, 2, 3], 2) if seed > 1 else (1 + seed, 2 - seed)
    process = start(tmp_path, before)
    wait_for((tmp_path / "solution.data" / f"solute-{chance.randrange(48)}.h5").exists, process)
    time.sleep(chance.uniform(0, 0.03))
    kill(process)
    assert not (tmp_path / "summary.json").exists()
    frames = frames_of(tmp_path) if (tmp_path / "solution.xdmf").exists() else []
    for frame, whole in zip(frames, frames_of(unbroken), strict=False):
        assert frame["concentration"] == pytest.approx(whole["concentration"], abs=1e-8)
    restart(tmp_path, after)
    assert_same_results(unbroken, tmp_path)
    ends = [frames_of(folder)[-1]["concentration"] for folder in (unbroken, tmp_path)]
    figure(f"{before} to {after} ranks, after {len(frames)} frames", abs(ends[0] - ends[1]).max())


@pytest.mark.parametrize(
    ("name", "ranks"),
    [long("SIGTERM", 1), ("SIGINT", 1), ("SIGTERM", 2), long("SIGINT", 2), long("SIGUSR1", 2)],
)
def test_a_signal_writes_a_checkpoint(tmp_path, unbroken, name, ranks):
    process = start(tmp_path, ranks)
    wait_for((tmp_path / "solution.xdmf").exists, process)
    process.send_signal(getattr(signal, name))
    message = process.communicate(timeout=60)[1]
    assert (
        process.returncode == 1 and f"stopped by {name}" in message and "Traceback" not in message
    )
    assert not (tmp_path / "summary.json").exists()
    assert f"at t = {history_of(tmp_path)['time'][-1]:g}" in restart(tmp_path, 1).stderr
    assert_same_results(unbroken, tmp_path)


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", -15), ("SIGINT", 1), ("SIGUSR1", 0)])
def test_signals_to_a_run_without_checkpoints(tmp_path, name, status):
    case = ROOT / "benchmarks" / "cases" / "square.toml"
    line = command_line("run", case, "--output", tmp_path, sets=["mesh.cells=[160, 160]"])
    process = subprocess.Popen(line, stderr=subprocess.PIPE, text=True)
    assert any("Solving the flow" in text for text in process.stderr)
    process.send_signal(getattr(signal, name))
    assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode == status
    assert (tmp_path / "summary.json").exists() == (status == 0)


def test_a_restart_goes_on_to_a_later_end(solve):
    solve(SITE, SHORT)
    solve(SITE, SHORT, restart=True)  # nothing is left to do
    longer = solve(SITE, SHORT, "time.end=1", restart=True)
    assert_same_results(solve(SITE, SHORT, "time.end=1", output="whole").output, longer.output)


def test_a_restart_may_change_the_pumping(solve):
    solve(SITE, SHORT)
    result = solve(SITE, SHORT, "time.end=1", "well.out.rate=0", restart=True)
    frames = frames_of(result.output)
    assert abs(frames[2]["velocity"] - frames[3]["velocity"]).max() > 0.1
    assert history_of(result.output)["well.out"][-1] == 0
    assert result.summary["transport"]["budget"]["error"] < 1e-10


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("mesh.refine=0", "mesh: the mesh, or the regions on it, are not those of the checkpoint"),
        ("discretization.degree=2", "discretization.degree: the degree is not 1"),
        ("probes.new=[0.1, 0.1]", "probes, or whether the flow varies, are not those"),
        ("time.end=0.2", "time.end: the checkpoint is at t = 0.5 already"),
        ("region.ground.porosity=0.2", "porosity or retardation has changed"),
    ],
)
def test_a_restart_that_does_not_fit_changes_nothing(solve, override, message):
    output = solve(SITE, SHORT).output
    before = contents(output)
    with pytest.raises(brinkflow.InputError, match=message):
        solve(SITE, SHORT, override, restart=True)
    assert contents(output) == before


def test_a_newer_or_damaged_checkpoint_is_explained(solve):
    path = solve(SITE, SHORT).output / "checkpoint.h5"
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(brinkflow.InputError, match="has format 99"):
        solve(SITE, SHORT, restart=True)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(brinkflow.InputError, match="checkpoint is damaged"):
        solve(SITE, SHORT, restart=True)


def test_no_damage_to_a_checkpoint_goes_unseen(solve):
    """A flipped bit is refused, unless it lies where nothing is stored."""
    sets = (SHORT, "mesh.refine=0")
    path = solve(SITE, *sets).output / "checkpoint.h5"
    whole, refused = path.read_bytes(), 0
    with h5py.File(path) as file:
        record, values = file.attrs["record"], file["transport/solutes/0/concentration"][...]
    for place in [*random.Random(0).sample(range(len(whole)), 25), whole.index(b"bounds") + 14]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            solve(SITE, *sets, restart=True)
        except brinkflow.InputError as error:
            refused += "checkpoint is damaged" in str(error)
        else:
            with h5py.File(path) as file:
                assert (
                    file.attrs["record"] == record
                    and (file["transport/solutes/0/concentration"] == values).all()
                )
    assert refused > 15


def test_lost_frames_are_explained(solve):
    output = solve(SITE, SHORT).output
    (output / "solution.data" / "solute-1.h5").unlink()
    with pytest.raises(brinkflow.InputError, match=r"solute-1.h5 is missing"):
        solve(SITE, SHORT, restart=True)
    assert "damaged or incomplete" in brinkflow_command("plot", output, status=2).stderr


@pytest.mark.parametrize("format", ["format-1", "format-2", long("format-3")])
def test_stored_results_open_and_go_on(solve, tmp_path, format):
    """A stored folder stays as it is. A later format must still pass, by a migration."""
    stored = shutil.copytree(ROOT / "tests" / format, tmp_path / "out")
    old = frames_of(stored)
    brinkflow_command("plot", "--quiet", stored)
    assert (stored / "concentration.gif").exists()
    solve(stored / "case.toml", "time.end=0.5", restart=True)  # so that the next starts from both
    result = solve(stored / "case.toml", "time.end=1", restart=True)
    frames = frames_of(stored)
    assert [frame["time"] for frame in frames] == [0, 0.5, 1]
    assert np.array_equal(frames[1]["concentration"], old[1]["concentration"])
    x, y = frames[2]["Geometry"].T
    assert frames[2]["concentration"] == pytest.approx((3 + x - 1) ** 2 + y, abs=1e-2)
    assert result.summary["transport"]["budget"]["error"] < 1e-10


def test_only_our_own_files_are_replaced_and_only_after_the_checks(solve):
    output = solve(SITE, SHORT).output
    (output / "notes.txt").write_text("mine")
    (output / "speed.png").write_text("mine too")
    before = contents(output)
    with pytest.raises(brinkflow.InputError):
        solve(SITE, "probes.far=[9, 9]")
    assert contents(output) == before
    solve(CASES / "slip.toml")
    assert (output / "notes.txt").exists() and (output / "speed.png").read_text() == "mine too"
    assert not (output / "history.csv").exists() and "transport" not in summary_of(output)

    (output / "history.csv").write_text("field data")
    with pytest.raises(brinkflow.InputError, match=r"'history.csv' was not written by Brinkflow"):
        solve(SITE)
    assert (output / "history.csv").read_text() == "field data"


def test_two_runs_cannot_share_a_folder(tmp_path):
    folder = Folder(tmp_path)
    folder.lock()
    done = brinkflow_command("run", SITE, "--output", tmp_path, ranks=2, status=2)
    folder.unlock()
    assert "another run is writing to this folder" in done.stderr


@pytest.mark.long
def test_a_kill_while_compiling_and_two_compiling_at_once(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    victim = start(tmp_path / "killed", env=environment)
    wait_for(lambda: any(tmp_path.glob("cache/brinkflow/*/libffcx*.c")), victim)
    kill(victim)
    lines = [
        command_line(
            "run",
            CASES / "cavity.toml",
            "--output",
            tmp_path / name,
            sets=["discretization.degree=1"],
        )
        for name in "ab"
    ]
    assert [
        run.wait(240) for run in [subprocess.Popen(line, env=environment) for line in lines]
    ] == [0, 0]
    assert_same_results(tmp_path / "a", tmp_path / "b")
