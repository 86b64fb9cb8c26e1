"""Reading a mesh and its tags from XDMF, on one rank.

DOLFINx writes one grid for the mesh, and one more for each set of tags. meshio writes one grid for
all, with the facets among the cells, and the tags as cell data. Neither library reads the other's
layout, so this module follows the XML itself, and h5py reads the arrays.

Basix and DOLFINx are imported only for `read_xdmf`: the dimension is needed before they are loaded.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from brinkflow.casefile.text import read_bytes
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.meshes.source_mesh import SourceMesh, padded


@dataclass(frozen=True)
class _CellType:
    """One of XDMF's types of topology.

    Attributes:
        names: Its spellings, in lower case.
        shape: Basix's name for its shape.
        code: The number that stands for it in a mixed topology, if any.
    """

    names: tuple[str, ...]
    shape: str
    dim: int
    corners: int
    nodes: int
    code: int | None


_CELL_TYPES = (
    _CellType(("polyvertex",), "point", 0, 1, 1, 1),
    _CellType(("polyline",), "interval", 1, 2, 2, 2),
    _CellType(("edge_3",), "interval", 1, 2, 3, 34),
    _CellType(("triangle",), "triangle", 2, 3, 3, 4),
    _CellType(("triangle_6", "tri_6"), "triangle", 2, 3, 6, 36),
    _CellType(("triangle_10",), "triangle", 2, 3, 10, None),
    _CellType(("quadrilateral",), "quadrilateral", 2, 4, 4, 5),
    _CellType(("quadrilateral_8", "quad_8"), "quadrilateral", 2, 4, 8, 37),
    _CellType(("quadrilateral_9", "quad_9"), "quadrilateral", 2, 4, 9, 35),
    _CellType(("quadrilateral_16",), "quadrilateral", 2, 4, 16, None),
    _CellType(("tetrahedron",), "tetrahedron", 3, 4, 4, 6),
    _CellType(("tetrahedron_10", "tet_10"), "tetrahedron", 3, 4, 10, 38),
    _CellType(("tetrahedron_20",), "tetrahedron", 3, 4, 20, None),
    _CellType(("pyramid",), "pyramid", 3, 5, 5, 7),
    _CellType(("pyramid_13",), "pyramid", 3, 5, 13, 39),
    _CellType(("wedge",), "prism", 3, 6, 6, 8),
    _CellType(("wedge_15",), "prism", 3, 6, 15, 40),
    _CellType(("wedge_18",), "prism", 3, 6, 18, 41),
    _CellType(("hexahedron",), "hexahedron", 3, 8, 8, 9),
    _CellType(("hexahedron_20", "hex_20"), "hexahedron", 3, 8, 20, 48),
    _CellType(("hexahedron_27", "hex_27"), "hexahedron", 3, 8, 27, 50),
)
#: In a mixed topology, a polyvertex or a polyline has its number of nodes after its code.
_COUNTED_CODES = (1, 2)
#: meshio's name for gmsh's physical groups. It writes gmsh's elementary entities beside them.
_PHYSICAL = "gmsh:physical"
_WRITE_AGAIN = "Write the mesh again, with DOLFINx's XDMFFile or with meshio."


@dataclass(frozen=True)
class _Block:
    """The entries of one type in a grid's topology.

    Attributes:
        nodes: In XDMF's order, corners first; shape (entries, nodes).
        rows: Their places among all the grid's entries, and so in its cell data.
    """

    type: _CellType
    nodes: Ints
    rows: Ints


def is_xdmf(path: Path) -> bool:
    """Whether a mesh file is XDMF, and not one of gmsh's."""
    return path.suffix.lower() == ".xdmf"


def xdmf_dimension(path: Path) -> int:
    """The dimension of the file's cells, 2 or 3. Only a mixed topology has to be read for it."""
    with _reading(path):
        types = []
        for grid in filter(_has_geometry, _grids(path)):
            cell_type = _cell_type(grid)
            types += [cell_type] if cell_type else [block.type for block in _blocks(path, grid)]
        return _dimension(types)


def read_xdmf(path: Path, check_size: Callable[[float], None]) -> SourceMesh:
    """The mesh of a file, with a group for each tag.

    `check_size` gets the number of cells before they are read, unless the topology is mixed.
    """
    from brinkflow.meshes.basix_cells import CellBlock, Tags, source_mesh

    dim = xdmf_dimension(path)
    cells = []
    tags: dict[int, list[Tags]] = {dim: [], dim - 1: []}
    with _reading(path):
        grids = _grids(path)
        for grid in grids:
            if (cell_type := _cell_type(grid)) and cell_type.dim == dim:
                check_size(np.prod(_shape(_data_item(grid, "Topology"))) / cell_type.nodes)
        points = _points(path, next(filter(_has_geometry, grids)))
        for grid in grids:
            blocks = _blocks(path, grid)
            if any(((b.nodes < 0) | (b.nodes >= len(points))).any() for b in blocks):
                raise ValueError(f"its topology has nodes beyond the {len(points)} that it holds")
            if _has_geometry(grid):
                cells += [
                    CellBlock(b.type.shape, _for_basix(b)) for b in blocks if b.type.dim == dim
                ]
            for name, values in _tag_arrays(path, grid, sum(len(b.rows) for b in blocks)).items():
                for own_dim, found in tags.items():
                    if own := [block for block in blocks if block.type.dim == own_dim]:
                        rows = np.concatenate([block.rows for block in own])
                        found.append(Tags(name, _corners(own), values[rows]))
        if not cells:
            raise ValueError("it has no cells")
    return source_mesh(points, cells, tags[dim], tags[dim - 1])


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn what a damaged file raises into an InputError."""
    try:
        yield
    except (ElementTree.ParseError, LookupError, ValueError, OverflowError, MemoryError) as error:
        raise InputError(f"cannot read '{path}' as XDMF: {error}. {_WRITE_AGAIN}") from None


def _grids(path: Path) -> list[Element]:
    """The grids that list cells or facets. All that have points must have the same ones."""
    root = ElementTree.fromstring(read_bytes(path))
    if root.find("Domain/Grid[@Name='series']/Grid/Attribute[@Name='region']") is not None:
        raise InputError(
            f"'{path}' holds the results of a run, on subcells that share no nodes, and is no "
            "mesh. Give the mesh that the run was made from."
        )

    def within(parent: Element) -> Iterator[Element]:
        children = parent.findall("Grid")
        is_series = parent.get("CollectionType", "").lower() == "temporal"
        for grid in children[:1] if is_series else children:
            if _is_own(grid, "Topology"):
                yield grid
            yield from within(grid)

    grids = [grid for domain in root.findall("Domain") for grid in within(domain)]
    meshes = {
        (_data_item(grid, "Geometry").text or "").strip(): grid.get("Name", "")
        for grid in filter(_has_geometry, grids)
    }
    if not meshes:
        raise ValueError("it has no grid with a Topology and a Geometry")
    if len(meshes) > 1:
        names = ", ".join(f"'{name}'" for name in list(meshes.values())[:10])
        raise InputError(f"'{path}' holds several meshes: {names}. Write one to a file of its own.")
    return grids


def _is_own(grid: Element, part: str) -> bool:
    """Whether a grid has this part itself, and does not just refer to another grid's."""
    item = grid.find(f"{part}/DataItem")
    return item is not None and "Reference" not in item.attrib


def _has_geometry(grid: Element) -> bool:
    return _is_own(grid, "Geometry")


def _data_item(grid: Element, part: str) -> Element:
    return grid.findall(f"{part}/DataItem")[0]


def _dimension(types: list[_CellType]) -> int:
    dim = max((cell_type.dim for cell_type in types), default=0)
    if dim < 2:
        raise InputError(
            "the file has only lines or points. Give one that holds the cells, with the facets' "
            "tags beside them."
        )
    return dim


def _cell_type(grid: Element) -> _CellType | None:
    """The type of all of a grid's entries; None for a mixed topology."""
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType") or topology.get("Type", "")
    if name.lower() == "mixed":
        return None
    for cell_type in _CELL_TYPES:
        if name.lower() in cell_type.names:
            return cell_type
    raise _unknown_type(f"'{name}'")


def _unknown_type(name: str) -> InputError:
    return InputError(
        f"the file has cells of XDMF's type {name}. Give triangles, quadrilaterals, tetrahedra, "
        "pyramids, wedges or hexahedra, of first or second order."
    )


def _blocks(path: Path, grid: Element) -> list[_Block]:
    """A grid's entries, by their type."""
    data = _array(path, _data_item(grid, "Topology")).ravel()
    if not _is_whole(data):
        raise ValueError("its topology has numbers that are not whole")
    if not len(data):
        return []
    if cell_type := _cell_type(grid):
        nodes = data.astype(np.int64).reshape(-1, cell_type.nodes)
        return [_Block(cell_type, nodes, np.arange(len(nodes)))]
    return _mixed_blocks(data.astype(np.int64))


def _mixed_blocks(data: Ints) -> list[_Block]:
    """The entries of a mixed topology, where each is its type's code followed by its nodes."""
    types = {each.code: each for each in _CELL_TYPES if each.code is not None}
    header = {code: 2 if code in _COUNTED_CODES else 1 for code in types}
    # If an entry starts at i, the next starts at jump[i]. Applying `jump` to itself doubles its
    # stride, so all starts are found in a logarithmic number of rounds.
    lengths = np.full(max(types) + 2, len(data))
    for code, cell_type in types.items():
        lengths[code] = header[code] + cell_type.nodes
    following = np.arange(len(data)) + lengths[data.clip(0, len(lengths) - 1)]
    jump = np.append(np.minimum(following, len(data)), len(data))
    starts = np.zeros(1, np.int64)
    while starts[-1] < len(data):
        starts = np.concatenate([starts, jump[starts]])
        jump = jump[jump]
    starts = starts[starts < len(data)]

    blocks = []
    for code in np.unique(data[starts]).tolist():
        if code not in types:
            raise _unknown_type(f"number {code}")
        if following[starts[-1]] != len(data) and code == data[starts[-1]]:
            raise ValueError("its mixed topology ends within a cell")
        rows = np.flatnonzero(data[starts] == code)
        count = types[code].nodes
        if code in _COUNTED_CODES and (data[starts[rows] + 1] != count).any():
            raise ValueError(f"it has a {types[code].names[0]} that has not {count} node(s)")
        nodes = data[starts[rows, None] + header[code] + np.arange(count)]
        blocks.append(_Block(types[code], nodes, rows))
    return blocks


def _for_basix(block: _Block) -> Ints:
    """A block's nodes in Basix's order. XDMF has them in VTK's."""
    from dolfinx import cpp, mesh

    count = block.type.nodes
    # DOLFINx has no table for the quadrilateral of 8 nodes, which are the first of that of 9.
    listed = 9 if (block.type.shape, count) == ("quadrilateral", 8) else count
    order = cpp.io.perm_vtk(mesh.CellType[block.type.shape], listed)[:count]
    return block.nodes[:, order]


def _corners(blocks: list[_Block]) -> Ints:
    """The corners of all these entries, padded with -1."""
    width = max(block.type.corners for block in blocks)
    return np.concatenate([padded(b.nodes[:, : b.type.corners], width) for b in blocks])


def _points(path: Path, grid: Element) -> Floats:
    """A grid's nodes; shape (nodes, 3)."""
    geometry = grid.findall("Geometry")[0]
    axes = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
    if axes not in ("XY", "XYZ"):
        raise ValueError(f"its GeometryType is {axes}, and not XY or XYZ")
    points = _array(path, _data_item(grid, "Geometry"))
    if points.ndim == 2 and points.shape[1] != len(axes):
        raise ValueError(f"its geometry is {axes}, but has {points.shape[1]} coordinates")
    return np.pad(points.reshape(-1, len(axes)), ((0, 0), (0, 3 - len(axes))))


def _tag_arrays(path: Path, grid: Element, entries: int) -> dict[str, Ints]:
    """A grid's cell data that can be tags, by name; each of shape (entries,).

    These are its scalar arrays of integers; or if it has none, those that hold only whole numbers.
    """
    arrays = {}
    for attribute in grid.findall("Attribute[DataItem]"):
        is_scalar = attribute.get("AttributeType", "Scalar") == "Scalar"
        if is_scalar and attribute.get("Center") == "Cell":
            arrays[attribute.get("Name", "")] = attribute.findall("DataItem")[0]
    names = [_PHYSICAL] if _PHYSICAL in arrays else arrays
    read = {name: _array(path, arrays[name]).ravel() for name in names}
    for name, values in read.items():
        if len(values) != entries:
            raise ValueError(f"its array '{name}' has {len(values)} values for {entries} cells")
    integers = {name: values for name, values in read.items() if values.dtype.kind != "f"}
    return {
        n: values.astype(np.int64) for n, values in (integers or read).items() if _is_whole(values)
    }


def _is_whole(values: NDArray[Any]) -> bool:
    if values.dtype.kind != "f":
        return True
    return bool(((values == np.round(values)) & (abs(values) < 2.0**53)).all())


def _shape(item: Element) -> list[float]:
    return [float(size) for size in item.get("Dimensions", "").split()]


def _array(path: Path, item: Element) -> NDArray[Any]:
    """The numbers of a DataItem, from its text or from the HDF5 file that it names."""
    text = (item.text or "").strip()
    storage = item.get("Format", "XML").upper()
    if storage not in ("XML", "HDF") or item.get("ItemType", "Uniform") != "Uniform":
        raise ValueError("its arrays are neither plain HDF5 datasets nor text in the XML")
    if storage == "HDF":
        file, _, dataset = text.rpartition(":")
        values = _dataset(path, path.parent / file, dataset)
    else:
        kind = item.get("NumberType") or item.get("DataType", "Float")
        values = np.array(text.split(), np.float64 if kind == "Float" else np.int64)
    if values.size != np.prod(_shape(item)):
        raise ValueError(
            f"an array has {values.size} numbers, but the dimensions '{item.get('Dimensions', '')}'"
        )
    return values


def _dataset(path: Path, file: Path, name: str) -> NDArray[Any]:
    import h5py

    if not file.is_file():
        raise InputError(
            f"'{path}' keeps its arrays in '{file}', and there is no such file. Put it there, "
            "under that name."
        )
    try:
        with h5py.File(file, "r", locking=False) as data:
            dataset = data.get(name)
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iufb":
                raise ValueError(f"'{file.name}' has no array of numbers '{name}'")
            return np.asarray(dataset[()])
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"cannot read '{file}' as HDF5: {error}. If a program still has it open, close it "
            f"there. Otherwise: {_WRITE_AGAIN}"
        ) from None
