"""The numbers of a run's summary whose errors are estimated: fluxes, forces, probes, masses,
peaks and arrivals, and the shares and ages of pathlines."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from brinkflow.casefile.pathlines import TIME
from brinkflow.core.tensors import AXES
from brinkflow.solute_tables import SoluteTable, Summary, solute_tables

#: The tables under the summary's "flow" that hold such numbers, and the kind of those numbers.
_FLOW_KINDS = {
    "boundary_flux": "flux",
    "exchange": "flux",
    "leak_flux": "flux",
    "level": "head",
    "force": "force",
    "boundary_pressure": "boundary_pressure",
}
#: The scale of forces is at least this share of the force that the pressure exerts on a region.
#: Otherwise forces that are all rounding errors would set their own scale.
_LEAST_FORCE = 1e-3
#: A peak below this share of the solute's greatest concentration may be a rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Quantity:
    """One number of a summary.

    Attributes:
        key: Its dotted key, such as "flow.force.top.x".
        kind: Quantities of one kind have the same unit, and so can be compared in size.
        value: None for the arrival of a solute that never comes.
    """

    key: str
    kind: str
    value: float | None


def quantities(summary: Summary) -> Iterator[Quantity]:
    """A summary's quantities, with the peaks and arrivals first. A run of the same case on another
    mesh may lack some of those."""
    for solute in solute_tables(summary):
        yield from _of_breakthrough(solute)
    for table, kind in _FLOW_KINDS.items():
        yield from _flattened(f"flow.{table}", kind, summary["flow"].get(table, {}))
    for name, probe in summary["probes"].items():
        for field, value in probe.items():
            yield from _flattened(f"probes.{name}.{field}", field, value)
    for name, well in summary.get("wells", {}).items():
        for field, value in well.items():
            yield from _flattened(f"wells.{name}.{field}", field, value)
    for solute in solute_tables(summary):
        yield from _flattened(solute.key, f"mass of {solute.field}", _amounts(solute))
    for name, table in summary.get("pathlines", {}).items():
        yield from _of_pathlines(f"pathlines.{name}", table, summary)


def is_of_breakthrough(key: str) -> bool:
    """Whether a quantity is a peak, its time, an arrival or a time above a limit."""
    return bool(re.match(r"(transport|solutes\.\w+)\.breakthrough\.", key))


def scales(summaries: Sequence[Summary]) -> dict[str, float]:
    """The largest magnitude of each kind of quantity, over several runs of one case."""
    largest = {"force": _LEAST_FORCE * _pressure_force(summaries[0])}
    for summary in summaries:
        for quantity in quantities(summary):
            largest[quantity.kind] = max(largest.get(quantity.kind, 0.0), abs(quantity.value or 0))
    return largest


def _of_breakthrough(solute: SoluteTable) -> Iterator[Quantity]:
    """A place that only rounding errors reach has no time of its peak."""
    table = solute.values
    rounding = _ROUNDING * max(abs(table["min"]), abs(table["max"]))
    for kind, by_name in table.get("breakthrough", {}).items():
        for name, curve in by_name.items():
            key = f"{solute.key}.breakthrough.{kind}.{name}"
            for field, value in curve.items():
                if field != "peak_time" or abs(curve["peak"]) > rounding:
                    yield Quantity(
                        f"{key}.{field}", solute.field if field == "peak" else "time", value
                    )


def _amounts(solute: SoluteTable) -> dict[str, Any]:
    """A solute's masses, exchange and budget, without the entries that repeat others."""
    table = solute.values
    amounts = {"mass": table["mass"]}
    if table["exchange"]:  # or else no regions meet
        amounts["region_mass"] = table["region_mass"]
    # exchange[b][a] = -exchange[a][b], so each pair of regions is listed once.
    regions = list(table["region_mass"])
    amounts["exchange"] = {
        a: {b: amount for b, amount in row.items() if regions.index(a) < regions.index(b)}
        for a, row in table["exchange"].items()
    }
    amounts["budget"] = {
        term: amount
        for term, amount in table["budget"].items()
        if term not in ("initial", "final", "error")
    }
    return amounts


def _of_pathlines(key: str, table: dict[str, Any], summary: Summary) -> Iterator[Quantity]:
    """Each place at which they could end has a share, since a finer mesh may take some there."""
    flow = summary["flow"]
    ends = [*flow["boundary_flux"], *summary["wells"], *flow["region_budget"], TIME]
    shares = {end: table["share"].get(end, 0.0) for end in ends}
    yield from _flattened(f"{key}.share", "share", shares)
    yield from _flattened(key, f"age of {key}", {age: table[age] for age in ("earliest", "median")})
    areas = table.get("zones", {}).get("areas", [])
    yield from _flattened(f"{key}.zones.areas", f"area of {key}", dict(enumerate(areas)))


def _pressure_force(summary: Summary) -> float:
    """max |mean pressure| V^((dim - 1) / dim) over the regions, where V is a region's measure."""
    mesh = summary["mesh"]
    if "area" in mesh:
        sides = {region: area ** (1 / 2) for region, area in mesh["area"].items()}
    else:
        sides = {region: volume ** (2 / 3) for region, volume in mesh["volume"].items()}
    pressures = summary["flow"]["mean_pressure"]
    return max(abs(pressure) * sides[region] for region, pressure in pressures.items())


def _flattened(key: str, kind: str, value: Any) -> Iterator[Quantity]:
    """Each number in a nested table. A vector's components have the keys x, y and z."""
    if isinstance(value, list):
        value = dict(zip(AXES, value, strict=False))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(f"{key}.{name}", kind, item)
    else:
        yield Quantity(key, kind, value or 0.0)  # a probe on dry ground has no water table
