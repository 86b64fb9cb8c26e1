"""The jumps of fields across dual faces.

A concentration, a pressure and a velocity's tangential part may jump between the subcells of a
primal cell. The true fields do not, so the jumps are as large as the error of the approximation
there. They need nothing of other cells, and so nothing of other ranks.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh

#: Jumps below this fraction of a field's largest value are the solvers' own errors.
_NOISE = 1e-11


class Jumps:
    """Measures fields by their jumps. Making it is per rank."""

    def __init__(self, mesh: SplitMesh, elements: Elements) -> None:
        self._mesh = mesh
        self._modes = elements.modes
        points, to_moments = elements.face_moments(2 * elements.degree)
        facets = (simplex.on_facet(facet, points) for facet in range(1, mesh.dim + 1))
        self._to_traces = np.hstack([elements.basis(each).T @ to_moments for each in facets])
        self._subcell, self._facet = np.divmod(mesh.links, mesh.dim)
        self._cell = mesh.cell[self._subcell[:, 0]]
        self._cells = len(mesh.start) - 1
        self._faces_per_cell = np.bincount(self._cell, minlength=self._cells)

    def __call__(self, field: Floats) -> Floats:
        """The root mean square of a field's jumps in each primal cell; shape (cells,). The field
        has shape (subcells, components, terms). Collective."""
        count, components, terms = field.shape
        traces = field.reshape(-1, terms) @ self._to_traces
        traces = traces.reshape(count, components, self._mesh.dim, self._modes)
        one, other = (traces[self._subcell[:, side], :, self._facet[:, side]] for side in (0, 1))
        jump = one - other
        squares = np.bincount(self._cell, np.einsum("ncm,ncm->n", jump, jump), self._cells)
        size = np.sqrt(squares / self._faces_per_cell)
        noise = _NOISE * largest(self._mesh.comm, field[:, :, self._modes])
        return np.where(size > noise, size, 0.0)

    def per_cell(self, per_subcell: Floats) -> Floats:
        """The sums over each primal cell's subcells. Per rank."""
        return np.bincount(self._mesh.cell, per_subcell, self._cells).astype(float, copy=False)
