"""What the indicators are told of a result, and what they tell of it."""

from dataclasses import dataclass
from enum import Enum, auto

from brinkflow.core.arrays import Floats


class Place(Enum):
    """Where a result is taken."""

    #: No one place, as for a mass or for pathlines.
    ANYWHERE = auto()
    PROBE = auto()
    WELL = auto()
    BOUNDARY = auto()


@dataclass(frozen=True)
class Goal:
    """A result, as far as it matters to the mesh.

    Attributes:
        solute: The number of the solute that it is of; None for a result of the flow.
        index: The number of its probe, well or boundary.
        has_adjoint: Whether it is the pressure or the concentration at its place, or the flux
            through it. Only those have an adjoint here.
        times: When a concentration is taken, in a run in time.
    """

    solute: int | None = None
    place: Place = Place.ANYWHERE
    index: int = 0
    has_adjoint: bool = False
    times: tuple[float, ...] = ()


@dataclass(frozen=True)
class Indicator:
    """Where a result's error is made.

    Attributes:
        cells: How much each primal cell adds to it, up to a factor; shape (cells,).
        total: If it has an adjoint, the weighted residuals of all cells, summed without their
            signs. That is in the unit of the result's pressure, flux or concentration.
    """

    cells: Floats
    total: float = 0.0
