"""A case without time: its steady flow, and the steady state of its solutes if it asks for that."""

from contextlib import closing

from brinkflow.core.errors import log
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.models.solute_system import SoluteSystem, has_solutes
from brinkflow.solver.models.steady_buoyancy import SteadyBuoyancy
from brinkflow.solver.models.steady_transport import SteadyTransport
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.time.steady import find_steady_state
from brinkflow.solver.transport.face_solver import SolverWork


def solve_steady(solver: FlowSolver, flow: Flow, probes: list[PointEvaluator]) -> Snapshot:
    """`flow` is the steady one under the solutes' initial weight. Collective."""
    problem = solver.problem
    mesh = solver.sampler.mesh
    if not (problem.steady and has_solutes(problem)):
        return Snapshot(time=0.0, steps=0, flow=flow, water=None, solutes=(), effort=SolverWork())

    log.info("Solving for the steady state.")
    with closing(SoluteSystem(problem, mesh, solver.sampler.elements, flow, probes)) as system:
        system.start()
        transport = SteadyTransport(system)
        with Kernels(mesh.comm).without_subnormals():
            pseudo_step = find_steady_state(mesh.comm, transport)
            if solver.equations.depends_on_solutes:
                SteadyBuoyancy(solver, transport, pseudo_step).solve()
        transport.finish()
    return Snapshot(0.0, 0, system.flow, None, system.solutes, system.effort)
