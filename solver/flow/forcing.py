"""All that drives the flow at one time, as loads and conditions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.expressions.calculus import functions_of_time
from brinkflow.core.expressions.graph import evaluate
from brinkflow.core.parallel import collective
from brinkflow.forms import loads, simplex
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.conditions import FaceConditions, face_conditions
from brinkflow.solver.flow.data import FlowData, flow_data
from brinkflow.solver.flow.hydrostatic import HydrostaticReference
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.sampling.sampler import Sampler

#: Those of a step's stages are kept, for as long as the solutes' weight is being found.
_KEPT = 6


@dataclass(frozen=True)
class Forcing:
    """Per rank.

    Attributes:
        factors: 1, and the values of the data's functions of time.
        base: That of `reference`.
        force, source: As `Loads` takes them.
        leak_pressure: Its projection onto P^(k-1), less the base's; shape (subcells, interior).
    """

    factors: Floats
    data: FlowData
    reference: HydrostaticReference
    base: Floats
    conditions: FaceConditions
    force: Floats | None
    source: Floats | None
    leak_pressure: Floats | None


class Forcings:
    """Collective. What does not depend on time is worked out once.

    Attributes:
        first: That at t = 0, for the flow's start.
    """

    def __init__(
        self, problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces
    ) -> None:
        self._problem, self._sampler, self._interfaces = problem, sampler, interfaces
        # Test functions lie in P^k, so a load's projection onto P^k stands for it exactly.
        elements = sampler.elements
        self._legendre = simplex.legendre(elements.degree, elements.material_rule[0])
        data_in_time = [each for datum in problem.varying_for_flow() for each in datum.components]
        self._factors = functions_of_time(data_in_time)
        self.first = self._forcing(np.r_[1, self._key([0.0])], sampler, data, None)
        self._kept: dict[tuple[float, ...], Forcing] = {}
        if problem.flow_varies and not problem.has("storage"):
            self._kept[self._key([0.0])] = self.first

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> Forcing:
        """In a run in time: that of one time, or a weighted mean. Equal data give one object."""
        problem, key = self._problem, self._key(times, weights)
        if key not in self._kept:
            if len(self._kept) == _KEPT:
                del self._kept[next(iter(self._kept))]
            sampler = self._sampler.at(times, weights)
            data = flow_data(problem, sampler, True, self.first.data)
            factors = np.r_[1, self._values(times) @ weights]
            self._kept[key] = self._forcing(factors, sampler, data, self.first)
        return self._kept[key]

    def force_load(self, density: Floats) -> Floats:
        """(f, v), for the Legendre coefficients of f; shape (subcells, terms, dim)."""
        return self._force(self._sampler.mesh.everywhere, self._legendre.T @ density)

    def _values(self, times: Sequence[float]) -> Floats:
        return np.array(evaluate(self._factors, {"t": np.array(times)})).reshape(-1, len(times))

    def _key(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> tuple[float, ...]:
        values = self._values(times)
        if (values == values[:, :1]).all():
            return tuple(values[:, 0].tolist())
        return (*values.ravel().tolist(), *weights)

    @cached_property
    def _force(self) -> Load:
        return Load(self._sampler.mesh, loads.force, self._sampler.elements)

    @cached_property
    def _source(self) -> Load:
        return Load(self._sampler.mesh, loads.source, self._sampler.elements)

    def _forcing(
        self, factors: Floats, sampler: Sampler, data: FlowData, earlier: Forcing | None
    ) -> Forcing:
        problem, mesh = self._problem, sampler.mesh
        if earlier and not (problem.varies("force") or problem.varies("pressure")):
            reference, base = earlier.reference, earlier.base
        else:
            base = (reference := HydrostaticReference(problem, sampler)).base()
        force, source, leak_pressure = earlier.force if earlier else None, None, None
        if problem.varies("force") or (problem.has("force") and not earlier):
            with collective(mesh.comm):
                rule_degree = sampler.rule_degree("force", "conductivity")
                projected = sampler.project(reference.remaining_force, mesh.everywhere, rule_degree)
            force = self.force_load(projected)
        if problem.has("source") or problem.wells:
            coefficients = data.source.copy()
            coefficients[~mesh.brinkman, sampler.elements.interior :] = 0  # div BDM_k is P^(k-1)
            density = coefficients @ self._legendre + data.well_density()[:, None]
            source = self._source(mesh.everywhere, -density)
        if problem.has("leakance"):
            leak_pressure = projected_pressure(sampler, "leak_pressure")
            leak_pressure -= base[:, sampler.elements.modes :]
        conditions = face_conditions(problem, sampler, data, self._interfaces, reference)
        return Forcing(factors, data, reference, base, conditions, force, source, leak_pressure)


def projected_pressure(sampler: Sampler, name: str) -> Floats:
    """Πp of one of the regions' quantities; shape (subcells, interior). Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    points, weights = elements.material_rule
    with collective(mesh.comm):
        values = sampler.material(name, mesh.everywhere)[..., 0]
    moments = (values - values[:, :1]) @ (simplex.legendre(elements.degree - 1, points) * weights).T
    moments[:, 0] += values[:, 0]
    return np.asarray(moments)
