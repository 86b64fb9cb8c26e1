"""The split of a DOLFINx mesh, and the dimensions and the continuity of the spaces on it."""

import math

import coupled_case
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import long
from ufl import dot

import brinkflow.staggered as sdg
from brinkflow import InputError

SUBCELLS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 12}


def split_of(cell):
    points, cells = coupled_case.distorted_cells(cell)
    return coupled_case.tagged_split(MPI.COMM_WORLD, cell, points, cells), len(cells)


def measures(grid, dim, entities):
    """The lengths, areas or volumes of simplices."""
    grid.topology.create_connectivity(dim, grid.topology.dim)
    corners = grid.geometry.x[mesh.entities_to_geometry(grid, dim, entities)]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / math.factorial(dim)


@pytest.mark.parametrize("cell", SUBCELLS)
def test_the_split_fills_the_mesh_and_keeps_its_tags(cell):
    split, cells = split_of(cell)
    grid, dim = split.mesh, split.mesh.topology.dim
    subcells = SUBCELLS[cell] * cells
    assert grid.topology.index_map(dim).size_global == subcells
    assert len(split.facet_kinds.find(sdg.DUAL)) == subcells * dim // 2

    for tag, middle in ((coupled_case.BRINKMAN, 0.5), (coupled_case.DARCY, 1.5)):
        tagged = split.cell_tags.find(tag)
        volumes, x = measures(grid, dim, tagged), mesh.compute_midpoints(grid, dim, tagged)[:, 0]
        assert [volumes.sum(), volumes @ x] == pytest.approx([1, middle])
    for tag, axis, at, area in ((coupled_case.LEFT, 0, 0, 1), (coupled_case.TOP, 1, 1, 2)):
        tagged = split.facet_tags.find(tag)
        assert measures(grid, dim - 1, tagged).sum() == pytest.approx(area)
        assert mesh.compute_midpoints(grid, dim - 1, tagged)[:, axis] == pytest.approx(at)
        assert np.isin(tagged, split.facet_kinds.find(sdg.PRIMAL)).all()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_space_is_all_that_its_continuity_leaves_of_the_broken_one(cell, degree):
    split, cells = split_of(cell)
    dim, subcells = split.mesh.topology.dim, SUBCELLS[cell] * cells
    dual = subcells * dim // 2
    inner_primal = subcells - len(split.facet_kinds.find(sdg.PRIMAL))
    broken = subcells * math.comb(degree + dim, dim)
    on_facet = math.comb(degree + dim - 1, dim - 1)
    for space, components, constraints in (
        (sdg.scalar_space, 1, inner_primal),
        (sdg.flux_space, dim, dual),
        (sdg.stress_space, dim**2, dim * inner_primal + (dim - 1) * dual),
    ):
        size = space(split.whole, degree).dofmap.index_map.size_global
        assert size == components * broken - constraints * on_facet


@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 2), long("tetrahedron", 1)])
def test_random_functions_have_the_papers_continuity(cell, degree):
    split, _ = split_of(cell)
    spaces = (sdg.scalar_space, sdg.flux_space, sdg.stress_space)
    q, v, G = (fem.Function(space(split.whole, degree)) for space in spaces)
    for function in (q, v, G):
        function.x.array[:] = np.random.default_rng(1).normal(size=len(function.x.array))

    n = split.whole.n("+")
    traction = ufl.jump(sdg.stress(G)) * n
    shear = traction - dot(traction, n) * n
    jumps = [ufl.jump(q) ** 2, dot(ufl.jump(v), n) ** 2, dot(traction, n) ** 2, dot(shear, shear)]
    # One form serves for all, with a weight for each jump on each kind of facet.
    weights = fem.Constant(split.mesh, np.zeros((2, len(jumps))))
    dS = ufl.Measure("dS", split.mesh, subdomain_data=split.facet_kinds)
    primal, dual = ufl.dot(weights, ufl.as_vector(jumps))
    form = fem.form(primal * dS(sdg.PRIMAL) + dual * dS(sdg.DUAL))
    norms = np.zeros(weights.value.shape)
    for entry in np.ndindex(norms.shape):
        weights.value[:] = 0
        weights.value[entry] = 1
        norms[entry] = fem.assemble_scalar(form)

    is_continuous = norms < 1e-22 * norms.max()
    assert is_continuous.tolist() == [[True, False, True, True], [False, True, False, True]]


def test_bad_meshes_and_selections_are_refused():
    comm = MPI.COMM_WORLD
    with pytest.raises(InputError, match="cannot split a prism"):
        sdg.Split(mesh.create_unit_cube(comm, 1, 1, 1, mesh.CellType.prism))
    with pytest.raises(InputError, match="float64"):
        sdg.Split(mesh.create_unit_square(comm, 1, 1, dtype=np.float32))

    split, _ = split_of("triangle")
    B = split.region(coupled_case.BRINKMAN)
    with pytest.raises(InputError, match="no cell is in this region"):
        split.region(7)
    with pytest.raises(InputError, match="no outer facet"):
        B.boundary(coupled_case.RIGHT)
    with pytest.raises(InputError, match="share cells"):
        B.interface(split.whole)
