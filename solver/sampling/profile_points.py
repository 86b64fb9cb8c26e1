"""The points of the profiles, found in the mesh."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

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
    """A profile's points. Each has the mean of the subcells, or the faces, that touch it.

    Attributes:
        places: The columns `distance`, the coordinates and, on a surface, `area`; on rank 0 alone.
        rows, subcells: The pairs of a point and a subcell of this rank.
        basis: The scalar basis for each pair; shape (pairs, terms).
    """

    places: dict[str, Floats]
    rows: Ints
    subcells: Ints
    basis: Floats


@dataclass(frozen=True)
class _Route:
    """For each pair: the point's row, the face's, and the place on that face, (pairs, dim - 1)."""

    rows: Ints
    faces: Ints
    along: Floats
    distance: Floats


def find_profile_points(
    problem: Problem, mesh: SplitMesh, elements: Elements
) -> list[ProfilePoints]:
    """Collective. Raises InputError on every rank."""
    locate = Locator(mesh) if any(profile.ends for profile in problem.profiles) else None
    return [
        _on_line(mesh, elements, profile, locate)
        if profile.ends and locate
        else _on_faces(mesh, elements, _faces_of(problem, mesh, profile), profile.points)
        for profile in problem.profiles
    ]


def _on_line(
    mesh: SplitMesh, elements: Elements, line: ProfileData, locate: Locator
) -> ProfilePoints:
    assert line.ends and line.points
    start, end = np.array(line.ends)
    points = np.linspace(start, end, line.points)
    rows, subcells, reference = locate(points)
    inside = reduce(mesh.comm, np.bincount(rows, minlength=len(points))) > 0
    if not inside.any():
        raise InputError(
            f"the line is outside the mesh, which reaches from {position(mesh.box[0])} to "
            f"{position(mesh.box[1])}. Move it inside.",
            f"profile.{line.name}",
        )
    if not (inside[0] and inside[-1]):
        log.warning("profile.%s ends outside the mesh. Its rows there have no values.", line.name)
    distance = np.linspace(0, np.linalg.norm(end - start), line.points)
    return ProfilePoints(_places(distance, points), rows, subcells, elements.basis(reference))


def _faces_of(problem: Problem, mesh: SplitMesh, profile: ProfileData) -> Ints:
    """This rank's subcells on them; on a contact, those of the first region."""
    if profile.regions is None:
        return np.flatnonzero(mesh.boundary == profile.boundary)
    first, second = profile.regions
    touching = mesh.zones.beyond[(mesh.zones.region == first) & (mesh.zones.beyond != first)]
    if second not in touching:
        names = [f"'{problem.regions[index].name}'" for index in (first, second, *touching)]
        raise InputError(
            f"{names[0]} does not touch {names[1]}, but {', '.join(names[2:]) or 'no other region'}"
            ". Give two regions that touch.",
            f"profile.{profile.name}.between",
        )
    return np.flatnonzero((mesh.region == first) & (mesh.region_across == second))


def _on_faces(
    mesh: SplitMesh, elements: Elements, subcells: Ints, count: int | None
) -> ProfilePoints:
    """Rank 0 puts the faces in order."""
    comm, places, shares = mesh.comm, {}, None
    own: list[Any] = [np.full(mesh.count, comm.rank), mesh.everywhere, mesh.area, mesh.flipped]
    own += [mesh.vertices[:, 1:], mesh.x[:, 1:], mesh.slot]
    if gathered := comm.gather([array[subcells] for array in own]):
        *parts, slots = map(np.concatenate, zip(*gathered, strict=True))
        rank, subcell, area, flipped, vertices, corners = (a[slots.argsort()] for a in parts)
        if mesh.dim == 3:
            route = _over_surface(corners)
        else:
            route = _along_curve(vertices, flipped, corners, area, count, 2 * elements.degree)
        x = corners[route.faces]
        points = np.empty((len(route.distance), mesh.dim))
        points[route.rows] = x[:, 0] + np.einsum("ni,nic->nc", route.along, x[:, 1:] - x[:, :1])
        places = _places(route.distance, points)
        places |= {"area": area[route.faces]} if mesh.dim == 3 else {}
        pairs = route.rows, subcell[route.faces], route.along
        shares = [[a[rank[route.faces] == each] for a in pairs] for each in range(comm.size)]
    rows, subcells, along = comm.scatter(shares)
    return ProfilePoints(places, rows, subcells, elements.basis(simplex.on_facet(0, along)))


def _places(distance: Floats, points: Floats) -> dict[str, Floats]:
    return {"distance": distance} | dict(zip(AXES, points.T, strict=False))


def _over_surface(corners: Floats) -> _Route:
    """The faces' centroids, in order along the axis on which they reach farthest."""
    flat = corners.reshape(-1, 3)
    axis = int(np.argmax(np.ptp(flat, axis=0) * [1.002, 1.001, 1]))
    distance = (corners[..., axis] - flat[:, axis].min()).mean(axis=1)
    faces = distance.argsort(kind="stable")
    return _Route(np.arange(len(faces)), faces, np.full((len(faces), 2), 1 / 3), distance[faces])


def _along_curve(
    vertices: Ints, flipped: Ints, corners: Floats, lengths: Floats, count: int | None, parts: int
) -> _Route:
    """So many evenly spaced points; or else each edge's ends, and those that cut it into `parts`.

    The distance goes on from one piece of the curve to the next, without the gap.
    """
    chains = list(_chains(vertices, flipped, corners))
    edges, backward = (np.concatenate(each) for each in zip(*chains, strict=True))
    starts = np.r_[0, np.cumsum(lengths[edges])]
    if count:
        rows, distance = np.arange(count), np.linspace(0, starts[-1], count)
        nth = (np.searchsorted(starts, distance, "right") - 1).clip(max=len(edges) - 1)
        share = ((distance - starts[nth]) / lengths[edges[nth]]).clip(0, 1)
    else:
        nth, part = np.divmod(np.arange(len(edges) * (parts + 1)), parts + 1)
        piece = np.repeat(np.arange(len(chains)), [len(chain) for chain, _ in chains])
        rows, share = nth * parts + part + piece[nth], part / parts
        distance = np.empty(rows[-1] + 1)
        distance[rows] = starts[nth] * (1 - share) + starts[nth + 1] * share
    return _Route(rows, edges[nth], np.where(backward[nth], 1 - share, share)[:, None], distance)


def _chains(vertices: Ints, flipped: Ints, corners: Floats) -> Iterator[tuple[Ints, Ints]]:
    """The edges of each piece of a curve in turn, and whether each is taken from its second end.

    A piece runs toward greater x, or y if it gains more of that. A loop starts at its least x.
    """
    every = np.arange(len(vertices))
    tails, heads = vertices[every, flipped].tolist(), vertices[every, 1 - flipped].tolist()
    first, last = corners[every, flipped], corners[every, 1 - flipped]
    leaving: dict[int, list[int]] = defaultdict(list)
    for edge, tail in enumerate(tails):
        leaving[tail].append(edge)
    found = []
    for start in np.lexsort((first[:, 1], first[:, 0], np.isin(tails, heads))).tolist():
        chain, vertex = [], tails[start]
        while leaving[vertex]:
            chain.append(leaving[vertex].pop())
            vertex = heads[chain[-1]]
        if chain:
            gain = (last[chain[-1]] - first[chain[0]]) * [1.001, 1]
            is_turned = int(gain[abs(gain).argmax()] < 0)
            origin = last[chain[-1]] if is_turned else first[chain[0]]
            found.append((origin.tolist(), is_turned, np.array(chain)[:: 1 - 2 * is_turned]))
    for _, is_turned, edges in sorted(found, key=lambda piece: piece[0]):
        yield edges, flipped[edges] ^ is_turned
