"""Numbers out of delimited text, as people and spreadsheets write it."""

import contextlib
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, brief, suggest

_NO_DATA = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nodata", "-", "*"}
_NUMERIC = re.compile(r"[-+]?(?=[.,]?[0-9])[0-9.,' ]+(?:[eEdD][-+]?[0-9]+)?")
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]{3,6}[!?]|N/A|"?[,;]"?\w)|%|//|--|```)')
_SEPARATOR = re.compile(r'\s*"?sep=."?\s*', re.IGNORECASE)
#: A line whose last cell opens a quotation, and one that closes it.
_OPENS = re.compile(r'(?:[^"]|"[^"]*")*?(?<![^,;\t| ])"(?:[^"]|"")*+')
_CLOSES = re.compile(r'(?:[^"]|"")*+"(?: *[,;\t|].*|\s*)')
#: The most lines of one cell.
_CELL_LINES = 100
_TIDY = str.maketrans("\u2212\u00a0\u202f\u2009’０１２３４５６７８９．－", "-   '0123456789.-")


@dataclass(slots=True)
class Row:
    """The cells of one line, and its number in the file."""

    line: int
    cells: list[str]


@dataclass
class Table:
    """Rows of numbers, still as text, under rows of titles and headings.

    Attributes:
        empty_lines: The numbers of the lines that have cells, all empty. They are no rows.
        margins: How many empty columns were dropped on the left, and on the right.
    """

    headings: list[Row]
    rows: list[Row]
    delimiter: str
    decimal: str | None
    empty_lines: list[int] = field(default_factory=list)
    margins: tuple[int, int] = (0, 0)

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
        heading, index = self.find(name)
        if self.width() != len(heading.cells):
            raise InputError(
                f"line {heading.line} has {len(heading.cells)} headings over {self.width()} "
                "columns. Give each column one heading; if the commas are decimal marks, set "
                'decimal = ",".'
            )
        return self.at(index)

    def at(self, index: int) -> Floats:
        """The values of a column, counted from 0; shape (rows,)."""
        decimal = self.decimal or decimal_mark(self.rows, self.delimiter)
        self.width()
        return to_numbers([Row(r.line, [r.cells[index]]) for r in self.rows], "", decimal)

    def find(self, name: str) -> tuple[Row, int]:
        """The last row that has this heading, and its place there."""
        for heading in reversed(self.headings):
            found = [i for i, cell in enumerate(heading.cells) if cell == name]
            found = found or [i for i, c in enumerate(heading.cells) if plain(c) == plain(name)]
            if len(found) > 1:
                raise InputError(f"{len(found)} columns are headed '{name}'. Rename all but one.")
            if found:
                return heading, found[0]
        names = max((row.cells for row in self.headings), key=_words, default=[])
        raise InputError(f"no column is headed '{name}'. {suggest(name, filter(None, names))}")


def plain(heading: str) -> str:
    """A heading in lower case and with single spaces, for comparing."""
    return " ".join(unicodedata.normalize("NFKC", heading).lower().split())


def _words(cells: list[str]) -> int:
    return sum(map(bool, cells))


def tidy(text: str) -> str:
    """The text with plain digits, minus signs, spaces and apostrophes."""
    return text.translate(_TIDY)


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def is_gap(cell: str) -> bool:
    return cell.lower() in _NO_DATA


def split_rows(text: str, decimal: str | None) -> Table:
    """Split text into cells. Only the comments before the first row count as headings yet."""
    lines, blank = [], []
    for number, line in _lines(tidy(text)):
        if not line.strip(' \t,;|"'):
            blank.append((number, line))
        elif not (len(line) < 20 and _SEPARATOR.fullmatch(line)):
            lines.append((number, line))
    delimiter = _delimiter([line for _, line in lines[-1000:] if not _COMMENT.match(line)], decimal)
    empty = [number for number, line in blank if delimiter in line.strip(" ")]
    table = Table([], [], delimiter, decimal, empty)
    for number, line in lines:
        if not _COMMENT.match(line):
            table.rows.append(Row(number, _split(line, delimiter, number)))
        elif not table.rows:  # NumPy writes headings as a comment
            table.headings.append(Row(number, _split(line.lstrip('"#%/- '), delimiter, number)))
    return table


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line with its number. A line break in a quoted cell becomes a space."""
    lines, end = text.split("\n"), 0
    for start, line in enumerate(lines):
        if start < end:
            continue
        end = start + 1
        while line.count('"') % 2 and not _COMMENT.match(line) and _OPENS.fullmatch(line):
            ahead = lines[end : end + _CELL_LINES]
            last = next(
                (i for i, each in enumerate(ahead) if each.replace('""', "").count('"')), -1
            )
            if last < 0 or not _CLOSES.fullmatch(ahead[last]) or _are_alike(line, ahead[0]):
                break
            line = " ".join([line, *ahead[: last + 1]])
            end += last + 1
        yield start + 1, line


def _are_alike(first: str, second: str) -> bool:
    """Whether two lines have the same delimiters before a quotation mark.

    That mark is then a stray one, such as a ditto mark.
    """
    a, b = (re.findall(r"[,;\t|]", line.partition('"')[0]) for line in (first, second))
    return bool(a) and a == b[: len(a)] and second[:1].isdigit()


def count_cells(text: str, decimal: str | None) -> int:
    """About how many cells are filled, without splitting the text."""
    delimiter = _delimiter(text[-100_000:].split("\n"), decimal)
    count = int(text[:1] not in ("", " ", "\n", delimiter))
    for start in range(0, len(text), 2**22):
        codes = np.frombuffer(text[start : start + 2**22 + 1].encode(), np.uint8)
        is_filled = (codes > ord(" ")) & (codes != ord(delimiter))
        count += int(np.count_nonzero(is_filled[1:] > is_filled[:-1]))
    return count


def read_table(text: str, decimal: str | None, labelled: bool) -> Table:
    """Split text into headings and rows. `labelled` lets rows hold words beside their numbers."""
    table = split_rows(text, decimal)
    usual = Counter(len(_trim(row.cells)) for row in table.rows[-50:]).most_common(1)
    while table.rows and _is_heading(table.rows[0], usual[0][0], labelled):
        table.headings.append(table.rows.pop(0))
    if not table.rows:
        raise InputError("it holds no numbers. Is it the right file?")
    _drop_empty_margins(table)
    return table


def to_numbers(rows: Sequence[Row], delimiter: str, decimal: str | None) -> Floats:
    """The cells' values, row after row; shape (n,), with NaN for no data."""
    decimal = decimal or decimal_mark(rows, delimiter)
    cells = [cell for row in rows for cell in row.cells]
    if not re.search(rf"[^-+0-9eE{decimal}]", "".join(cells)):
        with contextlib.suppress(ValueError):  # the usual case, at speed
            return np.array(
                [c.replace(",", ".") for c in cells] if decimal == "," else cells, float
            )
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
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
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
    table.margins = first, max(0, *(len(row.cells) - last - 1 for row in table.rows))
    for row in table.rows + table.headings:
        row.cells = row.cells[first : last + 1]


def _ends(cells: list[str]) -> list[int]:
    filled = [i for i, cell in enumerate(cells) if cell]
    return filled[:1] + filled[-1:]


def decimal_mark(rows: Sequence[Row], delimiter: str) -> str:
    """The decimal mark of some rows.

    The first number that can be read in only one way decides; without one, the delimiter does.
    """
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
