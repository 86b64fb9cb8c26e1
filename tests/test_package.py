"""The layout of the source, and the package as it installs."""

import ast
import os
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import time
import tomllib
import zipfile

import pytest
from packaging.specifiers import SpecifierSet
from support import CASES, ROOT, execute, launcher, summary_of

FOLDERS = ["core", "casefile", "meshes", "forms", "solver", "results", "staggered", "app"]
SOLVER = [
    "algebra",
    "sampling",
    "time",
    "flow",
    "transport",
    "budgets",
    "models",
    "pathlines",
    "inputs",
    "resolution",
    "indicators",
]


def imports(folder):
    """The file and the dotted name, below `brinkflow`, of each import from the package."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), path
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for top, *rest in (f"{prefix}{alias.name}.".split(".") for alias in node.names):
                    if top == "brinkflow":
                        yield path, rest


@pytest.mark.parametrize("folder", FOLDERS[:-1])
def test_a_folder_imports_only_from_those_above_it(folder):
    for path, name in imports(ROOT / folder):
        assert name[0] in FOLDERS[: FOLDERS.index(folder) + 1], path


def test_the_reference_is_independent_of_the_solver():
    for path, name in imports(ROOT / "staggered"):
        assert name[0] in ("core", "meshes", "forms", "staggered"), path


@pytest.mark.parametrize("part", [each for each in SOLVER if each != "inputs"])
def test_a_part_of_the_solver_imports_only_from_those_before_it(part):
    for path, name in imports(ROOT / "solver" / part):
        assert name[0] != "solver" or name[1] in SOLVER[: SOLVER.index(part) + 1], path


def test_time_integration_imports_no_physics():
    for path, name in imports(ROOT / "solver" / "time"):
        assert name[0] != "forms" and name[-2] != "Problem", path
        assert name[0] != "solver" or name[1] in ("algebra", "sampling", "time"), path


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The working tree, as a git repository of its own."""
    copy = tmp_path_factory.mktemp("package") / "source"
    ignored = (".*", "__pycache__", "*.egg-info", "*.out", "build", "dist")
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(*ignored))
    shutil.copy(ROOT / ".gitattributes", copy)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-C", copy]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
        execute([*git, *arguments])
    return copy


@pytest.fixture(scope="module")
def built(source):
    execute([sys.executable, "-m", "build", "--no-isolation", source])
    return next(source.glob("dist/*.whl")), next(source.glob("dist/*.tar.gz"))


def test_the_archives_hold_the_demos_and_the_licence(built):
    with zipfile.ZipFile(built[0]) as wheel, tarfile.open(built[1]) as archive:
        listings = wheel.namelist(), archive.getnames()
    files = [path.relative_to(ROOT).as_posix() for path in ROOT.glob("demos/[a-z]*/*")]
    sources = [path.relative_to(ROOT).as_posix() for path in ROOT.glob("solver/*/*.[ch]")]
    templates = ["paraview_view.template", "page.html.jinja", "page.css", "page.js"]
    for listing in listings:
        for name in [*files, "LICENSE", *sources, *templates]:
            assert any(entry.endswith(name) for entry in listing), name


def assert_runs_the_lake_and_two_ranks(programs, folder, mpirun, origin, **options):
    command = programs / "brinkflow"
    assert f"from {origin})" in execute([command, "--version"], **options).stdout
    execute([command, "demo", "lake", "--output", folder / "lake"], cwd=folder, **options)
    assert summary_of(folder / "lake")["transport"]["time"] == 6
    assert (folder / "lake" / "concentration.png").exists()
    execute([mpirun, "-n", "2", command, "run", CASES / "site.toml"], cwd=folder, **options)
    assert summary_of(folder / "site.out")["ranks"] == 2


@pytest.mark.parametrize(("route", "dolfinx"), [("wheel", "the wheel"), ("git", "conda-forge")])
@pytest.mark.long
def test_a_new_environment_runs_the_lake_and_two_ranks(source, built, tmp_path, route, dolfinx):
    """With pip alone, and on top of the conda environment that runs the tests."""
    origin = built[0].as_uri() if route == "wheel" else f"git+file://localhost{source}"
    programs = tmp_path / "environment" / "bin"
    if dolfinx == "the wheel":
        execute([sys.executable, "-m", "venv", programs.parent])
        wanted = ["--constraint", ROOT / "constraints.txt", f"brinkflow[binary] @ {origin}"]
        mpirun = programs / "mpirun"
    else:
        execute([sys.executable, "-m", "venv", "--system-site-packages", programs.parent])
        wanted = ["--no-index", "--no-build-isolation", origin]  # so it lacks no dependency
        mpirun = launcher(2)[0]
    execute([programs / "pip", "install", "--no-compile", *wanted], timeout=900)
    assert_runs_the_lake_and_two_ranks(programs, tmp_path, mpirun, dolfinx)
    shutil.rmtree(programs.parent)  # over a gigabyte


def test_the_lock_holds_what_environment_yml_asks_for():
    locked = {}
    for line in (ROOT / "install" / "linux-64.lock").read_text().splitlines()[1:]:
        name, version, _ = line.split()[0].partition("/")[2].rsplit("-", 2)
        locked[name] = version
    listed = (ROOT / "environment.yml").read_text().partition("dependencies:")[2]
    asked = re.findall(r"^  - ([\w-]+)(>?=[\d.]+)?", listed, re.MULTILINE)
    for name, versions in asked:
        wanted = SpecifierSet(f"={versions}.*" if versions.startswith("=") else versions)
        assert name in locked and (not versions or locked[name] in wanted), name
    as_on_pypi = {name.removeprefix("python-").removesuffix("-base") + v for name, v in asked}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {each.partition(";")[0] for each in project["dependencies"]} <= as_on_pypi


def test_a_clone_made_on_windows_keeps_its_line_ends(source, tmp_path):
    execute(["git", "clone", "-q", "-c", "core.autocrlf=true", source, tmp_path])
    for name in ("setup.sh", "Dockerfile", "install/linux-64.lock", "tests/format-3/history.csv"):
        assert (tmp_path / name).read_bytes() == (ROOT / name).read_bytes()


@pytest.mark.long
def test_the_set_up_replaces_an_old_environment_and_mends_itself(source, tmp_path):
    """In a folder whose name has a space. Then all runs with nothing on PATH."""
    clone = tmp_path / "my work" / "brinkflow"
    execute(["git", "clone", "-q", source, clone])
    programs, old = clone / ".venv" / "bin", clone / ".venv" / "stamp-binary"
    execute([sys.executable, "-m", "venv", "--without-pip", programs.parent])
    old.touch()
    environment = os.environ | {"PYTHON": sys.executable}
    with subprocess.Popen([clone / "setup.sh"], env=environment, start_new_session=True) as first:
        while not any(clone.glob(".setup/new/conda-meta/*.json")):
            assert first.poll() is None
            time.sleep(0.01)
        os.killpg(first.pid, signal.SIGKILL)
    assert old.exists()
    assert (
        "Making .venv/" in execute([clone / "run.sh", "demo"], env=environment, timeout=1500).stderr
    )
    assert not old.exists() and not (clone / ".setup").exists()
    assert not execute([clone / "run.sh", "--version"]).stderr

    bare = {"env": {"PATH": str(tmp_path), "HOME": str(tmp_path)}}
    assert_runs_the_lake_and_two_ranks(
        programs, tmp_path, programs / "mpirun", "conda-forge", **bare
    )
    picture = "import pyvista as v; p = v.Plotter(off_screen=True); p.add_mesh(v.Cube()); "
    execute([programs / "python", "-c", f"{picture}assert p.screenshot().std()"], **bare)
    execute([programs / "pip", "check"], **bare)
    activated = execute(["bash", "-c", '. "$0"; command -v brinkflow', programs / "activate"])
    assert activated.stdout.strip() == str(programs / "brinkflow")
    shutil.rmtree(clone)  # four gigabytes
