"""The output folder: the names of its files, which of them Brinkflow owns, and who may write.

All this is for rank 0.
"""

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

SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.h5"
HISTORY = "history.csv"
PROFILES = "profiles.csv"
XDMF = "solution.xdmf"
HDF5 = "solution.h5"
PARAVIEW = "paraview_view.py"
PATHLINES = "pathlines.vtp"
ENDPOINTS = "endpoints.csv"
ZONES = "zones.csv"
CASE = "case.json"
REPORT = "report.html"
#: What `converge` writes beside the folders of its levels.
STUDY = "converge.json"
#: These are written whole when a run finishes.
PATHLINE_FILES = (PATHLINES, ENDPOINTS, ZONES)
#: The subfolder of the parts: the files to which the groups of `solution.h5` link.
PARTS = "solution.data"
#: The files in PARTS that Brinkflow owns. `migrate.py` makes those that start with "format".
_PART = re.compile(r"(mesh|ground|(flow|solute|steps|format)-[0-9]+)\.h5")
#: The groups of `solution.h5` that belong to no frame.
MESH = "/mesh"
GROUND = "/ground"
#: A run's files, in the order of removal: no file outlives those that it points to.
RESULTS = (
    *(SUMMARY, CHECKPOINT, PARAVIEW, XDMF, HDF5, PARTS),
    *(HISTORY, PROFILES, *PATHLINE_FILES, CASE),
)
#: How the names of a run's pictures start. A solute's or a profile's name may follow.
_PICTURES = (
    *("mesh", "conductivity", "speed", "pressure", "head", "isosurface", "concentration"),
    *("breakthrough", "budget", "water", "profile"),
    *("map", "section"),
)
#: The subfolder of a run that has yet to replace finished results.
UNFINISHED = "unfinished"
#: The list of the files that Brinkflow owns. It is also the folder's lock.
MANIFEST = "brinkflow.files"
_DRAFT = ".brinkflow-draft-"


def part_name(group: str) -> str:
    """The path of the part for a group such as "/solute/3", within the output folder."""
    return f"{PARTS}/{group.strip('/').replace('/', '-')}.h5"


class Folder:
    """An output folder. Brinkflow owns the files that its manifest names, and touches no other.

    The manifest only grows, so a kill cannot spoil it. A line "NAME" claims a name, "-NAME" gives
    it up, and "KEY:VALUE" is a note.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: int | None = None

    def lock(self, warn: bool = True) -> None:
        """Make the folder if need be, and keep other runs out until `unlock` or the exit."""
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
        """Add these names to the manifest. Refuses a name that someone else's file has."""
        self._append(self.check_free(names))

    def check_free(self, names: Iterable[str]) -> list[str]:
        """Refuse names that someone else's file has. Returns the names not yet owned."""
        owned = self._owned()
        new = [name for name in names if name not in owned]
        for name in new:
            if os.path.lexists(self.path / name):
                raise self._refusal(f"its '{name}' was not written by Brinkflow. Move that file.")
        return new

    def remove(self, names: Iterable[str]) -> None:
        """Delete the files among these that Brinkflow owns, and give up their names."""
        owned = self._owned()
        for name in names:
            if name in owned and self._delete(self.path / name):
                self._append([f"-{name}"])

    def owns(self, name: str) -> bool:
        """Whether the manifest has this name. The file need not exist."""
        return name in self._owned()

    def has(self, name: str) -> bool:
        """Whether this file exists, and Brinkflow owns it."""
        return (self.path / name).exists() and self.owns(name)

    def holds_results(self) -> bool:
        """Whether any file that Brinkflow owns exists, or any run in a subfolder."""
        has_files = any((self.path / name).exists() for name in self._owned())
        return has_files or any(self.path.glob(f"*/{XDMF}"))

    def note(self, **values: str) -> None:
        """Write notes into the manifest, for `noted`."""
        changed = {key: value for key, value in values.items() if self.noted(key) != value}
        self._append([f"{key}:{quote(os.fsencode(value))}" for key, value in changed.items()])

    def noted(self, key: str) -> str:
        """The last value noted under this key; "" if there is none."""
        lines = [line for line in self._lines() if line.startswith(f"{key}:")] or [""]
        return unquote(lines[-1].partition(":")[2], errors="surrogateescape")

    def parts(self) -> list[str]:
        """The paths of the parts that exist, within this folder."""
        names = os.listdir(self.path / PARTS) if (self.path / PARTS).is_dir() else []
        return [f"{PARTS}/{name}" for name in names if _PART.fullmatch(name)]

    def take(self, other: "Folder", names: Sequence[str], for_growth: bool = False) -> None:
        """Copy here the files among these that the other folder has, in reverse order.

        With `for_growth`, the tables here may be changed without changing those there.
        """
        names = [name for name in reversed(names) if other.has(name)]
        self.claim(names)
        for name in names:
            if name == PARTS:
                (self.path / PARTS).mkdir(exist_ok=True)
                for part in other.parts():
                    self.copy(other.path / part, part)
            else:
                will_grow = for_growth and name in (HISTORY, PROFILES)
                self.copy(other.path / name, name, may_link=not will_grow)

    def copy(self, source: Path, name: str, may_link: bool = True) -> None:
        """Copy a file here; as a hard link, if that is allowed and the file system has them."""
        if may_link:
            with suppress(OSError):
                return os.link(source, self.path / name)
        with self.replacing(name) as draft:
            shutil.copyfile(source, draft)
        self.sync([name])

    def pictures(self) -> list[str]:
        """The names of the pictures that Brinkflow owns, in the order of their kinds."""
        owned = sorted(self._owned(), key=lambda name: (name.endswith(".gif"), name))
        return [
            name
            for kind in _PICTURES
            for name in owned
            if re.fullmatch(rf"{kind}(-[^/]+)?\.(png|pdf|svg|gif)", name)
        ]

    def remove_derived(self) -> None:
        """Delete the report and the pictures, whose run is about to be replaced."""
        self.remove([REPORT, *self.pictures()])
        self.note(latest="")

    def note_study(self) -> None:
        """Delete the report, as a study is about to be written. It is later than any run here."""
        self.remove([REPORT])
        self.note(latest=STUDY)

    def shows_study(self) -> bool:
        """Whether the folder's latest finished results are those of `converge`."""
        return self.has(STUDY) and (self.noted("latest") == STUDY or not self.has(SUMMARY))

    def owned_in(self, subfolder: str) -> list[str]:
        """The paths, within this folder, of the files in a subfolder that Brinkflow owns."""
        return sorted(name for name in self._owned() if name.startswith(f"{subfolder}/"))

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
        """Replace a text file, all at once."""
        with self.replacing(name) as draft:
            draft.write_text(text, encoding="utf-8")

    def _delete(self, path: Path) -> bool:
        """Delete a file, and tell whether it is gone. PARTS stays if it holds a user's files."""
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
        """The manifest, by the descriptor that holds the lock: on SMB no other may use it."""
        descriptor = self._open_manifest() if self._lock is None else self._lock
        with open(descriptor, "r+b", closefd=self._lock is None) as manifest:
            manifest.seek(0)
            yield manifest

    def _append(self, lines: list[str]) -> None:
        with self._manifest() as manifest:
            manifest.write("".join(f"{line}\n" for line in lines).encode())

    def _lines(self) -> list[str]:
        if self._lock is None:  # a reader need not be allowed to write
            path = self.path / MANIFEST
            return path.read_text("utf-8", "replace").split() if path.exists() else []
        with self._manifest() as manifest:
            return manifest.read().decode(errors="replace").split()

    def _owned(self) -> set[str]:
        last = {line.removeprefix("-"): line for line in self._lines() if ":" not in line}
        return {name for name, line in last.items() if line == name}

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{reason} Or choose another folder.", "--output", str(self.path))


@contextmanager
def locked_for_reading(path: Path, cure: str) -> Iterator[Folder]:
    """An output folder whose results no run can replace meanwhile, for one rank.

    Args:
        cure: If the folder is in use, a sentence to stand in place of a run's own cure.
    """
    folder = Folder(path)
    try:
        folder.lock(warn=False)
    except InputError as error:
        raise InputError(error.message.removesuffix("Or choose another folder.") + cure) from None
    try:
        yield folder
    finally:
        folder.unlock()
