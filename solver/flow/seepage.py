"""Faces that pass water only above a threshold: seepage faces, and rivers and drains with a bottom.

With a conductance C, water leaves such a face at the speed

    C (p - p_threshold)⁺ - C (p_outside - p_threshold).

For a river the threshold is its bottom. For a seepage face both pressures are zero, that of the
air, and C is a penalty.

The positive part is a sum of the corners' hat functions with weights that are not negative. So
water enters no part of a seepage face. The corners whose weights are positive are the *active set*.
For a given active set the condition is a Robin term, and the set is found by the primal-dual active
set method.

Mostly that sum is the L2 projection, which keeps the matrix symmetric. An upright face would then
seep only once a third of it is wet. So on unconfined ground a seepage face takes the interpolant:
it seeps as soon as the water table reaches its lowest corner.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, largest
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.solver.flow.data import Condition, unconfined_subcells
from brinkflow.solver.flow.forcing import Forcing
from brinkflow.solver.flow.robin import RobinTerm
from brinkflow.solver.sampling.sampler import Sampler

#: A seepage face's conductance, over that of its subcell.
_PENALTY = 1e3
#: A corner changes its state if it passes its threshold by this fraction of the largest pressure.
_HYSTERESIS = 1e-14
#: See `ThresholdFaces.robin_terms`.
_PROXIMAL = 1e-12


@dataclass(frozen=True)
class Thresholds:
    """One kind of condition at one time, with a row for each of `SplitMesh.outer`.

    Attributes:
        conductance: C times the face's area; zero on a face without the condition.
        threshold, outside: The moments of the two whole pressures; shape (faces, modes).
        interpolates: Whether the positive part is the interpolant, and not the projection.
    """

    conductance: Floats
    threshold: Floats
    outside: Floats
    interpolates: Flags


def thresholds_of(problem: Problem, sampler: Sampler, forcing: Forcing) -> list[Thresholds]:
    """The kinds that a problem has, under a forcing and at the sampler's time. Collective."""
    kinds = []
    if problem.is_unconfined or any(boundary.seepage for boundary in problem.boundaries):
        kinds.append(_seepage_faces(problem, sampler, forcing))
    if problem.on_boundaries("bottom"):
        kinds.append(_beds(problem, sampler, forcing))
    return kinds


def _seepage_faces(problem: Problem, sampler: Sampler, forcing: Forcing) -> Thresholds:
    mesh, outer = sampler.mesh, sampler.mesh.outer
    seeps = np.isin(
        mesh.boundary[outer], [i for i, b in enumerate(problem.boundaries) if b.seepage]
    )
    seeps |= forcing.data.condition[outer] == Condition.SEEPAGE
    faces = outer[seeps]
    conductance = np.zeros(len(outer))
    with collective(mesh.comm):
        K = sampler.at_centroids("conductivity", faces)
    normal = mesh.normal[faces]
    mobility = (tensor_arrays.times(K, normal) * normal).sum(axis=1)
    # Rain that runs off must raise the head no more than water from the ground does.
    mobility += abs(forcing.data.normal[seeps, 0]) / (problem.specific_weight or 1)
    conductance[seeps] = (
        _PENALTY * mobility * mesh.area[faces] ** 2 / (mesh.dim * mesh.volume[faces])
    )
    air = np.zeros((len(outer), sampler.elements.modes))
    return Thresholds(conductance, air, air, unconfined_subcells(problem, mesh)[outer])


def _beds(problem: Problem, sampler: Sampler, forcing: Forcing) -> Thresholds:
    """The rivers and drains. A river whose head is below its bottom only drains."""
    mesh, outer, modes = sampler.mesh, sampler.mesh.outer, sampler.elements.modes
    points, to_moments = sampler.elements.face_moments(sampler.elements.fine_degree)
    conductance = np.zeros(mesh.count)
    bottom = np.zeros((mesh.count, modes))
    with collective(mesh.comm):
        for index, boundary in enumerate(problem.boundaries):
            if "bottom" not in boundary.values:
                continue
            subcells = np.flatnonzero(mesh.boundary == index)
            pressure = sampler.on_face(boundary.values["bottom"], subcells, points)[..., 0]
            bottom[subcells] = pressure @ to_moments
            C = sampler.on_face(boundary.values["conductance"], subcells, points)[..., 0]
            conductance[subcells] = C @ to_moments[:, 0] * mesh.area[subcells]
    outside = forcing.reference.boundary_pressure + forcing.reference_pressure[:, :modes]
    depth = forcing.reference.unless_rounding(outside - bottom)
    outside = np.where(depth[:, :1] > 0, outside, bottom)
    return Thresholds(conductance[outer], bottom[outer], outside[outer], np.zeros(len(outer), bool))


class ThresholdFaces:
    """The active sets of some kinds of condition. They begin full. Collective.

    A `pressure` holds the moments on each subcell's primal face, and a `datum` is what those lack
    of the whole pressure; both have shape (subcells, modes or more).
    """

    def __init__(self, sampler: Sampler) -> None:
        self._mesh = sampler.mesh
        self._modes = sampler.elements.modes
        self._hats, self._projections = _hat_projections(sampler.elements)
        self._kinds: list[Thresholds] = []
        #: For each kind, whether each corner of each outer face is active.
        self.active: list[Flags] = []

    def set_thresholds(self, kinds: list[Thresholds]) -> bool:
        """Take the data of another time. Returns whether a conductance has changed."""
        has_changed = len(kinds) != len(self._kinds) or any(
            (new.conductance != old.conductance).any()
            for new, old in zip(kinds, self._kinds, strict=True)
        )
        self._kinds = kinds
        if len(self.active) != len(kinds):
            self.open_all()
        return bool(largest(self._mesh.comm, [has_changed]))

    def open_all(self) -> None:
        shape = len(self._mesh.outer), self._mesh.dim
        self.active = [np.ones(shape, bool) for _ in self._kinds]

    def update(self, pressure: Floats, datum: Floats) -> bool:
        """Close the corners by which water would enter, and open those that are past their
        threshold. Returns whether any has changed."""
        if not self._kinds:
            return False
        outer, modes = self._mesh.outer, self._modes
        tolerance = _HYSTERESIS * largest(self._mesh.comm, abs(pressure[:, 0]) + abs(datum[:, 0]))
        has_changed = False
        for index, (kind, active) in enumerate(zip(self._kinds, self.active, strict=True)):
            excess = pressure[outer, :modes] - (kind.threshold - datum[outer, :modes])
            weights = np.einsum("nij,nj->ni", self._to_weights(kind, active), excess)
            unmet = np.where(
                kind.interpolates[:, None],
                excess @ self._projections[-1].T,
                (excess - weights @ self._hats) @ self._hats.T,
            )
            wanted = np.where(active, weights >= -tolerance, unmet > tolerance)
            has_changed |= (wanted != active)[kind.conductance > 0].any()
            self.active[index] = wanted
        return bool(largest(self._mesh.comm, [has_changed]))

    def robin_terms(self, pressure: Floats, datum: Floats, floating: Flags) -> list[RobinTerm]:
        """The conditions, for the present active sets.

        In the pieces of the mesh that are `floating` without them, an iterate may have closed all
        corners. The matrix would then be singular. So there the faces get a weak Robin term towards
        their present pressure, which vanishes as the iteration converges.
        """
        mesh, outer, modes = self._mesh, self._mesh.outer, self._modes

        def on_subcells(values: Floats) -> Floats:
            spread = np.zeros((mesh.count, *values.shape[1:]))
            spread[outer] = values
            return spread

        def term(matrices: Floats, outside: Floats, outflow: Floats) -> RobinTerm:
            return RobinTerm(slice(0, modes), *map(on_subcells, (matrices, outside, outflow)))

        terms = []
        is_open = np.zeros(len(outer), bool)
        for kind, active in zip(self._kinds, self.active, strict=True):
            conductance = kind.conductance[:, None]
            projection = self._hats.T @ self._to_weights(kind, active)
            depth = kind.outside - kind.threshold
            outflow = conductance * (np.einsum("nij,nj->ni", projection, depth) - depth)
            outside = kind.outside - datum[outer, :modes]
            terms.append(term(conductance[..., None] * projection, outside, outflow))
            is_open |= active.any(axis=1) & (kind.conductance > 0)
        is_closed = floating & (mesh.per_piece(outer, 1.0 * is_open) == 0)
        if terms and is_closed.any():
            weak = _PROXIMAL * sum(kind.conductance for kind in self._kinds)
            matrices = (weak * is_closed[mesh.piece[outer]])[:, None, None] * np.eye(modes)
            terms.append(term(matrices, pressure[outer, :modes], np.zeros((len(outer), modes))))
        return terms

    def _to_weights(self, kind: Thresholds, active: Flags) -> Floats:
        """From the moments of a function to the weights of the active hats in its positive part;
        shape (faces, corners, modes)."""
        at_corners = active[..., None] * self._projections[-1]
        return np.where(
            kind.interpolates[:, None, None], at_corners, self._projections[_subset(active)]
        )


def _subset(active: Flags) -> Ints:
    """The number of each face's active set, in which corner i is bit i."""
    return active @ 2 ** np.arange(active.shape[1])


@cache
def _hat_projections(elements: Elements) -> tuple[Floats, Floats]:
    """The moments of a face's hat functions, of shape (corners, modes). And for each set of
    corners, the matrix that gives the weights of a function's L2 projection onto their hats, from
    its moments; shape (sets, corners, modes)."""
    points, to_moments = elements.face_moments(2 * elements.degree)
    hats = simplex.hats(points) @ to_moments
    corners = np.arange(elements.dim)
    subsets = (np.arange(2**elements.dim)[:, None] >> corners) & 1
    return hats, np.linalg.pinv(subsets[..., None] * hats).transpose(0, 2, 1)
