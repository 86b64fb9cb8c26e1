"""The resistance of the ground between a well's own face and the faces of the cells around it.

A source that is spread over some subcells has, on average over some faces, the head of a well whose
radius r_e is the geometric mean distance from the subcells to the faces. So a well of radius r
needs the resistance ln(r_e / r) / (2π K length) besides. A point in 3D is a sphere, and needs
(1 / r - 1 / r_e) / (4π K), where r_e is the harmonic mean distance.

A well that lies in the mesh's boundary is a half or a quarter of one, as in a symmetric model. The
mirror images of its source add their resistances.

In anisotropic ground, distances are those in coordinates that make it isotropic. The well's face is
an ellipse or an ellipsoid there, and r the radius of the circle or sphere that draws as much.
"""

from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex

#: The degrees of the rules for the mean distance, for a few subcells and for more.
_FINE_DEGREE = 11
_COARSE_DEGREE = 6
_FEW_SUBCELLS = 12
#: Two walls are one, or meet squarely, if they miss that by less than this angle.
_ANGLE = 0.1


class Simplices(NamedTuple):
    """Corners of shape (simplices, corners, dim), from a point of the well; and weights that sum
    to 1."""

    corners: Floats
    weights: Floats


def mirror_images(normals: Floats, conductivity: Floats) -> Floats | None:
    """The identity, and the reflections that complete a well in walls with these normals; shape
    (images, dim, dim). None if the walls do not meet squarely."""
    images = np.eye(len(conductivity))[None]
    normals = normals / np.sqrt((normals @ conductivity * normals).sum(axis=1, keepdims=True))
    normals = normals[np.lexsort(normals.T)]
    while len(normals):
        cosines = normals @ conductivity @ normals[0]
        is_same = cosines > np.cos(_ANGLE)
        if (abs(cosines[~is_same]) > np.sin(_ANGLE)).any():
            return None
        reflected = images - 2 * np.outer(conductivity @ normals[0], normals[0]) @ images
        images, normals = np.concatenate([images, reflected]), normals[~is_same]
    return images


def radial_resistance(
    source: Simplices,
    faces: Simplices,
    images: Floats,
    conductivity: Floats,
    line: Floats | None,
    radius: float,
) -> float:
    """The resistance of one segment of a well.

    Args:
        source, faces: The subcells that take its rate, and the faces whose pressures give its head.
        images: From `mirror_images`.
        conductivity: The ground's; shape (dim, dim).
        line: In 3D, from one end of the segment to the other. None for a point.
    """
    across = np.eye(len(conductivity)) if line is None else np.linalg.svd(line[None]).Vh[1:]
    principal, axes = np.linalg.eigh(across @ conductivity @ across.T)
    mean_conductivity = np.exp(np.log(principal).mean())
    stretches = np.sqrt(mean_conductivity / principal)
    to_isotropic = across.T @ axes * stretches
    dim = len(conductivity)
    degree = _FINE_DEGREE if len(source.weights) <= _FEW_SUBCELLS else _COARSE_DEGREE
    points, weights = simplex.rule(dim - 1, degree)
    on_faces = (simplex.hats(points).T @ faces.corners).reshape(-1, dim)
    face_weights = np.outer(faces.weights, weights).ravel()
    # A subcell is the signed sum of the cones from any point x to its sides, whose shares are the
    # barycentric coordinates of x. Along their rays the means are known, which spares the rules the
    # singularity. These arrays are by (x, subcell, side, point of the side).
    sides = np.array([np.delete(source.corners, corner, axis=1) for corner in range(dim + 1)])
    on_sides = simplex.hats(points).T @ sides.swapaxes(0, 1) @ to_isotropic
    edges = source.corners[:, 1:] - source.corners[:, :1]
    nearest = np.ptp(source.corners @ to_isotropic, axis=1).min() / degree**2
    resistance = 0.0
    for image in images:
        x = on_faces @ image.T
        shares = np.einsum("xnc,ncr->xnr", x[:, None] - source.corners[:, 0], np.linalg.inv(edges))
        shares = np.concatenate([1 - shares.sum(axis=2, keepdims=True), shares], axis=2)
        offsets = (x @ to_isotropic)[:, None, None, None] - on_sides
        distances = np.sqrt((offsets**2).sum(axis=-1)).clip(nearest)
        if len(across) == 3:
            in_cones = (1 / (radius * _capacitance(stretches)) - 1.5 / distances) / (4 * np.pi)
        else:
            in_cones = (np.log(distances / (radius * stretches.mean())) - 1 / dim) / (2 * np.pi)
        resistance += face_weights @ (shares * (in_cones @ weights)).sum(axis=2) @ source.weights
    length = 1.0 if line is None else np.linalg.norm(line)
    return float(resistance / (mean_conductivity * length))


def _capacitance(semi_axes: Floats) -> float:
    """The radius of the sphere that draws as much as an ellipsoid: 2 / ∫ ds / √∏(a² + s)."""
    s = np.exp(np.linspace(-40, 60, 401))
    integrand = s / np.sqrt((semi_axes**2 + s[:, None]).prod(axis=1))
    return float(2 / np.trapezoid(integrand, np.log(s)))
