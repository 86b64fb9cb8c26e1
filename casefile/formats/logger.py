"""A column of times and one of values, out of a CSV file or a workbook, as loggers save them."""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from brinkflow.casefile.formats import moments, preamble
from brinkflow.casefile.formats.dates import is_clock
from brinkflow.casefile.formats.headings import (
    is_label,
    is_named,
    is_part,
    is_row_number,
    is_time_heading,
)
from brinkflow.casefile.formats.kinds import ZIP, format_of
from brinkflow.casefile.formats.preamble import PREAMBLE, is_date, is_time
from brinkflow.casefile.formats.tables import Row, Table, is_gap, is_number, split_rows
from brinkflow.casefile.formats.workbook import read_sheets
from brinkflow.casefile.text import read_text
from brinkflow.core import limits
from brinkflow.core.errors import InputError, brief, log

_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)


@dataclass(frozen=True)
class FileKeys:
    """What the case says about the file of the series `name`; None where it says nothing.

    A column or a sheet is given by its name, or counted from 1.
    """

    name: str
    time_column: str | int | None
    column: str | int | None
    sheet: str | int | None
    decimal: str | None


@dataclass(frozen=True)
class Columns:
    """A row of two cells, the time and the value, for each line of data.

    Attributes:
        time_heading: The heading of the times, with any unit in the rows below it; or "".
    """

    rows: list[Row]
    delimiter: str
    time_heading: str


def check_rows(count: int) -> None:
    if count > limits.SERIES_ROWS:
        raise InputError(
            f"there are more rows than the limit of {limits.SERIES_ROWS}. Take means over longer "
            "times."
        )


def read_columns(path: Path, keys: FileKeys) -> Columns:
    """The times and the values of one series in a file, still as text."""
    table = _record(path, keys)
    width = _width(table)
    headings = _headings(table, width)
    time, value = _index(table, keys.time_column, width), _index(table, keys.column, width)
    if time is None:
        time = _time_column(table.rows[0].cells[:width], headings, value)
    _drop_footer(table, time, path.name)
    for row in table.rows:
        count = len(row.cells)
        if any(row.cells[width:]) or (count < width and table.delimiter == " " and width > 2):
            raise InputError(
                f"line {row.line} has {count} cells, and there are {width} columns. "
                "Correct it; if commas part both cells and decimals, save with semicolons."
            )
        row.cells = row.cells[:width] + [""] * (width - count)
    check_rows(len(table.rows))
    parts = moments.parts_of_moment(table.rows, headings, time, value) if time < width else {}
    if value is None and parts:
        value = _value_column(table.rows, headings, list(parts.values()), keys.name)
    if value is None or max(time, value) >= width or time == value:
        raise InputError(
            "there is no column of values beside that of the times. Part the two with commas, "
            "semicolons or tabs, and check `time_column` and `column`."
        )
    _check_is_one_record(table.rows, headings, [value, *parts.values()])
    texts = moments.joined(table.rows, headings, parts)
    rows = [Row(r.line, [text, r.cells[value]]) for r, text in zip(table.rows, texts, strict=True)]
    above = [row.cells[time] for row in table.headings[-4:] if len(row.cells) == width]
    below = above[above.index(headings[time]) + 1 :] if headings[time] in above else []
    units = "".join(f" ({unit})" for unit in below if unit)
    return Columns(rows, table.delimiter, headings[time] + units)


def _record(path: Path, keys: FileKeys) -> Table:
    """The one table in a file that holds the series."""
    if (file_format := format_of(path)) == ZIP:
        return preamble.the_record(_tables_of_sheet(path, keys), keys.name, keys.column)
    if file_format:
        raise InputError(
            f"it is {file_format.name}, which is not read. Save the series as CSV or .xlsx."
        )
    if keys.sheet is not None:
        raise InputError("there are no sheets, since it is not a workbook. Remove `sheet`.")
    text = read_text(path)
    check_rows(len(re.findall(r"(?m)^[^\n\d]*\d", text)) - PREAMBLE)
    tables = preamble.tables_in(split_rows(text, keys.decimal))
    return preamble.the_record(tables, keys.name, keys.column)


def _tables_of_sheet(path: Path, keys: FileKeys) -> list[Table]:
    """The tables on a workbook's `sheet`.

    Without that key, it is the only sheet that has any, or that has the series' column.
    """
    sheets = read_sheets(path, keys.sheet, keys.decimal, lambda rows: check_rows(rows - PREAMBLE))
    found = {name: tables for name, each in sheets.items() if (tables := preamble.tables_in(each))}
    fitting = {
        name: tables
        for name, tables in found.items()
        if any(preamble.has_column(table, keys.name, keys.column) for table in tables)
    }
    if len(found := fitting or found) > 1:
        raise InputError(
            f"there are records on the sheets {', '.join(found)}. Name one as `sheet`."
        )
    return next(iter(found.values()), [])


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
    width = max(
        len(row.cells) for row in table.rows[:3] if preamble.is_data(row) or row is table.rows[0]
    )
    clock = next((i for i, cell in enumerate(table.rows[0].cells) if i and is_clock(cell)), 0)
    if clock and len(heading) == width - 1:
        heading.insert(clock, "")
    return width


def _headings(table: Table, width: int) -> list[str]:
    """A heading for each column, or "". Rows of units may stand below them, and titles above."""
    above = [row.cells for row in table.headings[-4:] if any(row.cells[1:])]
    fitting = [
        cells[:width] + [""] * (width - len(cells))
        for cells in above
        if (len(cells) == width if table.delimiter == " " else not any(cells[width:]))
    ]

    def rank(cells: list[str]) -> tuple[int, bool, bool]:
        has_time = any(map(is_time_heading, cells))
        return sum(map(bool, cells)) + has_time, has_time, not any(map(is_time, cells))

    return max(fitting, key=rank, default=[""] * width)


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


def _time_column(cells: list[str], headings: list[str], value: int | None) -> int:
    """The column of the times, judged by the headings and by the first row's `cells`.

    It is the first with a date or headed as a time, or else the first with a number. A date
    prevails over the time of day before it.
    """
    free = [i for i, cell in enumerate(cells) if i != value and cell]
    others = [i for i in free if not is_label(headings[i])]
    others = others if len(others) + (value is not None) > 1 else free
    dated = [i for i in others if is_date(cells[i]) or moments.is_compact_date(cells[i])]
    years = [i for i in free if is_part(headings[i], "year")]
    if years and not dated and any(is_part(heading, "month") for heading in headings):
        return years[0]
    headed = [i for i in free if is_time_heading(headings[i])]
    if dated and not (headed and headed[0] < dated[0] - 1):
        return min(dated, key=lambda i: not is_date(cells[i]))
    if len(others) + (value is not None) > 2 and any(headings):
        first = others[0]
        others = others[cells[first].isdigit() and is_row_number(headings[first]) :]
    return next(iter(headed or others), 0)


def _value_column(rows: list[Row], headings: list[str], times: list[int], name: str) -> int | None:
    """The only column of values, or the one headed like the series."""
    free = [i for i in range(len(headings)) if i not in times]
    named = [i for i in free if is_named(headings[i], name)]
    if len(named) == 1:
        return named[0]
    found = [i for i in free if _holds_numbers(rows, i)]
    for is_other in (is_time_heading, is_row_number, is_label):
        found = [i for i in found if not is_other(headings[i])] or found
    if len(found) > 1:
        listed = ", ".join(f"'{headings[i]}'" if headings[i] else str(i + 1) for i in found)
        raise InputError(f"there are values in the columns {listed}. Name one as `column`.")
    return next(iter(found or [i for i in free if i > times[0]]), None)


def _holds_numbers(rows: list[Row], column: int) -> bool:
    """Whether a column holds numbers. Results such as <0.01 count, but are refused later."""
    filled = list(islice((r.cells[column] for r in rows if not is_gap(r.cells[column])), 100))
    numeric = [re.match(r"[-+<>=]? ?[.,]?\d|=", c) and not is_date(c) for c in filled]
    return any(map(is_number, filled)) or 2 * sum(map(bool, numeric)) > len(filled)


def _check_is_one_record(rows: list[Row], headings: list[str], used: list[int]) -> None:
    for column, heading in enumerate(headings):
        if column not in used and is_label(heading):
            labels = list(dict.fromkeys(filter(None, (row.cells[column] for row in rows))))
            # Beside the times, a column of numbers under such a heading may be one well's values.
            if len(labels) > 1 and (column < min(used) or not all(map(is_number, labels))):
                raise InputError(
                    f"the column '{heading}' names several records, such as {brief(labels[0])} and "
                    f"{brief(labels[1])}. Keep the rows of one."
                )


def _drop_footer(table: Table, time: int, name: str) -> None:
    """Drop the last rows, if they have words where the time belongs, as a total does."""
    while len(table.rows) > 1:
        row = table.rows[-1]
        cell = row.cells[time] if time < len(row.cells) else ""
        has_number = any(map(is_number, row.cells))
        if is_time(cell) or re.match(r"\W*\d", cell) or (has_number and re.search(r"\d", cell)):
            return
        if has_number:
            words = " ".join(each for each in row.cells if each and not is_number(each))
            log.warning("%s: leaving out line %d, %s.", name, row.line, brief(words))
        table.rows.pop()
