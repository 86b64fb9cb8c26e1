"""What a site's zones take from its land."""

import pytest

from brinkflow import InputError

#: Rain falls on 60,000 m², of which the field is a third.
SITE = """
units = { length = "m", time = "day" }
transport.steady = true
solute = { salt = {}, nitrate = {}, held.mobile = false }
region.sand = { model = "darcy", hydraulic_conductivity = 5, porosity = 0.3, decay.held = 1 }
boundary = { sides.head = 21, land = { recharge = 0.001, concentration = 2 } }

[site]
outline = [[0, 0], [300, 200]]
size = 300
top = 20
layers = [{ name = "sand", bottom = 0 }]
zone.field = { area = [[0, 0], [100, 200]], size = 300 }
"""


@pytest.mark.parametrize(
    ("table", "water", "salt", "nitrate"),
    [
        (None, 20, 40, 40),
        ("{concentration=5}", 20, 100, 100),
        ("{concentration.nitrate=5}", 20, 40, 100),
        ("{recharge=0.002}", 40, 0, 0),
        ("{recharge=0}", 0, 0, 0),
    ],
)
def test_a_zone_has_the_lands_rain_unless_it_has_its_own(solve, table, water, salt, nitrate):
    summary = solve(SITE, *([f"boundary.field={table}"] if table else [])).summary
    flux = summary["flow"]["boundary_flux"]
    assert flux == pytest.approx({"land": -40, "field": -water, "sides": 40 + water})
    found = [summary["solutes"][name]["budget"]["outflow"] for name in ("salt", "nitrate")]
    assert found == pytest.approx([80 + salt, 80 + nitrate])


def test_a_fault_of_the_land_is_reported_under_its_name(solve):
    with pytest.raises(InputError, match=r"boundary\.land\.recharge"):
        solve(SITE, "boundary={field.concentration=1, sides.head=21, land.recharge='rain'}")
