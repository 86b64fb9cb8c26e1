"""Small sites at degree 2, with a lake that has no bed, and with much diffusion in flat cells."""

import sys

import pytest
from site_cases import layers, site_case
from support import ROOT

from brinkflow import Boundary, Lake, Simulation

sys.path.insert(0, str(ROOT / "benchmarks"))
from layers import SOLUTE, write_site


@pytest.mark.parametrize("diffusion", [1e-4, 1e-2])
def test_each_layers_budget_closes_under_much_diffusion(solve, tmp_path, diffusion):
    """The cells are 300 times wider than thick."""
    case = write_site(tmp_path, n=4, layers=4, decades=2)
    sets = [f"region.layer{k}.diffusion={diffusion}" for k in range(4)]
    budgets = solve(case, *SOLUTE, *sets).summary["transport"]["region_budget"]
    assert max(each["error"] for each in budgets.values()) < 1e-10


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.long)])
def test_a_lake_without_a_bed_seeps_through_layers_that_pinch_out(degree):
    """The lake covers the site, and loses its rain through 16 m of ground."""
    lake = Lake(shore=[[-9, -9], [2e3, 2e3]], level=20, depth=4, size=1000)
    case = site_case(size=1000, layers=layers(a="20 - x / 100", b=0), lake={"pond": lake})
    case.discretization.degree = degree
    case.boundary = {
        "pond_surface": Boundary(free_surface=True, recharge=0.05),
        "base": Boundary(head=19),
    }
    flow = Simulation(case).solve().summary["flow"]
    assert flow["level"]["pond_surface"] == pytest.approx(19 + 0.05 * 16, rel=1e-7)
