"""The meshes of sites, against their shapes' areas and volumes, and flows in closed form."""

import numpy as np
import pytest
from PIL import Image
from site_cases import CORNER, Meshed, circle, layers, rough_site, site_case
from support import (
    SHARED,
    assert_ranks_and_restarts_agree,
    brinkflow_command,
    long,
    needs_shared,
    summary_of,
)

import brinkflow
from brinkflow import Boundary, Lake, Simulation, Zone

PIT = [[300, 300], [700, 600]]


def test_prisms_stand_in_columns_whose_faces_are_cut_alike():
    stack = layers(a="10 + x / 200", b="y / 500")
    stack[0]["cells"] = 3
    meshed = Meshed(site_case(layers=stack))
    assert meshed.volume == pytest.approx({"a": 7.5e6, "b": 11.5e6})
    assert meshed.upright["sides"] == pytest.approx(4000 * 19)
    cells = meshed.source.cells[np.argsort(meshed.columns.triangle), :6].reshape(-1, 4 * 2, 3)
    assert (np.ptp(cells.argsort(axis=2), axis=1) == 0).all()
    assert (np.ptp(meshed.source.points[cells, :2], axis=1) == 0).all()


def test_cells_are_smaller_at_wells_shores_and_zones():
    lake = Lake(shore=circle(600, 600, 300), level=20, depth=3, size=60)
    zone = Zone(area=[[2300, 300], [2600, 600]], size=40)
    keys = {"outline": [[0, 0], [3000, 3000]], "lake": {"a": lake}, "zone": {"b": zone}}
    plan = Meshed(site_case([[2400, 2400, 5]], size=320, **keys)).plan
    sizes = {(600, 600): 60, (900, 600): 60, (2450, 450): 40, (2400, 2400): 40, (700, 2400): 320}
    for place, size in sizes.items():
        nearest = np.linalg.norm(plan.points - place, axis=1).argmin()
        assert 0.6 < plan.lengths[(plan.edges == nearest).any(axis=1)].mean() / size < 1.4
    assert (plan.points == 2400).all(axis=1).any()


def test_a_pit_has_upright_banks_through_the_layers():
    lake = Lake(shore=PIT, level=18, depth=10, cells=2)
    meshed = Meshed(site_case(layers=layers(cap=15, sand=11, clay=0), lake={"pit": lake}))
    area, rest = 12e4, 88e4
    expected = {"cap": 5 * rest, "sand": 4 * rest, "clay": 11e6 - 3 * area, "pit": 10 * area}
    assert meshed.volume == pytest.approx(expected)
    assert {("cap", "pit"), ("sand", "pit"), ("clay", "pit")} < meshed.touching()
    assert ("cap", "clay") not in meshed.touching()
    assert meshed.upright["land"] == pytest.approx(2 * 1400)


def test_a_bowl_keeps_its_area_and_nears_its_volume_by_refinement():
    depth = "5 * (1 - ((x - 500)^2 + (y - 500)^2) / 300^2)"
    case = site_case(lake={"a": Lake(shore=circle(500, 500, 300, 999), level=20, depth=depth)})
    coarse, fine = Meshed(case), Meshed(case, refine=1)
    assert coarse.in_plan["a_surface"] == pytest.approx(np.pi * 300**2, rel=1e-5)
    errors = [abs(each.volume["a"] / (2.5 * np.pi * 300**2) - 1) for each in (coarse, fine)]
    assert errors[0] < 0.05 and errors[1] < errors[0] / 3
    assert set(fine.source.roots) == set(coarse.source.roots)


def test_a_thin_lining_stays_whole_where_the_depth_goes_to_zero():
    depth = "max(0, 5 * (1 - ((x - 500)^2 + (y - 500)^2) / 250^2))"
    lake = Lake(shore=circle(500, 500, 300), level=20, depth=depth)
    meshed = Meshed(site_case(layers=layers(clay=f"19.95 - {depth}", sand=0), lake={"a": lake}))
    assert meshed.touching() == {("clay", "sand"), ("clay", "a")}
    columns = meshed.columns
    under = (columns.region == 0) & (meshed.plan.owner[columns.triangle] == 0)
    np.testing.assert_allclose((columns.roof - columns.floor)[under], 0.05)


def test_what_is_moved_is_reported(caplog):
    lake = Lake(shore=PIT, level=20, depth=22)
    case = site_case(top="19 + x / 500", layers=layers(a=10, b="x / 50", c=0), lake={"pit": lake})
    meshed = Meshed(case)
    assert "site.layers.b.bottom: it crosses a surface above it, on about 4" in caplog.text
    assert "by up to 10 at (1000, " in caplog.text
    assert "by up to 0.4 at (300, " in caplog.text and "The base is lowered" in caplog.text
    assert meshed.volume["pit"] == pytest.approx(22 * 12e4)
    assert meshed.in_plan["pit_walls"] == pytest.approx(12e4)


def test_the_smaller_of_two_zones_counts_and_a_lake_may_be_cut_by_the_outline():
    zones = {"spill": Zone(area=[[400, 400], [450, 450]]), "field": Zone(area=PIT)}
    sea = Lake(shore=[[650, -500], [5000, 5000]], level=20, depth=4)
    meshed = Meshed(site_case(zone=zones, lake={"sea": sea}))
    areas = [meshed.in_plan[name] for name in ("spill", "field", "sea_surface")]
    assert areas == pytest.approx([2500, 350 * 300 - 2500, 35e4])
    assert meshed.upright["sea_walls"] == pytest.approx(4 * 1700)


@pytest.mark.parametrize("seed", [0, 1, 2, 13, *map(long, range(20, 40))])
def test_rough_sites_have_no_cracks(seed):
    case, outline, lakes = rough_site(seed, *[(1, (0, 0)), (1, CORNER), (1e-3, (0, 0))][seed % 3])
    meshed = Meshed(case)
    in_plan = meshed.in_plan
    assert in_plan["base"] == pytest.approx(outline.area, rel=5e-3)
    assert sum(in_plan.values()) == pytest.approx(2 * in_plan["base"], rel=1e-9)
    for name, lake in zip(("ragged", "plain"), lakes, strict=True):
        assert in_plan[f"{name}_surface"] == pytest.approx(
            lake.intersection(outline).area, rel=1e-2
        )
    # Within the outline, the only upright outer faces are banks above the water.
    assert meshed.upright["plain_walls"] == 0
    [land] = (group.members for group in meshed.source.face_groups if group.name == "land")
    corners = meshed.source.points[np.sort(land, axis=1)[:, 1:]]
    is_bank = (np.diff(corners[..., :2], axis=1) == 0).all(axis=2).any(axis=1)
    assert corners[is_bank, :, 2].min(initial=np.inf) >= min(
        lake.level for lake in case.site.lake.values()
    )


def flow_of(case, **boundaries):
    case.boundary = boundaries
    return Simulation(case).solve().summary["flow"]["boundary_flux"]


def test_a_layer_ends_where_it_should_and_leaves_no_resistance():
    """The water can only fall. So it passes the window in the clay, and nothing else."""
    case = site_case(layers=layers(sand=10, clay="where(x < 570, 8, 12)", gravel=0))
    for name, conductivity in (("sand", 1), ("clay", 1e-6), ("gravel", 1)):
        case.region[name].hydraulic_conductivity = [conductivity / 1e3] * 2 + [conductivity]
    flux = flow_of(case, land=Boundary(head=21), base=Boundary(head=20))
    assert flux["base"] == pytest.approx(430e3 / 20, rel=0.03)


def test_layers_that_pinch_out_carry_an_even_flow_exactly():
    stack = layers(a="25 - x / 50", b="10 + 9 * sin(y / 150)", c=0)
    flux = flow_of(
        site_case(layers=stack, size=400),
        west=Boundary(where="x < 1e-3", head=31),
        east=Boundary(where="x > 999.999", head=30),
    )
    assert flux["east"] == pytest.approx(20, rel=1e-8)


def test_a_bed_resists_in_series_with_the_ground():
    lake = Lake(shore=[[-9, -9], [2e3, 2e3]], level=20, depth=4, size=500, bed_conductance=0.1)
    case = site_case(size=500, lake={"a": lake})
    flux = flow_of(case, a_surface=Boundary(head=20), base=Boundary(head=19))
    assert flux["base"] == pytest.approx(1e6 / (16 + 10), rel=1e-6)


def test_a_simulation_meshes_again_only_if_the_site_changes():
    case = site_case(size=500, outline=[[0, 0], ["length", 1000]], layers=layers(sand="base"))
    case.parameters = {"length": 1000, "base": 0, "K": 1}
    case.region["sand"].hydraulic_conductivity = "K"
    case.boundary = {"land": Boundary(head=21), "base": Boundary(head=20)}
    simulation, meshes = Simulation(case), []
    for given, flux in ({}, 5e4), ({"K": 2}, 1e5), ({"base": 10}, 1e5), ({"length": 600}, 3e4):
        summary = simulation.solve(**given).summary
        assert summary["flow"]["boundary_flux"]["base"] == pytest.approx(flux)
        meshes.append(simulation._setup[0].mesh)
    assert meshes[0] is meshes[1] is not meshes[2]


SMALL = """
units = { length = "m", time = "day" }
region.sand = { model = "darcy", hydraulic_conductivity = 5, porosity = 0.3, diffusion = 1 }
region.clay = { model = "darcy", hydraulic_conductivity = 0.1, porosity = 0.4 }
boundary = { sides.head = 21, "$spill$" = { recharge = 0.01, concentration = 1 } }
probes.middle = [500100, 5300100, 15]

[site]
crs = "EPSG:32632"
outline = [[500000, 5300000], [500300, 5300200]]
size = 200
top = 20
layers = [{ name = "sand", bottom = "(x - 500100) / 20" }, { name = "clay", bottom = 0 }]
zone."$spill$" = { area = [[500000, 5300000], [500100, 5300200]], size = 200 }
"""


def test_check_draws_the_site_even_if_it_then_refuses_it(write, tmp_path):
    write(SMALL)
    sets = ["probes.middle=[0, 0, 0]"]
    done = brinkflow_command("check", "case.toml", sets=sets, cwd=tmp_path, status=2)
    assert "probes.middle" in done.stderr and done.stderr.count("pinches out") == 1
    pixels = np.array(Image.open(tmp_path / "case-site.png").convert("RGB")).astype(int)
    assert (np.ptp(pixels, axis=2) > 10).mean() > 0.01


@pytest.mark.long
def test_check_keeps_a_users_picture_and_refuses_too_many_cells_at_once(write, tmp_path):
    write(SMALL)
    picture = write(b"mine", "case-site.png")
    done = brinkflow_command("check", "case.toml", cwd=tmp_path, ranks=2)
    assert "is kept" in done.stderr and picture.read_bytes() == b"mine"
    assert "coordinates: EPSG:32632" in done.stdout
    for sets in ["site.size=0.1"], ["mesh.refine=9"]:
        done = brinkflow_command("check", "case.toml", sets=sets, cwd=tmp_path, status=2)
        assert "limit" in done.stderr


@pytest.mark.long
def test_ranks_restarts_and_converge(write, tmp_path):
    case = write(SMALL)
    sets = ["time.end=400", "time.step=100", "output.every=200"]
    summary = assert_ranks_and_restarts_agree(tmp_path, case, sets, ranks=2)
    assert summary["transport"]["budget"]["inflow"] == pytest.approx(0.01 * 2e4 * 400)
    brinkflow_command("converge", case, "--levels", 2, "--output", tmp_path / "study")
    coarse, fine = (summary_of(tmp_path / "study" / f"level-{level}") for level in (0, 1))
    assert 7 < fine["mesh"]["cells"] / coarse["mesh"]["cells"] <= 9
    assert fine["flow"]["boundary_flux"]["sides"] == pytest.approx(200)


@needs_shared
def test_pleasant_lake_has_the_area_of_its_shapefile():
    meshed = Meshed(brinkflow.load_case(SHARED / "cases" / "pleasant.toml"))
    assert meshed.in_plan["lake_surface"] == pytest.approx(553_068, rel=1e-3)
    assert meshed.in_plan["base"] == pytest.approx(3000 * 2300)
