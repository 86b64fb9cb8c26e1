"""The flows through which pathlines go, one after another.

A flow that changes counts as constant within each time step, at its mean over that step. That is
the flow which carries the solutes too. Pathlines that run backward need the last step first, so all
steps are kept until the run ends.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, largest
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.pathlines.field import WaterField, WaterFields

#: Steps wait in memory until they have so many bytes, on the rank that has most.
_BATCH_BYTES = 2**26


class Period(NamedTuple):
    """A flow, and how long it lasts."""

    field: WaterField
    duration: float


class Flows(Protocol):
    def periods(self, direction: int) -> Iterator[Period]:
        """The flows from the first on; or for a direction of -1, from the last. Collective."""

    @property
    def durations(self) -> list[float]:
        """Those of the flows, from the first on."""


class SteadyFlow(NamedTuple):
    """The `Flows` of a run whose flow does not change."""

    field: WaterField

    def periods(self, direction: int) -> Iterator[Period]:
        yield Period(self.field, np.inf)

    @property
    def durations(self) -> list[float]:
        return [np.inf]


class Archive(Protocol):
    """Keeps batches of shape (subcells, steps, columns) by their numbers. Collective."""

    def __setitem__(self, number: int, batch: Floats, /) -> None: ...

    def __getitem__(self, number: int, /) -> Floats: ...


class FlowHistory:
    """The `Flows` of a run whose flow changes. Collective.

    Args:
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(
        self, comm: Comm, fields: WaterFields, archive: Archive, saved: dict[str, Any]
    ) -> None:
        self._comm = comm
        self._fields = fields
        self._archive = archive
        #: For each batch in the archive, the duration of each of its flows.
        self._durations: list[list[float]] = saved.get("durations", [])
        self._waiting: list[Floats] = []
        self._waiting_durations: list[float] = []
        #: The batches that have been read, as long as they are few.
        self._read: dict[int, Floats] = {}

    def add(self, mean: Flow, duration: float) -> None:
        """Append a step. A flow that has not changed only lasts longer."""
        rows = self._fields.packed(self._fields.of(mean))
        if self._waiting and not largest(self._comm, [(rows != self._waiting[-1]).any()]):
            self._waiting_durations[-1] += duration
            return
        if largest(self._comm, rows.nbytes * len(self._waiting)) > _BATCH_BYTES:
            self._flush()
        self._waiting.append(rows)
        self._waiting_durations.append(duration)

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs beside the archive, into which this puts all steps so far."""
        self._flush()
        return {"durations": self._durations}

    def periods(self, direction: int) -> Iterator[Period]:
        self._flush()
        for number in range(len(self._durations))[::direction]:
            batch = self._batch(number)
            for step, duration in list(enumerate(self._durations[number]))[::direction]:
                yield Period(self._fields.unpacked(batch[:, step]), duration)

    @property
    def durations(self) -> list[float]:
        return [each for batch in (*self._durations, self._waiting_durations) for each in batch]

    def _batch(self, number: int) -> Floats:
        if number in self._read:
            return self._read[number]
        batch = self._archive[number]
        if largest(self._comm, sum(each.nbytes for each in self._read.values())) < 2 * _BATCH_BYTES:
            self._read[number] = batch
        return batch

    def _flush(self) -> None:
        if self._waiting:
            self._archive[len(self._durations)] = np.stack(self._waiting, axis=1)
            self._durations = [*self._durations, self._waiting_durations]
            self._waiting, self._waiting_durations = [], []
