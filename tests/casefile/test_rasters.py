"""Rasters in the forms that people and programs save."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LAKE, brinkflow_command, execute

import brinkflow
from brinkflow import InputError
from brinkflow.casefile.raster import RasterKeys, read_raster

GRID = np.array([[1.5, 2.25, 3], [4, 0.005, 1250.5]])
EXTENT = np.array([[0.0, 0.0], [3.0, 2.0]])
ESRI = "NCOLS 3\nnrows 2\nxllcenter 0.5\nyllcorner 0\ncellsize 1\nNODATA_value -9999\n"
LIST = {"shape": (3, 2)}
COLUMN = LIST | {"column": "k"}


def read(path, **keys):
    return read_raster(path, RasterKeys(**{"extent": EXTENT, "first_row": "top"} | keys))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("1.5 2.25 3\n4 5e-3 1250.5", {}),
        ("1,5 2,25 3\n4 0,005 1250,5", {}),
        ("1.5, 2.25, 3,\n\n4, 5.0D-3, 1250.5,\n", {}),
        ('"1.5","2.25","3"\r4,.005,"1,250.5"', {}),
        ("sep=;\nLayer 2;;\n1,5;2,25;3\n4;0,005;1.250,5", {}),
        ("Permeability, 2024\n# in mD\n1.5,2.25,3\n4,0.005,1250.5", {}),
        ("1,5\t2,25\t3\n4\t0,005\t1\u00a0250,5", {}),
        ("a,b,c\n1.5,2.25,3\n4,0.005,1250.5", LIST),
        ("1.5 2.25 3 4\n0.005 1250.5", LIST),
        ("Survey\nrock; K \nsand;1,5\nsand;2,25\nclay;3\nclay;4\nclay;0,005\nx;1250,5", COLUMN),
        ("k,phi\n-,-\n1.5,1\n2.25,1\n3,1\n4,1\n0.005,1\n1250.5,1", COLUMN),
        ("# i k\n1 1.5\n2 2.25\n3 3\n4 4\n5 0.005\n6 1250.5", COLUMN),
        ("k\n1,5\n2,25\n3\n4\n0,005\n1250,5", COLUMN | {"decimal": ","}),
        ("-- a/b\nPORO\n6*0.2 /\nk -- mD\n1.5 2.25 1*3\n4 .005 1250.5/\n", COLUMN),
        (ESRI + "1.5 2.25 3\n4 0.005 1250.5", {"extent": None, "first_row": None}),
    ],
)
def test_forms(write, text, keys):
    raster = read(write(text, "k.txt"), **keys)
    assert raster.values.tolist() == GRID[::-1].tolist()
    assert raster.sample(np.array([[0.5, 1.5], [2.9, 0.1]])).tolist() == [1.5, 1250.5]


def test_numpy_and_repeat_counts(tmp_path, write):
    np.save(tmp_path / "k.npy", GRID)
    assert (
        read(tmp_path / "k.npy", first_row="bottom", scale=2).values.tolist() == (2 * GRID).tolist()
    )
    assert read(write("PERMX\n2*1 4*7.5 /"), **LIST).values.tolist() == [[7.5] * 3, [1, 1, 7.5]]
    np.save(tmp_path / "k.npy", np.array([[None]]))
    with pytest.raises(InputError, match="no 2D or 3D array of real numbers"):
        read(tmp_path / "k.npy")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("1,2,3\n4,5,6\n7,8", {}, "line 3 has 2 values"),
        ("1,2x,3\n4,5,6\n7,8,9", {}, "line 1 has '2x'"),
        ("1,abc,3\n4,5,6\n7,8,9", {}, "line 1 has 'abc'"),
        ("1,234\t2,345\n3,456\t4,567", {}, "decimals or thousands"),
        ("1.234;2.345\n3.456;4.567", {}, "decimals or thousands"),
        ("1,5;2.5\n3;4", {}, "decimal mark throughout"),
        ("k,phi\n1,2\n3,4", {}, "add `column`"),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5", {}, "number the columns"),
        ("kx,phi\n1,2", COLUMN, "Did you mean 'kx'"),
        ("k,phi\n" + "1,5,0,2\n" * 6, COLUMN, "2 headings over 4 columns"),
        ("1 2\n3 4\n5 6", LIST, "Swap the two numbers"),
        ("1 2 3 4 5", LIST, "there are 5 values"),
        ("1 2\n3 4", {"first_row": None}, "which way is up"),
        ("1 2\n3 4", {"extent": None}, "where it lies"),
        ("K\n6*1 /\nMULTIPLY\n K 2 /\n/", COLUMN, "MULTIPLY changes K"),
        ("K\n999999999999*1 /", COLUMN, "the limit is"),
        ("K\n6*1 /", {}, "Add shape"),
        (ESRI + "1 2 3", {}, "announces 3 x 2"),
        ("only words", {}, "holds no numbers"),
        ("", {}, "holds no numbers"),
        ("PK\3\4\0\0\1\2\3\4", {}, "is a ZIP archive, such as an Excel"),
        ("\1\2\0\0\0\0\3\4\5", {}, "not a text file"),
    ],
)
def test_refusals(write, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(write(text, "k.txt"), **keys)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (ESRI + "1 -9999 3\n4 5 6", {}),
        ("1,,3\n4,5,6", {}),
        ("1;#N/A;3\n4;5;6", {}),
        ("1 -1 3\n4 5 6", {"no_data": -1}),
        ("K\n1 1* 4*3 /", COLUMN),
    ],
)
def test_missing_data_matter_only_under_a_cell(write, text, keys):
    raster = read(write(text, "k.txt"), **keys)
    assert raster.sample(np.array([[0.5, 1.5]])) == 1
    with pytest.raises(InputError, match=r"no data for the cell at \(1.5, 1.5\)"):
        raster.sample(np.array([[1.5, 1.5]]))
    with pytest.raises(InputError, match="lies outside"):
        raster.sample(np.array([[3.5, 1.5]]))


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Perméabilité (µm²)", "# layer 3"]),
    style=st.sampled_from(["{!r}", "{:.17e}", "{:.17E}"]),
)
def test_any_saved_grid_reads_back(write, seed, marks, encoding, ending, title, style):
    random = np.random.default_rng(seed)
    grid = 10 ** random.uniform(-15, 5, random.integers(2, 6, 2))
    rows = [
        marks[0].join(style.format(v).replace(".", marks[1]) for v in row) for row in grid.tolist()
    ]
    path = write(ending.join([title, *rows]).encode(encoding), "k.csv")
    assert read(path, first_row="bottom").values.tolist() == grid.tolist()


@pytest.mark.parametrize("text", ["1,2,\n3,4,", "1\t2\t\n3\t4", "1\t2\n3\t4\t"])
def test_extent_tells_a_closing_delimiter_from_an_empty_column(write, text):
    path = write(text, "k.csv")
    assert read(path, extent=np.array([[0, 0], [5, 5]])).values.shape == (2, 2)
    with pytest.raises(InputError, match=r"add shape = \[3, 2\]; if not, shape = \[2, 2\]"):
        read(path)


@pytest.mark.parametrize("text", ["K,\n,\n1,2\n3,4\n", "```csv\n1,2\n3,4\n```\n", "１,2\n3,4．0\n"])
def test_a_grid_may_have_a_title_a_fence_or_wide_digits(write, text):
    raster = read(write(text, "k.csv"), extent=np.array([[0, 0], [5, 5]]))
    assert raster.values.tolist() == [[3, 4], [1, 2]]


def test_extent_tells_an_empty_row_under_a_title_from_a_gap(write):
    with pytest.raises(InputError, match=r"add shape = \[2, 3\]"):
        read(write("K,\n,\n1,2\n3,4\n", "k.csv"), extent=np.array([[0, 0], [2, 3]]))


@pytest.mark.parametrize("mark", ",;\t|")
@pytest.mark.parametrize(
    ("title", "gap"),
    [
        *(("", gap) for gap in (0, np.s_[1:3], -1, np.s_[:, 0], np.s_[:, -2:])),
        (",,,\nLayer 2\n", 0),
    ],
)
def test_empty_rows_and_columns_are_gaps_or_are_refused(write, mark, title, gap):
    grid = np.random.default_rng(1).uniform(1, 9, (5, 4))
    grid[gap] = np.nan
    rows = (mark.join(map(repr, row)).replace("nan", "") for row in grid.tolist())
    path = write(title.replace(",", mark) + "\n".join(rows) + "\n", "k.csv")
    np.testing.assert_array_equal(read(path, shape=(4, 5)).values, grid[::-1])
    with pytest.raises(InputError, match=r"empty cells.* add shape = \[4, 5\]"):
        read(path)


def test_shape_tells_an_empty_row_from_a_closing_delimiter(write, caplog):
    path = write("1,2,\n,,\n3,4,\n\n", "k.csv")
    assert read(path, shape=(2, 2)).values.tolist() == [[3, 4], [1, 2]]
    np.testing.assert_array_equal(read(path, shape=(2, 3)).values, [[3, 4], [np.nan] * 2, [1, 2]])
    assert read(write("1 2\n \n3 4\n\n", "k.txt")).values.shape == (2, 2)
    assert not caplog.text


# Files that say where they lie: pixels of 10 m by 5 m, at map coordinates.
X0, Y0 = 612345.5, 5432100.0
SITE = [[X0, Y0], [X0 + 30, Y0 + 10]]
POINTS = [(X0 + 5 + 10 * i, Y0 + 7.5 - 5 * j, GRID[j, i]) for j in range(2) for i in range(3)]
NORTH_UP = (10, 0, X0, 0, -5, Y0 + 10)


def assert_site(raster, grid=GRID):
    np.testing.assert_allclose(raster.values, grid[::-1], rtol=1e-7)
    np.testing.assert_allclose(raster.extent, SITE, rtol=0, atol=1e-6)


def saved(path, bands, driver="GTiff", place=NORTH_UP, dtype="float64", change=None, **options):
    import rasterio

    bands = np.array(bands, dtype)
    count, height, width = bands.shape
    options |= {"transform": rasterio.Affine(*place)} if place else {}
    with rasterio.open(path, "w", driver, width, height, count, dtype=dtype, **options) as file:
        file.write(bands)
        if change:
            change(file)
    return path


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        *(("GTiff", "k.tif"), ("GTiff", "k.csv"), ("AAIGrid", "k.txt"), ("HFA", "k.img")),
        *(("GSAG", "k.grd"), ("GSBG", "k.grd"), ("GS7BG", "k.grd")),
        *(("ENVI", "k.dat"), ("EHdr", "k.bil"), ("RST", "k.rst")),
    ],
)
def test_what_gdal_writes(tmp_path, driver, name):
    path = saved(tmp_path / name, [GRID], driver, dtype="float32")
    assert_site(read_raster(path, RasterKeys()))
    assert_site(read_raster(path, RasterKeys(extent=np.array(SITE), shape=(3, 2))))


@pytest.mark.parametrize(
    ("driver", "options"), [("SAGA", {}), ("PCRaster", {"PCRASTER_VALUESCALE": "VS_SCALAR"})]
)
def test_formats_with_square_pixels(tmp_path, driver, options):
    path = saved(tmp_path / "k.sdat", [GRID], driver, (1, 0, 0, 0, -1, 2), "float32", **options)
    raster = read_raster(path, RasterKeys())
    assert raster.values == pytest.approx(GRID[::-1]) and raster.extent.tolist() == EXTENT.tolist()


def test_a_geotiff_is_obeyed(tmp_path):
    def scaled(file):
        file.scales, file.offsets = [0.5], [100]

    path, plain = tmp_path / "k.tif", RasterKeys()
    assert_site(read_raster(saved(path, [0 * GRID, GRID], compress="lzw"), RasterKeys(band=2)))
    assert_site(read_raster(saved(path, [GRID[::-1]], place=(10, 0, X0, 0, 5, Y0)), plain))
    mirrored = (-10, 0, X0 + 30, 0, -5, Y0 + 10)
    assert_site(read_raster(saved(path, [GRID[:, ::-1]], place=mirrored), plain))
    saved(path, [[[2, 4, -1], [6, 8, 10]]], dtype="int16", nodata=-1, change=scaled)
    assert_site(read_raster(path, plain), np.array([[101, 102, np.nan], [103, 104, 105]]))
    saved(path, [GRID], change=lambda file: file.write_mask(GRID != 4))
    assert_site(read_raster(path, plain), np.where(GRID == 4, np.nan, GRID))
    with pytest.warns(UserWarning, match="no geotransform"):
        saved(path, [GRID], place=None)
    assert_site(read_raster(path, RasterKeys(extent=np.array(SITE))))
    path.with_suffix(".tfw").write_text(f"10\n0\n0\n-5\n{X0 + 5}\n{Y0 + 7.5}\n")
    assert_site(read_raster(path, plain))


def test_a_geotiff_that_cannot_be_obeyed_is_refused(tmp_path):
    path = saved(tmp_path / "k.tif", [GRID])
    for keys, message in (
        ({"band": 2}, "there is no band 2"),
        ({"extent": EXTENT}, r"reach from \(612345.5, 5432100\).* `extent` says otherwise"),
        ({"shape": (2, 3)}, r"says that shape = \[3, 2\]"),
    ):
        with pytest.raises(InputError, match=message):
            read_raster(path, RasterKeys(**keys))
    (tmp_path / "k.tif.msk").write_text("<VRTDataset/>")
    with pytest.raises(InputError, match="beside it is not a TIFF"):
        read_raster(path, RasterKeys())
    with pytest.raises(InputError, match="do not run along x"):
        read_raster(saved(tmp_path / "r.tif", [GRID], place=(8, 6, X0, 3, -4, Y0)), RasterKeys())
    for driver in ("GTiff", "GSBG", "GS7BG", "EHdr"):
        path = saved(tmp_path / f"{driver}.bil", [np.ones((60, 60))], driver, dtype="float32")
        path.write_bytes(path.read_bytes()[:-3000])
        with pytest.raises(InputError, match="Export it again"):
            read_raster(path, RasterKeys())


def lines(heading, pattern, order=range(6)):
    return "\n".join([heading, *(pattern.format(*POINTS[i]) for i in order)])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (lines("", "{} {} {}"), {}),
        (lines("X Y Z", "{} {} {}", [4, 0, 5, 2, 1, 3]), {"first_row": "bottom"}),
        (lines("x,y,K", "{},{},{}", [3, 0, 4, 1, 5, 2]), COLUMN | {"extent": np.array(SITE)}),
        (lines("K;Northing (m);Easting (m)", "{2};{1};{0}").replace(".", ","), {}),
        (lines("rock,POINT_X,POINT_Y,phi,k\n,m,m,-,mD", "sand,{},{},0.3,{}"), {"column": "k"}),
        (lines("x,y,k,remarks\n-,-,-,-", "{},{},{},dry"), {}),
        (lines("# x y k", "{:.8e} {:.9e} {}", [0, 1, 2, 3, 4, 5, 5]), {}),
        (
            "x,y,k\n1,1,4\n2,1,0.005\n3,1,1250.5\n1,2,1.5\n2,2,2.25\n3,2,3",
            {"extent": np.array(SITE)},
        ),
        (
            f"y\\x,{X0 + 5},{X0 + 15},{X0 + 25}\n{Y0 + 2.5},4,0.005,1250.5\n{Y0 + 7.5},1.5,2.25,3",
            {},
        ),
        (
            f"DSAA\r\n3 2\r\n{X0 + 5} {X0 + 25}\r\n{Y0 + 2.5} {Y0 + 7.5}\r\n0.005 1250.5\r\n"
            "4 0.005\r\n1250.5\r\n\r\n1.5 2.25\r\n3",
            {"first_row": "bottom"},
        ),
        (
            f"north: {Y0 + 10}\nsouth: {Y0}\neast: {X0 + 30}\nwest: {X0}\nrows: 2\ncols: 3\n"
            "multiplier: 0.5\n3 4.5 6\n8 0.01 2501",
            {},
        ),
        (
            f"Layer 2\nncols 3\nnrows 2\nxllcorner 612345,5\nyllcorner {Y0:.0f}\ndx 10\ndy 5\n"
            "1,5 2,25 3 4\n0,005 1250,5",
            {},
        ),
    ],
)
def test_text_that_says_where_it_lies(write, text, keys):
    assert_site(read_raster(write(text, "k.txt"), RasterKeys(**keys)))


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), digits=st.integers(2, 9))
def test_points_in_any_order_with_rounded_coordinates(write, seed, digits):
    random = np.random.default_rng(seed)
    grid, size = random.random(random.integers(3, 30, 2)), random.uniform(0.5, 50, 2)
    grid[1:-1, 1:-1][grid[1:-1, 1:-1] < 0.2] = np.nan
    rows = [
        f"{X0 + (i + 0.5) * size[0]:.{digits}f},{Y0 + (j + 0.5) * size[1]:.{digits}f},{grid[j, i]}"
        for j, i in random.permutation(np.argwhere(~np.isnan(grid)))
    ]
    raster = read_raster(write("\n".join(rows), "k.csv"), RasterKeys())
    np.testing.assert_array_equal(raster.values, grid)
    assert raster.extent - [X0, Y0] == pytest.approx(
        np.array([[0, 0], size * grid.shape[::-1]]), abs=0.011
    )


def test_an_esri_grid_keeps_its_digits_and_may_be_moved(write, caplog):
    path = write(ESRI + "1e-50 0.1234567890123456 3\n4 5 16777217", "k.asc")
    assert read_raster(path, RasterKeys()).values.tolist() == [
        [4, 5, 16777217],
        [1e-50, 0.1234567890123456, 3],
    ]
    assert read_raster(path, RasterKeys(extent=2 * EXTENT)).extent.tolist() == [[0, 0], [6, 4]]
    assert "`extent` puts it elsewhere" in caplog.text


@pytest.mark.parametrize(
    ("mark", "pixel"),
    [
        ("1e+20", "1.0000000200408773427e+20"),
        ("9.9692099999999994295e+36", "9.9692099683868690468e+36"),
        ("-3.4e+38", "-3.3999999521443642e+38"),
        ("-3.40282e+38", "-3.4028234663852886e+38"),
        ("-9999.9", "-9999.900390625"),
        ("-9999.900390625", "-9999.9"),
        ("nan", "nan"),
        ("0", "0"),
    ],
)
def test_a_mark_of_no_data_in_another_precision(write, mark, pixel):
    text = ESRI.replace("-9999", mark) + f"{pixel} 1e-60 3\n4 5 6"
    assert np.isnan(read(write(text, "k.asc")).values).tolist() == [[0, 0, 0], [1, 0, 0]]


ARRAY = "K\n1.5 2.25 3 4 0.005 1250.5 /\n"


@pytest.mark.parametrize(
    "text",
    [
        "K\n1.5, 2.25, 3,\n4,0.005,1250.5 /",
        "K\n1.5 2.25 3 4 0.005 1250.5 / layers 1,2; mD",
        "NOECHO\nBOX\n1 2 1 1 1 1 /\nPORO\n2*0.2 /\nENDBOX\n" + ARRAY + "ECHO",
        "BOX\n1 3 1 1 4 5 /\n" + ARRAY + "ENDBOX",
        "INCLUDE\n'grid/x.inc' /\nEQUALS\nK 1 /\n/\n" + ARRAY,
        ARRAY + "COPY\nK PERMY /\n'K' 'PERMZ' /\n/\nMULTIPLY\n'PERMZ' 0.1 /\n/",
        ARRAY + "OPERATE\n'PORO' 1 3 1 2 1 1 MULTA 'K' 1 0 /\n/\nACTNUM\n6*1 /",
        ARRAY + "SKIP\nMULTIPLY\nK 2 /\n/\nENDSKIP",
    ],
)
def test_eclipse_keywords_that_leave_the_array_alone(write, text):
    assert read(write(text, "k.inc"), **COLUMN).values.tolist() == GRID[::-1].tolist()


@pytest.mark.parametrize(
    "edit",
    [
        *(
            "MULTIREG\n'K' 10 1 M /\n/",
            "EQUALREG\n'PORO' 1 1 /\nk 10 1 M /\n/",
            "ADDREG\nK 1 1/\n/",
        ),
        *("MINVALUE\n'K' 3 /\n/", "MAXVALUE\n'K   ' 2 /\n/", "COPYREG\nPORO K 1 /\n/"),
        *("OPERATE\n'K' 1 2 1 2 1 1 MULTA 'K' 10 0 /\n/", "OPERATER\nK 1 MULTX K 2 /\n/"),
        *("COPYBOX\n'K' 1 2 1 1 1 1 1 2 2 2 1 1 /\n/", "INCLUDE\n'more/k.inc' /", "MULTIPLY K 2 /"),
        "NEWEDIT\n'K' 2 /\n/",
    ],
)
def test_eclipse_keywords_that_may_change_the_array(write, edit):
    with pytest.raises(InputError, match=f"{edit.split()[0]} (changes|may change) K"):
        read(write(ARRAY + edit, "k.inc"), **COLUMN)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("BOX\n1 2 1 3 1 1 /\n" + ARRAY, COLUMN, "stands in a BOX"),
        ("x y k\n0 0 1\n1 0 1\n2.5 0 1\n0 1 1", {}, "not evenly spaced in x"),
        ("x,y,k\n0,0,1\n1,0,1\n0,0,2\n0,1,1", {}, r"several values at \(0, 0\)"),
        ("x,y,a,b\n0,0,1,1\n1,0,1,1", {}, "Name one as `column`"),
        (lines("", "{} {} {}"), {}, "`extent` says otherwise"),
        (lines("", "{} {} 0 {}"), {}, "look like x and y"),
        (ESRI + "1 2 3\n4 five 6", {}, "line 8 has 'five'"),
        ("DSAA\n2 2\n0 1\n0 1\n1 3\n1 2 3", {}, "announces 2 x 2 values, and 3 follow"),
        ("INTERNAL 10.0 (FREE) -1\n1 2\n3 4", {}, "INTERNAL has a factor"),
        ("1 2\n3 4", {"band": 2}, "only one band"),
        ('<VRTDataset rasterXSize="2">\n1 2\n</VRTDataset>', {}, "is a GDAL virtual raster"),
        ("<GDAL_WMS>\n<Service/></GDAL_WMS>", {}, "is an XML or HTML file"),
        ("# vtk DataFile Version 3.0\nk\nASCII\n1 2\n3 4", {}, "is a VTK file"),
        ("CDF\1\0\0\0\0", {}, "is a netCDF file"),
        ('{"type": "FeatureCollection"}', {}, "is a JSON file"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(write, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(write(text, "k.txt"), **keys)


LAYERS = """
mesh = { rectangle = [[0, 0], [2, 2]], cells = [2, 2] }
region.rock = { where = 1, model = "darcy", conductivity = { file = "k.csv" } }
boundary = { left.pressure = 1, right.pressure = 0 }
"""


def test_check_prints_each_range(write):
    write("x,y,K\n0.5,0.5,1\n0.5,1.5,1\n1.5,0.5,100\n1.5,1.5,100\n2.5,0.5,7000", "k.csv")
    random = 'region.rock.porosity={random="uniform", min=0.25, max=0.25}'
    text = brinkflow_command("check", write(LAYERS), sets=[random], ranks=2).stdout
    assert "region.rock.conductivity: 1 to 100 in region rock, from k.csv" in text
    assert "3 x 2 pixels from (0, 0) to (3, 2), 1 to 7000, 1 without data" in text
    assert "region.rock.porosity: 0.25 to 0.25 in region rock, random" in text


def test_arrays_from_python(write, tmp_path):
    """Layers in series conduct by their harmonic mean. The arrays differ only in their middles."""
    write("x,y,K\n0.5,0.5,1\n0.5,1.5,1\n1.5,0.5,100\n1.5,1.5,100", "k.csv")
    case = brinkflow.load_case(write(LAYERS))

    def outflow():
        return brinkflow.run(case, tmp_path / "out").summary["flow"]["boundary_flux"]["right"]

    assert outflow() == pytest.approx(2 / 1.01)
    along, across = np.ones((2, 200, 200))
    along[10:190, 100:190] = 4
    place = {"extent": [[0, 0], [2, 2]], "first_row": "top", "average": "centre"}
    case.region["rock"].conductivity = [
        [{"array": along} | place, 0],
        [0, {"array": across} | place],
    ]
    assert outflow() == pytest.approx(2 / 1.25)
    case.region["rock"].conductivity = {"array": np.ma.masked_equal(along, 4)} | place
    with pytest.raises(InputError, match="no data for the cell"):
        outflow()


def test_start_up_loads_neither_rasterio_nor_gmsh(write):
    write("1 2\n3 4", "k.csv")
    case = write(LAYERS.replace('"k.csv"', '"k.csv", extent = [[0, 0], [2, 2]], first_row = "top"'))
    script = (
        "import sys; sys.modules.update(rasterio=None, gmsh=None);"
        "import brinkflow.cli; sys.exit(brinkflow.cli.main())"
    )
    execute([sys.executable, "-c", script, "run", case], cwd=case.parent)
    done = execute([sys.executable, "-c", script, "check", LAKE], status=1)
    assert "needs gmsh, which is not installed" in done.stderr
