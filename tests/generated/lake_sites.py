"""Seeded `[site]`s that are solved whole: layers that pinch out under a lake with a bed, a drain, a
well, the lake's water as a solute, and the well's pathlines.

    python tests/generated/lake_sites.py FIRST COUNT
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from draft import Dice, short
from saving import save

import brinkflow
from brinkflow.casefile.load import read_case
from brinkflow.core.errors import SolveError

MAP_CORNER = (512000.0, 5431000.0, 300.0)


def draw(seed, corner=(0.0, 0.0, 0.0)):
    """The case of a seed, in SI units, with its lowest corner moved to a place."""
    dice = Dice(seed, 24)
    east, north, up = corner
    size = short(dice.decades(200, 3000))
    depth = short(size * dice.decades(0.01, 0.05))
    X, Y = f"((x - {east}) / {size})", f"((y - {north}) / {size})"

    def place(x, y, *height):
        return [east + x * size, north + y * size, *(up + each * depth for each in height)]

    def surface(height, swing):
        a, b, phase = (short(dice.between(-5, 5)) for _ in range(3))
        return f"{up} + {depth} * ({height} + {swing} * sin({a} * {X} + {b} * {Y} + {phase}))"

    K = dice.decades(1e-5, 1e-3)
    ground = {"model": "darcy", "unconfined": True, "porosity": 0.3}
    level = up + 0.85 * depth
    angles = np.linspace(0, 2 * np.pi, dice.whole(4, 6), endpoint=False) + dice.between(0, 1)
    lake = {
        "shore": [place(0.35 + 0.2 * np.cos(a), 0.5 + 0.25 * np.sin(a)) for a in angles.tolist()],
        "level": level,
        "depth": dice.pick(
            0.3 * depth, f"{depth} * (0.4 - 6 * ({X} - 0.35)^2 - 4 * ({Y} - 0.5)^2)"
        ),
        "size": size / 3,
    }
    if dice.chance(0.7):
        lake["bed_conductance"] = short(K / depth * dice.decades(0.003, 1))
    flow = K * depth**2
    case = {
        "units": {"length": "m", "time": "s"},
        "site": {
            "outline": [place(0, 0), place(1, 1)],
            "size": size,
            "top": surface(1, 0.08),
            "layers": [
                {"name": "sand", "bottom": surface(0.55, 0.15)},
                {"name": "silt", "bottom": surface(0.45, 0.15)},
                {"name": "gravel", "bottom": surface(0, 0.1)},
            ][dice.whole(0, 1) :],
            "lake": {"lake": lake},
        },
        "boundary": {
            "land": {"recharge": short(flow / size**2 * dice.decades(0.01, 0.3)), "seepage": True},
            "sides": {"head": f"{up} + {depth} * (0.9 - {short(dice.between(0.05, 0.25))} * {X})"},
            "lake_surface": dice.pick({"head": level}, {"free_surface": True}),
        },
        "region": {"lake": {"model": "brinkman", "viscosity": 1, "fixed_concentration": 1}},
        "transport": {"steady": True},
        "solver": {"check_resolution": False},
        "well": {
            "well": {
                "screen": [place(0.75, 0.45, 0.12), place(0.75, 0.45, 0.28)],
                "rate": -short(flow * dice.decades(0.02, 0.2)),
                "radius": short(depth / 200),
            }
        },
        "pathlines": {"capture": {"well": "well", "stop_in": ["lake"]}},
    }
    contrasts = {"sand": 1, "silt": dice.decades(1e-3, 0.5), "gravel": dice.decades(1, 5)}
    for layer in case["site"]["layers"]:
        across = short(K * contrasts[layer["name"]])
        conductivity = [across, across, across / dice.pick(1, 10)]
        case["region"][layer["name"]] = ground | {"hydraulic_conductivity": conductivity}
    if dice.chance(0.4):
        ditch = {"area": [place(0.9, 0), place(1, 1)], "size": size}
        case["site"]["zone"] = {"ditch": ditch}
        height = up + 0.7 * depth
        case["boundary"]["ditch"] = {
            "head": height,
            "bottom": height,
            "hydraulic_conductance": short(K / depth),
        }
    return case


def faults(summary):
    """What is wrong with a solved site, by laws that need no reference."""
    flow, well = summary["flow"], summary["wells"]["well"]
    gap = sum(flow["boundary_flux"].values()) - well["rate"]
    if abs(gap) > 1e-9 * max(*flow["boundary_inflow"].values(), -well["rate"]):
        yield "the water's budget is out"
    if summary["transport"]["budget"]["error"] > 1e-9:
        yield "the solute's budget is out"
    shares = summary["pathlines"]["capture"]["share"]
    if lost := {
        end: share for end, share in shares.items() if end not in ("lake", "land", "sides")
    }:
        yield f"pathlines end for no reason: {lost}"
    if abs(shares.get("lake", 0) - well["concentration"]) > 0.1:
        yield f"the lake's share is {well['concentration']:.3f}, but by pathlines {shares}"


def judge(seed, folder, moves=True):
    """The seed's faults. With `moves` it is solved again at map coordinates."""

    def solve(*corner):
        case = read_case(save(draw(seed, *corner), folder / "site.toml"))
        return brinkflow.Simulation(case).solve().summary

    try:
        summary = solve()
        found = list(faults(summary))
        if moves:
            here, there = summary["wells"]["well"], solve(MAP_CORNER)["wells"]["well"]
            if abs(there["head"] - MAP_CORNER[2] - here["head"]) > 1e-6 * here["head"]:
                found.append(f"at map coordinates the well has {there}, and not {here}")
    except SolveError as error:
        return [str(error)]
    return found


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    with tempfile.TemporaryDirectory() as name:
        for seed in range(first, first + count):
            for fault in judge(seed, Path(name)):
                print(seed, fault, flush=True)
    print(f"{count} sites, in {time.process_time():.0f} s.")
