"""Wells with a radius, against the drawdowns of Thiem and of Dupuit."""

import numpy as np
import pytest
from scipy.special import k0
from support import assert_ranks_and_restarts_agree, long, run_many

K, RATE = 1e-4, 5e-4
# The rim has the exact heads, which are 19 at 100 m from the well. The ground's conductivities are
# K a and K / a, and r is the distance in the coordinates that make it isotropic.
PARAMETERS = f"""
units = {{ length = "m", time = "s" }}
parameters = {{ K = {K}, Q = {RATE}, a = 1, east = 0, north = 0, wx = 3, wy = 7 }}
"""
R = "sqrt((x - east - wx)**2 / a + (y - north - wy)**2 * a)"
RIM = "abs(x - east) > 99.99 or abs(y - north) > 99.99"
THIEM = f"19 - Q / (2 * pi * K * 10) * log(100 / {R})"
MAP = f"""{PARAMETERS}
boundary.rim = {{ where = "{RIM}", head = "{THIEM}" }}
well.w = {{ at = ["east + wx", "north + wy"], rate = "-Q", radius = 0.2 }}
[mesh]
rectangle = [["east - 100", "north - 100"], ["east + 100", "north + 100"]]
cells = [10, 10]
[region.sand]
where = 1
model = "darcy"
porosity = 0.3
thickness = 10
hydraulic_conductivity = [["K * a", 0], [0, "K / a"]]
"""
LAYER = f"""{PARAMETERS}
boundary.rim = {{ where = "{RIM}", head = "{THIEM}" }}
well.w = {{ screen = [["wx", "wy", 0], ["wx", "wy", 10]], rate = "-Q", radius = 0.2 }}
mesh = {{ box = [[-100, -100, 0], [100, 100, 10]], cells = [6, 6, 2] }}
[region.sand]
where = 1
model = "darcy"
porosity = 0.3
hydraulic_conductivity = [["K * a", 0, 0], [0, "K / a", 0], [0, 0, "K / 10"]]
"""
UNCONFINED = (
    "region.sand.unconfined=true",
    f'boundary.rim.head="sqrt(81 - Q / (pi * K) * log(100 / {R}))"',
)


def thiem(radius, rate=RATE):
    return rate / (2 * np.pi * K * 10) * np.log(100 / radius)


def drawdown(result):
    return 19 - result.summary["wells"]["w"]["head"]


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("radius", [2, 0.02])
@pytest.mark.parametrize("place", [(0, 0), (10, 10), (10, 0), (3, 7), (1, 0.3)])
def test_the_head_in_a_well_is_thiems_anywhere_in_a_cell(solve, figure, shape, radius, place):
    sets = f"mesh.shape={shape}", f"well.w.radius={radius}"
    result = solve(MAP, *sets, f"parameters.wx={place[0]}", f"parameters.wy={place[1]}")
    expected = thiem(radius)
    assert figure("drawdown", drawdown(result), expected) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("sets", "tolerance"),
    [
        (["discretization.degree=2", "mesh.shape=triangle"], 0.003),
        (["parameters.east=5e5", "parameters.north=6e6"], 0.01),
        (["mesh.cells=[16, 8]"], 0.01),
    ],
)
def test_degrees_and_meshes(solve, sets, tolerance):
    assert drawdown(solve(MAP, *sets)) == pytest.approx(thiem(0.2), rel=tolerance)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_in_anisotropic_ground_the_well_is_an_ellipse(solve, shape):
    result = solve(MAP, f"mesh.shape={shape}", "parameters.a=3")
    assert drawdown(result) == pytest.approx(thiem(0.1 * (3**0.5 + 3**-0.5)), rel=0.03)


def test_a_well_that_is_wider_than_its_cells(solve):
    assert drawdown(solve(MAP, "well.w.radius=30")) == pytest.approx(thiem(30), rel=0.02)


@pytest.mark.parametrize(("west", "share"), [(-100, 0.5), (0, 0.25)])
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "hexahedron"])
def test_a_half_and_a_quarter_of_a_symmetric_model(solve, west, share, shape):
    sets = ["parameters.wx=0", "parameters.wy=0", f"well.w.rate={-RATE * share}"]
    cells = f"{round(20 * share)}, 5"
    if shape == "hexahedron":
        result = solve(
            LAYER, *sets, f"mesh={{box=[[{west}, 0, 0], [100, 100, 10]], cells=[{cells}, 1]}}"
        )
    else:
        sets += [f"mesh={{rectangle=[[{west}, 0], [100, 100]], cells=[{cells}], shape='{shape}'}}"]
        result = solve(MAP, *sets)
    assert drawdown(result) == pytest.approx(thiem(0.2), rel=0.02)


@pytest.mark.parametrize("shape", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize("radius", [3.3, 0.033])
def test_a_screen_through_a_confined_layer(solve, figure, shape, radius):
    result = solve(LAYER, f"mesh.shape={shape}", f"well.w.radius={radius}")
    expected = thiem(radius)
    assert figure("drawdown", drawdown(result), expected) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("shape", ["hexahedron", long("tetrahedron")])
@pytest.mark.parametrize("radius", [3.3, 0.033])
def test_a_screen_in_unconfined_ground(solve, figure, shape, radius):
    result = solve(LAYER, *UNCONFINED, f"mesh.shape={shape}", f"well.w.radius={radius}")
    expected = 9 - np.sqrt(81 - RATE / (np.pi * K) * np.log(100 / radius))
    found = figure("drawdown", drawdown(result) - 10, expected)
    assert found == pytest.approx(expected, rel=0.02)


def hantush(anisotropy, foot=2, top=4.5, radius=0.05):
    """The mean drawdown along a screen that draws evenly from a part of the layer."""
    wave = np.arange(1, 20000) * np.pi / 10
    mean_cosine = (np.sin(wave * top) - np.sin(wave * foot)) / (wave * (top - foot))
    converging = 2 * mean_cosine**2 @ k0(wave * radius * np.sqrt(anisotropy))
    return thiem(radius) + RATE / (2 * np.pi * K * 10) * converging


PARTIAL = "well.w.screen=[[3, 7, 2], [3, 7, 4.5]]", "well.w.radius=0.05"


@pytest.mark.parametrize(
    ("shape", "layers", "anisotropy"),
    [("hexahedron", 1, 1), ("hexahedron", 1, 0.01), ("prism", 4, 0.1), ("tetrahedron", 2, 1)],
)
def test_a_screen_that_ends_within_the_ground(solve, figure, shape, layers, anisotropy):
    sets = f"mesh.shape={shape}", f"mesh.cells=[5, 5, {layers}]"
    ground = f"region.sand.hydraulic_conductivity=[{K}, {K}, {K * anisotropy}]"
    found, expected = drawdown(solve(LAYER, *PARTIAL, *sets, ground)), hantush(anisotropy)
    assert figure("drawdown", found, expected) == pytest.approx(expected, rel=0.03)


def test_dry_ground_above_a_screen_feeds_it_nothing(solve):
    sets = "mesh={box=[[-100, -100, 0], [100, 100, 30]], cells=[5, 5, 3]}", "parameters.Q=5e-5"
    rim = f'boundary.rim.head="10 - Q / (2 * pi * K * 10) * log(100 / {R})"'
    result = solve(LAYER, *PARTIAL, *sets, rim, "region.sand.unconfined=true")
    assert drawdown(result) - 9 == pytest.approx(hantush(0.1) / 10, rel=0.03)


def test_a_point_in_3d_is_a_sphere(solve):
    sets = [
        "mesh={box=[[-100, -100, -200], [100, 100, 0]], cells=[5, 5, 5]}",
        "region.sand.hydraulic_conductivity='K'",
        "well.w={at=[3, 7, -95], rate='-Q', radius=4}",
        "boundary.rim.where=1",
        "boundary.rim.head='19 - Q / (4 * pi * K * sqrt((x - 3)**2 + (y - 7)**2 + (z + 95)**2))'",
    ]
    assert drawdown(solve(LAYER, *sets)) == pytest.approx(RATE / (16 * np.pi * K), rel=0.03)


@pytest.mark.parametrize("case", [MAP, LAYER], ids=["map", "layer"])
def test_a_pump_gives_way_at_its_lowest_head(solve, case):
    lowest = 19 - thiem(0.2)
    sets = "transport.steady=true", "boundary.rim.concentration=2"
    result = solve(case, *sets, "well.w.rate=-1", f"well.w.lowest_head={lowest}")
    summary, well = result.summary, result.summary["wells"]["w"]
    assert well["head"] == pytest.approx(lowest, rel=1e-10)
    assert well["rate"] == pytest.approx(-RATE, rel=0.01)
    assert well["concentration"] == pytest.approx(2, rel=1e-9)
    assert summary["flow"]["boundary_flux"]["rim"] == pytest.approx(well["rate"], rel=1e-9)
    assert summary["flow"]["region_budget"]["sand"]["sinks"] == pytest.approx(
        -well["rate"], rel=1e-9
    )
    assert result.history["well.w"][-1] == pytest.approx(-2 * well["rate"], rel=1e-9)


def test_a_solute_named_rate_leaves_the_wells_rate_alone(solve):
    sets = "transport.steady=true", "solute.rate={}", "boundary.rim.concentration=2"
    well = solve(MAP, *sets).summary["wells"]["w"]
    assert (well["rate"], well["concentration"]) == pytest.approx((-RATE, 2))


@pytest.mark.parametrize(("lowest", "rate", "head"), [(10, -RATE, None), (20, 0, 19)])
def test_a_pump_far_from_its_lowest_head(solve, lowest, rate, head):
    sets = [] if head is None else [f"boundary.rim.head={head}"]
    well = solve(MAP, *sets, f"well.w.lowest_head={lowest}").summary["wells"]["w"]
    assert well["rate"] == pytest.approx(rate, abs=1e-12 * RATE)
    assert well["head"] == pytest.approx(head or 19 - thiem(0.2), abs=0.005)


@pytest.mark.parametrize("level", [0, 4])
def test_a_well_that_runs_dry_takes_dupuits_rate(solve, caplog, level):
    """Dupuit's rate is exact, in spite of the seepage face."""
    rate = np.pi * K * (81 - level**2) / np.log(100 / 0.2)
    sets = [f"parameters.Q={rate}", "well.w.rate=-1", *[f"well.w.lowest_head={level}"][:level]]
    summary = solve(LAYER, *UNCONFINED, *sets).summary
    assert summary["wells"]["w"]["rate"] == pytest.approx(-rate, rel=0.02)
    assert summary["wells"]["w"]["head"] == pytest.approx(level, abs=1e-6)
    assert summary["flow"]["region_budget"]["sand"]["error"] < 1e-9
    assert ("well.w" in caplog.text) == (level == 0)


def test_a_well_above_the_water_table_pumps_nothing(solve):
    sets = "boundary.rim.head=3", "well.w.screen=[[3, 7, 6], [3, 7, 10]]"
    summary = solve(LAYER, *UNCONFINED, *sets).summary
    assert summary["wells"]["w"]["rate"] == pytest.approx(0, abs=1e-9 * RATE)


# A closed aquifer of storativity 0.01, which holds 150 m³ above the lowest head.
BASIN = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [100, 100]], cells = [4, 4] }
well.w = { at = [40, 55], rate = -1e-4, radius = 0.2, lowest_head = 18 }
time.end = 2e6
output.every = 1e6
transport.initial = 3
probes.far = [90, 90]
[region.sand]
where = 1
model = "darcy"
thickness = 10
hydraulic_conductivity = 1e-3
specific_storage = 1e-3
porosity = 0.25
initial_head = 19.5
"""


def test_a_pump_gives_way_in_time(solve):
    result = solve(BASIN)
    summary, history = result.summary, result.history
    assert summary["flow"]["budget"]["sinks"] == pytest.approx(150, rel=1e-3)
    assert summary["transport"]["budget"]["sinks"] == pytest.approx(450, rel=1e-3)
    assert history["head.well.w"].min() == pytest.approx(18, rel=1e-7)
    early = history["time"] < 1.4e6
    assert history["water.well.w"][early] == pytest.approx(1e-4, rel=1e-9)
    assert history["concentration.well.w"] == pytest.approx(3, rel=1e-9)
    assert summary["flow"]["budget"]["error"] < 1e-9
    assert summary["transport"]["budget"]["error"] < 1e-9


@pytest.mark.long
def test_a_well_lowers_a_water_table_to_its_lowest_head(solve):
    sets = ["mesh={box=[[-10, -10, 0], [10, 10, 10]], cells=[2, 2, 3]}", "boundary={}"]
    sets += [f"region.sand.{key}" for key in ("initial_head=6", "specific_yield=0.2")]
    sets += ["well.w.lowest_head=4", "time={end=3e6, step=1e5}", "transport.initial=2"]
    summary = solve(LAYER, UNCONFINED[0], *sets).summary
    assert summary["flow"]["budget"]["sinks"] == pytest.approx(400 * 2 * 0.2, rel=1e-3)
    assert summary["wells"]["w"]["concentration"] == pytest.approx(2, rel=1e-9)
    assert summary["transport"]["budget"]["error"] < 1e-9


def test_a_well_pumps_what_a_leak_adds(solve):
    sets = ["boundary.rim.head=19", "well.leak={at=[-40, 20], mass_rate=2e-6}"]
    sets += ["region.sand.dispersivity=[5, 1]"]
    summary = solve(MAP, *sets, "transport.steady=true").summary
    assert summary["wells"]["w"]["concentration"] == pytest.approx(2e-6 / RATE, rel=1e-6)
    assert summary["wells"]["leak"]["rate"] == 0
    assert summary["transport"]["budget"]["sources"] == pytest.approx(2e-6, rel=1e-12)


def test_each_solute_has_its_mass_rate(solve):
    sets = ["solute={salt={}, dye={}}", "well.leak={at=[-40, 20], mass_rate={salt='t', dye=3}}"]
    solutes = solve(MAP, *sets, "time.end=10").summary["solutes"]
    assert (solutes["salt"]["mass"], solutes["dye"]["mass"]) == pytest.approx((50, 30), rel=1e-9)


@pytest.mark.long
def test_ranks_agree(solve, write, tmp_path):
    """The first well lies where the ranks meet."""
    jobs = [
        (write(MAP, "map.toml"), ["parameters.wx=0", "parameters.wy=0"]),
        (write(MAP, "map.toml"), ["well.w.lowest_head=18.8"]),
        (write(LAYER, "layer.toml"), [*UNCONFINED, "well.w.lowest_head=8.5"]),
    ]
    for summary, (case, sets) in zip(run_many(tmp_path, jobs, 3), jobs, strict=True):
        alone = solve(case, *sets).summary
        assert summary["wells"]["w"] == pytest.approx(alone["wells"]["w"], rel=1e-7)


@pytest.mark.long
def test_a_restart_agrees(write, tmp_path):
    sets = ["time={end=2e6, step=5e5}", "well.w.lowest_head=18.7"]
    sets += ["region.sand.hydraulic_conductivity=1e-5", "transport.initial='x'"]
    assert_ranks_and_restarts_agree(tmp_path, write(BASIN), sets, 3)
