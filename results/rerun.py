"""Replacing a folder's finished results only once the next run has finished. For rank 0 alone.

The next run writes into the subfolder `unfinished`. At its end the old files go, the new ones are
linked in their place, and only then does the subfolder go. So at any moment one of the two
folders holds a finished run, whole.

The outer folder's note "rerun" tells how far this has come: "started", "finished" or "none". Each
folder's notes "case" and "data" tell which case its results are of.
"""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile import keys
from brinkflow.casefile.case import Case, is_physical
from brinkflow.casefile.fingerprint import fingerprint
from brinkflow.casefile.load import with_all_tables
from brinkflow.casefile.text import find_file
from brinkflow.casefile.user_mesh import DolfinxMesh
from brinkflow.core.errors import InputError
from brinkflow.results.case_record import CaseRecord
from brinkflow.results.folder import (
    MANIFEST,
    PARTS,
    PATHLINE_FILES,
    RESULTS,
    SUMMARY,
    UNFINISHED,
    Folder,
)
from brinkflow.results.gis.files import remove_export

#: The tables of a case that say how it is solved and shown, and not what happens in it.
_RUN_SETTINGS = ("time", "output", "profile", "pathlines", "solver")
#: The files that a run writes when it finishes, and that a restart writes anew.
_AT_THE_END = (SUMMARY, *PATHLINE_FILES)


@dataclass(frozen=True)
class Origin:
    """The case that results are of.

    Attributes:
        file: None for a case that was built in Python.
        data: A hash of its tables, and of the files that they name; "" if they are not known.
        record: What makes its `case.json`.
    """

    file: Path | None = None
    data: str = ""
    record: CaseRecord | None = field(default=None, compare=False)

    @classmethod
    def of(cls, case: Case, whole: bool = False) -> "Origin":
        """The origin of a case's results. Not collective.

        Unless it is of the `whole` case, the hash is the same for a run with a later end.
        """
        left_out = ("path", *(() if whole else _RUN_SETTINGS))
        tables = [table for table in _plain(_canonical(case)) if table[0] not in left_out]
        digest, folder = hashlib.sha256(repr(tables).encode()), Path(case.path or "").parent
        # A checkpoint knows its own mesh.
        for name in _files([table for table in tables if whole or table[0] != "mesh"]):
            # A parameter or a solute may be called "file" too.
            with suppress(InputError):
                for path in _with_heavy_data(find_file(name, folder)):
                    with path.open("rb") as file:
                        digest.update(hashlib.file_digest(file, "sha256").digest())
        return cls(case.path, digest.hexdigest()[:16], CaseRecord(case))

    def seen_from(self, folder: Path) -> str:
        """The path from a folder to the file, which stays the same if both are moved."""
        if self.file is None:
            return "."
        # The folder itself may be a link to a larger disk.
        home, name = os.path.split(os.path.abspath(folder))
        return os.path.relpath(os.path.realpath(self.file), Path(os.path.realpath(home), name))


def _with_heavy_data(path: Path) -> list[Path]:
    """A file; and those of its name that hold an XDMF mesh's arrays, or a shapefile's fields and
    system of coordinates."""
    suffixes = {".xdmf": (".h5",), ".shp": (".dbf", ".prj")}.get(path.suffix.lower(), ())
    return [path, *filter(Path.is_file, map(path.with_suffix, suffixes))]


def _canonical(case: Case) -> Case:
    """A copy in which a default reads alike, whether it is given or left out.

    Stored results hold their case's hash, so the choice of spelling must stay as it is.
    """
    case = with_all_tables(case)
    for region in case.region.values():
        for name in ("porosity", "diffusion", "retardation", "decay"):
            value = getattr(region, name)
            is_default = isinstance(value, Real) and value == keys.REGION[name].default
            if is_default and all(getattr(s, name, None) is None for s in case.solute.values()):
                setattr(region, name, None)
        if region.dispersivity is None:
            region.dispersivity = [0.0, 0.0]
    for well in case.well.values():
        if isinstance(well.concentration, Real) and well.concentration == 0:
            well.concentration = None
    if case.interface.beavers_joseph == 0 and not is_physical(case):
        case.interface.beavers_joseph = None
    if is_physical(case) and not (_plain(case.fluid) or _plain(case.units)):
        case.fluid.stress = "symmetric"  # or else an empty [fluid] would pass for none
    return case


def _plain(value: Any) -> Any:
    """A value in a form whose `repr` is complete, and holds no address.

    What is not given is left out, so that the keys of a later release change nothing.
    """
    if isinstance(value, DolfinxMesh):  # as for a mesh file, a checkpoint knows its own mesh
        return "DOLFINx", value.mesh.topology.index_map(value.dim).size_global
    if callable(value):  # one that cannot be hashed never passes for the same
        return "function", fingerprint(value) or uuid.uuid4().hex
    if is_dataclass(value):
        each = (
            (f.name, _plain(getattr(value, f.name)), f.default) for f in fields(value) if f.repr
        )
        return sorted((name, v) for name, v, default in each if v not in (default, []))
    if isinstance(value, dict):
        return [(key, _plain(each)) for key, each in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    return value.item() if isinstance(value, np.generic) else value


def _files(plain: Any) -> Iterator[str | Path]:
    """The values of the keys `file`, in what `_plain` gives."""
    match plain:
        case (str(key), str() | Path() as name) if isinstance(plain, tuple):
            yield from [name] if key.lower() == "file" else []
        case [*items]:
            for item in items:
                yield from _files(item)


def check_owner(path: Path, origin: Origin) -> None:
    """Refuse a default folder that holds the results of another case file."""
    if not os.access(path / MANIFEST, os.R_OK):
        return
    folder = Folder(path)
    owner = folder.noted("case")
    if owner not in ("", origin.seen_from(path)) and folder.holds_results():
        other = "a case built in Python" if owner == "." else f"'{os.path.normpath(path / owner)}'"
        raise InputError(
            f"the folder '{path}' holds the results of another case, {other}. Give --output with "
            f"another folder; or give `--output {path}` to use this one all the same.",
            file=str(origin.file or ""),
        )


class Rerun:
    """Chooses where in a locked folder a run writes. Call `close` at the end.

    Attributes:
        home: The output folder.
        aside: Its subfolder `unfinished`.
        record: What makes the run's `case.json`.
    """

    def __init__(self, home: Folder, origin: Origin) -> None:
        self.home = home
        self.aside = Folder(home.path / UNFINISHED)
        self.record = origin.record
        self._origin = origin
        self._is_open = False

    def recover(self) -> None:
        """Complete what a run was doing if it was killed while it replaced the old results."""
        if self._has_reached("finished"):
            self._open()
            self._replace()

    def source(self) -> Folder:
        """The folder that a restart goes on from.

        It is the latest run's, unless that run was of other data and the finished one was of these.
        """
        if not self._has_reached("started"):
            return self.home
        self._open()
        is_back = self.is_of_this_case(self.home) and not self.is_of_this_case(self.aside)
        return self.home if is_back else self.aside

    def is_of_this_case(self, folder: Folder) -> bool:
        """Whether a folder's results have this case's hash."""
        return folder.noted("data") == self._origin.data

    def has_changed(self, folder: Folder) -> bool:
        """Whether the folder's results are known to be of other data."""
        return bool(self._origin.data and folder.noted("data")) and not self.is_of_this_case(folder)

    def start(self, names: list[str], source: Folder | None) -> Folder:
        """Prepare and return the folder in which to write the files of these names.

        On a restart, it gets the results of the `source`.
        """
        folder = self.home
        if self._has_reached("started") or self.home.has(SUMMARY):
            self._open()
            folder = self.aside
        folder.check_free(names)
        folder.remove_drafts()
        if is_copy := source not in (None, folder):
            self.home.note(rerun="none")  # until the copy is whole
        folder.remove(_AT_THE_END if source is folder else RESULTS)
        folder.remove_derived()
        remove_export(folder)
        if source and is_copy:
            folder.take(
                source, [name for name in RESULTS if name not in _AT_THE_END], for_growth=True
            )
        folder.note(case=self._origin.seen_from(self.home.path), data=self._origin.data)
        if folder is self.aside:
            self.home.note(rerun="started")
        folder.claim(name for name in names if name not in PATHLINE_FILES)
        return folder

    def finish(self) -> None:
        """Put a run that has finished aside in place of the old results."""
        if (folder := self.source()) is self.aside and folder.has(SUMMARY):
            folder.sync([*folder.parts(), *filter(folder.has, RESULTS)])
            self.home.note(rerun="finished")
            self._replace()

    def close(self) -> None:
        self.aside.unlock()
        self._is_open = False

    def _has_reached(self, stage: str) -> bool:
        return self.home.noted("rerun") == stage and (self.aside.path / MANIFEST).exists()

    def _open(self) -> None:
        if not self._is_open:
            self.home.claim([UNFINISHED])
            self.aside.lock(warn=False)
            self._is_open = True

    def _replace(self) -> None:
        """Move the subfolder's results into the output folder, in place of the old ones."""
        home, aside = self.home, self.aside
        home.check_free(filter(aside.has, RESULTS))
        home.remove_derived()
        home.remove(RESULTS)
        remove_export(home)
        home.remove_drafts()
        home.note(case=aside.noted("case"), data=aside.noted("data"))
        home.take(aside, RESULTS)
        home.sync([".", *filter(home.has, [PARTS])])
        home.note(rerun="none")
        aside.remove_derived()
        aside.remove(RESULTS)
        aside.remove_drafts()
        self.close()
        (aside.path / MANIFEST).unlink()
        with suppress(OSError):  # it stays if it holds someone else's files
            aside.path.rmdir()
        if not aside.path.exists():
            home.remove([UNFINISHED])
