"""From a seed to a case."""

import itertools

from draft import Dice, Draft, short
from draw_flow import draw_flow, vary_flow
from draw_levels import draw_levels, draw_mass_rates, draw_yields
from draw_site import draw_site
from draw_solutes import draw_solutes, draw_spills, draw_spreading


def draw(seed):
    """Each stage has its own dice, so a new feature leaves the stages before it as they were."""
    draft, dice = Draft(seed), (Dice(seed, stage) for stage in itertools.count())
    kind = next(dice).pick(*["flow only"] * 3, *["steady"] * 5, *["in time"] * 10, *["varies"] * 2)
    draft.traits.add("in time" if kind == "varies" else kind)
    draw_site(draft, next(dice))
    draw_flow(draft, next(dice))
    for block in draft.ground if draft.setting.gravity else []:
        draft.region(block)["unconfined"] = False
    if has_levels := seed % 5 == 4:
        draw_levels(draft, Dice(seed, 97))
    if kind != "flow only":
        draw_spreading(draft, next(dice))
        if kind == "varies" or (kind == "in time" and "levels" in draft.traits):
            vary_flow(draft, next(dice))
        draw_solutes(draft, next(dice))
        if has_levels:
            draw_yields(draft, Dice(seed, 96))
            draw_mass_rates(draft, Dice(seed, 95))
        if seed % 7 == 3:
            draw_spills(draft, Dice(seed, 94))
        _schedule(draft, next(dice))
    _readings(draft, next(dice))
    draft.table("solver")["check_resolution"] = False  # the laws hold on any mesh
    if "fluid" in draft.case and Dice(seed, 99).chance(0.25):
        draft.case["fluid"]["stress"] = "gradient"
    return draft


def _schedule(draft, dice):
    if dice.chance(0.1):
        draft.table("transport")["limiter"] = False
    if "steady" in draft.traits:
        draft.table("transport")["steady"] = True
        return
    time, end = draft.table("time"), draft.duration
    time["end"] = end
    if dice.chance(0.5 if draft.traits & {"flow varies", "buoyancy"} else 0.25):
        time["step"] = short(end / dice.whole(8, 30))
        time["scheme"] = dice.pick("euler", "sdirk2", "sdirk2", "sdirk4")
    elif dice.chance(0.1):
        time["scheme"] = dice.pick("euler", "sdirk2")
    if dice.chance(0.96):  # the 50 frames of the default cost as much as the run
        shares = dice.between(0.03, 0.3), dice.between(0.4, 0.9)
        draft.table("output")["times"] = [short(end * share * 1.0123, 5) for share in shares]


def _readings(draft, dice):
    for block in draft.blocks:
        for name in "ab":
            draft.table("probes")[f"{block.name}_{name}"] = block.point(dice)
    first, last = draft.layers[0], draft.layers[-1]
    profiles = {
        f"{first.name}_line": {"from": first.point(dice), "to": last.point(dice), "points": 7}
    }
    if boundaries := list(draft.case["boundary"]):
        name = dice.pick(*boundaries)
        profiles[name] = {"boundary": name}
    if first is not last:
        profiles[f"{first.name}_contact"] = {"between": [first.name, draft.layers[1].name]}
    draft.case["profile"] = {name: table for name, table in profiles.items() if dice.chance(0.3)}
