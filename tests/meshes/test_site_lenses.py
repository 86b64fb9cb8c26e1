"""Lenses and windows that lie between the vertices of a site's plan, against their exact areas."""

import numpy as np
import pytest
from site_cases import CORNER, UTM, Meshed, layers, site_case, write_surface

from brinkflow import Boundary, InputError, Lake, Simulation

IN_DISC = "(x - 430)^2 + (y - 560)^2 < {}^2"


def area_with(meshed, layer):
    columns = meshed.columns
    is_own = columns.region == columns.region_names.index(layer)
    return meshed.areas[np.unique(columns.triangle[is_own])].sum()


@pytest.mark.parametrize("radius", [12, 70])
def test_a_lens_is_meshed(figure, radius):
    stack = layers(sand=10, clay=f"where({IN_DISC.format(radius)}, 8, 10)", gravel=0)
    meshed = Meshed(site_case(layers=stack))
    assert figure("area", area_with(meshed, "clay") / (np.pi * radius**2)) == pytest.approx(1, 0.1)
    assert len(meshed.areas) < 600


def test_a_lens_on_a_vertex_is_not_blown_up():
    """The well's vertex has cells of 125 around it. The lens is only six samples across."""
    stack = layers(sand=10, clay=f"where({IN_DISC.format(8)}, 8, 10)", gravel=0)
    meshed = Meshed(site_case([[430, 560, 5]], layers=stack, size=1000))
    assert area_with(meshed, "clay") == pytest.approx(np.pi * 8**2, rel=0.15)


def test_a_narrow_channel_through_the_clay_is_open_all_along():
    stack = layers(sand=10, clay="where(abs(y - 310 - x / 3) < 15, 10, 8)", gravel=0)
    meshed = Meshed(site_case(layers=stack))
    assert 1e6 - area_with(meshed, "clay") == pytest.approx(30e3, rel=0.2)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_a_window_of_some_pixels_at_map_coordinates(tmp_path, crs):
    def bottom(x, y):
        return np.maximum(8, 14 - np.hypot(x - 430, y - 560) / 10)

    clay = write_surface(tmp_path / "clay.tif", bottom, crs, pixels=100, reach=(-50, 1050))
    stack = layers(sand=10, clay=clay, gravel=0)
    meshed = Meshed(site_case(outline=[CORNER, CORNER + 1000], crs=UTM, layers=stack))
    assert 1e6 - area_with(meshed, "clay") == pytest.approx(np.pi * 40**2, rel=0.1)


def test_a_deep_hole_in_a_lake_cuts_through_its_lining():
    lake = Lake(
        shore=[[100, 100], [900, 900]], level=20, depth=f"where({IN_DISC.format(20)}, 9, 3)"
    )
    meshed = Meshed(site_case(layers=layers(clay=15, sand=0), lake={"a": lake}))
    assert ("sand", "a") in meshed.touching()


def test_water_falls_through_a_window(figure):
    """It can only fall, so it passes the window and nothing else."""
    stack = layers(sand=10, clay=f"where({IN_DISC.format(40)}, 10, 8)", gravel=0)
    case = site_case(layers=stack, size=500)
    for name, conductivity in (("sand", 1), ("clay", 1e-8), ("gravel", 1)):
        case.region[name].hydraulic_conductivity = [conductivity / 1e5] * 2 + [conductivity]
    case.boundary = {"land": Boundary(head=21), "base": Boundary(head=20)}
    flux = Simulation(case).solve().summary["flow"]["boundary_flux"]["base"]
    assert figure("flux", flux / (np.pi * 40**2 / 20)) == pytest.approx(1, abs=0.1)


def test_a_layer_that_ends_plainly_and_the_lands_relief_cost_no_cells(caplog):
    plain = len(np.unique(Meshed(site_case()).plan.root))
    rough = "20 + 0.3 * sin(x / 7) * sin(y / 9)"
    for top, bottom in (
        (20, "20 + (x - 500 + 99 * sin(y / 300)) / 50"),
        (rough, "min(20, 12 + x / 60)"),
    ):
        meshed = Meshed(site_case(top=top, layers=layers(soil=bottom, sand=-5)))
        assert len(np.unique(meshed.plan.root)) == plain
        assert ("small relief" in caplog.text) == (top == rough)


def test_a_pit_through_a_cap_of_clay_is_no_small_relief():
    top = f"where({IN_DISC.format(30)}, 16, 20)"
    meshed = Meshed(site_case(top=top, layers=layers(clay=17, sand=0)))
    assert 1e6 - area_with(meshed, "clay") == pytest.approx(np.pi * 30**2, rel=0.1)


def test_too_many_lenses_are_refused():
    stack = layers(sand=10, clay="10.5 + sin(x / 4) * sin(y / 4)", gravel=0)
    with pytest.raises(InputError, match=r"clay.bottom: .* as at \(.* smaller `site.size`"):
        Meshed(site_case(layers=stack))
