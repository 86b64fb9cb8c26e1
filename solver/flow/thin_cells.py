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
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.sampling import times
from brinkflow.solver.flow.cells import Equations

#: The aspect above which a cell is thin, and that up to which the flow is sure to pass its check.
THIN, LONGEST = 50, 2000


def steadied(equations: Equations, mesh: SplitMesh, degree: int) -> Equations:
    """Brinkman's equations, made fit for thin cells. Collective."""
    share = 1e-7 if degree == 1 else 1e-5  # at degree 1 a parabola jumps, yet its flux is exact
    longest = np.lexsort((mesh.area, mesh.cell))[mesh.start[1:] - 1]
    across = mesh.normal[longest][mesh.cell]
    along = across[:, ::-1] * [1, -1]

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        plain, x, y = equations.coefficients(subcells), along[subcells], across[subcells]
        drag = [
            (times(plain["drag"], a[:, None]) * b[:, None]).sum(axis=-1)
            for a, b in ((x, x), (x, y), (y, y))
        ]
        small = share * plain["viscosity"].min(axis=1)
        return plain | {"drag": np.stack(drag, axis=-1), "small_viscosity": small}

    primal, dual = (
        compile_form(mesh.comm, f, degree) for f in (flow.primal_slips, flow.dual_slips)
    )
    return replace(equations, coefficients=coefficients, axes=along, slips=(primal, dual))
