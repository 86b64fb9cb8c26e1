"""The files, as other programs read them; and the pictures."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import ufl
from support import (
    CASES,
    ROOT,
    UNCHECKED,
    brinkflow_command,
    command_line,
    execute,
    frames_of,
    history_of,
    integrate,
    long,
    needs_paraview,
    paraview,
    run_many,
    solutes_of,
    summary_of,
)

from brinkflow import InputError
from brinkflow.demo import catalogue
from brinkflow.results.folder import Folder
from brinkflow.results.pictures.stored import Section, Stored

# A flow and a plume that every degree holds exactly, so that readers can be checked against them.
LINEAR = """
mesh = { rectangle = [[0, 0], [2, 1]], cells = [4, 3] }
region.water = { where = "x < 1", model = "brinkman", viscosity = 1, drag = 1, diffusion = 0.1 }
region.ground = { where = "x > 1", model = "darcy", conductivity = 1, diffusion = 0.1 }
boundary.all = { where = "1", velocity = [1, 0], fixed_concentration = "exact" }
transport = { exact = "x + 2*y - t", limiter = false }
"""
SOLID = [
    "mesh={box=[[0, 0, 0], [2, 1, 1]], cells=[4, 2, 2], shape='prism'}",
    "boundary.all.velocity=[1, 0, 0]",
]
TIMED = ["time={end=0.3, step=0.1}"]


def assert_linear(time, points, fields):
    x, y = points[:, 0], points[:, 1]
    assert np.allclose(fields["velocity"], [1, 0, 0], atol=1e-11)
    assert np.allclose(fields["pressure"].ravel(), 0.5 - x, atol=1e-10)
    assert np.allclose(fields["concentration"].ravel(), x + 2 * y - time, atol=1e-10)
    assert np.allclose(fields["diffusive_flux"], [-0.1, -0.2, 0], atol=1e-9)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_pyvista_and_meshio_read_every_frame(solve, degree):
    import meshio
    import pyvista

    path = solve(LINEAR, *TIMED, f"discretization.degree={degree}").output / "solution.xdmf"
    reader = pyvista.get_reader(path)
    assert reader.time_values == [0, 0.1, 0.2, 0.3]
    reader.set_active_time_value(0.2)
    grid = reader.read()
    assert_linear(0.2, grid.points, grid.point_data)
    assert grid.n_cells == 48 * (4 if degree > 2 else 1)
    assert grid.compute_cell_sizes()["Area"].sum() == pytest.approx(2)
    assert np.array_equal(grid["region"], 1 + (grid.cell_centers().points[:, 0] > 1))
    with meshio.xdmf.TimeSeriesReader(path) as series:
        points, _ = series.read_points_cells()
        for step in range(series.num_steps):
            time, fields, _ = series.read_data(step)
            assert_linear(time, points, fields)


@pytest.mark.parametrize("degree", [1, long(2)])
def test_3d_frames_and_their_sections_hold_the_fields(solve, degree):
    import meshio
    import pyvista

    output = solve(LINEAR, *SOLID, *TIMED, f"discretization.degree={degree}").output
    grid = pyvista.get_reader(output / "solution.xdmf").read()
    assert_linear(0, grid.points, grid.point_data)
    volumes = grid.compute_cell_sizes()["Volume"]
    assert volumes.sum() == pytest.approx(2) and volumes.min() > 0
    with meshio.xdmf.TimeSeriesReader(output / "solution.xdmf") as series:
        points, _ = series.read_points_cells()
        assert_linear(0.3, points, series.read_data(3)[1])
    whole = Stored(Folder(output))
    section = Section(whole, 1, 0.3)
    (x, z), corners = section.nodes.T, section.nodes[section.cells[:, :3]]
    assert abs(np.linalg.det(np.diff(corners, axis=1))).sum() / 2 == pytest.approx(2)
    assert section.field("concentration") == pytest.approx(x + 0.6 - 0.3, abs=1e-5)
    assert section.cut(whole.nodes[:, 2] ** degree) == pytest.approx(z**degree)
    brinkflow_command("plot", output)
    assert (output / "isosurface.png").stat().st_size > 20_000


@needs_paraview
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.long
def test_the_paraview_script_cuts_3d_results(solve, write, tmp_path, degree):
    output = solve(LINEAR, *SOLID, *TIMED, f"discretization.degree={degree}").output
    driver = f"""
import runpy, sys
from paraview import servermanager, simple
sys.argv = ["", "view.png"]
runpy.run_path("{output / "paraview_view.py"}")
surface, lines = (servermanager.Fetch(simple.FindSource(n)) for n in ("isosurface", "streamlines"))
ends = [lines.GetCell(i).GetBounds()[:2] for i in range(lines.GetNumberOfCells())]
print(sum(b - a for a, b in ends), *surface.GetBounds())
"""
    done = paraview(write(driver, "drive.py"), display=True, cwd=tmp_path)
    length, *bounds = map(float, done.stdout.split()[-7:])
    assert length == pytest.approx(40 * 2, rel=0.1)
    assert bounds == pytest.approx([0, 0.8, 0, 0.4, 0, 1], abs=1e-6)  # x + 2y = 4/5
    assert (tmp_path / "view.png").stat().st_size > 5000


NAMED = [
    "transport={limiter=false}",
    "solute={salt.exact='x + 2*y - t', dye={exact='5 + y', retardation=2}}",
    *TIMED,
]


def test_each_named_solute_has_its_fields_columns_and_table(solve):
    result = solve(LINEAR, *NAMED, "probes.p=[0.5, 0.25]")
    last, history = frames_of(result.output)[-1], history_of(result.output)
    x, y = last["Geometry"].T
    assert last["salt"] == pytest.approx(x + 2 * y - 0.3) and last["dye"] == pytest.approx(5 + y)
    assert np.allclose(last["salt_diffusive_flux"], [-0.1, -0.2, 0])
    assert np.allclose(last["dye_diffusive_flux"], [0, -0.1, 0]) and "concentration" not in last
    assert history["salt.probe.p"] == pytest.approx([1, 0.9, 0.8, 0.7])
    assert history["dye.mass"] == pytest.approx(2 * 11)
    assert result.summary["solutes"]["dye"]["probes"] == pytest.approx({"p": 5.25})
    assert result.concentration is None
    assert integrate(result.solutes["dye"] * ufl.dx) == pytest.approx(11)


def test_an_unnamed_solute_has_no_table_of_its_own(solve):
    result = solve(LINEAR, *TIMED)
    assert "solutes" not in result.summary and result.solutes == {"c": result.concentration}
    fields = set(frames_of(result.output)[-1]) - {"time", "Topology", "Geometry", "region"}
    assert fields == {"velocity", "pressure", "concentration", "diffusive_flux"}


def test_a_restart_needs_the_same_solutes(solve):
    solve(LINEAR, *NAMED)
    with pytest.raises(InputError, match="solutes"):
        solve(LINEAR, *NAMED, "solute.ink.exact=1", "time.end=1", restart=True)


@needs_paraview
def test_the_paraview_script_draws_the_solute_asked_for(solve, write, tmp_path):
    output = solve(LINEAR, *NAMED).output
    driver = f"""
import runpy, sys
from paraview import simple
sys.argv = ["", "dye", "view.png"]
runpy.run_path("{output / "paraview_view.py"}")
shown = simple.GetActiveView().Representations
print(*[each.ColorArrayName[1] for each in shown if hasattr(each, "ColorArrayName")])
"""
    shown = paraview(write(driver, "drive.py"), display=True, cwd=tmp_path).stdout.split()
    assert "dye" in shown and "salt" not in shown


@needs_paraview
@pytest.mark.long
def test_the_paraview_script_needs_no_display(solve, monkeypatch):
    output = solve(LINEAR, *NAMED).output
    monkeypatch.delenv("DISPLAY", raising=False)
    paraview("paraview_view.py", "dye", "view.png", cwd=output)
    assert (output / "view.png").stat().st_size > 5000


def test_jumps_are_kept(solve):
    [frame] = frames_of(solve(CASES / "slip.toml").output)
    on_interface = frame["velocity"][frame["Geometry"][:, 1] == 0, 0]
    assert on_interface.max() > 10 * abs(on_interface).min()


def test_names_stay_text(solve):
    name = '=<a & "b">, $c'
    case = LINEAR.replace("region.water", f"region.'{name}'") + f"probes.'{name}' = [1, 0.5]"
    result = solve(case, *TIMED, output="res\\1: a")
    assert history_of(result.output)[f"probe.{name}"] == pytest.approx([2, 1.9, 1.8, 1.7])
    assert name in summary_of(result.output)["mesh"]["area"] and len(frames_of(result.output)) == 4
    assert summary_of(result.output) == result.summary
    brinkflow_command("plot", result.output)


def read_with_paraview(*folders):
    done = paraview(ROOT / "tests" / "paraview_probe.py", *folders)
    assert "ERR" not in done.stderr
    return json.loads(done.stdout.strip().splitlines()[-1])


@needs_paraview
@pytest.mark.parametrize("ranks", [1, long(2)])
def test_paraview_reads_all_kinds_of_output(tmp_path, write, ranks):
    jobs = [
        (write(LINEAR), [f"discretization.degree={k}", *t]) for k in (1, 2, 3) for t in ([], TIMED)
    ]
    jobs += [(write(LINEAR), [f"discretization.degree={k}", *SOLID, *TIMED]) for k in (1, 2)]
    run_many(tmp_path, jobs, ranks)
    folders = [tmp_path / f"jobs-{ranks}-{index}" for index in range(len(jobs))]
    for folder, readers in zip(folders, read_with_paraview(*folders), strict=True):
        frames = frames_of(folder)
        assert len(readers) == 3
        for seen in readers.values():
            for frame, found in zip(frames, seen, strict=True):
                assert found["time"] == frame["time"] and found["size"] == pytest.approx(2)
                assert set(found["arrays"]) == set(frame) - {"time", "Topology", "Geometry"}
                for name, values in found["arrays"].items():
                    assert values == frame[name].ravel().tolist()[:50]


@needs_paraview
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
def test_paraview_reads_during_a_run(tmp_path, write, ranks):
    sets = ["time={end=1e4, step=1e-2}", "output.every=20"]
    line = command_line("run", write(LINEAR), "--output", tmp_path / "out", ranks=ranks, sets=sets)
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as run:
        try:
            while not (tmp_path / "out" / "solution.xdmf").exists():
                with pytest.raises(subprocess.TimeoutExpired):
                    run.wait(0.1)
            [readers] = read_with_paraview(tmp_path / "out")
            assert run.poll() is None
        finally:
            run.terminate()
            run.communicate(timeout=60)
    frames = frames_of(tmp_path / "out")
    for seen in readers.values():
        last = seen[-1]["arrays"]["concentration"]
        assert last == frames[len(seen) - 1]["concentration"][:50].tolist()


@needs_paraview
@pytest.mark.parametrize("corner", [long((0, 0)), (500_000, 5_000_000)], ids=["origin", "map"])
def test_the_paraview_script_draws_whole_streamlines(solve, write, tmp_path, corner):
    x, y = corner
    case = LINEAR.replace("[[0, 0], [2, 1]]", f"[[{x}, {y}], [{x + 2}, {y + 1}]]")
    case = case.replace('"x < 1"', f'"x < {x + 1}"').replace('"x > 1"', f'"x > {x + 1}"')
    output = solve(case, *TIMED, "discretization.degree=2").output
    driver = f"""
import runpy, sys
from paraview import servermanager, simple
sys.argv = ["", "view.png"]
runpy.run_path("{output / "paraview_view.py"}")
lines, interface = (servermanager.Fetch(simple.FindSource(n)) for n in ("streamlines", "interface"))
ends = [lines.GetCell(i).GetBounds()[:2] for i in range(lines.GetNumberOfCells())]
print(sum(b - a for a, b in ends), interface.GetBounds()[1], *lines.GetBounds()[2:4])
"""
    done = paraview(write(driver, "drive.py"), display=True, cwd=tmp_path)
    length, reach, lowest, highest = map(float, done.stdout.split()[-4:])
    assert length == pytest.approx(40 * 2, rel=0.05) and reach == x + 1
    assert [lowest - y, highest - y] == pytest.approx([0.031, 0.963], rel=1e-4)  # as the seeds
    assert (tmp_path / "view.png").stat().st_size > 5000


COARSE = {
    "drought": ["mesh.parameters.size=24", 'time.step="4 * week"', 'time.end="12 * week"'],
    "dunes": ["mesh.parameters.size=0.1", "time.end=720"],
    "filter": ["mesh.parameters={size=0.003, gap=0.002}", "time.end=20"],
    "gel": ["mesh.parameters.size=0.15"],
    "lake": ["mesh.parameters.n=8"],
    "pond": ["mesh.parameters.size=4"],
    "pumping": ["mesh.parameters.size=25", "time.end=30"],
    "scaffold": ["mesh.parameters.size=1", "time.end=30"],
    "solvent": ["mesh.parameters.size=3", 'time.end="year / 2"'],
    "steps": ["mesh.parameters={fine=0.5, coarse=1}"],
    "tide": ["mesh.parameters.size=2.5", 'time.end="tide / 16"'],
    "well": ['time.end="50 * day"'],
    "wellfield": ["mesh.parameters.size=12", 'time.end="50 * day"'],
}


@pytest.mark.parametrize("name", [n if n in ("gel", "lake") else long(n) for n in catalogue()])
def test_demos_run_and_draw(tmp_path, name):
    from PIL import Image

    in_time = name not in ("gel", "valley")
    sets = COARSE.get(name, []) + ["output={times=[0.05]}"] * in_time + [UNCHECKED]
    done = brinkflow_command("demo", name, "--output", tmp_path, sets=sets)
    assert f"The results are in {tmp_path}" in done.stderr and "exact solution" not in done.stderr
    pictures = ["mesh", "speed", "pressure"] + ["head"] * (name in ("pond", "tide"))
    assert (tmp_path / "water.png").exists() == (name in ("drought", "pumping", "tide"))
    for solute, table in solutes_of(summary_of(tmp_path)).items():
        assert table["budget"]["error"] < 1e-10
        own = f"-{solute}" * (solute != "c")
        pictures += [f"concentration{own}"] + [f"breakthrough{own}", f"budget{own}"] * in_time
        assert not in_time or Image.open(tmp_path / f"concentration{own}.gif").n_frames == 3
    for picture in pictures:
        pixels = np.array(Image.open(tmp_path / f"{picture}.png").convert("RGB")).astype(int)
        assert (np.ptp(pixels, axis=2) > 10).mean() > (0.001 if picture[0] == "b" else 0.1)


def test_a_demo_keeps_an_edited_file_and_survives_without_graphics(tmp_path):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "pyvista.py").write_text("import os; os.abort()")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "broken")}
    done = brinkflow_command("demo", "example1", env=environment, cwd=tmp_path)
    assert "apt-get install libegl1" in done.stderr
    assert summary_of(tmp_path / "example1.out")["transport"]["steps"] == 100
    brinkflow_command("plot", "example1.out", env=environment, cwd=tmp_path, status=1)
    (tmp_path / "example1.out" / "example1.toml").write_text("mine")
    assert "is kept" in brinkflow_command("demo", "example1", cwd=tmp_path, status=2).stderr


def test_version_and_listing():
    words = execute([sys.executable, "-m", "brinkflow", "--version"]).stdout
    assert all(name in words for name in ("brinkflow 0.", "DOLFINx 0.11", "PETSc 3.", "MPI"))
    assert "lake      A spill drifts" in brinkflow_command("demo").stdout
