"""Error against time: Brinkflow beside OpenGeoSys, and beside MODFLOW 6 if given its path.

Each program runs at ever finer resolutions, on one core, until it is within 1 % or has none left.
Times are those of whole processes. OpenGeoSys and flopy are installed on first use.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from problems import HERE, PROBLEMS, SPE10, Doublet, Layer

sys.path.append(str(HERE.parent))
from common import brinkflow, peer_environment, table, timed

GOAL = 0.01
SHORT_RUN_SECONDS = 6
#: Brinkflow's resolutions are (cells along x, degree[, fixed steps of SDIRK4]); without the last
#: its steps are adaptive. The peers' are (cells along x, steps[, scheme]). All come from trials.
RESOLUTIONS = {
    "Brinkflow": {
        "plume": [(n, 2, 20) for n in (12, 16, 20, 24)],
        "plume3d": [(9, 1, 5), (9, 2, 5), (12, 2, 10), (13, 2, 10), (15, 2, 10)],
        "window": [(20, 1), (20, 2), (40, 2)],
        "spe10": [(60, 1), (60, 2)],
        "doublet": [(15, 1), (30, 1), (45, 1), (60, 1)],
        "henry": [(12, 1), (18, 1), (30, 1), (45, 1)],
    },
    "OpenGeoSys": {
        "plume": [(48, 150), (72, 350), (104, 700), (128, 1000)],
        "plume3d": [(18, 50), (27, 100), (36, 150), (54, 300), (63, 400)],
        "window": [(20, 100), (40, 200), (60, 400), (80, 800), (100, 1200)],
        "spe10": [(60, 150, 0.15), (120, 300, 0.15)],
        "doublet": [(30, 100, 0.15), (45, 150, 0.1), (60, 200, 0.1), (90, 300, 0.1)],
        "henry": [(n, 3) for n in (12, 18, 30, 45)],
    },
    "MODFLOW 6": {
        "plume": [(96, 200), (160, 400), (256, 600)],
        "plume3d": [(18, 50), (36, 100), (54, 200)],
        "window": [(20, 100), (40, 200), (80, 400), (120, 800)],
        "spe10": [(60, 150), (120, 300)],
        "doublet": [(30, 100), (60, 200), (90, 300), (120, 400)],
        "henry": [(n, 20) for n in (30, 60, 120, 180, 240)],
    },
}
SCRIPTS = {"OpenGeoSys": "opengeosys.py", "MODFLOW 6": "modflow6.py"}


def run_brinkflow(problem, n, degree, steps=None):
    """The wall time and the error of one run."""
    sets = [f"mesh.cells={problem.counts(n)}", f"discretization.degree={degree}"]
    if steps:
        sets += [f"time.step={problem.end / steps}", "time.scheme='sdirk4'"]
    if problem.points is not None:
        points = (f"p{i}={point}" for i, point in enumerate(problem.points.tolist()))
        sets.append(f"probes={{{', '.join(points)}}}")

    def read(folder):
        return {"rows": np.genfromtxt(folder / "history.csv", delimiter=",", names=True, ndmin=1)}

    run = brinkflow(HERE / f"{problem.name}.toml", *sets, read=read)
    rows = run["rows"]
    if problem.points is not None:
        values = np.array([rows[f"probep{i}"][-1] for i in range(len(problem.points))])
    elif isinstance(problem, Doublet):
        values = rows["wellextraction"] / problem.rate
    else:
        values = rows["boundarytop"] / run["flow"]["boundary_flux"]["top"]
    if problem.points is None:
        values = np.interp(problem.end * np.arange(1, 51) / 50, rows["time"], values)
    return run["wall"], problem.error(values)


def error_curve(run, resolutions):
    """The (seconds, error) of `run` at each resolution, until the error meets the goal.

    A short run counts with the best of three times. Brinkflow runs at least twice, since its first
    run may compile.
    """
    is_brinkflow = run.func is run_brinkflow
    fewest_runs = 2 if is_brinkflow else 1
    curve = []
    for resolution in resolutions:
        try:
            seconds, error = run(*resolution)
        except SystemExit:
            if is_brinkflow:
                raise
            print(*resolution, "failed, and is left out", file=sys.stderr)
            continue
        times = [seconds]
        while len(times) < fewest_runs or (len(times) < 3 and times[-1] < SHORT_RUN_SECONDS):
            seconds, _ = run(*resolution)
            times.append(seconds)
        curve.append((min(times), error))
        print(*resolution, f"{min(times):.2f} s, {error:.2%}", file=sys.stderr)
        if error <= GOAL:
            break
    return curve or [(np.nan, np.nan)]


def time_to_goal(curve):
    """The seconds to reach the goal, by a power law through the last two points; or None."""
    _, last_error = curve[-1]
    if last_error <= GOAL:
        log_seconds, log_errors = np.log(curve[-2:][::-1]).T  # np.interp needs rising errors
        return float(np.exp(np.interp(np.log(GOAL), log_errors, log_seconds)))
    return None


def report(curves):
    """Print the times to the goal. `curves[problem][program]` is an error curve."""
    peers = [name for name in SCRIPTS if any(name in each for each in curves.values())]
    headings = (text for name in peers for text in (f"{name}, s", "Ratio"))
    row = table("To 1 % error", "Brinkflow, s", *headings)
    for problem, each in curves.items():
        own = time_to_goal(each["Brinkflow"])
        cells = []
        for name in "Brinkflow", *peers:
            seconds = time_to_goal(each[name])
            longest, error = each[name][-1]
            cells.append(seconds or f"{100 * error:.1f} % at {longest:.3g}")
            if name in peers:
                ratio = (seconds or longest) / (own or np.nan)
                cells.append(ratio if seconds else f"over {ratio:.3g}")
        row(f"`{problem}`", *cells)


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure((9, 5.4), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, (problem, each) in zip(panels.flat, curves.items(), strict=False):
        for (name, curve), style in zip(each.items(), ("o-C0", "s--C1", "^:C2"), strict=False):
            seconds, errors = np.transpose(curve)
            axes.loglog(seconds, 100 * errors, style, label=name, markersize=4)
        axes.axhline(100 * GOAL, color="0.7", linewidth=0.8, zorder=0)
        axes.set_title(problem)
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter("{x:g}")
    panels[-1, -1].legend(*panels[0, 0].get_legend_handles_labels(), frameon=False)
    figure.supxlabel("time of the whole process on one core (s)")
    figure.supylabel("error (%)")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS, help=f"of {', '.join(PROBLEMS)}")
    parser.add_argument("--modflow", type=Path, metavar="MF6", help="the path of that program")
    parser.add_argument("--ogs", type=Path, help="another build than the wheel's")
    parser.add_argument(
        "--picture", type=Path, default=Path("groundwater.png"), help="and its data, as .json"
    )
    options = parser.parse_args()
    home = peer_environment("groundwater", "ogs==6.5.9", "flopy==3.11.0", "meshio==5.3.5", "scipy")
    programs = {"OpenGeoSys": options.ogs or home / "ogs", "MODFLOW 6": options.modflow}

    def run_peer(name, problem, *resolution):
        line = [home / "python", HERE / SCRIPTS[name], programs[name], problem.name, *resolution]
        found = json.loads(timed(line, one_core=True)[0])
        return found["seconds"], found["error"]

    curves = {}
    for problem in map(PROBLEMS.__getitem__, options.problems):
        if isinstance(problem, Layer) and not SPE10.exists():
            print(f"{problem.name} is left out, since {SPE10} is not there.", file=sys.stderr)
            continue
        print(problem.name, file=sys.stderr)
        runs = {"Brinkflow": partial(run_brinkflow, problem)}
        runs |= {name: partial(run_peer, name, problem) for name in SCRIPTS if programs[name]}
        curves[problem.name] = {
            name: error_curve(run, RESOLUTIONS[name][problem.name]) for name, run in runs.items()
        }
        options.picture.with_suffix(".json").write_text(json.dumps(curves))
    report(curves)
    draw(curves, options.picture)


if __name__ == "__main__":
    main()
