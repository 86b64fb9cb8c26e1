"""Orders of the faces that follow the flow.

In them advection is nearly triangular, so an incomplete factorisation is nearly exact.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.transport.dual_graph import downwind_positions


class Downwind:
    """For a velocity in H_h. Collective.

    Attributes:
        faces: Those of this rank, numbered along the flow.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements, velocity: Floats) -> None:
        self._mesh, self._flows = mesh, spaces.dual_flows(mesh, elements, velocity)
        face = mesh.faces.of_subcell
        source, target = face[mesh.links.T // mesh.dim]
        position = downwind_positions(mesh.comm, mesh.faces.count, source, target, self._flows)
        self.faces = mesh.number_faces(position[face])
        self._subdomains: dict[int, Ints] = {}

    def set_subdomain(self, schwarz: Any, matrix: Any, unknowns: int, overlap: int) -> None:
        """Give PETSc's "asm" this rank's faces, with so many unknowns each, and layers of others'.

        It would sort them by rank, which is against the flow wherever that enters from a later one.
        """
        if overlap not in self._subdomains:
            first, end = matrix.getOwnershipRange()
            rows = PETSc.IS().createStride(end - first, first, 1, PETSc.COMM_SELF)
            matrix.increaseOverlap(rows, overlap)
            self._subdomains[overlap] = self._ordered(np.unique(rows.getIndices() // unknowns))
        faces = self._subdomains[overlap]
        schwarz.setType("asm")
        schwarz.setASMOverlap(0)
        schwarz.setASMSortIndices(False)
        schwarz.setASMLocalSubdomains(1, [PETSc.IS().createBlock(unknowns, faces, PETSc.COMM_SELF)])

    def _ordered(self, numbers: Ints) -> Ints:
        """Faces of any ranks, given by their rising global numbers."""
        mesh, faces = self._mesh, self.faces
        ends = faces.numbers[faces.of_subcell[mesh.links.T // mesh.dim]].astype(PETSc.IntType)
        flows = PETSc.Mat().createAIJ([(faces.owned, PETSc.DECIDE)] * 2, comm=mesh.comm)
        flows.setPreallocationCOO(*ends)
        flows.setValuesCOO(self._flows)
        [among] = flows.createSubMatrices(PETSc.IS().createGeneral(numbers, PETSc.COMM_SELF))
        starts, targets, values = among.getValuesCSR()
        for matrix in flows, among:
            matrix.destroy()
        sources = np.repeat(np.arange(len(numbers)), np.diff(starts))
        position = downwind_positions(mesh.comm, len(numbers), sources, targets, values)
        return numbers[np.argsort(position)]
