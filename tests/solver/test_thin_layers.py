"""Layers that dip through the cells keep their resistance or their flow, and waves their means."""

import numpy as np
import pytest
from scipy.special import i0
from support import long, run_many

#: The conductivities of a barrier and of a fracture, in a host of 1. The host then changes the
#: flow by 0.1 % or less.
BARRIER, FRACTURE = 1e-7, 1e6
#: A site is 100 wide and high. A layer is so thick along the last axis, and has this dip.
THICK, DIP = 2.5, 0.3
ON_THE_MAP = (512000, 5400000)
KEYS = ["conductivity", "diffusion", "drag"]


def in_layer(x, y, z=None):
    """Whether a point is in the layer, as text or for arrays. In 3D it dips along y too."""
    if isinstance(x, str):
        height = f"{y} - {DIP} * {x}" if z is None else f"{z} - {DIP} * {x} + 0.1 * {y}"
        return f"abs({height} - 36.2) < {THICK / 2}"
    return abs((y - DIP * x if z is None else z - DIP * x + 0.1 * y) - 36.2) < THICK / 2


def pixels(folder, values, origin=(0, 0, 0)):
    """Saves a raster of the site, and gives its TOML."""
    np.save(path := folder / f"{len(list(folder.glob('*.npy')))}.npy", values)
    extent = [[origin[i] + side for i in range(values.ndim)] for side in (0, 100)]
    layers = ', first_layer = "bottom"' * (values.ndim == 3)
    return f'{{ file = "{path}", extent = {extent}, first_row = "bottom"{layers} }}'


def centres(*counts):
    """The coordinates of the pixels' centres, which broadcast to the shape of a raster."""
    axes = [(np.arange(count) + 0.5) * 100 / count for count in counts]
    return np.meshgrid(*axes[::-1], indexing="ij", sparse=True)[::-1]


def site(key, value, is_across, shape="quadrilateral", cells=(10, 10), origin=(0, 0, 0)):
    """A case whose pressure or concentration drops by 1: downward if `is_across`, else along x."""
    box = [[origin[i] + side for i in range(len(cells))] for side in (0, 100)]
    high, low = ("top", "bottom") if is_across else ("left", "right")
    held = "fixed_concentration" if key == "diffusion" else "pressure"
    model = {
        "conductivity": 'model = "darcy"',
        "diffusion": 'model = "darcy", conductivity = 1',
        "drag": 'model = "brinkman", viscosity = 1e-11',
    }[key]
    return f"""
    mesh = {{ {"box" if len(cells) == 3 else "rectangle"} = {box}, cells = {list(cells)}, \
shape = "{shape}" }}
    boundary = {{ {high}.{held} = 1, {low}.{held} = 0 }}
    region.ground = {{ where = 1, {model}, {key} = {value} }}
    {"transport.steady = true" * (key == "diffusion")}
    """


def slab(folder, key, form, inside, shape, cells=(10, 10), origin=(0, 0, 0)):
    """The case of a plane layer of conductivity `inside`, and its flow in closed form.

    The flow goes across a barrier, and along a fracture.
    """
    dim = len(cells)
    value = 1 / inside if key == "drag" else inside
    if form == "raster":
        grid = centres(200, 200) if dim == 2 else centres(20, 12, 160)
        given = pixels(folder, np.where(in_layer(*grid), value, 1.0), origin)
    else:
        names = (f"({name} - {at})" for name, at in zip("xyz"[:dim], origin, strict=False))
        given = f'"where({in_layer(*names)}, {value}, 1)"'
    y_dip_squared = 0.01 if dim == 3 else 0
    normal_squared = 1 + DIP**2 + y_dip_squared
    across = inside * normal_squared * 100 / THICK
    along = inside * THICK / 100 * (1 + y_dip_squared) / normal_squared
    flow = (across if inside < 1 else along) * 100 ** (dim - 2)
    return site(key, given, inside < 1, shape, cells, origin), flow


def throughflow(summary):
    """The rate at which solute, or else water, passes through the site."""
    if "transport" in summary:
        return summary["transport"]["budget"]["outflow"]
    return max(summary["flow"]["boundary_flux"].values())


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("inside", [BARRIER, FRACTURE])
@pytest.mark.parametrize(("form", "tolerance"), [("expression", 2e-3), ("raster", 2e-2)])
@pytest.mark.parametrize("key", KEYS)
def test_a_dipping_layer_keeps_its_resistance_or_its_flow(
    solve, tmp_path, key, form, tolerance, inside, shape
):
    case, flow = slab(tmp_path, key, form, inside, shape)
    assert throughflow(solve(case).summary) == pytest.approx(flow, rel=tolerance)


@pytest.mark.parametrize("shape", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize("inside", [BARRIER, FRACTURE])
@pytest.mark.parametrize("form", ["expression", long("raster")])
@pytest.mark.parametrize("key", ["conductivity", long("diffusion"), long("drag")])
def test_a_dipping_layer_in_3d(solve, tmp_path, key, form, inside, shape):
    case, flow = slab(tmp_path, key, form, inside, shape, (3, 2, 6))
    assert throughflow(solve(case).summary) == pytest.approx(flow, rel=0.02)


@pytest.mark.parametrize("inside", [BARRIER, FRACTURE])
def test_a_dipping_layer_at_degree_2(solve, tmp_path, inside):
    case, flow = slab(tmp_path, "conductivity", "raster", inside, "triangle")
    assert throughflow(solve(case, "discretization.degree=2").summary) == pytest.approx(
        flow, rel=0.02
    )


@pytest.mark.parametrize("inside", [BARRIER, FRACTURE])
def test_a_layer_in_a_noisy_raster(solve, tmp_path, inside):
    noise = np.exp(np.random.default_rng(1).normal(size=(200, 200)))
    values = pixels(tmp_path, np.where(in_layer(*centres(200, 200)), inside, noise))
    _, flow = slab(tmp_path, "conductivity", "expression", inside, "triangle")
    found = throughflow(solve(site("conductivity", values, inside < 1)).summary)
    assert found == pytest.approx(flow, rel=0.02)


@pytest.mark.parametrize("form", ["expression", "raster"])
@pytest.mark.parametrize(
    ("inside", "flow"), [(BARRIER, BARRIER * 125 / 2), (FRACTURE, FRACTURE * 2 / 125)]
)
def test_a_layer_may_bend_sharply(solve, tmp_path, form, inside, flow):
    """Both limbs have a slope of 1/2."""
    value = f'"where(abs(y - 33 - abs(x - 48) / 2) < 1, {inside}, 1)"'
    if form == "raster":
        x, y = centres(300, 300)
        value = pixels(tmp_path, np.where(abs(y - 33 - abs(x - 48) / 2) < 1, inside, 1.0))
    found = throughflow(solve(site("conductivity", value, inside < 1, cells=(20, 20))).summary)
    assert found == pytest.approx(flow, rel=0.03)


@pytest.mark.parametrize("form", ["expression", "raster"])
def test_fractures_that_cross_are_joined(solve, tmp_path, form):
    """Each ends beyond the crossing, so the water takes half of one and half of the other."""
    first, second = "(abs(y - 51 - (x - 48) / 2) < 0.5)", "(abs(y - 51 + (x - 48) / 2) < 0.5)"
    both = f"{first} * (x < 70) + {second} * (x > 30) > 0"
    value = f'"where({both}, {FRACTURE}, 1)"'
    if form == "raster":
        x, y = centres(500, 500)
        first, second = abs(y - 51 - (x - 48) / 2) < 0.5, abs(y - 51 + (x - 48) / 2) < 0.5
        value = pixels(tmp_path, np.where(first & (x < 70) | second & (x > 30), FRACTURE, 1.0))
    found = throughflow(solve(site("conductivity", value, False, cells=(25, 25))).summary)
    assert found == pytest.approx(FRACTURE / 125, rel=0.04)


def test_a_fracture_along_an_axis_keeps_its_flow_among_triangles(solve):
    case = site("conductivity", f'"where(43 < y < 43.01, {FRACTURE}, 1)"', False, "triangle")
    assert throughflow(solve(case).summary) == pytest.approx(1 + FRACTURE * 1e-4, rel=1e-3)


def test_an_open_slit_in_a_drag_conducts_by_the_cubic_law(solve):
    case = site("drag", '"where(abs(y - 36.2 - 0.3 * x) < 0.05, 0, 1e-2)"', False)
    width, length = 0.1 / 1.09**0.5, 100 * 1.09**0.5
    flow = width**3 / 12e-11 / length + 100
    assert throughflow(solve(case).summary) == pytest.approx(flow, rel=0.02)


def test_nothing_diffuses_through_a_dipping_liner_that_is_shut(solve):
    case = site("diffusion", f'"where({in_layer("x", "y")}, 0, 1)"', True)
    assert abs(throughflow(solve(case).summary)) < 1e-9


@pytest.mark.long
def test_a_dipping_layer_with_smooth_sides_keeps_its_resistance(solve):
    value = '"1 / (1 + 1e7 * exp(-((y - 36.2 - 0.3 * x) / 0.1)**2))"'
    found = throughflow(solve(site("conductivity", value, True, cells=(2, 4))).summary)
    assert found == pytest.approx(109 / (1e6 * np.pi**0.5), rel=2e-3)


def test_a_field_of_lenses_keeps_the_geometric_mean_of_its_bounds(solve, tmp_path):
    """Cardwell and Parsons's tensors, given as pixels that fit the cells, give the same flow."""
    fine = np.where(np.random.default_rng(2).random((40, 40)) < 0.3, 1e-3, 1.0)
    fine = fine.repeat(2, axis=0).repeat(2, axis=1)
    blocks, means = fine.reshape(10, 8, 10, 8).transpose(0, 2, 1, 3), []
    for k in (blocks, blocks.swapaxes(2, 3)):
        lower, upper = (1 / (1 / k).mean(3)).mean(2), 1 / (1 / k.mean(2)).mean(2)
        means.append(pixels(tmp_path, np.sqrt(lower * upper)))
    values = pixels(tmp_path, fine), "[[{}, 0], [0, {}]]".format(*means)
    found, expected = (throughflow(solve(site("conductivity", v, False)).summary) for v in values)
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.long
def test_layers_on_the_map_and_on_two_ranks(solve, write, tmp_path):
    kinds = [(key, "raster", inside) for key in KEYS for inside in (BARRIER, FRACTURE)]
    kinds.append(("conductivity", "expression", FRACTURE))
    cases = [slab(tmp_path, *kind, "triangle", origin=ON_THE_MAP) for kind in kinds]
    wave = site("conductivity", '"2 + sin(1000 * (x + y))"', True, cells=(2, 2))
    texts = [*(case for case, _ in cases), wave]
    jobs = [(write(text, f"{i}.toml"), []) for i, text in enumerate(texts)]
    *found, with_wave = map(throughflow, run_many(tmp_path, jobs, 2))
    assert found == pytest.approx([flow for _, flow in cases], rel=0.02)
    assert with_wave == pytest.approx(throughflow(solve(wave).summary), rel=1e-9)


#: A wave of mean zero, the mean of its square, the numbers of cells, and their shape.
WAVES = [
    ("cos(200 * pi * x)", 0.5, (4, 3), "quadrilateral"),
    ("cos(0.2 * pi * x)", 0.5, (4, 3), "triangle"),
    ("(1 - 2 * (x % 0.001 < 0.0005))", 1, (4, 3), "quadrilateral"),
    long("cos(20 * pi * x) * cos(20 * pi * y)", 0.25, (4, 3), "triangle"),
    long("cos(20 * pi * (x + y + z))", 0.5, (2, 2, 2), "hexahedron"),
]


@pytest.mark.parametrize(("wave", "mean_square", "cells", "shape"), WAVES)
def test_short_waves_keep_their_integrals(solve, wave, mean_square, cells, shape):
    summary = solve(
        site("conductivity", 1, False, shape, cells),
        f'region.ground.source="1e-6 * (1 + {wave})"',
        f'region.ground.porosity="0.25 + 0.2 * {wave}"',
        f'transport.initial="1 + {wave}"',
        "time={ end = 1, step = 1 }",
    ).summary
    volume, mass = 100 ** len(cells), summary["transport"]["budget"]["initial"]
    assert sum(summary["flow"]["boundary_flux"].values()) == pytest.approx(1e-6 * volume, rel=5e-3)
    assert mass == pytest.approx((0.25 + 0.2 * mean_square) * volume, rel=5e-3)


@pytest.mark.parametrize("shape", ["quadrilateral", long("triangle")])
@pytest.mark.parametrize(("is_across", "power"), [(True, 1), (False, -1)])
def test_short_waves_of_conductivity_are_layers(solve, shape, is_across, power):
    """They stand upright, so they are in parallel for the flow from top to bottom."""
    case = site("conductivity", '"exp(3 * cos(200 * pi * x))"', is_across, shape, (2, 2))
    assert throughflow(solve(case).summary) == pytest.approx(i0(3) ** power, rel=5e-3)
