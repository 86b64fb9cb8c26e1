"""The flow's system on the edges, and its solution by iterative refinement."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.casefile.errors import SolveError
from brinkflow.casefile.expression import Floats
from brinkflow.meshes.parallel import Flags, largest, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.blocks import batches
from brinkflow.solver.common.edge_system import EdgeSystem
from brinkflow.solver.common.options import check_converged
from brinkflow.solver.flow.cells import PRESSURE, FlowCells, assembled
from brinkflow.solver.flow.pool_levels import PoolLevels

_MOST_PASSES = 30


class FlowSystem:
    """The symmetric saddle point that condensation leaves. Methods are collective.

    PETSc gets it scaled to a diagonal of ±1, so that no solver sees the user's units. Fixed
    unknowns keep their places, as rows of the identity.

    Attributes:
        fixed, scale: Shape (edges, 3, k + 1). The scale is zero where an unknown is fixed.
        iterations: PETSc's, over all passes.
    """

    def __init__(
        self, mesh: SplitMesh, degree: int, groups: list[FlowCells], fixed: Flags, floating: Flags
    ) -> None:
        """`floating` tells for each piece of the mesh whether only a pin fixes its pressure."""
        self.mesh, self.degree, self.groups, self.iterations = mesh, degree, groups, 0
        self._floating, self._piece = floating, np.zeros(mesh.edges.count, int)
        self._piece[mesh.edges.of_triangle] = mesh.primal.piece[mesh.cell]
        self._levels = PoolLevels(mesh, degree, groups, fixed)
        self._unknown, self.fixed = ~fixed, fixed | self._levels.pinned
        self.live = np.ones((mesh.edges.count, 3), bool)
        self.live[:, 1:] = mesh.edges.total(1.0 * (mesh.primal.pool[mesh.cell] >= 0))[:, None] > 0
        self.layout = EdgeSystem(mesh.edges, self.live, degree + 1)
        diagonal = abs(self._assembled([g.diagonals for g in groups]))
        self._conductance = diagonal[:, PRESSURE, 0]
        self._weight = self._unknown / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        self.scale = self._weight * ~self.fixed

    def matrix(
        self,
        kind: str,
        layout: EdgeSystem,
        groups: list[FlowCells],
        diagonal: Floats | float = 0.0,
    ) -> Any:
        """The scaled sum of these cells' matrices and a diagonal, on the unknowns of `layout`."""
        modes = self.degree + 1
        matrix = layout.matrix(kind, [self.mesh.edges.of_triangle[g.triangles] for g in groups])
        numbers, scale = layout.blocks.ravel(), self.scale.ravel()
        for cells in groups:
            for batch in batches(len(cells.unknowns), 4 * cells.matrices[0].size):
                unknowns = cells.unknowns[batch]
                values = cells.matrices[batch] * scale[unknowns][:, None, :]
                values *= scale[unknowns][:, :, None]
                layout.add(matrix, numbers[unknowns[:, ::modes] // modes], values)
        entries = diagonal * self.scale**2 + self.fixed * np.array([-1, 1, 1])[:, None]
        owned = layout.blocks >= 0
        owned[self.mesh.edges.owned :] = False
        if owned.any():
            layout.add(
                matrix, layout.blocks[owned][:, None], entries[owned][:, None] * np.eye(modes)
            )
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def solve(self, solver: Any, values: Floats, load: Floats, tolerance: float) -> Floats:
        """Solve for the edge values, from a start that holds the fixed ones.

        Each pass solves for the residual that the cells report, which is the actual misfit of
        their fluxes. So the flow balances to rounding even where it is a millionth of what the
        pressure's last digit could drive.
        """
        comm, levels = self.mesh.comm, self._levels
        total, misfits, first_rtol = np.zeros_like(values), list[float](), solver.getTolerances()[0]

        def advance(increment: Floats) -> Floats:
            """Returns the new residual."""
            total[:] += increment
            for cells in self.groups:
                cells.advance(increment)
            residual = load + self._assembled([g.residuals for g in self.groups])
            self._share_rounding(residual[:, PRESSURE, 0])
            return residual * self._unknown

        levels.prepare(lambda right: self._solve_once(solver, right))
        residual = advance(values)
        start = largest(comm, residual * self._weight)
        for _ in range(_MOST_PASSES):
            misfit = self._misfit(residual)
            stalled = len(misfits) > 3 and misfit > min(misfits[1:-1]) / 2
            if misfit <= tolerance or stalled or misfit == np.inf:
                break
            if misfits and levels.count:
                residual = advance(levels.correction(residual))
            elif misfits:  # an iterative solver need only make up what is lacking
                solver.setTolerances(rtol=max(first_rtol, min(0.1, 0.1 * tolerance / misfit)))
            misfits.append(misfit)
            residual = advance(self._solve_once(solver, residual))
        # Water at rest has no flux to compare with; then the residual must have all but vanished.
        left = largest(comm, residual * self._weight)
        if not (misfit <= 1e-8 or left <= 1e-14 * start < np.inf):
            raise SolveError(
                f"the flow solve did not converge: fluxes and forces balance only to {misfit:.1e}. "
                "Check [solver], and look for Brinkman cells over 1,000 times longer than wide, "
                "or conductivities more than 14 decades apart."
            )
        return total

    def _share_rounding(self, excess: Floats) -> None:
        """In a floating piece the edges' excess fluxes sum to zero, but for rounding. Share that
        out in proportion to their conductance, in place, or the pinned edge would get it all."""
        if self._floating.any():
            owned, conductance = slice(self.mesh.edges.owned), self._conductance
            sums = [
                np.bincount(self._piece[owned], v[owned], len(self._floating))
                for v in (excess, conductance)
            ]
            total, whole = reduce(self.mesh.comm, sums)
            excess -= (self._floating * total / whole)[self._piece] * conductance

    def _solve_once(self, solver: Any, residual: Floats) -> Floats:
        right = self.layout.vector(residual * self.scale)
        scaled = right.duplicate()
        solver.solve(right, scaled)
        check_converged(solver, "flow")
        self.iterations += solver.getIterationNumber()
        increment = self.layout.values(scaled) * self.scale
        right.destroy()
        scaled.destroy()
        return increment

    def _assembled(self, parts: list[Floats]) -> Floats:
        return assembled(self.mesh, self.degree, list(zip(self.groups, parts, strict=True)))

    def _misfit(self, residual: Floats) -> float:
        """The residual of the fluxes over the largest flux, or that of the forces if worse."""
        comm = self.mesh.comm
        size = self._assembled([abs(g.residuals) for g in self.groups])
        worst = 0.0
        for error, scale in (
            (residual[:, PRESSURE], size[:, PRESSURE]),
            (residual * self._weight, size * self._weight),
        ):
            top, bottom = largest(comm, error), largest(comm, scale)
            worst = max(worst, top if top in (0, np.inf) else top / max(bottom, top))
        return worst
