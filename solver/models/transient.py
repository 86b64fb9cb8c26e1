"""A case in time: the models that it needs, joined to the time integrator."""

import dataclasses
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem, Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import log
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.models.constant_flow import ConstantFlow
from brinkflow.solver.models.coupled import CoupledModel
from brinkflow.solver.models.curve_error import CurveError
from brinkflow.solver.models.flow import FlowModel
from brinkflow.solver.models.flow_data import time_dependent_flow_data
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.models.solute_error import Outlook, SoluteErrorNorm
from brinkflow.solver.models.solute_system import SoluteSystem, has_solutes
from brinkflow.solver.models.transport import TransportModel
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.time.controller import ControllerState, StepController, is_among
from brinkflow.solver.time.frame_times import FrameTimes
from brinkflow.solver.time.integrator import TimeIntegrator
from brinkflow.solver.time.model import Model
from brinkflow.solver.time.state import State
from brinkflow.solver.time.tableaux import TABLEAUX
from brinkflow.solver.time.timeline import Timeline
from brinkflow.solver.transport.face_solver import SolverWork


class TransientRun:
    """Call `advance` until its snapshot is the last, and then `close`. Collective.

    Args:
        flow: The flow's model, at the time at which the run begins.
        saved: The state to go on from, if any.
    """

    def __init__(
        self,
        solver: FlowSolver,
        flow: FlowModel | ConstantFlow,
        schedule: Schedule,
        probes: list[PointEvaluator],
        saved: State | None,
    ) -> None:
        problem = solver.problem
        sampler = solver.sampler
        saved = saved or State()
        self._flow = flow
        self._kernels = Kernels(sampler.mesh.comm)
        self._watched_fields = len(problem.solutes)

        # A solute that an earlier run has brought in is carried on, even if none enters any more.
        self._system = None
        if has_solutes(problem) or "transport" in saved:
            self._system = SoluteSystem(problem, sampler.mesh, sampler.elements, flow.flow, probes)
        try:
            self._join(solver, schedule, saved)
        except BaseException:
            self.close()
            raise

    def snapshot(self, is_frame: bool = True, follows_jump: bool = False) -> Snapshot:
        """The present solution."""
        state = self._controller.state
        system = self._system
        return Snapshot(
            time=state.time,
            steps=state.steps,
            flow=self._flow.flow,
            water=self._flow.budget,
            solutes=system.solutes if system else (),
            effort=system.effort if system else SolverWork(),
            is_frame=is_frame,
            is_last=self._controller.is_finished,
            state=self.state,
            follows_jump=follows_jump,
        )

    def advance(self) -> Snapshot:
        """Take one step."""
        with self._kernels.without_subnormals():
            step = self._integrator.advance()
            self._release_spills()
        return self.snapshot(self._frame_times.is_due(step), is_among(step.start, self._jumps))

    def state(self) -> State:
        parts = {
            "controller": State(values=dataclasses.asdict(self._controller.state)),
            "frame_times": State(values=self._frame_times.state()),
        }
        return State.of_parts(parts | {name: each.state() for name, each in self._models.items()})

    def close(self) -> None:
        """Free the solutes' matrices."""
        if self._system:
            self._system.close()

    def _join(self, solver: FlowSolver, schedule: Schedule, saved: State) -> None:
        problem = solver.problem
        flow = self._flow
        system = self._system

        data = list(system.time_dependent_data()) if system else []
        if isinstance(flow, FlowModel):
            data += time_dependent_flow_data(problem, solver.sampler, schedule.step is not None)
        spills = (each for each in problem.spills if any(each.masses))
        of_spills = [t for each in spills for t in (each.time, each.time + each.duration)]
        timeline = Timeline(solver.sampler.mesh.comm, schedule, data, of_spills)
        self._jumps = timeline.jumps
        self._controller = StepController(schedule, timeline, TABLEAUX[schedule.scheme])
        if "controller" in saved:
            self._controller.resume(ControllerState(**saved["controller"].values))
            log.info("Going on from the checkpoint at t = %g.", self._controller.state.time)

        #: The models by name. The integrator advances the last, which takes in those before it.
        self._models: dict[str, Model[Any]] = {"flow": flow}
        self._transport = None
        if system:
            self._transport = self._transport_model(problem, system, schedule, timeline, saved)
            self._models["transport"] = self._transport
            self._release_spills()
        if self._transport and isinstance(flow, FlowModel):
            buoyancy = Buoyancy(problem, solver.sampler) if solver.equations.has_buoyancy else None
            self._models["coupling"] = CoupledModel(
                flow, self._transport, buoyancy, schedule, saved.get("coupling")
            )
        self._integrator = TimeIntegrator([*self._models.values()][-1], self._controller)
        self._frame_times = FrameTimes(schedule, self._spreads, saved.values.get("frame_times", {}))

    def _transport_model(
        self,
        problem: Problem,
        system: SoluteSystem,
        schedule: Schedule,
        timeline: Timeline,
        saved: State,
    ) -> TransportModel:
        own = saved.get("transport")
        if "controller" in saved:
            system.resume(self._controller.state.time, own["solutes"] if own else None)
        else:
            system.start()
        data_sizes = [
            max((timeline.sizes[each] for each in solute.equation.time_dependent_data), default=0.0)
            for solute in system.solutes
        ]
        yields = system.reaction_yields(data_sizes, schedule.end)
        flow_varies = isinstance(self._flow, FlowModel)
        norms = []
        for i, solute in enumerate(system.solutes):
            outlook = Outlook(data_sizes[i], yields[i], schedule.end, flow_varies)
            memory = own.values["error_norms"][str(i)] if own else {}
            norms.append(SoluteErrorNorm(solute, schedule, outlook, memory))
        curves = [CurveError(problem, i, solute) for i, solute in enumerate(system.solutes)]
        return TransportModel(system, schedule, timeline, norms, curves)

    def _release_spills(self) -> None:
        """A spill that enters at once is part of the solution of its own time."""
        if self._transport:
            self._transport.release_spills(self._controller.state.time, self._flow.flow)

    def _spreads(self) -> Floats:
        return self._transport.spreads() if self._transport else np.zeros(self._watched_fields)
