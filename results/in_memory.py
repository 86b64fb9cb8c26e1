"""The observers that keep a run's results in memory, for Python users."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm
from brinkflow.results.columns import DATE
from brinkflow.results.frames import MemoryFrames
from brinkflow.results.observers import Observation, Observer


class TableKeeper(Observer):
    """Keeps the numbers of `history.csv` and `profiles.csv`, from the first solution that it sees.

    Args:
        profile_headings: Those of a profile's row, which begins with the profile's name.
    """

    def __init__(self, comm: Comm, profile_headings: Sequence[str]) -> None:
        self._comm = comm
        self._profile_headings = profile_headings[1:]
        self._history: dict[str, array[float]] = {}
        self._profile_rows: dict[str, list[Any]] = {}

    def observe(self, observation: Observation) -> None:
        row = observation.history_row
        if not self._history:
            self._history = {heading: array("d") for heading in row if heading != DATE}
        for heading, column in self._history.items():
            column.append(row[heading])
        for name, *numbers in observation.frame.profile_rows if observation.frame else ():
            self._profile_rows.setdefault(name, []).append(np.array(numbers, float))

    def history(self) -> dict[str, Floats]:
        """The columns, by their headings. Per rank."""
        return {heading: np.array(column) for heading, column in self._history.items()}

    def profiles(self) -> dict[str, dict[str, Floats]]:
        """Each profile's columns, by their headings, with NaN for an empty cell. Collective."""
        tables = {
            name: dict(zip(self._profile_headings, np.array(rows).T.copy(), strict=True))
            for name, rows in self._profile_rows.items()
        }
        return dict(self._comm.bcast(tables))


class FrameKeeper(Observer):
    """Keeps the frames before the last, with those of their fields that the case asks for."""

    def __init__(self, frames: MemoryFrames, wanted: Sequence[str]) -> None:
        self._frames = frames
        self._wanted = wanted

    def observe(self, observation: Observation) -> None:
        frame = observation.frame
        if frame is None or observation.is_last:
            return
        fields = observation.flow.fields() | frame.concentrations
        fields |= observation.diffusive_fluxes(self._wanted)
        wanted = {name: field for name, field in fields.items() if name in self._wanted}
        self._frames.add(observation.time, wanted, observation.flow.field_bounds() | frame.bounds)
