"""Meshes in XDMF, as DOLFINx and meshio write them."""

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx_meshes import (
    FLUX,
    SHAPES,
    assert_same_mesh,
    built,
    from_dolfinx,
    layer_tags,
    layers_case,
    ring,
    unit_mesh,
    whole_case,
    write_xdmf,
)
from meshfiles import jittered, shaken_cube
from support import brinkflow_command, summary_of

import brinkflow
from brinkflow import InputError, Mesh
from brinkflow.meshes.gmsh_session import session

LAYERS = """
mesh.file = "m.xdmf"
region.1 = { model = "darcy", conductivity = 1 }
region.2 = { model = "darcy", conductivity = 2.5 }
boundary.3.pressure = 7
boundary.4.pressure = 0
"""
#: The layers of `layers_case` in one quadrilateral and two triangles, among lines and a point.
POINTS = np.array([[0, 0], [0.5, 0], [1, 0], [0, 1], [0.5, 1], [1, 1], [9, 9]])
ENTRIES = [
    ("triangle", [[1, 2, 5]], [2]),
    ("line", [[0, 3], [1, 4]], [3, 5]),
    ("vertex", [[6]], [1]),
    ("quad", [[0, 1, 4, 3]], [1]),
    ("line", [[5, 2]], [4]),
    ("triangle", [[1, 4, 5]], [2]),
]


def write_entries(path, entries=ENTRIES, points=POINTS, more=None, **options):
    """With meshio. `more` makes further arrays of cell data from the tags."""
    tags = [np.array(values) for _, _, values in entries]
    data = {name: [change(each) for each in tags] for name, change in (more or {}).items()}
    cells = [(kind, np.array(nodes)) for kind, nodes, _ in entries]
    meshio.write(path, meshio.Mesh(points, cells, cell_data={"ids": tags, **data}), **options)
    return path


@pytest.fixture
def layers(tmp_path):
    domain = unit_mesh("triangle")
    return write_xdmf(tmp_path / "m.xdmf", domain, *layer_tags(domain))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_file_of_dolfinx_gives_the_mesh_that_was_written(tmp_path, shape, encoding):
    domain = unit_mesh(shape)
    domain.name = "any name"
    tags = layer_tags(domain)
    options = {"encoding": getattr(io.XDMFFile.Encoding, encoding)}
    path = write_xdmf(tmp_path / "m.xdmf", domain, *tags[::-1], **options)
    sides = ("x < 0.01", "x > 0.99") if shape == "prism" else ()
    tables = Mesh(file=path, refine=1), from_dolfinx(domain, *tags, refine=1)
    assert_same_mesh(*(built(layers_case(table, *sides)) for table in tables))


@pytest.mark.parametrize(
    ("shape", "degree"), [("triangle", 3), ("quadrilateral", 2), ("hexahedron", 2)]
)
def test_curved_cells_of_dolfinx(tmp_path, shape, degree):
    domain = ring(shape, degree)
    tables = Mesh(file=write_xdmf(tmp_path / "m.xdmf", domain)), from_dolfinx(domain)
    for table in tables:
        table.refine = 1
    assert_same_mesh(*(built(whole_case(table)) for table in tables))


def test_functions_beside_the_mesh_are_passed_over(tmp_path):
    domain = unit_mesh("triangle", dtype=np.float32)
    with io.XDMFFile(domain.comm, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(domain)
        for tags in layer_tags(domain):
            file.write_meshtags(tags, domain.geometry)
        function = fem.Function(fem.functionspace(domain, ("DG", 0)), dtype=np.float32)
        function.x.array[:] = 1
        file.write_function(function, 0.0)
    split = built(layers_case(Mesh(file=tmp_path / "m.xdmf")))
    assert np.bincount(split.region, split.volume) == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("storage", ["HDF", "XML"])
def test_a_mixed_topology_of_meshio(tmp_path, solve, storage):
    """Floats, even whole ones, are no tags beside an array of integers."""
    write_entries(
        tmp_path / "m.xdmf", more={"k": lambda tags: np.ones(len(tags))}, data_format=storage
    )
    assert solve(LAYERS).summary["flow"]["boundary_flux"]["4"] == pytest.approx(FLUX, rel=1e-10)


def subcell_centres(split):
    centres = np.column_stack([split.x.mean(axis=1).round(9), split.region])
    return centres[np.lexsort(centres.T)]


def test_a_converted_gmsh_file_gives_the_same_cells(tmp_path, write):
    """meshio writes gmsh's elementary entities beside its physical groups."""
    source = write(jittered(np.random.default_rng(0)), "m.msh")
    meshio.write(tmp_path / "m.xdmf", meshio.read(source))
    cases = [
        layers_case(Mesh(file=file), "x < 0.001", "x > 0.999")
        for file in (source, tmp_path / "m.xdmf")
    ]
    np.testing.assert_allclose(*(subcell_centres(built(case)) for case in cases), atol=1e-8)


@pytest.mark.parametrize("shape", ["pyramid", "prism"])
def test_solids_of_meshio(tmp_path, write, shape):
    meshio.write(tmp_path / "m.xdmf", meshio.read(write(shaken_cube(shape, 2), "m.msh")))
    split = built(whole_case(Mesh(file=tmp_path / "m.xdmf")))
    assert (split.volume.sum(), split.area[split.outer].sum()) == pytest.approx((1, 6))


@pytest.mark.parametrize(
    "options", ["", "Mesh.RecombineAll = 1; Mesh.SecondOrderIncomplete = 1;"], ids=["6", "8"]
)
def test_curved_cells_of_meshio_are_those_of_gmsh(tmp_path, write, options):
    script = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Physical Surface(1) = {1};\n'
    with session(by_physical=False) as gmsh:
        gmsh.open(str(write(f"{script} Mesh.MeshSizeMin = 0.6; {options}\n", "m.geo")))
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(tmp_path / "m.msh"))
    converted = meshio.read(tmp_path / "m.msh")
    meshio.write(tmp_path / "m.xdmf", meshio.Mesh(converted.points, converted.cells))
    splits = [built(whole_case(Mesh(file=tmp_path / f, refine=1))) for f in ("m.msh", "m.xdmf")]
    np.testing.assert_allclose(*map(subcell_centres, splits), atol=1e-8)
    assert np.hypot(*splits[1].x[splits[1].outer, 1:].T) == pytest.approx(1)


def assert_refused(path, message):
    with pytest.raises(InputError, match=message):
        built(layers_case(Mesh(file=path)))


def test_nodes_in_a_wrong_order_are_refused(tmp_path):
    """Basix's order is not XDMF's."""
    geometry = ring("triangle", 2).geometry
    meshio.write(tmp_path / "m.xdmf", meshio.Mesh(geometry.x, {"triangle6": geometry.dofmaps[0]}))
    assert_refused(tmp_path / "m.xdmf", "do not agree on which edge or face a node lies")


def test_damaged_files(layers):
    text, heavy = layers.read_text(), layers.with_suffix(".h5")
    for old, new, message in [
        ("</Domain>", "", "cannot read .* as XDMF: mismatched tag"),
        ("Grid", "Other", "no grid with a Topology and a Geometry"),
        ('"Triangle"', '"Polygon"', "XDMF's type 'Polygon'"),
        ('"Triangle"', '"Hexahedron"', "m.xdmf"),
        ('"XY"', '"XYZ"', "its geometry is XYZ, but has 2 coordinates"),
        ('Dimensions="16 3"', 'Dimensions="17 3"', "has 48 numbers, but the dimensions '17 3'"),
        ('Dimensions="16 3"', 'Dimensions="9000000000 3"', "9e.09 cells, and the limit is"),
        ("mesh/geometry", "mesh/points", "has no array of numbers '/Mesh/mesh/points'"),
        ('Format="HDF"', 'Format="Binary"', "neither plain HDF5 datasets nor text"),
    ]:
        assert old in text
        layers.write_text(text.replace(old, new))
        assert_refused(layers, f"mesh.*{message}")
    layers.write_text(text)
    for name, value, message in [
        ("MeshTags/my sides/topology", [0, 14], "edges tagged . belong to no cell"),
        ("MeshTags/materials/topology", [0, 1, 14], "'materials' are on cells that the mesh does"),
        ("Mesh/mesh/geometry", np.nan, "not finite"),
        ("Mesh/mesh/topology", 15, "nodes beyond the 15 that it holds"),
    ]:
        with h5py.File(heavy, "r+") as data:
            data[name][0] = value
        assert_refused(layers, message)
    heavy.write_bytes(heavy.read_bytes()[:2000])
    assert_refused(layers, r"mesh.file: cannot read '.*m.h5' as HDF5")
    heavy.unlink()
    assert_refused(layers, r"mesh.file: .* keeps its arrays in '.*m.h5', and there is no such")


def test_files_that_are_not_one_mesh(tmp_path, layers):
    brinkflow.run(layers_case(Mesh(file=layers)), tmp_path / "out", quiet=True)
    assert_refused(tmp_path / "out" / "solution.xdmf", "holds the results of a run")
    path = tmp_path / "other.xdmf"
    assert_refused(write_entries(path, ENTRIES[1:2]), "only lines or points")
    assert_refused(write_entries(path, more={"zone": np.ones_like}), "'ids' and 'zone' both have")
    tilted = np.c_[POINTS, POINTS[:, 0]]
    assert_refused(write_entries(path, points=tilted), "does not lie in the x-y plane")
    text = write_entries(path, data_format="XML").read_text()
    path.write_text(text.replace('Dimensions="28"', 'Dimensions="27"').replace("4\n5\n<", "4\n<"))
    assert_refused(path, "ends within a cell")
    first, second = unit_mesh("triangle"), unit_mesh("quadrilateral")
    second.name = "second"
    with io.XDMFFile(first.comm, path, "w") as file:
        file.write_mesh(first)
        file.write_mesh(second)
    assert_refused(path, "several meshes: 'mesh', 'second'")


def test_check(layers, write):
    listing = brinkflow_command("check", write(LAYERS)).stdout
    assert "region 2: Darcy, 8 cells, area 0.5\n" in listing
    assert "boundary 3: pressure, 2 edges, length 1\n" in listing


@pytest.mark.long
def test_converge_on_two_ranks(tmp_path, layers, write):
    brinkflow_command("converge", write(LAYERS), "--levels", 2, "--output", tmp_path / "c", ranks=2)
    summaries = [summary_of(path.parent) for path in sorted(tmp_path.glob("c/*/summary.json"))]
    assert [summary["mesh"]["cells"] for summary in summaries] == [16, 64]
    assert summaries[1]["flow"]["boundary_flux"]["4"] == pytest.approx(FLUX, rel=1e-10)
