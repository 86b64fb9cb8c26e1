"""The hydrostatic pressure of each body of water, which is kept out of the equations.

In SI units, the last digit of a lake's pressure drives more water than its bed takes. So the
solver finds the pressure less a base, level + weight·(x - origin), in which the weight's large
terms never meet. Each pool, a connected set of Brinkman cells, is a body with a base of its own,
and so is the ground of each piece of the mesh. Data that differ from the base by rounding alone
count as equal to it.
"""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, most_in_each, reduce
from brinkflow.forms import simplex
from brinkflow.solver.flow.data import boundary_values, mobility
from brinkflow.solver.sampling.sampler import Sampler

#: Numbers that agree to this share of the terms that made them are the same.
_ROUNDING = 16 * np.finfo(float).eps


def force_density(sampler: Sampler, subcells: Ints, points: Floats) -> Floats:
    """`force` as a pressure gradient, which in Darcy cells is K^-1 force; (subcells, p, dim)."""
    force, darcy = sampler.inside("force", subcells, points), ~sampler.mesh.brinkman[subcells]
    if darcy.any():
        conductivity = sampler.inside("conductivity", subcells[darcy], points)
        force[darcy] = tensor_arrays.times(tensor_arrays.inverse(conductivity), force[darcy])
    return force


class HydrostaticReference:
    """Making it is collective; its methods are per rank.

    Attributes:
        given: The moments of a prescribed pressure less the base; shape (subcells, modes).
        offset: For a Darcy subcell on a pool, the moments of the pool's base less its own.
            The face's unknowns there are relative to the pool's. Shape (subcells, modes).
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._problem, self._sampler, mesh = problem, sampler, sampler.mesh
        pools, self._count = mesh.extent.pools, mesh.extent.pools + mesh.extent.pieces
        pool, ground = mesh.pool, pools + mesh.piece
        self._body = np.where(pool >= 0, pool, ground)
        self._origin = mesh.box.mean(axis=0)
        self._force = self._constant_forces()
        self._weight = self._force + (problem.weight or 0.0)
        self._points, self._moments = sampler.elements.face_moments(sampler.elements.fine_degree)
        # A coordinate is known to the last digit of itself, or of the mesh's size.
        reach = abs(mesh.box).max(axis=0) + np.ptp(mesh.box, axis=0).max()
        self._hydrostatic = (abs(self._force) + abs(self._weight)) @ reach

        self._level = np.full(self._count, np.nan)
        self.given = self._boundary_pressures()
        # Ground without a pressure boundary takes its level from its leaks, or its start.
        for material, name in (("leakance", "leak_pressure"), ("storage", "initial_pressure")):
            if problem.has(material) and any(problem.by_region(name)):
                self._take_level(material, name)
        # Any other body borrows a level from one in its piece.
        known = np.isfinite(self._level[self._body])
        borrowed = most_in_each(
            mesh.comm, ground[known], self._level[self._body[known]], self._count
        )
        borrowed = np.where(
            np.isfinite(self._level), self._level, np.nan_to_num(borrowed, neginf=0)
        )
        ground_of = (
            most_in_each(mesh.comm, self._body, 1.0 * ground, self._count).clip(0).astype(int)
        )
        self._level = np.where(np.isfinite(self._level), self._level, borrowed[ground_of])
        self.offset = self._offsets(np.where(pool < 0, mesh.across(pool + 1).astype(int) - 1, -1))

    def force(self, subcells: Ints, points: Floats) -> Floats:
        """`force_density`, at the time of these bases."""
        return force_density(self._sampler, subcells, points)

    def remaining_force(self, subcells: Ints, points: Floats) -> Floats:
        """`force_density`, less the part that the base balances."""
        constant = self._force[self._body[subcells], None]
        rest = self.force(subcells, points) - constant
        return _unless_rounding(rest, abs(constant).sum(axis=-1, keepdims=True))

    def base(self) -> Floats:
        """In the scalar basis; shape (subcells, terms)."""
        elements = self._sampler.elements
        base = np.outer(self._level, elements.one).take(self._body, axis=0)
        if self._weight.any():
            corners = self._sampler.mesh.x - self._origin
            rise = np.einsum("nvc,nc->nv", corners, self._weight[self._body])
            base += rise @ elements.from_corners
        return base

    def rounding(self) -> Floats:
        """By how much a pressure may differ from the base for rounding alone; (subcells,)."""
        return _ROUNDING * (abs(self._level) + self._hydrostatic)[self._body]

    def unless_rounding(self, moments: Floats) -> Floats:
        """Those of a pressure less the base, (subcells, n); zeros where it equals the base."""
        return np.where(abs(moments) <= self.rounding()[:, None], 0.0, moments)

    def _take_level(self, material: str, name: str) -> None:
        """For each body that has none: the highest that this pressure has where the material is."""
        sampler, mesh = self._sampler, self._sampler.mesh
        is_given = np.array([each is not None for each in self._problem.by_region(name)])
        these = np.flatnonzero(is_given[mesh.region] & np.isnan(self._level[self._body]))
        with collective(mesh.comm):
            these = these[sampler.at_centroids(material, these)[:, 0] > 0]
            pressure = sampler.at_centroids(name, these)[:, 0]
        body, centroids = self._body[these], (mesh.x[these] - self._origin).mean(axis=1)
        levels = pressure - np.einsum("nc,nc->n", centroids, self._weight[body])
        highest = most_in_each(mesh.comm, body, levels, self._count)
        self._level = np.where(np.isfinite(highest), highest, self._level)

    def _constant_forces(self) -> Floats:
        """Each body's force density where it is most mobile; shape (bodies, dim)."""
        sampler, mesh = self._sampler, self._sampler.mesh
        forces = np.zeros((self._count, mesh.dim))
        if not self._problem.has("force"):
            return forces
        with collective(mesh.comm):
            ease = mobility(sampler, mesh.everywhere, mesh.volume)
        easiest = ease == most_in_each(mesh.comm, self._body, ease, self._count)[self._body]
        first = mesh.first_in_each(self._body, easiest, self._count)
        with collective(mesh.comm):
            forces[self._body[first]] = force_density(sampler, first, simplex.centroid(mesh.dim))[
                :, 0
            ]
        return reduce(mesh.comm, forces)

    def _boundary_pressures(self) -> Floats:
        """Also gives each body the level of its first pressure boundary."""
        sampler, mesh = self._sampler, self._sampler.mesh
        given = np.zeros((mesh.count, sampler.elements.modes))
        for coefficients, subcells in boundary_values(self._problem, mesh, "pressure"):
            body = self._body[subcells]
            with collective(mesh.comm):
                values = sampler.on_face(coefficients, subcells, self._points)[..., 0]
            values -= self._rise(subcells, self._weight[body])
            high, low = (
                sign * most_in_each(mesh.comm, body, (sign * values).max(axis=1), self._count)
                for sign in (1, -1)
            )
            self._level = np.where(np.isnan(self._level) & (low <= high), high, self._level)
            high, low, level = high[body], low[body], self._level[body]
            size = abs(level) + self._hydrostatic[body]
            is_level = _unless_rounding(high - low, size + abs(high)) == 0
            values -= level[:, None]
            values[is_level] = _unless_rounding(high - level, size)[is_level, None]
            given[subcells] = self._face_moments(values)
        return given

    def _offsets(self, pool_across: Ints) -> Floats:
        bed = np.flatnonzero(pool_across >= 0)
        pool, ground = pool_across[bed], self._body[bed]
        size = abs(self._force[pool]).sum(axis=1, keepdims=True)
        weight = _unless_rounding(self._force[pool] - self._force[ground], size)
        size = abs(self._level[pool]) + self._hydrostatic[pool]
        level = _unless_rounding(self._level[pool] - self._level[ground], size)
        offset = np.zeros(self.given.shape)
        offset[bed] = self._face_moments(level[:, None] + self._rise(bed, weight))
        return offset

    def _rise(self, subcells: Ints, weight: Floats) -> Floats:
        """weight·(x - origin) on the primal faces; shape (subcells, p)."""
        ends = self._sampler.mesh.x[subcells, 1:] - self._origin
        rise = np.einsum("nvc,nc->nv", ends, weight)
        return rise[:, :1] + (rise[:, 1:] - rise[:, :1]) @ self._points.T

    def _face_moments(self, values: Floats) -> Floats:
        """Those of a constant are itself, and exact zeros."""
        moments = (values - values[:, :1]) @ self._moments
        moments[:, 0] += values[:, 0]
        return moments


def _unless_rounding(difference: Floats, size: Floats) -> Floats:
    return np.where(abs(difference) <= _ROUNDING * size, 0.0, difference)
