"""Writes `solution.h5`, which is a list of links. Each group in it is a file in `solution.data`.

Those files, the parts, never change, and the list is replaced whole. So no write can harm an
earlier frame. All this is for rank 0.
"""

import io
import json
from collections.abc import Iterable
from typing import Any

import h5py

from brinkflow.casefile.problem import Problem
from brinkflow.results import migrate
from brinkflow.results.folder import HDF5, Folder, part_name
from brinkflow.results.labels import labels_of, site_zones_of
from brinkflow.solver.flow.data import upward


def missing(folder: Folder, groups: Iterable[str]) -> list[str]:
    """The groups, among these, that an earlier run's results lack."""
    files = migrate.GroupFiles(folder.path)
    return [group for group in groups if not files.has(group)]


def marks_of(problem: Problem) -> dict[str, Any]:
    """The points of the wells, probes and straight profiles, as JSON holds them."""
    marks = {
        "wells": {well.name: well.at for well in problem.wells},
        "probes": {name: [at] for name, at in problem.probes.items()},
        "profiles": {profile.name: profile.ends for profile in problem.profiles if profile.ends},
    }
    return dict(json.loads(json.dumps(marks)))


class Index:
    """The writer of `solution.h5`. `migrate.read_header` reads its attributes back.

    Attributes:
        linked: The groups to which the file links.
    """

    def __init__(self, folder: Folder, problem: Problem) -> None:
        self._folder = folder
        self.linked: set[str] = set()
        regions = [
            {"name": region.name, "model": "brinkman" if region.brinkman else "darcy"}
            for region in problem.regions
        ]
        self._attributes = {
            "marks": json.dumps(marks_of(problem)),
            "gravity": problem.weight is not None,
            "up": json.dumps(upward(problem).tolist()),
            "unconfined": json.dumps([bool(region.unconfined) for region in problem.regions]),
            "labels": json.dumps(labels_of(problem)),
            "site_zones": json.dumps(site_zones_of(problem)),
            "format": migrate.SOLUTION_FORMAT,
            "regions": json.dumps(regions),
            "degree": problem.degree,
        }

    def prepare(self) -> None:
        """Make the folder of the parts."""
        migrate.make_parts_folder(self._folder)

    def write(self, groups: Iterable[str], coming: Iterable[str] = ()) -> None:
        """Replace the file by one that links to the written `groups`, and to those `coming`."""
        parts = set(self._folder.parts())
        targets = {group: migrate.link_target(group, parts) for group in groups}
        targets |= {group: part_name(group) for group in coming}
        image = io.BytesIO()
        with h5py.File(image, "w") as file:
            file.attrs.update(self._attributes)
            for group, target in targets.items():
                file[group] = h5py.ExternalLink(target, group)
        with self._folder.replacing(HDF5) as draft:
            draft.write_bytes(image.getvalue())
        self.linked = set(targets)
