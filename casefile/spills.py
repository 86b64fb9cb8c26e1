"""The spills that a case gives."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from brinkflow.casefile.case import Spill
from brinkflow.casefile.coefficient import NOT_NEGATIVE
from brinkflow.casefile.problem import Problem, SpillData
from brinkflow.casefile.timing import read_time
from brinkflow.casefile.values import Reader
from brinkflow.core.errors import InputError, log, suggest

#: No steps could divide a duration below these fractions of its time, or of the run. Such a spill
#: enters at once.
_OF_ITS_TIME = 1e-9
_OF_RUN = 1e-14


def with_spills(problem: Problem, reader: Reader, spills: Iterable[tuple[str, Spill]]) -> Problem:
    """The problem with these spills."""
    return replace(problem, spills=tuple(_spill(problem, reader, *each) for each in spills))


def _spill(problem: Problem, reader: Reader, name: str, given: Spill) -> SpillData:
    key = f"spill.{name}"
    if problem.schedule is None:
        raise InputError(
            "a spill needs a run in time. Add [time] with an `end`"
            + (", and remove transport.steady" if problem.steady else "")
            + "; or, for a leak that never ends, give a [well.NAME] with a `mass_rate`.",
            key,
        )
    masses = _masses(problem, reader, given.mass, f"{key}.mass")
    at = reader.point(given.at, f"{key}.at")
    radius = reader.number(given.radius, f"{key}.radius", NOT_NEGATIVE)
    time = read_time(reader, problem.epoch, given.time, f"{key}.time", NOT_NEGATIVE)
    duration = reader.number(given.duration, f"{key}.duration", NOT_NEGATIVE)
    end = problem.schedule.end
    if duration <= max(_OF_ITS_TIME * time, _OF_RUN * end):
        duration = 0.0
    spill = SpillData(name, masses, at, radius, time if time > _OF_RUN * end else 0.0, duration)
    if (share := spill.share_by(end)) < 1:
        part = f"only {100 * share:.3g} %" if share else "none"
        log.warning("By time.end = %g, %s of %s has entered.", end, part, key)
    return spill


def _masses(problem: Problem, reader: Reader, value: Any, key: str) -> tuple[float, ...]:
    """Each solute's. One value serves all that are mobile."""
    names = [solute.name for solute in problem.solutes]
    if not isinstance(value, Mapping):
        mass = reader.number(value, key, NOT_NEGATIVE)
        if not any(solute.mobile for solute in problem.solutes):
            raise InputError(
                f"no solute is mobile. Name the one that is spilled: {{ {names[0]} = {mass:g} }}.",
                key,
            )
        return tuple(mass * solute.mobile for solute in problem.solutes)
    if not value:
        raise InputError(f"it names no solute. Give a number, or {{ {names[0]} = 1 }}.", key)
    for name in value:
        if name not in names:
            cure = suggest(str(name), names) if problem.named else "Give a plain number."
            raise InputError(f"there is no such solute. {cure}", f"{key}.{name}")
    return tuple(reader.number(value.get(name, 0), f"{key}.{name}", NOT_NEGATIVE) for name in names)
