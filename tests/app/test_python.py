"""What Python users get of a result."""

import sys

import numpy as np
import pytest
import ufl
from support import execute, frames_of, history_of, integrate, launcher

from brinkflow import InputError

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
