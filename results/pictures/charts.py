"""Line charts: breakthrough curves, the budget, the flow in time, and orders of convergence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from brinkflow.casefile.units import SECONDS
from brinkflow.core.arrays import Floats
from brinkflow.results import columns
from brinkflow.results.columns import Column
from brinkflow.results.folder import HISTORY, SUMMARY, Folder
from brinkflow.results.migrate import read_summary
from brinkflow.results.naming import UNNAMED_SOLUTE, qualified
from brinkflow.results.pictures.lettering import picture_name, plain_powers, save
from brinkflow.results.pictures.options import Options
from brinkflow.results.tables import read_history

#: Arrays of values, by their labels in a legend.
Curves = dict[str, Floats]
#: The values of `history.csv`, by their columns.
History = dict[Column, Floats]
#: A curve below this share of the largest of its kind holds only rounding errors.
NOISE = 1e-9
#: A curve that varies by less than this share of another would look flat beside it, and gets a
#: further panel. One kind of curve has at most so many.
_FLAT = 0.1
_MOST_PANELS = 3
#: Nor does a curve get one for less than this share of the largest, unless it nears the limit.
_FAINT = 1e-6

#: The word for each quantity's place, in a legend.
_PLACES = {
    columns.BOUNDARY: "boundary",
    columns.WELL: "well",
    columns.PROBE: "probe",
    columns.WATER_BOUNDARY: "boundary",
    columns.WATER_WELL: "well",
    columns.PRESSURE_PROBE: "probe",
    columns.HEAD_PROBE: "probe",
    columns.HEAD_WELL: "well",
    columns.LEVEL: "level of",
    columns.IN_WELL: "well",
}
#: The label of a solute's mass in its budget.
_STORED = "stored"


@dataclass(frozen=True)
class _Panel:
    """One panel of a chart over time.

    Attributes:
        is_budget: Whether the curves are the mass and its terms, which are dashed.
        kind: What the curves are, as `Options.label` calls it, if the label is another word.
        limit: A level to be drawn.
    """

    label: str
    curves: Curves
    is_log: bool = False
    is_budget: bool = False
    kind: str = ""
    limit: float | None = None


def history_in(folder: Folder) -> History:
    """The folder's history; empty if it has none."""
    path = folder.path / HISTORY
    table = read_history(path) if path.exists() else {}
    return {column: table[heading] for heading, column in columns.read_headings(table).items()}


def limits_in(folder: Folder) -> dict[str, float]:
    """The solutes' limits, by the names of their fields; none until the run has finished."""
    if not (folder.path / SUMMARY).exists():
        return {}
    summary = read_summary(folder.path)
    tables = summary.get("solutes") or {UNNAMED_SOLUTE: summary.get("transport", {})}
    return {name: table["limit"] for name, table in tables.items() if "limit" in table}


def solutes_in(history: History) -> list[str]:
    """The solutes that have columns, by the names of their fields."""
    return list(dict.fromkeys(column.solute for column in history if column.solute))


def stacked_panels(
    title: str, labels: Sequence[str], height: float = 3
) -> tuple[Figure, list[Any]]:
    """A figure with a panel for each label of a y axis, one under the other."""
    figure = Figure((8, 0.7 + height * len(labels)), layout="constrained")
    panels = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    figure.suptitle(title)
    for axes, label in zip(panels, labels, strict=True):
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    return figure, panels


def add_legend(axes: Any, **more: Any) -> None:
    """Put a legend of all lines beside the axes."""
    lines = axes.get_lines()
    # Without the space, Matplotlib would leave out a name that starts with "_".
    labels = [f" {line.get_label()}" for line in lines]
    axes.legend(
        lines, labels, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(lines) // 14, **more
    )


def draw_history(folder: Folder, history: History, solutes: list[str], options: Options) -> None:
    """Draw these solutes' charts, and that of a flow that varies. A steady state has none."""
    time = history.get(Column(None, columns.TIME), np.zeros(0))
    if len(time) < 2:
        return

    def draw(name: str, title: str, *panels: _Panel) -> None:
        if shown := [panel for panel in panels if panel.curves]:
            save(folder, name, _chart_over_time(title, time, shown, options))

    def at_places(solute: str | None, *quantities: str, factor: float = 1.0) -> Curves:
        return {
            f"{_PLACES[column.quantity]} {column.name}": factor * values
            for column, values in history.items()
            if column.solute == solute and column.quantity in quantities
            if np.isfinite(values).any()
        }

    per_time = f"per {options.unit or 'unit time'}"
    for solute in solutes:
        mass = history[Column(solute, columns.MASS)]
        probes = at_places(solute, columns.PROBE, columns.IN_WELL)
        rates = at_places(solute, columns.BOUNDARY, columns.WELL, factor=options.unit_length)
        least_rate = NOISE * abs(mass).max() / time[-1] * options.unit_length
        of_solute = qualified(" of {}", solute)
        at_probes = _Panel(
            "concentration",
            probes if _nonzero(probes) else {},
            options.scale == "log",
            limit=options.limits.get(solute),
        )
        draw(
            picture_name("breakthrough", solute, options.format),
            f"Breakthrough curves{of_solute}",
            *_by_size(at_probes),
            *_by_size(_Panel(f"solute leaving, {per_time}", _nonzero(rates, least_rate))),
        )
        terms = {f"{term} so far": history[Column(solute, term)] for term in columns.BUDGET_TERMS}
        budget = _nonzero({_STORED: mass} | terms)
        draw(
            picture_name("budget", solute, options.format),
            f"Budget{of_solute or ' of the solute'}",
            _Panel("solute (per unit depth,\nin 2D without a thickness)", budget, is_budget=True),
        )

    stored = history.get(Column(None, columns.WATER_STORED))
    if stored is not None:
        rates = at_places(
            None, columns.WATER_BOUNDARY, columns.WATER_WELL, factor=options.unit_length
        )
        # Heads stand for pressures, unless the history began without them.
        heads = at_places(None, columns.HEAD_PROBE)
        has_heads = heads and all(np.isfinite(values[0]) for values in heads.values())
        draw(
            f"water.{options.format}",
            "The flow in time",
            _Panel("pressure", {} if has_heads else at_places(None, columns.PRESSURE_PROBE)),
            _Panel("head", heads | at_places(None, columns.LEVEL)),
            _Panel("head in wells", at_places(None, columns.HEAD_WELL), kind="head"),
            _Panel("water stored", _nonzero({"in all": stored})),
            _Panel(f"water leaving, {per_time}", _nonzero(rates)),
        )


def _nonzero(curves: Curves, least: float = 0.0) -> Curves:
    """The curves whose size is above `least`, and above the rounding errors of the largest."""
    sizes = {name: float(np.nanmax(abs(values))) for name, values in curves.items()}
    least = max(least, NOISE * max(sizes.values(), default=0))
    return {name: curves[name] for name, size in sizes.items() if size > least}


def _by_size(panel: _Panel) -> list[_Panel]:
    """A panel's curves in up to three, so that no pulse at an inlet flattens what arrives."""
    if panel.is_log or not panel.curves:
        return [panel]
    spans = {name: float(np.nanmax(each) - np.nanmin(each)) for name, each in panel.curves.items()}
    rounding = NOISE * max(float(np.nanmax(abs(each))) for each in panel.curves.values())
    faint = max(min(_FAINT * max(spans.values()), _FLAT * (panel.limit or np.inf)), rounding)
    tops = [max(spans.values())]  # the greatest span in each panel
    for span in sorted(spans.values(), reverse=True):
        if faint < span < _FLAT * tops[-1] and len(tops) < _MOST_PANELS:
            tops.append(span)
    groups: list[Curves] = [{} for _ in tops]
    for name, values in panel.curves.items():
        groups[sum(top >= spans[name] for top in tops) - 1][name] = values
    return [replace(panel, curves=group) for group in groups]


def _chart_over_time(title: str, time: Floats, panels: list[_Panel], options: Options) -> Figure:
    """A chart of the whole run; or, if all happens in a short part of it, of that part."""
    labels = [options.label(panel.label, panel.kind or panel.label) for panel in panels]
    figure, grid = stacked_panels(title, labels, 3 if len(panels) < 4 else 2.2)
    bottom = grid[-1]
    x = _make_time_axis(bottom, time, options)
    places = dict.fromkeys(label for panel in panels for label in panel.curves)
    colours = {label: f"C{index}" for index, label in enumerate(places)}
    for axes, panel in zip(grid, panels, strict=True):
        _draw_panel(axes, x, panel, colours)
    if any(panel.is_log for panel in panels):
        return figure
    first, last = _active_interval(x, panels)
    span = last - first
    if span < np.ptp(x) / 5:
        bottom.set_xlim(max(first - span / 4, x[0]), min(last + span / 4, x[-1]))
        until = options.when(time[-1]) if options.start else f"{x[-1]:.4g}"
        bottom.set_xlabel(f"{bottom.get_xlabel()}; nothing else happens up to {until}")
    return figure


def _draw_panel(axes: Any, x: Floats, panel: _Panel, colours: Mapping[str, str]) -> None:
    """A place has one of the `colours` in all panels."""
    for label, values in panel.curves.items():
        if not panel.is_budget:
            axes.plot(x, values, label=label, color=colours[label])
        elif label == _STORED:
            axes.plot(x, values, label=label, color="black", linewidth=2)
            axes.update_datalim([(x[0], 0)])
        else:
            axes.plot(x, values, label=label, linestyle="--")
    top = max(np.nanmax(values) for values in panel.curves.values())
    if panel.is_log and top > 0:
        axes.set(yscale="log", ylim=(min(1e-6 * top, (panel.limit or top) / 10), 2 * top))
        plain_powers(axes.yaxis)
    if panel.limit is not None:
        _draw_limit(axes, panel.limit, panel.is_log and bool(top > 0))
    add_legend(axes)


def _draw_limit(axes: Any, limit: float, is_log: bool) -> None:
    """A limit that would flatten the curves is only named in the legend."""
    low, high = axes.get_ylim()
    reach = (high - low) * (1 / _FLAT - 1) / 2
    label = f"limit {limit:g}"
    if is_log:
        high = max(high, 2 * limit)
    elif low - reach <= limit <= high + reach:
        margin = 0.05 * (max(high, limit) - min(low, limit))
        low, high = min(low, limit - margin), max(high, limit + margin)
    else:
        label += ", far above" if limit > high else ", far below"
    axes.axhline(limit, color="black", linestyle="--", linewidth=1, label=label)
    axes.set_ylim(low, high)


def _active_interval(x: Floats, panels: list[_Panel]) -> tuple[float, float]:
    """The interval of x that holds all but 0.2 % of each visibly changing curve's variation."""
    variations = []
    for panel in panels:
        curves = panel.curves.values()
        ranges = [np.nanmax(values) - np.nanmin(values) for values in curves]
        for values, span in zip(curves, ranges, strict=True):
            if span > max(1e-3 * max(ranges), NOISE * np.nanmax(abs(values))):
                variations.append(np.nancumsum(abs(np.diff(values))))
    starts = [x[np.searchsorted(so_far, 1e-3 * so_far[-1])] for so_far in variations]
    ends = [x[1 + np.searchsorted(so_far, 0.999 * so_far[-1])] for so_far in variations]
    return min(starts, default=x[0]), max(ends, default=x[-1])


def _make_time_axis(axes: Any, time: Floats, options: Options) -> Floats:
    """Make the x axis one of times or of dates. Returns the places of these times on it."""
    epoch = options.epoch
    if epoch is None:
        axes.set_xlabel(options.time_label)
        return time / options.unit_length
    axes.set_xlabel(f"date ({epoch.start.tzname()})" if epoch.start.tzinfo else "date")
    locator = AutoDateLocator()
    axes.xaxis.set_major_locator(locator)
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
    """Draw errors against the cells' `sizes`, which are relative to the first mesh's."""
    figure, [axes] = stacked_panels("Convergence", [label], 4.8)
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
