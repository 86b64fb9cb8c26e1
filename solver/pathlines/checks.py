"""The check of pathlines that needs the mesh, and no flow."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import InputError, position
from brinkflow.core.parallel import reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.points import Locator


def check_starts(problem: Problem, mesh: SplitMesh) -> None:
    """Refuse a starting point outside the mesh. Collective."""
    at_points = [data for data in problem.pathlines if data.points]
    if not at_points:
        return
    locator = Locator(mesh)
    for data in at_points:
        rows, _, _ = locator(np.array(data.points))
        touching = reduce(mesh.comm, np.bincount(rows, minlength=len(data.points)))
        if not touching.all():
            raise InputError(
                f"the point {position(data.points[touching.argmin()])} is outside the mesh, which "
                f"reaches from {position(mesh.box[0])} to {position(mesh.box[1])}, or in a hole. "
                "Move it inside.",
                f"pathlines.{data.name}.points",
            )
