"""Fluxes, mean pressures and the mass balance of a computed flow."""

from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError, log
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms import simplex, spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.outlines import between_regions, on_boundaries
from brinkflow.solver.flow.accuracy import ALLOWED, likely_cause, must_balance
from brinkflow.solver.flow.data import Condition
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler


def region_sums(problem: Problem, mesh: SplitMesh, values: Floats) -> dict[str, float]:
    """Sums over each region of a value for each subcell. Collective."""
    sums = reduce(mesh.comm, np.bincount(mesh.region, values, len(problem.regions)))
    return {region.name: float(total) for region, total in zip(problem.regions, sums, strict=True)}


def measure_flow(
    problem: Problem, mesh: SplitMesh, elements: Elements, flow: Flow, imbalance: float, most: float
) -> dict[str, Any]:
    """The summary's `flow` table, given the run's worst imbalance and largest flux. Collective."""
    flux = flow.normal_velocity(mesh, elements)[:, 0] * mesh.area
    volumes = region_sums(problem, mesh, mesh.volume)
    pressures = region_sums(problem, mesh, mesh.volume * flow.pressure[:, 0, elements.modes])
    if imbalance > ALLOWED and not problem.consistent:
        log.warning(
            'The water balances only to %.1e. This is no fault of the solve: the "paper" variant '
            "does not project the source of a Brinkman region, so u·n jumps there by an amount "
            'that falls with the mesh size. The "consistent" variant balances to rounding.',
            imbalance,
        )
    return {
        **on_boundaries(problem, mesh, elements, flow),
        "interface_flux": float(
            0.0 - reduce(mesh.comm, flux[flow.interfaces.on_interface & ~mesh.brinkman].sum())
        ),
        **between_regions(problem, mesh, elements, flow, most),
        "mean_pressure": {name: pressures[name] / volumes[name] for name in volumes},
        "imbalance": imbalance,
        "unknowns": flow.unknowns,
        "iterations": flow.iterations,
    }


def check_region_budgets(problem: Problem, sampler: Sampler, budgets: dict[str, Any]) -> None:
    """The scheme conserves water, so a budget that does not close is a failed solve. Collective."""
    for name, budget in budgets.items():
        if not budget["error"] <= ALLOWED and must_balance(problem):
            raise SolveError(
                f"the water budget of region.{name} is out by {budget['error']:.1e}, where "
                f"{ALLOWED:g} is allowed. {likely_cause(problem, sampler)}"
            )


def misfit_and_flux(mesh: SplitMesh, elements: Elements, flow: Flow) -> tuple[float, float]:
    """The most water that a subcell or a face loses, and the most that crosses a face or that a
    subcell gains. Collective.

    On dual faces u·n cannot jump. On outer ones it jumps to a prescribed value.
    """
    degree, data, normal = elements.degree, flow.data, flow.normal_velocity(mesh, elements)
    points, weights = elements.cell_rule(2 * degree)
    gains = [gain for gain in (flow.leak, flow.released) if gain is not None]
    source = sum(gains, data.source[:, : elements.interior]) @ simplex.legendre(degree - 1, points)
    excess = spaces.divergence(mesh.x, elements, flow.velocity_dofs, points) - source
    in_cells = abs(excess - data.well_density()[:, None]) @ weights * mesh.volume

    jump = normal + mesh.across(normal)
    jump[mesh.outer] -= data.normal[:, : elements.modes]
    jump[data.condition == Condition.PRESSURE] = 0
    along, weights = elements.face_rule(2 * degree + 2)
    legendre = simplex.legendre(degree, along)
    on_faces = abs(jump @ legendre) @ weights * mesh.area
    dual_flows = spaces.dual_flows(mesh, elements, flow.velocity_dofs)
    gained = [gain[:, 0] * mesh.volume for gain in (data.source, *gains)]
    most = largest(mesh.comm, np.concatenate([normal[:, 0] * mesh.area, dual_flows, *gained]))
    return largest(mesh.comm, np.r_[in_cells, on_faces]), most
