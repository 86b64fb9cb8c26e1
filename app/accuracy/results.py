"""The numbers of a summary that [accuracy] can be asked for: what each is, and where it arises."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from brinkflow.casefile.pathlines import TIME
from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import InputError, brief, suggest
from brinkflow.core.tensors import AXES
from brinkflow.results.solutes import solute_names
from brinkflow.solute_tables import Summary
from brinkflow.solver.indicators.goal import Goal, Place

#: The kinds of the flow's numbers, by their keys. Numbers of one kind have the same unit.
_FLOW_KINDS = {
    **dict.fromkeys(("boundary_flux", "boundary_inflow", "exchange", "interface_flux"), "flux"),
    **dict.fromkeys(("leak_flux", "region_budget", "rate"), "flux"),
    **dict.fromkeys(("pressure", "boundary_pressure", "mean_pressure"), "pressure"),
    **dict.fromkeys(("head", "level", "water_table"), "head"),
    "budget": "volume",
    **{name: name for name in ("velocity", "force", "reynolds", "saturation")},
}
_PLACES = {"probe": Place.PROBE, "well": Place.WELL, "boundary": Place.BOUNDARY}


@dataclass(frozen=True)
class Number:
    """One number of a summary.

    Attributes:
        path: The keys that lead to it. A vector's components have the keys x, y and z.
        value: None for what is not there, such as the arrival of a solute that never comes.
        kind: Numbers of one kind have the same unit, and so can be compared in size.
        family: If it is a result by default, the name of those that it is compared with to see
            whether it is negligible; else "".
    """

    path: tuple[str, ...]
    value: float | None
    kind: str
    goal: Goal
    family: str = ""

    @property
    def key(self) -> str:
        return ".".join(self.path)

    @property
    def is_of_limit(self) -> bool:
        """Whether it exists only if the peak at its place passes the limit."""
        return self.kind == "time" and self.path[-1] != "peak_time"

    @property
    def key_of_peak(self) -> str:
        return ".".join((*self.path[:-1], "peak"))


def concentration_kind(solute: int) -> str:
    return f"concentration {solute}"


def numbers_of(problem: Problem, summary: Summary) -> dict[str, Number]:
    """All that a summary tells of the solution, by dotted keys. Counts and checks are left out."""
    numbers = [*_of_flow(problem, summary), *_of_pathlines(summary)]
    for solute in range(len(solute_names(problem))):
        numbers += _of_solute(problem, summary, solute)
    return {number.key: number for number in numbers}


def named_keys(wanted: Sequence[str], numbers: Mapping[str, Number]) -> list[str]:
    """The keys that `accuracy.results` names. A vector or a table stands for its entries."""
    keys = []
    for key in wanted:
        parent, _, last = key.rpartition(".")
        if key not in numbers and last in ("0", "1", "2"):
            key = f"{parent}.{AXES[int(last)]}"
        entries = [key] if key in numbers else [k for k in numbers if k.startswith(f"{key}.")]
        if not entries:
            beside = [k for k in numbers if k.startswith(f"{parent}.")] or list(numbers)
            hint = " An arrival and a time above need a `limit`." * (
                last in ("arrival", "time_above") and f"{parent}.peak_time" in numbers
            )
            raise InputError(
                f"{brief(key)} is not a result of this case.{hint} {suggest(key, beside)}",
                "accuracy.results",
            )
        keys += entries
    return list(dict.fromkeys(keys))


def _of_flow(problem: Problem, summary: Summary) -> Iterator[Number]:
    boundaries = [boundary.name for boundary in problem.boundaries]
    for name, table in summary["flow"].items():
        for path, value in _leaves(("flow", name), table) if name in _FLOW_KINDS else ():
            if name.endswith("budget") and path[-1] == "error":
                continue
            goal = Goal()
            if name == "boundary_flux" and path[2] in boundaries:
                goal = Goal(None, Place.BOUNDARY, boundaries.index(path[2]), has_adjoint=True)
            is_default = name in ("boundary_flux", "exchange", "leak_flux", "level")
            yield Number(path, value, _FLOW_KINDS[name], goal, name * is_default)

    solutes = [names.concentration for names in solute_names(problem)]
    level = "head" if problem.specific_weight else "pressure"
    in_wells = {well.at[0] for well in problem.wells}  # where the pressure has no finite value
    for title, place in (("probes", Place.PROBE), ("wells", Place.WELL)):
        for index, (name, fields) in enumerate(summary[title].items()):
            is_finite = place is Place.WELL or problem.probes[name] not in in_wells
            for field in (each for each in fields if each in _FLOW_KINDS and each not in solutes):
                goal = Goal(None, place, index, _FLOW_KINDS[field] in ("pressure", "head"))
                family = "levels" * (field == level and is_finite)
                for path, value in _leaves((title, name, field), fields[field]):
                    yield Number(path, value, _FLOW_KINDS[field], goal, family)


def _of_solute(problem: Problem, summary: Summary, solute: int) -> Iterator[Number]:
    names = solute_names(problem)[solute]
    root = ("solutes", names.own) if names.own else ("transport",)
    table = summary["solutes"][names.own] if names.own else summary["transport"]
    concentration = concentration_kind(solute)
    anywhere = Goal(solute)
    at_end = (problem.schedule.end,) if problem.schedule else ()

    mass = f"mass {solute}"
    passing = mass if problem.schedule else f"rate {solute}"
    kinds = {
        **dict.fromkeys(("mass", "region_mass"), mass),
        **dict.fromkeys(("budget", "region_budget", "exchange"), passing),
        **dict.fromkeys(("min", "max"), concentration),
        **{name: f"{name} {solute}" for name in ("centroid", "covariance")},
    }
    for name, kind in kinds.items():
        for path, value in _leaves((*root, name), table[name]):
            if not (name.endswith("budget") and path[-1] == "error"):
                is_flux = name == "budget" and path[-1] in ("inflow", "outflow")
                is_default = is_flux or name in ("mass", "exchange")
                yield Number(path, value, kind, anywhere, kind * is_default)

    for title, place in (("probes", Place.PROBE), ("wells", Place.WELL)):
        for index, (name, fields) in enumerate(summary[title].items()):
            field = names.concentration
            field = "concentration" if title == "wells" and field == "rate" else field
            goal = Goal(solute, place, index, True, at_end)
            yield Number((title, name, field), fields[field], concentration, goal)
            if names.own and title == "probes":
                yield Number((*root, title, name), fields[field], concentration, goal)

    order = {
        "probe": list(problem.probes),
        "well": [well.name for well in problem.wells],
        "boundary": [boundary.name for boundary in problem.boundaries],
    }
    for title, curves in table.get("breakthrough", {}).items():
        for name, curve in curves.items():
            goal = Goal(solute, _PLACES[title], order[title].index(name), True)
            for field, value in curve.items():
                is_peak = field == "peak"
                yield Number(
                    (*root, "breakthrough", title, name, field),
                    value,
                    concentration if is_peak else "time",
                    replace(goal, times=_deciding_times(curve, field)),
                    concentration * is_peak,
                )


def _deciding_times(curve: Mapping[str, Any], field: str) -> tuple[float, ...]:
    """The times whose concentrations decide one number of a breakthrough curve."""
    if "peak_time" not in curve:
        return ()
    arrival = curve.get("arrival")
    if arrival is None or field.startswith("peak"):
        return (curve["peak_time"],)
    departure = () if field == "arrival" else (arrival + curve["time_above"],)
    return tuple(dict.fromkeys((arrival, curve["peak_time"], *departure)))


def _of_pathlines(summary: Summary) -> Iterator[Number]:
    """Each place at which they could end has a share, since a finer mesh may take some there."""
    flow = summary["flow"]
    ends = [*flow["boundary_flux"], *summary["wells"], *flow["region_budget"], TIME]
    for name, table in summary.get("pathlines", {}).items():
        root = ("pathlines", name)
        for end in ends:
            yield Number((*root, "share", end), table["share"].get(end, 0.0), "share", Goal())
        ages = {age: table[age] for age in ("earliest", "median")}
        by_end = {end: {age: of[age] for age in ages} for end, of in table["by_end"].items()}
        for path, value in _leaves(root, ages | {"by_end": by_end}):
            yield Number(path, value, f"age {name}", Goal())
        for index, area in enumerate(table.get("zones", {}).get("areas", [])):
            yield Number((*root, "zones", "areas", str(index)), area, f"area {name}", Goal())


def _leaves(path: tuple[str, ...], value: Any) -> Iterator[tuple[tuple[str, ...], float | None]]:
    if isinstance(value, list):
        value = dict(zip(AXES, value, strict=False))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves((*path, name), item)
    else:
        yield path, value
