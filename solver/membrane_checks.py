"""Refusals of membranes that lie nowhere, or whose conductance cannot be meant."""

import numpy as np

from brinkflow.casefile.problem import MembraneData, Problem
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import largest, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.membranes import Membranes, holders_of

#: A site gives a lake a membrane of such a name against each layer, whether they touch or not.
_OF_SITE = "site."


def check_membranes(problem: Problem, mesh: SplitMesh, membranes: Membranes) -> None:
    """Refuse a membrane whose regions do not touch, a conductance of zero, and a free surface that
    a membrane divides. Collective."""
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
    if problem.membranes:
        for boundary in problem.free_surfaces:
            _check_one_level(problem, mesh, boundary)


def _check_one_level(problem: Problem, mesh: SplitMesh, boundary: int) -> None:
    """The regions under a free surface must be joined by open water that no membrane resists."""
    count, zones = len(problem.regions), mesh.zones
    faces = np.bincount(mesh.region[mesh.boundary == boundary], minlength=count)
    under_lid = np.flatnonzero(reduce(mesh.comm, faces))
    is_open = np.array([region.brinkman for region in problem.regions])
    is_joined = np.eye(count, dtype=bool)
    is_joined[zones.region, zones.beyond] |= is_open[zones.region] & is_open[zones.beyond]
    for membrane in problem.membranes:
        if membrane.conductance is not None:
            is_joined[membrane.regions] = is_joined[membrane.regions[::-1]] = False
    if not np.linalg.matrix_power(is_joined, count)[np.ix_(under_lid, under_lid)].all():
        raise InputError(
            "a membrane divides the water under it, so it has no one level. Keep it to one side, "
            "or part the two waters by a strip of ground.",
            f"boundary.{problem.boundaries[boundary].name}.free_surface",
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
