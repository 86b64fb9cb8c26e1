"""The layout of the source, and the package as it installs."""

import ast
import shutil
import sys
import tarfile
import zipfile

import pytest
from support import CASES, ROOT, execute, launcher, summary_of

FOLDERS = ["casefile", "meshes", "forms", "solver", "results", "app"]
SOLVER = ["common", "flow", "transport", "stepping"]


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


@pytest.mark.parametrize("part", SOLVER)
def test_a_part_of_the_solver_imports_only_from_those_before_it(part):
    for path, name in imports(ROOT / "solver" / part):
        assert name[0] != "solver" or name[1] in SOLVER[: SOLVER.index(part) + 1], path


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The working tree, as a git repository of its own."""
    copy = tmp_path_factory.mktemp("package") / "source"
    ignored = (".*", "__pycache__", "*.egg-info", "*.out", "build", "dist")
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(*ignored))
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
    for listing in listings:
        for name in [*files, "LICENSE", *sources, "paraview_view.template"]:
            assert any(entry.endswith(name) for entry in listing), name


@pytest.mark.parametrize("route", ["wheel", "git"])
@pytest.mark.long
def test_a_new_environment_runs_the_lake_and_two_ranks(source, built, tmp_path, route):
    origin = built[0].as_uri() if route == "wheel" else f"git+file://localhost{source}"
    programs = tmp_path / "environment" / "bin"
    execute([sys.executable, "-m", "venv", programs.parent])
    pins = ["--constraint", ROOT / "constraints.txt", "--no-compile"]
    execute([programs / "pip", "install", *pins, f"brinkflow[binary] @ {origin}"], timeout=900)
    execute([programs / "brinkflow", "demo", "lake"], cwd=tmp_path)
    assert summary_of(tmp_path / "lake.out")["transport"]["time"] == 6
    assert (tmp_path / "lake.out" / "concentration.png").exists()
    line = [*launcher(2, programs / "python"), programs / "brinkflow", "run", CASES / "site.toml"]
    execute(line, cwd=tmp_path)
    assert summary_of(tmp_path / "site.out")["ranks"] == 2
    shutil.rmtree(programs.parent)  # over a gigabyte
