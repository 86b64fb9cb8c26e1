"""The generalised conjugate residual method, which can keep its directions between solves.

For one right-hand side it gives the iterates of GMRES with the preconditioner M on the left. A
later one starts from the best solution in the span of the directions so far, and no longer has to
find the slow modes. PETSc's own GCR takes M only on the right, and forgets its directions.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

#: Beyond so many directions, the oldest is dropped.
_MOST_DIRECTIONS = 50


class Gcr:
    """The context of a PETSc Python KSP, for one matrix A. Collective.

    Args:
        recycles: Whether to keep the directions. Otherwise each solve frees them.
    """

    def __init__(self, recycles: bool) -> None:
        self._recycles = recycles
        #: The directions z, and M A z. The latter are orthonormal.
        self._directions: list[Any] = []
        self._images: list[Any] = []

    def solve(self, ksp: Any, right: Any, x: Any) -> None:
        reasons = PETSc.KSP.ConvergedReason
        matrix, preconditioner = ksp.getOperators()[0], ksp.getPC()
        rtol, atol, _, most = ksp.getTolerances()
        residual, work = right.duplicate(), right.duplicate()
        preconditioner.apply(right, residual)
        target = max(rtol * residual.norm(), atol)
        x.zeroEntries()
        self._project(residual, x, 1.0)
        for iteration in range(most + 1):
            norm = residual.norm()
            ksp.monitor(iteration, norm)
            if not target < norm < np.inf or iteration == most:
                break
            direction, image = residual.copy(), residual.duplicate()
            matrix.mult(direction, work)
            preconditioner.apply(work, image)
            self._project(image, direction, -1.0)
            direction.scale(1 / (image.normalize() or np.nan))
            step = residual.dot(image)
            x.axpy(step, direction)
            residual.axpy(-step, image)
            self._directions.append(direction)
            self._images.append(image)
            self.forget(keep=_MOST_DIRECTIONS)
        failure = reasons.DIVERGED_MAX_IT if np.isfinite(norm) else reasons.DIVERGED_NANORINF
        has_converged = norm <= target < np.inf
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(norm)
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if has_converged else failure)
        residual.destroy()
        work.destroy()
        if not (self._recycles and has_converged):
            self.forget()

    def forget(self, keep: int = 0) -> None:
        """Free the directions, but for the latest `keep`."""
        while len(self._images) > keep:
            self._directions.pop(0).destroy()
            self._images.pop(0).destroy()

    def _project(self, vector: Any, other: Any, sign: float) -> None:
        """Make a vector orthogonal to the images, and add `sign` times the same combination of the
        directions to another."""
        if self._images:
            weights = np.asarray(vector.mDot(self._images))
            vector.maxpy(-weights, self._images)
            other.maxpy(sign * weights, self._directions)
