"""A reported number, as the check of resolution sees it."""

from dataclasses import dataclass

from brinkflow.casefile.problem import Point

#: A difference below this fraction of a field's range is not gross, however small the value is.
NEGLIGIBLE = 0.02
#: A field whose range is below this fraction of its size is even, but for the solves' errors.
NOISE = 1e-7


@dataclass(frozen=True)
class Reading:
    """One number of a solve. The same on every rank.

    Attributes:
        value: What is compared between meshes.
        size: What its error is relative to: how far it is from the background.
        floor: The least error that matters.
        doubt: Where a front that it feels is too thin for the cells; None if none seems so.
    """

    value: float
    size: float
    floor: float
    doubt: Point | None


#: By what a message calls them, such as "the concentration at probes.well".
Readings = dict[str, Reading]
