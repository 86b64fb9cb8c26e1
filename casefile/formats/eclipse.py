"""One array out of a file of Eclipse keywords. Whatever could change it afterwards is refused."""

import re
from dataclasses import dataclass, field

import numpy as np

from brinkflow.casefile.formats.grid import check_count
from brinkflow.casefile.formats.tables import Row, to_numbers
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, suggest

#: Keywords with a list of records, and which item of a record names the array that it changes.
_EDITS = {
    **dict.fromkeys(("ADD", "ADDREG", "COPYBOX", "EQUALS", "EQUALREG", "MAXVALUE", "MINVALUE"), 0),
    **dict.fromkeys(("MULTIPLY", "MULTIREG", "OPERATE", "OPERATER"), 0),
    **dict.fromkeys(("COPY", "COPYREG"), 1),
}
_OTHER_FILES = ("INCLUDE", "IMPORT")
_WORD = re.compile(r"""'[^']*'|"[^"]*"|--.*|/.*|(?:(?!--)[^\s,/])+""")


@dataclass
class Keyword:
    """A keyword and its records. A record ends with a slash, and has a row for each line."""

    name: str
    records: list[list[Row]] = field(default_factory=list)

    def items(self, record: int = 0) -> list[str]:
        return [cell.strip("'\" ").upper() for row in self.records[record] for cell in row.cells]


def keywords_of(text: str) -> list[Keyword]:
    """The keywords that have data, and ENDBOX; none if the text is in another format."""
    if "/" not in text or not _is_eclipse(text):
        return []
    keywords: list[Keyword] = []
    rows: list[Row] = []
    expects_records = skipping = False
    for number, line in enumerate(text.split("\n"), 1):
        words = [word for word in _WORD.findall(line) if not word.startswith("--")]
        closes = bool(words) and words[-1].startswith("/")
        words = words[:-1] if closes else words
        name = words[0].upper() if words and re.fullmatch(r"[A-Za-z][\w+-]*", words[0]) else ""
        if skipping or name in ("SKIP", "SKIP100", "SKIP300"):
            skipping = name != "ENDSKIP"
            continue
        if name in ("END", "ENDINC"):
            break
        if name not in ("", "NAN") and not expects_records:
            if rows:
                keywords[-1].records.append(rows)
            keywords.append(Keyword(name))
            rows, words = [], words[1:]
            expects_records = name in _EDITS or name in _OTHER_FILES
        if words and keywords:
            rows.append(Row(number, words))
        if closes and keywords:
            expects_records &= bool(rows) and keywords[-1].name in _EDITS
            keywords[-1].records += [rows] if rows else []
            rows = []
    if rows:
        keywords[-1].records.append(rows)
    return [keyword for keyword in keywords if keyword.records or keyword.name == "ENDBOX"]


def _is_eclipse(text: str) -> bool:
    """Whether a slash ends the last numbers. A table has one only in a title or a date."""
    lines = re.sub(r"--.*", "", text[-100_000:]).split("\n")
    for line in reversed(lines):
        data, slash, rest = line.partition("/")
        if slash and not re.match(r"[/\d]", rest) and re.fullmatch(r"|.*[\s\d*.,']", data):
            return ";" not in data and not re.search(r"\d\s*,\s*[^-+.\d\s]", data)
        if not slash and re.search(r"\b\d", line) and "*" not in line:
            return False
    return False


def read_array(keywords: list[Keyword], name: str | None, shape: tuple[int, ...] | None) -> Floats:
    """The values as a flat list, with NaN in the cells that ACTNUM turns off."""
    commands = (*_EDITS, *_OTHER_FILES, "BOX", "ENDBOX")
    arrays = [keyword.name for keyword in keywords if keyword.name not in commands]
    if name is None and len(set(arrays)) != 1:
        raise InputError(f"there are the keywords {', '.join(arrays)}. Name one as `column`.")
    name = (name or arrays[0]).upper()
    place = next((i for i, keyword in enumerate(keywords) if keyword.name == name), -1)
    for keyword in keywords[place + 1 :]:
        if _may_change(keyword, name):
            verb = "may change" if keyword.name in _OTHER_FILES else "changes"
            raise InputError(
                f"{keyword.name} {verb} {name}, and is not applied. Export final values."
            )
    if place < 0:
        raise InputError(f"there is no keyword {name}. {suggest(name, arrays)}")
    if arrays.count(name) > 1 or len(keywords[place].records) > 1:
        raise InputError(f"{name} stands more than once. Keep one whole array.")
    boxes = [keyword for keyword in keywords[:place] if keyword.name in ("BOX", "ENDBOX")]
    if boxes and boxes[-1].name == "BOX" and shape:
        _check_box(boxes[-1], name, shape)
    values = _values(keywords[place])
    for active in (_values(keyword) for keyword in keywords if keyword.name == "ACTNUM"):
        if name != "ACTNUM" and active.size == values.size:
            values[active == 0] = np.nan
    return values


def _may_change(keyword: Keyword, name: str) -> bool:
    """Whether a keyword may change the array of this name. An unknown one may, if it names it."""
    if keyword.name in _OTHER_FILES:
        return True
    if keyword.name in _EDITS:
        item = _EDITS[keyword.name]
        return any(name in keyword.items(i)[item : item + 1] for i in range(len(keyword.records)))
    return any(name in keyword.items(i)[:12] for i in range(len(keyword.records)))


def _check_box(box: Keyword, name: str, shape: tuple[int, ...]) -> None:
    ends = _values(box)
    sizes = (ends[1::2] - ends[::2] + 1).tolist() if ends.size == 6 else []
    if [n for n in sizes if n != 1] != [n for n in shape if n != 1]:
        raise InputError(
            f"{name} stands in a BOX, which is not of shape = {list(shape)}. Export all of it."
        )


def _values(keyword: Keyword) -> Floats:
    """The numbers of a keyword's first record, with repeats such as 3*0.5 written out."""
    counts, rows = [], []
    for row in keyword.records[0]:
        repeats = [re.fullmatch(r"([0-9]{1,18})\*(.*)", cell) for cell in row.cells]
        counts += [int(found[1]) if found else 1 for found in repeats]
        cells = [found[2] if found else c for found, c in zip(repeats, row.cells, strict=True)]
        rows.append(Row(row.line, cells))
    check_count(sum(counts))
    return np.repeat(to_numbers(rows, " ", "."), counts)
