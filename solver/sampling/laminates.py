"""The resistance K^-1 within cells that a layer crosses otherwise than along their sides.

One tensor for the whole cell serves where cells are boxes along the layer. Among triangles, or
where the layer dips, the cells that it cuts make a ragged band, and water would pass where that
band is narrow. So there the resistance across the layer is put where the layer is:

    K^-1(x) = B + θ n nᵀ / (n·K(x) n)

B is constant in the cell and holds the resistance along the layer, and n is the layer's normal.
The form gets the projection of this onto P^2k, which stands for it exactly. A flow straight across
plane layers is then exact on any mesh.

Where layers meet, or a raster's steps blur n, water would slip through along B. There K^-1 is taken
as it is. What a thin layer conducts beyond its host is left out of both, for `seams.py`. Per rank.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from brinkflow.casefile.fields import Raster
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.calculus import derivative
from brinkflow.core.expressions.features import LevelSet
from brinkflow.core.expressions.graph import ZERO, Expression, evaluate, walk
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.solver.sampling.composite import Points, add_moments
from brinkflow.solver.sampling.cutting import near_features
from brinkflow.solver.sampling.medium import Medium, size
from brinkflow.solver.sampling.seams import Seams, find_seams
from brinkflow.solver.sampling.sheets import find_sheets
from brinkflow.solver.sampling.upscaling import CellBoxes

#: A surface is flat in a cell if the mean of n nᵀ has an eigenvalue above this. Then its normals
#: lie within about 30° of their mean.
_FLAT = 0.9
#: A seam conducts so many times better than its host, which has this share of the ground around.
_BETTER, _HOST = 4.0, 0.66
#: A layer is thin up to this many widths of a cell. More layers than this, within two such widths,
#: act as one material.
_THIN, _FEW = 4.1, 2
#: Three directions far apart, of which no plane holds all in 3D.
_ASKEW = np.array([[0.97, 0.26, 0.41], [-0.71, 0.73, 0.53], [0.23, 0.94, -0.67]])


@dataclass(frozen=True)
class _Surface:
    """One across which K changes.

    Attributes:
        cuts: Whether it lies in the cell of each row of the medium.
        dyad: n nᵀ at some points of some rows; shape (points, dim, dim).
        repeats: Whether it may lie in a cell many times.
        is_open: Whether it is a height over a plane, which may bend but encloses nothing.
    """

    cuts: Flags
    dyad: Callable[[Points, Ints], Floats]
    repeats: bool = False
    is_open: bool = False


class Laminates:
    """Those of one medium.

    Attributes:
        parts: Some subcells, and the Legendre coefficients of their resistance, or of their drag;
            shape (subcells, terms, entries).
        seams: Those in some of these subcells.
    """

    def __init__(self, medium: Medium) -> None:
        self._medium, mesh = medium, medium.mesh
        self._degree = 2 * medium.simplices.elements.degree
        cells, self._cell = np.unique(mesh.cell[medium.subcells], return_inverse=True)
        self._boxes = CellBoxes(mesh, cells)
        self.parts: list[tuple[Ints, Floats]] = []
        self.seams: list[Seams] = []
        is_left = ~self._boxes.is_filled[self._cell]
        self._dips, self._has_steps, self._are_seams = np.zeros((3, len(is_left)), bool)
        surfaces = self._of_expression(is_left) + self._of_rasters(is_left)
        is_cut = np.any([np.zeros_like(is_left), *(each.cuts for each in surfaces)], axis=0)
        if len(rows := np.flatnonzero(is_cut & (is_left | self._dips))):
            is_left[self._layered(rows, [each for each in surfaces if each.cuts[rows].any()])] = (
                False
            )
        if is_left.any():
            self._along_axes(np.flatnonzero(is_left))

    def _of_expression(self, is_ragged: Flags) -> list[_Surface]:
        """Its jumps; and in cells without any, the level sets of its kinks, peaks and waves."""
        medium, simplices = self._medium, self._medium.simplices
        features = simplices.features(medium.coefficient.components)
        if not (features.oblique or (features and is_ragged.any())):
            return []
        rule = simplices.rule(medium.coefficient, medium.subcells, 0.0, 1)
        known = simplices.known(medium.coefficient, medium.subcells, 0.0)
        cuts = {each.node: flags for each, flags in rule.found_jumps().items()}
        has_jump = simplices.whole_cells(medium.subcells, rule.has_jump(features.level_sets))
        near = near_features(simplices.corners(medium.subcells), features, known)
        cuts = {node: flags & ~has_jump for node, flags in near.items()} | cuts
        levels = {each.node: _level(each) for each in features.level_sets}
        surfaces = []
        for node, level in (levels | {each.node: each.argument for each in features.peaks}).items():
            flags = simplices.whole_cells(medium.subcells, cuts[node])
            gradient = [derivative(level, axis) for axis in AXES[: medium.mesh.dim]]
            repeats = any(
                n.operation in ("sin", "cos", "mod", "floor", "ceil") for n in walk([node])
            )
            surfaces.append(_Surface(flags, partial(_dyad, gradient), repeats, _is_height(level)))
            self._dips |= flags & (node in features.oblique)
        return surfaces

    def _of_rasters(self, is_ragged: Flags) -> list[_Surface]:
        """All their sheets, as one surface."""
        rasters, boxes = self._medium.rasters, self._boxes
        dips = any(_varying_axes(raster) > 1 for raster in rasters)
        if not (dips or (rasters and is_ragged.any())):
            return []
        sheets = find_sheets(
            rasters, boxes.low, boxes.high, self._medium.averages.viscous is not None
        )
        cuts = sheets.structure.any(axis=(1, 2))[self._cell]
        self._dips |= cuts & dips  # also between the steps, or the band would be ragged there
        self._has_steps = sheets.has_steps[self._cell]
        self._are_seams = sheets.are_seams[self._cell]
        return [
            _Surface(cuts, lambda points, rows: sheets.structure[self._cell[rows[points.owner]]])
        ]

    def _layered(self, rows: Ints, surfaces: list[_Surface]) -> Ints:
        """Add the parts for those of some cells whose surfaces are flat, and give their rows.
        Others, such as those with a small disc, are left out."""
        medium = self._medium
        sums = _Sums(medium, rows, surfaces, self._degree)
        values = np.linalg.eigvalsh(sums.structures)
        is_open = np.array([[each.is_open and not each.repeats] for each in surfaces])
        is_flat = ((values[..., -1] >= _FLAT * values.sum(axis=-1)) | is_open).all(axis=0)
        values, axes = np.linalg.eigh(sums.structures.sum(axis=0))
        is_laminate = values[:, -1] > _FLAT * values.sum(axis=1)
        has_steps = self._has_steps[rows]
        repeats = np.any([each.cuts[rows] & each.repeats for each in surfaces], axis=0)
        meet = ~is_laminate & (is_flat | has_steps)

        # What lies around each cell, across its layers.
        first, cell = sums.first, sums.cell
        extent = (self._boxes.high - self._boxes.low)[self._cell[rows[first]]]
        normal, crossed = axes[first, :, -1], np.flatnonzero(meet[first])
        if len(crossed):
            normal[crossed] = self._into_host(rows[first[crossed]], extent[crossed])
        width = (extent * abs(normal)).sum(axis=1)
        around = medium.transects(rows[first], normal, width)
        host = around.quantile(_HOST)
        level = np.sqrt(host * sums.best[first])
        seams, thickness = around.beds(around.size > level[around.owner])
        middle = np.sqrt(sums.best * sums.worst)[first]
        barriers, longest = around.beds(around.size < middle[around.owner])

        has_seam = sums.best > _BETTER * host[cell]
        # Seams on both sides of a barrier must not be joined.
        is_shut = _BETTER**2 * sums.harmonic < around.quantile(1 - _HOST)[cell]
        has_seam &= (is_laminate & ~is_shut & (seams <= _FEW)[cell]) | (meet & ~repeats)
        is_thin = ((barriers <= _FEW) & (longest < _THIN))[cell]
        is_tight = sums.arithmetic * sums.harmonic < sums.geometric**2
        is_tight |= is_thin & (barriers > 0)[cell] & ~repeats
        is_whole = np.where(has_steps, meet | is_thin, meet & is_tight)
        is_whole &= self._dips[rows]

        tangents = axes[..., :-1].mT
        plain = (is_laminate | is_whole) & ~has_seam & ~self._are_seams[rows]
        coefficients = np.where(is_whole[:, None, None], sums.whole, sums.across)
        layered = np.flatnonzero(plain & ~is_whole)
        coefficients[layered, 0] += sums.along_layers(layered, tangents[layered])
        if len(these := np.flatnonzero(has_seam)):
            level, host = level[cell[these]], host[cell[these]]
            rest = _Sums(medium, rows[these], surfaces, self._degree, (level, host))
            flat = np.flatnonzero(is_flat := is_laminate[these])
            coefficients[these] = np.where(is_flat[:, None, None], sums.across[these], rest.whole)
            coefficients[these[flat], 0] += rest.along_layers(flat, tangents[these[flat]])
            excess = sums.mean[these] - rest.mean
            along = tangents[these[flat]].mT @ tangents[these[flat]]
            excess[flat] = along @ (sums.parallel[these[flat]] - rest.parallel[flat]) @ along
            # A slit in a drag conducts by its own width, not by that of its cell.
            slit = (extent.min(axis=1) / np.where(thickness > 0, thickness * width, np.inf)) ** 2
            added = medium.viscous[rows[these]] * (slit[cell[these]] - 1).clip(0)
            volume = sums.volume[these]
            excess *= (volume / (1 + added * sums.best[these]))[:, None, None]
            self.seams.append(find_seams(medium, rows[these], level, excess, volume * rest.removed))
        chosen = plain | has_seam
        self.parts.append((medium.subcells[rows[chosen]], coefficients[chosen]))
        return rows[chosen]

    def _into_host(self, rows: Ints, extent: Floats) -> Floats:
        """For cells in which layers meet, a unit vector that runs along none. One of three may, so
        it is that which finds the middle one of three hosts. `extent` is that of their boxes."""
        ways = _ASKEW[:, None, : extent.shape[1]] * extent
        ways /= np.hypot.reduce(ways, axis=2, keepdims=True)
        lines = (self._medium.transects(rows, way, (extent * abs(way)).sum(axis=1)) for way in ways)
        middle = np.argsort([each.quantile(_HOST) for each in lines], axis=0, kind="stable")[1]
        return ways[middle, np.arange(len(rows))]

    def _along_axes(self, rows: Ints) -> None:
        """Add the parts for cells that are no boxes and have no clear layers. Theirs are taken to
        lie across the axis along which the cell resists most beyond its mean.

        θ is such that the mean resistance in the box around the cell is the cell's own. It is 1
        for layers in series, and next to 0 for an obstacle that the water can go round.
        """
        medium, own, dim = self._medium, np.arange(len(rows)), self._medium.mesh.dim
        averages = medium.averages
        assert averages.plain_means is not None
        tensor = medium.conductivity(averages.coefficients[rows, 0], rows)
        arithmetic, harmonic = np.maximum(
            averages.plain_means[rows].swapaxes(0, 1), medium.floor[rows, None]
        )
        diagonal = tensor_arrays.diagonal(tensor)
        ratios = arithmetic / diagonal
        axis = (ratios >= (1 - 1e-9) * ratios.max(axis=1, keepdims=True)).argmax(axis=1)
        least, mean, most = (1 / each[own, axis] for each in (arithmetic, diagonal, harmonic))
        theta = ((mean - least) / np.where(most > least, most - least, np.inf)).clip(0, 1)

        sums = np.zeros((len(rows), simplex.terms(dim, self._degree), 2))
        for points, K in medium.within(rows, self._degree + 2):
            each = np.arange(len(points.owner))
            across = tensor_arrays.diagonal(K)[each, axis[points.owner]]
            add_moments(sums[..., :1], points, points.legendre(self._degree), 1 / across[:, None])
            add_moments(sums[..., 1:], points, points.legendre(0), np.ones((len(each), 1)))
        theta[sums[:, 0, 1] < 1 - 1e-6] = 0  # a raster has a gap there
        varying = theta[:, None] * sums[..., 0]
        varying[:, 0] += np.where(theta > 0, (1 - theta) * least, mean)

        dyad = tensor_arrays.packed(np.eye(dim)[:, None] * np.eye(dim)[..., None])[axis]
        coefficients = varying[..., None] * dyad[:, None]
        coefficients[:, 0] += tensor_arrays.inverse(tensor) - mean[:, None] * dyad
        coefficients[:, 0] -= medium.viscous[rows, None] * tensor_arrays.identity(dim)
        self.parts.append((medium.subcells[rows], coefficients))


class _Sums:
    """Integrals of K over some whole cells. Arrays have a row for each subcell.

    Args:
        ceiling: Two sizes for each row. K that is above the first is scaled down to the second.

    Attributes:
        first, cell: The first row of each cell, and each row's place in that list.
        whole, across: The Legendre coefficients of K^-1 and of n nᵀ / n·Kn, or of the drags that
            these stand for; shape (rows, terms, entries). The rest is for the row's whole cell.
        structures: For each surface the mean of n nᵀ; shape (surfaces, rows, dim, dim).
        mean, parallel: The means of K, and of its part along the layers; shape (rows, dim, dim).
        arithmetic, geometric, harmonic: Those of its `size`.
        best, worst: The size where it conducts, and where it resists: weighted by K, or by K^-1.
        removed: The mean of the size, counted only where it is above the ceiling.
    """

    def __init__(
        self,
        medium: Medium,
        rows: Ints,
        surfaces: list[_Surface],
        degree: int,
        ceiling: tuple[Floats, Floats] | None = None,
    ) -> None:
        mesh, dim, count = medium.mesh, medium.mesh.dim, len(rows)
        identity, self._viscous = tensor_arrays.identity(dim), medium.viscous[rows]
        placed = np.zeros((count, simplex.terms(dim, degree), 1 + 2 * len(identity)))
        easiest, greatest = np.zeros((count, placed.shape[2])), np.zeros(count)
        dyads = np.zeros((len(surfaces), count, 1, dim**2))
        squares, sizes = np.zeros((count, 1, 3 * dim**2)), np.zeros((count, 1, 7))
        for points, packed in medium.within(rows, degree + 2):
            owner, basis, own = points.owner, points.legendre(degree), size(packed)
            removed = 0 * own
            if ceiling:
                removed = np.where(own > ceiling[0][owner], own, 0)
                packed = packed * np.where(removed > 0, ceiling[1][owner] / own, 1)[:, None]
            K, N = tensor_arrays.square(packed), np.zeros((len(owner), dim, dim))
            for surface, total in zip(surfaces, dyads, strict=True):
                if (cuts := surface.cuts[rows[owner]]).any():
                    dyad = surface.dyad(points, rows) * cuts[:, None, None]
                    add_moments(total, points, basis[:1], dyad.reshape(-1, dim**2))
                    N += dyad
            N[~N.any(axis=(1, 2))] = np.eye(dim)
            viscous = self._viscous[owner, None]
            less = viscous * tensor_arrays.packed(N) / np.einsum("nii->n", N)[:, None]
            N /= np.einsum("nij,nij->n", K, N)[:, None, None]
            one = np.ones((len(owner), 1))
            values = [
                one,
                tensor_arrays.inverse(packed) - viscous * identity,
                tensor_arrays.packed(N) - less,
            ]
            add_moments(placed, points, basis, stacked := np.hstack(values))
            np.maximum.at(greatest, owner, own)
            easiest[owner[own == greatest[owner]]] = stacked[own == greatest[owner]]
            dragged = K @ N
            products = np.concatenate([K, dragged, K - dragged @ K], axis=1)
            add_moments(squares, points, basis[:1], products.reshape(len(owner), -1))
            powers = [one, own, 1 / own, own**2, own**-2, np.log(own), removed]
            add_moments(sizes, points, basis[:1], np.column_stack(powers))

        # A raster's gaps, and what the rule on its pixels misses, are of the easiest material.
        if medium.rasters:
            placed -= (placed[..., :1] - np.eye(placed.shape[1], 1)) * easiest[:, None]
        self.whole, self.across = np.split(placed[..., 1:], 2, axis=2)

        self.cell = medium.simplices.groups(medium.subcells[rows])
        self.first = np.flatnonzero(np.diff(self.cell, prepend=-1))
        volume = mesh.volume[medium.subcells[rows], None]
        self.volume = np.add.reduceat(volume * sizes[:, 0, :1], self.first)[self.cell, 0]

        def mean(sums: Floats) -> Floats:
            return (
                np.add.reduceat(sums[:, 0] * volume, self.first)[self.cell] / self.volume[:, None]
            )

        self.structures = np.array([mean(each).reshape(-1, dim, dim) for each in dyads])
        self.mean, self._dragged, self.parallel = np.split(
            mean(squares).reshape(count, -1, dim), 3, 1
        )
        _, self.arithmetic, inverse, square, inverse_square, logarithm, self.removed = mean(sizes).T
        self.geometric, self.harmonic = np.exp(logarithm), 1 / inverse
        self.best, self.worst = square / self.arithmetic, inverse / inverse_square

    def along_layers(self, rows: Ints, tangents: Floats) -> Floats:
        """B for layers with these tangents, (rows, dim - 1, dim). It is Backus's average: less what
        the flow across drags along, the layers conduct in parallel. Shape (rows, entries)."""
        sliding = tangents @ (np.eye(tangents.shape[2]) - self._dragged[rows])
        parallel = np.linalg.solve(tangents @ self.parallel[rows] @ tangents.mT, sliding)
        viscous = self._viscous[rows, None, None] * tangents.mT @ tangents
        return tensor_arrays.packed(sliding.mT @ parallel - viscous)


def _varying_axes(raster: Raster) -> int:
    """The number of axes along which its values change."""
    values = raster.values
    ranges = (np.fmax.reduce(values, a) - np.fmin.reduce(values, a) for a in range(values.ndim))
    return sum(bool((each > 0).any()) for each in ranges)


def _level(level_set: LevelSet) -> Expression:
    """The function whose level set it is, in the coordinates alone."""
    first, *others = level_set.node.arguments
    return first - others[0] if others and not level_set.is_periodic else first


def _is_height(level: Expression) -> bool:
    """Whether a function, or the one whose magnitude it compares, is linear along some axis."""
    inner = [each.arguments[0] for each in level.arguments if each.operation == "abs"]
    if len(inner) != 1 or level.operation != "-" or all(e.symbols for e in level.arguments):
        inner = [level]
    slopes = [derivative(inner[0], axis) for axis in AXES]
    return any(not slope.symbols and slope is not ZERO for slope in slopes)


def _dyad(gradient: list[Expression], points: Points, _: Ints) -> Floats:
    """n nᵀ for the direction of a gradient, or zero."""
    slopes = evaluate(gradient, points.symbols)
    vector = np.column_stack([np.broadcast_to(each, len(points.owner)) for each in slopes])
    with np.errstate(all="ignore"):
        normal = vector / np.hypot.reduce(vector, axis=1, keepdims=True)
    normal = np.where(np.isfinite(normal), normal, 0)
    return normal[:, None] * normal[..., None]
