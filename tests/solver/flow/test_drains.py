"""Rivers and drains, which stop drawing when the head falls below their bed."""

import numpy as np
import pytest

import brinkflow

# The ground and the river's bed each pass 1e-6 for each metre of head and of area.
COLUMN = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [10, 2]], cells = [5, 2] }
region.sand = { where = 1, model = "darcy", hydraulic_conductivity = 1e-5 }
boundary.left.head = 12
boundary.right = { head = 10, bottom = 9, hydraulic_conductance = 1e-6 }
"""
MESHES = {
    "section": ([], 2),
    "degree 2": (["mesh.shape=triangle", "discretization.degree=2"], 2),
    "map": (["region.sand.thickness=3"], 6),
    "3D": (["mesh={box=[[0, 0, 0], [10, 3, 2]], cells=[2, 1, 1]}"], 6),
}


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize(
    ("far", "river", "speed"),
    [(12, 10, 1), (9, 10, -0.5), (4, 10, -1), (12, 9, 1.5), (4, 9, 0), (12, 7, 1.5), (8, 7, 0)],
)
def test_a_river_that_gains_loses_or_only_drains(solve, mesh, far, river, speed):
    sets, area = MESHES[mesh]
    flow = solve(COLUMN, *sets, f"boundary.left.head={far}", f"boundary.right.head={river}")
    flux = flow.summary["flow"]["boundary_flux"]["right"]
    assert flux / area / 1e-6 == pytest.approx(speed, abs=1e-9)


def test_a_drain_alone_takes_all_the_rain(solve):
    sets = "boundary.left={normal_velocity=-1e-6}", "boundary.right.head=9", "probes.far=[0, 1]"
    summary = solve(COLUMN, *sets).summary
    assert summary["probes"]["far"]["head"] == pytest.approx(11, rel=1e-9)


def test_a_river_cannot_give_more_than_its_bed_passes(solve):
    with pytest.raises(brinkflow.BrinkflowError, match="Check that as much water"):
        solve(COLUMN, "boundary.left={normal_velocity=2e-6}")


def test_a_drain_runs_only_where_the_head_is_above_it(solve):
    """The drain lies on a layer with T = 1e-3 and a leakage length of 100 m, and runs up to x = a.
    There h - 10 = sinh((a - x) / 100) / sinh(a / 100), and beyond it h is straight."""
    a = 130
    far = 10 - (300 - a) / 100 / np.sinh(a / 100)
    case = f"""
    units = {{ length = "m", time = "s" }}
    mesh = {{ rectangle = [[0, 0], [300, 1]], cells = [15, 1] }}
    region.sand = {{ where = 1, model = "darcy", hydraulic_conductivity = 1e-3 }}
    boundary.left.head = 11
    boundary.right.head = {far}
    boundary.top = {{ head = 10, bottom = 10, hydraulic_conductance = 1e-7 }}
    """
    flow = solve(case).summary["flow"]
    assert flow["boundary_flux"]["top"] == pytest.approx(1e-5 * np.tanh(a / 200), rel=2e-3)
    assert flow["boundary_inflow"]["top"] < 1e-9 * flow["boundary_flux"]["top"]


def test_a_stream_above_dry_ground_loses_what_its_bed_passes(solve):
    case = """
    units = { length = "m", time = "day" }
    mesh = { rectangle = [[0, 0], [200, 10]], cells = [20, 5] }
    region.sand = { where = 1, model = "darcy", hydraulic_conductivity = 5, unconfined = true }
    boundary.left.head = 6
    probes.half = [75, 1]
    transport.steady = true
    [boundary.stream]
    where = "y > 9.99 and 150 < x < 160"
    head = 10.5
    bottom = 10
    hydraulic_conductance = 0.05
    concentration = 2
    """
    summary = solve(case, "region.sand.diffusion=0.01", "region.sand.porosity=0.3").summary
    assert summary["flow"]["boundary_flux"]["stream"] == pytest.approx(-0.25, rel=1e-9)
    assert summary["probes"]["half"]["water_table"] == pytest.approx(43.5**0.5, rel=2e-3)
    assert summary["transport"]["budget"]["inflow"] == pytest.approx(0.5, rel=1e-9)


def test_a_drain_falls_dry_in_time(solve):
    """A store of 0.2 m² for each metre of head loses 1e-7 to a well. From 1 m above the drain, it
    reaches that at t = 1e5 ln 21."""
    sets = [
        "region.sand.hydraulic_conductivity=1",
        "region.sand.specific_storage=0.01",
        "region.sand.initial_head=10",
        "boundary={right={head=9, bottom=9, hydraulic_conductance=1e-6}}",
        "well.w={at=[3, 1], rate=-1e-7}",
        "probes.p=[5, 1]",
        "time.end=1e6",
    ]
    result = solve(COLUMN, *sets)
    fall = 9 - result.summary["probes"]["p"]["head"]
    assert fall == pytest.approx(5e-7 * (1e6 - 1e5 * np.log(21)), rel=5e-3)
    assert result.history["water.boundary.right"].min() > -1e-15
    assert result.summary["flow"]["budget"]["error"] < 1e-9


def test_a_leak_has_no_bed(solve):
    """A river within a map is a region that leaks. Its leakage length is 10 m."""
    sets = [
        "region.sand.leakance='1e-7 / 9810'",
        "region.sand.leak_head=14",
        "region.sand.thickness=3",
    ]
    flow = solve(COLUMN, *sets, "boundary={left.head=12}").summary["flow"]
    assert flow["leak_flux"]["sand"] == pytest.approx(-6 * 2e-6 * np.tanh(1), rel=1e-3)
