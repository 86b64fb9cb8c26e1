"""The stabilisation of Brinkman cells that are much longer than wide.

Such a cell has spurious modes: velocities with tangential jumps that the discrete stress barely
sees. Rounding errors excite them as the fourth power of the aspect ratio. The discretisation error
excites them as the fourth power of the cell's length over its pool's depth. So the jumps of the
tangential velocity are penalised.

In a cell that is short beside that depth the penalty stays tiny. There a flow may really turn
within a few cells, and a full penalty would lock it.

The forms of a thin cell are also integrated along its own axes, so that large and small components
do not mix.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms import flow
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh, frames
from brinkflow.meshes.topology import edge_lengths
from brinkflow.solver.flow.cell_forms import CellForms, FormCache
from brinkflow.solver.flow.jump_penalty import JumpPenalty

#: Up to this aspect ratio, a flow on stabilised cells passes its accuracy check.
MAX_ASPECT = 2000
#: Above this aspect ratio, rounding errors alone call for a small penalty.
_ROUNDING_ASPECT = 50
#: The full penalty is ramped in between these aspect ratios,
_ASPECT_RAMP = (3, 6)
#: and between these ratios of a cell's length to its pool's depth.
_LENGTH_RAMP = (0.3, 2)


def penalty_factors(
    mesh: SplitMesh, elements: Elements, pressure_boundaries: Sequence[bool], on_membrane: Flags
) -> Floats:
    """Each cell's penalty divided by its viscosity, or zero if it needs none; shape (cells,).

    `pressure_boundaries` tells for each boundary whether it prescribes a pressure, and
    `on_membrane` for each subcell whether its primal face lies on one. Collective.
    """
    is_brinkman = mesh.primal.pool >= 0
    if largest(mesh.comm, mesh.aspects[is_brinkman]) <= _ASPECT_RAMP[0]:
        return np.zeros(len(is_brinkman))
    small = 1e-7 if elements.degree == 1 else 1e-5
    against_rounding = np.where(mesh.aspects > _ROUNDING_ASPECT, small, 0.0)
    slenderness = _lengths_over_depths(mesh, pressure_boundaries, on_membrane)
    full = np.interp(slenderness, _LENGTH_RAMP, [0, 1]) ** 3
    full *= np.interp(mesh.aspects, _ASPECT_RAMP, [0, 1])
    return np.where(is_brinkman, np.maximum(full, against_rounding), 0.0)


def _lengths_over_depths(
    mesh: SplitMesh, pressure_boundaries: Sequence[bool], on_membrane: Flags
) -> Floats:
    """Each Brinkman cell's length over its pool's depth; shape (cells,). Collective.

    The depth is measured across the cell. In a direction n it is 2 V / ∫ (n·m)², where V is the
    pool's volume, and the integral is over its walls, membranes and bed, whose normal is m. Its
    inverse is averaged over the normals n of the cell's faces.
    """
    # The two last entries serve the walls that have no table, and the inner faces.
    is_open = np.array([*pressure_boundaries, False, False])[mesh.boundary]
    is_wall_or_bed = mesh.brinkman & ((mesh.across(mesh.brinkman) == 0) | on_membrane) & ~is_open
    dyads = np.einsum("n,ni,nj->ijn", mesh.area, mesh.normal, mesh.normal).reshape(mesh.dim**2, -1)
    integrands = [mesh.volume, *(dyads * is_wall_or_bed)]
    by_pool = [np.bincount(mesh.pool + 1, each, mesh.counts.pools + 1) for each in integrands]
    pool_volume, *pool_dyads = reduce(mesh.comm, by_pool)[:, mesh.pool + 1]

    cells = len(mesh.primal.pool)
    area_over_depth = (dyads * pool_dyads).sum(axis=0) / (2 * pool_volume)
    lengths = np.zeros(cells)
    np.maximum.at(lengths, mesh.cell, edge_lengths(mesh.x[:, 1:]).max(axis=1))
    surface = np.bincount(mesh.cell, mesh.area, cells)
    return np.asarray(lengths * np.bincount(mesh.cell, area_over_depth, cells) / surface)


def with_jump_penalty(
    forms: CellForms, mesh: SplitMesh, elements: Elements, factors: Floats, cache: FormCache
) -> CellForms:
    """Brinkman's forms, stabilised for thin cells with these `penalty_factors`. Collective."""
    axes = _cell_axes(mesh)

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        cells = mesh.cell[subcells]
        values = forms.coefficients(subcells)
        values["drag"] = tensor_arrays.packed(tensor_arrays.in_frame(values["drag"], axes[cells]))
        values["penalty"] = factors[cells] * values["viscosity"][..., 0].min(axis=1)
        return values

    primal = cache.compiled(flow.primal_jumps)
    dual = cache.compiled(flow.dual_jumps)
    penalty = JumpPenalty(mesh, elements, primal, dual, axes)
    return replace(forms, coefficients=coefficients, axes=axes, jump_penalty=penalty)


def _cell_axes(mesh: SplitMesh) -> Floats:
    """Each cell's right-handed axes: the normal of its largest face, the direction of that face's
    longest edge, and in 3D their cross product; shape (cells, dim, dim)."""
    on_largest_face = np.lexsort((mesh.area, mesh.cell))[mesh.start[1:] - 1]
    corners = mesh.x[on_largest_face, 1:]
    lengths = edge_lengths(corners)
    edges = np.roll(corners, -1, axis=1) - corners
    longest = np.arange(len(corners)), lengths.argmax(axis=1)
    axes = frames(mesh.normal[on_largest_face], edges[longest] / lengths[longest][:, None])
    axes[:, -1] *= np.sign(np.linalg.det(axes))[:, None]
    return axes
