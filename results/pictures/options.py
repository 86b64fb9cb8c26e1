"""What users may choose of the pictures."""

import math
import re
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from brinkflow.casefile.epoch import Epoch
from brinkflow.casefile.units import SECONDS
from brinkflow.core.errors import InputError, brief

SCALES = ("auto", "linear", "log")
FORMATS = ("png", "pdf", "svg")
#: What sections are called, in their order.
SECTION_LETTERS = string.ascii_uppercase


@dataclass(frozen=True)
class Options:
    """The options of `brinkflow plot`, and the labels that the results add to them.

    Attributes:
        times: The times to show, in the `unit`. Without any they are chosen.
        scale: One of SCALES, for concentrations.
        solutes: The solutes to draw; without any, all.
        unit: The name of the unit in which times are shown.
        unit_length: The length of that unit, in the case's own time.
        regions: The regions whose maps are asked for.
        sections: The ends of the sections that are asked for, each as [[x0, y0], [x1, y1]].
        format: One of FORMATS.
        units: The case's units, by the keys of `[units]`.
        start: The date at which t = 0, if times are shown as dates.
        limits: The solutes' limits, by the names of their fields.
    """

    times: Sequence[float] = ()
    scale: str = "auto"
    solutes: Sequence[str] = ()
    unit: str = ""
    unit_length: float = 1.0
    regions: Sequence[str] = ()
    sections: Sequence[Sequence[Sequence[float]]] = ()
    format: str = "png"
    units: Mapping[str, str] = field(default_factory=dict)
    start: str = ""
    limits: Mapping[str, float] = field(default_factory=dict)

    def with_labels(self, labels: Mapping[str, Any]) -> "Options":
        """These options, with the units and the date of some results; see `results/labels.py`."""
        units = labels.get("units", {})
        case_unit = units.get("time", "")
        if not self.unit:
            return replace(self, unit=case_unit, units=units, start=labels.get("start", ""))
        # `read_options` gives the length of "day" and its like in seconds.
        is_in_seconds = self.unit_length == SECONDS.get(self.unit)
        if case_unit and is_in_seconds:
            return replace(self, units=units, unit_length=self.unit_length / SECONDS[case_unit])
        return replace(self, units=units)

    @property
    def epoch(self) -> Epoch | None:
        return Epoch(datetime.fromisoformat(self.start), self.unit) if self.start else None

    def label(self, words: str, kind: str) -> str:
        """The words, with the case's unit for a "length", "head", "speed" or "concentration"."""
        length = self.units.get("length")
        time = self.units.get("time")
        speed = f"{length}/{time}" if length and time else None
        unit = {**self.units, "head": length, "speed": speed}.get(kind)
        return f"{words} ({unit})" if unit else words

    @property
    def time_label(self) -> str:
        return f"time ({self._plural_unit})" if self.unit else "time"

    def when(self, time: float) -> str:
        """A time in words, for a title. A date is as precise as the time since t = 0 deserves."""
        if epoch := self.epoch:
            seconds = time * SECONDS[self.unit]
            parts = "minutes" if seconds > 36_000 else "seconds" if seconds > 100 else "auto"
            moment = epoch.moment(time).replace(tzinfo=None)
            return re.sub(r" 00:00(:00)?$", "", moment.isoformat(" ", parts))
        return f"t = {self.duration(time)}"

    def duration(self, time: float) -> str:
        """A span of time, with its unit."""
        return f"{float(f'{time / self.unit_length:.4g}'):g} {self._plural_unit}".rstrip()

    @property
    def _plural_unit(self) -> str:
        return f"{self.unit}s" if self.unit in SECONDS else self.unit


def read_options(times: list[str], scale: str, solutes: list[str], unit: str | None) -> Options:
    """The options, from the words of the command line."""
    words = [word for each in times for word in each.strip("[]").split(",") if word.strip()]
    if not all(0 <= _number(word) < math.inf for word in words):
        raise InputError(f"cannot read {brief(' '.join(times))}. Write 1,2.5,10.", "--times")
    name, equals, given = (unit or "=1").partition("=")
    singular = name.lower().removesuffix("s")
    if singular in SECONDS:
        name = singular
    length = _number(given) if equals else SECONDS.get(name, math.nan)
    if not 0 < length < math.inf:
        raise InputError(
            f"cannot read {brief(unit)}. For a case in seconds give {', '.join(SECONDS)}; for any "
            "other, a name and its length, such as year=365.25.",
            "--time-unit",
        )
    return Options([_number(word) for word in words], scale, solutes, name, length)


def read_sections(texts: Sequence[str]) -> list[list[list[float]]]:
    """`Options.sections`, from the words of the command line."""
    if len(texts) > len(SECTION_LETTERS):
        raise InputError(f"there are too many. Give up to {len(SECTION_LETTERS)}.", "--section")
    sections = []
    for text in texts:
        ends = [
            [_number(word) for word in end.strip(" ()[]").split(",")] for end in text.split(":")
        ]
        is_in_range = all(abs(number) < 1e100 for end in ends for number in end)
        if [len(end) for end in ends] != [2, 2] or not is_in_range:
            raise InputError(
                f"cannot read {brief(text)}. Give its two ends in plan, as 0,-50:200,50.",
                "--section",
            )
        if math.dist(*ends) < 1e-100:
            raise InputError("its ends are one point. Part them.", "--section")
        sections.append(ends)
    return sections


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan
