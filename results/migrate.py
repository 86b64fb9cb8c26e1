"""Presents the stored frames and summary of any release as today's.

What the releases wrote:

- Format 1: `solution.h5` holds all groups itself. A restart keeps that file among the parts, and
  links to it.
- Format 2: `solution.h5` links to a part for each group. The first results of this format lack the
  group "/ground" and the attributes "marks", "labels", "gravity" and "degree". Their frames
  do not hold the limiter's bounds. Later ones still lack "up", "unconfined" and "site_zones".

Checkpoints are migrated in `migrate_checkpoint.py`, which needs the solver. This module must not
load DOLFINx, since the process that draws imports it. All of it is for rank 0.
"""

import json
from collections.abc import Collection
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.core.errors import InputError
from brinkflow.results.folder import GROUND, HDF5, MESH, PARTS, SUMMARY, Folder, part_name
from brinkflow.results.hdf5 import reading

#: The formats that this release writes, which are the newest that it reads.
SOLUTION_FORMAT = 2
SUMMARY_FORMAT = 1
#: Where a restart keeps a `solution.h5` of format 1.
_FORMAT_1_PART = f"{PARTS}/format-1.h5"


@dataclass(frozen=True)
class Header:
    """What `solution.h5` says of its run.

    Attributes:
        regions: The "name" and the "model" of each region.
        marks: The points of the "wells", "probes" and "profiles", by their names.
        labels: The case's units, date and system of coordinates, as `labels_of` gives them.
        site_zones: The parts of a site's land, as `site_zones_of` gives them.
        up: The unit vector against gravity; without gravity, the last axis. In a map it is zero.
        unconfined: Whether each region is dry where its pressure is negative.
        degree: A polynomial degree that holds the fields exactly.
        has_ground: Whether the results have the group "/ground".
    """

    regions: list[dict[str, str]]
    marks: dict[str, Any]
    labels: dict[str, Any]
    site_zones: list[dict[str, Any]]
    has_gravity: bool
    up: list[float]
    unconfined: list[bool]
    degree: int
    has_ground: bool


class GroupFiles:
    """Finds the file that holds a group of `solution.h5`, such as "/solute/3"."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._is_format_1 = _is_format_1(folder)

    def path(self, group: str) -> Path:
        """If no file holds the group, this is the file that should."""
        if self._is_format_1:
            return self._folder / HDF5
        part = self._folder / part_name(group)
        kept = self._folder / _FORMAT_1_PART
        if not part.exists() and _holds(kept, group):
            return kept
        return part

    def has(self, group: str) -> bool:
        path = self.path(group)
        if path == self._folder / part_name(group):
            return path.is_file()
        return _holds(path, group)


def read_header(folder: Path) -> Header:
    """The header of a folder's `solution.h5`. Refuses a format newer than this release's."""
    with reading(folder / HDF5) as file:
        stored = dict(file.attrs)
    _check_format(int(stored["format"]), SOLUTION_FORMAT, folder / HDF5)
    files = GroupFiles(folder)
    if "gravity" not in stored:
        stored["gravity"] = _holds(files.path("/flow/0"), "/flow/0/head")
    if "degree" not in stored:
        stored["degree"] = _degree_of_nodes(files.path(MESH))
    regions = json.loads(stored["regions"])
    if "up" not in stored:
        stored["up"] = json.dumps(_up_from_heads(files))
    if "unconfined" not in stored:
        stored["unconfined"] = json.dumps(_ever_dry(files, len(regions)))
    return Header(
        regions=regions,
        marks=json.loads(stored.get("marks", "{}")),
        labels=json.loads(stored.get("labels", "{}")),
        site_zones=json.loads(stored.get("site_zones", "[]")),
        has_gravity=bool(stored["gravity"]),
        up=json.loads(stored["up"]),
        unconfined=json.loads(stored["unconfined"]),
        degree=int(stored["degree"]),
        has_ground=files.has(GROUND),
    )


def read_summary(folder: Path) -> dict[str, Any]:
    """The content of a folder's `summary.json`. Refuses a format newer than this release's."""
    summary: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
    _check_format(int(summary["format"]), SUMMARY_FORMAT, folder / SUMMARY)
    return summary


def stored_marks(folder: Path) -> dict[str, Any]:
    """`Header.marks`, of a folder that may have no `solution.h5` yet."""
    if not (folder / HDF5).exists():
        return {}
    with reading(folder / HDF5) as file:
        return dict(json.loads(file.attrs.get("marks", "{}")))


def make_parts_folder(folder: Folder) -> None:
    """Make `solution.data`. A `solution.h5` of format 1 becomes a part, and stays readable."""
    is_format_1 = _is_format_1(folder.path)
    if is_format_1:
        folder.remove([PARTS])
    folder.claim([PARTS])
    (folder.path / PARTS).mkdir(exist_ok=True)
    if is_format_1:
        folder.copy(folder.path / HDF5, _FORMAT_1_PART)
        folder.sync([_FORMAT_1_PART, PARTS])


def link_target(group: str, parts: Collection[str]) -> str:
    """The one among the `parts` that holds a group which is already written."""
    return part_name(group) if part_name(group) in parts else _FORMAT_1_PART


def _check_format(stored: int, newest: int, path: Path) -> None:
    if stored > newest:
        raise InputError(
            f"it has format {stored}, and this Brinkflow reads up to format {newest}. Upgrade "
            "Brinkflow.",
            file=str(path),
        )


def _is_format_1(folder: Path) -> bool:
    if not (folder / HDF5).exists():
        return False
    with reading(folder / HDF5) as file:
        return int(file.attrs["format"]) == 1


def _holds(path: Path, name: str) -> bool:
    """Whether the file exists, and has this group or dataset."""
    if not path.exists():
        return False
    with reading(path) as file:
        return name in file


def _degree_of_nodes(mesh_file: Path) -> int:
    """The highest degree that has this mesh's nodes. Degrees 3 and 4 have the same."""
    with reading(mesh_file) as file:
        cells, nodes_per_cell = file[f"{MESH}/topology"].shape
        nodes, dim = file[f"{MESH}/geometry"].shape
    if nodes_per_cell == dim + 1:
        return 1
    return 2 if nodes == cells * nodes_per_cell else 4


def _read(files: GroupFiles, dataset: str, stride: int = 1) -> Any:
    """Every `stride`-th row of a dataset; None if the results lack it."""
    path = files.path(dataset.rpartition("/")[0])
    if not _holds(path, dataset):
        return None
    with reading(path) as file:
        return file[dataset][::stride]


def _up_from_heads(files: GroupFiles) -> list[float]:
    """`Header.up`: the direction along which the head less the height is a multiple of the
    pressure. It is NaN if that is no axis, and the last axis if the fields are not stored."""
    with reading(files.path(MESH)) as file:
        node_count, dim = file[f"{MESH}/geometry"].shape
    stride = 1 + node_count // 10_000
    axes = np.eye(dim)[::-1]
    head = _read(files, "/flow/0/head", stride)
    pressure = None if head is None else _read(files, "/flow/0/pressure", stride)
    if pressure is None:
        return list(axes[0])
    nodes = _read(files, f"{MESH}/geometry", stride)
    for up in (*axes, *-axes, np.zeros(dim)):
        heights = nodes @ up
        factor = abs((head - heights) @ pressure) / (pressure @ pressure or 1)
        misfit = abs(head - heights - factor * pressure).max()
        if misfit <= 1e-4 * max(np.ptp(head), np.ptp(heights)) + 1e-9 * abs(head).max():
            return list(up)
    return [np.nan] * dim


def _ever_dry(files: GroupFiles, regions: int) -> list[bool]:
    """`Header.unconfined`, as far as it matters: whether each region is partly dry in some flow."""
    is_dry = np.zeros(regions, bool)
    for number in count():
        saturation = _read(files, f"/flow/{number}/saturation")
        if saturation is None:
            break
        region = _read(files, f"{MESH}/region")
        of_cells = np.arange(len(region)) * len(saturation) // len(region)  # a node of each
        is_dry[region[saturation[of_cells] < 1 - 1e-6] - 1] = True
    return list(is_dry.tolist())
