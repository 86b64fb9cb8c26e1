"""Numbers out of delimited text, as people and spreadsheets write it."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.errors import InputError, brief, suggest
from brinkflow.casefile.expression import Floats

_NO_DATA = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nodata", "-", "*"}
_NUMERIC = re.compile(r"[-+]?(?=[.,]?[0-9])[0-9.,' ]+(?:[eEdD][-+]?[0-9]+)?")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


@dataclass
class Row:
    """The cells of one line, and its number in the file."""

    line: int
    cells: list[str]


@dataclass
class Table:
    """Rows of numbers, still as text, under rows of titles and headings."""

    headings: list[Row]
    rows: list[Row]
    delimiter: str
    decimal: str | None
    had_margin: bool = False

    def numbers(self) -> Floats:
        """All values, row after row; shape (n,), with NaN for no data."""
        return to_numbers(self.rows, self.delimiter, self.decimal)

    def width(self) -> int:
        """The number of cells in a row, which must be the same in all."""
        width = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        for row in self.rows:
            if len(row.cells) != width:
                raise InputError(
                    f"line {row.line} has {len(row.cells)} values, where most have {width}. "
                    "Complete the row or remove it; for a flat list, give `shape`."
                )
        return width

    def column(self, name: str) -> Floats:
        """The values under a heading; shape (rows,)."""
        for heading in reversed(self.headings):
            found = [i for i, cell in enumerate(heading.cells) if cell == name]
            found = found or [i for i, c in enumerate(heading.cells) if c.lower() == name.lower()]
            if found:
                break
        else:
            names = self.headings[-1].cells if self.headings else []
            raise InputError(f"no column is headed '{name}'. {suggest(name, filter(None, names))}")
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are headed '{name}'. Rename all but one.")
        if self.width() != len(heading.cells):
            raise InputError(
                f"line {heading.line} has {len(heading.cells)} headings over {self.width()} "
                "columns. Give each column one heading; if the commas are decimal marks, set "
                'decimal = ",".'
            )
        decimal = self.decimal or _decimal_mark(self.rows, self.delimiter)
        return to_numbers([Row(r.line, [r.cells[found[0]]]) for r in self.rows], "", decimal)


def read_table(text: str, decimal: str | None, labelled: bool) -> Table:
    """Split text into headings and rows. `labelled` lets rows hold words beside their numbers."""
    lines = [
        (number, line)
        for number, line in enumerate(text.translate(_TIDY).split("\n"), 1)
        if line.strip(' \t,;|"') and not re.fullmatch(r'"?sep=."?', line.strip(), re.IGNORECASE)
    ]
    delimiter = _delimiter([line for _, line in lines if not _is_comment(line)], decimal)
    headings: list[Row] = []
    rows: list[Row] = []
    for number, line in lines:
        if not _is_comment(line):
            rows.append(Row(number, _split(line, delimiter, number)))
        elif not rows:  # NumPy writes headings as a comment
            headings.append(Row(number, _split(line.lstrip('"#%/- '), delimiter, number)))
    usual = Counter(len(_trim(row.cells)) for row in rows[-50:]).most_common(1)
    while rows and _is_heading(rows[0], usual[0][0], labelled):
        headings.append(rows.pop(0))
    if not rows:
        raise InputError("it holds no numbers. Is it the right file?")
    table = Table(headings, rows, delimiter, decimal)
    _drop_empty_margins(table)
    return table


def to_numbers(rows: Sequence[Row], delimiter: str, decimal: str | None) -> Floats:
    """The cells' values, row after row; shape (n,), with NaN for no data."""
    decimal = decimal or _decimal_mark(rows, delimiter)
    point, grouping = re.escape(decimal), "[,' ]" if decimal == "." else "[.' ]"
    whole = rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:{grouping}[0-9]{{3}})+)"
    valid = re.compile(rf"[-+]?(?={point}?[0-9]){whole}(?:{point}[0-9]*)?(?:[eEdD][-+]?[0-9]+)?")
    plain = str.maketrans(dict.fromkeys(".,' ") | {decimal: ".", "d": "e", "D": "e"})
    values = []
    for row in rows:
        for cell in row.cells:
            if valid.fullmatch(cell):
                values.append(float(cell.translate(plain)))
            elif cell.lower() in _NO_DATA:
                values.append(np.nan)
            else:
                raise InputError(
                    f"line {row.line} has {brief(cell)} where a number belongs. Write numbers "
                    f"without units, with '{decimal}' as the decimal mark throughout."
                )
    return np.array(values)


def _is_comment(line: str) -> bool:
    return bool(re.match(r'\s*"?(#(?![A-Z/0]{3,6}[!?]|N/A)|%|//|--)', line))


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter of the last lines that hold numbers; a space stands for any white space."""
    numeric = [line for line in lines[-200:] if re.search(r"(?<![^\W\d])[0-9]", line)]
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric]
    for mark in ";\t|":
        if 2 * sum(mark in line.strip("\t") for line in bare) > len(bare):
            return mark
    if decimal == "," or 2 * sum("," in line for line in bare) < len(bare):
        return " "
    spaced = r"[-+0-9eE]+(,[-+0-9eE]+)?( +[-+0-9eE]+(,[-+0-9eE]+)?)+"  # 1,5 2,5
    return " " if 2 * sum(bool(re.fullmatch(spaced, line)) for line in bare) > len(bare) else ","


def _split(line: str, delimiter: str, number: int) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"line {number} cannot be split: {error}. Save it as CSV.") from None
    return [cell.strip() for cell in cells]


def _trim(cells: list[str]) -> list[str]:
    filled = [i for i, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _is_heading(row: Row, width: int, labelled: bool) -> bool:
    """Whether a row at the top is a title or a heading. A row of data with a typo is not."""
    numbers = sum(bool(_NUMERIC.fullmatch(cell)) for cell in row.cells)
    words = [c for c in row.cells if c.lower() not in _NO_DATA and not _NUMERIC.fullmatch(c)]
    if labelled and set(row.cells) <= {"-", ""}:
        return True  # the units of dimensionless columns
    if not words or (not labelled and all(re.match(r"[-+<>~]?[.,]?[0-9]", w) for w in words)):
        return False
    filled = _trim(row.cells)
    return numbers == 0 or (len(filled) != width and filled[0] in words)


def _drop_empty_margins(table: Table) -> None:
    """Drop the columns at either side that are empty in every row, and have no heading."""
    used = [i for row in table.rows + table.headings[-1:] for i in _ends(row.cells)]
    first, last = min(used, default=0), max(used, default=0)
    table.had_margin = first > 0 or len(table.rows[0].cells) > last + 1
    for row in table.rows + table.headings:
        row.cells = row.cells[first : last + 1]


def _ends(cells: list[str]) -> list[int]:
    filled = [i for i, cell in enumerate(cells) if cell]
    return filled[:1] + filled[-1:]


def _decimal_mark(rows: Sequence[Row], delimiter: str) -> str:
    """The first number that can be read in only one way decides. Without one, the delimiter."""
    doubtful = None
    for row in rows:
        for cell in row.cells:
            marks = re.findall("[.,]", cell) if _NUMERIC.fullmatch(cell) else []
            if len(set(marks)) == 2:
                return marks[-1]
            if len(marks) > 1:
                return "." if marks[0] == "," else ","
            if marks and not re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
                return marks[0]
            if marks and marks[0] != ("," if delimiter == ";" else "."):
                doubtful = doubtful or (row.line, cell)
    if doubtful:
        raise InputError(
            f"in {doubtful[1]!r}, on line {doubtful[0]}, the mark could part decimals or "
            'thousands. Say which with decimal = "." or decimal = ",".'
        )
    return "," if delimiter == ";" else "."
