"""The flow's operator, which knows the coefficients that it was assembled from."""

from collections.abc import Hashable
from dataclasses import dataclass

from brinkflow.casefile.problem import Problem
from brinkflow.solver.flow.cell_forms import FormCache
from brinkflow.solver.flow.cell_kinds import (
    CellKind,
    brinkman_kinds,
    darcy_kinds,
    split_at_membranes,
)
from brinkflow.solver.flow.equations import CoefficientSet, FlowEquations
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.flow.robin import RobinMatrices, assemble_robin_matrices
from brinkflow.solver.sampling.sampler import Sampler


@dataclass(frozen=True)
class CoefficientValues:
    """Identifies the values of some coefficients without computing them: if two of these are equal,
    so are the values.

    Attributes:
        time: The values of the coefficients' functions of time.
        state: A token for each part of the state that the coefficients depend on.
    """

    coefficients: CoefficientSet
    time: tuple[float, ...]
    state: tuple[Hashable, ...]


@dataclass(frozen=True)
class OperatorInputs:
    """What the operator is assembled from, at one time and in one state.

    Attributes:
        sampler: Evaluates the coefficients at that time and in that state.
        darcy, brinkman: Identify the values that the cells of each model use.
    """

    sampler: Sampler
    interfaces: Interfaces
    darcy: CoefficientValues
    brinkman: CoefficientValues

    def gives_same_operator(self, other: "OperatorInputs") -> bool:
        return self is other or (self.darcy == other.darcy and self.brinkman == other.brinkman)


class FlowOperator:
    """The forms of all kinds of cell with their coefficients, and the Robin matrices. Making it is
    collective.

    Attributes:
        inputs: What it was assembled from.
        kinds: The kinds of cell, with the Darcy cells first.
    """

    def __init__(
        self,
        problem: Problem,
        equations: FlowEquations,
        inputs: OperatorInputs,
        cache: FormCache,
        previous: "FlowOperator | None" = None,
    ) -> None:
        """From a `previous` operator of the same formulation, it takes over the parts whose
        coefficients have the same values. They are the very same objects."""
        self.equations = equations
        self.inputs = inputs
        self.sampler = inputs.sampler
        self.interfaces = inputs.interfaces
        self.robin_matrices: RobinMatrices
        self._darcy_kinds: list[CellKind]
        self._brinkman_kinds: list[CellKind]

        mesh, membranes = self.sampler.mesh, self.interfaces.membranes
        if previous and previous.inputs.darcy == inputs.darcy:
            self._darcy_kinds = previous._darcy_kinds
            self.robin_matrices = previous.robin_matrices
        else:
            kinds = darcy_kinds(problem, self.sampler, cache)
            self._darcy_kinds = split_at_membranes(kinds, mesh, membranes)
            self.robin_matrices = assemble_robin_matrices(problem, self.sampler, cache)
        if previous and previous.inputs.brinkman == inputs.brinkman:
            self._brinkman_kinds = previous._brinkman_kinds
        else:
            kinds = brinkman_kinds(equations.formulation, self.sampler, self.interfaces, cache)
            self._brinkman_kinds = split_at_membranes(kinds, mesh, membranes)
        self.kinds = self._darcy_kinds + self._brinkman_kinds
