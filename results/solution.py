"""The fields at nodes that belong to one subcell each, so that jumps are kept."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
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
        topology = cells[slabs.sort(mesh.flipped)] + first_node[:, None, None]
        barycentric = np.column_stack([1 - self._nodes.sum(axis=1), self._nodes])
        arrays = {
            "topology": topology.astype(np.int64),
            "geometry": barycentric @ slabs.sort(mesh.x),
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
            rows = self._slabs.sort(field)
            values = (rows.reshape(-1, rows.shape[2]) @ self._basis.T).reshape(
                *rows.shape[:2], len(self._basis)
            )
            if field.shape[1] == 1:
                arrays[name] = values[:, 0].clip(*(limits or {}).get(name, (-np.inf, np.inf)))
            else:
                arrays[name] = np.zeros((len(values), len(self._basis), 3))
                for axis in range(field.shape[1]):
                    arrays[name][..., axis] = values[:, axis]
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
