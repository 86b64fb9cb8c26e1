"""A solute that is flushed many times in a step, while the flow changes."""

import numpy as np
import pytest
from support import assert_ranks_and_restarts_agree, long

#: Clean water joins a stream all along, at a rate that swings. Water stays for less than a second.
STREAM = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [6, 1] }
boundary.left = { normal_velocity = -1, concentration = 1 }
boundary.right.pressure = 0
transport.initial = "1 / (1 + x)"
time.end = 1e5
probes.end = [0.9, 0.5]
[region.stream]
where = 1
model = "darcy"
conductivity = 1
porosity = 0.1
source = "1 + 0.5 * sin(2 * pi * t / 1e5)"
"""


@pytest.mark.parametrize("scheme", ["sdirk4", long("sdirk2")])
def test_it_follows_the_flow_of_the_moment_in_few_steps(solve, scheme):
    result = solve(STREAM, f"time.scheme='{scheme}'")
    time = result.history["time"]
    diluted = 1 / (1 + 0.9 * (1 + 0.5 * np.sin(2 * np.pi * time / 1e5)))
    assert result.history["probe.end"] == pytest.approx(diluted, 3e-3)
    assert result.summary["transport"]["budget"]["error"] < 1e-9
    assert len(time) < 150


@pytest.mark.long
def test_a_restart_goes_on_with_the_correction(tmp_path, write):
    assert_ranks_and_restarts_agree(tmp_path, write(STREAM), ["output.times=[5e4]"], 2)
