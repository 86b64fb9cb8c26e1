"""Rasters in the forms that people and programs save."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
        ("1.5, 2.25, 3,\n\n,,,\n4, 5.0D-3, 1250.5,\n", {}),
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
    with pytest.raises(InputError, match="no 2D array of real numbers"):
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
        ("PK\3\4\0\0\1\2\3\4", {}, "not a text file"),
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


def test_an_empty_last_column_is_dropped_with_a_warning(write, caplog):
    assert read(write("1,2,\n3,4,", "k.csv")).values.shape == (2, 2)
    assert "reading it as 2 values wide" in caplog.text
