"""A topological sort of the dual cells along the flow, by depth-first search in C.

A dual cell is the one or two subcells on a primal face. Dual cells are the nodes of a graph, whose
edges are the dual faces between them.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.solver.algebra.library import load_library


def downwind_positions(comm: Comm, nodes: int, source: Ints, target: Ints, fluxes: Floats) -> Ints:
    """Each node's position in an order in which, as far as cycles allow, it follows all nodes
    upstream of it.

    Edge i carries `fluxes[i]`, of either sign, from node `source[i]` to node `target[i]`. The graph
    is this rank's own; the call is collective only because it may compile.
    """
    # Adjacency lists in compressed rows, with each edge listed at both its ends.
    node = np.r_[source, target]
    order = np.argsort(node, kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(node, minlength=nodes))].astype(np.int32)
    neighbours = np.r_[target, source][order].astype(np.int32)
    outflows = np.r_[fluxes, -fluxes][order]
    position = np.empty(nodes, np.int32)
    work = np.empty(2 * nodes, np.int32)
    load_library(comm, __file__).sort_downwind(nodes, starts, neighbours, outflows, position, work)
    return position
