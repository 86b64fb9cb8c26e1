"""The report's curves, over time and along the profiles, as `page.js` draws them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.results import columns
from brinkflow.results.columns import Column
from brinkflow.results.naming import qualified
from brinkflow.results.pictures.choices import most_unlike
from brinkflow.results.report.answers import places_of
from brinkflow.results.report.quantities import TERMS
from brinkflow.results.report.subject import Solute, Subject
from brinkflow.results.report.wording import NOISE, listed

#: These bound the size of the file.
MOST_SOLUTES = 6
_MOST_PROFILES = 6
_MOST_CURVES = 10
_MOST_PROFILE_TIMES = 5
_MOST_POINTS = 40_000
_MOST_POINTS_OF_ONE = 2000
#: A chart starts with a logarithmic axis if a curve or the limit is so many times below another.
_FLAT = 100

#: Arrays of values, by their labels in a legend.
_Curves = dict[str, Floats]


@dataclass
class _Chart:
    """Curves over a common `x`.

    Attributes:
        along: The label of x, if that is not the time.
        solute: The one whose concentrations they are, if they are any.
        peaks: The time and the height of some curves' peaks, which may lie between their points.
        is_scattered: Whether its points are not to be joined.
    """

    title: str
    label: str
    x: Floats
    curves: _Curves
    along: str = ""
    solute: Solute | None = None
    peaks: dict[str, tuple[float, float]] = field(default_factory=dict)
    is_scattered: bool = False


def charts(subject: Subject) -> tuple[list[dict[str, Any]], str]:
    """The charts, as JSON holds them; and a sentence on those that are left out, if any are."""
    solutes = subject.solutes[:MOST_SOLUTES]
    found: list[_Chart] = []
    time = subject.history.get(Column(None, columns.TIME), np.zeros(0))
    if len(time) > 1:
        for solute in solutes:
            found += _of_solute(subject, solute, time)
        found += _of_water(subject, time)
    for name, table in list(subject.profiles.items())[:_MOST_PROFILES]:
        found += _of_profile(subject, name, table, solutes)
    found = [chart for chart in found if chart.curves]
    curves = sum(min(len(chart.curves), _MOST_CURVES) for chart in found)
    points = min(_MOST_POINTS // max(curves, 1), _MOST_POINTS_OF_ONE)
    left_out = [solute.name for solute in subject.solutes[MOST_SOLUTES:]]
    left_out += [f"the profile {name}" for name in list(subject.profiles)[_MOST_PROFILES:]]
    note = f"To keep this file small, it has no curves of {listed(left_out)}." if left_out else ""
    return [_as_json(subject, chart, points) for chart in found], note


def thinned(values: Floats, most: int) -> Ints:
    """The indices of at most so many values: the first, the last, and the least and the greatest of
    each stretch between them. So no peak is lost."""
    if len(values) <= most:
        return np.arange(len(values))
    width = -(-len(values) // (most // 2 - 1))
    stretches = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    starts = width * np.arange(len(stretches))
    lows = starts + np.nan_to_num(stretches, nan=np.inf).argmin(axis=1)
    highs = starts + np.nan_to_num(stretches, nan=-np.inf).argmax(axis=1)
    return np.unique(np.r_[0, lows, highs, len(values) - 1].clip(max=len(values) - 1))


def _at_places(subject: Subject, solute: str | None, quantity: str, words: str = "{}") -> _Curves:
    return {
        words.format(column.name): values
        for column, values in subject.history.items()
        if column[:2] == (solute, quantity) and np.isfinite(values).any()
    }


def _of_solute(subject: Subject, solute: Solute, time: Floats) -> Iterator[_Chart]:
    """Wells and probes have charts of their own, so that a pulse flattens no well's curve."""
    words, of = subject.words, qualified(" of {}", solute.field)
    label = words.label("concentration", "concentration")
    for kind, quantity, where in (
        ("well", columns.IN_WELL, "in the wells"),
        ("probe", columns.PROBE, "at the probes"),
    ):
        curves = _at_places(subject, solute.field, quantity)
        peaks = {
            place.name: (place.findings["peak_time"], place.findings["peak"])
            for place in places_of(subject, solute)
            if place.kind == kind and place.is_reached
        }
        if solute.limit or _nonzero(curves, solute.noise):
            yield _Chart(f"Concentration{of} {where}", label, time, curves, "", solute, peaks)

    mass = subject.history.get(Column(solute.field, columns.MASS))
    if mass is None:
        return
    rates = _at_places(subject, solute.field, columns.BOUNDARY)
    rates |= _at_places(subject, solute.field, columns.WELL, "well {}")
    rates = _nonzero(rates, NOISE * np.nanmax(abs(mass)) / time[-1])
    rates = {name: values for name, values in rates.items() if np.nanmax(values) > 0}
    label = words.label("leaving", "mass rate")
    yield _Chart(f"Rate at which {solute.name} leaves", label, time, _leaving(rates))
    terms = {
        TERMS[term].lower(): subject.history[Column(solute.field, term)]
        for term in columns.BUDGET_TERMS
        if Column(solute.field, term) in subject.history
    }
    curves = _nonzero({"present": mass} | terms)
    if len(curves) > 1:
        yield _Chart(f"Budget of {solute.name} so far", words.label("mass", "mass"), time, curves)


def _leaving(rates: _Curves) -> _Curves:
    """The rates at the places by which a solute mostly leaves. An inflow would flatten them."""
    return {name: v for name, v in rates.items() if np.nanmax(v) >= -1e-2 * np.nanmin(v)}


def _of_water(subject: Subject, time: Floats) -> Iterator[_Chart]:
    words = subject.words
    heads = _at_places(subject, None, columns.HEAD_PROBE, "probe {}")
    pressures = {} if heads else _at_places(subject, None, columns.PRESSURE_PROBE)
    heads |= _at_places(subject, None, columns.LEVEL, "level of {}")
    heads |= _at_places(subject, None, columns.HEAD_WELL, "well {}")
    yield _Chart("Heads and levels", words.label("head", "head"), time, heads)
    yield _Chart("Pressure at the probes", "pressure", time, pressures)
    rates = _at_places(subject, None, columns.WATER_BOUNDARY)
    rates |= _at_places(subject, None, columns.WATER_WELL, "well {}")
    title = "Rate at which water leaves (negative: it enters)"
    yield _Chart(title, words.label("leaving", "flow"), time, _nonzero(rates))
    if (stored := subject.history.get(Column(None, columns.WATER_STORED))) is not None:
        label = words.label("volume", "water")
        yield _Chart("Water stored since the start", label, time, _nonzero({"stored": stored}))


def _of_profile(
    subject: Subject, name: str, table: Mapping[str, Floats], solutes: list[Solute]
) -> Iterator[_Chart]:
    """A chart for each solute, for the head and for the flow, at the times that differ most."""
    words = subject.words
    times, frame, counts = np.unique(table["time"], return_inverse=True, return_counts=True)
    is_like_last = counts == counts[-1]
    times = times[is_like_last]

    def by_frame(heading: str) -> Floats:
        return table[heading][is_like_last[frame]].reshape(-1, counts[-1])

    shown = [(s.field, f"Concentration{qualified(' of {}', s.field)}", s) for s in solutes]
    potential = "head" if "head" in table else "pressure"
    wanted = [(by_frame(h), title, "concentration", s) for h, title, s in shown if h in table]
    of_flow = [(by_frame(potential), potential.capitalize(), potential, None)]
    if np.isfinite(table.get("normal_velocity", np.nan)).any():
        of_flow.append((by_frame("normal_velocity"), "Velocity across it,", "speed", None))
    else:
        squares = [by_frame(heading) ** 2 for heading in table if heading.startswith("velocity_")]
        of_flow.append((np.sqrt(np.sum(squares, axis=0)), "Speed", "speed", None))
    for values, title, kind, solute in [*wanted, *of_flow]:
        frames = most_unlike(np.nan_to_num(values - values[-1]), _MOST_PROFILE_TIMES)
        precision = float(np.diff(times[frames]).min(initial=subject.end))
        labels = [words.when(times[i], precision) for i in frames]
        curves = dict(zip(labels if len(frames) > 1 else [name], values[frames], strict=True))
        yield _Chart(
            f"{title} along the profile {name}",
            words.label(kind, kind),
            by_frame("distance")[-1],
            curves if _nonzero(curves) else {},
            words.label("distance", "length"),
            solute,
            is_scattered=bool(np.isfinite(table.get("area", np.nan)).any()),
        )


def _size(values: Floats) -> float:
    return float(np.nan_to_num(abs(values)).max())


def _nonzero(curves: _Curves, least: float = 0.0) -> _Curves:
    """The curves whose size is above `least`, and above the rounding errors of the largest."""
    least = max(least, NOISE * max(map(_size, curves.values()), default=0))
    return {name: values for name, values in curves.items() if _size(values) > least}


def _as_json(subject: Subject, chart: _Chart, points: int) -> dict[str, Any]:
    words = subject.words
    epoch = None if chart.along else words.epoch
    per_unit = 1.0 if chart.along else 1 / words.options.unit_length

    def places(x: Floats) -> list[Any]:
        """Dates are spelled in the case's own time zone, which the page must not change."""
        if epoch:
            return [epoch.moment(t).replace(tzinfo=None).isoformat(" ") for t in x.tolist()]
        return _rounded(per_unit * x, 10)

    largest = sorted(chart.curves, key=lambda name: -_size(chart.curves[name]))[:_MOST_CURVES]
    curves = []
    for name, values in chart.curves.items():
        if name in largest:
            kept = thinned(values, points)
            x, y = chart.x[kept], values[kept]
            curve: dict[str, Any] = {"name": name}
            if peak := chart.peaks.get(name):
                curve["peak"] = [*places(np.array(peak[:1])), peak[1]]
                if peak[0] not in x:
                    after = np.searchsorted(x, peak[0])
                    x, y = np.insert(x, after, peak[0]), np.insert(y, after, peak[1])
            curves.append(curve | {"x": places(x), "y": _rounded(y, 7)})
    limit = chart.solute.limit if chart.solute else None
    top = _size(chart.curves[largest[0]])
    may_be_log = bool(chart.solute and top > 0 and chart.solute.table["min"] > -1e-2 * top)
    zone = f" ({epoch.start.tzname()})" if epoch and epoch.start.tzinfo else ""
    more = len(chart.curves) - len(largest)
    return {
        "title": chart.title,
        "note": f"The {more} smallest curves are left out." if more else "",
        "xLabel": chart.along or (f"date{zone}" if epoch else words.label("time", "time")),
        "yLabel": chart.label,
        "hasDates": epoch is not None,
        "hasZero": bool(chart.solute and limit),
        "isScattered": chart.is_scattered,
        "curves": curves,
        "limit": limit,
        "limitLabel": limit and f"limit, {words.exactly(limit, 'concentration')}",
        "logRange": _log_range(top, limit) if may_be_log else None,
        "startsLog": bool(may_be_log and limit and not 1 / _FLAT < top / limit < _FLAT),
    }


def _log_range(top: float, limit: float | None) -> list[float]:
    """The powers of ten between which a logarithmic axis runs."""
    high, low = max(top, limit or top), min(top, limit or top)
    return [
        float(np.log10(max(low / 1000, min(high, limit or high) / 1e6))),
        float(np.log10(2 * high)),
    ]


def _rounded(values: Floats, digits: int) -> list[float | None]:
    return [float(f"{v:.{digits}g}") if np.isfinite(v) else None for v in values.tolist()]
