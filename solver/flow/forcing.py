"""All that drives the flow at one time, as load vectors and boundary conditions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brinkflow.casefile.coefficient import Dependence
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.expressions.calculus import functions_of_time
from brinkflow.core.expressions.graph import Expression, evaluate
from brinkflow.core.parallel import collective
from brinkflow.forms import loads, simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.conditions import FaceConditions, face_conditions
from brinkflow.solver.flow.data import FlowData, flow_data, initial_flow_data
from brinkflow.solver.flow.equations import CoefficientSet, FlowEquations
from brinkflow.solver.flow.flow_operator import CoefficientValues, OperatorInputs
from brinkflow.solver.flow.hydrostatic import HydrostaticReference
from brinkflow.solver.flow.interfaces import Interfaces, find_interfaces
from brinkflow.solver.sampling.sampler import Sampler

#: So many forcings are cached: enough for a step's stages, which a Picard iteration repeats.
_CACHE_SIZE = 6
#: The parts of a run's state that a coefficient may depend on.
_STATE = ~(Dependence.PLACE | Dependence.TIME)


@dataclass(frozen=True)
class Forcing:
    """The flow's loads and boundary values at one time, or their mean over some times. Per rank.

    Attributes:
        factors: 1, and then the values of the functions of time in the loads' coefficients.
        sampler: Evaluates coefficients at that time.
        operator: What the matrix is assembled from at that time.
        reference: The hydrostatic reference pressure, to which all pressures here are relative.
        reference_pressure: Its values, in the scalar basis; shape (subcells, terms).
        force, source: The load vectors (f, v) and -(f, q) of each subcell, or None for zeros.
        leak_pressure: Its projection onto P^(k-1); shape (subcells, interior).
    """

    factors: Floats
    sampler: Sampler
    operator: OperatorInputs
    data: FlowData
    reference: HydrostaticReference
    reference_pressure: Floats
    conditions: FaceConditions
    force: Floats | None
    source: Floats | None
    leak_pressure: Floats | None


class LoadAssembler:
    """Assembles each subcell's load vectors. Collective.

    Densities are given by their Legendre coefficients in P^k. The test functions lie in P^k, so
    that projection gives the exact load.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements) -> None:
        self._mesh = mesh
        self._elements = elements
        self._legendre = simplex.legendre(elements.degree, elements.material_rule[0])

    def force(self, density: Floats) -> Floats:
        """(f, v), for f of shape (subcells, terms, dim)."""
        return self._force_form(self._mesh.everywhere, self._legendre.T @ density)

    def source(self, data: FlowData) -> Floats:
        """-(f, q), for the regions' sources and the wells together."""
        coefficients = data.source.copy()
        coefficients[~self._mesh.brinkman, self._elements.interior :] = 0  # div BDM_k is P^(k-1)
        density = coefficients @ self._legendre + data.well_density()[:, None]
        return self._source_form(self._mesh.everywhere, -density)

    @cached_property
    def _force_form(self) -> Load:
        return Load(self._mesh, loads.force, self._elements)

    @cached_property
    def _source_form(self) -> Load:
        return Load(self._mesh, loads.source, self._elements)


def constant_source_load(mesh: SplitMesh, elements: Elements, source: Floats) -> Floats:
    """-(f, q), for a source f that is constant on each subcell; shape (subcells, terms)."""
    is_mean = np.arange(elements.terms) == elements.modes
    return -np.outer(source * mesh.volume, is_mean)


class Forcings:
    """Gives the `Forcing` of any time. Each part of it is renewed only if its coefficients depend
    on something that has changed. Collective.

    Attributes:
        first: The forcing at t = 0, from which the flow starts.
    """

    def __init__(
        self,
        problem: Problem,
        equations: FlowEquations,
        sampler: Sampler,
        data: FlowData,
        interfaces: Interfaces,
        assembler: LoadAssembler,
    ) -> None:
        """`data` and `interfaces` are those of t = 0."""
        self._problem = problem
        self._equations = equations
        self._sampler = sampler
        self._assembler = assembler
        in_time = problem.time_dependent_flow_data()
        self._load_functions = functions_of_time([c for each in in_time for c in each.components])
        self._operator_depends_on = equations.darcy.depends_on | equations.brinkman.depends_on
        #: For each part of the state, an object that is replaced whenever that part changes.
        self._state_tokens = {part: object() for part in _STATE}
        self._start(data, interfaces)

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> Forcing:
        """The forcing of one time of a run, or the weighted mean of several. Times at which all
        data have the same values give the same object."""
        key = self._cache_key(times, weights)
        if key not in self._cache:
            if len(self._cache) == _CACHE_SIZE:
                del self._cache[next(iter(self._cache))]
            self._cache[key] = self._later_forcing(times, weights)
        return self._cache[key]

    def set_state(self, sampler: Sampler, changed: Dependence) -> None:
        """As `FlowSolver.set_state`."""
        self._sampler = sampler
        for part in changed & _STATE:
            self._state_tokens[part] = object()
        if changed & _STATE & (self._operator_depends_on | self._equations.loads.depends_on):
            data = initial_flow_data(self._problem, sampler)
            self._start(data, find_interfaces(self._problem, sampler, data))

    def _start(self, data: FlowData, interfaces: Interfaces) -> None:
        """Make `first`, and forget all other forcings."""
        factors = np.r_[1, _values_at(self._load_functions, [0.0])[:, 0]]
        operator = self._operator_inputs(self._sampler, interfaces, [0.0], [1.0])
        self.first = self._forcing(factors, operator, self._sampler, data, None)
        self._cache: dict[Hashable, Forcing] = {}
        # With storage, the first forcing may be that of a steady flow, in which storage is idle.
        if self._problem.flow_varies and not self._equations.has_storage:
            self._cache[self._cache_key([0.0], [1.0])] = self.first

    def _later_forcing(self, times: Sequence[float], weights: Sequence[float]) -> Forcing:
        problem = self._problem
        sampler = self._sampler.at(times, weights)
        factors = np.r_[1, _values_at(self._load_functions, times) @ weights]
        if Dependence.TIME in self._operator_depends_on:
            # The loads use the materials too, so nothing of the first forcing is of use.
            data = flow_data(problem, sampler, has_storage=True)
            interfaces = find_interfaces(problem, sampler, data)
            operator = self._operator_inputs(sampler, interfaces, times, weights)
            return self._forcing(factors, operator, sampler, data, None)
        data = flow_data(problem, sampler, has_storage=True, earlier=self.first.data)
        return self._forcing(factors, self.first.operator, sampler, data, self.first)

    def _cache_key(self, times: Sequence[float], weights: Sequence[float]) -> Hashable:
        functions = [
            *self._load_functions,
            *self._equations.darcy.functions_of_time,
            *self._equations.brinkman.functions_of_time,
        ]
        return _time_key(functions, times, weights)

    def _operator_inputs(
        self,
        sampler: Sampler,
        interfaces: Interfaces,
        times: Sequence[float],
        weights: Sequence[float],
    ) -> OperatorInputs:
        def values_of(coefficients: CoefficientSet) -> CoefficientValues:
            time = _time_key(coefficients.functions_of_time, times, weights)
            state = tuple(self._state_tokens[part] for part in coefficients.depends_on & _STATE)
            return CoefficientValues(coefficients, time, state)

        darcy = values_of(self._equations.darcy)
        brinkman = values_of(self._equations.brinkman)
        return OperatorInputs(sampler, interfaces, darcy, brinkman)

    def _forcing(
        self,
        factors: Floats,
        operator: OperatorInputs,
        sampler: Sampler,
        data: FlowData,
        earlier: Forcing | None,
    ) -> Forcing:
        """The forcing at the sampler's time. What is constant in time comes from `earlier`."""
        problem = self._problem
        mesh, elements = sampler.mesh, sampler.elements
        if earlier and not (problem.varies("force") or problem.varies("pressure")):
            reference = earlier.reference
            reference_pressure = earlier.reference_pressure
        else:
            reference = HydrostaticReference(problem, sampler)
            reference_pressure = reference.pressure()

        force = None
        if earlier and not problem.varies("force"):
            force = earlier.force
        elif problem.has("force"):
            with collective(mesh.comm):
                rule_degree = sampler.rule_degree("force", "conductivity")
                density = sampler.project(reference.unbalanced_force, mesh.everywhere, rule_degree)
            force = self._assembler.force(density)

        source = None
        if problem.has("source") or problem.wells:
            is_constant = not problem.varies("source") and not data.floating.any()
            is_constant &= not any(Dependence.TIME in w.rate.depends_on for w in problem.wells)
            if earlier and is_constant and not earlier.data.floating.any():
                source = earlier.source
            else:
                source = self._assembler.source(data)

        leak_pressure = None
        if problem.has("leakance"):
            leak_pressure = (
                projected_pressure(sampler, "leak_pressure")
                - reference_pressure[:, elements.modes :]
            )

        conditions = face_conditions(
            self._equations.formulation,
            mesh,
            elements,
            data,
            operator.interfaces,
            reference.boundary_pressure,
        )
        return Forcing(
            factors,
            sampler,
            operator,
            data,
            reference,
            reference_pressure,
            conditions,
            force,
            source,
            leak_pressure,
        )


def _values_at(functions: Sequence[Expression], times: Sequence[float]) -> Floats:
    """The values of some functions of time; shape (functions, times)."""
    return np.array(evaluate(functions, {"t": np.array(times)})).reshape(-1, len(times))


def _time_key(
    functions: Sequence[Expression], times: Sequence[float], weights: Sequence[float]
) -> tuple[float, ...]:
    """Numbers that determine the weighted mean, over these times, of any expression in these
    functions of time. If the functions are the same at all the times, the weights do not matter."""
    values = _values_at(functions, times)
    if (values == values[:, :1]).all():
        return tuple(values[:, 0].tolist())
    return (*values.ravel().tolist(), *weights)


def projected_pressure(sampler: Sampler, key: str) -> Floats:
    """Πp, the projection onto P^(k-1) of the regions' pressure of this key, as Legendre
    coefficients; shape (subcells, interior). A constant stays exact. Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    points, weights = elements.material_rule
    with collective(mesh.comm):
        values = sampler.material(key, mesh.everywhere)[..., 0]
    to_legendre = (simplex.legendre(elements.degree - 1, points) * weights).T
    coefficients = (values - values[:, :1]) @ to_legendre
    coefficients[:, 0] += values[:, 0]
    return np.asarray(coefficients)
