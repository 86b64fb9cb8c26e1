"""Pleasant Lake in MODFLOW 6, with the well's share of lake water by pathlines and by a solute.

    python benchmarks/pleasant_lake.py MF6 --size 50 [--level-layers] [--solute]

MODFLOW takes the horizontal conductivity along its layers. Those follow the strata, as is usual,
so the anisotropy dips with them. With `--level-layers` they are level, and so is the anisotropy,
as it is in Brinkflow's case. It needs flopy, and the public data in `../shared/data`.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import rasterio
import rasterio.transform
import rasterio.warp
import shapely
from flopy import mf6
from flopy.mf6.utils import get_structured_faceflows
from scipy.ndimage import map_coordinates
from scipy.stats import qmc

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "pleasant"
WEST, EAST, SOUTH, NORTH = 554700, 557700, 389100, 391400
WELL, SCREEN, RATE = (556750, 390050), (277, 285), -2500
PROBES = (555100, 390300, 280), (557200, 390600, 280)
BED_CONDUCTANCE, RAIN_ON_LAKE = 0.03, 2e-4
#: The floors of level layers. They are thinnest where the water table and the lake's bed lie.
FLOORS = np.r_[308:306:-2, 306:292:-0.5, 292:270:-1, 270:250:-2.5, 250:170:-10]


class Ground:
    """The site on a grid. Arrays are by (layer, row, column), from the top and from the north."""

    def __init__(self, size, cells, has_level_layers):
        import pyogrio  # after rasterio, which finds PROJ's files for it

        self.size = size
        self.x, self.y = np.meshgrid(
            np.arange(WEST, EAST + 1, size), np.arange(NORTH, SOUTH - 1, -size)
        )
        shapes = pyogrio.raw.read(DATA / "all_lakes.shp", where="HYDROID = 600059060")[2]
        self.lake = shapely.from_wkb(shapes[0])
        self.in_lake = shapely.contains_xy(self.lake, self.x, self.y)
        bed = 301.2 - self.interpolated("pleasant_bathymetry")
        strata = [np.where(self.in_lake, bed, self.interpolated("dem40m"))]
        for k in range(4):
            strata.append(np.minimum(self.interpolated(f"botm{k}"), strata[-1] - 0.1))
        if has_level_layers:
            floors = np.broadcast_to(FLOORS[:, None, None], (len(FLOORS), *bed.shape))
            # MODFLOW needs the floor of a lake's cell below the lake's level.
            highest = np.minimum(strata[0] - 0.05, np.where(self.in_lake, 300.6, np.inf))
            floors = np.where(floors > highest, strata[0], floors)
            floors = np.where(floors < strata[-1] + 0.05, strata[-1], floors)
        else:
            parts = [(k, (i + 1) / n) for k, n in enumerate(cells) for i in range(n)]
            floors = np.array([strata[k] + (strata[k + 1] - strata[k]) * f for k, f in parts])
        self.floors, self.roofs = floors, np.concatenate([strata[:1], floors[:-1]])
        self.is_active = self.roofs > self.floors
        self.first = self.is_active.argmax(axis=0)

        # A cell has the strata in it side by side along the level, and in series across it.
        within = np.array([self.overlap(strata[k + 1], strata[k]) for k in range(4)]) + 1e-12
        along, across = (
            np.array([self.mean(f"{n}{k}") for k in range(4)])[:, None] for n in ("hk", "vka")
        )
        self.kh = (within * along).sum(axis=0) / within.sum(axis=0)
        self.kv = within.sum(axis=0) / (within / across).sum(axis=0)
        self.recharge = self.mean("finf0") * ~self.in_lake
        self.well = self.column(*WELL)
        screen = (self.kh * self.overlap(*SCREEN))[:, *self.well]
        self.screen = screen / screen.sum()

    def column(self, x, y):
        return round((NORTH - y) / self.size), round((x - WEST) / self.size)

    def overlap(self, low, high):
        return (np.minimum(self.roofs, high) - np.maximum(self.floors, low)).clip(0)

    def interpolated(self, name, order=1, dx=0, dy=0):
        with rasterio.open(DATA / f"{name}.tif") as file:
            points = self.x.ravel() + dx, self.y.ravel() + dy
            x, y = np.array(rasterio.warp.transform("EPSG:3070", file.crs, *points))
            places = np.array(rasterio.transform.rowcol(file.transform, x, y, op=np.positive)) - 0.5
            values = file.read(1, masked=True).filled(0).astype(float)
        return map_coordinates(values, places, order=order, mode="nearest").reshape(self.x.shape)

    def mean(self, name):
        """Over each cell's quarters, since many centres lie on the edges of pixels."""
        shifts = -self.size / 4, self.size / 4
        return np.mean([self.interpolated(name, 0, a, b) for a in shifts for b in shifts], axis=0)


def solve(program, folder, ground, level, start, has_solute=False):
    """The flow model and the transport model, or only the first, once they have run."""
    simulation = mf6.MFSimulation(sim_ws=folder, exe_name=program, verbosity_level=0)
    mf6.ModflowTdis(simulation, perioddata=[(1e8, 1, 1)])
    grid = dict(zip(("nlay", "nrow", "ncol"), ground.floors.shape, strict=True))
    grid |= {"delr": ground.size, "delc": ground.size, "idomain": 1 * ground.is_active}
    grid |= {"top": ground.roofs[0], "botm": ground.floors}
    flow = mf6.ModflowGwf(simulation, modelname="flow", newtonoptions="newton", save_flows=True)
    mf6.ModflowGwfdis(flow, **grid)
    mf6.ModflowGwfic(flow, strt=start)
    mf6.ModflowGwfnpf(flow, icelltype=1, k=ground.kh, k33=ground.kv)

    regional = ground.interpolated("regional")
    is_held = ground.is_active & (regional > ground.floors)
    is_held[:, 1:-1, 1:-1] = False
    sides = [((k, i, j), regional[i, j]) for k, i, j in np.argwhere(is_held)]
    mf6.ModflowGwfchd(flow, stress_period_data=sides)
    resistance = 1 / BED_CONDUCTANCE + (ground.roofs - ground.floors) / 2 / ground.kv
    beds = [(ground.first[i, j], i, j) for i, j in np.argwhere(ground.in_lake)]
    beds = [(cell, level, ground.size**2 / resistance[cell], 1) for cell in beds]
    mf6.ModflowGwfghb(flow, pname="lake", auxiliary="c", stress_period_data=beds)
    mf6.ModflowGwfrcha(flow, irch=ground.first, recharge=ground.recharge)
    rates = [((k, *ground.well), RATE * share) for k, share in enumerate(ground.screen) if share]
    mf6.ModflowGwfwel(flow, stress_period_data=rates)
    saved = [("head", "all"), ("budget", "all")]
    mf6.ModflowGwfoc(flow, budget_filerecord="f.cbc", head_filerecord="f.hds", saverecord=saved)

    models = [flow]
    if has_solute:
        models.append(solute := mf6.ModflowGwt(simulation, modelname="solute"))
        mf6.ModflowGwtdis(solute, **grid)
        mf6.ModflowGwtic(solute, strt=0)
        mf6.ModflowGwtadv(solute)
        mf6.ModflowGwtmst(solute, porosity=0.25)
        mf6.ModflowGwtssm(solute, sources=[("lake", "aux", "c")])
        mf6.ModflowGwfgwt(simulation, exgmnamea="flow", exgmnameb="solute")
        saved = [("concentration", "all")]
        mf6.ModflowGwtoc(solute, concentration_filerecord="c.ucn", saverecord=saved)
    options = {"outer_dvclose": 1e-4, "inner_dvclose": 1e-5, "outer_maximum": 200}
    options |= {"complexity": "moderate", "linear_acceleration": "bicgstab"}
    for model in models:
        solver = mf6.ModflowIms(simulation, filename=f"{model.name}.ims", **options)
        simulation.register_ims_package(solver, [model.name])
    simulation.set_all_data_external(binary=True, check_data=False)
    simulation.write_simulation(silent=True)
    is_done, lines = simulation.run_simulation(silent=True, report=True)
    if not is_done:
        raise SystemExit("\n".join(lines))
    return models


def seepage(flow):
    """Out of the lake, in each of its columns."""
    return flow.output.budget().get_data(text="GHB")[0]["q"]


def share_by_pathlines(ground, flow, count=2**15):
    """The share of the lines that Pollock's method follows back from the well to the lake."""
    flows = flow.output.budget().get_data(text="FLOW-JA-FACE")[0]
    grid = Path(flow.model_ws) / "flow.dis.grb"
    # Against the flow, by (layer, row, column, axis): through each cell's last face and its first.
    last = -np.stack(get_structured_faceflows(flows, grb_file=grid)[::-1], axis=-1)
    first = np.stack([np.roll(last[..., axis], 1, axis) for axis in range(3)], axis=-1)
    inflow = ground.recharge * ground.size**2
    inflow[ground.in_lake] = seepage(flow)
    first[ground.first, *np.indices(inflow.shape), 0] = -inflow

    lots = qmc.Sobol(4, seed=0).random(count)
    layers = np.searchsorted(np.cumsum(ground.screen), lots[:, 0])
    cells, places = np.c_[layers, np.tile(ground.well, (count, 1))], lots[:, 1:]
    from_lake = 0
    while len(cells):
        low, high = first[*cells.T], last[*cells.T]
        slope = high - low
        speed = low + slope * places
        at_exit = np.where(speed > 0, high, low)
        is_even = abs(slope) <= 1e-9 * abs(speed)
        with np.errstate(all="ignore"):
            times = np.where(
                is_even, ((speed > 0) - places) / speed, np.log(at_exit / speed) / slope
            )
            times[at_exit * speed <= 0] = np.inf
            time = times.min(axis=1, keepdims=True)
            assert np.isfinite(time).all()
            moved = speed * np.where(is_even, time, np.expm1(slope * time) / slope)
        places = (places + np.nan_to_num(moved)).clip(0, 1)
        leaving = np.arange(len(cells)), times.argmin(axis=1)
        cells[leaving] += np.where(speed[leaving] > 0, 1, -1)
        places[leaving] = speed[leaving] < 0
        layer, row, column = cells.T
        is_on_top = layer < ground.first[row, column]
        is_on_side = ((cells[:, 1:] == 0) | (cells[:, 1:] + 1 == inflow.shape)).any(axis=1)
        from_lake += (is_on_top & ground.in_lake[row, column]).sum()
        cells, places = cells[~is_on_top & ~is_on_side], places[~is_on_top & ~is_on_side]
    return from_lake / count


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("program", help="the path of mf6")
    parser.add_argument("--size", type=float, default=50, help="of the cells in plan [50]")
    parser.add_argument("--cells", type=int, nargs=4, default=(2, 4, 4, 3), help="in each stratum")
    parser.add_argument("--level-layers", action="store_true")
    parser.add_argument("--solute", action="store_true")
    given = parser.parse_args()
    ground = Ground(given.size, given.cells, given.level_layers)
    heads = np.broadcast_to(ground.interpolated("regional"), ground.floors.shape).copy()

    with tempfile.TemporaryDirectory() as folder:
        # The lake loses what falls on it. Its level is found by one step of the secant method.
        levels, excess = [300.95, 301.05], []
        for level in levels:
            [flow] = solve(given.program, folder, ground, level, heads)
            heads = np.where(ground.is_active, flow.output.head().get_data(), heads)
            excess.append(seepage(flow).sum() - RAIN_ON_LAKE * ground.lake.area)
        level = levels[0] - excess[0] * np.diff(levels)[0] / np.diff(excess)[0]
        flow, *solute = solve(given.program, folder, ground, level, heads, given.solute)

        heads = flow.output.head().get_data()
        print(f"{ground.is_active.sum()} cells in {len(heads)} layers; level {level:.3f}")
        print(f"seepage out of the lake {seepage(flow).clip(0).sum():.0f}")
        for x, y, z in PROBES:
            column = ground.column(x, y)
            print(f"head {heads[(ground.floors[:, *column] < z).argmax(), *column]:.3f}")
        print(f"share by pathlines {share_by_pathlines(ground, flow):.3f}")
        for model in solute:
            c = model.output.concentration().get_data()[:, *ground.well]
            print(f"share by the solute {ground.screen @ np.where(ground.screen, c, 0):.3f}")


if __name__ == "__main__":
    main()
