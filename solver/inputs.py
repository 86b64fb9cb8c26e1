"""From a case on its mesh to the solvers' inputs, with the checks that each step needs.

The checks are in the modules `*_checks.py`. They return nothing, and build nothing that is kept.
"""

from dataclasses import dataclass

from brinkflow.casefile.problem import Problem
from brinkflow.meshes.capacity import total_memory
from brinkflow.solver.algebra.options import check_options
from brinkflow.solver.capacity_checks import check_matrix_entries, check_memory_needs
from brinkflow.solver.exact_checks import warn_of_unmet_conditions
from brinkflow.solver.flow.data import FlowData, initial_flow_data
from brinkflow.solver.flow.interfaces import Interfaces, find_interfaces
from brinkflow.solver.flow_checks import check_balance_in_time, check_pools_are_held
from brinkflow.solver.idle_checks import check_rejection, check_storage
from brinkflow.solver.level_checks import check_levels
from brinkflow.solver.membrane_checks import check_membranes
from brinkflow.solver.pathlines.checks import check_starts
from brinkflow.solver.sampling.points import PointEvaluator, point_evaluator
from brinkflow.solver.sampling.profile_points import ProfilePoints, find_profile_points
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.spill_checks import check_spills
from brinkflow.solver.unit_checks import check_per_head
from brinkflow.solver.value_checks import check_values, check_well_concentrations
from brinkflow.solver.weight_checks import check_weights


@dataclass(frozen=True)
class Checked:
    """What the solvers and the observers start from. Per rank.

    Attributes:
        problem: The problem that these were made for.
        data, interfaces: The flow's, at t = 0.
        probes, profiles: The places of `Problem.probes` and `Problem.profiles` in the mesh.
    """

    problem: Problem
    data: FlowData
    interfaces: Interfaces
    probes: list[PointEvaluator]
    profiles: list[ProfilePoints]


def check_on_mesh(problem: Problem, sampler: Sampler, previous: Checked | None = None) -> Checked:
    """Check a problem, and make the solvers' inputs. Raises InputError on every rank. Collective.

    `previous` is the result for another problem on the same mesh and elements. What the two
    problems share is then neither checked nor made again.
    """
    mesh, elements = sampler.mesh, sampler.elements
    if previous is None:
        check_memory_needs(problem, mesh, elements, total_memory(mesh.comm))
        check_matrix_entries(mesh, elements)
    check_coefficients(problem, sampler, previous.problem if previous else None)

    if previous and list(previous.problem.probes.items()) == list(problem.probes.items()):
        probes = previous.probes
    else:
        probes = [
            point_evaluator(mesh, elements, at, f"probes.{name}")
            for name, at in problem.probes.items()
        ]
    if previous and previous.problem.profiles == problem.profiles:
        profiles = previous.profiles
    else:
        profiles = find_profile_points(problem, mesh, elements)
    if not (previous and previous.problem.pathlines == problem.pathlines):
        check_starts(problem, mesh)
    if not (previous and previous.problem.spills == problem.spills):
        check_spills(problem, sampler)
    data = initial_flow_data(problem, sampler)
    interfaces = find_interfaces(problem, sampler, data)

    check_flow_inputs(problem, sampler, data, interfaces)
    return Checked(problem, data, interfaces, probes, profiles)


def check_coefficients(problem: Problem, sampler: Sampler, passed: Problem | None = None) -> None:
    """The checks that must come before anything is built from the coefficients. `passed` is as for
    `check_values`. Collective."""
    per_solute = problem.per_solute()
    check_values(problem, per_solute, sampler, passed)
    for of_solute in per_solute:
        check_rejection(of_solute, sampler.mesh)
    check_storage(problem, sampler)
    check_levels(problem, sampler)
    check_weights(problem, sampler)
    check_per_head(problem, sampler)


def check_flow_inputs(
    problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces
) -> None:
    """The checks that need the flow's data and interfaces at t = 0. Collective."""
    check_membranes(problem, sampler.mesh, interfaces.membranes)
    check_balance_in_time(problem, sampler, data)
    check_well_concentrations(problem, sampler, [subcells for subcells, _ in data.wells])
    if problem.starts_steady or not problem.fluid.inertia:  # in time, inertia holds a pool too
        check_pools_are_held(sampler, data.condition, interfaces)
    check_options(sampler.mesh.comm, problem.petsc)
    warn_of_unmet_conditions(problem, sampler, data, interfaces)
