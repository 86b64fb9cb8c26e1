"""A run's output as it grows, written so that a kill at any moment leaves it usable.

A frame's data come first, then the tables, then the checkpoint, then `solution.h5` and the XML.
So nothing ever points at what is not there yet.
"""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.answers import field_names, profile_headings
from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import log
from brinkflow.casefile.problem import Problem
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.parallel import collective, reduce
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
from brinkflow.results.slabs import Slabs
from brinkflow.results.solute_fields import concentrations, diffusive_fluxes, limits
from brinkflow.results.solution import GROUND, MESH, Solution
from brinkflow.results.tables import GrowingTable
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.common.stations import Stations
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.transient import Transient
from brinkflow.solver.stepping.water import Water

#: Seconds after which a frame waits for the disk, which quicker frames cannot afford.
_DURABLE_AFTER = 10.0


class Recorder:
    """Collective, but for `add_row`.

    Attributes:
        resumed: The checkpoint that the run goes on from, if any.
        extremes: Each solute's least and greatest value at the nodes of all frames; (solutes, 2).
    """

    def __init__(
        self,
        folder: Folder,
        problem: Problem,
        mesh: SplitMesh,
        stations: list[Stations],
        restart: bool,
    ) -> None:
        """Take over a locked folder. Old results go now, unless the run goes on from them."""
        self._folder, self._problem, self._mesh = folder, problem, mesh
        self._slabs, elements = Slabs(mesh), elements_of(mesh.dim, problem.degree)
        self._solution = Solution(folder, self._slabs, elements)
        self._profiles = Profiles(problem, mesh, elements, stations)
        self._index = Index(folder, problem)
        self._identity = checkpoint.identity(problem, mesh)
        wanted = {CHECKPOINT: problem.schedule, HISTORY: problem.transports, PROFILES: stations}
        names = [name for name in RESULTS if wanted.get(name, True)]
        self._on_root(lambda: folder.check_free(names))
        self._on_root(folder.remove_drafts)
        self.resumed = (
            checkpoint.read_checkpoint(folder, self._slabs, problem, self._identity)
            if restart
            else None
        )
        if self.resumed is None:
            if restart:
                log.warning("There is no checkpoint in '%s'; starting afresh.", folder.path)
            self._on_root(lambda: folder.remove([*RESULTS, *folder.pictures()]))
        self._on_root(lambda: folder.claim(names))
        record = self.resumed.record if self.resumed else {}
        self._frames = [xdmf.Frame.stored(frame, problem) for frame in record.get("frames", [])]
        self.extremes = np.reshape(
            record.get("extremes", [np.inf, -np.inf] * len(problem.solutes)), (-1, 2)
        )
        self._history = GrowingTable(
            folder.path / HISTORY, self._identity["columns"], record.get("history_bytes", 0)
        )
        self._profile_columns = profile_headings(problem) or record.get("profile_columns", [])
        self._profile_table = GrowingTable(
            folder.path / PROFILES, self._profile_columns, record.get("profile_bytes", 0)
        )
        self._durable_at = self._xml_due = time.monotonic()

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
        self._on_root(self._index.prepare)
        self._solution.write_ground(conductivity_of(problem, sampler))
        self._written: Flow | None = None
        self._flow = self._frames[-1].flow if self._frames else ""
        if self.resumed is None:
            self._solution.write_mesh(self._mesh)
        else:
            self._on_root(lambda: self._folder.remove([SUMMARY, *self._folder.pictures()]))
            self._on_root(lambda: self._folder.claim([SUMMARY]))
            self._on_root(self._list_frames)
            self._on_root(self._flush)
            change = abs(self._flow_sums - self.resumed.record["flow_sums"])
            differs = (change > 1e-8 * np.tile(self._flow_sums[:2], 2)).any()
            lacking = (flow.fields().keys() & problem.fields) - set(self._frames[-1].fields)
            if differs and not varies:
                log.warning("The flow is not that of the checkpoint; going on with the new one.")
            elif not (varies or lacking):
                self._written = flow
        self._on_root(lambda: self._folder.write(PARAVIEW, paraview.script(problem)))

    def add_row(self, mixture: Mixture, water: Water | None) -> None:
        if water:
            self.watch.see(water.flow)
        if self._mesh.comm.rank == 0:
            readings = [solute.reading for solute in mixture.solutes]
            self._history.add([row_of(readings, water.gauges.reading.tolist() if water else [])])

    def flush_history(self) -> None:
        self._on_root(self._history.flush)

    def add_frame(self, flow: Flow, mixture: Mixture | None, transient: Transient | None) -> None:
        """Without a `transient` there is no checkpoint."""
        durable = self._mesh.comm.bcast(time.monotonic() > self._durable_at + _DURABLE_AFTER)
        if flow is not self._written:
            groups = (frame.flow for frame in reversed(self._frames) if frame.flow)
            group = _next_group(next(groups, "/flow/-1"))
            values = self._solution.at_nodes(flow.fields())
            self._flow, self._written = self._write(group, values, durable), flow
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
            self.save(transient, durable)

    def save(self, transient: Transient, durable: bool) -> None:
        """Renew the checkpoint."""
        self._on_root(lambda: self._flush(durable))
        if durable:
            names = [*self._solution.unsynced(), PARTS]
            self._on_root(lambda: self._folder.sync(names))
        record = self._identity | {
            "transport": transient.state(),
            "frames": [vars(frame) for frame in self._frames],
            "extremes": self.extremes.ravel().tolist(),
            "history_bytes": self._history.size,
            "profile_bytes": self._profile_table.size,
            "profile_columns": self._profile_columns,
            "largest": self.watch.largest,
            "flow_sums": self._listed_sums,
        }
        saved = checkpoint.Checkpoint(transient.moments(), record)
        checkpoint.write_checkpoint(self._folder, self._slabs, saved, durable)
        self._on_root(lambda: self._list_frames(unless_costly=not durable))
        if durable:
            self._durable_at = time.monotonic()

    def finish(self, summary: dict[str, Any]) -> None:
        self._on_root(self._list_frames)
        self._on_root(lambda: self._folder.write(SUMMARY, json.dumps(summary, indent=2) + "\n"))

    def _write(self, group: str, values: dict[str, Floats], durable: bool) -> str:
        """Those that the frames hold. Returns the group, or "" if there are none."""
        if wanted := {name: v for name, v in values.items() if name in self._problem.fields}:
            self._solution.write(group, wanted, durable)
        return group if wanted else ""

    def _flush(self, durable: bool = False) -> None:
        if self._problem.transports:
            self._history.flush(durable)
        if self._profile_columns:
            self._profile_table.flush(durable)

    def _list_frames(self, unless_costly: bool = False) -> None:
        """With thousands of frames the lists are long, and they may lag by a second or two."""
        start = time.monotonic()
        if not (unless_costly and len(self._frames) > 200 and start < self._xml_due):
            groups = (group for frame in self._frames for group in (frame.flow, frame.solute))
            self._index.write([MESH, GROUND, *filter(None, groups)])
            vectors = {"velocity", *(flux for _, flux in field_names(self._problem))}
            self._folder.write(XDMF, xdmf.document(self._frames, vectors, self._solution.shape))
            self._xml_due = start + 20 * (time.monotonic() - start)

    def _on_root(self, action: Callable[[], Any]) -> Any:
        """What an action on rank 0 returns, or raises, on all ranks."""
        result = None
        with collective(self._mesh.comm):
            if self._mesh.comm.rank == 0:
                result = action()
        return self._mesh.comm.bcast(result)


def _next_group(group: str) -> str:
    """A killed run may have left a file for it, which no frame lists."""
    kind, _, number = group.rpartition("/")
    return f"{kind}/{int(number) + 1}"
