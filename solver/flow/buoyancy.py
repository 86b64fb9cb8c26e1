"""The weight that solutes add to the water, in the Boussinesq approximation."""

from collections.abc import Hashable, Mapping, Sequence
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

#: A relative change of the buoyancy below this is rounding.
_ROUNDING = 1e-12
#: One below this is the solvers' own error, if the Picard iteration has stalled there.
_SOLVER_ERROR = 1e-8


class Buoyancy:
    """Computes the buoyancy (ρ - ρ0) / ρ0 from the concentrations. Collective.

    A buoyancy is given by its Legendre coefficients in P^k; shape (subcells, terms).

    Attributes:
        solutes: The indices of the solutes on which the density depends.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        assert problem.fluid.buoyancy is not None
        self._mesh = sampler.mesh
        self._elements = elements = sampler.elements
        [self._law] = problem.fluid.buoyancy.components
        self.solutes = sorted(solutes_in(self._law))
        self._regions_of_solute = {
            index: problem.for_solute(problem.solutes[index]).regions for index in self.solutes
        }
        points, weights = elements.material_rule
        self._basis = elements.basis(points)
        self._legendre = simplex.legendre(elements.degree, points)
        self._to_legendre = (self._legendre * weights).T
        self._volume = float(reduce(self._mesh.comm, self._mesh.volume.sum()))

    def initial(self) -> Floats:
        """The buoyancy of the initial concentrations."""
        mesh = self._mesh
        concentrations = {}
        for index, regions in self._regions_of_solute.items():
            sampler = Sampler(regions, mesh, self._elements)
            with collective(mesh.comm):
                initial = partial(sampler.inside, "initial")
                projected = sampler.project(
                    initial, mesh.everywhere, sampler.rule_degree("initial")
                )
            concentrations[index] = projected[..., 0] @ self._legendre
        return self._from_point_values(concentrations)

    def of(self, fields: Mapping[int, Floats] | Sequence[Floats]) -> Floats:
        """The buoyancy of concentrations in the scalar basis, each of shape (subcells, terms)."""
        return self._from_point_values({j: fields[j] @ self._basis.T for j in self.solutes})

    def norm(self, fields: Floats) -> float:
        """The root mean square of a buoyancy. For a stack of them, the squares are summed."""
        squares = (fields**2).sum(axis=-1) @ self._mesh.volume
        return float(np.sqrt(reduce(self._mesh.comm, squares.sum()) / self._volume))

    def spread(self, field: Floats) -> float:
        """The standard deviation of a buoyancy: the `norm` of its difference from its mean."""
        deviation = field.copy()
        deviation[:, 0] -= reduce(self._mesh.comm, self._mesh.volume @ field[:, 0]) / self._volume
        return self.norm(deviation)

    def is_rounding(self, residuals: Sequence[float], field: Floats) -> bool:
        """Whether a Picard iteration for this buoyancy has reached the solvers' own error.

        `residuals` are the norms of its residuals so far. A flow balances only so well, and that
        shows in the solutes, so the iteration may stall short of the last digit.
        """
        has_stalled = residuals[-1] > min(residuals[:-1], default=np.inf) / 2
        # Rounding goes by the law's terms. With a temperature in kelvin they dwarf the field.
        size = self.norm(field) + float(np.fmin(abs(without_solutes(self._law).value), 1))
        return residuals[-1] <= (_SOLVER_ERROR if has_stalled else _ROUNDING) * size

    def _from_point_values(self, concentrations: Mapping[int, Floats]) -> Floats:
        """The buoyancy, from concentrations at the points of the material rule. Where one dips
        below zero and the law has no value there, it counts as zero."""
        symbols: dict[Hashable, Floats] = {Concentration(j): c for j, c in concentrations.items()}
        [values] = evaluate([self._law], symbols)
        if not np.isfinite(values).all():
            [clipped] = evaluate([self._law], {name: c.clip(0) for name, c in symbols.items()})
            values = np.where(np.isfinite(values), values, clipped)
        if largest(self._mesh.comm, values) == np.inf:
            place = self._mesh.somewhere_in(~np.isfinite(values).all(axis=1))
            raise SolveError(
                f"fluid.density has no finite value for the concentrations at {place}. Correct it."
            )
        return values @ self._to_legendre
