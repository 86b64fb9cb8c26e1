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


def results(folder, ranks, *sets):
    case = SHARED / "cases" / "pleasant.toml"
    overrides = [f"--set={each}" for each in sets]
    brinkflow_command("run", case, "--output", folder, *overrides, ranks=ranks, timeout=1800)
    summary = summary_of(folder)
    return {
        "level": summary["flow"]["level"]["lake_surface"],
        "west head": summary["probes"]["west"]["head"],
        "east head": summary["probes"]["east"]["head"],
        "seepage": sum(summary["flow"]["exchange"]["lake"].values()),
        "share by the solute": summary["wells"]["supply"]["lake_water"],
        "share by pathlines": summary["pathlines"]["capture"]["share"]["lake"],
    }


def test_it_agrees_with_modflow(tmp_path, figure):
    found = results(tmp_path / "out", 1)
    for name, (expected, bound) in MODFLOW.items():
        assert figure(name, found[name], expected) == pytest.approx(expected, abs=bound), name


def test_two_ranks_agree(tmp_path):
    """With a plain lake, and too coarse for zones, but by the solver that the case itself takes."""
    sets = "site.size=3000", "site.lake.lake.size=900", "solver.flow=fieldsplit"
    sets += "site.lake.lake.shore=[[555500, 390050], [556350, 390550]]", "site.lake.lake.depth=4"
    sets += ("pathlines.capture={well='supply', stop_in=['lake']}",)
    one, two = (results(tmp_path / str(ranks), ranks, *sets) for ranks in (1, 2))
    assert two == pytest.approx(one, rel=1e-6)
