"""Zones: the parts of the mesh that keep a budget each.

Zone (A, B) is the subcells of region A whose primal faces lie on region B, and zone (A, A) is the
rest of A. So what passes from A into B can be found as what closes the budget of zone (A, B).
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm


@dataclass(frozen=True)
class Zones:
    """The zones of a mesh. They are numbered alike on all ranks, in the order of the pairs (A, B).

    Attributes:
        region, beyond: Each zone's A and B.
        mirror: For each zone (A, B), the number of zone (B, A).
        of_subcell: The zone of each of this rank's subcells.
        links: This rank's dual faces that lie between two zones, as rows of `SplitMesh.links`.
        ends: The zones on the first and the second side of each of those; shape (2, links).
    """

    region: Ints
    beyond: Ints
    mirror: Ints
    of_subcell: Ints
    links: Ints
    ends: Ints

    @property
    def count(self) -> int:
        return len(self.region)

    def index(self, region: Ints, beyond: Ints) -> Ints:
        """The number of each zone (region, beyond)."""
        return np.searchsorted(_keys(self.region, self.beyond), _keys(region, beyond))

    def sums(self, subcells: Ints | slice, values: Floats) -> Floats:
        """This rank's part of the sum over each zone, of values on these subcells."""
        return np.bincount(self.of_subcell[subcells], values, self.count).astype(float, copy=False)

    def by_region(self, columns: dict[str, Floats]) -> dict[str, Floats]:
        """From values for each zone, their sums for each region."""
        return {key: np.bincount(self.region, values) for key, values in columns.items()}

    def by_pair(self, names: list[str], values: Floats) -> dict[str, dict[str, float]]:
        """From a value for each zone, those of the zones (A, B) with A ≠ B, as table[A][B]."""
        table: dict[str, dict[str, float]] = {}
        for a, b, value in zip(self.region, self.beyond, values.tolist(), strict=True):
            if a != b:
                table.setdefault(names[a], {})[names[b]] = value + 0.0
        return table


def rows_by_name(names: list[str], columns: dict[str, Floats]) -> dict[str, dict[str, float]]:
    """Values for each region, as table[region][key]."""
    return {
        name: {key: float(values[index]) + 0.0 for key, values in columns.items()}
        for index, name in enumerate(names)
    }


def _keys(region: Ints, beyond: Ints) -> Ints:
    """One integer for each pair of regions, in the order of the pairs."""
    return region.astype(np.int64) << 32 | beyond


def find_zones(comm: Comm, region: Ints, across: Ints, linked: Ints) -> Zones:
    """The zones of a split mesh. Collective.

    Args:
        region, across: Each subcell's region, and the region beyond its primal face.
        linked: The two subcells of each dual face; shape (dual faces, 2).
    """
    own = _keys(region, across)
    keys = np.unique(np.concatenate(comm.allgather(np.unique(own))))
    first, second = np.divmod(keys, 1 << 32)
    zone = np.searchsorted(keys, own).astype(np.int32)
    ends = zone[linked.T]
    links = np.flatnonzero(ends[0] != ends[1])
    return Zones(
        first, second, np.searchsorted(keys, _keys(second, first)), zone, links, ends[:, links]
    )
