"""A case's series on one clock, and the dates among its times."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from brinkflow.casefile import case
from brinkflow.casefile.averaging import Averaged
from brinkflow.casefile.coefficient import POSITIVE, Rule
from brinkflow.casefile.epoch import Epoch
from brinkflow.casefile.formats import dates
from brinkflow.casefile.measured import Record, is_date, read_record
from brinkflow.casefile.problem import Problem
from brinkflow.casefile.series import Series, series_in
from brinkflow.casefile.units import SECONDS
from brinkflow.casefile.values import Reader
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, brief, naming

#: An outage is so many times longer than the usual time between values, and has so many rows.
_OUTAGE = 10
#: Outages may take this share of a run.
_BRIDGED = 0.05


def read_series(
    reader: Reader, tables: Iterable[tuple[str, case.Series]], time: case.Time | None
) -> tuple[dict[str, Series], Epoch | None]:
    """The series by their names, and the date at which t = 0, if the case has dates."""
    records = [read_record(reader, name, table) for name, table in tables]
    free = [(r, r.moments) for r in records if r.moments is not None and r.origin is None]
    dated = [record for record, moments in free if moments[0, 0]]
    undated = [record for record, moments in free if not moments[0, 0]]  # mere times of day
    start = None if time is None or time.start is None else _moment(time.start, "time.start")
    zone = _zone(records, start)
    epoch = None
    if start is not None or dated:
        first = _earliest(dated) if start is None else start
        unit = _unit(reader, dated or [record for record in records if record.unit])
        epoch = Epoch.at(_in_zone(first, zone), unit, is_given=start is not None)
    end = None if time is None else read_time(reader, epoch, time.end, "time.end", POSITIVE)
    if epoch and epoch.is_given:
        _check_calendar(epoch, end or 0)
    series = {}
    for record in records:
        own = epoch if record in dated else None
        if record.origin is not None:
            own = Epoch.at(_in_zone(record.origin, zone), record.unit)
        elif record in undated:
            own = Epoch.at(_earliest(undated), record.unit)
        elif epoch and epoch.is_given and record.moments is None:
            _check_not_years(record, epoch, end or 0)
        with naming(key=f"series.{record.name}.outside"):
            # Only a series that repeats depends on how long the run is.
            reach = end if record.outside == "repeat" else None
            series[record.name] = reader.cache.get(
                ("series", record, repr(own), reach, end is None),
                partial(_series, record, own, end),
            )
    return series, epoch


def read_time(reader: Reader, epoch: Epoch | None, value: Any, key: str, rule: Rule) -> float:
    """A time that may be given as a date."""
    if not is_date(value):
        return reader.number(value, key, rule)
    if epoch is None:
        raise InputError("a date needs the one at which t = 0. Give `time.start`.", key)
    moment = _moment(value, key)
    if epoch.start.tzinfo is None and not np.isnan(moment[2]):
        raise InputError("it has a time zone, and `time.start` has none. Give that one too.", key)
    [time] = epoch.times(moment[None]).tolist()
    if not rule.holds(np.array([time])):
        raise InputError(f"the run starts at {epoch.date(0)}. Give a later date.", key)
    return float(time)


def check_reach(problem: Problem) -> None:
    """Refuse a series in use whose file does not cover the run, or has long gaps in it."""
    if problem.schedule is None:
        return
    data = [datum for solute in problem.solutes for datum in solute.coefficients()]
    data += problem.time_dependent_flow_data()
    data += [s.coefficient for datum in data for s in datum.symbols if isinstance(s, Averaged)]
    end = problem.schedule.end
    for series in series_in(*(component for datum in data for component in datum.components)):
        first, last = series.reach
        if first > 1e-12 * end or last < end * (1 - 1e-12):
            raise InputError(
                f"its record reaches {series.span}, and the run from t = 0 to {end:.10g}. Give "
                "a longer record or a shorter run; or say what holds beyond its rows: outside = "
                '"hold", "zero" or "repeat".',
                f"series.{series.name}",
                problem.file,
            )
        lengths = np.diff(series.outages.clip(0, end)).ravel()
        if lengths.sum() > _BRIDGED * end:
            longest = replace(series, times=series.outages[lengths.argmax()])
            raise InputError(
                f"its rows have no values {longest.span}; such gaps take "
                f"{lengths.sum() / end:.0%} of the run. Fill them; or, to go on between the values "
                'beside them, give gaps = "bridge".',
                f"series.{series.name}",
                problem.file,
            )


def _moment(value: Any, key: str) -> Floats:
    """The `dates.Moment` of a date in the case."""
    try:
        moment = dates.read_dates([str(value).strip()], None, lambda _: key)[0]
    except InputError:
        moment = np.zeros(3)
    if not moment[0]:
        raise InputError(
            f"{brief(value)} is not a plain date. Write 2024-03-13, or 2024-03-13T14:30:00+01:00.",
            key,
        )
    return moment


def _earliest(records: list[Record]) -> Floats:
    """The `dates.Moment` of some records' earliest row.

    Dates without a zone are taken to be in that of the others.
    """
    moments = np.concatenate([r.moments for r in records if r.moments is not None])
    days, seconds, zones = moments.T
    known = zones[~np.isnan(zones)]
    zones = np.nan_to_num(zones, nan=known[0] if len(known) else 0)
    return moments[np.argmin(days * 86400 + seconds - zones)]


def _zone(records: list[Record], start: Floats | None) -> float:
    """The time zone for dates that name none, in seconds ahead of UTC; or NaN.

    It is that of `time.start`, or else that of the earliest row that names one.
    """
    if start is not None and not np.isnan(start[2]):
        return float(start[2])
    firsts = [(r, _earliest([r])) for r in records if r.moments is not None]
    zoned = {record: first[2] for record, first in firsts if not np.isnan(first[2])}
    plain = [record for record, first in firsts if first[0] and record not in zoned]
    if len(set(zoned.values())) > 1 and plain:
        raise InputError(
            f"its dates name no time zone, and those of {' and '.join(r.name for r in zoned)} "
            "differ. Give `time.start` with the zone that they are in, as in "
            "2024-03-13T00:00:00+01:00.",
            f"series.{plain[0].name}",
        )
    return float(_earliest(list(zoned))[2]) if zoned else np.nan


def _in_zone(moment: Floats, zone: float) -> Floats:
    return np.r_[moment[:2], zone] if np.isnan(moment[2]) else moment


def _unit(reader: Reader, records: list[Record]) -> str:
    """The case's unit of time, as `[units]` or these series give it."""
    unit = reader.units.time or next((record.unit for record in records), "")
    if not unit:
        raise InputError(
            f"dates need the case's unit of time. Give one of {', '.join(SECONDS)}.", "units.time"
        )
    for record in records:
        if record.unit != unit:
            raise InputError(
                f"this is the case's unit of time, which is the {unit} elsewhere. Give the same "
                "to all, or only `units.time`.",
                f"series.{record.name}.unit",
            )
    return unit


def _check_calendar(epoch: Epoch, end: float) -> None:
    try:
        epoch.moment(end)
    except OverflowError:
        raise InputError(
            "the run would end after the year 9999. Remove this; a series may have an `origin`.",
            "time.start",
        ) from None


def _check_not_years(record: Record, epoch: Epoch, end: float) -> None:
    """Refuse times that look like years of the calendar, since numbers count from t = 0."""
    if epoch.unit == "year" and end < record.times[0] and 1800 <= record.times[0] <= 2200:
        raise InputError(
            f"its times, such as {record.times[0]:g}, are numbers, and count from t = 0. If they "
            f"are years of the calendar, give origin = {epoch.start.year}, or write them as dates.",
            f"series.{record.name}",
        )


def _outages(times: Floats, rows: Ints) -> Floats:
    """The long spans between values that have other rows in them; shape (n, 2)."""
    spans = np.column_stack([times[:-1], times[1:]])
    lengths = np.diff(times)
    is_long = lengths > _OUTAGE * (np.median(lengths) if len(lengths) else 0)
    return spans[is_long & (abs(np.diff(rows)) > _OUTAGE)]


def _series(record: Record, epoch: Epoch | None, end: float | None) -> Series:
    """A record with its dates as times, and continued over a run that ends at `end`."""
    times = record.times
    if epoch is not None and record.moments is not None:
        times = epoch.times(record.moments[record.rows])
    has_dates = record.moments is not None and record.moments[0, 0] > 0
    series = Series(
        record.name, times, record.values, record.stepwise, epoch if has_dates else None
    )
    if not record.bridges:
        series = replace(series, outages=_outages(times, record.rows))
    if record.outside is None:
        return replace(series, is_bounded=True)
    return series if end is None else series.continued(record.outside, end)
