"""The choice between the direct solver and multigrid, and the memory that each needs."""

import math
from dataclasses import dataclass, replace

from brinkflow.casefile.problem import Problem
from brinkflow.core.parallel import reduce
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.capacity import total_memory
from brinkflow.meshes.columns import columns_of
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
#: Multigrid is slow on cells of a greater aspect ratio than this, unless it goes by columns.
_FLAT_ASPECT = 8
#: The iterations by columns that cost as much as Cholesky's factors, for one mode on a face and one
#: byte of factors for each subcell; and how many times more LU costs.
_FACTORING, _UNSYMMETRIC = 1.4e-3, 2
#: The iterations by columns that one matrix takes in all, with its setting up and some to spare.
_USUAL_ITERATIONS = 50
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
        by_columns: Whether multigrid is that of `column_solver.py`, and not of `fieldsplit.py`.
            Its budget is for all solves with one matrix.
        has_free_boundaries: Whether the solves are corrections of `DampedNewton`.
        may_factor: Whether multigrid may give way to the direct solver.
    """

    requested: str
    petsc_options: dict[str, str]
    iteration_budget: float
    is_repeated: bool
    by_columns: bool
    has_free_boundaries: bool
    may_factor: bool

    @property
    def uses_multigrid(self) -> bool:
        return self.iteration_budget > 0

    @property
    def tolerance(self) -> float:
        """The relative residual at which iterative refinement stops."""
        tolerances = _REPEATED_TOLERANCES if self.is_repeated else _TOLERANCES
        if not self.uses_multigrid:
            return tolerances["direct"]
        return tolerances["auto" if self.by_columns else self.requested]

    def with_direct_solver(self) -> "SolverSettings":
        return replace(self, iteration_budget=0)


class FlowCosts:
    """The memory that a flow on a mesh needs, in bytes over all ranks. Collective.

    Attributes:
        blocks: What either solver keeps at least: the condensed cells, and the assembled matrix.
        factors: About what the direct solver adds.
        factors_fit: Whether the machines have room for those, with a margin.
        factors_of_water: The part of them that the multigrid by columns needs too.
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
        self.factors_of_water = 0.0
        if mesh.counts.pools:
            in_water = elements.modes * (1 + mesh.dim) * mesh.brinkman
            self.factors_of_water = factor_bytes(mesh, in_water)
        room = total_memory(mesh.comm) - self.blocks
        self.factors_fit = 2 * self.factors < room
        self._water_fits = 2 * self.factors_of_water <= max(room, 0)

    def settings(self, problem: Problem) -> SolverSettings:
        """The solver for a problem on this mesh."""
        options = prefixed(problem.petsc, FLOW)
        return SolverSettings(
            requested=problem.flow_solver,
            petsc_options=options,
            iteration_budget=self.iteration_budget(problem),
            is_repeated=problem.repeats_flow,
            by_columns=self.by_columns(problem),
            has_free_boundaries=problem.has_free_boundaries,
            may_factor=self.factors_fit and not options,
        )

    def by_columns(self, problem: Problem) -> bool:
        """Whether multigrid, if it is used, is that of `column_solver.py`."""
        mesh = self._mesh
        if any(not name.startswith(FLOW + "ksp_") for name in prefixed(problem.petsc, FLOW)):
            return False  # these options need an assembled matrix
        if problem.has_free_boundaries:
            return True
        if not columns_of(mesh).is_layered:
            return False
        flat_cells = reduce(mesh.comm, (mesh.aspects > _FLAT_ASPECT).sum())
        if self._is_mostly_water:  # then it is only better than multigrid that stalls
            return bool(flat_cells > mesh.counts.cells / 10 and self._water_fits)
        if flat_cells > mesh.counts.cells / 50:
            return self._water_fits
        return mesh.dim == 3 and not mesh.counts.pools and mesh.comm.size <= _SCALING_RANKS

    @property
    def _is_mostly_water(self) -> bool:
        return self.factors_of_water > self.factors / 2

    def iteration_budget(self, problem: Problem) -> float:
        """The number of multigrid iterations that cost as much as the direct solver. It is zero if
        the direct solver is to be used at once, and infinite if it is no alternative."""
        # Under "auto", a case's own PETSc options are meant for the direct solver.
        has_options = bool(prefixed(problem.petsc, FLOW))
        if problem.flow_solver == "direct" or (has_options and problem.flow_solver == "auto"):
            return 0
        by_columns = self.by_columns(problem)
        if problem.has_free_boundaries and not by_columns:  # the other cannot bear their matrices
            return 0
        if problem.flow_solver == "fieldsplit" or not self.factors_fit:
            return math.inf
        return self._budget_by_columns(problem) if by_columns else self._budget_of_blocks(problem)

    def _budget_by_columns(self, problem: Problem) -> float:
        mesh = self._mesh
        is_astray = (mesh.aspects > _FLAT_ASPECT) & ~columns_of(mesh).is_upright
        has_stray_cells = reduce(mesh.comm, is_astray.sum()) > mesh.counts.cells / 10
        if mesh.dim == 2 or has_stray_cells or self._is_mostly_water:
            return 0
        # Factors take time as the power 3/2 of their size, and an iteration as the modes' square.
        size = (self.factors - self.factors_of_water) / mesh.counts.subcells / self._modes**2
        iterations = _FACTORING * self._modes * (size / self._scaling_of_factors) ** 1.5
        if problem.has_free_boundaries:  # LU, in place of Cholesky's factors
            iterations, usual = _UNSYMMETRIC * iterations, _USUAL_ITERATIONS
        else:
            usual = _USUAL_ITERATIONS * (_REUSE_GAIN if problem.repeats_flow else 1)
        return iterations if iterations > usual else 0

    @property
    def _scaling_of_factors(self) -> float:
        """On many ranks, factors cost as much as if they were larger, by one over this."""
        ranks = self._mesh.comm.size
        if self._mesh.counts.subcells <= _FEW_SUBCELLS * ranks:
            return 1
        return min(1, _SCALING_RANKS / ranks) ** 0.5

    def _budget_of_blocks(self, problem: Problem) -> float:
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
        break_even *= self._scaling_of_factors
        if self.factors < break_even or flat_cells > mesh.counts.cells / 10:
            return 0
        darcy_alone, with_open_water = _PATIENCE
        iterations = with_open_water if brinkman_subcells else darcy_alone
        return iterations * (self.factors / break_even) ** 1.5


def _numbers_kept(inner: int, on_faces: int) -> int:
    """For a cell with so many unknowns: its condensed matrix, three vectors, and its part of a
    symmetric global matrix."""
    return (inner + on_faces) * (on_faces + 3) + on_faces**2 // 2
