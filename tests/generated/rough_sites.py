"""Seeded sites with a water table: rough land over rough bedrock, with springs, tight layers that
perch water, and wells that ask for more than there is.

    python tests/generated/rough_sites.py FIRST COUNT
"""

import itertools
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from draft import Dice, short
from meshfiles import CUBE, CUTS, msh
from saving import save

import brinkflow
from brinkflow.casefile.load import read_case
from brinkflow.core.errors import SolveError

SAND, TIGHT, LAND, RIVER = 1, 2, 3, 4
NAMES = {SAND: "sand", TIGHT: "tight", LAND: "land", RIVER: "river"}


def relief(dice, dim, size):
    """A random surface between about -1 and 1, as a function of points in plan."""
    waves = dice.random.normal(size=(6, dim - 1)) * np.linspace(2, 14, 6)[:, None] / size
    phases, heights = dice.random.uniform(0, 7, 6), 0.6 / np.arange(1, 7)
    return lambda points: np.sin(points @ waves.T + phases) @ heights


def layered_mesh(dice, dim, size, base, top):
    """The text of a mesh file, and the number of its cells. The tight cells are part of a layer."""
    layers = dice.whole(3, 8) if dim == 2 else dice.whole(2, 4)
    counts = [dice.whole(12, 40)] if dim == 2 else [dice.whole(4, 7), dice.whole(3, 5)]
    shape = np.array([*counts, layers]) + 1
    index = np.indices(shape).reshape(dim, -1).T
    in_plan = index[:, :-1] / counts * size
    share = index[:, -1] / layers
    points = np.column_stack([in_plan, (1 - share) * base(in_plan) + share * top(in_plan)])
    if dim == 2:
        corners, cuts = CUBE[:4, :2], dice.pick(["0123"], ["0123"], ["012", "023"])
    else:
        corners, cuts = CUBE, CUTS[dice.pick("prism", "prism", "prism", "tetrahedron")]
    tight_layer, start = dice.whole(1, layers - 1), dice.between(0, 0.6)
    end = start + dice.between(0.3, 0.9)
    cells, faces = [], []
    for first in itertools.product(*map(range, shape - 1)):
        nodes = np.ravel_multi_index((corners + first).T, shape)
        is_tight = first[-1] == tight_layer and start <= first[0] / counts[0] <= end
        for cut in cuts:
            cell = nodes[[int(digit) for digit in cut]]
            cells.append((TIGHT if is_tight else SAND, cell.tolist()))
            for tag, axis, at in ((LAND, -1, layers), (RIVER, 0, 0)):
                face = cell[index[cell, axis] == at]
                if len(face) == 4:  # into the order around it
                    across = np.delete(index[face], axis, axis=1)
                    face = face[np.arctan2(*(across - across.mean(axis=0)).T).argsort()]
                if len(face) >= dim:
                    faces.append((tag, face.tolist()))
    used = {tag for tag, _ in cells + faces}
    names = [(dim - (tag >= LAND), tag, name) for tag, name in NAMES.items() if tag in used]
    return msh(points, cells, names, solid=dim == 3, faces=faces), TIGHT in used


def draw(seed, folder):
    """The case of a seed. Its mesh is written into the folder."""
    dice = Dice(seed, 23)
    dim = 3 if seed % 4 == 3 else 2
    size = dice.decades(100, 3000)
    depth, rise = size * dice.decades(0.005, 0.05), size * dice.decades(0.002, 0.08)
    bumps, swell = relief(dice, dim, size), relief(dice, dim, size)
    roughness = dice.decades(0.2, 2) * depth

    def base(points):
        return rise * points[..., 0] / size + roughness * bumps(points)

    def top(points):
        return base(points) + depth * np.exp(0.7 * swell(points))

    text, has_tight = layered_mesh(dice, dim, size, base, top)
    (folder / "site.msh").write_text(text)
    K = dice.decades(1e-6, 1e-3)
    rain = short(K * depth * (depth + rise) / size**2 * dice.decades(0.02, 3))
    sand = dice.pick(
        K,
        [K] * (dim - 1) + [short(K * dice.decades(0.01, 1))],
        {"random": "log-uniform", "min": K / 10, "max": 10 * K, "seed": seed},
    )
    ground = {"model": "darcy", "unconfined": True}
    case = {
        "units": {"length": "m", "time": "s"},
        "mesh": {"file": str(folder / "site.msh")},
        "region": {"sand": ground | {"hydraulic_conductivity": sand}},
        "boundary": {"land": {"recharge": rain, "seepage": True}},
        "well": {},
    }
    if has_tight:
        tight = short(min(K / 100, rain * dice.decades(0.01, 10)))
        case["region"]["tight"] = ground | {"hydraulic_conductivity": tight}
    corner = np.zeros(dim - 1)
    level = short(base(corner) + dice.between(-0.1, 0.9) * (top(corner) - base(corner)), 6)
    bed = {"hydraulic_conductance": short(K / depth), "bottom": level - short(depth / 5)}
    if river := dice.pick({}, {"head": level}, {"head": level}, {"head": level} | bed):
        case["boundary"]["river"] = river
    for number in range(dice.whole(0, 2)):
        case["well"][f"w{number}"] = _well(dice, text, dim, rain * size ** (dim - 1), depth)
    return case


def _well(dice, text, dim, all_rain, depth):
    """One that stands in a column of the mesh's nodes, or just beside it."""
    rows = text.partition("$Nodes\n")[2].partition("$EndNodes")[0].splitlines()[1:]
    points = np.array([row.split()[1 : dim + 1] for row in rows], float)
    in_plan = points[:, :-1]
    inner = in_plan[((in_plan > 0) & (in_plan < in_plan.max(axis=0))).all(axis=1)]
    place = inner[dice.whole(0, len(inner) - 1)]
    heights = points[(in_plan == place).all(axis=1), -1]
    place = place + dice.pick(0, 1) * 0.03 * np.ptp(heights) * dice.random.uniform(-1, 1, dim - 1)
    foot = dice.between(0.05, 0.5)
    low, high = heights.min() + np.ptp(heights) * np.array([foot, dice.between(foot + 0.1, 0.95)])
    well = {"rate": -short(all_rain * dice.decades(0.03, 3))}
    if dim == 2 and dice.chance(0.5):
        well["at"] = [*place.tolist(), float(low)]
    else:
        well["screen"] = [[*place.tolist(), float(z)] for z in (low, high)]
    if dice.chance(0.7):
        well["radius"] = short(depth / 200)
        if dice.chance(0.6):
            well["lowest_head"] = float(low + dice.between(-0.3, 0.5) * (high - low))
    return well


def faults(case, result):
    """What is wrong with a solved site, by laws that need no reference."""
    flow, wells = result.summary["flow"], result.summary["wells"]
    rates = [*flow["boundary_flux"].values(), *(-well["rate"] for well in wells.values())]
    scale = max(max(flow["boundary_inflow"].values()), *map(abs, rates))
    if abs(sum(rates)) > 1e-9 * scale:
        yield f"the budget is out by {sum(rates) / scale:.1e}"

    mesh, fields = result.frames.mesh, result.frames.last.fields
    modes = result.frames.elements.modes
    velocity, saturation = fields["velocity"], fields["saturation"][:, 0, 0]
    is_land = mesh.boundary == 0
    rain = case["boundary"]["land"]["recharge"] * mesh.normal[is_land, -1]
    seeping = (velocity[is_land, :, 0] * mesh.normal[is_land]).sum(axis=1) + rain
    if seeping.min() * mesh.area[is_land].mean() < -1e-9 * scale:
        yield "more than the rain enters the land"
    face_height = (
        np.ptp(mesh.x[is_land, 1:, -1], axis=1) + mesh.volume[is_land] / mesh.area[is_land]
    )
    pressure_head = fields["pressure"][is_land, 0, 0] / 9810
    if (pressure_head > 0.02 * face_height).any():
        yield "the head stands above the land"
    is_seeping = seeping * mesh.area[is_land] > 1e-6 * scale
    if (pressure_head < -1.0 * np.ptp(mesh.box[:, -1]) * 0.5)[is_seeping].any():
        yield "dry land seeps"
    sideways = np.linalg.norm(velocity[:, :-1, modes], axis=1) * mesh.volume
    if (when_dry := sideways[saturation < 1e-5].sum()) > 0.01 * sideways.sum():
        yield f"dry ground carries {when_dry / sideways.sum():.1%} sideways"

    for name, well in case["well"].items():
        found = wells[name]
        floor = max(well.get("lowest_head", -np.inf), (well.get("at") or well["screen"][0])[-1])
        share, margin = found["rate"] / well["rate"], 1e-6 * np.ptp(mesh.box[:, -1])
        if not -1e-9 <= share <= 1 + 1e-9:
            yield f"{name} pumps {share:g} of its rate"
        if "head" in found and share > 1e-9 and found["head"] < floor - margin:
            yield f"{name} pumps from below its lowest head"
        if "head" in found and share < 1 - 1e-9 and found["head"] > floor + margin:
            yield f"{name} gives way above its lowest head"


def judge(seed, folder):
    """The seed's faults, or None if it does not solve."""
    case = draw(seed, folder)
    try:
        return list(
            faults(case, brinkflow.Simulation(read_case(save(case, folder / "site.toml"))).solve())
        )
    except SolveError as error:
        print(seed, error, flush=True)
        return None


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    unsolved = wrong = 0
    with tempfile.TemporaryDirectory() as name:
        for seed in range(first, first + count):
            found = judge(seed, Path(name))
            unsolved += found is None
            wrong += bool(found)
            for fault in found or ():
                print(seed, fault, flush=True)
    print(f"{count} sites: {unsolved} unsolved, {wrong} wrong, in {time.process_time():.0f} s.")
