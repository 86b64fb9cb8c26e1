"""`solution.h5` as a list of links. Each group that it shows is a file in `solution.data`.

Those files never change, and the list is replaced whole. So no write can harm an earlier frame.
All this is for rank 0.
"""

import io
import json
import os
import shutil
from collections.abc import Iterable

import h5py

from brinkflow.casefile.problem import Problem
from brinkflow.results.folder import HDF5, PARTS, Folder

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
    with h5py.File(old, "r", locking=False) as file:
        return [group for group in lost if group not in file]


def _has_format_1(folder: Folder) -> bool:
    if not (folder.path / HDF5).exists():
        return False
    with h5py.File(folder.path / HDF5, "r", locking=False) as file:
        return int(file.attrs["format"]) == 1


class Index:
    """The content of `solution.h5`, which grows in memory."""

    def __init__(self, folder: Folder, problem: Problem) -> None:
        self._folder, self._image = folder, io.BytesIO()
        self._linked: set[str] = set()
        regions = [
            {"name": r.name, "model": "brinkman" if r.brinkman else "darcy"}
            for r in problem.regions
        ]
        marks = {
            "wells": {well.name: well.at for well in problem.wells},
            "probes": {name: [at] for name, at in problem.probes.items()},
            "profiles": {each.name: each.ends for each in problem.profiles if each.ends},
        }
        with h5py.File(self._image, "w") as file:
            file.attrs.update({"marks": json.dumps(marks), "gravity": problem.weight is not None})
            file.attrs.update({"format": FORMAT, "regions": json.dumps(regions)})

    def prepare(self) -> None:
        """Make the folder of the parts. Results of format 1 become one, and stay readable."""
        folder, migrates = self._folder, _has_format_1(self._folder)
        if migrates:
            folder.remove([PARTS])
        folder.claim([PARTS])
        (folder.path / PARTS).mkdir(exist_ok=True)
        if migrates:
            try:
                os.link(folder.path / HDF5, folder.path / _FORMAT_1)
            except OSError:  # not every file system has hard links
                with folder.replacing(_FORMAT_1) as draft:
                    shutil.copyfile(folder.path / HDF5, draft)
            folder.sync([_FORMAT_1, PARTS])

    def write(self, groups: Iterable[str]) -> None:
        """Replace the file by one that also shows these groups."""
        with h5py.File(self._image, "r+") as file:
            for group in sorted(set(groups) - self._linked):
                is_new = (self._folder.path / part_name(group)).exists()
                file[group] = h5py.ExternalLink(part_name(group) if is_new else _FORMAT_1, group)
                self._linked.add(group)
        with self._folder.replacing(HDF5) as draft:
            draft.write_bytes(self._image.getvalue())
