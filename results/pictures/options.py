"""What users may choose of the pictures."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from brinkflow.casefile.epoch import Epoch
from brinkflow.casefile.units import SECONDS
from brinkflow.core.errors import InputError, brief

SCALES = ("auto", "linear", "log")


@dataclass(frozen=True)
class Options:
    """Those of `brinkflow plot`.

    Attributes:
        times: Those of the panels, in the `unit`. Without any they are chosen.
        solutes: Those to draw; without any, all.
        unit, length: The name of the unit of time, and its length in the case's own.
        units: The case's, by the keys of `[units]`.
        start: The date at which t = 0, if times are shown as dates.
    """

    times: Sequence[float] = ()
    scale: str = "auto"
    solutes: Sequence[str] = ()
    unit: str = ""
    length: float = 1.0
    units: Mapping[str, str] = field(default_factory=dict)
    start: str = ""

    def with_labels(self, labels: Mapping[str, Any]) -> "Options":
        """With the units and the date that some results hold; see `results/labels.py`."""
        units = labels.get("units", {})
        own = units.get("time", "")
        if not self.unit:
            return replace(self, unit=own, units=units, start=labels.get("start", ""))
        is_named = own and self.length == SECONDS.get(self.unit)  # and so counted in seconds
        return replace(self, units=units, length=self.length / (SECONDS[own] if is_named else 1))

    @property
    def epoch(self) -> Epoch | None:
        return Epoch(datetime.fromisoformat(self.start), self.unit) if self.start else None

    def label(self, words: str, kind: str) -> str:
        """Some words, and the case's unit for a "length", "head", "speed" or "concentration"."""
        length, time = self.units.get("length"), self.units.get("time")
        speed = f"{length}/{time}" if length and time else None
        unit = {**self.units, "head": length, "speed": speed}.get(kind)
        return f"{words} ({unit})" if unit else words

    @property
    def time_label(self) -> str:
        return f"time ({self._units})" if self.unit else "time"

    def when(self, time: float) -> str:
        if epoch := self.epoch:
            # As exact as the time since the start deserves.
            seconds = time * SECONDS[self.unit]
            parts = "minutes" if seconds > 36_000 else "seconds" if seconds > 100 else "auto"
            moment = epoch.moment(time).replace(tzinfo=None)
            return re.sub(r" 00:00(:00)?$", "", moment.isoformat(" ", parts))
        return f"t = {float(f'{time / self.length:.4g}'):g} {self._units}".rstrip()

    @property
    def _units(self) -> str:
        return self.unit + "s" * (self.unit in SECONDS)


def read_options(times: list[str], scale: str, solutes: list[str], unit: str | None) -> Options:
    """From the words of the command line."""
    words = [word for each in times for word in each.strip("[]").split(",") if word.strip()]
    if not all(0 <= _number(word) < math.inf for word in words):
        raise InputError(f"cannot read {brief(' '.join(times))}. Write 1,2.5,10.", "--times")
    name, equals, given = (unit or "=1").partition("=")
    if (single := name.lower().removesuffix("s")) in SECONDS:
        name = single
    length = _number(given) if equals else SECONDS.get(name, math.nan)
    if not 0 < length < math.inf:
        raise InputError(
            f"cannot read {brief(unit)}. For a case in seconds give {', '.join(SECONDS)}; for any "
            "other, a name and its length, such as year=365.25.",
            "--time-unit",
        )
    return Options([_number(word) for word in words], scale, solutes, name, length)


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan
