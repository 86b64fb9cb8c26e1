"""The CSV files, which grow during a run, and which a spreadsheet may have saved again since.

Used by rank 0.
"""

import csv
import io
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
from brinkflow.results.folder import HISTORY, PROFILES, Folder

#: The heading of each file's one column of text.
TEXT = {HISTORY: "date", PROFILES: "profile"}
#: A spreadsheet takes such a cell for a formula, but not with an apostrophe in front.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")
#: By how much a spreadsheet's display may have rounded a time.
_ROUNDED = 0.01


def as_text(name: str) -> str:
    """The cell for a user's name."""
    return f"'{name}" if _FORMULA.match(name) else name


def _name_in(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


class GrowingTable:
    """Rows wait in memory until `flush`, which writes all of them or none.

    Columns that a user has added come last, and stay empty in new rows.
    """

    def __init__(self, name: str, columns: list[str]) -> None:
        self._name, self._columns = name, columns
        self._size = self._checksum = self._rows = self._added = 0
        self._waiting: list[Sequence[Any]] = []
        self._mended: bytes | None = None

    def state(self) -> dict[str, int]:
        """For a checkpoint, after a `flush`."""
        return {
            "bytes": self._size,
            "checksum": self._checksum,
            "rows": self._rows,
            "added": self._added,
        }

    def resume(self, path: Path, state: dict[str, int], columns: list[str], time: float) -> None:
        """Go on after the rows up to a checkpoint, which had these columns. Changes no file.

        Raises:
            ValueError: If rows or columns are lost.
        """
        if not state["bytes"]:
            return
        if columns == self._columns and _checksum(path, state["bytes"]) == state.get("checksum"):
            self._size, self._checksum = state["bytes"], state["checksum"]
            self._rows, self._added = state["rows"], state["added"]
            return
        headings, rows = _read(path)
        if lost := [name for name in columns if name not in headings]:
            raise ValueError(f"it has no column '{lost[0]}'")
        rows = rows[: self._count(_numbers(rows, headings.index("time")), state.get("rows"), time)]
        table, blank = [], [""] * len(rows)
        for name in self._columns:
            if name not in headings:
                table.append(blank)
            elif name == TEXT[self._name]:
                table.append([as_text(_name_in(row[headings.index(name)])) for row in rows])
            else:
                values = _numbers(rows, headings.index(name))
                if self._name == HISTORY and np.isnan(values).any():
                    raise ValueError(f"its column '{name}' has an empty cell")
                table.append(["" if v != v else repr(v) for v in values.tolist()])
        ours = {headings.index(name) for name in self._columns if name in headings}
        added = [
            i for i, h in enumerate(headings) if i not in ours and (h or any(r[i] for r in rows))
        ]
        table += [[row[i] for row in rows] for i in added]
        first = map(as_text, [*self._columns, *(headings[i] for i in added)])
        self._mended = _encoded([list(first), *zip(*table, strict=True)])
        self._size, self._checksum = len(self._mended), zlib.crc32(self._mended)
        self._rows, self._added = len(rows), len(added)

    def add(self, rows: Iterable[Sequence[Any]]) -> None:
        self._waiting += ((*row, *[None] * self._added) for row in rows)

    def flush(self, folder: Folder, durable: bool = False) -> None:
        first = [] if self._size else [list(map(as_text, self._columns))]
        data, path = _encoded([*first, *self._waiting]), folder.path / self._name
        if self._mended is not None:
            with folder.replacing(self._name) as draft:
                draft.write_bytes(self._mended)
            self._mended = None
        try:
            with open(path, "ab") as file:
                file.truncate(self._size)
                file.write(data)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
        except OSError as error:
            if path.exists():
                os.truncate(path, self._size)
            raise OSError(error.errno, error.strerror, str(path)) from None
        self._size, self._checksum = self._size + len(data), zlib.crc32(data, self._checksum)
        self._rows += len(self._waiting)
        self._waiting.clear()

    def _count(self, times: Floats, count: int | None, time: float) -> int:
        """How many rows lead up to the checkpoint. An older one does not tell."""
        if not (np.diff(times) >= 0).all() or np.isnan(times).any():
            raise ValueError("its rows are not in the order of time, or some have no time")
        if count is None:
            count = int((times <= time * (1 + 1e-8)).sum())
        if not 0 < count <= len(times):
            raise ValueError(f"it has {len(times)} rows, and had {count}")
        gaps = abs(times - time)
        ends_there = gaps[count - 1] <= min(gaps.min(), _ROUNDED * time)
        if not (ends_there or (self._name == PROFILES and times[count - 1] < time)):
            raise ValueError(f"rows before t = {time:g} were added or deleted")
        return count


def _encoded(rows: Iterable[Sequence[Any]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _checksum(path: Path, size: int) -> int:
    """That of the first bytes."""
    checksum = 0
    with open(path, "rb") as file:
        while data := file.read(min(size - file.tell(), 2**24)):
            checksum = zlib.crc32(data, checksum)
    return checksum


def _read(path: Path) -> tuple[list[str], list[list[str]]]:
    """The headings, and the rows that are whole, since a run may be writing. All are as wide."""
    text = read_text(path, sys.maxsize)

    def cells(delimiter: str) -> Any:
        return csv.reader(io.StringIO(text), delimiter=delimiter)

    try:
        delimiter = next((d for d in ",;\t" if "time" in next(cells(d), [])), None)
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
    """Whether it ends where no number can."""
    return bool(re.fullmatch(r"-|-?[\d.]+e[-+]?", row[-1]))


def _numbers(rows: list[list[str]], column: int) -> Floats:
    """NaN for an empty cell. Some spreadsheets write a decimal comma."""
    return np.array([row[column].replace(",", ".") or "nan" for row in rows], float)


def _columns(headings: list[str], rows: list[list[str]]) -> dict[str, Floats]:
    """Those that hold numbers, which one that a user has added need not."""
    columns: dict[str, Floats] = {}
    for index, heading in enumerate(headings):
        try:
            if heading and heading not in columns:
                columns[heading] = _numbers(rows, index)
        except ValueError:
            if heading == "time":
                raise
    return columns


def read_history(path: Path) -> dict[str, Floats]:
    """The columns of numbers in `history.csv`, by their headings."""
    columns = _columns(*_read(path))
    columns.pop(TEXT[HISTORY], None)
    return columns


def read_profiles(path: Path) -> dict[str, dict[str, Floats]]:
    """Each profile's columns, by their headings. An empty cell is NaN."""
    headings, rows = _read(path)
    tables: dict[str, list[list[str]]] = {}
    headings.pop(column := headings.index(TEXT[PROFILES]))
    for row in rows:
        tables.setdefault(_name_in(row.pop(column)), []).append(row)
    return {name: _columns(headings, table) for name, table in tables.items()}
