"""Layered sites drawn at random, each with its closed form."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Site:
    """`fluxes` are those out of two boundaries, and `pressures` those at probes, within `span`."""

    text: str
    fluxes: dict
    pressures: dict
    span: float
    within_limits: bool


def _decades(random, low, high):
    return float(10 ** random.uniform(low, high))


def _settings(random):
    return f"""
    discretization.degree = {random.choice([1, 1, 1, 2])}
    solver.flow = "{random.choice(["direct", "direct", "fieldsplit"])}"
    mesh.shape = "{random.choice(["quadrilateral", "triangle"])}"
    """


def stack(random):
    """Water seeps down through layers of ground and of open water, at one speed.

    The side walls let the water slide, so open water offers no resistance.
    """
    height = 2.0 ** random.integers(-12, 6)
    aspect = _decades(random, -0.5, random.choice([1, 3.3, 4.5]))
    count, rows, columns = random.integers(2, 6), random.integers(1, 4), random.integers(1, 6)
    wet = (np.arange(count) + random.integers(2)) % 2 * (random.random(count) < 0.8) > 0
    viscosity, density = _decades(random, -4, 0), random.uniform(800, 1300)
    gravity = random.choice(["none", "fluid", "force"])
    g = 9.81 * (gravity != "none")
    contrast = _decades(random, 2, 18)  # of an open cell's conductance to the tightest ground's
    conductivity = height**2 / viscosity / contrast * 10 ** random.uniform(0, 8, count)
    conductivity[random.choice(np.flatnonzero(~wet))] = height**2 / viscosity / contrast
    left, bottom = random.choice([0, 5e5 * min(height, 1)]), height * random.integers(-2000, 2000)
    thick, width = rows * height, columns * height * aspect
    top = bottom + count * thick
    drop = 9810 * height * _decades(random, -2, 1)
    level = random.choice([0, drop * _decades(random, 0, 5)])
    resistance = np.where(wet, 0, thick / conductivity)
    speed = drop / resistance.sum()

    text = _settings(random)
    inlet = f"pressure = {level + drop}" if random.random() < 0.7 else f"normal_velocity = {-speed}"
    text += f"""
    mesh.rectangle = [[{left}, {bottom}], [{left + width}, {top}]]
    mesh.cells = [{columns}, {count * rows}]
    fluid.viscosity = {viscosity}
    fluid.density = {density}
    fluid.inertia = false
    fluid.stress = "gradient"
    interface.beavers_joseph = 0
    fluid.gravity = [0, {-g * (gravity == "fluid")}]
    boundary.left.normal_velocity = 0
    boundary.right.normal_velocity = 0
    boundary.top.{inlet}
    boundary.bottom.pressure = {level + density * g * (top - bottom)}
    """
    pressures = {}
    for layer in range(count):
        low, weight = bottom + layer * thick, -density * g * (gravity == "force")
        k = conductivity[layer]
        material = f'"darcy", permeability = {k * viscosity}, force = [0, {weight * k}]'
        if wet[layer]:
            material = f'"brinkman", force = [0, {weight}]'
        y = low + 0.37 * thick
        text += f"""
        region.r{layer} = {{ where = "{low} < y < {low + thick}", model = {material} }}
        probes.p{layer} = [{left + 0.41 * width}, {y}]
        """
        lost = speed * (resistance[:layer].sum() + 0.37 * resistance[layer])
        pressures[f"p{layer}"] = level + lost + density * g * (top - y)
    flux = speed * ((left + width) - left)
    within = aspect <= 2000 or not wet.any()
    return Site(text, {"top": -flux, "bottom": flux}, pressures, drop, within)


def channel(random):
    """Poiseuille's flow between two walls, down a pressure drop and a slope."""
    height, aspect = _decades(random, -6, 0), _decades(random, 0, random.choice([3.3, 7]))
    rows, columns = random.integers(1, 5), random.integers(1, 8)
    viscosity, drop = _decades(random, -4, 0), _decades(random, -3, 4)
    level = random.choice([0, drop * _decades(random, 0, 5)])
    gap, length = rows * height, columns * height * aspect
    slope = random.choice([0, drop / length * random.uniform(0, 3)])
    text = _settings(random)
    text += f"""
    mesh.rectangle = [[0, 0], [{length}, {gap}]]
    mesh.cells = [{columns}, {rows}]
    fluid = {{ viscosity = {viscosity}, density = 1, gravity = [{slope}, 0], inertia = false }}
    region.water = {{ where = 1, model = "brinkman" }}
    boundary.left.pressure = {level + drop}
    boundary.right.pressure = {level}
    """
    flux = gap**3 * (drop / length + slope) / (12 * viscosity)
    return Site(text, {"left": -flux, "right": flux}, {}, drop, aspect <= 2000)


def draw(seed):
    random = np.random.default_rng(seed)
    return channel(random) if seed % 4 == 3 else stack(random)


def faults(site, outcome):
    """What is wrong with a run's summary, or with its error."""
    if isinstance(outcome, str):
        refused = outcome.startswith(("SolveError", "InputError")) and not site.within_limits
        return [] if refused else [outcome]
    share = 1e-7 if site.within_limits else 2e-6
    found = [
        (name, outcome["flow"]["boundary_flux"][name], flux, share * abs(flux))
        for name, flux in site.fluxes.items()
    ]
    found += [
        (name, outcome["probes"][name]["pressure"], pressure, 1e-6 * site.span)
        for name, pressure in site.pressures.items()
    ]
    return [row for row in found if not abs(row[1] - row[2]) <= row[3]]
