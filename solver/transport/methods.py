"""The ways to solve the transport's face system, from the cheapest to the strongest.

Costs are counted in sweeps: one step of Richardson's iteration, or of GMRES.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra import multigrid
from brinkflow.solver.algebra.factors import factor_bytes
from brinkflow.solver.algebra.options import TRANSPORT

#: By the dimension, the size up to which a mesh gets complete factors, as `factor_bytes` counts.
#: In 2D it falls with the ranks, since there MUMPS takes the place of PETSc's quicker factors.
_CHEAP_FACTORS = {2: 2**28, 3: 2**23}
#: By the dimension, `Method.overlap` for the fullest incomplete factors.
_OVERLAP = {2: 3, 3: 2}
_GMRES = {"ksp_type": "gmres", "ksp_atol": 0.0}
#: Gauss and Seidel's smoother diverges where advection rules.
_CYCLE = multigrid.CYCLE | {"mg_coarse_mg_levels_pc_type": "bjacobi"}
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}


@dataclass(frozen=True)
class Method:
    """One way to solve a stage's system.

    Attributes:
        options: Those of its KSP. None stands for PETSc's own complete factors, on one rank.
        enough: The sweeps that a solve by the next method is worth. Those beyond are lost.
        patience: The sweeps that may be lost, which is about the cost of setting up the next.
        overlap: On several ranks, the layers of others' faces in a rank's incomplete factors.
    """

    options: Mapping[str, Any] | None
    enough: int = 0
    patience: float = float("inf")
    overlap: int = 0

    @property
    def is_krylov(self) -> bool:
        return "ksp_type" in (self.options or {})


def methods(mesh: SplitMesh, unknowns: int, given: Mapping[str, str]) -> list[Method]:
    """For so many unknowns on each face. The last method solves by itself, and the others serve
    the sweeps. A user's options configure one that takes the place of all. Collective."""
    alone, in_plane = mesh.comm.size == 1, mesh.dim == 2
    if given.get(TRANSPORT + "pc_type", "lu") != "lu":
        return [Method({"ksp_type": "gmres", "ksp_rtol": 1e-13})]
    if given:
        own = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
        return [Method(own if alone and in_plane else _MUMPS)]

    def incomplete(fill: int) -> dict[str, Any]:
        own = {"pc_type": "ilu", "pc_factor_levels": fill}
        return own if alone else {"pc_type": "asm"} | {f"sub_{k}": v for k, v in own.items()}

    fullest = incomplete(2 * in_plane)  # in 3D fill costs as much as it gains
    method = partial(Method, overlap=0 if alone else _OVERLAP[mesh.dim])
    first = [Method(incomplete(0), 3, 10, overlap=0 if alone else 1)] * in_plane
    complete = Method(None if alone and in_plane else _MUMPS)
    if factor_bytes(mesh, unknowns) <= _CHEAP_FACTORS[mesh.dim] / mesh.comm.size**in_plane:
        return [*first, method(fullest, 1 if alone else 6, 40), complete]
    smoother = {f"mg_levels_{name}": value for name, value in fullest.items()}
    return [
        *first,
        method(fullest, 30, 200),
        *[method(_GMRES | fullest | {"ksp_max_it": 30})] * (not in_plane),
        method(_GMRES | _CYCLE | smoother | {"ksp_max_it": 120}),
        method(_GMRES | fullest | {"ksp_max_it": 3000}),
        complete,
    ]
