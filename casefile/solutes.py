"""Each solute's quantities, out of the keys that serve all solutes or name some."""

from collections.abc import Mapping
from typing import Any

from brinkflow.casefile import exact
from brinkflow.casefile.case import Boundary, Case, Region, Solute, is_given
from brinkflow.casefile.coefficient import NOT_NEGATIVE, POSITIVE, SEMIDEFINITE, SHARE, Coefficient
from brinkflow.casefile.problem import (
    NOTHING,
    SOLUTE_CONDITIONS,
    Alike,
    ByRegion,
    RegionData,
    SoluteData,
)
from brinkflow.casefile.values import Reader, entries, flag
from brinkflow.core import limits
from brinkflow.core.errors import InputError, suggest
from brinkflow.core.expressions.graph import ZERO, solutes_in
from brinkflow.core.expressions.parser import RESERVED

#: What follows a solute's name in that of its second field.
FLUX = "_diffusive_flux"
#: A table with one of these keys is a field, and not a value for each solute.
_FIELD_KEYS = ("random", "file", "array")
_IN_RESULTS = (
    *("velocity", "pressure", "head", "region", "concentration", "diffusive_flux"),
    *("Topology", "Geometry"),
)
_REGION_DEFAULTS = {"diffusion": 0, "dispersivity": (0, 0), "retardation": 1, "decay": 0}

#: A value as it was typed, and the key that it has in messages.
_Entry = tuple[Any, str]


def solute_names(read: Reader, case: Case) -> list[str]:
    """Without a table the one solute is "c", unless a parameter or a series takes that name."""
    names = [str(name) for name in case.solute]
    if len(names) > limits.SOLUTES:
        raise InputError(
            f"there are {len(names)}, and the limit is {limits.SOLUTES}. Give fewer.", "solute"
        )
    for name in names:
        clashes = {
            "an expression cannot use it": not name.isidentifier() or name == "z",
            "expressions use it already": name in RESERVED or name.lower() in RESERVED[3:],
            "a parameter has it": name in read.parameters,
            "a series has it": name in read.series,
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
    read: Reader, case: Case, regions: tuple[RegionData, ...], in_time: bool
) -> tuple[SoluteData, ...]:
    """`in_time` tells whether data may use t."""
    if case.solute and case.transport.exact is not None:
        raise InputError("each solute has its own. Move it to [solute.NAME].", "transport.exact")
    tables = zip(read.solutes, case.solute.values() or [Solute()], strict=True)
    return tuple(_SoluteReader(read, case, *table, in_time).data(regions) for table in tables)


class _SoluteReader:
    def __init__(self, read: Reader, case: Case, name: str, table: Solute, in_time: bool) -> None:
        self._read, self._case, self._name, self._table = read, case, name, table
        self._in_time, self._mobile = in_time, flag(table.mobile, f"solute.{name}.mobile")

    def data(self, regions: tuple[RegionData, ...]) -> SoluteData:
        case = self._case
        inside = tuple(map(self._region, regions, case.region.values()))
        boundaries = (self._boundary(b, f"boundary.{n}", inside) for n, b in case.boundary.items())
        wells = (
            self._datum(self._moving(well.concentration, f"well.{name}.concentration"))
            for name, well in case.well.items()
        )
        signed = flag(case.transport.signed, "transport.signed")
        if self._table.signed is not None:
            signed = flag(self._table.signed, f"solute.{self._name}.signed")
        return SoluteData(self._name, self._mobile, inside, tuple(boundaries), tuple(wells), signed)

    def _own(self, value: Any, key: str) -> _Entry | None:
        """This solute's part of a key, if it has one."""
        if not self._is_table(value):
            return (value, key) if is_given(value) else None
        for name in value:
            if name not in self._read.solutes:
                raise InputError(
                    f"there is no such solute. {suggest(str(name), self._read.solutes)} A field "
                    "needs `random`, `file` or `array`.",
                    f"{key}.{name}",
                )
        return (value[self._name], f"{key}.{self._name}") if self._name in value else None

    def _is_table(self, value: Any) -> bool:
        if not isinstance(value, Mapping) or any(str(k).lower() in _FIELD_KEYS for k in value):
            return False
        return bool(self._case.solute) or "c" in value

    def _moving(self, value: Any, key: str) -> _Entry | None:
        """The same, of a key that an immobile solute passes over, unless it is meant for it."""
        entry = self._own(value, key)
        if entry is None or self._mobile:
            return entry
        is_meant = self._is_table(value) or key.startswith("solute.")
        parts = entry[0] if isinstance(entry[0], list | tuple) else [entry[0]]
        if is_meant and not all(isinstance(part, int | float) and part == 0 for part in parts):
            raise InputError(f"'{self._name}' is not mobile. Leave this out.", entry[1])
        return None

    def _of_region(self, region: Region, key: str, name: str) -> _Entry | None:
        """What the region gives, or else the solute's table."""
        find = self._moving if name in ("diffusion", "dispersivity") else self._own
        general = find(getattr(self._table, name), f"solute.{self._name}.{name}")
        return find(getattr(region, name), f"{key}.{name}") or general

    def _datum(self, entry: _Entry | None) -> Coefficient:
        return NOTHING if entry is None else self._read.scalar(*entry, in_time=self._in_time)

    def _region(self, data: RegionData, region: Region) -> dict[str, Coefficient]:
        read, case, key = self._read, self._case, f"region.{data.name}"
        given: dict[str, _Entry] = {
            name: self._of_region(region, key, name) or (default, f"{key}.{name}")
            for name, default in _REGION_DEFAULTS.items()
        }
        form = "[longitudinal, transverse]" + ", and perhaps a third along z" * (read.dim == 3)
        lengths = entries(*given["dispersivity"], form, *range(2, read.dim + 1))
        lengths += lengths[-1:] * (read.dim - len(lengths))
        rejection = self._moving(region.rejection, f"{key}.rejection")
        values = {
            "diffusion": read.tensor(*given["diffusion"], SEMIDEFINITE),
            "dispersivity": read.several(lengths, given["dispersivity"][1], NOT_NEGATIVE),
            "retardation": read.scalar(*given["retardation"], POSITIVE),
            "decay": read.scalar(*given["decay"], NOT_NEGATIVE),
            "rejection": NOTHING if rejection is None else read.scalar(*rejection, SHARE),
        } | dict.fromkeys(("solute_source", "source_concentration", "initial"), NOTHING)

        solution = self._own(self._table.exact, f"solute.{self._name}.exact")
        if solution := solution or self._own(case.transport.exact, "transport.exact"):
            still = {} if self._mobile else {"exact_velocity": Coefficient("", (ZERO,) * read.dim)}
            known = data.values | values | still
            values |= exact.implied_by_transport(known, self._datum(solution), read.dim)

        initial = self._own(case.transport.initial, "transport.initial")
        initial = self._own(self._table.initial, f"solute.{self._name}.initial") or initial
        injected = self._moving(region.source_concentration, f"{key}.source_concentration")
        for name, entry in (("initial", initial), ("source_concentration", injected)):
            if entry:
                values[name] = self._datum(entry)
        if entry := self._of_region(region, key, "solute_source"):
            source = read.reaction(*entry, self._in_time)
            values["solute_source"] = NOTHING
            values["reaction" if solutes_in(*source.components) else "solute_source"] = source
        return values

    def _boundary(
        self, boundary: Boundary, key: str, regions: tuple[dict[str, Coefficient], ...]
    ) -> dict[str, ByRegion]:
        values: dict[str, ByRegion] = {}
        if entry := self._moving(boundary.rejection, f"{key}.rejection"):
            values["rejection"] = Alike(self._read.scalar(*entry, SHARE), len(regions))
        found = {n: self._moving(getattr(boundary, n), f"{key}.{n}") for n in SOLUTE_CONDITIONS}
        given = {name: entry for name, entry in found.items() if entry}
        if len(given) > 1:  # a table that names this solute prevails over a value for all
            given = {n: e for n, e in given.items() if self._is_table(getattr(boundary, n))}
            if len(given) != 1:
                whom = f" for '{self._name}'" * bool(self._case.solute)
                raise InputError(
                    f"{' and '.join(SOLUTE_CONDITIONS)} exclude each other. Keep one{whom}.", key
                )
        is_left_out = boundary.fixed_concentration is not None and boundary.concentration is None
        if is_left_out and self._mobile and not given:
            raise InputError(
                f"it leaves out '{self._name}', and has no default. Give its value here; or add "
                f"concentration = {{ {self._name} = 0 }}, for it to move with the water alone.",
                f"{key}.fixed_concentration",
            )
        for name, entry in given.items():
            if not exact.is_asked_for(entry[0]):
                values[name] = Alike(self._datum(entry), len(regions))
            elif "exact_concentration" in regions[0]:
                values[name] = Alike(regions[0]["exact_concentration"], len(regions))
            else:
                table = f"solute.{self._name}" if self._case.solute else "transport"
                raise InputError(
                    f'"exact" needs an exact solution. Add {table}.exact, or give the value.',
                    entry[1],
                )
        return values
