"""Wells and probes, found in the mesh."""

from dataclasses import dataclass

from brinkflow.casefile.errors import InputError, position
from brinkflow.casefile.expression import Floats
from brinkflow.casefile.problem import Point
from brinkflow.forms import elements
from brinkflow.meshes.parallel import Ints, reduce
from brinkflow.meshes.split import SplitMesh


@dataclass(frozen=True)
class Site:
    """The subtriangles of this rank that touch a point.

    Attributes:
        weights: Shape (triangles, dimension). With a field's rows, they give this rank's share of
            the mean at the point, over all the subtriangles that touch it.
        area: That of the subtriangles on all ranks.
    """

    triangles: Ints
    weights: Floats
    area: float


def find_site(mesh: SplitMesh, degree: int, point: Point, key: str) -> Site:
    """Collective."""
    triangles, reference = mesh.locate(point)
    count, area = reduce(mesh.comm, [len(triangles), mesh.area[triangles].sum()])
    if not count:
        raise InputError(
            f"the point {position(point)} is outside the mesh, which reaches from "
            f"{position(mesh.box[0])} to {position(mesh.box[1])}, or in a hole. Move it inside.",
            key,
        )
    return Site(triangles, elements.scalar_basis(degree, reference) / count, area)
