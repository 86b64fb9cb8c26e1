"""Checks of a case on its mesh, before anything is solved."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.calculus import separate
from brinkflow.casefile.errors import InputError, position
from brinkflow.casefile.quantity import Quantity
from brinkflow.forms import elements
from brinkflow.meshes.parallel import collective, reduce
from brinkflow.solver.common.blocks import batches
from brinkflow.solver.common.options import check_options
from brinkflow.solver.common.points import Site, find_site
from brinkflow.solver.common.sampling import CENTROID, FINE_DEGREE, Sampler
from brinkflow.solver.exact_checks import warn_of_misfits
from brinkflow.solver.flow.data import Condition, FlowData, flow_data, somewhere_in
from brinkflow.solver.flow.interfaces import Interfaces, find_interfaces
from brinkflow.solver.weight_checks import warn_of_weights

_TIMES = 9


@dataclass(frozen=True)
class Checked:
    """What the checks have worked out, for the solvers to go on from."""

    data: FlowData
    interfaces: Interfaces
    probes: list[Site]


def check_on_mesh(sampler: Sampler) -> Checked:
    """Collective. Raises InputError on every rank."""
    problem, mesh = sampler.problem, sampler.mesh
    with collective(mesh.comm):
        _check_regions(sampler)
        _check_boundaries(sampler)
    probes = [
        find_site(mesh, problem.degree, at, f"probes.{name}") for name, at in problem.probes.items()
    ]
    data = flow_data(sampler)
    with collective(mesh.comm):
        for well, (site, _) in zip(problem.wells, data.wells, strict=True):
            _check_inside(sampler, well.concentration, site.subcells)
    interfaces = find_interfaces(sampler, data)
    _check_held(sampler, data, interfaces)
    check_options(mesh.comm, problem.petsc)
    warn_of_weights(sampler)
    warn_of_misfits(sampler, data, interfaces)
    return Checked(data, interfaces, probes)


def _times(sampler: Sampler, quantity: Quantity, count: int) -> Floats:
    schedule = sampler.problem.schedule
    if schedule is None or "t" not in quantity.symbols:
        return np.zeros(1)
    return np.linspace(0, schedule.end, count)


def _check_regions(sampler: Sampler) -> None:
    for index, region in enumerate(sampler.problem.regions):
        subcells = np.flatnonzero(sampler.mesh.region == index)
        for name, quantity in region.values.items():
            if quantity.symbols and not quantity.symbols & {"ux", "uy"}:
                # A sum of terms g(t) h(x, y) shows any fault of an h at any time.
                separable = all(map(separate, quantity.components))
                count = 1 if name == "initial" else 2 if separable else _TIMES
                _check_inside(sampler, quantity, subcells, count)


def _check_inside(
    sampler: Sampler, quantity: Quantity, subcells: Ints, count: int = _TIMES
) -> None:
    """At the points that assembly uses and close to the vertices; at one place, at many times."""
    points = np.vstack(
        [elements.material_rule(sampler.degree)[0], elements.lattice(1) * 0.9997 + 1e-4]
    )
    for batch in batches(len(subcells), 16 * len(points)):
        symbols = sampler.symbols(quantity, subcells[batch], points)
        for time in _times(sampler, quantity, count):
            quantity.evaluate(symbols | {"t": time})
    if len(subcells) and count > 1:
        symbols = sampler.symbols(quantity, subcells[:1], points[:1])
        quantity.evaluate(symbols | {"t": _times(sampler, quantity, 1025)})


def _check_boundaries(sampler: Sampler) -> None:
    problem, mesh = sampler.problem, sampler.mesh
    along = elements.face_rule(FINE_DEGREE)[0]
    for index, boundary in enumerate(problem.boundaries):
        subcells = np.flatnonzero(mesh.boundary == index)
        for name, quantities in boundary.values.items():
            for region in np.unique(mesh.region[subcells]):
                if quantities[region] is None:
                    solute = name.endswith("concentration")
                    missing = (
                        "transport.exact"
                        if solute
                        else f"[region.{problem.regions[region].name}.exact]"
                    )
                    raise InputError(
                        f'"exact" needs an exact solution. Add {missing}, or give the value.',
                        f"boundary.{boundary.name}.{name}",
                    )
            for quantity, chosen in sampler.by_region(quantities, subcells):
                symbols = sampler.face_symbols(quantity, subcells[chosen], along)
                for time in _times(sampler, quantity, 65):
                    quantity.evaluate(symbols | {"t": time})


def _check_held(sampler: Sampler, data: FlowData, interfaces: Interfaces) -> None:
    """Something must resist the uniform motion of each connected body of Brinkman cells."""
    mesh, brinkman = sampler.mesh, np.flatnonzero(sampler.brinkman)
    if not mesh.extent.pools:
        return
    condition = data.condition[brinkman]
    sticks = (condition == Condition.VELOCITY) | (interfaces.friction[brinkman, 0] > 0)
    blocks = sticks | (condition == Condition.NORMAL_VELOCITY) | interfaces.on_interface[brinkman]
    normal = mesh.normal[brinkman]
    # Each restraint adds a tensor (xx, xy, yy) of size 1 in the directions that it holds.
    held = blocks[:, None] * normal[:, [0, 0, 1]] * normal[:, [0, 1, 1]] + sticks[:, None] * [
        1,
        0,
        1,
    ]
    with collective(mesh.comm):
        drag = sampler.inside("drag", brinkman, CENTROID)[:, 0]
    size = drag[:, :1] + drag[:, 2:]
    held += drag / np.where(size > 0, size, 1)
    pool = mesh.primal.pool[mesh.cell]
    xx, xy, yy = reduce(
        mesh.comm, [np.bincount(pool[brinkman], h, mesh.extent.pools) for h in held.T]
    )
    loose = xx * yy - xy**2 <= 1e-14 * (xx + yy) ** 2
    if loose.any():
        bad = loose.argmax()
        direction = np.linalg.eigh([[xx[bad], xy[bad]], [xy[bad], yy[bad]]])[1][:, 0]
        raise InputError(
            f"the velocity is undetermined: the fluid at {somewhere_in(mesh, pool == bad)} can "
            f"slide along {position(direction.round(3) + 0)} without resistance. Give it a wall, "
            "a `velocity` boundary, some `drag`, or interface.beavers_joseph.",
            "boundary",
        )
