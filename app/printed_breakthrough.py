"""The sentences that tell when a solute arrives at each place, and how high it peaks there."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from brinkflow.casefile.epoch import Epoch
from brinkflow.solute_tables import SoluteTable, Summary

#: So many places get a sentence, those with the highest peaks. More do if they pass the limit.
_MOST_PLACES = 5
_MOST_ABOVE_LIMIT = 20
#: A peak below this share of the solute's greatest concentration may be a rounding error.
_ROUNDING = 1e-12
#: A place is not reached if its peak is below this share of the limit.
_TRACE = 1e-6

#: A place's table in `breakthrough`.
_Curve = Mapping[str, Any]


@dataclass(frozen=True)
class _Words:
    """Puts concentrations and times into the words of a case's units and dates."""

    units: Mapping[str, str]
    epoch: Epoch | None

    def concentration(self, value: float) -> str:
        return f"{value:.4g} {self.units.get('concentration', '')}".rstrip()

    def duration(self, time: float) -> str:
        number = f"{float(f'{time:.4g}'):.10g}"
        unit = self.units.get("time")
        return f"{number} {unit}{'s' * (number != '1')}" if unit else number

    def when(self, time: float) -> str:
        """A date is as precise as four digits of its time are."""
        if not self.epoch:
            return f"at t = {self.duration(time)}"
        moment = self.epoch.moment(time)
        days = (moment - self.epoch.start).total_seconds() / 86400
        pattern = "%Y-%m-%d" + (" %H:%M" if days < 100 else "") + (":%S" if 0 < days < 1 else "")
        return f"on {moment.strftime(pattern)} (t = {self.duration(time)})"


def breakthrough_lines(summary: Summary, solute: SoluteTable) -> Iterator[str]:
    """A heading and a sentence for each place, the highest peak first. Without a limit there are
    none for a steady state, nor for a place that the solute does not reach."""
    table = solute.values
    limit = table.get("limit")
    curves = {
        f"{kind} {name}": curve
        for kind, by_name in table.get("breakthrough", {}).items()
        for name, curve in by_name.items()
    }
    if limit is None:
        noise = _ROUNDING * max(abs(table["min"]), abs(table["max"]))
        curves = {p: c for p, c in curves.items() if "peak_time" in c and abs(c["peak"]) > noise}
    if not curves:
        return
    units = summary.get("units", {})
    start = summary.get("start")
    words = _Words(units, Epoch(datetime.fromisoformat(start), units["time"]) if start else None)
    places = sorted(curves, key=lambda place: -curves[place]["peak"])
    most = _MOST_PLACES
    if limit is None:
        yield f"The peaks of {solute.label}:"
    else:
        above = sum(_passes(curve, limit) for curve in curves.values())
        most = min(max(most, above), _MOST_ABOVE_LIMIT)
        verdict = "passes" if above else "stays within"
        subject = solute.label.capitalize() if solute.key == "transport" else solute.label
        where = f"at {above} of the" if 0 < above < len(curves) else "at all"
        where = f"{where} {len(curves)} places" if len(curves) > 1 else "at the one place"
        yield f"{subject} {verdict} its limit of {words.concentration(limit)} {where} watched:"
    for place in places[:most]:
        clauses = _clauses(curves[place], limit, table["time"], words)
        yield f"  {place}: {'; '.join(clauses)}"
    if len(places) > most:
        yield f"  and {len(places) - most} more with lower peaks, in summary.json"


def _passes(curve: _Curve, limit: float) -> bool:
    if "arrival" in curve:
        return curve["arrival"] is not None
    return bool(curve["peak"] > limit * (1 + 1e-10))


def _clauses(curve: _Curve, limit: float | None, end: float, words: _Words) -> Iterator[str]:
    """What happens at one place, in a run up to the time `end`."""
    peak = words.concentration(curve["peak"])
    if limit is not None and not _passes(curve, limit):
        if abs(curve["peak"]) <= _TRACE * limit:
            yield "not reached"
            return
        yield "within the limit"
    elif (arrival := curve.get("arrival")) is not None:
        since = words.when(arrival) if arrival else "from the start"
        yield f"{'passes' if arrival else 'is above'} the limit {since}"
    elif limit is not None:
        yield "above the limit"

    if "peak_time" not in curve:
        yield f"steady at {peak}"
    elif curve["peak_time"] >= end * (1 - 1e-9):
        yield f"still rising at the end, at {peak}"
    elif curve["peak_time"] == 0:
        yield f"highest at the start, at {peak}"
    else:
        yield f"peaks at {peak} {words.when(curve['peak_time'])}"

    if curve.get("arrival") is not None:
        lasts = curve["arrival"] + curve["time_above"] >= end * (1 - 1e-9)
        yield f"above the limit for {words.duration(curve['time_above'])}" + (
            ", and still at the end" if lasts else ""
        )
