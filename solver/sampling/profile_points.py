"""Locating the points of profiles: along a line, on a boundary, or between two regions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brinkflow.casefile.problem import Problem, ProfileData
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, log, position
from brinkflow.core.parallel import reduce
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.points import Locator


@dataclass(frozen=True)
class ProfilePoints:
    """A profile's points. A value there is the mean over the subcells, or faces, that touch it.

    Attributes:
        places: The output's columns `distance`, x, y[, z] and, on a surface, `area`. Only rank 0
            is sure to have them.
        rows, subcells: The pairs of a point and a subcell of this rank that touches it.
        basis: The scalar basis at the point, for each pair; shape (pairs, terms).
    """

    places: dict[str, Floats]
    rows: Ints
    subcells: Ints
    basis: Floats


class _Faces(NamedTuple):
    """A profile's primal faces. Each has its rank, and what `SplitMesh` has for its subcell."""

    rank: Ints
    subcell: Ints
    file_row: Ints
    area: Floats
    flipped: Ints
    vertices: Ints
    corners: Floats


@dataclass(frozen=True)
class _FacePoints:
    """Points on `_Faces`, as pairs of a point and a face that touches it.

    Attributes:
        rows, faces: The point and the face of each pair.
        reference: The point's reference coordinates on the face; shape (pairs, dim - 1).
        distance: For each point, its distance along the profile.
    """

    rows: Ints
    faces: Ints
    reference: Floats
    distance: Floats


class _Curve(NamedTuple):
    """A connected piece of a curve: its edges in order, and 1 for each that is taken backward."""

    edges: Ints
    backward: Ints


def find_profile_points(
    problem: Problem, mesh: SplitMesh, elements: Elements
) -> list[ProfilePoints]:
    """Locate the points of each profile. Collective; InputError is raised on every rank."""
    profiles = problem.profiles
    region_names = [region.name for region in problem.regions]
    locator = Locator(mesh) if any(profile.ends for profile in profiles) else None
    found = []
    for profile in profiles:
        if profile.ends and locator:
            found.append(_on_line(mesh, elements, profile, locator))
        else:
            subcells = _subcells_on_faces(mesh, profile, region_names)
            found.append(_on_faces(mesh, elements, subcells, profile.points))
    return found


def _on_line(
    mesh: SplitMesh, elements: Elements, line: ProfileData, locator: Locator
) -> ProfilePoints:
    """Evenly spaced points between a line's ends."""
    assert line.ends and line.points
    start, end = np.array(line.ends)
    points = np.linspace(start, end, line.points)
    rows, subcells, reference = locator(points)
    is_inside = reduce(mesh.comm, np.bincount(rows, minlength=len(points))) > 0
    if not is_inside.any():
        raise InputError(
            f"the line is outside the mesh, which reaches from {position(mesh.box[0])} to "
            f"{position(mesh.box[1])}. Move it inside.",
            f"profile.{line.name}",
        )
    if not (is_inside[0] and is_inside[-1]):
        log.warning("profile.%s ends outside the mesh. Its rows there have no values.", line.name)
    distance = np.linspace(0, np.linalg.norm(end - start), line.points)
    return ProfilePoints(_columns(distance, points), rows, subcells, elements.basis(reference))


def _subcells_on_faces(mesh: SplitMesh, profile: ProfileData, region_names: Sequence[str]) -> Ints:
    """This rank's subcells on a profile's faces; between two regions, those of the first."""
    if profile.regions is None:
        return np.flatnonzero(mesh.boundary == profile.boundary)
    first, second = profile.regions
    neighbours = mesh.zones.beyond[(mesh.zones.region == first) & (mesh.zones.beyond != first)]
    if second not in neighbours:
        listed = ", ".join(f"'{region_names[index]}'" for index in neighbours)
        raise InputError(
            f"'{region_names[first]}' does not touch '{region_names[second]}', but "
            f"{listed or 'no other region'}. Give two regions that touch.",
            f"profile.{profile.name}.between",
        )
    return np.flatnonzero((mesh.region == first) & (mesh.region_across == second))


def _on_faces(
    mesh: SplitMesh, elements: Elements, subcells: Ints, count: int | None
) -> ProfilePoints:
    """Points on the primal faces of some subcells. In 2D, `count` may give their number.

    Rank 0 puts the faces in order, and tells each rank which points lie on its own.
    """
    comm = mesh.comm
    columns: dict[str, Floats] = {}
    pairs_by_rank = None
    if faces := _gather_faces(mesh, subcells):
        if mesh.dim == 3:
            found = _centroids(faces.corners)
        else:
            found = _along_curve(faces, count, intervals_per_edge=2 * elements.degree)
        x = faces.corners[found.faces]
        points = np.empty((len(found.distance), mesh.dim))
        points[found.rows] = x[:, 0] + np.einsum("ni,nic->nc", found.reference, x[:, 1:] - x[:, :1])
        columns = _columns(found.distance, points)
        if mesh.dim == 3:
            columns["area"] = faces.area[found.faces]
        pairs = found.rows, faces.subcell[found.faces], found.reference
        owner = faces.rank[found.faces]
        pairs_by_rank = [[array[owner == rank] for array in pairs] for rank in range(comm.size)]
    rows, subcells, reference = comm.scatter(pairs_by_rank)
    return ProfilePoints(columns, rows, subcells, elements.basis(simplex.on_facet(0, reference)))


def _gather_faces(mesh: SplitMesh, subcells: Ints) -> _Faces | None:
    """On rank 0, the faces of all ranks, in an order that does not depend on the partition."""
    own = _Faces(
        rank=np.full(len(subcells), mesh.comm.rank),
        subcell=subcells,
        file_row=mesh.file_row[subcells],
        area=mesh.area[subcells],
        flipped=mesh.flipped[subcells],
        vertices=mesh.vertices[subcells, 1:],
        corners=mesh.x[subcells, 1:],
    )
    gathered = mesh.comm.gather(own)
    if gathered is None:
        return None
    order = np.concatenate([each.file_row for each in gathered]).argsort()
    return _Faces(*(np.concatenate(arrays)[order] for arrays in zip(*gathered, strict=True)))


def _columns(distance: Floats, points: Floats) -> dict[str, Floats]:
    return {"distance": distance} | dict(zip(AXES, points.T, strict=False))


def _centroids(corners: Floats) -> _FacePoints:
    """The centroids of triangles, in order along the axis on which the surface is longest."""
    points = corners.reshape(-1, 3)
    axis = int(np.argmax(np.ptp(points, axis=0) * [1.002, 1.001, 1]))  # a tie goes to x, then y
    distance = (corners[..., axis] - points[:, axis].min()).mean(axis=1)
    faces = distance.argsort(kind="stable")
    reference = np.full((len(faces), 2), 1 / 3)
    return _FacePoints(np.arange(len(faces)), faces, reference, distance[faces])


def _along_curve(faces: _Faces, count: int | None, intervals_per_edge: int) -> _FacePoints:
    """`count` evenly spaced points on a curve; or without it, points that divide each edge evenly.

    The distance runs on from one connected piece of the curve to the next, without the gap.
    """
    pieces = list(_connected_pieces(faces))
    edges = np.concatenate([piece.edges for piece in pieces])
    backward = np.concatenate([piece.backward for piece in pieces])
    starts = np.r_[0, np.cumsum(faces.area[edges])]
    # Each pair lies on edges[index], at a fraction of the way along it.
    if count:
        rows = np.arange(count)
        distance = np.linspace(0, starts[-1], count)
        index = (np.searchsorted(starts, distance, "right") - 1).clip(max=len(edges) - 1)
        fraction = ((distance - starts[index]) / faces.area[edges[index]]).clip(0, 1)
    else:
        per_edge = intervals_per_edge + 1
        index, step = np.divmod(np.arange(len(edges) * per_edge), per_edge)
        fraction = step / intervals_per_edge
        # Consecutive edges share a point, unless a new piece starts between them.
        piece_of_edge = np.repeat(np.arange(len(pieces)), [len(piece.edges) for piece in pieces])
        rows = index * intervals_per_edge + step + piece_of_edge[index]
        distance = np.empty(rows[-1] + 1)
        distance[rows] = starts[index] * (1 - fraction) + starts[index + 1] * fraction
    reference = np.where(backward[index], 1 - fraction, fraction)[:, None]
    return _FacePoints(rows, edges[index], reference, distance)


def _connected_pieces(faces: _Faces) -> Iterator[_Curve]:
    """Chain edges into the connected pieces of a curve, in the order of their starting points.

    A piece runs toward greater x, or greater y if it gains more of that. A closed loop starts at
    its least x.
    """
    # Direct each edge from its tail to its head, with its subcell always on the same side.
    at_tail = np.arange(len(faces.flipped)), faces.flipped
    at_head = np.arange(len(faces.flipped)), 1 - faces.flipped
    tails = faces.vertices[at_tail].tolist()
    heads = faces.vertices[at_head].tolist()
    tail_x = faces.corners[at_tail]
    head_x = faces.corners[at_head]
    leaving: dict[int, list[int]] = defaultdict(list)
    for edge, tail in enumerate(tails):
        leaving[tail].append(edge)

    found = []
    # The ends of open pieces are tried first, so that only loops start elsewhere.
    for start in np.lexsort((tail_x[:, 1], tail_x[:, 0], np.isin(tails, heads))).tolist():
        chain = []
        vertex = tails[start]
        while leaving[vertex]:
            chain.append(leaving[vertex].pop())
            vertex = heads[chain[-1]]
        if not chain:
            continue
        edges = np.array(chain)
        gain = (head_x[edges[-1]] - tail_x[edges[0]]) * [1.001, 1]  # a tie goes to x
        if gain[abs(gain).argmax()] < 0:
            origin = head_x[edges[-1]]
            piece = _Curve(edges[::-1], 1 - faces.flipped[edges[::-1]])
        else:
            origin = tail_x[edges[0]]
            piece = _Curve(edges, faces.flipped[edges])
        found.append((origin.tolist(), piece))
    for _, piece in sorted(found, key=lambda entry: entry[0]):
        yield piece
