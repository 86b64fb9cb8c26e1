"""`case.json`: the case as it ran, and the checksums of what it read."""

import hashlib
import json
import shutil

import numpy as np
import pytest
from mpi4py import MPI
from support import ROOT

import brinkflow
from brinkflow import InputError
from brinkflow.casefile.load import read_case
from brinkflow.cli import main
from brinkflow.results.case_record import CaseRecord

CASE = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 1] }
region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.3 }
boundary = { left = { pressure = 1, concentration = 1 }, right.pressure = 0 }
time = { end = 0.1, step = 0.05 }
"""


def record_of(folder):
    return json.loads((folder / "case.json").read_text())


def checksum(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def test_it_has_the_overrides_and_checksums_but_no_absolute_path(solve, write, tmp_path):
    (tmp_path / "job").mkdir()
    case, level = write(CASE, "job/case.toml"), write("0,1\n1,2\n", "level.csv")
    sets = f"series.level.file={level}", "boundary.left.pressure=level"
    output = solve(case, *sets, is_checked=True).output
    record = record_of(output)
    assert record["overrides"] == ["series.level.file=level.csv", sets[1]]
    assert record["case"]["boundary"]["left"] == {"pressure": "level", "concentration": 1}
    assert set(record["case"]) == {"series", "mesh", "region", "boundary", "time"}
    assert record["files"] == [{"name": p.name, "sha256": checksum(p)} for p in (case, level)]
    assert tmp_path.name not in (output / "case.json").read_text()


def test_the_files_that_files_read_count_too(write, tmp_path):
    (tmp_path / "parts").mkdir()
    read = [
        write(
            'name = "parts/a.geo"; Include name; // Include "old.geo";\nSave "old.geo";', "m.geo"
        ),
        write("Mesh.Algorithm = 5;", "m.geo.opt"),
        write('Merge Sprintf("b%g.step", 1);', "parts/a.geo"),
        write("", "parts/b1.step"),
        *(write("", f"k.{ending}") for ending in ("asc", "prj")),
        *(write("", f"shore.{ending}") for ending in ("shp", "shx", "dbf")),
    ]
    write("", "old.geo")
    case = write(
        'mesh.file = "m.geo"\nregion.a.conductivity.file = "k.asc"\nsite.outline.file = "shore.shp"'
    )
    names = {each["name"] for each in CaseRecord(read_case(case)).content()["files"]}
    assert names == {str(path.relative_to(tmp_path)) for path in (case, *read)}


def test_a_case_made_in_python(tmp_path):
    from dolfinx import mesh

    def pressure(x):
        return 1 - x[0]

    field = {"array": np.ones((40, 40)), "extent": np.array([[0, 0], [1, 1]]), "first_row": "top"}
    case = brinkflow.Case(
        mesh=brinkflow.Mesh.from_dolfinx(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)),
        region={"all": brinkflow.Region(where=1, model="darcy", conductivity=field)},
        boundary={"rim": brinkflow.Boundary(where=1, pressure=pressure)},
        parameters={"file": np.float32(2)},
    )
    record = record_of(brinkflow.run(case, tmp_path / "out").output)
    tables = record["case"]
    assert record["file"] is None and record["files"] == [] and tables["parameters"] == {"file": 2}
    assert tables["mesh"] == {"dolfinx": {"dimension": 2, "cells": 8}}
    assert tables["boundary"]["rim"]["pressure"]["function"] == "pressure"
    recorded = tables["region"]["all"]["conductivity"]
    assert recorded["extent"] == [[0, 0], [1, 1]] and recorded["array"]["shape"] == [40, 40]
    field["array"][20, 20] = 2
    assert CaseRecord(case).content()["case"]["region"]["all"]["conductivity"] != recorded


def test_a_restart_keeps_the_case_that_ran_before_it(solve):
    solve(CASE)
    assert "earlier" not in record_of(solve(CASE, restart=True).output)
    changes = "boundary.left.concentration=5", "time.end=0.15"
    for _ in range(2):
        record = record_of(solve(CASE, *changes, restart=True).output)
        [earlier] = record["earlier"]
        inflows = [each["case"]["boundary"]["left"]["concentration"] for each in (earlier, record)]
        assert earlier["until"] == 0.1 and inflows == [1, 5]
    assert "earlier" not in record_of(solve(CASE).output)


def test_a_restart_of_an_earlier_release_does_not_vouch_for_its_case(solve, tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "format-2", tmp_path / "out")
    solve(stored / "case.toml", "time.end=0.6", restart=True)
    assert record_of(stored)["earlier"] == [{"until": 0.5, "case": None}]


def test_a_users_own_file_is_kept(solve, write, tmp_path):
    (tmp_path / "out").mkdir()
    own = write("mine", "out/case.json")
    with pytest.raises(InputError, match=r"'case\.json' was not written by Brinkflow"):
        solve(CASE)
    assert main(["converge", str(tmp_path / "case.toml"), f"--output={own.parent}"]) == 2
    assert own.read_text() == "mine" and not (own.parent / "level-0").exists()


def test_a_study_and_each_of_its_runs(write, tmp_path):
    study = tmp_path / "study"
    assert main(["converge", str(write(CASE)), "--levels=2", "--quiet", f"--output={study}"]) == 0
    whole, fine, shorter = (record_of(study / n)["case"] for n in (".", "level-1", "shorter-steps"))
    assert record_of(study / "level-0")["case"] == whole
    assert fine == whole | {"mesh": whole["mesh"] | {"refine": 1}}
    assert shorter == whole | {"time": {"end": 0.1, "step": 0.025}}
