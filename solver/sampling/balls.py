"""A unit of mass that lies evenly in a ball, or at a point, as integrals against the basis.

The basis holds all polynomials of degree k. So these integrals keep the mass and its centre on any
mesh, however small the ball is beside the cells, and wherever it lies in them.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.problem import Point
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes import topology
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.points import point_evaluator

#: By the dimension: a piece of a subcell that the sphere cuts is halved until its longest edge is
#: below this fraction of the radius.
_FINEST = {2: 1 / 300, 3: 1 / 6}
#: A ball is a point if its radius is below this fraction of the subcells that touch its centre.
_POINT = 1e-5
#: A point is on a subcell's face if its barycentric coordinate is below this.
_ON_FACE = 1e-6


@dataclass(frozen=True)
class Ball:
    """This rank's part of a unit of mass.

    Attributes:
        subcells: Those that hold some of it.
        moments: The integrals of its density against the basis; shape (subcells, terms).
        shares: The mass in each of the subcells.
        densest: The greatest density in each, as far as the basis can show it.
    """

    subcells: Ints
    moments: Floats
    shares: Floats
    densest: Floats


def unit_ball(mesh: SplitMesh, elements: Elements, centre: Point, radius: float, key: str) -> Ball:
    """The mass lies in that part of the ball which is in the mesh. If the centre is not, InputError
    names `key`. Collective."""
    subcells = point_evaluator(mesh, elements, centre, key).subcells
    smallest = reduce(mesh.comm, mesh.radius[subcells].min(initial=np.inf), MPI.MIN)
    volume = 0.0
    if radius > _POINT * smallest:
        radius = min(radius, 2 * float(np.linalg.norm(np.ptp(mesh.box, axis=0))))
        in_ball, moments = _ball_moments(mesh, elements, np.array(centre), radius)
        volume = float(reduce(mesh.comm, (moments @ elements.one).sum()))
    if volume:
        subcells = in_ball
    else:
        moments = _point_moments(mesh.x[subcells], elements, np.array(centre))
    moments = moments / reduce(mesh.comm, (moments @ elements.one).sum())

    points, weights = elements.cell_rule(2 * elements.degree)
    basis = elements.basis(points)
    at_lattice = elements.basis(simplex.lattice(mesh.dim, 2 * elements.degree))
    to_values = np.linalg.solve(basis.T * weights @ basis, at_lattice.T)
    densest = (moments @ to_values).max(axis=1) / mesh.volume[subcells]
    if volume:
        densest = densest.clip(max=1 / volume)
    shares = moments @ elements.one
    return Ball(subcells, moments, shares, np.maximum(densest, shares / mesh.volume[subcells]))


def _point_moments(corners: Floats, elements: Elements, point: Floats) -> Floats:
    """The basis at a point, in each of some subcells that touch it. Each is weighted by its part of
    a small ball about the point.

    Where n faces meet, up to three, that part is (1 + 2/π Σ arcsin(cosine)) / 2ⁿ, with the cosines
    between their inward normals.
    """
    barycentric, gradients = topology.barycentric(corners, point[None])
    normals = gradients / np.linalg.norm(gradients, axis=2, keepdims=True)
    is_on = barycentric < _ON_FACE
    cosines = (normals @ normals.swapaxes(1, 2)).clip(-1, 1)
    angles = np.triu(np.arcsin(cosines) * is_on[:, :, None] * is_on[:, None], 1).sum(axis=(1, 2))
    parts = (1 + 2 / np.pi * angles) / 2 ** is_on.sum(axis=1)
    return np.asarray(parts[:, None] * elements.basis(barycentric[:, 1:]))


def _ball_moments(
    mesh: SplitMesh, elements: Elements, centre: Floats, radius: float
) -> tuple[Ints, Floats]:
    """The subcells that reach into a ball, and the integrals of their basis over it. Per rank."""
    dim = mesh.dim
    near = np.flatnonzero(abs(mesh.x[:, 0] - centre).max(axis=1) <= radius + mesh.radius)
    moments = np.zeros((len(near), elements.terms))
    points, weights = elements.cell_rule(max(elements.degree, 4))
    hats = simplex.hats(points).T

    # A piece's corners have their places about the centre, in radii, and then their reference
    # coordinates in its subcell.
    reference = np.broadcast_to(np.eye(dim + 1)[:, 1:], (len(near), dim + 1, dim))
    pieces = np.concatenate([(mesh.x[near] - centre) / radius, reference], axis=2)
    owners = np.arange(len(near))
    share = 1.0  # of its subcell's volume, for each piece
    while len(pieces):
        places = pieces[..., :dim]
        middles = places.mean(axis=1, keepdims=True)
        distances = np.linalg.norm(middles, axis=2)
        # No part of a piece is nearer than its corners are along the ray through its middle.
        is_outside = (places * middles).sum(axis=2).min(axis=1) > distances[:, 0]
        is_inside = (places**2).sum(axis=2).max(axis=1) <= 1
        edges, lengths = _longest_edges(places)
        is_done = is_inside | (lengths < _FINEST[dim])

        done = np.flatnonzero(is_done & ~is_outside)
        for batch in batches(len(done), 8 * len(points) * elements.terms):
            at = hats @ pieces[done[batch]]
            counted = weights * ((at[..., :dim] ** 2).sum(axis=2) <= 1)
            basis = elements.basis(at[..., dim:].reshape(-1, dim)).reshape(*counted.shape, -1)
            np.add.at(moments, owners[done[batch]], share * np.einsum("np,npt->nt", counted, basis))

        is_cut = ~(is_done | is_outside)
        pieces = _halves(pieces[is_cut], edges[is_cut])
        owners = np.tile(owners[is_cut], 2)
        share /= 2
    holds_some = moments.any(axis=1)
    return near[holds_some], (moments * mesh.volume[near, None])[holds_some]


def _longest_edges(corners: Floats) -> tuple[Ints, Floats]:
    """The two corners of each simplex's longest edge, and its length. Of edges that are equal but
    for rounding, it is the last."""
    pairs = np.array(list(combinations(range(corners.shape[1]), 2)))
    lengths = np.linalg.norm(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]], axis=2)
    longest = (lengths * (1 + 1e-5 * np.arange(len(pairs)))).argmax(axis=1)
    return pairs[longest], lengths.max(axis=1)


def _halves(pieces: Floats, edges: Ints) -> Floats:
    """Some simplices, each cut at the middle of an edge: all first halves, and then all second."""
    rows = np.arange(len(pieces))
    middles = (pieces[rows, edges[:, 0]] + pieces[rows, edges[:, 1]]) / 2
    halves = np.array([pieces, pieces])
    for half, corner in zip(halves, edges.T, strict=True):
        half[rows, corner] = middles
    return halves.reshape(-1, *pieces.shape[1:])
