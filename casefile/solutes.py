"""Each solute's quantities, out of the keys that serve all solutes or name some."""

from collections.abc import Mapping
from typing import Any

from brinkflow.casefile import exact
from brinkflow.casefile.case import Boundary, Case, Region, Solute, Transport, Well
from brinkflow.casefile.coefficient import POSITIVE, Coefficient
from brinkflow.casefile.declaration import Quantity, quantities_of
from brinkflow.casefile.keys import RegionValues
from brinkflow.casefile.problem import (
    NOTHING,
    SOLUTE_CONDITIONS,
    ByRegion,
    Point,
    RegionData,
    SameInAllRegions,
    SoluteData,
    WellData,
)
from brinkflow.casefile.quantities import solute_quantities
from brinkflow.casefile.values import Reader, flag
from brinkflow.core import limits
from brinkflow.core.errors import InputError, suggest
from brinkflow.core.expressions.graph import ZERO, Concentration, solutes_in, symbol
from brinkflow.core.expressions.parser import RESERVED

#: What follows a solute's name in that of its second field.
FLUX = "_diffusive_flux"
#: A table with one of these keys is a field, and not a value for each solute.
_FIELD_KEYS = ("random", "file", "array")
_IN_RESULTS = (
    *("velocity", "pressure", "head", "region", "concentration", "diffusive_flux"),
    *("Topology", "Geometry"),
)

#: A value as it was typed, and the key that it has in messages.
_Entry = tuple[Any, str]


def solute_names(reader: Reader, case: Case) -> list[str]:
    """The names of the case's solutes. Without a table [solute.NAME] there is one, "c"."""
    names = [str(name) for name in case.solute]
    if len(names) > limits.SOLUTES:
        raise InputError(
            f"there are {len(names)}, and the limit is {limits.SOLUTES}. Give fewer.", "solute"
        )
    for name in names:
        clashes = {
            "an expression cannot use it": not name.isidentifier() or name == "z",
            "expressions use it already": name in RESERVED or name.lower() in RESERVED[3:],
            "a parameter has it": name in reader.parameters,
            "a series has it": name in reader.series,
            "it is the key of a field": name.lower() in _FIELD_KEYS,
            "the results use it": name in _IN_RESULTS
            or (name.endswith(FLUX) and name.removesuffix(FLUX) in names),
        }
        for reason in filter(clashes.get, clashes):
            raise InputError(
                f"this cannot be a name, as {reason}. Choose another, of letters, digits and '_'.",
                f"solute.{name}",
            )
    return names or ["c"]


def read_solutes(
    reader: Reader,
    case: Case,
    regions: tuple[RegionData, ...],
    wells: tuple[WellData, ...],
    in_time: bool,
) -> tuple[SoluteData, ...]:
    """The coefficients of all solutes. `in_time` tells whether their data may use t."""
    if case.solute and case.transport.exact is not None:
        raise InputError("each solute has its own. Move it to [solute.NAME].", "transport.exact")
    tables = zip(reader.solutes, case.solute.values() or [Solute()], strict=True)
    places = [well.middle for well in wells]
    return tuple(
        _SoluteReader(reader, case, *table, in_time).data(regions, places) for table in tables
    )


class _SoluteReader:
    """Reads one solute's coefficients, from its own `table` and from the case's other tables."""

    def __init__(self, reader: Reader, case: Case, name: str, table: Solute, in_time: bool) -> None:
        self._reader = reader
        self._case = case
        self._name = name
        self._table = table
        self._in_time = in_time
        self._mobile = flag(table.mobile, f"solute.{name}.mobile")

    def data(self, regions: tuple[RegionData, ...], well_places: list[Point]) -> SoluteData:
        case = self._case
        inside = tuple(map(self._region, regions, case.region.values()))
        boundaries = tuple(
            self._boundary(boundary, f"boundary.{name}", inside)
            for name, boundary in case.boundary.items()
        )
        wells = tuple(self._well(well, f"well.{name}") for name, well in case.well.items())
        mass_rates = tuple(
            self._mass_rate(well, at, f"well.{name}.mass_rate")
            for (name, well), at in zip(case.well.items(), well_places, strict=True)
        )
        signed = flag(case.transport.signed, "transport.signed")
        if self._table.signed is not None:
            signed = flag(self._table.signed, f"solute.{self._name}.signed")
        return SoluteData(
            self._name, self._mobile, inside, boundaries, wells, mass_rates, signed, self._limit()
        )

    def _limit(self) -> float | None:
        """The solute's own limit, or else that of [transport]."""
        value, key = self._own_part(self._case.transport.limit, "transport.limit")
        if self._table.limit is not None:
            value, key = self._table.limit, f"solute.{self._name}.limit"
        return None if value is None else self._reader.number(value, key, POSITIVE)

    def _own_part(self, value: Any, key: str) -> _Entry:
        """A value for all solutes, or this one's out of a table. That may be None."""
        if not self._is_by_solute(value):
            return value, key
        self._check_names(value, key)
        return value.get(self._name), f"{key}.{self._name}"

    def _entry(self, declared: Quantity, value: Any, key: str) -> _Entry | None:
        """This solute's part of a key's value; None if the key gives it none.

        An immobile solute passes over a key for what moves, unless that key is meant for it.
        """
        is_by_solute = self._is_by_solute(value)
        value, key = self._own_part(value, key)
        if value is None:
            return None
        if self._mobile or not declared.moves:
            return value, key
        parts = value if isinstance(value, list | tuple) else [value]
        is_zero = all(isinstance(part, int | float) and part == 0 for part in parts)
        if (is_by_solute or key.startswith("solute.")) and not is_zero:
            raise InputError(f"'{self._name}' is not mobile. Leave this out.", key)
        return None

    def _own_entry(self, declared: Quantity, name: str) -> _Entry | None:
        """The value of a key in the solute's own table, if that has it."""
        value = getattr(self._table, name, None)
        return self._entry(declared, value, f"solute.{self._name}.{name}")

    def _is_by_solute(self, value: Any) -> bool:
        """Whether a value is a table by the names of solutes, and not a field."""
        if not isinstance(value, Mapping) or any(str(k).lower() in _FIELD_KEYS for k in value):
            return False
        return bool(self._case.solute) or "c" in value

    def _check_names(self, by_solute: Mapping[Any, Any], key: str) -> None:
        for name in by_solute:
            if name not in self._reader.solutes:
                raise InputError(
                    f"there is no such solute. {suggest(str(name), self._reader.solutes)} A field "
                    "needs `random`, `file` or `array`.",
                    f"{key}.{name}",
                )

    def _coefficient(self, declared: Quantity, entry: _Entry) -> Coefficient:
        return self._reader.quantity(declared, *entry, self._in_time)

    def _region(self, data: RegionData, region: Region) -> dict[str, Coefficient]:
        """A key's value is the region's, or else the solute's, or else that of [transport].

        Where none is given, an exact solution may imply it, before its default does.
        """
        key = f"region.{data.name}"
        model = "brinkman" if data.brinkman else "darcy"
        defaults, given = RegionValues[Coefficient](), RegionValues[Coefficient]()
        for name, declared in solute_quantities(Region).items():
            if model not in declared.models:
                continue
            general = self._own_entry(declared, name)
            entry = self._entry(declared, getattr(region, name), f"{key}.{name}") or general
            if entry:
                given[name] = self._coefficient(declared, entry)
            elif default := self._reader.default(declared, f"{key}.{name}"):
                defaults[name] = default
        defaults["initial"] = NOTHING
        if initial := self._of_transport("initial"):
            given["initial"] = initial
        if (source := given.get("solute_source")) and solutes_in(*source.components):
            given["solute_source"] = NOTHING
            given["reaction"] = source
        if fixed := given.get("fixed_concentration"):
            given |= self._held_at(fixed)

        values = defaults | given
        if solution := self._of_transport("exact"):
            known = data.values | values
            if not self._mobile:
                known["exact_velocity"] = Coefficient("", (ZERO,) * self._reader.dim)
            values = values | exact.implied_by_transport(known, solution, self._reader.dim) | given
        return values

    def _held_at(self, fixed: Coefficient) -> dict[str, Coefficient]:
        """The coefficients that hold a region at a concentration.

        It starts there, and relaxes to it by the reaction `fixed` - c. The solver multiplies that
        by a rate far beyond any other of the case.
        """
        c = symbol(Concentration(self._reader.solutes.index(self._name)))
        relaxation = Coefficient(fixed.key, (fixed.components[0] - c,))
        return {"initial": fixed, "solute_source": NOTHING, "reaction": relaxation}

    def _of_transport(self, name: str) -> Coefficient | None:
        """A quantity from the solute's own table, or else from [transport]."""
        declared = quantities_of(Transport)[name]
        general = self._entry(declared, getattr(self._case.transport, name), f"transport.{name}")
        entry = self._own_entry(declared, name) or general
        return self._coefficient(declared, entry) if entry else None

    def _well(self, well: Well, key: str) -> Coefficient:
        """The concentration that a well injects."""
        declared, key = quantities_of(Well)["concentration"], f"{key}.concentration"
        value = declared.default if well.concentration is None else well.concentration
        entry = self._entry(declared, value, key)
        return self._coefficient(declared, entry) if entry else NOTHING

    def _mass_rate(self, well: Well, place: Point, key: str) -> Coefficient:
        """The rate at which a well adds solute without water."""
        declared = quantities_of(Well)["mass_rate"]
        entry = self._entry(declared, well.mass_rate, key)
        return self._reader.quantity(declared, *entry, self._in_time, place) if entry else NOTHING

    def _boundary(
        self, boundary: Boundary, key: str, regions: tuple[dict[str, Coefficient], ...]
    ) -> dict[str, ByRegion]:
        declarations = solute_quantities(Boundary)
        entries = {
            name: entry
            for name, declared in declarations.items()
            if (entry := self._entry(declared, getattr(boundary, name), f"{key}.{name}"))
        }
        condition = self._condition(boundary, key, [n for n in SOLUTE_CONDITIONS if n in entries])
        values: dict[str, ByRegion] = {}
        for name, declared in declarations.items():
            if name in SOLUTE_CONDITIONS and name != condition:
                continue
            if name not in entries:
                coefficient = self._reader.default(declared, f"{key}.{name}")
            elif name == condition and exact.is_asked_for(entries[name][0]):
                coefficient = self._exact_solution(regions[0], entries[name][1])
            else:
                coefficient = self._coefficient(declared, entries[name])
            if coefficient:
                values[name] = SameInAllRegions(coefficient, len(regions))
        return values

    def _condition(self, boundary: Boundary, key: str, given: list[str]) -> str | None:
        """The one boundary condition that holds for this solute, among those `given` for it."""
        if len(given) > 1:  # a table that names this solute prevails over a value for all
            given = [name for name in given if self._is_by_solute(getattr(boundary, name))]
            if len(given) != 1:
                whom = f" for '{self._name}'" if self._case.solute else ""
                raise InputError(
                    f"{' and '.join(SOLUTE_CONDITIONS)} exclude each other. Keep one{whom}.", key
                )
        is_only_fixed = boundary.fixed_concentration is not None and boundary.concentration is None
        if is_only_fixed and self._mobile and not given:
            raise InputError(
                f"it leaves out '{self._name}', and has no default. Give its value here; or add "
                f"concentration = {{ {self._name} = 0 }}, for it to move with the water alone.",
                f"{key}.fixed_concentration",
            )
        return given[0] if given else None

    def _exact_solution(self, values: dict[str, Coefficient], key: str) -> Coefficient:
        """The exact concentration among a region's `values`, which a boundary's key asks for."""
        if "exact_concentration" not in values:
            table = f"solute.{self._name}" if self._case.solute else "transport"
            raise InputError(
                f'"exact" needs an exact solution. Add {table}.exact, or give the value.', key
            )
        return values["exact_concentration"]
