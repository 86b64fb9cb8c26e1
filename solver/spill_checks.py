"""Refuses a spill that lies outside the mesh."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import InputError, position
from brinkflow.solver.flow.data import upward
from brinkflow.solver.sampling.points import cut_line, point_evaluator
from brinkflow.solver.sampling.sampler import Sampler


def check_spills(problem: Problem, sampler: Sampler) -> None:
    """Spills happen on the land or on a lake, whose height in the mesh a user cannot know to the
    last digit. So the message for one that is too high tells that height. Collective."""
    mesh = sampler.mesh
    for spill in problem.spills:
        key = f"spill.{spill.name}.at"
        try:
            point_evaluator(mesh, sampler.elements, spill.at, key)
        except InputError:
            up = upward(problem)
            height = up @ spill.at
            reach = np.ptp(mesh.box, axis=0) @ abs(up)
            ends = np.array(spill.at) - np.outer([2 * reach, 0], up)
            if not up.any() or not (line := cut_line(mesh, ends, key=None)).volumes.any():
                raise
            last = np.flatnonzero(line.volumes)[-1]
            depth = 2 * reach * (1 - line.middles[last] - line.lengths[last] / 2)
            # A little below the top, so that the digits which are printed lie inside.
            top = height - depth - 1e-4 * reach
            inside = np.array(spill.at) + (top - height) * up
            raise InputError(
                f"the point {position(spill.at)} is outside the mesh, by {depth:.4g} above it. "
                f"Move it inside, such as to {position(inside)}.",
                key,
            ) from None
