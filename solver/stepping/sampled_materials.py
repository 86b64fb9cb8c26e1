"""Checkpoints from releases that took porosity, retardation and storage at points.

Where those jump within a cell they are now averaged, so the same fields hold another amount. Such a
checkpoint is known by its own totals, which the values at the points reproduce.
"""

from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.stepping.zone_budget import with_more_initial


def with_averaged_capacity(sampler: Sampler, c: Floats, state: dict[str, Any]) -> dict[str, Any]:
    """A solute's state, for its concentration c in the scalar basis, (subcells, terms). If it is
    such a one, the change in its mass is put down to the initial mass. Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    values = c @ elements.basis(elements.material_rule[0]).T
    sampled, averaged = _amounts(sampler, ("porosity", "retardation"), values)
    mass, size = reduce(mesh.comm, [sampled.sum(), abs(sampled).sum()])
    change = reduce(mesh.comm, mesh.zones.sums(slice(None), averaged - sampled))
    if not change.any() or abs(mass - state["mass"]) > 1e-9 * size:
        return state
    totals = {key: state[key] + float(change.sum()) for key in ("mass", "initial_mass")}
    return with_more_initial(state, change) | totals


def storage_change(sampler: Sampler, rise: Floats) -> float:
    """The volume that a rise of Πp, (subcells, interior), stores with `storage` at points, less
    that with its averages. Collective."""
    elements = sampler.elements
    values = rise @ simplex.legendre(elements.degree - 1, elements.material_rule[0])
    sampled, averaged = _amounts(sampler, ("storage",), values)
    return float(reduce(sampler.mesh.comm, (sampled - averaged).sum()))


def _amounts(sampler: Sampler, names: tuple[str, ...], values: Floats) -> list[Floats]:
    """Each subcell's integral of some materials times values at the material rule's points: with
    the materials at those points, and with their averages. Collective."""
    mesh, weights = sampler.mesh, sampler.elements.material_rule[1]
    with collective(mesh.comm):
        products = [
            np.prod([sampler.material(each, mesh.everywhere)[..., 0] for each in sources], axis=0)
            for sources in (map(sampler.unaveraged, names), names)
        ]
    return [(product * values) @ weights * mesh.volume for product in products]
