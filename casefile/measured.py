"""A table [series.NAME] into a checked record of times and values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from datetime import date
from typing import Any

import numpy as np

from brinkflow.casefile import case
from brinkflow.casefile.cache import file_state
from brinkflow.casefile.fingerprint import fingerprint
from brinkflow.casefile.formats import dates, logger
from brinkflow.casefile.formats.grid import with_gaps
from brinkflow.casefile.formats.headings import is_date_heading, unit_of_time
from brinkflow.casefile.formats.moments import is_compact_date
from brinkflow.casefile.formats.tables import Row, decimal_mark, is_gap, to_numbers
from brinkflow.casefile.units import SECONDS
from brinkflow.casefile.values import Reader, chosen_word, is_list, word
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, brief, log, naming
from brinkflow.core.expressions.parser import RESERVED

_USUAL_MARKS = (-999, -999.9, -999.25, -9999, -9999.9, -99999, -999999)
_FILE_KEYS = ("time_column", "column", "sheet", "decimal", "no_data", "gaps")

#: What a message calls the row with this index.
Place = Callable[[int], str]


@dataclass(frozen=True, eq=False)
class Record:
    """The rows of a table [series.NAME], before its dates are put on the case's clock.

    Attributes:
        times, values: Of the rows that count, in rising order. Dates are still counted from one
            of their own.
        rows: Their places among all rows.
        moments, origin: If the times are dates, a `dates.Moment` for each of all rows, of shape
            (n, 3); and that of the key `origin`, if any.
        unit: The case's unit of time; "" if nothing gives it.
        outside: What holds beyond the rows; None if that is not known.
        bridges: Whether it may go on over any number of rows without a value.
    """

    name: str
    times: Floats
    values: Floats
    rows: Ints
    moments: Floats | None
    origin: Floats | None
    unit: str
    stepwise: bool
    outside: str | None
    bridges: bool


@dataclass(frozen=True)
class _Times:
    """The times of all rows, with `moments` and `origin` as in a `Record`."""

    times: Floats
    moments: Floats | None = None
    origin: Floats | None = None


def read_record(reader: Reader, name: str, table: case.Series) -> Record:
    """A series' rows; from the reader's cache, if nothing that they depend on has changed."""
    values = [getattr(table, field.name) for field in fields(table)]
    entries = [entry for value in values for entry in _possible_texts(value)]
    texts = [each for each in (name, *entries) if isinstance(each, str)]
    words = set(re.findall(r"[^\W\d]\w*", " ".join(texts)))
    parameters = tuple(item for item in reader.parameters.items() if item[0] in words)
    file = (
        None if table.file is None else file_state(reader.file(table.file, f"series.{name}.file"))
    )
    return reader.cache.get(
        ("record", name, fingerprint(values) or object(), parameters, file, reader.units.time),
        lambda: _record(reader, name, table),
    )


def _possible_texts(value: Any) -> Sequence[Any]:
    """A value, or the entries of a list or an array, unless they are all numbers."""
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.ravel().tolist() if array.dtype.kind in "OU" else []
    return value if isinstance(value, list | tuple) else [value]


def _record(reader: Reader, name: str, table: case.Series) -> Record:
    key = f"series.{name}"
    if name in RESERVED or not name.isidentifier() or name in reader.parameters:
        raise InputError(
            "an expression cannot use this name. Choose one of letters, digits and '_', other than "
            f"a parameter's or {', '.join(RESERVED)}.",
            key,
        )
    if (table.file is None) == (table.times is None and table.values is None):
        raise InputError("give either `file`, or `times` with `values`.", key)
    stepwise = chosen_word(table, "interpolation", key) == "step"
    outside = "hold" if table.file is None else None
    if table.outside is not None:
        outside = chosen_word(table, "outside", key)
    unit = _unit(reader, table, key)
    if table.file is None:
        found, values = _from_lists(reader, table, key)
        rows: Ints = np.arange(len(values))
    else:
        found, values, rows = _from_file(reader, name, table, key)
    times, values = found.times[rows], values[rows]
    bridges = table.gaps is not None and bool(chosen_word(table, "gaps", key))
    dated = found.moments, found.origin
    return Record(name, times, values, rows, *dated, unit, stepwise, outside, bridges)


def _from_lists(reader: Reader, table: case.Series, key: str) -> tuple[_Times, Floats]:
    for name in _FILE_KEYS:
        if getattr(table, name) is not None:
            raise InputError("only a `file` takes this. Remove it.", f"{key}.{name}")
    given, entries = (_list(getattr(table, name), f"{key}.{name}") for name in ("times", "values"))
    if len(given) != len(entries):
        raise InputError(
            f"there are {len(given)} times and {len(entries)} values. Give as many of each.", key
        )

    def place(i: int) -> str:
        return f"entry {i + 1}"

    with naming(key=f"{key}.times"):
        if table.date_format is not None or is_date(given[0]):
            times = _from_dates(reader, [str(time) for time in given], table, key, place)
        else:
            times = _from_numbers(reader, _numbers(reader, given, f"{key}.times"), table, key)
        _check_rising(times.times, place)
    return times, _numbers(reader, entries, f"{key}.values")


def _list(value: Any, key: str) -> Sequence[Any]:
    if hasattr(value, "__array__") or isinstance(value, range):
        value = np.asarray(value)
    if not is_list(value) or not len(value):
        raise InputError("a list is needed. Write [first, second, ...].", key)
    with naming(key=key):
        logger.check_rows(len(value))
    return value


def _numbers(reader: Reader, entries: Sequence[Any], key: str) -> Floats:
    is_array = isinstance(entries, np.ndarray) and entries.ndim == 1 and entries.dtype.kind in "fiu"
    is_plain = is_array or all(type(e) in (int, float) and abs(e) < 1e300 for e in entries)
    if is_plain and np.isfinite(numbers := np.array(entries, float)).all():
        return numbers
    return np.array([reader.number(entry, key) for entry in entries])


def _from_file(
    reader: Reader, name: str, table: case.Series, key: str
) -> tuple[_Times, Floats, Ints]:
    """The times and values of all rows, and the places of those that count."""
    path = reader.file(table.file, f"{key}.file")
    decimal = None if table.decimal is None else chosen_word(table, "decimal", key)
    mark = None if table.no_data is None else reader.number(table.no_data, f"{key}.no_data")
    time_column, column, sheet = (
        given
        if given is None or isinstance(given, str)
        else reader.integer(given, f"{key}.{each}", 1, 10**6)
        for each in ("time_column", "column", "sheet")
        for given in [getattr(table, each)]
    )
    try:
        found = logger.read_columns(
            path, logger.FileKeys(name, time_column, column, sheet, decimal)
        )
        rows = found.rows

        def place(i: int) -> str:
            return f"line {rows[i].line}"

        texts = [row.cells[0] for row in rows]
        if (i := next((i for i, text in enumerate(texts) if is_gap(text)), None)) is not None:
            raise InputError(f"{place(i)} has no time. Give it one, or remove the row.")
        if _are_dates(texts, table):
            times = _from_dates(reader, texts, table, key, place)
            values = to_numbers([Row(r.line, r.cells[1:]) for r in rows], found.delimiter, decimal)
        else:
            decimal = decimal or decimal_mark(rows, found.delimiter)
            numbers, values = to_numbers(rows, "", decimal).reshape(-1, 2).T
            times = _from_numbers(reader, numbers, table, key)
            _check_heading(found.time_heading, times.times, _unit(reader, table, key), table)
        values = with_gaps(values, mark)
        _check_values(times.times, values, place, marked=mark is not None)
        return times, values, _in_order(times.times, values, place, path.name)
    except InputError as error:
        raise InputError(f"in '{path}', {error.message}", error.key or key) from None


def is_date(value: Any) -> bool:
    """Whether a value in the case is a date. "1/24" is none, but an expression."""
    if not isinstance(value, str):
        return isinstance(value, date | np.datetime64)
    is_quotient = re.fullmatch(r"[\d.]+ *[-/] *[\d.]+", value) and not re.match(r"\d{4}-", value)
    return dates.looks_like_date(value) and not (dates.is_decimal(value) or is_quotient)


def _are_dates(texts: list[str], table: case.Series) -> bool:
    if table.date_format is not None or not dates.is_decimal(texts[0]):
        return table.date_format is not None or dates.looks_like_date(texts[0])
    return all(map(is_compact_date, texts))


def _from_dates(
    reader: Reader, texts: list[str], table: case.Series, key: str, place: Place
) -> _Times:
    if not _unit(reader, table, key):
        raise InputError(
            f"the times are dates, such as {brief(texts[0])}. Give the case's unit of time, here "
            f"or as `units.time`: one of {', '.join(SECONDS)}.",
            f"{key}.unit",
        )
    spelling = None if table.date_format is None else str(table.date_format)
    moments, origin = dates.read_dates(texts, spelling, place), None
    if table.origin is not None:
        origin = dates.read_origin(str(table.origin).strip(), texts, spelling, place)
        if (origin[0] == 0) != (moments[0, 0] == 0):
            raise InputError(
                "`origin` and the times must both have a date, or neither. Correct it."
            )
    return _Times(np.nan_to_num(moments - moments[0]) @ [86400, 1, -1], moments, origin)


def _unit(reader: Reader, table: case.Series, key: str) -> str:
    """The case's unit of time, as the series or `[units]` gives it; "" if neither does."""
    if table.unit is None:
        return reader.units.time or ""
    name = table.unit.strip().lower().removesuffix("s") if isinstance(table.unit, str) else ""
    unit = word(name if name in SECONDS else table.unit, f"{key}.unit", list(SECONDS))
    if reader.units.time not in (None, unit):
        raise InputError(
            f"this is the case's unit of time, which `units.time` gives as the "
            f"{reader.units.time}. Remove it; times that are numbers are never converted.",
            f"{key}.unit",
        )
    return unit


def _from_numbers(reader: Reader, times: Floats, table: case.Series, key: str) -> _Times:
    """Times that are given as numbers, which count in the case's own unit.

    Numbers that a spreadsheet seems to have made out of dates are refused.
    """
    origin = table.origin
    counts_days = origin is None and table.unit is not None and np.nanmin(times) > 10_000
    if is_date(origin) or counts_days:
        raise InputError(
            f"the times are numbers, such as {times[0]:.10g}, and `unit` and a date as `origin` "
            "are for dates. Save the column as dates, or remove those keys."
        )
    return _Times(times if origin is None else times - reader.number(origin, f"{key}.origin"))


def _check_heading(heading: str, times: Floats, unit: str, table: case.Series) -> None:
    """Refuse times that are numbers, if their heading names dates or another unit of time."""
    if unit and is_date_heading(heading) and table.origin is None and np.nanmin(times) > 10_000:
        raise InputError(
            f"'{heading}' holds numbers such as {times[0]:.10g}, which a spreadsheet has made of "
            "dates. Format the column as dates, and save it again."
        )
    if unit and (named := unit_of_time(heading)) not in (None, unit):
        raise InputError(
            f"the times are headed '{heading}', but the case counts in {unit}s, and numbers are "
            f"never converted. Give the column in {unit}s, under such a heading; or write the case "
            f"in {named}s."
        )


def _check_values(times: Floats, values: Floats, place: Place, marked: bool) -> None:
    if (bad := np.isinf(values) | np.isinf(times)).any():
        raise InputError(f"{place(int(bad.argmax()))} has a number that is too large. Correct it.")
    if np.isnan(values).all():
        raise InputError("the column of values is empty. Name another as `column`.")
    odd = np.isin(values, _USUAL_MARKS)
    if not marked and odd.any() and not (values[~odd] < values[odd].max() / 2).any():
        raise InputError(
            f"{place(int(odd.argmax()))} has {values[odd][0]:g}, which looks like a mark for no "
            f"data. If so, add no_data = {values[odd][0]:g}; if not, give `no_data` another number."
        )


def _in_order(times: Floats, values: Floats, place: Place, name: str) -> Ints:
    """The numbers of the rows that have a value and repeat no other, from the earliest on."""
    rows = np.flatnonzero(~np.isnan(values))
    if (gaps := len(values) - len(rows)) > 0:
        first = place(int(np.isnan(values).argmax()))
        log.warning("%s: passing over %d row(s) without a value, from %s on.", name, gaps, first)
    rows = rows[np.r_[True, (np.diff(times[rows]) != 0) | (np.diff(values[rows]) != 0)]]
    if len(rows) > 2 and (np.diff(times[rows]) < 0).all():
        rows = rows[::-1]
    _check_rising(times[rows], lambda i: place(int(rows[i])))
    return rows


def _check_rising(times: Floats, place: Place) -> None:
    if (bad := np.diff(times) <= 0).any():
        i = int(bad.argmax())
        fault = "repeats" if times[i + 1] == times[i] else "comes before"
        raise InputError(
            f"the time of {place(i + 1)} {fault} that of {place(i)}. Sort the rows, with one for "
            "each time. Clocks that are put back in autumn need their time zone."
        )
