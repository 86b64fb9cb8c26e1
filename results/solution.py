"""The fields at nodes that belong to one subcell each, so that jumps are kept."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.folder import Folder
from brinkflow.results.parts import FORMAT, part_name
from brinkflow.results.slabs import Slabs
from brinkflow.results.xdmf import EDGES
from brinkflow.solver.transport.bounds import Bounds

MESH, GROUND = "/mesh", "/ground"


def _display_cells(elements: Elements) -> tuple[Floats, Ints]:
    """A subcell's nodes (n, dim), and its cells (2, c, nodes): as they are, and mirrored for a
    flipped subcell. Above degree 2, which only triangles have, four quadratic cells."""
    dim, degree = elements.dim, elements.degree
    nodes, corners = (
        simplex.lattice(dim, degree if degree <= 2 else 4),
        simplex.lattice(dim, 1)[None],
    )
    if degree > 2:
        corners = np.concatenate([corners + shift for shift in corners[0]] + [1 - corners]) / 2
    corners = np.stack([corners, corners[:, [0, 2, 1, 3][: dim + 1]]])
    if degree > 1:
        middles = corners[:, :, EDGES[: dim * (dim + 1) // 2]].mean(axis=3)
        corners = np.concatenate([corners, middles], axis=2)
    return nodes, abs(corners[..., None, :] - nodes).sum(axis=-1).argmin(axis=-1)


def _spread(rows: Floats, matrix: Floats, width: int) -> Floats:
    """One product for all subcells, as (subcells, nodes, width). Many small ones are slower."""
    values = rows.reshape(len(rows), len(matrix)) @ matrix
    return values.reshape(len(rows), matrix.shape[1] // width, width)


class Solution:
    """Writes the groups of `solution.h5`, each into a file of its own. Collective.

    Attributes:
        shape: The number of cells, of nodes in each, of nodes, and of coordinates.
    """

    def __init__(self, folder: Folder, slabs: Slabs, elements: Elements) -> None:
        self._folder, self._slabs = folder, slabs
        self._unsynced: list[str] = []
        self._nodes, self._cells = _display_cells(elements)
        self._basis = elements.basis(self._nodes)
        self.shape = (
            slabs.total * self._cells.shape[1],
            self._cells.shape[2],
            slabs.total * len(self._nodes),
            elements.dim,
        )

    def write_mesh(self, mesh: SplitMesh) -> None:
        slabs, cells = self._slabs, self._cells
        first_node = len(self._nodes) * (slabs.first + np.arange(slabs.count))
        topology = cells.take(slabs.sort(mesh.flipped), axis=0) + first_node[:, None, None]
        barycentric = np.column_stack([1 - self._nodes.sum(axis=1), self._nodes])
        arrays = {
            "topology": topology.astype(np.int64, copy=False),
            "geometry": _spread(
                slabs.sort(mesh.x), np.kron(barycentric.T, np.eye(mesh.dim)), mesh.dim
            ),
            "region": np.repeat(slabs.sort(mesh.region)[:, None] + 1, cells.shape[1], axis=1),
        }
        self.write(MESH, arrays)

    def write_ground(self, conductivity: Floats) -> None:
        """For the pictures: a value for each subcell."""
        rows = np.repeat(self._slabs.sort(conductivity)[:, None], self._cells.shape[1], axis=1)
        self.write(GROUND, {"conductivity": rows})

    def at_nodes(
        self, fields: Mapping[str, Floats], limits: Mapping[str, Bounds] | None = None
    ) -> dict[str, Floats]:
        """This slab's values of fields of shape (subcells, 1 or dim, terms), some within limits."""
        arrays = {}
        for name, field in fields.items():
            rows, width = self._slabs.sort(field), 1 if field.shape[1] == 1 else 3
            matrix = np.einsum("pt,cw->ctpw", self._basis, np.eye(field.shape[1], width))
            values = _spread(rows, matrix.reshape(-1, len(self._basis) * width), width)
            if bounds := (limits or {}).get(name):
                values.clip(*bounds, out=values)
            arrays[name] = values[..., 0] if width == 1 else values
        return arrays

    def unsynced(self) -> list[str]:
        """The files written since the last call that may not be on the disk yet. Per rank."""
        names, self._unsynced = self._unsynced, []
        return names

    def write(self, group: str, arrays: Mapping[str, Any], durable: bool = False) -> None:
        datasets = {f"{group}/{name}": array for name, array in arrays.items()}
        self._slabs.write(self._folder, part_name(group), datasets, {"format": FORMAT}, durable)
        if not durable:
            self._unsynced.append(part_name(group))
