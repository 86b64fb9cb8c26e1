"""One value of a case into a checked number, word, point or quantity."""

import math
import numbers
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.boundary_rasters import is_head, on_boundary
from brinkflow.casefile.cache import ReadCache, file_state
from brinkflow.casefile.coefficient import FINITE, POSITIVE, Coefficient, Dependence, Rule
from brinkflow.casefile.crs import MeshSystem
from brinkflow.casefile.declaration import Quantity, Shape, choices_of
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.fingerprint import fingerprint
from brinkflow.casefile.formats.grid import RasterKeys
from brinkflow.casefile.functions import Setting, function_components
from brinkflow.casefile.load import keys_of, spell_keys
from brinkflow.casefile.problem import Point, Schedule, UnitsData
from brinkflow.casefile.raster import raster_from_array, read_raster
from brinkflow.casefile.series import Series
from brinkflow.casefile.text import find_file
from brinkflow.core import limits
from brinkflow.core.errors import InputError, brief, naming, suggest
from brinkflow.core.expressions.graph import ZERO, Concentration, Expression, number, symbol
from brinkflow.core.expressions.parser import RESERVED, parse
from brinkflow.core.tensors import AXES, pairs, rows

RANDOM_KEYS = ("random", "min", "max", "seed")
RASTER_KEYS = ("file", "array", *keys_of(RasterKeys))


def word(value: Any, key: str, choices: Sequence[str]) -> str:
    """The one of `choices` that a value spells, in any letter case."""
    if value is None:
        raise InputError(f"the key is missing. Give one of: {', '.join(choices)}.", key)
    if not isinstance(value, str) or value.strip().lower() not in choices:
        raise InputError(f"{brief(value)} is not known. {suggest(str(value), choices)}", key)
    return value.strip().lower()


def chosen_word(table: Any, name: str, key: str, default: str | None = None) -> str:
    """The word that a table gives for a key declared as a `Choice`; `key` is the table's."""
    value = getattr(table, name)
    return word(
        default if value is None else value, f"{key}.{name}", choices_of(table.__class__)[name]
    )


def _average(value: Any, key: str) -> str:
    american = isinstance(value, str) and value.strip().lower() == "center"
    return "centre" if american else word(value, key, ("cell", "centre"))


def flag(value: Any, key: str) -> bool:
    """A value that must be true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{brief(value)} is neither true nor false. Write one, unquoted.", key)
    return bool(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def entries(value: Any, key: str, form: str, *counts: int) -> list[Any]:
    """The entries of a list that should look like `form`, and have one of these lengths."""
    if not is_list(value) or len(value) not in counts:
        wanted = "a pair" if counts == (2,) else f"a list of {' or '.join(map(str, counts))}"
        found = "the key is missing" if value is None else f"{brief(value)} is not {wanted}"
        raise InputError(f"{found}. Write {form}.", key)
    return list(value)


def named(table: Mapping[Any, Any], key: str) -> Iterator[tuple[str, Any]]:
    """The entries of a table by names, such as [region], with those names checked."""
    for name, item in table.items():
        if not str(name).strip() or any(ord(character) < 32 for character in str(name)):
            raise InputError(f"{brief(name)} cannot be a name. Use printable text.", key)
        yield str(name), item


def written(pattern: str, dim: int) -> str:
    """A list as messages show it: "n{}" gives [nx, ny]."""
    return f"[{', '.join(map(pattern.format, AXES[:dim]))}]"


class Reader:
    """Reads values in view of a case's parameters, series, solutes, units, folder and axes.

    Attributes:
        space: The names of the coordinates.
        keys_read: The keys read so far, which tell how far a reading has come.
        series, solutes, units, system, schedule: The case's, once `resolve` has set them.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        folder: Path,
        dim: int = 2,
        cache: ReadCache | None = None,
    ) -> None:
        self.folder = folder
        self.dim = dim
        self.space = AXES[:dim]
        self.cache = ReadCache() if cache is None else cache
        self.keys_read: set[str] = set()
        self.parameters: dict[str, float] = {}
        self.series: dict[str, Series] = {}
        self.solutes: list[str] = []
        self.units = UnitsData()
        self.system = MeshSystem()
        self.schedule: Schedule | None = None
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
        """A number, or the value of an expression in the parameters."""
        if type(value) is float and rule is FINITE and math.isfinite(value):
            return value
        return float(self._coefficient([value], key, rule, ()).evaluate({})[0])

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
        return tuple(self.number(x, key) for x in self.along_axes(value, key, "{}"))

    def along_axes(self, value: Any, key: str, pattern: str) -> list[Any]:
        """The entries of a list that must have one for each axis; `pattern` is for `written`."""
        form = written(pattern, self.dim)
        if is_list(value) and len(value) in (2, 3):
            form += f", as the mesh is {self.dim}D"
        return entries(value, key, form, self.dim)

    def box(self, value: Any, key: str, dim: int) -> tuple[Point, Point]:
        """The lowest and the highest corner of a box."""
        form = f"[{written('{}0', dim)}, {written('{}1', dim)}]"
        low, high = (
            tuple(self.number(x, key) for x in entries(corner, key, form, dim))
            for corner in entries(value, key, form, 2)
        )
        if not all(0 < b - a < math.inf for a, b in zip(low, high, strict=True)):
            rising = " and ".join(f"{axis}0 < {axis}1" for axis in AXES[:dim])
            raise InputError(f"the box is empty. Write {form} with {rising}.", key)
        return low, high

    def counts(self, value: Any, key: str, most: int, dim: int) -> tuple[int, ...]:
        """A whole number from 1 to `most` for each axis."""
        given = entries(value, key, written("n{}", dim), dim)
        return tuple(self.integer(count, key, 1, most) for count in given)

    def quantity(
        self,
        declared: Quantity,
        value: Any,
        key: str,
        in_time: bool = False,
        place: Point | None = None,
    ) -> Coefficient:
        """A key's value, with the shape, the rule and the variables of its declaration.

        `in_time` tells whether the key's equation is solved in time. If not, t is refused.
        `place` is the x that a Python function gets, for a key that does not vary in space.
        """
        variables: list[Hashable] = []
        if Dependence.PLACE in declared.variables:
            variables += self.space
        if Dependence.TIME in declared.variables and in_time:
            variables.append("t")
        if Dependence.SOLUTES in declared.variables:
            variables += map(Concentration, range(len(self.solutes)))
        components: Sequence[Any]
        match declared.shape:
            case shape if callable(value) and ("x" in variables or place):
                components = self._function(value, key, shape, variables, place)
            case Shape.SCALAR:
                components = [value]
            case Shape.VECTOR:
                components = self.along_axes(value, key, declared.letter + "{}")
            case Shape.TENSOR:
                components = self._tensor_entries(value, key, variables)
            case Shape.DISPERSIVITIES:
                components = self._dispersivities(value, key)
        return self._coefficient(components, key, declared.rule, variables)

    def default(self, declared: Quantity, key: str) -> Coefficient | None:
        """The coefficient of a key that is left out; None if it has no default."""
        if declared.default is None or isinstance(declared.default, Coefficient):
            return declared.default
        if declared.shape in (Shape.VECTOR, Shape.DISPERSIVITIES):
            return self.quantity(declared, [declared.default] * self.dim, key)
        return self.quantity(declared, declared.default, key)

    def scalar(self, value: Any, key: str) -> Coefficient:
        """Any finite function of the coordinates."""
        return self._coefficient([value], key, FINITE, self.space)

    def _dispersivities(self, value: Any, key: str) -> list[Any]:
        """One length for each axis. The last that is given serves for the rest."""
        form = "[longitudinal, transverse]"
        if self.dim == 3:
            form += ", and perhaps a third along z"
        lengths = entries(value, key, form, *range(2, self.dim + 1))
        return lengths if len(lengths) == self.dim else [*lengths, lengths[-1]]

    def _tensor_entries(
        self, value: Any, key: str, variables: Collection[Hashable]
    ) -> list[Expression]:
        """The entries on and above the diagonal, from one value, a diagonal or a whole array."""
        dim = self.dim
        if not is_list(value):
            with naming(key=key):
                isotropic = self._expression(value, key, variables)
            return [isotropic if i == j else ZERO for i, j in pairs(dim)]
        if len(value) == dim and not any(map(is_list, value)):
            diagonal = self._coefficient(value, key, FINITE, variables).components
            return [diagonal[i] if i == j else ZERO for i, j in pairs(dim)]
        array = str(rows("abcdef"[: len(pairs(dim))])).replace("'", "")
        form = f"one value, the diagonal {written('{0}{0}', dim)}, or a symmetric array {array}"
        square = [
            self._coefficient(entries(row, key, form, dim), key, FINITE, variables).components
            for row in entries(value, key, form, dim)
        ]
        for above, below in ((square[i][j], square[j][i]) for i, j in pairs(dim)):
            are_numbers = not (above.symbols or below.symbols)
            are_close = are_numbers and math.isclose(above.value, below.value, rel_tol=1e-12)
            if not (above is below or are_close):
                raise InputError(f"the array is not symmetric. Write {array}.", key)
        return [square[i][j] for i, j in pairs(dim)]

    def _coefficient(
        self, values: Sequence[Any], key: str, rule: Rule, variables: Collection[Hashable]
    ) -> Coefficient:
        """The coefficient with these components. A constant one is checked at once."""
        with naming(key=key):
            components = tuple(self._expression(value, key, variables) for value in values)
        coefficient = Coefficient(key, components, rule)
        if not coefficient.symbols:
            coefficient.evaluate({})
        self.keys_read.add(key)
        return coefficient

    def _expression(self, value: Any, key: str, variables: Collection[Hashable]) -> Expression:
        """One component: a number, a text, a field's table, or a Python function."""
        if isinstance(value, Expression):
            return value
        if isinstance(value, str):
            series = {name: each.expression for name, each in self.series.items()}
            return parse(value, self.parameters, variables, series, self.solutes)
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            try:
                return number(float(value))
            except OverflowError:
                return number(math.inf)
        is_membrane = key.startswith("membrane.") or key.endswith(".bed_conductance")
        takes_field = is_membrane or key.startswith(("region.", "solute.", "transport.initial"))
        takes_field &= "x" in variables
        is_on_boundary = key.startswith("boundary.") and not key.endswith(".where")
        if isinstance(value, Mapping) and is_membrane:
            is_on_boundary = "random" not in (str(name).lower() for name in value)
        if isinstance(value, Mapping) and is_on_boundary and "x" in variables:
            raster = self.raster(value, key)
            return on_boundary(self.system.placed(raster, is_head(key)), key)
        if isinstance(value, Mapping) and takes_field and not key.endswith(".where"):
            if "random" in (str(name).lower() for name in value):
                return symbol(self._random(spell_keys(value, RANDOM_KEYS, f"{key}."), key))
            table = spell_keys(value, (*RASTER_KEYS, "random"), f"{key}.")
            return symbol(self.system.placed(self._raster(table, key)))
        if callable(value) and "x" in variables:
            [component] = self._function(value, key, Shape.SCALAR, variables)
            return component
        found = "the key is missing" if value is None else f"{brief(value)} is not a number"
        raise InputError(f"{found}. Give a number, or an expression in quotes.")

    def _function(
        self,
        function: Callable[..., Any],
        key: str,
        shape: Shape,
        variables: Collection[Hashable],
        place: Point | None = None,
    ) -> tuple[Expression, ...]:
        setting = Setting(key, shape, self.dim, "t" in variables, place, self.schedule)
        with naming(key=key):
            return function_components(function, setting, self.cache)

    def _random(self, table: dict[str, Any], key: str) -> RandomField:
        kind = word(table["random"], f"{key}.random", ("log-uniform", "uniform"))
        rule = POSITIVE if kind == "log-uniform" else FINITE
        low, high = (self.number(table.get(name), f"{key}.{name}", rule) for name in ("min", "max"))
        if low > high:
            raise InputError("`min` is above `max`. Swap them.")
        seed = self.integer(table.get("seed", 0), f"{key}.seed", 0, 2**63)
        field = RandomField(kind == "log-uniform", low, high, seed)
        return self.cache.get(("random", field), lambda: field)

    def raster(self, table: Mapping[str, Any], key: str) -> Raster:
        """The raster that a table gives, in the system of coordinates of its file."""
        return self._raster(spell_keys(table, RASTER_KEYS, f"{key}."), key)

    def _raster(self, table: dict[str, Any], key: str) -> Raster:
        def axes(value: Any) -> int:
            """In a 3D case, a raster with two is a map."""
            return 3 if self.dim == 3 and is_list(value) and len(value) == 3 else 2

        def extent(value: Any, key: str) -> Any:
            return np.array(
                self.box(value, key, axes(value[0]) if is_list(value) and len(value) else 2)
            )

        readers: dict[str, Any] = {
            "extent": extent,
            "first_layer": lambda value, key: word(value, key, ("top", "bottom")),
            "first_row": lambda value, key: word(value, key, ("top", "bottom")),
            "scale": self.number,
            "shape": lambda value, key: self.counts(value, key, limits.RASTER_VALUES, axes(value)),
            "column": lambda value, key: str(value).strip(),
            "band": lambda value, key: self.integer(value, key, 1, 2**16),
            "decimal": lambda value, key: word(value, key, (".", ",")),
            "no_data": self.number,
            "average": _average,
        }
        file, array = table.pop("file", None), table.pop("array", None)
        if file is not None and array is not None:
            raise InputError("file and array exclude each other. Keep one.")
        given = {name: readers[name](value, f"{key}.{name}") for name, value in table.items()}
        keys = RasterKeys(**given)
        if array is not None:
            content = fingerprint((array, keys)) or object()
            return self.cache.get(("array", content), lambda: raster_from_array(array, keys))
        path = self.file(file, f"{key}.file")
        state = file_state(path)
        return self.cache.get(("raster", state, fingerprint(keys)), lambda: read_raster(path, keys))

    def file(self, value: Any, key: str) -> Path:
        """The existing file that a value names, relative to the case's folder."""
        if not isinstance(value, str | Path):
            raise InputError("a file's name is needed. Give one, in quotes.", key)
        with naming(key=key):
            return find_file(value, self.folder)
