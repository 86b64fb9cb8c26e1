"""Pleasant Lake, Wisconsin, from the US Geological Survey's files, against MODFLOW 6."""

import pytest
from support import SHARED, brinkflow_command, needs_shared, summary_of

pytestmark = [pytest.mark.long, needs_shared]

#: MODFLOW 6 on cells of 25 m, in 13 layers: each result, and by how much ours may differ.
MODFLOW = {
    "level": (301.000, 0.25),
    "west head": (303.964, 0.25),
    "east head": (296.149, 0.25),
    "seepage": (3745, 0.12 * 3745),
    "share by the solute": (0.723, 0.1),
    "share by pathlines": (0.723, 0.1),
}


def results(folder, ranks):
    case = SHARED / "cases" / "pleasant.toml"
    brinkflow_command("run", case, "--output", folder, ranks=ranks, timeout=1800)
    summary = summary_of(folder)
    return {
        "level": summary["flow"]["level"]["lake_surface"],
        "west head": summary["probes"]["west"]["head"],
        "east head": summary["probes"]["east"]["head"],
        "seepage": sum(summary["flow"]["exchange"]["lake"].values()),
        "share by the solute": summary["wells"]["supply"]["lake_water"],
        "share by pathlines": summary["pathlines"]["capture"]["share"]["lake"],
    }


@pytest.fixture(scope="module")
def on_one_rank(tmp_path_factory):
    return results(tmp_path_factory.mktemp("pleasant") / "out", 1)


def test_it_agrees_with_modflow(on_one_rank, figure):
    for name, (expected, bound) in MODFLOW.items():
        assert figure(name, on_one_rank[name], expected) == pytest.approx(expected, abs=bound), name


def test_two_ranks_agree(on_one_rank, tmp_path):
    assert results(tmp_path / "out", 2) == pytest.approx(on_one_rank, rel=1e-6)
