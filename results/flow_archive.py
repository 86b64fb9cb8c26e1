"""The steps of a changing flow, as parts in the output folder, for its pathlines.

They stay when the run has finished, since a restart needs them. Like a checkpoint, they open on
any number of ranks.
"""

from brinkflow.core.arrays import Floats
from brinkflow.results.folder import Folder, part_name
from brinkflow.results.hdf5 import reading
from brinkflow.results.slabs import Slabs
from brinkflow.results.stored_solution import refusing_damage

_DATASET = "steps"


def batch_name(number: int) -> str:
    """The path of a batch's file, within the output folder."""
    return part_name(f"/steps/{number}")


class FlowArchive:
    """An `Archive`; see `solver/pathlines/history.py`. Collective.

    Attributes:
        unsynced: The names of the files that may not be on the disk yet.
    """

    def __init__(self, slabs: Slabs, folder: Folder) -> None:
        self._slabs = slabs
        self.folder = folder
        self.unsynced: list[str] = []

    def __setitem__(self, number: int, batch: Floats) -> None:
        rows = self._slabs.sort(batch)[:, None]
        self._slabs.write(self.folder, batch_name(number), {_DATASET: rows}, {})
        self.unsynced.append(batch_name(number))

    def __getitem__(self, number: int) -> Floats:
        def read_slab(first: int, end: int) -> Floats:
            with refusing_damage(self.folder.path), reading(path) as file:
                return file[_DATASET][first:end]

        path = self.folder.path / batch_name(number)
        return self._slabs.unsort(self._slabs.scatter(read_slab))
