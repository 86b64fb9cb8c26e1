"""Line charts: breakthrough curves, the budget, the water's course, and orders of convergence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from brinkflow.casefile.answers import UNNAMED
from brinkflow.casefile.units import SECONDS
from brinkflow.core.arrays import Floats
from brinkflow.results.folder import HISTORY, Folder
from brinkflow.results.pictures.lettering import picture_name, plain_powers, save
from brinkflow.results.pictures.options import Options
from brinkflow.results.tables import read_history

Curves = dict[str, Floats]
#: A curve below this share of its kind's size is rounding errors.
NOISE = 1e-9


def history_in(folder: Folder) -> Curves:
    return read_history(folder.path / HISTORY) if (folder.path / HISTORY).exists() else {}


def solutes_among(history: Curves) -> list[str]:
    """No solute's name has a dot."""
    named = [name.removesuffix(".mass") for name in history if name.partition(".")[2] == "mass"]
    return [UNNAMED[0]] if "mass" in history else named


def column_of(title: str, labels: Sequence[str], height: float = 3) -> tuple[Figure, list[Any]]:
    """With a panel for each label."""
    figure = Figure((8, 0.7 + height * len(labels)), layout="constrained")
    column = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    figure.suptitle(title)
    for axes, label in zip(column, labels, strict=True):
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    return figure, column


def add_legend(axes: Any, **more: Any) -> None:
    """Matplotlib would leave out a name that starts with '_'."""
    lines = axes.get_lines()
    labels = [f" {line.get_label()}" for line in lines]
    axes.legend(
        lines, labels, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(lines) // 14, **more
    )


def draw_history(folder: Folder, history: Curves, solutes: list[str], options: Options) -> None:
    """These solutes' charts, and that of a flow in time. A steady state has none."""
    if len(time := history.get("time", np.zeros(0))) < 2:
        return

    def draw(name: str, title: str, panels: dict[str, Curves], log: bool = False) -> None:
        if panels := {label: curves for label, curves in panels.items() if curves}:
            save(folder, name, _in_time(title, time, panels, options, log))

    per_time = "per unit time" if not options.unit else f"per {options.unit}"
    for solute in solutes:
        own, of = (
            (history, "") if "mass" in history else (_within(history, solute), f" of {solute}")
        )
        rates = _scaled(_starting(own, "boundary.", "well."), options.length)
        terms = {
            f"{n} so far": own[n] for n in ("inflow", "outflow", "sources", "sinks", "decayed")
        }
        terms = _telling({"stored": own["mass"]} | terms)
        least = NOISE * abs(own["mass"]).max() / time[-1] * options.length
        panels = {
            "concentration": _telling(_starting(own, "probe."), keep_flat=True),
            f"solute leaving, {per_time}": _telling(rates, least),
        }
        draw(
            picture_name("breakthrough", solute),
            f"Breakthrough curves{of}",
            panels,
            options.scale == "log",
        )
        draw(
            picture_name("budget", solute),
            f"Budget{of or ' of the solute'}",
            {"solute (in 2D, per unit depth)": terms},
        )
    if "water.stored" in history:
        water = _within(history, "water")
        panels = {
            "pressure": _within(history, "pressure"),
            "water stored": _telling({"all ground": water.pop("stored")}),
            f"water leaving, {per_time}": _telling(_scaled(water, options.length)),
        }
        draw("water.png", "The flow in time", panels)


def _within(history: Curves, name: str) -> Curves:
    return {n.removeprefix(f"{name}."): v for n, v in _starting(history, f"{name}.").items()}


def _starting(history: Curves, *prefixes: str) -> Curves:
    return {name: values for name, values in history.items() if name.startswith(prefixes)}


def _scaled(curves: Curves, factor: float) -> Curves:
    return {name: factor * values for name, values in curves.items()}


def _telling(curves: Curves, least: float = 0.0, keep_flat: bool = False) -> Curves:
    """Those that are not zero; or all, if one is not and `keep_flat`."""
    sizes = {name: float(abs(values).max()) for name, values in curves.items()}
    least = max(least, NOISE * max(sizes.values(), default=0))
    found = {name: curves[name] for name, size in sizes.items() if size > least}
    return curves if found and keep_flat else found


def _in_time(
    title: str, time: Floats, panels: dict[str, Curves], options: Options, log: bool
) -> Figure:
    """If all happens in a short part of the run, that alone is shown."""
    figure, column = column_of(title, [options.label(label, label) for label in panels])
    end, moved = time[-1], []
    time = _along_axis(column[-1], time, options)
    for axes, (label, curves) in zip(column, panels.items(), strict=True):
        for heading, values in curves.items():
            style = {"color": "black", "linewidth": 2} if heading == "stored" else {}
            style |= {"linestyle": "--"} if heading.endswith("so far") else {}
            axes.plot(time, values, label=heading.replace(".", " ", 1), **style)
            if np.ptp(values) > max(
                1e-3 * max(map(np.ptp, curves.values())), NOISE * abs(values).max()
            ):
                moved.append(np.cumsum(abs(np.diff(values))))
        if log and label == "concentration" and (top := max(map(np.max, curves.values()))) > 0:
            axes.set(yscale="log", ylim=(1e-6 * top, 2 * top))
            plain_powers(axes.yaxis)
        elif "stored" in curves:
            axes.update_datalim([(time[0], 0)])
        add_legend(axes)
    if moved and not log:
        first = min(time[np.searchsorted(way, 1e-3 * way[-1])] for way in moved)
        last = max(time[1 + np.searchsorted(way, 0.999 * way[-1])] for way in moved)
        if (span := last - first) < np.ptp(time) / 5:
            column[-1].set_xlim(max(first - span / 4, time[0]), min(last + span / 4, time[-1]))
            until = options.when(end) if options.start else f"{time[-1]:.4g}"
            column[-1].set_xlabel(f"{column[-1].get_xlabel()}; nothing else happens up to {until}")
    return figure


def _along_axis(axes: Any, time: Floats, options: Options) -> Floats:
    """Make the x axis one of times or of dates. Returns the places of these times on it."""
    if (epoch := options.epoch) is None:
        axes.set_xlabel(options.time_label)
        return time / options.length
    axes.set_xlabel(f"date ({epoch.start.tzname()})" if epoch.start.tzinfo else "date")
    axes.xaxis.set_major_locator(locator := AutoDateLocator())
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    start = float(date2num(epoch.start.replace(tzinfo=None)))
    return start + time * SECONDS[epoch.unit] / SECONDS["day"]


def draw_orders(
    folder: Folder,
    file: str,
    sizes: Floats,
    errors: Mapping[str, Sequence[float]],
    degree: int,
    label: str,
) -> None:
    """`sizes` are those of the cells, relative to the first mesh's."""
    figure, [axes] = column_of("Convergence", [label], 4.8)
    shown = {name: values for name, values in errors.items() if min(values) > 0}
    for name, values in shown.items():
        order = f" ({np.log2(values[-2] / values[-1]):.2f})" if len(values) > 1 else ""
        axes.loglog(sizes, values, "o-", label=name + order)
    if shown:
        lowest = min(values[-1] for values in shown.values())
        line = lowest / 3 * (sizes / sizes[-1]) ** (degree + 1)
        axes.loglog(sizes, line, "k:", label=f"order {degree + 1}")
        add_legend(axes, title="(last order)")
        plain_powers(axes.yaxis)
    axes.minorticks_off()
    axes.set_xticks(sizes, [f"1/{1 / size:.0f}" if size < 1 else "1" for size in sizes])
    axes.set_xlabel("cell size, relative to the first mesh")
    save(folder, file, figure)
