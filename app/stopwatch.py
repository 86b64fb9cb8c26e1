"""The wall time that the parts of a run take."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Wall time by part. A part within another is not counted twice.

    Args:
        started: The `time.perf_counter()` from which the total counts. By default now.
    """

    def __init__(self, started: float | None = None) -> None:
        self._started = time.perf_counter() if started is None else started
        self._seconds = dict.fromkeys(("mesh", "flow", "transport", "output"), 0.0)

    @contextmanager
    def __call__(self, part: str) -> Iterator[None]:
        start = time.perf_counter()
        counted = sum(self._seconds.values())
        yield
        counted_within = sum(self._seconds.values()) - counted
        seconds = time.perf_counter() - start - counted_within
        self._seconds[part] = self._seconds.get(part, 0.0) + seconds

    def add(self, part: str, seconds: float) -> None:
        """Count time that was measured elsewhere, within the part that is being timed."""
        self._seconds[part] += seconds

    def table(self) -> dict[str, float]:
        """The summary's `seconds`."""
        return self._seconds | {"total": time.perf_counter() - self._started}
