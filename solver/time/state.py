"""The state of a run, by name: all that it needs to go on from some time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from brinkflow.core.arrays import Floats


@dataclass(frozen=True)
class State:
    """The state of one part of a run, or of several parts under their names.

    Attributes:
        fields: Arrays with a row for each of this rank's subcells. A part's name comes first, as
            in "flow/velocity".
        values: What is the same on every rank, as JSON holds it. Each part has a table of its own.
    """

    fields: dict[str, Floats] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_parts(cls, parts: Mapping[str, "State"]) -> "State":
        fields = {
            f"{part}/{name}": array
            for part, state in parts.items()
            for name, array in state.fields.items()
        }
        return cls(fields, {part: state.values for part, state in parts.items()})

    def __contains__(self, part: str) -> bool:
        return part in self.values

    def get(self, part: str) -> "State | None":
        return self[part] if part in self.values else None

    def __getitem__(self, part: str) -> "State":
        """One of the parts that `of_parts` has joined."""
        prefix = f"{part}/"
        fields = {
            name.removeprefix(prefix): array
            for name, array in self.fields.items()
            if name.startswith(prefix)
        }
        return State(fields, self.values[part])
