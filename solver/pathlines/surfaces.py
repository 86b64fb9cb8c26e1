"""The surfaces from which pathlines start: a boundary, or that around a well's subcells.

Such a surface is a set of facets, on each of which the flux is known at a grid of samples. The grid
is one of equal areas in the unit square, which is mapped onto the facet. In 2D it has one column.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes import topology
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.pathlines.field import WaterField

#: The rows and columns of a facet's samples, by the dimension.
_GRID = {2: (64, 1), 3: (6, 6)}
#: A flux below this share of what the subcell's speed could drive through the facet is rounding.
_ROUNDING = 1e-9
#: A facet with less than this share of the flux is left out, lest rounding decide the order.
_NEGLIGIBLE = 1e-8
#: The bits for each axis in the order of a surface's facets in 3D.
_BITS = 10


@dataclass(frozen=True, eq=False)
class FacetSamples:
    """This rank's part of a surface.

    Attributes:
        subcells, facets: Each facet's subcell, and its number in that.
        corners: Shape (facets, dim, dim).
        reference: The samples' reference points in the subcells; shape (facets, samples, dim).
        outflow: The rate at which water leaves the subcell by each sample's part of the facet.
    """

    subcells: Ints
    facets: Ints
    corners: Floats
    reference: Floats
    outflow: Floats

    @classmethod
    def of(
        cls, mesh: SplitMesh, elements: Elements, field: WaterField, subcells: Ints, facets: Ints
    ) -> "FacetSamples":
        """Per rank."""
        dim = mesh.dim
        on_facet = _sample_points(dim)[:, 1:]
        points = np.array([simplex.on_facet(facet, on_facet) for facet in range(dim + 1)])
        others = np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])
        corners = mesh.x[subcells[:, None], others[facets]]
        _, gradients = topology.barycentric(mesh.x[subcells], mesh.x[subcells, 0])
        normal = -dim * mesh.volume[subcells, None] * gradients[np.arange(len(facets)), facets]
        velocity = field.velocity[subcells]
        basis = np.array([elements.basis(each) for each in points])
        outflow = np.einsum("nt,npt->np", np.einsum("nd,ndt->nt", normal, velocity), basis[facets])
        possible = np.linalg.norm(normal, axis=1) * abs(velocity).max(axis=(1, 2), initial=0)
        outflow[abs(outflow) <= _ROUNDING * possible[:, None]] = 0
        outflow[(facets == 0) & field.is_wall[subcells]] = 0
        return cls(subcells, facets, corners, points[facets], outflow / len(on_facet))

    @property
    def points(self) -> Floats:
        """The samples' places; shape (facets, samples, dim)."""
        return _sample_points(self.corners.shape[2]) @ self.corners


@dataclass(frozen=True, eq=False)
class Surface:
    """The facets that pass some of a flow, in an order that keeps neighbours together. It is the
    same on all ranks, and on any number of them.

    Attributes:
        corners: Shape (facets, dim, dim).
        flux: That for which pathlines are to stand; shape (facets, rows, columns).
    """

    corners: Floats
    flux: Floats

    @classmethod
    def gathered(cls, mesh: SplitMesh, samples: FacetSamples, flux: Floats) -> "Surface":
        """`flux` has shape (facets, samples). Collective."""
        used = flux.any(axis=1)
        names = (mesh.dim + 1) * mesh.file_row[samples.subcells] + samples.facets
        names, corners, flux = (
            np.concatenate(mesh.comm.allgather(each[used]))
            for each in (names, samples.corners, flux)
        )
        by_name = np.argsort(names)
        by_name = by_name[flux.sum(axis=1)[by_name] > _NEGLIGIBLE * flux.sum()]
        corners, flux = corners[by_name], flux[by_name].reshape(-1, *_GRID[mesh.dim])
        if not len(corners):
            return cls(corners, flux)
        if mesh.dim == 3:
            keys: Floats | Ints = _morton_keys(corners.mean(axis=1))
        else:
            keys, is_clockwise = _angles(corners)
            corners[is_clockwise] = corners[is_clockwise, ::-1]
            flux[is_clockwise] = flux[is_clockwise, ::-1]
        order = np.argsort(keys, kind="stable")
        return cls(corners[order], flux[order])

    def points(self, first: Floats, second: Floats) -> Floats:
        """The images of points of the unit square, under a map that gives equal areas equal fluxes;
        shape (points, dim)."""
        _, rows, columns = self.flux.shape
        flux = self.flux.reshape(-1, columns)
        sums = np.cumsum(flux.sum(axis=1))
        strip = np.searchsorted(sums, first * sums[-1])
        in_strip = np.cumsum(flux[strip], axis=1)
        along = 1 - (sums[strip] - first * sums[-1]) / in_strip[:, -1]
        across = (second[:, None] * in_strip[:, -1:] - in_strip + flux[strip]).clip(0, flux[strip])
        is_past = in_strip <= second[:, None] * in_strip[:, -1:]
        across = np.divide(across, flux[strip], out=1.0 * is_past, where=flux[strip] > 0)
        facet, row = np.divmod(strip, rows)
        corners = self.corners[facet]
        weights = _on_facet(corners.shape[2], (row + along.clip(0, 1)) / rows, across.mean(axis=1))
        return corners[:, 0] + np.einsum("nv,nvd->nd", weights, corners - corners[:, :1])


def boundary_surface(
    mesh: SplitMesh, elements: Elements, field: WaterField, boundary: int, direction: int
) -> Surface:
    """The part of a boundary by which water enters; against the flow, by which it leaves.
    Collective."""
    subcells = np.flatnonzero(mesh.boundary == boundary)
    samples = FacetSamples.of(mesh, elements, field, subcells, np.zeros_like(subcells))
    return Surface.gathered(mesh, samples, (-direction * samples.outflow).clip(0))


def _on_facet(dim: int, first: Floats, second: Floats) -> Floats:
    """The barycentric coordinates on a facet of points of the unit square; shape (points, dim)."""
    if dim == 2:
        return np.column_stack([1 - first, first])
    root = np.sqrt(first)
    return np.column_stack([1 - root, root * (1 - second), root * second])


def _sample_points(dim: int) -> Floats:
    """The barycentric coordinates of a facet's samples; shape (samples, dim)."""
    rows, columns = _GRID[dim]
    row, column = np.divmod(np.arange(rows * columns), columns)
    return _on_facet(dim, (row + 0.5) / rows, (column + 0.5) / columns)


def _angles(ends: Floats) -> tuple[Floats, Flags]:
    """The angle of each edge about a point from which most curves are seen in order; and whether it
    runs clockwise about that. The point is a closed curve's middle, and beside a straight one."""
    offsets = ends - ends.mean(axis=(0, 1))
    lengths, axes = np.linalg.svd(offsets.reshape(-1, 2), full_matrices=False)[1:]
    if lengths[1] < 0.1 * lengths[0]:
        offsets = offsets + 10 * abs(offsets).max() * axes[1]
    (x0, y0), (x1, y1) = offsets.transpose(1, 2, 0)
    angles = np.arctan2(y0 + y1, x0 + x1)
    rising = np.sort(angles)
    after_widest_gap = rising[np.diff(rising, prepend=rising[-1] - 2 * np.pi).argmax()]
    return (angles - after_widest_gap) % (2 * np.pi), x0 * y1 < x1 * y0


def _morton_keys(points: Floats) -> Ints:
    """Keys along a curve that fills the points' bounding box."""
    extent = np.ptp(points, axis=0)
    scaled = (points - points.min(axis=0)) / np.maximum(extent, 1e-6 * extent.max()).clip(1e-300)
    grid = (scaled * (2**_BITS - 1)).astype(np.int64)
    bits = np.arange(_BITS)
    return ((grid[..., None] >> bits & 1) << 3 * bits + np.arange(3)[:, None]).sum(axis=(1, 2))
