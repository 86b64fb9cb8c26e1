"""A run's output as it grows, written so that a kill at any moment leaves it usable.

A frame's data come first, then the history, then the checkpoint, then `solution.h5` and the XML.
So nothing ever points at what is not there yet.
"""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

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
    RESULTS,
    SUMMARY,
    XDMF,
    Folder,
)
from brinkflow.results.history import History
from brinkflow.results.names import field_names, solute_fields
from brinkflow.results.parts import Index
from brinkflow.results.slabs import Slabs
from brinkflow.results.solution import MESH, Solution
from brinkflow.solver.common.sampling import Sampler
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

    def __init__(self, folder: Folder, problem: Problem, mesh: SplitMesh, restart: bool) -> None:
        """Take over a locked folder. Old results go now, unless the run goes on from them."""
        self._folder, self._problem, self._mesh = folder, problem, mesh
        self._slabs = Slabs(mesh)
        self._solution = Solution(folder, self._slabs, elements_of(mesh.dim, problem.degree))
        self._index = Index(folder, problem)
        self._identity = checkpoint.identity(problem, mesh)
        wanted = {CHECKPOINT: problem.schedule is not None, HISTORY: problem.transports}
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
        self._frames = [xdmf.Frame(**frame) for frame in record.get("frames", [])]
        self.extremes = np.reshape(
            record.get("extremes", [np.inf, -np.inf] * len(problem.solutes)), (-1, 2)
        )
        self._history = History(
            folder.path / HISTORY, self._identity["columns"], record.get("history_bytes", 0)
        )
        self._durable_at = self._xml_due = time.monotonic()

    def begin(self, flow: Flow, sampler: Sampler) -> None:
        """Write the mesh and the flow; after a restart, a steady flow only if it has changed."""
        comm, solution, varies = self._mesh.comm, self._solution, self._problem.flow_varies
        earlier = self.resumed.record["largest"] if self.resumed and varies else {}
        self.watch = FlowWatch(self._problem, sampler, earlier)
        self._written: Flow | None = flow
        self.watch.see(flow)
        fields, self._head = flow.fields(), flow.head is not None
        weight = 1 + self._mesh.slot / self._slabs.total
        sums = [
            weight @ f(field).sum(axis=(1, 2))
            for f in (np.abs, np.positive)
            for field in (flow.velocity, flow.pressure)
        ]
        self._flow_sums = reduce(comm, sums)
        self._on_root(self._index.prepare)
        if self.resumed is None:
            self._flow = "/flow/0"
            solution.write_mesh(self._mesh)
            solution.write_fields(self._flow, fields)
        else:
            self._on_root(lambda: self._folder.remove([SUMMARY, *self._folder.pictures()]))
            self._on_root(lambda: self._folder.claim([SUMMARY]))
            self._on_root(self._list_frames)
            self._on_root(self._history.flush)
            self._flow = self.resumed.record["flow"]
            change = abs(self._flow_sums - self.resumed.record["flow_sums"])
            differs = (change > 1e-8 * np.tile(self._flow_sums[:2], 2)).any()
            if varies:
                self._written = None
            elif differs or self._head != self._frames[-1].head:
                log.warning("The flow is not that of the checkpoint; going on with the new one.")
                self._flow = _next_group(self._flow)
                solution.write_fields(self._flow, fields)
        self._on_root(lambda: self._folder.write(PARAVIEW, paraview.script(self._problem)))
        if not self._problem.transports:
            self._frames.append(xdmf.Frame(0.0, self._flow, "", self._head))

    def add_row(self, mixture: Mixture, water: Water | None) -> None:
        if water:
            self.watch.see(water.flow)
        if self._mesh.comm.rank == 0:
            readings = [solute.reading for solute in mixture.solutes]
            self._history.add(readings, water.gauges.reading.tolist() if water else [])

    def flush_history(self) -> None:
        self._on_root(self._history.flush)

    def add_frame(self, mixture: Mixture, transient: Transient | None) -> None:
        """A steady state has no `transient`, and gets no checkpoint."""
        durable = self._mesh.comm.bcast(time.monotonic() > self._durable_at + _DURABLE_AFTER)
        if transient and transient.water and transient.water.flow is not self._written:
            self._flow, self._written = _next_group(self._flow), transient.water.flow
            self._solution.write_fields(self._flow, self._written.fields(), durable)
        group = _next_group(self._frames[-1].solute) if self._frames else "/solute/0"
        names = [c for c, _ in field_names(self._problem)]
        limits = {c: solute.limits for c, solute in zip(names, mixture.solutes, strict=True)}
        written = self._solution.write_fields(group, solute_fields(mixture), durable, limits)
        local = [
            (-written[c].min(initial=low), written[c].max(initial=high))
            for c, (low, high) in zip(names, self.extremes, strict=True)
        ]
        self.extremes = reduce(self._mesh.comm, local, MPI.MAX) * [-1, 1] + 0.0
        self._frames.append(xdmf.Frame(mixture.time, self._flow, group, self._head))
        if transient is None:
            self.flush_history()
        else:
            self.save(transient, durable)

    def save(self, transient: Transient, durable: bool) -> None:
        """Renew the checkpoint."""
        self._on_root(lambda: self._history.flush(durable))
        if durable:
            names = [*self._solution.unsynced(), PARTS]
            self._on_root(lambda: self._folder.sync(names))
        record = self._identity | {
            "transport": transient.state(),
            "frames": [vars(frame) for frame in self._frames],
            "extremes": self.extremes.ravel().tolist(),
            "history_bytes": self._history.size,
            "flow": self._flow,
            "largest": self.watch.largest,
            "flow_sums": self._flow_sums.tolist(),
        }
        saved = checkpoint.Checkpoint(transient.moments(), record)
        checkpoint.write_checkpoint(self._folder, self._slabs, saved, durable)
        self._on_root(lambda: self._list_frames(unless_costly=not durable))
        if durable:
            self._durable_at = time.monotonic()

    def finish(self, summary: dict[str, Any]) -> None:
        self._on_root(self._list_frames)
        self._on_root(lambda: self._folder.write(SUMMARY, json.dumps(summary, indent=2) + "\n"))

    def _list_frames(self, unless_costly: bool = False) -> None:
        """With thousands of frames the lists are long, and they may lag by a second or two."""
        start = time.monotonic()
        if not (unless_costly and len(self._frames) > 200 and start < self._xml_due):
            groups = (group for frame in self._frames for group in (frame.flow, frame.solute))
            self._index.write([MESH, *filter(None, groups)])
            self._folder.write(
                XDMF, xdmf.document(self._frames, field_names(self._problem), self._solution.shape)
            )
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
