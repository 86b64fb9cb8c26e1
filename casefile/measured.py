"""A table [series.NAME] into a series."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

import numpy as np

from brinkflow.casefile import case
from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import InputError, brief, log, naming
from brinkflow.casefile.formats import dates, logger
from brinkflow.casefile.formats.grid import with_gaps
from brinkflow.casefile.formats.tables import Row, decimal_mark, is_gap, to_numbers
from brinkflow.casefile.parser import RESERVED
from brinkflow.casefile.series import Series
from brinkflow.casefile.units import SECONDS
from brinkflow.casefile.values import Reader, is_list, word

_USUAL_MARKS = (-999, -999.9, -999.25, -9999, -9999.9, -99999, -999999)
_FILE_KEYS = ("time_column", "column", "decimal", "no_data")

#: What a message calls the row with this index.
Place = Callable[[int], str]


def read_series(read: Reader, name: str, table: case.Series) -> Series:
    key = f"series.{name}"
    if name in RESERVED or not name.isidentifier() or name in read.parameters:
        raise InputError(
            "an expression cannot use this name. Choose one of letters, digits and '_', other than "
            f"a parameter's or {', '.join(RESERVED)}.",
            key,
        )
    if (table.file is None) == (table.times is None and table.values is None):
        raise InputError("give either `file`, or `times` with `values`.", key)
    kind = word(table.interpolation, f"{key}.interpolation", ("linear", "step"))
    times, values = (_from_lists if table.file is None else _from_file)(read, table, key)
    return Series(name, times, values, kind == "step")


def warn_of_holds(series: Series, end: float) -> None:
    first, last = series.times[[0, -1]]
    if first > 1e-12 * end or last < end * (1 - 1e-12):
        log.warning(
            "series.%s: its times reach from %.10g to %.10g, and the run from 0 to %.10g. Outside "
            "that range its first and last values hold.",
            *(series.name, first, last, end),
        )


def _from_lists(read: Reader, table: case.Series, key: str) -> tuple[Floats, Floats]:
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
        if table.date_format is not None or _is_date(given[0]):
            times = _from_dates([str(time) for time in given], table, key, place)
        else:
            times = _from_numbers(read, _numbers(read, given, f"{key}.times"), table, key)
        _check_rising(times, place)
    return times, _numbers(read, entries, f"{key}.values")


def _list(value: Any, key: str) -> Sequence[Any]:
    if hasattr(value, "__array__") or isinstance(value, range):
        value = np.asarray(value)
    if not is_list(value) or not len(value):
        raise InputError("a list is needed. Write [first, second, ...].", key)
    with naming(key=key):
        logger.check_rows(len(value))
    return value


def _numbers(read: Reader, entries: Sequence[Any], key: str) -> Floats:
    is_array = isinstance(entries, np.ndarray) and entries.ndim == 1 and entries.dtype.kind in "fiu"
    is_plain = is_array or all(type(e) in (int, float) and abs(e) < 1e300 for e in entries)
    if is_plain and np.isfinite(numbers := np.array(entries, float)).all():
        return numbers
    return np.array([read.number(entry, key) for entry in entries])


def _from_file(read: Reader, table: case.Series, key: str) -> tuple[Floats, Floats]:
    path = read.file(table.file, f"{key}.file")
    decimal = None if table.decimal is None else word(table.decimal, f"{key}.decimal", (".", ","))
    mark = None if table.no_data is None else read.number(table.no_data, f"{key}.no_data")
    time_column, column = (
        given
        if given is None or isinstance(given, str)
        else read.integer(given, f"{key}.{name}", 1, 10**6)
        for name, given in (("time_column", table.time_column), ("column", table.column))
    )
    try:
        found = logger.read_columns(path, time_column, column, decimal)
        rows = found.rows

        def place(i: int) -> str:
            return f"line {rows[i].line}"

        texts = [row.cells[0] for row in rows]
        if (i := next((i for i, text in enumerate(texts) if is_gap(text)), None)) is not None:
            raise InputError(f"{place(i)} has no time. Give it one, or remove the row.")
        if _are_dates(texts, table):
            times = _from_dates(texts, table, key, place)
            values = to_numbers([Row(r.line, r.cells[1:]) for r in rows], found.delimiter, decimal)
        else:
            decimal = decimal or decimal_mark(rows, found.delimiter)
            numbers, values = to_numbers(rows, "", decimal).reshape(-1, 2).T
            times = _from_numbers(read, numbers, table, key)
        values = with_gaps(values, mark)
        _check_values(times, values, place, marked=mark is not None)
        return _in_order(times, values, place, path.name)
    except InputError as error:
        raise InputError(f"in '{path}', {error.message}", error.key or key) from None


def _is_date(value: Any) -> bool:
    """Of a value in the case, where "1/24" is an expression."""
    if not isinstance(value, str):
        return isinstance(value, date | np.datetime64)
    is_quotient = re.fullmatch(r"[\d.]+ *[-/] *[\d.]+", value) and not re.match(r"\d{4}-", value)
    return dates.looks_like_date(value) and not (dates.is_decimal(value) or is_quotient)


def _are_dates(texts: list[str], table: case.Series) -> bool:
    if table.date_format is not None or not dates.is_decimal(texts[0]):
        return table.date_format is not None or dates.looks_like_date(texts[0])
    compact = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
    return all(map(compact.fullmatch, texts))


def _from_dates(texts: list[str], table: case.Series, key: str, place: Place) -> Floats:
    if table.unit is None:
        raise InputError(
            f"the times are dates, such as {brief(texts[0])}. Give the case's unit of time: one of "
            f"{', '.join(SECONDS)}.",
            f"{key}.unit",
        )
    origin = None if table.origin is None else str(table.origin).strip()
    spelling = None if table.date_format is None else str(table.date_format)
    return dates.seconds_since(origin, texts, spelling, place) / _unit(table, key)


def _unit(table: case.Series, key: str) -> float:
    name = table.unit.strip().lower().removesuffix("s") if isinstance(table.unit, str) else ""
    return SECONDS[word(name if name in SECONDS else table.unit, f"{key}.unit", list(SECONDS))]


def _from_numbers(read: Reader, times: Floats, table: case.Series, key: str) -> Floats:
    """Numbers are times in the case's own unit. A spreadsheet may have made them out of dates."""
    origin = table.origin
    counts_days = origin is None and table.unit is not None and np.nanmin(times) > 10_000
    if _is_date(origin) or counts_days:
        raise InputError(
            f"the times are numbers, such as {times[0]:.10g}, and `unit` and a date as `origin` "
            "are for dates. Save the column as dates, or remove those keys."
        )
    if table.unit is not None:
        _unit(table, key)
    return times if origin is None else times - read.number(origin, f"{key}.origin")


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


def _in_order(times: Floats, values: Floats, place: Place, name: str) -> tuple[Floats, Floats]:
    """Without gaps and repeated rows, and with the earliest first."""
    rows = np.flatnonzero(~np.isnan(values))
    if (gaps := len(values) - len(rows)) > 0:
        first = place(int(np.isnan(values).argmax()))
        log.warning("%s: passing over %d row(s) without a value, from %s on.", name, gaps, first)
    rows = rows[np.r_[True, (np.diff(times[rows]) != 0) | (np.diff(values[rows]) != 0)]]
    if len(rows) > 2 and (np.diff(times[rows]) < 0).all():
        rows = rows[::-1]
    _check_rising(times[rows], lambda i: place(int(rows[i])))
    return times[rows], values[rows]


def _check_rising(times: Floats, place: Place) -> None:
    if (bad := np.diff(times) <= 0).any():
        i = int(bad.argmax())
        fault = "repeats" if times[i + 1] == times[i] else "comes before"
        raise InputError(
            f"the time of {place(i + 1)} {fault} that of {place(i)}. Sort the rows, with one for "
            "each time. Clocks that are put back in autumn need their time zone."
        )
