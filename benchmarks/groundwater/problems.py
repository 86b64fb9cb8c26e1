"""The six problems, as data for the peers (OpenGeoSys and MODFLOW 6), and their reference answers.

The case files in this folder give the same problems to Brinkflow. Arrays on a grid have x as their
last axis.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
SPE10 = HERE.parents[2] / "shared/data/spe10/model2_layer85.csv"
#: For Henry's problem, the x at which c is 0.1, 0.5 and 0.9, by height: the series solution of Fahs
#: et al. (2016), as tabulated in DuMux (commit c9d0edf04dd5, CC-BY-4.0).
ISOCHLORS = {
    0.05: (2.01851, 2.38267, 2.77344),
    0.25: (2.09302, 2.50714, 2.87076),
    0.50: (2.29113, 2.74773, 2.96322),
    0.75: (2.60277, 2.93362, 2.99159),
}


@dataclass(frozen=True)
class Problem:
    """Flow and transport in a rectangle or a box.

    Attributes:
        size: The domain's length along each axis.
        cells: The case file's number of cells along each axis. Other grids have its proportions.
        dispersivity: Longitudinal and transverse.
        points: Where c is compared at the end. If None, the outflow's concentration is compared
            instead, at 50 evenly spaced times.
    """

    name: str
    size: tuple
    cells: tuple
    end: float
    conductivity: float = 1.0
    porosity: float = 0.25
    dispersivity: tuple = (0.0, 0.0)
    diffusion: float = 0.0
    points = None

    def counts(self, n):
        """The number of cells along each axis, for a grid with n along x."""
        return [round(n * count / self.cells[0]) for count in self.cells]

    def ground(self, n):
        """The conductivity and the porosity, of each cell or of all."""
        return float(self.conductivity), self.porosity

    def answer(self):
        """The reference values: Brinkflow's on a far finer mesh, which both peers approach.

        Those of `spe10` are themselves about 0.5 % off.
        """
        return np.genfromtxt(HERE / "outflows.csv", delimiter=",", names=True)[self.name]

    def error(self, values):
        """The relative error of these values, in the Euclidean norm."""
        return float(np.linalg.norm(values - self.answer()) / np.linalg.norm(self.answer()))


@dataclass(frozen=True)
class Plume(Problem):
    """A Gaussian plume, which the water carries at 1 m a day, at 30° to the grid in plan.

    Attributes:
        start: Its centre at t = 0.
        rise: The angle of the flow above the horizontal, in radians.
    """

    start: tuple = ()
    rise: float = 0.0

    @property
    def axes(self):
        """The plume's principal axes, as rows. The first is the direction of the flow."""
        cos_plan, sin_plan = np.cos(np.pi / 6), np.sin(np.pi / 6)
        cos_rise, sin_rise = np.cos(self.rise), np.sin(self.rise)
        along = [cos_rise * cos_plan, cos_rise * sin_plan, sin_rise]
        across = [-sin_plan, cos_plan, 0]
        upward = [-sin_rise * cos_plan, -sin_rise * sin_plan, cos_rise]
        dim = len(self.size)
        return np.array([along, across, upward])[:dim, :dim]

    def head(self, x):
        return -0.25 * x @ self.axes[0]

    def concentration(self, x, time=0.0):
        """The closed form, at points x of shape (..., dim)."""
        along, across = self.dispersivity
        variances = 25 + 2 * time * np.array([along, across, across])[: len(self.size)]
        away = (x - self.start - time * self.axes[0]) @ self.axes.T
        return np.exp(-(away**2 / variances).sum(axis=-1) / 2) * np.sqrt(25 / variances).prod()

    @property
    def points(self):
        """A lattice around the plume's last position, shifted a little off its centre."""
        reach, count = ([30, 15], 13) if len(self.size) == 2 else ([18, 10, 10], 6)
        lines = [np.linspace(-r, r, count) + (0.37, 0.23, 0.31)[i] for i, r in enumerate(reach)]
        away = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(reach))
        return self.start + self.end * self.axes[0] + away @ self.axes

    def answer(self):
        return self.concentration(self.points, self.end)


@dataclass(frozen=True)
class Layer(Problem):
    """Pixels of SPE10's layer 85, from a `corner` on. Water enters at y = 0, at a head of 100."""

    corner: tuple = (0, 0)

    def ground(self, n):
        table = np.loadtxt(SPE10, delimiter=",", skiprows=1).reshape(220, 60, 3)
        (i, j), (nx, ny) = self.corner, self.cells
        table = table[j : j + ny, i : i + nx].repeat(n // nx, 0).repeat(n // nx, 1)
        return table[..., 0] * 1e-3, table[..., 2]


@dataclass(frozen=True)
class Doublet(Problem):
    """Two wells, at a third and two thirds of the length."""

    rate: float = 10.0


@dataclass(frozen=True)
class Henry(Problem):
    """Henry's wedge of salt water, with the sea at the right. `end` reaches the steady state.

    Attributes:
        inflow: The Darcy velocity of the fresh water that enters at the left.
        heavier: The density of sea water over that of fresh water, less 1.
    """

    inflow: float = 6.6e-5
    heavier: float = 0.025
    points = np.array([(x, y) for y, row in ISOCHLORS.items() for x in row])

    def answer(self):
        return np.tile([0.1, 0.5, 0.9], len(ISOCHLORS))


_IN_SAND = {"dispersivity": (0.5, 0.05)}
_IN_ROCK = {"dispersivity": (1.0, 0.1)}
PROBLEMS = {
    problem.name: problem
    for problem in (
        Plume("plume", (160, 120), (32, 24), 100, start=(30, 30), **_IN_SAND),
        Plume(
            "plume3d",
            (90, 70, 40),
            (18, 14, 8),
            50,
            start=(20, 20, 16),
            rise=np.pi / 18,
            **_IN_SAND,
        ),
        Layer("window", (121.92, 121.92), (20, 40), 300, corner=(20, 90), **_IN_ROCK),
        Layer("spe10", (365.76, 670.56), (60, 220), 15000, **_IN_ROCK),
        Doublet("doublet", (600, 400), (30, 20), 4000, 10, dispersivity=(2.0, 0.2)),
        Henry("henry", (3, 1), (30, 10), 2e5, 1.0204e-9 * 9.81e6, 0.35, diffusion=6.601e-6),
    )
}
