"""Pathlines in steady flows, against closed forms, water budgets and solutes."""

import re

import numpy as np
import pytest
import shapely
from support import run_many

import brinkflow
from brinkflow.casefile.load import read_case
from brinkflow.results.pathline_files import read_pathlines

#: Vogel's aquifer under recharge. Water at the height z has the age TAU ln(20 / z).
RECHARGED = """
mesh = { rectangle = [[0, 0], [1000, 20]], cells = [10, 4] }
region.sand = { where = 1, model = "darcy", conductivity = 1e-4, porosity = 0.25 }
boundary = { top.normal_velocity = -1e-8, right.normal_velocity = 5e-7 }
"""
TAU = 5e8
#: A well in a map, against a uniform flow, with the exact pressure on the rim.
RATE, DEPTH_OF_WATER, STAGNATION = 5e-3, 2.5, 79.57747
WELL = """
mesh = { file = "wells.geo" }
region.sand = { where = 1, model = "darcy", conductivity = 1e-4, porosity = 0.25, thickness = 10 }
boundary.rim = { where = 1, pressure = "-0.01 * x + 1.25 / pi * log(x^2 + y^2)" }
well.supply = { at = [0, 0], rate = -5e-3 }
"""
WELLS_GEO = """
Point(1) = {-700, -300, 0, 50}; Point(2) = {300, -300, 0, 50};
Point(3) = {300, 300, 0, 50}; Point(4) = {-700, 300, 0, 50};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Point(5) = {0, 0, 0, 0.2}; Point(6) = {100, 0, 0, 0.2}; Point{5, 6} In Surface{1};
"""
STRIP = """
mesh = { rectangle = [[0, 0], [10, 2]], cells = [10, 2] }
region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.5 }
boundary = { left.normal_velocity = -1, right.pressure = 0 }
"""
CAVITY = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [6, 6] }
region.water = { where = 1, model = "brinkman", viscosity = 1 }
boundary.top.velocity = ["16 * x^2 * (1 - x)^2", 0]
pathlines.p.points = [[0.5, 0.5]]
"""


@pytest.fixture
def trace(write):
    """Solves a case in memory. Gives the lines of its table `p`, and the summary."""

    def trace(text, *overrides):
        write(WELLS_GEO, "wells.geo")
        result = brinkflow.Simulation(read_case(write(text), overrides)).solve()
        return result.pathlines["p"], result.summary

    return trace


def shares(summary):
    return summary["pathlines"]["p"]["share"]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("corner", [(0, 0), (556750, 5390050)])
def test_ages_under_recharge(trace, figure, degree, corner):
    """The points lie on a face, inside, on the outflow and on a wall."""
    points = np.array([[500, 15], [333, 10.1], [1000, 2], [0, 10]])
    lines, _ = trace(
        RECHARGED,
        f"mesh.rectangle={np.add(corner, [[0, 0], [1000, 20]]).tolist()}",
        f"discretization.degree={degree}",
        f"pathlines.p={{points={(points + corner).tolist()}, direction='backward'}}",
    )
    x, z = points.T
    assert figure("error", abs(lines.times / (TAU * np.log(20 / z)) - 1).max()) < 1e-6
    assert lines.ends == ["top"] * 4
    assert lines.endpoints - corner == pytest.approx(np.c_[x * z / 20, [20] * 4], abs=1e-3)


def test_ages_under_recharge_in_3d(trace):
    lines, summary = trace(
        RECHARGED,
        "mesh={box=[[0, 0, 0], [1000, 300, 20]], cells=[4, 2, 2]}",
        "pathlines.p={boundary='right', direction='backward', zones=[2e8]}",
    )
    z = np.array([line[0, 2] for line in lines.lines])
    assert lines.times == pytest.approx(TAU * np.log(20 / z), rel=1e-6)
    assert summary["pathlines"]["p"]["median"] == pytest.approx(TAU * np.log(2), rel=0.02)
    assert lines.zones[2e8].area == pytest.approx(3e5 * (1 - np.exp(-0.4)), rel=2e-3)


@pytest.mark.parametrize("start", ["boundary='top'", "boundary='right', direction='backward'"])
def test_the_ages_of_the_outflow(trace, start):
    lines, summary = trace(RECHARGED, f"pathlines.p={{{start}, zones=[1e8]}}")
    younger = (np.arange(200) + 0.5) / 200
    assert 1 - np.exp(-np.sort(lines.times) / TAU) == pytest.approx(younger, abs=1e-6)
    assert summary["pathlines"]["p"]["median"] == pytest.approx(TAU * np.log(2), rel=1e-4)
    assert lines.zones[1e8].area == pytest.approx(2e4 * (1 - np.exp(-0.2)), rel=2e-3)


def test_the_doublet(trace, figure):
    _, summary = trace(
        WELL,
        "boundary.rim.pressure='-0.01 * x + 1.25 / pi * log((x^2 + y^2) / ((x - 100)^2 + y^2))'",
        "well.back={at=[100, 0], rate=5e-3}",
        "pathlines.p.well='back'",
    )
    earliest = summary["pathlines"]["p"]["earliest"]
    assert figure("first return", earliest, 7.045121e6) == pytest.approx(7.045121e6, rel=0.005)
    assert figure("share", shares(summary)["supply"]) == pytest.approx(0.3257124, rel=0.005)


def exact_zone(age):
    """The area from which the well's water comes within an age, from the time to the well."""
    Y = np.linspace(1e-6, np.pi - 1e-6, 4000)
    edge = Y / np.tan(Y)

    def time(X):
        with np.errstate(all="ignore"):
            return -0.25e6 * STAGNATION * (X + np.log((edge - X) * np.sin(Y) / Y))

    def passing(inside, outside):
        for _ in range(60):
            middle = (inside + outside) / 2
            is_in = time(middle) < age
            inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
        return inside

    quickest = edge - 1
    is_reached = time(quickest) < age
    upstream, downstream = (np.c_[passing(quickest, x), Y][is_reached] for x in (-1e4, edge))
    half = np.vstack([downstream, upstream[::-1]]) * STAGNATION
    return shapely.Polygon(np.vstack([half, half[::-1] * [1, -1]]))


@pytest.mark.parametrize("finer", ["mesh.refine=1", "discretization.degree=2"])
def test_the_ages_in_a_capture_zone(trace, figure, finer):
    points, _ = trace(WELL, finer, "pathlines.p.points=[[-200, 0], [40, 0], [-100, 150]]")
    errors = points.times / [2.500176e7, 3.895639e6, 4.735861e7] - 1
    assert abs(figure("ages", errors)).max() < 1e-4
    assert points.ends == ["supply"] * 3
    assert points.endpoints == pytest.approx(0, abs=1e-9)


def test_the_capture_zone(trace, figure):
    lines, _ = trace(WELL, "pathlines.p={well='supply', zones=[3e5, 1e7, 1e8]}")
    assert lines.is_backward
    for age, zone in lines.zones.items():
        exact = exact_zone(age)
        assert exact.area == pytest.approx(RATE * age / DEPTH_OF_WATER, rel=2e-3)
        assert figure("area", zone.area / exact.area) == pytest.approx(1, abs=0.005)
        assert figure("misplaced", zone.symmetric_difference(exact).area / exact.area) < 0.01
        assert [len(part.interiors) for part in zone.geoms] == [0]


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_the_zone_of_a_weak_well_is_refused_until_its_cells_are_small_enough(trace, shape):
    """The zone is half as wide as a cell. Its area is the rate times the age, over the porosity."""
    sets = f"mesh.shape={shape}", "well.w={at=[8, 1], rate=-0.5}"
    sets += ("pathlines.p={well='w', zones=[3]}",)
    with pytest.raises(brinkflow.InputError, match=r"p\.zones: .* times smaller") as refusal:
        trace(STRIP, *sets)
    times = int(re.search(r"(\d+) times smaller", str(refusal.value))[1])
    lines, _ = trace(STRIP, *sets, f"mesh.cells=[{10 * times}, {2 * times}]")
    assert lines.zones[3].area == pytest.approx(0.5 * 3 / 0.5, rel=0.05)


@pytest.mark.parametrize("radius", [0.05, 8])
def test_ages_count_from_the_face_of_a_well(trace, radius):
    """One well is thinner than its cells, and the other wider."""
    radial = "boundary.rim.pressure='1.25 / pi * log(x^2 + y^2)'", f"well.supply.radius={radius}"
    age = np.pi * (12**2 - radius**2) * DEPTH_OF_WATER / RATE
    back, _ = trace(WELL, *radial, f"pathlines.p={{well='supply', end={age}}}")
    assert np.hypot(*back.endpoints.T).mean() == pytest.approx(12, rel=0.002)
    assert [np.hypot(*line[0]) for line in back.lines] == pytest.approx([radius] * 200, rel=0.08)
    on_circle = np.c_[np.cos(np.arange(44)), np.sin(np.arange(44))]
    forth, _ = trace(WELL, *radial, f"pathlines.p.points={(12 * on_circle).tolist()}")
    assert forth.times.mean() == pytest.approx(age, rel=0.01)
    assert np.hypot(*forth.endpoints.T) == pytest.approx(radius, rel=0.08)


def test_a_zone_under_recharge_is_whole(trace):
    """All of the well's water fell as rain, whose ages are spread exponentially."""
    lines, summary = trace(
        WELL,
        "boundary={}",
        f"region.sand.source={RATE / 6e6}",
        "pathlines.p={well='supply', zones=[1e8]}",
    )
    tau = 6e5 * DEPTH_OF_WATER / RATE
    assert shares(summary) == {"sand": 1}
    assert summary["pathlines"]["p"]["median"] == pytest.approx(tau * np.log(2), rel=0.02)
    assert lines.zones[1e8].area == pytest.approx(6e5 * (1 - np.exp(-1e8 / tau)), rel=0.005)


def test_a_zone_leaves_out_an_island(trace, write):
    write(
        """SetFactory("OpenCASCADE");
        Rectangle(1) = {0, 0, 0, 10, 2}; Rectangle(2) = {4, 0.5, 0, 1, 1};
        BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
        Mesh.MeshSizeMax = 0.3;""",
        "island.geo",
    )
    lines, _ = trace(
        STRIP,
        "mesh={file='island.geo'}",
        "boundary.left.where='x < 1e-9'",
        "boundary.right.where='x > 9.999'",
        "pathlines.p={boundary='left', zones=[1e6]}",
    )
    assert lines.zones[1e6].area == pytest.approx(19, rel=2e-3)


def test_a_porosity_that_varies(trace):
    lines, _ = trace(
        STRIP, "region.sand.porosity='0.1 + 0.05 * x'", "pathlines.p.points=[[0.3, 1]]"
    )
    assert lines.times == pytest.approx(0.1 * 9.7 + 0.025 * (100 - 0.09), rel=1e-9)


def test_a_greatest_age_and_a_region_end_them(trace):
    lines, summary = trace(
        STRIP,
        "region.sand.where='x < 4 or x > 6'",
        "region.lens={where='4 < x < 6', model='darcy', conductivity=2, porosity=0.1}",
        "pathlines.p={points=[[0, 0], [3, 1], [5, 0.7], [9, 2]], end=1.5, stop_in=['lens']}",
    )
    assert lines.ends == ["time", "lens", "time", "right"]
    assert lines.times == pytest.approx([1.5, 0.5, 1.5, 0.5], rel=1e-9)
    ends = np.array([[3, 0], [4, 1], [8.8, 0.7], [10, 2]])
    assert lines.endpoints == pytest.approx(ends, abs=1e-8)
    assert shares(summary) == {"lens": 0.25, "right": 0.25, "time": 0.5}


def test_the_zone_of_a_row_of_points(trace):
    lines, _ = trace(STRIP, "pathlines.p={points=[[1, 0.5], [1, 1], [2, 1.5]], zones=[2]}")
    assert lines.zones[2].area == pytest.approx(4, rel=2e-3)


def test_weak_sinks_take_their_share_of_the_water(trace):
    """Two of the wells are in one subcell."""
    _, summary = trace(
        STRIP,
        "well={a={at=[2.1, 0.4], rate=-0.1}, b={at=[2.12, 0.45], rate=-0.2}}",
        "well.c={at=[7, 1], rate=-0.5}",
        "region.sand.source=-0.02",
        "pathlines.p.boundary='left'",
    )
    expected = {"a": 0.05, "b": 0.1, "c": 0.25, "sand": 0.2, "right": 0.4}
    assert shares(summary) == pytest.approx(expected, abs=0.005)


def test_a_line_from_a_point_passes_a_weak_sink(trace):
    lines, _ = trace(STRIP, "region.sand.source=-0.08", "pathlines.p.points=[[0, 0.3]]")
    assert lines.ends == ["right"]
    assert lines.times == pytest.approx(0.5 / 0.08 * np.log(5), rel=1e-6)


def test_a_weak_well_draws_what_the_solute_says(trace):
    _, summary = trace(
        STRIP,
        "mesh.cells=[10, 6]",
        "boundary.left={where='x < 1e-9 and y < 1', normal_velocity=-1, concentration=1}",
        "boundary.other={where='x < 1e-9 and y > 1', normal_velocity=-1}",
        "well.weak={at=[1.5, 0.8], rate=-0.05}",
        "transport.steady=true",
        "pathlines.p.well='weak'",
    )
    assert shares(summary)["left"] == pytest.approx(
        summary["wells"]["weak"]["concentration"], abs=0.02
    )


@pytest.mark.parametrize("rate", [0, -0.05])
def test_water_passes_through_a_screen_into_another_layer(trace, rate):
    _, summary = trace(
        """
        mesh = { rectangle = [[0, 0], [10, 3]], cells = [10, 6] }
        region.sand = { where = "abs(y - 1.5) > 0.5", model = "darcy", conductivity = 1 }
        region.clay = { where = "abs(y - 1.5) < 0.5", model = "darcy", conductivity = 1e-9 }
        boundary.upper = { where = "x < 1e-9 and y > 2", normal_velocity = -0.2 }
        boundary.lower = { where = "x > 9.999 and y < 1", pressure = 0 }
        pathlines.p.boundary = "upper"
        """,
        f"well.bore={{screen=[[5.3, 0], [5.3, 3]], rate={rate}}}",
    )
    expected = {"lower": 0.75, "bore": 0.25} if rate else {"lower": 1}
    assert shares(summary) == pytest.approx(expected, abs=0.005)


def test_a_line_in_an_eddy_closes_and_is_given_up(trace, caplog):
    lines, summary = trace(CAVITY)
    assert lines.ends == ["time"]
    assert summary["pathlines"]["p"]["median"] is None
    assert "never end" in caplog.text
    [line] = lines.lines
    first, last = (shapely.LineString(part) for part in (line[:200], line[-200:]))
    assert first.hausdorff_distance(last) < 0.005


def test_an_eddy_is_followed_up_to_a_greatest_age(trace):
    lines, _ = trace(CAVITY, "pathlines.p.end=300")
    assert lines.times == [300]
    with pytest.raises(brinkflow.InputError, match="smaller `end`"):
        trace(CAVITY, "pathlines.p.end=1e30")


@pytest.mark.parametrize(("end", "age"), [([], None), (["pathlines.p.end=7"], 7)])
def test_still_water(trace, end, age):
    lines, summary = trace(CAVITY, "boundary={}", *end)
    assert lines.ends == ["time"]
    assert lines.endpoints[0] == pytest.approx([0.5, 0.5])
    assert summary["pathlines"]["p"]["earliest"] == age


BANK = """
units = { length = "m", time = "day" }
mesh = { rectangle = [[0, 0], [200, 10]], cells = [20, 2] }
region.sand = { where = 1, model = "darcy", hydraulic_conductivity = 5, unconfined = true, porosity = 0.3 }
boundary = { left.head = 8, right.head = 6 }
"""  # noqa: E501


def test_no_line_hurries_through_the_dry_part_of_a_cell(trace):
    """By Dupuit all water takes 4 n L² (H1³ - H2³) / (3 K (H1² - H2²)²)."""
    lines, summary = trace(BANK, "pathlines.p.boundary='left'")
    assert shares(summary) == {"right": 1}
    assert lines.times == pytest.approx(4 * 0.3 * 200**2 * 296 / (15 * 28**2), rel=0.03)


def test_heights_in_cells_that_the_water_table_cuts(trace):
    """Under rain from a divide at x = 0, x z / H is constant along a line."""
    strip = "mesh.cells=[40, 1]", "boundary={right.head=5, top.recharge=1e-3}"

    def table(x):
        return np.sqrt(25 + 1e-3 * (200**2 - x**2) / 5)

    points = np.array([[102, 5], [152, 2]])
    lines, _ = trace(
        BANK, *strip, f"pathlines.p={{points={points.tolist()}, direction='backward'}}"
    )
    x, z = points.T
    assert lines.endpoints == pytest.approx(np.c_[x * z / table(x), [10, 10]], rel=0.01)
    for line, start in zip(lines.lines, points, strict=True):
        assert line[0] == pytest.approx(start)
        x, z = line[:-1].T
        assert x * z / table(x) == pytest.approx(line[-1, 0], rel=0.02)


@pytest.mark.parametrize("specific_yield", [0.3, 0.2])
def test_rain_falls_through_the_water_that_dry_ground_keeps(trace, specific_yield):
    lines, _ = trace(
        BANK,
        "mesh.cells=[20, 5]",
        "boundary={left.head=3, right.head=3, top.recharge=1e-4}",
        "region.sand.where='y > 6'",
        f"region.sand.specific_yield={specific_yield}",
        "region.base={where='y < 6', model='darcy', hydraulic_conductivity=5, unconfined=true}",
        "region.base.porosity=0.3",
        "pathlines.p={boundary='top', stop_in=['base'], count=20}",
    )
    assert set(lines.ends) == {"base"}
    assert lines.times == pytest.approx(4 * (0.3 - specific_yield) / 1e-4, rel=0.01, abs=3)


def test_lines_leave_by_seepage_faces_as_the_water_does(trace):
    _, summary = trace(
        BANK,
        "mesh.cells=[20, 5]",
        "boundary={right.head=2, top={recharge=0.02, seepage=true}}",
        "boundary.left={head=7, bottom=7, hydraulic_conductance=0.1}",
        "pathlines.p.boundary='top'",
    )
    flux = summary["flow"]["boundary_flux"]
    expected = flux["left"] / (flux["left"] + flux["right"])
    found = shares(summary)
    assert found["left"] / (found["left"] + found["right"]) == pytest.approx(expected, abs=0.005)
    assert "time" not in found


def test_rain_on_a_lake_counts_though_as_much_evaporates(trace):
    _, summary = trace(
        """
        units = { length = "m", time = "day" }
        mesh = { rectangle = [[0, -1], [4, 1]], cells = [4, 4] }
        region.lake = { where = "y > 0", model = "brinkman" }
        region.bed = { where = "y<0", model = "darcy", hydraulic_conductivity = 1, porosity = 0.3 }
        boundary.bottom.head = 0.9
        boundary.top = { free_surface = true, recharge = 0.1, evaporation = 0.1 }
        boundary.inlet = { where = "x < 1e-9 and y > 0.5", normal_velocity = -0.2 }
        pathlines.p = { boundary = "bottom", direction = "backward" }
        """
    )
    assert 0.2 < shares(summary)["top"] < 0.9


@pytest.mark.long
@pytest.mark.parametrize("well", ["screen=[[3, 2, 0], [3, 2, 10]]", "at=[3, 2, 4]"])
def test_the_zone_of_a_well_in_3d(trace, figure, well):
    """The flow is radial: about a cylinder, or about a sphere."""
    is_screen = "screen" in well
    height = [0, 10] if is_screen else [-46, 54]
    squared = "((x - 3)^2 + (y - 2)^2" + (")" if is_screen else " + (z - 4)^2)")
    pressure = f"log{squared} / (40 * pi)" if is_screen else f"-1 / (4 * pi * sqrt{squared})"
    age = 0.25 * np.pi * (10 * 40**2 if is_screen else 4 / 3 * 40**3)
    lines, _ = trace(
        'region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.25 }',
        f"mesh.box=[[-47, -48, {height[0]}], [53, 52, {height[1]}]]",
        f"mesh.cells={[20, 20, 2] if is_screen else [12, 12, 12]}",
        f"boundary.rim={{where='{squared} > 49^2 and {'0 < z < 10' if is_screen else 1}'}}",
        f"boundary.rim.pressure='{pressure}'",
        f"well.w={{{well}, rate=-1}}",
        f"pathlines.p={{well='w', zones=[{age}]}}",
    )
    assert figure("area", lines.zones[age].area / (np.pi * 40**2)) == pytest.approx(1, abs=0.01)


@pytest.mark.long
def test_ranks_agree(write, tmp_path):
    """In 3D under a water table, and with more ranks than cells."""
    bank = [
        "mesh={box=[[0, 0, 0], [200, 100, 10]], cells=[6, 4, 2]}",
        "boundary.top.recharge=1e-3",
        "well.w={screen=[[100, 50, 1], [100, 50, 4]], rate=-30}",
        "pathlines={w={well='w', zones=[1000]}, top.boundary='top', p.points=[[20, 50, 6]]}",
    ]
    strip = ["mesh.cells=[2, 1]", "pathlines.p={boundary='left', zones=[1]}"]
    jobs = [(write(BANK, "bank.toml"), bank), (write(STRIP, "strip.toml"), strip)]
    for ranks in (1, 3):
        run_many(tmp_path, jobs, ranks)
    for index in range(len(jobs)):
        one, many = (read_pathlines(tmp_path / f"jobs-{ranks}-{index}") for ranks in (1, 3))
        assert one
        for a, b in zip(one, many, strict=True):
            assert a.ends == b.ends
            assert a.weights == pytest.approx(b.weights)
            assert a.times == pytest.approx(b.times, rel=1e-6)
            assert a.endpoints == pytest.approx(b.endpoints, abs=1e-5)
            assert shapely.area([*a.zones.values()]) == pytest.approx(
                shapely.area([*b.zones.values()]), rel=1e-6
            )
