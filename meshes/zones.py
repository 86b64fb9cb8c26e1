"""The parts of the mesh that keep a budget each.

Zone (A, B) is the subcells of region A whose primal faces lie on region B, and zone (A, A) is the
rest of A. What passes from A into B is what zone (A, B) loses in no other way.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm


@dataclass(frozen=True)
class Zones:
    """`region`, `beyond` and `mirror` have an entry for each zone, the same on every rank.

    Attributes:
        mirror: For zone (A, B), the number of zone (B, A).
        of_subcell: Per rank.
        links, ends: Those of this rank's dual faces that part two zones, as rows of
            `SplitMesh.links`; and the zones on their first and second sides, of shape (2, links).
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
        """This rank's part of each zone's sum."""
        return np.bincount(self.of_subcell[subcells], values, self.count).astype(float, copy=False)

    def by_region(self, columns: dict[str, Floats]) -> dict[str, Floats]:
        """From values for each zone, their sums for each region."""
        return {key: np.bincount(self.region, values) for key, values in columns.items()}

    def by_pair(self, names: list[str], values: Floats) -> dict[str, dict[str, float]]:
        """Those of the zones (A, B), as table[A][B]."""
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
    """`linked` has the two subcells of each dual face. Collective."""
    own = region.astype(np.int64) << 32 | across
    keys = np.unique(np.concatenate(comm.allgather(np.unique(own))))
    first, second = np.divmod(keys, 1 << 32)
    zone = np.searchsorted(keys, own).astype(np.int32)
    ends = zone[linked.T]
    links = np.flatnonzero(ends[0] != ends[1])
    return Zones(
        first, second, np.searchsorted(keys, second << 32 | first), zone, links, ends[:, links]
    )
