"""Which solver the flow gets, and the memory that it needs."""

import math

from brinkflow.casefile.problem import Problem
from brinkflow.core.parallel import reduce
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.capacity import total_memory
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.factors import factor_bytes
from brinkflow.solver.algebra.options import FLOW, prefixed

#: By the dimension: factors up to this many bytes for each subcell, and this many more for each
#: Brinkman subcell, are quicker than multigrid.
_CHEAP = {2: (400, 6_000), 3: (2_000, 60_000)}
#: Factors that serve a flow at every step may be this many times larger.
_REUSE = 3
#: Beyond this many ranks, factors lose ground: their analysis is serial, and few share their top.
#: That does not matter with fewer subcells than this for each rank.
_RANKS, _SMALL = 8, 2_000
#: The iterations that such factors are worth, with some to spare: without and with open water.
_PATIENCE = 50, 150
#: Multigrid is slow on cells that are more times wider than thick.
_FLAT = 8


class FlowCosts:
    """In bytes, over all ranks. Collective.

    Attributes:
        blocks: The least that either solver keeps: the cells' eliminations, and the matrix.
        factors: About what the direct solver adds.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements) -> None:
        self._mesh, self._modes, numbers = mesh, elements.modes, 0
        for sides, cells in mesh.shapes():
            brinkman = int((mesh.primal.pool[cells] >= 0).sum())
            inner = spaces.fluxes(sides, elements).size + sides * elements.interior
            for count, fields, size in (
                (len(cells) - brinkman, 1, inner),
                (brinkman, mesh.dim + 1, inner + spaces.stresses(sides, elements).size),
            ):
                outer = fields * sides * elements.modes
                numbers += count * ((size + outer) * (outer + 3) + outer**2 // 2)
        self.blocks = 8 * float(reduce(mesh.comm, numbers))
        self.factors = factor_bytes(mesh, elements.modes * (1 + mesh.dim * mesh.brinkman))
        self.factors_fit = self.blocks + 2 * self.factors < total_memory(mesh.comm)

    def patience(self, problem: Problem) -> float:
        """The iterations of multigrid that the direct solver is worth; zero to take that at once.

        Under "auto", a case's own options for PETSc are those of the direct solver.
        """
        if problem.flow_solver != "auto" or prefixed(problem.petsc, FLOW):
            return math.inf if problem.flow_solver == "fieldsplit" else 0
        if not self.factors_fit:
            return math.inf
        mesh, subcells = self._mesh, self._mesh.extent.subcells
        brinkman, flat = reduce(mesh.comm, [mesh.brinkman.sum(), (mesh.aspects > _FLAT).sum()])
        ground, water = _CHEAP[mesh.dim]
        cheap = (ground * subcells + water * brinkman) * (_REUSE if problem.repeats_flow else 1)
        cheap *= (self._modes / 2) ** 2 if mesh.dim == 2 else 1  # where multigrid grows alike
        if subcells > _SMALL * mesh.comm.size:
            cheap *= min(1, _RANKS / mesh.comm.size) ** 0.5
        if self.factors < cheap or flat > mesh.extent.cells / 10:
            return 0
        return _PATIENCE[bool(brinkman)] * (self.factors / cheap) ** 1.5
