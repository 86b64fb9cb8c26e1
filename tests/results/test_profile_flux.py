"""A profile's solute_flux, against the concentration beside it, the history and closed forms."""

import numpy as np
import pytest
from support import CASES, history_of, run_many

from brinkflow.results.tables import read_profiles

COLUMN = CASES / "numerics" / "profile-flux.toml"
SPEED, AREA, FRAMES = 1e-5, 10, 41
SAND = "model='darcy', conductivity=1e-4, porosity=0.25"
HALVES = [
    f"region={{a={{where='x < 50', {SAND}}}, b={{where='x > 50', {SAND}}}}}",
    "profile.down.between=['a', 'b']",
    "profile.up.between=['b', 'a']",
    "profile.in.boundary='left'",
    "output.every=1e5",
]
BOX = "mesh={box=[[0, 0, 0], [100, 10, 1]], cells=[10, 1, 1]}"
CLEAN_OUTLET = "boundary.right.fixed_concentration=0"


def diffusion(value):
    return [f"region.{name}.diffusion={value}" for name in "ab"]


def rates(profile):
    """The flux's integral in each frame."""
    rows = {name: values.reshape(FRAMES, -1) for name, values in profile.items()}
    if "area" in rows:
        return (rows["solute_flux"] * rows["area"]).sum(axis=1)
    return np.trapezoid(rows["solute_flux"], rows["distance"])


def gap_to_history(output):
    """The largest at the outlet, over the full rate."""
    history, outlet = history_of(output), read_profiles(output / "profiles.csv")["out"]
    expected = np.interp(np.unique(outlet["time"]), history["time"], history["boundary.right"])
    return abs(rates(outlet) - expected).max() / (SPEED * AREA)


def check_advected_front(output):
    profiles = read_profiles(output / "profiles.csv")
    for name in ("out", "down"):
        flux, c = profiles[name]["solute_flux"], profiles[name]["concentration"]
        assert flux.min() >= 0
        assert flux == pytest.approx(SPEED * c, abs=1e-10 * SPEED)
    assert rates(profiles["up"]) == pytest.approx(-rates(profiles["down"]), abs=1e-10 * SPEED)
    assert profiles["in"]["solute_flux"] == pytest.approx(-SPEED, rel=1e-10)
    # Of the 400 that enter, each half of the column keeps 125.
    for name, passed in (("down", 275), ("out", 150)):
        assert np.trapezoid(rates(profiles[name]), dx=1e5) == pytest.approx(passed, rel=0.02)
    # The limiter moves the overshoot behind the front into it. That changes the flux by far less
    # than the scheme's own error, which at a sharp front is half of the jump.
    assert gap_to_history(output) < 0.5 / 4


def test_the_flux_is_not_negative_ahead_of_a_front(solve):
    profiles = solve(COLUMN, "profile.axis={from=[0, 5], to=[100, 5]}").profiles
    assert profiles["out"]["solute_flux"].min() == 0
    assert profiles["axis"]["concentration"].min() == 0
    assert np.isnan(profiles["axis"]["solute_flux"]).all()  # a line has no normal


@pytest.mark.parametrize(
    "sets",
    [[], ["discretization.degree=2", "mesh.shape=triangle"], [BOX]],
    ids=["quadrilaterals", "degree 2", "3D"],
)
def test_without_diffusion_the_flux_is_the_reported_concentration_carried(solve, sets):
    check_advected_front(solve(COLUMN, *HALVES, *sets).output)


@pytest.mark.long
def test_the_same_on_two_ranks(tmp_path):
    run_many(tmp_path, [(COLUMN, HALVES)], 2)
    check_advected_front(tmp_path / "jobs-2-0")


def test_the_gap_to_the_history_falls_with_the_mesh_size(solve, figure):
    coarse, fine = (
        gap_to_history(solve(COLUMN, *HALVES, f"mesh.cells=[{n}, 1]").output) for n in (10, 40)
    )
    assert figure("gap", fine, coarse) < coarse / 4


def test_nothing_diffuses_in_from_a_clean_outlet(solve):
    """Its boundary layer is a hundredth of a cell thick. In the end all that enters leaves."""
    result = solve(COLUMN, *HALVES, *diffusion(1e-6), CLEAN_OUTLET)
    outlet, contact = result.profiles["out"], result.profiles["down"]
    assert outlet["solute_flux"].min() >= 0
    assert contact["solute_flux"].min() > -1e-10 * SPEED
    assert rates(outlet)[-1] == pytest.approx(SPEED * AREA, rel=1e-3)
    assert gap_to_history(result.output) < 0.03


def test_a_tilted_tensor_drives_a_flux_across_the_gradient(solve):
    """c = y in cells of 100 by 1, so that -K∇c has the component -K_xy along x."""
    ground = "model='darcy', conductivity=1, diffusion=[[1, 0.9], [0.9, 1]]"
    case = f"""
    mesh = {{ rectangle = [[0, 0], [200, 2]], cells = [2, 2] }}
    region = {{ a = {{ where = "x < 100", {ground} }}, b = {{ where = "x > 100", {ground} }} }}
    boundary.right = {{ fixed_concentration = "y" }}
    boundary.rest = {{ where = "x < 199.9", fixed_concentration = "y" }}
    transport.steady = true
    profile = {{ contact.between = ["a", "b"], side.boundary = "right" }}
    """
    for rows in solve(case).profiles.values():
        assert rows["solute_flux"] == pytest.approx(-0.9, rel=1e-6)


def test_without_the_limiter_the_flux_is_linear_in_the_data(solve):
    def flux(initial, inflow):
        sets = f"transport={{limiter=false, initial={initial}}}", "time.step=1e5"
        data = f"boundary.left.concentration={inflow}"
        return solve(COLUMN, *HALVES, *diffusion(1e-5), *sets, data).profiles["down"]["solute_flux"]

    parts = flux("'x > 50'", 0) + flux(0, 1)
    assert parts == pytest.approx(flux("'x > 50'", 1), abs=1e-10 * SPEED)
