"""Dual cells as a graph. A dual cell is the one or two subtriangles on a primal edge."""

import numpy as np

from brinkflow.casefile.expression import Floats
from brinkflow.meshes.edges import Edges
from brinkflow.meshes.parallel import Ints
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.kernels import Kernels


class DualGraph:
    """Links of one rank: first each subtriangle's dual edge to the next, then ways out.

    A link's flux counts from `source` to `target`; a way out has the target -1. Each link also
    stands in the lists of both its nodes, in the form that the kernels take.
    """

    def __init__(self, kernels: Kernels, mesh: SplitMesh, edges: Edges, ways_out: Ints) -> None:
        """`ways_out` are subtriangles."""
        self._kernels = kernels
        following = np.arange(1, mesh.count + 1)
        following[mesh.start[1:] - 1] = mesh.start[:-1]
        node = edges.of_triangle
        self.source = np.r_[node, node[ways_out]]
        self.target = np.r_[node[following], np.full(len(ways_out), -1, np.int32)]
        owner = np.r_[self.source, self.target[: mesh.count]]
        order = np.argsort(owner, kind="stable")
        self.start = np.r_[0, np.cumsum(np.bincount(owner, minlength=edges.count))].astype(np.int32)
        self.other = np.r_[self.target, node][order]
        self._link = np.r_[np.arange(len(self.source)), np.arange(mesh.count)][order].astype(
            np.int32
        )
        self._sign = np.where(order < len(self.source), 1.0, -1.0)

    def balance(self, fluxes: Floats) -> tuple[Floats, Floats, Floats]:
        """The flux out of its node for each entry of the lists; and for each node, on this rank,
        the sum of those fluxes and the sum of the positive ones."""
        nodes = len(self.start) - 1
        result = np.empty(len(self._link)), np.empty(nodes), np.empty(nodes)
        self._kernels.balance(nodes, self.start, self._link, self._sign, fluxes, *result)
        return result


def downwind_order(kernels: Kernels, mesh: SplitMesh, degree: int, velocity: Floats) -> Ints:
    """A rank for each subtriangle's edge that follows the flow, given in H_h. Per rank.

    In this order advection is nearly triangular, so an incomplete factorisation is nearly exact.
    """
    # Moments on dual edges are of the flow clockwise around the centre.
    crossing = -np.where(mesh.flipped, velocity[:, degree + 1], velocity[:, 0])
    graph, nodes = DualGraph(kernels, mesh, mesh.edges, np.zeros(0, int)), mesh.edges.count
    position, work = np.empty(nodes, np.int32), np.empty(2 * nodes, np.int32)
    kernels.downwind(nodes, graph.start, graph.other, graph.balance(crossing)[0], position, work)
    return position[mesh.edges.of_triangle]
