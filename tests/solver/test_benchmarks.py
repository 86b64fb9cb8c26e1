"""Closed forms and published problems. docs/verification.md names their sources."""

import numpy as np
import pytest
from support import CASES, SHARED, history_of, integrate, long, needs_shared


def test_strip_source(solve, figure):
    history = history_of(solve(CASES / "strip.toml").output)
    for time, expected in (
        (1500, [144.48110, 423.82109, 982.61765, 582.49361, 34.99782, 44.28443]),
        (3000, [178.17550, 600.53638, 995.73412, 899.66706, 501.04848, 98.77706]),
    ):
        found = [history[f"probe.{name}"][history["time"] == time].item() for name in "abcdef"]
        assert figure(f"t = {time}", np.round(found, 1), expected) == pytest.approx(expected, abs=5)


@pytest.mark.parametrize(
    ("retardation", "decay", "places", "fixed", "third_type"),
    [
        (1, 0, (400, 500, 600), (0.824338, 0.457812, 0.127295), (0.794949, 0.417616, 0.108213)),
        (5, 0, (50, 100, 150), (0.917084, 0.548550, 0.141190), (0.862371, 0.455131, 0.100426)),
        (5, 0.002, (20, 50, 100), (0.530903, 0.204798, 0.039305), (0.403093, 0.155018, 0.028853)),
    ],
)
def test_column(solve, figure, retardation, decay, places, fixed, third_type):
    ground = [f"region.sand.retardation={retardation}", f"region.sand.decay={decay}"]
    ground += [f"probes.at{x}=[{x}, 5]" for x in places]
    for inlet, expected in (("fixed_concentration", fixed), ("concentration", third_type)):
        summary = solve(CASES / "column.toml", *ground, f"boundary.left.{inlet}=1").summary
        found = np.array([probe["concentration"] for probe in summary["probes"].values()])
        assert figure(inlet, found.round(4), expected) == pytest.approx(expected, abs=0.005)
        assert summary["transport"]["budget"]["error"] < 1e-10


@pytest.mark.parametrize(("K", "alpha"), [(1e-2, 1), (1e-2, 0.1), (1e-4, 1)])
def test_slip_channel(solve, figure, K, alpha):
    """The ends carry the exact profile: a pressure alone would free their tangential stress."""
    length = K**0.5 / alpha
    slip = length / 2 / (1 + length)
    ends = f'velocity=["where(y > 0, y*(1 - y)/2 + {slip!r}*(1 - y), K)", 0]'
    summary = solve(
        CASES / "slip.toml",
        f"parameters.K={K}",
        f"interface.beavers_joseph={alpha}",
        *(f"boundary.{side}={{{ends}}}" for side in ("left", "right")),
        *(f"region.{name}.force=[0, 0]" for name in ("channel", "bed")),
        f'region.channel.exact={{velocity=["y*(1 - y)/2 + {slip!r}*(1 - y)", 0], pressure="-x"}}',
        'region.bed.exact={velocity=["K", 0], pressure="-x"}',
    ).summary
    middle = figure("u(H/2)", summary["probes"]["middle"]["velocity"][0], 0.125 + slip / 2)
    assert middle == pytest.approx(0.125 + slip / 2, abs=1e-10)
    assert figure("error", max(max(part.values()) for part in summary["errors"].values())) < 1e-10


@pytest.mark.parametrize(
    ("K", "viscosity", "expected"),
    [
        (1, 1, (1.13181116e-01, 2.18652261e-02, 7.57656855e-02)),
        (1e-2, 1, (9.86524718e-03, 3.93422027e-03, 8.00018159e-03)),
        (1e-2, 4, (8.36928768e-03, 2.17817824e-03, 6.05354281e-03)),
        (1e-4, 1, (1.00000000e-04, 9.93262053e-05, 9.80000000e-05)),
    ],
)
def test_brinkman_channel(solve, figure, K, viscosity, expected):
    """With ε∇u for the stress, open ends need no correction to the parallel flow."""
    fluid = (f"region.channel.viscosity={viscosity}", f"region.channel.drag={1 / K}")
    summary = solve(CASES / "channel.toml", *fluid).summary
    found = [probe["velocity"][0] for probe in summary["probes"].values()]
    found.append(summary["flow"]["boundary_flux"]["right"])
    figure("largest relative error", abs(np.array(found) / expected - 1).max())
    assert figure("u(0.5), u(0.05), Q", found, expected) == pytest.approx(expected, rel=1e-3)


def test_cavity(solve, figure):
    import ufl

    result = solve(CASES / "cavity.toml")
    probes = [probe["velocity"] for probe in result.summary["probes"].values()]
    # The stream function at the centre, as the flow through the lower half of the line x = 0.
    x, y = ufl.SpatialCoordinate(result.velocity.function_space.mesh)
    on_line = ufl.conditional(ufl.And(abs(x) < 1e-9, y < 0), 1, 0)
    psi = integrate((on_line * result.velocity[0])("+") * ufl.dS)
    found = [psi, probes[0][0], probes[1][0], probes[2][0], probes[3][1]]
    expected = [-0.11790231118, -0.2051917128, -0.0324436864, -0.1225955546, -0.1788521031]
    assert figure("psi, u, u, u, v", found, expected) == pytest.approx(expected, rel=1e-3)


SPE10 = f"""
mesh = {{ rectangle = [[0, 0], [2500, 50]], cells = [100, 20] }}
[region.rock]
where = "1"
model = "darcy"
[region.rock.conductivity]
file = "{SHARED / "data/spe10/PERM_SPE10MODEL1.INC"}"
column = "PERMX"
shape = [100, 20]
extent = [[0, 0], [2500, 50]]
first_row = "top"
"""


@needs_shared
@pytest.mark.parametrize(
    ("high", "low", "factor", "upper"),
    [("left", "right", 50, 129.48), ("top", "bottom", 0.02, 3.011)],
)
def test_spe10_rises_toward_its_bounds(solve, figure, high, low, factor, upper):
    sides = (f"boundary.{high}.pressure=1", f"boundary.{low}.pressure=0")
    runs = [solve(SPE10, *sides, f"mesh.refine={level}").summary for level in range(3)]
    found = figure("mD", [factor * run["flow"]["boundary_flux"][low] for run in runs], upper)
    assert 0.98 * upper < found[0] < found[1] < found[2] < upper
    if high == "left":
        assert found[1] == pytest.approx(128.65, abs=0.01)


@needs_shared
@pytest.mark.parametrize(
    "time", [long("end = 1e7"), "end = 2e8, step = 1e7", long("end = 1e12, step = 1e11")]
)
def test_a_tracer_through_seven_decades_of_permeability(solve, figure, time):
    raster = f"""file = "{SHARED / "data/spe10/model2_layer85.csv"}", shape = [60, 220], \
extent = [[0, 0], [365.76, 670.56]], first_row = "bottom" """
    summary = solve(f"""
        mesh = {{ rectangle = [[0, 0], [365.76, 670.56]], cells = [60, 220] }}
        boundary.bottom = {{ pressure = 2e7, concentration = 1 }}
        boundary.top.pressure = 1e7
        time = {{ {time} }}
        [region.rock]
        where = "1"
        model = "darcy"
        conductivity = {{ {raster}, column = "kx_mD", scale = 9.869233e-13 }}
        porosity = {{ {raster}, column = "porosity" }}
    """).summary
    solute = summary["transport"]
    assert figure("excess", max(-solute["min"], solute["max"] - 1)) < 1e-10
    assert figure("budget", solute["budget"]["error"]) < 1e-10
    assert figure("imbalance", summary["flow"]["imbalance"]) < 1e-11
    assert figure("steps", solute["steps"]) < 300 and solute["max"] > 0.999
