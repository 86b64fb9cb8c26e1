"""A block preconditioner for the flow, with multigrid inside and no factorisation.

GMRES is preconditioned by a block triangle. One multigrid cycle serves for the û block. The
inverse of the pressure's Schur complement is the sum of one cycle on each of two matrices:

- "darcy": Darcy flow everywhere, with the resistance α + 10 ε / H² in Brinkman cells, H being the
  size of the mesh. This is right for the long waves of p, and where drag rules.
- "viscous": the Darcy cells alone, plus volume / ε in the Brinkman cells, which is right for Stokes
  flow; plus the yielding of the interface to a pressure on it. Stokes flow yields 1 / (2εξ) to a
  wave of number ξ, and the ground Kξ. Only the waves near ξ = (2εK)^(-1/2), where the two are
  equal, need the term, so a constant of the order of sqrt(K / ε) stands for it and stays sparse.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.forms import flow
from brinkflow.forms.compiler import compile_form
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra import multigrid
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.flow.cells import NORMAL, PRESSURE, CellEquations, FlowCells
from brinkflow.solver.flow.system import FlowSystem
from brinkflow.solver.sampling.sampler import Sampler

_MULTIGRID = multigrid.CYCLE | {"mg_coarse_pc_gamg_threshold": 0.03}
_CYCLE = _MULTIGRID | {"mg_levels_pc_type": "sor"}
#: Darcy flow in 2D is quickest by conjugate gradients, with one pass forward and one back.
_LIGHT_CYCLE = _MULTIGRID | {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "pc_mg_distinct_smoothup": "",
    "mg_levels_up_ksp_type": "richardson",
    **{f"mg_levels_{way}pc_type": "sor" for way in ("", "up_")},
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_pc_sor_local_forward": "",
    "mg_levels_up_pc_sor_local_backward": "",
}
_KRYLOV = {"ksp_gmres_restart": 100, "ksp_rtol": 1e-10, "ksp_max_it": 1000}
#: The iterations after which their pace is known.
_FIRST_VERDICT = 15


def default_options(mesh: SplitMesh, flexible: bool) -> dict[str, Any]:
    """A user's options may put iterations inside, which need the memory of `flexible` GMRES."""
    krylov = _KRYLOV | (
        {"ksp_type": "fgmres"} if flexible else {"ksp_type": "gmres", "ksp_pc_side": "right"}
    )
    if not mesh.extent.pools:
        return krylov | _CYCLE if flexible or mesh.dim == 3 else _KRYLOV | _LIGHT_CYCLE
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
        **{prefix + name: value for prefix in cycles for name, value in _CYCLE.items()},
    }


def give_up_early(solver: Any, patience: float) -> None:
    """End a solve that, at its pace so far, would need more iterations than that."""
    first = [0.0]

    def test(ksp: Any, count: int, residual: float) -> int:
        if count == 0:
            first[0] = residual
        wanted = first[0] * _KRYLOV["ksp_rtol"] ** (count / patience)
        is_slow = count >= _FIRST_VERDICT and residual > max(wanted, ksp.rtol * first[0])
        reasons = PETSc.KSP.ConvergedReason
        return reasons.DIVERGED_MAX_IT if is_slow else reasons.ITERATING

    solver.addConvergenceTest(test)


class _SumOfCycles:
    """A PETSc preconditioner that adds the results of others."""

    def __init__(self, parts: list[Any]) -> None:
        self._parts = parts
        self._work = parts[0].getOperators()[0].createVecRight()

    def apply(self, _: Any, right: Any, result: Any) -> None:
        result.zeroEntries()
        for part in self._parts:
            part.apply(right, self._work)
            result.axpy(1.0, self._work)


@contextmanager
def preconditioned(
    solver: Any, system: FlowSystem, sampler: Sampler, on_interface: Flags, pace: float
) -> Iterator[None]:
    """Set up a solver that has its operator and its options. `pace` is the drag that inertia adds
    to a stage in time. Collective."""
    pc, mesh, modes = solver.getPC(), system.mesh, system.elements.modes
    is_pressure = np.arange(system.live.shape[1]) == PRESSURE
    pressures = FaceSystem(mesh.faces, system.live & is_pressure, modes)
    level = np.broadcast_to(is_pressure[:, None], (*system.live.shape, 1))
    if pc.getType() != "fieldsplit":
        if not mesh.extent.pools:
            _complete(pc, system, pressures, level)
        yield
        return

    velocities = FaceSystem(mesh.faces, system.live & ~is_pressure, modes)
    owned = system.layout.blocks[: mesh.faces.owned]
    fields = []
    for name, blocks, size in (
        ("velocity", owned[:, 1:], mesh.dim * modes),
        ("pressure", owned[:, :1], modes),
    ):
        rows = (modes * blocks[blocks >= 0][:, None] + np.arange(modes)).astype(PETSc.IntType)
        fields.append((name, PETSc.IS().createGeneral(rows.ravel(), mesh.comm)))
        fields[-1][1].setBlockSize(size)
    pc.setFieldSplitIS(*fields)
    solver.setUp()
    velocity, pressure = pc.getFieldSplitSubKSP()
    block = velocity.getOperators()[1]
    # Between walls that let it slide, only the ground holds a pool, and this block is singular.
    # The shift lies below the eigenvalues of a pool that is held.
    block.shift(1 / block.getSize()[0])
    _complete(velocity.getPC(), system, velocities, _velocity_directions(mesh))
    cycles = []
    if pressure.getPC().getType() == "python":
        for name, matrix in _schur_parts(system, pressures, sampler, on_interface, pace):
            cycles.append(PETSc.PC().create(mesh.comm))
            cycles[-1].setOptionsPrefix(f"{pressure.getOptionsPrefix()}{name}_")
            cycles[-1].setOperators(matrix)
            cycles[-1].setFromOptions()
            _complete(cycles[-1], system, pressures, level)
        pressure.getPC().setPythonContext(_SumOfCycles(cycles))
    try:
        yield
    finally:
        for cycle in cycles:
            cycle.destroy()


def _complete(cycle: Any, system: FlowSystem, layout: FaceSystem, directions: Floats) -> None:
    """Tell a multigrid what is smooth. `directions`, (faces, fields, components), turns a function
    into the faces' fields."""
    felt = np.where(system.fixed | system.pools.anchors, 0, 1 / (system.scale + system.fixed))
    weights = felt[..., None] * directions[:, :, None]
    if cycle.getType() == "mg":
        multigrid.add_vertex_level(cycle, system.mesh, system.elements, layout, weights)
    else:  # a user's choice, such as GAMG alone
        weights[:, :, 1:] = 0
        constants = list(np.moveaxis(weights, -1, 0))
        cycle.getOperators()[1].setNearNullSpace(_near_null_space(layout, constants))


def _velocity_directions(mesh: SplitMesh) -> Floats:
    directions = np.zeros((mesh.faces.count, mesh.dim + 1, mesh.dim))
    directions[mesh.faces.of_subcell, NORMAL:] = mesh.frames(mesh.everywhere)
    return directions


def _near_null_space(layout: FaceSystem, modes: list[Floats]) -> Any:
    vectors: list[Any] = []
    for mode in modes:
        vector = layout.vector(mode)
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.norm() > 0:
            vector.normalize()
            vectors.append(vector)
    return PETSc.NullSpace().create(vectors=vectors, comm=layout.faces.comm)


def _schur_parts(
    system: FlowSystem, layout: FaceSystem, sampler: Sampler, on_interface: Flags, pace: float
) -> list[tuple[str, Any]]:
    mesh, elements = system.mesh, system.elements
    size = np.ptp(mesh.box, axis=0).min()

    def resistance(subcells: Ints) -> dict[str, Floats]:
        alike = 10 / size**2 * sampler.material("viscosity", subcells) + pace
        return {
            "resistance": sampler.material("drag", subcells)
            + alike * tensor_arrays.identity(mesh.dim)
        }

    darcy, stand_ins = [cells for cells in system.groups if not cells.brinkman], []
    matrix, action = (compile_form(mesh.comm, f, elements) for f in (flow.darcy, flow.darcy_action))
    equations = CellEquations(Kernels(mesh.comm), matrix, action, resistance)
    for cells in system.groups:
        if cells.brinkman:
            stand_ins.append(FlowCells(mesh, elements, cells.subcells, False, equations))
            stand_ins[-1].condense()

    viscosity = sampler.at_centroids("viscosity", mesh.everywhere)[:, 0]
    fluidity = np.divide(1, viscosity, out=np.zeros(mesh.count), where=sampler.mesh.brinkman)
    ground = sampler.at_centroids("conductivity", sampler.mesh.everywhere)
    conductivity = mesh.across(tensor_arrays.diagonal(ground).mean(axis=1))
    yielding = on_interface * mesh.area * 2 * np.sqrt(conductivity * fluidity)
    diagonal = np.zeros(system.scale.shape)
    diagonal[:, PRESSURE] = -mesh.faces.total(mesh.volume * fluidity + yielding)[:, None]
    return [
        ("darcy", system.matrix("aij", layout, darcy + stand_ins)),
        ("viscous", system.matrix("aij", layout, darcy, diagonal)),
    ]
