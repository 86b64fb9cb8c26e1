"""What ten times the frames, and ten times the regions and boundaries, cost.

Each size runs in this process, after a first run that loads and compiles. Time is CPU time, the
least of several repeats. Costs should grow linearly, so the script fails if a ratio passes 12.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from common import table

import brinkflow

MOST_RATIO = 12


class Cost(NamedTuple):
    cpu_seconds: float
    bytes_written: int
    bytes_kept: int


def with_frames(count, varies=False):
    """A small case with so many frames. If it `varies`, each frame has a new flow."""
    return f"""
mesh = {{ rectangle = [[0, 0], [1, 1]], cells = [4, 4] }}
region.sand = {{ where = 1, model = "darcy", conductivity = 1, porosity = 0.3, diffusion = 1e-3 }}
boundary.left = {{ pressure = "{"1 + t / 1e4" if varies else 1}", concentration = 1 }}
boundary.right.pressure = 0
time = {{ end = {count}, step = 1 }}
output.every = 1
"""


def with_parts(count, varies=False):
    """A row of regions, each with a boundary of its own on top. The mesh grows with them."""
    lines = [
        f"mesh = {{ rectangle = [[0, 0], [{count}, 1]], cells = [{count}, 1] }}",
        "time = { end = 5, step = 1 }",
        "output.every = 1",
    ]
    for n in range(count):
        strip = f"x > {n} and x < {n + 1}"
        pressure = f"{n % 2} + t / 100" if varies else f"{n % 2}"
        lines += [
            f'region.r{n} = {{ where = "{strip}", model = "darcy", conductivity = {1 + n % 7}, '
            f"porosity = 0.3, diffusion = {1e-3 * (1 + n % 3)} }}",
            f'boundary.b{n} = {{ where = "{strip} and y > 0.999", pressure = "{pressure}", '
            f"concentration = {n % 5} }}",
        ]
    return "\n".join(lines)


def bytes_written():
    """The bytes that this process has written so far. Linux only."""
    return int(Path("/proc/self/io").read_text().partition("wchar:")[2].split()[0])


def cost(text):
    """The cost of running the case with this text."""
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.toml")
        case.write_text(text)
        started = time.process_time()
        written_before = bytes_written()
        output = brinkflow.run(case, Path(folder, "out"), quiet=True).output
        return Cost(
            cpu_seconds=time.process_time() - started,
            bytes_written=bytes_written() - written_before,
            bytes_kept=sum(path.stat().st_size for path in output.rglob("*") if path.is_file()),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--frames", type=int, default=300, help="the smaller count; 0 to skip [300]"
    )
    parser.add_argument("--parts", type=int, default=100, help="likewise, of regions [100]")
    parser.add_argument("--flow", choices=("steady", "varies"), action="append", help="[both]")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    worst = 0.0
    row = table("What", "Flow", "From", "Seconds", "Then", "Time", "Bytes written", "Bytes kept")
    for name, case, few in (
        ("frames", with_frames, options.frames),
        ("regions and boundaries", with_parts, options.parts),
    ):
        if not few:
            continue
        for flow in options.flow or ("steady", "varies"):
            cost(case(4, flow == "varies"))
            small, large = (
                min(cost(case(count, flow == "varies")) for _ in range(options.repeats))
                for count in (few, 10 * few)
            )
            ratios = [b / a for a, b in zip(small, large, strict=True)]
            row(name, flow, few, small.cpu_seconds, large.cpu_seconds, *ratios)
            worst = max(worst, *ratios)
    if worst > MOST_RATIO:
        raise SystemExit(f"A ratio passes {MOST_RATIO}.")


if __name__ == "__main__":
    main()
