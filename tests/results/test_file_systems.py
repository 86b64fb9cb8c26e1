"""Each system call that changes the output is made to fail, or to stop the run, by strace."""

import os
import re
import shutil
import signal
import subprocess
from collections import Counter, defaultdict

import numpy as np
import pytest
from support import (
    CASES,
    ROOT,
    assert_same_results,
    command_line,
    execute,
    frames_of,
    history_of,
    long,
)

pytestmark = pytest.mark.skipif(
    not shutil.which("strace") and not os.environ.get("CI"), reason="strace is not installed"
)
SITE, STORED = CASES / "site.toml", ROOT / "tests" / "format-1"
SHORT = ["mesh.refine=0", "time={end=0.1, step=0.05}", "output={}"]
CHANGES = "/^(p?write|rename|unlink|rmdir|mkdir|link|ftruncate|truncate|fallocate)"


def traced(log, line, *options):
    """The exit status, the messages, and the calls of the process itself."""
    done = subprocess.run(
        ["strace", "-qq", "-y", "-s0", "-o", log, *options, *line],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        timeout=240,
    )
    return done.returncode, done.stderr, log.read_text().splitlines() if log.exists() else []


def calls_in(folder, log, line):
    """The name and the number of each call that changes the folder."""
    status, message, calls = traced(log, line, "-e", f"trace={CHANGES}")
    assert status == 0, message
    counts, found = Counter(), []
    for call in calls:
        counts[name := call.partition("(")[0]] += 1
        found += [(name, counts[name])] * (str(folder) in call)
    return found


def states_of(folder, copies, line):
    """Runs the command, and gives each call that changes the folder, with a copy of the folder.

    The process is held while the copy is made, which is thus what a kill would leave at that point.
    """
    copies.mkdir()
    reader, writer = os.pipe()
    # With -D the command is our own child, and strace a process beside it.
    strace = ["strace", "-D", "-qq", "-y", "-s0", "-o", f"/dev/fd/{writer}"]
    strace += ["-e", f"trace={CHANGES}", "-e", f"inject={CHANGES}:signal=SIGSTOP"]
    states, call = [], ""
    with subprocess.Popen([*strace, *line], pass_fds=[writer]) as run, open(reader) as log:
        os.close(writer)
        try:
            for entry in log:
                if not entry.startswith("---"):
                    call = entry
                elif "stopped by SIGSTOP" in entry:
                    if str(folder) in call:
                        states.append((call, copies / str(len(states))))
                        execute(["cp", "-a", folder, states[-1][1]])  # which keeps hard links
                    run.send_signal(signal.SIGCONT)
            assert run.wait(60) == 0
        finally:
            run.kill()
    return states


def listed(folder):
    return frames_of(folder) if (folder / "solution.xdmf").exists() else []


@pytest.mark.parametrize(
    ("start", "every"),
    [
        ("empty", 29),
        ("format 1", 23),
        long("empty", 1),
        long("format 1", 1),
        long("old results", 2),
    ],
)
def test_a_kill_at_any_write_or_rename_loses_nothing(solve, tmp_path, figure, start, every):
    case, sets = (STORED / "case.toml", ["time.end=1"]) if start == "format 1" else (SITE, SHORT)
    output = tmp_path / "out"
    restart = ["--restart"] * (start == "format 1")
    line = command_line("run", case, "--quiet", "--output", output, *restart, sets=sets)
    before = STORED if restart else solve(case, *sets, output="before").output
    if start != "empty":
        shutil.copytree(before, output)
    states = states_of(output, tmp_path / "states", line)
    unbroken = output.rename(tmp_path / "unbroken")
    whole = frames_of(unbroken)
    if start != "empty":  # frames are written as in an empty folder
        states = [state for state in states if not state[0].startswith(("pwrite64", "ftruncate"))]
    fewest, seen = 0 if start == "empty" else len(listed(before)), set()
    for call, copy in states[every // 2 :: every]:
        shutil.rmtree(output, ignore_errors=True)
        copy.rename(output)
        finished = [path.parent for path in sorted(output.rglob("summary.json"))]
        assert finished or start == "empty", call
        frames = listed(output if start == "empty" else finished[0])
        listed(output), listed(output / "unfinished")  # whatever they list opens
        assert len(frames) >= fewest, call
        for frame, expected in zip(frames, whole, strict=False):
            for key, values in expected.items():
                np.testing.assert_allclose(frame[key], values, rtol=0, atol=1e-10)
        fewest = len(frames)
        seen.add(len(frames))
        solve(case, *sets, restart=True)
        assert_same_results(unbroken, output, 1e-10)
        assert {p.name for p in output.rglob("*")} == {p.name for p in unbroken.rglob("*")}
    assert seen and (every > 1 or len(whole) in seen)
    figure("kills", len(states[every // 2 :: every]))


@pytest.mark.parametrize("every", [31, long(3)])
def test_a_full_disk_keeps_the_frames_so_far(solve, tmp_path, every):
    unbroken, output = solve(SITE, *SHORT, output="unbroken").output, tmp_path / "out"
    line = command_line("run", SITE, "--quiet", "--output", output, sets=SHORT)
    calls = [call for call in calls_in(output, tmp_path / "calls", line) if "write" in call[0]]
    for name, number in calls[::-every]:
        shutil.rmtree(output)
        fault = f"inject={name}:error=ENOSPC:when={number}"
        status, message, _ = traced(tmp_path / "calls", line, "-e", fault)
        assert status == 1 and "Make room" in message and "Traceback" not in message, message
        assert all(np.isfinite(frame["concentration"]).all() for frame in listed(output))
        assert not (output / "summary.json").exists()
        solve(SITE, *SHORT, restart=True)
        assert_same_results(unbroken, output)


def test_no_locks_links_or_fallocate_are_needed(tmp_path):
    output = shutil.copytree(STORED, tmp_path / "out")
    line = command_line("run", output / "case.toml", "--output", output, "--restart")
    faults = ["flock:error=ENOLCK", "fallocate:error=EOPNOTSUPP", "/^link:error=EPERM"]
    options = [word for fault in faults for word in ("-e", f"inject={fault}")]
    status, message, calls = traced(tmp_path / "calls", [*line, "--set", "time.end=1"], *options)
    assert status == 0 and "cannot be locked" in message
    assert not [call for call in calls if "F_SETLK" in call and str(output) in call]
    assert [frame["time"] for frame in frames_of(output)] == [0, 0.5, 1]
    # On SMB, a locked file serves only the descriptor that holds the lock.
    opened = Counter(c.split('"')[1] for c in calls if re.match(r"open.*brinkflow\.files", c))
    assert list(opened.values()) == [1, 1]


@pytest.mark.long
def test_ranks_share_no_page_and_open_no_renamed_file(solve, write, tmp_path):
    case = write("""
        mesh = { rectangle = [[0, 0], [2, 1]], cells = [101, 99] }
        region.sand = { where = 1, model = "darcy", conductivity = 1 }
        boundary = { left.pressure = 1, right.pressure = 0 }
        transport.initial = "x * y"
        time = { end = 0.002, step = 0.001 }
    """)
    output = tmp_path / "shared"
    solve(case, "time.end=0.001", output="shared")
    line = command_line("run", case, "--output", output, "--restart", ranks=3)
    status, message, _ = traced(tmp_path / "calls", line, "-ff", "-e", "trace=%file,pwrite64")
    assert status == 0, message
    writers, readers = defaultdict(set), set()
    for log in tmp_path.glob("calls.*"):
        for call in log.read_text().splitlines():
            if found := re.match(r"pwrite64\(\d+<(.*/shared/.*)>, .*, (\d+)\) += (\d+)", call):
                first, last = int(found[2]), int(found[2]) + int(found[3]) - 1
                for page in range(first >> 16, (last >> 16) + 1):
                    writers[found[1], page].add(log)
            elif f"{output}/" in call and ".brinkflow-draft-" not in call:
                readers.add(log)
    assert max(map(len, writers.values())) == 1 and len(set().union(*writers.values())) == 3
    assert len(readers) == 1
    assert_same_results(solve(case).output, output)
    assert history_of(output)["time"].tolist() == [0, 0.001, 0.002]
