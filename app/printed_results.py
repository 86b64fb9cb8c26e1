"""The lines that the command prints after a run: the main results of its summary."""

from collections.abc import Iterator, Mapping
from typing import Any

from brinkflow.casefile.pathlines import TIME
from brinkflow.printed_breakthrough import breakthrough_lines
from brinkflow.solute_tables import SoluteTable, Summary, solute_tables

#: A line lists at most so many values, unless it is a budget.
_MOST_VALUES = 5
_MOST_BUDGET_TERMS = 7
#: With more solutes than this, each gets only the line of its balance.
_MOST_SOLUTES_IN_DETAIL = 5
#: A value below this share of its scale is taken for a rounding error.
_ROUNDING = 1e-12
#: A boundary counts as a wall if its flux is at most this share of the largest flux.
_WALL_FLUX = 1e-9

#: Numbers or vectors, by the name of a boundary, a region, a probe or a budget's term.
_Values = Mapping[str, float | list[float]]


def result_lines(summary: Summary) -> Iterator[str]:
    """The water's balance and fluxes, then each solute's, where pathlines end, and last the
    solutes' arrivals and peaks."""
    probes = summary["probes"]
    solutes = solute_tables(summary)
    yield from _flow_lines(summary["flow"])
    yield from _line("level of", summary["flow"]["level"])
    tables = {name: at.get("water_table") for name, at in probes.items()}
    yield from _line("water table at", {name: z for name, z in tables.items() if z is not None})
    yield from _line("head in", {n: w["head"] for n, w in summary["wells"].items() if "head" in w})
    if not solutes:
        field = "head" if any("head" in probe for probe in probes.values()) else "pressure"
        yield from _line(f"{field} at", _nonzero(_at_probes(probes, field)))
    for solute in solutes:
        yield _solute_balance(solute)
        if len(solutes) <= _MOST_SOLUTES_IN_DETAIL:
            yield from _solute_amounts(solute.values)
            yield from _line("at probe", _at_probes(probes, solute.field))
    for name, table in summary.get("pathlines", {}).items():
        yield from _pathline_lines(name, table)
    for solute in solutes:
        if len(solutes) <= _MOST_SOLUTES_IN_DETAIL or "limit" in solute.values:
            yield from breakthrough_lines(summary, solute)


def _pathline_lines(name: str, table: Mapping[str, Any]) -> Iterator[str]:
    yield f"The pathlines '{name}' run {table['direction']}."
    yield from _line("share that ends at", table["share"])
    for kind in ("earliest", "median"):
        ages = {end: of_end[kind] for end, of_end in table["by_end"].items() if end != TIME}
        yield from _line(f"{kind} age at", ages)
    if zones := table.get("zones"):
        areas = zip(zones["ages"], zones["areas"], strict=True)
        yield from _line("area swept by the age", {f"{age:g}:": area for age, area in areas})


def _flow_lines(flow: Mapping[str, Any]) -> Iterator[str]:
    largest_flux = max(
        abs(term) for budget in flow["region_budget"].values() for term in _terms(budget).values()
    )
    forces_on_walls = {
        boundary: force
        for boundary, force in flow["force"].items()
        if abs(flow["boundary_flux"][boundary]) <= _WALL_FLUX * largest_flux
    }
    yield f"The water balances to {flow['imbalance']:.1e}."
    yield from _line("leaving by", _nonzero(flow["boundary_flux"], largest_flux))
    yield from _line("passing", _nonzero(_by_direction(flow["exchange"]), largest_flux))
    yield from _line("force on", _nonzero(forces_on_walls))


def _solute_balance(solute: SoluteTable) -> str:
    table = solute.values
    when = f"After {table['steps']} steps" if table["steps"] else "In the steady state"
    curves = (
        each for by_name in table.get("breakthrough", {}).values() for each in by_name.values()
    )
    greatest = max([table["max"], *(curve["peak"] for curve in curves)])  # also between the frames
    return (
        f"{when} {solute.label} balances to {table['budget']['error']:.1e}; "
        f"its range is {table['min']:.4g} to {greatest:.4g}."
    )


def _solute_amounts(table: Mapping[str, Any]) -> Iterator[str]:
    """A solute's budget, its net exchange between regions, and its mass in each."""
    is_steady = not table["steps"]
    terms = _terms(table["budget"])
    largest_term = max(map(abs, terms.values()))
    exchange = _by_direction(table.get("exchange", {}))
    net_exchange = {direction: amount for direction, amount in exchange.items() if amount > 0}
    budget_title = "rates of" if is_steady else "in all"
    exchange_title = "passing" if is_steady else "passed"
    yield from _line(budget_title, _nonzero(terms, largest_term), _MOST_BUDGET_TERMS)
    yield from _line(exchange_title, _nonzero(net_exchange, largest_term))
    yield from _line("held in", _nonzero(table["region_mass"]))


def _terms(budget: Mapping[str, float]) -> dict[str, float]:
    """A budget without its error."""
    return {name: value for name, value in budget.items() if name != "error"}


def _by_direction(exchange: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """`exchange[a][b]`, under the name "a into b"."""
    return {f"{a} into {b}": value for a, row in exchange.items() for b, value in row.items()}


def _at_probes(probes: Mapping[str, Mapping[str, float]], field: str) -> dict[str, float]:
    return {name: probe[field] for name, probe in probes.items()}


def _nonzero(values: _Values, scale: float = 0.0) -> _Values:
    """The values that are neither zero nor rounding errors of numbers as large as `scale`."""
    return {name: value for name, value in values.items() if _max_norm(value) > _ROUNDING * scale}


def _line(title: str, values: _Values, most: int = _MOST_VALUES) -> Iterator[str]:
    """One line with the `most` largest values, in their given order. No line if there are none."""
    if not values:
        return
    largest = sorted(values, key=lambda name: _max_norm(values[name]))[-most:]
    parts = [f"{name} {_formatted(value)}" for name, value in values.items() if name in largest]
    if len(values) > most:
        parts.append(f"and {len(values) - most} more")
    yield f"  {title}: {'; '.join(parts)}"


def _formatted(value: float | list[float]) -> str:
    """A number, or a vector in brackets. Components that are rounding errors are shown as 0."""
    noise = _ROUNDING * _max_norm(value)
    text = ", ".join("0" if abs(x) <= noise else f"{x:.4g}" for x in _components(value))
    return f"({text})" if isinstance(value, list) else text


def _max_norm(value: float | list[float]) -> float:
    return max(map(abs, _components(value)))


def _components(value: float | list[float]) -> list[float]:
    return value if isinstance(value, list) else [value]
