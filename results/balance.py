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
from brinkflow.results.outlines import boundary_tables, region_tables
from brinkflow.solver.flow.accuracy import MAX_RELATIVE_ERROR, likely_cause, must_balance
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler


def region_sums(problem: Problem, mesh: SplitMesh, values: Floats) -> dict[str, float]:
    """The sum over each region, by its name, of a value for each subcell. Collective."""
    sums = reduce(mesh.comm, np.bincount(mesh.region, values, len(problem.regions)))
    return {region.name: float(total) for region, total in zip(problem.regions, sums, strict=True)}


def measure_flow(
    problem: Problem,
    mesh: SplitMesh,
    elements: Elements,
    flow: Flow,
    imbalance: float,
    largest_flux: float,
) -> dict[str, Any]:
    """The summary's `flow` table. `imbalance` and `largest_flux` are the greatest of the whole
    run. Collective."""
    outflow = flow.normal_velocity(mesh, elements)[:, 0] * mesh.area
    on_ground_side = flow.interfaces.on_interface & ~mesh.brinkman
    into_ground = 0.0 - reduce(mesh.comm, outflow[on_ground_side].sum())  # never -0
    volumes = region_sums(problem, mesh, mesh.volume)
    pressures = region_sums(problem, mesh, mesh.volume * flow.pressure[:, 0, elements.modes])
    if imbalance > MAX_RELATIVE_ERROR and not problem.consistent:
        log.warning(
            'The water balances only to %.1e. This is no fault of the solve: the "paper" variant '
            "does not project the source of a Brinkman region, so u·n jumps there by an amount "
            'that falls with the mesh size. The "consistent" variant balances to rounding.',
            imbalance,
        )
    leak_flux = {}
    if flow.leak is not None:
        leaving = region_sums(problem, mesh, 0.0 - flow.leak[:, 0] * mesh.volume)
        leak_flux = {r.name: leaving[r.name] for r in problem.regions if "leakance" in r.values}
    lakes = [problem.boundaries[number].name for number in problem.free_surfaces]
    return {
        **boundary_tables(problem.boundaries, mesh, elements, flow),
        "interface_flux": float(into_ground),
        **region_tables(problem.regions, mesh, elements, flow, largest_flux),
        "leak_flux": leak_flux,
        "level": dict(zip(lakes, flow.levels.tolist(), strict=True)),
        "mean_pressure": {name: pressures[name] / volumes[name] for name in volumes},
        "imbalance": imbalance,
        "unknowns": flow.unknowns,
        "iterations": flow.iterations,
    }


def check_region_budgets(problem: Problem, sampler: Sampler, budgets: dict[str, Any]) -> None:
    """Raise SolveError if a region's water budget does not close. The scheme conserves water, so
    the solve has then failed. Collective."""
    for name, budget in budgets.items():
        if not budget["error"] <= MAX_RELATIVE_ERROR and must_balance(problem):
            raise SolveError(
                f"the water budget of region.{name} is out by {budget['error']:.1e}, where "
                f"{MAX_RELATIVE_ERROR:g} is allowed. {likely_cause(problem, sampler)}"
            )


def balance_residual_and_flux(
    mesh: SplitMesh, elements: Elements, flow: Flow
) -> tuple[float, float]:
    """The largest residual of the water balance, and the largest flux to compare it with.

    The residual is ∫|div u - f| in a subcell, and ∫|[u·n]| on a primal face. On an outer face the
    jump is that to the prescribed velocity; on dual faces u·n cannot jump. The flux is that through
    any face, or from any subcell's source, leak or storage. Collective.
    """
    degree, data = elements.degree, flow.data
    robin_sources = [each for each in (flow.leak, flow.released) if each is not None]

    points, weights = elements.cell_rule(2 * degree)
    source = sum(robin_sources, start=data.source[:, : elements.interior])
    residual = spaces.divergence(mesh.x, elements, flow.velocity_dofs, points)
    residual -= source @ simplex.legendre(degree - 1, points)
    drained = np.zeros(mesh.count) if flow.drained is None else flow.drained
    residual -= (data.well_density() + drained)[:, None]
    in_subcells = abs(residual) @ weights * mesh.volume

    normal = flow.normal_velocity(mesh, elements)
    jump = normal + mesh.across(normal)
    jump[mesh.outer] -= data.normal[:, : elements.modes]
    jump[(mesh.boundary >= 0) & ~data.has_given_velocity] = 0
    points, weights = elements.face_rule(2 * degree + 2)
    on_faces = abs(jump @ simplex.legendre(degree, points)) @ weights * mesh.area

    fluxes = [normal[:, 0] * mesh.area, spaces.dual_flows(mesh, elements, flow.velocity_dofs)]
    fluxes += [density[:, 0] * mesh.volume for density in (data.source, *robin_sources)]
    fluxes.append(drained * mesh.volume)
    largest_residual = largest(mesh.comm, np.r_[in_subcells, on_faces])
    return largest_residual, largest(mesh.comm, np.concatenate(fluxes))
