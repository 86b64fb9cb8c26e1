"""What drives the water: boundaries, sources, wells and leaks; and how it changes in time."""

import numpy as np
from draft import AXES, plus, short, times
from draw_site import DENSITY, GRAVITY

#: Up to this Reynolds number, on the water's depth, a flow is taken to be stable and unique.
REYNOLDS = 100
#: And up to this one, on the speed of suction, the friction holds back a duct with two open ends.
SUCTION_REYNOLDS = 2
_VARYING = "velocity", "normal_velocity", "rate", "source", "force", "pressure", "head", "recharge"


def draw_flow(draft, dice):
    """A steady flow. It is "closed" if no pressure is given, and then no water enters."""
    draft.drop = draft.least_drop = dice.decades(*draft.setting.drop)
    draft.table("boundary")
    if dice.chance(0.07):
        draft.traits.add("closed")
    seepage = _seepage(draft) if draft.ground else 0.0
    for block in draft.blocks:
        block.flux = seepage
    for block in draft.layers:
        if block.is_open:
            _open_water(draft, dice, block)
    if "closed" not in draft.traits:
        _drive_ground(draft, dice)
    elif draft.ground and dice.chance(0.7):
        block = dice.pick(*draft.ground)
        for name, sign in (("in", 1), ("out", -1)):
            well = {"at": block.point(dice), "rate": sign * short(seepage)}
            draft.table("well")[f"{block.name}_{name}"] = well
    draft.table("solver")["flow"] = dice.pick("auto", "auto", "auto", "direct", "fieldsplit")


def side(draft, block, name):
    """The table of a layer's "left", "right", "bottom" or "top"."""
    up, margin = AXES[draft.dim - 1], draft.cell / 100
    within = f"{block.low[-1]} < {up} < {block.high[-1]}"
    where = {
        "left": f"x < {margin[0]:.3g} and {within}",
        "right": f"x > {block.high[0] - margin[0]:.6g} and {within}",
        "bottom": f"{up} < {margin[-1]:.3g}",
        "top": f"{up} > {block.high[-1] - margin[-1]:.6g}",
    }[name]
    return draft.table("boundary").setdefault(f"{block.name}_{name}", {"where": where})


def level(draft, excess, prefix=""):
    """The key and value of a pressure that is so much above that of water at rest."""
    if not draft.setting.gravity:
        return {f"{prefix}pressure": excess}
    return {f"{prefix}head": float(draft.size[-1]) + excess / (DENSITY * GRAVITY)}


def _seepage(draft):
    """What the drop drives through the tightest ground, along or across the layers."""
    tightest = min(np.sqrt(block.conductivity * block.tightest) for block in draft.ground)
    length, height = draft.size[[0, -1]]
    return float(tightest * draft.drop * draft.size.prod() / (length * height))


def _open_water(draft, dice, block):
    setting, region, at_top = draft.setting, draft.region(block), block is draft.layers[-1]
    depth, speed, viscosity = block.size[-1], dice.decades(*setting.speed), region["viscosity"]
    drag = 0.0
    if setting.is_map or dice.chance(0.15):
        drag = region["drag"] = short(viscosity / depth**2 * dice.decades(0.1, 1e3))
    if not setting.is_map and dice.chance(0.35):
        draft.table("fluid")["inertia"] = True
        draft.traits.add("inertia")
        speed = short(min(speed, dice.decades(1, REYNOLDS) * viscosity / (DENSITY * depth)))
    gradient = speed * (12 * viscosity / depth**2 + drag)
    drop = short(gradient * block.size[0])

    drives = ["force", *["lid"] * at_top]
    if "closed" not in draft.traits:
        drives += ["inlet"] * 3 + ["still"] * 2 * bool(draft.ground)
        # A difference of heads must stand well above their last digits.
        if not setting.gravity or drop > 1e-6 * DENSITY * GRAVITY * draft.size[-1]:
            drives += ["pressures"] * 3
    drive, across = dice.pick(*drives), [0.0] * (draft.dim - 1)
    suction = (
        max((each.conductivity / each.size[-1] for each in draft.ground), default=0) * draft.drop
    )
    may_run_away = (
        "inertia" in draft.traits and DENSITY * suction * depth / viscosity > SUCTION_REYNOLDS
    )
    if drive == "pressures" and may_run_away:
        drive = "inlet"
    height = f"({AXES[draft.dim - 1]} - {block.low[-1]}) / {depth:.6g}"
    if drive == "inlet":
        parabola = {"velocity": [f"{6 * speed:.3g} * {height} * (1 - {height})", *across]}
        inlet = dice.pick(parabola, {"velocity": [speed, *across]}, {"normal_velocity": -speed})
        side(draft, block, "left").update(inlet)
    elif drive == "pressures":
        side(draft, block, "left").update(level(draft, drop))
        draft.least_drop = min(draft.drop, drop)
    elif drive == "lid":
        side(draft, block, "top")["velocity"] = [speed, *across]
    elif drive == "force":
        region["force"] = [f"{gradient:.3g} * {height}", *across]
    if "closed" not in draft.traits:
        outlets = [("right",)]
        if drive == "still":
            outlets += [("right",) if may_run_away else ("left", "right"), *[("top",)] * at_top]
        for name in dice.pick(*outlets):
            side(draft, block, name).update(level(draft, 0.0))
    if at_top and f"{block.name}_top" not in draft.case["boundary"] and dice.chance(0.5):
        side(draft, block, "top")["normal_velocity"] = 0.0
    if draft.ground and f"{block.name}_left" in draft.case["boundary"] and drive != "inlet":
        # Between two open ends, something must hold the water back.
        draft.table("interface").setdefault("beavers_joseph", 1.0)
    if drive != "still":
        block.flux = speed * block.section
    if drive in ("inlet", "pressures"):
        draft.traits.add("flushed")
    if "closed" not in draft.traits and dice.chance(0.15):
        _source(draft, dice, block)


def _drive_ground(draft, dice):
    """Each way in or out is kept to what the tightest ground can pass."""
    layers = draft.layers
    sides = [(block, name) for block in layers for name in ("left", "right")]
    sides += [(layers[0], "bottom")] * 3 + [(layers[-1], "top")] * 2
    sides = [(block, name) for block, name in sides if not block.is_open]
    has_water = len(draft.ground) < len(draft.blocks)
    for index in range(dice.whole(*(0, 2) if has_water else (2, 3)) if sides else 0):
        block, name = dice.pick(*sides)
        sides = [other for other in sides if other[0] is not block or other[1] != name]
        area = block.volume / block.size[0 if name in ("left", "right") else -1]
        share = dice.pick(-1, 1) * dice.between(0.2, 1)
        boundary = side(draft, block, name)
        if index == 0 and not has_water:
            boundary.update(level(draft, 0.0))
        elif dice.chance(0.35):
            boundary["normal_velocity"] = short(share * block.flux / area)
        else:
            boundary.update(level(draft, short(share * draft.drop)))
        if "normal_velocity" not in boundary and dice.chance(0.25):
            boundary["conductance"] = short(block.flux / area / draft.drop * dice.decades(0.1, 100))
        if index or has_water:
            draft.traits.add("flushed")
    for block in draft.ground:
        region = draft.region(block)
        if dice.chance(0.2):
            _source(draft, dice, block)
        if dice.chance(0.15):
            leakance = block.flux / block.volume / draft.drop * dice.decades(1e-4, 10)
            region["leakance"] = short(leakance)
            region.update(level(draft, short(draft.drop * dice.between(-1, 1)), "leak_"))
        if dice.chance(0.2):
            well = draft.table("well", f"{block.name}_well")
            well["rate"] = short(block.flux * dice.pick(-1, 1) * dice.between(0.1, 1))
            if dice.chance(0.6):
                well["at"] = block.point(dice)
            else:
                well["screen"] = [block.point(dice), block.point(dice)]
        if dice.chance(0.04):
            push = short(np.sqrt(block.tightest * block.conductivity) * draft.drop / draft.size[0])
            region["force"] = [push, *[0.0] * (draft.dim - 1)]


def _source(draft, dice, block):
    """Recharge or evaporation, all over a region or on a patch."""
    rate = block.flux * dice.pick(-0.3, 1) * dice.decades(0.03, 1)
    if dice.chance(0.6):
        draft.region(block)["source"] = short(rate / block.volume)
    else:
        patch, volume = draft.patch(dice, block)
        draft.region(block)["source"] = f"{rate / volume:.3g} * {patch}"


def vary_flow(draft, dice):
    """Storage, a start from rest, and one datum that changes."""
    case = draft.case
    for block in draft.ground if dice.chance(0.6) else []:
        region = draft.region(block)
        lag = draft.duration * dice.decades(1e-3, 1)
        # Ground cannot give more than its pores hold: under the drop, or as it is drained.
        drained = DENSITY * GRAVITY * block.size[-1] * bool(draft.setting.gravity)
        most = 1e-2 * block.capacity / block.volume / max(draft.drop, drained)
        region["storage"] = short(min(most, lag * block.conductivity / draft.size[0] ** 2))
        if dice.chance(0.3):
            highest = 0 if "water table" in draft.traits else 1
            region.update(level(draft, short(draft.drop * dice.between(-1, highest)), "initial_"))
            draft.traits.add("flow varies")
    if "inertia" in draft.traits and dice.chance(0.5):
        case["fluid"]["initial_velocity"] = [0.0] * draft.dim
        draft.traits.add("flow varies")
    data = [
        (table, key)
        for kind in ("boundary", "well", "region")
        for name, table in case.get(kind, {}).items()
        for key in _VARYING
        if key in table and (table[key] != 0 or key == "pressure")
        if "bottom" not in table
        if key != "rate" or "closed" not in draft.traits
        if key not in ("pressure", "head") or not draft.block_of(name).is_open
    ]
    if data:
        table, key = dice.pick(*data)
        history = draft.history(dice, slow=True)
        if key in ("pressure", "head"):
            swing = draft.drop / (DENSITY * GRAVITY if key == "head" else 1)
            swing *= 0.1 if "water table" in draft.traits else 1
            table[key] = plus(table[key], times(short(swing * dice.between(-1, 1)), history))
        else:
            table[key] = times(table[key], history)
        draft.traits.add("flow varies")
    if "flow varies" not in draft.traits:
        for region in case["region"].values():
            region.pop("storage", None)
