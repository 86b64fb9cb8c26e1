import os

import pytest
from hypothesis import HealthCheck, settings

import brinkflow
from brinkflow.casefile.load import read_case

# MPICH's ranks spin while they wait. Beside other tests there are more processes than cores, and a
# rank would spin on the core that the awaited one needs. So it yields after 200 idle polls, and
# does so by sleeping: mpirun gives each rank a session, and Linux yields only within a session.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

#: These go first. Begun last, one would keep a core busy while the others wait.
SLOWEST_FILES = {
    *("package", "sites", "generated", "pleasant_lake", "output", "file_systems", "faults"),
    *("flow_in_time", "together", "reactions", "transport", "three_dimensions", "series", "paper"),
}


def pytest_addoption(parser):
    parser.addoption("--figures", action="store_true", help="list results beside their references")
    parser.addoption("--long", action="store_true", help="also run the tests marked as long")
    parser.addoption("--kills", type=int, default=2, help="runs to kill and restart [2]")


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in SLOWEST_FILES)
    if not config.getoption("--long"):
        config.hook.pytest_deselected(items=[item for item in items if "long" in item.keywords])
        items[:] = [item for item in items if "long" not in item.keywords]


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("--figures"):
        terminalreporter.section("figures")
        for outcome in ("passed", "failed"):
            for report in terminalreporter.getreports(outcome):
                for _, line in report.user_properties:
                    terminalreporter.line(line)


@pytest.fixture
def figure(request):
    """Notes a result for `--figures`, and returns it."""

    def note(name, value, reference=""):
        line = f"{request.node.name} | {name} | {value} | {reference}"
        request.node.user_properties.append(("figure", line))
        return value

    return note


@pytest.fixture
def write(tmp_path):
    """Writes a file into the test's folder."""

    def write(text, name="case.toml"):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture
def solve(tmp_path, write):
    """Runs a case, given as a path or as TOML, with overrides as for --set.

    Most tests are about something that a coarse mesh shows as well as a fine one. So the resolution
    is checked only on request.
    """

    def solve(case, *overrides, output="out", restart=False, is_checked=False):
        path = write(case) if isinstance(case, str) else case
        case = read_case(path, overrides)
        case.solver.check_resolution = is_checked
        return brinkflow.run(case, tmp_path / output, restart=restart, quiet=True)

    return solve
