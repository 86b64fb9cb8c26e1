"""The cells that are solved on are straight. Their sizes must be near those of the curved ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.tagging import FACE, SIZE, SIZE_TOLERANCE
from brinkflow.meshes.zones import Zones

#: Unfolding the curved cells may change a size by this share only: no refinement takes that back.
_UNFOLDING_TOLERANCE = 0.01


@dataclass(frozen=True)
class SizeError:
    """A region, a boundary or a contact of two regions whose size is too far from the curved one.

    Attributes:
        fault: A sentence that names it and gives both sizes.
        more_refinements: How many more would bring it near enough; 0 if none would.
    """

    fault: str
    more_refinements: int


def size_error(
    mesh: SplitMesh, curved: CurvedCells | None, regions: Sequence[str], boundaries: Sequence[str]
) -> SizeError | None:
    """The worst error in size, if it is too large. Collective.

    Args:
        curved: The curved cells on rank 0, and None on the others.
        regions, boundaries: Their names.
    """
    parts = _Parts(mesh.dim, mesh.zones, regions, boundaries)
    own = parts.sizes(mesh.region, mesh.volume, mesh.region_across, mesh.boundary, mesh.area)
    straight = reduce(mesh.comm, own)
    error: SizeError | None = mesh.comm.bcast(curved and _compared(parts, curved, straight))
    return error


@dataclass(frozen=True)
class _Parts:
    """What has its size compared: the regions, the boundaries, the wall, and then the contacts."""

    dim: int
    zones: Zones
    regions: Sequence[str]
    boundaries: Sequence[str]

    def sizes(
        self, region: Ints, volumes: Floats, region_across: Ints, boundary: Ints, areas: Floats
    ) -> Floats:
        """Each part's size in some cells. The last three arguments are for their faces, and have
        the shape (cells, faces) or (cells,)."""
        region_inside = np.broadcast_to(region, areas.T.shape).T
        is_outer = boundary >= 0
        is_contact = region_inside < region_across
        zone = self.zones.index(region_inside[is_contact], region_across[is_contact])
        return np.r_[
            np.bincount(region, volumes, len(self.regions)),
            np.bincount(boundary[is_outer], areas[is_outer], len(self.boundaries) + 1),
            np.bincount(zone, areas[is_contact], self.zones.count),
        ]

    def worst(self, sizes: Floats, true_sizes: Floats) -> tuple[float, str]:
        """The greatest relative error of any part's size, and the start of a sentence about it."""
        errors = abs(sizes - true_sizes) / np.where(true_sizes != 0, abs(true_sizes), 1)
        i = int(errors.argmax())
        size = SIZE[self.dim if i < len(self.regions) else self.dim - 1]
        return errors[i], (
            f"{self._names()[i]} has {size} of {true_sizes[i]:.3g} with its curves, but of "
            f"{sizes[i]:.3g}"
        )

    def _names(self) -> list[str]:
        pairs = zip(self.zones.region, self.zones.beyond, strict=True)
        return [
            *(f"region '{name}'" for name in self.regions),
            *(f"boundary '{name}'" for name in self.boundaries),
            f"the wall of the other outer {FACE[self.dim]}s",
            *(f"the contact of '{self.regions[a]}' and '{self.regions[b]}'" for a, b in pairs),
        ]


def _compared(parts: _Parts, curved: CurvedCells, straight_sizes: Floats) -> SizeError | None:
    def curved_sizes(unfolded: bool) -> Floats:
        volumes, areas = curved.sizes(unfolded)
        return parts.sizes(curved.region, volumes, curved.region_across, curved.boundary, areas)

    if not curved.is_given:  # a mesh of first order stands for its own polygons
        return None
    true_sizes = curved_sizes(unfolded=False)
    if curved.has_folded:
        error, fault = parts.worst(curved_sizes(unfolded=True), true_sizes)
        if error > _UNFOLDING_TOLERANCE:
            return SizeError(f"{fault} if no refined cell is to fold.", 0)
    error, fault = parts.worst(straight_sizes, true_sizes)
    if error <= SIZE_TOLERANCE:
        return None
    # Halving the edges quarters the gap between a chord and its arc.
    more = math.ceil(math.log(1.1 * error / SIZE_TOLERANCE, 4))
    return SizeError(f"{fault} in the straight cells that are solved on.", more)
