"""The faces that the membranes lie on, and their conductance.

The pressure jumps across a membrane that resists the flow, but a face has only one unknown for it.
That is the pressure of one side. The cell on the other side *holds the jump*, as an unknown of its
own; see `membrane_cells.py`. Beside open water it is the ground that does, so a pool keeps all its
faces, and with them its level and its hydrostatic reference.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import MembraneData, Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.sampler import Sampler, inside_face


@dataclass(frozen=True)
class Membranes:
    """A problem's membranes on this rank's subcells.

    Attributes:
        covers: Whether each subcell's primal face lies on a membrane.
        holds_jump: Whether the subcell is the one of that face's two that holds a jump.
        conductance: For those that do, in their order, C at the points of `face_rule`; shape
            (holders, points). In a map it is that of the whole layer.
    """

    covers: Flags
    holds_jump: Flags
    conductance: Floats

    def conductance_on(self, subcells: Ints) -> Floats:
        """C with a row of points for each of any subcells; zero for one that holds no jump."""
        values = np.zeros((*subcells.shape, self.conductance.shape[1]))
        holds = self.holds_jump[subcells]
        values[holds] = self.conductance[np.cumsum(self.holds_jump)[subcells[holds]] - 1]
        return values


def face_rule(elements: Elements) -> tuple[Floats, Floats]:
    """The points at which a membrane's law is taken, and the map from values there to moments."""
    return elements.face_moments(2 * elements.degree + 2)


def find_membranes(problem: Problem, sampler: Sampler) -> Membranes:
    """The membranes at the sampler's time. Collective."""
    mesh = sampler.mesh
    points, _ = face_rule(sampler.elements)
    covers = np.zeros(mesh.count, bool)
    for membrane in problem.membranes:
        covers |= _is_side(mesh, *membrane.regions) | _is_side(mesh, *membrane.regions[::-1])
    holds_jump = jump_holders(problem, mesh)
    conductance = np.zeros((holds_jump.sum(), len(points)))
    with collective(mesh.comm):
        for membrane in problem.membranes:
            if membrane.conductance is not None:
                holds = holders_of(membrane, problem, mesh)
                values = sampler.on_face(membrane.conductance, np.flatnonzero(holds), points)
                conductance[holds[holds_jump]] = values[..., 0]
    if problem.membranes and problem.is_map:
        conductance *= mean_thickness(sampler, covers, points)[holds_jump]
    return Membranes(covers, holds_jump, conductance)


def holders_of(membrane: MembraneData, problem: Problem, mesh: SplitMesh) -> Flags:
    """The subcells on the side of a membrane that holds its jump: unconfined ground if it has such
    a side, or else ground, or else its second region. Per rank."""

    def precedence(index: int) -> tuple[bool, bool]:
        return bool(problem.regions[index].unconfined), not problem.regions[index].brinkman

    other, holder = sorted(membrane.regions, key=precedence)
    return _is_side(mesh, holder, other)


def jump_holders(problem: Problem, mesh: SplitMesh) -> Flags:
    """`Membranes.holds_jump`. Per rank."""
    holds_jump = np.zeros(mesh.count, bool)
    for membrane in problem.membranes:
        if membrane.conductance is not None:
            holds_jump |= holders_of(membrane, problem, mesh)
    return holds_jump


def mean_thickness(sampler: Sampler, covers: Flags, points: Floats) -> Floats:
    """A membrane's height in a map, which is the mean thickness of its two sides, at points of the
    faces that it covers; shape (subcells, points). Collective."""
    mesh = sampler.mesh
    thickness = np.zeros((mesh.count, len(points)))
    with collective(mesh.comm):
        subcells = np.flatnonzero(covers)
        thickness[subcells] = sampler.inside("thickness", subcells, inside_face(points))[..., 0]
    return (thickness + mesh.across(thickness)) / 2


def _is_side(mesh: SplitMesh, region: int, beyond: int) -> Flags:
    return (mesh.region == region) & (mesh.region_across == beyond)
