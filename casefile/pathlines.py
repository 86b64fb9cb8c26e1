"""The pathlines that a case asks for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from brinkflow.casefile.case import Pathlines
from brinkflow.casefile.coefficient import POSITIVE
from brinkflow.casefile.problem import BoundaryData, PathlinesData, Point, Problem, WellData
from brinkflow.casefile.values import Reader, chosen_word, is_list, written
from brinkflow.core.errors import InputError, brief, suggest

#: The end of a pathline that has reached no boundary, well or region.
TIME = "time"
#: The limits on the pathlines of one table, and on its zones.
MOST_PATHLINES = 100_000
MOST_ZONES = 20
_COUNT = 200


def with_pathlines(
    problem: Problem, reader: Reader, pathlines: Iterable[tuple[str, Pathlines]]
) -> Problem:
    """The problem with these pathlines."""
    found = tuple(_pathlines(problem, reader, *each) for each in pathlines)
    tables = {"boundary": problem.boundaries, "well": problem.wells, "region": problem.regions}
    for table, entries in tables.items():
        if found and TIME in _names(entries):
            raise InputError(
                "pathlines that reach their greatest age end under this name. Choose another.",
                f"{table}.{TIME}",
            )
    return replace(problem, pathlines=found)


def _pathlines(problem: Problem, reader: Reader, name: str, given: Pathlines) -> PathlinesData:
    key = f"pathlines.{name}"
    if sum(start is not None for start in (given.points, given.well, given.boundary)) != 1:
        raise InputError("give one of `points`, `well` and `boundary`, where they start.", key)
    points: tuple[Point, ...] = ()
    well = boundary = None
    count = _COUNT
    if given.points is not None:
        points = _points(reader, given.points, f"{key}.points")
        count = len(points)
        if given.count is not None:
            raise InputError("one starts at each of the `points`. Remove this.", f"{key}.count")
    elif given.well is not None:
        well = _number_of(given.well, "well", problem.wells, f"{key}.well")
    else:
        boundary = _number_of(given.boundary, "boundary", problem.boundaries, f"{key}.boundary")
    if given.count is not None:
        count = reader.integer(given.count, f"{key}.count", 1, MOST_PATHLINES)

    is_backward = None
    if given.direction is not None:
        is_backward = chosen_word(given, "direction", key) == "backward"
    if well is not None:
        _check_well(problem.wells[well], is_backward, key)
    if boundary is not None:
        _check_boundary(problem.boundaries[boundary], f"{key}.boundary")
    end = math.inf if given.end is None else reader.number(given.end, f"{key}.end", POSITIVE)
    stop_in = tuple(
        _number_of(region, "region", problem.regions, f"{key}.stop_in")
        for region in _list(given.stop_in, f"{key}.stop_in", '["REGION", ...]')
    )
    zones = _zones(problem, reader, given.zones, end, f"{key}.zones")
    if zones and len(set(points)) == 1:
        raise InputError(
            "one pathline sweeps no area. Give several points, a well or a boundary.",
            f"{key}.zones",
        )
    return PathlinesData(name, points, well, boundary, count, is_backward, end, stop_in, zones)


def _check_well(well: WellData, is_backward: bool | None, key: str) -> None:
    """Refuse a start that a constant rate rules out. An idle screen may still pass water."""
    if well.rate.symbols:
        return
    rate = float(well.rate.evaluate({})[0])
    if rate == 0 and len(well.at) == 1:
        raise InputError(
            f"well.{well.name} has a rate of zero, so no water starts there. Give it a rate, or "
            "give `points`.",
            f"{key}.well",
        )
    if rate and is_backward is not None and is_backward != (rate < 0):
        verb, cure = ("pumps", "backward") if rate < 0 else ("injects", "forward")
        raise InputError(
            f'well.{well.name} {verb}, so pathlines can only run from it {cure}. Give "{cure}".',
            f"{key}.direction",
        )


def _check_boundary(boundary: BoundaryData, key: str) -> None:
    if not (boundary.values or boundary.seepage or boundary.surface):
        raise InputError(
            f"boundary.{boundary.name} is a wall, so no water starts there. Give another, or give "
            "`points`.",
            key,
        )


def _points(reader: Reader, given: Any, key: str) -> tuple[Point, ...]:
    form = f"[{written('{}', reader.dim)}, ...]"
    points = _list(given, key, form)
    if not points or not all(map(is_list, points)):
        raise InputError(f"{brief(given)} is not a list of points. Write {form}.", key)
    if len(points) > MOST_PATHLINES:
        raise InputError(f"there are more than the limit of {MOST_PATHLINES:,}. Give fewer.", key)
    return tuple(reader.point(point, key) for point in points)


def _zones(problem: Problem, reader: Reader, given: Any, end: float, key: str) -> tuple[float, ...]:
    """The zones' ages, rising."""
    ages = sorted({reader.number(age, key, POSITIVE) for age in _list(given, key, "[AGE, ...]")})
    if len(ages) > MOST_ZONES:
        raise InputError(f"there are more than the limit of {MOST_ZONES}. Give fewer.", key)
    if ages and ages[-1] > end:
        raise InputError(
            f"{ages[-1]:g} is past their `end` of {end:g}. Give no greater age, or raise that.", key
        )
    if ages and problem.flow_varies and problem.schedule and ages[-1] > problem.schedule.end:
        raise InputError(
            f"the flow changes, and is known for a time of only {problem.schedule.end:g}. Give no "
            f"greater age, or raise time.end to {ages[-1]:g}.",
            key,
        )
    return tuple(ages)


def _list(given: Any, key: str, form: str) -> list[Any]:
    """The entries of a list that may be left out."""
    if given is not None and not is_list(given):
        raise InputError(f"{brief(given)} is not a list. Write {form}.", key)
    return [] if given is None else list(given)


def _number_of(given: Any, table: str, entries: Sequence[Any], key: str) -> int:
    """That of the well, boundary or region with a given name."""
    if not isinstance(given, str | int):
        raise InputError(f"{brief(given)} is no name. Give that of one {table}.", key)
    names = _names(entries)
    if str(given) not in names:
        cure = suggest(str(given), names) if names else f"Add a table [{table}.NAME]."
        raise InputError(f"the case has no {table} {brief(given)}. {cure}", key)
    return names.index(str(given))


def _names(entries: Sequence[Any]) -> list[str]:
    return [entry.name for entry in entries]
