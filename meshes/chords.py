"""The upright chords of the primal cells, one through the centroid of each primal face."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.meshes.split import SplitMesh

#: A face that covers less than this fraction of its cell's plan is a wall.
_WALL = 1e-3
#: Cells are taken so many at a time, since each pair of a cell's faces has an entry.
_BATCH = 2_000


def upright_chords(mesh: SplitMesh, up: Floats) -> tuple[Floats, Floats]:
    """How far each subcell's chord reaches below and above its face's centroid. Per rank.

    It ends on the faces of the cell's floor and roof that lie under and over that centroid, so a
    warped floor is met exactly.
    """
    below, above = np.empty((2, mesh.count))
    across = np.linalg.svd(up[None]).Vh[1:]
    for sides, cells in mesh.shapes():
        for first in range(0, len(cells), _BATCH):
            subcells = mesh.subcells(cells[first : first + _BATCH], sides)
            corners = mesh.x[subcells, 1:] - mesh.x[subcells, :1]  # (cells, sides, corners, dim)
            plan_area = mesh.area[subcells] * (mesh.normal[subcells] @ up)
            is_level = abs(plan_area) > _WALL * abs(plan_area).sum(axis=1, keepdims=True) / 2

            # The barycentric coordinates, in plan, of each centroid with respect to each face.
            ones = np.ones((*corners.shape[:3], 1))
            in_plan = np.concatenate([ones, corners @ across.T], axis=3)
            to_coordinates = np.linalg.inv(
                np.where(is_level[..., None, None], in_plan, np.eye(mesh.dim))
            )
            coordinates = np.einsum("nia,nfac->nifc", in_plan.mean(axis=2), to_coordinates)
            heights = corners @ up
            rise = (
                np.einsum("nifc,nfc->nif", coordinates, heights) - heights.mean(axis=2)[..., None]
            )
            depth_within = coordinates.min(axis=3)
            for reach, sign in ((below, -1), (above, 1)):
                is_end = is_level & (sign * plan_area > 0)
                end = np.where(is_end[:, None], depth_within, -np.inf).argmax(axis=2)
                reach[subcells] = sign * np.take_along_axis(rise, end[..., None], axis=2)[..., 0]
    return below, above
