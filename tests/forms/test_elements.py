"""The reference elements, and their continuity as the condensed solver numbers them on a cell."""

import math

import numpy as np
import pytest

from brinkflow.forms import simplex, spaces
from brinkflow.forms.elements import elements_of

SIZES = [(2, 1), (2, 2), (2, 4), (3, 1), (3, 2)]


def polynomials(dim, degree):
    return math.comb(dim + degree, dim)


@pytest.mark.parametrize(("dim", "degree"), SIZES)
@pytest.mark.parametrize(("name", "rank"), [("scalar", 0), ("flux", 1), ("stress", 2)])
def test_an_element_is_unisolvent_on_all_polynomials_of_its_degree(dim, degree, name, rank):
    element, components = getattr(elements_of(dim, degree), name), dim**rank
    assert element.dim == components * polynomials(dim, degree)

    random = np.random.default_rng(0)
    directions = random.uniform(-1, 1, (dim, components))

    def polynomial(points):
        return (0.7 + points @ directions) ** degree

    dofs = element.interpolation_matrix @ polynomial(element.points).T.ravel()
    points = random.dirichlet(np.ones(dim + 1), 20)[:, 1:].copy()
    interpolant = np.einsum("d,pdc->pc", dofs, element.tabulate(0, points)[0])
    assert interpolant == pytest.approx(polynomial(points), rel=1e-10, abs=1e-11)


@pytest.mark.parametrize(("dim", "degree"), SIZES)
def test_a_scalars_trace_and_projection_each_have_their_own_moments(dim, degree):
    """So sharing the first moments makes p continuous, and dropping them leaves Πp."""
    elements = elements_of(dim, degree)
    assert elements.modes == polynomials(dim - 1, degree)
    assert elements.interior == elements.lower.dim == polynomials(dim, degree - 1)

    on_face, _ = elements.face_rule(2 * degree)
    traces = elements.basis(simplex.on_facet(0, on_face))
    assert traces[:, : elements.modes] == pytest.approx(simplex.legendre(degree, on_face).T)
    assert abs(traces[:, elements.modes :]).max() < 1e-11

    inside, weights = elements.cell_rule(2 * degree)
    moments = (simplex.legendre(degree - 1, inside) * weights) @ elements.basis(inside)
    assert moments == pytest.approx(np.eye(elements.terms)[elements.modes :], abs=1e-11)
    assert elements.basis(inside) @ elements.one == pytest.approx(1)


@pytest.mark.parametrize(("dim", "degree"), SIZES)
def test_the_flux_components_are_the_flux_element(dim, degree):
    elements = elements_of(dim, degree)
    points, _ = elements.cell_rule(2 * degree)
    whole = elements.flux.tabulate(0, points)[0][:, elements.by_component]
    expected = np.zeros((len(points), dim, elements.terms, dim))
    for axis, component in enumerate(elements.flux_components):
        expected[:, axis, :, axis] = component.tabulate(0, points)[0, :, :, 0]
    assert whole == pytest.approx(expected.reshape(whole.shape), abs=1e-10)


def neighbours(dim, facets):
    """The corners of two skew subcells whose given dual facets are one face, in one order."""
    random = np.random.default_rng(dim)
    face = np.vstack([np.zeros(dim), np.eye(dim)[1:]]) + random.uniform(-0.2, 0.2, (dim, dim))
    apexes = [side * np.eye(dim)[0] + random.uniform(-0.2, 0.2, dim) for side in (1, -1)]
    return np.array([np.insert(face, f, apex, 0) for f, apex in zip(facets, apexes, strict=True)])


@pytest.mark.parametrize(("dim", "degree"), SIZES)
@pytest.mark.parametrize("name", ["flux", "stress"])
def test_shared_moments_give_the_papers_continuity_across_a_dual_face(dim, degree, name):
    """v·n and t·Gn are continuous; v·t and n·Gn are not."""
    elements, facets = elements_of(dim, degree), (1, dim)
    x = neighbours(dim, facets)
    shared = elements.modes if name == "flux" else (dim - 1) * elements.modes
    dofs = np.random.default_rng(1).normal(size=(2, getattr(elements, name).dim))
    dofs[1, (dim - 1) * shared : dim * shared] = dofs[0, :shared]

    *tangents, normal = np.linalg.svd(x[0, 2:] - x[0, 0])[2]
    if name == "flux":
        vectors = spaces.flux_components(spaces.piola(x), elements, dofs)
        continuous, broken = [normal], tangents
    else:
        vectors = np.einsum("nijt,j->nit", spaces.stress_components(x, elements, dofs), normal)
        continuous, broken = tangents, [normal]
    on_face, _ = elements.face_rule(2 * degree)
    first, second = (
        elements.values(vectors, simplex.on_facet(facet, on_face))[side]
        for side, facet in enumerate(facets)
    )
    jump = (first - second) / abs(first).max()
    assert abs(jump @ np.transpose(continuous)).max() < 1e-11
    assert abs(jump @ np.transpose(broken)).max() > 1e-2


@pytest.mark.parametrize(("dim", "sides"), [(2, 3), (2, 4), (3, 4), (3, 12)])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_cells_space_is_the_broken_one_less_its_continuity(dim, sides, degree):
    elements = elements_of(dim, degree)
    broken = sides * polynomials(dim, degree)
    on_dual_faces = sides * dim // 2 * polynomials(dim - 1, degree)
    assert spaces.scalars(sides, elements).size == broken
    assert spaces.fluxes(sides, elements).size == dim * broken - on_dual_faces
    assert spaces.stresses(sides, elements).size == dim**2 * broken - (dim - 1) * on_dual_faces
