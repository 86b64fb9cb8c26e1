"""Refusals of membranes that lie nowhere, or whose conductance cannot be meant."""

import numpy as np

from brinkflow.casefile.problem import MembraneData, Problem
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import largest
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.membranes import Membranes, holders_of

#: A site gives a lake a membrane of such a name against each layer, whether they touch or not.
_OF_SITE = "site."


def check_membranes(problem: Problem, mesh: SplitMesh, membranes: Membranes) -> None:
    """Refuse a membrane whose regions do not touch, and a conductance of zero. Collective."""
    is_shut = np.zeros(mesh.count, bool)
    is_shut[membranes.holds_jump] = ~membranes.conductance.any(axis=1)
    for membrane in problem.membranes:
        if not membrane.name.startswith(_OF_SITE):
            _check_regions_touch(problem, mesh, membrane)
        is_wrong = is_shut & holders_of(membrane, problem, mesh)
        if membrane.conductance is not None and largest(mesh.comm, is_wrong):
            raise InputError(
                f"it is zero at {mesh.somewhere_in(is_wrong)}, and behind a wall nothing might set "
                "the pressure. For a liner give a small one, such as a millionth of what would "
                "matter; or leave the far side out of the mesh.",
                membrane.conductance.key,
            )


def _check_regions_touch(problem: Problem, mesh: SplitMesh, membrane: MembraneData) -> None:
    first, second = membrane.regions
    neighbours = mesh.zones.beyond[(mesh.zones.region == first) & (mesh.zones.beyond != first)]
    if second not in neighbours:
        names = [f"'{region.name}'" for region in problem.regions]
        listed = ", ".join(names[index] for index in neighbours)
        raise InputError(
            f"{names[first]} does not touch {names[second]}, but {listed or 'no other region'}. "
            "Give two regions that touch.",
            f"membrane.{membrane.name}.between",
        )
