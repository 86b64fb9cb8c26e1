"""The CSV files, which grow during a run. Used by rank 0."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats


class GrowingTable:
    """Rows wait in memory until `flush`, which writes all of them or none.

    Attributes:
        size: The bytes written so far. A checkpoint keeps it, and a restart cuts the file there.
    """

    def __init__(self, path: Path, columns: list[str], size: int = 0) -> None:
        self._path, self.size = path, size
        self._waiting: list[Sequence[Any]] = [] if size else [columns]

    def add(self, rows: Iterable[Sequence[Any]]) -> None:
        self._waiting += rows

    def flush(self, durable: bool = False) -> None:
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(self._waiting)
        data = text.getvalue().encode()
        try:
            with open(self._path, "ab") as file:
                file.truncate(self.size)
                file.write(data)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
        except OSError as error:
            if self._path.exists():
                os.truncate(self._path, self.size)
            raise OSError(error.errno, error.strerror, str(self._path)) from None
        self.size += len(data)
        self._waiting.clear()


def _read(path: Path) -> tuple[list[str], list[list[str]]]:
    """The headings, and the rows that are whole, since a run may be writing."""
    with open(path, encoding="utf-8", newline="") as file:
        text = file.read()
    headings, *rows = csv.reader(text[: text.rfind("\n")].split("\n"))
    return headings, rows


def read_history(path: Path) -> dict[str, Floats]:
    """The columns of `history.csv`, by their headings."""
    columns, rows = _read(path)
    return dict(zip(columns, np.array(rows, float).reshape(-1, len(columns)).T, strict=True))


def read_profiles(path: Path) -> dict[str, dict[str, Floats]]:
    """Each profile's columns, by their headings. An empty cell is NaN."""
    headings, rows = _read(path)
    tables: dict[str, list[list[str]]] = {}
    for name, *cells in rows:
        tables.setdefault(name, []).append([cell or "nan" for cell in cells])
    return {
        name: dict(zip(headings[1:], np.array(table, float).T, strict=True))
        for name, table in tables.items()
    }
