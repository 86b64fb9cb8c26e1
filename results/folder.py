"""The output folder: which files in it are ours, and who may write to it. Used by rank 0."""

import fcntl
import os
import re
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote

from brinkflow.core.errors import InputError, log

SUMMARY, CHECKPOINT, HISTORY = "summary.json", "checkpoint.h5", "history.csv"
PROFILES = "profiles.csv"
XDMF, HDF5, PARAVIEW = "solution.xdmf", "solution.h5", "paraview_view.py"
#: A folder, in which the files with names of this pattern are ours.
PARTS, _PART = "solution.data", re.compile(r"(mesh|ground|(flow|solute|format)-[0-9]+)\.h5")
#: In the order of removal: no file outlives those that it points to.
RESULTS = (SUMMARY, CHECKPOINT, PARAVIEW, XDMF, HDF5, PARTS, HISTORY, PROFILES)
#: How the names of a run's pictures start. A solute's or a profile's name may follow.
_PICTURES = (
    *("mesh", "conductivity", "speed", "pressure", "head", "isosurface", "concentration"),
    *("breakthrough", "budget", "water", "profile"),
)
#: The subfolder of a run that has yet to replace finished results.
UNFINISHED = "unfinished"
MANIFEST = "brinkflow.files"
_DRAFT = ".brinkflow-draft-"


class Folder:
    """A list in the folder names the files that Brinkflow wrote. It never touches any other.

    The list also holds notes, as lines "KEY:VALUE".
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: int | None = None

    def lock(self, warn: bool = True) -> None:
        """Make the folder if need be, and keep other runs out until `unlock` or our death."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = self._open_manifest()
        except OSError as error:
            raise self._refusal(f"cannot write there: {error.strerror}.") from None
        for _ in range(10):  # a run that was just killed may take a moment to go
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
            except OSError:
                if warn:
                    log.warning("'%s' cannot be locked; start only one run in it.", self.path)
                return None
        self.unlock()
        raise self._refusal("another run is writing to this folder. Wait for it to end.")

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def claim(self, names: Iterable[str]) -> None:
        """Make these names ours, unless someone else's file has one."""
        self._append(self.check_free(names))

    def check_free(self, names: Iterable[str]) -> list[str]:
        """Refuse names that someone else's file has. Returns those that are not ours yet."""
        ours = self._ours()
        new = [name for name in names if name not in ours]
        for name in new:
            if os.path.lexists(self.path / name):
                raise self._refusal(f"its '{name}' was not written by Brinkflow. Move that file.")
        return new

    def remove(self, names: Iterable[str]) -> None:
        """Delete those of these files that are ours, and give up their names."""
        ours = self._ours()
        for name in names:
            if name in ours and self._delete(self.path / name):
                self._append([f"-{name}"])

    def has(self, name: str) -> bool:
        """Whether this file is there, and ours."""
        return (self.path / name).exists() and name in self._ours()

    def holds_results(self) -> bool:
        """Whether any file of ours is there, or any run in a subfolder."""
        there = any((self.path / name).exists() for name in self._ours())
        return there or any(self.path.glob(f"*/{XDMF}"))

    def note(self, **values: str) -> None:
        changed = {key: value for key, value in values.items() if self.noted(key) != value}
        self._append([f"{key}:{quote(os.fsencode(value))}" for key, value in changed.items()])

    def noted(self, key: str) -> str:
        """The last value noted; "" if there is none."""
        lines = [line for line in self._lines() if line.startswith(f"{key}:")] or [""]
        return unquote(lines[-1].partition(":")[2], errors="surrogateescape")

    def parts(self) -> list[str]:
        """The files of ours in PARTS, seen from this folder."""
        names = os.listdir(self.path / PARTS) if (self.path / PARTS).is_dir() else []
        return [f"{PARTS}/{name}" for name in names if _PART.fullmatch(name)]

    def take(self, other: "Folder", names: Sequence[str], for_growth: bool = False) -> None:
        """Get those of these files that another folder has, last first. It keeps them too.

        With `for_growth`, the tables here may be changed without changing those there.
        """
        names = [name for name in reversed(names) if other.has(name)]
        self.claim(names)
        for name in names:
            if name == PARTS:
                (self.path / PARTS).mkdir(exist_ok=True)
            for each in other.parts() if name == PARTS else [name]:
                self.copy(other.path / each, each, not (for_growth and each in (HISTORY, PROFILES)))

    def copy(self, source: Path, name: str, may_link: bool = True) -> None:
        """As a second name of the same file, if the file system has hard links."""
        if may_link:
            with suppress(OSError):
                return os.link(source, self.path / name)
        with self.replacing(name) as draft:
            shutil.copyfile(source, draft)
        self.sync([name])

    def pictures(self) -> list[str]:
        """The names of those that are ours."""
        ours = sorted(self._ours(), key=lambda name: (name.endswith(".gif"), name))
        return [
            name
            for kind in _PICTURES
            for name in ours
            if re.fullmatch(rf"{kind}(-[^/]+)?\.(png|gif)", name)
        ]

    def remove_drafts(self) -> None:
        """Delete what a killed run was writing."""
        for draft in self.path.glob(f"{_DRAFT}*"):
            draft.unlink(missing_ok=True)

    def sync(self, names: Iterable[str]) -> None:
        """Wait until these files, or the names in these folders, are on the disk."""
        for name in names:
            descriptor = os.open(self.path / name, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError:
                if not (self.path / name).is_dir():  # which some file systems cannot sync
                    raise
            finally:
                os.close(descriptor)

    def draft(self, name: str) -> Path:
        """Where a file is written before it is renamed into place. The name is new, so no node
        of a cluster has an older file of that name in its cache."""
        return self.path / f"{_DRAFT}{os.urandom(8).hex()}-{Path(name).name}"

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
            if draft.exists():
                draft.unlink()

    def write(self, name: str, text: str) -> None:
        with self.replacing(name) as draft:
            draft.write_text(text, encoding="utf-8")

    def _delete(self, path: Path) -> bool:
        """Returns whether it is gone. A folder stays if it holds someone else's files."""
        if path.name != PARTS or not path.is_dir():
            path.unlink(missing_ok=True)
            return True
        for part in self.parts():
            (self.path / part).unlink()
        with suppress(OSError):
            path.rmdir()
        return not path.exists()

    def _open_manifest(self) -> int:
        return os.open(self.path / MANIFEST, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)

    @contextmanager
    def _manifest(self) -> Iterator[BinaryIO]:
        """The list, through the descriptor that holds the lock: on SMB no other one may use it."""
        descriptor = self._open_manifest() if self._lock is None else self._lock
        with open(descriptor, "r+b", closefd=self._lock is None) as manifest:
            manifest.seek(0)
            yield manifest

    def _append(self, lines: list[str]) -> None:
        """The list only grows, so a kill cannot spoil it. A line "-NAME" takes a name off."""
        with self._manifest() as manifest:
            manifest.write("".join(f"{line}\n" for line in lines).encode())

    def _lines(self) -> list[str]:
        if self._lock is None:  # a reader need not be allowed to write
            path = self.path / MANIFEST
            return path.read_text("utf-8", "replace").split() if path.exists() else []
        with self._manifest() as manifest:
            return manifest.read().decode(errors="replace").split()

    def _ours(self) -> set[str]:
        last = {line.removeprefix("-"): line for line in self._lines() if ":" not in line}
        return {name for name, line in last.items() if line == name}

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{reason} Or choose another folder.", "--output", str(self.path))
