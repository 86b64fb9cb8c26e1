"""Error against time: Brinkflow beside OpenGeoSys, and beside MODFLOW 6 if given its path.

Each program climbs a ladder of finer runs, on one core, until it is within 1 % or out of rungs.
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
#: Brinkflow's rungs are (cells along x, degree, and perhaps steps of SDIRK4 for its default ones).
#: The peers' are (cells along x, steps, and perhaps a scheme). All were chosen from trials.
LADDERS = {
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


def ours(problem, n, degree, steps=None):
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


def climb(run, rungs):
    """The time and the error of each rung. Short runs are made three times, the first of which
    may compile."""
    found = []
    for rung in rungs:
        try:
            runs = [run(*rung)]
        except SystemExit:
            if run.func is ours:
                raise
            print(*rung, "failed, and is left out", file=sys.stderr)
            continue
        while len(runs) < 3 and (runs[-1][0] < 6 or (run.func is ours and len(runs) < 2)):
            runs.append(run(*rung))
        found.append((min(seconds for seconds, _ in runs), runs[0][1]))
        print(*rung, f"{found[-1][0]:.2f} s, {found[-1][1]:.2%}", file=sys.stderr)
        if found[-1][1] <= GOAL:
            break
    return found or [(np.nan, np.nan)]


def time_to_goal(curve):
    """Between the last two rungs, on a power law; None if the goal was not reached."""
    (seconds, errors) = np.log(curve[:-3:-1]).T
    return float(np.exp(np.interp(np.log(GOAL), errors, seconds))) if curve[-1][1] <= GOAL else None


def report(curves):
    peers = [name for name in SCRIPTS if any(name in each for each in curves.values())]
    headings = (text for name in peers for text in (f"{name}, s", "Ratio"))
    row = table("To 1 % error", "Brinkflow, s", *headings)
    for problem, each in curves.items():
        own, cells = time_to_goal(each["Brinkflow"]), []
        for name in "Brinkflow", *peers:
            seconds, (longest, error) = time_to_goal(each[name]), each[name][-1]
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

    def theirs(name, problem, *rung):
        line = [home / "python", HERE / SCRIPTS[name], programs[name], problem.name, *rung]
        found = json.loads(timed(line, one_core=True)[0])
        return found["seconds"], found["error"]

    curves = {}
    for problem in map(PROBLEMS.__getitem__, options.problems):
        if isinstance(problem, Layer) and not SPE10.exists():
            print(f"{problem.name} is left out, since {SPE10} is not there.", file=sys.stderr)
            continue
        print(problem.name, file=sys.stderr)
        runs = {"Brinkflow": partial(ours, problem)}
        runs |= {name: partial(theirs, name, problem) for name in SCRIPTS if programs[name]}
        curves[problem.name] = {
            name: climb(run, LADDERS[name][problem.name]) for name, run in runs.items()
        }
        options.picture.with_suffix(".json").write_text(json.dumps(curves))
    report(curves)
    draw(curves, options.picture)


if __name__ == "__main__":
    main()
