"""How the inertia treats water that enters open water through a pressure boundary.

The plain condition says nothing of the momentum that this water brings. At a high Reynolds number
nearly any profile could then be carried in, and the discretisation error would choose among them.
So there are three rules:

- Entering water has no tangential velocity, but for what the walls beside the inlet prescribe, as
  by suction.
- Water that comes straight in is taken as developed flow: the cells that touch such an inlet lose
  most of their convection.
- Where water also leaves by the same boundary, as when an eddy passes an outlet, the entering water
  brings no kinetic energy. That is backflow stabilisation.

Developed flow in a duct feels none of these, so a pressure drives it as it should.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import BoundaryData
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm, largest, reduce
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.data import Condition, FlowData

#: Backflow stabilisation is ramped in between these ratios of a patch's outflow to its inflow.
_BACKFLOW_RAMP = (1e-3, 0.05)
#: An inlet stops counting as straight between these ratios of tangential to normal speed.
_OBLIQUE_RAMP = (0.1, 0.3)
#: The fraction of their convection that cells at a straight inlet lose. The remainder flushes out
#: the modes that the stress does not damp.
_CONVECTION_LOSS = 0.95
#: Walls determine a component of the entering velocity only if they face that way with this
#: fraction of their area. It is the cut-off of a pseudo-inverse.
_FACING_CUTOFF = 0.05


@dataclass(frozen=True)
class InflowWeights:
    """How far the last two rules apply to each subcell, from 0 to 1; shape (subcells,) each.

    Attributes:
        convection_loss: The fraction of its convection that the subcell loses.
        backflow: The factor of the backflow stabilisation on its primal face.
    """

    convection_loss: Floats
    backflow: Floats

    @staticmethod
    def zeros(subcells: int) -> "InflowWeights":
        return InflowWeights(np.zeros(subcells), np.zeros(subcells))

    def at_least(self, other: "InflowWeights") -> "InflowWeights":
        """The larger of the two weights, subcell by subcell."""
        return InflowWeights(
            np.maximum(self.convection_loss, other.convection_loss),
            np.maximum(self.backflow, other.backflow),
        )

    def distance(self, comm: Comm, other: "InflowWeights") -> float:
        """The largest difference of any weight. Collective."""
        changes = [self.convection_loss - other.convection_loss, self.backflow - other.backflow]
        return largest(comm, changes)


class OpenBoundaries:
    """The pressure boundaries of Brinkman regions, cut into patches. Collective.

    A patch is the part of one boundary whose normal is nearest to one direction of one axis. Its
    walls are the faces with a prescribed velocity that share a vertex with it. A boundary whose
    pressure is "exact" keeps the plain condition.

    Attributes:
        is_open: 1 for each subcell whose primal face is in a patch, and 0 for the others.
    """

    def __init__(
        self,
        boundaries: Sequence[BoundaryData],
        mesh: SplitMesh,
        elements: Elements,
        condition: Ints,
    ) -> None:
        """`condition` is that of `FlowData`."""
        self.mesh = mesh
        self.elements = elements
        has_pressure = [("pressure" in each.values and not each.is_exact) for each in boundaries]
        on_pressure = np.array([*has_pressure, False])[mesh.boundary[mesh.outer]]
        subcells = mesh.outer[on_pressure & mesh.brinkman[mesh.outer]]
        self._subcells = subcells
        self._tangents = mesh.frames(subcells)[:, 1:]
        self.is_open = np.bincount(subcells, minlength=mesh.count).astype(float)

        directions = 2 * mesh.dim
        tie_breaker = np.linspace(1, 1.001, directions)  # for a normal at 45 degrees
        alignment = np.c_[mesh.normal[subcells], -mesh.normal[subcells]] * tie_breaker
        self._patch_count = directions * len(boundaries)
        self._patch = directions * mesh.boundary[subcells] + alignment.argmax(axis=1)

        neighbours, patches = self._neighbours()
        self._neighbour_cells = mesh.cell[neighbours]
        self._patch_of_neighbour = patches
        is_wall = ~np.isin(condition[neighbours], [Condition.INNER, Condition.PRESSURE])
        walls = neighbours[is_wall]
        self._wall_rows = mesh.outer.searchsorted(walls)  # in `FlowData.normal`
        self._patch_of_wall = patches[is_wall]
        normal = mesh.normal[walls]
        self._wall_vectors = normal * mesh.area[walls, None]
        normal_equations = self._sum_over_walls(self._wall_vectors[:, :, None] * normal[:, None])
        self._least_squares = np.linalg.pinv(normal_equations, _FACING_CUTOFF, hermitian=True)

    def entering_velocity(self, data: FlowData) -> Floats:
        """The tangential velocity of entering water, along `SplitMesh.frames`; shape (subcells,
        dim - 1). For each patch it comes from the uniform velocity that best fits the normal
        velocity of the patch's walls."""
        right_sides = self._sum_over_walls(self._wall_vectors * data.normal[self._wall_rows, :1])
        velocity = np.einsum("sij,sj->si", self._least_squares, right_sides)
        tangential = np.zeros((self.mesh.count, self.mesh.dim - 1))
        tangential[self._subcells] = np.einsum("ntc,nc->nt", self._tangents, velocity[self._patch])
        return tangential

    def inflow_weights(self, velocity: Floats) -> InflowWeights:
        """The weights that suit a velocity, given by its degrees of freedom in H_h."""
        mesh, subcells = self.mesh, self._subcells
        piola = spaces.piola(mesh.x[subcells])
        u = spaces.flux_components(piola, self.elements, velocity[subcells])
        normal = np.einsum("nc,nc->n", u[:, :, 0], mesh.normal[subcells])
        tangential = np.linalg.norm(self._tangents @ u[:, :, :1], axis=(1, 2))
        integrals = [
            np.bincount(self._patch, speed * mesh.area[subcells], self._patch_count)
            for speed in (normal.clip(0), (-normal).clip(0), tangential)
        ]
        outflow, inflow, sliding = reduce(mesh.comm, integrals)

        def ramp(rate: Floats, ratios: tuple[float, float]) -> Floats:
            return np.interp(rate / np.maximum(inflow, rate).clip(1e-300), ratios, [0, 1])

        backflow = ramp(outflow, _BACKFLOW_RAMP)
        loss_of_patch = _CONVECTION_LOSS * (1 - backflow) * (1 - ramp(sliding, _OBLIQUE_RAMP))
        loss_of_cell = np.zeros(len(mesh.start) - 1)
        np.maximum.at(loss_of_cell, self._neighbour_cells, loss_of_patch[self._patch_of_neighbour])
        return InflowWeights(
            convection_loss=loss_of_cell[mesh.cell],
            backflow=np.bincount(subcells, backflow[self._patch], mesh.count),
        )

    def _neighbours(self) -> tuple[Ints, Ints]:
        """All pairs of a Brinkman subcell and a patch with which its primal face shares a vertex,
        as an array of subcells and one of patches."""
        mesh = self.mesh
        own_pairs = np.c_[mesh.vertices[self._subcells, 1:].ravel(), self._patch.repeat(mesh.dim)]
        shared_pairs = mesh.comm.allgather(
            own_pairs[np.isin(own_pairs[:, 0], mesh.shared_vertices)]
        )
        vertices, patches = np.vstack([own_pairs, *shared_pairs]).T
        near = np.flatnonzero(mesh.brinkman & np.isin(mesh.vertices[:, 1:], vertices).any(axis=1))
        corners = mesh.vertices[near, 1:]
        touches = np.zeros((len(near), self._patch_count), bool)
        for patch in np.unique(patches):
            touches[:, patch] = np.isin(corners, vertices[patches == patch]).any(axis=1)
        rows, columns = touches.nonzero()
        return near[rows], columns

    def _sum_over_walls(self, values: Floats) -> Floats:
        """For each patch, the sum of a row of values for each of its walls."""
        sums = np.zeros((self._patch_count, *values.shape[1:]))
        np.add.at(sums, self._patch_of_wall, values)
        return reduce(self.mesh.comm, sums)
