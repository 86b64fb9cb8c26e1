"""A run's output as it grows, written so that a kill at any moment leaves it usable.

A frame's data come first, then the tables, then the checkpoint, then `solution.h5` and the XML.
So nothing ever points at what is not there yet.
"""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.answers import field_names, profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, log
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.split import SplitMesh
from brinkflow.results import checkpoint, paraview, xdmf
from brinkflow.results.flow_watch import FlowWatch
from brinkflow.results.folder import (
    CHECKPOINT,
    HISTORY,
    PARAVIEW,
    PARTS,
    PROFILES,
    RESULTS,
    SUMMARY,
    XDMF,
    Folder,
)
from brinkflow.results.ground import conductivity_of
from brinkflow.results.history import row_of
from brinkflow.results.parts import Index
from brinkflow.results.profiles import Profiles
from brinkflow.results.rerun import Rerun
from brinkflow.results.slabs import Slabs
from brinkflow.results.solute_fields import concentrations, diffusive_fluxes, limits
from brinkflow.results.solution import GROUND, MESH, Solution
from brinkflow.results.tables import GrowingTable
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.profile_points import ProfilePoints
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.transient import Transient
from brinkflow.solver.stepping.water import Water

#: Seconds after which a frame waits for the disk, which quicker frames cannot afford.
_DURABLE_AFTER = 10.0
#: The fewest frames for which the lists get room at a time.
_ROOM = 16


class Recorder:
    """Collective, but for `add_row`.

    Attributes:
        folder: Where the run writes: the output folder, or its subfolder if that is finished.
        resumed: The checkpoint that the run goes on from, if any.
        extremes: Each solute's least and greatest value at the nodes of all frames; (solutes, 2).
    """

    def __init__(
        self,
        rerun: Rerun,
        problem: Problem,
        mesh: SplitMesh,
        profile_points: list[ProfilePoints],
        restart: bool,
    ) -> None:
        """Take over a locked folder. A restart changes nothing in it before `begin`."""
        self._rerun, self._problem, self._mesh = rerun, problem, mesh
        self._slabs, self._elements = Slabs(mesh), elements_of(mesh.dim, problem.degree)
        self._profiles = Profiles(problem, mesh, self._elements, profile_points)
        self._identity = checkpoint.identity(problem, mesh)
        self._identity["units"] = _units(problem)
        wanted = {
            CHECKPOINT: problem.schedule,
            HISTORY: problem.transports,
            PROFILES: profile_points,
        }
        self._names = [name for name in RESULTS if wanted.get(name, True)]
        self._on_root(rerun.recover)
        self._on_root(lambda: rerun.home.check_free(self._names))
        self.folder, self.resumed = rerun.home, None
        if restart:
            self.folder = self._chosen(rerun.source)
            self.resumed = checkpoint.read_checkpoint(
                self.folder, self._slabs, problem, self._identity
            )
            if self.resumed is None:
                log.warning("There is no checkpoint in '%s'; starting afresh.", self.folder.path)
        record = self.resumed.record if self.resumed else {}
        _check_units(record.get("units", {}), self._identity["units"])
        self._frames = [xdmf.Frame.stored(frame, problem) for frame in record.get("frames", [])]
        self._flows = max((_number(f.flow) + 1 for f in self._frames if f.flow), default=0)
        #: How many of the frames a checkpoint vouches for, and on rank 0 how many the XML lists.
        self._saved, self._listed = len(self._frames), 0
        self.extremes = np.reshape(
            record.get("extremes", [np.inf, -np.inf] * len(problem.solutes)), (-1, 2)
        )
        self._profile_columns = profile_headings(problem) or record.get("profile_columns", [])
        self._history = GrowingTable(HISTORY, self._identity["columns"])
        self._profile_table = GrowingTable(PROFILES, self._profile_columns)
        if self.resumed:
            tables = self._history, self._profile_table
            self._on_root(lambda: checkpoint.resume_tables(self.folder, record, *tables))
        else:
            self._start(None)
        self._durable_at = time.monotonic()

    def begin(self, flow: Flow, sampler: Sampler) -> None:
        """Write the mesh. After a restart, a steady flow is written only if it has changed."""
        problem, comm, varies = self._problem, self._mesh.comm, self._problem.flow_varies
        earlier = self.resumed.record["largest"] if self.resumed and varies else {}
        self.watch = FlowWatch(problem, sampler, earlier)
        if not earlier:  # a resumed flow was seen under its own data, which may have changed
            self.watch.see(flow)
        weight = 1 + self._mesh.slot / self._slabs.total
        sums = [
            np.tensordot(weight, f(field), 1).sum()
            for f in (np.abs, np.positive)
            for field in (flow.velocity, flow.pressure)
        ]
        self._flow_sums = reduce(comm, sums)
        # A checkpoint has those of its last frame's flow.
        self._listed_sums = self.resumed.record["flow_sums"] if self.resumed else []
        self._written: Flow | None = None
        self._flow = self._frames[-1].flow if self._frames else ""
        if self.resumed:
            change = abs(self._flow_sums - self.resumed.record["flow_sums"])
            differs = not varies and (change > 1e-8 * np.tile(self._flow_sums[:2], 2)).any()
            if differs or self._on_root(lambda: self._rerun.has_changed(self.folder)):
                checkpoint.check_time_is_left(problem, self.resumed.record)
            lacking = (flow.fields().keys() & problem.fields) - set(self._frames[-1].fields)
            if differs:
                log.warning("The flow is not that of the checkpoint; going on with the new one.")
            elif not (varies or lacking):
                self._written = flow
            self._start(self.folder)
        self._on_root(self._index.prepare)
        self._solution.write_ground(conductivity_of(problem, sampler))
        if self.resumed is None:
            self._solution.write_mesh(self._mesh)
        else:
            self._on_root(self._list_all)
            self._on_root(self._flush)
        self._on_root(lambda: self.folder.write(PARAVIEW, paraview.script(problem)))

    def add_row(self, mixture: Mixture, water: Water | None) -> None:
        if water:
            self.watch.see(water.flow)
        if self._mesh.comm.rank == 0:
            readings = [solute.reading for solute in mixture.solutes]
            of_water = water.gauges.reading.tolist() if water else []
            self._history.add([row_of(self._problem, readings, of_water)])

    def flush_history(self) -> None:
        self._on_root(lambda: self._history.flush(self.folder))

    def add_frame(self, flow: Flow, mixture: Mixture | None, transient: Transient | None) -> None:
        """Without a `transient` there is no checkpoint."""
        durable = self._mesh.comm.bcast(time.monotonic() > self._durable_at + _DURABLE_AFTER)
        if flow is not self._written:
            values = self._solution.at_nodes(flow.fields())
            self._flow, self._written = self._write(f"/flow/{self._flows}", values, durable), flow
            self._flows += bool(self._flow)
            self._listed_sums = self._flow_sums.tolist()
        fields, bounds, group = {}, {}, ""
        if mixture:
            fields, bounds = concentrations(mixture), limits(mixture)
            fluxes = diffusive_fluxes(mixture, self._problem.fields)
            values = self._solution.at_nodes(fields | fluxes, bounds)
            group = self._write(f"/solute/{len(self._frames)}", values, durable)
            local = [
                (-values[c].min(initial=low), values[c].max(initial=high))
                for c, (low, high) in zip(fields, self.extremes, strict=True)
            ]
            self.extremes = reduce(self._mesh.comm, local, MPI.MAX) * [-1, 1] + 0.0
        if self._problem.profiles:
            self._profile_table.add(self._profiles.rows(flow, mixture, fields, bounds))
        now = mixture.time if mixture else 0.0
        self._frames.append(xdmf.Frame(now, self._flow, group, self._problem.fields))
        if transient is None:
            self._on_root(self._flush)
        else:
            self.save(transient, durable, is_last=transient.clock.finished)

    def save(self, transient: Transient, durable: bool, is_last: bool) -> None:
        """Renew the checkpoint. The last one of a run lists all frames itself."""
        self._on_root(lambda: self._flush(durable))
        if durable:
            names = [*self._solution.unsynced(), PARTS]
            self._on_root(lambda: self.folder.sync([*names, *filter(self.folder.has, [XDMF])]))
        listed, tables = self._on_root(lambda: (self._listed * (not is_last), self._states()))
        record = self._identity | {
            "transport": transient.state(),
            "frames": [vars(frame) for frame in self._frames[listed:]],
            "extremes": self.extremes.ravel().tolist(),
            "history_bytes": tables[0]["bytes"],
            "profile_bytes": tables[1]["bytes"],
            "tables": tables,
            "profile_columns": self._profile_columns,
            "largest": self.watch.largest,
            "flow_sums": self._listed_sums,
        }
        record |= {"listed_frames": listed} if listed else {}
        saved = checkpoint.Checkpoint(transient.moments(), record)
        checkpoint.write_checkpoint(self.folder, self._slabs, saved, durable)
        self._saved = len(self._frames)
        self._on_root(self._list_all if is_last else self._list_last)
        if durable:
            self._durable_at = time.monotonic()

    def finish(self, summary: dict[str, Any]) -> None:
        if self._problem.schedule is None:
            self._on_root(self._list_all)
        self._listed = 0  # nothing is left to tidy
        self._on_root(lambda: self.folder.write(SUMMARY, json.dumps(summary, indent=2) + "\n"))

    def tidy(self) -> None:
        """After a run that ends early, take the room for more frames out of the lists. Per rank."""
        if self._listed:
            del self._frames[self._saved :]
            with suppress(OSError):
                self._list_all()

    def _chosen(self, choice: Callable[[], Folder]) -> Folder:
        """The folder that rank 0 chooses."""
        is_home = self._on_root(lambda: choice() is self._rerun.home)
        return self._rerun.home if is_home else self._rerun.aside

    def _start(self, source: Folder | None) -> None:
        self.folder = self._chosen(lambda: self._rerun.start(self._names, source))
        if self.folder is self._rerun.aside:
            log.info(
                "The earlier results stay until this run has finished in %s.", self.folder.path
            )
        self._solution = Solution(self.folder, self._slabs, self._elements)
        self._index = Index(self.folder, self._problem)
        vectors = {"velocity", *(flux for _, flux in field_names(self._problem))}
        self._document = xdmf.Document(self.folder, vectors, self._solution.shape)

    def _states(self) -> list[dict[str, int]]:
        return [self._history.state(), self._profile_table.state()]

    def _write(self, group: str, values: dict[str, Floats], durable: bool) -> str:
        """Those that the frames hold. Returns the group, or "" if there are none."""
        if wanted := {name: v for name, v in values.items() if name in self._problem.fields}:
            self._solution.write(group, wanted, durable)
        return group if wanted else ""

    def _flush(self, durable: bool = False) -> None:
        if self._problem.transports:
            self._history.flush(self.folder, durable)
        if self._profile_columns:
            self._profile_table.flush(self.folder, durable)

    def _groups(self) -> list[str]:
        groups = (group for frame in self._frames for group in (frame.flow, frame.solute))
        return [MESH, GROUND, *dict.fromkeys(filter(None, groups))]

    def _list_all(self) -> None:
        self._index.write(self._groups())
        self._document.write(self._frames)
        self._listed = len(self._frames)

    def _list_last(self) -> None:
        """A list that is full is written anew with room for as many again, or for all that the
        case asks for. So the cost of a frame does not grow."""
        frame, count, schedule = self._frames[-1], len(self._frames), self._problem.schedule
        room = max(count, _ROOM)
        if not self._index.linked >= {MESH, frame.flow, frame.solute} - {""}:
            flows = range(self._flows, self._flows + room * self._problem.flow_varies)
            coming = [f"/flow/{n}" for n in flows if frame.flow]
            coming += [f"/solute/{n}" for n in range(count, count + room) if frame.solute]
            self._index.write(self._groups(), coming)
        if not self._document.add(frame):
            asked = sum(time > frame.time for time in (schedule and schedule.frames) or ())
            self._document.write(self._frames, max(asked, _ROOM) if asked else room)
        self._listed = count

    def _on_root(self, action: Callable[[], Any]) -> Any:
        """What an action on rank 0 returns, or raises, on all ranks."""
        result = None
        with collective(self._mesh.comm):
            if self._mesh.comm.rank == 0:
                result = action()
        return self._mesh.comm.bcast(result)


def _units(problem: Problem) -> dict[str, str | None]:
    time = problem.units.time or (problem.epoch.unit if problem.epoch else None)
    return {"length": problem.units.length, "time": time}


def _check_units(before: dict[str, str | None], now: dict[str, str | None]) -> None:
    """The checkpoint's numbers must keep their meaning. A unit may be named for the first time."""
    for name, unit in before.items():
        if unit and now[name] not in (None, unit):
            raise InputError(
                f'the checkpoint counts in "{unit}". Give that, or run without --restart to start '
                "afresh.",
                f"units.{name}",
            )


def _number(group: str) -> int:
    return int(group.rpartition("/")[2])
