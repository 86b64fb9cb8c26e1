"""The linear system of one Newton iteration for all solutes, and how a reacting stage can fail."""

from collections.abc import Mapping, Sequence

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.solver.algebra.options import MumpsError
from brinkflow.solver.time.model import IllConditioned, StepFailed
from brinkflow.solver.transport.coupled_stage import CoupledStageSolver
from brinkflow.solver.transport.face_solver import SolverWork
from brinkflow.solver.transport.operators import TransportOperator
from brinkflow.solver.transport.reactions import AtPoints, Jacobian, Reactions
from brinkflow.solver.transport.stage import STIFF

#: The `LinearizedStage.stiffness` up to which one solve is accurate enough, without refinement.
UNREFINED = 10


class ReactionFailed(StepFailed):
    """A step too long for a solute's reaction.

    Attributes:
        severity: A value for each of `Reactions.subcells`, which is largest where the trouble is.
    """

    def __init__(self, solute: int, severity: Floats) -> None:
        self.solute = solute
        self.severity = severity


class TooStiff(ReactionFailed, IllConditioned):
    """A step so long that rounding hides a solute's storage term, and iterative refinement does not
    converge."""


class LinearizedStage:
    """Solves (M + γΔt A - γΔt J) c = γΔt load, where J is the reactions' Jacobian. Collective.

    The matrix is block lower triangular in `Reactions.groups`, so the groups are solved for one
    after another, by forward substitution.

    Attributes:
        is_stiff: Whether the transport alone is so stiff that a solve needs iterative refinement.
        stiffness: γΔt times the rate of the fastest reaction; or if that is more, the transport's
            stiffness, scaled so that refinement is needed above `UNREFINED` for either.
    """

    def __init__(
        self,
        operators: Sequence[TransportOperator],
        reactions: Reactions,
        gamma_dt: float,
        jacobian: Jacobian,
        options: Mapping[str, str],
        effort: SolverWork,
    ) -> None:
        self._operators = operators
        self._reactions = reactions
        self.gamma_dt = gamma_dt
        self.jacobian = jacobian
        of_transport = gamma_dt * max(each.cells.fastest_rate for each in operators) / STIFF
        self.stiffness = max(gamma_dt * reactions.fastest(jacobian), UNREFINED * of_transport)
        self.is_stiff = of_transport > 1
        #: For each group whose diagonal block of J is not zero. The others use their own solver.
        self._solvers: dict[tuple[int, ...], CoupledStageSolver] = {}
        for group in reactions.groups:
            couplings = {
                (row, column): reactions.coupling(jacobian[i, j])
                for row, i in enumerate(group)
                for column, j in enumerate(group)
                if (i, j) in jacobian
            }
            if couplings:
                cells = [operators[i].cells for i in group]
                solver = CoupledStageSolver(cells, couplings, gamma_dt, options, effort)
                self._solvers[group] = solver

    def solve(
        self, loads: Mapping[int, Floats], tolerance: float, least: Sequence[float]
    ) -> tuple[dict[int, Floats], AtPoints]:
        """The c of each solute that has a load, and J c at the reactions' points.

        Args:
            tolerance, least: As for `FaceSolver.solve`; `least` has an entry for each solute.
        """
        reactions = self._reactions
        solution = {}
        Jc = {i: np.zeros(reactions.weights.shape) for i in reactions.reacting}
        for group in reactions.groups:
            if group[0] not in loads:
                continue
            right = [reactions.load(Jc[i], loads[i]) if i in Jc else loads[i] for i in group]
            solved = self._solve_group(group, right, tolerance, [least[i] for i in group])
            for j, c in zip(group, solved, strict=True):
                solution[j] = c
                if j in reactions.named:
                    values = reactions.values(c)
                    for i in Jc:
                        if (i, j) in self.jacobian:
                            Jc[i] += self.jacobian[i, j] * values
        return solution, Jc

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()

    def _solve_group(
        self, group: tuple[int, ...], loads: list[Floats], tolerance: float, least: list[float]
    ) -> Floats:
        if group not in self._solvers:  # then it is a single solute
            solver = self._operators[group[0]].stage_solvers[self.gamma_dt]
            zero = np.zeros_like(loads[0])
            return solver.solve(zero, loads[0], zero, tolerance, None, least[0])[None]
        try:
            return self._solvers[group].solve(np.array(loads), tolerance, least)
        except MumpsError:
            raise
        except SolveError:  # a reaction has made the matrix singular, which a shorter step cures
            speeds = self._reactions.speeds(self.jacobian)
            raise ReactionFailed(*self._reactions.worst_solute(speeds)) from None
