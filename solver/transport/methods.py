"""The linear solvers for the transport's system on the faces, from the cheapest to the strongest.

Costs are counted in *sweeps*: steps of Richardson's iteration or of GMRES, each of which applies
the preconditioner once.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from brinkflow.meshes.columns import columns_of
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra import multigrid
from brinkflow.solver.algebra.column_cycle import coarse_options
from brinkflow.solver.algebra.factors import factor_bytes
from brinkflow.solver.algebra.options import TRANSPORT

#: By dimension, the `factor_bytes` up to which a direct solver is preferred to multigrid. In 2D it
#: is divided by the number of ranks, since on several MUMPS replaces PETSc's own, quicker LU.
_CHEAP_FACTORS = {2: 2**28, 3: 2**23}
#: By dimension, the levels of fill of the stronger ILU. In 3D fill costs as much as it gains.
_FILL = {2: 2, 3: 0}
#: By dimension, `Method.overlap` for the stronger ILU.
_OVERLAP = {2: 3, 3: 2}
_GMRES = {"ksp_type": "gmres", "ksp_atol": 0.0}
#: Multigrid with ILU on its coarse levels, since Gauss-Seidel diverges where advection dominates.
_MULTIGRID = multigrid.CYCLE | {"mg_coarse_mg_levels_pc_type": "bjacobi"}
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}


@dataclass(frozen=True)
class Method:
    """A linear solver, and when to give it up for the next.

    Attributes:
        options: PETSc's options for its KSP. None stands for PETSc's own LU, on one rank.
        break_even: The sweeps that cost as much as one solve by the next method. Each sweep of a
            solve that does not converge by then counts as wasted.
        waste_allowed: The wasted sweeps, over all solves with one matrix, after which the next
            method takes over. It is about the cost of setting that one up.
        overlap: On several ranks, the layers of other ranks' faces in a Schwarz subdomain.
    """

    options: Mapping[str, Any] | None
    break_even: int = 0
    waste_allowed: float = float("inf")
    overlap: int = 0

    @property
    def is_krylov(self) -> bool:
        return "ksp_type" in (self.options or {})

    @property
    def is_multigrid(self) -> bool:
        return "mg_coarse_pc_type" in (self.options or {})

    @property
    def is_by_columns(self) -> bool:
        """Whether its preconditioner is that of `column_preconditioner.py`."""
        return (self.options or {}).get("pc_type") == "python"


def methods(mesh: SplitMesh, unknowns: int, given: Mapping[str, str]) -> list[Method]:
    """The solvers to try in turn, for so many unknowns on each face. Collective.

    The last one solves the system by itself. The others precondition Richardson's iteration. If the
    user has `given` options for the transport, there is only one, which those then configure.
    """
    is_serial = mesh.comm.size == 1
    uses_own_lu = is_serial and mesh.dim == 2
    if given.get(TRANSPORT + "pc_type", "lu") != "lu":
        return [Method({"ksp_type": "gmres", "ksp_rtol": 1e-13})]
    if given:
        own_lu = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
        return [Method(own_lu if uses_own_lu else _MUMPS)]

    ilu = _ilu(_FILL[mesh.dim], is_serial)
    overlap = 0 if is_serial else _OVERLAP[mesh.dim]
    direct = Method(None if uses_own_lu else _MUMPS)
    found = []
    cheap_bytes: float = _CHEAP_FACTORS[mesh.dim]
    if mesh.dim == 2:
        cheap_bytes /= mesh.comm.size
        ilu0 = _ilu(0, is_serial)
        found.append(Method(ilu0, break_even=3, waste_allowed=10, overlap=0 if is_serial else 1))

    if factor_bytes(mesh, unknowns) <= cheap_bytes:
        break_even = 1 if is_serial else 6
        return [*found, Method(ilu, break_even, waste_allowed=40, overlap=overlap), direct]

    found.append(Method(ilu, break_even=30, waste_allowed=200, overlap=overlap))
    if mesh.dim == 3:
        found.append(Method(_GMRES | ilu | {"ksp_max_it": 30}, overlap=overlap))
    smoother = {f"mg_levels_{name}": value for name, value in ilu.items()}
    is_layered = columns_of(mesh).is_layered
    patience = {"ksp_max_it": 30 if is_layered else 120}
    found.append(Method(_GMRES | _MULTIGRID | smoother | patience, overlap=overlap))
    if is_layered:  # where diffusion across flat cells rules, ILU is no smoother
        cycle = {"pc_type": "python"} | coarse_options(is_symmetric=False)
        found.append(Method(_GMRES | cycle | {"ksp_max_it": 120}))
    found.append(Method(_GMRES | ilu | {"ksp_max_it": 3000}, overlap=overlap))
    return [*found, direct]


def _ilu(fill: int, is_serial: bool) -> dict[str, Any]:
    """The options for ILU(fill); on several ranks, within additive Schwarz."""
    if is_serial:
        return {"pc_type": "ilu", "pc_factor_levels": fill}
    return {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": fill}
