"""The penalty on jumps of the tangential velocity, which stabilises thin Brinkman cells.

At degree 1 the interpolant of a parabolic profile has jumps, and yet the scheme gives Poiseuille's
flux and stress exactly. To keep that, plane parabolic flows along the cell are exempt. The penalty
acts on u - Pu, where Pu is the combination of exempt flows that best fits u, in its jumps and in
its gradient. So a cell's matrix is (I - P)ᵀ J (I - P), with J the matrix of the plain penalty.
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
#: of the spurious modes.
_MAX_JUMP_ENERGY = 7.0
#: A flow depends linearly on others if they leave less than this fraction of its energy.
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class JumpPenalty:
    """Computes the penalty's matrices, for a viscosity of 1. Per rank.

    Attributes:
        primal, dual: The forms of the plain penalty, on primal and on dual faces.
        axes: The axes along which each cell's forms are integrated; shape (cells, dim, dim).
    """

    mesh: SplitMesh
    elements: Elements
    primal: CompiledForm
    dual: CompiledForm
    axes: Floats

    def matrices(self, blocks: Blocks, subcells: Ints, rows: Ints) -> Floats:
        """The matrices of some cells, on their unknowns u and û_t; shape (cells, rows, rows).

        Args:
            blocks: Empty blocks of these cells, numbered for the degrees of freedom of u and û_t.
            subcells: Shape (cells, sides).
            rows: The places of those unknowns in a block.
        """
        blocks.add(self.primal, {})
        blocks.add_dual_faces(self.dual, {})
        J = blocks.values[:, rows][..., rows]
        if self.elements.degree > 1:  # the space holds the parabolas, without jumps
            return J

        mesh, dim = self.mesh, self.mesh.dim
        count, sides = subcells.shape
        to_cell_axes = self.axes[mesh.cell[subcells[:, 0]], None].mT
        x = (mesh.x[subcells] - mesh.x[subcells, :1]) @ to_cell_axes
        frames = mesh.frames(subcells.ravel()).reshape(count, sides, dim, dim) @ to_cell_axes
        volumes = mesh.volume[subcells]
        cell, side = np.indices(subcells.shape)[..., None]
        size = blocks.values.shape[1] + 1  # the last row takes what has no place

        monomials = np.zeros((count, size, dim**3))
        monomials[cell, blocks.rows] = self._quadratic_interpolants(x, frames)
        across, along = _parabolic_flows(x, frames[:, :, 0], to_cell_axes[:, 0])
        in_monomials = np.einsum("nfa,nfb,nfc->nabcf", across, across, along)
        flows = monomials[:, rows] @ in_monomials.reshape(count, dim**3, -1)
        energies = _gradient_products(x, volumes, across, along)
        exempt = flows @ _exempt_basis(energies, flows.mT @ J @ flows)

        # Jumps alone cannot determine the fit: on a rectangle, a spurious mode has those of a
        # parabola. So the fit's inner product is J + G Gᵀ, where G gives each subcell's gradient
        # less the cell's mean gradient.
        basis_gradients = self._basis_gradients(x)
        gradients = np.zeros((count, size, sides, dim**2))
        gradients[cell, blocks.rows[..., : basis_gradients.shape[2]], side] = basis_gradients
        weights = volumes[:, None, :, None]
        gradients -= (gradients * weights).sum(2, keepdims=True) / weights.sum(2, keepdims=True)
        G = (gradients * np.sqrt(weights))[:, rows].reshape(count, len(rows), -1)
        tests = J @ exempt + G @ (G.mT @ exempt)
        least_squares = np.linalg.pinv(exempt.mT @ tests, _DEPENDENT, hermitian=True) @ tests.mT
        remainder = np.eye(len(rows)) - exempt @ least_squares  # I - P
        return np.asarray(remainder.mT @ J @ remainder)

    def _basis_gradients(self, x: Floats) -> Floats:
        """The gradients of the velocity's basis functions, which are constant at degree 1; shape
        (cells, sides, degrees of freedom, dim²). `x` has the corners, with the centre at 0."""
        dim = self.mesh.dim
        jacobian = x[:, :, None, 1:].mT
        reference = self.elements.flux.tabulate(1, simplex.centroid(dim))[1:, 0].transpose(1, 2, 0)
        piola = jacobian / np.linalg.det(jacobian)[..., None, None]
        gradients: Floats = piola @ reference @ np.linalg.inv(jacobian)
        return gradients.reshape(*x.shape[:2], -1, dim**2)

    def _quadratic_interpolants(self, x: Floats, frames: Floats) -> Floats:
        """The degrees of freedom of u and û_t for each velocity x_a x_b e_c; shape (cells, sides,
        degrees of freedom, dim³). `x` has the subcells' corners, and `frames` their faces' axes."""
        elements, dim = self.elements, self.mesh.dim
        count, sides = x.shape[:2]
        x = x.reshape(-1, dim + 1, dim)
        tangents = frames.reshape(-1, dim, dim)[:, 1:]
        # The moments of degree 1 are the first among those of degree 2, whose rules are exact here.
        quadratic = elements_of(dim, 2)
        is_of_degree_1 = np.r_[
            np.tile(np.arange(quadratic.modes) < elements.modes, dim),
            np.tile(np.arange(quadratic.interior) < elements.interior, dim),
        ]
        face_points, to_moments = elements.face_moments(4)
        inside = simplex.hats(quadratic.flux.points).T @ x
        on_face = simplex.hats(simplex.on_facet(0, face_points)).T @ x
        # The second axis has dim blocks for u, and then one for each û_t.
        dofs = np.zeros((len(x), 2 * dim - 1, elements.terms, dim, dim, dim))
        for a, b in itertools.combinations_with_replacement(range(dim), 2):
            traces = (on_face[..., a] * on_face[..., b]) @ to_moments
            dofs[:, dim:, : elements.modes, a, b] = tangents[:, :, None] * traces[:, None, :, None]
            for c, e_c in enumerate(np.eye(dim)):
                velocity = (inside[..., a] * inside[..., b])[..., None] * e_c
                u = spaces.flux_dofs(x, quadratic, velocity)
                dofs[:, :dim, :, a, b, c] = u[:, is_of_degree_1].reshape(len(x), dim, -1)
            dofs[..., b, a, :] = dofs[..., a, b, :]
        return dofs.reshape(count, sides, -1, dim**3)


def _parabolic_flows(x: Floats, normals: Floats, coordinate_axes: Floats) -> tuple[Floats, Floats]:
    """The unit vectors n and t of the candidate flows (n·x)² t; shape (cells, flows, dim) each.

    The candidates are each pair of coordinate axes, and each primal face's normal with each of the
    face's edges.
    """
    count, dim = len(x), x.shape[-1]
    first_axis, second_axis = np.array(list(itertools.permutations(range(dim), 2))).T
    starts, ends = np.triu_indices(dim, 1)
    edges = (x[:, :, 1 + ends] - x[:, :, 1 + starts]).reshape(count, -1, dim)
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    across = np.hstack([coordinate_axes[:, first_axis], normals.repeat(len(starts), axis=1)])
    along = np.hstack([coordinate_axes[:, second_axis], edges])
    return across, along


def _gradient_products(x: Floats, volumes: Floats, across: Floats, along: Floats) -> Floats:
    """(∇u, ∇v) over each cell, for each pair of `_parabolic_flows`; shape (cells, flows, flows)."""
    dim = x.shape[-1]
    # ∫ x xᵀ over a simplex is a multiple of the sum of x xᵀ over its corners and over their sum.
    points = np.concatenate([x, x.sum(axis=2, keepdims=True)], axis=2)
    moments = np.einsum("ns,nsva,nsvb->nab", volumes, points, points) / ((dim + 1) * (dim + 2))
    return 4 * (along @ along.mT) * (across @ across.mT) * (across @ moments @ across.mT)


def _exempt_basis(energies: Floats, jumps: Floats) -> Floats:
    """A basis of the exempt flows, as combinations of the candidates.

    It comes from Gram-Schmidt in the inner product `energies`. A candidate gets a column of zeros
    if it adds nothing new, or something that is large in the inner product `jumps`. All three
    arrays have shape (cells, flows, flows).
    """
    basis = np.zeros(energies.shape)
    for i in range(basis.shape[1]):
        new = -basis @ (basis.mT @ energies[:, :, i, None])
        new[:, i] += 1
        energy = (new.mT @ energies @ new)[:, 0, 0]
        jump = (new.mT @ jumps @ new)[:, 0, 0]
        is_kept = (energy > _DEPENDENT * energies[:, i, i]) & (jump < _MAX_JUMP_ENERGY * energy)
        basis[:, :, i] = new[..., 0] / np.sqrt(np.where(is_kept, energy, np.inf))[:, None]
    return basis
