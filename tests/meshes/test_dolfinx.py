"""A user's DOLFINx mesh: its split, and runs on it."""

import json
import logging
import sys

import basix.ufl
import numpy as np
import pytest
from dolfinx import cpp, io, mesh
from dolfinx_meshes import (
    FLUX,
    SHAPES,
    assert_same_mesh,
    built,
    from_dolfinx,
    layer_tags,
    layers_case,
    ring,
    transport_case,
    unit_mesh,
    whole_case,
)
from mpi4py import MPI
from support import ROOT, assert_same_results, execute, launcher

import brinkflow
from brinkflow import Boundary, InputError, Mesh, Region
from brinkflow.meshes.from_dolfinx import UNTAGGED, split_dolfinx_mesh
from brinkflow.meshes.gmsh_session import session

SELF = MPI.COMM_SELF


def outflow(case, folder):
    return brinkflow.run(case, folder / "out", quiet=True).summary["flow"]["boundary_flux"]["4"]


def triangles(points, cells):
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(len(points[0]),))
    return mesh.create_mesh(SELF, np.array(cells), element, np.array(points, float))


@pytest.mark.parametrize("shape", SHAPES)
def test_subcells_keep_their_tags(shape):
    domain = unit_mesh(shape)
    cell_tags, facet_tags = layer_tags(domain)
    split = split_dolfinx_mesh(domain, cell_tags, facet_tags, brinkman=[2])
    assert split.volume.sum() == pytest.approx(1)
    assert (split.cell_tag == np.where(split.x[:, 0, 0] < 0.5, 1, 2)).all()
    assert (split.brinkman == (split.cell_tag == 2)).all()
    expected = np.full(split.count, UNTAGGED)
    if facet_tags:
        for x, tag in ((0, 3), (0.5, 5), (1, 4)):
            expected[(split.x[:, 1:, 0] == x).all(axis=1)] = tag
    assert (split.facet_tag == expected).all()
    assert (split_dolfinx_mesh(domain).cell_tag == UNTAGGED).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_flow_through_two_layers(tmp_path, shape):
    """Prisms have no tags on facets in DOLFINx, so there `where` stands beside the cells' tags."""
    domain = unit_mesh(shape)
    sides = ("x < 0.01", "x > 0.99") if shape == "prism" else ()
    case = layers_case(Mesh.from_dolfinx(domain, *layer_tags(domain)), *sides)
    assert outflow(case, tmp_path) == pytest.approx(FLUX, rel=1e-10)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_a_coupled_flow_is_that_on_the_built_in_rectangle(tmp_path, shape):
    """At map coordinates, and refined."""
    corners = [[512000, 5300000], [512008, 5300004]]
    domain = mesh.create_rectangle(SELF, np.array(corners, float), [4, 4], mesh.CellType[shape])
    points = np.array(corners[0]) + np.random.default_rng(0).uniform(0, 4, (20, 2))
    found = []
    for table in (
        from_dolfinx(domain, refine=1),
        Mesh(rectangle=corners, cells=[4, 4], shape=shape, refine=1),
    ):
        case = brinkflow.Case(
            mesh=table,
            region={
                "bed": Region(where="y < 5300002", model="darcy", conductivity=0.1),
                "lake": Region(where="y > 5300002", model="brinkman", viscosity=1, drag=0.5),
            },
            boundary={
                "in": Boundary(where="x < 512000.01", pressure=1),
                "out": Boundary(where="y < 5300000.01", pressure=0),
            },
        )
        found.append(brinkflow.run(case, tmp_path / "out", quiet=True).sample(points))
    for name in ("velocity", "pressure"):
        scale = abs(found[1][name]).max()
        np.testing.assert_allclose(found[0][name], found[1][name], rtol=0, atol=1e-8 * scale)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_order_of_nodes_and_cells_does_not_matter(shape):
    domain, random = unit_mesh(shape), np.random.default_rng(1)
    x = domain.geometry.x[:, : SHAPES[shape]]
    number = random.permutation(len(x))
    cells = random.permutation(number[domain.geometry.dofmaps[0]])
    mirror = {3: [1, 0, 2], 4: [1, 0, 3, 2], 6: [3, 4, 5, 0, 1, 2], 8: [4, 5, 6, 7, 0, 1, 2, 3]}
    cells[::2] = cells[::2, mirror[cells.shape[1]]]
    element = basix.ufl.element("Lagrange", shape, 1, shape=(x.shape[1],))
    shuffled = mesh.create_mesh(SELF, cells, element, x[np.argsort(number)])
    assert_same_mesh(split_dolfinx_mesh(shuffled), split_dolfinx_mesh(domain))


def test_single_precision(caplog):
    corners = np.array([[0, 0], [0.7, 0.1]])
    domain = mesh.create_rectangle(SELF, corners, [2, 2], dtype=np.float32)
    with caplog.at_level(logging.WARNING, "brinkflow"):
        assert (split_dolfinx_mesh(domain).box == corners).all()
        assert not caplog.text
        far = mesh.create_rectangle(SELF, 100 * corners + 5.3e6, [3, 3], dtype=np.float32)
        split_dolfinx_mesh(far)
    assert "single precision, which rounds its coordinates to steps of 0.5" in caplog.text


def test_a_2d_mesh_with_three_coordinates():
    cells = [[0, 1, 2], [1, 3, 2]]
    level = triangles([[0, 0, 5], [2, 0, 5], [0, 1, 5], [2, 1, 5]], cells)
    assert built(whole_case(from_dolfinx(level))).volume.sum() == pytest.approx(2)
    warped = triangles([[0, 0, 5], [2, 0, 5], [0, 1, 5], [2, 1, 6]], cells)
    with pytest.raises(InputError, match="mesh: the mesh does not lie in the x-y plane"):
        built(whole_case(from_dolfinx(warped)))


def test_a_submesh():
    domain = unit_mesh("triangle")
    half = mesh.create_submesh(domain, 2, layer_tags(domain)[0].find(2))[0]
    assert (split_dolfinx_mesh(half).box == [[0.5, 0], [1, 1]]).all()


@pytest.mark.parametrize(
    ("shape", "degree", "variant"),
    [
        *((shape, 2, "equispaced") for shape in SHAPES),
        ("triangle", 3, "gll_warped"),
        ("quadrilateral", 4, "gll_warped"),
        ("tetrahedron", 3, "equispaced"),
    ],
)
def test_refinement_follows_curved_cells(shape, degree, variant):
    """A quarter of a ring in n sectors with straight sides has the area 3 n sin(π / 2n) / 2."""
    split = built(whole_case(from_dolfinx(ring(shape, degree, variant), refine=2)))
    assert split.volume.sum() == pytest.approx(18 * np.sin(np.pi / 24), rel=3e-4)
    radii = np.hypot(*split.x[:, 1:, :2].T)
    assert (radii.min(), radii.max()) == pytest.approx((1, 2), rel=3e-4)


def test_straight_cells_far_from_the_curved_ones_are_refused():
    """Two straight cells have 10 % less area than the quarter of a ring."""
    domain = ring("quadrilateral", 2, cells=2)
    with pytest.raises(InputError, match=r"area of 2.35 .* but of 2.12 .* Set refine = 1 or more"):
        built(whole_case(from_dolfinx(domain)))
    with pytest.raises(InputError, match=r"area of 2.35 .* but of 2.12 .* Use smaller cells"):
        split_dolfinx_mesh(domain)


def test_a_mesh_that_dolfinx_read_from_gmsh_is_that_of_the_file(tmp_path, write):
    """A disc of second order in a square, with groups that have names beside their numbers."""
    script = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
        Disk(2) = {0.5, 0.5, 0, 0.25}; BooleanFragments{ Surface{1, 2}; Delete; }{}
        Physical Surface("disc", 1) = {2}; Physical Surface("rest", 2) = {3};
        Physical Curve("left", 3) = Curve In BoundingBox{-0.1, -1, -1, 0.1, 2, 1};
        Physical Curve("right", 4) = Curve In BoundingBox{0.9, -1, -1, 1.1, 2, 1};
        Mesh.MeshSizeMin = 0.2; Mesh.ElementOrder = 2;
    """
    with session(by_physical=False) as gmsh:
        gmsh.open(str(write(script, "m.geo")))
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "m.msh"))
        data = io.gmsh.model_to_mesh(gmsh.model, SELF, 0, gdim=2)
    own = from_dolfinx(data.mesh, data.cell_tags, data.facet_tags, refine=1)
    expected = outflow(layers_case(Mesh(file=tmp_path / "m.msh", refine=1)), tmp_path)
    assert outflow(layers_case(own), tmp_path) == pytest.approx(expected, rel=1e-9)


def test_a_mesh_whose_topology_joins_separate_nodes_is_refused():
    """A periodic mesh is made in this way."""
    plain = unit_mesh("triangle")
    x = plain.geometry.x[plain.geometry.dofmaps[0].ravel(), :2]
    apart = triangles(x, np.arange(len(x)).reshape(-1, 3))
    joined = cpp.mesh.Mesh_float64(SELF, plain.topology._cpp_object, apart.geometry._cpp_object)
    with pytest.raises(InputError, match="as in a periodic mesh"):
        split_dolfinx_mesh(mesh.Mesh(joined, None))


def test_wrong_tags_are_refused():
    domain, prisms = unit_mesh("triangle"), unit_mesh("prism")
    cells, facets = layer_tags(domain)
    first = np.array([0], np.int32)
    left_half = mesh.meshtags(domain, 2, cells.find(1), 1)
    for arguments, message in [
        ((domain, facets, cells), "cell_tags are on entities of dimension 1"),
        ((domain, cells, cells), "facet_tags are on entities of dimension 2"),
        ((domain, *layer_tags(unit_mesh("triangle"))), "cell_tags belong to another mesh"),
        ((domain, cells.values), "Give the MeshTags"),
        ((domain, mesh.meshtags(domain, 2, first, 0.5)), "no whole numbers"),
        ((domain, mesh.meshtags(domain, 2, first + 16, 1)), "local to the rank"),
        ((prisms, None, mesh.meshtags(prisms, 2, first, 3)), "several shapes.*`where`"),
        ((domain,), "region.1: no cell of the mesh has the tag '1'.*It has none"),
        ((domain, left_half), "region.2: no cell .* Choose from: 1"),
        ((domain, cells), "boundary.3: no edge of the mesh has the tag '3'"),
        ((cells, domain), "is no dolfinx.mesh.Mesh"),
        ((mesh.create_unit_interval(SELF, 2),), "is 1D"),
    ]:
        with pytest.raises(InputError, match=message):
            built(layers_case(Mesh.from_dolfinx(*arguments)))

    case = layers_case(Mesh.from_dolfinx(domain, left_half, facets))
    del case.region["2"]
    with pytest.raises(InputError, match=r"8 cells are in no region.*Add a region with `where`"):
        built(case)
    case.region["rest"] = Region(where="x > 0.5", model="darcy", conductivity=1)
    case.boundary[5] = Boundary(pressure=1)
    with pytest.raises(InputError, match=r"boundary.5: its edge runs inside the mesh, at \(0.5, "):
        built(case)


def test_too_many_cells_are_refused():
    with pytest.raises(InputError, match=r"4.29e\+09 cells, and the limit is"):
        built(whole_case(from_dolfinx(unit_mesh("triangle"), refine=14)))


@pytest.mark.long
def test_two_ranks_get_the_same_mesh_and_a_restart_goes_on_with_one(tmp_path):
    execute([*launcher(2), sys.executable, ROOT / "tests" / "dolfinx_meshes.py", tmp_path])
    flow = json.loads((tmp_path / "flow.json").read_text())
    assert flow["boundary_flux"]["4"] == pytest.approx(FLUX, rel=1e-10)
    brinkflow.run(transport_case(SELF, 0.2), tmp_path / "parts", restart=True, quiet=True)
    brinkflow.run(transport_case(SELF, 0.2), tmp_path / "whole", quiet=True)
    assert_same_results(tmp_path / "whole", tmp_path / "parts")
