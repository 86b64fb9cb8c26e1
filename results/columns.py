"""The columns of `history.csv`: the heading of each, and what a heading stands for.

A heading joins up to three parts by dots: the solute, the quantity, and the name of a boundary, a
well or a probe. Examples are "salt.mass", "salt.probe.outlet" and "water.boundary.left".
"""

from collections.abc import Collection
from typing import NamedTuple

from brinkflow.results.naming import UNNAMED_SOLUTE, qualified

TIME = "time"
#: The one column of text. It is last, in a case that gives `time.start`.
DATE = "date"

#: A solute's mass, and the terms of its budget so far.
MASS = "mass"
BUDGET_TERMS = ("inflow", "outflow", "sources", "sinks", "decayed")
#: The rates at which a solute leaves by a boundary and by a well, and its value at a probe.
BOUNDARY = "boundary"
WELL = "well"
PROBE = "probe"

#: The quantities of a flow that varies.
WATER_BOUNDARY = "water.boundary"
WATER_WELL = "water.well"
WATER_STORED = "water.stored"
PRESSURE_PROBE = "pressure.probe"
#: With gravity, the heads at the probes and in the wells that have a radius; and the lakes' levels.
HEAD_PROBE = "head.probe"
HEAD_WELL = "head.well"
LEVEL = "level"
#: The concentration of the water in a well.
IN_WELL = "concentration.well"
#: A history that has gone on from an earlier release has these only from there on.
LATER = (HEAD_PROBE, HEAD_WELL, LEVEL, IN_WELL)


class Column(NamedTuple):
    """What a column holds.

    Attributes:
        solute: The name of the solute's field, as in `naming.py`. None for the time and the flow.
        quantity: One of this module's constants.
        name: The name of the boundary, well or probe, if the quantity belongs to one.
    """

    solute: str | None
    quantity: str
    name: str | None = None

    @property
    def heading(self) -> str:
        prefix = "" if self.solute is None else qualified("{}.", self.solute)
        suffix = "" if self.name is None else f".{self.name}"
        return prefix + self.quantity + suffix


def read_headings(headings: Collection[str]) -> dict[str, Column]:
    """The column of each heading of a history. Columns that a user has added are left out.

    One heading alone is ambiguous: "well.mass" may be the rate at a well called "mass", or the
    mass of a solute called "well". But every solute has a mass, which tells the solutes.
    """
    solutes = [UNNAMED_SOLUTE]
    if MASS not in headings:
        parts = (heading.partition(".") for heading in headings)  # no solute's name has a dot
        solutes = [solute for solute, _, quantity in parts if quantity == MASS]

    totals = [Column(None, TIME), Column(None, DATE), Column(None, WATER_STORED)]
    totals += [Column(solute, term) for solute in solutes for term in (MASS, *BUDGET_TERMS)]
    at_places = [
        Column(solute, place) for solute in solutes for place in (BOUNDARY, WELL, PROBE, IN_WELL)
    ]
    at_places += [
        Column(None, place)
        for place in (WATER_BOUNDARY, WATER_WELL, PRESSURE_PROBE, HEAD_PROBE, HEAD_WELL, LEVEL)
    ]

    known = {column.heading: column for column in totals}
    for heading in headings:
        for column in at_places:
            prefix = f"{column.heading}."
            if heading.startswith(prefix):
                known.setdefault(heading, column._replace(name=heading.removeprefix(prefix)))
    return {heading: known[heading] for heading in headings if heading in known}


def later_headings(headings: Collection[str]) -> set[str]:
    """Those of a history's headings whose quantities are among `LATER`."""
    return {name for name, column in read_headings(headings).items() if column.quantity in LATER}
