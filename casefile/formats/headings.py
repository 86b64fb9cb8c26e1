"""What the heading of a logger's column says that it holds."""

import re

from brinkflow.casefile.formats.tables import plain

#: The parts of a moment that may have a column each, and their headings.
PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mon|mo|mm|monat",
    "day": "day|dy|dd|tag",
    "hour": "hours?|hr|hh|stunde",
    "minute": "minutes?|min|mn|mi|mm",
    "second": "seconds?|sec|ss",
    "millisecond": "ms|msec|milliseconds?",
    "clock": "time|time_of_day|local_time|hh_?mm(_?ss)?|hr_?mn|hrmin|(uhr)?zeit|heure|hora",
    "zone": "tz|tz_cd|time_?zone|utc_offset",
}
_TIME = re.compile(
    r"(time|date|elapsed)\w*|t|(t_)?(seconds?|minutes?|hours?|days?|years?)|datum|zeit\w*|fecha"
)
#: How headings spell the units of time. An "m" or an "a" could be anything.
_UNITS = {
    "second": "s|secs?|seconds?|sekunden?",
    "minute": "mins?|minutes?|minuten",
    "hour": "h|hrs?|hours?|std|stunden?",
    "day": "d|days?|tagen?",
    "year": "yrs?|years?|jahren?",
}
_ROW_NUMBERS = re.compile(r"|#|no?\.?|nr\.?|id|index|row|record|unnamed: 0", re.IGNORECASE)
_PLACE = re.compile(r"(station|site|well|location|gauge|parameter)(_?(id|no|nr|number|name|code))?")


def stem(heading: str) -> str:
    """A heading in lower case, with '_' between its words, and without its unit."""
    return "_".join(re.findall(r"\w+", re.split(r"(?<=.)(?:[(\[,]| in | / )", plain(heading))[0]))


def is_named(heading: str, name: str) -> bool:
    """Whether a column is headed like the series of this name."""
    return stem(heading) == plain(name)


def is_part(heading: str, part: str) -> bool:
    return bool(re.fullmatch(PARTS[part], stem(heading)))


def is_time_heading(heading: str) -> bool:
    """Whether a heading names a time. A capital T does not: it is more often a temperature."""
    return bool(_TIME.fullmatch(stem(heading))) and not re.match(r"T\b", heading)


def is_date_heading(heading: str) -> bool:
    return bool(re.match(r"date|datum|fecha", stem(heading)))


def unit_of_time(heading: str) -> str | None:
    """The unit that a heading names, as in "Time (min)" or "t_days"; or None."""
    words = re.findall(r"[^\W_]+", re.sub(r"of[ _](day|year)", "", plain(heading)))
    named = [unit for unit, form in _UNITS.items() if any(re.fullmatch(form, w) for w in words)]
    return named[0] if len(named) == 1 else None


def is_row_number(heading: str) -> bool:
    return bool(_ROW_NUMBERS.fullmatch(heading))


def is_label(heading: str) -> bool:
    """Whether the column tells whose record a row belongs to."""
    return bool(_PLACE.fullmatch(stem(heading)))
