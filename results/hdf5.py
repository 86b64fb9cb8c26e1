"""Reading an HDF5 file that others may have open."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open a file without locking it. Its links to other files cannot be followed.

    Given a name, HDF5 would share the file with any handle that the user's program holds, and
    refuse unless both lock alike. It shares nothing that it reads from a stream.
    """
    with open(path, "rb") as stream, h5py.File(stream, "r") as file:
        yield file
