"""`solution.h5` as a list of links. Each group that it shows is a file in `solution.data`.

Those files never change, and the list is replaced whole. So no write can harm an earlier frame.
All this is for rank 0.
"""

import io
import json
from collections.abc import Iterable
from typing import Any

import h5py

from brinkflow.casefile.problem import Problem
from brinkflow.results.folder import HDF5, PARTS, Folder
from brinkflow.results.hdf5 import reading
from brinkflow.results.labels import labels_of

FORMAT = 2
#: In format 1, `solution.h5` held all groups itself. A restart keeps that file under this name.
_FORMAT_1 = f"{PARTS}/format-1.h5"


def part_name(group: str) -> str:
    """The file of a group such as "/solute/3", seen from the output folder."""
    return f"{PARTS}/{group.strip('/').replace('/', '-')}.h5"


def missing(folder: Folder, groups: Iterable[str]) -> list[str]:
    """Those of the groups that an earlier run's results lack."""
    lost = [group for group in groups if not (folder.path / part_name(group)).is_file()]
    old = folder.path / (HDF5 if _has_format_1(folder) else _FORMAT_1)
    if not lost or not old.exists():
        return lost
    with reading(old) as file:
        return [group for group in lost if group not in file]


def marks_in(folder: Folder) -> dict[str, Any]:
    """The places of an earlier run's wells and probes, if its results tell them."""
    if not (folder.path / HDF5).exists():
        return {}
    with reading(folder.path / HDF5) as file:
        return dict(json.loads(file.attrs.get("marks", "{}")))


def marks_of(problem: Problem) -> dict[str, Any]:
    """The points of the wells, probes and straight profiles, as JSON holds them."""
    marks = {
        "wells": {well.name: well.at for well in problem.wells},
        "probes": {name: [at] for name, at in problem.probes.items()},
        "profiles": {each.name: each.ends for each in problem.profiles if each.ends},
    }
    return dict(json.loads(json.dumps(marks)))


def _has_format_1(folder: Folder) -> bool:
    if not (folder.path / HDF5).exists():
        return False
    with reading(folder.path / HDF5) as file:
        return int(file.attrs["format"]) == 1


class Index:
    """Writes `solution.h5`.

    Attributes:
        linked: The groups that it shows.
    """

    def __init__(self, folder: Folder, problem: Problem) -> None:
        self._folder = folder
        self.linked: set[str] = set()
        regions = [
            {"name": r.name, "model": "brinkman" if r.brinkman else "darcy"}
            for r in problem.regions
        ]
        self._attributes = {
            "marks": json.dumps(marks_of(problem)),
            "gravity": problem.weight is not None,
            "labels": json.dumps(labels_of(problem)),
            "format": FORMAT,
            "regions": json.dumps(regions),
        }

    def prepare(self) -> None:
        """Make the folder of the parts. Results of format 1 become one, and stay readable."""
        folder, migrates = self._folder, _has_format_1(self._folder)
        if migrates:
            folder.remove([PARTS])
        folder.claim([PARTS])
        (folder.path / PARTS).mkdir(exist_ok=True)
        if migrates:
            folder.copy(folder.path / HDF5, _FORMAT_1)
            folder.sync([_FORMAT_1, PARTS])

    def write(self, groups: Iterable[str], coming: Iterable[str] = ()) -> None:
        """Replace the file by one that shows these groups, and those that are yet to be written."""
        parts = set(self._folder.parts())
        files = {g: part_name(g) if part_name(g) in parts else _FORMAT_1 for g in groups}
        files |= {group: part_name(group) for group in coming}
        with h5py.File(image := io.BytesIO(), "w") as file:
            file.attrs.update(self._attributes)
            for group, name in files.items():
                file[group] = h5py.ExternalLink(name, group)
        with self._folder.replacing(HDF5) as draft:
            draft.write_bytes(image.getvalue())
        self.linked = set(files)
