"""What users may choose of the pictures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from brinkflow.casefile.errors import InputError, brief
from brinkflow.casefile.units import SECONDS

SCALES = ("auto", "linear", "log")


@dataclass(frozen=True)
class Options:
    """Those of `brinkflow plot`.

    Attributes:
        times: Those of the panels, in the `unit`. Without any they are chosen.
        solutes: Those to draw; without any, all.
        unit, length: The name of the unit of time, and its length in the case's own.
    """

    times: Sequence[float] = ()
    scale: str = "auto"
    solutes: Sequence[str] = ()
    unit: str = ""
    length: float = 1.0

    @property
    def time_label(self) -> str:
        return f"time ({self._units})" if self.unit else "time"

    def when(self, time: float) -> str:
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
