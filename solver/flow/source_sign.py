"""A limiter that keeps the sign of a source which the "paper" variant projects onto P^k.

The transport splits that projection into f⁺ and f⁻. Where a source ends within a subcell the
projection dips below zero, which would inject too much solute, and withdraw some beside it.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex
from brinkflow.solver.sampling.sampler import Sampler


def keep_sign(sampler: Sampler, source: Floats) -> None:
    """Limit a source's projection, in place, where the source itself has one sign. Per rank.

    In Darcy subcells the part of degree k is scaled down, until it causes no change of sign at the
    points of the material rule. The flow does not feel that part there.

    `source` has the Legendre coefficients; shape (subcells, terms).
    """
    elements = sampler.elements
    darcy = np.flatnonzero(~sampler.mesh.brinkman)
    points, _ = elements.material_rule
    legendre = simplex.legendre(elements.degree, points)
    lower = slice(0, elements.interior)
    highest = slice(elements.interior, None)
    sign = np.sign(source[darcy, :1])
    has_one_sign = (sign * sampler.material("source", darcy)[..., 0] >= 0).all(axis=1)
    room = (sign * source[darcy, lower] @ legendre[lower]).clip(0)
    dip = -sign * source[darcy, highest] @ legendre[highest]
    factor = np.divide(room, dip, out=np.ones_like(room), where=dip > room).min(axis=1)
    source[darcy, highest] *= np.where(has_one_sign, factor, 1)[:, None]
