"""How far a result may be from its limit, by its values on ever finer meshes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from brinkflow.core.tensors import AXES
from brinkflow.report import solute_tables

#: Changes below this share of the largest result of a kind are the solves' own errors.
_SETTLED = 1e-10
#: The lowest order that counts as one, and by how much two in a row may differ.
_LOWEST, _AGREEING = 0.3, 0.75


@dataclass(frozen=True)
class Estimate:
    """What a quantity's values on ever finer meshes tell of it.

    Attributes:
        error: The size of what is left in the last value. Without an order it is a guess from the
            last changes, and None for a single value.
        remark: Why there is no order, if there is none.
    """

    error: float | None
    order: float | None = None
    remark: str = ""


def estimate(values: Sequence[float], size: float, degree: int) -> Estimate:
    """By Richardson's rule, where the changes fall steadily. `size` is that of such results."""
    changes = [b - a for a, b in pairwise(values)]
    if not changes:
        return Estimate(None, remark="no order: too few levels")
    last, noise = abs(changes[-1]), _SETTLED * size
    if max(map(abs, changes[-2:])) <= noise:
        return Estimate(last, remark="settled")
    if len(changes) == 1:
        return Estimate(last, remark="no order: too few levels")
    ratios = [a / b if b else math.inf for a, b in pairwise(changes[-3:])]
    orders = [math.log2(ratio) if ratio > 0 else math.nan for ratio in ratios]
    # A change may be small by chance. Then that before it, at the scheme's order, tells more.
    guess = max(last, abs(changes[-2]) / 2 ** (degree + 1))
    if not ratios[-1] > 0:
        return Estimate(guess, remark="no order: it swings")
    if orders[-1] < _LOWEST:
        return Estimate(4 * last, remark="no order: the changes do not fall")
    error = last / (min(ratios[-1], 2 ** (2 * degree + 2)) - 1)
    if orders[-1] > 2 * degree + 3 or not abs(orders[-1] - orders[0]) <= _AGREEING:
        return Estimate(max(error, guess / 2), remark="no order: it is not steady yet")
    return Estimate(error, orders[-1])


def answers(summary: Mapping[str, Any]) -> Iterator[tuple[str, str, float]]:
    """The fluxes, forces, probes and masses: the key of each, its kind, and its value."""
    flow = summary["flow"]
    for name in ("boundary_flux", "exchange", "force", "boundary_pressure"):
        kind = name if name in ("force", "boundary_pressure") else "flux"
        yield from ((key, kind, value) for key, value in _flat(f"flow.{name}", flow[name]))
    for name, probe in summary["probes"].items():
        for kind, values in probe.items():
            yield from ((key, kind, value) for key, value in _flat(f"probes.{name}.{kind}", values))
    for name, table in solute_tables(summary).items():
        budget = {
            k: v for k, v in table["budget"].items() if k not in ("initial", "final", "error")
        }
        order = list(table["region_mass"]).index
        one_way = {
            a: {b: value for b, value in row.items() if order(a) < order(b)}
            for a, row in table["exchange"].items()
        }
        masses = {key: table[key] for key in ("mass", "region_mass")[: 1 + bool(one_way)]}
        own = masses | {"exchange": one_way, "budget": budget}
        found = _flat(f"solutes.{name}" if name else "transport", own)
        yield from ((key, f"mass of {name}", value) for key, value in found)


def sizes(summaries: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """The largest result of each kind. That of forces is never a mere trace of the pressure's."""
    mesh, pressures = summaries[0]["mesh"], summaries[0]["flow"]["mean_pressure"]
    measures, power = (mesh["area"], 1 / 2) if "area" in mesh else (mesh["volume"], 2 / 3)
    found = {"force": 1e-3 * max(abs(p) * measures[name] ** power for name, p in pressures.items())}
    for _, kind, value in (each for summary in summaries for each in answers(summary)):
        found[kind] = max(found.get(kind, 0.0), abs(value))
    return found


def _flat(key: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, list):
        value = dict(zip(AXES, value, strict=False))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flat(f"{key}.{name}", item)
    else:
        yield key, value
