"""Data finer than the mesh keep their integrals, and a thin layer keeps its resistance."""

import gc
import shutil
import weakref
from math import exp, pi

import numpy as np
import pytest
from mpi4py import MPI
from support import CASES, ROOT, frames_of, long, run_many

import brinkflow
from brinkflow.casefile.load import read_case
from brinkflow.casefile.resolve import resolve
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.build import build_mesh
from brinkflow.solver.sampling.layers import Layers
from brinkflow.solver.sampling.sampler import Sampler, release_unused_averages

NUMERICS = CASES / "numerics"
LEAK, CLAY = NUMERICS / "small-leak.toml", NUMERICS / "clay-in-expression.toml"
THIN_CLAY = NUMERICS / "thin-clay" / "case.toml"
#: Each case's flow: its width over the resistance of sand and clay in series.
THROUGH_CLAY = {CLAY: 10 / (19.8 / 1e-4 + 0.2 / 1e-9), THIN_CLAY: 10 / (19.5 / 10 + 0.5 / 0.001)}
#: Darcy flow along x at a speed of 0.05, and nothing reaches the outlet.
FIELD = """
mesh = { rectangle = [[0, 0], [200, 100]], cells = [20, 10] }
boundary = { left.pressure = 1, right.pressure = 0 }
region.sand = { where = 1, model = "darcy", conductivity = 10, porosity = 0.25 }
time = { end = 10, step = 2 }
"""
DISC = "(hypot(x - 53, y - 47) < 1)"
SECTION = """
Point(1) = {0, 0, 0, 2}; Point(2) = {10, 0, 0, 2}; Point(3) = {10, 20, 0, 2};
Point(4) = {0, 20, 0, 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Surface("ground") = {1}; Physical Curve("bottom") = {1}; Physical Curve("top") = {3};
"""
CUBE = """
mesh = { box = [[0, 0, 0], [20, 20, 20]], cells = [2, 2, 2] }
boundary = { top.pressure = 1, bottom.pressure = 0 }
region.ground = { where = 1, model = "darcy", conductivity = 1 }
"""


def quoted(key, expression):
    """An override that sets a key to an expression."""
    return f'{key}="{expression}"'


def raster(folder, name, values, extent):
    """Saves values indexed by (y, x) or (z, y, x), each rising, and gives the TOML for them."""
    np.save(path := folder / f"{name}.npy", values)
    layers = ', first_layer = "bottom"' * (np.ndim(values) == 3)
    return f'{{ file = "{path}", extent = {extent}, first_row = "bottom"{layers} }}'


def budget_of(result):
    return result.summary["transport"]["budget"]


def flux_of(result, boundary="bottom"):
    return result.summary["flow"]["boundary_flux"][boundary]


@pytest.mark.parametrize(
    "sets",
    [
        (),
        ("parameters.x0=50", "parameters.y0=50"),
        ("parameters.x0=50", "parameters.y0=50", "parameters.r=4"),
        long(("parameters.r=1e-3", "mesh.shape=triangle", "discretization.degree=2")),
        long(
            (
                "mesh.rectangle=[[512000, 5400000], [512200, 5400100]]",
                *("parameters.x0=512055", "parameters.y0=5400045", "parameters.r=0.05"),
            )
        ),
    ],
)
def test_a_leak_smaller_than_a_cell_keeps_its_mass(solve, sets, figure):
    found = solve(LEAK, *sets).summary["transport"]
    assert figure("mass", found["budget"]["sources"], 100) == pytest.approx(100, rel=1e-3)
    assert found["min"] >= 0


def test_a_small_initial_patch_keeps_its_mass_and_its_place(solve):
    initial = quoted("transport.initial", "100 / (0.25 * pi) * (hypot(x - 50, y - 50) < 1)")
    found = solve(LEAK, "region.sand.solute_source=0", initial).summary["transport"]
    assert found["budget"]["initial"] == pytest.approx(100, rel=1e-3)
    assert found["centroid"] == pytest.approx([70, 50], abs=0.5)


@pytest.mark.parametrize("key", ["concentration", "fixed_concentration"])
@pytest.mark.parametrize("half", [1, 1e-3])
def test_a_patch_of_a_boundary_lets_in_its_share(solve, tmp_path, key, half):
    result = solve(FIELD, quoted(f"boundary.left.{key}", f"abs(y - 53.5) < {half}"))
    assert budget_of(result)["inflow"] == pytest.approx(0.05 * 2 * half * 10, rel=1e-6)
    for frame in frames_of(tmp_path / "out"):
        assert -1e-12 <= frame["concentration"].min() <= frame["concentration"].max() <= 1


@pytest.mark.parametrize(
    ("patch", "integral"),
    [
        ("(52.2 < x < 52.7) * (41 < y < 63) * x", 0.5 * 22 * 52.45),
        ("abs(x - 53) + abs(y - 47) < 0.5", 0.5),
        ("max(abs(x - 53), abs(y - 47)) < 0.25", 0.25),
        ("0.999 < hypot(x - 53, y - 47) < 1", pi * (1 - 0.999**2)),
        ("(x - 53)**2 / 9 + (y - 47)**2 / 0.01 < 1", pi * 0.3),
        ("(x % 2.5 < 0.01) * (20 < x < 60) * (40 < y < 50)", 16 * 0.01 * 10),
        ("(floor(x) == 53) * (ceil(y / 2) == 24)", 2),
        ("(1 - sign(hypot(x - 53, y - 47) - 1)) / 2", pi),
        ("abs(y - 50 - 8 * sin(x / 9)) < 0.02 and 20 < x < 90", 0.04 * 70),
        ("where(hypot(x - 53, y - 47) < 1, sqrt(1 - (x - 53)**2 - (y - 47)**2), 0)", 2 * pi / 3),
        ("(y - 9 - 0.3 * x)**2 < 1e-4 and 20 < x < 90", 0.02 * 70),
        ("(atan2(y - 47.3, x - 53) > 3) * (hypot(x - 53, y - 47.3) < 1)", (pi - 3) / 2),
        ("exp(-((y - 47) / 0.01)**2) * (20 < x < 90)", 0.7 * pi**0.5),
        ("max(0, 1 - hypot(x - 53, y - 47) / 0.5)", pi * 0.25 / 3),
        ("exp(-((x - 53)**2 + (y - 47)**2) / (2 * 0.05**2))", 2 * pi * 0.05**2),
        ("exp(-((x - 53)**2 + (y - 47)**2)) > 0.5", pi * np.log(2)),
        ("(1 - tanh((hypot(x - 53, y - 47) - 1) / 0.02)) / 2", pi * (1 + pi**2 * 0.02**2 / 12)),
        ("1 / (1 + ((x - 53)**2 + (y - 47)**2) / 0.01)**2", pi * 0.01),
    ],
)
def test_any_patch_or_peak_keeps_its_integral(solve, patch, integral):
    result = solve(FIELD, quoted("region.sand.solute_source", patch), "time.step=10")
    assert budget_of(result)["sources"] == pytest.approx(0.25 * 10 * integral, rel=3e-3)


@pytest.mark.parametrize(
    ("patch", "integral"),
    [
        long("hypot(x - 30 - 4 * t, y - 47) < 1", 10 * pi),
        ("hypot(x - 30 - 4 * t, y - 47) < 1 and 3.3 < t < 3.4", 0.1 * pi),
        (f"where({DISC} and 3.3 < t < 3.4, 2, 0)", 0.2 * pi),
        long(f"{DISC} * exp(-((t - 6) / 0.01)**2)", 0.01 * pi**1.5),
    ],
)
def test_a_patch_may_move_and_be_brief(solve, patch, integral):
    case = FIELD.replace(", step = 2", ", scheme = 'sdirk2'")
    result = solve(case, quoted("region.sand.solute_source", patch))
    assert budget_of(result)["sources"] == pytest.approx(0.25 * integral, rel=5e-3)


@pytest.mark.parametrize("shape", ["hexahedron", long("tetrahedron")])
def test_a_ball_and_a_patch_of_a_face_keep_their_integrals_in_3d(solve, shape):
    result = solve(
        CUBE,
        f"mesh.shape={shape}",
        "time={ end = 1, step = 1 }",
        quoted("transport.initial", "(x - 7)**2 + (y - 9.5)**2 + (z - 12)**2 < 1"),
        quoted("boundary.top.concentration", "hypot(x - 3, y - 4) < 0.5"),
    )
    assert budget_of(result)["initial"] == pytest.approx(4 * pi / 3, rel=3e-3)
    assert budget_of(result)["inflow"] == pytest.approx(0.05 * pi / 4, rel=3e-3)


@pytest.mark.parametrize("degree", [1, long(2)])
@pytest.mark.parametrize("rate", ["0.1", "0.02 * t"])
def test_a_pond_brings_its_water_and_its_solute(solve, degree, rate):
    result = solve(
        FIELD,
        f"discretization.degree={degree}",
        quoted("region.sand.source", f"{rate} * {DISC}"),
        quoted("region.sand.source_concentration", "3 * (x > 53)"),
    )
    at_end = pi * (0.1 if rate == "0.1" else 0.2)
    assert flux_of(result, "left") + flux_of(result, "right") == pytest.approx(at_end, rel=1e-3)
    assert budget_of(result)["sources"] == pytest.approx(3 * pi / 2, rel=2e-3)
    assert budget_of(result)["sinks"] == 0
    assert result.summary["transport"]["max"] <= 3


@pytest.mark.parametrize("rate", ["1", long("0.2 * t")])
def test_a_pond_brings_its_solute_though_its_cell_loses_water(solve, rate):
    """The cell around it loses four times what it gains. A constant stays constant."""
    source = quoted("region.sand.source", f"{rate} * where({DISC}, 0.01, -4 * pi * 1e-4)")
    keys = "region.sand.source_concentration", "transport.initial"
    keys += ("boundary.left.concentration", "boundary.right.concentration")
    found = solve(FIELD, source, *(f"{key}=3" for key in keys)).summary["transport"]
    assert found["budget"]["sources"] == pytest.approx(0.3 * pi, rel=1e-3)
    assert found["budget"]["final"] == pytest.approx(3 * 0.25 * 2e4, rel=1e-10)


@pytest.mark.long
def test_a_brief_small_pond_is_not_passed_over(solve):
    result = solve(
        FIELD.replace(", step = 2", ""),
        quoted("region.sand.source", "(hypot(x - 53, y - 47) < 0.1) * (3.3 < t < 3.31)"),
        "region.sand.source_concentration=1",
    )
    assert budget_of(result)["sources"] == pytest.approx(pi * 1e-4, rel=2e-3)


@pytest.mark.parametrize(
    "condition",
    ['normal_velocity="-2 * (53 < y < 53.5)"', 'velocity=["2 * (53 < y < 53.5)", 0]'],
)
@pytest.mark.parametrize("model", ["darcy", "brinkman"])
def test_a_narrow_inlet_brings_its_water_and_its_solute(solve, condition, model):
    material = "conductivity = 1" if model == "darcy" else "viscosity = 1"
    result = solve(
        FIELD.replace("left.pressure = 1,", ""),
        f'region.sand={{ where = 1, model = "{model}", {material} }}',
        f"boundary.left.{condition}",
        quoted("boundary.left.concentration", "y > 53.4"),
    )
    assert flux_of(result, "left") == pytest.approx(-1, rel=1e-9)
    assert budget_of(result)["inflow"] == pytest.approx(2 * 0.1 * 10, rel=1e-9)


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_rasters_keep_the_integrals_of_their_products(solve, tmp_path, shape):
    """Their pixels fit neither the cells nor each other. `finest` puts all on one grid."""
    extent = [[0, 0], [200, 100]]
    random = np.random.default_rng(1)
    porosity = random.uniform(0.1, 0.4, (21, 30))
    initial = random.uniform(0, 1, (35, 42)) ** 4
    retardation = random.uniform(1, 5, (15, 14))
    pond = np.zeros((105, 210))
    pond[50:52, 55:58] = 0.01

    def finest(values):
        return np.kron(values, np.ones((105 // len(values), 210 // values.shape[1])))

    result = solve(
        FIELD,
        f"mesh.shape={shape}",
        f"region.sand.porosity={raster(tmp_path, 'n', porosity, extent)}",
        f"region.sand.retardation={raster(tmp_path, 'r', retardation, extent)}",
        f"region.sand.source={raster(tmp_path, 'f', pond, extent)}",
        f"region.sand.source_concentration={raster(tmp_path, 'c', initial, extent)}",
        f"transport.initial={raster(tmp_path, 'c', initial, extent)}",
    )
    mass = 2e4 * (finest(porosity) * finest(retardation) * finest(initial)).mean()
    assert budget_of(result)["initial"] == pytest.approx(mass, rel=1e-9)
    assert budget_of(result)["sources"] == pytest.approx(2e5 * (pond * finest(initial)).mean())
    water = flux_of(result, "left") + flux_of(result, "right")
    assert water == pytest.approx(2e4 * pond.mean(), rel=1e-7)


def test_a_raster_and_an_expression_keep_the_integral_of_their_product(solve, tmp_path):
    porosity = np.where(np.arange(200) == 53, 0.5, 0.1)[None]
    result = solve(
        FIELD,
        f"region.sand.porosity={raster(tmp_path, 'n', porosity, [[0, 0], [200, 100]])}",
        quoted("region.sand.solute_source", DISC),
        quoted("transport.initial", DISC),
    )
    assert budget_of(result)["initial"] == pytest.approx(0.3 * pi, rel=1e-3)
    assert budget_of(result)["sources"] == pytest.approx(3 * pi, rel=1e-3)


@pytest.mark.parametrize(
    "uptake",
    [
        f"decay = '1e-3 * {DISC}'",
        f"solute_source = '-1e-3 * c * {DISC}'",
        f"solute_source = 'where({DISC}, -2e-3 * c / (1 + c), 0)'",
        "solute_source = '-1e-3 * (x > 53) * c * (x < 54) * (abs(y - 47) < pi / 2)'",
        long("solute_source = '-1e-3 * c * (x > 53) * (hypot(x - 63 - 3 * t, y - 47) < 1)'"),
    ],
)
def test_an_uptake_in_a_small_patch_has_its_rate(solve, uptake):
    """The uptake is so slow that c stays at 1, but for 0.03 % in one cell."""
    case = FIELD.replace("porosity = 0.25", f"porosity = 'where(x > 53, 0.25, 0.05)', {uptake}")
    budget = budget_of(solve(case, "transport.initial=1", "boundary.left.concentration=1"))
    pores = 0.25 * pi if "x > 53" in uptake else 0.15 * pi
    assert budget["decayed"] - budget["sources"] == pytest.approx(1e-2 * pores, rel=3e-3)


def test_a_small_leaky_patch_and_a_small_store_keep_their_integrals(solve):
    """The ground conducts so well that p is uniform, and S p' = L (1 - p) for the integrals."""
    case = FIELD.replace("boundary = { left.pressure = 1, right.pressure = 0 }", "")
    result = solve(
        case,
        *("region.sand.conductivity=1e4", "region.sand.initial_pressure=0", "time.step=0.5"),
        quoted("region.sand.leakance", f"1e-3 * {DISC}"),
        quoted("region.sand.leak_pressure", "where(x > 53, 2, 0)"),
        quoted("region.sand.storage", "1e-2 * (abs(x - 121) < 0.5) * (abs(y - 22) < pi / 2)"),
        "probes.far=[10, 10]",
    )
    assert result.summary["probes"]["far"]["pressure"] == pytest.approx(1 - exp(-1), rel=2e-3)


def test_a_narrow_drain_keeps_its_conductance(solve):
    drain = 'conductance = "1e-3 * (53 < y < 53.5)", pressure = "where(y > 53.25, 0.5, 0)"'
    result = solve(FIELD, "region.sand.conductivity=1e4", f"boundary.right={{ {drain} }}")
    assert flux_of(result, "right") == pytest.approx(0.5e-3 * 0.75, rel=1e-5)


@pytest.mark.parametrize("case", [CLAY, THIN_CLAY], ids=["expression", "raster"])
@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_thin_layer_keeps_its_resistance(solve, case, shape, degree):
    result = solve(case, f"mesh.shape={shape}", f"discretization.degree={degree}")
    assert flux_of(result) == pytest.approx(THROUGH_CLAY[case], rel=1e-6)


@pytest.mark.parametrize("case", [CLAY, THIN_CLAY], ids=["expression", "raster"])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_thin_layer_keeps_its_resistance_among_unstructured_cells(solve, write, case, degree):
    mesh = f'mesh={{ file = "{write(SECTION, "section.geo")}" }}'
    result = solve(case, mesh, f"discretization.degree={degree}")
    assert flux_of(result) == pytest.approx(THROUGH_CLAY[case], rel=1e-6)


@pytest.mark.parametrize(
    ("height", "sand", "mean_square_slope", "tolerance"),
    [
        ("0.3 * x", "1e-4", 0.09, 1e-4),
        ("0.3 * x", "where(x < 3.3, 1e-4, 1e-3)", 0.09, 1e-2),
        ("sin(pi * x / 10)", "1e-4", pi**2 / 200, 1e-2),
    ],
)
def test_a_dipping_or_folded_layer_keeps_its_resistance(
    solve, height, sand, mean_square_slope, tolerance
):
    """The clay takes all the pressure. With a slope s it is thinner and longer, by sqrt(1 + s²)."""
    layer = f"where(abs(y - 9 - {height}) < 0.05, 1e-11, {sand})"
    result = solve(CLAY, quoted("region.ground.conductivity", layer))
    assert flux_of(result) == pytest.approx(1e-9 * (1 + mean_square_slope), rel=tolerance)


def test_a_raster_may_be_taken_at_the_centres(solve):
    result = solve(THIN_CLAY, "region.ground.conductivity.average=centre")
    assert flux_of(result) == pytest.approx(5)
    with pytest.raises(brinkflow.InputError, match="average"):
        solve(THIN_CLAY, "region.ground.conductivity.average=middle")


@pytest.mark.parametrize(
    ("layers", "resistance"),
    [
        ("where(abs(y - 10.3) < 1e-4, 1e-9, 1e-4)", 2e-4 / 1e-9 + (20 - 2e-4) / 1e-4),
        ("where((y - 10.3)**2 < 0.01, 1e-9, 1e-4)", 0.2 / 1e-9 + 19.8 / 1e-4),
        ("where(y % 0.5 < 0.01, 1e-9, 1e-4)", 0.4 / 1e-9 + 19.6 / 1e-4),
        ("where(sin(pi * y) > 0.5, 1e-9, 1e-4)", 20 / 3 / 1e-9 + 40 / 3 / 1e-4),
        ("1 / (1e4 + 1e9 * exp(-((y - 10.3) / 0.01)**2))", 2e5 + 1e7 * pi**0.5),
    ],
)
def test_layers_in_series_are_exact_however_they_are_written(solve, layers, resistance):
    result = solve(CLAY, quoted("region.ground.conductivity", layers))
    assert flux_of(result) == pytest.approx(10 / resistance, rel=1e-6)


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_layers_in_parallel_are_exact(solve, shape):
    result = solve(
        CLAY,
        f"mesh.shape={shape}",
        quoted("region.ground.conductivity", "where(3.2 < x < 3.21, 1, 1e-4)"),
    )
    assert flux_of(result) == pytest.approx((0.01 + 9.99e-4) / 20, rel=1e-6)


def test_a_cell_gets_the_geometric_mean_of_its_bounds(solve, tmp_path):
    """Each cell holds the pixels [[1, 4], [9, 2]], and the water passes along y."""
    lower = (2 / (1 + 1 / 9) + 2 / (1 / 4 + 1 / 2)) / 2
    upper = 2 / (1 / 2.5 + 1 / 5.5)
    pixels = raster(tmp_path, "k", np.tile([[1, 4], [9, 2]], (10, 2)), [[0, 0], [10, 20]])
    result = solve(CLAY, f"region.ground.conductivity={pixels}")
    assert flux_of(result) == pytest.approx((lower * upper) ** 0.5 / 2, rel=1e-9)


def test_layers_of_full_tensors_are_exact(solve):
    """With p = p(y), the flux along y is that of K_yy in series, and u_x = u_y K_xy / K_yy."""
    layer = "10.2 < y < 10.4"
    xx, xy, yy = (f'"where({layer}, {a}, {b})"' for a, b in ((3, 2), (-0.01, 1), (0.001, 1)))
    speed = 1 / (0.2 / 0.001 + 19.8)
    sideways = f"{speed} * where({layer}, -10, 1)"
    result = solve(
        CLAY,
        f"region.ground.conductivity=[[{xx}, {xy}], [{xy}, {yy}]]",
        quoted("boundary.left.normal_velocity", sideways),
        quoted("boundary.right.normal_velocity", f"-{sideways}"),
    )
    assert flux_of(result) == pytest.approx(10 * speed, rel=1e-6)


@pytest.mark.parametrize("shape", ["hexahedron", "prism", "tetrahedron"])
def test_a_layered_raster_keeps_its_resistance_in_3d(solve, tmp_path, shape):
    layers = np.where(np.arange(40) == 23, 1e-6, 1.0)[:, None, None] * np.ones((3, 5))
    pixels = raster(tmp_path, "k", layers, [[0, 0, 0], [20, 20, 20]])
    result = solve(CUBE, f"mesh.shape={shape}", f"region.ground.conductivity={pixels}")
    assert flux_of(result) == pytest.approx(400 / (19.5 + 0.5e6), rel=1e-6)


def test_many_layers_in_one_cell_keep_their_resistance_in_3d(solve):
    layers = " + ".join(f"({11 + i / 8} < z < {11.0625 + i / 8})" for i in range(20))
    result = solve(CUBE, quoted("region.ground.conductivity", f"1 - 0.999 * ({layers})"))
    assert flux_of(result) == pytest.approx(400 / (18.75 + 1250), rel=1e-6)


def test_a_jump_on_the_edges_of_cells_is_left_alone(solve):
    """It gives what two regions give, even at map coordinates, where edges are rounded."""
    mesh = "mesh.rectangle=[[512000.1, 5400000.1], [512001.1, 5400001.1]]", "mesh.shape=triangle"
    layer = "5400000.3 < y < 5400000.4"
    slope = "(x - 511999)"
    expression = solve(
        CLAY, *mesh, quoted("region.ground.conductivity", f"where({layer}, 1e-9, {slope})")
    )
    regions = solve(
        CLAY,
        *mesh,
        f'region.ground={{ where = "not {layer}", model = "darcy", conductivity = "{slope}" }}',
        f'region.clay={{ where = "{layer}", model = "darcy", conductivity = 1e-9 }}',
    )
    assert flux_of(expression) == pytest.approx(flux_of(regions), rel=1e-12)


def test_a_thin_layer_of_permeability_under_gravity(solve):
    result = solve(
        CLAY,
        "fluid={ density = 1000, viscosity = 1e-3, gravity = [0, -9.81] }",
        "boundary={ top.head = 25, bottom.head = 24 }",
        'region.ground={ where = 1, model = "darcy" }',
        quoted("region.ground.permeability", "where(10.2 < y < 10.4, 1e-18, 1e-11)"),
    )
    assert flux_of(result) == pytest.approx(10 * 9.81e6 / (0.2e18 + 19.8e11), rel=1e-6)


def test_a_force_that_jumps_with_the_conductivity_stays_a_gradient(solve):
    """In Darcy ground `force` is the conductivity times the body force."""
    layer = "where(10.2 < y < 10.4, 1e-09, 1e-4)"
    result = solve(CLAY, f'region.ground.force=[0, "-5 * {layer}"]', "boundary.bottom.pressure=100")
    assert flux_of(result) == pytest.approx(THROUGH_CLAY[CLAY], rel=1e-6)


def test_a_pond_balances_a_well_in_closed_ground(solve):
    case = FIELD.replace("boundary = { left.pressure = 1, right.pressure = 0 }", "")
    pond = quoted("region.sand.source", DISC)
    solve(case, pond, 'well.w={ at = [150, 50], rate = "-pi" }')
    with pytest.raises(brinkflow.InputError, match="do not balance"):
        solve(case, pond, 'well.w={ at = [150, 50], rate = "-1.01 * pi" }')


def test_a_thin_screen_keeps_its_drag(solve):
    result = solve(
        CLAY,
        'region.ground={ where = 1, model = "brinkman", viscosity = 1 }',
        quoted("region.ground.drag", "50 * (10.2 < y < 10.4)"),
        *("boundary.left.normal_velocity=0", "boundary.right.normal_velocity=0"),
    )
    assert flux_of(result) == pytest.approx(10 / (50 * 0.2), rel=1e-6)


def test_a_thin_liner_keeps_its_resistance_to_diffusion(solve):
    result = solve(
        CLAY,
        "boundary={ top.fixed_concentration = 1, bottom.fixed_concentration = 0 }",
        "transport.steady=true",
        "region.ground.conductivity=1",
        quoted("region.ground.diffusion", "where(10.2 < y < 10.4, 1e-12, 1e-9)"),
    )
    assert budget_of(result)["outflow"] == pytest.approx(10 / (0.2e12 + 19.8e9), rel=1e-6)


def test_a_bad_pixel_is_refused_wherever_it_lies_in_a_cell(solve, tmp_path):
    values = np.ones((40, 1))
    values[0] = -1
    for key in ("conductivity", "porosity"):
        with pytest.raises(brinkflow.InputError, match=f"{key}.*the value is -1"):
            solve(CLAY, f"region.ground.{key}={raster(tmp_path, 'k', values, [[0, 0], [10, 20]])}")


def test_a_checkpoint_with_materials_taken_at_points_goes_on(solve, tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "sampled-materials", tmp_path / "out")
    for other in ("porosity=0.2", "storage=0.1"):
        with pytest.raises(brinkflow.InputError, match="has changed since the checkpoint"):
            solve(stored / "case.toml", "time.end=2", f"region.sand.{other}", restart=True)
    for end in (2, 3):
        summary = solve(stored / "case.toml", f"time.end={end}", restart=True).summary
        transport = summary["transport"]
        assert transport["budget"]["inflow"] == pytest.approx(0.1 * end)
        budgets = [summary["flow"]["budget"], transport["budget"]]
        for budget in budgets + list(transport["region_budget"].values()):
            assert budget["error"] < 1e-9


@pytest.mark.parametrize("form", ["expression", "raster"])
def test_a_mesh_keeps_only_the_averages_that_are_in_use(write, tmp_path, form):
    """One mesh serves several conductivities in turn, while the porosity stays the same."""
    case = write(FIELD.replace("porosity = 0.25", f'porosity = "0.25 + 0.1 * {DISC}"'))
    mesh = build_mesh(resolve(read_case(case)), MPI.COMM_SELF)
    pixels = np.random.default_rng(1).uniform(1, 2, (30, 50))

    def sample(scale):
        """Returns weak references to the conductivity's expression and the porosity's averages."""
        value = f'"where(abs(y - 30 - 0.2 * x) < 1, {scale}, 10)"'
        if form == "raster":
            value = raster(tmp_path, "k", scale * pixels, [[0, 0], [200, 100]])
        problem = resolve(read_case(case, [f"region.sand.conductivity={value}"]))
        sampler = Sampler(problem.regions, mesh, elements_of(2, 1))
        Layers(sampler, "conductivity")
        [(conductivity, _)] = sampler.by_region("conductivity", mesh.everywhere)
        [(porosity, _)] = sampler.by_region("porosity", mesh.everywhere)
        [(_, averages, _)] = sampler.averages(porosity, mesh.everywhere, False, 0.0)
        release_unused_averages(mesh)
        return weakref.ref(conductivity.components[0]), weakref.ref(averages)

    conductivities, porosities = zip(*map(sample, [1, 2, 3]), strict=True)
    gc.collect()
    assert [each() is not None for each in conductivities] == [False, False, True]
    assert porosities[0]() is porosities[2]() is not None


@pytest.mark.long
def test_two_ranks_find_the_same(solve, tmp_path):
    patch = ["region.sand.solute_source=0", quoted("boundary.left.concentration", "53 < y < 55")]
    leak, inflow, *layers = run_many(
        tmp_path, [(LEAK, []), (LEAK, patch), (CLAY, []), (THIN_CLAY, [])], 2
    )
    alone = solve(LEAK).summary["transport"]
    assert leak["transport"]["mass"] == pytest.approx(alone["mass"], rel=1e-10)
    assert leak["transport"]["centroid"] == pytest.approx(alone["centroid"], rel=1e-8)
    assert inflow["transport"]["budget"]["inflow"] == pytest.approx(10, rel=1e-6)
    for summary, flux in zip(layers, THROUGH_CLAY.values(), strict=True):
        assert summary["flow"]["boundary_flux"]["bottom"] == pytest.approx(flux, rel=1e-6)
