"""Wells and probes, found in the mesh."""

from dataclasses import dataclass

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import InputError, position
from brinkflow.casefile.problem import Point
from brinkflow.forms import elements
from brinkflow.meshes.parallel import reduce
from brinkflow.meshes.split import SplitMesh


@dataclass(frozen=True)
class Site:
    """The subcells of this rank that touch a point.

    Attributes:
        weights: Shape (subcells, terms). With a field's rows, they give this rank's share of
            the mean at the point, over all the subcells that touch it.
        area: That of the subcells on all ranks.
    """

    subcells: Ints
    weights: Floats
    volume: float


def find_site(mesh: SplitMesh, degree: int, point: Point, key: str) -> Site:
    """Collective."""
    subcells, reference = mesh.locate(point)
    count, volume = reduce(mesh.comm, [len(subcells), mesh.volume[subcells].sum()])
    if not count:
        raise InputError(
            f"the point {position(point)} is outside the mesh, which reaches from "
            f"{position(mesh.box[0])} to {position(mesh.box[1])}, or in a hole. Move it inside.",
            key,
        )
    return Site(subcells, elements.scalar_basis(degree, reference) / count, volume)
