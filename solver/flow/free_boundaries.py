"""What a flow decides for itself: its water table, which faces seep, its lakes' levels, and what
its wells can pump. This module joins their laws to a solve's problem, and reads their results.

`water_table.py`, `seepage.py`, `lakes.py` and `wells.py` have the laws, and `damped_newton.py`
solves them.
"""

from dataclasses import dataclass, replace

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import largest
from brinkflow.solver.flow.data import FlowData, upward
from brinkflow.solver.flow.face_values import NORMAL, PRESSURE
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.forcing import Forcing, constant_source_load
from brinkflow.solver.flow.lakes import AT_ANCHOR, OVERFLOW, RELEASE, Lakes
from brinkflow.solver.flow.loads import WaterTableTerms
from brinkflow.solver.flow.lumped import LumpedLaws
from brinkflow.solver.flow.seepage import ThresholdFaces, thresholds_of
from brinkflow.solver.flow.stage import STEADY, StageProblem
from brinkflow.solver.flow.unconfined_storage import UnconfinedStorage
from brinkflow.solver.flow.water_table import PseudoStep, Smoothing, WaterTable
from brinkflow.solver.flow.wells import Wells
from brinkflow.solver.sampling.sampler import Sampler


@dataclass(frozen=True)
class StoredWater:
    """What a solve knows of the water in unconfined ground and in lakes. Arrays are by subcell.

    Attributes:
        start: The water content less the porosity, from which the stage starts.
        gamma_dt: That of the stage. It is `STEADY` where the flow is. Zero holds a lake's level.
        held_heads: In a steady flow, holds the heads of some unconfined ground.
    """

    start: Floats
    gamma_dt: Floats
    held_heads: PseudoStep | None = None

    @classmethod
    def steady(cls, count: int) -> "StoredWater":
        return cls(np.zeros(count), np.full(count, STEADY))


class FreeBoundaries:
    """The laws, and their state in the latest flow. Call `begin` before each solve. Collective.

    Attributes:
        table, storage, lakes: None if the problem has no unconfined ground, or no free surface.
        laws: Those of the lumped unknowns, with the wells' first.
        unknowns: The lumped unknowns of the latest flow.
        guess: The moments of the whole pressure on each subcell's face, from which the next solve
            starts, with NaN where it is not known. None before the first steady flow.
        upwinding: As in `Smoothing`. It is lowered for good if a steady flow needs that.
    """

    def __init__(self, problem: Problem, sampler: Sampler, wells: Wells) -> None:
        self.problem = problem
        self.mesh = sampler.mesh
        self.elements = sampler.elements
        self.table = WaterTable(problem, sampler) if problem.is_unconfined else None
        self.storage = UnconfinedStorage(self.table, sampler) if self.table else None
        self.lakes = Lakes(problem, sampler) if problem.free_surfaces else None
        self.wells = wells
        self.thresholds = ThresholdFaces(sampler)
        self.laws: list[LumpedLaws] = [wells] if wells.size else []
        if self.lakes:
            self.laws.append(self.lakes)
        self.unknowns: Floats = np.zeros(sum(each.size for each in self.laws))
        self.guess: Floats | None = None
        self.upwinding = 1.0
        self._forcing: Forcing | None = None

    def begin(self, forcing: Forcing, stored: StoredWater) -> bool:
        """Take the data of a solve. Returns whether they change the ground's matrices."""
        self._stored = stored
        if lakes := self.lakes:
            volumes = lakes.sums(np.ones(self.mesh.count))
            lakes.set_storage(
                lakes.levels_of_water(stored.start), lakes.sums(stored.gamma_dt) / volumes
            )
        if forcing is self._forcing:
            return False
        self._forcing = forcing
        data = forcing.data
        self._has_only_wells = not any(q.any() for q in (data.normal, data.tangential, data.source))
        return self.thresholds.set_thresholds(thresholds_of(self.problem, forcing.sampler, forcing))

    def start_from(self, flow: Flow) -> None:
        """Make this flow's pressure the next solve's first guess."""
        self.guess = flow.pressure[:, 0, : self.elements.modes]

    def stage(
        self, base: StageProblem, unknowns: Floats, smoothing: Smoothing, pressure: Floats
    ) -> StageProblem:
        """A problem with all the laws' terms, for the present active sets. `pressure` is the
        present solution's, without its datum."""
        assert self._forcing is not None and base.loads.datum is not None
        floating = self._forcing.data.only_seeps
        robin_terms = self.thresholds.robin_terms(pressure, base.loads.datum, floating)
        loads = replace(base.loads, robin_terms=(*base.loads.robin_terms, *robin_terms))
        if self.table and self.storage:
            rate = 1 / np.where(self.table.is_unconfined, self._stored.gamma_dt, STEADY)
            steps = tuple(filter(None, (smoothing.pseudo_step, self._stored.held_heads)))
            terms = WaterTableTerms(
                self.table, self.storage, smoothing, self._stored.start, rate, steps
            )
            loads = replace(loads, water_table=terms)
        conditions = base.conditions
        if self.wells.prescribe_no_rate() and self._has_only_wells:
            conditions = replace(conditions, is_driven=False)
        return self.with_rates(StageProblem(loads, conditions, base.gamma_dt), unknowns)

    def with_rates(self, stage: StageProblem, unknowns: Floats) -> StageProblem:
        """A problem with the lumped unknowns' rates added to its sources and boundary values."""
        if not self.laws:
            return stage
        mesh, conditions = self.mesh, stage.conditions
        density = self.wells.source_density(unknowns)
        if lakes := self.lakes:
            of_lakes = self._of_lakes(unknowns)
            density += lakes.source_density(of_lakes[RELEASE])
            velocity = lakes.outward_velocity(of_lakes[OVERFLOW])
            faces = mesh.faces.of_subcell[mesh.outer]
            load, values = conditions.load.copy(), conditions.values.copy()
            load[faces, PRESSURE, 0] += velocity * mesh.area[mesh.outer]
            is_fixed = conditions.fixed[faces, NORMAL, 0]
            values[faces, NORMAL, 0] += is_fixed * velocity * mesh.orientation[mesh.outer]
            at_anchors = np.zeros(len(load))
            anchors, outflow = lakes.anchor_outflow(of_lakes[AT_ANCHOR])
            at_anchors[anchors] = outflow
            mesh.faces.combine(at_anchors)
            load[:, PRESSURE, 0] += at_anchors
            conditions = replace(conditions, load=load, values=values)
        source = constant_source_load(mesh, self.elements, density)
        if stage.loads.source is not None:
            source += stage.loads.source
        return replace(
            stage,
            loads=replace(stage.loads, source=source),
            conditions=replace(conditions, source=conditions.source + density * mesh.volume),
        )

    def heads(self, pressure: Floats) -> Floats:
        """Those of the lumped unknowns, from the whole pressure in the scalar basis."""
        heads = self.head_changes(pressure)
        heads[: self.wells.count] -= self.wells.hydrostatic
        return heads

    def head_changes(self, pressure: Floats) -> Floats:
        """What a change of the pressure adds to `heads`."""
        of_lakes = self.lakes.heads(pressure) if self.lakes else np.zeros(0)
        return np.r_[self.wells.head_changes(pressure), of_lakes]

    def without_anchors(self, unknowns: Floats) -> Floats:
        """The unknowns without the rates at the lakes' anchors, which serve one correction."""
        unknowns = unknowns.copy()
        self._of_lakes(unknowns)[AT_ANCHOR] = 0
        return unknowns

    def rates_of_lakes(self) -> Floats:
        """For each of the lakes' rates that can act, the lumped unknowns with that rate at 1."""
        acts = np.zeros(len(self.unknowns))
        if self.lakes:
            self._of_lakes(acts)[:] = 1
            self._of_lakes(acts)[OVERFLOW] = self.lakes.may_overflow
        return np.eye(len(acts))[acts > 0]

    def come_to_rest(self) -> None:
        """For water at rest, drop the rates that wells and lakes have found from rounding."""
        self.unknowns = self.unknowns.copy()
        self.unknowns[: self.wells.count] = self.wells.crossflow_at_rest()
        self._of_lakes(self.unknowns)[:] = 0

    def data(self, given: FlowData) -> FlowData:
        """A forcing's data, with the wells' true rates and the overflow of the latest flow."""
        data = self.wells.with_crossflow(given, self.unknowns[: self.wells.count])
        if self.lakes:
            data = self.lakes.with_overflow(data, self._of_lakes(self.unknowns)[OVERFLOW])
        return data

    def completed(self, flow: Flow, unexplained: Floats) -> Flow:
        """The latest flow, with its wells' heads, and with the water that it stores and releases.

        `unexplained` is each subcell's mean of div u less all other sources. In unconfined ground
        that is the release, with more correct digits than the change of the head has. The water
        content follows from the release, so the two balance to rounding.
        """
        flow = replace(flow, well_pressures=self.wells.pressures(self.unknowns[: self.wells.size]))
        if not self.problem.has_water_content:
            return flow
        mesh, stored = self.mesh, self._stored
        pressure = flow.pressure[:, 0]
        drained, steady_water = np.zeros((2, mesh.count))
        is_steady = stored.gamma_dt == STEADY
        if self.table and self.storage:
            drained += unexplained * (self.table.is_unconfined & ~is_steady)
            steady_water += self.storage.extra_water(pressure)
        if lakes := self.lakes:
            drained += lakes.source_density(self._of_lakes(self.unknowns)[RELEASE])
            steady_water += lakes.extra_water(lakes.levels_of_pressure(pressure))
        in_stage = stored.start - np.where(is_steady, 0, stored.gamma_dt) * drained
        flow = self._with_water(flow, np.where(is_steady, steady_water, in_stage), drained)
        if lakes and (is_dry := lakes.are_dry(flow.levels)).any():
            raise lakes.error_for_dry(is_dry)
        return flow

    def change_of_water(self, change: Floats) -> Floats:
        """What a small change of the latest flow's pressure adds to the ground's extra water."""
        assert self.storage is not None
        return self.storage.change_of_water(self._latest_pressure, change)

    def sinking_lakes(self) -> Flags:
        """In a steady flow, the lakes that have fallen below their overflow, though nothing else
        can stop their fall."""
        assert self.lakes is not None and self._forcing is not None
        has_no_outlet = self._forcing.data.only_seeps[self.mesh.piece]
        return (self.lakes.cases() == 0) & (self.lakes.sums(1.0 * has_no_outlet) > 0)

    def restored(self, flow: Flow, extra_water: Floats, unexplained: Floats) -> Flow:
        """As `completed`, for a flow from a checkpoint."""
        stores = np.zeros(self.mesh.count, bool) if self.table is None else self.table.is_unconfined
        if lakes := self.lakes:
            stores = stores | (lakes.of_subcell < lakes.count)
            flow = replace(flow, data=lakes.with_overflow_of(flow, self.elements))
        return self._with_water(flow, extra_water, unexplained * stores)

    def _with_water(self, flow: Flow, extra_water: Floats, drained: Floats) -> Flow:
        """A flow with this water, and with the saturation and the levels that go with it."""
        saturation = None
        if self.table:
            self._latest_pressure = flow.pressure[:, 0]
            of_cells = self.table.saturation(self._latest_pressure[:, 0])
            saturation = of_cells[:, None, None] * self.elements.one
        return replace(
            flow,
            extra_water=extra_water,
            drained=drained,
            saturation=saturation,
            levels=self.lakes.levels_of_water(extra_water) if self.lakes else np.zeros(0),
        )

    def dry_sinks(self, pressure: Floats, depth: float) -> Flags:
        """The unconfined subcells from which the case withdraws water, though their head lies more
        than `depth` chords below the mesh. `pressure` is the whole mean on their faces."""
        assert self.table is not None and self._forcing is not None
        mesh, data = self.mesh, self._forcing.data
        is_sink = data.source[:, 0] < 0
        is_sink[mesh.outer] |= data.normal[:, 0] > 0
        heights = mesh.x[:, 1:].mean(axis=1) @ upward(self.problem)
        top = float(abs(mesh.box).sum())
        lowest = top - largest(mesh.comm, top - heights)
        head = pressure / (self.problem.specific_weight or 1) + heights
        return is_sink & self.table.is_unconfined & (head < lowest - depth * self.table.chord)

    def _of_lakes(self, unknowns: Floats) -> Floats:
        """A view of the lakes' unknowns; shape (3, lakes)."""
        return unknowns[self.wells.size :].reshape(-1, 3).T
