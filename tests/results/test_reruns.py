"""Finished results outlive other cases, failures, stops and spreadsheets."""

import csv
import json
import os
import shutil
import signal
from contextlib import closing, suppress
from itertools import count, pairwise
from unittest import mock
from xml.etree import ElementTree

import h5py
import pytest
from support import ROOT, assert_same_results, frames_of, history_of, long, summary_of

import brinkflow
from brinkflow import BrinkflowError, InputError
from brinkflow.cli import main
from brinkflow.results.folder import RESULTS, Folder
from brinkflow.results.recorder import Recorder
from brinkflow.results.rerun import Origin, Rerun
from brinkflow.results.tables import read_history, read_profiles

FLOW = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 2] }
region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.3 }
boundary = { left = { pressure = 1, concentration = 1 }, right.pressure = 0 }
"""
CASE = f"""{FLOW}
time = {{ end = 0.1, step = 0.025 }}
output.every = 0.025
probes.p = [0.1, 0.5]
"""
LINE = "profile.line={from=[0, 0.4], to=[1, 0.4], points=3}"
STRONGER, LATER = "boundary.left.concentration=5", "time.end=0.15"
RUNAWAY = 'region.sand.solute_source="100 * c^2"', "time={end=0.1}"


def contents(folder):
    """Of the finished results."""
    paths = (path for path in folder.rglob("*") if "unfinished" not in path.parts)
    return {p: p.read_bytes() for p in paths if p.is_file() and p.name != "brinkflow.files"}


class Killed(BaseException):
    """Like a kill, it gives a run no chance to tidy up."""


@pytest.fixture
def end_at(monkeypatch):
    """Ends the run that is next to reach a time, by SIGUSR1 or as if it were killed."""

    def end_at(time, killed=False, passed=0):
        add, runs = Recorder.add_frame, iter(range(passed))

        def add_frame(self, observation):
            add(self, observation)
            if observation.time == time and next(runs, None) is None:
                monkeypatch.setattr(Recorder, "add_frame", add)
                if killed:
                    raise Killed
                signal.raise_signal(signal.SIGUSR1)

        monkeypatch.setattr(Recorder, "add_frame", add_frame)

    return end_at


def test_another_case_files_default_folder_is_refused(tmp_path, monkeypatch):
    for site in ("north", "south"):
        (tmp_path / "a" / site).mkdir(parents=True)
        (tmp_path / "a" / site / "case.toml").write_text(FLOW)
    monkeypatch.chdir(tmp_path / "a")
    before = contents(brinkflow.run("north/case.toml").output)
    with pytest.raises(InputError, match=r"another case, 'north/case.toml'. Give --output"):
        brinkflow.run("south/case.toml")
    assert main(["converge", "south/case.toml"]) == main(["run", "south/case.toml"]) == 2
    assert {path: path.read_bytes() for path in before} == before

    monkeypatch.chdir((tmp_path / "a").rename(tmp_path / "moved"))
    brinkflow.run(tmp_path / "moved" / "south" / ".." / "north" / "case.toml")
    brinkflow.run("south/case.toml", "case.out")
    brinkflow.run("south/case.toml")
    with pytest.raises(InputError, match=r"south/case\.toml"):
        brinkflow.run("north/case.toml")


@pytest.mark.long
def test_a_run_that_fails_keeps_its_frames_beside_the_finished_ones(solve):
    before = contents(output := solve(CASE).output)
    with pytest.raises(BrinkflowError, match=r"frames so far are kept.*out/unfinished"):
        solve(CASE, *RUNAWAY)
    assert contents(output) == before and frames_of(output / "unfinished")
    solve(CASE, STRONGER)
    assert history_of(output)["probe.p"][-1] > 2 and not (output / "unfinished").exists()


def test_a_restart_without_a_checkpoint_keeps_the_finished_results(solve, end_at):
    output = solve(CASE).output
    (output / "checkpoint.h5").unlink()
    before = contents(output)
    end_at(0.025)
    with pytest.raises(BrinkflowError, match=r"stopped by SIGUSR1.*out/unfinished"):
        solve(CASE, restart=True)
    assert contents(output) == before


@pytest.mark.parametrize("killed", [False, True])
def test_a_restart_goes_on_with_the_rerun(solve, end_at, killed):
    before = contents(output := solve(CASE).output)
    end_at(0.05, killed)
    with pytest.raises(Killed if killed else BrinkflowError):
        solve(CASE, STRONGER)
    assert contents(output) == before and len(frames_of(output / "unfinished")) == 3
    solve(CASE, STRONGER, restart=True)
    whole = solve(CASE, STRONGER, output="whole").output
    assert_same_results(whole, output)
    assert {p.name for p in output.rglob("*")} == {p.name for p in whole.rglob("*")}


def test_a_restart_that_is_cut_short_leaves_the_finished_run_whole(solve, end_at):
    before = contents(output := solve(CASE, LINE).output)
    end_at(0.125, killed=True)
    with pytest.raises(Killed):
        solve(CASE, LINE, LATER, restart=True)
    assert contents(output) == before and len(frames_of(output / "unfinished")) == 6
    solve(CASE, LINE, LATER, restart=True)
    assert_same_results(solve(CASE, LINE, LATER, output="whole").output, output)


def test_a_restart_of_the_finished_case_passes_over_another(solve, end_at):
    solve(CASE)
    end_at(0.025)
    with pytest.raises(BrinkflowError):
        solve(CASE, STRONGER)
    longer = solve(CASE, LATER, restart=True).output
    assert_same_results(solve(CASE, LATER, output="whole").output, longer)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["probes.p=[0.9, 0.5]", LATER], r"probes.p: it was at \(0.1, 0.5\)"),
        (["well.w.at=[0.6, 0.6]", LATER], r"well.w: it was at \(0.3, 0.3\)"),
        (["boundary.wall.where='y < 0.001'", LATER], "the boundaries' faces"),
        ([STRONGER], "at the end already, and is of other data"),
    ],
)
def test_a_restart_does_not_pass_off_one_thing_for_another(solve, changes, message):
    more = "well.w={at=[0.3, 0.3], rate=0}", "boundary.wall={where='y > 0.999', normal_velocity=0}"
    before = contents(output := solve(CASE, *more).output)
    with pytest.raises(InputError, match=message):
        solve(CASE, *more, *changes, restart=True)
    assert contents(output) == before


def results_in(folder):
    paths = [*(folder / name for name in RESULTS), *folder.glob("solution.data/*")]
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


@pytest.mark.parametrize("has_links", [True, long(False)])
def test_a_finished_run_is_whole_at_each_step_of_its_replacement(
    solve, tmp_path, monkeypatch, has_links
):
    first = solve(CASE, LINE, "output.every=0.1", output="first").output
    old = results_in(first)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Rerun, "finish", mock.Mock(side_effect=Killed))
        solve(CASE, STRONGER, "output.every=0.1", output="first")
    new = results_in(first / "unfinished")

    def fatal(action, calls, number):
        def act(*arguments, **options):
            if next(calls) >= number:
                raise Killed
            if action is link and not has_links:
                raise PermissionError
            return action(*arguments, **options)

        return act

    link = os.link
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for number in count():
        home, calls = Folder(shutil.copytree(first, tmp_path / str(number))), count()
        with monkeypatch.context() as patch, suppress(Killed):
            for name in ("link", "unlink", "replace", "rmdir"):
                patch.setattr(os, name, fatal(getattr(os, name), calls, number))
            patch.setattr(Folder, "_append", fatal(Folder._append, calls, number))
            with closing(Rerun(home, Origin())) as rerun:
                rerun.finish()
            break
        whole = [results_in(path.parent) for path in home.path.rglob("summary.json")]
        assert new in whole and all(each in (old, new) for each in whole)
        with closing(Rerun(home, Origin())) as rerun:
            rerun.recover()
            rerun.finish()
        assert results_in(home.path) == new
    assert results_in(home.path) == new and number > 30


def in_german(text):
    headings, _, rows = text.replace(",", ";").partition("\n")
    return f"\ufeff{headings}\n{rows.replace('.', ',')}"


def rounded(text):
    def cell(word):
        return f"{float(word):.3G}" if word[-1:].isdigit() else word

    return "\n".join(",".join(map(cell, line.split(","))) for line in text.splitlines())


SAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "semicolons": in_german,
    "rounded": rounded,
    "added column": lambda text: "".join(f"mine,{line}\n" for line in text.splitlines()),
}


@pytest.mark.parametrize("way", SAVED)
def test_tables_that_a_spreadsheet_has_saved_lose_no_row(solve, way):
    output, whole = solve(CASE, LINE).output, solve(CASE, LINE, LATER, output="whole")
    for path in (output / "history.csv", output / "profiles.csv"):
        path.write_bytes(SAVED[way](path.read_text()).encode())
    assert len(read_history(output / "history.csv")["time"]) == 5
    solve(CASE, LINE, "time.end=0.125", restart=True)
    found = solve(CASE, LINE, LATER, restart=True)
    for a, b in ((found.history, whole.history), (found.profiles["line"], whole.profiles["line"])):
        assert list(a) == list(b)
        for name in a:
            assert a[name] == pytest.approx(b[name], rel=5e-3 * (way == "rounded"), abs=1e-10)
    rows = list(csv.reader((output / "history.csv").read_text().splitlines()))
    assert len(set(map(len, rows))) == 1
    assert way != "added column" or [row[-1] for row in rows] == ["mine"] * 6 + [""] * 2


def test_dates_outlive_a_spreadsheet_and_may_begin_at_a_restart(solve):
    dated = "units.time='day'", "time.start=2024-03-13"
    path = solve(CASE, dated[0]).output / "history.csv"
    solve(CASE, *dated, "time.end=0.125", restart=True)
    path.write_text(path.read_text().replace("2024-03-13 ", "3/13/2024 "))
    assert len(solve(CASE, *dated, LATER, restart=True).history["time"]) == 7
    dates = [line.rpartition(",")[2] for line in path.read_text().splitlines()]
    assert dates == ["date", *[""] * 5, "3/13/2024 03:00:00", "2024-03-13 03:36:00"]


@pytest.mark.parametrize("other", ["units.time='hour'", "units.length='ft'"])
def test_a_restart_keeps_its_units(solve, other):
    """In hours, the history's dates would run backward."""
    dated = "units={length='m', time='day'}", "time.start=2024-03-13"
    before = contents(folder := solve(CASE, *dated).output)
    with pytest.raises(InputError, match=r"units\.\w+: the checkpoint counts in"):
        solve(CASE, *dated, other, LATER, restart=True)
    assert contents(folder) == before


def test_a_corrected_file_is_other_data(solve, write, tmp_path):
    case = write(f'{CASE}series.level.file = "level.csv"\n'.replace("on = 1 ", 'on = "level" '))
    study = ["converge", str(case), "--levels=1", "--restart", "--output", str(tmp_path / "study")]
    write("0,1\n1,1\n", "level.csv")
    solve(case)
    assert main(study) == 0
    write("0,2\n1,2\n", "level.csv")
    with pytest.raises(InputError, match="is of other data than these"):
        solve(case, restart=True)
    assert main(study) == 0
    inflow = summary_of(tmp_path / "study" / "level-0")["transport"]["budget"]["inflow"]
    assert inflow == pytest.approx(0.2)


def test_a_history_that_has_lost_something_is_refused(solve):
    path = solve(CASE).output / "history.csv"
    first, *rows = path.read_text().splitlines()
    for lines, message in (
        ([first, *rows[1:]], "it has 4 rows, and had 5"),
        ([first, *rows[::-1]], "not in the order of time"),
        ([first, rows[0], *rows], "added or deleted"),
        ([line.rpartition(",")[0] for line in (first, *rows)], "no column 'probe.p'"),
    ):
        path.write_text(text := "\n".join(lines) + "\n")
        with pytest.raises(InputError, match=f"history.csv.*{message}"):
            solve(CASE, LATER, restart=True)
        assert path.read_text() == text


def test_an_earlier_releases_history_may_be_saved_again_too(solve, tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "format-2", tmp_path / "out")
    (stored / "history.csv").write_text(in_german((stored / "history.csv").read_text()))
    times = solve(stored / "case.toml", "time.end=1", restart=True).history["time"]
    assert times == pytest.approx([n / 20 for n in range(21)])


def test_no_name_becomes_a_formula(solve):
    names = ["=1+1", "-A1", "+x", "@x", " =1", "'=1", "'plain", 'a,"b"']
    line = "{from=[0, 0.4], to=[1, 0.4], points=2}"
    output = solve(FLOW + "".join(f"profile.{json.dumps(n)} = {line}\n" for n in names)).output
    with open(output / "profiles.csv", newline="") as file:
        assert not [row for row in csv.reader(file) if row[0].lstrip()[0] in "=+-@"]
    assert list(read_profiles(output / "profiles.csv")) == names


def test_pictures_in_any_script_go_with_their_run(solve):
    folder = Folder(solve(FLOW).output)
    folder.claim(names := ["concentration-पानी.png", "budget-น้ำ.png", "concentration-पानी.gif"])
    for name in names:
        (folder.path / name).touch()
    assert sorted(folder.pictures()) == sorted(names)
    assert not list(solve(FLOW).output.glob("*-*"))


@pytest.mark.long
def test_a_stopped_converge_keeps_the_earlier_study_and_goes_on(write, tmp_path, end_at, capsys):
    line = ["converge", str(write(CASE)), "--levels=2", "--quiet", f"--output={tmp_path / 'out'}"]
    assert main(line) == 0
    before, line = contents(tmp_path / "out"), [*line, f"--set={STRONGER}"]
    first = json.loads((tmp_path / "out" / "converge.json").read_text())["results"]
    end_at(0.05, passed=1)
    assert main(line) == 1 and "add --restart" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before
    assert main([*line, "--restart"]) == 0 and not list(tmp_path.rglob("unfinished"))
    second = json.loads((tmp_path / "out" / "converge.json").read_text())["results"]
    masses = [summary_of(tmp_path / "out" / f"level-{n}")["transport"]["mass"] for n in (0, 1)]
    assert second["transport.mass"]["values"] == masses
    assert masses == pytest.approx([5 * mass for mass in first["transport.mass"]["values"]])


def test_every_frame_is_listed_at_once_and_at_a_steady_cost(solve, monkeypatch):
    """The lists are written anew only now and then, and the checkpoint does not grow."""
    add, sizes, versions = Recorder.add_frame, [], []

    def add_frame(self, *arguments):
        add(self, *arguments)
        path = self.folder.path
        sizes.append((path / "checkpoint.h5").stat().st_size)
        versions.append([(path / f"solution.{end}").stat().st_ino for end in ("h5", "xdmf")])
        grids = ElementTree.parse(path / "solution.xdmf").findall("Domain/Grid/Grid")
        with h5py.File(path / "solution.h5", locking=False) as file:
            assert all(file[item.text.split(":")[1]] for item in grids[-1].iter("DataItem"))
        assert len(grids) == len(sizes)

    monkeypatch.setattr(Recorder, "add_frame", add_frame)
    output = solve(CASE, "time.end=1.5", "boundary.left.pressure='1 + t'").output
    assert sizes[-2] < 1.1 * sizes[5]
    assert sum(a != b for a, b in pairwise(versions)) <= 3
    with h5py.File(output / "solution.h5") as file, h5py.File(output / "checkpoint.h5") as saved:
        assert (
            len(file["solute"]) == len(file["flow"]) == 61
            and json.loads(saved.attrs["record"])["listed_frames"] == 0
        )
