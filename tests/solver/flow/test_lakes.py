"""Physical inputs, thin cells, many pools, and the flow's check of itself."""

import numpy as np
import pytest
from meshfiles import msh
from support import demo, frames_of

import brinkflow

SECTION = """
mesh = { rectangle = [[5e5, 70], [500200, 105]], cells = [20, 7] }
fluid = { density = 1025, viscosity = 1.3e-3, gravity = [0, -9.8] }
region.lake = { where = "y > 100", model = "brinkman" }
region.bed = { where = "y < 100", model = "darcy" }
boundary = { top.head = 105, bottom.head = 102 }
probes = { lake = [500033, 103], bed = [500033, 81] }
"""
K = 1e-7


@pytest.mark.parametrize(
    "material",
    [
        f"hydraulic_conductivity={K}",
        f"permeability={K * 1.3e-3 / (1025 * 9.8)}",
        f"conductivity={K / (1025 * 9.8)}",
        f"hydraulic_conductivity=[[{50 * K}, 0], [0, {K}]]",
    ],
)
def test_heads_fall_by_darcys_law(solve, caplog, material):
    result = solve(SECTION, f"region.bed.{material}")
    probes = result.summary["probes"]
    assert result.summary["flow"]["interface_flux"] == pytest.approx(200 * K / 10, rel=1e-9)
    assert (probes["lake"]["head"], probes["bed"]["head"]) == pytest.approx((105, 103.1), rel=1e-12)
    assert probes["bed"]["pressure"] == pytest.approx(1025 * 9.8 * 22.1, rel=1e-10)
    [frame] = frames_of(result.output)
    expected = 102 + np.minimum(frame["Geometry"][:, 1] - 70, 30) / 10
    assert frame["head"] == pytest.approx(expected, rel=1e-11)
    assert result.head.x.array.max() == pytest.approx(105) and not caplog.text


def test_permeability_gives_a_brinkman_region_its_drag(solve):
    sets = ("region.bed={where='y < 100', model='brinkman', permeability=1e-9}",)
    walls = ("boundary.left.normal_velocity=0", "boundary.right.normal_velocity=0")
    flux = solve(SECTION, *sets, *walls).summary["flow"]["boundary_flux"]["bottom"]
    assert flux == pytest.approx(200 * 1e-9 / 1.3e-3 * 1025 * 9.8 / 10, rel=1e-8)


def test_without_gravity_there_is_no_head(solve):
    sets = ("fluid.gravity=[0, 0]", "boundary={top.pressure=1, bottom.pressure=0}")
    result = solve(SECTION, *sets, "region.bed.conductivity=1")
    assert result.head is None and "head" not in result.summary["probes"]["bed"]


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        (["region.bed.force=[0, -9810]", "fluid.gravity=[0, 0]"], "a Darcy force is a velocity"),
        (["region.bed.force=[0, -9810]"], "which gravity adds already"),
        (["region.bed.force=[0, '-1e-10 * 9810']"], "which gravity adds already"),
        (["region.lake.force=[0, -9810]"], "which gravity adds already"),
        (["region.lake.force=[0, -9.81]"], "which gravity adds already"),
    ],
)
def test_a_force_that_looks_like_a_misplaced_weight_is_refused(solve, sets, words):
    with pytest.raises(brinkflow.InputError, match=f"force: .*{words}"):
        solve(SECTION, "region.bed.conductivity=1e-10", "boundary={top.pressure=0}", *sets)


def test_without_gravity_a_force_may_be_the_weight(solve, caplog):
    sets = "region.bed.force=[0, '-1e-10 * 9810']", "fluid.gravity=[0, 0]"
    solve(SECTION, "region.bed.conductivity=1e-10", "boundary={top.pressure=0}", *sets)
    assert not caplog.text


def test_the_misfit_of_the_paper_variant_is_explained(solve, caplog):
    assert solve(demo("example1"), "mesh.parameters.n=4").summary["flow"]["imbalance"] > 1e-6
    assert 'the "paper" variant does not project the source' in caplog.text


def test_a_flow_that_fails_its_check_is_an_error(solve, tmp_path):
    options = "solver.petsc={ksp_type='preonly', pc_type='jacobi'}"
    with pytest.raises(brinkflow.BrinkflowError, match=r"fails its own check.*\[solver.petsc\]"):
        solve(SECTION, "region.bed.conductivity=1e-10", "fluid.inertia=false", options)
    assert not (tmp_path / "out" / "summary.json").exists()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("angle", [0, 0.6])
def test_a_tilted_slit_of_thin_cells_has_poiseuilles_flow(solve, write, figure, degree, angle):
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    nodes = [tuple((i * along + j * across / 2000).tolist()) for i in range(7) for j in range(4)]
    cells = [(3, [n, n + 4, n + 5, n + 1]) for n in range(24) if n % 4 < 3]
    ends = [(g, [n + j, n + j + 1]) for g, n in ((1, 0), (2, 24)) for j in range(3)]
    write(msh(nodes, ends + cells), "slit.msh")
    summary = solve(f"""
        mesh.file = "slit.msh"
        discretization.degree = {degree}
        region.3 = {{ model = "brinkman", viscosity = 1e-3 }}
        boundary = {{ 1.pressure = 100600, 2.pressure = 1e5 }}
    """).summary
    expected = (3 / 2000) ** 3 * 100 / 12e-3
    assert figure("error", abs(summary["flow"]["boundary_flux"]["2"] / expected - 1)) < 1e-7


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
def test_closed_pools_conduct_alike_on_any_tight_ground(solve, solver):
    """Beside ground this tight, each of 24 pools has one head, so the flux is in proportion."""
    case = f"""
        mesh = {{ rectangle = [[0, 0], [19, 13]], cells = [19, 13] }}
        fluid = {{ density = 1000, viscosity = 1e-3, gravity = [0, -9.81] }}
        solver.flow = "{solver}"
        interface.beavers_joseph = 1
        region.pools = {{ where = "mod(x, 3) > 1 and mod(y, 3) > 1", model = "brinkman" }}
        region.rock = {{ where = "mod(x, 3) < 1 or mod(y, 3) < 1", model = "darcy" }}
        boundary = {{ left.head = 501, right.head = 500 }}
    """
    ratios = []
    for permeability in (1e-12, 1e-18):
        fluxes = solve(case, f"region.rock.permeability={permeability}").summary["flow"]
        left, right = fluxes["boundary_flux"].values()
        assert left == pytest.approx(-right, rel=1e-7)
        ratios.append(right / (permeability * 9.81e6))
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-7)
    # Rayleigh's bounds: with the rows kept apart, and with the columns short-circuited.
    assert 5 / 19 + 8 / 7 < ratios[0] < 13 / 7
