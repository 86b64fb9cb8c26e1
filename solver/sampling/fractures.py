"""An embedded model of fractures: thin layers that conduct better than their host. Per rank.

No polynomial velocity can crowd into such a layer. So it is a conductor of its own, in parallel
with the host, that joins the faces which it cuts. On face f it has the mean pressure p_f of its
cut, taken to act at that cut's centroid x_f. Let V be the integral over the cell of the fracture's
conductivity along itself, and N_f·g the flux through the cut for a unit gradient g. Then the
fracture dissipates

    (Σ p_f N_f) · V^-1 (Σ p_f N_f) + a penalty on the part of the p_f that is not linear in x_f,

as in mimetic finite differences. That is exact for a uniform gradient along a plane fracture.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.conductivity import FineConductivity

#: Cuts whose centroids lie within this fraction of their cell's size count as at one point.
_COINCIDENT = 1e-4
#: An eigenvalue of V below this fraction of the greatest counts as zero.
_NO_CONDUCTANCE = 1e-9


@dataclass(frozen=True)
class Fractures:
    """The fractures in some whole cells. Arrays have a row for each of their subcells.

    Attributes:
        conductance: V for the subcell's cell; shape (subcells, dim, dim).
        face_conductance: The integral over the subcell's primal face of the trace of the
            fracture's conductivity. So N_f = face_conductance · V n / trace(V).
        face_profile: The Legendre moments of that conductivity on the face, over its mean; shape
            (subcells, modes). Their product with the moments of a pressure is p_f.
    """

    subcells: Ints
    conductance: Floats
    face_conductance: Floats
    face_profile: Floats

    def dissipation_root(self, mesh: SplitMesh, degree: int, subcells: Ints) -> Floats:
        """The matrices Q with which the fracture dissipates |Qᵀ p|², for the faces' pressures p.

        `subcells` has shape (cells, sides), and Q has shape (cells, sides * modes, dim + sides).
        """
        count, sides = subcells.shape
        rows = self.subcells.searchsorted(subcells)
        V = self.conductance[rows[:, 0]]
        w = self.face_conductance[rows, None]
        profile = self.face_profile[rows]
        corners = mesh.x[subcells, 1:] - mesh.x[subcells, :1]
        x = np.einsum(
            "nsv,nsvd->nsd", profile @ _barycentric_moments(mesh.dim - 1, degree), corners
        )
        least_variance = (_COINCIDENT * abs(corners).max(axis=(1, 2, 3))) ** 2

        # Take the x_f from their weighted mean, and along those principal axes of V that conduct.
        principal, axes = np.linalg.eigh(V)
        conducts = principal > _NO_CONDUCTANCE * principal[:, -1:]
        axes = axes * conducts[:, None]
        principal = np.where(conducts, principal, 1)
        weights = w / np.where(w.any(axis=1), w.sum(axis=1), 1)[:, None]
        x = (x - (weights * x).sum(axis=1, keepdims=True)) @ axes

        # The weighted linear fit to the p_f has the gradient Gᵀ p, and leaves the residual R p.
        variances, directions = np.linalg.eigh(x.mT @ (weights * x))
        or_infinite = np.where(variances > least_variance[:, None], variances, np.inf)
        pseudo_inverse = directions / or_infinite[:, None] @ directions.mT
        G = weights * x @ pseudo_inverse
        R = np.eye(sides) - weights.mT - x @ G.mT

        # Consistency needs Σ N_f = 0 and Σ N_f x_fᵀ = V. A raster's steps spoil both, so N is
        # corrected in its action on linear pressures.
        N = w * (mesh.normal[subcells] @ V @ axes) / np.einsum("nii->n", V)[:, None, None]
        N = R.mT @ N + G * principal[:, None]
        length = np.sqrt(np.maximum(variances.sum(axis=1), least_variance))[:, None, None]
        consistency = N / np.sqrt(principal)[:, None]
        penalty = R.mT * np.sqrt(w.mT / length)
        root = np.concatenate([consistency, penalty], axis=2)
        return (profile[..., None] * root[:, :, None]).reshape(count, -1, root.shape[2])


def find_fractures(
    conductivity: FineConductivity,
    rows: Ints,
    threshold: Floats,
    conductance: Floats,
    scalar_integral: Floats,
) -> Fractures:
    """Find where fractures cut the primal faces of some rows. All arrays have an entry per row.

    Args:
        threshold: The scalar conductivity k above which a point is in the fracture.
        conductance: V; shape (rows, dim, dim).
        scalar_integral: The integral of k over the fracture's part of the cell.
    """
    mesh, degree = conductivity.mesh, conductivity.part.elements.degree
    subcells = conductivity.subcells[rows]
    moments = np.zeros((len(rows), simplex.terms(mesh.dim - 1, degree), 1))
    for points, k in conductivity.on_simplices(mesh.x[subcells, 1:], rows, mesh.normal[subcells]):
        in_fracture = np.where(k > threshold[points.owner], k, 0)
        points.add_moments(moments, points.legendre(degree), in_fracture[:, None])
    mean = moments[:, 0, 0]
    trace = np.einsum("nii->n", conductance)
    return Fractures(
        subcells,
        conductance,
        face_conductance=mean * mesh.area[subcells] * trace / scalar_integral,
        face_profile=moments[..., 0] / np.where(mean > 0, mean, 1)[:, None],
    )


def _barycentric_moments(m: int, degree: int) -> Floats:
    """The Legendre coefficients of an m-simplex's barycentric coordinates; shape (terms, m + 1)."""
    points, weights = simplex.rule(m, degree + 1)
    return simplex.legendre(degree, points) * weights @ simplex.hats(points).T
