"""What a case asks to be written: the frames' fields and the profiles, and their names."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from brinkflow.casefile.case import Profile
from brinkflow.casefile.problem import BoundaryData, Problem, ProfileData
from brinkflow.casefile.solutes import FLUX
from brinkflow.casefile.values import Reader, entries, is_list
from brinkflow.core import limits
from brinkflow.core.errors import InputError, brief, suggest
from brinkflow.core.tensors import AXES

FLOW_FIELDS = ("velocity", "pressure", "head")
#: A field of the flow too, but only in unconfined ground. Elsewhere a solute may have this name.
SATURATION = "saturation"
#: The fields of the one solute of a case that names none.
UNNAMED = ("concentration", "diffusive_flux")
_LINE_POINTS = 100


def field_names(problem: Problem) -> list[tuple[str, str]]:
    """For each solute, the names of its fields: the concentration, and the diffusive flux."""
    return [(s.name, s.name + FLUX) for s in problem.solutes] if problem.named else [UNNAMED]


def all_fields(problem: Problem) -> tuple[str, ...]:
    """The names of all fields that a frame can hold."""
    names = ["velocity", "pressure"]
    if problem.weight is not None:
        names.append("head")
    if problem.is_unconfined:
        names.append(SATURATION)
    if problem.transports:
        names += [name for pair in field_names(problem) for name in pair]
    return tuple(names)


def profile_headings(problem: Problem) -> list[str]:
    """The columns of `profiles.csv`; none without a profile."""
    if not problem.profiles:
        return []
    axes = AXES[: problem.dim]
    concentrations = [name for name, _ in field_names(problem)] if problem.transports else []
    on_faces = any(profile.ends is None for profile in problem.profiles)
    headings = ["profile", "time", "distance", *axes, *(f"velocity_{axis}" for axis in axes)]
    headings += ["pressure", *concentrations]
    if on_faces:
        headings += ["normal_velocity", *map(flux_heading, concentrations)]
        if any(region.brinkman for region in problem.regions):
            headings.append("shear_stress")
    if problem.weight is not None:
        headings.append("head")
    if on_faces and problem.dim == 3:
        headings.append("area")
    return headings


def flux_heading(concentration: str) -> str:
    """The heading of a solute's flux in `profiles.csv`, from the name of its concentration."""
    return "solute_flux" if concentration == UNNAMED[0] else f"{concentration}_solute_flux"


def with_outputs(
    problem: Problem, reader: Reader, fields: Any, profiles: Iterable[tuple[str, Profile]]
) -> Problem:
    """The problem with its output fields and its profiles.

    A wall that only a profile names becomes one of the boundaries.
    """
    boundaries = list(problem.boundaries)
    found = tuple(_profile(reader, problem, boundaries, *item) for item in profiles)
    walls: tuple[dict[str, Any], ...] = ({},) * (len(boundaries) - len(problem.boundaries))
    problem = replace(
        problem,
        boundaries=tuple(boundaries),
        solutes=tuple(replace(s, boundaries=s.boundaries + walls) for s in problem.solutes),
        profiles=found,
        fields=_fields(problem, fields),
    )
    headings = profile_headings(problem)
    for solute in problem.solutes:
        if problem.is_unconfined and solute.name in (SATURATION, "water_table"):
            raise InputError("the results use this name. Choose another.", f"solute.{solute.name}")
        if headings.count(solute.name) > 1:
            raise InputError(
                "the profiles have a column of this name. Choose another.", f"solute.{solute.name}"
            )
    return problem


def _fields(problem: Problem, given: Any) -> tuple[str, ...]:
    """The names of the fields that `output.fields` asks for, in their usual order."""
    every = all_fields(problem)
    if given is None:
        return every
    if not is_list(given):
        raise InputError('this is not a list. Write ["velocity", ...].', "output.fields")
    names = field_names(problem)
    meanings: dict[str, tuple[str, ...]] = {name: (name,) for name in (*every, "region")}
    meanings |= {name: (name,) for pair in names for name in pair}
    meanings |= dict(zip(UNNAMED, zip(*names, strict=True), strict=True))
    meanings |= {s.name: pair[:1] for s, pair in zip(problem.solutes, names, strict=True)}
    wanted = set[str]()
    for name in map(str, given):
        if not (meant := meanings.get(name) or meanings.get(name.lower())):
            raise InputError(
                f"this case has no field {brief(name)}. {suggest(name, meanings)}", "output.fields"
            )
        wanted.update(meant)
    return tuple(name for name in every if name in wanted)


def _profile(
    reader: Reader, problem: Problem, boundaries: list[BoundaryData], name: str, profile: Profile
) -> ProfileData:
    """One profile. A wall that it names is appended to `boundaries`."""
    key, is_line = f"profile.{name}", profile.from_ is not None or profile.to is not None
    if is_line + (profile.boundary is not None) + (profile.between is not None) != 1:
        raise InputError("give either `from` and `to`, or `boundary`, or `between`.", key)
    points = None
    if profile.points is not None:
        points = reader.integer(profile.points, f"{key}.points", 2, limits.PROFILE_POINTS)
    if is_line:
        ends = reader.point(profile.from_, f"{key}.from"), reader.point(profile.to, f"{key}.to")
        if ends[0] == ends[1]:
            raise InputError("its ends are one point. Part them, or give a probe.", f"{key}.to")
        return ProfileData(name, points or _LINE_POINTS, ends)
    if points and problem.dim == 3:
        raise InputError("a surface has a row for each face. Remove this.", f"{key}.points")
    if profile.between is not None:
        return ProfileData(
            name, points, regions=region_pair(problem, profile.between, f"{key}.between")
        )
    if not isinstance(profile.boundary, str | int):
        raise InputError("this is no name. Give that of one boundary.", f"{key}.boundary")
    names, wanted = [boundary.name for boundary in boundaries], str(profile.boundary)
    if wanted not in names:
        boundaries.append(BoundaryData(wanted, None, {}, named_by=f"{key}.boundary"))
    return ProfileData(name, points, boundary=[*names, wanted].index(wanted))


def region_pair(problem: Problem, given: Any, key: str) -> tuple[int, int]:
    """The numbers of the two regions that a profile or a membrane lies between."""
    names = [region.name for region in problem.regions]
    first, second = pair = list(map(str, entries(given, key, 'two regions, ["A", "B"]', 2)))
    for name in pair:
        if name not in names:
            raise InputError(f"there is no region {brief(name)}. {suggest(name, names)}", key)
    if first == second:
        raise InputError("it names one region twice. Give two that touch.", key)
    return names.index(first), names.index(second)
