"""The penalty on jumps of the tangential velocity that steadies thin Brinkman cells.

At degree 1 a parabola jumps, and yet the scheme gives Poiseuille's flux and stress exactly. To keep
that, the penalty is blind to the jumps of plane parabolic flows along the cell's length. It acts on
the velocity less the blend of those that fits it best, in its jumps and its gradient.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex, spaces
from brinkflow.forms.compiler import CompiledForm
from brinkflow.forms.elements import Elements, elements_of
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import Blocks

#: A flow is not exempt if its jumps hold this many times the energy of its gradient. It is then one
#: of the motions that the stress misses.
_JUMPY = 7.0
#: A flow is a blend of others if they leave less than this share of its energy.
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class JumpPenalty:
    """Per rank.

    Attributes:
        primal, dual: Its forms on those faces, for a viscosity of 1.
        axes: Those along which each cell's forms are taken; shape (cells, dim, dim).
    """

    mesh: SplitMesh
    elements: Elements
    primal: CompiledForm
    dual: CompiledForm
    axes: Floats

    def matrices(self, blocks: Blocks, subcells: Ints, moving: Ints) -> Floats:
        """For a viscosity of 1; shape (cells, moving, moving).

        Args:
            blocks: Empty ones for these subcells, (cells, sides), on the unknowns u and û_t.
            moving: The places of those unknowns in a block.
        """
        blocks.add(self.primal, {})
        blocks.add_dual_faces(self.dual, {})
        penalty = blocks.values[:, moving][..., moving]
        if self.elements.degree > 1:
            return penalty
        mesh, (count, sides) = self.mesh, subcells.shape
        to_cell = self.axes[mesh.cell[subcells[:, 0]], None].mT
        x, volumes = (mesh.x[subcells] - mesh.x[subcells, :1]) @ to_cell, mesh.volume[subcells]
        frames = mesh.frames(subcells.ravel()).reshape(x[:, :, 1:].shape) @ to_cell
        cell, side = np.indices(subcells.shape)[..., None]
        size = blocks.values.shape[1] + 1  # the last row takes what has no place

        quadratics = np.zeros((count, size, mesh.dim**3))
        quadratics[cell, blocks.rows] = self._interpolants(x, frames)
        across, along = _plane_flows(x, frames[:, :, 0], to_cell[:, 0])
        shapes = np.einsum("nfa,nfb,nfc->nabcf", across, across, along)
        flows = quadratics[:, moving] @ shapes.reshape(count, mesh.dim**3, -1)
        energies = _gradient_products(x, volumes, across, along)
        exempt = flows @ _smooth_blends(energies, flows.mT @ penalty @ flows)

        # Jumps alone cannot tell the blend: on a rectangle, a missed motion has a parabola's. So
        # the fit also takes each subcell's gradient, less the cell's mean.
        gradients, own = np.zeros((count, size, sides, mesh.dim**2)), self._gradients(x)
        gradients[cell, blocks.rows[..., : own.shape[2]], side] = own
        weights = volumes[:, None, :, None]
        gradients -= (gradients * weights).sum(2, keepdims=True) / weights.sum(2, keepdims=True)
        variation = (gradients * np.sqrt(weights))[:, moving].reshape(count, len(moving), -1)
        tests = penalty @ exempt + variation @ (variation.mT @ exempt)
        fit = np.linalg.pinv(exempt.mT @ tests, _DEPENDENT, hermitian=True) @ tests.mT
        rest = np.eye(len(moving)) - exempt @ fit
        return np.asarray(rest.mT @ penalty @ rest)

    def _gradients(self, x: Floats) -> Floats:
        """Those of the velocity's basis, given the subcells' corners; shape (cells, sides, degrees
        of freedom, dim²)."""
        dim, jacobian = self.mesh.dim, x[:, :, None, 1:].mT
        reference = self.elements.flux.tabulate(1, simplex.centroid(dim))[1:, 0].transpose(1, 2, 0)
        piola = jacobian / np.linalg.det(jacobian)[..., None, None]
        gradients: Floats = piola @ reference @ np.linalg.inv(jacobian)
        return gradients.reshape(*x.shape[:2], -1, dim**2)

    def _interpolants(self, x: Floats, frames: Floats) -> Floats:
        """The degrees of freedom of u and û_t for each velocity x_a x_b e_c, given the subcells'
        corners and their primal faces' frames; shape (cells, sides, degrees of freedom, dim³)."""
        elements, dim, shape = self.elements, self.mesh.dim, x.shape[:2]
        x, tangents = x.reshape(-1, dim + 1, dim), frames.reshape(-1, dim, dim)[:, 1:]
        # The moments of one degree are the first among those of the next, whose rules are exact.
        finer = elements_of(dim, 2)
        kept = np.r_[
            np.tile(np.arange(finer.modes) < elements.modes, dim),
            np.tile(np.arange(finer.interior) < elements.interior, dim),
        ]
        points, moments = elements.face_moments(4)
        inside, on_face = (
            simplex.hats(each).T @ x for each in (finer.flux.points, simplex.on_facet(0, points))
        )
        dofs = np.zeros((len(x), 2 * dim - 1, elements.terms, dim, dim, dim))
        for a, b in itertools.combinations_with_replacement(range(dim), 2):
            traces = (on_face[..., a] * on_face[..., b]) @ moments
            dofs[:, dim:, : elements.modes, a, b] = tangents[:, :, None] * traces[:, None, :, None]
            for c, way in enumerate(np.eye(dim)):
                u = spaces.flux_dofs(x, finer, (inside[..., a] * inside[..., b])[..., None] * way)
                dofs[:, :dim, :, a, b, c] = u[:, kept].reshape(len(x), dim, -1)
            dofs[..., b, a, :] = dofs[..., a, b, :]
        return dofs.reshape(*shape, -1, dim**3)


def _plane_flows(x: Floats, normals: Floats, coordinate_axes: Floats) -> tuple[Floats, Floats]:
    """The unit vectors n and t of flows (n·x)² t; shape (cells, flows, dim) each. They go along the
    coordinate axes, and along each primal face's edges."""
    count, dim = len(x), x.shape[-1]
    first, second = np.array(list(itertools.permutations(range(dim), 2))).T
    starts, ends = np.triu_indices(dim, 1)
    edges = (x[:, :, 1 + ends] - x[:, :, 1 + starts]).reshape(count, -1, dim)
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    across = np.hstack([coordinate_axes[:, first], normals.repeat(len(starts), axis=1)])
    return across, np.hstack([coordinate_axes[:, second], edges])


def _gradient_products(x: Floats, volumes: Floats, across: Floats, along: Floats) -> Floats:
    """(∇u, ∇v) over each cell, for those flows; shape (cells, flows, flows)."""
    dim = x.shape[-1]
    # A simplex's second moment is in proportion to that of its corners and their sum.
    points = np.concatenate([x, x.sum(axis=2, keepdims=True)], axis=2)
    moments = np.einsum("ns,nsva,nsvb->nab", volumes, points, points) / ((dim + 1) * (dim + 2))
    return 4 * (along @ along.mT) * (across @ across.mT) * (across @ moments @ across.mT)


def _smooth_blends(energies: Floats, jumps: Floats) -> Floats:
    """Gram and Schmidt's orthonormal basis in the first product, of the flows that add nothing that
    is large in the second. All three have shape (cells, flows, flows); unused columns are zero."""
    basis = np.zeros(energies.shape)
    for i in range(basis.shape[1]):
        new = -basis @ (basis.mT @ energies[:, :, i, None])
        new[:, i] += 1
        energy, jump = ((new.mT @ each @ new)[:, 0, 0] for each in (energies, jumps))
        is_kept = (energy > _DEPENDENT * energies[:, i, i]) & (jump < _JUMPY * energy)
        basis[:, :, i] = new[..., 0] / np.sqrt(np.where(is_kept, energy, np.inf))[:, None]
    return basis
