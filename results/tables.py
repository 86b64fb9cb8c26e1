"""The CSV files, which grow during a run, and which a spreadsheet may have saved again since.

All this is for rank 0.
"""

import csv
import io
import math
import os
import re
import sys
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.text import read_text
from brinkflow.core.arrays import Floats
from brinkflow.results.columns import DATE, TIME, later_headings
from brinkflow.results.folder import HISTORY, PROFILES, Folder

#: The heading of each file's one column of text.
TEXT = {HISTORY: DATE, PROFILES: "profile"}
#: A spreadsheet takes such a cell for a formula, but not with an apostrophe in front.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")
#: The share of a time by which a spreadsheet may have rounded it.
_ROUNDED = 0.01


def as_text(name: str) -> str:
    """The cell for a name that a user chose, which no spreadsheet takes for a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def _name_in(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


class GrowingTable:
    """A CSV file that a run appends to. Rows wait in memory, and `flush` writes all or none.

    Columns that a user has added come last, and stay empty in new rows.
    """

    def __init__(self, name: str, columns: list[str]) -> None:
        self._name = name
        self._columns = columns
        #: The length and the CRC-32 of what has been written, and the number of its rows.
        self._bytes = 0
        self._checksum = 0
        self._rows = 0
        self._user_columns = 0
        self._waiting: list[Sequence[Any]] = []
        #: What the next `flush` replaces the file by, if a spreadsheet has saved it again.
        self._replacement: bytes | None = None

    def state(self) -> dict[str, int]:
        """What a checkpoint keeps for `resume`. Call it after a `flush`."""
        return {
            "bytes": self._bytes,
            "checksum": self._checksum,
            "rows": self._rows,
            "added": self._user_columns,
        }

    def resume(self, path: Path, state: dict[str, int], columns: list[str], time: float) -> None:
        """Go on after the rows up to a checkpoint. This changes no file.

        Args:
            state: The table's `state` at the checkpoint. Without a "checksum" the file is read
                cell by cell, and without "rows" they are counted by their times.
            columns, time: The table's columns at the checkpoint, and the checkpoint's time.

        Raises:
            ValueError: If rows or columns are lost.
        """
        if not state["bytes"]:
            return
        if columns == self._columns and _checksum(path, state["bytes"]) == state.get("checksum"):
            self._bytes = state["bytes"]
            self._checksum = state["checksum"]
            self._rows = state["rows"]
            self._user_columns = state["added"]
            return
        headings, rows = _read(path)
        if lost := [name for name in columns if name not in headings]:
            raise ValueError(f"it has no column '{lost[0]}'")
        times = _numbers(rows, headings.index(TIME))
        self._rewrite(headings, rows[: self._rows_up_to(time, times, state.get("rows"))])

    def add(self, rows: Iterable[Sequence[Any]]) -> None:
        self._waiting += ((*row, *[None] * self._user_columns) for row in rows)

    def flush(self, folder: Folder, durable: bool = False) -> None:
        """Append the waiting rows. `durable` waits until they are on the disk."""
        header = [] if self._bytes else [list(map(as_text, self._columns))]
        data = _encoded([*header, *self._waiting])
        path = folder.path / self._name
        if self._replacement is not None:
            with folder.replacing(self._name) as draft:
                draft.write_bytes(self._replacement)
            self._replacement = None
        try:
            with open(path, "ab") as file:
                file.truncate(self._bytes)
                file.write(data)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
        except OSError as error:
            if path.exists():
                os.truncate(path, self._bytes)
            raise OSError(error.errno, error.strerror, str(path)) from None
        self._bytes += len(data)
        self._checksum = zlib.crc32(data, self._checksum)
        self._rows += len(self._waiting)
        self._waiting.clear()

    def _rewrite(self, headings: list[str], rows: list[list[str]]) -> None:
        """Put cells that were read back into this table's own layout, for the next `flush`."""
        cells = [self._own_cells(name, headings, rows) for name in self._columns]
        own = {headings.index(name) for name in self._columns if name in headings}
        users = [
            index
            for index, heading in enumerate(headings)
            if index not in own and (heading or any(row[index] for row in rows))
        ]
        cells += [[row[index] for row in rows] for index in users]
        header = [as_text(name) for name in (*self._columns, *(headings[i] for i in users))]
        self._replacement = _encoded([header, *zip(*cells, strict=True)])
        self._bytes = len(self._replacement)
        self._checksum = zlib.crc32(self._replacement)
        self._rows = len(rows)
        self._user_columns = len(users)

    def _own_cells(self, name: str, headings: list[str], rows: list[list[str]]) -> list[str]:
        """The cells of one of this table's columns, as it would write them; empty if it is new."""
        if name not in headings:
            return [""] * len(rows)
        index = headings.index(name)
        if name == TEXT[self._name]:
            return [as_text(_name_in(row[index])) for row in rows]
        values = _numbers(rows, index)
        is_empty = np.isnan(values)
        if self._name == HISTORY and name in later_headings(self._columns):
            is_empty = is_empty[np.logical_or.accumulate(~is_empty)]  # from its first value on
        if self._name == HISTORY and is_empty.any():
            raise ValueError(f"its column '{name}' has an empty cell")
        return ["" if math.isnan(value) else repr(value) for value in values.tolist()]

    def _rows_up_to(self, time: float, times: Floats, count: int | None) -> int:
        """The number of rows up to a checkpoint's time. If the `count` is known, it is checked."""
        if not (np.diff(times) >= 0).all() or np.isnan(times).any():
            raise ValueError("its rows are not in the order of time, or some have no time")
        if count is None:
            count = int((times <= time * (1 + 1e-8)).sum())
        if not 0 < count <= len(times):
            raise ValueError(f"it has {len(times)} rows, and had {count}")
        gaps = abs(times - time)
        ends_at_time = gaps[count - 1] <= min(gaps.min(), _ROUNDED * time)
        # Profiles have rows only at frames, and a checkpoint may lie between those.
        may_end_earlier = self._name == PROFILES and times[count - 1] < time
        if not (ends_at_time or may_end_earlier):
            raise ValueError(f"rows before t = {time:g} were added or deleted")
        return count


def _encoded(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _checksum(path: Path, size: int) -> int:
    """The CRC-32 of a file's first `size` bytes."""
    checksum = 0
    with open(path, "rb") as file:
        while data := file.read(min(size - file.tell(), 2**24)):
            checksum = zlib.crc32(data, checksum)
    return checksum


def _read(path: Path) -> tuple[list[str], list[list[str]]]:
    """A file's headings and rows, padded to one width.

    A last row that is not whole is left out, since a run may be writing it.
    """
    text = read_text(path, sys.maxsize)

    def cells(delimiter: str) -> Any:
        return csv.reader(io.StringIO(text), delimiter=delimiter)

    try:
        delimiter = next((d for d in ",;\t" if TIME in next(cells(d), [])), None)
        if delimiter is None:
            raise ValueError("its first row has no heading 'time'")
        headings, *rows = (row for row in cells(delimiter) if any(row))
    except csv.Error as error:
        raise ValueError(error) from None
    if rows and not text.endswith("\n") and (len(rows[-1]) < len(headings) or _is_cut(rows[-1])):
        rows.pop()
    width = max(map(len, [headings, *rows]))
    for row in (headings, *rows):
        row += [""] * (width - len(row))
    return list(map(_name_in, headings)), rows


def _is_cut(row: list[str]) -> bool:
    """Whether a row ends in the middle of a number."""
    return bool(re.fullmatch(r"-|-?[\d.]+e[-+]?", row[-1]))


def _numbers(rows: list[list[str]], column: int) -> Floats:
    """A column's numbers, with a decimal point or a decimal comma; NaN for an empty cell."""
    return np.array([row[column].replace(",", ".") or "nan" for row in rows], float)


def _numeric_columns(headings: list[str], rows: list[list[str]]) -> dict[str, Floats]:
    """The columns that hold numbers, by their headings. A user may have added one of text."""
    columns: dict[str, Floats] = {}
    for index, heading in enumerate(headings):
        try:
            if heading and heading not in columns:
                columns[heading] = _numbers(rows, index)
        except ValueError:
            if heading == TIME:
                raise
    return columns


def read_history(path: Path) -> dict[str, Floats]:
    """The columns of numbers in `history.csv`, by their headings."""
    columns = _numeric_columns(*_read(path))
    columns.pop(TEXT[HISTORY], None)
    return columns


def read_profiles(path: Path) -> dict[str, dict[str, Floats]]:
    """Each profile's columns, by their headings. An empty cell is NaN."""
    headings, rows = _read(path)
    tables: dict[str, list[list[str]]] = {}
    column = headings.index(TEXT[PROFILES])
    del headings[column]
    for row in rows:
        tables.setdefault(_name_in(row.pop(column)), []).append(row)
    return {name: _numeric_columns(headings, table) for name, table in tables.items()}
