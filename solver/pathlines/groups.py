"""From each `[pathlines.NAME]` of a problem to its lines, their weights and their zones."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from brinkflow.casefile.problem import PathlinesData, Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, log, naming
from brinkflow.core.parallel import reduce
from brinkflow.solver.pathlines.following import Followed, Follower
from brinkflow.solver.pathlines.heights import Heights
from brinkflow.solver.pathlines.history import Flows
from brinkflow.solver.pathlines.surfaces import Surface, boundary_surface
from brinkflow.solver.pathlines.tracer import Detail, Tracer
from brinkflow.solver.pathlines.wells import WellCells
from brinkflow.solver.sampling.points import Locator
from brinkflow.solver.sampling.sampler import Sampler

if TYPE_CHECKING:
    from shapely import Geometry

#: The share of each end is found from at least so many lines.
_LINES_FOR_SHARES = 4000
#: A well whose net rate is below this fraction of its throughflow neither pumps nor injects.
_IDLE = 1e-9
#: A well is weak if more than this many times its rate passes through its subcells.
_WEAK = 2.0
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
        InputError: If no water passes the well or the boundary at which some are to start.
    """
    tracer = Tracer(sampler.mesh, sampler.elements)
    locator = Locator(sampler.mesh)
    heights = Heights(problem, sampler)
    groups = []
    for data in problem.pathlines:
        with naming(key=f"pathlines.{data.name}"):
            groups.append(_trace(problem, data, tracer, locator, heights, flows))
    return groups


def _trace(
    problem: Problem,
    data: PathlinesData,
    tracer: Tracer,
    locator: Locator,
    heights: Heights,
    flows: Flows,
) -> Group:
    is_backward = _is_backward(data, tracer, flows)
    direction = -1 if is_backward else 1
    idle_periods, surface, well = 0, None, None
    if not data.points:
        idle_periods, surface, well = _start(problem, data, tracer, flows, direction)
    follower = Follower(
        problem, data, tracer, locator, heights, flows, direction, idle_periods, well
    )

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

        _check_zones_fit(data, follower.time_left)
        if well and well.throughflow > _WEAK * well.rate:
            log.warning(
                "The zones of pathlines.%s may be too wide: %.3g times the well's rate passes "
                "through its cells. Make them smaller.",
                data.name,
                well.throughflow / well.rate,
            )
        zones = swept_zones(follower, surface or np.array(data.points), data.zones, not well)
    return Group(data.name, is_backward, followed, weights, zones)


def _is_backward(data: PathlinesData, tracer: Tracer, flows: Flows) -> bool:
    """By default they are if their well pumps, when it last runs."""
    if data.is_backward is not None or data.well is None:
        return bool(data.is_backward)
    for field, _ in flows.periods(-1):
        subcells, density = field.wells[data.well]
        rates = density * tracer.mesh.volume[subcells]
        net, gross = reduce(tracer.mesh.comm, [rates.sum(), abs(rates).sum()])
        if abs(net) > _IDLE * gross:
            return bool(net < 0)
    return False


def _start(
    problem: Problem, data: PathlinesData, tracer: Tracer, flows: Flows, direction: int
) -> tuple[int, Surface, WellCells | None]:
    """How many flows pass before water leaves the start; and its surface and its well then."""
    mesh = tracer.mesh
    fallback = None
    for idle_periods, (field, _) in enumerate(flows.periods(direction)):
        if data.well is None:
            assert data.boundary is not None
            surface = boundary_surface(mesh, tracer.elements, field, data.boundary, direction)
            if len(surface.flux):
                return idle_periods, surface, None
            continue
        subcells, density = field.wells[data.well]
        rates = direction * density * mesh.volume[subcells]
        net, given = reduce(mesh.comm, [rates.sum(), rates.clip(0).sum()])
        # While a pump rests, water may still pass through its screen.
        if net > _IDLE * given or (given and not fallback and net >= -_IDLE * given):
            well = WellCells(tracer, field, problem.wells[data.well], data.well, direction)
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
