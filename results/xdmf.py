"""The XML of `solution.xdmf`, in the one layout that ParaView, pyvista and meshio all read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from brinkflow.casefile.outputs import FLOW_FIELDS, SATURATION
from brinkflow.results.folder import HDF5, MESH, XDMF, Folder

#: The edges whose middles follow a quadratic cell's corners.
EDGES = np.array([[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]])
#: XDMF's name for a cell, by the number of its nodes.
_TOPOLOGIES = {3: "Triangle", 6: "Triangle_6", 4: "Tetrahedron", 10: "Tetrahedron_10"}
_HEAD = """<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="series" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain></Xdmf>\n"
#: The start of the processing instruction that holds the room for more frames.
_OPENING = b"<?room  "
#: The most room, in bytes. ParaView's parser refuses an instruction of ten million.
_MOST_ROOM = 8_000_000


@dataclass(frozen=True)
class Frame:
    """A frame as the XML lists it.

    Attributes:
        flow, solute: The HDF5 groups of the flow's fields and of the solutes'; "" for none.
        fields: The names of the fields that it holds.
        is_unconfined: Whether its "saturation" is the flow's, and no solute.
    """

    time: float
    flow: str
    solute: str
    fields: Sequence[str]
    is_unconfined: bool = False

    def datasets(self) -> dict[str, str]:
        """The dataset of each field in `solution.h5`, by the field's name."""
        of_flow = (*FLOW_FIELDS, SATURATION) if self.is_unconfined else FLOW_FIELDS
        return {
            name: f"{self.flow if name in of_flow else self.solute}/{name}" for name in self.fields
        }


class GridSize(NamedTuple):
    """The counts of the grid that the frames show."""

    cells: int
    nodes_per_cell: int
    nodes: int
    dim: int


class Document:
    """Writes `solution.xdmf`, at a cost for each frame that does not grow with their number.

    During a run the file has room for more frames, inside an XML processing instruction, which
    readers pass over. A frame is written in there, followed by a new opening of the instruction.
    Then the old opening is blanked. So the file is well formed at every moment.
    """

    def __init__(self, folder: Folder, vectors: Collection[str], size: GridSize) -> None:
        """`vectors` names the fields that are vectors."""
        self._folder = folder
        self._vectors = vectors
        self._size = size
        #: The offsets in the file at which the room opens and ends.
        self._opening = 0
        self._end = 0

    def write(self, frames: Sequence[Frame], coming: int = 0) -> None:
        """Replace the file by one with these frames, and with room for `coming` more."""
        grids = (_grid(frame, self._vectors, self._size) for frame in frames)
        data = "".join([_HEAD, *grids]).encode()
        room = b""
        if coming:
            data = _aligned(data)
            size = min(coming * len(self._entry(frames[-1])) * 9 // 8, _MOST_ROOM)
            room = _OPENING + b" " * size + b"?>\n"
        with self._folder.replacing(XDMF) as draft:
            draft.write_bytes(data + room + _TAIL.encode())
        self._opening = len(data)
        self._end = len(data) + len(room) - len(b"?>\n")

    def add(self, frame: Frame) -> bool:
        """Write one more frame into the room. Returns False if it does not fit."""
        entry = self._entry(frame)
        path = self._folder.path / XDMF
        if self._opening + len(_OPENING) + len(entry) > self._end:
            return False
        try:
            with open(path, "r+b") as file:
                for offset, data in ((len(_OPENING), entry), (0, b" " * len(_OPENING))):
                    file.seek(self._opening + offset)
                    file.write(data)
                    file.flush()
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        self._opening += len(entry)
        return True

    def _entry(self, frame: Frame) -> bytes:
        """A frame and a new opening. It is ASCII, so a write cut short splits no character."""
        grid = _grid(frame, self._vectors, self._size)
        return _aligned(grid.encode("ascii", "xmlcharrefreplace")) + _OPENING


def _aligned(data: bytes) -> bytes:
    """Pad the data, so that an opening after it lies within one page, and changes all at once."""
    return data + b" " * (-len(data) % len(_OPENING))


def _grid(frame: Frame, vectors: Collection[str], size: GridSize) -> str:
    """The XML of a frame. Each repeats the whole grid, but points to the same data for it."""
    cells, nodes_per_cell, nodes, dim = size

    def item(path: str, shape: str, kind: str = 'DataType="Float" Precision="8"') -> str:
        return f'<DataItem Dimensions="{shape}" {kind} Format="HDF">{HDF5}:{path}</DataItem>'

    def attribute(name: str, dataset: str) -> str:
        data = item(dataset, f"{nodes} 3" if name in vectors else f"{nodes}")
        kind = "Vector" if name in vectors else "Scalar"
        return f'<Attribute Name="{name}" AttributeType="{kind}" Center="Node">{data}</Attribute>'

    topology = item("/mesh/topology", f"{cells} {nodes_per_cell}", 'DataType="Int" Precision="8"')
    region = item("/mesh/region", f"{cells}", 'DataType="Int" Precision="4"')
    geometry = item("/mesh/geometry", f"{nodes} {dim}")
    mesh = [
        f'<Topology TopologyType="{_TOPOLOGIES[nodes_per_cell]}" '
        f'NumberOfElements="{cells}" NodesPerElement="{nodes_per_cell}">{topology}</Topology>',
        f'<Geometry GeometryType="{"XYZ"[:dim]}">{geometry}</Geometry>',
        f'<Attribute Name="region" AttributeType="Scalar" Center="Cell">{region}</Attribute>',
    ]
    lines = ['<Grid Name="mesh" GridType="Uniform">', f'<Time Value="{frame.time!r}"/>', *mesh]
    lines += [attribute(name, dataset) for name, dataset in frame.datasets().items()]
    return "\n".join([*lines, "</Grid>", ""])


def frames_in(path: Path) -> list[Frame]:
    """The frames that a `solution.xdmf` lists."""
    frames = []
    for grid in ElementTree.parse(path).findall("Domain/Grid/Grid"):
        flow = solute = ""
        fields = []
        is_unconfined = False
        for attribute in grid.findall("Attribute"):
            name = attribute.attrib["Name"]
            group = attribute.findtext("DataItem", "").partition(":")[2].rpartition("/")[0]
            if group == MESH:
                continue
            fields.append(name)
            if is_of_flow(name, group):
                flow = group
                is_unconfined |= name == SATURATION
            else:
                solute = group
        time = float(grid.findall("Time")[0].attrib["Value"])
        frames.append(Frame(time, flow, solute, fields, is_unconfined))
    return frames


def is_of_flow(name: str, path: str) -> bool:
    """Whether the field with this name, in this group or dataset, belongs to the flow."""
    return name in FLOW_FIELDS or (name == SATURATION and path.startswith("/flow/"))
