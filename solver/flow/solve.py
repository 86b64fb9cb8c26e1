"""The flow solve, from the data to the fields."""

from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.errors import SolveError, log
from brinkflow.casefile.problem import Problem
from brinkflow.forms import simplex, spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.parallel import collective
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.options import FLOW, MumpsError, petsc_options, prefixed
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow import fieldsplit
from brinkflow.solver.flow.accuracy import likely_cause, solve_and_check
from brinkflow.solver.flow.bodies import Bodies
from brinkflow.solver.flow.cells import FaceValues, FlowCells, group_cells
from brinkflow.solver.flow.choice import FlowCosts
from brinkflow.solver.flow.conditions import cell_equations, face_conditions, in_open_water_if_any
from brinkflow.solver.flow.data import FlowData
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.flow.system import FlowSystem

_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_8": 0,  # the matrix is scaled already
    "mat_mumps_icntl_14": 50,  # room for delayed pivots, in per cent
}
#: By the dimension: approximate minimum fill; and MUMPS's choice among its nested dissections.
_ORDERINGS = {2: 2, 3: 7}
#: Multigrid that the case did not ask for must balance about as well as factors do.
_TOLERANCES = {"direct": 2e-15, "auto": 1e-13, "fieldsplit": 4e-9}


@dataclass(frozen=True)
class Flow:
    """This rank's solution. Fields, in the scalar basis, are (subcells, components, terms).

    Attributes:
        velocity_dofs: The velocity in H_h; shape (subcells, dim terms).
        head: The hydraulic head, if there is gravity.
        stress: L, row by row, if some region has an exact solution; zero in Darcy cells.
        unknowns, iterations: Of the system that PETSc solved.
    """

    data: FlowData
    interfaces: Interfaces
    velocity_dofs: Floats
    velocity: Floats
    pressure: Floats
    head: Floats | None
    stress: Floats | None
    unknowns: int
    iterations: int

    def fields(self) -> dict[str, Floats]:
        """Those that users get, by name."""
        named = {"velocity": self.velocity, "pressure": self.pressure}
        return named if self.head is None else named | {"head": self.head}

    def stopped(self) -> "Flow":
        """The flow as an immobile solute feels it."""
        wells = [(subcells[:0], rate[:0]) for subcells, rate in self.data.wells]
        data = replace(
            self.data, normal=0 * self.data.normal, source=0 * self.data.source, wells=wells
        )
        return replace(
            self, data=data, velocity_dofs=0 * self.velocity_dofs, velocity=0 * self.velocity
        )

    def normal_velocity(self, mesh: SplitMesh, elements: Elements) -> Floats:
        """The moments of the outward u·n on each primal face; shape (subcells, modes)."""
        return np.einsum("nc,ncm->nm", mesh.normal, self.velocity[:, :, : elements.modes])

    def regional_source(self, mesh: SplitMesh, elements: Elements, subcells: Ints) -> Floats:
        """div u_h without the wells, at the points of the material rule; shape (subcells, p).

        With this for f, the transport keeps a constant concentration constant.
        """
        coefficients, points = self.data.source[subcells], elements.material_rule[0]
        source = coefficients @ simplex.legendre(elements.degree, points)
        unprojected = coefficients[:, elements.interior :].any(axis=1)
        if len(these := subcells[unprojected]):
            whole = spaces.divergence(mesh.x[these], elements, self.velocity_dofs[these], points)
            source[unprojected] = whole - self.data.well_density()[these, None]
        return source


def solve_flow(problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces) -> Flow:
    """Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    bodies, costs = Bodies(problem, sampler), FlowCosts(mesh, elements)
    equations = cell_equations(problem, sampler, data, interfaces, bodies)
    conditions = face_conditions(problem, sampler, data, interfaces, bodies)
    for by_multigrid in (True, False)[not costs.prefers_multigrid(problem) :]:
        groups = list(group_cells(mesh, elements, equations))
        values = FaceValues(conditions.values)
        with collective(mesh.comm):
            for cells in groups:
                cells.evaluate(values)
                cells.condense()
        system = FlowSystem(mesh, elements, groups, conditions)
        try:
            unknowns = _solve(problem, sampler, interfaces, system, values, by_multigrid)
            break
        except MumpsError:
            raise
        except SolveError as error:
            if not by_multigrid or prefixed(problem.petsc, FLOW) or not costs.factors_fit:
                raise SolveError(f"{error} {likely_cause(problem, sampler)}") from None
            log.warning('With "fieldsplit", %s Going on with the direct solver.', error)

    has_exact = any(problem.by_region("exact_velocity"))
    dofs, pressure, stress = _fields(mesh, elements, groups, values, interfaces.tied, has_exact)
    pressure[:, 0] += bodies.base()
    if data.floating.any():
        level = data.floating * floating_mean(mesh, pressure[:, 0, elements.modes])
        pressure -= level[mesh.piece, None, None] * elements.one
    head = None
    if problem.weight is not None:
        hydrostatic = mesh.x @ np.array(problem.weight) @ elements.from_corners
        head = (pressure - hydrostatic[:, None]) / np.hypot.reduce(problem.weight)
    velocity = spaces.flux_components(spaces.piola(mesh.x), elements, dofs)
    return Flow(
        data, interfaces, dofs, velocity, pressure, head, stress, unknowns, system.iterations
    )


def floating_mean(mesh: SplitMesh, means: Floats) -> Floats:
    """Each piece's mean over its Brinkman cells, or over all if it has none. Collective."""
    weight = mesh.volume * in_open_water_if_any(mesh)
    return mesh.per_piece(mesh.everywhere, weight * means) / mesh.per_piece(mesh.everywhere, weight)


def _solve(
    problem: Problem,
    sampler: Sampler,
    interfaces: Interfaces,
    system: FlowSystem,
    values: FaceValues,
    by_multigrid: bool,
) -> int:
    """Set PETSc up, and solve with it. Returns the number of unknowns."""
    mesh, given = sampler.mesh, prefixed(problem.petsc, FLOW)
    if by_multigrid:
        defaults = fieldsplit.default_options(mesh.extent.pools > 0, flexible=bool(given))
    elif given.get(FLOW + "pc_type", "lu") not in ("lu", "cholesky"):
        defaults = {"ksp_type": "gmres"}
    else:  # ours is ordered by blocks
        defaults = _DIRECT | ({} if given else {"mat_mumps_icntl_15": -system.elements.modes})
        defaults["mat_mumps_icntl_7"] = _ORDERINGS[mesh.dim]
    with petsc_options(FLOW, defaults, given), ExitStack() as stack:
        kind = "aij" if by_multigrid or given or system.pools.count else "sbaij"
        matrix = system.matrix(kind, system.layout, system.groups)
        solver = PETSc.KSP().create(mesh.comm)
        stack.callback(matrix.destroy)
        stack.callback(solver.destroy)
        solver.setOptionsPrefix(FLOW)
        solver.setOperators(matrix)
        solver.setFromOptions()
        if by_multigrid:
            stack.enter_context(
                fieldsplit.preconditioned(solver, system, sampler, interfaces.on_interface)
            )
        tolerance = _TOLERANCES[problem.flow_solver if by_multigrid else "direct"]
        solve_and_check(system, solver, values, tolerance)
        return matrix.getSize()[0]


def _fields(
    mesh: SplitMesh,
    elements: Elements,
    groups: list[FlowCells],
    values: FaceValues,
    tied: Flags,
    keep_stress: bool,
) -> tuple[Floats, Floats, Floats | None]:
    """u in H_h; and p, less its base, and L in the scalar basis."""
    dim, terms, modes = mesh.dim, elements.terms, elements.modes
    velocity = np.empty((mesh.count, dim * terms))
    pressure = np.empty((mesh.count, 1, terms))
    stress = np.zeros((mesh.count, dim**2, terms)) if keep_stress else None
    for cells in groups:
        velocity[cells.subcells] = cells.velocity()
        pressure[cells.subcells, 0] = cells.pressure(values)
        if cells.brinkman:
            needed = tied[cells.subcells] | keep_stress
            subcells = cells.subcells[needed]
            L = spaces.stress_components(mesh.x[subcells], elements, cells.stress()[needed])
            normal = mesh.normal[subcells]
            nLn = np.einsum("ni,nj,nijm->nm", normal, normal, L)
            pressure[subcells, 0, :modes] += tied[subcells, None] * nLn[:, :modes]
            if stress is not None:
                stress[subcells] = L.reshape(len(L), dim**2, terms)
    return velocity, pressure, stress
