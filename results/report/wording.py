"""Numbers, units and times, as a report writes them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from brinkflow.casefile.units import SECONDS
from brinkflow.results.pictures.options import Options

#: The significant digits of a number whose error is not known, and the most of any number.
_DIGITS = 3
_MOST_DIGITS = 6
#: A value below this share of the largest of its kind is a rounding error.
NOISE = 1e-9
_PLAIN_POWERS = range(-4, 8)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
#: Each mass per litre, as a mass per cubic metre.
_PER_CUBIC_METRE = {"ng": "µg", "ug": "mg", "µg": "mg", "μg": "mg", "mg": "g", "g": "kg"}
#: The kinds of quantity that are shown in the unit of `--time-unit`.
_TIMES = ("time", "duration")
_NO_BREAK = "\u00a0"


def number(value: float, digits: int = _DIGITS) -> str:
    """A number with so many significant digits, less any zeros at its end."""
    if not value or not math.isfinite(value):
        return "0" if not value else "–"
    return re.sub(r"(\.\d*[1-9])0+\b|\.0+\b", r"\1", to_place(value, _power(value) - digits + 1))


def to_place(value: float, place: int, beside: float = 0.0) -> str:
    """A number that is rounded to the digit which counts 10^place. It has a power of ten if it is
    very large or small, unless it stands `beside` a number that has none."""
    value = round(value, -place)
    if not value:
        return "0"
    power = _power(value)
    if power in _PLAIN_POWERS or (beside and _power(beside) in _PLAIN_POWERS and power < 0):
        text = f"{value:,.{max(-place, 0)}f}"
    else:
        exponent = str(power).translate(_SUPERSCRIPTS)
        text = f"{value / 10.0**power:.{max(power - place, 0)}f} × 10{exponent}"
    return text.replace("-", "−").replace(" ", _NO_BREAK)


def with_error(value: float, error: float, most_digits: int = _MOST_DIGITS) -> tuple[str, str]:
    """A value to the digit at which its error starts, and that error, which is rounded up."""
    if not error:
        return number(value, most_digits), "0"
    place = _power(error) - (error < 2 * 10.0 ** _power(error))
    if value:
        place = max(place, _power(value) - most_digits + 1)
    rounded_up = math.ceil(error / 10.0**place * (1 - 1e-12)) * 10.0**place
    return to_place(value, min(place, _power(value or 1) - 1)), to_place(rounded_up, place, value)


def percent(share: float) -> str:
    return f"{number(100 * share, 2)}{_NO_BREAK}%"


def listed(words: Sequence[str], most: int = 6) -> str:
    """The words as "a, b and c"."""
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def quoted(name: str) -> str:
    return f"“{name}”"


def joined(text: str, unit: str) -> str:
    return f"{text}{_NO_BREAK}{unit}" if unit else text


def _power(value: float) -> int:
    return math.floor(math.log10(abs(value)) + 1e-12)


class Wording:
    """The units and dates of one run.

    A *kind* of quantity is one of the keys in `__init__`. Any other has no unit that is known.

    Args:
        options: With the `--time-unit` that is asked for, if any.
        labels: As in `results/labels.py`.
        end: The run's last time.
        dimension: Of what holds the water: 2 if amounts are per unit of depth, and otherwise 3.

    Attributes:
        options: Those given, with the unit in which times are shown.
        epoch: The date of t = 0, if the results have one.
    """

    def __init__(
        self, options: Options, labels: Mapping[str, Any], end: float, dimension: int
    ) -> None:
        units = labels.get("units", {})
        length, time, concentration = (
            units.get(k, "") for k in ("length", "time", "concentration")
        )
        self.options = options.with_labels(labels)
        self.epoch = self.options.epoch
        self._seconds = end * SECONDS.get(time, 0)
        if time == "second" and not options.unit:  # nobody thinks in millions of seconds
            fitting = [unit for unit, seconds in SECONDS.items() if 3 * seconds <= end] or [time]
            unit = fitting[-1]
            self.options = replace(self.options, unit=unit, unit_length=SECONDS[unit], start="")
        self.is_per_depth = dimension == 2

        length = length.replace("um", "µm")
        volume = length and f"{length}³"
        mass = _mass_unit(concentration, length)
        per_depth = f" per {length}" if self.is_per_depth else ""
        per_time = time and f"/{'s' if time == 'second' else time}"
        self._units = {
            "length": length,
            "head": length,
            "area": length and f"{length}²",
            "speed": length and per_time and length + per_time,
            "water": volume and volume + per_depth,
            "flow": volume and per_time and volume + per_time + per_depth,
            "concentration": concentration,
            "mass": mass and mass + per_depth,
            "mass rate": per_time and (mass + per_time + per_depth if mass else f"per {time}"),
            "share": "%",
        }

    def unit(self, kind: str) -> str:
        if kind in _TIMES:
            unit = self.options.unit
            return f"{unit}s" if unit in SECONDS else unit
        return str(self._units.get(kind, ""))

    def label(self, words: str, kind: str) -> str:
        """The words for an axis or a column, with the unit."""
        return f"{words} ({self.unit(kind)})" if self.unit(kind) else words

    def bare(
        self, value: float, kind: str, error: float | None = None, spread: float = 0.0
    ) -> tuple[str, str]:
        """A value in the `unit` of its kind; and its error, or "" if that is not known.

        Args:
            spread: The range of such values, if known. Digits that they all share do not count.
        """
        per_time = 1 / self.options.unit_length
        factor = {"time": per_time, "duration": per_time, "share": 100}.get(kind, 1)
        if error is not None:
            return with_error(factor * value, factor * error)
        if kind == "head" and abs(value) >= 10:  # its first digits only tell the datum
            return to_place(value, -2), ""
        shared = _power(value / spread) if abs(value) > spread > 0 else 0
        return number(factor * value, min(_DIGITS + shared, _MOST_DIGITS)), ""

    def amount(self, value: float, kind: str, digits: int = _DIGITS) -> str:
        """A value with its unit."""
        text = number(value / self.options.unit_length if kind in _TIMES else value, digits)
        is_one = text == "1" and kind in _TIMES
        return joined(text, self.options.unit if is_one else self.unit(kind))

    def exactly(self, value: float, kind: str) -> str:
        """A value that the case gives, such as a limit, with its digits and its unit."""
        return self.amount(value, kind, 5 if kind in _TIMES else 10)

    def date(self, time: float, precision: float | None = None) -> str:
        """The date of a time, as precise as the run's length deserves, or to the `precision` in
        time that is asked for; "" if the case has no dates."""
        if self.epoch is None:
            return ""
        step = self._seconds / 100 if precision is None else precision * SECONDS[self.epoch.unit]
        moment = self.epoch.moment(time)
        clock = "" if step >= SECONDS["day"] / 2 else ", %H:%M" if step >= 60 else ", %H:%M:%S"
        zone = " %Z" if clock and moment.tzinfo else ""
        return f"{moment.day} {moment:%B} {moment.year}{moment.strftime(clock + zone)}"

    def when(self, time: float, precision: float | None = None) -> str:
        """A time, for a legend or a slider."""
        digits = max(_power(time / precision) + 2, _DIGITS) if time and precision else _DIGITS
        in_unit = number(time / self.options.unit_length, digits)
        return self.date(time, precision) or f"t = {joined(in_unit, self.unit('time'))}"


def _mass_unit(concentration: str, length: str) -> str:
    """The unit of a concentration times a volume; "" if either is not known."""
    if not (concentration and length):
        return ""
    mass, _, volume = (part.strip() for part in concentration.partition("/"))
    if volume.replace("um", "µm") in (f"{length}³", f"{length}3", f"{length}^3"):
        return mass
    if length == "m" and volume.lower() == "l" and mass in _PER_CUBIC_METRE:
        return _PER_CUBIC_METRE[mass]
    return f"{concentration} × {length}³"
