"""The choice between the direct solver and multigrid, and the memory that each needs."""

import math
from dataclasses import dataclass, replace

from brinkflow.casefile.problem import Problem
from brinkflow.core.parallel import reduce
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.capacity import total_memory
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.factors import factor_bytes
from brinkflow.solver.algebra.options import FLOW, prefixed

#: By dimension: the direct solver beats multigrid if its factors take no more than so many bytes
#: for each subcell, plus so many for each Brinkman subcell.
_CHEAP = {2: (400, 6_000), 3: (2_000, 60_000)}
#: Factors that serve many solves may be this many times larger.
_REUSE_GAIN = 3
#: Beyond this many ranks the direct solver scales badly: its analysis is serial, and few ranks
#: share the top of the elimination tree.
_SCALING_RANKS = 8
#: That does not matter with fewer subcells than this on each rank.
_FEW_SUBCELLS = 2_000
#: The multigrid iterations that cost as much as factors of the `_CHEAP` size, with some to spare:
#: for Darcy flow alone, and with open water.
_PATIENCE = 50, 150
#: Multigrid is slow on cells of a greater aspect ratio than this.
_FLAT_ASPECT = 8
#: The relative residual at which iterative refinement stops, by the key `solver.flow`. Multigrid
#: that the case did not ask for must balance the water about as well as the direct solver does.
_TOLERANCES = {"direct": 2e-15, "auto": 1e-13, "fieldsplit": 4e-9}
#: The same for a flow that is solved again and again.
_REPEATED_TOLERANCES = {"direct": 1e-13, "auto": 1e-13, "fieldsplit": 1e-12}


@dataclass(frozen=True)
class SolverSettings:
    """How the face system is solved.

    Attributes:
        requested: The key `solver.flow`: "auto", "direct" or "fieldsplit".
        petsc_options: The case's own options for the flow, with their prefix.
        iteration_budget: The iterations after which multigrid gives up. Zero selects the direct
            solver.
        is_repeated: Whether a run solves the flow more than once.
    """

    requested: str
    petsc_options: dict[str, str]
    iteration_budget: float
    is_repeated: bool

    @property
    def uses_multigrid(self) -> bool:
        return self.iteration_budget > 0

    @property
    def tolerance(self) -> float:
        """The relative residual at which iterative refinement stops."""
        tolerances = _REPEATED_TOLERANCES if self.is_repeated else _TOLERANCES
        return tolerances[self.requested if self.uses_multigrid else "direct"]

    def with_direct_solver(self) -> "SolverSettings":
        return replace(self, iteration_budget=0)


class FlowCosts:
    """The memory that a flow on a mesh needs, in bytes over all ranks. Collective.

    Attributes:
        blocks: What either solver keeps at least: the condensed cells, and the assembled matrix.
        factors: About what the direct solver adds.
        factors_fit: Whether the machines have room for those, with a margin.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements) -> None:
        self._mesh = mesh
        self._modes = elements.modes
        numbers = 0
        for sides, cells in mesh.shapes():
            brinkman_cells = int((mesh.primal.pool[cells] >= 0).sum())
            darcy_inner = spaces.fluxes(sides, elements).size + sides * elements.interior
            brinkman_inner = darcy_inner + spaces.stresses(sides, elements).size
            per_field = sides * elements.modes
            numbers += (len(cells) - brinkman_cells) * _numbers_kept(darcy_inner, per_field)
            numbers += brinkman_cells * _numbers_kept(brinkman_inner, (mesh.dim + 1) * per_field)
        self.blocks = 8 * float(reduce(mesh.comm, numbers))
        self.factors = factor_bytes(mesh, elements.modes * (1 + mesh.dim * mesh.brinkman))
        self.factors_fit = self.blocks + 2 * self.factors < total_memory(mesh.comm)

    def settings(self, problem: Problem) -> SolverSettings:
        """The solver for a problem on this mesh."""
        return SolverSettings(
            requested=problem.flow_solver,
            petsc_options=prefixed(problem.petsc, FLOW),
            iteration_budget=self.iteration_budget(problem),
            is_repeated=problem.repeats_flow,
        )

    def iteration_budget(self, problem: Problem) -> float:
        """The number of multigrid iterations that cost as much as the direct solver. It is zero if
        the direct solver is to be used at once, and infinite if it is no alternative."""
        if problem.has_free_boundaries:  # their matrices are beyond the multigrid
            return 0
        if problem.flow_solver == "fieldsplit":
            return math.inf
        # Under "auto", a case's own PETSc options are meant for the direct solver.
        if problem.flow_solver == "direct" or prefixed(problem.petsc, FLOW):
            return 0
        if not self.factors_fit:
            return math.inf

        mesh = self._mesh
        subcells = mesh.counts.subcells
        counts = [mesh.brinkman.sum(), (mesh.aspects > _FLAT_ASPECT).sum()]
        brinkman_subcells, flat_cells = reduce(mesh.comm, counts)
        per_subcell, per_brinkman_subcell = _CHEAP[mesh.dim]
        break_even = per_subcell * subcells + per_brinkman_subcell * brinkman_subcells
        if problem.repeats_flow:
            break_even *= _REUSE_GAIN
        if mesh.dim == 2:  # multigrid's cost then grows with the degree as the factors' does
            break_even *= (self._modes / 2) ** 2
        if subcells > _FEW_SUBCELLS * mesh.comm.size:
            break_even *= min(1, _SCALING_RANKS / mesh.comm.size) ** 0.5
        if self.factors < break_even or flat_cells > mesh.counts.cells / 10:
            return 0
        darcy_alone, with_open_water = _PATIENCE
        iterations = with_open_water if brinkman_subcells else darcy_alone
        return iterations * (self.factors / break_even) ** 1.5


def _numbers_kept(inner: int, on_faces: int) -> int:
    """For a cell with so many unknowns: its condensed matrix, three vectors, and its part of a
    symmetric global matrix."""
    return (inner + on_faces) * (on_faces + 3) + on_faces**2 // 2
