"""Line charts: breakthrough curves, the budget, the water's course, and orders of convergence."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from brinkflow.casefile.arrays import Floats
from brinkflow.results.folder import HISTORY, Folder
from brinkflow.results.names import picture_name

#: Names are text, even with a $ in them.
STYLE = rc_context({"text.parse_math": False, "font.size": 10, "savefig.dpi": 130})


def save(folder: Folder, name: str, figure: Figure) -> None:
    folder.claim([name])
    with folder.replacing(name) as draft:
        figure.savefig(draft, format="png", bbox_inches="tight")


def _read_history(path: Path) -> dict[str, Floats]:
    with open(path, encoding="utf-8", newline="") as file:
        text = file.read()
    headings, *rows = csv.reader(text[: text.rfind("\n")].split("\n"))  # a run may be writing
    return dict(zip(headings, np.array(rows, float).T, strict=True))


@STYLE
def draw_history(folder: Folder) -> None:
    """Each solute's charts, and that of a flow in time. A steady state has none."""
    history = _read_history(folder.path / HISTORY)
    time = history.pop("time")
    if len(time) == 1:
        return
    # No solute's name has a dot.
    solutes = [n.removesuffix(".mass") for n in history if n.partition(".")[2] == "mass"]
    for solute in [""] if "mass" in history else solutes:
        _draw_solute(folder, solute, time, _within(history, solute))
    if "water.stored" in history:
        water = _within(history, "water")
        stored = water.pop("stored")
        panels = {
            "pressure": _within(history, "pressure"),
            "water leaving, per unit time": water,
            "water stored": {"all ground": stored} if stored.any() else {},
        }
        _draw_curves(folder, "water.png", "The flow in time", time, panels)


def _within(history: dict[str, Floats], name: str) -> dict[str, Floats]:
    prefix = name and f"{name}."
    return {n.removeprefix(prefix): v for n, v in history.items() if n.startswith(prefix)}


def _draw_curves(
    folder: Folder,
    name: str,
    title: str,
    time: Floats,
    panels: dict[str, dict[str, Floats]],
    least_rate: float = 0.0,
) -> None:
    """Each panel that has curves. `least_rate` keeps rounding errors from filling one of rates."""
    if not (panels := {label: curves for label, curves in panels.items() if curves}):
        return
    figure = Figure((8, 0.6 + 3 * len(panels)), layout="constrained")
    figure.suptitle(title)
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, curves) in zip(column, panels.items(), strict=True):
        for heading, values in curves.items():
            axes.plot(time, values, label=heading.replace(".", " ", 1))
        if label.endswith("per unit time"):
            axes.update_datalim([(0, least_rate)])
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(curves) // 14)
    column[-1].set_xlabel("time")
    save(folder, name, figure)


def _draw_solute(folder: Folder, solute: str, time: Floats, history: dict[str, Floats]) -> None:
    of = solute and f" of {solute}"
    panels = {
        label: {name: values for name, values in history.items() if name.startswith(kinds)}
        for label, kinds in (
            ("concentration", "probe."),
            ("solute leaving, per unit time", ("boundary.", "well.")),
        )
    }
    name, least = picture_name("breakthrough", solute), 1e-9 * abs(history["mass"]).max() / time[-1]
    _draw_curves(folder, name, f"Breakthrough curves{of}", time, panels, least)

    figure = Figure((8, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(time, history["mass"], "k", linewidth=2, label="stored")
    for name in ("inflow", "outflow", "sources", "sinks", "decayed"):
        if abs(history[name]).max() > 1e-12 * abs(history["mass"]).max():
            axes.plot(time, history[name], "--", label=f"{name} so far")
    axes.update_datalim([(0, 0)])
    axes.set(
        title=f"Budget{of}" if solute else "Solute budget",
        xlabel="time",
        ylabel="solute (in 2D, per unit depth)",
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save(folder, picture_name("budget", solute), figure)


@STYLE
def draw_orders(
    folder: Folder,
    cells: Sequence[int],
    errors: Mapping[str, Sequence[float]],
    degree: int,
    dim: int,
) -> None:
    figure = Figure((8.5, 5.5), layout="constrained")
    axes = figure.subplots()
    size = (cells[0] / np.array(cells)) ** (1 / dim)
    shown = {name: values for name, values in errors.items() if min(values) > 0}
    for name, values in shown.items():
        order = f" ({np.log2(values[-2] / values[-1]):.2f})" if len(values) > 1 else ""
        axes.loglog(size, values, "o-", label=f" {name}{order}")
    if shown:
        lowest = min(values[-1] for values in shown.values())
        axes.loglog(
            size, lowest / 3 * (size / size[-1]) ** (degree + 1), "k:", label=f" order {degree + 1}"
        )
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), title="error (last order)")
    # Plain labels, since mathematical text is off.
    axes.minorticks_off()
    axes.set_xticks(size, [f"1/{2**level}" if level else "1" for level in range(len(size))])
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.0e}")
    axes.set(title="Convergence", xlabel="cell size, relative to the first mesh", ylabel="L2 error")
    axes.grid(alpha=0.3)
    save(folder, "converge.png", figure)
