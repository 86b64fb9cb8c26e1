"""Dates and times of day, as loggers and spreadsheets spell them. What is ambiguous is refused."""

import contextlib
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime
from functools import cache, lru_cache

import numpy as np

from brinkflow.casefile.formats.tables import is_number
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, brief

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
#: Hours ahead of UTC. Where a name has several meanings, it has the one of the USGS's files.
_ZONES = (
    {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
    | {"mesz": 2, "eet": 2, "eest": 3, "jst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10}
    | {"aedt": 11, "nzst": 12, "nzdt": 13, "nst": -3.5, "ndt": -2.5, "ast": -4, "adt": -3}
    | {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
    | {"akst": -9, "akdt": -8, "hst": -10, "hdt": -9}
)
_CLOCK = re.compile(
    r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    rf"\s*({'|'.join(_ZONES)})?(?:([-+])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_ORDERS = {"dmy": "%d{0}%m{0}%Y", "mdy": "%m{0}%d{0}%Y", "ymd": "%y{0}%m{0}%d"}
#: What spreadsheets call the parts of a date.
_SPELLED = {"YYYY": "%Y", "YY": "%y", "MMM": "%b", "MM": "%m", "DD": "%d"}

#: The day's number, or 0 without a date; the second in it; the zone's seconds ahead of UTC, or NaN.
Moment = tuple[float, float, float]


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text))


def is_zone(text: str) -> bool:
    """Whether a text is a known time zone, such as EDT, UTC+2 or -05:00."""
    return bool(text) and not np.isnan(_clock(f"0:00 {text}")[1])


def is_decimal(text: str) -> bool:
    """Whether a text is a number, and not a date with points."""
    return is_number(text) and not re.fullmatch(r"\d{1,4}\.\d\d?\.\d{1,4}\.?", text)


def looks_like_date(text: str) -> bool:
    """Whether a text has the form of a date, even of a wrong one such as 31 February."""
    day, clock = _parts(text)
    pattern = (
        r"(?:\d+|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/., ]+(?:\d+|[a-z]{3,9})(?:st|nd|rd|th)?){1,2}"
    )
    if not re.fullmatch(pattern, day):
        return bool(re.fullmatch(r"(\d{8})?", day)) and clock[:1].isdigit()
    return all(map(_month, re.findall(r"[a-z]{3,}", day)))


def read_dates(texts: Sequence[str], spelling: str | None, place: Callable[[int], str]) -> Floats:
    """A `Moment` for each text; shape (texts, 3). `place` names a text by its index."""
    moments = _moments(texts, spelling, place)
    if (zoned := ~np.isnan(moments[:, 2])).any() and not zoned.all():
        raise InputError(
            f"{place(int(zoned.argmax()))} has a time zone, and {place(int(zoned.argmin()))} has "
            "none. Give one to all, or to none."
        )
    return moments


def read_origin(
    origin: str, texts: Sequence[str], spelling: str | None, place: Callable[[int], str]
) -> Floats:
    """The `Moment` of a series' `origin`, which may be spelled as the texts of its rows are."""
    try:
        return _moments([origin], None, lambda _: "`origin`")[0]
    except InputError:
        named = [*texts, origin]
        return _moments(named, spelling, lambda i: place(i) if i < len(texts) else "`origin`")[-1]


def _moments(texts: Sequence[str], spelling: str | None, place: Callable[[int], str]) -> Floats:
    """A `Moment` for each text, with or without a zone; shape (texts, 3)."""

    def refusal(i: int) -> InputError:
        wanted = f"a date as in date_format = {spelling!r}" if spelling else "a date"
        return InputError(
            f"{place(i)} has {brief(texts[i])} where {wanted} belongs. Correct it, or say how "
            'dates are spelled, as in date_format = "%d/%m/%Y %H:%M".'
        )

    if spelling and "%" not in spelling:
        day_part = re.split(r"[ T]+H", spelling.upper())[0]
        spelling = re.sub("|".join(_SPELLED), lambda found: _SPELLED[found[0]], day_part)
    if spelling and re.search("%[HIXTRc]", spelling):
        moments = np.array([_spelled(text, spelling) for text in texts])
    else:
        days, clocks = zip(*map(_parts, texts), strict=True)
        numbers, clock = _day_numbers(days, spelling, place, refusal), cache(_clock)
        moments = np.column_stack([numbers, [clock(text) for text in clocks]])
    if (bad := np.isnan(moments[:, :2]).any(axis=1)).any():
        raise refusal(int(bad.argmax()))
    if (bad := (moments[:, 0] == 0) != (moments[0, 0] == 0)).any():
        raise refusal(int(bad.argmax()))
    return moments


def _parts(text: str) -> tuple[str, str]:
    """The date, in lower case, and the time of day. Either may be empty."""
    colon = start = text.find(":")
    while start > 0 and text[start - 1].isdigit():
        start -= 1
    day, clock = (text, "") if colon < 0 else (text[:start].removesuffix("T"), text[start:])
    return _tidy(day), clock


@lru_cache(maxsize=16)
def _tidy(day: str) -> str:
    return _WEEKDAY.sub("", day.lower().strip(" ,_."))


def _spelled(text: str, spelling: str) -> Moment:
    try:
        found = datetime.strptime(text, spelling)
    except (ValueError, re.error):
        return np.nan, np.nan, np.nan
    second = found.hour * 3600 + found.minute * 60 + found.second + found.microsecond / 1e6
    zone = found.utcoffset()
    return found.toordinal(), second, np.nan if zone is None else zone.total_seconds()


def _clock(text: str) -> tuple[float, float]:
    """The second of the day, and the zone's seconds ahead of UTC; NaN for what is not there."""
    if not (found := _CLOCK.fullmatch(text or "0:00")):
        return np.nan, np.nan
    hour, minute, second, half, name, sign, zone_hours, zone_minutes = found.groups("")
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    zone = float(f"{sign}1") * (int(zone_hours or 0) * 3600 + int(zone_minutes or 0) * 60)
    zone += 3600 * _ZONES.get(name.lower(), 0)
    seconds = hours * 3600 + int(minute) * 60 + float(second.replace(",", ".") or 0)
    return seconds, zone if name or sign else np.nan


def _day_numbers(
    days: Sequence[str],
    spelling: str | None,
    place: Callable[[int], str],
    refusal: Callable[[int], InputError],
) -> Floats:
    """The ordinal number of each day.

    One order of day, month and year must suit all, and no other order may give other dates.
    """
    index = {day: i for i, day in enumerate(dict.fromkeys(days))}
    rows = np.array([index[day] for day in days])
    if spelling:
        return np.array([_spelled(day, spelling)[0] for day in index])[rows]
    readings = {order: np.array([_day(day, order) for day in index])[rows] for order in _ORDERS}
    whole = {order: found for order, found in readings.items() if not np.isnan(found).any()}
    if not whole:
        raise refusal(int(max(np.isnan(found).argmax() for found in readings.values())))
    (first, numbers), *others = whole.items()
    for order, other in others:
        if (differ := other != numbers).any():
            day = days[i := int(differ.argmax())]
            mark, year = re.findall(r"\D", day)[0], "%Y" if re.search(r"\d{4}", day) else "%y"
            a, b = (_ORDERS[o].format(mark).replace("%Y", year) for o in (first, order))
            raise InputError(
                f"{day!r}, in {place(i)}, is ambiguous: it could be "
                f"{date.fromordinal(int(numbers[i]))} or {date.fromordinal(int(other[i]))}. Say "
                f'which with date_format = "{a}" or "{b}".'
            )
    return numbers


def _day(text: str, order: str) -> float:
    """The number of a day; 0 for none, and NaN if it cannot be read in this order."""
    if not text:
        return 0
    if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(found.groups())
    words = re.findall(r"[a-z]{3,}|\d+", text)
    if len(words) == 2:
        words = _first_of_month(words)
    if len(words) != 3 or re.search(r"[^-/., \w]", text):
        return np.nan
    if len(words[0]) == 4 and words[0].isdigit():
        order = "ymd"
    elif words[0].isalpha() or words[1].isalpha():
        order = "mdy" if words[0].isalpha() else "dmy"
    elif (order == "mdy" and "." in text) or (order == "ymd" and "-" not in text):
        return np.nan  # as nobody writes them
    year, month, day = (words[order.index(part)] for part in "ymd")
    with contextlib.suppress(ValueError):
        if len(year) in (2, 4) and len(day) <= 2:
            century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
            return date(century + int(year), _month(month), int(day)).toordinal()
    return np.nan


def _first_of_month(words: list[str]) -> list[str]:
    years = [word for word in words if re.fullmatch(r"\d{4}", word)]
    return [*years, *(word for word in words if word not in years), "1"] if years else []


def _month(word: str) -> int:
    """The number of a month, from its name or its digits; 0 for a word that is none."""
    if word.isdigit():
        return int(word)
    return next((i for i, name in enumerate(_MONTHS, 1) if name.startswith(word)), 0)
