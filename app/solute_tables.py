"""Where a run's summary keeps each solute's results.

A case with `[solute.NAME]` tables has them under "solutes.NAME". A case without has one unnamed
solute, whose results are under "transport". Code that reads a summary need not tell the two apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from brinkflow.results.naming import UNNAMED_SOLUTE

#: The content of `summary.json`.
Summary = Mapping[str, Any]


@dataclass(frozen=True)
class SoluteTable:
    """One solute's part of a summary.

    Attributes:
        key: The table's dotted key in the summary.
        field: The key of the solute's concentration in each probe's table.
        label: What a sentence calls the solute.
        values: The table itself: mass, budget, exchange and so on.
    """

    key: str
    field: str
    label: str
    values: Mapping[str, Any]


def solute_tables(summary: Summary) -> list[SoluteTable]:
    """The table of each solute; none if only the flow was solved."""
    if "solutes" in summary:
        return [
            SoluteTable(key=f"solutes.{name}", field=name, label=name, values=values)
            for name, values in summary["solutes"].items()
        ]
    if "transport" in summary:
        values = summary["transport"]
        return [SoluteTable("transport", field=UNNAMED_SOLUTE, label="the solute", values=values)]
    return []
