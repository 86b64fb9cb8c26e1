"""Meshes that are refined where their cells are marked."""

import json
import sys
import time
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from adaptive_ranks import holding, marks_of, refined_at
from meshfiles import CUTS, jittered, shaken_cube
from mpi4py import MPI
from site_cases import layers, rough_site, site_case
from support import execute, frames_of, launcher, long

from brinkflow import InputError
from brinkflow.casefile.load import read_case
from brinkflow.meshes.adaptive.mesh import AdaptiveMesh, CannotRefine
from brinkflow.meshes.build import build_mesh
from brinkflow.meshes.columns import columns_of
from brinkflow.results.restart import mesh_fingerprint
from brinkflow.running import simulate
from brinkflow.start import problem_of

SELF = MPI.COMM_SELF
DARCY = 'model = "darcy", conductivity = 2'
ONE_REGION = f"region.all = {{ where = 1, {DARCY} }}\n"
ALL_SIDES = "boundary.all = { where = 1, pressure = 0 }\n"
HALVES = f"""
region.west = {{ where = "x < 0.5", {DARCY} }}
region.east = {{ where = "x > 0.5", model = "brinkman", viscosity = 1 }}
boundary = {{ left.pressure = 1, top.pressure = 0 }}
"""
BOXES = [
    *((shape, top) for shape in ("triangle", "quadrilateral") for top in (1, 0.02)),
    *((shape, top) for shape in ("tetrahedron", "prism", "hexahedron") for top in (1, 0.02)),
]
OCC = 'SetFactory("OpenCASCADE");\n'
DISC = OCC + "Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 9;\n"
QUADS = "Mesh.RecombineAll = 1;\n"
EXTRUDED = "Extrude{0, 0, %g}{ Surface{1}; Layers{1}; Recombine; }\n"
#: A quarter of a ring, with thin cells along its arcs, which bulge through several of them.
THIN_RING = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{2, 4} = 3; Transfinite Curve{1, 3} = 9 Using Bump 0.05; Transfinite Surface{1};
"""
#: gmsh leaves slivers on this hole, with all their corners on it.
HOLE = OCC + (
    "Box(1) = {-1, -1, -1, 2, 2, 2}; Sphere(2) = {0, 0, 0, 0.3}; Mesh.MeshSizeMin = 0.25;\n"
    "BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }\n"
)
HILLS = {"top": "20 + 5 * sin(x / 400) * sin(y / 500)", "layers": layers(a="10 + x / 500", b=0)}


def box(shape, top, tags=HALVES):
    """A case on a unit box or rectangle of this height, and a point inside it."""
    if shape in ("triangle", "quadrilateral"):
        mesh, point = f"rectangle = [[0, 0], [1, {top}]], cells = [4, 4]", [0.43, 0.87 * top]
    else:
        mesh = f"box = [[0, 0, 0], [1, 1, {top}]], cells = [2, 2, 2]"
        point = [0.43, 0.29, 0.87 * top]
    return f'mesh = {{ {mesh}, shape = "{shape}" }}\n{tags}', point


@pytest.fixture
def problem(write):
    return lambda case, *sets: problem_of(read_case(write(case), sets), SELF)


@pytest.fixture
def from_file(write, problem):
    def from_file(text, suffix, tags=ONE_REGION + ALL_SIDES):
        write(text, f"m.{suffix}")
        return problem(f'mesh.file = "m.{suffix}"\n{tags}')

    return from_file


def sizes(mesh):
    """The regions' volumes, and the areas of the boundaries and the contacts."""
    contacts = mesh.area @ (mesh.region != mesh.region_across)
    areas = np.bincount(mesh.boundary[mesh.outer], mesh.area[mesh.outer])
    return np.r_[np.bincount(mesh.region, mesh.volume), areas, contacts]


def diameters(mesh):
    radii = np.linalg.norm(mesh.x - mesh.x[:, :1], axis=2).max(axis=1)
    return 2 * np.maximum.reduceat(radii, mesh.start[:-1])


def assert_conforming(mesh):
    """No subcell is inside out, a vertex has one place, and each inner face has two subcells."""
    assert mesh.volume.min() > 0
    _, first, same = np.unique(mesh.vertices, return_index=True, return_inverse=True)
    x = mesh.x.reshape(-1, mesh.dim)
    assert (x == x[first[same.ravel()]]).all()
    _, face, counts = np.unique(
        mesh.x[:, 1:].reshape(mesh.count, -1), axis=0, return_inverse=True, return_counts=True
    )
    assert (counts[face] == np.where(mesh.boundary < 0, 2, 1)).all()


def parents(fine, coarse):
    """The coarse cell that holds each fine one. It fails unless that holds all its corners."""
    _, first, vertex = np.unique(fine.vertices, return_index=True, return_inverse=True)
    points = fine.x.reshape(-1, fine.dim)[first]
    inverses = np.linalg.inv(coarse.x[:, 1:] - coarse.x[:, :1])
    along = (points - coarse.x[:, :1]) @ inverses
    is_within = np.minimum(along.min(axis=2), 1 - along.sum(axis=2)) > -1e-9
    in_cell = np.logical_or.reduceat(is_within, coarse.start[:-1])
    vertex = vertex.reshape(fine.vertices.shape)
    parent = in_cell[:, vertex[fine.start[:-1], 0]].argmax(axis=0)
    assert in_cell[parent[fine.cell, None], vertex].all()
    return parent


def assert_rounds_keep_all(adaptive, rounds=2):
    chance = np.random.default_rng(0)
    for _ in range(rounds):
        coarse = adaptive.mesh
        marked = chance.permutation(coarse.counts.cells) < 2
        count = adaptive.cells_after(marked)
        adaptive = adaptive.refined(marked)
        fine = adaptive.mesh
        assert fine.counts.cells == count
        assert_conforming(fine)
        assert sizes(fine) == pytest.approx(sizes(coarse), rel=1e-12)
        parent = parents(fine, coarse)
        for name in ("root", "region", "pool", "piece"):
            assert (getattr(fine.primal, name) == getattr(coarse.primal, name)[parent]).all()
        volumes = [np.bincount(mesh.cell, mesh.volume) for mesh in (fine, coarse)]
        assert (volumes[0] / volumes[1][parent])[marked[parent]].max() < 0.76
        assert sorted(fine.file_row) == list(range(fine.count))
        assert not adaptive.gaps().distance.any()


@pytest.mark.parametrize(("shape", "top"), BOXES)
def test_boxes_stay_nested_and_keep_their_tags(problem, shape, top):
    adaptive = AdaptiveMesh(problem(box(shape, top)[0]), SELF)
    assert (adaptive.up is None) == (top == 1)
    assert_rounds_keep_all(adaptive)


@pytest.mark.parametrize("shape", CUTS)
def test_warped_cells_stay_nested(from_file, shape):
    assert_rounds_keep_all(AdaptiveMesh(from_file(shaken_cube(shape, 2), "msh"), SELF))


def test_mixed_cells_stay_nested(from_file):
    tags = f"region = {{ 1 = {{ {DARCY} }}, 2 = {{ {DARCY} }} }}\n{ALL_SIDES}"
    mixed = from_file(jittered(np.random.default_rng(1)), "msh", tags)
    assert_rounds_keep_all(AdaptiveMesh(mixed, SELF), rounds=3)


@pytest.mark.parametrize(("shape", "top"), [*BOXES[:4], *(long(*each) for each in BOXES[4:])])
def test_twenty_rounds_stay_local_and_well_shaped(problem, shape, top):
    """In layers, cells may get 8.5 times flatter, and the wedges that end a sheet a few more."""
    case, point = box(shape, top)
    first = AdaptiveMesh(problem(case), SELF)
    tenth = refined_at(first, point, 10)
    assert tenth.mesh.counts.cells < (500 if first.mesh.dim == 2 else 5000)
    mesh = refined_at(tenth, point, 10).mesh
    assert diameters(mesh)[holding(mesh, point)].max() < 4 * diameters(first.mesh).max() / 2**20
    assert mesh.aspects.max() < (4 if top == 1 else 50) * first.mesh.aspects.max()
    if top < 1:
        assert columns_of(mesh).is_upright.all()


@pytest.mark.parametrize(("axis", "extents"), [(1, [0.25, 0.25, 0.01]), (2, [0.5, 0.5, 0.005])])
def test_layers_are_halved_in_the_direction_that_is_asked_for(problem, axis, extents):
    adaptive = AdaptiveMesh(problem(box("prism", 0.02)[0]), SELF)
    mesh = adaptive.refined(np.ones(16, bool), np.tile(np.arange(3) == axis, (16, 1))).mesh
    assert mesh.counts.cells == (64 if axis == 1 else 32)
    assert np.ptp(mesh.primal.corners, axis=1).max(axis=0) == pytest.approx(extents)


def test_a_water_table_keeps_its_quadrilaterals(problem):
    ground = "model = 'darcy', hydraulic_conductivity = 1, unconfined = true"
    tags = f"region.all = {{ where = 1, {ground} }}\nboundary.left.head = 1\n"
    case, point = box("quadrilateral", 1, tags + "units = { length = 'm', time = 'day' }")
    mesh = refined_at(AdaptiveMesh(problem(case), SELF), point, 2).mesh
    assert mesh.count == 4 * mesh.counts.cells > 4 * 16


@pytest.mark.parametrize(("shape", "top"), [*BOXES[2:4], *BOXES[8:]])
def test_refined_cells_carry_a_uniform_flow(problem, tmp_path, shape, top):
    """A face that was left unjoined would bend the flow."""
    flow = [1, 2] if shape == "quadrilateral" else [1, 2, -3]
    pressure = " + ".join(f"{-u / 2} * {x}" for u, x in zip(flow, "xyz", strict=False))
    case, point = box(shape, top, ONE_REGION + ALL_SIDES)
    resolved = problem(case, f"boundary.all.pressure='{pressure}'")
    mesh = refined_at(AdaptiveMesh(resolved, SELF), point, 5 if top < 1 else 2).mesh
    simulate(resolved, SELF, tmp_path / "out", False, True, time.perf_counter(), mesh=mesh)
    [frame] = frames_of(tmp_path / "out")
    assert abs(frame["velocity"][..., : len(flow)] - flow).max() < 1e-6


@pytest.mark.parametrize(
    ("script", "volume", "rounds", "own_error"),
    [
        (DISC, np.pi, 5, 2e-6),
        (DISC + QUADS, np.pi, 5, 2e-6),
        (DISC.replace("{0, 0, 0,", "{5e5, 5.2e6, 0,"), np.pi, 3, 2e-6),
        (THIN_RING, 3 * np.pi / 4, 4, 2e-6),
        (THIN_RING + QUADS, 3 * np.pi / 4, 4, 2e-6),
        (DISC + QUADS + EXTRUDED % 1, np.pi, 2, 8e-4),
        (DISC + EXTRUDED % 0.1, np.pi / 10, 2, 8e-4),
        long(THIN_RING + EXTRUDED % 1, 3 * np.pi / 4, 2, 8e-4),
        long(HOLE, 8 - 0.036 * np.pi, 3, 1e-5),
    ],
    ids=["disc", "quads", "map", "thin", "thin-quads", "hexahedra", "layers", "prisms", "hole"],
)
def test_marking_the_gaps_approaches_the_curves(from_file, script, volume, rounds, own_error):
    """Each halving quarters the gap. `own_error` bounds that of the curved cells themselves."""
    adaptive, gaps = AdaptiveMesh(from_file(script, "geo"), SELF), []
    for _ in range(rounds):
        gaps.append(adaptive.gaps().volume)
        adaptive = adaptive.refined(gaps[-1] > 0)
        assert_conforming(adaptive.mesh)
    gap, error = adaptive.gaps().volume.sum(), abs(adaptive.mesh.volume.sum() - volume)
    assert gaps[-1].sum() / gap == pytest.approx(4, rel=0.1)
    assert error < 1.05 * gap + own_error * volume
    assert gap < 2 * error + own_error * volume  # a ring's two gaps cancel in part


def test_the_gap_is_the_segment_of_a_circle(from_file):
    gaps = AdaptiveMesh(from_file(DISC, "geo"), SELF).gaps()
    angle = np.pi / 4
    assert gaps.distance[gaps.distance > 0] == pytest.approx([1 - np.cos(angle / 2)] * 8, rel=0.02)
    assert gaps.volume.sum() == pytest.approx(4 * (angle - np.sin(angle)), rel=0.02)


def test_a_site_takes_its_surfaces_at_the_new_vertices():
    resolved = problem_of(site_case(**HILLS), SELF)
    adaptive = AdaptiveMesh(resolved, SELF)
    assert mesh_fingerprint(adaptive.mesh) == mesh_fingerprint(build_mesh(resolved, SELF))
    gaps = []
    for _ in range(2):
        marked = adaptive.gaps().volume > 0
        assert not marked[adaptive.mesh.primal.region == 1].any()  # its surfaces are planes
        adaptive = adaptive.refined(marked, np.tile([True, True, False], (len(marked), 1)))
        gaps.append(adaptive.gaps().volume.sum())
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.1)
    mesh = adaptive.mesh
    assert_conforming(mesh)
    x, y, z = mesh.x[mesh.outer[mesh.normal[mesh.outer, 2] > 0.5], 1:].T
    assert z == pytest.approx(20 + 5 * np.sin(x / 400) * np.sin(y / 500), rel=1e-12)
    volume = 2e7 + 1e6 * (1 - np.cos(2.5)) * (1 - np.cos(2))
    assert abs(mesh.volume.sum() - volume) == pytest.approx(gaps[1], rel=0.2)


def test_a_site_is_refined_locally_in_depth_too():
    first, point = AdaptiveMesh(problem_of(site_case(**HILLS), SELF), SELF), [311, 423, 12]
    mesh = refined_at(first, point, 8).mesh
    assert_conforming(mesh)
    assert columns_of(mesh).is_upright.all()
    assert mesh.aspects.max() < 50 * first.mesh.aspects.max()
    [extents] = np.ptp(mesh.primal.corners[holding(mesh, point)], axis=1)
    assert (extents < 2 * np.array([300, 300, 15]) / 2**8).all()
    assert np.unique(mesh.primal.root).tolist() == sorted(first.mesh.primal.root)


@pytest.mark.long
def test_a_rough_site_keeps_its_lakes():
    """The marks lie on banks and beds, where the sheets of water and ground must fit."""
    resolved = problem_of(rough_site(1)[0], SELF)
    first = adaptive = AdaptiveMesh(resolved, SELF)
    mesh = first.mesh
    on_bed = np.flatnonzero(mesh.brinkman & (mesh.region != mesh.region_across))
    points = mesh.x[np.random.default_rng(0).choice(on_bed, 4), 1:].mean(axis=1)
    for _ in range(5):
        adaptive = adaptive.refined(np.any([holding(adaptive.mesh, p) for p in points], axis=0))
    fine = adaptive.mesh
    assert_conforming(fine)
    assert (fine.counts.pieces, fine.counts.pools) == (mesh.counts.pieces, mesh.counts.pools)
    assert sizes(fine) == pytest.approx(sizes(mesh), rel=0.1)
    assert fine.aspects[fine.primal.pool >= 0].max() < 2000


def test_round_0_is_the_case_s_own_mesh(problem, from_file):
    for resolved in (problem(box("prism", 1)[0], "mesh.refine=1"), from_file(DISC, "geo")):
        adaptive = AdaptiveMesh(resolved, SELF)
        assert mesh_fingerprint(adaptive.mesh) == mesh_fingerprint(build_mesh(resolved, SELF))
        assert adaptive.refined(np.zeros(adaptive.mesh.counts.cells, bool)) is adaptive


@pytest.mark.parametrize("ranks", [2, long(3)])
def test_the_mesh_does_not_depend_on_the_ranks(write, tmp_path, ranks):
    write(DISC + QUADS, "m.geo")
    site = """
    units = { length = "m", time = "day" }
    region.a = { model = "darcy", hydraulic_conductivity = 1, unconfined = false }
    [site]
    outline = [[0, 0], [1000, 1000]]
    size = 250
    top = "20 + sin(x / 400)"
    layers = [{ name = "a", bottom = 0 }]
    """
    cases = [
        (*box("quadrilateral", 1), 6),
        (*box("hexahedron", 1), 2),
        (f'mesh = {{ file = "m.geo", refine = 1 }}\n{ONE_REGION}{ALL_SIDES}', [0.9, 0.1], 4),
        (*box("hexahedron", 0.02), 3),
        (site, [311, 423, 12], 3),
    ]
    jobs = [(str(write(case, f"{i}.toml")), *rest) for i, (case, *rest) in enumerate(cases)]
    listing = write(json.dumps(jobs), "jobs.json")
    script = Path(__file__).with_name("adaptive_ranks.py")
    execute([*launcher(ranks), sys.executable, script, listing])
    found = json.loads((tmp_path / "jobs.out").read_text())
    for (path, point, rounds), (marks, plans) in zip(jobs, found, strict=True):
        resolved = problem_of(read_case(path), SELF)
        alone = refined_at(AdaptiveMesh(resolved, SELF), point, rounds)
        assert marks_of(alone) == marks == marks_of(AdaptiveMesh.replayed(resolved, SELF, marks[0]))
        assert max(map(len, plans)) < 1.2 * alone.mesh.counts.cells / ranks
        if alone.up is not None:  # no column is on two ranks
            for one, other in combinations(plans, 2):
                assert not {*map(tuple, one)} & {*map(tuple, other)}


@pytest.mark.parametrize("record", [None, {}, {"marks": "?"}, {"marks": 3}, 3], ids=str)
def test_a_history_of_another_mesh_is_refused(problem, record):
    case, point = box("triangle", 1)
    history = refined_at(AdaptiveMesh(problem(case), SELF), point, 1).history
    with pytest.raises(InputError, match="belong to another mesh"):
        other = problem(case, "mesh.refine=1")
        AdaptiveMesh.replayed(other, SELF, history if record is None else [record])


def test_cells_that_would_be_lost_in_rounding_are_refused(problem):
    case = "mesh = { rectangle = [[5e5, 6e6], [500001, 6000001]], cells = [2, 2] }\n"
    adaptive = AdaptiveMesh(problem(case + ONE_REGION + ALL_SIDES), SELF)
    adaptive = refined_at(adaptive, [5e5, 6e6], 12)
    with pytest.raises(CannotRefine, match="too small for their coordinates"):
        refined_at(adaptive, [5e5, 6e6], 12)
