"""Dual cells as a graph. A dual cell is the one or two subcells on a primal face."""

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.kernels import Kernels


class DualGraph:
    """Links of one rank. A link's flux counts from `source` to `target`; a way out has target -1.

    Each link also stands in the lists of both its nodes, in the form that the kernels take.
    """

    def __init__(self, kernels: Kernels, nodes: int, source: Ints, target: Ints) -> None:
        self._kernels, self.source, self.target = kernels, source, target
        inner = np.flatnonzero(target >= 0)
        owner = np.r_[source, target[inner]]
        order = np.argsort(owner, kind="stable")
        self.start = np.r_[0, np.cumsum(np.bincount(owner, minlength=nodes))].astype(np.int32)
        self.other = np.r_[target, source[inner]][order].astype(np.int32)
        self._link = np.r_[np.arange(len(source)), inner][order].astype(np.int32)
        self._sign = np.where(order < len(source), 1.0, -1.0)

    def balance(self, fluxes: Floats) -> tuple[Floats, Floats, Floats]:
        """The flux out of its node for each entry of the lists; and for each node, on this rank,
        the sum of those fluxes and the sum of the positive ones."""
        nodes = len(self.start) - 1
        result = np.empty(len(self._link)), np.empty(nodes), np.empty(nodes)
        self._kernels.balance(nodes, self.start, self._link, self._sign, fluxes, *result)
        return result

    def downwind(self, outward: Floats) -> Ints:
        """A position for each node, after those that pass it something, as far as cycles allow."""
        nodes = len(self.start) - 1
        position, work = np.empty(nodes, np.int32), np.empty(2 * nodes, np.int32)
        self._kernels.downwind(nodes, self.start, self.other, outward, position, work)
        return position


def following(mesh: SplitMesh) -> Ints:
    """The next subcell in each one's cell."""
    after = np.arange(1, mesh.count + 1)
    after[mesh.start[1:] - 1] = mesh.start[:-1]
    return after


def downwind_order(kernels: Kernels, mesh: SplitMesh, degree: int, velocity: Floats) -> Ints:
    """A rank for each subcell's face that follows the flow, given in H_h. Per rank.

    In this order advection is nearly triangular, so an incomplete factorisation is nearly exact.
    """
    # Moments on dual faces are of the flow clockwise around the centre.
    crossing = -np.where(mesh.flipped, velocity[:, degree + 1], velocity[:, 0])
    face = mesh.faces.of_subcell
    graph = DualGraph(kernels, mesh.faces.count, face, face[following(mesh)])
    return graph.downwind(graph.balance(crossing)[0])[face]
