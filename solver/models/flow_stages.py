"""The flow's equations in the stages of one SDIRK step."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.series import Series
from brinkflow.core.arrays import Floats
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.stage import StageHistory
from brinkflow.solver.time.sdirk import Stage
from brinkflow.solver.time.series_means import Rule, mean_rule, with_mean
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.tableaux import Tableau


@dataclass(frozen=True)
class BuoyancyInStep:
    """(ρ - ρ0) / ρ0 at a step's start, its mean over the step, and its value at the end. Each has
    Legendre coefficients, of shape (subcells, terms)."""

    start: Floats
    mean: Floats
    end: Floats

    def at(self, fraction: float) -> Floats:
        """The parabola in time that has those three, at a fraction of the step."""
        bulge = 6 * self.mean - 3 * (self.start + self.end)
        return self.start + fraction * (self.end - self.start) + fraction * (1 - fraction) * bulge


class StoredFields:
    """What a flow stores, as one array with a row for each subcell: u in H_h, and then Πp, the
    projection of p onto P^(k-1). `Flow.extra_water` follows, if there is any.

    The first two are the momentum per unit of density, and the water per unit of `storage`. Both
    factors are constant in time, and are applied in the stage's equations, to the change of u and
    Πp. That keeps the digits of a small change in a large pressure.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements) -> None:
        self._ends = np.cumsum([mesh.dim * elements.terms, elements.interior])
        self._interior_moments = slice(elements.modes, None)

    def of(self, flow: Flow) -> Floats:
        return self.joined(
            StageHistory(0, flow.velocity_dofs, self.pressure_of(flow), flow.extra_water)
        )

    def joined(self, parts: StageHistory) -> Floats:
        water = [] if parts.extra_water is None else [parts.extra_water]
        return np.column_stack([parts.velocity, parts.pressure, *water])

    def pressure_of(self, flow: Flow) -> Floats:
        """Πp; shape (subcells, interior)."""
        return flow.pressure[:, 0, self._interior_moments]

    def history(self, gamma_dt: float, fields: Floats) -> StageHistory:
        """The reverse of `joined`."""
        velocity, pressure, water = np.hsplit(fields, self._ends)
        return StageHistory(gamma_dt, velocity, pressure, water[:, 0] if water.shape[1] else None)


class FlowStages:
    """See `StageEquations`. A stage raises Diverged if the step is too long for Newton's method.

    Args:
        averaged_series: The measured series whose exact mean the step must take.
    """

    def __init__(
        self,
        solver: FlowSolver,
        tableau: Tableau,
        step: Step,
        averaged_series: list[Series],
        buoyancy: BuoyancyInStep | None,
    ) -> None:
        self._solver = solver
        self._buoyancy = buoyancy
        self._stored = StoredFields(solver.sampler.mesh, solver.sampler.elements)
        self._data_rules = _data_rules(tableau, step, averaged_series)

    def stored_mass(self, solution: Flow) -> Floats:
        return self._stored.of(solution)

    def solve_stage(self, stage: Stage) -> Flow:
        forcing = self._solver.forcings.at(*self._data_rules[stage.index])
        buoyancy = self._buoyancy.at(stage.fraction) if self._buoyancy else None
        history = self._stored.history(stage.gamma_dt, stage.stored_mass)
        return self._solver.stage(forcing, buoyancy, history, check=stage.fraction == 1)


def _data_rules(tableau: Tableau, step: Step, averaged_series: list[Series]) -> list[Rule]:
    """For each stage, the weighted times that give its data. The last has those of the step's
    end."""
    fractions, weights = tableau.matched_data
    times = [step.data_time(fraction) for fraction in fractions]
    rules = [(times, row) for row in weights[:-1].tolist()]
    rules.append(([step.data_time(1)], [1.0]))
    if mean := mean_rule(step, averaged_series):
        return with_mean(rules, tableau.weights, mean)
    return rules
