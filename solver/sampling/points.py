"""Locating points and line segments in the mesh: probes, wells, and the screens of wells."""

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

#: A point touches a subcell if no barycentric coordinate is below zero by more than this.
_MARGIN = 1e-7
#: An interval of a line that is shorter than this fraction of the longest goes to its neighbours.
_SLIVER = 1e-4


@dataclass(frozen=True)
class PointEvaluator:
    """Evaluates discontinuous fields at a point, as the mean over the subcells that touch it.

    Attributes:
        subcells: Those of this rank that touch the point.
        weights: Shape (subcells, terms). The sum of their products with a field's coefficients on
            those subcells is this rank's part of the mean.
    """

    subcells: Ints
    weights: Floats


def point_evaluator(mesh: SplitMesh, elements: Elements, point: Point, key: str) -> PointEvaluator:
    """Locate one point. If it is outside the mesh, InputError names `key`. Collective."""
    subcells, _, _ = _intersect_segment(mesh, np.array([point, point]))
    count = reduce(mesh.comm, len(subcells))
    if not count:
        raise _outside_error(mesh, point, key)
    barycentric, _ = topology.barycentric(mesh.x[subcells], np.array([point]))
    return PointEvaluator(subcells, elements.basis(barycentric[:, 1:]) / count)


class Locator:
    """Locates many points at once, with a bounding-box tree. Making it is collective."""

    def __init__(self, mesh: SplitMesh) -> None:
        self._mesh = mesh
        padding = 4 * _MARGIN * largest(mesh.comm, mesh.radius) + _coordinate_rounding(mesh)
        self._tree = geometry.bb_tree(mesh.dolfinx, mesh.dim, padding=padding)

    def __call__(self, points: Floats) -> tuple[Ints, Ints, Floats]:
        """Find every pair of a point and a subcell of this rank that touches it.

        `points` has shape (n, dim). Returns for each pair the point's row, the subcell, and the
        point's reference coordinates there.
        """
        mesh = self._mesh
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        in_3d = np.pad(points[finite], ((0, 0), (0, 3 - mesh.dim)))
        candidates = geometry.compute_collisions_points(self._tree, in_3d)
        rows = np.repeat(finite, np.diff(candidates.offsets))
        subcells = candidates.array.astype(np.int64)
        barycentric, gradients = topology.barycentric(mesh.x[subcells], points[rows])
        touches = (barycentric + _margins(mesh, gradients) > 0).all(axis=1)
        return rows[touches], subcells[touches], barycentric[touches, 1:]


@dataclass(frozen=True)
class Line:
    """A line segment, cut into intervals where it enters or leaves a subcell of any rank.

    A segment of no length, a point, is one interval.

    Attributes:
        subcells: Those of this rank that touch the segment.
        touches: Whether each of them touches each interval; shape (subcells, intervals).
        middles, lengths: The intervals' midpoints and lengths, as fractions of the segment.
        volumes: For each interval, the volume of the subcells of all ranks that touch it.
    """

    subcells: Ints
    touches: Flags
    middles: Floats
    lengths: Floats
    volumes: Floats


def cut_line(mesh: SplitMesh, ends: Floats, key: str | None) -> Line:
    """Locate the segment between `ends`, of shape (2, dim). Collective.

    If a part of it is outside the mesh, InputError names `key`. Without a key, such a part's
    intervals have a volume of zero.
    """
    subcells, enters, leaves = _intersect_segment(mesh, ends)
    cuts = np.unique(np.concatenate([[0, 1], *mesh.comm.allgather(np.r_[enters, leaves])]))
    # The margins leave slivers, in which a screen would reach into the layer on which it ends.
    within = np.diff(cuts) if key else np.diff(cuts[1:-1])
    is_long = np.diff(cuts) > _SLIVER * within.max(initial=0)
    starts = cuts[:-1][is_long]
    stops = cuts[1:][is_long]
    middles = (stops + starts) / 2
    lengths = np.diff(np.r_[0, (stops[:-1] + starts[1:]) / 2, 1])
    touches = (enters[:, None] <= middles) & (middles <= leaves[:, None])
    volumes = reduce(mesh.comm, mesh.volume[subcells] @ touches)
    if key and not volumes.all():
        outside = ends[0] + middles[volumes.argmin()] * (ends[1] - ends[0])
        raise _outside_error(mesh, outside, key)
    used = touches.any(axis=1)
    return Line(subcells[used], touches[used], np.cumsum(lengths) - lengths / 2, lengths, volumes)


def _intersect_segment(mesh: SplitMesh, ends: Floats) -> tuple[Ints, Floats, Floats]:
    """The subcells that touch a segment, and the fractions of its length at which it enters and
    leaves each."""
    near = mesh.everywhere
    for axis, (a, b) in enumerate(ends.T):
        distance = abs(mesh.x[near, 0, axis] - (a + b) / 2) - abs(b - a) / 2
        near = near[distance <= 1.01 * mesh.radius[near]]

    # At the fraction s, a barycentric coordinate and its margin sum to at_start + s slope.
    barycentric, gradients = topology.barycentric(mesh.x[near], ends[:1])
    at_start = barycentric + _margins(mesh, gradients)
    slope = gradients @ (ends[1] - ends[0])
    zero = np.divide(-at_start, slope, out=np.where(at_start < 0, np.inf, 0), where=slope != 0)
    enters = np.where(slope >= 0, zero, 0).max(axis=1, initial=0)
    leaves = np.where(slope < 0, zero, 1).min(axis=1, initial=1)
    touches = enters < leaves
    return near[touches], enters[touches], leaves[touches]


def _coordinate_rounding(mesh: SplitMesh) -> float:
    """The rounding error of a coordinate, which matters far from the origin."""
    return float(8 * np.spacing(abs(mesh.box).max()))


def _margins(mesh: SplitMesh, gradients: Floats) -> Floats:
    """How far below zero each barycentric coordinate may be, given those coordinates' gradients."""
    return _MARGIN + _coordinate_rounding(mesh) * abs(gradients).sum(axis=2)


def _outside_error(mesh: SplitMesh, point: Point | Floats, key: str) -> InputError:
    return InputError(
        f"the point {position(point)} is outside the mesh, which reaches from "
        f"{position(mesh.box[0])} to {position(mesh.box[1])}, or in a hole. Move it inside.",
        key,
    )
