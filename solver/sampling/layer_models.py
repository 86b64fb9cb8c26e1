"""The choice of a model for each cell that holds layers. `laminates.py` describes the models.

The choice rests on the layers' normals in the cell, and on the conductivity along a line across
them. The *host* is the material that prevails on that line. A *fracture* is a thin layer that
conducts better than the host, and a *barrier* one that conducts worse. Per rank.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.solver.sampling.conductivity import FineConductivity
from brinkflow.solver.sampling.layer_integrals import LayerIntegrals
from brinkflow.solver.sampling.layer_surfaces import Surface
from brinkflow.solver.sampling.line_samples import LineSamples

#: Normals agree if the mean of n nᵀ has an eigenvalue above this fraction of its trace. They then
#: lie within about 30° of their mean.
_ALIGNED = 0.9
#: The host's conductivity is this quantile of that on the line.
_HOST_QUANTILE = 0.66
#: A fracture conducts at least so many times better than its host.
_FRACTURE_CONTRAST = 4.0
#: A layer is thin up to this many widths of a cell.
_THIN = 4.1
#: More layers than this, within a width of the cell's centre, act as one material.
_FEW = 2
#: Three directions far apart, which in 3D lie in no one plane.
_SKEW_DIRECTIONS = np.array([[0.97, 0.26, 0.41], [-0.71, 0.73, 0.53], [0.23, 0.94, -0.67]])


@dataclass(frozen=True)
class LayerModels:
    """What was found in some cells. Arrays have an entry for each of their subcells.

    Attributes:
        is_laminate: Whether the cell's layers have one common normal.
        tangents: Unit vectors along those layers; shape (rows, dim - 1, dim).
        is_pointwise: Whether K^-1 must be taken as it is, since a laminate would leak.
        has_fracture: Whether the cell holds a fracture.
        host: The host's scalar conductivity.
        fracture_threshold: The scalar conductivity above which a point is in the fracture.
        aperture: The thickness of the thickest fracture near the cell; zero without any.
    """

    is_laminate: Flags
    tangents: Floats
    is_pointwise: Flags
    has_fracture: Flags
    host: Floats
    fracture_threshold: Floats
    aperture: Floats


def choose_models(
    conductivity: FineConductivity,
    rows: Ints,
    surfaces: list[Surface],
    integrals: LayerIntegrals,
    extent: Floats,
    is_staircase: Flags,
) -> LayerModels:
    """Judge the cells that `rows` of a conductivity make up.

    Args:
        extent: For each row, the size of its cell's bounding box; shape (rows, dim).
        is_staircase: For each row, whether a raster's layers there are steps of pixels.
    """
    first, cell = integrals.first, integrals.cell

    # Within the cell: one common normal, or flat layers that intersect, or neither.
    eigenvalues = np.linalg.eigvalsh(integrals.orientations)
    is_aligned = eigenvalues[..., -1] >= _ALIGNED * eigenvalues.sum(axis=-1)
    is_single_graph = np.array([[each.is_graph and not each.is_periodic] for each in surfaces])
    all_are_flat = (is_aligned | is_single_graph).all(axis=0)
    eigenvalues, axes = np.linalg.eigh(integrals.orientations.sum(axis=0))
    is_laminate = eigenvalues[:, -1] > _ALIGNED * eigenvalues.sum(axis=1)
    intersect = ~is_laminate & (all_are_flat | is_staircase)
    is_periodic = np.any([each.crosses[rows] & each.is_periodic for each in surfaces], axis=0)
    is_oblique = np.any([each.crosses[rows] & each.is_oblique for each in surfaces], axis=0)

    # Around the cell, on a line across its layers. These arrays have an entry for each cell.
    extent = extent[first]
    direction = axes[first, :, -1]
    if len(crossed := np.flatnonzero(intersect[first])):
        direction[crossed] = _skew_direction(conductivity, rows[first[crossed]], extent[crossed])
    width = (extent * abs(direction)).sum(axis=1)
    samples = LineSamples(conductivity, rows[first], direction, width)
    host = samples.quantile(_HOST_QUANTILE)
    fracture_threshold = np.sqrt(host * integrals.high[first])
    fractures, aperture = samples.layers_near_cell(samples.k > fracture_threshold[samples.line])
    barrier_threshold = np.sqrt(integrals.high * integrals.low)[first]
    barriers, thickness = samples.layers_near_cell(samples.k < barrier_threshold[samples.line])

    # A fracture joins all faces that it cuts, so those on both sides of a barrier are not taken.
    lower_quantile = samples.quantile(1 - _HOST_QUANTILE)[cell]
    has_barrier = _FRACTURE_CONTRAST**2 * integrals.harmonic < lower_quantile
    has_fracture = integrals.high > _FRACTURE_CONTRAST * host[cell]
    has_fracture &= (is_laminate & ~has_barrier & (fractures <= _FEW)[cell]) | (
        intersect & ~is_periodic
    )

    barriers_are_thin = ((barriers <= _FEW) & (thickness < _THIN))[cell]
    # Of two materials, the resistive one is the minority if A H < G², for the three means of k.
    layers_resist = integrals.arithmetic * integrals.harmonic < integrals.geometric**2
    layers_resist |= barriers_are_thin & (barriers > 0)[cell] & ~is_periodic
    would_leak = np.where(is_staircase, intersect | barriers_are_thin, intersect & layers_resist)
    return LayerModels(
        is_laminate=is_laminate,
        tangents=axes[..., :-1].mT,
        is_pointwise=would_leak & is_oblique,
        has_fracture=has_fracture,
        host=host[cell],
        fracture_threshold=fracture_threshold[cell],
        aperture=(aperture * width)[cell],
    )


def _skew_direction(conductivity: FineConductivity, rows: Ints, extent: Floats) -> Floats:
    """For cells in which layers intersect, a unit vector that runs along none of them.

    One of three skew directions may run along a layer. So this is the one whose line finds the
    median of the three hosts.
    """
    directions = _SKEW_DIRECTIONS[:, None, : extent.shape[1]] * extent
    directions /= np.hypot.reduce(directions, axis=2, keepdims=True)
    hosts = []
    for direction in directions:
        width = (extent * abs(direction)).sum(axis=1)
        hosts.append(LineSamples(conductivity, rows, direction, width).quantile(_HOST_QUANTILE))
    median = np.argsort(hosts, axis=0, kind="stable")[1]
    return directions[median, np.arange(len(rows))]
