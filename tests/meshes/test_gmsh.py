"""A script gives the mesh that gmsh's own command saves from it, and a mesh file its groups."""

import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

from brinkflow import InputError
from brinkflow.casefile.problem import MeshFile
from brinkflow.meshes.gmsh_file import read_gmsh

SIZES = "L = 1; h = 0.25;\n"
SQUARE = """Point(1) = {0, 0, 0, h}; Point(2) = {L, 0, 0, h};
Point(3) = {L, L, 0, h}; Point(4) = {0, L, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
Physical Surface("sand") = {1}; Physical Curve("left") = {4}; Physical Curve("right") = {2};
"""
PLAIN = SIZES + SQUARE
SHAPES = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {1, 0.5, 0, 0.3};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("lens") = {2}; Physical Surface("sand") = {3}; Mesh.MeshSizeMax = 0.2;
"""
FILES = {
    "two.geo": "L = 2;",
    "list.txt": "2 3\n",
    "parts/outer.geo": 'Include "inner.geo";\nIf(FileExists("../two.geo")) h = h / 2; EndIf\n',
    "parts/inner.geo": 'v() = ListFromFile("list.txt"); L = v(0);\n',
    "parts/list.txt": "3\n",
    "parts/1.geo": "L = L + 1;\n",
    "parts/2.geo": "h = h * 2;\n",
    "parts/macro.geo": "Macro Grow\n L = L * 1.5;\nReturn\n",
    "leave.geo": 'Mesh 2; Save "out.msh"; Exit;\n',
    "square.geo": SQUARE,
    "sizes.dat": "-1 -1 -1\n3 3 2\n2 2 2\n0.1 0.1 0.1 0.1 0.4 0.4 0.4 0.4\n",
    "view.pos": 'View "s" { SQ(0,0,0, 1,0,0, 1,1,0, 0,1,0){0.05, 0.2, 0.2, 0.2}; };\n',
}


def before(text):
    return SIZES + text + "\n" + SQUARE


SCRIPTS = {
    "plain": PLAIN,
    "shapes": SHAPES,
    "scaled": PLAIN + "Mesh.ScalingFactor = 0.001;",
    "scaled shapes": SHAPES + "Mesh.ScalingFactor = 1000; Geometry.ScalingFactor = 2;",
    "file exists": before('If(FileExists("two.geo"))\nInclude "two.geo";\nEndIf'),
    "optional include": before('If(FileExists("none.geo"))\n Include "none.geo";\nEndIf'),
    "unreached merge": before('If(0) Merge "none.stl"; Include "m.geo"; EndIf'),
    "list": before('v() = ListFromFile("list.txt"); L = v(0);'),
    "computed list": before('n = "list"; v() = ListFromFile(StrCat(n, ".txt")); L = v(1);'),
    "absolute list": before('v() = ListFromFile(StrCat(CurrentDir, "list.txt")); L = v(1);'),
    "fixed path": before('n = FixRelativePath("list.txt"); v() = ListFromFile(n); L = v(1);'),
    "nested": before('Include "parts/outer.geo";'),
    "computed include": before('Include StrCat(CurrentDirectory, "two.geo");'),
    "includes in a loop": before('For i In {1:2}\nInclude Sprintf("parts/%g.geo", i);\nEndFor'),
    "macro": before('Include "parts/macro.geo";\nCall Grow;\nCall Grow;'),
    "the same macro again": before("Macro Grow\n L = 3;\nReturn\nCall Grow;"),
    "two on a line": before('Include "two.geo"; L = 3;'),
    "merged": SIZES + 'Merge "square.geo";',
    "own name": before('If(!StrCmp(CurrentFileName, "m.geo")) L = 2; EndIf'),
    "general name": before(
        'If(FileExists(StrCat(StrPrefix(General.FileName), ".geo"))) L=2; EndIf'
    ),
    "set name": PLAIN + "SetName StrPrefix(General.FileName);",
    "commands as names": before(
        "DefineConstant[ Save = 0, Print = 1 ]; System = 2; Sleep = 3; Merge = 1; Include = 1;\n"
        "For CreateDir In {1:2}\nL += Save + Print * System / Sleep + Merge - Include;\nEndFor"
    )
    + "If(Save) Mesh 2; EndIf",
    "named constant": 'DefineConstant[ L = {2, Name "L"}, h = 0.5 ];\n' + SQUARE,
    "the same constant again": 'DefineConstant[ L = {3, Name "L"}, h = 0.5 ];\n' + SQUARE,
    "comments and strings": before('/* Exit; */ s = "Save; // SystemCall"; L = 2; // Include'),
    "printing": before('Printf("L is %g; Exit", L); Printf("a") > "a.txt"; L = 2;'),
    "quiet": "General.Verbosity = 0; General.Terminal = 1;\n" + PLAIN,
    "curves refined": PLAIN + "Mesh 1; RefineMesh;",
    "meshed": PLAIN + "Mesh 2;",
    "meshed, then extended": PLAIN + "Mesh 2;\nPoint(5) = {2, 0, 0, h}; Line(5) = {2, 5};\n"
    "Line(6) = {5, 3}; Curve Loop(2) = {5, 6, -2}; Plane Surface(2) = {2};\n"
    'Physical Surface("clay") = {2};',
    "refined and saved": PLAIN + 'Mesh 2; RefineMesh; Save "out.msh"; Exit;',
    "exit": PLAIN + 'Mesh 2; Save "out.msh"; Exit;\nRefineMesh;',
    "exit in an include": PLAIN + 'Include "leave.geo";\nRefineMesh;',
    "abort": PLAIN + "Abort;\nMesh.MeshSizeFactor = 0.5;",
    "options file": PLAIN,
    "transfinite": PLAIN
    + "Transfinite Curve{1:4} = 6; Transfinite Surface{1}; Recombine Surface{1};",
    "fine edges": PLAIN + "Transfinite Curve{1:4} = 301;\n"
    "Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeMax = 0.1;",
    "size from a file": PLAIN + 'Field[1] = Structured; Field[1].FileName = "sizes.dat";\n'
    "Field[1].TextFormat = 1; Background Field = 1;",
    "size from a view": PLAIN + 'Merge "view.pos";\nBackground Mesh View[0];',
    "embedded": PLAIN + "Point(9) = {0.4, 0.5, 0, 0.02}; Point{9} In Surface{1};",
    "extruded": "Point(1) = {0, 0, 0}; a[] = Extrude{2, 0, 0}{ Point{1}; Layers{4}; };\n"
    "b[] = Extrude{0, 1, 0}{ Curve{a[1]}; Layers{3}; Recombine; }; Physical Surface(7) = {b[1]};",
    "a surface left out": SHAPES.replace('Physical Surface("lens") = {2};', ""),
    "second order": PLAIN + "Mesh.ElementOrder = 2;",
    "subdivided": PLAIN + "Mesh.SubdivisionAlgorithm = 1;",
    "smoothed": SHAPES + "Mesh.Smoothing = 5; Mesh.MeshSizeFromCurvature = 20;",
    **{f"algorithm {n}": before("h = 0.22;") + f"Mesh.Algorithm = {n};" for n in (1, 3, 5, 8)},
    **{
        f"recombination {n}": SHAPES + f"Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = {n};"
        for n in range(4)
    },
}


def gmsh_command(folder, *arguments):
    program = "import gmsh, sys; gmsh.initialize(sys.argv, False, run=True); gmsh.finalize()"
    line = [sys.executable, "-c", program, *arguments]
    subprocess.run(line, cwd=folder, check=True, capture_output=True)


def centres(points, cells):
    """The cells' centres in sorted order, as complex numbers."""
    present = cells >= 0
    mean = (points[cells, :2] * present[..., None]).sum(axis=1) / present.sum(axis=1)[:, None]
    return np.sort_complex((mean / np.ptp(points)).round(9) @ [1, 1j])


def groups_of(mesh):
    found = {(2, g.number): centres(mesh.points, mesh.cells[g.members]) for g in mesh.cell_groups}
    return found | {(1, g.number): centres(mesh.points, g.members) for g in mesh.face_groups}


def assert_same(mesh, saved):
    """meshio reads gmsh's file, so that no code of ours is on that side."""
    other, expected = meshio.read(saved), {}
    for block, tags in zip(other.cells, other.cell_data["gmsh:physical"], strict=True):
        corners = {"line": 2, "tria": 3, "quad": 4}[block.type[:4]]
        for tag in np.unique(tags):
            found = centres(other.points[:, :2], block.data[tags == tag, :corners])
            expected.setdefault((block.dim, tag), []).append(found)
    assert np.ptp(mesh.points, axis=0) == pytest.approx(np.ptp(other.points, axis=0)[:2])
    groups = groups_of(mesh)
    assert groups.keys() == expected.keys()
    for key, found in groups.items():
        assert found == pytest.approx(np.sort_complex(np.concatenate(expected[key])), abs=1e-8)
    assert len(mesh.cells) == sum(len(block) for block in other.cells if block.dim == 2)


def read(path, estimates=None):
    return read_gmsh(MeshFile(Path(path), {}), 2, ([] if estimates is None else estimates).append)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_gives_the_mesh_that_gmsh_saves(tmp_path, write, name):
    (tmp_path / "parts").mkdir()
    for file, text in (FILES | {"m.geo": SCRIPTS[name] + "\n"}).items():
        write(text, file)
    if name == "options file":
        write("Mesh.MeshSizeFactor = 0.5;\n", "m.geo.opt")
    files, estimates = set(tmp_path.rglob("*")), []
    mesh = read(tmp_path / "m.geo", estimates)
    assert set(tmp_path.rglob("*")) == files and max(estimates, default=0) <= len(mesh.cells)
    gmsh_command(tmp_path, "m.geo", "-2", "-o", "out.msh")
    assert_same(mesh, tmp_path / "out.msh")


@pytest.mark.parametrize("binary", [[], ["-bin"]])
@pytest.mark.parametrize("version", ["msh22", "msh41"])
def test_a_partitioned_mesh_has_the_groups_of_the_whole(tmp_path, write, version, binary):
    write(SHAPES + 'Physical Curve("rim") = {5};', "m.geo")
    gmsh_command(tmp_path, "m.geo", "-2", "-o", "whole.msh")
    parts = ["-part", "3", "-part_ghosts", "-format", version, *binary]
    gmsh_command(tmp_path, "m.geo", "-2", "-o", "parts.msh", *parts)
    mesh = read(tmp_path / "parts.msh")
    assert_same(mesh, tmp_path / "whole.msh")
    assert {group.name for group in mesh.cell_groups + mesh.face_groups} == {"lens", "sand", "rim"}


def test_a_script_may_partition_its_mesh(tmp_path, write):
    gmsh_command(tmp_path, write(PLAIN, "m.geo"), "-2", "-o", "whole.msh")
    assert_same(read(write(PLAIN + "Mesh 2; PartitionMesh 3;", "m.geo")), tmp_path / "whole.msh")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("General.Verbosity = 0;\nMesh.MeshSizeMaks = 0.01;", "Mesh.MeshSizeMaks"),
        ("General[0].Verbosity -= 5;\n\nL = M;", "m.geo', line 9: Unknown variable 'M'"),
        ('Printf("a",\n1);\nInclude\n"two.geo";\nL = M;', "m.geo', line 11: Unknown variable"),
        ('Error("too thin");', "too thin"),
        ('Include "tow.geo";', "line 7: there is no file .*Did you mean 'two.geo'"),
        ('v() = ListFromFile("none.txt");', "Could not open file"),
        ('General[0].LogFileName = "ran";', "General.LogFileName could"),
        ('If(0) System Str("touch ran"); EndIf', "System could"),
        ('c = "touch ran"; NonBlockingSystemCall Str(c);', "NonBlockingSystemCall could"),
        ('Include "two.geo"; System\n= 1;', "System could"),
        ('Include "early.geo";', "Exit or Abort only at its end"),
        ('Include "faults.geo";', "faults.geo', line 1: Unknown variable"),
        ('Solver.Executable0 = "touch";', "Solver.Executable0 could"),
        ('Merge StrCat("two", ".py");', "cannot merge 'two.py'"),
    ],
)
def test_a_faulty_script_is_refused(tmp_path, write, text, message):
    write("L = 2;", "two.geo")
    write("", "two.py")
    write("Abort;\nL = 2;", "early.geo")
    write("L = M;\n" * 30, "faults.geo")
    with pytest.raises(InputError, match=message):
        read(write(PLAIN + text, "m.geo"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("version", ["msh22", "msh41"])
def test_no_side_of_a_periodic_mesh_is_taken_for_a_wall(tmp_path, write, solve, version):
    write(PLAIN + "Periodic Curve{2} = {-4} Translate{1, 0, 0};\n", "m.geo")
    gmsh_command(tmp_path, "m.geo", "-2", "-o", "m.msh", "-format", version)
    case = 'mesh.file = "m.msh"\nregion.all = { where = 1, model = "darcy", conductivity = 1 }'
    with pytest.raises(InputError, match=r"mesh.file: it has Periodic sides"):
        solve(case)
    solve(case, "boundary.all={where=1, pressure='x'}")


def test_gmshs_warnings_are_passed_on(write, caplog):
    read(write(PLAIN + 'Warning("too coarse");\n', "m.geo"))
    assert caplog.text.count("m.geo: gmsh warns: too coarse") == 1


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (
            PLAIN.replace('"left") = {4}', '"left") = {4, 11}'),
            "Curve 'left' lists curve 11, .* 1, 3",
        ),
        (SHAPES.replace('"lens") = {2}', '"lens") = {4}'), "Surface .* lists surface 4, .* are 2"),
    ],
    ids=["curve", "surface"],
)
def test_a_mistyped_member_of_a_group_is_refused(write, script, message):
    with pytest.raises(InputError, match=message):
        read(write(script, "m.geo"))


def test_a_range_may_have_unknown_numbers_if_no_part_is_left_out(write):
    mesh = read(write(PLAIN + 'Physical Curve("all") = {1:9};\n', "m.geo"))
    assert len(mesh.face_groups[-1].members) == 16


def test_saved_options_scale_the_mesh_beside_those_that_are_refused(tmp_path, write):
    """The file is gmsh's own, with every option that it has."""
    program = (
        "import gmsh; gmsh.initialize(readConfigFiles=False); "
        "gmsh.option.setNumber('Mesh.ScalingFactor', 0.001); gmsh.write('m.geo.opt')"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, capture_output=True)
    saved = (tmp_path / "m.geo.opt").read_text()
    write(saved + 'General.LogFileName = "ran"; // a "log"\n', "m.geo.opt")
    assert read(write(PLAIN, "m.geo")).points.max() == 0.001
    write('System "touch ran";\nMesh.ScalingFactor = 0.001;\n', "m.geo.opt")
    with pytest.raises(InputError, match="System could"):
        read(tmp_path / "m.geo")
    assert not (tmp_path / "ran").exists()
