"""One value of a case into a checked number, word, point or quantity."""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile import limits
from brinkflow.casefile.errors import InputError, brief, naming, suggest
from brinkflow.casefile.expression import ZERO, Expression, number, symbol
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.formats.grid import RasterKeys
from brinkflow.casefile.load import keys_of, spell_keys
from brinkflow.casefile.parser import RESERVED, parse
from brinkflow.casefile.problem import Point
from brinkflow.casefile.quantity import FINITE, POSITIVE, Quantity, Rule
from brinkflow.casefile.raster import raster_from_array, read_raster
from brinkflow.casefile.series import Series
from brinkflow.casefile.text import find_file

SPACE, SPACE_TIME = ("x", "y"), ("x", "y", "t")
RANDOM_KEYS = ("random", "min", "max", "seed")
RASTER_KEYS = ("file", "array", *keys_of(RasterKeys))


def word(value: Any, key: str, choices: Sequence[str]) -> str:
    """One of `choices`, in any letter case."""
    if value is None:
        raise InputError(f"the key is missing. Give one of: {', '.join(choices)}.", key)
    if not isinstance(value, str) or value.strip().lower() not in choices:
        raise InputError(f"{brief(value)} is not known. {suggest(str(value), choices)}", key)
    return value.strip().lower()


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{brief(value)} is neither true nor false. Write one, unquoted.", key)
    return bool(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def pair(value: Any, key: str, form: str) -> tuple[Any, Any]:
    """The two entries of a list that should look like `form`."""
    if not is_list(value) or len(value) != 2:
        found = "the key is missing" if value is None else f"{brief(value)} is not a pair"
        raise InputError(f"{found}. Write {form}.", key)
    return value[0], value[1]


class Reader:
    """Reads values in view of a case's parameters, series and folder."""

    def __init__(self, parameters: Mapping[str, Any], folder: Path) -> None:
        self.folder = folder
        self.parameters: dict[str, float] = {}
        self.series: dict[str, Series] = {}
        self._rasters: dict[str, Raster] = {}
        for name, value in parameters.items():
            key = f"parameters.{name}"
            if name in RESERVED or not name.isidentifier():
                raise InputError(
                    "an expression cannot use this name. Choose one of letters, digits and '_', "
                    f"other than {', '.join(RESERVED)}.",
                    key,
                )
            self.parameters[name] = self.number(value, key)

    def number(self, value: Any, key: str, rule: Rule = FINITE) -> float:
        return float(self.scalar(value, key, rule, variables=()).evaluate({})[0])

    def integer(self, value: Any, key: str, low: int, high: int) -> int:
        result = self.number(value, key)
        if result != round(result) or not low <= result <= high:
            raise InputError(
                f"{result:.15g} is not allowed. Give a whole number from {low} to the limit of "
                f"{high}.",
                key,
            )
        return value if isinstance(value, int) else round(result)

    def point(self, value: Any, key: str) -> Point:
        x, y = pair(value, key, "[x, y]")
        return self.number(x, key), self.number(y, key)

    def box(self, value: Any, key: str) -> tuple[Point, Point]:
        form = "[[x0, y0], [x1, y1]]"
        low, high = (self.point(pair(p, key, form), key) for p in pair(value, key, form))
        if not all(0 < b - a < math.inf for a, b in zip(low, high, strict=True)):
            raise InputError(f"the box is empty. Write {form} with x0 < x1 and y0 < y1.", key)
        return low, high

    def counts(self, value: Any, key: str, most: int) -> tuple[int, int]:
        nx, ny = pair(value, key, "[nx, ny]")
        return self.integer(nx, key, 1, most), self.integer(ny, key, 1, most)

    def scalar(
        self, value: Any, key: str, rule: Rule = FINITE, variables: Collection[str] = SPACE
    ) -> Quantity:
        return self._quantity([value], key, rule, variables)

    def vector(self, value: Any, key: str, form: str, rule: Rule = FINITE) -> Quantity:
        return self._quantity(pair(value, key, form), key, rule, SPACE)

    def tensor(self, value: Any, key: str, rule: Rule) -> Quantity:
        if not is_list(value):
            with naming(key=key):
                diagonal = self._expression(value, key, SPACE)
            return self._quantity([diagonal, ZERO, diagonal], key, rule, SPACE)
        form = "one value, or a symmetric array [[a, b], [b, c]]"
        entries = [entry for row in pair(value, key, form) for entry in pair(row, key, form)]
        xx, xy, yx, yy = self._quantity(entries, key, FINITE, SPACE).components
        numeric = not (xy.symbols or yx.symbols)
        if not (xy is yx or (numeric and math.isclose(xy.value, yx.value, rel_tol=1e-12))):
            raise InputError("the array is not symmetric. Write [[a, b], [b, c]].", key)
        return self._quantity([xx, xy, yy], key, rule, SPACE)

    def _quantity(
        self, values: Sequence[Any], key: str, rule: Rule, variables: Collection[str]
    ) -> Quantity:
        with naming(key=key):
            components = tuple(self._expression(value, key, variables) for value in values)
        quantity = Quantity(key, components, rule)
        if not quantity.symbols:
            quantity.evaluate({})
        return quantity

    def _expression(self, value: Any, key: str, variables: Collection[str]) -> Expression:
        if isinstance(value, Expression):
            return value
        if isinstance(value, str):
            return parse(value, self.parameters, variables, self.series)
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            try:
                return number(float(value))
            except OverflowError:
                return number(math.inf)
        takes_field = key.startswith(("region.", "transport.initial")) and "x" in variables
        if isinstance(value, Mapping) and takes_field and not key.endswith(".where"):
            if "random" in (str(name).lower() for name in value):
                return symbol(self._random(spell_keys(value, RANDOM_KEYS, f"{key}."), key))
            table = spell_keys(value, (*RASTER_KEYS, "random"), f"{key}.")
            with np.printoptions(precision=17):  # but an array's text leaves out most of it
                known = repr(table | {"array": id(table.get("array"))})
            if known not in self._rasters:
                self._rasters[known] = self._raster(table, key)
            return symbol(self._rasters[known])
        found = "the key is missing" if value is None else f"{brief(value)} is not a number"
        raise InputError(f"{found}. Give a number, or an expression in quotes.")

    def _random(self, table: dict[str, Any], key: str) -> RandomField:
        kind = word(table["random"], f"{key}.random", ("log-uniform", "uniform"))
        rule = POSITIVE if kind == "log-uniform" else FINITE
        low, high = (self.number(table.get(name), f"{key}.{name}", rule) for name in ("min", "max"))
        if low > high:
            raise InputError("`min` is above `max`. Swap them.")
        seed = self.integer(table.get("seed", 0), f"{key}.seed", 0, 2**63)
        return RandomField(kind == "log-uniform", low, high, seed)

    def _raster(self, table: dict[str, Any], key: str) -> Raster:
        readers: dict[str, Any] = {
            "extent": lambda value, key: np.array(self.box(value, key)),
            "first_row": lambda value, key: word(value, key, ("top", "bottom")),
            "scale": self.number,
            "shape": lambda value, key: self.counts(value, key, limits.RASTER_VALUES),
            "column": lambda value, key: str(value).strip(),
            "band": lambda value, key: self.integer(value, key, 1, 2**16),
            "decimal": lambda value, key: word(value, key, (".", ",")),
            "no_data": self.number,
        }
        file, array = table.pop("file", None), table.pop("array", None)
        if file is not None and array is not None:
            raise InputError("file and array exclude each other. Keep one.")
        keys = {name: readers[name](value, f"{key}.{name}") for name, value in table.items()}
        if array is not None:
            return raster_from_array(array, RasterKeys(**keys))
        return read_raster(self.file(file, f"{key}.file"), RasterKeys(**keys))

    def file(self, value: Any, key: str) -> Path:
        if not isinstance(value, str | Path):
            raise InputError("a file's name is needed. Give one, in quotes.", key)
        with naming(key=key):
            return find_file(value, self.folder)
