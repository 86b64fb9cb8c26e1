"""A linearised implicit stage of solutes that react with each other, by static condensation.

The solutes are solved for together, so each face has the moments of all of them.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.face_solver import FaceSolver, SolverWork
from brinkflow.solver.transport.well_mixing import WoodburyCorrection

#: For solutes i and j, (φ ∂r_i/∂c_j c, q) on each subcell; shape (subcells, terms, terms).
Couplings = Mapping[tuple[int, int], Floats]


class _Factors(NamedTuple):
    """The static condensation of a group of cells, whose blocks are [[A, B], [C, D]].

    Attributes:
        dofs: Each cell's indices in the solutes' concentrations, laid end to end.
        inner, outer: The first columns of `dofs`, which are eliminated; and the rest.
        forward, backward: [A⁻¹; -C A⁻¹] and -A⁻¹B, for each cell.
    """

    dofs: Ints
    inner: Ints
    outer: Ints
    forward: Floats
    backward: Floats


class CoupledStageSolver:
    """Solves (M + γΔt A - γΔt J) c = γΔt load, where J is the reactions' Jacobian. Collective.

    Loads and concentrations have a row for each solute.

    Args:
        solutes: Each solute's A.
        couplings: J.
        options, effort: As for `FaceSolver`.
    """

    def __init__(
        self,
        solutes: Sequence[TransportCells],
        couplings: Couplings,
        gamma_dt: float,
        options: Mapping[str, str],
        effort: SolverWork,
    ) -> None:
        self._space = space = solutes[0].space
        self._solutes = solutes
        self._gamma_dt = gamma_dt
        n = len(solutes)
        groups = solutes[0].groups
        system = FaceSystem(space.faces, np.ones((space.faces.count, n), bool), space.modes)
        faces = [space.faces.of_subcell[group.subcells] for group in groups]
        matrix = system.matrix("baij", faces)
        self._factors: list[_Factors] = []
        for number, group in enumerate(groups):
            count, sides = group.subcells.shape
            size = n * group.columns.shape[1]
            inner = size - n * sides * space.modes
            dofs = np.empty((count, size), np.int32)
            offsets = space.size * np.arange(n)[:, None]
            dofs[:, self._positions(number)] = group.columns[:, None] + offsets
            forward = np.empty((count, size, inner))
            backward = np.empty((count, inner, size - inner))
            for batch in batches(count, 3 * size**2):
                condensed = self._condense(number, batch, couplings)
                blocks = system.blocks[faces[number][batch]].reshape(len(condensed), -1)
                system.add(matrix, blocks, condensed[:, inner:, :-inner])
                forward[batch] = condensed[:, :, -inner:]
                backward[batch] = -condensed[:, :inner, :-inner]
            self._factors.append(
                _Factors(dofs, dofs[:, :inner].copy(), dofs[:, inner:].copy(), forward, backward)
            )
        matrix.assemble()
        self._solver = FaceSolver(space, system, matrix, options, effort)

    def solve(self, loads: Floats, tolerance: float, least: Sequence[float]) -> Floats:
        """The solution c. `tolerance` and `least` are as for `FaceSolver.solve`."""
        c = self._solve_unmixed(loads, tolerance, least)
        if any(solute.mixing.count for solute in self._solutes):
            return c + self._woodbury.correction(c)
        return c

    def close(self) -> None:
        self._solver.destroy()

    @cached_property
    def _woodbury(self) -> WoodburyCorrection:
        mixings = [solute.mixing for solute in self._solutes]
        least = [0.0] * len(self._solutes)
        return WoodburyCorrection(mixings, lambda loads: self._solve_unmixed(loads, 1e-14, least))

    def _solve_unmixed(self, loads: Floats, tolerance: float, least: Sequence[float]) -> Floats:
        """`solve`, without what the wells' screens return to the ground."""
        space = self._space
        faces = space.faces
        right = self._gamma_dt * loads
        c = np.zeros(loads.shape)
        on_faces = c[:, : faces.count * space.modes]
        on_faces[:] = right[:, : on_faces.shape[1]]
        for factors in self._factors:
            space.kernels.multiply(factors.forward, factors.dofs, factors.inner, right, c)

        by_face = on_faces.reshape(len(c), faces.count, space.modes).transpose(1, 0, 2).copy()
        faces.combine(by_face)
        owned = by_face[: faces.owned].reshape(-1)
        self._solver.solve(owned, np.zeros(len(owned)), tolerance, None, least)
        faces.update_ghosts(by_face)
        on_faces[:] = by_face.transpose(1, 0, 2).reshape(len(c), -1)

        for factors in self._factors:
            space.kernels.multiply(factors.backward, factors.inner, factors.outer, c, c)
        return c

    def _positions(self, number: int) -> Ints:
        """The positions of each solute's unknowns in a block of the group of cells with this
        number; shape (solutes, unknowns). All inner unknowns come first, then face after face."""
        group = self._solutes[0].groups[number]
        n = len(self._solutes)
        modes = self._space.modes
        outer = group.subcells.shape[1] * modes
        inner = np.arange(n * (group.columns.shape[1] - outer)).reshape(n, -1)
        on_faces = np.arange(n * outer).reshape(-1, n, modes).transpose(1, 0, 2)
        return np.hstack([inner, inner.size + on_faces.reshape(n, -1)])

    def _condense(self, number: int, batch: slice, couplings: Couplings) -> Floats:
        """For some cells of a group, eliminate the inner unknowns from [[A, B, I], [C, D, 0]].

        Returns [[A⁻¹B, A⁻¹], [D - C A⁻¹B, -C A⁻¹]] for each cell.
        """
        space = self._space
        group = self._solutes[0].groups[number]
        positions = self._positions(number)
        n, size = positions.shape
        count = len(group.columns[batch])
        inner = size - group.subcells.shape[1] * space.modes
        cells = group.cells(batch, inner)
        blocks = np.zeros((count, n * size, n * (size + inner)))
        for i, j in {*couplings, *((i, i) for i in range(n))}:
            part = np.zeros((count, size, size + inner))  # `add_mass` expects the spare columns
            if (i, j) in couplings:
                space.cell_kernels.add_mass(cells, couplings[i, j], part)
                part *= -self._gamma_dt
            if i == j:
                solute = self._solutes[i]
                part[:, :, :size] += self._gamma_dt * solute.groups[number].operator[batch]
                space.cell_kernels.add_mass(cells, solute.space.mass, part)
            blocks[:, positions[i][:, None], positions[j]] = part[:, :, :size]
        blocks[:, : n * inner, n * size :] = np.eye(n * inner)
        return space.kernels.eliminate(blocks, n * inner)
