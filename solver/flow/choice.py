"""Which solver the flow gets, and the memory that it needs."""

from brinkflow.casefile.problem import Problem
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.capacity import total_memory
from brinkflow.meshes.parallel import reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.factors import factor_bytes
from brinkflow.solver.common.options import FLOW, prefixed

#: Factors up to this many bytes for each subcell are quicker than multigrid: for Darcy flow, and
#: for each Brinkman subcell.
_CHEAP = 2_000, 60_000
#: Multigrid is slow on cells that are more times wider than thick.
_FLAT = 8


class FlowCosts:
    """In bytes, over all ranks. Collective.

    Attributes:
        blocks: The least that either solver keeps: the cells' eliminations, and the matrix.
        factors: About what the direct solver adds.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements) -> None:
        self._mesh, numbers = mesh, 0
        for sides, cells in mesh.shapes():
            wet = int((mesh.primal.pool[cells] >= 0).sum())
            inner = spaces.fluxes(sides, elements).size + sides * elements.interior
            for count, fields, size in (
                (len(cells) - wet, 1, inner),
                (wet, mesh.dim + 1, inner + spaces.stresses(sides, elements).size),
            ):
                outer = fields * sides * elements.modes
                numbers += count * ((size + outer) * (outer + 3) + outer**2 // 2)
        self.blocks = 8 * float(reduce(mesh.comm, numbers))
        self.factors = (mesh.dim - 2) * factor_bytes(
            mesh, elements.modes * (1 + mesh.dim * mesh.brinkman)
        )
        self.factors_fit = not self.factors or self.blocks + 2 * self.factors < total_memory(
            mesh.comm
        )

    def prefers_multigrid(self, problem: Problem) -> bool:
        """Under "auto", a case's own options for PETSc are those of the direct solver."""
        if problem.flow_solver != "auto" or prefixed(problem.petsc, FLOW) or not self.factors:
            return problem.flow_solver == "fieldsplit"
        mesh = self._mesh
        wet, flat = reduce(mesh.comm, [mesh.brinkman.sum(), (mesh.aspects() > _FLAT).sum()])
        cheap = self.factors < _CHEAP[0] * mesh.extent.subcells + _CHEAP[1] * wet
        return not (self.factors_fit and (cheap or flat > mesh.extent.cells / 10))
