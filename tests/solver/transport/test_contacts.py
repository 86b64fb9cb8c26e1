"""Solute at contacts between unlike materials."""

import math

import pytest
from support import CASES, assert_same_results, frames_of, history_of, orders, run_many

from brinkflow.solver.transport import operators

LAYERS = """
mesh = { rectangle = [[5e5, 0], [500040, 2]], cells = [20, 2] }
boundary = { left = { pressure = 1, concentration = 1 }, right.pressure = 0 }
time.end = 1e7
output.times = []
region.all = { where = 1, model = "darcy", porosity = 0.25 }
"""
RASTER = '{ file = "layers.csv", extent = [[5e5, 0], [500040, 2]], first_row = "top" }'


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("field", [RASTER, '"where(y < 1, 1e-4, 1e-16)"'], ids=["raster", "where"])
@pytest.mark.parametrize(("degree", "limiter"), [(1, "true"), (2, "false")])
def test_a_jump_in_a_field_is_a_contact(solve, write, field, shape, degree, limiter):
    write("1e-16,1e-16\n1e-4,1e-4\n", "layers.csv")
    sets = (
        f"mesh.shape={shape}",
        f"discretization.degree={degree}",
        f"transport.limiter={limiter}",
    )
    summary = solve(LAYERS, f"region.all.conductivity={field}", "time.step=2.5e5", *sets).summary
    assert summary["transport"]["mass"] == pytest.approx(10, rel=1e-3)
    assert summary["transport"]["centroid"][1] == pytest.approx(0.5, abs=1e-4)
    assert summary["transport"]["budget"]["error"] < 1e-10


def test_the_paper_variant_has_no_contacts(solve):
    sets = ('region.all.conductivity="where(y < 1, 1e-4, 1e-16)"', "discretization.variant=paper")
    assert solve(LAYERS, *sets, "time.step=2.5e5").summary["transport"]["mass"] > 10.5


TWO = """
mesh = { rectangle = [[-1, 0], [1, 0.1]], cells = [80, 1] }
region.a = { where = "x < 0", model = "darcy", conductivity = 1, porosity = 0.5, diffusion = 0.02 }
region.b = { where = "x > 0", model = "darcy", conductivity = 1, porosity = 0.2, diffusion = 1e-3 }
transport.initial = "x < 0"
time.end = 1
probes = { a = [-0.11, 0.05], contact = [0, 0.05], b = [0.06, 0.05] }
"""


def test_diffusion_crosses_a_contact(solve):
    """Two half-spaces meet at a concentration that their sqrt(φK) sets."""
    result = solve(TWO, "discretization.degree=2")
    level = 0.1 / (0.1 + math.sqrt(2e-4))
    a = level + (1 - level) * math.erf(0.11 / math.sqrt(4 * 0.04))
    b = level * math.erfc(0.06 / math.sqrt(4 * 0.005))
    found = [probe["concentration"] for probe in result.summary["probes"].values()]
    assert found == pytest.approx([a, level, b], abs=2e-4)


def test_a_contact_passes_nothing_without_diffusion_on_one_side(solve):
    history = history_of(solve(TWO, "region.b.diffusion=0").output)
    assert history["probe.a"] == pytest.approx(1) and abs(history["probe.b"]).max() < 1e-12


def test_the_first_frame_has_the_flux_across_a_contact(solve):
    sets = ('transport.initial="where(x < 0, x, 20 * x)"', "time={end=1, step=1}")
    first = frames_of(solve(TWO, *sets).output)[0]
    assert first["diffusive_flux"][:, 0] == pytest.approx(-0.02, rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("diffusion", [1, 0.01, 0])
def test_cutting_every_edge_keeps_the_order(solve, figure, monkeypatch, degree, diffusion):
    case = f"""
        mesh = {{ rectangle = [[0, 0], [1, 1]], cells = [4, 4], shape = "triangle" }}
        discretization.degree = {degree}
        region.all = {{ where = 1, model = "darcy", conductivity = 1, diffusion = {diffusion} }}
        boundary.all = {{ where = 1, velocity = [1, 0.4], fixed_concentration = "exact" }}
        transport.exact = "(1 + t) * (2 + sin(3 * x + 2 * y))"
        time = {{ end = 0.5, step = 0.125 }}
        output.times = []
    """

    def error(level):
        summary = solve(case, f"mesh.refine={level}", "transport.limiter=false").summary
        assert summary["transport"]["budget"]["error"] < 1e-10
        return summary["errors"]["transport"]["concentration"]

    whole = error(2)
    monkeypatch.setattr(operators, "find_contacts", lambda _, sampler: sampler.mesh.boundary < 0)
    errors = [error(1), error(2)]
    assert figure("order", round(orders(errors)[0], 2), degree + 1) > degree + 0.85
    assert figure("error over that uncut", errors[1] / whole) < 1.3 and errors[1] != whole


@pytest.mark.long
def test_ranks_agree_where_the_partition_follows_contacts(tmp_path):
    sets = ("region.ground.conductivity={random='log-uniform', min=1e-9, max=1, seed=3}",)
    sets += ("region.ground.source=0", "region.ground.dispersivity=[0, 0]", "time.end=0.5")
    for ranks in (1, 2):
        [summary] = run_many(tmp_path, [(CASES / "site.toml", sets)], ranks)
        assert summary["transport"]["budget"]["error"] < 1e-10
        assert -1e-10 < summary["transport"]["min"] < summary["transport"]["max"] < 1 + 1e-10
    assert_same_results(tmp_path / "jobs-1-0", tmp_path / "jobs-2-0")


def test_a_restart_keeps_the_mass_when_a_contact_goes(solve):
    before = solve(LAYERS, 'region.all.conductivity="where(y < 1, 1e-4, 1e-16)"', "time.step=1e6")
    sets = ("region.all.conductivity=1e-4", "time={end=3e7, step=1e6}")
    after = solve(LAYERS, *sets, restart=True).summary["transport"]
    assert before.summary["transport"]["mass"] < 10.1 and after["budget"]["error"] < 1e-10
    assert after["mass"] == pytest.approx(20, rel=1e-3)
