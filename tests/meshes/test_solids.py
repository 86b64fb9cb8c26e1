"""3D meshes: their shapes, their refinement, and their refusals."""

import numpy as np
import pytest
from meshfiles import CUBE, CUTS, msh, shaken_cube
from support import SHARED, brinkflow_command, frames_of, long, needs_shared, run_many

import brinkflow
from brinkflow import InputError

UNIFORM = """
mesh.file = "{file}"
region.all = {{ where = "1", model = "darcy", conductivity = 2 }}
boundary.all = {{ where = "1", pressure = "-(x + 2*y - 3*z) / 2" }}
"""
PUBLIC = {
    "redbkit_cylinder_channel.msh": 0.417111165,
    "petsc_box_innersphere_bin.msh": 1,
    "dumux_channel_hex.msh": 1.673526277e-08,
    "nektar_cube_all.msh": 1,
}
BOXES = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.4;\n'


def assert_uniform(folder):
    [frame] = frames_of(folder)
    assert abs(frame["velocity"] - [1, 2, -3]).max() < 1e-10


@needs_shared
@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
def test_public_meshes_carry_a_uniform_flow(tmp_path, write, ranks, figure):
    cases = [write(UNIFORM.format(file=SHARED / "data/gmsh3d" / n), f"{n}.toml") for n in PUBLIC]
    summaries = run_many(tmp_path, [(case, []) for case in cases], ranks)
    for index, (summary, volume) in enumerate(zip(summaries, PUBLIC.values(), strict=True)):
        found = figure("volume", summary["mesh"]["volume"]["all"], volume)
        assert found == pytest.approx(volume, rel=1e-8)
        assert_uniform(tmp_path / f"jobs-{ranks}-{index}")


@needs_shared
def test_groups_of_a_public_mesh(solve):
    case = f"""
    mesh.file = "{SHARED}/data/gmsh3d/petsc_box_innersphere_bin.msh"
    region.1 = {{ model = "darcy", conductivity = 1 }}
    region.2 = {{ model = "brinkman", viscosity = 1 }}
    boundary.1.pressure = "x"
    """
    volumes = solve(case).summary["mesh"]["volume"]
    assert volumes == pytest.approx({"1": 0.9434262545, "2": 0.05657374548}, rel=1e-9)


@pytest.mark.parametrize("ranks", [1, long(3)])
def test_refinement_keeps_the_cells_joined(tmp_path, write, ranks):
    """A face that refinement left unjoined would be a wall, and bend the flow."""
    jobs, cells = [], {"hexahedron": 512, "prism": 1024, "tetrahedron": 3072, "pyramid": 48 * 92}
    for shape in CUTS:
        write(shaken_cube(shape, 2), f"{shape}.msh")
        jobs.append(
            (write(UNIFORM.format(file=f"{shape}.msh"), f"{shape}.toml"), ["mesh.refine=2"])
        )
    for index, (shape, summary) in enumerate(
        zip(CUTS, run_many(tmp_path, jobs, ranks), strict=True)
    ):
        assert summary["mesh"] == {"cells": cells[shape], "volume": {"all": pytest.approx(1)}}
        assert_uniform(tmp_path / f"jobs-{ranks}-{index}")


@pytest.mark.parametrize("shape", ["hexahedron", "prism", "tetrahedron"])
def test_a_box_names_its_sides(solve, shape):
    case = f"""
    mesh = {{ box = [[0, 0, 0], [2, 3, 5]], cells = [2, 3, 1], shape = "{shape}", refine = 1 }}
    region.all = {{ where = "1", model = "darcy", conductivity = 1 }}
    """
    sides = {"left": -15, "right": 15, "front": -20, "back": 20, "bottom": -18, "top": 18}
    case += "".join(f'boundary.{side}.pressure = "-x - 2*y - 3*z"\n' for side in sides)
    assert solve(case).summary["flow"]["boundary_flux"] == pytest.approx(sides)


def solids(*cells, points):
    return msh(points, [(1, cell) for cell in cells], solid=True)


FAULTS = {
    "flat.msh": (solids(range(4), points=CUBE[:4]), "is flat"),
    "folded.msh": (solids([0, 1, 3, 2, 4, 5, 6, 7], points=CUBE), "hexahedron .* cannot be split"),
    "doubled.msh": (
        solids([0, 1, 3, 4], [0, 1, 3, 6], points=CUBE),
        r"cells overlap along the face at \(",
    ),
    "twins.msh": (
        solids(range(8), range(8, 16), points=np.vstack([CUBE, np.add(CUBE, [1, 0, 0])])),
        r"volumes touch or overlap without sharing nodes, near \(1, ",
    ),
    "hanging.msh": (
        solids(range(8), [4, 5, 6, 8], [4, 6, 7, 8], points=np.vstack([CUBE, [0.5, 0.5, 2]])),
        "without sharing nodes",
    ),
    "touching.geo": (BOXES + "Box(2) = {1, 0.2, 0.3, 1, 0.5, 0.5};", "without sharing nodes"),
    "crossing.geo": (BOXES + "Sphere(2) = {1, 0.5, 0.5, 0.3};", "without sharing nodes"),
    "within.geo": (BOXES + "Box(2) = {0.3, 0.3, 0.3, 0.4, 0.4, 0.4};", "one volume lies on top"),
    "huge.geo": (BOXES + "Mesh.MeshSizeMax = 0.001;", "cells.* the limit"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faulty_meshes_are_refused(solve, write, name):
    write(FAULTS[name][0], name)
    with pytest.raises(InputError, match=FAULTS[name][1]):
        solve(UNIFORM.format(file=name))


BOX = """
mesh = { box = [[0, 0, 0], [1, 1, 1]], cells = [2, 2, 2] }
region.all = { where = "1", model = "darcy", conductivity = 1 }
boundary.left.pressure = 1
"""


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["probes.a=[0.5, 0.5]"], r"probes.a: .* Write \[x, y, z\], as the mesh is 3D"),
        (["discretization.degree=3"], "the limit of 2"),
        (["mesh.cells=[2, 2]"], r"Write \[nx, ny, nz\]"),
        (["mesh.shape=triangle"], "hexahedron, prism, tetrahedron"),
        (["region.all.conductivity=[[1, 0], [0, 1]]"], r"\[\[a, b, c\], \[b, d, e\]"),
        (["region.all.conductivity=[[1, 0.7, 0.7], [0.7, 1, -0.7], [0.7, -0.7, 1]]"], "definite"),
        (["well.a={screen=[[0.5, 0.5, 0.5], [0.5, 0.5, 2]], rate=1}"], "screen: .* is outside"),
        (["well.a={screen=[0.5, 0.5, 0.5], rate=1}"], "its two ends"),
        (["mesh.cells=[500, 500, 150]", "discretization.degree=2"], "the limit"),
        (["mesh.refine=9"], "the limit"),
    ],
)
def test_faulty_cases_are_refused(solve, overrides, message):
    with pytest.raises(InputError, match=message):
        solve(BOX, *overrides)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["region.all={where='1', model='brinkman', viscosity=1}"], "mesh: .* GiB of memory"),
        (["solver.flow=direct", "mesh.cells=[19, 19, 19]"], 'solver.flow: .* "fieldsplit"'),
    ],
)
def test_a_case_too_large_for_the_machine_is_refused(
    solve, monkeypatch, tmp_path, overrides, message
):
    for module in ("solver.inputs", "solver.flow.choice"):
        monkeypatch.setattr(f"brinkflow.{module}.total_memory", lambda comm: 2**29)
    with pytest.raises(InputError, match=message):
        solve(BOX, "mesh.cells=[12, 12, 12]", *overrides)
    assert not (tmp_path / "out").exists()


def test_a_case_takes_its_dimension_from_the_mesh(write):
    write(BOXES + 'Physical Volume("a") = {1}; Physical Surface("b") = {1};', "box.geo")
    text = 'mesh.file = "box.geo"\nregion.a = {model = "darcy", conductivity = 1}\n'
    listing = brinkflow_command("check", write(text + "boundary.b.pressure = 1")).stdout
    assert "subtetrahedra" in listing and "volume 1\n" in listing and "faces, area 5\n" in listing
    brinkflow.load_case(write(text + 'boundary.b.pressure = "z"'))
    with pytest.raises(InputError, match="unknown name 'q'"):
        brinkflow.load_case(write(text + 'boundary.b.pressure = "z"\nprobes.p = [0, 0, "q"]'))
