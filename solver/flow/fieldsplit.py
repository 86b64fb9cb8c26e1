"""A block preconditioner for the flow's face system, with multigrid inside and no factorisation.

GMRES is preconditioned by an upper block triangle. One multigrid cycle stands for the inverse of
the û block. The inverse of the pressure's Schur complement is the sum of one cycle on each of two
matrices, in which ε is the viscosity, α the drag and K the conductivity:

- "darcy": Darcy flow everywhere, with the resistance α + 10 ε / H² in Brinkman cells, H being the
  size of the mesh. This is right for the long waves of p, and where drag dominates.
- "viscous": the Darcy cells alone, plus the mass matrix over ε in the Brinkman cells, which is
  right for Stokes flow, plus a compliance of the interface. Under a pressure wave of number ξ,
  Stokes flow gives way by 1 / (2εξ), and the ground by Kξ. Only the waves near ξ = (2εK)^(-1/2),
  where the two are equal, need the term. So a constant of the order of sqrt(K / ε) stands for it,
  and the matrix stays sparse.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra import multigrid
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.flow.cell_forms import CellForms, FormCache
from brinkflow.solver.flow.cell_kinds import darcy_term
from brinkflow.solver.flow.cells import CellGroup
from brinkflow.solver.flow.face_values import PRESSURE, VELOCITY
from brinkflow.solver.flow.system import FlowSystem
from brinkflow.solver.sampling.sampler import Sampler

_MULTIGRID = multigrid.CYCLE | {"mg_coarse_pc_gamg_threshold": 0.03}
_SOR_CYCLE = _MULTIGRID | {"mg_levels_pc_type": "sor"}
#: Darcy flow in 2D is quickest by conjugate gradients, with one Gauss-Seidel sweep forward before
#: the coarse correction and one backward after it.
_CG_CYCLE = _SOR_CYCLE | {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "pc_mg_distinct_smoothup": "",
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_pc_type": "sor",
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_pc_sor_local_forward": "",
    "mg_levels_up_pc_sor_local_backward": "",
}
_KRYLOV = {"ksp_gmres_restart": 100, "ksp_rtol": 1e-10, "ksp_max_it": 1000}
#: The rate of convergence is judged only after so many iterations.
_MIN_ITERATIONS = 15


@dataclass(frozen=True)
class Materials:
    """What the preconditioner needs to know beside the system itself.

    Attributes:
        sampler: Gives the viscosity, the drag and the conductivity.
        on_interface: Whether each subcell's primal face lies between open water and ground.
        inertial_drag: ρ0 / gamma_dt, which the inertia adds to the drag in an implicit stage.
    """

    sampler: Sampler
    on_interface: Flags
    inertial_drag: float


def default_options(mesh: SplitMesh, flexible: bool) -> dict[str, Any]:
    """PETSc's options, without a prefix. `flexible` selects FGMRES, which takes more memory, but
    allows a user's options to put iterations inside the preconditioner."""
    if flexible:
        krylov = _KRYLOV | {"ksp_type": "fgmres"}
    else:
        krylov = _KRYLOV | {"ksp_type": "gmres", "ksp_pc_side": "right"}
    if not mesh.counts.pools:
        if flexible or mesh.dim == 3:
            return krylov | _SOR_CYCLE
        return _KRYLOV | _CG_CYCLE
    cycles = ("fieldsplit_velocity_", "fieldsplit_pressure_darcy_", "fieldsplit_pressure_viscous_")
    return {
        **krylov,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "pc_fieldsplit_schur_precondition": "a11",
        "fieldsplit_velocity_ksp_type": "preonly",
        "fieldsplit_pressure_ksp_type": "preonly",
        "fieldsplit_pressure_pc_type": "python",
        **{prefix + name: value for prefix in cycles for name, value in _SOR_CYCLE.items()},
    }


def give_up_early(ksp: Any, iteration_budget: float) -> None:
    """Make a solve fail as soon as, at its mean rate so far, it would exceed the budget."""
    first_residual = 0.0

    def test(ksp: Any, iteration: int, residual: float) -> int:
        nonlocal first_residual
        if iteration == 0:
            first_residual = residual
        on_schedule = first_residual * _KRYLOV["ksp_rtol"] ** (iteration / iteration_budget)
        if iteration >= _MIN_ITERATIONS and residual > max(on_schedule, ksp.rtol * first_residual):
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.ITERATING

    ksp.addConvergenceTest(test)


class _SumOfPreconditioners:
    """A PETSc Python preconditioner that adds the results of others."""

    def __init__(self, parts: list[Any], work_vector: Any) -> None:
        self._parts = parts
        self._work = work_vector

    def apply(self, _: Any, right_side: Any, result: Any) -> None:
        result.zeroEntries()
        for part in self._parts:
            part.apply(right_side, self._work)
            result.axpy(1.0, self._work)


@contextmanager
def preconditioner(ksp: Any, system: FlowSystem, materials: Materials) -> Iterator[None]:
    """Complete the preconditioner of a KSP that has its matrix and its options. The PETSc objects
    made for it are destroyed on leaving. Collective."""
    pc = ksp.getPC()
    mesh, modes = system.mesh, system.elements.modes
    exists = system.numbering.blocks >= 0
    is_pressure = np.arange(exists.shape[1]) == PRESSURE
    pressures = FaceSystem(mesh.faces, exists & is_pressure, modes)
    scalar_directions = np.broadcast_to(is_pressure[:, None], (*exists.shape, 1))
    if pc.getType() != "fieldsplit":
        if not mesh.counts.pools:
            _set_coarse_space(pc, system, pressures, scalar_directions)
        yield
        return

    with ExitStack() as made:
        owned_blocks = system.numbering.blocks[: mesh.faces.owned]
        velocity_rows = _rows_of(mesh, owned_blocks[:, VELOCITY], modes, mesh.dim * modes)
        pressure_rows = _rows_of(mesh, owned_blocks[:, PRESSURE], modes, modes)
        made.callback(velocity_rows.destroy)
        made.callback(pressure_rows.destroy)
        pc.setFieldSplitIS(("velocity", velocity_rows), ("pressure", pressure_rows))
        ksp.setUp()
        velocity_ksp, pressure_ksp = pc.getFieldSplitSubKSP()

        # Between free-slip walls only the ground holds a pool, and the û block is singular. This
        # shift lies below the eigenvalues of a pool that is held.
        velocity_block = velocity_ksp.getOperators()[1]
        velocity_block.shift(1 / velocity_block.getSize()[0])
        velocities = FaceSystem(mesh.faces, exists & ~is_pressure, modes)
        _set_coarse_space(velocity_ksp.getPC(), system, velocities, _vector_directions(mesh))

        if pressure_ksp.getPC().getType() == "python":
            cycles = []
            for name, matrix in _schur_approximations(system, pressures, materials).items():
                made.callback(matrix.destroy)
                cycle = PETSc.PC().create(mesh.comm)
                made.callback(cycle.destroy)
                cycle.setOptionsPrefix(f"{pressure_ksp.getOptionsPrefix()}{name}_")
                cycle.setOperators(matrix)
                cycle.setFromOptions()
                _set_coarse_space(cycle, system, pressures, scalar_directions)
                cycles.append(cycle)
            work_vector = matrix.createVecRight()
            made.callback(work_vector.destroy)
            pressure_ksp.getPC().setPythonContext(_SumOfPreconditioners(cycles, work_vector))
        yield


def _rows_of(mesh: SplitMesh, blocks: Ints, modes: int, block_size: int) -> Any:
    """The PETSc index set of the rows in some blocks of `modes` rows. Block -1 is skipped."""
    rows = modes * blocks[blocks >= 0][:, None] + np.arange(modes)
    index_set = PETSc.IS().createGeneral(rows.astype(PETSc.IntType).ravel(), mesh.comm)
    index_set.setBlockSize(block_size)
    return index_set


def _set_coarse_space(
    cycle: Any, system: FlowSystem, numbering: FaceSystem, directions: Floats
) -> None:
    """Tell a multigrid preconditioner which vectors are smooth, in the system's scaling.

    `directions` maps the components of a function to the fields of each face; shape (faces, fields,
    components).
    """
    is_constrained = system.fixed | system.pools.anchors
    inverse_scale = np.where(is_constrained, 0, 1 / (system.scale + system.fixed))
    weights = inverse_scale[..., None] * directions[:, :, None]
    if cycle.getType() == "mg":
        multigrid.add_vertex_level(cycle, system.mesh, system.elements, numbering, weights)
    else:  # a user's choice, such as GAMG alone, gets the constants
        weights[:, :, 1:] = 0
        constants = list(np.moveaxis(weights, -1, 0))
        cycle.getOperators()[1].setNearNullSpace(_orthonormal_span(numbering, constants))


def _vector_directions(mesh: SplitMesh) -> Floats:
    """The map from a velocity's components to û_n and û_t; shape (faces, fields, dim)."""
    directions = np.zeros((mesh.faces.count, mesh.dim + 1, mesh.dim))
    directions[mesh.faces.of_subcell, VELOCITY] = mesh.frames(mesh.everywhere)
    return directions


def _orthonormal_span(numbering: FaceSystem, arrays: list[Floats]) -> Any:
    """The span of some arrays on faces as a PETSc null space, by Gram-Schmidt."""
    basis: list[Any] = []
    for array in arrays:
        vector = numbering.vector(array)
        for earlier in basis:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.norm() > 0:
            vector.normalize()
            basis.append(vector)
    return PETSc.NullSpace().create(vectors=basis, comm=numbering.faces.comm)


def _schur_approximations(
    system: FlowSystem, pressures: FaceSystem, materials: Materials
) -> dict[str, Any]:
    """The PETSc matrices "darcy" and "viscous" of the module's docstring."""
    mesh, elements, sampler = system.mesh, system.elements, materials.sampler
    H = np.ptp(mesh.box, axis=0).min()

    def resistance(subcells: Ints) -> dict[str, Floats]:
        isotropic = 10 / H**2 * sampler.material("viscosity", subcells) + materials.inertial_drag
        drag = sampler.material("drag", subcells)
        return {"resistance": drag + isotropic * tensor_arrays.identity(mesh.dim)}

    cache = FormCache(mesh.comm, elements)
    as_darcy = CellForms(
        cache.kernels, is_brinkman=False, symmetric_part=darcy_term(cache), coefficients=resistance
    )
    pools_as_darcy = [
        CellGroup(mesh, elements, group.subcells, as_darcy)
        for group in system.groups
        if group.is_brinkman
    ]
    for group in pools_as_darcy:
        group.condense()

    viscosity = sampler.at_centroids("viscosity", mesh.everywhere)[:, 0]
    fluidity = np.divide(1, viscosity, out=np.zeros(mesh.count), where=mesh.brinkman)
    conductivity = sampler.at_centroids("conductivity", mesh.everywhere)
    conductivity_across = mesh.across(tensor_arrays.diagonal(conductivity).mean(axis=1))
    compliance = materials.on_interface * mesh.area * 2 * np.sqrt(conductivity_across * fluidity)
    diagonal = np.zeros(system.scale.shape)
    diagonal[:, PRESSURE] = -mesh.faces.total(mesh.volume * fluidity + compliance)[:, None]
    return {
        "darcy": system.matrix("aij", pressures, system.darcy_groups + pools_as_darcy),
        "viscous": system.matrix("aij", pressures, system.darcy_groups, diagonal),
    }
