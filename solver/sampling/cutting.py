"""Simplices cut into pieces on which an expression is smooth, for cut-cell quadrature.

A simplex that may hold a jump, a kink or a peak is bisected until every level-set function is
nearly linear on it, and no peak is too narrow for a Gauss rule. `leaves.py` then cuts each leaf of
that bisection tree along the linear fits. A plane needs no bisection, and is met exactly. What
would take too many pieces is left to Monte Carlo quadrature.

The simplices have dimension m, from 1 to that of the space. The pieces of one simplex do not depend
on the others, and so not on the partition. Per rank.
"""

from collections.abc import Iterator

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.expressions.features import Features, LevelSet
from brinkflow.core.expressions.graph import evaluate
from brinkflow.forms import simplex
from brinkflow.solver.sampling.boxes import ROUNDING
from brinkflow.solver.sampling.leaves import Leaves, Pieces, TooManyPieces
from brinkflow.solver.sampling.slicing import bisect
from brinkflow.solver.sampling.symbols import (
    Constants,
    coordinate_symbols,
    evaluate_columns,
    rows_of,
)

#: About the relative error that the linear fits leave in the volume of a disc or a ball.
ERROR = 3e-4
#: By m: the most leaves of one simplex that are bisected at one depth.
_MOST_LEAVES = {1: 4096, 2: 512, 3: 4096}
#: The most halvings along each axis.
_MOST_HALVINGS = 24
#: The leaves that are cut at once.
_BATCH = 4096


def cut(x: Floats, features: Features, constants: Constants) -> Iterator[Pieces]:
    """The pieces of simplices (n, m + 1, dim), in batches."""
    m = x.shape[1] - 1
    whole = np.broadcast_to(simplex.lattice(m, 1), (len(x), m + 1, m))
    # Each entry has leaves of one depth: their simplices, in rising order, and reference corners.
    pending = [(np.arange(len(x)), whole, 0)]
    batch_size = _BATCH
    while pending:
        owner, corners, depth = pending.pop()
        if not len(owner):
            continue
        if len(owner) > batch_size and owner[0] != owner[-1]:
            # Halve the batch, but keep the leaves of each simplex together.
            middle = np.searchsorted(owner, (owner[0] + owner[-1]) // 2, "right")
            pending.append((owner[middle:], corners[middle:], depth))
            pending.append((owner[:middle], corners[:middle], depth))
            continue
        try:
            leaves = Leaves(x, owner, corners, depth, features, constants)
        except TooManyPieces:
            pending.append((owner, corners, depth))
            batch_size = len(owner) // 4
            continue
        local_owner = owner - owner[0]
        unresolved_leaves = np.bincount(local_owner, leaves.is_unresolved)[local_owner]
        may_refine = (unresolved_leaves <= _MOST_LEAVES[m]) & (depth < m * _MOST_HALVINGS)
        refine = leaves.is_unresolved & may_refine
        if not refine.all():
            yield leaves.pieces(~refine)
        halves = bisect(corners[refine], leaves.x[refine], leaves.axis_weights[refine])
        pending.append((owner[refine].repeat(2), halves, depth + 1))


def move_to_own_side(
    points: Floats, piece: Ints, pieces: Pieces, x: Floats, constants: Constants
) -> None:
    """Move quadrature points to their piece's side of each curved level set, in place.

    A piece is bounded by a linear fit, so a point near that may lie beyond the true level set.
    Moving it back lets a thin curved layer keep its volume.

    Args:
        points: Shape (n, dim).
        piece: Each point's row in `pieces`.
        x, constants: As given to `cut`.
    """
    for _ in range(3):  # a move across one level set may cross another
        for level_set, is_curved in pieces.curved.items():
            rows = np.flatnonzero(is_curved[piece])
            _newton_steps(level_set, points, rows, piece, pieces, x, constants)


def _newton_steps(
    level_set: LevelSet,
    points: Floats,
    rows: Ints,
    piece: Ints,
    pieces: Pieces,
    x: Floats,
    constants: Constants,
) -> None:
    """Up to two steps of Newton's method, for those of `rows` on the wrong side of a level set."""
    needed = level_set.level.symbols | {level_set.node}
    sides = {name: values for name, values in pieces.sides.items() if name in needed}
    for _ in range(2):
        symbols = rows_of(sides, piece[rows])
        symbols |= rows_of(constants, pieces.owner[piece[rows]])
        symbols |= coordinate_symbols(points[rows])
        [level] = evaluate([level_set.level], symbols)
        side = symbols[level_set.node]
        wrong = np.flatnonzero((level_set.side(level) != side) & np.isfinite(level))
        if not len(wrong):
            return
        rows, level, side = rows[wrong], level[wrong], side[wrong]

        # The step is taken in reference coordinates, so a point on a face stays on that face.
        gradient = evaluate_columns(level_set.gradient, rows_of(symbols, wrong), len(rows))
        corners = x[pieces.owner[piece[rows]]]
        edges = corners[:, 1:] - corners[:, :1]
        slopes = np.einsum("ned,nd->ne", edges, gradient)
        rounding = ROUNDING * (abs(gradient * points[rows]).sum(axis=1) + abs(level))
        target = np.clip(level, side, side + 1) if level_set.is_periodic else 0
        gap = target - level
        change = 1.01 * gap + np.sign(gap) * rounding  # just across the level set
        with np.errstate(all="ignore"):
            steps = slopes * (change / (slopes**2).sum(axis=1))[:, None]
        is_small = abs(steps).max(axis=1) < 0.1  # false for NaN too
        steps[~is_small] = 0
        points[rows] += np.einsum("ne,ned->nd", steps, edges)
