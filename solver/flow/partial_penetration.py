"""What the ends of a screen change in the resistance between a well and its cells.

`well_radius.py` takes the flow near a screen to be radial, as if the screen passed through all the
ground. Beyond its ends the flow also converges along the line, within cells that may be far wider
than that. So here the ground on the screen's line, prolonged both ways, is taken as layers that
reach far out. With s along the line, their modes are

    -(K_along φ')' = λ² K_across φ,    with no flow at the ends.

Each mode spreads from the well as the Bessel function K0(λ r). Its resistance is the head at the
well's face, less the mean head over a disc that stands for the cells. The cells see of φ only its
projection onto the functions that are linear in each. A screen through all the layers has one mode,
with λ = 0, and its resistance is ln(r_e / r) as before.

In unconfined ground the layers end at the water table, so the result is a table by its height.
"""

from typing import NamedTuple

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, reduce
from brinkflow.solver.flow.data import mobility, unconfined_subcells, upward
from brinkflow.solver.sampling.points import cut_line
from brinkflow.solver.sampling.sampler import Sampler

#: The distances from each end of the screen at which the layers are cut into slices, in screens.
_GRADING = 2.0 ** np.arange(-7, 20, 0.5)
#: No slice is thinner than this.
_THINNEST = 2.0**-9
#: The heights of the water table in a `PenetrationTable` are at most so many.
_HEIGHTS = 24
#: The radius of a disc, over the geometric mean distance between its points.
_DISC = np.exp(0.25)
#: A mode whose λ times the disc's radius is below this counts as one with λ = 0.
_LEAST_DECAY = 1e-3


class Layers(NamedTuple):
    """The unbroken ground on a screen's line. The screen reaches from s = 0 to 1.

    Attributes:
        edges: The s between the layers; shape (layers + 1,).
        across, along: The conductivities across the line and along it.
        cell: For each layer, a number that it shares with the others in its primal cell.
        length, rise: The screen's length, and the height of its end above its start.
    """

    edges: Floats
    across: Floats
    along: Floats
    is_unconfined: Flags
    cell: Ints
    length: float
    rise: float


class PenetrationTable(NamedTuple):
    """What is to be added to the segments' radial resistances.

    Attributes:
        heights: Those of the water table above the screen's start, rising.
        resistances: Shape (heights, segments).
    """

    heights: Floats
    resistances: Floats

    @classmethod
    def of_nothing(cls, segments: int) -> "PenetrationTable":
        return cls(np.zeros(1), np.zeros((1, segments)))

    def at(self, heights: Floats) -> tuple[Floats, Floats]:
        """Each segment's value under a water table of its own, and the derivative by its height."""
        if len(self.heights) == 1:
            return self.resistances[0], np.zeros(len(heights))
        within = heights.clip(self.heights[0], self.heights[-1])
        row = np.searchsorted(self.heights[1:-1], within)
        low, high = (self.resistances[each, np.arange(len(row))] for each in (row, row + 1))
        slope = (high - low) / np.diff(self.heights)[row]
        return low + slope * (within - self.heights[row]), slope * (within == heights)


def layers_along(problem: Problem, sampler: Sampler, ends: Floats, inside: float) -> Layers:
    """Those of the screen between `ends`, around the ground at s = `inside`. Collective."""
    mesh = sampler.mesh
    span = ends[1] - ends[0]
    length = float(np.linalg.norm(span))
    reach = np.ptp(mesh.box, axis=0) @ abs(span) / length**2
    line = cut_line(mesh, ends[0] + np.outer([-reach, reach], span), key=None)
    subcells = line.subcells
    with collective(mesh.comm):
        across = mobility(sampler, subcells, 1.0, span)
        K = tensor_arrays.square(sampler.at_centroids("conductivity", subcells))
    along = span @ K @ span / length**2
    centres = (mesh.x[subcells, 0] - ends[0]) @ span / length**2
    of_subcells = np.array([across, along, unconfined_subcells(problem, mesh)[subcells], centres])
    volume = mesh.volume[subcells] * ~mesh.brinkman[subcells]
    sums = reduce(mesh.comm, np.vstack([of_subcells * volume, volume]) @ line.touches)
    edges = reach * (2 * np.r_[0, np.cumsum(line.lengths)] - 1)
    is_ground = sums[-1] > line.volumes / 2
    body = np.cumsum(~is_ground)
    nearest = np.where(is_ground, abs(reach * (2 * line.middles - 1) - inside), np.inf).argmin()
    [own] = np.nonzero(is_ground & (body == body[nearest]))
    across, along, unconfined, centres = sums[:-1, own] / sums[-1, own]
    cell = np.r_[0, np.cumsum(abs(np.diff(centres)) > _THINNEST)]
    edges = edges[own[0] : own[-1] + 2]
    return Layers(edges, across, along, unconfined > 0.5, cell, length, span @ upward(problem))


def penetration_table(
    layers: Layers, fractions: Floats, radius: float, equivalent_radii: Floats
) -> PenetrationTable:
    """The table of a screen that has ground all around it.

    Args:
        fractions: The s at which its segments begin and end.
        equivalent_radii: Each segment's r_e; see `well_radius.py`.
    """
    edges = _slices(layers, fractions)
    middles = (edges[1:] + edges[:-1]) / 2
    layer = np.searchsorted(layers.edges, middles) - 1
    radii = np.maximum(equivalent_radii, radius)[:, None]

    def integral(density: Floats, to: Floats) -> Floats:
        sums = np.r_[0, np.cumsum(density * np.diff(layers.edges))]
        return layers.length * np.interp(to, layers.edges, sums)

    transmissivity = np.diff(integral(layers.across, edges))
    conductance = 1 / np.diff(integral(1 / layers.along, middles))
    is_in = (fractions[:-1, None] < middles) & (middles < fractions[1:, None])
    of_segments = is_in @ transmissivity

    # A slice is wet if the water table is at its top.
    tops = np.maximum(edges[1:] * layers.rise, edges[:-1] * layers.rise)
    tops[~layers.is_unconfined[layer]] = -np.inf
    heights = np.unique(tops[tops >= tops[is_in.any(axis=0)].min(initial=np.inf)])
    heights = heights[np.isfinite(heights)]
    if len(heights) > _HEIGHTS:
        heights = heights[np.linspace(0, len(heights) - 1, _HEIGHTS).round().astype(int)]
    elif not len(heights):
        heights = np.zeros(1)

    resistances = np.zeros((len(heights), len(of_segments)))
    for row, height in zip(resistances, heights, strict=True):
        is_wet = tops <= height
        decay, modes = _modes(transmissivity, conductance * (is_wet[1:] & is_wet[:-1]))
        weights = is_in * is_wet * transmissivity  # by segment and slice, as the rate is shared
        whole = weights @ modes
        seen = weights @ _projected(modes, transmissivity * is_wet, middles, layers.cell[layer])
        at_face, over_disc = _heads_of_modes(decay, radius, _DISC * radii)
        heads = (whole * (at_face - np.log(radii / radius))) @ whole.sum(axis=0)
        heads -= (seen * over_disc) @ seen.sum(axis=0)
        divisor = 2 * np.pi * weights.sum(axis=1) * of_segments
        np.divide(heads, divisor, out=row, where=divisor > 0)
    return PenetrationTable(heights, resistances)


def _slices(layers: Layers, fractions: Floats) -> Floats:
    """The edges of the finite volumes on which the modes are found."""
    low, high = layers.edges[[0, -1]]
    edges = np.array([low, high])
    graded = np.r_[-_GRADING, _GRADING[_GRADING < 0.5]]
    for wanted in fractions, layers.edges, graded, 1 - graded:
        wanted = np.sort(wanted[(low < wanted) & (wanted < high)])
        is_apart = abs(wanted[:, None] - edges).min(axis=1) > _THINNEST
        is_apart &= np.diff(wanted, prepend=-np.inf) > _THINNEST
        edges = np.r_[edges, wanted[is_apart]]
    return np.sort(edges)


def _modes(transmissivity: Floats, conductance: Floats) -> tuple[Floats, Floats]:
    """λ, and φ as columns that are orthonormal in the slices' transmissivities."""
    from scipy.linalg import eigh_tridiagonal

    root = np.sqrt(transmissivity)
    diagonal = (np.r_[conductance, 0] + np.r_[0, conductance]) / transmissivity
    squares, vectors = eigh_tridiagonal(diagonal, -conductance / (root[1:] * root[:-1]))
    return np.sqrt(squares.clip(0)), vectors / root[:, None]


def _projected(functions: Floats, weights: Floats, s: Floats, cell: Ints) -> Floats:
    """The weighted L2 projection onto what is linear in each cell, of functions of shape (slices,
    functions)."""
    is_in = cell[:, None] == np.unique(cell[weights > 0])
    centres = (weights * s) @ is_in / (weights @ is_in)
    offsets = is_in * (s[:, None] - centres)
    basis = np.hstack([is_in, offsets[:, weights @ offsets**2 > _THINNEST**4 * (weights @ is_in)]])
    return basis / (weights @ basis**2) @ ((basis.T * weights) @ functions)


def _heads_of_modes(decay: Floats, radius: float, disc: Floats) -> tuple[Floats, Floats]:
    """2π times each mode's head for a rate and a transmissivity of 1: at the face of a well, and
    as a mean over a disc that takes the rate. `disc` has radii of shape (segments, 1)."""
    from scipy.special import i1e, k0e, k1e

    x = np.maximum(decay * disc, _LEAST_DECAY)
    at_face = x * radius / disc
    return k0e(at_face) / (at_face * k1e(at_face)), 2 * (1 - 2 * i1e(x) * k1e(x)) / x**2
