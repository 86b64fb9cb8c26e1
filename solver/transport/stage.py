"""One implicit stage, (M + θA) c = M start + θ load, condensed to the edges."""

from collections.abc import Mapping

import numpy as np

from brinkflow.casefile.expression import Floats
from brinkflow.forms import spaces
from brinkflow.solver.common.blocks import batches, eliminate
from brinkflow.solver.common.edge_system import EdgeSystem
from brinkflow.solver.transport.cells import CellGroup, TransportCells
from brinkflow.solver.transport.edge_solver import EdgeSolver, Extrapolation
from brinkflow.solver.transport.feed import Supplied

#: The error left in a solve, relative to its largest value. A budget sums it over all steps.
_ACCURACY = 2e-13


class Stage:
    """Set up once for each θ. Collective."""

    def __init__(self, cells: TransportCells, theta: float, options: Mapping[str, str]) -> None:
        self.space = space = cells.space
        self.theta, self._owned = theta, space.edges.owned * space.modes
        layout = EdgeSystem(space.edges, np.ones((space.edges.count, 1), bool), space.modes)
        edges = [space.edges.of_triangle[group.triangles] for group in cells.groups]
        matrix = layout.matrix("baij", edges)
        self._groups = []
        for group, own in zip(cells.groups, edges, strict=True):
            (count, sides), size = group.triangles.shape, group.columns.shape[1]
            inner = size - sides * space.modes
            forward, backward = (
                np.empty((count, inner, size)),
                np.empty((count, size - inner, inner)),
            )
            for batch in batches(count, 4 * size**2):
                result = self._condensed(group, batch, inner)
                layout.add(matrix, layout.blocks[own[batch], 0], result[:, inner:, :-inner])
                forward[batch] = result[:, :, -inner:].transpose(0, 2, 1)
                backward[batch] = result[:, :inner, :-inner].transpose(0, 2, 1)
            shape = (count, sides, space.dofs[group.span])
            self._groups.append((shape, space.mass[group.span], forward, backward))
        matrix.assemble()
        self.solver = EdgeSolver(space.mesh.comm, matrix, options)

    def solve(
        self, start: Floats, supplied: Supplied, history: Extrapolation | None = None
    ) -> Floats:
        guess = history.guess(start[: self._owned]) if history else start[: self._owned]
        c = self._solve(start, self.theta * supplied.load, guess, _ACCURACY)
        if history:
            history.record(c[: self._owned])
        c[self.space.first_boundary :] = supplied.boundary
        return c

    def damp(self, start: Floats) -> Floats:
        """The stage without any data, solved only as well as an error estimate needs."""
        return self._solve(start, np.zeros(len(start)), start[: self._owned], 1e-3)

    def _solve(self, start: Floats, c: Floats, guess: Floats, tolerance: float) -> Floats:
        """`c` comes as θ load, and leaves as the solution."""
        space, kernels = self.space, self.space.kernels
        for shape, mass, forward, _ in self._groups:
            kernels.condense(*shape, mass, forward, start, c)
        space.edges.combine(space.on_edges(c))
        self.solver.solve(c[: self._owned], guess, tolerance)
        space.edges.update_ghosts(space.on_edges(c))
        for shape, _, _, backward in self._groups:
            kernels.recover(*shape, backward, c)
        return c

    def _condensed(self, group: CellGroup, batch: slice, inner: int) -> Floats:
        """[[A^-1 B, A^-1], [D - C A^-1 B, -C A^-1]] for M + θA = [[A, B], [C, D]]."""
        triangles, size = group.triangles[batch], group.columns.shape[1]
        blocks = np.zeros((len(triangles), size, size + inner))
        np.multiply(group.operator[batch], self.theta, out=blocks[:, :, :size])
        numbering = spaces.primal_continuous(triangles.shape[1], self.space.degree)
        for side, places in enumerate(numbering.table[:, 0]):
            blocks[:, places[:, None], places] += self.space.mass[triangles[:, side]]
        blocks[:, :inner, size:] = np.eye(inner)
        return eliminate(self.space.kernels, blocks, inner)
