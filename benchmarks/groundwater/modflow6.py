"""One problem in MODFLOW 6. `scheme` names its advection scheme; central does best here.

The flow is solved once, and the transport reads it from files, which is MODFLOW's fastest way with
steady flow. Henry's problem is one coupled run. Only the mf6 processes are timed, not flopy.
Version 6.6.2 mirrors the dispersion tensor where q_y < 0, so use a later one.
"""

from dataclasses import dataclass

import numpy as np
from flopy import mf6, utils
from problems import Doublet, Henry, Layer, Plume, Problem
from shared import compensated, main, places, sample, timed


@dataclass(frozen=True)
class Model:
    """A problem on a MODFLOW grid.

    Attributes:
        widths: The cells' widths along x, y and z.
        stresses: The rows of each stress package, by its name. A row starts with its cell's indices
            (z, y, x), counted from the origin. MODFLOW counts from the top and from the north.
        initial: The concentration at t = 0.
    """

    problem: Problem
    widths: list
    stresses: dict
    initial: np.ndarray | float = 0.0

    @property
    def lines(self):
        """The coordinates of the cells' centres along each axis."""
        return [np.cumsum(widths) - widths / 2 for widths in self.widths]

    @property
    def shape(self):
        return tuple(map(len, self.widths[::-1]))

    def flipped(self, values):
        """An array on the cells, from our order to MODFLOW's, or back."""
        return np.broadcast_to(values, self.shape)[::-1, ::-1].copy()

    def rows(self, rows):
        """A stress package's rows, with MODFLOW's indices for their cells."""
        layers, northings, _ = self.shape
        return [((layers - 1 - k, northings - 1 - j, i), *rest) for (k, j, i), *rest in rows]

    def grid(self):
        (nlay, nrow, ncol), (dx, dy, dz) = self.shape, self.widths
        heights = {"top": dz.sum(), "botm": dz.sum() - np.cumsum(dz[::-1])}
        return {"nlay": nlay, "nrow": nrow, "ncol": ncol, "delr": dx, "delc": dy[::-1]} | heights


def model_of(problem, n):
    """The problem on a grid with n cells along x."""
    counts = problem.counts(n)
    one = np.ones(1)
    widths = [*(np.full(m, s / m) for s, m in zip(problem.size, counts, strict=True)), one][:3]
    dx, dy, _ = (each[0] for each in widths)
    dim = len(counts)
    match problem:
        case Plume():
            x = places(Model(problem, widths, {}).lines)[..., :dim]
            on_boundary = np.ones(x.shape[:-1], bool)
            on_boundary[(..., *[slice(1, -1)] * dim)] = False
            heads = [(cell, problem.head(x[*cell]) + 100, 0.0) for cell in np.argwhere(on_boundary)]
            return Model(problem, widths, {"chd": heads}, problem.concentration(x))
        case Layer():
            to_edge = problem.ground(n)[0] * dx / (dy / 2)
            ends = (0, 100.0, 1.0), (counts[1] - 1, 0.0, 0.0)
            edges = [((0, j, i), head, to_edge[j, i], c) for j, head, c in ends for i in range(n)]
            return Model(problem, widths, {"ghb": edges})
        case Doublet():  # half cells along the boundary put the wells at cell centres
            widths = [*(np.r_[dx / 2, each[1:], dx / 2] for each in widths[:2]), one]
            to_edge = problem.conductivity * widths[1] / (dx / 4)
            edges = [((0, j, i), 0.0, c, 0.0) for j, c in enumerate(to_edge) for i in (0, n)]
            source, sink = (0, n // 3, n // 3), (0, n // 3, 2 * n // 3)
            wells = [(source, problem.rate, 1.0), (sink, -problem.rate, 0.0)]
            return Model(problem, widths, {"ghb": edges, "wel": wells})
        case Henry():  # a thin column is the sea
            levels = range(counts[1])
            sea = [((k, 0, n), 1.0, 1.0) for k in levels]
            land = [((k, 0, 0), problem.inflow * dy, 0.0) for k in levels]
            return Model(
                problem, [np.r_[widths[0], 1e-4], one, widths[1]], {"chd": sea, "wel": land}
            )


def simulation(folder, model, steps):
    whole = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(whole, perioddata=[(model.problem.end, steps, 1.0)])
    return whole


def add_solver(whole, name, **settings):
    solver = mf6.ModflowIms(whole, filename=f"{name}.ims", outer_maximum=100, **settings)
    whole.register_ims_package(solver, [name])


def add_flow(whole, model, conductivity):
    flow = mf6.ModflowGwf(whole, modelname="flow")
    method = "bicgstab" if isinstance(model.problem, Henry) else "cg"
    closures = {"outer_dvclose": 1e-6, "inner_dvclose": 1e-8, "rcloserecord": 1e-7}
    linear = {"linear_acceleration": method, "inner_maximum": 2000, "relaxation_factor": 0.97}
    add_solver(whole, "flow", **closures, **linear)
    mf6.ModflowGwfdis(flow, **model.grid())
    mf6.ModflowGwfic(flow, strt=1.0)
    saved = {"save_flows": True, "save_specific_discharge": True, "save_saturation": True}
    mf6.ModflowGwfnpf(flow, k=model.flipped(conductivity), **saved)
    for name, rows in model.stresses.items():
        package = getattr(mf6, f"ModflowGwf{name}")
        package(
            flow, stress_period_data=model.rows(rows), auxiliary="c", pname=name, save_flows=True
        )
    files = {"head_filerecord": "m.hds", "budget_filerecord": "m.bud"}
    last = [("head", "last"), ("budget", "last")]
    mf6.ModflowGwfoc(flow, **files, budgetcsv_filerecord="flow.csv", saverecord=last)
    return flow


def add_transport(whole, model, porosity, along, scheme):
    """Add the transport model. `along` is the longitudinal dispersivity."""
    solute = mf6.ModflowGwt(whole, modelname="solute")
    problem = model.problem
    # Unless the scheme is nonlinear, one outer iteration is exact.
    closures = {"outer_dvclose": 1e-4 if scheme == "tvd" else 10, "inner_dvclose": 1e-6}
    linear = {"linear_acceleration": "bicgstab", "inner_maximum": 200, "rcloserecord": 1e6}
    add_solver(whole, "solute", **closures, **linear)
    mf6.ModflowGwtdis(solute, nogrb=True, **model.grid())
    mf6.ModflowGwtic(solute, strt=model.flipped(model.initial))
    mf6.ModflowGwtmst(solute, porosity=model.flipped(porosity))
    mf6.ModflowGwtadv(solute, scheme=scheme)
    if problem.diffusion:
        mf6.ModflowGwtdsp(solute, diffc=problem.diffusion / porosity, xt3d_off=True)
    else:
        mf6.ModflowGwtdsp(solute, alh=along, ath1=problem.dispersivity[1])
    mf6.ModflowGwtssm(solute, sources=[(name, "aux", "c") for name in model.stresses])
    files = {"concentration_filerecord": "m.ucn", "budgetcsv_filerecord": "solute.csv"}
    mf6.ModflowGwtoc(solute, **files, saverecord=[("concentration", "last")])
    return solute


def outflow(file, package):
    """The times in a budget's CSV file, and the rates at which a package takes out."""
    heading, *lines = file.read_text().splitlines()
    column = next(i for i, h in enumerate(heading.split(",")) if package in h and "_OUT" in h)
    return np.loadtxt(lines, delimiter=",", usecols=(0, column), ndmin=2).T


def solve(problem, options, folder):
    """The seconds that MODFLOW takes, and the values to compare."""
    model = model_of(problem, options.n)
    conductivity, porosity = problem.ground(options.n)
    whole = simulation(folder, model, options.steps)
    scheme = options.scheme or "central"
    seconds = 0.0
    if isinstance(problem, Henry):
        salt = [(0, 1000 * problem.heavier, 0.0, "solute", "c")]
        mf6.ModflowGwfbuy(add_flow(whole, model, conductivity), packagedata=salt)
        sea = [(cell, 1.0) for cell, *_ in model.rows(model.stresses["chd"])]
        mf6.ModflowGwtcnc(add_transport(whole, model, porosity, 0, scheme), stress_period_data=sea)
        mf6.ModflowGwfgwt(whole, exgmnamea="flow", exgmnameb="solute")
    else:
        steady = simulation(folder / "flow", model, 1)
        add_flow(steady, model, conductivity)
        steady.write_simulation(silent=True)
        seconds = timed([options.program], folder / "flow")
        budget = utils.CellBudgetFile(folder / "flow/m.bud", precision="double")
        q = budget.get_data(text="DATA-SPDIS")[0]
        speed = np.linalg.norm([q["qx"], q["qy"], q["qz"]], axis=0).reshape(model.shape)
        along = compensated(problem, speed / model.flipped(porosity), options.steps)
        files = [("gwfhead", "flow/m.hds"), ("gwfbudget", "flow/m.bud")]
        mf6.ModflowGwtfmi(add_transport(whole, model, porosity, along, scheme), packagedata=files)
    whole.write_simulation(silent=True)
    seconds += timed([options.program], folder)
    if problem.points is None:
        package = "WEL" if isinstance(problem, Doublet) else "GHB"
        times, solute_rates = outflow(folder / "solute.csv", package)
        _, water_rates = outflow(folder / "flow/flow.csv", package)
        concentrations = solute_rates / water_rates[0]
        return seconds, np.interp(problem.end * np.arange(1, 51) / 50, times, concentrations)
    c = model.flipped(utils.HeadFile(folder / "m.ucn", text="concentration").get_data())
    lines = [line for line in model.lines if len(line) > 1]
    return seconds, sample(lines, c.squeeze(), problem.points)


if __name__ == "__main__":
    main(solve, __doc__)
