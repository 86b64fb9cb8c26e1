"""Checks of a case on its mesh, before anything is solved."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, position
from brinkflow.core.expressions.calculus import separate
from brinkflow.core.expressions.graph import Concentration, solutes_in
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.capacity import check_memory, total_memory
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.algebra.options import check_options
from brinkflow.solver.exact_checks import warn_of_misfits
from brinkflow.solver.flow.choice import FlowCosts
from brinkflow.solver.flow.data import Condition, FlowData, flow_data
from brinkflow.solver.flow.interfaces import Interfaces, find_interfaces
from brinkflow.solver.idle_checks import check_rejection, check_storage
from brinkflow.solver.sampling.points import PointEvaluator, point_evaluator
from brinkflow.solver.sampling.profile_points import ProfilePoints, find_profile_points
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.cells import transport_bytes
from brinkflow.solver.unit_checks import check_per_head
from brinkflow.solver.weight_checks import check_weights

_TIMES = 9


@dataclass(frozen=True)
class Checked:
    """What the checks have worked out, for the solvers to go on from."""

    data: FlowData
    interfaces: Interfaces
    probes: list[PointEvaluator]
    profiles: list[ProfilePoints]


def check_on_mesh(problem: Problem, sampler: Sampler) -> Checked:
    """Collective. Raises InputError on every rank."""
    mesh = sampler.mesh
    _check_memory(problem, mesh, sampler.elements)
    _check_entries(mesh, sampler.elements)
    views, checked = problem.views(), set[object]()
    with collective(mesh.comm):
        for view in views:
            _check_regions(view, sampler, checked)
            _check_boundaries(view, sampler)
        _check_reactions(problem, sampler)
        for well in problem.wells:
            well.rate.evaluate({"t": _times(problem, well.rate, 1025)})
    for view in views:
        check_rejection(view, mesh)
    check_storage(problem, sampler)
    check_weights(problem, sampler)
    check_per_head(problem, sampler)
    probes = [
        point_evaluator(mesh, sampler.elements, at, f"probes.{name}")
        for name, at in problem.probes.items()
    ]
    profiles = find_profile_points(problem, mesh, sampler.elements)
    data = flow_data(problem, sampler, not problem.starts_steady)
    if problem.schedule and problem.varying_for_flow() and data.floating.any():
        for time in np.linspace(0, problem.schedule.end, _TIMES + 3).tolist():
            flow_data(problem, sampler.at([time]), True, data)
    with collective(mesh.comm):
        for solute in problem.solutes:
            for concentration, (subcells, _) in zip(solute.wells, data.wells, strict=True):
                _check_inside(problem, sampler, concentration, subcells)
    interfaces = find_interfaces(problem, sampler, data)
    if problem.starts_steady or not problem.fluid.inertia:
        _check_held(sampler, data, interfaces)
    check_options(mesh.comm, problem.petsc)
    warn_of_misfits(problem, sampler, data, interfaces)
    return Checked(data, interfaces, probes, profiles)


def _check_memory(problem: Problem, mesh: SplitMesh, elements: Elements) -> None:
    """Refuse a case whose arrays alone would not fit. Those of a flow that is solved once are
    gone before the solute's."""
    costs, memory = FlowCosts(mesh, elements), total_memory(mesh.comm)
    kinds = len({solute.materials for solute in problem.solutes})
    solute = transport_bytes(mesh, elements, kinds, len(problem.solutes)) * problem.transports
    by_multigrid = costs.patience(problem) > 0
    fields = 8 * mesh.extent.subcells * (mesh.dim + 1) * (2 * mesh.dim + 2 * elements.terms)
    flow = costs.blocks * (1 + 0.5 * by_multigrid)
    need = fields + (2 * flow + solute if problem.repeats_flow else max(flow, solute))
    check_memory(need, memory, mesh.extent.cells, elements.degree)
    need = fields + costs.blocks + costs.factors
    if problem.needs_mumps and not by_multigrid and need > memory:
        raise InputError(
            f"the direct solver needs about {need / 2**30:.3g} GiB, past the limit of "
            f'{memory / 2**30:.3g} GiB of memory here. Set it to "fieldsplit", or use fewer cells.',
            "solver.flow",
        )


def _check_entries(mesh: SplitMesh, elements: Elements) -> None:
    """Refuse a flow whose matrix has more entries than PETSc can count. Each face has a pressure,
    and one in open water a velocity too."""
    live = np.ones((mesh.faces.count, 1 + mesh.dim), bool)
    live[:, 1:] = mesh.brinkman_faces()[:, None]
    cells = [mesh.faces.of_subcell[mesh.subcells(each, sides)] for sides, each in mesh.shapes()]
    FaceSystem(mesh.faces, live, elements.modes).room(cells)


def _times(problem: Problem, coefficient: Coefficient, count: int) -> Floats:
    schedule = problem.schedule
    if schedule is None or "t" not in coefficient.symbols:
        return np.zeros(1)
    return np.linspace(0, schedule.end, count)


def _check_regions(problem: Problem, sampler: Sampler, checked: set[object]) -> None:
    """`checked` collects what need not be checked again."""
    for index, region in enumerate(problem.regions):
        subcells = np.flatnonzero(sampler.mesh.region == index)
        for name, coefficient in region.values.items():
            can_wait = name == "reaction" or coefficient.symbols & {"ux", "uy", "uz"}
            if coefficient.symbols and not can_wait and (index, name, coefficient) not in checked:
                checked.add((index, name, coefficient))
                # A sum of terms g(t) h(x, y) shows any fault of an h at any time.
                separable = all(map(separate, coefficient.components))
                count = 1 if name == "initial" else 2 if separable else _TIMES
                _check_inside(problem, sampler, coefficient, subcells, count)
                sampler.averager(index).averages(coefficient, 0.0)  # which sees every pixel


def _check_reactions(problem: Problem, sampler: Sampler) -> None:
    """Their rates at the initial values."""
    points = sampler.elements.cell_rule(2 * sampler.elements.degree)[0]
    for index in range(len(problem.regions)):
        subcells = np.flatnonzero(sampler.mesh.region == index)
        given = [solute.regions[index] for solute in problem.solutes]
        for law in (values["reaction"] for values in given if "reaction" in values):
            symbols = sampler.symbols(law, subcells, points) | {"t": 0.0}
            for j in solutes_in(*law.components):
                initial = given[j]["initial"]
                values = initial.evaluate(sampler.symbols(initial, subcells, points) | {"t": 0.0})
                symbols[Concentration(j)] = values[..., 0]
            try:
                law.evaluate(symbols)
            except InputError as error:
                error.message = f"with the initial concentrations, {error.message}"
                raise


def _check_inside(
    problem: Problem,
    sampler: Sampler,
    coefficient: Coefficient,
    subcells: Ints,
    count: int = _TIMES,
) -> None:
    """At the points that assembly uses and close to the vertices; at one place, at many times."""
    points = np.vstack(
        [
            sampler.elements.material_rule[0],
            simplex.inward(simplex.lattice(sampler.mesh.dim, 1), 3e-4),
        ]
    )
    for batch in batches(len(subcells), 16 * len(points)):
        symbols = sampler.symbols(coefficient, subcells[batch], points)
        for time in _times(problem, coefficient, count):
            coefficient.evaluate(symbols | {"t": time})
    if len(subcells) and count > 1:
        symbols = sampler.symbols(coefficient, subcells[:1], points[:1])
        coefficient.evaluate(symbols | {"t": _times(problem, coefficient, 1025)})


def _check_boundaries(problem: Problem, sampler: Sampler) -> None:
    mesh = sampler.mesh
    along = sampler.elements.face_rule(sampler.elements.fine_degree)[0]
    for index, boundary in enumerate(problem.boundaries):
        subcells = mesh.outer[mesh.boundary[mesh.outer] == index]
        if "conductance" in boundary.values and mesh.brinkman[subcells].any():
            raise InputError(
                "only a boundary of darcy regions takes this. Give the brinkman part a boundary of "
                "its own.",
                f"boundary.{boundary.name}.conductance",
            )
        for name, coefficients in boundary.values.items():
            for region in np.unique(mesh.region[subcells]):
                if coefficients[region] is None:
                    missing = f"[region.{problem.regions[region].name}.exact]"
                    raise InputError(
                        f'"exact" needs an exact solution. Add {missing}, or give the value.',
                        f"boundary.{boundary.name}.{name}",
                    )
            for coefficient, chosen in sampler.by_region(coefficients, subcells):
                symbols = sampler.face_symbols(coefficient, subcells[chosen], along)
                times = _times(problem, coefficient, 65)
                for time in [times] if coefficient.symbols == {"t"} else times:
                    coefficient.evaluate(symbols | {"t": time})


def _check_held(sampler: Sampler, data: FlowData, interfaces: Interfaces) -> None:
    """Something must resist the uniform motion of each connected body of Brinkman cells."""
    mesh, brinkman = sampler.mesh, np.flatnonzero(sampler.mesh.brinkman)
    if not mesh.extent.pools:
        return
    condition = data.condition[brinkman]
    sticks = (condition == Condition.VELOCITY) | (interfaces.friction[brinkman, 0, 0] > 0)
    blocks = sticks | (condition == Condition.NORMAL_VELOCITY) | interfaces.on_interface[brinkman]
    normal = mesh.normal[brinkman]
    # Each restraint adds a tensor of size 1 in the directions that it holds.
    unit, dyad = (
        tensor_arrays.identity(mesh.dim),
        tensor_arrays.packed(normal[:, None] * normal[..., None]),
    )
    held = blocks[:, None] * dyad + sticks[:, None] * unit
    with collective(mesh.comm):
        drag = sampler.at_centroids("drag", brinkman)
    size = (drag * unit).sum(axis=1, keepdims=True)
    held += drag / np.where(size > 0, size, 1)
    pool = mesh.pool
    sums = reduce(mesh.comm, [np.bincount(pool[brinkman], h, mesh.extent.pools) for h in held.T])
    strengths, directions = np.linalg.eigh(tensor_arrays.square(sums.T))
    loose = strengths[:, 0] <= 1e-14 * strengths[:, -1]
    if loose.any():
        bad = loose.argmax()
        direction = directions[bad, :, 0]
        raise InputError(
            f"the velocity is undetermined: the fluid at {mesh.somewhere_in(pool == bad)} can "
            f"slide along {position(direction.round(3) + 0)} without resistance. Give it a wall, "
            "a `velocity` boundary, some `drag`, or interface.beavers_joseph.",
            "boundary",
        )
