"""The drought demo, in which a water table, a lake and a well that gives way all meet."""

import numpy as np
import pytest
from support import demo

DAY = 86400
MM_A_DAY = 1e-3 / DAY
POND_AREA = 40 * 30
LAND_AREA = 200 * 140 - POND_AREA
#: By the prismoid's rule, from the areas of its floor, its middle and its surface.
POND_VOLUME = 3 / 6 * (24 * 14 + 4 * 32 * 22 + POND_AREA)


@pytest.mark.long
def test_the_drought_demo_keeps_its_balances(solve):
    result = solve(demo("drought"), "mesh.parameters.size=16", 'time.step="2 * week"')
    history = result.history
    time, level = history["time"], history["level.surface"]
    in_summer = time > 0
    for name, area, spring, summer in (
        ("surface", POND_AREA, -2, 4.5),
        ("land", LAND_AREA, -0.5, -0.05),
    ):
        leaving = area * MM_A_DAY * np.where(in_summer, summer, spring)
        assert history[f"water.boundary.{name}"] == pytest.approx(leaving, rel=1e-9)
    in_spring = [values[0] for name, values in history.items() if "water.boundary" in name]
    assert abs(sum(in_spring)) < 1e-9 * max(in_spring)

    # The pond falls by more than evaporation alone would take, and the table beside it further.
    assert (np.diff(level) < 0).all() and level[0] - level[-1] > 4.5 * MM_A_DAY * time[-1]
    assert result.summary["probes"]["shore"]["water_table"] < level[-1]

    # The pump has its full rate until the water is down to its intake, and less from then on.
    share, head = history["water.well.farm"][1:] / (50 / DAY), history["head.well.farm"][1:]
    gives_way = share < 1 - 1e-6
    assert gives_way[-1] and not gives_way[0]
    assert head[gives_way] == pytest.approx(-4.1) and (head[~gives_way] > -4.1).all()
    assert share[~gives_way] == pytest.approx(1)

    # The salt fills the pond's true volume at first, and only the well takes any away.
    salt = 0.2 * (POND_VOLUME + POND_AREA * level[0])
    assert history["mass"] + history["sinks"] == pytest.approx(salt, rel=1e-6)
    pumped = history["concentration.well.farm"][-1] * history["water.well.farm"][-1]
    assert history["well.farm"][-1] == pytest.approx(pumped, rel=1e-6) and pumped > 0
