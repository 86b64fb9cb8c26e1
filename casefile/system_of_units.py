"""[units]: what a case's lengths, times and concentrations count in."""

from typing import Any

from brinkflow.casefile.case import Units
from brinkflow.casefile.problem import UnitsData
from brinkflow.casefile.units import SECONDS
from brinkflow.casefile.values import word
from brinkflow.core.errors import InputError, brief

#: The length of each unit.
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "ft": 0.3048}
_LENGTH_SPELLINGS = {"µm": "um", "μm": "um", "foot": "ft", "feet": "ft"} | {
    prefix + metre: short
    for prefix, short in zip(("", "kilo", "centi", "milli", "micro"), METRES, strict=False)
    for metre in ("metre", "metres", "meter", "meters")
}
_TIME_SPELLINGS = {"s": "second", "min": "minute", "h": "hour", "d": "day", "yr": "year"} | {
    f"{name}s": name for name in SECONDS
}


def read_units(units: Units) -> UnitsData:
    label = units.concentration
    if label is not None and not (isinstance(label, str) and label.isprintable()):
        raise InputError(
            f'{brief(label)} is not a line of text. Give one in quotes, such as "mg/L".',
            "units.concentration",
        )
    return UnitsData(
        _unit(units.length, "units.length", list(METRES), _LENGTH_SPELLINGS),
        _unit(units.time, "units.time", list(SECONDS), _TIME_SPELLINGS),
        (label or "").strip() or None,
    )


def _unit(value: Any, key: str, names: list[str], spellings: dict[str, str]) -> str | None:
    if value is None:
        return None
    return word(spellings.get(str(value).strip().lower(), value), key, names)
