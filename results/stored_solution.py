"""Reads the frames in an output folder. For one process; it loads neither MPI nor DOLFINx."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from brinkflow.core.errors import InputError
from brinkflow.results import migrate, xdmf
from brinkflow.results.folder import PARTS, XDMF
from brinkflow.results.hdf5 import reading


@contextmanager
def refusing_damage(folder: Path) -> Iterator[None]:
    """Turn the errors of reading a folder's results into one that names the cure."""
    try:
        yield
    except PermissionError as error:
        raise InputError(
            "you may not read it. Ask its owner for that right.", file=str(error.filename)
        ) from None
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, SyntaxError) as error:
        raise InputError(
            f"the results are damaged or incomplete ({error}). Restore the whole folder, with its "
            f"{PARTS}, or run the case again.",
            file=str(folder),
        ) from None


class StoredSolution:
    """The frames that `solution.xdmf` lists, in any released format. It keeps no file open.

    Attributes:
        header: What `solution.h5` says of the run.
        times: The time of each frame.
        datasets: For each frame, the dataset of each of its fields, such as "/flow/0/pressure".
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with refusing_damage(folder):
            self.header = migrate.read_header(folder)
            self._files = migrate.GroupFiles(folder)
            frames = xdmf.frames_in(folder / XDMF)
            if not frames:
                raise ValueError(f"{XDMF} lists no frame")
        self.times = [frame.time for frame in frames]
        self.datasets = [frame.datasets() for frame in frames]

    def read(self, dataset: str, rows: slice = slice(None)) -> NDArray[Any]:
        """A dataset, or some of its rows."""
        with self._file_with(dataset) as file:
            return file[dataset][rows]

    def shape(self, dataset: str) -> tuple[int, ...]:
        with self._file_with(dataset) as file:
            return tuple(file[dataset].shape)

    def bounds(self, dataset: str) -> tuple[float, float] | None:
        """The limiter's bounds on the concentration in this dataset, if it has any."""
        with self._file_with(dataset) as file:
            bounds = json.loads(file.attrs.get("bounds", "{}")).get(dataset)
        return None if bounds is None else tuple(bounds)

    @contextmanager
    def _file_with(self, dataset: str) -> Iterator[Any]:
        group = dataset.rpartition("/")[0]
        with refusing_damage(self._folder), reading(self._files.path(group)) as file:
            yield file
