"""The transport's operations on concentrations, subcell by subcell. The costliest are in C.

A concentration c is one flat array: the moments at each node, then the interior moments of each
subcell. A *node* is a primal face, or one side of a contact; its one or two subcells make up its
dual cell. `dofs`, of shape (subcells, terms), has each subcell's indices into c, those of its node
first. The first moment at a node, and the first interior one, are means. So a constant adds to
those two alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.library import load_library

#: The columns of a result of `CellKernels.masses_and_ranges`.
_MASS, _MINUS_LEAST, _GREATEST = range(3)


@dataclass(frozen=True)
class Cells:
    """Primal cells that have equal numbers of sides, and of unknowns to be condensed.

    Attributes:
        inner: The number of those unknowns: the interior moments, and those on sides of contacts.
        first: Each cell's first subcell.
        columns: The indices into c of each cell's unknowns: the inner ones, then its faces'.
    """

    sides: int
    inner: int
    first: Ints
    columns: Ints


class CellKernels:
    """The operations for one space. Making it is collective; its methods are per rank.

    In the methods, `basis` has the element's basis at some points, in shape (points, terms).
    `stored` has the weights that give a subcell's mass ∫ Rφ c, in the shape of `dofs`. A method
    that takes `dofs` works on the subcells that have those rows.
    """

    def __init__(self, comm: Comm, modes: int, dofs: Ints) -> None:
        self._library = load_library(comm, __file__, MODES=modes, INTERIOR=dofs.shape[1] - modes)
        self._modes = modes
        self._dofs = dofs
        self._node = self._node_of(dofs)

    def add_mass(self, cells: Cells, mass: Floats, blocks: Floats) -> None:
        """Add the subcells' mass matrices, (subcells, terms, terms), to the cells' blocks.

        A block has a row for each of `cells.columns`, and `cells.inner` more columns than rows.
        """
        sizes = len(cells.first), cells.sides, cells.inner
        self._library.add_mass(*sizes, cells.first, self._dofs, mass, cells.columns, blocks)

    def at_points(self, dofs: Ints, basis: Floats, c: Floats, values: Floats) -> None:
        """Fill `values`, (subcells, points), with c at the points."""
        self._library.at_points(len(dofs), dofs, len(basis), basis, c, values)

    def add_load(
        self, dofs: Ints, basis: Floats, weights: Floats, values: Floats, load: Floats
    ) -> None:
        """Add (f, q) to a load, from quadrature weights and values of f, (subcells, points)."""
        self._library.add_load(len(dofs), dofs, len(basis), basis, weights, values, load)

    def square_integral(self, volume: Floats, gram: Floats, c: Floats, level: float) -> float:
        """∫ (c - level)² on this rank. `gram` is the mass matrix of a subcell of volume 1."""
        return self._library.square_integral(len(volume), self._dofs, volume, gram, c, level)

    @np.errstate(all="ignore")
    def add_masses(self, stored: Floats, c: Floats, masses: Floats) -> None:
        """Add to each node the mass in its subcells."""
        in_subcells = np.einsum("ni,ni->n", stored, c.take(self._dofs))
        masses += np.bincount(self._node, in_subcells, len(masses))

    @np.errstate(all="ignore")
    def extremes(self, basis: Floats, c: Floats, bounds: Floats) -> None:
        """Widen `bounds`, which are [-least, greatest], to hold c at the points. NaN is ignored."""
        for _, _, values in self._in_batches(self._dofs, basis, c):
            least = np.fmin.reduce(values, axis=None)
            greatest = np.fmax.reduce(values, axis=None)
            np.fmax(bounds, [-least, greatest], out=bounds)

    @np.errstate(all="ignore")
    def masses_and_ranges(
        self, dofs: Ints, stored: Floats, basis: Floats, c: Floats, found: Floats
    ) -> None:
        """For the nodes of these subcells, set the rows of `found`, (nodes, 3).

        A row gets the mass, and then [-least, greatest] of c at the points. So the rows of two
        ranks combine by a sum and two maxima.
        """
        node = self._node_of(dofs)
        found[node] = 0, -np.inf, -np.inf
        for batch, moments, values in self._in_batches(dofs, basis, c):
            np.add.at(found[:, _MASS], node[batch], np.einsum("ni,ni->n", stored[batch], moments))
            np.maximum.at(found[:, _MINUS_LEAST], node[batch], -values.min(axis=0))
            np.maximum.at(found[:, _GREATEST], node[batch], values.max(axis=0))

    @np.errstate(all="ignore")
    def scale_to_bounds(
        self,
        dofs: Ints,
        statistics: Floats,
        per_capacity: Floats,
        low: float,
        high: float,
        c: Floats,
        moments: Floats,
    ) -> None:
        """The scaling limiter. It fills `moments`, (subcells, terms), with those of

            clip(mean, low, high) + θ (c - mean),

        where the mean is the dual cell's, and θ ≤ 1 is the largest that keeps c in [low, high].

        Args:
            statistics: The result of `masses_and_ranges`, over all ranks.
            per_capacity: Each node's 1 / ∫ Rφ.
        """
        node = self._node_of(dofs)
        found = statistics.take(node, axis=0)
        mean = found[:, _MASS] * per_capacity.take(node)
        theta = np.ones(len(dofs))
        below = mean + found[:, _MINUS_LEAST], np.maximum(mean - low, 0)
        above = found[:, _GREATEST] - mean, np.maximum(high - mean, 0)
        for deviation, allowed in (below, above):
            theta = np.where(theta * deviation > allowed, allowed / deviation, theta)
        np.multiply(c.take(dofs), theta[:, None], out=moments)
        constant = mean.clip(low, high) - theta * mean
        moments[:, 0] += constant
        moments[:, self._modes] += constant

    @np.errstate(all="ignore")
    def shift(self, amounts: Floats, c: Floats) -> None:
        """Add a constant to c on each node's dual cell, in place."""
        c[: len(amounts) * self._modes : self._modes] += amounts
        c[self._dofs[:, self._modes]] += amounts.take(self._node)

    @np.errstate(all="ignore")
    def combine_stages(
        self, start: Floats, factor: float, weights: Floats, others: Sequence[Floats]
    ) -> Floats:
        """factor · start + Σ weights[i] (others[i] - start), as a Runge-Kutta stage needs it.

        Summing differences keeps exact what has not changed.
        """
        total = np.zeros(len(start))
        term = np.empty(len(start))
        for weight, other in zip(weights, others, strict=False):  # a tableau's row may be longer
            np.subtract(other, start, out=term)
            term *= weight
            total += term
        total += np.multiply(start, factor, out=term)
        return total

    def _node_of(self, dofs: Ints) -> Ints:
        return (dofs[:, 0] // self._modes).astype(np.intp)

    def _in_batches(
        self, dofs: Ints, basis: Floats, c: Floats
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Batches of subcells, with c's moments (batch, terms) and its values (points, batch)."""
        for batch in batches(len(dofs), 8 * len(basis)):
            moments = c.take(dofs[batch])
            yield batch, moments, basis @ moments.T
