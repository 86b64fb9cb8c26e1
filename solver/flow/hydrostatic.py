"""The hydrostatic reference pressure, which is kept out of the equations.

In SI units, the last digit of a lake's pressure drives more water than its bed takes. So the
unknown is the pressure less a reference,

    p_ref(x) = level + gradient·(x - origin),

whose gradient balances the water's weight and the constant part of the force. The large terms then
never meet in the solve. The mesh is divided into domains, each with a level and a gradient of its
own: every pool is one, and so is all the ground of each piece of the mesh. Data that differ from
the reference by rounding alone count as equal to it.
"""

import numpy as np

from brinkflow.casefile.problem import ByRegion, Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, max_by_group, reduce
from brinkflow.forms import simplex
from brinkflow.solver.flow.data import boundary_values, mobility
from brinkflow.solver.sampling.sampler import Sampler

#: Two numbers count as equal if they agree to this fraction of the terms that made them.
_ROUNDING = 16 * np.finfo(float).eps


def force_density(sampler: Sampler, subcells: Ints, points: Floats) -> Floats:
    """The key `force` as a pressure gradient, which in Darcy cells is K^-1 force; shape (subcells,
    points, dim). Per rank."""
    force = sampler.inside("force", subcells, points)
    is_darcy = ~sampler.mesh.brinkman[subcells]
    if is_darcy.any():
        conductivity = sampler.inside("conductivity", subcells[is_darcy], points)
        force[is_darcy] = tensor_arrays.times(tensor_arrays.inverse(conductivity), force[is_darcy])
    return force


class HydrostaticReference:
    """p_ref at the sampler's time. Making it is collective; its public methods are per rank.

    Attributes:
        boundary_pressure: The moments of a prescribed pressure less p_ref, on each subcell's primal
            face; shape (subcells, modes).
        offset: For a Darcy subcell that touches a pool, the moments of the pool's p_ref less its
            own, and zero elsewhere; shape (subcells, modes). The unknowns of such a face are
            relative to the pool's reference.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._sampler = sampler
        mesh, elements = sampler.mesh, sampler.elements
        self._origin = mesh.box.mean(axis=0)
        self._face_points, self._to_moments = elements.face_moments(elements.fine_degree)
        # The pools are the first domains, and the pieces' grounds follow.
        self._domain_count = mesh.counts.pools + mesh.counts.pieces
        ground_of_subcell = mesh.counts.pools + mesh.piece
        self._domain = np.where(mesh.brinkman, mesh.pool, ground_of_subcell)

        self._constant_force: Floats = np.zeros((self._domain_count, mesh.dim))
        if problem.has("force"):
            self._constant_force = self._force_where_most_mobile()
        self._gradient = self._constant_force + (problem.weight or 0.0)
        # A coordinate is known to the last digit of itself, or of the mesh's size.
        coordinates = abs(mesh.box).max(axis=0) + np.ptp(mesh.box, axis=0).max()
        #: For each domain, the size of the terms that make up gradient·(x - origin).
        self._term_size = (abs(self._constant_force) + abs(self._gradient)) @ coordinates

        # A domain takes its level from the first that it has of: a pressure boundary, a leak, an
        # initial pressure, and another domain of its piece. Until then the level is NaN.
        self._level = np.full(self._domain_count, np.nan)
        self.boundary_pressure = np.zeros((mesh.count, elements.modes))
        for pressure, subcells in boundary_values(problem, mesh, "pressure"):
            self._add_pressure_boundary(pressure, subcells)
        for material, key in (("leakance", "leak_pressure"), ("storage", "initial_pressure")):
            if problem.has(material) and any(problem.by_region(key)):
                self._take_level_from(problem.by_region(key), material)
        self._borrow_levels(ground_of_subcell)
        self.offset = self._offsets()

    def pressure(self) -> Floats:
        """p_ref in the scalar basis; shape (subcells, terms)."""
        elements = self._sampler.elements
        pressure = np.outer(self._level, elements.one).take(self._domain, axis=0)
        if self._gradient.any():
            corners = self._sampler.mesh.x - self._origin
            at_corners = np.einsum("nvc,nc->nv", corners, self._gradient[self._domain])
            pressure += at_corners @ elements.from_corners
        return pressure

    def force(self, subcells: Ints, points: Floats) -> Floats:
        """The whole `force_density`, at this reference's time."""
        return force_density(self._sampler, subcells, points)

    def unbalanced_force(self, subcells: Ints, points: Floats) -> Floats:
        """The `force_density` less the constant part that p_ref balances."""
        constant = self._constant_force[self._domain[subcells], None]
        remainder = self.force(subcells, points) - constant
        return _zero_if_rounding(remainder, abs(constant).sum(axis=-1, keepdims=True))

    def rounding(self) -> Floats:
        """By how much a pressure may differ from p_ref for rounding alone; shape (subcells,)."""
        return _ROUNDING * (abs(self._level) + self._term_size)[self._domain]

    def unless_rounding(self, moments: Floats) -> Floats:
        """The moments of a pressure difference, shape (subcells, n), with zeros in place of those
        that are within `rounding`."""
        return np.where(abs(moments) <= self.rounding()[:, None], 0.0, moments)

    def _force_where_most_mobile(self) -> Floats:
        """Each domain's force density in its most mobile subcell, where an unbalanced force would
        move the most water; shape (domains, dim)."""
        sampler, mesh = self._sampler, self._sampler.mesh
        with collective(mesh.comm):
            mobilities = mobility(sampler, mesh.everywhere, mesh.volume)
        is_most_mobile = mobilities == self._maxima(self._domain, mobilities)[self._domain]
        chosen = mesh.first_by_group(self._domain, is_most_mobile, self._domain_count)
        forces = np.zeros((self._domain_count, mesh.dim))
        with collective(mesh.comm):
            at_centroids = force_density(sampler, chosen, simplex.centroid(mesh.dim))[:, 0]
        forces[self._domain[chosen]] = at_centroids
        return reduce(mesh.comm, forces)

    def _add_pressure_boundary(self, pressure: ByRegion, subcells: Ints) -> None:
        """Fill in one boundary's part of `boundary_pressure`. A domain that it touches and that has
        no level yet gets the highest level on it."""
        domain = self._domain[subcells]
        with collective(self._sampler.mesh.comm):
            levels = self._sampler.on_face(pressure, subcells, self._face_points)[..., 0]
        levels -= self._linear_part_on_faces(subcells, self._gradient[domain])
        highest = self._maxima(domain, levels.max(axis=1))
        lowest = -self._maxima(domain, -levels.min(axis=1))
        is_touched = lowest <= highest
        self._level = np.where(np.isnan(self._level) & is_touched, highest, self._level)

        # A boundary that is hydrostatic but for rounding gets an exactly constant value.
        highest, lowest, own_level = highest[domain], lowest[domain], self._level[domain]
        size = abs(own_level) + self._term_size[domain]
        is_hydrostatic = _zero_if_rounding(highest - lowest, size + abs(highest)) == 0
        values = levels - own_level[:, None]
        values[is_hydrostatic] = _zero_if_rounding(highest - own_level, size)[is_hydrostatic, None]
        self.boundary_pressure[subcells] = self._face_moments(values)

    def _take_level_from(self, pressure: ByRegion, material: str) -> None:
        """Give each domain without a level the highest level that a pressure of the regions has,
        where the material of this key is positive."""
        sampler, mesh = self._sampler, self._sampler.mesh
        is_given = np.array([each is not None for each in pressure])[mesh.region]
        subcells = np.flatnonzero(is_given & np.isnan(self._level[self._domain]))
        with collective(mesh.comm):
            subcells = subcells[sampler.at_centroids(material, subcells)[:, 0] > 0]
            values = sampler.at_centroids(pressure, subcells)[:, 0]
        domain = self._domain[subcells]
        centroids = (mesh.x[subcells] - self._origin).mean(axis=1)
        levels = values - np.einsum("nc,nc->n", centroids, self._gradient[domain])
        highest = self._maxima(domain, levels)
        self._level = np.where(np.isfinite(highest), highest, self._level)

    def _borrow_levels(self, ground_of_subcell: Ints) -> None:
        """Give ground without a level the highest level in its piece, or else zero. Then give each
        pool without a level that of its piece's ground."""
        has_level = np.isfinite(self._level)
        if has_level.all():
            return
        is_known = has_level[self._domain]
        highest = self._maxima(ground_of_subcell[is_known], self._level[self._domain[is_known]])
        of_ground = np.where(has_level, self._level, np.nan_to_num(highest, neginf=0))
        ground_of_domain = self._maxima(self._domain, 1.0 * ground_of_subcell).clip(0).astype(int)
        self._level = np.where(has_level, self._level, of_ground[ground_of_domain])

    def _offsets(self) -> Floats:
        mesh = self._sampler.mesh
        offset = np.zeros(self.boundary_pressure.shape)
        if not mesh.counts.pools:
            return offset
        pool_across = mesh.across(mesh.pool + 1).astype(int) - 1
        bed = np.flatnonzero(~mesh.brinkman & (pool_across >= 0))
        pool = pool_across[bed]
        ground = self._domain[bed]
        force, level = self._constant_force, self._level
        gradient_jump = _zero_if_rounding(
            force[pool] - force[ground], abs(force[pool]).sum(axis=1, keepdims=True)
        )
        level_jump = _zero_if_rounding(
            level[pool] - level[ground], abs(level[pool]) + self._term_size[pool]
        )
        jump = level_jump[:, None] + self._linear_part_on_faces(bed, gradient_jump)
        offset[bed] = self._face_moments(jump)
        return offset

    def _maxima(self, domain: Ints, values: Floats) -> Floats:
        """The greatest of some values in each domain, over all ranks; -inf if it has none."""
        return max_by_group(self._sampler.mesh.comm, domain, values, self._domain_count)

    def _linear_part_on_faces(self, subcells: Ints, gradient: Floats) -> Floats:
        """gradient·(x - origin) at the points of the primal faces; shape (subcells, points)."""
        corners = self._sampler.mesh.x[subcells, 1:] - self._origin
        values = np.einsum("nvc,nc->nv", corners, gradient)
        return values[:, :1] + (values[:, 1:] - values[:, :1]) @ self._face_points.T

    def _face_moments(self, values: Floats) -> Floats:
        """The moments of values at those points. A constant gives itself and exact zeros."""
        moments = (values - values[:, :1]) @ self._to_moments
        moments[:, 0] += values[:, 0]
        return moments


def _zero_if_rounding(difference: Floats, size: Floats) -> Floats:
    """A difference of terms of this size, with zeros where it may be rounding alone."""
    return np.where(abs(difference) <= _ROUNDING * size, 0.0, difference)
