"""The flow's global system on the primal faces, and its solution by iterative refinement."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.algebra.options import check_converged
from brinkflow.solver.flow.cells import CellGroup, sum_on_faces
from brinkflow.solver.flow.closed_pools import ClosedPools
from brinkflow.solver.flow.conditions import FaceConditions
from brinkflow.solver.flow.face_values import PRESSURE, FaceValues

_MAX_REFINEMENTS = 30
#: The attribute of a KSP that may loosen its tolerance from the first solve on, where that corrects
#: a good solution; and the loosest tolerance that it then takes.
GAINS_WHAT_LACKS = "gains_what_lacks"
_LEAST_GAIN = 1e-4


class FlowSystem:
    """The saddle-point system that static condensation leaves. Collective.

    It is symmetric if the cells' matrices are. PETSc gets it scaled to a diagonal of ±1, so that no
    solver sees the user's units. Dirichlet unknowns keep their places, with rows of the identity.
    Arrays on faces have shape (faces, fields, modes).

    Attributes:
        numbering: The global numbers of the unknowns.
        fixed: On faces, whether an unknown has a Dirichlet condition.
        scale: On faces, the factor from PETSc's unknowns to ours; zero for a Dirichlet unknown.
        conductance: The flux that a unit of pressure on a face drives; shape (faces,).
        iterations: PETSc's iterations, summed over all solves.
    """

    def __init__(
        self,
        mesh: SplitMesh,
        elements: Elements,
        numbering: FaceSystem,
        groups: Sequence[CellGroup],
        conditions: FaceConditions,
    ) -> None:
        """The groups are condensed already."""
        self.mesh = mesh
        self.elements = elements
        self.numbering = numbering
        self.groups = groups
        self.darcy_groups = [group for group in groups if not group.is_brinkman]
        self.fixed = conditions.fixed
        self.iterations = 0
        self._piece_of_face = np.zeros(mesh.faces.count, int)
        self._piece_of_face[mesh.faces.of_subcell] = mesh.piece
        self.pools = ClosedPools(mesh, elements, groups, conditions)

        diagonal = abs(self._sum_on_faces(groups, lambda group: group.diagonals))
        self.conductance = diagonal[:, PRESSURE, 0]
        self._jacobi_scale = ~self.fixed / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        level_scale = self.pools.on_faces(self.pools.bed_conductance**-0.5)
        self.scale = np.where(self.pools.anchors, level_scale, self._jacobi_scale)
        self.set_conditions(conditions)

    def set_conditions(self, conditions: FaceConditions) -> None:
        """Take other boundary conditions, which must fix the same unknowns."""
        self.conditions = conditions
        if self.pools.count:
            self._pool_source = self.pools.sum_over_subcells(conditions.source)

    def matrix(
        self,
        kind: str,
        numbering: FaceSystem,
        groups: Sequence[CellGroup],
        diagonal: Floats | float = 0.0,
        symmetric: bool = True,
        only: Flags | None = None,
    ) -> Any:
        """A new PETSc matrix: the scaled sum of some groups' Schur complements and a diagonal.

        Args:
            kind: The PETSc matrix type. With closed pools it must be "aij".
            numbering: The unknowns that the matrix has: all, or a preconditioner's block.
            diagonal: On faces, before scaling. Like the Brinkman cells, it does not act on the
                level of a closed pool.
            only: For each of the mesh's cells, whether to take it; by default all are taken.
        """
        scale = self._jacobi_scale * ~self.pools.anchors
        scaled_diagonal = diagonal * scale**2 + self._dirichlet_diagonal()
        if self.pools.count:
            scaled_diagonal += self.pools.anchor_diagonal() * self.scale**2
            in_pools = [g for g in groups if self.mesh.brinkman[g.subcells[0, 0]]]
            in_ground = [g for g in groups if g not in in_pools]
            ground = self._empty_matrix(kind, numbering, in_ground, only)
            self._fill(ground, numbering, in_ground, self._jacobi_scale, 0 * scaled_diagonal, only)
            change = self.pools.change_of_basis(numbering, self._jacobi_scale, self.scale)
            matrix = self._empty_matrix(kind, numbering, in_pools, only)
            self._fill(matrix, numbering, in_pools, scale, scaled_diagonal, only)
            changed_ground = ground.ptap(change)
            matrix.axpy(1.0, changed_ground, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            for temporary in (ground, change, changed_ground):
                temporary.destroy()
        else:
            matrix = self._empty_matrix(kind, numbering, groups, only)
            self._fill(matrix, numbering, groups, scale, scaled_diagonal, only)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        return matrix

    def refill(self, matrix: Any) -> None:
        """Overwrite the whole matrix of an earlier system on this mesh. Neither system may have
        closed pools, so that both have the same sparsity."""
        assert not self.pools.count
        matrix.zeroEntries()
        diagonal = self._dirichlet_diagonal()
        self._fill(matrix, self.numbering, self.groups, self._jacobi_scale, diagonal)

    def solve(self, ksp: Any, faces: FaceValues, tolerance: float) -> None:
        """Correct the face values by iterative refinement, and let the cells follow.

        The residual comes from the cells, where it is the actual mismatch of their fluxes, and not
        from the assembled matrix. Refinement stops when the relative residual meets the tolerance,
        or when it stalls. An infinite tolerance asks for a single solve.
        """
        pools = self.pools
        usual_rtol = ksp.getTolerances()[0]
        flux_residuals: list[float] = []
        residual, right_side = self._residual()
        if ksp.getAttr(GAINS_WHAT_LACKS) and tolerance < np.inf:
            lacking = 0.1 * tolerance / (self._relative_residual(residual, faces) or 1)
            ksp.setTolerances(rtol=max(usual_rtol, min(_LEAST_GAIN, lacking)))
        while len(flux_residuals) < _MAX_REFINEMENTS:
            increment = self._solve_once(ksp, right_side)
            if pools.count:  # the levels are added apart, or their digits would swamp the rest
                levels = pools.sum_over_faces(increment * pools.anchors)
                self._add(faces, increment * ~pools.anchors)
                self._add(faces, pools.on_faces(levels))
            else:
                self._add(faces, increment)
            if tolerance == np.inf:
                break
            residual, right_side = self._residual()
            relative = self._relative_residual(residual, faces)
            flux_residual = largest(self.mesh.comm, residual[:, PRESSURE])
            has_stalled = len(flux_residuals) > 2 and flux_residual > min(flux_residuals[:-1]) / 2
            if relative <= tolerance or relative == np.inf or has_stalled:
                break
            flux_residuals.append(flux_residual)
            # An iterative solver need only gain the digits that are still lacking.
            lacking = min(0.1 ** len(flux_residuals), 0.1 * tolerance / relative)
            ksp.setTolerances(rtol=max(usual_rtol, lacking))
        ksp.setTolerances(rtol=usual_rtol)

    def face_residual(self, of_cells: Callable[[CellGroup], Floats]) -> Floats:
        """The residual of the face equations, on faces: the Neumann load plus the cells' parts,
        which `of_cells` gives for each group. It is zero for Dirichlet unknowns."""
        residual = self.conditions.load + self._sum_on_faces(self.groups, of_cells)
        floating = self.conditions.floating
        if floating.any():
            # In a floating piece the flux residuals sum to zero, but for rounding. That remainder
            # is spread in proportion to the conductance, or the pinned face would get it all.
            owned = slice(self.mesh.faces.owned)
            piece = self._piece_of_face
            flux = residual[:, PRESSURE, 0]  # a view
            sums = [
                np.bincount(piece[owned], values[owned], len(floating))
                for values in (flux, self.conductance)
            ]
            remainder, conductance = reduce(self.mesh.comm, sums)
            flux -= (floating * remainder / conductance)[piece] * self.conductance
        return residual * ~self.fixed

    def _residual(self) -> tuple[Floats, Floats]:
        """The condensed residual on faces, and the right-hand side that goes with it. In the
        latter, each closed pool's anchor has the water balance of the whole pool."""
        residual = self.face_residual(lambda group: group.condensed_residual)
        pools = self.pools
        if not pools.count:
            return residual, residual
        of_beds = self._sum_on_faces(self.darcy_groups, lambda group: group.condensed_residual)
        balances = pools.sum_over_faces(self.conditions.load + of_beds) - self._pool_source
        return residual, np.where(pools.anchors, pools.on_faces(balances), residual)

    def _relative_residual(self, residual: Floats, faces: FaceValues) -> float:
        """The residual over the terms that it is the sum of, in the worst of three maximum norms.

        It is taken as a flux, as the pressure that this flux would raise, and scaled as for PETSc,
        which covers the forces too. So tight ground counts beside a lake, and the reverse.
        """
        comm = self.mesh.comm
        terms = self._sum_on_faces(self.groups, lambda group: abs(group.condensed_residual))
        flux = residual[:, PRESSURE]
        resistance = 1 / self.conductance[:, None]
        pressure = abs(faces.high[:, PRESSURE]) + terms[:, PRESSURE] * resistance
        worst = 0.0
        for errors, sizes in (
            (flux, terms[:, PRESSURE]),
            (flux * resistance, pressure),
            (residual * self._jacobi_scale, terms * self._jacobi_scale),
        ):
            error = largest(comm, errors)
            size = largest(comm, sizes)
            worst = max(worst, error if error in (0, np.inf) else error / max(size, error))
        return worst

    def _solve_once(self, ksp: Any, right_side: Floats) -> Floats:
        scaled_right_side = self.numbering.vector(right_side * self.scale)
        scaled_solution = scaled_right_side.duplicate()
        ksp.solve(scaled_right_side, scaled_solution)
        check_converged(ksp, "flow")
        self.iterations += ksp.getIterationNumber()
        solution = self.numbering.values(scaled_solution) * self.scale
        scaled_right_side.destroy()
        scaled_solution.destroy()
        return solution

    def _add(self, faces: FaceValues, increment: Floats) -> None:
        faces.add(increment)
        for group in self.groups:
            group.back_substitute(increment)

    def _sum_on_faces(
        self, groups: Sequence[CellGroup], vectors: Callable[[CellGroup], Floats]
    ) -> Floats:
        return sum_on_faces(self.mesh, self.elements, groups, vectors)

    def _dirichlet_diagonal(self) -> Floats:
        """On faces: -1 for a fixed pressure and +1 for a fixed velocity, like their free kin."""
        signs = np.where(np.arange(self.fixed.shape[1]) == PRESSURE, -1.0, 1.0)
        return np.where(self.fixed, signs[:, None], 0.0)

    def _chosen(self, group: CellGroup, only: Flags | None) -> Ints:
        """The indices in a group of the cells that `only` selects."""
        cells = self.mesh.cell[group.subcells[:, 0]]
        return np.arange(len(cells)) if only is None else np.flatnonzero(only[cells])

    def _empty_matrix(
        self, kind: str, numbering: FaceSystem, groups: Sequence[CellGroup], only: Flags | None
    ) -> Any:
        subcells = [group.subcells[self._chosen(group, only)] for group in groups]
        return numbering.matrix(kind, [self.mesh.faces.of_subcell[each] for each in subcells])

    def _fill(
        self,
        matrix: Any,
        numbering: FaceSystem,
        groups: Sequence[CellGroup],
        scale: Floats,
        diagonal: Floats,
        only: Flags | None = None,
    ) -> None:
        """Add the groups' Schur complements, scaled on both sides, and a diagonal as it is."""
        modes = self.elements.modes
        block_numbers = numbering.blocks.ravel()
        for group in groups:
            complements = group.schur_complements
            chosen = self._chosen(group, only)
            for part in batches(len(chosen), 4 * complements[0].size):
                batch = part if only is None else chosen[part]  # a slice saves a copy
                unknowns = group.layout.face_unknowns[batch]
                factors = scale.take(unknowns)
                values = np.einsum("nij,nj,ni->nij", complements[batch], factors, factors)
                numbering.add(matrix, block_numbers[unknowns[:, ::modes] // modes], values)
        has_diagonal = (numbering.blocks >= 0) & diagonal.any(axis=2)
        has_diagonal[self.mesh.faces.owned :] = False
        if has_diagonal.any():
            blocks = diagonal[has_diagonal][:, None] * np.eye(modes)
            numbering.add(matrix, numbering.blocks[has_diagonal][:, None], blocks)
        matrix.assemble()
