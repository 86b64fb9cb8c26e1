"""What stands for a quantity in the cells, or on the faces, where it is finer than the mesh.

A subcell is *rough* if the quantity jumps within it, if a raster has several values in its cell, or
if the usual rule misses a peak or a kink there. `casefile/averaging.py` says how each quantity is
then averaged. Elsewhere it is evaluated at points. Per rank.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.calculus import Terms, functions_of_time, separate
from brinkflow.casefile.errors import naming
from brinkflow.casefile.expression import ONE, Expression, evaluate
from brinkflow.casefile.features import Features, features_of, is_spatial
from brinkflow.casefile.fields import RandomField, Raster, averaged_rasters
from brinkflow.casefile.quantity import FINITE, Averaging, Kind, Quantity
from brinkflow.casefile.tensors import AXES, inverse, times
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common import tensors
from brinkflow.solver.common.blocks import batches
from brinkflow.solver.common.composite import CompositeRule, Points, add_moments
from brinkflow.solver.common.cutting import Known, may_be_rough, rows_of
from brinkflow.solver.common.pixels import PixelGrid
from brinkflow.solver.common.upscaling import CellBoxes, upscaled

#: A rule that is out by this share of a subcell's integral has missed a peak or a kink.
_MISSED = 1e-3
#: Enough for the stages of a step.
_TIMES_KEPT = 8


@dataclass(frozen=True)
class Averages:
    """A quantity on its rough subcells, or on their primal faces.

    Attributes:
        subcells: In rising order.
        coefficients: Against Legendre polynomials; shape (subcells, terms, components).
        degree: That of those polynomials.
        extremes, places: The quantity where each component is least and where it is greatest,
            (subcells, 2 components, components); and those points, (subcells, 2 components, dim).
            Only a projection has them.
        plain_means: For a conductivity, the arithmetic and the harmonic means of its diagonal in
            the box around the cell; shape (subcells, 2, dim).
    """

    subcells: Ints
    coefficients: Floats
    degree: int = 0
    extremes: Floats | None = None
    places: Floats | None = None
    plain_means: Floats | None = None

    def among(self, subcells: Ints) -> tuple[Ints, Ints]:
        """The positions of the rough ones among some subcells, and their rows here."""
        rows = np.searchsorted(self.subcells, subcells).clip(max=len(self.subcells) - 1)
        positions = np.flatnonzero(self.subcells[rows] == subcells)
        return positions, rows[positions]

    def at(self, rows: Ints | slice, points: Floats) -> Floats:
        """Values at reference points (p, m); shape (rows, p, components)."""
        if self.degree == 0:
            return self.coefficients[rows].repeat(len(points), axis=1)
        return simplex.legendre(self.degree, points).T @ self.coefficients[rows]

    def times(self, matrix: Floats) -> "Averages":
        """With the components combined by a matrix."""
        extremes = None if self.extremes is None else self.extremes @ matrix
        return replace(self, coefficients=self.coefficients @ matrix, extremes=extremes)


class Simplices:
    """Some subcells, or their primal faces, on which quantities are averaged.

    Args:
        subcells: In rising order. Unless `on_face`, they make up whole cells.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements, subcells: Ints, on_face: bool) -> None:
        self.mesh = mesh
        self.elements = elements
        self.subcells = subcells
        self.on_face = on_face
        self._kept: dict[Quantity, dict[Hashable, Averages | None]] = {}
        self._features: dict[tuple[Expression, ...], Features] = {}
        self._terms: dict[Quantity, list[Terms | None]] = {}

    def averages(self, quantity: Quantity, time: float) -> Averages | None:
        """None if no subcell is rough. What has been found is kept, for the last few times."""
        averaging = quantity.averaging
        if averaging is None or not len(self.subcells):
            return None
        if averaging.kind == Kind.DARCY_FORCE:
            return self._darcy_force(quantity, time)
        if "t" in quantity.symbols and (separated := self._separated(quantity, time)):
            of_place, factors = separated
            found = self.averages(of_place, time)
            return found.times(factors) if found else None
        kept = self._kept.setdefault(quantity, {})
        of_time = functions_of_time([*quantity.components, averaging.density])
        key = tuple(map(float, evaluate(of_time, {"t": time})))
        if key not in kept:
            if len(kept) == _TIMES_KEPT:
                del kept[next(iter(kept))]
            kept[key] = self._averaged(quantity, time)
        return kept[key]

    def features(self, roots: tuple[Expression, ...]) -> Features:
        """As `features_of`, found once."""
        if roots not in self._features:
            self._features[roots] = features_of(roots, self.mesh.dim)
        return self._features[roots]

    def rule(self, quantity: Quantity, subcells: Ints, time: float, degree: int) -> CompositeRule:
        """One that is exact to a degree between the jumps of a quantity, on whole cells."""
        pixels = self._pixels(quantity)
        return CompositeRule(
            self._corners(subcells),
            self.features(quantity.components),
            self.known(quantity, subcells, time),
            degree,
            pixels,
            self._pixelated(pixels, subcells)[0],
        )

    def boxes(
        self, quantity: Quantity, subcells: Ints, time: float
    ) -> tuple[Flags, Iterator[Points]]:
        """A quicker rule for a quantity without coordinates, in the cells that are boxes.

        Gives their subcells, and points that each belong to the first subcell of a cell and stand
        for the part of a pixel in that whole cell.
        """
        mesh, pixels = self.mesh, self._pixels(quantity)
        is_box = self._pixelated(pixels, subcells)[1] & (not is_spatial(quantity.symbols))
        first = np.flatnonzero(is_box & (subcells == mesh.start[mesh.cell[subcells]]))

        def points() -> Iterator[Points]:
            boxes = CellBoxes(mesh, mesh.cell[subcells[first]])
            known = self.known(quantity, subcells[first], time)
            volumes = (boxes.high - boxes.low).prod(axis=1) / mesh.volume[subcells[first]]
            for box, share, centres in pixels.within_boxes(boxes.low, boxes.high):
                values = {raster: raster.nearest(list(centres)) for raster in pixels.rasters}
                symbols = rows_of(known, box) | _coordinates(centres.T) | dict(values.items())
                kept = np.flatnonzero(np.isfinite(list(values.values())).all(axis=0))
                reference = np.zeros((len(kept), mesh.dim))
                weights = (share * volumes[box])[kept]
                yield Points(first[box[kept]], reference, weights, rows_of(symbols, kept))

        return is_box, points() if len(first) else iter(())

    def known(self, quantity: Quantity, subcells: Ints, time: float) -> Known:
        """The symbols of a quantity other than the coordinates; rasters at the cells' centres."""
        mesh = self.mesh
        known: dict[Hashable, Any] = {"t": time}
        for name in quantity.symbols:
            if isinstance(name, Raster):
                with naming(key=quantity.key):
                    known[name] = name.sample(mesh.x[subcells, 0])
            elif isinstance(name, RandomField):
                known[name] = name.sample(mesh.primal.root[mesh.cell[subcells]])
            elif name in ("nx", "ny", "nz"):
                known[name] = mesh.normal[subcells, AXES.index(name[1])]
        return known

    def _darcy_force(self, force: Quantity, time: float) -> Averages | None:
        assert force.averaging is not None
        [conductivity], mean = force.averaging.factors, Averaging(Kind.MEAN, is_fine=True)
        found = self.averages(replace(force, averaging=mean), time)
        ground = self.averages(conductivity, time)
        if found is None or ground is None:
            return found
        entries = times(inverse(conductivity.components), force.components)
        if not (gradient := self.averages(Quantity(force.key, tuple(entries), FINITE, mean), time)):
            return found
        both = reduce(np.intersect1d, [each.subcells for each in (found, ground, gradient)])
        tensor, vector = (each.coefficients[each.among(both)[1]] for each in (ground, gradient))
        coefficients = found.coefficients.copy()
        coefficients[found.among(both)[1]] = tensors.times(tensor, vector)
        return replace(found, coefficients=coefficients)

    def _separated(self, quantity: Quantity, time: float) -> tuple[Quantity, Floats] | None:
        """For sums of g(t) h(x), all the h as one quantity, and the matrix (h, components) of the
        g at a time."""
        if quantity not in self._terms:
            self._terms[quantity] = [separate(each) for each in quantity.components]
        sums = [terms for terms in self._terms[quantity] if terms is not None]
        if len(sums) < len(quantity.components):
            return None
        of_place = tuple(h for terms in sums for h in terms.values())
        factors = np.zeros((len(of_place), len(sums)))
        columns = np.repeat(np.arange(len(sums)), [len(terms) for terms in sums])
        of_time = [g for terms in sums for g in terms]
        factors[np.arange(len(of_place)), columns] = evaluate(of_time, {"t": time})
        is_finite = np.isfinite(factors).all()
        return (replace(quantity, components=of_place), factors) if is_finite else None

    def _averaged(self, quantity: Quantity, time: float) -> Averages | None:
        averaging, subcells = quantity.averaging, self.subcells
        assert averaging is not None
        features = self.features(quantity.components)
        pixelated, is_box = self._pixelated(self._pixels(quantity), subcells)
        suspects = np.zeros(len(subcells), bool)
        if features:
            known = self.known(quantity, subcells, time)
            suspects = may_be_rough(self._corners(subcells), features, known)
        weighted = np.zeros(len(subcells), bool)
        if is_spatial(quantity.symbols) or suspects.any() or pixelated.any():
            for factor in averaging.factors:
                if found := self.averages(factor, time):
                    weighted[np.searchsorted(subcells, found.subcells)] = True
        chosen = suspects | pixelated | (weighted & is_spatial(quantity.symbols))
        chosen = self._whole_cells(subcells, chosen)
        if averaging.kind in (Kind.CONDUCTIVITY, Kind.RESISTANCE):
            return self._upscaled(quantity, chosen, pixelated & is_box, suspects)
        if not chosen.any():
            return None

        subcells, weighted = subcells[chosen], weighted[chosen]
        is_projected = averaging.kind == Kind.PROJECTION
        sums = _Sums(self, quantity, subcells, time, self.elements.degree * is_projected)
        is_rough = sums.has_jump | self._missed(quantity, sums, suspects[chosen], time)
        has_pixels = sums.has_pixels(self._groups(subcells))
        is_mean = has_pixels | weighted | (is_rough & (not is_projected))
        is_mean = self._whole_cells(subcells, is_mean)
        coefficients = sums.projection()
        coefficients[is_mean] = 0
        coefficients[is_mean, 0] = sums.means(self._groups(subcells))[is_mean]
        if not (rough := is_mean | is_rough).any():
            return None
        if not is_projected:
            return Averages(subcells[rough], coefficients[rough])
        extremes, places = np.split(sums.extremes[rough], [len(quantity.components)], axis=2)
        return Averages(subcells[rough], coefficients[rough], sums.degree, extremes, places)

    def _upscaled(
        self, quantity: Quantity, chosen: Flags, is_rough: Flags, suspects: Flags
    ) -> Averages | None:
        """A conductivity or a drag. Some of the `chosen` subcells are known to be rough."""
        mesh, averaging = self.mesh, quantity.averaging
        assert averaging is not None
        if (doubtful := chosen & ~is_rough).any():
            subcells = self.subcells[doubtful]
            plain = replace(quantity, averaging=replace(averaging, density=ONE))
            sums = _Sums(self, plain, subcells, 0.0, 0)
            found = sums.has_jump | sums.has_pixels(self._groups(subcells))
            found |= self._missed(plain, sums, suspects[doubtful], 0.0)
            is_rough[doubtful] = self._whole_cells(subcells, found)
        if not is_rough.any():
            return None
        subcells = self.subcells[is_rough]
        cells, of_subcell = np.unique(mesh.cell[subcells], return_inverse=True)
        first, viscosity = mesh.start[cells], None
        if averaging.kind == Kind.RESISTANCE:
            fluid = Quantity(quantity.key, (averaging.density,))
            symbols = {**self.known(fluid, first, 0.0), **_coordinates(mesh.x[first, 0])}
            viscosity = np.broadcast_to(fluid.evaluate(symbols)[..., 0], len(cells))
        known, pixels = self.known(quantity, first, 0.0), self._pixels(quantity)
        tensor, means = upscaled(quantity, CellBoxes(mesh, cells), known, pixels, viscosity)
        return Averages(subcells, tensor[of_subcell, None], plain_means=means[of_subcell])

    def _missed(self, quantity: Quantity, sums: "_Sums", suspects: Flags, time: float) -> Flags:
        """Whether the rule that the quantity would get misses its integral in each subcell."""
        elements, missed = self.elements, np.zeros(len(suspects), bool)
        assert quantity.averaging is not None
        degree = elements.fine_degree if quantity.averaging.is_fine else elements.material_degree
        points, weights = (elements.face_rule if self.on_face else elements.cell_rule)(degree)
        rows = np.flatnonzero(suspects & ~sums.has_jump)
        for batch in batches(len(rows), 16 * len(points)):
            subcells = sums.subcells[rows[batch]]
            x = self._corners(subcells)
            places = x[:, :1] + points @ (x[:, 1:] - x[:, :1])
            symbols = rows_of(self.known(quantity, subcells, time), (slice(None), None))
            values = _compared(quantity, quantity.evaluate(symbols | _coordinates(places)))
            means, sizes = sums.plain_means(rows[batch])
            missed[rows[batch]] = (abs(weights @ values - means) > _MISSED * sizes).any(axis=1)
        return missed

    def _corners(self, subcells: Ints) -> Floats:
        return self.mesh.x[subcells, int(self.on_face) :]

    def _pixels(self, quantity: Quantity) -> PixelGrid:
        rasters = [] if self.on_face else averaged_rasters(quantity.components)
        return PixelGrid(rasters, self.mesh.dim)

    def _pixelated(self, pixels: PixelGrid, subcells: Ints) -> tuple[Flags, Flags]:
        """For each subcell, whether the box around its cell meets several pixels, and if there
        are rasters, whether the cell is that box."""
        if not (pixels.rasters and len(subcells)):
            return np.zeros(len(subcells), bool), np.zeros(len(subcells), bool)
        groups = self._groups(subcells)
        boxes = CellBoxes(self.mesh, self.mesh.cell[subcells[np.diff(groups, prepend=-1) > 0]])
        first, last = pixels.covering(boxes.low, boxes.high)
        return (last - first > 1).any(axis=1)[groups], boxes.is_filled[groups]

    def _groups(self, subcells: Ints) -> Ints:
        """Numbers from 0 for the cells of some subcells, or for their faces."""
        owners = subcells if self.on_face else self.mesh.cell[subcells]
        return np.cumsum(np.diff(owners, prepend=-1) > 0) - 1

    def _whole_cells(self, subcells: Ints, flags: Flags) -> Flags:
        """Flags for some subcells, spread over their cells."""
        groups = self._groups(subcells)
        return np.bincount(groups, flags)[groups] > 0


class _Sums:
    """The integrals and extremes of a quantity on some subcells, by a composite rule.

    Attributes:
        has_jump: Whether one of its own jumps lies within each subcell.
        extremes: The quantity and the coordinates, where each component is least and greatest;
            shape (subcells, 2 components, components + dim). Only with a `degree` above 0.
    """

    def __init__(
        self, simplices: Simplices, quantity: Quantity, subcells: Ints, time: float, degree: int
    ) -> None:
        mesh, averaging = simplices.mesh, quantity.averaging
        assert averaging is not None
        self.subcells = subcells
        self.degree = degree
        self._quantity = quantity
        self._density = averaging.density
        self._rasters: list[Raster] = averaged_rasters(quantity.components)
        self._size = (mesh.area if simplices.on_face else mesh.volume)[subcells]
        count, width = len(subcells), len(quantity.components)
        terms = simplex.terms(mesh.dim - simplices.on_face, degree)
        # The moments of 1 and the quantity; of the density; the integrals of density times
        # quantity; and those of what `_compared` gives, and of its magnitude.
        self._moments = np.zeros((count, terms, 1 + width))
        self._weights = np.zeros((count, terms, 1))
        self._products = np.zeros((count, 1, width))
        compared = _compared(quantity, np.ones((0, width))).shape[1]
        self._plain = np.zeros((count, 1, 2 * compared))
        self._reach = np.full((2 * (width + len(self._rasters)), count), -np.inf)
        self.extremes = np.zeros((count, 2 * width, width + mesh.dim) if degree else 0)

        both = Quantity(quantity.key, (*quantity.components, self._density))
        own = simplices.features(quantity.components)
        is_box, in_boxes = simplices.boxes(both, subcells, time)
        for points in in_boxes:
            self._add(points, False)
        if degree:
            first = subcells.searchsorted(mesh.start[mesh.cell[subcells[is_box]]])
            self.extremes[is_box] = self.extremes[first]
        rows = np.flatnonzero(~is_box)
        exact_to = max(simplices.elements.material_degree, 5)
        rule = simplices.rule(both, subcells[rows], time, exact_to)
        for points in rule:
            self._add(replace(points, owner=rows[points.owner]), bool(own))
        self.has_jump = np.zeros(count, bool)
        self.has_jump[rows] = rule.has_jump(own.level_sets)

    def has_pixels(self, groups: Ints) -> Flags:
        """Whether one of its rasters has several values in each subcell's group."""
        low, high = self._range(groups)
        return (low < high)[:, len(self._quantity.components) :].any(axis=1)

    def plain_means(self, rows: Ints) -> list[Floats]:
        """Those of what `_compared` gives, and of its magnitude."""
        return np.split(self._plain[rows, 0] / self._moments[rows, 0, :1], 2, axis=1)

    def means(self, groups: Ints) -> Floats:
        """For each subcell, its group's mean, weighted by the density if there is any; shape
        (subcells, components)."""
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        plain, weights, products = (
            np.add.reduceat(sums[:, 0] * self._size[:, None], starts)
            for sums in (self._moments, self._weights, self._products)
        )
        with np.errstate(all="ignore"):
            means = np.where(weights > 0, products / weights, plain[:, 1:] / plain[:, :1])
        low, high = (each[:, : means.shape[1]] for each in self._range(groups))
        return np.clip(means[groups], low, high)

    def projection(self) -> Floats:
        """Its Legendre coefficients, with the constant that keeps the density's product."""
        coefficients = self._moments[..., 1:].copy()
        with np.errstate(all="ignore"):
            lacking = self._products[:, 0] - (self._weights * coefficients).sum(axis=1)
            coefficients[:, 0] += np.where(
                self._weights[:, 0] > 0, lacking / self._weights[:, 0], 0
            )
        return coefficients

    def _range(self, groups: Ints) -> tuple[Floats, Floats]:
        """The least and greatest of the components, then of the rasters, in each one's group."""
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        low, high = np.split(np.maximum.reduceat(self._reach.T, starts)[groups], 2, axis=1)
        return -low, high

    def _add(self, points: Points, has_features: bool) -> None:
        count, width = len(points.owner), len(self._quantity.components)
        values = np.broadcast_to(self._quantity.evaluate(points.symbols), (count, width))
        density = np.broadcast_to(evaluate([self._density], points.symbols)[0], count)[:, None]
        basis = points.legendre(self.degree * has_features)  # or else only its mean is of use
        with_one = np.column_stack([np.ones(count), values])
        add_moments(self._moments, points, basis, with_one)
        add_moments(self._weights, points, basis, density)
        add_moments(self._products, points, basis[:1], density * values)
        if has_features:
            compared = _compared(self._quantity, values)
            add_moments(self._plain, points, basis[:1], np.hstack([compared, abs(compared)]))

        columns = [*values.T, *(points.symbols[raster] for raster in self._rasters)]
        for index, (reach, column) in enumerate(
            zip(self._reach, [*(-each for each in columns), *columns], strict=True)
        ):
            np.maximum.at(reach, points.owner, column)
            end, component = divmod(index, len(columns))
            if self.degree and component < width:
                hits = np.flatnonzero(column == reach[points.owner])
                axes = AXES[: self.extremes.shape[2] - width]
                row = np.column_stack([values[hits], *(points.symbols[a][hits] for a in axes)])
                self.extremes[points.owner[hits], end * width + component] = row


def _compared(quantity: Quantity, values: Floats) -> Floats:
    """The values (..., components) whose integrals tell whether a rule is fine enough. For a
    conductivity they are its diagonal, and the inverse of that."""
    assert quantity.averaging is not None
    if quantity.averaging.kind != Kind.CONDUCTIVITY:
        return values
    diagonal = tensors.diagonal(values)
    return np.concatenate([diagonal, 1 / np.where(diagonal > 0, diagonal, np.inf)], axis=-1)


def _coordinates(points: Floats) -> dict[Hashable, Floats]:
    """Points (..., dim) as symbols."""
    return dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False))
