"""The data of one solve: an implicit stage of a time step, or a steady flow."""

from dataclasses import dataclass, replace

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.solver.flow.conditions import FaceConditions
from brinkflow.solver.flow.data import FlowData
from brinkflow.solver.flow.face_values import PRESSURE
from brinkflow.solver.flow.forcing import Forcing, constant_source_load
from brinkflow.solver.flow.loads import Loads
from brinkflow.solver.flow.open_boundaries import InflowWeights, OpenBoundaries
from brinkflow.solver.flow.robin import RobinMatrices, RobinTerm

#: A steady flow is a stage with this `gamma_dt`, in which the time derivatives vanish.
STEADY = np.inf


@dataclass(frozen=True)
class StageHistory:
    """What an implicit stage knows of the past. It replaces x_t by (x - x_start) / `gamma_dt`.

    Attributes:
        gamma_dt: The step's length times the diagonal entry of the method's tableau.
        velocity: u_start, by its degrees of freedom in H_h; shape (subcells, dim terms).
        pressure: Πp_start, the projection of p onto P^(k-1); shape (subcells, interior).
        extra_water: As in `Flow`, at the start.
    """

    gamma_dt: float
    velocity: Floats
    pressure: Floats
    extra_water: Floats | None = None


@dataclass(frozen=True)
class StageProblem:
    """The loads and the boundary conditions of one solve. `gamma_dt` is as in `StageHistory`, or
    `STEADY`."""

    loads: Loads
    conditions: FaceConditions
    gamma_dt: float

    @property
    def is_steady(self) -> bool:
        return self.gamma_dt == STEADY

    def differs_only_in_inertia(self, other: "StageProblem") -> bool:
        """Whether both problems are steady, and share all data but those of the inertia."""
        return (
            self.is_steady
            and other.is_steady
            and self.conditions is other.conditions
            and self.loads.force is other.loads.force
            and self.loads.source is other.loads.source
            and self.loads.offset is other.loads.offset
            and self.loads.robin_terms is other.loads.robin_terms
        )


def stage_problem(
    forcing: Forcing,
    robin: RobinMatrices,
    past: StageHistory | None,
    force: Floats | None,
    weight_pressure: float,
) -> StageProblem:
    """The problem without inertia, which is steady if there is no `past`.

    `force` takes the place of the forcing's own. It and `weight_pressure` are as in `Loads`.
    """
    robin_terms = _steady_robin_terms(forcing, robin)
    if past and robin.storage is not None:
        start = forcing.reference.unless_rounding(
            past.pressure - forcing.reference_pressure[:, robin.inside]
        )
        robin_terms.append(RobinTerm(robin.inside, robin.storage / past.gamma_dt, start))
    loads = Loads(
        force=force,
        source=forcing.source,
        offset=forcing.reference.offset,
        robin_terms=tuple(robin_terms),
        weight_pressure=weight_pressure,
        datum=forcing.reference_pressure,
    )
    return StageProblem(loads, forcing.conditions, past.gamma_dt if past else STEADY)


def homogeneous_problem(
    forcing: Forcing,
    robin: RobinMatrices,
    past: StageHistory,
    source: Floats | None,
    raised: Flags | None = None,
) -> StageProblem:
    """The problem without inertia in which the forcing's loads and boundary values are all zero.

    Only the `past` drives it, and a `source` that is constant on each subcell, if one is given.
    So does a boundary pressure of 1 on the faces of the subcells that are `raised`.
    """
    mesh, elements = forcing.operator.sampler.mesh, forcing.operator.sampler.elements
    conditions = replace(
        forcing.conditions,
        values=np.zeros_like(forcing.conditions.values),
        load=np.zeros_like(forcing.conditions.load),
        source=np.zeros(mesh.count) if source is None else source * mesh.volume,
    )
    robin_terms = [term.homogeneous() for term in _steady_robin_terms(forcing, robin)]
    if raised is not None:
        conditions.values[mesh.faces.of_subcell[raised], PRESSURE, 0] = 1
        conditions.values[:] *= conditions.fixed
        for term in (each for each in robin_terms if each.is_on_face):
            term.outside_pressure[raised, 0] = 1
    if robin.storage is not None and past.gamma_dt != STEADY:
        robin_terms.append(RobinTerm(robin.inside, robin.storage / past.gamma_dt, past.pressure))
    load = None if source is None else constant_source_load(mesh, elements, source)
    loads = Loads(source=load, robin_terms=tuple(robin_terms))
    return StageProblem(loads, conditions, past.gamma_dt)


def with_inertia(
    stage: StageProblem,
    open_boundaries: OpenBoundaries,
    data: FlowData,
    density: float,
    start_velocity: Floats | None,
    convection_factor: float,
    weights: InflowWeights,
) -> StageProblem:
    """The problem plus density ((u - start_velocity) / gamma_dt + convection_factor u·∇u).

    A steady problem needs no `start_velocity`. Collective.
    """
    mesh = open_boundaries.mesh
    if start_velocity is None:
        start_velocity = np.zeros((mesh.count, mesh.dim * open_boundaries.elements.terms))
    convected_density = convection_factor * density
    coefficients = {
        "start": start_velocity,
        "mass_coefficient": np.full(mesh.count, density / stage.gamma_dt),
        "density": convected_density * (1 - weights.convection_loss),
        "open_density": convected_density * open_boundaries.is_open,
        "entering": open_boundaries.entering_velocity(data),
        "backflow": weights.backflow,
    }
    return replace(stage, loads=replace(stage.loads, inertia=coefficients))


def _steady_robin_terms(forcing: Forcing, robin: RobinMatrices) -> list[RobinTerm]:
    """The terms of conductance and of leakage, as far as the case has them."""
    reference = forcing.reference
    terms = []
    if robin.conductance is not None:
        terms.append(RobinTerm(robin.on_face, robin.conductance, reference.boundary_pressure))
    if robin.leakance is not None and forcing.leak_pressure is not None:
        leak_pressure = reference.unless_rounding(forcing.leak_pressure)
        terms.append(RobinTerm(robin.inside, robin.leakance, leak_pressure))
    return terms
