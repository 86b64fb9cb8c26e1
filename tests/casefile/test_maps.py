"""Rasters as maps: their systems of coordinates, their scales, and their use on boundaries."""

import numpy as np
import pytest
from PIL import Image
from support import CASES, brinkflow_command, long, run_many
from test_rasters import GRID, saved

import brinkflow
from brinkflow import InputError
from brinkflow.casefile.crs import MeshSystem
from brinkflow.casefile.load import read_case
from brinkflow.casefile.raster import RasterKeys, read_raster
from brinkflow.casefile.resolve import resolve
from brinkflow.core import limits

DATA = CASES / "data"
SQUARE = RasterKeys(extent=np.array([[0.0, 0.0], [1.0, 1.0]]), first_row="top")


def outflow(folder, name, *sets):
    result = brinkflow.run(read_case(DATA / name, sets), folder, quiet=True)
    return result.summary["flow"]["boundary_flux"]["right"]


def test_empty_rows_need_a_shape(tmp_path):
    with pytest.raises(InputError, match=r"add shape = \[4, 10\]"):
        outflow(tmp_path, "empty-rows.toml")
    shape = "region.ground.conductivity.shape=[4, 10]"
    assert outflow(tmp_path, "empty-rows.toml", shape) == pytest.approx(5.15e-4)


def test_two_systems_need_the_meshs(tmp_path):
    with pytest.raises(InputError, match=r"in EPSG:23032, .* in EPSG:32632.*`mesh\.crs`"):
        outflow(tmp_path, "two-systems.toml")
    found = outflow(tmp_path, "two-systems.toml", "mesh.crs=EPSG:32632")
    assert found == pytest.approx(2.5e-3, rel=1e-4)
    for crs, message in (("EPSG:4326", "not a projection"), ("UTM 32", "no known system")):
        with pytest.raises(InputError, match=f"mesh.crs: .*{message}"):
            resolve(read_case(DATA / "two-systems.toml", [f"mesh.crs={crs}"]))


@pytest.mark.parametrize(("driver", "name"), [("GTiff", "k.tif"), ("AAIGrid", "k.asc")])
def test_degrees_are_projected(tmp_path, driver, name):
    """UTM zone 32 has the meridian of 9° at x = 500 km, and the equator at y = 0."""
    place = (0.01, 0, 8.99, 0, -0.01, 0.01)
    path = saved(tmp_path / name, [[[1, 2], [3, 4]]], driver, place, crs="EPSG:4326")
    raster = MeshSystem(32632).placed(read_raster(path, RasterKeys()))
    points = np.array([[-1, 1], [1, 1], [-1, -1], [1, -1]]) + np.array([5e5, 0])
    assert raster.sample(points).tolist() == [1, 2, 3, 4]
    assert np.ptp(raster.extent, axis=0) == pytest.approx([2225.5, 2210.6], abs=0.1)


def test_one_system_in_two_spellings_and_a_map_of_the_world(tmp_path):
    system = MeshSystem()
    for driver, name in (("GTiff", "k.tif"), ("AAIGrid", "k.asc")):
        raster = read_raster(saved(tmp_path / name, [GRID], driver, crs="EPSG:25832"), RasterKeys())
        assert raster.crs and system.placed(raster) is raster
    world = saved(tmp_path / "w.tif", [GRID], place=(120, 0, -180, 0, -90, 90), crs="EPSG:4326")
    with pytest.raises(InputError, match="Cut it to the site"):
        MeshSystem("EPSG:32632").placed(read_raster(world, RasterKeys()))


def test_stacks_and_colours_are_no_maps(tmp_path):
    path = tmp_path / "k.tif"
    first, *others = (Image.fromarray(np.full((2, 2), k, np.float32)) for k in (1, 10, 100))
    first.save(path, save_all=True, append_images=others)
    with pytest.raises(InputError, match="a stack of 3 pages"):
        read_raster(path, SQUARE)
    for mode in ("RGB", "P"):
        Image.new("RGB", (2, 2), "red").convert(mode).save(path)
        with pytest.raises(InputError, match="the pixels are colours"):
            read_raster(path, SQUARE)
    with pytest.warns(UserWarning, match="no geotransform"):
        saved(path, [GRID, GRID], place=None)
    with pytest.raises(InputError, match="a stack of 2 bands"):
        read_raster(path, SQUARE)
    saved(path, [np.ones((64, 64))], change=lambda file: file.build_overviews([2]))
    assert read_raster(path, RasterKeys()).values.shape == (64, 64)


@pytest.mark.parametrize("mark", [65535, 655.35])
def test_no_data_is_a_stored_value(tmp_path, mark):
    def scaled(file):
        file.scales = [0.01]

    path = saved(tmp_path / "k.tif", [[[200, 65535]]], dtype="uint16", change=scaled)
    np.testing.assert_array_equal(read_raster(path, RasterKeys(no_data=mark)).values, [[2, np.nan]])


def test_sagas_scale_offset_and_range_of_no_data(tmp_path, write, caplog):
    header = (
        "NAME=k DATAFILE_OFFSET=0 DATAFORMAT=SHORTINT BYTEORDER_BIG=FALSE POSITION_XMIN=0.5 "
        "POSITION_YMIN=0.5 CELLCOUNT_X=2 CELLCOUNT_Y=1 CELLSIZE=1 Z_FACTOR=0.01 Z_OFFSET=5 "
        "NODATA_VALUE=-9;-1 TOPTOBOTTOM=FALSE "
    )
    write(header.replace(" ", "\n").replace("=", "\t= "), "k.sgrd")
    np.array([200, -3], "<i2").tofile(tmp_path / "k.sdat")
    values = read_raster(tmp_path / "k.sdat", RasterKeys()).values
    np.testing.assert_array_equal(values, [[7, np.nan]])
    assert "GDAL warns" not in caplog.text


def test_gdals_warnings_are_passed_on(tmp_path, caplog):
    """The first two tags of the TIFF are swapped."""
    data = bytearray((path := saved(tmp_path / "k.tif", [GRID])).read_bytes())
    at = int.from_bytes(data[4:8], "little") + 2
    data[at : at + 24] = data[at + 12 : at + 24] + data[at : at + 12]
    path.write_bytes(data)
    read_raster(path, RasterKeys())
    assert "k.tif: GDAL warns:" in caplog.text


@pytest.mark.parametrize("cell", ["1 ", "1,", "1,5;"])
def test_a_text_past_the_limit_is_refused_unsplit(write, monkeypatch, cell):
    monkeypatch.setattr(limits, "RASTER_VALUES", 10_000)
    assert read_raster(write(f"{(cell * 100)[:-1]}\n" * 100, "k.txt"), SQUARE).values.size == 10_000
    with pytest.raises(InputError, match="the limit is 10000"):
        read_raster(write(f"{cell * 100}x\n" * 120, "k.txt"), SQUARE)


X0, Y0 = 612000, 5432000
SITE = f"extent = [[{X0}, {Y0}], [{X0 + 12}, {Y0 + 6}]], first_row = 'bottom'"
MESHES = {
    2: f"mesh = {{ rectangle = [[{X0}, {Y0}], [{X0 + 12}, {Y0 + 6}]], cells = [5, 2] }}\n",
    3: f"mesh = {{ box = [[{X0}, {Y0}, 0], [{X0 + 12}, {Y0 + 6}, 1]], cells = [3, 2, 1] }}\n",
}
GROUND = 'region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.25 }\n'


def save_grid(write, values, name):
    write("\n".join(" ".join(map(repr, row)) for row in values.tolist()), name)


@pytest.mark.parametrize(("dim", "ranks"), [(2, 1), long(3, 2)])
def test_rasters_on_boundaries(write, tmp_path, dim, ranks):
    """A plane of heads gives an even flow. What enters by pixels is their sum."""
    x, y = np.meshgrid(np.arange(4) * 3 + 1.5, np.arange(3) * 2 + 1.0)
    save_grid(write, 100 - 0.5 * x + 0.25 * y, "h.txt")
    rates, strengths = np.random.default_rng(0).random((2, 5, 7))
    save_grid(write, rates, "q.txt")
    save_grid(write, strengths, "c.txt")
    sides = ("left", "right", "bottom", "top") if dim == 2 else ("left", "right", "front", "back")
    heads = [f'boundary.{side}.pressure={{file="h.txt", {SITE}}}' for side in sides]
    fed = [
        f'boundary.top.normal_velocity={{file="q.txt", scale=-1, {SITE}}}',
        f'boundary.top.concentration={{file="c.txt", {SITE}}}',
        *("boundary.right.pressure=0", "time={end=1, step=1}"),
    ]
    case = write(MESHES[dim] + GROUND)
    even, recharged = run_many(tmp_path, [(case, heads), (case, fed)], ranks)
    fluxes = [even["flow"]["boundary_flux"][side] for side in sides]
    assert fluxes == pytest.approx([-3, 3, 3, -3], rel=1e-8)
    rows, size = (np.s_[-1], 12) if dim == 2 else (np.s_[:], 72)
    water, solute = size * rates[rows].mean(), size * (rates * strengths)[rows].mean()
    assert recharged["flow"]["boundary_flux"]["right"] == pytest.approx(water, rel=1e-6)
    assert recharged["transport"]["budget"]["inflow"] == pytest.approx(solute, rel=1e-6)


def test_a_boundary_takes_the_pixels_on_its_own_side_and_needs_data(solve, write):
    """The raster goes on beyond the mesh's right side, which lies on an edge of its pixels."""
    wide = f"extent = [[{X0}, {Y0}], [{X0 + 18}, {Y0 + 6}]], first_row = 'bottom'"
    case = MESHES[2] + GROUND + "boundary.left.pressure = 0\n"
    flux, head = (
        f'boundary.right.{k}={{file="q.txt", {wide}}}' for k in ("normal_velocity", "pressure")
    )
    write("1 2 100\n1 2 NA", "q.txt")
    assert solve(case, flux).summary["flow"]["boundary_flux"]["right"] == pytest.approx(12)
    write("1 2 NA\n1 2 NA", "q.txt")
    assert solve(case, head).summary["flow"]["boundary_flux"]["left"] == pytest.approx(1)
    write("1 2 NA\n1 NA NA", "q.txt")
    for given in (flux, head):
        with pytest.raises(InputError, match=r"boundary\.right\..* no data for the boundary at"):
            solve(case, given)
    with pytest.raises(InputError, match=r"lies outside 'q\.txt'"):
        solve(case, head.replace(str(X0 + 18), str(X0 + 9)))


@pytest.mark.long
def test_check_lists_a_boundarys_raster(write):
    write("1 2\n3 4", "h.txt")
    head = f'boundary.left.pressure={{file="h.txt", {SITE}}}'
    text = brinkflow_command("check", write(MESHES[2] + GROUND), sets=[head]).stdout
    assert "boundary.left.pressure: from h.txt: 2 x 2 pixels" in text
