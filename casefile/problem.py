"""A case once it is checked: numbers resolved, expressions parsed, rasters read."""

from dataclasses import dataclass
from pathlib import Path

from brinkflow.casefile.quantity import Quantity
from brinkflow.casefile.series import Series

Point = tuple[float, ...]
#: A quantity for each region, in the problem's order; None where a region has none.
ByRegion = tuple[Quantity | None, ...]


@dataclass(frozen=True)
class MeshFile:
    path: Path
    parameters: dict[str, float]


@dataclass(frozen=True)
class Box:
    """A rectangle or a box, and the name of its cells' shape."""

    corners: tuple[Point, Point]
    cells: tuple[int, ...]
    shape: str


@dataclass(frozen=True)
class RegionData:
    """A region's quantities, by their keys in the case file.

    There are also "initial" and, where exact solutions are given, "exact_velocity",
    "exact_pressure", "exact_gradient" (of the velocity, row by row), "exact_concentration" and
    "exact_flux" (diffusive).
    """

    name: str
    where: Quantity | None
    brinkman: bool
    values: dict[str, Quantity]


@dataclass(frozen=True)
class BoundaryData:
    """A boundary's quantities, by their keys. "exact" makes them differ between regions.

    A head is held as the pressure that it stands for.
    """

    name: str
    where: Quantity | None
    values: dict[str, ByRegion]


@dataclass(frozen=True)
class WellData:
    """`at` is one point, or the two ends of a screen."""

    name: str
    at: tuple[Point, ...]
    rate: float
    concentration: Quantity


@dataclass(frozen=True)
class Schedule:
    """[time] and [output]. `step` None is adaptive, and `frames` None leaves them to the run."""

    end: float
    step: float | None
    tolerance: float
    scheme: str
    frames: tuple[float, ...] | None


@dataclass(frozen=True)
class Problem:
    """Everything a run needs to know, the same on every rank. `weight` is ρ0 g, if any."""

    file: str
    mesh: MeshFile | Box
    dim: int
    refine: int
    degree: int
    consistent: bool
    weight: Point | None
    regions: tuple[RegionData, ...]
    beavers_joseph: Quantity
    boundaries: tuple[BoundaryData, ...]
    wells: tuple[WellData, ...]
    limiter: bool
    schedule: Schedule | None
    probes: dict[str, Point]
    flow_solver: str
    petsc: dict[str, str]
    series: tuple[Series, ...] = ()

    @property
    def needs_mumps(self) -> bool:
        """Whether the flow is factored, by no other package that the case names."""
        options = {name.removeprefix("flow_"): value for name, value in self.petsc.items()}
        factored = self.flow_solver != "fieldsplit" and options.get("pc_type", "lu") in (
            "lu",
            "cholesky",
        )
        return factored and options.get("pc_factor_mat_solver_type", "mumps") == "mumps"

    def by_region(self, name: str) -> ByRegion:
        return tuple(region.values.get(name) for region in self.regions)

    def has(self, name: str) -> bool:
        """Whether some region has this quantity, and it is not the number zero."""
        return any(value is not None and not value.is_zero for value in self.by_region(name))

    def varying(self) -> list[Quantity]:
        """The solute's data that depend on time, each once."""
        data = [*self.by_region("solute_source"), *self.by_region("source_concentration")]
        data += [well.concentration for well in self.wells]
        data += [
            q for boundary in self.boundaries for each in boundary.values.values() for q in each
        ]
        return list(dict.fromkeys(q for q in data if q is not None and "t" in q.symbols))
