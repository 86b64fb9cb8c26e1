"""Brinkman cells that are longer than wide.

Such a cell has motions whose jumps the stress all but misses. Rounding drives them as the fourth
power of the aspect, and the scheme's error as that of the cell's length over its pool's depth. So
the jumps of the tangential velocity meet a penalty. In a cell that is short beside that depth the
penalty stays tiny, since a flow may then really turn within a few cells, and would lock. And the
forms are taken along the cell's own axis, so that large and small components do not mix.
"""

from dataclasses import replace

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms import flow
from brinkflow.forms.compiler import compile_form
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh, frames
from brinkflow.meshes.topology import edge_lengths
from brinkflow.solver.flow.cells import CellEquations
from brinkflow.solver.flow.jump_penalty import JumpPenalty

#: The aspects above which rounding needs a penalty, and up to which a flow passes its check.
_SLENDER, LONGEST = 50, 2000
#: The full penalty sets in between these aspects, and these lengths over the pool's depth.
_ASPECTS, _LENGTHS = (3, 6), (0.3, 2)


def penalty_shares(problem: Problem, mesh: SplitMesh, elements: Elements) -> Floats:
    """Each cell's penalty over its viscosity; zero if it needs none. Collective."""
    brinkman = mesh.primal.pool >= 0
    if not mesh.extent.pools or largest(mesh.comm, mesh.aspects[brinkman]) <= _ASPECTS[0]:
        return np.zeros(len(brinkman))
    for_rounding = (mesh.aspects > _SLENDER) * (1e-7 if elements.degree == 1 else 1e-5)
    full = np.interp(_lengths_over_depths(problem, mesh), _LENGTHS, [0, 1]) ** 3
    full *= np.interp(mesh.aspects, _ASPECTS, [0, 1])
    return np.asarray(np.maximum(full, for_rounding) * brinkman)


def _lengths_over_depths(problem: Problem, mesh: SplitMesh) -> Floats:
    """For each cell of a pool. The depth is taken across the cell: twice the pool's volume, over
    the area of its walls and its bed that face that way. Collective."""
    is_open = np.array([*("pressure" in b.values for b in problem.boundaries), False, False])
    is_shore = mesh.brinkman & (mesh.across(mesh.brinkman) == 0) & ~is_open[mesh.boundary]
    facing = np.einsum("n,ni,nj->ijn", mesh.area, mesh.normal, mesh.normal).reshape(mesh.dim**2, -1)
    columns = [mesh.volume, *(facing * is_shore)]
    sums = [np.bincount(mesh.pool + 1, each, mesh.extent.pools + 1) for each in columns]
    volume, *shore = reduce(mesh.comm, sums)[:, mesh.pool + 1]
    cells, edges = len(mesh.primal.pool), edge_lengths(mesh.x[:, 1:]).max(axis=1)
    per_depth = np.bincount(mesh.cell, (facing * shore).sum(axis=0) / (2 * volume), cells)
    lengths = np.zeros(cells)
    np.maximum.at(lengths, mesh.cell, edges)
    return np.asarray(lengths * per_depth / np.bincount(mesh.cell, mesh.area, cells))


def steadied(
    equations: CellEquations, mesh: SplitMesh, elements: Elements, shares: Floats
) -> CellEquations:
    """Brinkman's equations, made fit for thin cells with these `penalty_shares`. Collective."""
    axes, share = _axes(mesh), shares[mesh.cell]

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        plain = equations.coefficients(subcells)
        drag = tensor_arrays.packed(
            tensor_arrays.in_frame(plain["drag"], axes[mesh.cell[subcells]])
        )
        least = plain["viscosity"][..., 0].min(axis=1)
        return plain | {"drag": drag, "penalty": share[subcells] * least}

    primal, dual = (
        compile_form(mesh.comm, f, elements) for f in (flow.primal_jumps, flow.dual_jumps)
    )
    jumps = JumpPenalty(mesh, elements, primal, dual, axes)
    return replace(equations, coefficients=coefficients, axes=axes, jumps=jumps)


def _axes(mesh: SplitMesh) -> Floats:
    """For each cell: across its largest face, along that face's longest edge, and so on."""
    largest = np.lexsort((mesh.area, mesh.cell))[mesh.start[1:] - 1]
    corners = mesh.x[largest, 1:]
    lengths, edges = edge_lengths(corners), np.roll(corners, -1, axis=1) - corners
    longest = np.arange(len(corners)), lengths.argmax(axis=1)
    axes = frames(mesh.normal[largest], edges[longest] / lengths[longest][:, None])
    axes[:, -1] *= np.sign(np.linalg.det(axes))[:, None]
    return axes
