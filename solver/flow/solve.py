"""The flow solve, from the data to the fields."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from brinkflow.casefile.expression import Floats
from brinkflow.forms import elements, flow, loads, spaces
from brinkflow.forms.compiler import compile_form
from brinkflow.meshes.parallel import Flags, Ints, collective, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.kernels import Kernels, load_kernels
from brinkflow.solver.common.loads import Load
from brinkflow.solver.common.options import FLOW, petsc_options, prefixed
from brinkflow.solver.common.sampling import Sampler, inverse, times
from brinkflow.solver.flow import fieldsplit
from brinkflow.solver.flow.cells import (
    NORMAL,
    PRESSURE,
    TANGENTIAL,
    CellLoads,
    FlowCells,
    group_cells,
)
from brinkflow.solver.flow.data import Condition, FlowData, per_piece
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.flow.system import FlowSystem

_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,  # approximate minimum fill
    "mat_mumps_icntl_8": 0,  # the matrix is scaled already
    "mat_mumps_icntl_14": 50,  # room for delayed pivots, in per cent
}


@dataclass(frozen=True)
class Flow:
    """This rank's solution. Fields, in the scalar basis, are (triangles, components, dimension).

    Attributes:
        velocity_dofs: The velocity in H_h; shape (triangles, 2 dimension).
        stress: L, row by row, if some region has an exact solution; zero in Darcy cells.
        unknowns, iterations: Of the system that PETSc solved.
    """

    data: FlowData
    interfaces: Interfaces
    velocity_dofs: Floats
    velocity: Floats
    pressure: Floats
    stress: Floats | None
    unknowns: int
    iterations: int


def solve_flow(sampler: Sampler, data: FlowData, interfaces: Interfaces) -> Flow:
    """Collective. The sampler learns the velocity."""
    problem, mesh, degree = sampler.problem, sampler.mesh, sampler.degree
    kernels = load_kernels(mesh.comm, degree)
    has_exact = any(problem.by_region("exact_velocity"))
    groups = list(group_cells(mesh, degree, sampler.brinkman, interfaces.tied | has_exact))
    _condense(sampler, data, interfaces, kernels, groups)
    fixed, values, load, datum = _edge_conditions(sampler, data, interfaces)
    system = FlowSystem(mesh, degree, groups, fixed, data.floating)

    defaults = fieldsplit.default_options(mesh.extent.pools > 0) if problem.fieldsplit else _DIRECT
    given = prefixed(problem.petsc, FLOW)
    if not problem.fieldsplit and given.get(FLOW + "pc_type", "lu") not in ("lu", "cholesky"):
        defaults = {"ksp_type": "gmres"}
    elif not problem.fieldsplit and not given:
        defaults = _DIRECT | {"mat_mumps_icntl_15": -(degree + 1)}  # order by blocks
    with petsc_options(FLOW, defaults, given), ExitStack() as stack:
        kind = "aij" if problem.fieldsplit or given else "sbaij"
        matrix = system.matrix(kind, system.layout, groups)
        solver = PETSc.KSP().create(mesh.comm)
        stack.callback(matrix.destroy)
        stack.callback(solver.destroy)
        solver.setOptionsPrefix(FLOW)
        solver.setOperators(matrix)
        solver.setFromOptions()
        if problem.fieldsplit:
            stack.enter_context(
                fieldsplit.preconditioned(solver, system, sampler, kernels, interfaces.on_interface)
            )
        values = system.solve(solver, values, load, 4e-9 if problem.fieldsplit else 2e-15)
        unknowns = matrix.getSize()[0]

    velocity_dofs, pressure, stress = _fields(
        mesh, degree, groups, values, interfaces.tied, has_exact
    )
    level = np.where(data.floating, -floating_mean(sampler, pressure[:, 0, degree + 1]), datum)
    pressure += level[mesh.primal.piece[mesh.cell], None, None] * elements.scalar_one(degree)
    sampler.velocity = velocity = spaces.flux_components(
        spaces.piola(mesh.x), degree, velocity_dofs
    )
    return Flow(
        data, interfaces, velocity_dofs, velocity, pressure, stress, unknowns, system.iterations
    )


def floating_mean(sampler: Sampler, means: Floats) -> Floats:
    """Each piece's mean over its Brinkman cells, or over all if it has none. Collective."""
    mesh, everywhere = sampler.mesh, sampler.everywhere
    has_brinkman = per_piece(mesh, everywhere, 1.0 * sampler.brinkman) > 0
    weight = mesh.area * (sampler.brinkman == has_brinkman[mesh.primal.piece[mesh.cell]])
    return per_piece(mesh, everywhere, weight * means) / per_piece(mesh, everywhere, weight)


def _condense(
    sampler: Sampler,
    data: FlowData,
    interfaces: Interfaces,
    kernels: Kernels,
    groups: list[FlowCells],
) -> None:
    def brinkman(triangles: Ints) -> dict[str, Floats]:
        return {
            "viscosity": sampler.material("viscosity", triangles),
            "drag": sampler.material("drag", triangles),
            "tied": 1.0 * interfaces.tied[triangles],
            "friction": interfaces.friction[triangles],
        }

    def darcy(triangles: Ints) -> dict[str, Floats]:
        return {"resistance": inverse(sampler.material("conductivity", triangles))}

    comm, models = sampler.mesh.comm, sorted({r.brinkman for r in sampler.problem.regions})
    forms = {
        m: compile_form(comm, flow.brinkman if m else flow.darcy, sampler.degree) for m in models
    }
    cell_loads = _cell_loads(sampler, data)
    with collective(comm):
        for cells in groups:
            cells.condense(
                kernels, forms[cells.brinkman], brinkman if cells.brinkman else darcy, cell_loads
            )


def _cell_loads(sampler: Sampler, data: FlowData) -> CellLoads:
    """Test functions lie in P^k, so a load's projection onto P^k stands for it exactly."""
    problem, mesh, degree = sampler.problem, sampler.mesh, sampler.degree
    legendre = elements.cell_legendre(degree, elements.material_rule(degree)[0])

    def force_density(triangles: Ints, points: Floats) -> Floats:
        force, darcy = sampler.inside("force", triangles, points), ~sampler.brinkman[triangles]
        if darcy.any():
            conductivity = sampler.inside("conductivity", triangles[darcy], points)
            force[darcy] = times(inverse(conductivity), force[darcy])
        return force

    force = source = None
    if problem.has("force"):
        with collective(mesh.comm):
            rule_degree = sampler.rule_degree("force", "conductivity")
            projected = sampler.project(force_density, sampler.everywhere, rule_degree)
        force = Load(mesh, loads.force, degree)(sampler.everywhere, legendre.T @ projected)
    if problem.has("source") or problem.wells:
        density = data.source @ legendre + data.well_density()[:, None]
        source = Load(mesh, loads.source, degree)(sampler.everywhere, -density)
    return CellLoads(force, source)


def _edge_conditions(
    sampler: Sampler, data: FlowData, interfaces: Interfaces
) -> tuple[Flags, Floats, Floats, Floats]:
    """Which edge unknowns are fixed, their values, and <g, q>, each of shape (edges, 3, k + 1).

    The fourth result is each piece's datum, a level that is taken off its pressures.
    """
    mesh, modes, outer = sampler.mesh, sampler.degree + 1, data.outer
    edge, condition = mesh.edges.of_triangle[outer], data.condition[outer]
    piece = mesh.primal.piece[mesh.cell]
    values, load = np.zeros((2, mesh.edges.count, 3, modes))
    fixed = np.zeros(values.shape, bool)

    is_open = condition == Condition.PRESSURE
    length = per_piece(mesh, outer, is_open * mesh.length[outer])
    datum = per_piece(mesh, outer, data.pressure[:, 0] * mesh.length[outer]) / np.where(
        length, length, 1
    )
    fixed[edge[is_open], PRESSURE] = True
    values[edge, PRESSURE] = data.pressure
    values[edge, PRESSURE, 0] -= is_open * datum[piece[outer]]
    load[edge, PRESSURE] = data.normal[:, :modes] * mesh.length[outer, None]

    sticks = (condition == Condition.VELOCITY) & sampler.brinkman[outer]
    slides = (condition == Condition.NORMAL_VELOCITY) & sampler.brinkman[outer]
    fixed[edge[sticks], TANGENTIAL] = True
    fixed[edge[sticks | (slides & sampler.problem.consistent)], NORMAL] = True
    values[edge, TANGENTIAL] = data.tangential
    values[edge, NORMAL] = data.normal[:, :modes] * (1.0 - 2 * mesh.flipped[outer, None])
    fixed[mesh.edges.of_triangle[interfaces.tied], NORMAL] = True

    fixed[mesh.edges.of_triangle[_anchors(sampler, data.floating)], PRESSURE, 0] = True
    mesh.edges.combine(fixed, np.logical_or)
    return fixed, values * fixed, load, datum


def _anchors(sampler: Sampler, floating: Flags) -> Ints:
    """A subtriangle of each floating piece, to pin its pressure at; in open water, if any."""
    mesh = sampler.mesh
    piece = mesh.primal.piece[mesh.cell]
    rank = (mesh.slot + mesh.extent.triangles * ~sampler.brinkman).astype(float)
    first = np.full(len(floating), np.inf)
    if floating.any():
        np.minimum.at(first, piece, rank)
    return np.flatnonzero(floating[piece] & (rank == reduce(mesh.comm, first, MPI.MIN)[piece]))


def _fields(
    mesh: SplitMesh,
    degree: int,
    groups: list[FlowCells],
    values: Floats,
    tied: Flags,
    keep_stress: bool,
) -> tuple[Floats, Floats, Floats | None]:
    """u in H_h; and p and L in the scalar basis."""
    dimension, modes = elements.dimension(degree), degree + 1
    velocity = np.empty((mesh.count, 2 * dimension))
    pressure = np.empty((mesh.count, 1, dimension))
    pressure[:, 0, :modes] = values[mesh.edges.of_triangle, PRESSURE]
    stress = np.zeros((mesh.count, 4, dimension)) if keep_stress else None
    for cells in groups:
        velocity[cells.triangles] = cells.velocity()
        pressure[cells.triangles, 0, modes:] = cells.pressure()
        if cells.keeps_stress:
            triangles = cells.triangles.ravel()
            L = spaces.stress_components(
                mesh.x[triangles], degree, cells.stress().reshape(len(triangles), -1)
            )
            normal = mesh.normal[triangles]
            nLn = np.einsum("ni,nj,nijm->nm", normal, normal, L.reshape(-1, 2, 2, dimension))
            pressure[triangles, 0, :modes] += tied[triangles, None] * nLn[:, :modes]
            if stress is not None:
                stress[triangles] = L
    return velocity, pressure, stress
