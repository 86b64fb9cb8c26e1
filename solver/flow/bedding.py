"""The slope of the bedding in each cell, from those of its region's base and top."""

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import largest
from brinkflow.meshes.split import SplitMesh

#: A steeper face is a bank rather than a bed, and counts as if it had this slope.
_STEEPEST = 1.0
#: The sweeps end when no slope changes by more than this.
_TOLERANCE = 1e-12
_MAX_SWEEPS = 1000


def bedding_slopes(mesh: SplitMesh, up: Floats, is_wanted: Flags) -> Floats:
    """For each subcell, the gradient in plan of its cell's bedding; shape (subcells, dim). It is
    zero outside the regions that `is_wanted` flags. Collective.

    It goes from the base's to the top's in proportion to the cells that lie between.
    """
    of_base, cells_below = _carried_from_base(mesh, up, is_wanted)
    of_top, cells_above = _carried_from_base(mesh, -up, is_wanted)
    height = (cells_below / (cells_below + cells_above).clip(min=1))[:, None]
    return (1 - height) * of_base - height * of_top


def _carried_from_base(mesh: SplitMesh, up: Floats, is_wanted: Flags) -> tuple[Floats, Floats]:
    """For each subcell, the slope of its region's base below it, and the cells on the way there.

    Each cell takes the mean of what its floor faces bring, weighted by their areas in plan.
    """
    downward = -mesh.normal @ up
    in_plan = mesh.normal + downward[:, None] * up
    weights = mesh.area * downward.clip(min=0)
    weights *= is_wanted / np.bincount(mesh.cell, weights)[mesh.cell]
    is_base = mesh.across(1.0 + mesh.region) != 1 + mesh.region
    least = np.linalg.norm(in_plan, axis=1) / _STEEPEST
    of_faces = in_plan / np.maximum(abs(downward), least)[:, None]
    at_base = np.column_stack([of_faces, np.zeros(mesh.count)])
    one_more_cell = np.r_[np.zeros(mesh.dim), 1]

    carried = np.zeros_like(at_base)
    for _ in range(_MAX_SWEEPS):
        brought = np.where(is_base[:, None], at_base, mesh.across(carried) + one_more_cell)
        in_cells = [np.bincount(mesh.cell, weights * each)[mesh.cell] for each in brought.T]
        before, carried = carried, np.column_stack(in_cells)
        if largest(mesh.comm, carried - before) <= _TOLERANCE:
            break
    return carried[:, :-1], carried[:, -1]
