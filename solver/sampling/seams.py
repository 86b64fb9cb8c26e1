"""What a seam, a thin layer that conducts better than its host, carries through a cell. Per rank.

No polynomial velocity can crowd into a seam. So it is a conductor of its own, beside the host, that
joins the faces which it cuts. Face f has the pressure p_f, the mean over its cut, at that cut's
centroid x_f. With V the integral of the seam's conductivity along itself, and N_f the flux through
the cut for a unit gradient, the seam dissipates

    (Σ p_f N_f) · V^-1 (Σ p_f N_f) + a penalty on what is not linear in the p_f,

as in mimetic finite differences. That is exact for a uniform gradient along a plane seam.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.composite import add_moments
from brinkflow.solver.sampling.medium import Medium

#: Cuts that lie within this share of their cell's size are at one place.
_APART = 1e-4


@dataclass(frozen=True)
class Seams:
    """Those in some whole cells. Arrays have a row for each subcell.

    Attributes:
        conductance: V, for its cell; shape (subcells, dim, dim).
        weight: The integral over its primal face of the seam's conductivity, in units in which
            V has a trace of 1.
        profile: That conductivity's Legendre moments there, over the first; (subcells, modes).
    """

    subcells: Ints
    conductance: Floats
    weight: Floats
    profile: Floats

    def factors(self, mesh: SplitMesh, degree: int, subcells: Ints) -> Floats:
        """For cells of one shape, (cells, sides): Q, with which the seam takes Q Qᵀ p out of the
        faces' pressures p. Shape (cells, sides * modes, dim + sides)."""
        rows, (count, sides) = self.subcells.searchsorted(subcells), subcells.shape
        V, w, profile = self.conductance[rows[:, 0]], self.weight[rows, None], self.profile[rows]
        corners = mesh.x[subcells, 1:] - mesh.x[subcells, :1]
        x = np.einsum("nsv,nsvd->nsd", profile @ _hat_moments(mesh.dim - 1, degree), corners)
        least = (_APART * abs(corners).max(axis=(1, 2, 3))) ** 2

        # Coordinates along the seam's own axes, from the middle of its cuts.
        values, axes = np.linalg.eigh(V)
        conducts = values > 1e-9 * values[:, -1:]
        axes, values = axes * conducts[:, None], np.where(conducts, values, 1)
        share = w / np.where(w.any(axis=1), w.sum(axis=1), 1)[:, None]
        x = (x - (share * x).sum(axis=1, keepdims=True)) @ axes
        spread, ways = np.linalg.eigh(x.mT @ (share * x))
        inverse = ways / np.where(spread > least[:, None], spread, np.inf)[:, None] @ ways.mT
        slope = share * x @ inverse  # the gradient of the best linear fit is slopeᵀ p
        misfit = np.eye(sides) - share.mT - x @ slope.mT

        # The steps of a raster leave N inconsistent, so its linear part is put right.
        N = w * (mesh.normal[subcells] @ V @ axes) / np.einsum("nii->n", V)[:, None, None]
        N = misfit.mT @ N + slope * values[:, None]
        length = np.sqrt(np.maximum(spread.sum(axis=1), least))[:, None, None]
        root = np.concatenate([N / np.sqrt(values)[:, None], misfit.mT * np.sqrt(w.mT / length)], 2)
        return (profile[..., None] * root[:, :, None]).reshape(count, -1, root.shape[2])


def find_seams(
    medium: Medium, rows: Ints, level: Floats, conductance: Floats, mean: Floats
) -> Seams:
    """A seam is where the `size` of K is above a `level`. It has the `conductance` V, and its size
    has the integral `mean` over the cell. All have a row for each of `rows`."""
    mesh, subcells, degree = medium.mesh, medium.subcells[rows], medium.simplices.elements.degree
    sums = np.zeros((len(rows), simplex.terms(mesh.dim - 1, degree), 1))
    for points, sizes in medium.along(mesh.x[subcells, 1:], rows, mesh.normal[subcells]):
        own = np.where(sizes > level[points.owner], sizes, 0)
        add_moments(sums, points, points.legendre(degree), own[:, None])
    first = sums[:, 0, 0]
    weight = first * mesh.area[subcells] * np.einsum("nii->n", conductance) / mean
    return Seams(
        subcells, conductance, weight, sums[..., 0] / np.where(first > 0, first, 1)[:, None]
    )


def _hat_moments(m: int, degree: int) -> Floats:
    """The Legendre coefficients of the barycentric coordinates; shape (terms, m + 1)."""
    points, weights = simplex.rule(m, degree + 1)
    return simplex.legendre(degree, points) * weights @ simplex.hats(points).T
