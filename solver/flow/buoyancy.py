"""The weight that solutes add to the water."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from brinkflow.casefile.density import without_solutes
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.expressions.graph import Concentration, evaluate, solutes_in
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import simplex
from brinkflow.solver.sampling.sampler import Sampler

#: The shares of a weight that its errors surely come to, and that they may.
_ROUNDING, _STALLED = 1e-12, 1e-8


class Buoyancy:
    """Gives (ρ - ρ0) / ρ0 as Legendre coefficients, of shape (subcells, terms). Collective.

    Attributes:
        solutes: The numbers of those that the density names.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        assert problem.fluid.buoyancy is not None
        self._problem, self._mesh, self._elements = problem, sampler.mesh, sampler.elements
        self._law = problem.fluid.buoyancy.components
        self.solutes = sorted(solutes_in(*self._law))
        points, weights = self._elements.material_rule
        self._basis, self._legendre = (
            self._elements.basis(points),
            simplex.legendre(problem.degree, points),
        )
        self._moments = (self._legendre * weights).T
        self._volume = float(reduce(self._mesh.comm, self._mesh.volume.sum()))

    def initial(self) -> Floats:
        mesh, values = self._mesh, {}
        for j in self.solutes:
            own = Sampler(self._problem.views()[j].regions, mesh, self._elements)
            with collective(mesh.comm):
                c = own.project(
                    partial(own.inside, "initial"), mesh.everywhere, own.rule_degree("initial")
                )
            values[j] = c[..., 0] @ self._legendre
        return self._of_values(values)

    def of(self, fields: Mapping[int, Floats] | Sequence[Floats]) -> Floats:
        """For concentrations in the scalar basis, each of shape (subcells, terms)."""
        return self._of_values({j: fields[j] @ self._basis.T for j in self.solutes})

    def norm(self, fields: Floats) -> float:
        """The root mean square, of one such field or of several together."""
        squares = (fields**2).sum(axis=-1) @ self._mesh.volume
        return float(np.sqrt(reduce(self._mesh.comm, squares.sum()) / self._volume))

    def _size(self, field: Floats) -> float:
        """That of the terms whose rounding a field holds. A temperature in kelvin makes them far
        larger than the field."""
        clean = without_solutes(self._law[0]).value
        return self.norm(field) + float(np.fmin(abs(clean), 1))

    def is_rounding(self, gaps: Sequence[float], field: Floats) -> bool:
        """Whether the last of some turns' gaps, the norms of what they left of this weight, is the
        solves' own error. A flow balances only so well, and that shows in the solutes. So turns
        may stall short of the last digit."""
        has_stalled = gaps[-1] > min(gaps[:-1], default=np.inf) / 2
        return gaps[-1] <= (_STALLED if has_stalled else _ROUNDING) * self._size(field)

    def spread(self, field: Floats) -> float:
        """The norm of a field less its mean."""
        mean = reduce(self._mesh.comm, self._mesh.volume @ field[:, 0]) / self._volume
        return self.norm(field - mean * np.eye(field.shape[1])[0])

    def _of_values(self, values: Mapping[int, Floats]) -> Floats:
        """Where a polynomial dips below zero and the law has no value, it sees zero."""
        [found] = evaluate(self._law, {Concentration(j): c for j, c in values.items()})
        if not np.isfinite(found).all():
            [at_zero] = evaluate(
                self._law, {Concentration(j): c.clip(0) for j, c in values.items()}
            )
            found = np.where(np.isfinite(found), found, at_zero)
        if largest(self._mesh.comm, found) == np.inf:
            place = self._mesh.somewhere_in(~np.isfinite(found).all(axis=1))
            raise SolveError(
                f"fluid.density has no finite value for the concentrations at {place}. Correct it."
            )
        return found @ self._moments
