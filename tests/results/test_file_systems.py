"""Each system call that changes the output is made to fail, or to kill the run, by strace."""

import os
import re
import shutil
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


def listed(folder):
    return frames_of(folder) if (folder / "solution.xdmf").exists() else []


@pytest.mark.parametrize(
    ("start", "every"),
    [
        ("empty", 29),
        ("format 1", 23),
        long("empty", 2),
        long("format 1", 2),
        long("old results", 4),
    ],
)
def test_a_kill_at_any_write_or_rename_loses_nothing(solve, tmp_path, figure, start, every):
    case, sets = (STORED / "case.toml", ["time.end=1"]) if start == "format 1" else (SITE, SHORT)
    output, log = tmp_path / "out", tmp_path / "calls"
    restart = ["--restart"] * (start == "format 1")
    line = command_line("run", case, "--quiet", "--output", output, *restart, sets=sets)
    before = STORED if restart else solve(case, *sets, output="before").output

    def prepare():
        shutil.rmtree(output, ignore_errors=True)
        if start != "empty":
            shutil.copytree(before, output)

    prepare()
    execute(line)  # which fills the compiler's cache
    unbroken = output.rename(tmp_path / "unbroken")
    prepare()
    calls, whole = calls_in(output, log, line), frames_of(unbroken)
    if start != "empty":  # frames are written as in an empty folder
        calls = [call for call in calls if call[0] not in ("pwrite64", "ftruncate")]
    fewest, seen = 0 if start == "empty" else len(listed(before)), set()
    for name, number in calls[every // 2 :: every]:
        prepare()
        status, _, _ = traced(log, line, "-e", f"inject={name}:signal=SIGKILL:when={number}")
        finished = [path.parent for path in sorted(output.rglob("summary.json"))]
        assert finished or start == "empty", (name, number)
        frames = listed(output if start == "empty" else finished[0])
        listed(output), listed(output / "unfinished")  # whatever they list opens
        assert status in (-9, 137) and len(frames) >= fewest, (name, number)
        for frame, expected in zip(frames, whole, strict=False):
            for key, values in expected.items():
                np.testing.assert_allclose(frame[key], values, rtol=0, atol=1e-10)
        fewest = len(frames)
        seen.add(len(frames))
        solve(case, *sets, restart=True)
        assert_same_results(unbroken, output, 1e-10)
        assert {p.name for p in output.rglob("*")} == {p.name for p in unbroken.rglob("*")}
    assert every > 1 or len(whole) in seen
    figure("kills", len(calls[every // 2 :: every]))


@pytest.mark.parametrize("every", [17, long(3)])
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
