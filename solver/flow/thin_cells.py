"""Brinkman cells that are far longer than wide.

Such a cell has motions whose jumps the stress all but misses. Rounding errors drive them, as the
fourth power of the aspect, and no refinement mends that. So the jumps of the tangential velocity
meet a small share of the viscosity, which leaves a smooth flow as it is. And the forms are taken
along the cell's own axis, so that large and small components do not mix.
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

#: The aspect above which a cell is thin, and that up to which the flow is sure to pass its check.
THIN, LONGEST = 50, 2000


def steadied(equations: CellEquations, mesh: SplitMesh, elements: Elements) -> CellEquations:
    """Brinkman's equations, made fit for thin cells. Collective."""
    share = 1e-7 if elements.degree == 1 else 1e-5  # a parabola jumps at 1, yet its flux is exact
    axes = _axes(mesh)

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        plain = equations.coefficients(subcells)
        drag = tensors.packed(tensors.in_frame(plain["drag"], axes[mesh.cell[subcells]]))
        return plain | {"drag": drag, "small_viscosity": share * plain["viscosity"].min(axis=1)}

    primal, dual = (
        compile_form(mesh.comm, f, elements) for f in (flow.primal_slips, flow.dual_slips)
    )
    return replace(equations, coefficients=coefficients, axes=axes, slips=(primal, dual))


def _axes(mesh: SplitMesh) -> Floats:
    """For each cell: across its largest face, along that face's longest edge, and so on."""
    largest = np.lexsort((mesh.area, mesh.cell))[mesh.start[1:] - 1]
    corners = mesh.x[largest, 1:]
    lengths, edges = edge_lengths(corners), np.roll(corners, -1, axis=1) - corners
    longest = np.arange(len(corners)), lengths.argmax(axis=1)
    axes = frames(mesh.normal[largest], edges[longest] / lengths[longest][:, None])
    axes[:, -1] *= np.sign(np.linalg.det(axes))[:, None]
    return axes
