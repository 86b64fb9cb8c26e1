"""Flow with inertia, against closed forms and published values."""

import logging

import numpy as np
import pytest
from support import frames_of, history_of, long, orders, run_many

import brinkflow

KOVASZNAY = """
parameters.L = "20 - sqrt(400 + 4 * pi**2)"
mesh = { rectangle = [[-0.5, -0.5], [1, 1.5]], cells = [6, 8] }
fluid = { density = 1, viscosity = 0.025, inertia = true }
boundary.all = { where = 1, velocity = "exact" }

[region.water]
where = 1
model = "brinkman"
force = [0, 0]
exact.velocity = ["1 - exp(L * x) * cos(2 * pi * y)", "L / (2 * pi) * exp(L * x) * sin(2 * pi * y)"]
exact.pressure = "(1 - exp(2 * L * x)) / 2"
"""


def error_of(result):
    assert result.summary["flow"]["imbalance"] < 1e-9
    return result.summary["errors"]["water"]["velocity"]


@pytest.mark.parametrize("degree", [1, long(2)])
def test_kovasznay(solve, figure, degree):
    sets = f"discretization.degree={degree}"
    errors = [error_of(solve(KOVASZNAY, sets, f"mesh.refine={n}")) for n in (1, 2)]
    figure("error", errors[-1])
    assert figure("order", orders(errors).item(), degree + 1) > degree + 0.8


@pytest.mark.long
def test_ethier_and_steinman(solve, figure):
    u = "-a * (exp(a * X) * sin(a * Y + d * Z) + exp(a * Z) * cos(a * X + d * Y)) * exp(-d**2 * t)"
    parts = [u.translate(str.maketrans("XYZ", axes)) for axes in ("xyz", "yzx", "zxy")]
    case = f"""
    parameters = {{ a = "pi / 4", d = "pi / 2" }}
    fluid = {{ density = 1, viscosity = 1, inertia = true }}
    boundary.all = {{ where = 1, velocity = "exact" }}
    time = {{ end = 0.1, step = 0.05 }}

    [region.water]
    where = 1
    model = "brinkman"
    force = [0, 0, 0]
    exact.velocity = {parts}
    exact.pressure = "-({" + ".join(f"({part})**2" for part in parts)}) / 2"
    """
    box = "mesh={{box=[[-1, -1, -1], [1, 1, 1]], cells=[{0}, {0}, {0}]}}".format
    results = [solve(case, box(n)) for n in (2, 4)]
    assert all(result.summary["flow"]["budget"]["error"] < 1e-9 for result in results)
    assert figure("order", orders([error_of(result) for result in results]).item(), 2) > 1.7


CAVITY = """
parameters.Re = 100
mesh = { rectangle = [[0, 0], [1, 1]], cells = [16, 16] }
discretization.degree = 2
fluid = { density = 1, viscosity = "1 / Re", inertia = true }
region.water = { where = 1, model = "brinkman" }
boundary.top.velocity = [1, 0]
"""


@pytest.mark.parametrize(
    ("Re", "cells", "places", "expected"),
    [
        (100, 16, (0.458, 0.237, 0.810), (-0.2140424, 0.1795728, -0.2538030)),
        long(1000, 36, (0.172, 0.158, 0.909), (-0.3885698, 0.3769447, -0.5270771)),
    ],
    ids=["100", "1000"],
)
def test_the_cavity(solve, figure, Re, cells, places, expected):
    probes = "probes={{a=[0.5, {}], b=[{}, 0.5], c=[{}, 0.5]}}".format(*places)
    summary = solve(CAVITY, f"parameters.Re={Re}", f"mesh.cells=[{cells}, {cells}]", probes).summary
    found = [summary["probes"][n]["velocity"][i] for n, i in (("a", 0), ("b", 1), ("c", 1))]
    assert figure("gap", abs(np.divide(found, expected) - 1).max()) < 0.002
    assert summary["flow"]["imbalance"] < 1e-9


BED = """
mesh = { rectangle = [[0, -1], [0.25, 1]], cells = [2, 32] }
discretization.degree = 2
fluid = { density = 1, viscosity = 0.1, inertia = true }
region.water = { where = "y > 0", model = "brinkman", force = [1, 0] }
region.bed = { where = "y < 0", model = "brinkman", permeability = 0.01, force = [1, 0] }
probes = { above = [0.125, 0.5], on = [0.125, 0], below = [0.125, -0.5] }

[boundary]
left.pressure = "5 * min(y, 0)"
right.pressure = "5 * min(y, 0)"
top.velocity = [0, -0.5]
bottom.velocity = [0, -0.5]
"""


def test_a_bed_with_suction(solve, figure):
    summary = solve(BED).summary
    found = [probe["velocity"][0] for probe in summary["probes"].values()]
    found.append(summary["flow"]["boundary_flux"]["right"])
    expected = [0.9005540, 0.6890536, 0.1117115, 0.7467037 + 0.1675875]
    assert figure("gap", abs(np.divide(found, expected) - 1).max()) < 0.002
    assert summary["flow"]["imbalance"] < 1e-9


RIVER = """
parameters.x0 = 512000
mesh = { rectangle = [["x0", -3], ["x0 + 12", 1]], cells = [24, 12] }
fluid = { density = 1000, viscosity = 1e-3, gravity = [0, -9.81], inertia = true }
region.river = { where = "y > 0", model = "brinkman", viscosity = 2 }
region.clay = { where = "y < 0", model = "darcy", hydraulic_conductivity = 1e-11 }
probes = { river = ["x0 + 3.1", 0.4], clay = ["x0 + 3.1", -0.4] }

[boundary]
inlet = { where = "y > 0 and x < x0 + 1e-3", velocity = ["0.1 * sin(pi * y)**4", 0] }
outlet = { where = "y > 0 and x > x0 + 11.999", head = 1 }
bottom.head = 0.9
"""


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_both_solvers_find_a_river_over_clay(tmp_path, write, ranks):
    jobs = [(write(RIVER), [f"solver.flow={name}"]) for name in ("direct", "fieldsplit")]
    direct, split = run_many(tmp_path, jobs, ranks)
    assert direct["flow"]["iterations"] < split["flow"]["iterations"]
    for name, probe in direct["probes"].items():
        size = np.linalg.norm(probe["velocity"])
        assert split["probes"][name]["velocity"] == pytest.approx(
            probe["velocity"], abs=1e-6 * size
        )
    assert direct["flow"]["boundary_flux"]["bottom"] == pytest.approx(
        12 * 1e-11 * 0.1 / 3, rel=0.02
    )


JET = """
mesh = { rectangle = [[0, 0], [2, 1]], cells = [16, 8] }
fluid = { density = 1, viscosity = 1e-4, inertia = true, initial_velocity = [0, 0] }
region.water = { where = 1, model = "brinkman" }
boundary.left.velocity = ["(y > 0.5) * sin(2 * pi * y)**2", 0]
boundary.right.pressure = 0
time = { end = 12, tolerance = 0.01 }
"""


@pytest.mark.long
def test_eddies_leave_by_an_open_boundary(solve, figure):
    result = solve(JET, "output.every=0.5")
    frames = frames_of(result.output)
    at_outlet = frames[0]["Geometry"][:, 0] > 1.999
    assert min(frame["velocity"][at_outlet, 0].min() for frame in frames) < -0.1
    assert figure("speed", max(abs(frame["velocity"]).max() for frame in frames)) < 2
    assert history_of(result.output)["water.boundary.right"] == pytest.approx(0.25)


def test_a_flow_that_cannot_be_steady(solve):
    """The outlet is wider than the inlet, so by Bernoulli's law speed adds to the drive."""
    case = """
    mesh = { rectangle = [[0, 0], [4, 1]], cells = [12, 4] }
    fluid = { density = 1, viscosity = 1e-4, inertia = true }
    region.water = { where = 1, model = "brinkman" }
    boundary = { left.pressure = 1, top.pressure = 0 }
    """
    cures = r"no steady flow.*eddy viscosity.*inertia = false.*initial_velocity"
    with pytest.raises(brinkflow.BrinkflowError, match=cures):
        solve(case)


@pytest.mark.parametrize(("speed", "warns"), [(1e-5, False), (0.1, True)])
def test_the_reynolds_number_is_reported(solve, caplog, speed, warns):
    case = f"""
    mesh = {{ rectangle = [[0, 0], [10, 0.1]], cells = [20, 8] }}
    fluid = {{ density = 1000, viscosity = 1e-3, inertia = false }}
    region.water = {{ where = 1, model = "brinkman" }}
    boundary = {{ left.velocity = ["{speed} * 400 * y * (0.1 - y)", 0], right.pressure = 0 }}
    """
    with caplog.at_level(logging.WARNING):
        found = solve(case).summary["flow"]["reynolds"]
    assert found == pytest.approx(1000 * speed * 0.1 / 1e-3, rel=0.03)
    assert ("fluid.inertia" in caplog.text) == warns
    caplog.clear()
    found = solve(case, "fluid.inertia=true", output="with").summary["flow"]["reynolds"]
    assert found == pytest.approx(1000 * speed * 0.1 / 1e-3, rel=0.05)
    assert "fluid.inertia" not in caplog.text
