"""Where a logger's record starts: below its titles, its settings, and any tables of those."""

import re
from dataclasses import replace
from itertools import pairwise

from brinkflow.casefile.formats.dates import is_clock, is_decimal, looks_like_date
from brinkflow.casefile.formats.headings import is_named, is_time_heading
from brinkflow.casefile.formats.tables import Row, Table, is_gap, is_number, plain
from brinkflow.core.errors import InputError

#: Lines that may stand above the data.
PREAMBLE = 1000
_DIGIT = re.compile(r"\W*\d")
#: In a Diver's .MON file, the headings stand among the settings.
_CHANNEL = re.compile(r"(?im)^\[Channel (\d+)\]\s+Identification\s*=\s*(.*\S)")


def is_time(cell: str) -> bool:
    return is_number(cell) or looks_like_date(cell)


def is_date(cell: str) -> bool:
    """Whether a cell is a date, and neither a number nor a mere time of day."""
    return looks_like_date(cell) and not (is_decimal(cell) or is_clock(cell))


def tables_in(whole: Table) -> list[Table]:
    """The tables that start within the preamble's reach, each with its own headings."""
    top = whole.rows[:PREAMBLE]
    is_heading = [_is_heading(row, below) for row, below in pairwise([*top, *top[-1:]])]
    cuts = [i for i in range(1, len(top)) if is_heading[i] and not is_heading[i - 1]]
    tables: list[Table] = []
    above = list(whole.headings)
    for first, end in pairwise([0, *cuts, len(whole.rows)]):
        rows = whole.rows[first:end]
        start = _start(rows[:PREAMBLE], sum(is_heading[first:end]), end == len(whole.rows))
        if tables and (start is None or _repeats_headings(rows[:start], tables[-1])):
            tables[-1].rows += rows
        elif start is None:
            above += rows
        else:
            tables.append(replace(whole, headings=above + rows[:start], rows=rows[start:]))
            above = []
    return tables


def the_record(tables: list[Table], name: str, column: str | int | None) -> Table:
    """The one of some tables that holds the series of this name.

    Its rows are all data, or faults that will be refused: what follows it is dropped only if that
    is plainly another table.
    """
    if not tables:
        raise InputError("there is no row with a time and a number. Is it the right file?")
    found = tables
    for test in (
        lambda table: has_column(table, name, column),
        lambda table: _has_dates(table) or _has_time_heading(table),
        _has_time_heading,
    ):
        found = list(filter(test, found)) or found
    if len(found) > 1 and (has_column(found[0], name, column) or not _is_far_longest(found)):
        lines = ", ".join(str(table.rows[0].line) for table in found[:6])
        raise InputError(
            f"tables start on each of the lines {lines}. Name a `column` that only one of them "
            "has, or remove the words between their rows."
        )
    record = found[-1]
    place = next(i for i, table in enumerate(tables) if table is record)
    for later in tables[place + 1 :]:
        if _has_time_heading(later) or _has_dates(later) != _has_dates(record):
            break
        record.rows += later.headings + later.rows
    repeated = [row.cells for row in record.headings if not is_data(row)]
    record.rows = [row for row in record.rows if row.cells not in repeated]
    _name_channels(record, [row for table in tables[: place + 1] for row in table.headings])
    return record


def has_column(table: Table, name: str, column: str | int | None) -> bool:
    """Whether a table has the heading `column`; or without that key, one like the series' name."""
    cells = [cell for row in table.headings for cell in row.cells]
    if isinstance(column, str):
        return plain(column) in map(plain, cells)
    return any(is_named(cell, name) for cell in cells)


def _has_dates(table: Table) -> bool:
    return any(map(is_date, table.rows[0].cells))


def _has_time_heading(table: Table) -> bool:
    rows = [row for row in table.headings[-4:] if sum(map(bool, row.cells)) > 1]
    return any(is_time_heading(cell) for row in rows for cell in row.cells)


def _is_far_longest(tables: list[Table]) -> bool:
    """Whether the last table has headings of its own, and ten times the rows of the others."""
    *others, last = tables
    return _has_time_heading(last) and len(last.rows) >= 10 * sum(len(t.rows) for t in others)


def _repeats_headings(rows: list[Row], table: Table) -> bool:
    """Whether some rows only repeat a table's headings, as in downloads that were joined."""
    known = [row.cells for row in table.headings]
    return bool(rows) and all(row.cells in known for row in rows)


def _is_heading(row: Row, below: Row) -> bool:
    """Whether a row holds headings: words, or numbers such as depths or pandas' labels."""
    filled = [cell for cell in row.cells if cell]
    if len(row.cells) < 2 or any(map(is_date, filled)):
        return False
    counted = [str(i) for i in range(len(row.cells))]
    if row.cells == ["", *counted[:-1]]:
        return row is not below
    if row.cells == counted:
        return any(map(is_date, below.cells))
    if len(filled) > 1 and is_time_heading(filled[0]) and len(row.cells) == len(below.cells):
        return not any(map(is_clock, filled))
    return len(filled) > 1 and not any(map(is_time, filled))


def is_data(row: Row) -> bool:
    """Whether a row has a time, and a value or a gap.

    A title or a serial number has less, and a setting has a colon or an equals sign before its
    value.
    """
    filled = [cell for cell in row.cells if not is_gap(cell)]
    times = [i for i, cell in enumerate(filled) if is_time(cell)]
    if len(times) < (1 if len(filled) == 1 < len(row.cells) else 2):
        return False
    return not any(cell.endswith(":") or "=" in cell for cell in filled[: times[0]])


def _start(rows: list[Row], headings: int, is_last: bool) -> int | None:
    """The first row of data, among rows of which so many are headings, at their top."""
    data = [i >= headings and is_data(row) for i, row in enumerate(rows)] + [is_last]
    if 0 < headings < len(rows) and data[headings]:
        cells = rows[headings].cells
        if len(cells) == len(rows[headings - 1].cells) and any(map(is_number, cells)):
            return headings
    start = next((i for i in range(len(rows)) if data[i] and data[i + 1]), None)
    if start is None:
        return None
    width = len(rows[start].cells)
    # A row of that width with a number in it is data, unless it is a label and its value.
    while start > headings and len(rows[start - 1].cells) == width:
        if not _starts_like_data(rows, start - 1):
            break
        start -= 1
    return start


def _starts_like_data(rows: list[Row], i: int) -> bool:
    cells = [cell for cell in rows[i].cells if cell]
    above = [cell for cell in rows[i - 1].cells if cell] if i else []
    under_headings = len(above) > 1 and not any(map(_DIGIT.match, above))
    has_value = any(map(is_number, cells[1:]))
    is_label = len(cells) == 1 and not is_data(rows[i])
    is_row = has_value and (under_headings or bool(_DIGIT.match(cells[0])))
    return is_row or (is_time(cells[0]) and not is_label)


def _name_channels(table: Table, preamble: list[Row]) -> None:
    """Give a Diver's record the headings that its settings name."""
    text = "\n".join(" ".join(row.cells) for row in preamble)
    channels = {int(number): name for number, name in _CHANNEL.findall(text)}
    if channels and table.delimiter == " ":
        names = [channels.get(i, "") for i in range(1, len(table.rows[0].cells) - 1)]
        table.headings = [Row(table.rows[0].line - 1, ["Date", "Time", *names])]
