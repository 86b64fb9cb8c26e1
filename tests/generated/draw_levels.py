"""Levels that the flow finds: water tables, lakes, drains, and wells that give way. Also maps."""

from draft import short, times
from draw_flow import side
from draw_site import DENSITY, GRAVITY


def draw_levels(draft, dice):
    """Changes a drawn flow. The trait "levels" says that the flow is no longer linear."""
    if "closed" in draft.traits or not draft.ground:
        return
    has_water = len(draft.ground) < len(draft.blocks)
    if draft.setting.is_map and draft.dim == 2 and not has_water:
        for block in draft.blocks:  # near 1, so that the drawn rates keep their scale
            draft.region(block)["thickness"] = dice.between(0.5, 2)
    if draft.setting.gravity:
        draft.traits.add("levels")
        if not has_water:
            _water_table(draft, dice)
        elif draft.layers[-1].is_open:
            _lake(draft, dice)
        _drains(draft, dice)
    for name, well in draft.case.get("well", {}).items():
        if "screen" in well or draft.dim == 2:
            well["radius"] = short(draft.cell.min() * dice.decades(1e-3, 0.03))
        if "radius" in well and draft.setting.gravity and well["rate"] < 0 and dice.chance(0.6):
            well["lowest_head"] = draft.block_of(name).point(dice)[-1]


def _water_table(draft, dice):
    """Rain on land that drains to a ditch on the left, in place of all that was drawn."""
    case, top, height = draft.case, draft.layers[-1], float(draft.size[-1])
    case["boundary"].clear()
    draft.drop = draft.least_drop = DENSITY * GRAVITY * height
    tightest = min(block.tightest for block in draft.ground)
    flux = tightest * draft.drop * draft.size.prod() / draft.size[0] ** 2
    ditch = short(height * dice.between(0.2, 0.9))
    for block in draft.blocks:
        block.flux, region = flux, draft.region(block)
        region["unconfined"] = True
        for key in ("source", "force", "leakance", "leak_head"):
            region.pop(key, None)
    for block in draft.layers:
        side(draft, block, "left")["head"] = ditch
    rain = short(flux * top.size[-1] / top.volume * dice.decades(0.05, 2))
    side(draft, top, "top").update(recharge=rain, seepage=True)
    if dice.chance(0.3):
        side(draft, dice.pick(*draft.layers), "right")["seepage"] = True
    for well in case.get("well", {}).values():
        well["rate"] = -short(flux * dice.decades(0.03, 1))
    draft.traits |= {"flushed", "water table"}


def _lake(draft, dice):
    """The top of the open water is free, and its outlets give way to an overflow. The rain makes up
    for what is withdrawn, or the lake would run dry."""
    water = draft.layers[-1]
    surface = side(draft, water, "top")
    for key in ("head", "velocity", "normal_velocity"):
        surface.pop(key, None)
    rain = short(water.flux * water.size[-1] / water.volume * dice.decades(0.01, 1))
    withdrawn = _withdrawn(draft) * water.size[-1] / water.volume
    surface.update(free_surface=True, recharge=short(rain + 1.5 * withdrawn))
    surface["overflow"] = float(draft.size[-1])
    if "in time" in draft.traits:
        surface["initial_head"] = float(draft.size[-1])
    if "flow only" in draft.traits:
        surface["evaporation"] = short(rain * dice.between(0.1, 0.9))
    for name in ("water_left", "water_right"):
        if "head" in draft.case["boundary"].get(name, {}):
            del draft.case["boundary"][name]


def _withdrawn(draft):
    """A bound on the rate at which wells, sinks and given velocities take water away."""
    case = draft.case
    ways_out = [name for name, well in case.get("well", {}).items() if well["rate"] < 0]
    ways_out += [n for n, b in case["boundary"].items() if b.get("normal_velocity", 0) > 0]
    ways_out += [n for n, r in case["region"].items() if str(r.get("source")).startswith("-")]
    return sum(draft.block_of(name).flux for name in ways_out)


def _drains(draft, dice):
    """A head behind a conductance gets a bed, below which it draws no more."""
    for boundary in draft.case["boundary"].values():
        if "conductance" in boundary:
            boundary["hydraulic_conductance"] = times(
                boundary.pop("conductance"), DENSITY * GRAVITY
            )
            boundary["bottom"] = boundary["head"] - short(draft.size[-1] * dice.decades(0.01, 1))


def draw_yields(draft, dice):
    """After the porosity is drawn."""
    for region in draft.case["region"].values():
        if region.get("unconfined") and isinstance(region.get("porosity"), float):
            region["specific_yield"] = short(region["porosity"] * dice.between(0.2, 0.9))


def draw_mass_rates(draft, dice):
    """After the solutes are drawn: a well adds one without water."""
    name = next(iter(draft.sizes))
    if "buoyancy" in draft.traits or "reacts" in draft.traits:
        return
    for place, well in draft.case.get("well", {}).items():
        well["mass_rate"] = {
            name: short(draft.sizes[name] * draft.block_of(place).flux * dice.between(0.1, 1))
        }
        draft.bounds[name][1] = float("inf")
