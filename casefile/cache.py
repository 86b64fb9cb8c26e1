"""What one `resolve` of a case has read, kept for the next."""

from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

#: An entry is dropped once so many resolves in a row have not used it.
_PATIENCE = 4


class ReadCache:
    """Rasters, series, random fields and sampled functions, by all that they were made from.

    Given to `resolve` again, it returns the same objects for what has not changed, so that the
    coefficients which hold them compare equal. Its size stays bounded. Per rank.
    """

    def __init__(self) -> None:
        self._resolves = 0
        self._entries: dict[Hashable, Any] = {}
        self._last_use: dict[Hashable, int] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def begin_resolve(self) -> None:
        """Count one more resolve, and drop the entries that the last few have not used."""
        self._resolves += 1
        for key, last_use in list(self._last_use.items()):
            if self._resolves - last_use > _PATIENCE:
                del self._entries[key], self._last_use[key]

    def get[T](self, key: tuple[Hashable, ...], make: Callable[[], T]) -> T:
        """The entry for a key, made on first use."""
        if key not in self._entries:
            self._entries[key] = make()
        self._last_use[key] = self._resolves
        entry: T = self._entries[key]
        return entry


def file_state(path: Path) -> Hashable:
    """A part of a key that changes when the file does."""
    status = path.stat()
    return str(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
