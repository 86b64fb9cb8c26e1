"""A column of times and one of values, out of a CSV file as loggers and spreadsheets save it."""

import re
from dataclasses import dataclass
from pathlib import Path

from brinkflow.casefile import limits
from brinkflow.casefile.errors import InputError, brief, log
from brinkflow.casefile.formats.dates import is_clock, is_decimal, looks_like_date
from brinkflow.casefile.formats.kinds import kind_of
from brinkflow.casefile.formats.tables import Row, Table, is_gap, is_number, split_rows
from brinkflow.casefile.text import read_text

#: Lines that may stand above the data.
_PREAMBLE = 1000
_DIGIT = re.compile(r"\W*\d")
_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_TIME = re.compile(r"(time|date)\w*(\W.*)?", re.IGNORECASE)
_ROW_NUMBERS = re.compile(r"|#|no?\.?|nr\.?|id|index|row|record|unnamed: 0", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    """A row of two cells, the time and the value, for each line of data."""

    rows: list[Row]
    delimiter: str


def check_rows(count: int) -> None:
    if count > limits.SERIES_ROWS:
        raise InputError(
            f"there are more rows than the limit of {limits.SERIES_ROWS}. Take means over longer "
            "times."
        )


def read_columns(
    path: Path, time_column: str | int | None, column: str | int | None, decimal: str | None
) -> Columns:
    """A column is given by its heading, or counted from 1. By default they are the first two."""
    if kind := kind_of(path):
        raise InputError(f"it is {kind.name}, which is not read. Save the series as CSV.")
    text = read_text(path)
    check_rows(len(re.findall(r"(?m)^[^\n\d]*\d", text)) - _PREAMBLE)
    table = split_rows(text, decimal)
    _take_headings(table)
    width = _width(table)
    first = next(
        i for i in range(width) if any(i < len(r.cells) and r.cells[i] for r in table.rows)
    )
    time, value = _index(table, time_column, width), _index(table, column, width)
    if time is None:
        time = first + (value == first or _time_comes_second(table, first, width))
    if value is None:
        value = time + 1 + _has_clock_after(table, time)
        value = time - 1 if value >= width and time > first else value
    _drop_footer(table, time, path.name)
    if max(time, value) >= width or time == value:
        raise InputError(
            "there is no column of values beside that of the times. Part the two with commas, "
            "semicolons or tabs, and check `time_column` and `column`."
        )
    clock = time + 1 if _has_clock_after(table, time) else None
    rows = []
    for row in table.rows:
        cells = row.cells + [""] * (width - len(row.cells))
        if any(cells[width:]) or (len(row.cells) < width and table.delimiter == " " and width > 2):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, and there are {width} columns. "
                "Correct it; if commas part both cells and decimals, save with semicolons."
            )
        moment = cells[time] if clock is None else f"{cells[time]} {cells[clock]}"
        rows.append(Row(row.line, [moment, cells[value]]))
    check_rows(len(rows))
    return Columns(rows, table.delimiter)


def _is_time(cell: str) -> bool:
    return is_number(cell) or looks_like_date(cell)


def _is_data(row: Row) -> bool:
    """A time and a value, or a time and a gap; a title or a serial number has less."""
    filled = [cell for cell in row.cells if not is_gap(cell)]
    return sum(map(_is_time, filled)) >= (1 if len(filled) == 1 < len(row.cells) else 2)


def _take_headings(table: Table) -> None:
    """The data start under the last row of mere words before two rows of data, or the last row."""
    top = table.rows[:_PREAMBLE]
    data = [_is_data(row) for row in top] + [True]
    start = next((i for i in range(len(top)) if data[i] and data[i + 1]), None)
    if start is None:
        raise InputError("there is no row with a time and a number. Is it the right file?")
    width = len(top[start].cells)
    # A row of that width with a number in it is data, unless it is a label and its value.
    while start and len(top[start - 1].cells) == width and _starts_like_data(top, start - 1):
        start -= 1
    table.headings += top[:start]
    table.rows = table.rows[start:]


def _starts_like_data(rows: list[Row], i: int) -> bool:
    cells = [cell for cell in rows[i].cells if cell]
    above = [cell for cell in rows[i - 1].cells if cell] if i else []
    under_headings = len(above) > 1 and not any(map(_DIGIT.match, above))
    has_value = any(map(is_number, cells[1:]))
    return _is_time(cells[0]) or (has_value and (under_headings or bool(_DIGIT.match(cells[0]))))


def _width(table: Table) -> int:
    """The number of columns. Where spaces part the cells, they also part a date from its time."""
    heading = table.headings[-1].cells if table.headings else []
    if table.delimiter != " ":
        is_heading = (
            sum(map(bool, heading)) > 1 and table.headings[-1].line + 2 >= table.rows[0].line
        )
        width = max(len(row.cells) for row in table.rows[:3])
        # More cells than headings are decimal commas.
        return len(heading) if is_heading and table.delimiter == "," else max(width, len(heading))
    if any(map(_HALF_OF_DAY.fullmatch, table.rows[0].cells)):
        for row in table.rows:
            row.cells = re.sub(r"(?i)(?<=\d)\t(?=[ap]\.?m\b)", " ", "\t".join(row.cells)).split(
                "\t"
            )
    width = max(len(row.cells) for row in table.rows[:3])
    clock = next((i for i, cell in enumerate(table.rows[0].cells) if i and is_clock(cell)), 0)
    if clock and len(heading) == width - 1:
        heading.insert(clock, "")
    return width


def _index(table: Table, column: str | int | None, width: int) -> int | None:
    if not isinstance(column, str):
        return None if column is None else column - 1
    heading, index = table.find(column)
    if table.delimiter == " " and len(heading.cells) != width:
        raise InputError(
            f"line {heading.line} has {len(heading.cells)} headings over {width} columns. Give "
            "the column's number instead, counted from 1."
        )
    return index


def _time_comes_second(table: Table, first: int, width: int) -> bool:
    """Whether the first column only counts the rows, or the times are plainly in the next."""
    cells = table.rows[0].cells[first : first + 2]
    if len(cells) < 2 or not is_decimal(cells[0]):
        return False
    if looks_like_date(cells[1]) and not (is_decimal(cells[1]) or is_clock(cells[1])):
        return True
    labels = [row.cells[first : first + 2] for row in table.headings[-1:]]
    if not labels or len(labels[0]) < 2:
        return False
    if width - first > 2:
        return cells[0].isdigit() and bool(_ROW_NUMBERS.fullmatch(labels[0][0]))
    return bool(_TIME.fullmatch(labels[0][1])) and not _TIME.fullmatch(labels[0][0])


def _has_clock_after(table: Table, time: int) -> bool:
    cells = table.rows[0].cells[time : time + 2]
    return len(cells) == 2 and ":" not in cells[0] and is_clock(cells[1])


def _drop_footer(table: Table, time: int, name: str) -> None:
    """Last rows with words where the time belongs, such as a total."""
    while len(table.rows) > 1:
        row = table.rows[-1]
        cell = row.cells[time] if time < len(row.cells) else ""
        if _is_time(cell) or _DIGIT.match(cell):
            return
        log.warning("%s: leaving out line %d, %s.", name, row.line, brief(" ".join(row.cells)))
        table.rows.pop()
