"""Rasters in a 3D case."""

import numpy as np
import pytest

import brinkflow
from brinkflow import InputError
from brinkflow.casefile.values import Reader

EXTENT = [[10, 20, -8], [40, 30, 0]]
#: By z, y and x, each rising.
VALUES = np.arange(1.0, 25).reshape(4, 2, 3)
CENTRES = np.stack(
    np.meshgrid([-7, -5, -3, -1], [22.5, 27.5], [15, 25, 35], indexing="ij")[::-1], -1
)
RISING = {"extent": EXTENT, "first_row": "bottom", "first_layer": "bottom"}
LIST = RISING | {"shape": [3, 2, 4]}


def sampled(folder, table, dim=3):
    [raster] = Reader({}, folder, dim).scalar(table, "region.a.conductivity").symbols
    return raster.sample(CENTRES.reshape(-1, 3)).reshape(VALUES.shape)


def test_arrays_and_lists(tmp_path, write):
    np.save(tmp_path / "k.npy", VALUES[::-1, ::-1])
    flat = [f"{value:g}" for value in VALUES.ravel()]
    rows = np.c_[CENTRES.reshape(-1, 3), VALUES.ravel()][::-1]
    write("\n".join(flat), "list.txt")
    write("\n".join(" ".join(flat[i : i + 3]) for i in range(0, 24, 3)), "rows.txt")
    write("phi,k\n" + "\n".join(f"0.2,{value}" for value in flat), "table.csv")
    write(f"PERMX\n{' '.join(flat)} /\n", "deck.inc")
    write("x,y,z,k\n" + "\n".join(",".join(map(str, row)) for row in rows), "points.csv")
    for table in (
        {"array": VALUES} | RISING,
        {"file": "k.npy", "extent": EXTENT, "first_row": "top", "first_layer": "top"},
        *({"file": name} | LIST for name in ("list.txt", "rows.txt", "deck.inc")),
        {"file": "table.csv", "column": "k"} | LIST,
        {"file": "points.csv", "extent": EXTENT},
    ):
        assert np.array_equal(sampled(tmp_path, table), VALUES), table


def test_a_2d_raster_is_a_map(tmp_path):
    table = {"array": VALUES[0], "extent": [[10, 20], [40, 30]], "first_row": "bottom"}
    assert (sampled(tmp_path, table) == VALUES[0]).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"array": VALUES, "extent": EXTENT, "first_row": "top"}, "Add first_layer"),
        ({"array": VALUES.T} | LIST, r"read as \(z, y, x\)"),
        ({"array": VALUES[0]} | RISING, "without layers"),
        ({"array": VALUES.ravel()} | RISING, r"Add shape = \[nx, ny, nz\]"),
        ({"array": VALUES, "extent": [[10, 20], [40, 30]], "first_row": "top"}, "layers need"),
        ({"array": VALUES.ravel()} | LIST | {"shape": [6, 4]}, "differ in their axes"),
    ],
)
def test_doubtful_layers_are_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        sampled(tmp_path, table)


def test_layers_conduct_side_by_side_and_in_series(tmp_path):
    layers = np.array([1e-3, 1e-9, 1e-5, 2e-4])
    field = {"array": layers[:, None, None]} | RISING
    for first, last, flux in (
        ("left", "right", layers.mean() * 80 / 30),
        ("bottom", "top", 300 / 8 / (1 / layers).mean()),
    ):
        case = brinkflow.Case(
            mesh=brinkflow.Mesh(box=EXTENT, cells=[2, 2, 4], shape="prism"),
            region={"all": brinkflow.Region(where="1", model="darcy", conductivity=field)},
            boundary={first: brinkflow.Boundary(pressure=1), last: brinkflow.Boundary(pressure=0)},
        )
        found = brinkflow.run(case, tmp_path / "out").summary["flow"]["boundary_flux"][last]
        assert found == pytest.approx(flux, rel=1e-9)
