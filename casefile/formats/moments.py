"""A logger's moments, joined from the columns that hold their parts.

Beside the date these may be the time of day, as 14:30 or 1430 or in hours, minutes and seconds;
its milliseconds; and its time zone.
"""

import re
from collections.abc import Sequence

from brinkflow.casefile.formats import dates
from brinkflow.casefile.formats.headings import is_part
from brinkflow.casefile.formats.preamble import is_date
from brinkflow.casefile.formats.tables import Row, is_gap, to_numbers
from brinkflow.core.errors import InputError, brief

_SECONDS = {"hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_ZONE_IN_HEADING = re.compile(r"\b(?:utc|gmt)(?: ?[-+]\d\d?(?::?\d\d)?)?(?!\w)", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def is_compact_date(text: str) -> bool:
    return bool(_COMPACT_DATE.fullmatch(text))


def parts_of_moment(
    rows: Sequence[Row], headings: list[str], time: int, taken: int | None
) -> dict[str, int]:
    """The column of each part; "time" is the first. The column `taken` holds the values."""
    parts, first = {"time": time}, rows[0].cells

    def take(part: str, columns: Sequence[int]) -> bool:
        free = [i for i in columns if 0 <= i < len(first) and i not in (taken, *parts.values())]
        if free:
            parts[part] = free[0]
        return bool(free)

    def headed(part: str) -> list[int]:
        return [i for i, heading in enumerate(headings) if is_part(heading, part)]

    def follows(part: str) -> bool:
        """Take a part only from the column after another part: Min and mm are ambiguous."""
        return take(part, [i for i in headed(part) if i - 1 in parts.values()])

    if is_part(headings[time], "year") and take("month", headed("month")):
        take("day", headed("day"))
    elif not (is_date(first[time]) or is_compact_date(first[time])):
        if dates.is_clock(first[time]):
            follows("millisecond")
        return parts
    # A spreadsheet may have given each date a time of 0:00.
    if not any(re.search(r"[1-9]\d?:|:\d?[1-9]", row.cells[time]) for row in rows):
        clocks = [i for i in (time + 1, time - 1, *headed("clock")) if 0 <= i < len(first)]
        has_clock = take("clock", [i for i in clocks if dates.is_clock(first[i])])
        filled = [i for i in headed("clock") if any(row.cells[i] for row in rows)]
        has_hours = not (has_clock or take("clock", filled)) and take("hour", headed("hour"))
        if has_hours and follows("minute"):
            follows("second")
    follows("millisecond")
    after = max(parts.values()) + 1
    take("half", [i for i in range(len(first))[after:][:1] if _HALF_OF_DAY.fullmatch(first[i])])
    after = max(parts.values()) + 1
    named = [i for i in range(len(first))[after:][:1] if re.match(r"[A-Z]{3}|.\d\d:", first[i])]
    take("zone", [*headed("zone"), *(i for i in named if dates.is_zone(first[i]))])
    return parts


def joined(rows: Sequence[Row], headings: list[str], parts: dict[str, int]) -> list[str]:
    """Each row's moment as one text."""
    cells = {part: [row.cells[i] for row in rows] for part, i in parts.items()}
    texts = cells["time"]
    if "month" in parts:
        days = cells.get("day", ["1"] * len(rows))
        texts = list(map("-".join, zip(texts, cells["month"], days, strict=True)))
    if "clock" in parts or "hour" in parts:
        part = "clock" if "clock" in parts else "hour"
        clocks = _clocks(rows, cells[part], headings[parts[part]], part == "hour")
        days = [re.sub(r"[ T]0?0:00(:00(\.0+)?)?$", "", text) for text in texts]
        texts = [f"{day} {clock}" if day else "" for day, clock in zip(days, clocks, strict=True)]
    for part in ("minute", "second", "millisecond"):
        if part in parts:
            counts = to_numbers([Row(r.line, [r.cells[parts[part]]]) for r in rows], "", None)
            texts = list(map(_later, texts, (counts * _SECONDS[part]).tolist()))
    if "half" in parts:
        texts = list(map(" ".join, zip(texts, cells["half"], strict=True)))
    zones = cells.get("zone")
    stated = _ZONE_IN_HEADING.search(" ".join(headings[i] for i in parts.values()))
    if zones is None and stated and is_date(texts[0]):
        zones = [stated[0].replace(" ", "")] * len(rows)
    return _in_zones(rows, texts, zones) if zones else texts


def _clocks(rows: Sequence[Row], cells: list[str], heading: str, are_hours: bool) -> list[str]:
    """Times of day with a colon, from 14:30, 14h30, 2 PM, 1430, 143000, or the hours 14.5."""
    cells = [re.sub(r"(?i)^(\d\d?)(?= ?[ap]\.?m)", r"\1:00", cell) for cell in cells]
    cells = [re.sub(r"^(\d\d?) ?h ?(\d\d)$", r"\1:\2", cell) for cell in cells]
    bare = [cell for cell in cells if not (dates.is_clock(cell) or is_gap(cell))]
    digits = max(map(len, bare), default=0) if all(map(str.isdigit, bare)) else 0
    has_unit = re.search(r"(?i)[(\[] ?(m?s|sec|min|h|hrs?|hour|d|day)(ond|ute)?s? ?[)\]]", heading)
    is_compact = 3 <= digits <= 6 and not has_unit

    def clock(row: Row, cell: str) -> str:
        found = cell
        if cell.isdigit() and (is_compact or not int(cell)):
            found = ":".join(re.findall("..", cell.zfill(6 if digits > 4 else 4)))
        elif are_hours and dates.is_decimal(cell):
            found = _later("0:00", 3600 * float(to_numbers([Row(row.line, [cell])], "", None)[0]))
        if not dates.is_clock(found) or (found != cell and int(found.partition(":")[0]) > 24):
            raise InputError(
                f"line {row.line} has {brief(cell)} where the time of day belongs. Write 14:30 or "
                f"1430; if the column '{heading}' holds something else, rename it."
            )
        return found

    return list(map(clock, rows, cells))


def _later(text: str, seconds: float) -> str:
    """A date's text with so many seconds added. NaN gives a text that is no date."""

    def added(found: re.Match[str]) -> str:
        total = 60 * int(found[2]) + float((found[3] or "0").replace(",", ".")) + seconds
        minutes, rest = divmod(round(total, 6), 60)
        return f"{int(found[1]) + minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:09.6f}"

    text = text if ":" in text else f"{text} 0:00"
    return re.sub(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?", added, text, count=1)


def _in_zones(rows: Sequence[Row], texts: list[str], zones: list[str]) -> list[str]:
    """The texts with their time zones appended, unless they have their own.

    A zone that is not known does no harm if all rows have it.
    """
    known = {zone: dates.is_zone(zone) for zone in set(zones)}
    if len(known) == 1 and not known[zones[0]]:
        return texts
    for row, zone in zip(rows, zones, strict=True):
        if not known[zone]:
            raise InputError(
                f"line {row.line} has the time zone {brief(zone)}, which is not known. Write it "
                "as +01:00."
            )
    if re.search(r"(?i):\d\d(\.\d+)? ?([-+]\d|[a-z]{3}|z)", texts[0]):
        return texts
    return [
        f"{text}{'' if ':' in text else ' 0:00'} {zone}" if text else ""
        for text, zone in zip(texts, zones, strict=True)
    ]
