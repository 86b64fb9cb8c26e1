"""Downwind numbering of the primal faces, which carry the transport's unknowns.

If each face comes after those upstream of it, the upwind advection matrix is nearly triangular, so
its incomplete LU factorisation is nearly exact.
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
    """The downwind numbering for a velocity, given by its degrees of freedom in H_h. Collective.

    Attributes:
        faces: This rank's faces, numbered in downwind order.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements, velocity: Floats) -> None:
        self._mesh = mesh
        self._fluxes = spaces.dual_flows(mesh, elements, velocity)  # through each dual face
        face = mesh.faces.of_subcell
        source, target = face[mesh.links.T // mesh.dim]
        position = downwind_positions(mesh.comm, mesh.faces.count, source, target, self._fluxes)
        self.faces = mesh.number_faces(position[face])
        self._subdomains: dict[int, Ints] = {}  # the global numbers of the faces, by the overlap

    def set_subdomain(self, schwarz: Any, matrix: Any, unknowns: int, overlap: int) -> None:
        """Make a PC additive Schwarz, with this rank's subdomain in downwind order. Collective.

        PETSc would sort a subdomain by rank, which is against the flow wherever that enters from a
        later rank.

        Args:
            unknowns: Their number on each face.
            overlap: The layers of other ranks' faces in the subdomain.
        """
        if overlap not in self._subdomains:
            first, end = matrix.getOwnershipRange()
            rows = PETSc.IS().createStride(end - first, first, 1, PETSc.COMM_SELF)
            matrix.increaseOverlap(rows, overlap)
            self._subdomains[overlap] = self._sorted(np.unique(rows.getIndices() // unknowns))
        subdomain = PETSc.IS().createBlock(unknowns, self._subdomains[overlap], PETSc.COMM_SELF)
        schwarz.setType("asm")
        schwarz.setASMOverlap(0)
        schwarz.setASMSortIndices(False)
        schwarz.setASMLocalSubdomains(1, [subdomain])

    def _sorted(self, numbers: Ints) -> Ints:
        """Sort faces of any ranks, given by their rising global numbers, into downwind order."""
        mesh, faces = self._mesh, self.faces
        # A matrix of the fluxes between all faces lets PETSc fetch those of other ranks.
        rows, columns = faces.numbers[faces.of_subcell[mesh.links.T // mesh.dim]]
        graph = PETSc.Mat().createAIJ([(faces.owned, PETSc.DECIDE)] * 2, comm=mesh.comm)
        graph.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        graph.setValuesCOO(self._fluxes)
        [subgraph] = graph.createSubMatrices(PETSc.IS().createGeneral(numbers, PETSc.COMM_SELF))
        starts, targets, fluxes = subgraph.getValuesCSR()
        graph.destroy()
        subgraph.destroy()
        sources = np.repeat(np.arange(len(numbers)), np.diff(starts))
        position = downwind_positions(mesh.comm, len(numbers), sources, targets, fluxes)
        return numbers[np.argsort(position)]
