"""Probes, wells, their screens and other points, found in the mesh."""

from dataclasses import dataclass

import numpy as np
from dolfinx import geometry

from brinkflow.casefile.problem import Point
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, position
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes import topology
from brinkflow.meshes.split import SplitMesh

_MARGIN = 1e-7
#: An interval of a line below this share of the longest goes to its neighbours.
_SLIVER = 1e-4


@dataclass(frozen=True)
class PointEvaluator:
    """The subcells of this rank that touch a point.

    Attributes:
        weights: Shape (subcells, terms). With a field's rows, they give this rank's share of the
            mean at the point, over all the subcells that touch it.
    """

    subcells: Ints
    weights: Floats


def point_evaluator(mesh: SplitMesh, elements: Elements, point: Point, key: str) -> PointEvaluator:
    """Collective."""
    subcells, _, _ = _passed(mesh, np.array([point, point]))
    if not (count := reduce(mesh.comm, len(subcells))):
        raise _outside(mesh, point, key)
    reference = topology.barycentric(mesh.x[subcells], np.array([point]))[0][:, 1:]
    return PointEvaluator(subcells, elements.basis(reference) / count)


class Locator:
    """Finds many points at once. Making it is collective."""

    def __init__(self, mesh: SplitMesh) -> None:
        self._mesh = mesh
        padding = 4 * _MARGIN * largest(mesh.comm, mesh.reach) + _rounding(mesh)
        self._tree = geometry.bb_tree(mesh.dolfinx, mesh.dim, padding=padding)

    def __call__(self, points: Floats) -> tuple[Ints, Ints, Floats]:
        """Each pair of a point and a subcell of this rank that touches it: the point's row, the
        subcell, and the reference coordinates. `points` has shape (n, dim)."""
        mesh, rows = self._mesh, np.flatnonzero(np.isfinite(points).all(axis=1))
        in_space = np.pad(points[rows], ((0, 0), (0, 3 - mesh.dim)))
        near = geometry.compute_collisions_points(self._tree, in_space)
        rows, subcells = np.repeat(rows, np.diff(near.offsets)), near.array.astype(np.int64)
        shares, gradients = topology.barycentric(mesh.x[subcells], points[rows])
        touches = (shares + _margins(mesh, gradients) > 0).all(axis=1)
        return rows[touches], subcells[touches], shares[touches, 1:]


@dataclass(frozen=True)
class Line:
    """A line, cut where it enters or leaves a subcell of any rank. A point is one such interval.

    Attributes:
        subcells: Those of this rank that touch it.
        touches: Shape (subcells, intervals).
        middles, lengths: The intervals', as shares of the whole.
        volumes: That of all subcells that touch each interval.
    """

    subcells: Ints
    touches: Flags
    middles: Floats
    lengths: Floats
    volumes: Floats

    @property
    def density(self) -> Floats:
        """One on its subcells whose integral is 1. Each interval gives its share to all that touch
        it, as a point does."""
        return self.touches @ (self.lengths / self.volumes)


def cut_line(mesh: SplitMesh, ends: Floats, key: str) -> Line:
    """`ends` has shape (2, dim). Collective."""
    subcells, low, high = _passed(mesh, ends)
    cuts = np.unique(np.concatenate([[0, 1], *mesh.comm.allgather(np.r_[low, high])]))
    # The margins leave slivers, in which a screen would reach into the layer on which it ends.
    is_long = np.diff(cuts) > _SLIVER * np.diff(cuts).max()
    middles = ((cuts[1:] + cuts[:-1]) / 2)[is_long]
    lengths = np.diff(np.r_[0, ((cuts[1:][is_long])[:-1] + (cuts[:-1][is_long])[1:]) / 2, 1])
    touches = (low[:, None] <= middles) & (middles <= high[:, None])
    volumes = reduce(mesh.comm, mesh.volume[subcells] @ touches)
    if not volumes.all():
        raise _outside(mesh, ends[0] + middles[volumes.argmin()] * (ends[1] - ends[0]), key)
    used = touches.any(axis=1)
    return Line(subcells[used], touches[used], np.cumsum(lengths) - lengths / 2, lengths, volumes)


def _passed(mesh: SplitMesh, ends: Floats) -> tuple[Ints, Floats, Floats]:
    """The subcells that touch a line, and from which to which share of its length they do."""
    near = mesh.everywhere
    for axis, (a, b) in enumerate(ends.T):
        distance = abs(mesh.x[near, 0, axis] - (a + b) / 2) - abs(b - a) / 2
        near = near[distance <= 1.01 * mesh.reach[near]]
    start, gradients = topology.barycentric(mesh.x[near], ends[:1])
    room = start + _margins(mesh, gradients)
    rise = gradients @ (ends[1] - ends[0])
    limit = np.divide(-room, rise, out=np.where(room < 0, np.inf, 0), where=rise != 0)
    low = np.where(rise >= 0, limit, 0).max(axis=1, initial=0)
    high = np.where(rise < 0, limit, 1).min(axis=1, initial=1)
    return near[low < high], low[low < high], high[low < high]


def _rounding(mesh: SplitMesh) -> float:
    return float(8 * np.spacing(abs(mesh.box).max()))


def _margins(mesh: SplitMesh, gradients: Floats) -> Floats:
    """How far below zero the barycentric coordinates of a point that touches may be."""
    return _MARGIN + _rounding(mesh) * abs(gradients).sum(axis=2)


def _outside(mesh: SplitMesh, point: Point | Floats, key: str) -> InputError:
    return InputError(
        f"the point {position(point)} is outside the mesh, which reaches from "
        f"{position(mesh.box[0])} to {position(mesh.box[1])}, or in a hole. Move it inside.",
        key,
    )
