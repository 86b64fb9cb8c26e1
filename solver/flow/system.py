"""The flow's system on the faces, and its solution by iterative refinement."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.algebra.options import check_converged
from brinkflow.solver.flow.cells import PRESSURE, FaceValues, FlowCells, assembled
from brinkflow.solver.flow.closed_pools import ClosedPools
from brinkflow.solver.flow.conditions import FaceConditions

_MOST_PASSES = 30


class FlowSystem:
    """The saddle point that condensation leaves, symmetric if the cells are. Collective.

    PETSc gets it scaled to a diagonal of ±1, so that no solver sees the user's units. Fixed
    unknowns keep their places, as rows of the identity.

    Attributes:
        fixed, scale: Shape (faces, fields, modes). The scale is zero where an unknown is fixed.
        conductance: The flux that a unit of pressure on a face drives; shape (faces,).
        iterations: PETSc's, over all passes.
    """

    def __init__(
        self,
        mesh: SplitMesh,
        elements: Elements,
        groups: list[FlowCells],
        conditions: FaceConditions,
    ) -> None:
        """The cells are condensed already."""
        self.mesh, self.elements, self.groups, self.iterations = mesh, elements, groups, 0
        self.fixed = conditions.fixed
        self._piece = np.zeros(mesh.faces.count, int)
        self._piece[mesh.faces.of_subcell] = mesh.piece
        self._ground = [cells for cells in groups if not cells.brinkman]
        self.pools = pools = ClosedPools(mesh, elements, groups, self.fixed)
        self.live = np.ones(self.fixed.shape[:2], bool)
        self.live[:, 1:] = mesh.brinkman_faces()[:, None]
        self.layout = FaceSystem(mesh.faces, self.live, elements.modes)
        diagonal = abs(assembled(mesh, elements, groups, lambda cells: cells.diagonals))
        self.conductance = diagonal[:, PRESSURE, 0]
        self._weight = ~self.fixed / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        self.scale = np.where(pools.anchors, pools.spread(pools.conductance**-0.5), self._weight)
        self.load(conditions)

    def load(self, conditions: FaceConditions) -> None:
        """Take other conditions, which fix the same unknowns."""
        self.conditions, self._pool_source = conditions, self.pools.sums_inside(conditions.source)

    def matrix(
        self,
        kind: str,
        layout: FaceSystem,
        groups: list[FlowCells],
        diagonal: Floats | float = 0.0,
        symmetric: bool = True,
    ) -> Any:
        """The scaled sum of these cells' matrices and a diagonal, on the unknowns of `layout`.

        Cells in pools, and the diagonal, do not feel a closed pool's level. With such a pool, the
        kind must be "aij".
        """
        pinned = self._weight * ~self.pools.anchors
        signs = np.where(np.arange(self.live.shape[1]) == PRESSURE, -1, 1)
        entries = diagonal * pinned**2 + self.fixed * signs[:, None]
        if not self.pools.count:
            matrix = self._sum(kind, layout, groups, pinned, entries)
        else:
            brinkman = [self.mesh.brinkman[g.subcells[0, 0]] for g in groups]
            water, ground = (
                [g for g, w in zip(groups, brinkman, strict=True) if w == x] for x in (1, 0)
            )
            plain = self._sum(kind, layout, ground, self._weight, 0 * entries)
            change = self.pools.change(layout, self._weight, self.scale)
            matrix, rest = self._sum(kind, layout, water, pinned, entries), plain.ptap(change)
            matrix.axpy(1.0, rest, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            for used in (plain, change, rest):
                used.destroy()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        return matrix

    def solve(self, solver: Any, values: FaceValues, tolerance: float) -> None:
        """Add to the face values what the cells' condensed residuals ask for.

        Each pass solves for the residual that the cells report, which is the actual misfit of
        their fluxes. The passes stop at the tolerance, or when they gain no more.
        """
        rtol, misfits = solver.getTolerances()[0], list[float]()
        residual, of_pools = self._residual()
        while len(misfits) < _MOST_PASSES:
            increment = self._solve_once(solver, np.where(self.pools.anchors, of_pools, residual))
            parts = [increment * ~self.pools.anchors]
            if self.pools.count:  # apart, or the level's digits would swamp the rest
                parts.append(self.pools.spread(self.pools.sums(increment * self.pools.anchors)))
            for part in parts:
                values.add(part)
                for cells in self.groups:
                    cells.advance(part)
            residual, of_pools = self._residual()
            size, misfit = self._misfit(residual, values)
            stalled = len(misfits) > 2 and size > min(misfits[:-1]) / 2
            if misfit <= tolerance or stalled or misfit == np.inf:
                break
            misfits.append(size)
            # An iterative solver need only make up what is lacking.
            lacking = min(0.1 ** len(misfits), 0.1 * tolerance / misfit)
            solver.setTolerances(rtol=max(rtol, lacking))
        solver.setTolerances(rtol=rtol)

    def excess(self, parts: Floats) -> Floats:
        """The face equations' residuals, from the sum of the cells' parts of them."""
        residual = self.conditions.load + parts
        floating = self.conditions.floating
        if floating.any():
            # In a floating piece the faces' excess fluxes sum to zero, but for rounding. That is
            # shared in proportion to their conductance, or the pinned face would get it all.
            owned, flux = slice(self.mesh.faces.owned), residual[:, PRESSURE, 0]
            sums = [
                np.bincount(self._piece[owned], v[owned], len(floating))
                for v in (flux, self.conductance)
            ]
            total, whole = reduce(self.mesh.comm, sums)
            flux -= (floating * total / whole)[self._piece] * self.conductance
        return residual * ~self.fixed

    def _residual(self) -> tuple[Floats, Floats]:
        """That of each face; and that of each closed pool as a whole, on its faces."""

        def total(groups: list[FlowCells]) -> Floats:
            return assembled(self.mesh, self.elements, groups, lambda g: g.condensed_residual)

        of_pools = np.zeros(0)
        if self.pools.count:
            of_pools = (
                self.pools.sums(self.conditions.load + total(self._ground)) - self._pool_source
            )
        return self.excess(total(self.groups)), self.pools.spread(of_pools)

    def _sum(
        self, kind: str, layout: FaceSystem, groups: list[FlowCells], scale: Floats, entries: Floats
    ) -> Any:
        modes = self.elements.modes
        matrix = layout.matrix(kind, [self.mesh.faces.of_subcell[g.subcells] for g in groups])
        numbers, scale = layout.blocks.ravel(), scale.ravel()
        for cells in groups:
            for batch in batches(len(cells.unknowns), 4 * cells.matrices[0].size):
                unknowns = cells.unknowns[batch]
                factors = scale.take(unknowns)
                values = np.einsum("nij,nj,ni->nij", cells.matrices[batch], factors, factors)
                layout.add(matrix, numbers[unknowns[:, ::modes] // modes], values)
        owned = (layout.blocks >= 0) & entries.any(axis=2)
        owned[self.mesh.faces.owned :] = False
        if owned.any():
            layout.add(
                matrix, layout.blocks[owned][:, None], entries[owned][:, None] * np.eye(modes)
            )
        matrix.assemble()
        return matrix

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

    def _misfit(self, residual: Floats, values: FaceValues) -> tuple[float, float]:
        """The largest excess flux; and the worst ratio of the residual to the solution.

        The residual is taken as a flux, as the pressure that it would raise, and scaled as PETSc
        has it, which covers the forces. So tight ground counts beside a lake, and the reverse.
        """
        comm, flux = self.mesh.comm, residual[:, PRESSURE]
        size = assembled(self.mesh, self.elements, self.groups, lambda g: abs(g.condensed_residual))
        resistance = 1 / self.conductance[:, None]
        worst = 0.0
        for error, scale in (
            (flux, size[:, PRESSURE]),
            (flux * resistance, abs(values.high[:, PRESSURE]) + size[:, PRESSURE] * resistance),
            (residual * self._weight, size * self._weight),
        ):
            top, bottom = largest(comm, error), largest(comm, scale)
            worst = max(worst, top if top in (0, np.inf) else top / max(bottom, top))
        return largest(comm, flux), worst
