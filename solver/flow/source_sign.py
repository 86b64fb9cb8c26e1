"""The sign of a source that the "paper" variant projects onto P^k.

The transport splits that projection into f⁺ and f⁻. Where a source ends within a subcell the
projection dips below zero, which would inject too much solute, and withdraw some beside it.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex
from brinkflow.solver.sampling.sampler import Sampler


def keep_sign(sampler: Sampler, source: Floats) -> None:
    """In Darcy subcells where the source has one sign, scale its part of degree k until that makes
    no change of sign at the material rule's points. The flow does not feel that part there.

    `source` has the Legendre coefficients, shape (subcells, terms), and is changed. Per rank.
    """
    elements, darcy = sampler.elements, np.flatnonzero(~sampler.mesh.brinkman)
    legendre = simplex.legendre(elements.degree, elements.material_rule[0])
    split, sign = elements.interior, np.sign(source[darcy, :1])
    has_one_sign = (sign * sampler.material("source", darcy)[..., 0] >= 0).all(axis=1)
    room = (sign * source[darcy, :split] @ legendre[:split]).clip(0)
    dip = -sign * source[darcy, split:] @ legendre[split:]
    share = np.divide(room, dip, out=np.ones_like(room), where=dip > room).min(axis=1)
    source[darcy, split:] *= np.where(has_one_sign, share, 1)[:, None]
