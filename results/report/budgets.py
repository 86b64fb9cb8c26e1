"""The budgets of the water and of each solute, as tables of what comes in and what goes out."""

from collections.abc import Iterator, Mapping
from typing import Any

from brinkflow.results.report.parts import Table, Value
from brinkflow.results.report.quantities import TERMS, largest_flow, solute_title
from brinkflow.results.report.subject import Solute, Subject
from brinkflow.results.report.wording import NOISE, number

#: A budget's rows: their words, what they bring in, and what they take out.
_Rows = list[tuple[str, float, float]]
_DIGITS = 4


def budgets(subject: Subject) -> Iterator[Table]:
    flow = subject.summary["flow"]
    title = "The water"
    if volumes := flow.get("budget"):
        rows = [
            ("By the boundaries", volumes["inflow"], volumes["outflow"]),
            ("By wells, leaks and sources", volumes["sources"], volumes["sinks"]),
            _net("Released from storage, or stored", -volumes["stored"]),
        ]
        yield from _table(subject, "The water over the whole run", rows, "water", volumes["error"])
        title = "The water at the end"
    rates = _water_rates(flow, subject.summary.get("wells", {}))
    error = None  # the first release did not list sources and wells, so its rows may not add up
    if "region_budget" in flow:
        error = abs(sum(gain - loss for _, gain, loss in rates)) / (largest_flow(flow) or 1)
    yield from _table(subject, title, rates, "flow", error, largest_flow(flow))
    for solute in subject.solutes:
        yield from _of_solute(subject, solute)


def _water_rates(flow: Mapping[str, Any], wells: Mapping[str, Any]) -> _Rows:
    rows: _Rows = []
    for name, flux in flow["boundary_flux"].items():
        inflow = flow.get("boundary_inflow", {}).get(name)
        if inflow is None or name in flow.get("level", {}):
            rows.append(_net(f"By {name}", -flux))
        else:
            rows.append((f"By {name}", inflow, inflow + flux))
    inside = {f"By the well {name}": well["rate"] for name, well in wells.items()}
    inside |= {f"By leaks in {name}": -flux for name, flux in flow.get("leak_flux", {}).items()}
    rows += [_net(words, gain) for words, gain in inside.items()]
    if regions := flow.get("region_budget", {}).values():
        added = sum(each["sources"] - each["sinks"] for each in regions)
        others = "By storage and other sources" if "budget" in flow else "By other sources"
        rows.append(_net(others, added - sum(inside.values())))
        if flow.get("level"):  # what passes a lake's top and is neither rain nor evaporation
            entering = sum(each["inflow"] - each["outflow"] for each in regions)
            fall = entering + sum(flow["boundary_flux"].values())
            rows.append(_net("By the fall or rise of open water", fall))
    return rows


def _of_solute(subject: Subject, solute: Solute) -> Iterator[Table]:
    budget = solute.table["budget"]
    rows: _Rows = []
    for term, words in TERMS.items():
        amount = budget[term] if term in ("initial", "inflow", "sources") else -budget[term]
        rows.append(
            _net("Taken by reactions, net" if term == "sources" and amount < 0 else words, amount)
        )
    title = solute_title(solute) + " over the whole run" * bool(subject.end)
    kind = "mass" if subject.end else "mass rate"
    yield from _table(subject, title, rows, kind, budget["error"])


def _net(words: str, gain: float) -> tuple[str, float, float]:
    return words, max(gain, 0), max(-gain, 0)


def _table(
    subject: Subject, title: str, rows: _Rows, kind: str, error: float | None, scale: float = 0.0
) -> Iterator[Table]:
    """A budget without its empty rows; none if all are.

    Args:
        error: Its residual over its largest term; None if the rows need not add up.
        scale: The size of the numbers whose rounding errors the rows may hold.
    """
    largest = max((abs(amount) for _, *amounts in rows for amount in amounts), default=0)
    noise = NOISE * max(largest, scale)

    def cell(amount: float) -> Value:
        is_there = abs(amount) > noise
        return Value(number(amount, _DIGITS), bar=amount / largest) if is_there else Value("")

    cells: list[list[str | Value]] = [
        [words, *map(cell, amounts)] for words, *amounts in rows if max(map(abs, amounts)) > noise
    ]
    if not cells:
        return
    headings = ["", *(subject.words.label(side, kind) for side in ("In", "Out"))]
    if error is None:
        yield Table(title, headings, cells, "These results record only the boundaries.")
        return
    _, gains, losses = zip(*rows, strict=True)
    totals = [Value(number(sum(side), _DIGITS)) for side in (gains, losses)]
    note = (
        f"It balances to {number(error, 1)} of its largest term."
        if error
        else "It balances to the last digit."
    )
    yield Table(title, headings, cells, note, ["In all", *totals])
