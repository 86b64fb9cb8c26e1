"""Dual cells as a graph. A dual cell is the one or two subcells on a primal face."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.meshes.parallel import Comm
from brinkflow.solver.common.library import load_library


class DualGraph:
    """The links of one rank, as in `dual_graph.h`. Making it is collective; the rest is not."""

    def __init__(self, comm: Comm, nodes: int, source: Ints, target: Ints) -> None:
        self._c, self._nodes = load_library(comm, __file__), nodes
        self.source, target = source.astype(np.int32), target.astype(np.int32)
        self._ends = len(source), self.source, target

    @cached_property
    def _lists(self) -> tuple[int, Ints, Ints, Ints]:
        count, source, target = self._ends
        inner = np.flatnonzero(target < self._nodes)
        owner = np.r_[source, target[inner]]
        order = np.argsort(owner, kind="stable")
        start = np.r_[0, np.cumsum(np.bincount(owner, minlength=self._nodes))]
        other, link = np.r_[target, source[inner]][order], np.r_[np.arange(count), ~inner][order]
        return self._nodes, start.astype(np.int32), other, link.astype(np.int32)

    def downwind(self, fluxes: Floats) -> Ints:
        """A position for each node, after those that pass it something, as far as cycles allow."""
        position, work = np.empty(self._nodes, np.int32), np.empty(2 * self._nodes, np.int32)
        self._c.downwind(*self._lists, fluxes, position, work)
        return position

    def exports(
        self, water: Floats, fluxes: Floats, bound: float, sign: int
    ) -> tuple[Floats, Floats]:
        """Each link's flux beyond the bound; and this rank's part of each node's exports."""
        beyond, exports = np.empty(len(fluxes)), np.zeros(self._nodes + 1)
        self._c.find_exports(*self._ends, water, fluxes, bound, sign, beyond, exports)
        return beyond, exports

    def holding_back(self, shared: Ints, fluxes: Floats) -> Callable[..., int]:
        """`hold_back`, from its argument `beyond` on, with nodes that act along these fluxes."""
        position = self.downwind(fluxes)
        order = np.empty_like(position)
        order[position] = np.arange(len(order))
        return self._c.bound("hold_back", *self._lists, shared, position, order)

    def withhold(self, cut: Floats, sign: int, beyond: Floats, fluxes: Floats) -> Floats:
        """Changes the last two in place, and returns this rank's part of each node's gain."""
        gain = np.zeros(self._nodes + 1)
        self._c.withhold(*self._ends, cut, sign, beyond, fluxes, gain)
        return gain[:-1]
