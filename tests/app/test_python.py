"""What Python users get of a result."""

import gc
import json
import shutil
import sys
import weakref

import h5py
import numpy as np
import pytest
import ufl
from support import execute, frames_of, history_of, integrate, launcher, long

from brinkflow import InputError, Result, open_result
from brinkflow.results.folder import Folder
from brinkflow.results.frames import MemoryFrames

SITE = """
parameters = { x0 = 512000, y0 = 5.4e6 }
mesh = { rectangle = [["x0", "y0"], ["x0 + 20", "y0 + 10"]], cells = [4, 3] }
region.west = { where = "x < x0 + 10", model = "darcy", conductivity = 2, diffusion = 0.1 }
region.east = { where = "x > x0 + 10", model = "darcy", conductivity = 2, diffusion = 0.1 }
boundary.all = { where = 1, pressure = "x0 - x", fixed_concentration = "exact" }
transport = { exact = "x - x0 + 2 * (y - y0) - 2 * t", limiter = false }
time = { end = 1, step = 0.5 }
"""
ORIGIN = np.array([512000, 5.4e6])


def test_sample(solve):
    result = solve(SITE)
    points = np.r_[np.random.default_rng(1).uniform(0, 10, (5000, 2)), [[0, 0], [10, 5], [20, 10]]]
    found, (x, y) = result.sample(ORIGIN + points), points.T
    assert list(found) == ["velocity", "pressure", "concentration", "diffusive_flux", "region"]
    assert found["pressure"] == pytest.approx(-x, abs=1e-7)
    assert found["concentration"] == pytest.approx(x + 2 * y - 2, abs=1e-7)
    assert np.allclose(found["velocity"], [2, 0], atol=1e-7) and found["velocity"].shape == (
        5003,
        2,
    )
    assert found["region"][-3:].tolist() == [1, 1, 2]
    outside = result.sample([ORIGIN - 1e-4, [np.nan, 0]])
    assert all(len(values) == 2 and np.isnan(values).all() for values in outside.values())
    assert result.sample([])["velocity"].shape == (0, 2)
    assert result.sample([*ORIGIN, 0])["pressure"] == pytest.approx([0], abs=1e-7)
    for points in ([1, 2, 3], [[1, 2], [3]], "here"):
        with pytest.raises(InputError, match=r"\[x, y\]"):
            result.sample(points)


def test_a_field_can_be_called_and_is_still_a_function(solve):
    result, point = solve(SITE), ORIGIN + np.array([3, 1])
    assert result.pressure(point.tolist()) == pytest.approx(-3)
    assert result.velocity(point) == pytest.approx([2, 0], abs=1e-7)
    assert result.pressure([point, point + 1]) == pytest.approx([-3, -4])
    assert (result.pressure * result.velocity[0])(tuple(point)) == pytest.approx(-6)
    with pytest.raises(InputError, match="Expression"):
        result.pressure.dx(0)(tuple(point))
    assert integrate(ufl.jump(result.region) ** 2 * ufl.dS) == pytest.approx(10)


def test_the_history_is_that_of_its_own_run(solve):
    result = solve(SITE)
    written = history_of(result.output)
    solve(SITE, "time.end=2")
    assert result.history["time"].tolist() == [0, 0.5, 1]
    assert all(np.array_equal(result.history[name], written[name]) for name in written)
    assert solve(SITE.partition("transport")[0], "boundary.all={where=1}").history == {}


def test_sampling_on_three_ranks(write, tmp_path):
    """One of them has no cell."""
    script = f"""
import brinkflow, numpy as np
from mpi4py import MPI
case, rank = brinkflow.load_case("{write(SITE)}"), MPI.COMM_WORLD.rank
case.mesh.cells = [2, 1]
result = brinkflow.run(case, quiet=True)
for x in (np.linspace(0, 20, 9), np.linspace(0, 20, 5 * rank)):
    found = result.sample(np.c_[x + 512000, 0 * x + 5400004])["concentration"]
    assert found.shape == x.shape and np.allclose(found, x + 6)
assert len(result.history["time"]) == 3
assert np.allclose(result.sample([512003, 5400004], time=0.5)["concentration"], 10)
if rank == 1:
    try:
        result.pressure([512001, 5400001])
    except brinkflow.InputError as error:
        print(error)
"""
    done = execute([*launcher(3), sys.executable, "-c", script], cwd=tmp_path)
    assert "result.sample(points)" in done.stdout


def test_frames_hold_the_fields_asked_for(solve):
    def held(result):
        return [
            sorted(f.keys() - {"time", "Geometry", "Topology"}) for f in frames_of(result.output)
        ]

    first = solve(SITE, "output.fields=['concentration']")
    assert held(first) == [["concentration", "region"]] * 3 and first.velocity is not None
    second = solve(SITE, "output.fields=['Velocity']", "time.end=1.5", restart=True)
    assert held(second)[2:] == [["concentration", "region"], ["region", "velocity"]]
    last = frames_of(solve(SITE, "time.end=2", restart=True).output)[-1]
    assert last["pressure"] == pytest.approx(512000 - last["Geometry"][:, 0], abs=1e-7)
    none = solve(SITE, "output.fields=[]")
    assert held(none) == [["region"]] * 3 and none.summary["transport"]["max"] == pytest.approx(40)
    named = "transport={}", "solute={a.exact=1, b.exact=2}"
    result = solve(SITE, *named, "output.fields=['b', 'diffusive_flux']")
    assert held(result)[0] == ["a_diffusive_flux", "b", "b_diffusive_flux", "region"]
    assert result.sample(ORIGIN)["a"] == pytest.approx([1])


def assert_same_samples(first, second, points, time):
    expected, found = first.sample(points, time), second.sample(points, time)
    assert list(found) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, 0, 1e-12 * np.nanmax(abs(values)))


BOX = (
    "mesh={box=[['x0', 'y0', 0], ['x0 + 20', 'y0 + 10', 10]], cells=[2, 1, 1], shape='prism'}",
    "transport.exact='x - x0 + 2 * (y - y0) - 2 * t + z'",
)


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), (2, 2), (2, 3), long(2, 4), (3, 1), long(3, 2)]
)
def test_every_frame_is_sampled_alike_after_a_run_and_from_its_folder(solve, dim, degree):
    ran = solve(SITE, f"discretization.degree={degree}", *(BOX if dim == 3 else ()))
    opened = open_result(ran.output)
    assert opened.summary == ran.summary and opened.output == ran.output
    assert opened.times.tolist() == ran.times.tolist() == [0, 0.5, 1]
    local = np.r_[np.random.default_rng(1).uniform(0, 10, (200, dim)), np.zeros((1, dim))]
    points = np.r_[local, -np.ones((1, dim))] + [*ORIGIN, 0][:dim]
    for asked, time in ((-5, 0), (0.3, 0.5), (np.float32(0.8), 1), (np.inf, 1), (None, 1)):
        found = opened.sample(points, asked)["concentration"]
        assert found[:-1] == pytest.approx(local @ [1, 2, 1][:dim] - 2 * time, abs=1e-6)
        assert np.isnan(found[-1])
        assert_same_samples(ran, opened, points, asked)
    assert opened.pressure(points[0]) == pytest.approx(-local[0, 0])
    assert opened.solutes == {"c": opened.concentration} and opened.head is None
    assert opened.velocity.function_space.element.basix_element.degree == degree


def test_an_opened_front_keeps_its_bounds_and_its_mesh(solve):
    front = "transport={initial='x < x0 + 10'}", "boundary.all={where=1, pressure='x0 - x'}"
    ran = solve(SITE, *front, "discretization.degree=2")
    opened = open_result(ran.output)
    points = ORIGIN + np.random.default_rng(1).uniform(0, 1, (20000, 2)) * [20, 10]
    for time in ran.times:
        c = opened.sample(points, time)["concentration"]
        assert c.min() >= 0 and c.max() <= 1
        assert_same_samples(ran, opened, points, time)
    assert integrate(ufl.jump(opened.region) ** 2 * ufl.dS) == pytest.approx(10)
    assert integrate(opened.region * ufl.ds) == pytest.approx(30 + 2 * 30)


def test_an_opened_result_has_the_stored_fields_alone(solve):
    ran = solve(SITE, "output.fields=['concentration']")
    opened = open_result(ran.output)
    assert "velocity" in ran.sample(ORIGIN, time=1)
    assert list(ran.sample(ORIGIN, time=0)) == list(opened.sample(ORIGIN))
    assert opened.velocity is None and list(opened.sample(ORIGIN)) == ["concentration", "region"]
    assert list(open_result(solve(SITE, "output.fields=[]").output).sample(ORIGIN)) == ["region"]

    steady = open_result(solve(SITE.partition("transport")[0], "boundary.all={where=1}").output)
    assert steady.times.tolist() == [0] and steady.history == steady.solutes == {}
    assert steady.sample(ORIGIN, time=3)["velocity"] == pytest.approx(np.zeros((1, 2)))
    for time in ("end", [0, 1], np.nan):
        with pytest.raises(InputError, match=r"time: .*result.times"):
            steady.sample(ORIGIN, time)


def test_a_steady_state_with_named_solutes_and_heads_opens(solve):
    steady = SITE.partition("transport")[0] + "solute = { a.exact = 1, c.exact = '2 + y - y0' }"
    sets = "fluid={density=1, gravity=[0, -1]}", "boundary.all={where=1, head=3}"
    sets += "boundary.all.fixed_concentration='exact'", "transport.steady=true"
    keys = "porosity=0.3", "unconfined=false"
    ran = solve(
        steady, *sets, *(f"region.{name}.{key}" for name in ("west", "east") for key in keys)
    )
    opened = open_result(ran.output)
    assert opened.times.tolist() == [0] and list(opened.solutes) == ["a", "c"]
    assert opened.concentration is None and opened.head(ORIGIN + 1) == pytest.approx(3)
    assert opened.solutes["c"](ORIGIN + 1) == pytest.approx(3)
    assert list(opened.sample(ORIGIN)) == list(ran.sample(ORIGIN))


def test_a_result_never_gives_the_frames_of_a_later_run(solve, tmp_path, monkeypatch):
    ran = solve(SITE)
    monkeypatch.chdir(tmp_path)
    opened = open_result("out")
    monkeypatch.chdir("out")
    assert opened.sample(ORIGIN, 0.5)["concentration"] == pytest.approx([-1])
    later = solve(SITE, "transport.exact=7")
    for result in (ran, opened):
        assert result.sample(ORIGIN)["concentration"] == pytest.approx([-2])
        assert result.concentration(ORIGIN) == pytest.approx(-2)
        with pytest.raises(InputError, match="a later run has replaced them"):
            result.sample(ORIGIN, 0)

    moved = later.output.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="or they were moved"):
        later.sample(ORIGIN, 0)
    before = {path: path.stat().st_mtime_ns for path in [moved, *moved.rglob("*")]}
    assert open_result(moved).sample(ORIGIN, 0)["concentration"] == pytest.approx([7])
    assert {path: path.stat().st_mtime_ns for path in [moved, *moved.rglob("*")]} == before


def test_only_a_whole_finished_run_opens(solve, tmp_path):
    output = solve(SITE).output

    def spoilt(name):
        shutil.rmtree(tmp_path / "copy", ignore_errors=True)
        return shutil.copytree(output, tmp_path / "copy") / name

    def assert_refused(folder, message):
        with pytest.raises(InputError, match=message):
            open_result(folder)

    assert_refused(None, "not a path")
    assert_refused(tmp_path / "absent", "no such folder")
    assert_refused(output / "solution.xdmf", "this is a file")
    assert_refused(tmp_path, f"holds no results.*such as '{output}'")
    spoilt("summary.json").unlink()
    assert_refused(tmp_path / "copy", "has not finished.*--restart")
    for name in ("solution.data/mesh.h5", "solution.h5", "solution.xdmf", "history.csv"):
        spoilt(name).unlink()
        assert_refused(tmp_path / "copy", "damaged or incomplete")
    for name in ("solution.data/solute-2.h5", "solution.xdmf", "summary.json", "history.csv"):
        spoilt(name).write_text("[1]")
        assert_refused(tmp_path / "copy", "damaged or incomplete")
    spoilt("summary.json").write_text(json.dumps({"format": 2}))
    assert_refused(tmp_path / "copy", "format 2.*Upgrade")
    with h5py.File(spoilt("solution.h5"), "r+") as file:
        file.attrs["format"] = 3
    assert_refused(tmp_path / "copy", "format 3.*Upgrade")

    history = spoilt("history.csv")
    history.write_text(history.read_text().replace(",", ";").replace(".", ","), "utf-16")
    (history.parent / "brinkflow.files").unlink()
    assert open_result(history.parent).history["time"].tolist() == [0, 0.5, 1]


def test_the_last_run_to_finish_opens(solve, caplog):
    output = solve(SITE).output
    shutil.copytree(solve(SITE, "time.end=2", output="later").output, output / "unfinished")
    Folder(output).note(rerun="started")
    assert open_result(output).times[-1] == 1 and "has not finished" in caplog.text
    Folder(output).note(rerun="finished")  # and killed while it replaced the old files
    (output / "summary.json").unlink()
    assert open_result(output).times[-1] == 2


def test_frames_in_memory_are_copies_and_go_with_their_result(solve):
    solved = solve(SITE).frames
    frames = MemoryFrames(solved.mesh, solved.elements)
    fields = {name: field.copy() for name, field in solved.last.fields.items()}
    frames.add(0, fields, {})
    fields["concentration"] *= 2
    frames.add(1, fields, {"concentration": (-3, 100)})
    assert frames.read(0).fields["velocity"] is frames.read(1).fields["velocity"]
    result = Result({}, None, frames, {}, {})
    assert result.sample(ORIGIN, 0)["concentration"] == pytest.approx([-2])
    assert result.sample(ORIGIN)["concentration"] == [-3] == result.concentration([ORIGIN])
    other = Result({}, None, frames, {}, {})
    assert other.pressure.function_space is result.pressure.function_space
    other.pressure.x.array[:] = 5
    assert result.pressure(ORIGIN + 1) == pytest.approx(-1)

    gc.disable()
    try:
        held = weakref.ref(frames), weakref.ref(result.pressure.x)
        del result, other, frames
        assert [reference() for reference in held] == [None, None]
    finally:
        gc.enable()
    mesh = weakref.ref(solved.mesh)
    del solved
    gc.collect()
    assert mesh() is None


@pytest.mark.long
def test_opening_on_three_ranks(solve, tmp_path):
    """The files have several slabs. One rank makes more functions than MPICH has communicators."""
    output = solve(SITE, "mesh.cells=[70, 60]").output
    script = f"""
import brinkflow, numpy as np, ufl
from dolfinx import fem
from mpi4py import MPI
comm = MPI.COMM_WORLD
result = brinkflow.open_result("{output}")
assert len(result.frames.mesh.x) == 70 * 60 * 4 // 3
x = np.linspace(0, 20, 7 * comm.rank)
points = np.c_[x + 512000, x / 2 + 5400000]
for time in result.times:
    assert np.allclose(result.sample(points, time)["concentration"], 2 * x - 2 * time, atol=1e-5)
if comm.rank == 1:
    parts = result.summary, result.output, result.frames, result.history, result.profiles
    assert np.allclose(result.velocity.x.array.reshape(-1, 2), [2, 0], atol=1e-5)
    held = [brinkflow.Result(*parts).region for _ in range(2100)]
assert np.isclose(comm.allreduce(fem.assemble_scalar(fem.form(result.region * ufl.ds))), 90)
try:
    result.sample(points, comm.rank / 2)
except brinkflow.InputError as error:
    print(error)
"""
    done = execute([*launcher(3), sys.executable, "-c", script], cwd=tmp_path)
    assert done.stdout.count("the same time") == 3
