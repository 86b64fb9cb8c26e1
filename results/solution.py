"""Writes the fields as values at nodes. Each subcell has nodes of its own, so jumps are kept."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.folder import GROUND, MESH, Folder, part_name
from brinkflow.results.migrate import SOLUTION_FORMAT
from brinkflow.results.slabs import Slabs
from brinkflow.results.xdmf import EDGES, GridSize
from brinkflow.solver.transport.bounds import Bounds


def output_nodes(dim: int, degree: int) -> Floats:
    """The reference points at which a subcell's values are stored; shape (nodes, dim).

    They determine a polynomial of this degree, so the stored values lose nothing.
    """
    return simplex.lattice(dim, degree if degree <= 2 else 4)


def _display_cells(dim: int, degree: int) -> Ints:
    """The cells as which a subcell is shown, by its `output_nodes`; shape (2, cells, nodes of one).

    The second set is mirrored, for a flipped subcell. XDMF has linear and quadratic cells. Above
    degree 2, which only triangles have, a subcell is shown as four quadratic cells.
    """
    points = simplex.lattice(dim, 1)[None]
    if degree > 2:
        points = np.concatenate([points + corner for corner in points[0]] + [1 - points]) / 2
    mirrored = points[:, [0, 2, 1, 3][: dim + 1]]
    points = np.stack([points, mirrored])
    if degree > 1:
        middles = points[:, :, EDGES[: dim * (dim + 1) // 2]].mean(axis=3)
        points = np.concatenate([points, middles], axis=2)
    distances = abs(points[..., None, :] - output_nodes(dim, degree)).sum(axis=-1)
    return distances.argmin(axis=-1)


def _to_nodes(rows: Floats, matrix: Floats, width: int) -> Floats:
    """Each subcell's flattened row times the matrix; shape (subcells, nodes, width).

    One product serves all subcells, since many small ones are slower.
    """
    values = rows.reshape(len(rows), len(matrix)) @ matrix
    return values.reshape(len(rows), matrix.shape[1] // width, width)


class NodalValues(NamedTuple):
    """This rank's slab of some fields at the `output_nodes`.

    Attributes:
        arrays: Shape (subcells, nodes), or (subcells, nodes, 3) for a vector.
        bounds: The limiter's bounds on the fields that have any.
    """

    arrays: dict[str, Floats]
    bounds: dict[str, Bounds]


class Solution:
    """Writes the groups of `solution.h5`, each into a file of its own. Collective.

    Attributes:
        grid_size: The counts of the grid that the files hold.
    """

    def __init__(self, folder: Folder, slabs: Slabs, elements: Elements) -> None:
        self._folder = folder
        self._slabs = slabs
        self._nodes = output_nodes(elements.dim, elements.degree)
        self._cells = _display_cells(elements.dim, elements.degree)
        self._basis = elements.basis(self._nodes)
        self._unsynced: list[str] = []
        _, self._cells_per_subcell, nodes_per_cell = self._cells.shape
        self.grid_size = GridSize(
            cells=slabs.total * self._cells_per_subcell,
            nodes_per_cell=nodes_per_cell,
            nodes=slabs.total * len(self._nodes),
            dim=elements.dim,
        )

    def write_mesh(self, mesh: SplitMesh) -> None:
        slabs = self._slabs
        first_node = len(self._nodes) * (slabs.first + np.arange(slabs.count))
        topology = self._cells.take(slabs.sort(mesh.flipped), axis=0) + first_node[:, None, None]
        from_corners = np.kron(simplex.hats(self._nodes), np.eye(mesh.dim))
        arrays = {
            "topology": topology.astype(np.int64, copy=False),
            "geometry": _to_nodes(slabs.sort(mesh.x), from_corners, mesh.dim),
            "region": self._in_cells(mesh.region + 1),
        }
        self._write_part(MESH, arrays)

    def write_ground(self, conductivity: Floats) -> None:
        """Write each subcell's conductivity, for the pictures."""
        self._write_part(GROUND, {"conductivity": self._in_cells(conductivity)})

    def at_nodes(self, fields: Mapping[str, Floats], bounds: Mapping[str, Bounds]) -> NodalValues:
        """The fields' values at the nodes, for `write`.

        Args:
            fields: Coefficients in the scalar basis; shape (subcells, 1 or dim, terms).
            bounds: The limiter's bounds on some of the fields. Their values are clipped to them.
        """
        bounds = {name: bounds[name] for name in fields if name in bounds}
        arrays = {}
        for name, field in fields.items():
            components = field.shape[1]
            width = 1 if components == 1 else 3
            matrix = np.einsum("pt,cw->ctpw", self._basis, np.eye(components, width))
            matrix = matrix.reshape(-1, len(self._nodes) * width)
            values = _to_nodes(self._slabs.sort(field), matrix, width)
            if name in bounds:
                values.clip(*bounds[name], out=values)
            arrays[name] = values[..., 0] if width == 1 else values
        finite = {name: pair for name, pair in bounds.items() if np.isfinite(pair).any()}
        return NodalValues(arrays, finite)

    def write(self, group: str, values: NodalValues, durable: bool = False) -> None:
        """Write a group of fields, with their bounds. `durable` waits for the disk."""
        bounds = {f"{group}/{name}": pair for name, pair in values.bounds.items()}
        attributes = {"bounds": np.bytes_(json.dumps(bounds).encode())} if bounds else {}
        self._write_part(group, values.arrays, durable, **attributes)

    def unsynced(self) -> list[str]:
        """The files written since the last call that may not be on the disk yet. Not collective."""
        names = self._unsynced
        self._unsynced = []
        return names

    def _write_part(
        self, group: str, arrays: Mapping[str, Any], durable: bool = False, **attributes: Any
    ) -> None:
        datasets = {f"{group}/{name}": array for name, array in arrays.items()}
        attributes["format"] = SOLUTION_FORMAT
        self._slabs.write(self._folder, part_name(group), datasets, attributes, durable)
        if not durable:
            self._unsynced.append(part_name(group))

    def _in_cells(self, values: NDArray[Any]) -> NDArray[Any]:
        """This rank's slab of a value for each subcell, repeated for each of its display cells."""
        return np.repeat(self._slabs.sort(values)[:, None], self._cells_per_subcell, axis=1)
