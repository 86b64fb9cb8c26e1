"""A finished run's output folder, opened for reading. Nothing in the folder is changed or locked.

A later run may replace the results while they are open. It removes `summary.json` before any other
file, and writes its own last. No two runs have the same summary, since it holds the seconds taken.
So what has been read is this run's if, afterwards, the folder still has this run's summary.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, log
from brinkflow.core.parallel import Comm, collective
from brinkflow.results import migrate
from brinkflow.results.folder import (
    HISTORY,
    MANIFEST,
    PROFILES,
    SUMMARY,
    UNFINISHED,
    XDMF,
    Folder,
)
from brinkflow.results.pathline_files import StoredPathlines, read_pathlines
from brinkflow.results.stored_solution import StoredSolution, refusing_damage
from brinkflow.results.tables import read_history, read_profiles


class FinishedRun:
    """The files of one finished run. Rank 0 reads them, and all ranks have the attributes.

    Attributes:
        folder: Where they are.
        summary: The content of `summary.json`.
        solution: The reader of the frames. Use its methods on rank 0, through `read`.
    """

    def __init__(self, folder: Path, comm: Comm, summary: dict[str, Any] | None = None) -> None:
        """Open the run with this `summary`; by default the folder's last to finish. Collective."""
        self.comm = comm
        found = None
        with collective(comm):
            if comm.rank == 0:
                with refusing_damage(folder):
                    if summary is None:
                        folder = _finished_folder(folder)
                        summary = migrate.read_summary(folder)
                    found = folder.absolute(), summary  # the working directory may change
        self.folder, self.summary = comm.bcast(found)
        self._summary_text = json.dumps(self.summary)
        self.solution = self.share(lambda: StoredSolution(self.folder))

    def history(self) -> dict[str, Floats]:
        """The columns of `history.csv`; none if the run wrote none. Collective."""
        return self.share(lambda: self._table(HISTORY, read_history))

    def profiles(self) -> dict[str, dict[str, Floats]]:
        """Each profile's columns in `profiles.csv`. Collective."""
        return self.share(lambda: self._table(PROFILES, read_profiles))

    def pathlines(self) -> dict[str, StoredPathlines]:
        """Those of each table, by its name. Collective."""
        return self.share(lambda: {each.name: each for each in read_pathlines(self.folder)})

    def read[T](self, reader: Callable[[], T]) -> T:
        """What `reader` finds in the folder, if that still holds this run. For rank 0."""
        try:
            with refusing_damage(self.folder):
                return reader()
        finally:
            self._check_unchanged()

    def share[T](self, reader: Callable[[], T]) -> T:
        """As `read`, with the answer on all ranks. Collective."""
        found = None
        with collective(self.comm):
            if self.comm.rank == 0:
                found = self.read(reader)
        shared: T = self.comm.bcast(found)
        return shared

    def _table(self, name: str, reader: Callable[[Path], dict[str, Any]]) -> dict[str, Any]:
        """The manifest tells a lost table from one never written, and ours from a user's."""
        path = self.folder / name
        has_manifest = (self.folder / MANIFEST).exists()
        was_written = Folder(self.folder).owns(name) if has_manifest else path.exists()
        if not was_written:
            return {}
        if not path.exists():
            raise ValueError(f"{name} is missing")
        try:
            return reader(path)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def _check_unchanged(self) -> None:
        try:
            now = json.dumps(json.loads((self.folder / SUMMARY).read_bytes()))
        except (OSError, ValueError):
            now = None
        if now != self._summary_text:
            raise InputError(
                "the folder no longer holds this result's frames: a later run has replaced them, "
                "or they were moved. Give each run a folder of its own, or call open_result on "
                "the folder that has them now.",
                file=str(self.folder),
            )


def _finished_folder(path: Path) -> Path:
    """Where an output folder has its finished run. Refuses a folder that has none."""
    if not path.is_dir():
        fault = "this is a file" if path.exists() else "there is no such folder"
        raise InputError(f"{fault}. Give the output folder of a run.", file=str(path))
    folder = Folder(path)
    later = path / UNFINISHED
    rerun = folder.noted("rerun")  # see rerun.py
    if rerun == "finished" and (later / SUMMARY).exists():
        return later  # that run was killed while it put its files in place
    if (path / SUMMARY).exists():
        if rerun == "started" and (later / XDMF).exists():
            log.warning("These are the finished results. The run in '%s' has not finished.", later)
        return path
    if folder.owns(SUMMARY) or (path / XDMF).exists() or (later / XDMF).exists():
        raise InputError(
            f"its run has not finished, as it has no {SUMMARY}. Wait for the run; or, if it has "
            "stopped or failed, finish it with --restart. `brinkflow plot` draws what it has.",
            file=str(path),
        )
    inner = sorted(summary.parent for summary in path.glob(f"*/{SUMMARY}"))
    example = f", such as '{inner[-1]}'" if inner else ""
    raise InputError(
        f"it holds no results. Give the output folder of a run{example}.", file=str(path)
    )
