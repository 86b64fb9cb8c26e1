"""Refinement follows curves, and a mesh that is far from them is refused."""

import json
import shutil

import numpy as np
import pytest
from mpi4py import MPI
from support import CASES, ROOT, brinkflow_command, history_of, summary_of

from brinkflow import InputError
from brinkflow.casefile.load import read_case
from brinkflow.meshes.build import build_mesh
from brinkflow.meshes.shapes import SHAPES
from brinkflow.start import problem_of

BEAD = CASES / "curved" / "bead.toml"
OCC = 'SetFactory("OpenCASCADE");\nMesh.ElementOrder = 2;\n'
DISC = OCC + "Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 9;\n"
BALL = OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;\n"
QUADS, INCOMPLETE = "Mesh.RecombineAll = 1;\n", "Mesh.SecondOrderIncomplete = 1;\n"
FIRST = "Mesh.ElementOrder = 1;\n"
COLUMN = "Extrude{0, 0, 1}{ Surface{1}; Layers{1}; Recombine; }\n"
#: A quarter of a ring between r = 1 and 1 + w, two cells long.
ARC = """Mesh.ElementOrder = 2;
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1 + w, 0, 0};
Point(4) = {0, 1 + w, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{2, 4} = 3; Transfinite Curve{1, 3} = n + 1 Using Bump 0.05;
Transfinite Surface{1};
"""
#: Tetrahedra inside quadrilateral faces stand on pyramids.
PYRAMIDS = (
    "w = 1; n = 1;\n" + ARC + "Extrude{0, 0, 1}{ Surface{1}; }\n"
    "Transfinite Curve{:} = 3; Transfinite Surface{:}; Recombine Surface{:};\n"
)


@pytest.fixture
def built(write):
    def built(script, refine, *sets, regions="all = { where = 1, %s }"):
        write(script, "m.geo")
        text = f'mesh = {{ file = "m.geo", refine = {refine} }}\n[region]\n{regions}'
        case = read_case(write(text.replace("%s", 'model = "darcy", conductivity = 1')), sets)
        return build_mesh(problem_of(case, MPI.COMM_SELF), MPI.COMM_SELF)

    return built


def assert_whole(mesh):
    """No subcell is inside out, and a vertex has one place."""
    assert mesh.volume.min() > 0
    _, first, same = np.unique(mesh.vertices, return_index=True, return_inverse=True)
    x = mesh.x.reshape(-1, mesh.dim)
    assert (x == x[first[same.ravel()]]).all()


@pytest.mark.parametrize(
    ("script", "shape", "volume"),
    [
        (DISC, "triangle", np.pi),
        (DISC + FIRST, "triangle", np.pi),
        (DISC + QUADS + COLUMN + FIRST, "hexahedron", np.pi),
        (BALL + FIRST, "tetrahedron", 4 * np.pi / 3),
        (DISC + "Reverse Surface{1};\n", "triangle", np.pi),
        (DISC + "Mesh.ElementOrder = 3;\n", "triangle", np.pi),
        (DISC + "Mesh.ScalingFactor = 1e-3;\n", "triangle", np.pi * 1e-6),
        (DISC.replace("{0, 0, 0,", "{5e5, 5.2e6, 0,"), "triangle", np.pi),
        (DISC + QUADS, "quadrilateral", np.pi),
        (DISC + QUADS + INCOMPLETE, "quadrilateral", np.pi),
        (DISC + COLUMN, "prism", np.pi),
        (DISC + COLUMN + INCOMPLETE, "prism", np.pi),
        (DISC + QUADS + COLUMN, "hexahedron", np.pi),
        (DISC + QUADS + COLUMN + INCOMPLETE, "hexahedron", np.pi),
        (BALL, "tetrahedron", 4 * np.pi / 3),
        (PYRAMIDS, "pyramid", 3 * np.pi / 4),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isalpha() else "",
)
def test_refined_cells_fill_the_round_body(built, script, shape, volume):
    """Each halving quarters the chords' gap. The cells' own parabolas miss up to 0.3 %."""
    coarse, fine = (built(script, refine) for refine in (1, 2))
    assert shape in {SHAPES[index].name for index in fine.primal.shape}
    assert_whole(fine)
    assert fine.volume.sum() == pytest.approx(volume, rel=0.01)
    assert (4 * fine.volume.sum() - coarse.volume.sum()) / 3 == pytest.approx(volume, rel=3e-3)


@pytest.mark.parametrize("cells", ["", QUADS, COLUMN], ids=["triangle", "quadrilateral", "prism"])
def test_thin_cells_along_a_curve_do_not_fold(built, cells):
    """The wall bulges through several thin cells, whose inner edges gmsh leaves straight."""
    mesh = built("w = 1; n = 8;\n" + ARC + cells, 2)
    assert_whole(mesh)
    is_upright = abs(mesh.normal[mesh.outer, :2]).max(axis=1) > 0
    x = mesh.x[mesh.outer[is_upright], 1:, :2].reshape(-1, 2)
    r = np.hypot(*x[(x > 0).all(axis=1)].T)
    assert np.minimum(abs(r - 1), abs(r / 2 - 1)).max() < 1e-3
    assert x.min() == 0  # the straight sides stay exactly in place


def test_cells_that_cannot_follow_a_curve_are_refused(built):
    """Between the hole and the wall there is no room for the edges to give way."""
    script = OCC + (
        "Rectangle(1) = {-1.05, -1.05, 0, 2.1, 2.1}; Disk(2) = {0, 0, 0, 1};\n"
        "Rotate{{0, 0, 1}, {0, 0, 0}, Pi / 12}{ Surface{2}; }\n"
        "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }\n"
        "Transfinite Curve{:} = 2; Transfinite Curve{5} = 13; Mesh.Algorithm = 3;\n"
    )
    with pytest.raises(InputError, match=r"if no refined cell is to fold. Use smaller cells"):
        built(script, 3)


def test_cubic_prisms_are_refused(built):
    """gmsh has no such element, and would end the process."""
    with pytest.raises(InputError, match=r"mesh.file: .* Set Mesh.ElementOrder = 2"):
        built(DISC + COLUMN + "Mesh.ElementOrder = 3;\n", 1)


def test_a_contact_follows_its_curve(built):
    script = OCC + (
        "Rectangle(1) = {-2, -2, 0, 4, 4}; Disk(2) = {0, 0, 0, 1};\n"
        "BooleanFragments{ Surface{1, 2}; Delete; }{}\nTransfinite Curve{5} = 9;\n"
        'Physical Surface("lens") = {2}; Physical Surface("sand") = {3}; Mesh.MeshSizeMin = 1;\n'
    )
    regions = "sand = { %s }\nlens = { %s }"
    with pytest.raises(InputError, match=r"refine: region 'lens' has an area of 3.14 .* of 2.83"):
        built(script, 0, regions=regions)
    mesh = built(script, 3, regions=regions)
    contact = mesh.x[mesh.region != mesh.region_across, 1:]
    assert np.linalg.norm(contact, axis=2) == pytest.approx(1, abs=1e-3)
    assert mesh.volume.sum() == pytest.approx(16, rel=1e-13)


def test_a_boundary_that_is_too_short_is_refused(built):
    """A well's bore of four edges, in a field whose area is right."""
    script = OCC + (
        "Rectangle(1) = {-20, -20, 0, 40, 40}; Disk(2) = {0, 0, 0, 1};\n"
        "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }\n"
        'Transfinite Curve{5} = 5; Physical Curve("bore") = {5}; Physical Surface(1) = {1};\n'
    )
    with pytest.raises(InputError, match=r"'bore' has a length of 6.2\d .* 5.66 .* refine = 1 "):
        built(script, 0, "boundary.bore.pressure=0")
    built(script, 1, "boundary.bore.pressure=0")


def test_straight_cells_of_higher_order_are_those_of_first_order(built):
    script = OCC + "Rectangle(1) = {5e5, 5.2e6, 0, 3, 1}; Mesh.MeshSizeMax = 0.7;\n"
    first, second = (built(script + f"Mesh.ElementOrder = {n};\n", 1) for n in (1, 2))
    assert (first.x == second.x).all()


@pytest.mark.parametrize("order", ["", FIRST], ids=["second", "first"])
def test_a_script_may_ask_for_its_polygon(built, order):
    mesh = built(DISC + order + "Mesh.SecondOrderLinear = 1;\n", 1)
    assert mesh.volume.sum() == pytest.approx(8**0.5)


def test_only_cells_that_are_given_as_curved_are_compared(built):
    with pytest.raises(InputError, match=r"an area of 3.14 with its curves, but of 2.83"):
        built(DISC, 0)
    assert built(DISC + FIRST, 0).volume.sum() == pytest.approx(8**0.5)


def test_the_bead_gives_off_its_source(solve, caplog):
    flux = solve(BEAD).summary["flow"]["boundary_flux"]["rim"]
    assert flux == pytest.approx(np.pi * 1e-9, rel=0.01)
    assert not caplog.text
    with pytest.raises(InputError, match=r"bead.toml: mesh.refine: .* Set refine = 1 or more"):
        solve(BEAD, "mesh.refine=0")


def test_converge_goes_from_a_coarse_polygon_to_the_circle(tmp_path):
    brinkflow_command("converge", BEAD, "--output", tmp_path, sets=["mesh.refine=0"])
    results = json.loads((tmp_path / "converge.json").read_text())["results"]
    found = results["flow.boundary_flux.rim"]
    assert found["order"] == pytest.approx(2, abs=0.1)
    assert found["values"][-1] + found["error"] == pytest.approx(np.pi * 1e-9, rel=1e-3)


def test_a_restart_on_other_ranks_has_the_same_mesh(tmp_path, solve):
    """A checkpoint's hash holds every bit of the coordinates. At this size both ranks refine."""
    sets = ["mesh.refine=4", "time.step=1", "region.bead.source_concentration=1"]
    solve(BEAD, *sets, "time.end=1")
    line = "run", BEAD, "--output", tmp_path / "out", "--restart"
    brinkflow_command(*line, ranks=2, sets=[*sets, "time.end=2"])
    assert history_of(tmp_path / "out")["time"].tolist() == [0, 1, 2]
    flux = summary_of(tmp_path / "out")["flow"]["boundary_flux"]["rim"]
    assert flux == pytest.approx(np.pi * 1e-9, rel=2e-3)


def test_a_checkpoint_on_straightened_cells_keeps_them(tmp_path, solve, caplog):
    """The stored checkpoint is on an octagon, whose edges were refined as straight ones."""
    folder = shutil.copytree(ROOT / "tests" / "straightened", tmp_path / "out")
    for end in (3, 4):
        summary = solve(folder / "case.toml", f"time.end={end}", restart=True).summary
    assert summary["flow"]["boundary_flux"]["rim"] == pytest.approx(8**0.5)
    assert history_of(folder)["time"].tolist() == [0, 1, 2, 3, 4]
    assert "In the checkpoint's mesh, region 'bead' has an area of 3.14" in caplog.text
    summary = solve(folder / "case.toml").summary
    assert summary["flow"]["boundary_flux"]["rim"] == pytest.approx(np.pi, rel=0.03)
