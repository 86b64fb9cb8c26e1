"""The cells that are solved on are straight. Their sizes must be near those of the curved ones."""

import math

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.tagging import FACE, MISFIT, SIZE

#: Unfolding may change a size by this share only, since no refinement takes that back.
_LASTING = 0.01


def misfit(problem: Problem, mesh: SplitMesh, curved: CurvedCells | None) -> tuple[str, str]:
    """The region, boundary or contact whose size is most out, and the cure; or two empty strings if
    all are near enough. Rank 0 has the curved cells. Collective."""
    faces = mesh.region, mesh.region_across, mesh.boundary, mesh.area
    straight = reduce(mesh.comm, _totals(problem, mesh, mesh.region, mesh.volume, faces))
    found: tuple[str, str] = mesh.comm.bcast(curved and _compared(problem, mesh, curved, straight))
    return found


def _compared(
    problem: Problem, mesh: SplitMesh, curved: CurvedCells, straight: Floats
) -> tuple[str, str]:
    def totals(volumes: Floats, areas: Floats) -> Floats:
        own = np.broadcast_to(curved.region[:, None], areas.shape)
        faces = own, curved.region_across, curved.boundary, areas
        return _totals(problem, mesh, curved.region, volumes, faces)

    def worst(sizes: Floats) -> tuple[float, str]:
        shares = abs(sizes - true) / np.where(true != 0, abs(true), 1)
        i = int(shares.argmax())
        size = SIZE[mesh.dim - (i >= len(problem.regions))]
        return shares[i], (
            f"{_names(problem, mesh)[i]} has {size} of {true[i]:.3g} with its curves, but of "
            f"{sizes[i]:.3g}"
        )

    if not curved.is_given:  # a mesh of first order stands for its own polygons
        return "", ""
    true = totals(*curved.sizes())
    if curved.has_folded:
        share, fault = worst(totals(*curved.sizes(unfolded=True)))
        if share > _LASTING:
            return f"{fault} if no refined cell is to fold.", "Use smaller cells along the curves."
    share, fault = worst(straight)
    if share <= MISFIT:
        return "", ""
    # Halving the edges quarters the gap between a chord and its arc.
    enough = problem.refine + math.ceil(math.log(1.1 * share / MISFIT, 4))
    cure = f"Set refine = {enough} or more, which follows the curves; or use smaller cells."
    return f"{fault} in the straight cells that are solved on.", cure


def _totals(
    problem: Problem,
    mesh: SplitMesh,
    region: Ints,
    volumes: Floats,
    faces: tuple[Ints, Ints, Ints, Floats],
) -> Floats:
    """For each of `_names`. A face has its region, the one across, its boundary and its area."""
    own, across, boundary, areas = faces
    zones, outer, contact = mesh.zones, boundary >= 0, own < across
    pair = own[contact].astype(np.int64) << 32 | across[contact]
    zone = np.searchsorted(zones.region << 32 | zones.beyond, pair)
    return np.r_[
        np.bincount(region, volumes, len(problem.regions)),
        np.bincount(boundary[outer], areas[outer], len(problem.boundaries) + 1),
        np.bincount(zone, areas[contact], zones.count),
    ]


def _names(problem: Problem, mesh: SplitMesh) -> list[str]:
    regions = [f"'{region.name}'" for region in problem.regions]
    pairs = zip(mesh.zones.region, mesh.zones.beyond, strict=True)
    return [
        *(f"region {name}" for name in regions),
        *(f"boundary '{boundary.name}'" for boundary in problem.boundaries),
        f"the wall of the other outer {FACE[mesh.dim]}s",
        *(f"the contact of {regions[a]} and {regions[b]}" for a, b in pairs),
    ]
