"""Unconfined ground against closed forms, and the solutes that follow its water table."""

import numpy as np
import pytest
from support import CASES, assert_ranks_and_restarts_agree, brinkflow_command, long, run_many

DAM, STRIP, MOUND, SLOPE, EMPTIED = (
    CASES / "levels" / f"{name}.toml" for name in ("dam", "strip", "mound", "slope", "emptied")
)
BANK = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [60, 12]], cells = [4, 3] }
boundary.left.head = "where(t < 2e5, 11, 3)"
boundary.top = { recharge = "2e-6 * (t > 1e5)", seepage = true }
time = { end = 4e5, step = 5e4 }
output.times = [2e5]
probes.middle = [30, 2]
[region.sand]
where = 1
model = "darcy"
hydraulic_conductivity = 1e-4
unconfined = true
porosity = 0.3
specific_yield = 0.2
specific_storage = 1e-5
dispersivity = [1, 0.1]
initial_head = "where(x < 30, 2, 7)"
"""


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_a_dam(solve, figure, shape):
    result = solve(DAM, f"mesh.shape={shape}")
    flow = result.summary["flow"]["boundary_flux"]["right"]
    assert figure("flow", flow, 7.5e-5) == pytest.approx(7.5e-5, 5e-3)
    face = result.profiles["face"]
    top = face["y"][face["normal_velocity"] > 1e-3 * 1e-5].max()
    assert abs(figure("seepage face", top, 6.623819) - 6.623819) < 10 / 16
    assert result.summary["probes"]["middle"]["water_table"] == pytest.approx(8.919385, 0.01)


def test_a_dam_in_three_dimensions_at_map_coordinates(solve):
    x, y, z = 512345, 5412345, 1500
    mesh = f"mesh={{box=[[{x}, {y}, {z}], [{x + 5}, {y + 2}, {z + 10}]], cells=[4, 1, 8]}}"
    ditches = f"boundary={{left.head={z + 10}, right.head={z + 5}}}"
    flow = solve(DAM, mesh, ditches, "probes={}").summary["flow"]
    assert flow["boundary_flux"]["right"] == pytest.approx(2 * 7.5e-5, 0.01)


@pytest.mark.parametrize(
    ("sets", "within"),
    [
        ((), 1e-3),
        (("mesh.cells=[20, 5]",), 1e-3),
        (("discretization.degree=2",), 1e-3),
        (("mesh.cells=[20, 3]", "mesh.shape=triangle"), 4e-3),
    ],
)
def test_a_strip_under_rain(solve, figure, sets, within):
    summary = solve(STRIP, *sets).summary
    for name, head in ("divide", 12.32234), ("east", 11.39079):
        found = summary["probes"][name]["water_table"]
        assert figure(name, found, head) == pytest.approx(head, within)
    assert summary["flow"]["boundary_flux"]["top"] == pytest.approx(-1e-5, 1e-9)


@pytest.mark.parametrize("layers", [1, 2])
def test_a_bank_drains_at_its_base(solve, layers):
    """Charny's flow holds without tailwater too, however few layers the seepage face has."""
    sets = f"mesh.cells=[20, {layers}]", "boundary={left={head=12}, right={seepage=true}}"
    flux = solve(STRIP, *sets).summary["flow"]["boundary_flux"]["right"]
    assert flux == pytest.approx(1e-4 * 12**2 / 2000, 0.02)


def test_a_film_on_sloping_bedrock(solve, figure):
    probes = solve(SLOPE).summary["probes"]
    for name, x in ("a", 500), ("b", 550), ("c", 700):
        depth = probes[name]["water_table"] - (100 - x / 10)
        assert figure(name, depth, x / 2500) == pytest.approx(x / 2500, 0.1)


@pytest.mark.parametrize("recombine", ["Recombine Surface{1};", ""])
def test_a_film_holds_the_water_of_its_depth(solve, write, figure, recombine):
    """Its mean depth is 1, over 1000 of bedrock that falls 5 in each cell."""
    script = SLOPE.with_suffix(".geo").read_text().replace("Recombine Surface{1};", recombine)
    script = script.replace("Transfinite Surface{1}", "Transfinite Surface{1} Right")
    result = solve(
        SLOPE,
        f"mesh.file='{write(script, 'slope.geo')}'",
        "boundary={land={recharge=2e-8}, foot={head=2}}",
        "region.soil.porosity=0.25",
        "transport.initial=1",
        "time={end=1, step=1}",
    )
    assert figure("water", result.history["mass"][0], 250) == pytest.approx(250, 0.2)


@pytest.mark.long
def test_flat_layers_whose_initial_heads_differ_by_metres(solve):
    """Both layers drain to the ditch: the lower by its compression, and the upper by its pores."""
    ground = "model='darcy', hydraulic_conductivity=1e-5, unconfined=true, porosity=0.1"
    summary = solve(
        BANK,
        "mesh={rectangle=[[0, 0], [600, 5]], cells=[3, 5]}",
        f"region={{base={{where='y < 1', {ground}, specific_storage=1e-3, initial_head=6}}, "
        f"bed={{where='y > 1', {ground}, initial_head=2.4}}}}",
        "boundary={left={head=1.5}}",
        "output.times=[]",
        "time={end=2e10, tolerance=0.03}",
    ).summary
    lost = 600 * (0.1 * (2.4 - 1.5) + 1e-3 * (6 - 1.5))
    assert summary["flow"]["budget"]["outflow"] == pytest.approx(lost, 0.01)


@pytest.mark.long
def test_a_mound_spreads_over_a_dry_base(solve, figure):
    summary = solve(MOUND).summary
    for name, x in ("top", 0), ("half", 100), ("flank", 150):
        height = 1 - (x / 200) ** 2
        found = summary["probes"][name]["water_table"]
        assert figure(name, found, height) == pytest.approx(height, 0.02)
    assert summary["flow"]["budget"]["error"] < 1e-9


@pytest.mark.long
def test_ground_without_an_initial_head_starts_steady_on_ground_with_one(solve):
    """Rain falls through the cover, whose head is that of the dry top of the sand."""
    cover = "model='darcy', hydraulic_conductivity=1e-5, unconfined=true, porosity=0.3"
    result = solve(
        BANK,
        f"region.cover={{where='y > 8', {cover}}}",
        "region.sand.where='y < 8'",
        "region.sand.initial_head=3",
        "boundary={top={recharge=1e-6, seepage=true}}",
        "probes.cover=[30, 10]",
        "time={end=1e5, step=1e5}",
    )
    assert result.history["head.probe.cover"][0] == pytest.approx(3 + 2 * 1e-6 / 1e-5, 0.01)
    rise = 1e-6 * 1e5 / 0.2
    assert result.summary["probes"]["middle"]["water_table"] == pytest.approx(3 + rise, 0.02)


@pytest.mark.parametrize(
    "layers, shape, within",
    [
        (1, "quadrilateral", 0.02),
        (3, "quadrilateral", 0.02),
        (4, "quadrilateral", 0.02),
        (3, "triangle", 0.05),
    ],
)
def test_rain_begins_on_a_table_at_rest(solve, layers, shape, within):
    case = f"""
    units = {{ length = "m", time = "day" }}
    mesh = {{ rectangle = [[0, 0], [1000, 10]], cells = [10, {layers}], shape = "{shape}" }}
    boundary.top.recharge = "0.002 * (t > 0)"
    time = {{ end = 50, step = 50 }}
    probes.a = [450, 2]
    [region.sand]
    where = 1
    model = "darcy"
    hydraulic_conductivity = 1
    unconfined = true
    porosity = 0.2
    initial_head = 5
    """
    assert solve(case).summary["probes"]["a"]["water_table"] - 5 == pytest.approx(0.5, within)


@pytest.mark.long
def test_a_ditch_is_emptied_at_once(solve, figure):
    budget = solve(EMPTIED).summary["flow"]["budget"]
    lost = 0.66412 * np.sqrt(1e-4 * 0.2 * 2e6)
    assert figure("outflow", budget["outflow"], lost) == pytest.approx(lost, 0.02)


@pytest.mark.parametrize("time", ["{end=4e5, step=5e4}", long("{end=4e5}")])
def test_a_constant_stays_constant_while_cells_fill_and_drain(solve, time):
    constant = [f"boundary.{name}.concentration=2" for name in ("left", "top")]
    sets = f"time={time}", "transport={initial=2, limiter=false}", *constant
    summary = solve(BANK, *sets).summary
    transport = summary["transport"]
    assert [transport["min"], transport["max"]] == pytest.approx([2, 2], 1e-7)
    assert max(transport["budget"]["error"], summary["flow"]["budget"]["error"]) < 1e-9


def test_rain_brings_its_solute_through_dry_ground(solve):
    result = solve(BANK, "boundary.top.concentration=1")
    transport = result.summary["transport"]
    assert transport["budget"]["inflow"] == pytest.approx(2e-6 * 60 * 3e5, 1e-6)
    assert transport["min"] >= 0 and transport["max"] <= 1
    assert transport["budget"]["error"] < 1e-9


@pytest.mark.long
def test_ranks_and_restarts_agree(tmp_path):
    (case := tmp_path / "bank.toml").write_text(BANK)
    assert_ranks_and_restarts_agree(tmp_path, case, ["boundary.top.concentration=1"], 3)
    for key in "specific_yield=0.1", "specific_yield=0.25":
        sets = "boundary.top.concentration=1", "time.end=5e5", f"region.sand.{key}"
        arguments = "run", case, "--output", tmp_path / "whole", "--restart"
        assert "specific_yield" in brinkflow_command(*arguments, sets=sets, status=2).stderr


@pytest.mark.long
def test_steady_flows_on_three_ranks(tmp_path):
    jobs = [(DAM, []), (SLOPE, [])]
    for one, three in zip(*(run_many(tmp_path, jobs, ranks) for ranks in (1, 3)), strict=True):
        assert three["flow"]["boundary_flux"] == pytest.approx(one["flow"]["boundary_flux"], 1e-7)
        for name, probe in one["probes"].items():
            assert three["probes"][name]["water_table"] == pytest.approx(probe["water_table"], 1e-7)
