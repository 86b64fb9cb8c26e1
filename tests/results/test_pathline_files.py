"""The files of pathlines, as they are read back, and as VTK reads them."""

import csv
from pathlib import Path

import numpy as np
import pytest
import shapely

from brinkflow.core.errors import InputError
from brinkflow.results.folder import PATHLINE_FILES, Folder
from brinkflow.results.pathline_files import StoredPathlines, read_pathlines, write_pathlines

LINES = [np.array([[556750.125, 390050.1], [556751, 390052], [556753, 390051]]), np.eye(2)]
AGES = [np.array([0, 0.1, 7]), np.array([0.0, 3])]
ZONE = shapely.MultiPolygon([shapely.Point(556750.1, 390050).buffer(1 / 3, quad_segs=2000)])
GROUPS = [
    StoredPathlines("=Süd<", True, LINES, AGES, np.array([0.25, 0.75]), ["-a", "time"], {7: ZONE}),
    StoredPathlines("plain", False, LINES[:1], AGES[:1], np.ones(1), ["time"], {}),
]


@pytest.fixture
def folder(tmp_path: Path) -> Path:
    Folder(tmp_path).claim(PATHLINE_FILES)
    write_pathlines(Folder(tmp_path), GROUPS)
    return tmp_path


def test_what_is_written_is_read_back_exactly(folder: Path) -> None:
    for read, written in zip(read_pathlines(folder), GROUPS, strict=True):
        for name in ("name", "is_backward", "lines", "ages", "weights", "ends"):
            np.testing.assert_equal(getattr(read, name), getattr(written, name))
        assert read.zones == written.zones


def test_names_are_no_formulas_in_a_spreadsheet(folder: Path) -> None:
    with open(folder / "endpoints.csv", encoding="utf-8") as file:
        headings, first, *_ = csv.reader(file)
    assert headings == ["pathlines", "index", "weight", "time", "x", "y", "z", "end"]
    assert first == ["'=Süd<", "0", "0.25", "7.0", "556753.0", "390051.0", "0.0", "'-a"]


def test_vtk_reads_the_lines(folder: Path) -> None:
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

    reader = vtkXMLPolyDataReader()
    reader.SetFileName(str(folder / "pathlines.vtp"))
    reader.Update()
    lines = reader.GetOutput()
    assert lines.GetNumberOfLines() == 3
    assert lines.GetPoint(0) == (556750.125, 390050.1, 0)
    assert lines.GetPointData().GetArray("age").GetValue(2) == 7
    assert lines.GetFieldData().GetAbstractArray("names of pathlines").GetValue(0) == "=Süd<"


def test_a_folder_without_pathlines_has_none(tmp_path: Path) -> None:
    assert read_pathlines(tmp_path) == []


def test_a_damaged_file_is_refused(folder: Path) -> None:
    (folder / "pathlines.vtp").write_text("<VTKFile")
    with pytest.raises(InputError, match="damaged"):
        read_pathlines(folder)
