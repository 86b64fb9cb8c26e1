"""The output folder: which files in it are ours, and who may write to it. Used by rank 0."""

import fcntl
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from brinkflow.casefile.errors import InputError, log

SUMMARY, CHECKPOINT, HISTORY = "summary.json", "checkpoint.h5", "history.csv"
XDMF, HDF5, PARAVIEW = "solution.xdmf", "solution.h5", "paraview_view.py"
#: In the order of removal: no file outlives those that it points to.
RESULTS = (SUMMARY, CHECKPOINT, PARAVIEW, XDMF, HDF5, HISTORY)
PICTURES = (
    *("mesh.png", "speed.png", "pressure.png"),
    *("concentration.png", "concentration.gif", "breakthrough.png", "budget.png"),
)
MANIFEST = "brinkflow.files"


class Folder:
    """A list in the folder names the files that Brinkflow wrote. It never touches any other."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: int | None = None

    def lock(self) -> None:
        """Make the folder if need be, and keep other runs out until `unlock` or our death."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / MANIFEST, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise self._refusal(f"cannot write there: {error.strerror}.") from None
        for _ in range(10):  # a run that was just killed may take a moment to go
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
            except OSError:
                return log.warning("'%s' cannot be locked; start only one run in it.", self.path)
        self.unlock()
        raise self._refusal("another run is writing to this folder. Wait for it to end.")

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def claim(self, names: Iterable[str]) -> None:
        """Make these names ours, unless someone else's file has one."""
        ours = self._ours()
        new = [name for name in names if name not in ours]
        for name in new:
            if os.path.lexists(self.path / name):
                raise self._refusal(f"its '{name}' was not written by Brinkflow. Move that file.")
        self._note(new)

    def remove(self, names: Iterable[str]) -> None:
        """Delete those of these files that are ours, and give up their names."""
        ours = self._ours()
        for name in names:
            if name in ours:
                (self.path / name).unlink(missing_ok=True)
                self._note([f"-{name}"])

    def draft(self, name: str) -> Path:
        """Where a file is written before it is renamed into place."""
        return self.path / f".brinkflow-draft-{name}"

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """A path to write to. The file takes its name only once it is whole."""
        draft = self.draft(name)
        try:
            yield draft
            draft.replace(self.path / name)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path / name)) from None
        finally:
            draft.unlink(missing_ok=True)

    def write(self, name: str, text: str) -> None:
        with self.replacing(name) as draft:
            draft.write_text(text, encoding="utf-8")

    def _note(self, lines: list[str]) -> None:
        """The list only grows, so a kill cannot spoil it. A line "-NAME" takes a name off."""
        with open(self.path / MANIFEST, "a", encoding="utf-8") as manifest:
            manifest.writelines(f"{line}\n" for line in lines)

    def _ours(self) -> set[str]:
        path = self.path / MANIFEST
        lines = path.read_text(encoding="utf-8", errors="replace").split() if path.exists() else []
        last = {line.removeprefix("-"): line for line in lines}
        return {name for name, line in last.items() if line == name}

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{reason} Or choose another folder.", "--output", str(self.path))
