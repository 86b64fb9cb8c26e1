"""The sheets of an Excel workbook as tables of text. openpyxl is loaded only when one is met."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from brinkflow.casefile.formats.tables import Row, Table, plain, tidy
from brinkflow.casefile.text import read_bytes
from brinkflow.core.errors import BrinkflowError, InputError, suggest


def read_sheets(
    path: Path, sheet: str | int | None, decimal: str | None, check_rows: Callable[[int], None]
) -> dict[str, Table]:
    """The sheet of this name, or this number from 1; without one, all that are not hidden.

    `check_rows` is told how many rows a sheet has so far, and may refuse it.
    """
    data = read_bytes(path)
    with _openpyxl() as openpyxl:
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
            for only in (True, False)
        )
        return {
            name: Table([], _rows(values[name], formulas[name], check_rows), "\t", decimal)
            for name in _chosen(values, sheet)
        }


@contextmanager
def _openpyxl() -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError as error:
        raise BrinkflowError(
            f"reading a workbook needs openpyxl, which cannot be loaded: {error}. Run pip install "
            "openpyxl."
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles, which are not read
            yield openpyxl
    except (BrinkflowError, MemoryError):
        raise
    except Exception as error:  # a damaged archive raises errors of many kinds
        raise InputError(
            f"the ZIP archive cannot be read as an Excel workbook: {str(error).rstrip('.')}. Save "
            "it as .xlsx, or as CSV."
        ) from None


def _chosen(book: Any, sheet: str | int | None) -> list[str]:
    names = [each.title for each in book.worksheets]
    if sheet is None:
        return [each.title for each in book.worksheets if each.sheet_state == "visible"]
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return [names[sheet - 1]]
    if found := [name for name in names if plain(name) == plain(str(sheet))]:
        return found
    raise InputError(f"there is no sheet {sheet!r}. {suggest(str(sheet), names)}")


def _rows(values: Any, formulas: Any, check_rows: Callable[[int], None]) -> list[Row]:
    """The rows of one sheet that are not empty, all of one width.

    A formula whose result was never stored stays as it is typed, so that it does not pass for a
    gap.
    """
    values.reset_dimensions()  # many programs state them wrongly
    formulas.reset_dimensions()
    rows, blanks = {}, []
    for line, cells in enumerate(values.iter_rows(), 1):
        rows[line] = [_text(cell.value) for cell in cells]
        blanks += [
            (line, i)
            for i, cell in enumerate(cells)
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "column")
        ]
        if not (any(rows[line]) or (blanks and blanks[-1][0] == line)):
            del rows[line]
        check_rows(len(rows))
    if blanks:
        typed = dict(enumerate(formulas.iter_rows(values_only=True), 1))
        for line, i in blanks:
            rows[line][i] = _text(typed[line][i])
    filled = {line: cells for line, cells in rows.items() if any(cells)}
    width = max(map(len, filled.values()), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in filled.items()]


def _text(value: Any) -> str:
    """A cell's value as text.

    A number gets no decimal mark, so that it reads alike whichever mark the cells of text have.
    """
    if isinstance(value, float):
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        whole = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        return f"{value:.0f}" if value.is_integer() else whole
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, date | time):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else " ".join(tidy(str(value)).split())
