"""Darcy's resistance in cells that a layer crosses otherwise than along their sides.

One tensor for the whole cell serves where cells are boxes along the layer. Among triangles, or
where the layer dips, the cells that it cuts make a ragged band, and water would pass where that
band is narrow. So there the resistance across the layer is put where the layer is:

    K^-1(x) = B + θ n nᵀ / (n·K(x) n)

B is constant in the cell and holds the resistance along the layer, and n is the layer's normal.
The form gets the projection of this onto P^2k, which stands for it exactly. A flow straight across
plane layers is then exact on any mesh. All is per rank.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.calculus import derivative
from brinkflow.casefile.expression import evaluate
from brinkflow.casefile.features import LevelSet
from brinkflow.casefile.quantity import Quantity
from brinkflow.casefile.tensors import AXES
from brinkflow.forms import flow, simplex
from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import NamedForm
from brinkflow.solver.common import tensors
from brinkflow.solver.common.averages import Averages
from brinkflow.solver.common.composite import Points, add_moments
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.common.simplices import Simplices
from brinkflow.solver.common.upscaling import CellBoxes

#: A surface is flat in a cell if the mean of n nᵀ has an eigenvalue above this. Then its normals
#: lie within about 30° of their mean.
_FLAT = 0.9


@dataclass(frozen=True)
class _ExactTo4k(Elements):
    """With a rule for materials that is exact for a resistance in P^2k."""

    @property
    def material_degree(self) -> int:
        return 4 * self.degree


def layered_darcy(e: Elements) -> NamedForm:
    return flow.darcy(_ExactTo4k(e.dim, e.degree))


def layered_darcy_action(e: Elements) -> NamedForm:
    return flow.darcy_action(_ExactTo4k(e.dim, e.degree))


class Layers:
    """The resistance in this rank's cells that need it.

    Attributes:
        cells: Whether each cell does.
    """

    def __init__(self, sampler: Sampler) -> None:
        mesh, self._elements = sampler.mesh, sampler.elements
        terms = simplex.terms(mesh.dim, 2 * self._elements.degree)
        parts: list[tuple[Ints, Floats]] = [
            (mesh.everywhere[:0], np.zeros((0, terms, len(tensors.identity(mesh.dim)))))
        ]
        for quantity, subcells in sampler.by_region("conductivity", mesh.everywhere):
            averager = sampler.averager(int(mesh.region[subcells[0]]))
            if averages := averager.averages(quantity, 0.0):
                parts += _Region(averager.simplices, quantity, averages).resistances()
        subcells, coefficients = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(subcells)
        self._subcells, self._coefficients = subcells[order], coefficients[order]
        self.cells = np.zeros(len(mesh.start) - 1, bool)
        self.cells[mesh.cell[subcells]] = True

    def coefficients(self, subcells: Ints) -> dict[str, Floats]:
        """Those of `layered_darcy`, on some subcells of these cells."""
        points = _ExactTo4k(self._elements.dim, self._elements.degree).material_rule[0]
        basis = simplex.legendre(2 * self._elements.degree, points).T
        return {"resistance": basis @ self._coefficients[self._subcells.searchsorted(subcells)]}


class _Region:
    """The rough subcells of one region's conductivity. Rows are those of its `averages`."""

    def __init__(self, simplices: Simplices, quantity: Quantity, averages: Averages) -> None:
        self._simplices = simplices
        self._quantity = quantity
        self._averages = averages
        self._dim = simplices.mesh.dim
        self._degree = 2 * simplices.elements.degree
        self._terms = simplex.terms(self._dim, self._degree)

    def resistances(self) -> list[tuple[Ints, Floats]]:
        """Some subcells, and their Legendre coefficients, (subcells, terms, entries); in parts."""
        mesh, subcells = self._simplices.mesh, self._averages.subcells
        cells, of_subcell = np.unique(mesh.cell[subcells], return_inverse=True)
        is_left = ~CellBoxes(mesh, cells).is_filled[of_subcell]
        parts = []
        features = self._simplices.features(self._quantity.components)
        oblique = [
            each for each in features.level_sets if each.is_jump and each.node in features.oblique
        ]
        if oblique:
            rule = self._simplices.rule(self._quantity, subcells, 0.0, 1)
            for _ in rule:
                pass
            cuts = {
                each: np.bincount(of_subcell, flags)[of_subcell] > 0
                for each, flags in rule.jumps.items()
            }
            dips = np.any([cuts[each] for each in oblique], axis=0)
            is_left &= ~dips
            if dips.any():
                cuts = {each: flags[dips] for each, flags in cuts.items() if flags[dips].any()}
                parts.append(self._dipping(subcells[dips], cuts))
        if is_left.any():
            parts.append(self._along_axes(np.flatnonzero(is_left)))
        return parts

    def _along_axes(self, rows: Ints) -> tuple[Ints, Floats]:
        """For layers across an axis: the one along which the cell resists most beyond its mean.

        θ is such that the mean resistance in the box around the cell is the cell's own. It is 1
        for layers in series, and next to 0 for an obstacle that the water can go round.
        """
        averages, own = self._averages, np.arange(len(rows))
        assert averages.plain_means is not None
        subcells, tensor = averages.subcells[rows], averages.coefficients[rows, 0]
        arithmetic, harmonic = averages.plain_means[rows].transpose(1, 0, 2)
        diagonal = tensors.diagonal(tensor)
        ratios = arithmetic / diagonal
        axis = (ratios >= (1 - 1e-9) * ratios.max(axis=1, keepdims=True)).argmax(axis=1)
        least, mean, most = (1 / each[own, axis] for each in (arithmetic, diagonal, harmonic))
        theta = ((mean - least) / np.where(most > least, most - least, np.inf)).clip(0, 1)

        sums = np.zeros((len(rows), self._terms, 2))
        for points in self._simplices.rule(self._quantity, subcells, 0.0, self._degree + 2):
            each = np.arange(len(points.owner))
            across = tensors.diagonal(self._at(points))[each, axis[points.owner]]
            add_moments(sums[..., :1], points, points.legendre(self._degree), 1 / across[:, None])
            add_moments(sums[..., 1:], points, points.legendre(0), np.ones((len(each), 1)))
        theta[sums[:, 0, 1] < 1 - 1e-6] = 0  # a raster has a gap there
        varying = theta[:, None] * sums[..., 0]
        varying[:, 0] += np.where(theta > 0, (1 - theta) * least, mean)

        dyad = tensors.packed(np.eye(self._dim)[:, None] * np.eye(self._dim)[..., None])[axis]
        coefficients = np.zeros((len(rows), self._terms, tensor.shape[1]))
        coefficients[:, 0] = tensors.inverse(tensor) - mean[:, None] * dyad
        return subcells, coefficients + varying[..., None] * dyad[:, None]

    def _dipping(self, subcells: Ints, cuts: dict[LevelSet, Flags]) -> tuple[Ints, Floats]:
        """For cells in which an expression jumps across surfaces that do not follow the axes.

        `cuts` tells which surfaces each subcell's cell has. If all are flat and parallel, the cell
        is a laminate, with θ = 1. Where flat ones meet in tight ground, K^-1 is taken as it is.
        Other cells, such as those with a small disc, are left out.
        """
        mesh, dim, count = self._simplices.mesh, self._dim, len(subcells)
        entries = len(tensors.identity(dim))
        across, whole = np.zeros((2, count, self._terms, entries))
        dyads = {each: np.zeros((count, 1, dim**2)) for each in cuts}
        oblique, along = np.zeros((2, count, 1, dim**2))
        sizes = np.zeros((count, 1, 3))
        for points in self._simplices.rule(self._quantity, subcells, 0.0, self._degree + 2):
            packed, basis = self._at(points), points.legendre(self._degree)
            K, N = tensors.square(packed), np.zeros((len(packed), dim, dim))
            for level_set, flags in cuts.items():
                normal = _normal(level_set, points, dim) * flags[points.owner, None]
                dyad = normal[:, None] * normal[..., None]
                add_moments(dyads[level_set], points, basis[:1], dyad.reshape(-1, dim**2))
                N += dyad
            N[~N.any(axis=(1, 2))] = np.eye(dim)
            N /= np.einsum("nij,nij->n", K, N)[:, None, None]
            add_moments(across, points, basis, tensors.packed(N))
            if len(cuts) > 1:
                add_moments(whole, points, basis, tensors.inverse(packed))
            add_moments(oblique, points, basis[:1], (K @ N).reshape(-1, dim**2))
            add_moments(along, points, basis[:1], (K - K @ N @ K).reshape(-1, dim**2))
            size = np.einsum("nii->n", K)
            add_moments(sizes, points, basis[:1], np.column_stack([size, 1 / size, np.log(size)]))

        starts = np.flatnonzero(is_first := np.diff(mesh.cell[subcells], prepend=-1) > 0)
        volume = mesh.volume[subcells, None]

        def mean(sums: Floats) -> Floats:
            """For each subcell, that over its cell."""
            means = np.add.reduceat(sums[:, 0] * volume, starts) / np.add.reduceat(volume, starts)
            return means[np.cumsum(is_first) - 1]

        structures = np.array([mean(each).reshape(-1, dim, dim) for each in dyads.values()])
        values = np.linalg.eigvalsh(structures)
        is_flat = (values[..., -1] >= _FLAT * values.sum(axis=-1)).all(axis=0)
        values, axes = np.linalg.eigh(structures.sum(axis=0))
        is_laminate = values[:, -1] > _FLAT * values.sum(axis=1)
        arithmetic, inverse, logarithmic = mean(sizes).T
        is_tight = np.log(arithmetic / inverse) < 2 * logarithmic

        # Backus's average: less what the flow across drags along, the layers conduct in parallel.
        tangents = axes[is_laminate, :, :-1].transpose(0, 2, 1)
        oblique, along = (
            mean(each).reshape(-1, dim, dim)[is_laminate] for each in (oblique, along)
        )
        sliding = tangents @ (np.eye(dim) - oblique)
        parallel = np.linalg.solve(tangents @ along @ tangents.transpose(0, 2, 1), sliding)
        across[is_laminate, 0] += tensors.packed(sliding.transpose(0, 2, 1) @ parallel)
        chosen = is_laminate | (is_flat & is_tight & (len(cuts) > 1))
        return subcells[chosen], np.where(is_laminate[:, None, None], across, whole)[chosen]

    def _at(self, points: Points) -> Floats:
        """The conductivity; shape (points, entries)."""
        values = self._quantity.evaluate(points.symbols)
        return np.broadcast_to(values, (len(points.owner), values.shape[-1]))


def _normal(level_set: LevelSet, points: Points, dim: int) -> Floats:
    """The unit gradient of the function whose level set it is, or zero; shape (points, dim)."""
    first, *others = level_set.node.arguments
    level = first - others[0] if others and not level_set.is_periodic else first
    slopes = evaluate([derivative(level, axis) for axis in AXES[:dim]], points.symbols)
    gradient = np.column_stack([np.broadcast_to(each, len(points.owner)) for each in slopes])
    with np.errstate(all="ignore"):
        normal = gradient / np.hypot.reduce(gradient, axis=1, keepdims=True)
    return np.where(np.isfinite(normal), normal, 0)
