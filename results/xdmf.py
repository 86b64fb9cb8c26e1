"""The XML of `solution.xdmf`, in the one layout that ParaView, pyvista and meshio all read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from brinkflow.casefile.answers import FLOW_FIELDS, field_names
from brinkflow.casefile.problem import Problem
from brinkflow.results.folder import HDF5, XDMF, Folder

#: The edges whose middles follow a quadratic cell's corners.
EDGES = np.array([[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]])
#: By the nodes of a cell.
_TOPOLOGIES = {3: "Triangle", 6: "Triangle_6", 4: "Tetrahedron", 10: "Tetrahedron_10"}
_HEAD = """<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="series" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain></Xdmf>\n"
_OPENING = b"<?room  "
#: In bytes. ParaView's parser refuses an instruction of ten million.
_MOST_ROOM = 8_000_000


@dataclass(frozen=True)
class Frame:
    """A time; the HDF5 groups of its flow and its solute, "" for none; and its fields' names."""

    time: float
    flow: str
    solute: str
    fields: Sequence[str]

    @classmethod
    def stored(cls, record: dict[str, Any], problem: Problem) -> "Frame":
        """From a checkpoint. One that lists no fields has all, but perhaps the head."""
        every = [*FLOW_FIELDS[: 2 + record.get("head", False)], *chain(*field_names(problem))]
        return cls(record["time"], record["flow"], record["solute"], record.get("fields", every))


class Document:
    """Writes `solution.xdmf`, at a cost for each frame that does not grow with their number.

    During a run the file has room for more frames, inside an XML processing instruction, which
    readers pass over. A frame is written in there, followed by a new opening of the instruction.
    Then the old opening is blanked. So the file is well formed at every moment.
    """

    def __init__(self, folder: Folder, vectors: Collection[str], shape: tuple[int, ...]) -> None:
        """`vectors` names the fields that are such, and `shape` is that of a `Solution`."""
        self._folder, self._vectors, self._shape = folder, vectors, shape
        self._opening = self._end = 0

    def write(self, frames: Sequence[Frame], coming: int = 0) -> None:
        """Replace the file by one with these frames, and with room for some more."""
        grids = (_grid(frame, self._vectors, self._shape) for frame in frames)
        data, room = "".join([_HEAD, *grids]).encode(), b""
        if coming:
            data = _aligned(data)
            size = min(coming * len(self._entry(frames[-1])) * 9 // 8, _MOST_ROOM)
            room = _OPENING + b" " * size + b"?>\n"
        with self._folder.replacing(XDMF) as draft:
            draft.write_bytes(data + room + _TAIL.encode())
        self._opening, self._end = len(data), len(data) + len(room) - len(b"?>\n")

    def add(self, frame: Frame) -> bool:
        """Returns whether there was room."""
        entry, path = self._entry(frame), self._folder.path / XDMF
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
        """In ASCII, so that a write that is cut short leaves no part of a character."""
        grid = _grid(frame, self._vectors, self._shape)
        return _aligned(grid.encode("ascii", "xmlcharrefreplace")) + _OPENING


def _aligned(data: bytes) -> bytes:
    """So that the opening that follows lies within one page, and changes all at once."""
    return data + b" " * (-len(data) % len(_OPENING))


def _grid(frame: Frame, vectors: Collection[str], shape: tuple[int, ...]) -> str:
    """Each frame repeats the whole grid, but points to the same data for the mesh."""
    cells, nodes_per_cell, nodes, dim = shape

    def item(path: str, shape: str, kind: str = 'DataType="Float" Precision="8"') -> str:
        return f'<DataItem Dimensions="{shape}" {kind} Format="HDF">{HDF5}:{path}</DataItem>'

    def attribute(group: str, name: str, vector: bool) -> str:
        data = item(f"{group}/{name}", f"{nodes} 3" if vector else f"{nodes}")
        kind = "Vector" if vector else "Scalar"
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
    for name in frame.fields:
        group = frame.flow if name in FLOW_FIELDS else frame.solute
        lines.append(attribute(group, name, name in vectors))
    return "\n".join([*lines, "</Grid>", ""])


def frames_in(path: Path) -> list[Frame]:
    """Those that a file lists."""
    frames = []
    for time, datasets in listing(path).items():
        groups = {name: each.rpartition("/")[0] for name, each in datasets.items()}
        fields = [name for name, group in groups.items() if group != "/mesh"]
        of_flow = {name in FLOW_FIELDS: groups[name] for name in fields}
        frames.append(Frame(time, of_flow.get(True, ""), of_flow.get(False, ""), fields))
    return frames


def listing(path: Path) -> dict[float, dict[str, str]]:
    """For each time, the datasets of "Topology", "Geometry" and the fields, by these names."""
    return {
        float(grid.findall("Time")[0].attrib["Value"]): {
            item.get("Name", item.tag): item.findtext("DataItem", "").partition(":")[2]
            for item in grid.findall("*[DataItem]")
        }
        for grid in ElementTree.parse(path).findall("Domain/Grid/Grid")
    }


def scalars(path: Path) -> list[str]:
    """The names of the scalar fields at the nodes, of any frame."""
    found = ElementTree.parse(path).iterfind(
        ".//Attribute[@Center='Node'][@AttributeType='Scalar']"
    )
    return list(dict.fromkeys(attribute.attrib["Name"] for attribute in found))
