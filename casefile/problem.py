"""A case once it is checked: numbers resolved, expressions parsed, rasters read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Any

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.epoch import Epoch
from brinkflow.casefile.series import Series
from brinkflow.casefile.user_mesh import DolfinxMesh as DolfinxMesh
from brinkflow.core.expressions.graph import ZERO

Point = tuple[float, ...]
#: A quantity for each region, in the problem's order; None where a region has none.
ByRegion = Sequence[Coefficient | None]
NOTHING = Coefficient("", (ZERO,))
FLOW_CONDITIONS = ("velocity", "normal_velocity", "pressure", "head")
SOLUTE_CONDITIONS = ("concentration", "fixed_concentration")


@dataclass(frozen=True)
class Alike(Sequence[Coefficient]):
    """One quantity for each of so many regions. Its size does not grow with their number."""

    coefficient: Coefficient
    regions: int

    def __len__(self) -> int:
        return self.regions

    def __getitem__(self, region: Any) -> Any:
        return self.coefficient

    def __iter__(self) -> Iterator[Coefficient]:
        return repeat(self.coefficient, self.regions)


def distinct(coefficients: ByRegion) -> list[Coefficient]:
    """Those that some region has, each once."""
    if isinstance(coefficients, Alike):
        return [coefficients.coefficient]
    return [coefficient for coefficient in dict.fromkeys(coefficients) if coefficient is not None]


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
class UnitsData:
    """[units], with None for what it leaves out.

    Attributes:
        length: A key of `system_of_units.METRES`.
        time: A key of `units.SECONDS`.
        concentration: Any text.
    """

    length: str | None = None
    time: str | None = None
    concentration: str | None = None


@dataclass(frozen=True)
class FluidData:
    """What of [fluid] is not folded into the regions' quantities.

    Attributes:
        density: ρ0, if the case has a density.
        buoyancy: (ρ - ρ0) / ρ0, as a function of the solutes, if they weigh on the flow.
        symmetric: Whether the viscous stress is L + Lᵀ, and not L = viscosity grad u.
        law: The density as it is given.
        is_provisional: Whether ρ0 is a mere stand-in, since it takes the mesh to find it.
    """

    density: float | None = None
    inertia: bool = False
    buoyancy: Coefficient | None = None
    symmetric: bool = False
    law: Coefficient | None = None
    is_provisional: bool = False


@dataclass(frozen=True)
class RegionData:
    """A region's quantities, by their keys in the case file.

    With an exact flow there are also "exact_velocity", "exact_pressure" and "exact_gradient" (of
    the velocity, row by row). A Brinkman region holds the fluid's "initial_velocity". A source that
    may have both signs within a cell comes with its positive part, "source_gain".
    """

    name: str
    where: Coefficient | None
    brinkman: bool
    values: dict[str, Coefficient]


@dataclass(frozen=True)
class BoundaryData:
    """A boundary's quantities, by their keys. "exact" makes them differ between regions.

    A head is held as the pressure that it stands for. `is_exact` tells whether the flow's condition
    is "exact". `named_by` is the key of a profile, for a wall that has no table.
    """

    name: str
    where: Coefficient | None
    values: dict[str, ByRegion]
    is_exact: bool = False
    named_by: str = ""


@dataclass(frozen=True)
class WellData:
    """`at` is one point, or the two ends of a screen."""

    name: str
    at: tuple[Point, ...]
    rate: Coefficient
    concentration: Coefficient = NOTHING


@dataclass(frozen=True)
class SoluteData:
    """A solute's quantities for each region, boundary and well, by their keys.

    A region also has "initial" and, with an exact solution, "exact_concentration" and "exact_flux"
    (diffusive). A `solute_source` that names solutes is held as "reaction" instead. Beside a
    leakance, "leak_concentration" is `source_concentration` as it is averaged for the leak.
    `signed` tells whether a source may take it below zero.
    """

    name: str
    mobile: bool
    regions: tuple[dict[str, Coefficient], ...]
    boundaries: tuple[dict[str, ByRegion], ...]
    wells: tuple[Coefficient, ...]
    signed: bool = False

    @property
    def materials(self) -> tuple[object, ...]:
        """Equal for solutes that have the same operator."""
        keys = ("diffusion", "dispersivity", "retardation", "decay", "rejection")
        inside = tuple(values[key].components for values in self.regions for key in keys)
        fixed = tuple("fixed_concentration" in values for values in self.boundaries)
        rejections = (values.get("rejection", [None])[0] or NOTHING for values in self.boundaries)
        return self.mobile, inside, fixed, tuple(each.components for each in rejections)

    def coefficients(self) -> list[Coefficient]:
        found = [coefficient for values in self.regions for coefficient in values.values()]
        found += [
            q for values in self.boundaries for each in values.values() for q in distinct(each)
        ]
        return [*found, *self.wells]


@dataclass(frozen=True)
class ProfileData:
    """It has the `ends` of a line, the number of a `boundary`, or those of two `regions`.

    Without `points`, it has those of the mesh's faces.
    """

    name: str
    points: int | None
    ends: tuple[Point, Point] | None = None
    boundary: int | None = None
    regions: tuple[int, int] | None = None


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
    """Everything a run needs to know, the same on every rank.

    Attributes:
        weight: ρ0 g, if any.
        named: Whether the case names its solutes. If not, there is one, "c".
        epoch: The date at which t = 0, if the case has dates.
        fields: The names of those that the frames hold.
        physical: Whether the case has [fluid] or [units], and so the defaults of real water.
    """

    file: str
    mesh: MeshFile | Box | DolfinxMesh
    dim: int
    refine: int
    degree: int
    consistent: bool
    weight: Point | None
    regions: tuple[RegionData, ...]
    beavers_joseph: Coefficient
    boundaries: tuple[BoundaryData, ...]
    wells: tuple[WellData, ...]
    solutes: tuple[SoluteData, ...]
    named: bool
    limiter: bool
    steady: bool
    schedule: Schedule | None
    probes: dict[str, Point]
    flow_solver: str
    petsc: dict[str, str]
    series: tuple[Series, ...] = ()
    epoch: Epoch | None = None
    fluid: FluidData = FluidData()
    profiles: tuple[ProfileData, ...] = ()
    fields: tuple[str, ...] = ()
    units: UnitsData = UnitsData()
    physical: bool = False

    @property
    def remembers(self) -> bool:
        """Whether a flow in time depends on its past."""
        return self.has("storage") or self.fluid.inertia

    @property
    def has_start(self) -> bool:
        """Whether the case gives some of the flow's initial state."""
        return any((*self.by_region("initial_pressure"), *self.by_region("initial_velocity")))

    @cached_property
    def flow_varies(self) -> bool:
        """Whether the flow is solved in time."""
        moved = (
            self.varying_for_flow() or self.fluid.buoyancy or (self.has_start and self.remembers)
        )
        return self.schedule is not None and bool(moved)

    @property
    def repeats_flow(self) -> bool:
        """Whether the flow is solved more than once."""
        return self.flow_varies or bool(self.fluid.buoyancy and self.steady)

    @property
    def starts_steady(self) -> bool:
        """Whether some of the flow's start is left to the steady flow."""
        lacking = (
            self.fluid.inertia and "initial_velocity" not in region.values
            if region.brinkman
            else "initial_pressure" not in region.values
            and not region.values.get("storage", NOTHING).is_zero
            for region in self.regions
        )
        return not (self.flow_varies and self.remembers) or any(lacking)

    def varies(self, name: str) -> bool:
        """Whether this quantity depends on time, in some region or on some boundary."""
        return bool(_in_time([*self.by_region(name), *self.on_boundaries(name)]))

    def on_boundaries(self, *names: str) -> list[Coefficient]:
        """The boundaries' quantities of these names."""
        given = (b.values[name] for b in self.boundaries for name in names if name in b.values)
        return [coefficient for coefficients in given for coefficient in distinct(coefficients)]

    def varying_for_flow(self) -> list[Coefficient]:
        """The flow's data that depend on time, each once."""
        data = [q for name in ("force", "source", "leak_pressure") for q in self.by_region(name)]
        data += self.on_boundaries(*FLOW_CONDITIONS)
        return _in_time([*data, *(well.rate for well in self.wells)])

    @property
    def needs_mumps(self) -> bool:
        """Whether the flow is factored, by no other package that the case names."""
        options = {name.removeprefix("flow_"): value for name, value in self.petsc.items()}
        factored = self.flow_solver != "fieldsplit" and options.get("pc_type", "lu") in (
            "lu",
            "cholesky",
        )
        return factored and options.get("pc_factor_mat_solver_type", "mumps") == "mumps"

    @property
    def transports(self) -> bool:
        """Whether the solutes are solved for."""
        return self.steady or self.schedule is not None

    def seen_by(self, solute: SoluteData) -> "Problem":
        """With that solute's quantities among those of the regions, boundaries and wells."""
        regions = zip(self.regions, solute.regions, strict=True)
        boundaries = zip(self.boundaries, solute.boundaries, strict=True)
        wells = zip(self.wells, solute.wells, strict=True)
        return replace(
            self,
            regions=tuple(replace(r, values=r.values | own) for r, own in regions),
            boundaries=tuple(replace(b, values=b.values | own) for b, own in boundaries),
            wells=tuple(replace(well, concentration=own) for well, own in wells),
        )

    def views(self) -> list["Problem"]:
        return [self.seen_by(solute) for solute in self.solutes]

    def by_region(self, name: str) -> ByRegion:
        return tuple(region.values.get(name) for region in self.regions)

    def has(self, name: str) -> bool:
        """Whether some region has this quantity, and it is not the number zero."""
        return any(value is not None and not value.is_zero for value in self.by_region(name))

    def varying(self) -> list[Coefficient]:
        """As a solute sees it: its data that depend on time, each once."""
        names = ("solute_source", "source_concentration", "leak_concentration")
        data = [coefficient for name in names for coefficient in self.by_region(name)]
        data += [well.concentration for well in self.wells]
        data += self.on_boundaries(*SOLUTE_CONDITIONS)
        return _in_time(data)


def _in_time(data: list[Coefficient | None]) -> list[Coefficient]:
    return list(dict.fromkeys(q for q in data if q is not None and "t" in q.symbols))
