"""Brinkman cells that are longer than wide.

Such a cell has motions whose jumps the stress all but misses. The scheme's error drives them, and
so does rounding, as the fourth power of the aspect. So the jumps of the tangential velocity meet a
penalty. And the forms are taken along the cell's own axis, so that large and small components do
not mix.
"""

from dataclasses import replace

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.forms import flow
from brinkflow.forms.compiler import compile_form
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh, frames
from brinkflow.meshes.topology import edge_lengths
from brinkflow.solver.common import tensors
from brinkflow.solver.flow.cells import CellEquations
from brinkflow.solver.flow.jump_penalty import JumpPenalty

#: The aspect above which a cell is thin, and that up to which the flow is sure to pass its check.
THIN, LONGEST = 3, 2000


def steadied(equations: CellEquations, mesh: SplitMesh, elements: Elements) -> CellEquations:
    """Brinkman's equations, made fit for thin cells. Collective."""
    axes = _axes(mesh)
    # The penalty sets in by degrees, or the last digit of an aspect would matter.
    share = (mesh.aspects / THIN - 1).clip(0, 1)[mesh.cell]

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        plain = equations.coefficients(subcells)
        drag = tensors.packed(tensors.in_frame(plain["drag"], axes[mesh.cell[subcells]]))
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
