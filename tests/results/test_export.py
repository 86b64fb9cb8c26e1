"""`brinkflow export`, as GDAL reads it back."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing

import h5py
import numpy as np
import pytest
import rasterio
import shapely
from pyogrio import list_layers, raw
from support import ROOT, brinkflow_command, execute, long

from brinkflow import InputError, open_result
from brinkflow.cli import main
from brinkflow.results.file_names import file_words
from brinkflow.results.folder import Folder
from brinkflow.results.gis.export import export

EAST, NORTH = 512_000, 5_400_000
# All regions conduct alike, so the head is the linear one of the boundaries.
LAYERS = """
units = { length = "m", time = "day", concentration = "mg/L" }
parameters = { east = 512000, north = 5400000 }
solute.salt.initial = "1 + z / 10 + (y - north) / 100"
time = { start = 2024-02-28, end = 2, step = 1 }
output.every = 1
well.idle = { screen = [[512130, 5400050, 2], [512130, 5400050, 7]], rate = 0 }

[mesh]
box = [[512000, 5400000, 0], [512400, 5400200, 20]]
cells = [4, 2, 2]
shape = "prism"
crs = "EPSG:32632"

[boundary.all]
where = 1
head = "50 - (x - east) / 100 + (y - north) / 200 + z / 50"

[region]
lens = { where = "z > 10 and x < east + 100", GROUND }
sand = { where = "z < 10 or x > east + 100", GROUND }
""".replace("GROUND", 'model = "darcy", hydraulic_conductivity = 1, porosity = 0.25')

MAP = """
units = { length = "m", time = "day" }
mesh = { rectangle = [[-30, -20], [70, 20]], cells = [5, 2], crs = 32632 }
boundary = { left.head = 10.5, right.head = 0.5 }

[region.sand]
where = 1
model = "darcy"
thickness = 5
hydraulic_conductivity = 1
porosity = 0.25
"""


def bands(path):
    """A raster's bands, masked where it has no data, and the coordinates of its pixels' centres."""
    with rasterio.open(path) as file:
        rows, columns = np.indices(file.shape)
        x, y = np.reshape(file.xy(rows.ravel(), columns.ravel()), (2, *file.shape))
        return file.read(masked=True), x, y


def layer(folder, name):
    """A layer's geometries and its columns. The system of coordinates is under "crs"."""
    about, _, geometries, columns = raw.read(folder / "gis" / "results.gpkg", layer=name)
    table = dict(zip(about["fields"], columns, strict=True))
    return shapely.from_wkb(geometries), table | {"crs": about["crs"]}


def contents(folder):
    return {path.name: path.read_bytes() for path in (folder / "gis").iterdir()}


def test_layers_come_back_in_their_place(solve):
    output = solve(LAYERS, output="a b!#?.zip").output
    done = brinkflow_command("export", output, "--pixel", 10)
    assert len(done.stderr.splitlines()) == 2
    assert sorted(contents(output)) == [
        *("head-lens.tif", "head-sand.tif", "results.gpkg", "salt-lens.tif", "salt-sand.tif")
    ]
    output = output.rename(output.with_name("plain"))
    with rasterio.open(output / "gis" / "salt-sand.tif") as file:
        assert file.crs.to_epsg() == 32632 and file.res == (10, 10)
        assert file.bounds == (EAST, NORTH, EAST + 400, NORTH + 200)
        assert [words[:10] for words in file.descriptions] == [
            *("2024-02-28", "2024-02-29", "2024-03-01")
        ]
        assert float(file.tags(3)["time"]) == 2 and file.units[0] == "mg/L"

    def middle(region, x):
        return 15 if region == "lens" else np.where(x < EAST + 100, 5, 10)

    def head(region, x, y):
        return 50 - (x - EAST) / 100 + (y - NORTH) / 200 + middle(region, x) / 50

    for region in ("lens", "sand"):
        heads, x, y = bands(output / "gis" / f"head-{region}.tif")
        assert len(heads) == 3 and (heads.mask == ((x > EAST + 100) & (region == "lens"))).all()
        assert abs(heads - head(region, x, y)).max() < 1e-7
        salt, *_ = bands(output / "gis" / f"salt-{region}.tif")
        assert abs(salt[0] - (1 + middle(region, x) / 10 + (y - NORTH) / 100)).max() < 1e-7
        assert abs(salt[2] - salt[0]).max() > 1e-5

    lines, table = layer(output, "contours")
    assert table["crs"] == "EPSG:32632" and set(table["quantity"]) == {"head", "salt"}
    of_lens = (table["quantity"] == "head") & (table["region"] == "lens")
    assert of_lens.sum() >= 3 and (table["time"] == 2).all()
    for line, level in zip(lines[of_lens], table["level"][of_lens], strict=True):
        assert head("lens", *shapely.get_coordinates(line).T) == pytest.approx(level, abs=1e-4)
    [well], table = layer(output, "wells")
    assert (well.x, well.y) == (EAST + 130, NORTH + 50) and table["crs"] == "EPSG:32632"
    assert [table[key][0] for key in ("name", "bottom", "top", "rate")] == ["idle", 2, 7, 0]


# The water stands at a height of 1.3. The loam is dry, and the clay stays full above the table.
BANK = """
units = { length = "m", time = "day" }
mesh = { box = [[0, 0, 0], [4, 1, 3]], cells = [2, 1, 3], shape = "prism" }
boundary = { left.head = 1.3, right.head = 1.3 }
transport = { initial = "z", limiter = false }
time = { end = 1, step = 1 }

[region]
sand = { where = "x < 2 and z < 2", unconfined = true, GROUND }
loam = { where = "x < 2 and z > 2", unconfined = true, GROUND }
clay = { where = "x > 2", unconfined = false, GROUND }
""".replace("GROUND", 'model = "darcy", hydraulic_conductivity = 1, porosity = 0.25')


def forget(output, *attributes):
    """Make results like those of a release that did not store these."""
    with h5py.File(output / "solution.h5", "r+") as file:
        for name in attributes:
            file.attrs.pop(name, None)


@pytest.mark.parametrize("degree", [1, long(2)])
def test_means_are_over_the_wet_thickness(solve, degree):
    sets = f"discretization.degree={degree}", f'transport.initial="z**{degree}"'
    output = solve(BANK, *sets).output
    for _ in ("as they are", "as an earlier release wrote them"):
        export(output, 0.25)
        table, x, _ = bands(output / "gis" / "water_table.tif")
        assert table.count() == table.size and abs(table - 1.3).max() < 1e-7
        for region, top, is_there in (("sand", 1.3, x < 2), ("clay", 3, x > 2)):
            c = bands(output / "gis" / f"concentration-{region}.tif")[0][0]
            assert (c.mask != is_there).all()
            assert abs(c - top**degree / (degree + 1)).max() < 1e-7
        assert bands(output / "gis" / "head-loam.tif")[0].count() == 0
        forget(output, "up", "unconfined")


def test_the_water_table_is_dupuits_and_that_of_the_probes(solve):
    case = """
    units = { length = "m", time = "day" }
    mesh = { box = [[0, 0, 0], [200, 20, 10]], cells = [10, 1, 4], shape = "prism" }
    region.sand = { where = 1, model = "darcy", hydraulic_conductivity = 5, unconfined = true }
    boundary = { left.head = 6, right.head = 4, top.recharge = 0.002 }
    probes.p = [72.5, 2.5, 1]
    """
    result = solve(case)
    export(result.output, 5)
    [table], x, _ = bands(result.output / "gis" / "water_table.tif")
    dupuit = np.sqrt(36 - 20 * x / 200 + 0.002 / 5 * x * (200 - x))
    assert abs(table - dupuit).max() < 0.05
    assert table[-1, 14] == pytest.approx(result.summary["probes"]["p"]["water_table"], abs=1e-7)


def test_a_map_in_2d_and_the_default_pixel(solve):
    output = solve(MAP).output
    export(output)
    [heads], x, y = bands(output / "gis" / "head-sand.tif")
    assert heads.shape == (200, 500) and (x[0, 0], y[0, 0]) == pytest.approx((-29.9, 19.9))
    assert heads.count() == heads.size and abs(heads - (7.5 - x / 10)).max() < 1e-8
    lines, table = layer(output, "contours")
    for line, level in zip(lines, table["level"], strict=True):
        assert line.bounds == pytest.approx((75 - 10 * level, -19.9, 75 - 10 * level, 19.9))
    assert {1, 5, 10} <= set(table["level"])
    assert sorted(list_layers(output / "gis" / "results.gpkg")[:, 0]) == [
        *("contours", "pathlines", "wells", "zones")
    ]
    # This pixel divides neither side, and the centres of the outermost are outside.
    export(output, 9)
    [heads], x, y = bands(output / "gis" / "head-sand.tif")
    assert (heads.mask == ((abs(x - 20) > 50) | (abs(y) > 20))).all() and heads.mask.any()
    assert abs(heads - (7.5 - x / 10)).max() < 1e-7


def test_a_section_is_refused_unless_it_has_a_system_of_coordinates(solve):
    section = MAP.replace("thickness = 5", "unconfined = false").replace(", crs = 32632", "")
    output = solve(section).output
    for _ in ("as it is", "as an earlier release wrote it"):
        with pytest.raises(InputError, match=r"upright section.*`thickness`"):
            export(output)
        forget(output, "up")
    export(output, 10, "EPSG:25832")
    [heads], x, _ = bands(output / "gis" / "head-sand.tif")
    assert abs(heads - (7.5 - x / 10)).max() < 1e-7
    assert layer(output, "wells")[1]["crs"] == "EPSG:25832"

    on_its_side = BANK.replace("unconfined = true", "unconfined = false")
    output = solve(on_its_side, "fluid={density=1000, gravity=[0, -7.3e10, 0]}").output
    for _ in ("as it is", "as an earlier release wrote it"):
        with pytest.raises(InputError, match="z points up"):
            export(output)
        forget(output, "up")


def test_bad_options_are_refused_with_the_cure(solve, capsys, tmp_path):
    output = solve(MAP).output
    for options, cure in (
        (["--pixel", "0"], "positive"),
        (["--pixel", "-1e3"], "positive"),
        (["--pixel", "nan"], "positive"),
        (["--pixel", "1e-300"], "Give 0.013 or more"),
        (["--pixel", "0.01"], "Give 0.013 or more"),
        (["--pixel", "101"], "more than the whole mesh"),
        (["--pixel", "90"], "no pixel has its centre"),
        (["--crs", "EPSG:3070"], "the results are in 'EPSG:32632'"),
        (["--crs", "nowhere"], "--crs: 'nowhere' is no known system"),
    ):
        assert main(["export", str(output), *options]) == 2
        assert cure in capsys.readouterr().err
    assert not list(output.glob("gis/*"))
    with pytest.raises(InputError, match="no results"):
        export(tmp_path)
    running = Folder(output)
    running.lock()
    with pytest.raises(InputError, match="another run is writing"):
        export(output)
    running.unlock()


def test_names_get_files_of_their_own(solve):
    names = ["a/b", "a_b", "../Sand", "sand", "Sand"]
    ground = 'model = "darcy", thickness = 5, hydraulic_conductivity = 1, porosity = 0.25'
    case = MAP.partition("[region.sand")[0] + "".join(
        f'region.{json.dumps(name)} = {{ where = "{20 * i - 30} < x < {20 * i - 10}", {ground} }}\n'
        for i, name in enumerate(names)
    )
    case += "solute = { Cl.initial = 1, cl.initial = 2, Head.initial = 3, name.initial = 4 }\n"
    case += 'well."=1+1\'; --" = { at = [5, 5], rate = -1e-9 }\ntime = { end = 1e-9, step = 1e-9 }'
    output = solve(case).output
    files = export(output, 10)
    assert len({path.name.lower() for path in files}) == len(contents(output)) == 26
    for word, value in (("Cl", 1), ("cl_2", 2), ("Head_2", 3)):
        for i, region in enumerate(("a_b_2", "a_b", ".._Sand", "sand", "Sand_2")):
            path = output / "gis" / f"{word}-{region}.tif"
            [c, _], x, _ = bands(path)
            assert c.compressed() == pytest.approx(value) and x[~c.mask].mean() == 20 * i - 20
            with rasterio.open(path) as file:
                assert file.tags()["region"] == names[i]
    _, table = layer(output, "wells")
    assert table["name"][0] == "=1+1'; --"
    assert [table[key][0] for key in ("Cl", "cl_2", "Head_2", "name_2")] == pytest.approx(
        [1, 2, 3, 4]
    )
    long = file_words(["井" * 100, "井" * 101]).values()
    assert len(set(long)) == 2 and max(len(word.encode()) for word in long) < 100


def test_a_second_export_and_a_second_run_lose_nothing(solve, caplog):
    output = solve(MAP).output
    gis = output / "gis"
    gis.mkdir()
    (gis / "head-sand.tif").write_text("mine")
    with pytest.raises(InputError, match="not written by Brinkflow"):
        export(output, 10)
    (gis / "head-sand.tif").rename(gis / "head-mine.tif")
    export(output, 10)

    fence = shapely.to_wkb([shapely.Point(1, 2)])
    mine = {"layer": "fence", "driver": "GPKG", "geometry_type": "Point", "crs": "EPSG:32632"}
    raw.write(gis / "results.gpkg", fence, [], [], **mine)
    (gis / "head-sand.tif.aux.xml").write_text("<PAMDataset/>")
    with closing(sqlite3.connect(gis / "results.gpkg")) as database:  # as QGIS opens it
        database.execute("PRAGMA journal_mode=WAL")
        database.execute("SELECT * FROM gpkg_contents").fetchall()
        with pytest.raises(InputError, match="Close it"):
            export(output, 5)
    export(output, 5)
    assert sorted(contents(output)) == ["head-mine.tif", "head-sand.tif", "results.gpkg"]
    assert bands(gis / "head-sand.tif")[0].shape == (1, 8, 20)
    assert len(layer(output, "fence")[0]) == 1
    assert sorted(layer(output, "contours")[1]["level"]) == list(range(1, 11))

    solve(MAP.replace("region.sand", "region.silt"))
    assert sorted(contents(output)) == ["head-mine.tif", "results.gpkg"]
    assert "layers of yours" in caplog.text
    export(output, 5)
    assert set(layer(output, "contours")[1]["region"]) == {"silt"}
    assert len(layer(output, "fence")[0]) == 1 and (gis / "head-mine.tif").read_text() == "mine"

    shutil.rmtree(gis)
    export(output, 5)
    solve(MAP)
    assert not gis.exists()


@pytest.mark.parametrize("room", [20_000, long(90_000)])
def test_an_export_without_room_leaves_the_earlier_one(solve, room):
    """The raster fills the first room, and the GeoPackage the second."""
    output = solve(MAP).output
    export(output, 10)
    before = contents(output)
    program = f"""
import resource, sys
from brinkflow.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
sys.exit(main(sys.argv[1:]))
"""
    done = execute([sys.executable, "-Bc", program, "export", output, "--pixel", "0.5"], status=1)
    assert "Make room" in done.stderr and contents(output) == before


@pytest.mark.parametrize(
    "name", ["format-1", long("format-2"), "format-2-coupled", long("format-4")]
)
def test_results_of_earlier_formats(tmp_path, name):
    output = shutil.copytree(ROOT / "tests" / name, tmp_path / name)
    result = open_result(output)
    for path in export(output, 0.0317, "EPSG:32632")[:-1]:
        values, x, y = bands(path)
        with rasterio.open(path) as file:
            field = file.tags()["quantity"]
        some = np.flatnonzero(~values[-1].mask)[5::7]
        points = np.column_stack([x.flat[some] + 1e-7, y.flat[some] - 0.6e-7])
        assert len(values) == len(result.times)
        assert values[-1].data.flat[some] == pytest.approx(
            result.sample(points)[field], abs=1e-5 * abs(values).max()
        )


def test_pathlines_and_zones(solve):
    """The water moves east at 0.4, in a layer and in a block."""
    lines = 'pathlines."=river"={boundary="left", count=10, zones=[50, 100]}'
    output = solve(lines + MAP, "pathlines.back={points=[[10, 5]], direction='backward'}").output
    export(output, 10)
    found, table = layer(output, "pathlines")
    assert (
        table["pathlines"].tolist() == ["=river"] * 10 + ["back"] and table["crs"] == "EPSG:32632"
    )
    assert table["end"].tolist() == ["right"] * 10 + ["left"]
    assert table["time"] == pytest.approx([250] * 10 + [100]) and table["index"][9] == 9
    assert table["weight"].sum() == pytest.approx(2) and table["direction"][-1] == "backward"
    ends = shapely.get_coordinates(found[-1])[[0, -1]]
    assert ends == pytest.approx(np.array([[10, 5], [-30, 5]]))
    zones, table = layer(output, "zones")
    assert table["age"].tolist() == [100, 50]
    assert shapely.bounds(zones)[:, 2] == pytest.approx([10, -10], abs=0.5)
    assert table["area"] == pytest.approx(shapely.area(zones))

    block = "mesh={box=[[-30, -20, -9], [70, 20, 0]], cells=[2, 1, 1]}"
    case = MAP.replace("thickness = 5", "")
    output = solve(case, block, "pathlines.deep.points=[[10, 5, -4]]").output
    export(output, 10)
    [line], _ = layer(output, "pathlines")
    assert line.coords[-1] == pytest.approx((70, 5, -4))
