"""A run's main results, taken from its summary."""

from collections.abc import Iterator, Mapping
from typing import Any

_MOST = 5


def solute_tables(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Each solute's table, by its name; "" is that of a case that names none."""
    return dict(
        summary.get("solutes", {"": summary["transport"]} if "transport" in summary else {})
    )


def main_results(summary: Mapping[str, Any]) -> Iterator[str]:
    flow = summary["flow"]
    budgets = flow["region_budget"].values()
    flux = max(abs(value) for budget in budgets for key, value in budget.items() if key != "error")
    yield f"The water balances to {flow['imbalance']:.1e}."
    yield from _line("leaving by", flow["boundary_flux"], flux)
    yield from _line("passing", _pairs(flow["exchange"]), flux)
    walls = {n: f for n, f in flow["force"].items() if abs(flow["boundary_flux"][n]) <= 1e-9 * flux}
    yield from _line("force on", walls)
    kind = "head" if any("head" in probe for probe in summary["probes"].values()) else "pressure"
    if not (solutes := solute_tables(summary)):
        yield from _line(f"{kind} at", {n: probe[kind] for n, probe in summary["probes"].items()})
    for name, table in solutes.items():
        yield (
            f"{f'After {table["steps"]} steps' if table['steps'] else 'In the steady state'} "
            f"{name or 'the solute'} balances to {table['budget']['error']:.1e}; its range is "
            f"{table['min']:.4g} to {table['max']:.4g}."
        )
        if len(solutes) <= _MOST:
            terms = {key: value for key, value in table["budget"].items() if key != "error"}
            size = max(map(abs, terms.values()))
            net = {way: v for way, v in _pairs(table.get("exchange", {})).items() if v > 0}
            yield from _line("in all" if table["steps"] else "rates of", terms, size, 7)
            yield from _line("passed" if table["steps"] else "passing", net, size)
            yield from _line("held in", table["region_mass"])
            key = name or "concentration"
            yield from _line("at probe", {n: p[key] for n, p in summary["probes"].items()}, -1)


def _pairs(table: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    return {f"{a} into {b}": value for a, row in table.items() for b, value in row.items()}


def _line(
    title: str, values: Mapping[str, Any], scale: float = 0.0, most: int = _MOST
) -> Iterator[str]:
    """The largest few, but for those that are rounding errors of `scale`."""
    vectors = {name: v if isinstance(v, list) else [v] for name, v in values.items()}
    sizes = {name: max(map(abs, v)) for name, v in vectors.items()}
    ranked = [n for n in sorted(sizes, key=sizes.__getitem__)[::-1] if sizes[n] > 1e-12 * scale]
    texts = {
        name: ", ".join(f"{x * (abs(x) > 1e-12 * sizes[name]) + 0:.4g}" for x in v)
        for name, v in vectors.items()
    }
    parts = [f"{n} {f'({t})' if ',' in t else t}" for n, t in texts.items() if n in ranked[:most]]
    if parts:
        yield f"  {title}: {'; '.join(parts)}" + f"; and {len(ranked) - most} more" * (
            len(ranked) > most
        )
