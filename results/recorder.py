"""The observer that writes a run's results, so that a kill at any moment leaves them usable.

A frame's fields come first, then the tables, then the checkpoint, and then the lists of frames in
`solution.h5` and `solution.xdmf`. So nothing ever points at what is not there yet.
"""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from brinkflow.casefile.outputs import profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import log
from brinkflow.core.parallel import collective
from brinkflow.results import paraview, restart, xdmf
from brinkflow.results.case_record import read_record, write_record
from brinkflow.results.checkpoint import Checkpoint, write_checkpoint
from brinkflow.results.flow_archive import FlowArchive
from brinkflow.results.folder import (
    CASE,
    CHECKPOINT,
    ENDPOINTS,
    HISTORY,
    PARAVIEW,
    PARTS,
    PATHLINE_FILES,
    PATHLINES,
    PROFILES,
    RESULTS,
    SUMMARY,
    XDMF,
    ZONES,
    Folder,
)
from brinkflow.results.frame_files import FrameFiles
from brinkflow.results.ground import conductivity_of
from brinkflow.results.observers import Observation, Observer
from brinkflow.results.pathline_files import StoredPathlines, write_pathlines
from brinkflow.results.rerun import Rerun
from brinkflow.results.slabs import Slabs
from brinkflow.results.tables import GrowingTable, as_text
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.state import State

#: Seconds after which a frame waits for the disk, which quicker frames cannot afford.
_DURABLE_AFTER = 10.0


class Recorder(Observer):
    """Takes over a locked folder. A restart changes nothing in it before `start`.

    Its methods are collective, unless they say otherwise.

    Attributes:
        folder: Where the run writes: the output folder, or its subfolder if that is finished.
        resumed: The checkpoint that the run goes on from, if any.
        archive: Where the steps of a changing flow are kept for its pathlines.
    """

    def __init__(self, rerun: Rerun, problem: Problem, sampler: Sampler, is_restart: bool) -> None:
        self._rerun = rerun
        self._problem = problem
        self._sampler = sampler
        self._comm = sampler.mesh.comm
        self._slabs = Slabs(sampler.mesh)
        self._identity = restart.identity(problem, sampler.mesh)
        self._files: FrameFiles | None = None
        is_wanted = {
            CASE: rerun.record is not None,
            CHECKPOINT: problem.schedule is not None,
            HISTORY: problem.transports,
            PROFILES: bool(problem.profiles),
            PATHLINES: bool(problem.pathlines),
            ENDPOINTS: bool(problem.pathlines),
            ZONES: any(pathlines.zones for pathlines in problem.pathlines),
        }
        self._names = [name for name in RESULTS if is_wanted.get(name, True)]
        self._on_root(rerun.recover)
        self._on_root(lambda: rerun.home.check_free(self._names))

        self.folder = rerun.home
        self.archive = FlowArchive(self._slabs, self.folder)
        self.resumed: Checkpoint | None = None
        if is_restart:
            self.folder = self._folder_from(rerun.source)
            self.resumed = restart.read(self.folder, self._slabs, problem, sampler, self._identity)
            if self.resumed is None:
                log.warning("There is no checkpoint in '%s'; starting afresh.", self.folder.path)
        record = self.resumed.record if self.resumed else {}
        self._profile_columns = profile_headings(problem) or record.get("profile_columns", [])
        self._history = GrowingTable(HISTORY, self._identity["columns"])
        self._profiles = GrowingTable(PROFILES, self._profile_columns)
        if self.resumed:
            tables = self._history, self._profiles
            self._on_root(lambda: restart.resume_tables(self.folder, record, *tables))
        else:
            self._claim_folder(None)
        self._case = self._on_root(self._case_content)
        self._durable_at = time.monotonic()

    def start(self, now: float, flow: Flow) -> None:
        """Write the mesh. After a restart, a constant flow is written only if it has changed."""
        problem = self._problem
        self._flow_sums = restart.flow_sums(self._sampler.mesh, flow).tolist()
        #: The checkpoint has those of its last frame's flow.
        self._written_flow_sums: list[float] = []
        frames: list[xdmf.Frame] = []
        can_reuse_flow = False
        if self.resumed:
            record = self.resumed.record
            self._written_flow_sums = record["flow_sums"]
            frames = [xdmf.Frame(**frame) for frame in record["frames"]]
            can_reuse_flow = self._check_resumed_flow(record, flow, frames[-1])
            self._claim_folder(self.folder)
        files = FrameFiles(self.folder, problem, self._slabs, self._sampler.elements, frames)
        self._files = files
        #: How many of the frames the checkpoint vouches for.
        self._frames_saved = len(frames)
        if can_reuse_flow:
            files.reuse_flow(flow)
        self._on_root(files.index.prepare)
        files.solution.write_ground(conductivity_of(problem, self._sampler))
        if self.resumed:
            self._on_root(files.list_all)
            self._on_root(self._flush_tables)
        else:
            files.solution.write_mesh(self._sampler.mesh)
        self._on_root(lambda: self.folder.write(PARAVIEW, paraview.script(problem)))
        if self._case:
            self._on_root(lambda: write_record(self.folder, self._case))

    def observe(self, observation: Observation) -> None:
        if self._comm.rank == 0 and observation.history_row:
            row = observation.history_row
            self._history.add([[row[heading] for heading in self._identity["columns"]]])
        if observation.frame:
            self.add_frame(observation)

    def add_frame(self, observation: Observation) -> None:
        """Write a frame; and, in a run in time, renew the checkpoint."""
        assert self._files and observation.frame
        durable = self._comm.bcast(time.monotonic() > self._durable_at + _DURABLE_AFTER)
        if not self._files.is_written(observation.flow):
            self._written_flow_sums = self._flow_sums
        self._files.add(observation, durable)
        self._profiles.add((as_text(name), *rest) for name, *rest in observation.frame.profile_rows)
        if observation.state:
            self.save(observation.state(), durable, observation.is_last)
        else:
            self._on_root(self._flush_tables)

    def flush_history(self) -> None:
        """Write the rows that wait in memory, if the run has started."""
        if self._files and self._problem.transports:
            self._on_root(lambda: self._history.flush(self.folder))

    def save(self, state: State, durable: bool, is_last: bool) -> None:
        """Renew the checkpoint. The last one of a run lists all frames itself."""
        files = self._files
        assert files is not None
        self._on_root(lambda: self._flush_tables(durable))
        if durable:
            names = [*files.solution.unsynced(), *self.archive.unsynced, PARTS]
            self.archive.unsynced = []
            self._on_root(lambda: self.folder.sync([*names, *filter(self.folder.has, [XDMF])]))
        listed, tables = self._on_root(
            lambda: (
                0 if is_last else files.listed,
                [self._history.state(), self._profiles.state()],
            )
        )
        record = self._identity | {
            "listed_frames": listed,
            "frames": [vars(frame) for frame in files.frames[listed:]],
            "tables": tables,
            "profile_columns": self._profile_columns,
            "flow_sums": self._written_flow_sums,
        }
        write_checkpoint(self.folder, self._slabs, Checkpoint(state, record), durable)
        self._frames_saved = len(files.frames)
        self._on_root(files.list_all if is_last else files.list_latest)
        if durable:
            self._durable_at = time.monotonic()

    def finish(self, summary: dict[str, Any], pathlines: Sequence[StoredPathlines] = ()) -> None:
        """Write the pathlines, and then the summary, which marks the results as finished."""
        assert self._files is not None
        if self._problem.schedule is None:
            self._on_root(self._files.list_all)
        self._files = None  # nothing is left to tidy
        if pathlines:
            self._on_root(lambda: self.folder.claim(n for n in self._names if n in PATHLINE_FILES))
            self._on_root(lambda: write_pathlines(self.folder, pathlines))
        self._on_root(lambda: self.folder.write(SUMMARY, json.dumps(summary, indent=2) + "\n"))

    def tidy(self) -> None:
        """After a run that ends early, take the room for more frames out of the lists. Per rank."""
        if self._files and self._files.listed:
            del self._files.frames[self._frames_saved :]
            with suppress(OSError):
                self._files.list_all()

    def _case_content(self) -> dict[str, Any]:
        """What `case.json` is to hold; nothing if the case is not known. For rank 0."""
        record = self._rerun.record
        if record and self.resumed:
            now = restart.time_of(self.resumed.record)
            return record.content_after(read_record(self.folder), now)
        return record.content() if record else {}

    def _check_resumed_flow(self, record: dict[str, Any], flow: Flow, latest: xdmf.Frame) -> bool:
        """Refuse changed data if no time is left to run them. Returns whether the latest frame's
        flow can serve the coming frames."""
        problem = self._problem
        has_changed = not problem.flow_varies and restart.is_other_flow(
            np.array(self._flow_sums), np.array(record["flow_sums"])
        )
        if has_changed or self._on_root(lambda: self._rerun.has_changed(self.folder)):
            restart.check_time_is_left(problem, record)
        if has_changed:
            log.warning("The flow is not that of the checkpoint; going on with the new one.")
        has_all_fields = (flow.fields().keys() & problem.fields) <= set(latest.fields)
        return has_all_fields and not (has_changed or problem.flow_varies)

    def _claim_folder(self, source: Folder | None) -> None:
        """Choose where to write, and clear that of all but the results in `source`."""
        self.folder = self._folder_from(lambda: self._rerun.start(self._names, source))
        self.archive.folder = self.folder
        if self.folder is self._rerun.aside:
            log.info(
                "The earlier results stay until this run has finished in %s.", self.folder.path
            )

    def _folder_from(self, choose: Callable[[], Folder]) -> Folder:
        """The folder that rank 0 chooses."""
        is_home = self._on_root(lambda: choose() is self._rerun.home)
        return self._rerun.home if is_home else self._rerun.aside

    def _flush_tables(self, durable: bool = False) -> None:
        if self._problem.transports:
            self._history.flush(self.folder, durable)
        if self._profile_columns:
            self._profiles.flush(self.folder, durable)

    def _on_root(self, action: Callable[[], Any]) -> Any:
        """What an action on rank 0 returns, or raises, on all ranks."""
        result = None
        with collective(self._comm):
            if self._comm.rank == 0:
                result = action()
        return self._comm.bcast(result)
