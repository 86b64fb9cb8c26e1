"""One implicit stage of solutes that react with each other, linearised and condensed."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.face_solver import Effort, FaceSolver
from brinkflow.solver.transport.mixing import Returns

#: For solutes i and j, (φ ∂r_i/∂c_j c, q) on each subcell; shape (subcells, terms, terms).
Couplings = Mapping[tuple[int, int], Floats]


class CoupledStage:
    """Solves (M + θA - θJ) c = θ load. Arrays have a row for each solute. Collective."""

    def __init__(
        self,
        solutes: Sequence[TransportCells],
        couplings: Couplings,
        gamma_dt: float,
        options: Mapping[str, str],
        effort: Effort,
    ) -> None:
        self._space = space = solutes[0].space
        self._solutes, self._gamma_dt, n = solutes, gamma_dt, len(solutes)
        layout = FaceSystem(space.faces, np.ones((space.faces.count, n), bool), space.modes)
        faces = [space.faces.of_subcell[group.subcells] for group in solutes[0].groups]
        matrix = layout.matrix("baij", faces)
        self._groups = []
        for number, (group, own) in enumerate(zip(solutes[0].groups, faces, strict=True)):
            (count, sides), size = group.subcells.shape, n * group.columns.shape[1]
            inner, order = size - n * sides * space.modes, self._order(number)
            places = np.empty((count, size), np.int32)
            places[:, order] = group.columns[:, None] + space.size * np.arange(n)[:, None]
            forward = np.empty((count, size, inner))
            backward = np.empty((count, inner, size - inner))
            for batch in batches(count, 3 * size**2):
                result = self._condensed(number, batch, couplings)
                blocks = layout.blocks[own[batch]].reshape(len(result), -1)
                layout.add(matrix, blocks, result[:, inner:, :-inner])
                forward[batch], backward[batch] = result[:, :, -inner:], -result[:, :inner, :-inner]
            inside, outside = places[:, :inner].copy(), places[:, inner:].copy()
            self._groups.append((places, inside, outside, forward, backward))
        matrix.assemble()
        self._solver = FaceSolver(space, layout, matrix, options, effort)

    def solve(self, loads: Floats, tolerance: float, least: Sequence[float]) -> Floats:
        """The last two are as for `FaceSolver.solve`."""
        c = self._solve_unmixed(loads, tolerance, least)
        return c + self._returns.added(c) if any(s.mixing.count for s in self._solutes) else c

    @cached_property
    def _returns(self) -> Returns:
        mixings, least = [each.mixing for each in self._solutes], [0.0] * len(self._solutes)
        return Returns(mixings, lambda loads: self._solve_unmixed(loads, 1e-14, least))

    def _solve_unmixed(self, loads: Floats, tolerance: float, least: Sequence[float]) -> Floats:
        space, faces, multiply = self._space, self._space.faces, self._space.kernels.multiply
        right, c = self._gamma_dt * loads, np.zeros(loads.shape)
        on_faces = c[:, : faces.count * space.modes]
        on_faces[:] = right[:, : on_faces.shape[1]]
        for places, inside, _, forward, _ in self._groups:
            multiply(forward, places, inside, right, c)
        values = on_faces.reshape(len(c), faces.count, space.modes).transpose(1, 0, 2).copy()
        faces.combine(values)
        owned = values[: faces.owned].reshape(-1)
        self._solver.solve(owned, np.zeros(len(owned)), tolerance, None, least)
        faces.update_ghosts(values)
        on_faces[:] = values.transpose(1, 0, 2).reshape(len(c), -1)
        for _, inside, outside, _, backward in self._groups:
            multiply(backward, inside, outside, c, c)
        return c

    def close(self) -> None:
        self._solver.destroy()

    def _order(self, number: int) -> Ints:
        """Where each solute's unknowns stand in a cell of a group: first all the inner ones, then
        those of each face in turn. Shape (solutes, unknowns)."""
        group, n, modes = self._solutes[0].groups[number], len(self._solutes), self._space.modes
        outer = group.subcells.shape[1] * modes
        inside = np.arange(n * (group.columns.shape[1] - outer)).reshape(n, -1)
        on_faces = np.arange(n * outer).reshape(-1, n, modes).transpose(1, 0, 2)
        return np.hstack([inside, inside.size + on_faces.reshape(n, -1)])

    def _condensed(self, number: int, batch: slice, couplings: Couplings) -> Floats:
        """These cells' blocks, for all solutes together, with their interiors eliminated."""
        space, group, order = self._space, self._solutes[0].groups[number], self._order(number)
        (n, size), count = order.shape, len(group.columns[batch])
        inner = size - group.subcells.shape[1] * space.modes
        cells, blocks = group.cells(batch, inner), np.zeros((count, n * size, n * (size + inner)))
        for i, j in {*couplings, *((i, i) for i in range(n))}:
            part = np.zeros((count, size, size + inner))
            if (i, j) in couplings:
                space.loops.add_mass(cells, couplings[i, j], part)
                part *= -self._gamma_dt
            if i == j:
                part[:, :, :size] += (
                    self._gamma_dt * self._solutes[i].groups[number].operator[batch]
                )
                space.loops.add_mass(cells, self._solutes[i].space.mass, part)
            blocks[:, order[i][:, None], order[j]] = part[:, :, :size]
        blocks[:, : n * inner, n * size :] = np.eye(n * inner)
        return space.kernels.eliminate(blocks, n * inner)
