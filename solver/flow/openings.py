"""How inertia treats water that enters a pool by a pressure boundary.

The plain condition says nothing of the momentum that it brings. At a high Reynolds number nearly
any profile could then be carried in, and the error of the convection would choose among them. So:

- Entering water brings no velocity along the boundary, but for what is prescribed across the walls
  beside it, as by suction.
- Where it comes straight in, it is developed: the cells that touch that inlet convect little.
- Where other water goes out beside it, as when an eddy passes the outlet, it brings no kinetic
  energy across the boundary. That is backflow stabilisation.

Developed flow in a duct feels none of these, so a pressure drives it as it should.
"""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.forms import spaces
from brinkflow.solver.flow.data import Condition, FlowData
from brinkflow.solver.sampling.sampler import Sampler

#: Backflow stabilisation sets in while a side's outflow is between these parts of its inflow.
_MIXED = 1e-3, 0.05
#: An inlet stops being straight while the speed along it is between these parts of that across it.
_OBLIQUE = 0.1, 0.3
#: The share of their convection that cells at a straight inlet lose. The rest flushes out what the
#: stress does not damp.
_DEVELOPED = 0.95
#: Walls tell the velocity in a direction if they face that way by this share of their area.
_FACING = 0.05


class Openings:
    """A side is the part of a pool's pressure boundary that faces one way along one axis. Its rim
    is the faces with a prescribed velocity that touch it. Collective.

    Attributes:
        is_open: 1 for each subcell on a side, and 0 for the others.
    """

    def __init__(self, problem: Problem, sampler: Sampler, data: FlowData) -> None:
        self._mesh, self._elements = mesh, _ = sampler.mesh, sampler.elements
        given = ["pressure" in b.values and not b.is_exact for b in problem.boundaries]
        is_open = np.array([*given, False])[mesh.boundary[mesh.outer]] & mesh.brinkman[mesh.outer]
        self._subcells = these = mesh.outer[is_open]
        self.is_open = np.bincount(these, minlength=mesh.count).astype(float)
        way = np.c_[mesh.normal[these], -mesh.normal[these]] * np.linspace(1, 1.001, 2 * mesh.dim)
        self._count = 2 * mesh.dim * len(given)
        self._side = 2 * mesh.dim * mesh.boundary[these] + way.argmax(axis=1)
        self._tangents = mesh.frames(these)[:, 1:]

        subcell, side = self._touching()
        self._touching_cell, self._side_of_cell = mesh.cell[subcell], side
        on_region_boundary = ~np.isin(
            data.condition[subcell], [Condition.INNER, Condition.PRESSURE]
        )
        self._rim, self._side_of_rim = (
            mesh.outer.searchsorted(subcell[on_region_boundary]),
            side[on_region_boundary],
        )
        normal, area = (each[mesh.outer[self._rim]] for each in (mesh.normal, mesh.area))
        self._rim_vectors = normal * area[:, None]
        facing = self._sums_over_rims(self._rim_vectors[:, :, None] * normal[:, None])
        self._fit = np.linalg.pinv(facing, _FACING, hermitian=True)

    def entering(self, data: FlowData) -> Floats:
        """The velocity that entering water brings along each tangent of `SplitMesh.frames`; shape
        (subcells, dim - 1). It is the uniform one that best fits the normal velocity on the rim."""
        fluxes = self._sums_over_rims(self._rim_vectors * data.normal[self._rim, :1])
        velocity = np.einsum("sij,sj->si", self._fit, fluxes)
        along = np.zeros((self._mesh.count, self._mesh.dim - 1))
        along[self._subcells] = np.einsum("ntc,nc->nt", self._tangents, velocity[self._side])
        return along

    def shares(self, velocity: Floats) -> Floats:
        """For a velocity in H_h: the share of its convection that each subcell loses, and its share
        of backflow stabilisation. Shape (2, subcells)."""
        mesh, these = self._mesh, self._subcells
        u = spaces.flux_components(spaces.piola(mesh.x[these]), self._elements, velocity[these])
        across = np.einsum("nc,nc->n", u[:, :, 0], mesh.normal[these])
        along = np.linalg.norm(self._tangents @ u[:, :, :1], axis=(1, 2))
        speeds = np.array([across.clip(0), (-across).clip(0), along])
        sums = [np.bincount(self._side, each, self._count) for each in speeds * mesh.area[these]]
        leaving, entering, sliding = reduce(mesh.comm, sums)
        mixed, oblique = (
            np.interp(part / np.maximum(entering, part).clip(1e-300), ramp, [0, 1])
            for part, ramp in ((leaving, _MIXED), (sliding, _OBLIQUE))
        )
        straight, developed = (
            _DEVELOPED * (1 - mixed) * (1 - oblique),
            np.zeros(len(mesh.start) - 1),
        )
        np.maximum.at(developed, self._touching_cell, straight[self._side_of_cell])
        return np.array([developed[mesh.cell], np.bincount(these, mixed[self._side], mesh.count)])

    def _touching(self) -> tuple[Ints, Ints]:
        """Pairs of a Brinkman subcell and a side with which its primal face shares a vertex."""
        mesh = self._mesh
        own = np.c_[mesh.vertices[self._subcells, 1:].ravel(), self._side.repeat(mesh.dim)]
        shared = mesh.comm.allgather(own[np.isin(own[:, 0], mesh.shared_vertices)])
        vertices, sides = np.vstack([own, *shared]).T
        near = np.flatnonzero(mesh.brinkman & np.isin(mesh.vertices[:, 1:], vertices).any(axis=1))
        corners, touches = mesh.vertices[near, 1:], np.zeros((len(near), self._count), bool)
        for side in np.unique(sides):
            touches[:, side] = np.isin(corners, vertices[sides == side]).any(axis=1)
        subcell, side = touches.nonzero()
        return near[subcell], side

    def _sums_over_rims(self, values: Floats) -> Floats:
        sums = np.zeros((self._count, *values.shape[1:]))
        np.add.at(sums, self._side_of_rim, values)
        return reduce(self._mesh.comm, sums)
