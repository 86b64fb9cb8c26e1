"""Refusals of a case that is too large for the machines, or for PETSc's integers."""

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import InputError
from brinkflow.forms.elements import Elements
from brinkflow.meshes.capacity import check_memory
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.choice import FlowCosts
from brinkflow.solver.flow.face_values import number_face_unknowns
from brinkflow.solver.transport.cells import transport_bytes


def check_memory_needs(
    problem: Problem, mesh: SplitMesh, elements: Elements, memory: float
) -> None:
    """Refuse a case whose arrays alone would exceed `memory`, in bytes over all ranks.
    Collective."""
    costs = FlowCosts(mesh, elements)
    settings = costs.settings(problem)
    uses_multigrid = settings.uses_multigrid
    fields = 8 * mesh.counts.subcells * (mesh.dim + 1) * (2 * mesh.dim + 2 * elements.terms)
    flow = 1.5 * costs.blocks if uses_multigrid else costs.blocks
    if uses_multigrid and settings.by_columns:  # which assembles no matrix of the ground
        flow = 1.2 * costs.blocks + costs.factors_of_water
    transport = 0.0
    if problem.transports:
        operators = len({solute.operator_coefficients for solute in problem.solutes})
        transport = transport_bytes(mesh, elements, operators, len(problem.solutes))
    # A flow that is solved only once frees its matrices before the transport makes its own.
    solvers = 2 * flow + transport if problem.repeats_flow else max(flow, transport)
    check_memory(fields + solvers, memory, mesh.counts.cells, elements.degree)

    with_factors = fields + costs.blocks + costs.factors
    if problem.needs_mumps and not uses_multigrid and with_factors > memory:
        cure = 'Set it to "fieldsplit"'
        if problem.has_free_boundaries and not settings.by_columns:
            cure += " and leave the flow's options out of [solver.petsc]"
        raise InputError(
            f"the direct solver needs about {with_factors / 2**30:.3g} GiB, past the limit of "
            f"{memory / 2**30:.3g} GiB of memory here. {cure}, or use fewer cells.",
            "solver.flow",
        )


def check_matrix_entries(mesh: SplitMesh, elements: Elements) -> None:
    """Refuse a flow whose matrix has more entries than PETSc can count. Collective."""
    faces = [mesh.faces.of_subcell[mesh.subcells(cells, sides)] for sides, cells in mesh.shapes()]
    number_face_unknowns(mesh, elements).preallocation(faces)
