"""Dual cells as a graph. A dual cell is the one or two subcells on a primal face."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.parallel import Comm
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.library import load_library


@dataclass(frozen=True)
class Deficits:
    """What `hold_back` in `dual_graph.h` only reads."""

    outward: Floats
    exports: Floats
    room: Floats
    slack: Floats
    shared: Ints
    position: Ints


class DualGraph:
    """Links of one rank. A link's flux counts from `source` to `target`; a way out has target -1.

    Each link also stands in the lists of both its nodes, in the form of `dual_graph.h`.
    """

    def __init__(self, comm: Comm, nodes: int, source: Ints, target: Ints) -> None:
        """Collective, unlike the methods."""
        self._c, self.source, self.target = load_library(comm, __file__), source, target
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
        self._c.balance(nodes, self.start, self._link, self._sign, fluxes, *result)
        return result

    def downwind(self, outward: Floats) -> Ints:
        """A position for each node, after those that pass it something, as far as cycles allow."""
        nodes = len(self.start) - 1
        position, work = np.empty(nodes, np.int32), np.empty(2 * nodes, np.int32)
        self._c.downwind(nodes, self.start, self.other, outward, position, work)
        return position

    def hold_back(self, deficits: Deficits, loss: Floats, cut: Floats) -> tuple[int, Floats]:
        """Raise `loss` and `cut`. Returns how often a node acted, and what shared nodes lose."""
        d, nodes = deficits, len(loss)
        order, pending = np.empty(nodes, np.int32), np.zeros(nodes)
        order[d.position] = np.arange(nodes)
        turns = self._c.hold_back(
            *(nodes, self.start, self.other, d.outward, d.exports, d.room, d.slack, d.shared),
            *(d.position, order, loss, cut, pending, np.empty(nodes, np.uint8)),
        )
        return turns, pending


def downwind_order(mesh: SplitMesh, elements: Elements, velocity: Floats) -> Ints:
    """A rank for each subcell's face that follows the flow, given in H_h. Collective.

    In this order advection is nearly triangular, so an incomplete factorisation is nearly exact.
    """
    face = mesh.faces.of_subcell
    graph = DualGraph(mesh.comm, mesh.faces.count, *face[mesh.links.T // mesh.dim])
    return graph.downwind(graph.balance(spaces.dual_flows(mesh, elements, velocity))[0])[face]
