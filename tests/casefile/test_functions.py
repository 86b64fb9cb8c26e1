"""Values given as Python functions: traced into expressions, or else sampled."""

import math
import os
import sys
from functools import partial

import numpy as np
import pytest
from support import execute, launcher

import brinkflow
from brinkflow import Boundary, Case, Exact, InputError, Mesh, Region, Time, Transport, Well
from brinkflow.casefile.cache import ReadCache
from brinkflow.casefile.resolve import resolve
from brinkflow.core.expressions.sampled import sampled_in
from brinkflow.results.rerun import Origin


def opaque(function):
    """The same function, in a form that cannot be traced."""
    return lambda x: function(np.array(x, float))


def opaque_in_time(function):
    return lambda x, t: function(np.array(x, float), float(t))


def column(time=None, left=None, **keys):
    """Ground of 4 x 1, with a drop in pressure of 4 along it."""
    ground = {"where": 1, "model": "darcy", "conductivity": 1} | keys
    return Case(
        mesh=Mesh(rectangle=[[0, 0], [4, 1]], cells=[8, 2]),
        region={"ground": Region(**ground)},
        boundary={"left": left or Boundary(pressure=4), "right": Boundary(pressure=0)},
        time=time,
    )


@pytest.fixture
def run(tmp_path):
    return lambda case, **options: brinkflow.run(case, tmp_path / "out", quiet=True, **options)


def masked(x):
    values = np.ones_like(x[0])
    values[x[0] > 1] = 2 * x[1][x[0] > 1]
    values += 1
    return values


def staged(x, t):
    if t < 1:
        return np.zeros(x.shape[1])
    return np.full(x.shape[1], max(t, 2)) * x[0] if t < 3 else x[1]


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda x: 2.0, "2"),
        (lambda x: np.sin(x[0]) ** 2 / np.hypot(x[1], 1) + x[2], "sin(x)**2 / hypot(y, 1)"),
        (lambda x: np.where((x[0] > 1) & ~(x[1] < 2), 3, 4), "where(x > 1 and not y < 2, 3, 4)"),
        (lambda x: (x[0] > 1) + (x[1] > 1), "x > 1 or y > 1"),
        (lambda x, t: x[0] * ((t > 1) + (t > 2)), "x * ((t > 1) + (t > 2))"),
        (lambda x: np.linalg.norm(x[:2] - np.array([[1], [2]]), axis=0), "hypot(x - 1, y - 2)"),
        (lambda x: np.array([1, 2, 3]) @ x, "x + 2 * y"),
        (lambda x: np.select([x[0] < 1, x[0] < 2], [5, x[1]]), "where(x < 1, 5, (x < 2) * y)"),
        (lambda x, k=3: np.clip(k * x[0], 1, 2), "min(max(3 * x, 1), 2)"),
        (lambda t: np.interp(t, [1, 2, 4], [0, 2, 0]), "max(0, min(2 * t - 2, 4 - t))"),
        (lambda t: float(1 < t < 3), "1 < t < 3"),
        (masked, "where(x > 1, 2 * y, 1) + 1"),
        (staged, "where(t < 1, 0, where(t < 3, max(t, 2) * x, y))"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_traced_function_is_its_expression(function, text):
    found, wanted = (
        resolve(column(Time(end=4), source=each)).regions[0].values["source"]
        for each in (function, text)
    )
    assert not sampled_in(found.components) and found.symbols == wanted.symbols
    symbols = dict(zip("xyt", np.random.default_rng(1).uniform(0, 4, (3, 500)), strict=True))
    np.testing.assert_allclose(found.evaluate(symbols), wanted.evaluate(symbols), atol=1e-14)


@pytest.mark.parametrize("wrap", [lambda f: f, opaque], ids=["traced", "sampled"])
def test_smooth_functions_give_what_expressions_give(run, wrap, caplog):
    def lake(where, conductivity, viscosity, velocity, dispersivity, initial):
        return Case(
            mesh=Mesh(rectangle=[[0, 0], [2, 1]], cells=[6, 4]),
            region={
                "water": Region(where=where, model="brinkman", viscosity=viscosity),
                "bed": Region(
                    where="y < 0.5",
                    model="darcy",
                    conductivity=conductivity,
                    dispersivity=dispersivity,
                ),
            },
            boundary={"left": Boundary(velocity=velocity), "bottom": Boundary(pressure=0)},
            transport=Transport(initial=initial),
            time=Time(end=0.2, step=0.1),
        )

    functions = (
        lambda x: x[1] > 0.5,
        lambda x: [[2 + x[0], 0.1 * x[1]], [0.1 * x[1], 1]],
        lambda x: 1 + x[0] * x[1],
        lambda x: np.stack([x[1] * (1 - x[1]), 0 * x[0]]),
        lambda x: (0.1 + 0.01 * x[0], 0.01),
        lambda x: 2 + np.cos(x[0]),
    )
    tensor = [["2 + x", "0.1 * y"], ["0.1 * y", 1]]
    texts = "y > 0.5", tensor, "1 + x * y", ["y * (1 - y)", 0], ["0.1 + 0.01 * x", 0.01]
    points = np.random.default_rng(1).uniform(0, 1, (50, 2))
    wanted = run(lake(*texts, "2 + cos(x)")).sample(points)
    for name, values in run(lake(*map(wrap, functions))).sample(points).items():
        np.testing.assert_allclose(values, wanted[name], rtol=0, atol=1e-10)
    assert ("is sampled" in caplog.text) == (wrap is opaque)


@pytest.mark.parametrize(("wrap", "error"), [(lambda f: f, 1e-3), (opaque, 0.02)])
def test_a_patch_within_a_cell_keeps_its_integral(run, wrap, error):
    disc = wrap(lambda x: np.where(np.hypot(x[0] - 1.2, x[1] - 0.3) < 0.08, 5.0, 0.0))
    flux = run(column(source=disc)).summary["flow"]["boundary_flux"]
    assert flux["left"] + flux["right"] == pytest.approx(5 * math.pi * 0.08**2, rel=error)


@pytest.mark.parametrize(("wrap", "error"), [(lambda f: f, 1e-9), (opaque, 0.02)])
def test_a_thin_barrier_keeps_its_resistance(run, wrap, error):
    barrier = wrap(lambda x: np.where(abs(x[0] - 1.2) < 0.04, 1e-3, 1.0))
    flux = run(column(conductivity=barrier)).summary["flow"]["boundary_flux"]["right"]
    assert flux == pytest.approx(4 / (3.92 + 0.08 / 1e-3), rel=error)


def test_a_sampled_jump_between_cells_is_exact(run):
    layers = opaque(lambda x: np.array([1.0, 0.01, 2.0, 5.0])[x[0].astype(int).clip(0, 3)])
    flux = run(column(conductivity=layers)).summary["flow"]["boundary_flux"]["right"]
    assert flux == pytest.approx(4 / (1 + 100 + 0.5 + 0.2), rel=1e-10)


def pulse(x, t):
    return np.full(x.shape[1], 3.0 if 0.61 < t < 0.62 else 0.0)


@pytest.mark.parametrize(
    ("function", "step"),
    [
        (pulse, None),
        (pulse, 0.5),
        (opaque_in_time(pulse), None),
        (lambda t: 3.0 * (math.floor(100 * t) == 61), None),
        (lambda t: 3.0 * (math.floor(100 * t) == 61), 0.5),
    ],
)
def test_no_step_passes_over_a_pulse(run, function, step):
    case = column(Time(end=2, step=step), Boundary(pressure=4, concentration=function))
    assert run(case).summary["transport"]["budget"]["inflow"] == pytest.approx(0.03, rel=1e-9)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: -2.0 * (0.3 < t < 0.35),
        lambda x, t: -x[0] * (0.3 < t < 0.35),
        lambda t: -2.0 * (math.floor(20 * t) == 6),
    ],
)
def test_a_wells_rate(run, rate):
    def budget(given):
        case = column(Time(end=1))
        case.transport.initial, case.boundary["left"].concentration = 1, 1
        case.well["pump"] = Well(at=[2, 0.4], rate=given)
        return run(case).summary["transport"]["budget"]

    assert budget(rate)["sinks"] == pytest.approx(2 * 0.05, rel=1e-9)


def test_an_exact_solution_is_differentiated(run):
    exact = Exact(velocity=lambda x: (x[1], x[0]), pressure=lambda x: 2 + 0 * x[0])
    case = column(Time(end=1, step=0.5), exact=exact, diffusion=lambda x: 1 + 0 * x[0])
    case.boundary = {"all": Boundary(where=1, pressure="exact", fixed_concentration="exact")}
    case.transport = Transport(exact=lambda x, t: x[0] + 2 * x[1] + t, limiter=False)
    found = run(case).sample([[1, 0.25]])
    assert found["velocity"][0] == pytest.approx([0.25, 1])
    assert found["concentration"] == pytest.approx([2.5])


def test_three_dimensions_at_map_coordinates(run):
    x0, y0 = 512000, 5.4e6
    for wrap in (lambda f: f, opaque):
        case = column(conductivity=wrap(lambda x: (np.where(x[2] > 1, 3, 1), 1 + 0 * x[0], 2)))
        case.mesh = Mesh(box=[[x0, y0, 0], [x0 + 4, y0 + 1, 2]], cells=[2, 1, 2])
        case.boundary["left"].pressure = wrap(lambda x: x0 + 4 - x[0])
        assert run(case).summary["flow"]["boundary_flux"]["right"] == pytest.approx(4, rel=1e-8)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": lambda x: 1 / 0}, "source: the function raised ZeroDivisionError"),
        ({"source": lambda x: 1 if x[0] > 1 else 0}, "source: the function raised ValueError"),
        ({"where": lambda x: x[5]}, "where: the function raised IndexError"),
        ({"source": lambda x: x[:2]}, r"source: .*shape \(2, \d+\). Return shape \(n,\)"),
        ({"force": lambda x: x[:2].T}, r"force: .*Return shape \(2, n\)"),
        ({"force": opaque(lambda x: x[0])}, r"force: .*Return shape \(2, n\)"),
        ({"source": lambda x: None}, "source: the function returned None"),
        ({"source": lambda x: np.sqrt(3 - x[0])}, r"source: the value is nan at \(x, y\) = \(3"),
        ({"source": opaque(lambda x: np.sqrt(3 - x[0]))}, r"source: the value is nan at \(x, y\)"),
        ({"conductivity": opaque(lambda x: 3 - x[0])}, "conductivity: .*Make it positive"),
        ({"conductivity": lambda x: [[2, x[0]], [0, 2]]}, "conductivity: .*not symmetric"),
        ({"conductivity": lambda x, t: 1 + t}, "conductivity: this value cannot depend on t"),
        ({"source": lambda x, y, t: 1}, "source: the function takes 3 arguments"),
        ({"source": lambda x: x[0] - x[0].mean()}, "source: .*two values for one point"),
        ({"source": lambda x: np.random.rand(x.shape[1])}, "source: .*two values for one point"),
        ({"source": opaque_in_time(pulse)}, "source: fixed steps .*leave out time.step"),
        (
            {"exact": Exact(velocity=[1, 0], pressure=opaque(lambda x: -x[0]))},
            "exact.pressure: .*derivatives.*give an expression",
        ),
    ],
    ids=lambda each: each[:30] if isinstance(each, str) else "",
)
def test_a_bad_function_is_refused(run, keys, message):
    with pytest.raises(InputError, match=f"region.ground.{message}"):
        run(column(Time(end=1, step=0.5), **keys))


def test_two_ranks(tmp_path):
    """A function that fails on one rank alone fails on both."""
    script = """
import brinkflow, numpy as np, pytest
from test_functions import Boundary, Time, column, opaque, opaque_in_time, pulse

def fragile(x, t):
    if (x[0] > 3.9).any() and t > 0.3:
        raise RuntimeError("no data")
    return 0 * x[0]

case = column(Time(end=2), Boundary(pressure=4, concentration=opaque_in_time(pulse)))
case.region["ground"].conductivity = opaque(lambda x: np.where(x[0] < 2, 2, 2 / 3))
budget = brinkflow.run(case, quiet=True).summary["transport"]["budget"]
assert budget["inflow"] == pytest.approx(0.03, rel=1e-9)
for key in ("source", "solute_source"):
    with pytest.raises(brinkflow.InputError, match=f"ground.{key}: .*RuntimeError.*no data"):
        brinkflow.run(column(Time(end=1), **{key: opaque_in_time(fragile)}), quiet=True)
"""
    path = os.pathsep.join([os.environ.get("PYTHONPATH", ""), *sys.path])
    line = [*launcher(2), sys.executable, "-c", script]
    execute(line, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}, timeout=120)


def scaled(factor, table):
    return lambda x: factor * table[0] * x[0]


class Ramp:
    def __init__(self, slope):
        self.slope = slope

    def __call__(self, x):
        return self.slope * x[0]


def test_the_hash_of_a_case_follows_its_functions():
    def hashed(function):
        return Origin.of(column(source=function)).data

    def from_text(text, **names):
        return eval(text, names)

    makers = [
        lambda: scaled(1, np.ones(5000)),
        lambda: scaled(2, np.ones(5000)),
        lambda: scaled(1, np.r_[np.ones(2500), 2, np.ones(2499)]),
        lambda: from_text("lambda x: k * x[0]", k=1),
        lambda: from_text("lambda x: k * x[0]", k=2),
        lambda: from_text("lambda x: k * x[1]", k=2),
        lambda: from_text("lambda x: k + x[1]", k=2),
        lambda: from_text("lambda x: g(x)", g=from_text("lambda x: 1")),
        lambda: from_text("lambda x: g(x)", g=from_text("lambda x: 2")),
        lambda: partial(np.multiply, 2),
        lambda: Ramp(1),
        lambda: Ramp(2),
    ]
    first, second = ([make() for make in makers] for _ in range(2))
    assert list(map(hashed, first)) == list(map(hashed, second))
    assert len(set(map(hashed, first))) == len(makers)
    unknown = from_text("lambda x: next(g)", g=(each for each in range(3)))
    assert hashed(unknown) != hashed(unknown)


def test_a_sampled_function_stays_the_same_until_it_changes():
    table, cache = np.ones(3), ReadCache()
    case = column(source=opaque(scaled(1, table)))
    first, second = (resolve(case, cache=cache).regions for _ in range(2))
    table[0] = 2
    assert first == second != resolve(case, cache=cache).regions
