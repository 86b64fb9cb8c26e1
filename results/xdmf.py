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
from brinkflow.results.folder import HDF5

#: The edges whose middles follow a quadratic cell's corners.
EDGES = np.array([[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]])
#: By the nodes of a cell.
_TOPOLOGIES = {3: "Triangle", 6: "Triangle_6", 4: "Tetrahedron", 10: "Tetrahedron_10"}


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


def document(frames: list[Frame], vectors: Collection[str], shape: tuple[int, ...]) -> str:
    """Each frame repeats the whole grid, but points to the same data for the mesh.

    `vectors` names the fields that are such, and `shape` is that of a `Solution`.
    """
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
    lines = [
        '<?xml version="1.0"?>',
        '<Xdmf Version="3.0"><Domain>',
        '<Grid Name="series" GridType="Collection" CollectionType="Temporal">',
    ]
    for frame in frames:
        lines += ['<Grid Name="mesh" GridType="Uniform">', f'<Time Value="{frame.time!r}"/>', *mesh]
        for name in frame.fields:
            group = frame.flow if name in FLOW_FIELDS else frame.solute
            lines.append(attribute(group, name, name in vectors))
        lines.append("</Grid>")
    return "\n".join([*lines, "</Grid>", "</Domain></Xdmf>", ""])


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
