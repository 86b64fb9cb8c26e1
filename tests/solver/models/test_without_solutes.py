"""A case whose solute has no data does no transport, and keeps all its outputs."""

from unittest import mock

import numpy as np
import pytest
from support import assert_same_results, brinkflow_command, history_of, long, summary_of

from brinkflow.solver.models.solute_system import SoluteSystem

COLUMN = """
mesh = { rectangle = [[0, 0], [4, 1]], cells = [8, 2] }
region.sand = { where = "x < 2", model = "darcy", conductivity = 1, porosity = 0.5 }
region.silt = { where = "x > 2", model = "darcy", conductivity = 1, diffusion = 0.1 }
boundary.left.pressure = 4
boundary.right.pressure = 0
well.pump = { at = [3.1, 0.4], rate = 0 }
probes.middle = [1.9, 0.5]
profile.outlet.boundary = "right"
solver.check_resolution = false
"""
IN_TIME = ("time.end=1", "output.every=0.5")
PUMPING = (*IN_TIME, "region.silt.storage=0.3", "well.pump.rate='-2 * (t > 0)'")
#: It is not the number zero, so the solute is solved for.
NO_SOLUTE = "transport.initial='where(x > 9, 1, 0)'"


def without_costs(summary):
    costs = {"setups": 0, "sweeps": 0}
    return summary | {"seconds": None, "transport": summary["transport"] | costs}


@pytest.mark.parametrize("sets", [IN_TIME, PUMPING, ("transport.steady=true",)])
def test_the_outputs_are_those_of_a_solute_that_is_zero(solve, sets):
    solved = solve(COLUMN, *sets, NO_SOLUTE, output="solved")
    assert solved.summary["transport"]["setups"] > 0
    with mock.patch.object(SoluteSystem, "__init__", side_effect=AssertionError):
        skipped = solve(COLUMN, *sets, output="skipped")
    assert without_costs(skipped.summary) == without_costs(solved.summary)
    assert_same_results(solved.output, skipped.output, tolerance=0)
    np.testing.assert_equal(skipped.profiles, solved.profiles)
    assert not skipped.concentration.x.array.any()


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_a_restart_may_bring_a_solute_in_and_the_next_carries_it_on(write, tmp_path, ranks):
    case, out = write(COLUMN), tmp_path / "out"

    def go_on(end, *sets):
        arguments = "run", case, "--output", out, "--restart"
        brinkflow_command(*arguments, sets=(f"time.end={end}", *sets), ranks=ranks)
        return summary_of(out)["transport"]

    assert go_on(1)["mass"] == 0
    assert go_on(1.25, "boundary.left.concentration=3")["mass"] == pytest.approx(0.75, rel=1e-5)
    assert go_on(1.3)["mass"] == pytest.approx(0.75, rel=1e-5)
    history = history_of(out)
    assert history["inflow"] == pytest.approx(3 * (history["time"].clip(1, 1.25) - 1), abs=1e-9)
