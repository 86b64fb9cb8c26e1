"""Bounds, orders, steps and the budget."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES, LAKE, frames_of, history_of, integrate, long, orders

import brinkflow

BOX = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 4] }
region.all = { where = "1", model = "darcy", conductivity = 1 }
"""
STREAM = BOX + "boundary = { left.normal_velocity = -1, right.pressure = 0 }\n"


SIDES = ("left", "right", "bottom", "top")


def assert_bounded(solute, low=0, high=1):
    assert low - 1e-10 < solute["min"] and solute["max"] < high + 1e-10
    assert solute["budget"]["error"] < 1e-10


@pytest.mark.parametrize("step", [long(0.001), 0.05, 0.5])
def test_the_limited_lake(solve, figure, step):
    import ufl

    result = solve(LAKE, f"time.step={step}")
    solute, c = result.summary["transport"], result.concentration
    assert_bounded(solute)
    figure("excess, budget", (max(-solute["min"], solute["max"] - 1), solute["budget"]["error"]))
    sharpness = figure("sharpness", integrate(c * c * ufl.dx) / solute["mass"])
    assert sharpness >= 0.78 or step > 0.05


def test_the_lake_with_default_settings(solve, figure):
    result = solve(LAKE)
    solute, expected = result.summary["transport"], [0.44540, 0.38236]
    assert_bounded(solute)
    assert figure("steps", solute["steps"]) <= 400 and figure("setups", solute["setups"]) <= 10
    assert np.hypot(*np.subtract(figure("centroid", solute["centroid"], expected), expected)) < 5e-4
    times = [frame["time"] for frame in frames_of(result.output)]
    assert 25 < len(times) <= 50 and (times[0], times[-1]) == (0, 6)


@pytest.mark.parametrize(("scheme", "order"), [("sdirk2", 2), ("euler", 1)])
def test_order_in_time(solve, figure, scheme, order):
    """c is linear in space, so all of the error is the time step's."""
    case = STREAM + 'transport.exact = "exp(-t) * (2 + x) + sin(3*t) * y"'
    sets = ("boundary.left.concentration=exact", "time.end=1", f"time.scheme={scheme}")
    runs = [solve(case, *sets, f"time.step={1 / n}").summary for n in (80, 160)]
    [found] = orders([run["errors"]["transport"]["concentration"] for run in runs])
    assert figure("order", round(found, 2), order) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("degree", [1, long(2)])
@pytest.mark.parametrize(("diffusion", "levels"), [(0.01, (3, 4)), long(0, (4, 5))])
def test_the_limiter_keeps_the_order_of_a_smooth_plume(solve, figure, degree, diffusion, levels):
    """Without diffusion the peak stays at the upper bound, and the order sets in later."""
    width = f"(0.02 + {4 * diffusion} * t)"
    sets = (
        f'transport.exact="0.02 / {width} * exp(-((x - 0.4 - t)**2 + (y - 0.5)**2) / {width})"',
        f"discretization.degree={degree}",
        f"region.all.diffusion={diffusion}",
        "region.all.solute_source=0",
        *(f"boundary.{side}.fixed_concentration=exact" for side in SIDES),
        f"time={{end=0.1, step={0.002 / degree**3}}}",
        "output.times=[]",
    )
    runs = [solve(STREAM, *sets, f"mesh.refine={level}").summary for level in levels]
    [order] = orders([run["errors"]["transport"]["concentration"] for run in runs])
    assert figure("order", round(order, 2), degree + 1) > degree + 0.85
    assert_bounded(runs[0]["transport"])


def test_the_order_of_sdirk4(solve, figure):
    """With a source and decay, on cells that exchange nothing."""
    sets = ('transport.exact="exp(-t) + sin(3*t) * y"', "region.all.decay=2", "time.scheme=sdirk4")
    runs = [solve(BOX, *sets, "time.end=1", f"time.step={1 / n}").summary for n in (20, 40)]
    [found] = orders([run["errors"]["transport"]["concentration"] for run in runs])
    assert figure("order", round(found, 2), 4) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("scheme", ["sdirk4", "sdirk2", "euler"])
def test_the_tolerance_bounds_each_step(solve, scheme):
    sets = ("region.all.decay=1", "transport.initial=1", "time.end=100", f"time.scheme={scheme}")
    steps = []
    for tolerance in (1e-3, 1e-5):
        history = history_of(solve(BOX, *sets, f"time.tolerance={tolerance}").output)
        mass, lengths = history["mass"], np.diff(history["time"])
        errors = abs(mass[1:] - mass[:-1] * np.exp(-lengths)) / np.maximum(mass[1:], 1e-4)
        assert errors.max() < 1.2 * tolerance
        assert errors.max() > tolerance / 30 or scheme == "sdirk4"  # whose estimate is an order low
        steps.append(len(lengths))
    assert steps[1] > 3 * steps[0]


def test_a_plume_in_oblique_flow_spreads_by_2_d_t(solve, figure):
    case = """
        mesh = { rectangle = [[0, 0], [10, 10]], cells = [40, 40] }
        discretization.degree = 2
        boundary.all = { where = "1", velocity = [0.3, 0.4] }
        transport.initial = "exp(-((x - 3.5)**2 + (y - 3.5)**2) / (2 * 0.16))"
        time = { end = 2, step = 0.025 }
        output.times = []
        [region.all]
        where = "1"
        model = "darcy"
        conductivity = 1
        porosity = 0.25
        retardation = 2
        diffusion = 0.002
        dispersivity = [0.1, 0.01]
    """
    solute = solve(case).summary["transport"]
    axes = np.array([[0.6, 0.8], [-0.8, 0.6]])
    growth = axes @ solute["covariance"] @ axes.T - 0.16 * np.eye(2)
    expected = 2 * 2 * (0.002 + 0.5 * np.array([0.1, 0.01])) / 0.5
    assert figure("growth", np.diag(growth), expected) == pytest.approx(expected, rel=2e-3)
    assert abs(growth[0, 1]) < 1e-4
    assert solute["centroid"] == pytest.approx([4.7, 5.1], abs=1e-4)


@pytest.mark.parametrize(
    ("pulse", "integral", "accuracy"),
    [
        ("37 < t < 37.01", 0.01, 1e-9),
        ("abs(t - 37) < 1e-4", 2e-4, 1e-8),
        ("mod(t, 30) > 29.99", 0.03, 1e-9),
        ("where(t > 37 and t <= 37.01 and y < 0.5, 2, 0)", 0.01, 1e-9),
        ("exp(-((t - 37) / 1e-3)**2)", 1e-3 * np.pi**0.5, 0.01),
        ("max(0, 1 - abs(t - 37) / 0.05)", 0.05, 0.01),
        ("tanh(1e4 * (t - 37)) - tanh(1e4 * (t - 37.001))", 2e-3, 0.01),
        ("1 / (1 + ((t - 37) / 1e-4)**2)", 1e-4 * np.pi, 0.01),
        ("exp(-((y - 0.3) / 0.1)**2 - ((t - 37 - y / 100) / 0.01)**2)", 1e-3 * np.pi, 0.01),
    ],
)
def test_no_pulse_is_stepped_over(solve, pulse, integral, accuracy):
    solute = solve(STREAM, "time.end=100", f'boundary.left.concentration="{pulse}"').summary[
        "transport"
    ]
    assert solute["budget"]["inflow"] == pytest.approx(integral, rel=accuracy)
    assert solute["steps"] < 500
    assert_bounded(solute, high=2)


def test_a_fixed_step_is_shortened_once_for_each_output_time(solve):
    output = solve(STREAM, "time={end=1, step=0.3}", "output.times=[0.5, 0.5, 0]").output
    assert history_of(output)["time"].tolist() == [0, 0.3, 0.5, 0.8, 1]
    assert [frame["time"] for frame in frames_of(output)] == [0, 0.5, 1]


def test_sources_and_decay_open_the_bounds(solve):
    sets = ("transport.initial=1", "time={end=2, step=0.01}", "region.all.retardation=2")
    rising = solve(BOX, *sets, "region.all.solute_source=3", "region.all.porosity=0.5")
    assert rising.summary["transport"]["max"] == pytest.approx(4, rel=1e-12)
    assert rising.summary["transport"]["budget"]["sources"] == pytest.approx(3, rel=1e-12)
    falling = solve(BOX, *sets, "region.all.decay=0.5").summary["transport"]
    assert falling["min"] == pytest.approx(np.exp(-1), rel=1e-5)
    assert falling["budget"]["decayed"] == pytest.approx(2 - 2 * np.exp(-1), rel=1e-5)


def test_bounds_are_those_of_the_data_and_not_zero(solve):
    sets = ('transport.initial="2 + (x > 0.3)"', "boundary.left.concentration=2.5")
    assert_bounded(solve(STREAM, *sets, "time={end=1, step=0.1}").summary["transport"], 2, 3)


def test_diffusion_through_fixed_ends_is_inflow_and_outflow(solve):
    ends = ("boundary.left.fixed_concentration=1", "boundary.right.fixed_concentration=0")
    sets = ('transport.initial="1 - x"', "region.all.diffusion=0.2", "time={end=3, step=1}")
    result = solve(BOX, *ends, *sets)
    budget, history = result.summary["transport"]["budget"], history_of(result.output)
    assert (budget["inflow"], budget["outflow"]) == pytest.approx((0.6, 0.6), rel=1e-7)
    assert history["boundary.right"] == pytest.approx(0.2, rel=1e-6)
    assert frames_of(result.output)[-1]["diffusive_flux"][:, 0] == pytest.approx(0.2, rel=1e-6)


def test_rates_in_the_history_add_up_to_the_budget(solve):
    history = history_of(solve(CASES / "site.toml", "time.scheme=euler", "time.step=0.02").output)

    def total(*names):
        return np.diff(history["time"]) @ sum(history[name][1:] for name in names)

    net = history["outflow"][-1] - history["inflow"][-1]
    assert total("boundary.given", "boundary.open") == pytest.approx(net, rel=1e-9)
    assert history["well.in"][1:] == pytest.approx(-0.05 * (1 + np.sin(3 * history["time"][1:])))
    assert 0 < total("well.out") < history["sinks"][-1]


def test_dispersion_keeps_the_order(solve):
    """Without an exact velocity, the source is derived with the computed one."""
    case = STREAM + 'transport.exact = "(1 + t) * cos(pi*x) * cos(pi*y)"'
    sets = ("region.all.dispersivity=[0.3, 0.05]", "boundary.left.concentration=exact")
    runs = [solve(case, *sets, "time={end=0.2, step=0.1}", f"mesh.refine={n}") for n in (1, 2)]
    assert orders([run.summary["errors"]["transport"]["concentration"] for run in runs]) > 1.9


def test_an_inexact_solve_is_an_error(solve):
    options = "solver.petsc={transport_ksp_type='preonly', transport_pc_type='jacobi'}"
    with pytest.raises(brinkflow.BrinkflowError, match="transport solve is not accurate"):
        solve(CASES / "site.toml", options, "time.step=0.1")


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    degree=st.integers(1, 4),
    step=st.sampled_from([0.01, 1, 1e3]),
    scheme=st.sampled_from(["euler", "sdirk2", "sdirk4"]),
    constant=st.booleans(),
)
def test_conservation_on_random_meshes_and_materials(
    solve, write, seed, degree, step, scheme, constant
):
    from meshfiles import jittered

    write(jittered(np.random.default_rng(seed)), "random.msh")

    def field(low, high):
        return f'{{ random = "log-uniform", min = {low}, max = {high}, seed = {seed + 1} }}'

    summary = solve(f"""
        mesh.file = "random.msh"
        discretization.degree = {degree}
        interface.beavers_joseph = 0.5
        boundary.in = {{ where = "x < 1e-9", velocity = ["1 + y", 0], concentration = 1 }}
        boundary.out = {{ where = "x > 1 - 1e-9", pressure = "y", concentration = 1 }}
        well.pump = {{ at = [0.5, 0.5], rate = -0.4 }}
        transport.initial = "{1 if constant else "x + y < 0.9"}"
        time = {{ end = {3 * step}, step = {step}, scheme = "{scheme}" }}
        transport.limiter = {str(not constant).lower()}
        [region.1]
        model = "brinkman"
        viscosity = {field(1e-6, 1)}
        drag = {field(0.1, 100)}
        [region.2]
        model = "darcy"
        conductivity = {field(1e-5, 10)}
        porosity = {field(0.01, 1)}
        dispersivity = [{field(1e-4, 0.1)}, 1e-4]
        source = "x - y"
        source_concentration = 1
    """).summary
    assert summary["flow"]["imbalance"] < 1e-11
    assert_bounded(summary["transport"], low=int(constant))
