"""Dual cells as a graph. A dual cell is the one or two subcells on a primal face."""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.solver.algebra.library import load_library


def downwind_positions(comm: Comm, nodes: int, source: Ints, target: Ints, fluxes: Floats) -> Ints:
    """A position for each of this rank's nodes, after those that pass it something, as far as
    cycles allow. The other arrays have an entry for each link. Collective."""
    owner, links = np.r_[source, target], np.arange(len(source))
    order = np.argsort(owner, kind="stable")
    start = np.r_[0, np.cumsum(np.bincount(owner, minlength=nodes))]
    lists = start, np.r_[target, source][order], np.r_[links, ~links][order]
    position, work = np.empty(nodes, np.int32), np.empty(2 * nodes, np.int32)
    library = load_library(comm, __file__)
    library.downwind(nodes, *(each.astype(np.int32) for each in lists), fluxes, position, work)
    return position
