"""How solutes spread, where they come from, and what they weigh."""

import numpy as np
from draft import AXES, RandomField, short, times
from draw_flow import side
from draw_reactions import SYSTEMS
from draw_site import DENSITY, GRAVITY, raster

#: Rayleigh numbers below the onset of convection, in ground and in open water.
RAYLEIGH = {False: 25, True: 500}


def draw_spreading(draft, dice):
    """Also sets the duration: about the time in which one of the regions is renewed."""
    renewals = []
    for block in draft.blocks:
        region, held, length = draft.region(block), 1.0, 0.0
        if block.is_open:
            block.diffusion = dice.decades(*draft.setting.mixing)
        else:
            held = region["porosity"] = dice.between(0.05, 0.5)
            block.diffusion = short(held * dice.decades(1e-10, 2e-9))
            if dice.chance(0.1):
                field = dice.pick(RandomField(0.5, 1.0, 1), raster(draft, dice, 0.5))
                region["porosity"] = times(field, held)
                draft.traits.add("porosity varies")
            if dice.chance(0.65):
                length = short(draft.size.min() * dice.decades(0.01, 0.5))
                across = [short(length * dice.decades(0.01, 0.3)) for _ in range(draft.dim - 1)]
                region["dispersivity"] = [length, *across[: dice.whole(1, 2)]]
            if dice.chance(0.25):
                region["retardation"] = dice.decades(1, 30)
        block.capacity = held * region.get("retardation", 1) * block.volume
        region["diffusion"] = block.diffusion
        if dice.chance(0.08):
            region["diffusion"] = (np.diag([3, 2, 1][-draft.dim :]) * block.diffusion).tolist()
        elif "steady" not in draft.traits and dice.chance(0.1):
            block.diffusion = region["diffusion"] = 0.0
        rate = block.flux + block.diffusion * block.volume / draft.size[0] ** 2
        renewals.append(block.capacity / rate)
    draft.duration = short(dice.pick(*renewals) * dice.decades(0.1, 5), 2)


def draw_solutes(draft, dice):
    steady, size = "steady" in draft.traits, dice.decades(1e-6, 1e3)
    system = dice.pick(*SYSTEMS)(dice, size, draft.duration)
    while steady and system.settles is None:
        system = dice.pick(*SYSTEMS)(dice, size, draft.duration)
    draft.reaction_time = system.settles
    reacts = any(species.rate for species in system.species.values())
    if not system.linear:
        draft.traits.add("nonlinear")
    if reacts:
        draft.traits.add("reacts")

    held = None
    if dice.chance(0.25) or (steady and "flushed" not in draft.traits):
        held = _held_side(draft, dice)
    concentrates = _rejection(draft, dice)
    place = dice.pick(*draft.blocks) if dice.chance(0.25) and not steady else None
    for name, species in system.species.items():
        solute = draft.table("solute", name)
        draft.sizes[name] = species.size
        draft.bounds[name] = [0.0, np.inf if species.made or concentrates else species.size]
        if not species.mobile:
            solute["mobile"] = False
        if species.initial:
            solute["initial"] = species.initial
        if species.rate and place:
            draft.region(place).setdefault("solute_source", {})[name] = species.rate
        elif species.rate:
            solute["solute_source"] = species.rate
        if held is not None and species.mobile:
            held["fixed_concentration"][name] = species.size * (species.fed and dice.chance(0.7))
        if species.fed:
            _feed(draft, dice, name, species)
        if not reacts and dice.chance(0.3):
            decay = draft.region(dice.pick(*draft.blocks)).setdefault("decay", {})
            decay[name] = short(dice.decades(1e-3, 100) / draft.duration)
    if len(system.species) > 1 and dice.chance(0.3):
        region, name = draft.region(dice.pick(*draft.blocks)), next(iter(system.species))
        region["retardation"] = {name: dice.decades(1, 5)}
    if draft.setting.gravity and dice.chance(0.3):
        _weigh(draft, dice, system)
    if "buoyancy" in draft.traits:  # the heads that are drawn are those of fresh water
        draft.case["fluid"]["reference_density"] = DENSITY


def draw_spills(draft, dice):
    """Limits; and in time, spills of about what a cell holds at a solute's typical size."""
    solutes = [name for name in draft.case["solute"] if name != "sea"]
    for name in solutes:
        if dice.chance(0.7):
            draft.table("solute", name)["limit"] = short(draft.sizes[name] * dice.decades(1e-6, 1))
    # Dry ground that keeps no water takes no spill.
    blocks = [
        block
        for block in draft.blocks
        if not draft.region(block).get("unconfined") or "specific_yield" in draft.region(block)
    ]
    for number in range(dice.whole(1, 2) if blocks and "steady" not in draft.traits else 0):
        block, name = dice.pick(*blocks), dice.pick(*solutes)
        of_cell = draft.sizes[name] * block.capacity / block.volume * draft.cell.prod()
        spill = draft.table("spill", f"{block.name}_spill{number}")
        spill |= {"mass": {name: short(of_cell * dice.decades(0.03, 3))}, "at": block.point(dice)}
        if dice.chance(0.4):
            spill["radius"] = short(draft.cell.min() * dice.decades(0.01, 3))
        if dice.chance(0.6):
            spill["time"] = short(draft.duration * dice.between(0.02, 0.5))
        if dice.chance(0.4):
            spill["duration"] = short(draft.duration * dice.decades(1e-4, 0.4))
        for each in solutes:
            draft.bounds[each][1] = np.inf


def _held_side(draft, dice):
    block, name = dice.pick(
        (draft.layers[0], "bottom"), (draft.layers[-1], "top"), (dice.pick(*draft.layers), "left")
    )
    boundary = side(draft, block, name)
    boundary["fixed_concentration"] = {}
    return boundary


def _rejection(draft, dice):
    """Evaporation, and membranes whose layer of solute is a cell thick. Tells if there is any."""
    tables = [
        region
        for region in draft.case["region"].values()
        if str(region.get("source")).lstrip("(").startswith("-")
    ]
    for name, boundary in draft.case["boundary"].items():
        speed = boundary.get("normal_velocity", 0)
        if not isinstance(speed, str) and "fixed_concentration" not in boundary:
            length = draft.size[0 if name.endswith(("left", "right")) else -1]
            if 0 < speed * length < 3 * draft.block_of(name).diffusion:
                tables.append(boundary)
    tables = [table for table in tables if dice.chance(0.6)]
    for table in tables:
        table["rejection"] = dice.pick(1.0, dice.between(0.3, 0.99))
        if "steady" in draft.traits and "flushed" not in draft.traits:
            table["rejection"] = min(table["rejection"], 0.9)
    return bool(tables)


def _inlets(draft):
    """The name, the table and the key of each way in which water may bring solute."""
    case = draft.case
    for name, boundary in case["boundary"].items():
        if "fixed_concentration" not in boundary and boundary.get("normal_velocity") != 0:
            yield name, boundary, "concentration"
    for name, well in case.get("well", {}).items():
        yield name, well, "concentration"
    for name, region in case["region"].items():
        if "source" in region or "leakance" in region:
            yield name, region, "source_concentration"


def _feed(draft, dice, name, species):
    """By the water that enters, by a leak, or by what is there at the start."""
    size, steady = species.size, "steady" in draft.traits
    history = 1 if steady or dice.chance(0.3) else draft.history(dice)
    inlets = [inlet for inlet in _inlets(draft) if dice.chance(0.7)]
    for place, table, key in inlets:
        value = dice.pick(size, size, short(size * dice.between(0.1, 0.9)))
        if "where" in table and key == "concentration" and dice.chance(0.15):
            axis = draft.dim - 1 if place.endswith(("left", "right")) else 0
            at, half = draft.block_of(place).point(dice)[axis], draft.cell[axis]
            value = f"{value} * (abs({AXES[axis]} - {at}) < {half * dice.decades(0.05, 1):.3g})"
        table.setdefault(key, {})[name] = times(value, history)
    block = dice.pick(*draft.blocks)
    if not species.rate and dice.chance(0.2):
        patch, volume = draft.patch(dice, block)
        rate = short(size * block.volume / volume / draft.duration / 10)
        leak = times(f"{rate} * {patch}", history)
        draft.region(block).setdefault("solute_source", {})[name] = leak
        draft.bounds[name][1] = np.inf
    elif not species.initial and (not inlets or dice.chance(0.35)):
        kind, at = dice.pick("even", "patch", "bell", "raster"), block.point(dice)[0]
        initial = size
        if kind == "patch":
            initial = f"{size} * {draft.patch(dice, block)[0]}"
        elif kind == "bell":
            initial = f"{size} * exp(-((x - {at}) / {draft.size[0] / 4:.3g})^2)"
        elif kind == "raster":
            initial = times(raster(draft, dice, 0.01), size)
            draft.traits.add("fine data")
        draft.table("solute", name)["initial"] = initial


def _weigh(draft, dice, system):
    """A solute weighs too little to overturn the water; or else all the water is the sea's."""
    name = next(iter(system.species))
    limits = [25.0]
    for block in draft.blocks:
        height = draft.size[-1]
        mobility = block.conductivity or height**2 / draft.region(block)["viscosity"]
        least = block.diffusion if block.is_open else min(b.diffusion for b in draft.ground)
        limits.append(RAYLEIGH[block.is_open] * least / (GRAVITY * height * mobility))
    excess = short(min(limits) * dice.between(0.3, 1))
    if excess > 1e-3 and np.isfinite(draft.bounds[name][1]):
        change = dice.pick("+", "+", "-")
        draft.case["fluid"]["density"] = (
            f"{DENSITY} {change} {excess} * {name} / {draft.sizes[name]}"
        )
        draft.traits |= {"buoyancy", "nonlinear"}
    elif "rejection" not in repr(draft.case):
        _sea(draft)


def _sea(draft):
    """Heads are of fresh water, so the sea's rise with depth."""
    case, depth = draft.case, f"({draft.size[-1]} - {AXES[draft.dim - 1]})"
    draft.table("solute", "sea")["initial"] = draft.sizes["sea"] = 35.0
    draft.table("parameters")["excess"] = 25 / DENSITY
    draft.bounds["sea"] = [35.0, 35.0]
    case["fluid"]["density"] = f"{DENSITY} + 25 / 35 * sea"
    for _, table, key in _inlets(draft):
        table.setdefault(key, {})["sea"] = 35.0
    for table in [*case["boundary"].values(), *case["region"].values()]:
        if "fixed_concentration" in table:
            table["fixed_concentration"]["sea"] = 35.0
        of_ground = set() if table.get("free_surface") else {"initial_head"}  # else it is a level
        for key in {"head", "leak_head", *of_ground} & set(table):
            table[key] = f"{table[key]} + excess * {depth}"
    draft.traits |= {"buoyancy", "nonlinear"}
