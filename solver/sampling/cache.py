"""A cache that keeps what is still in use, for a mesh that serves many solves."""

from collections.abc import Callable, Hashable


class UsageCache[Key: Hashable, Value]:
    """Keeps every value until a call of `release_unused` finds that it was not asked for."""

    def __init__(self) -> None:
        self._used: dict[Key, Value] = {}
        self._unused: dict[Key, Value] = {}

    def get(self, key: Key, compute: Callable[[], Value]) -> Value:
        """The value for a key, computed if it is not kept."""
        if key not in self._used:
            self._used[key] = self._unused.pop(key) if key in self._unused else compute()
        return self._used[key]

    def release_unused(self) -> None:
        """Drop the values that have not been asked for since the previous call."""
        self._unused = self._used
        self._used = {}
