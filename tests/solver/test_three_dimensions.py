"""The scheme in 3D, against closed forms and published values."""

import numpy as np
import pytest
from meshfiles import CUTS, shaken_cube
from support import (
    CASES,
    SHARED,
    assert_same_results,
    brinkflow_command,
    frames_of,
    long,
    needs_shared,
    run_many,
)

CUBE = CASES / "cube.toml"


def errors_of(summary):
    return {f"{part} {k}": v for part, table in summary["errors"].items() for k, v in table.items()}


@pytest.mark.parametrize(
    ("shape", "degree", "sizes"),
    [
        ("hexahedron", 1, (4, 6)),
        *(long(shape, 1, (4, 8)) for shape in ("tetrahedron", "prism", "pyramid")),
        *(long(shape, 2, (4, 6)) for shape in ("hexahedron", "tetrahedron", "prism")),
        long("pyramid", 2, (2, 4)),
    ],
)
def test_orders_across_an_interface(solve, write, figure, shape, degree, sizes):
    found = []
    for n in sizes:
        mesh = write(shaken_cube(shape, n, shake=0.05), "cube.msh")
        sets = f"mesh={{file='{mesh}'}}", f"discretization.degree={degree}"
        found.append(errors_of(solve(CUBE, *sets).summary))
    orders = {k: np.log(found[0][k] / v) / np.log(sizes[1] / sizes[0]) for k, v in found[1].items()}
    figure("orders", {name: round(float(order), 2) for name, order in orders.items()})
    assert min(orders.values()) > degree + 0.8


POLYNOMIAL = """
mesh.file = "cube.msh"
discretization.degree = {degree}
boundary.bottom = {{ where = "z < 0.001", pressure = "exact" }}
boundary.rest = {{ where = "z > 0.001", velocity = "exact" }}
[region.water]
where = "z > 0.5"
model = "brinkman"
viscosity = 3
drag = [[2, 1, 0.5], [1, 2, 0], [0.5, 0, 1]]
exact = {{ velocity = {velocity}, pressure = "{pressure}" }}
[region.ground]
where = "z < 0.5"
model = "darcy"
conductivity = [[2, 0.5, 0.2], [0.5, 1, 0.1], [0.2, 0.1, 1]]
exact = {{ velocity = {velocity}, pressure = "{pressure} - 6" }}
"""


@pytest.mark.parametrize("shape", CUTS)
@pytest.mark.parametrize("degree", [1, long(2)])
def test_polynomial_flows_come_back(solve, write, figure, shape, degree):
    write(shaken_cube(shape, 2), "cube.msh")
    velocity = [f"x + 2 * y**{degree}", f"3 * x * y**{degree - 1}", "2 * z + 1"]
    pressure = f"(x - y + 2 * z) ** {degree}"
    summary = solve(POLYNOMIAL.format(degree=degree, velocity=velocity, pressure=pressure)).summary
    assert figure("error", max(errors_of(summary).values())) < 1e-10


@pytest.mark.parametrize(
    ("drag", "cells", "flux", "speed"),
    [
        (0, 6, 0.03514425, 0.07367135),
        long(10, 6, 0.02380353, 0.04694215),
        long(100, 8, 0.006509453, 0.009747055),
        long(1000, 16, 0.000878602, 0.000999999),
    ],
)
def test_square_ducts(solve, figure, drag, cells, flux, speed):
    """A quarter, between its planes of symmetry."""
    case = f"""
    mesh = {{ box = [[0, 0, 0], [0.1, 0.5, 0.5]], cells = [1, {cells}, {cells}], shape = "prism" }}
    discretization.degree = 2
    region.duct = {{ where = "1", model = "brinkman", viscosity = 1, drag = {drag} }}
    probes.axis = [0.05, 0.5, 0.5]
    [boundary]
    left = {{ pressure = 0.1 }}
    right = {{ pressure = 0 }}
    back.normal_velocity = 0
    top.normal_velocity = 0
    """
    summary = solve(case).summary
    found = 4 * summary["flow"]["boundary_flux"]["right"], summary["probes"]["axis"]["velocity"][0]
    assert figure("flux and speed", found, (flux, speed)) == pytest.approx((flux, speed), rel=1e-3)


@pytest.mark.long
def test_an_array_of_spheres(solve, figure):
    permeability = 4 * solve(CASES / "spheres.toml").summary["flow"]["boundary_flux"]["outlet"]
    assert figure("permeability", permeability, 0.039854) == pytest.approx(0.039854, rel=0.02)


@pytest.mark.long
def test_a_patch_source_between_walls(solve, figure):
    expected = [468.69839, 720.98839, 276.26265, 322.11711, 72.81047, 250.52424]
    found = [p["concentration"] for p in solve(CASES / "patch.toml").summary["probes"].values()]
    assert figure("concentrations", found, expected) == pytest.approx(expected, abs=10)


SPE10 = """
mesh = { box = [[0, 0, 0], [365.76, 670.56, 3.048]], cells = [60, 220, 5] }
boundary = { front.pressure = 1, back.pressure = 0 }
region.rock = { where = "1", model = "darcy", conductivity = [[KX, 0, 0], [0, KX, 0], [0, 0, KZ]] }
"""
LAYERS = (
    f'file = "{SHARED}/data/spe10/model2_layers1to5.csv", shape = [60, 220, 5], '
    'extent = [[0, 0, 0], [365.76, 670.56, 3.048]], first_row = "bottom", first_layer = "top"'
)


@needs_shared
@pytest.mark.long
def test_the_top_of_spe10(solve, figure):
    case = SPE10.replace("KX", f'{{ {LAYERS}, column = "kx_mD" }}')
    case = case.replace("KZ", f'{{ {LAYERS}, column = "kz_mD" }}')
    flux = solve(case).summary["flow"]["boundary_flux"]["back"]
    assert 22.24 < figure("mD", flux * 670.56 / 365.76 / 3.048, "22.24 to 27.87") < 27.87


def test_slip_follows_the_conductivity_in_each_direction(solve):
    """Couette flow over a bed: u = U (1 + β z) / (1 + β), with β = α / sqrt(K)."""
    velocity = '["(1 + 20 * z) / 21", "(1 + 5 * z) / 6", 0]'
    case = f"""
    mesh = {{ box = [[0, 0, -1], [1, 1, 1]], cells = [2, 2, 2], shape = "tetrahedron" }}
    region.water = {{ where = "z > 0", model = "brinkman", viscosity = 1 }}
    region.bed.where = "z < 0"
    region.bed.model = "darcy"
    region.bed.conductivity = [[0.01, 0, 0], [0, 0.16, 0], [0, 0, 7]]
    interface.beavers_joseph = 2
    boundary.all = {{ where = "z > 0", velocity = {velocity} }}
    probes.bed = [0.4, 0.3, 1e-6]
    """
    found = solve(case).summary["probes"]["bed"]["velocity"]
    assert found == pytest.approx([(1 + 2e-5) / 21, (1 + 5e-6) / 6, 0], abs=1e-11)


@pytest.mark.parametrize("aspect", [10, 2000])
def test_thin_cells_carry_a_slit_flow(solve, aspect):
    case = f"""
    mesh = {{ box = [[0, 0, 0], [{aspect}, {aspect}, 1]], cells = [2, 2, 2] }}
    region.slit = {{ where = "1", model = "brinkman", viscosity = 1 }}
    boundary = {{ left.pressure = 12, right.pressure = 0 }}
    """
    summary = solve(
        case, "boundary.front.normal_velocity=0", "boundary.back.normal_velocity=0"
    ).summary
    assert summary["flow"]["boundary_flux"]["right"] == pytest.approx(1, rel=0.02)


def test_a_plume_spreads_by_three_dispersivities(solve):
    """Along x, the variances grow by twice each dispersivity times the distance."""
    case = """
    mesh = { box = [[0, -4, -4], [10, 4, 4]], cells = [8, 6, 6] }
    discretization.degree = 2
    region.a = { where = "1", model = "darcy", conductivity = 1, dispersivity = [0.1, 0.05, 0.01] }
    boundary = { left.normal_velocity = -1, right.pressure = 0 }
    transport = { initial = "exp(-((x - 4.5)**2 + y**2 + z**2) / 1.5)", limiter = false }
    time = { end = 1, step = 0.25 }
    """
    found = solve(case).summary["transport"]
    assert found["centroid"] == pytest.approx([5.5, 0, 0], abs=2e-3)
    assert np.diag(found["covariance"]) - 0.75 == pytest.approx([0.2, 0.1, 0.02], abs=3e-3)


SCREEN = """
region.low = { where = "HEIGHT < 2", model = "darcy", conductivity = 3e-9 }
region.high = { where = "HEIGHT > 2", model = "darcy", conductivity = 1e-9 }
well.a.rate = -1e-3
boundary.low = { where = "x < 1e-3 and HEIGHT < 2", pressure = 0 }
boundary.high = { where = "x < 1e-3 and HEIGHT > 2", pressure = 0 }
"""


@pytest.mark.parametrize(
    ("mesh", "screen"),
    [
        ("rectangle=[[0, 0], [4, 4]], cells=[4, 4]", [[2, 1], [2, 4]]),
        ("box=[[0, 0, 0], [4, 4, 4]], cells=[4, 4, 4]", [[2, 2, 1], [2, 2, 4]]),
        (
            "box=[[0, 0, 0], [4, 4, 4]], cells=[3, 3, 4], shape='tetrahedron'",
            [[1, 3, 1], [2.2, 1, 4]],
        ),
    ],
)
def test_a_screen_along_edges_or_aslant_has_one_head(solve, mesh, screen):
    case = SCREEN.replace("HEIGHT", "xyz"[len(screen[0]) - 1])
    result = solve(case, f"mesh={{{mesh}}}", f"well.a.screen={screen}")
    along = np.linspace(*screen, 121)[1::2]
    thirds = result.sample(along)["pressure"].reshape(3, -1).mean(axis=1)
    assert thirds == pytest.approx(thirds.mean(), rel=0.03)
    assert sum(result.summary["flow"]["boundary_flux"].values()) == pytest.approx(-1e-3, rel=1e-12)


#: A lake on clay over sand, at map coordinates and in SI units.
SITE = """
parameters = { x0 = 512000, y0 = 4100000, day = 86400 }
mesh.box = [["x0", "y0", -12], ["x0 + 120", "y0 + 90", 0]]
mesh.cells = [4, 3, 4]
mesh.shape = "prism"
fluid = { density = 1000, viscosity = 1e-3, gravity = [0, 0, -9.81], inertia = false }
interface.beavers_joseph = 1
region.lake = { where = "z > -3", model = "brinkman", diffusion = 1e-4 }
region.clay = { where = "z < -3 and z > -6", model = "darcy", hydraulic_conductivity = 1e-9 }
boundary.top = { head = 2, concentration = 1 }
boundary.bottom.head = -1
[region.sand]
where = "z < -6"
model = "darcy"
hydraulic_conductivity = 1e-4
porosity = 0.3
dispersivity = [5, 0.5, 0.05]
"""
PUMPED = [
    "region.clay.porosity=1",
    "region.clay.hydraulic_conductivity={random='log-uniform', min=1e-8, max=1e-5}",
    'well.a={screen=[["x0 + 60", "y0 + 40", -11], ["x0 + 60", "y0 + 40", -5]], rate=-1e-3}',
    'probes.a=["x0 + 60", "y0 + 30", -6]',
    'transport.initial="(x - x0) / 1000"',
    'time={end="40 * day", step="day / 2"}',
    'output.every="20 * day"',
    "solver.check_resolution=false",
]


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_a_lake_seeps_through_clay(tmp_path, write, ranks):
    kinds = [[], ["solver.flow=fieldsplit"], ["boundary.bottom.head=2"], ["mesh.shape=hexahedron"]]
    summaries = run_many(tmp_path, [(write(SITE), sets) for sets in kinds], ranks)
    seepage = 120 * 90 * 3 / (3 / 1e-9 + 6 / 1e-4)
    found = [summary["flow"]["boundary_flux"]["top"] for summary in summaries]
    assert found == pytest.approx([-seepage, -seepage, 0, -seepage], rel=1e-7, abs=0)


@pytest.mark.long
def test_ranks_and_restarts_agree_within_the_bounds(tmp_path, write, solve):
    whole = solve(SITE, *PUMPED).summary["transport"]
    assert whole["budget"]["error"] < 1e-10 and whole["budget"]["sinks"] > 0
    assert whole["min"] > -1e-11 and 0.5 < whole["max"] < 1 + 1e-11
    run = ("run", write(SITE), "--output", tmp_path / "parts")
    brinkflow_command(*run, ranks=3, sets=[*PUMPED, 'time.end="20 * day"'])
    brinkflow_command(*run, "--restart", ranks=2, sets=PUMPED)
    assert_same_results(tmp_path / "out", tmp_path / "parts")


def test_no_solute_enters_sealed_ground(solve):
    case = """
    mesh = { box = [[0, 0, 0], [2, 1, 1]], cells = [4, 2, 2], shape = "tetrahedron" }
    region.sand = { where = "z > 0.5", model = "darcy", conductivity = 1, diffusion = 0.01 }
    region.clay = { where = "z < 0.5", model = "darcy", conductivity = 1e-14 }
    boundary = { left = { pressure = 2, concentration = 1 }, right.pressure = 0 }
    time.end = 8
    """
    assert solve(case).summary["transport"]["mass"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
def test_multigrid_agrees_with_factors(tmp_path, ranks):
    """Also for the solute, whose diffusion is too strong here for sweeps."""
    sets = ["mesh={box=[[0, 0, 0], [1, 1, 1]], cells=[8, 8, 8], shape='prism'}"]
    sets += ["region.water.where='z > 0.875'", "region.ground.where='z < 0.875'"]
    sets += ["region.water.diffusion=100", "region.ground.diffusion=100"]
    direct = ["solver={flow='direct', petsc={transport_pc_type='lu'}}"]
    jobs = [(CUBE, [*sets, "solver.flow=fieldsplit"]), (CUBE, sets + direct)]
    iterative, _ = run_many(tmp_path, jobs, ranks)
    assert 10 < iterative["flow"]["iterations"] < 90
    assert iterative["transport"]["sweeps"] < 400
    assert_same_results(tmp_path / f"jobs-{ranks}-0", tmp_path / f"jobs-{ranks}-1", 1e-6)
    assert len(frames_of(tmp_path / f"jobs-{ranks}-0")) == 3
