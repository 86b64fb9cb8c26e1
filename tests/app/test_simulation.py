"""`Simulation`: many solves of one case, in memory."""

import gc
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support import execute, launcher

import brinkflow
from brinkflow import InputError, Simulation

#: Two layers in series, at map coordinates, so the flux is H / (L / K + L / 1e-4) for each metre.
SERIES = """
parameters = { K = 2e-4, H = 3, L = 50, n = 4, half = "K / 2" }
mesh.rectangle = [[5e5, 6e6], ["5e5 + 2 * L", "6e6 + 10"]]
mesh.cells = ["2 * n", 2]
region.sand = { where = "x < 5e5 + L", model = "darcy", conductivity = "2 * half" }
region.silt = { where = "x > 5e5 + L", model = "darcy", conductivity = 1e-4 }
boundary.left.pressure = "H"
boundary.right.pressure = 0
"""
#: Open water with inertia over ground that stores water, two solutes, and a weight.
LAKE = """
parameters = { K = 1e-3, rate = 1e-3, salty = 5, spill = 1 }
mesh = { rectangle = [[0, 0], [4, 2]], cells = [4, 4] }
fluid = { density = "1000 + 0.1 * salt", viscosity = 1, gravity = [0, -9.81] }
solute.salt = { initial = "salty", diffusion = 1e-3 }
solute.dye = { diffusion = 1e-3, solute_source = "-rate * dye * salt" }
region.lake = { where = "y > 1", model = "brinkman" }
boundary.top = { head = 2, concentration = { salt = "salty + 1", dye = "spill" } }
boundary.bottom.head = "2 - t / 100"
time = { end = 20, step = 5 }
output = { every = 10, fields = ["velocity", "dye"] }
probes.bed = [1.1, 0.9]
profile.shore.between = ["lake", "bed"]
[region.bed]
where = "y < 1"
model = "darcy"
hydraulic_conductivity = "K"
porosity = 0.3
specific_storage = 1e-4
"""


def outflow(result):
    return result.summary["flow"]["boundary_flux"]["right"]


def in_series(K=2e-4, H=3, L=50, n=None):
    return 10 * H / (L / K + L / 1e-4)


def test_each_solve_starts_from_the_cases_own_values_and_writes_nothing(write, monkeypatch):
    path = write(SERIES)
    monkeypatch.chdir(path.parent)
    simulation, results = Simulation(path), []
    changes = [{}, {"K": 1e-7}, {"H": np.float64(5)}, {"L": 20, "K": 1}, {"n": 2}, {}]
    for parameters in changes:
        results.append(simulation.solve(**parameters))
    for parameters, result in zip(changes, results, strict=True):
        assert outflow(result) == pytest.approx(in_series(**parameters), rel=1e-9)
        [velocity] = result.sample([5e5 + 1, 6e6 + 1])["velocity"]
        assert velocity[0] == pytest.approx(in_series(**parameters) / 10, rel=1e-9)
    assert [each.summary["mesh"]["cells"] for each in results] == [16, 16, 16, 16, 8, 16]
    assert results[0].output is None and list(path.parent.iterdir()) == [path]


def test_the_mesh_is_made_once_and_the_case_is_copied(write):
    case = brinkflow.load_case(write(SERIES))
    simulation = Simulation(case)
    case.parameters["H"] = case.boundary["right"].pressure = 100
    with mock.patch("brinkflow.simulation.build_mesh", side_effect=AssertionError):
        assert outflow(simulation.solve(K="1e-4 / 3")) == pytest.approx(in_series(1e-4 / 3))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"k": 1}, r"case.toml: parameters.k: .*no such parameter. Did you mean 'K'"),
        ({"K": -1}, "region.sand.conductivity: .*positive"),
        ({"K": [1, 2]}, "parameters.K"),
        ({"K": np.nan}, "parameters.K"),
        ({"n": 0}, "mesh.cells"),
    ],
)
def test_a_bad_value_is_refused_and_the_next_solve_is_right(write, parameters, message):
    simulation = Simulation(write(SERIES))
    simulation.solve(K=1)
    with pytest.raises(InputError, match=message):
        simulation.solve(**parameters)
    assert outflow(simulation.solve(H=1)) == pytest.approx(in_series(H=1), rel=1e-9)


def test_a_solve_in_time_equals_a_run_whatever_was_solved_before(write, solve):
    simulation = Simulation(write(LAKE))
    simulation.solve(K=1e-2, salty=20)
    solved = simulation.solve(rate=0.01, spill=2)
    ran = solve(LAKE, "parameters.rate=0.01", "parameters.spill=2")
    assert list(solved.times) == list(ran.times) == [0, 10, 20]
    stored = brinkflow.open_result(ran.output)
    tables = [(solved.history, stored.history), (ran.history, stored.history)]
    tables += [(each.profiles["shore"], stored.profiles["shore"]) for each in (solved, ran)]
    points = [[1.1, 0.9], [3, 1.9]]
    tables += [(solved.sample(points, time), ran.sample(points, time)) for time in (11, None)]
    for found, expected in tables:
        assert list(found) == list(expected)
        for name, values in expected.items():
            assert found[name] == pytest.approx(values, rel=1e-9, abs=1e-13, nan_ok=True), name


def resident_bytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


@pytest.mark.long
def test_many_solves_leak_no_memory(write):
    case = SERIES.replace('"2 * half"', '"K * (1 + (y > 6e6 + 3))"')
    case += "transport.steady = true\nboundary.left.concentration = 1"
    simulation = Simulation(write(case.replace("n = 4", "n = 100")))

    def solve(count):
        for K in np.geomspace(1e-5, 1e-3, count):
            simulation.solve(K=K).pressure([5e5 + 1, 6e6 + 1])

    solve(20)
    before = resident_bytes()
    solve(200)
    assert resident_bytes() - before < 4e6  # a solve holds about as much while it runs

    def held_after(count):
        solve(count)
        gc.collect()
        sys._clear_type_cache()  # which keeps up to 4,096 names of attributes
        return tracemalloc.get_traced_memory()[0]

    simulation = Simulation(write(case))  # Python's own objects are as many on a small mesh
    tracemalloc.start()
    held = held_after(20)
    assert held_after(41) - held < 41 * 500
    tracemalloc.stop()


def test_on_two_ranks_together_and_each_alone(write, tmp_path):
    script = f"""
import brinkflow, pytest
from mpi4py import MPI
rank = MPI.COMM_WORLD.rank
def outflow(result): return result.summary["flow"]["boundary_flux"]["right"]
together = brinkflow.Simulation("case.toml")
alone = brinkflow.Simulation("case.toml", MPI.COMM_SELF)
with pytest.raises(brinkflow.InputError, match="the ranks give different values"):
    together.solve(H=rank)
for K, L, flux in {[(K, L, in_series(K, L=L)) for K, L in ((1e-3, 50), (1e-6, 50), (1, 20))]}:
    assert outflow(together.solve(K=K, L=L)) == pytest.approx(flux, rel=1e-9)
assert outflow(alone.solve(H=3 + 3 * rank)) == pytest.approx((1 + rank) * {in_series()}, rel=1e-9)
"""
    write(SERIES)
    execute([*launcher(2), sys.executable, write(script, "use.py")], cwd=tmp_path)
