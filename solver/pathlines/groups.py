"""From each `[pathlines.NAME]` of a problem to its lines, their weights and their zones."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from brinkflow.casefile.problem import PathlinesData, Problem
from brinkflow.casefile.site_data import SiteData
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, log, naming
from brinkflow.core.parallel import reduce
from brinkflow.solver.pathlines.following import Followed, Follower, Tracing
from brinkflow.solver.pathlines.history import Flows
from brinkflow.solver.pathlines.surfaces import Surface, boundary_surface
from brinkflow.solver.pathlines.tracer import Detail
from brinkflow.solver.pathlines.wells import WellCells
from brinkflow.solver.sampling.sampler import Sampler

if TYPE_CHECKING:
    from shapely import Geometry

#: The share of each end is found from at least so many lines.
_LINES_FOR_SHARES = 4000
#: A well whose net rate is below this fraction of its throughflow neither pumps nor injects.
_IDLE = 1e-9
#: A well's zones hold the water that passes its subcells too. That may be this share of its rate.
_MOST_PASSING = 0.05
#: Keeps the starts off the vertices of a regular mesh, where rounding would choose their facets.
_OFF_CENTRE = 1e-5 * np.sqrt(2)
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Group:
    """The pathlines of one table. It is the same on all ranks.

    Attributes:
        weights: Each line's share of the flow that all stand for.
        zones: By age.
    """

    name: str
    is_backward: bool
    followed: Followed
    weights: Floats
    zones: dict[float, "Geometry"]


def trace_groups(problem: Problem, sampler: Sampler, flows: Flows) -> list[Group]:
    """Follow all of a problem's pathlines. Collective.

    Raises:
        InputError: If no water passes the well or the boundary at which some are to start; or
            if a well's cells are too wide for its zones.
    """
    tracing = Tracing(problem, sampler, flows)
    groups = []
    for data in problem.pathlines:
        with naming(key=f"pathlines.{data.name}"):
            groups.append(_trace(tracing, data))
    return groups


def _trace(tracing: Tracing, data: PathlinesData) -> Group:
    is_backward = _is_backward(tracing, data)
    direction = -1 if is_backward else 1
    idle_periods, surface, well = 0, None, None
    if not data.points:
        idle_periods, surface, well = _start(tracing, data, direction)
    follower = Follower(tracing, data, direction, idle_periods, well)
    if data.zones:
        _check_zones_fit(data, follower.time_left)
        if well:
            _check_zones_are_resolved(tracing.problem, data, well)

    if surface is None:
        followed = follower.follow(np.array(data.points), data.end, Detail.TO_DRAW)
        weights = np.full(len(data.points), 1 / len(data.points))
    else:
        starts = _spread(surface, data.count)
        followed = follower.follow(starts, data.end, Detail.TO_DRAW, have_lots=True)
        weights = np.full(data.count, 1 / data.count)
        if data.count < _LINES_FOR_SHARES and len(set(followed.ends)) > 1:
            starts = _spread(surface, _LINES_FOR_SHARES)
            many = follower.follow(starts, data.end, Detail.ENDS_ONLY, have_lots=True)
            weights = _weights(followed.ends, many.ends)
    if followed.is_endless.any():
        log.warning(
            "%d of pathlines.%s never end, being in an eddy or in still water. They count under "
            '"time". Give them an `end`.',
            followed.is_endless.sum(),
            data.name,
        )

    zones = {}
    if data.zones:
        from brinkflow.solver.pathlines.zones import swept_zones

        zones = swept_zones(follower, surface or np.array(data.points), data.zones, not well)
    return Group(data.name, is_backward, followed, weights, zones)


def _is_backward(tracing: Tracing, data: PathlinesData) -> bool:
    """By default they are if their well pumps, when it last runs."""
    if data.is_backward is not None or data.well is None:
        return bool(data.is_backward)
    for field, _ in tracing.flows.periods(-1):
        subcells, density = field.wells[data.well]
        rates = density * tracing.mesh.volume[subcells]
        net, gross = reduce(tracing.mesh.comm, [rates.sum(), abs(rates).sum()])
        if abs(net) > _IDLE * gross:
            return bool(net < 0)
    return False


def _start(
    tracing: Tracing, data: PathlinesData, direction: int
) -> tuple[int, Surface, WellCells | None]:
    """How many flows pass before water leaves the start; and its surface and its well then."""
    mesh, elements = tracing.mesh, tracing.tracer.elements
    fallback = None
    for idle_periods, (field, _) in enumerate(tracing.flows.periods(direction)):
        if data.well is None:
            assert data.boundary is not None
            surface = boundary_surface(mesh, elements, field, data.boundary, direction)
            if len(surface.flux):
                return idle_periods, surface, None
            continue
        subcells, density = field.wells[data.well]
        rates = direction * density * mesh.volume[subcells]
        net, given = reduce(mesh.comm, [rates.sum(), rates.clip(0).sum()])
        # While a pump rests, water may still pass through its screen.
        if net > _IDLE * given or (given and not fallback and net >= -_IDLE * given):
            well = tracing.well_cells(field, data.well, direction)
            if len(well.surface.flux):
                fallback = idle_periods, well.surface, well
                if net > _IDLE * given:
                    break
    if fallback:
        return fallback
    kind = "boundary" if data.well is None else "well"
    other, verb = ("backward", "enters") if direction > 0 else ("forward", "leaves")
    raise InputError(
        f"no water {verb} the mesh by this {kind}, so no pathline can start there. Give "
        f'direction = "{other}", or another start.',
        f"pathlines.{data.name}.{kind}",
    )


def _spread(surface: Surface, count: int) -> Floats:
    """Points that stand for equal shares of a surface's flux: a Fibonacci lattice."""
    middles = np.arange(count) + 0.5
    return surface.points((middles + _OFF_CENTRE) / count, middles * _GOLDEN % 1)


def _weights(ends: list[str], of_many: list[str]) -> Floats:
    """Weights that are equal among the lines with one end, and give each end the share that it has
    among many more lines. An end that those have missed counts as one of them."""
    names, name_of_line, counts = np.unique(ends, return_inverse=True, return_counts=True)
    shares = np.array([max(of_many.count(name), 1) for name in names])
    return (shares / shares.sum() / counts)[name_of_line]


def _check_zones_fit(data: PathlinesData, duration: float) -> None:
    if max(data.zones) > duration * (1 + 1e-9):
        raise InputError(
            f"water passes their start only late, which leaves them a time of {duration:g} within "
            "the run. Give no greater age, or a longer run.",
            f"pathlines.{data.name}.zones",
        )


def _check_zones_are_resolved(problem: Problem, data: PathlinesData, well: WellCells) -> None:
    """Refuse the zones of a well that is weak beside the flow through its subcells. Collective.

    A zone is at least as wide as those, which are 1 + `excess` times as wide as the true one. They
    take all of their water once they are a third as wide as that, and so end before its stagnation
    point.
    """
    excess = well.passing() / well.rate
    if excess <= _MOST_PASSING:
        return
    cure = "Make the cells at the well"
    if isinstance(problem.mesh, SiteData):
        cure = "Put a [site.zone] around the well, whose `size` makes the cells there"
    raise InputError(
        f"the well's cells are too wide for its zones, which would be about {excess:.0%} too "
        f"large: so much more water passes those cells than the well's own. {cure} about "
        f"{math.ceil(3 * (1 + excess))} times smaller; or remove this key, since the shares and "
        "the lines do not need that.",
        f"pathlines.{data.name}.zones",
    )
