"""From one round's indicators to the next round's mesh. All of it is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.casefile.site_data import SiteData
from brinkflow.core.arrays import Flags
from brinkflow.core.parallel import reduce
from brinkflow.meshes.adaptive.mesh import AdaptiveMesh
from brinkflow.solver.indicators import hidden, marking
from brinkflow.solver.indicators.goal import Goal
from brinkflow.solver.indicators.survey import Survey

#: The share of each result's indicator that the marked cells hold; and the same for the flow that
#: carries a solute, and for the volume between the mesh and its curves.
_BULK = 0.7
_BULK_OF_CARRIER = 0.4
_BULK_OF_GAPS = 0.9
#: The flow under a solute is left alone if its roughness is below this fraction of the tolerance.
_SMOOTH = 0.1
#: At least this share of all cells is marked, lest a few at a singularity take all the attention.
#: It doubles with each round that gains little, up to the second.
_LEAST_SHARE = 0.03
_LEAST_SHARE_IF_STALLED = 0.3
#: After so many such rounds, the adjoints are no longer trusted alone.
_PATIENCE = 3
#: A site's layer is halved over the whole site. So only this part of a bulk asks for that.
_IN_DEPTH = 0.7
#: A point source's cells get extra halvings until they have shrunk by the first of these times the
#: tolerance, or by the second.
_BELOW_TOLERANCE = 0.03
_SMALLEST = 1e-5


@dataclass(frozen=True)
class Marks:
    """The cells to refine, and whether some of them are there for errors that no gap shows.

    Attributes:
        axes: As `AdaptiveMesh.refined` takes them.
    """

    cells: Flags
    axes: Flags | None
    has_hidden_errors: bool


class Marker:
    """Marks cells for the sake of some results.

    Args:
        stalls: The number of rounds in a row that have gained little.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: AdaptiveMesh,
        survey: Survey,
        goals: Sequence[Goal],
        stalls: int,
    ) -> None:
        assert problem.accuracy is not None
        self._comm = comm = mesh.mesh.comm
        self._problem = problem
        self._stalls = stalls
        goals = list(dict.fromkeys(goals))
        indicators = [survey.indicator(goal).cells for goal in goals]
        if stalls >= _PATIENCE:
            indicators += [survey.plain_indicator(goal) for goal in goals]
        self._sum = np.sum([marking.shares(comm, each) for each in indicators], axis=0)
        #: Each indicator, with the share of it that is to be marked.
        self._indicators = [(each, _BULK) for each in indicators]

        of_solutes = any(goal.solute is not None for goal in goals)
        if of_solutes and survey.flow.roughness() > _SMOOTH * problem.accuracy.tolerance:
            self._indicators.append((survey.flow.plain(), _BULK_OF_CARRIER))
        if problem.fluid.buoyancy and not of_solutes:
            self._indicators.append((survey.plain_indicator(Goal(solute=0)), _BULK))

        self._hidden = survey.hidden_cells(of_solutes or bool(problem.fluid.buoyancy))
        self._in_plan = _off_their_curves(mesh)
        self._in_plan |= hidden.cells_at(mesh.mesh, [well.at for well in problem.wells])
        self._hidden |= hidden.cells_at(mesh.mesh, hidden.point_sources(problem))
        self._at_goals = np.any([survey.cells_of(goal) for goal in goals], axis=0)

    def marks(self, effort: float = 1.0) -> Marks:
        """With an `effort` below 1, fewer cells are marked."""
        comm = self._comm
        least = min(_LEAST_SHARE * 2**self._stalls, _LEAST_SHARE_IF_STALLED)
        is_hidden = self._hidden | self._in_plan
        cells = is_hidden | self._at_goals | marking.worst(comm, self._sum, effort * least)
        in_depth = self._hidden.copy()
        for indicator, share in self._indicators:
            cells |= marking.bulk(comm, indicator, effort * share)
            in_depth |= marking.bulk(comm, indicator, effort * share * _IN_DEPTH)
        if self._stalls >= _PATIENCE and not reduce(comm, cells.sum()):
            cells[:] = True
        axes = _in_plan_only(self._problem, ~in_depth & (self._stalls < _PATIENCE))
        return Marks(cells, axes, bool(reduce(comm, is_hidden.sum())))


def refined(problem: Problem, mesh: AdaptiveMesh, marks: Marks, rounds: int) -> AdaptiveMesh:
    """The mesh that follows so many rounds.

    A point source is spread over its cell, which misplaces it by a share of the cell's size. That
    error is of first order, and erratic, so a change says little of it unless the next mesh has far
    less. It costs few cells to lessen. So those cells are halved thrice, and then twice a round.
    """
    assert problem.accuracy is not None
    mesh = mesh.refined(marks.cells, marks.axes)
    points = hidden.point_sources(problem)
    if points and 4.0**-rounds > max(_BELOW_TOLERANCE * problem.accuracy.tolerance, _SMALLEST):
        for _ in range(2 if rounds == 1 else 1):
            cells = hidden.cells_at(mesh.mesh, points)
            mesh = mesh.refined(cells, _in_plan_only(problem, cells))
    return mesh


def _off_their_curves(mesh: AdaptiveMesh) -> Flags:
    """The cells that miss the most volume; and the most for their size, as around a small hole."""
    split = mesh.mesh
    missed = mesh.gaps().volume
    relative = missed / np.bincount(split.cell, split.volume, len(missed))
    by_volume, by_size = (marking.bulk(split.comm, g, _BULK_OF_GAPS) for g in (missed, relative**2))
    return by_volume | by_size


def _in_plan_only(problem: Problem, cells: Flags) -> Flags | None:
    """The `axes` by which these cells of a site keep their layers whole."""
    return np.outer(cells, [True, True, False]) if isinstance(problem.mesh, SiteData) else None
