"""A case once it is checked: numbers resolved, expressions parsed, rasters read."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Any

from brinkflow.casefile import keys
from brinkflow.casefile.coefficient import NOTHING as NOTHING
from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.declaration import Owner, Role
from brinkflow.casefile.epoch import Epoch
from brinkflow.casefile.keys import FLOW_CONDITIONS as FLOW_CONDITIONS
from brinkflow.casefile.keys import SOLUTE_CONDITIONS as SOLUTE_CONDITIONS
from brinkflow.casefile.keys import BoundaryValues, RegionValues, UndeclaredName
from brinkflow.casefile.series import Series
from brinkflow.casefile.site_data import SiteData
from brinkflow.casefile.user_mesh import DolfinxMesh as DolfinxMesh

Point = tuple[float, ...]
#: A quantity for each region, in the problem's order; None where a region has none.
ByRegion = Sequence[Coefficient | None]


@dataclass(frozen=True)
class SameInAllRegions(Sequence[Coefficient]):
    """A `ByRegion` with the same coefficient for all regions, which is stored only once."""

    coefficient: Coefficient
    regions: int

    def __len__(self) -> int:
        return self.regions

    def __getitem__(self, region: Any) -> Any:
        return self.coefficient

    def __iter__(self) -> Iterator[Coefficient]:
        return repeat(self.coefficient, self.regions)


def distinct(coefficients: ByRegion) -> list[Coefficient]:
    """The coefficients that some region has, each once."""
    if isinstance(coefficients, SameInAllRegions):
        return [coefficients.coefficient]
    return [coefficient for coefficient in dict.fromkeys(coefficients) if coefficient is not None]


@dataclass(frozen=True)
class MeshFile:
    """A .geo, .msh or .xdmf file, and the values for a script's constants."""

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
    """The fluid's properties, but for those that the regions' coefficients hold.

    Attributes:
        density: ρ0, if the case has a density.
        buoyancy: (ρ - ρ0) / ρ0, as a function of the solutes, if they weigh on the flow.
        symmetric: Whether the viscous stress is L + Lᵀ, and not L = viscosity grad u.
        law: The density as it is given.
        is_provisional: Whether ρ0 is only a first guess, since finding it takes the mesh.
    """

    density: float | None = None
    inertia: bool = False
    buoyancy: Coefficient | None = None
    symmetric: bool = False
    law: Coefficient | None = None
    is_provisional: bool = False


@dataclass(frozen=True)
class RegionData:
    """A region, and its coefficients by the names in `keys.REGION`.

    `values` holds those that all solutes share; `Problem.for_solute` adds one solute's own. Looking
    up an undeclared name in it raises `UndeclaredName`. `unconfined` is None if the case does not
    say.
    """

    name: str
    where: Coefficient | None
    brinkman: bool
    values: dict[str, Coefficient]
    unconfined: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", RegionValues(self.values))


@dataclass(frozen=True)
class FreeSurface:
    """A lake's level at t = 0, and that above which it overflows. Either may be left out."""

    initial_head: float | None
    overflow: float | None


@dataclass(frozen=True)
class BoundaryData:
    """A boundary, and its coefficients by the names in `keys.BOUNDARY`.

    Attributes:
        values: As in `RegionData`, but with a coefficient for each region, since "exact" means
            that region's exact solution. A head is held as the pressure that it stands for.
        is_exact: Whether the flow's condition is "exact".
        named_by: For a wall that has no table, the key of the profile that names it.
    """

    name: str
    where: Coefficient | None
    values: dict[str, ByRegion]
    is_exact: bool = False
    named_by: str = ""
    seepage: bool = False
    surface: FreeSurface | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", BoundaryValues(self.values))


@dataclass(frozen=True)
class MembraneData:
    """A membrane between two regions, which go by their numbers. Water crosses it at the speed
    `conductance` times the fall in pressure. None stands for no resistance."""

    name: str
    regions: tuple[int, int]
    conductance: Coefficient | None


@dataclass(frozen=True)
class WellData:
    """A well. `at` is one point, or the two ends of a screen."""

    name: str
    at: tuple[Point, ...]
    rate: Coefficient
    concentration: Coefficient = NOTHING
    mass_rate: Coefficient = NOTHING
    radius: float | None = None
    lowest_head: float | None = None

    @property
    def middle(self) -> Point:
        return tuple((a + b) / 2 for a, b in zip(self.at[0], self.at[-1], strict=True))


@dataclass(frozen=True)
class SpillData:
    """A spill, with a mass for each solute. It enters evenly within `radius` of `at`, and from
    `time` on for `duration`. Either may be zero."""

    name: str
    masses: tuple[float, ...]
    at: Point
    radius: float
    time: float
    duration: float

    def share_by(self, time: float) -> float:
        """The share that has entered by a time. Times that differ by rounding count as one."""
        if time >= (self.time + self.duration) * (1 - 2e-12):
            return 1.0
        return (time - self.time) / self.duration if time > self.time * (1 + 2e-12) else 0.0


@dataclass(frozen=True)
class SoluteData:
    """A solute's own coefficients, for each region, boundary and well.

    Attributes:
        regions, boundaries: As the `values` of `RegionData` and of `BoundaryData`.
        wells: The concentration that each well injects.
        mass_rates: The rate at which each well adds solute without water.
        signed: Whether a source may take the concentration below zero.
        limit: A concentration that matters, if the case gives one.
    """

    name: str
    mobile: bool
    regions: tuple[dict[str, Coefficient], ...]
    boundaries: tuple[dict[str, ByRegion], ...]
    wells: tuple[Coefficient, ...]
    mass_rates: tuple[Coefficient, ...]
    signed: bool = False
    limit: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "regions", tuple(map(RegionValues, self.regions)))
        object.__setattr__(self, "boundaries", tuple(map(BoundaryValues, self.boundaries)))

    @property
    def operator_coefficients(self) -> Hashable:
        """All that the solute puts into its transport operator. Equal ones may share a matrix."""
        return self.mobile, _operator_data(self.regions, self.boundaries)

    def coefficients(self) -> list[Coefficient]:
        """All the solute's coefficients."""
        found = [coefficient for values in self.regions for coefficient in values.values()]
        for values in self.boundaries:
            for by_region in values.values():
                found += distinct(by_region)
        return [*found, *self.wells, *self.mass_rates]


def _operator_data(
    regions: Sequence[dict[str, Coefficient]],
    boundaries: Sequence[dict[str, ByRegion]],
) -> Hashable:
    """The expressions that enter a solute's matrix, and the kinds of its boundary conditions.

    A quantity that is absent counts as zero.
    """
    inside = tuple(
        values.get(name, NOTHING).components
        for values in regions
        for name in keys.of_regions(Role.OPERATOR, Owner.SOLUTE)
    )
    on_boundaries = tuple(
        tuple(each.components for each in distinct(values.get(name, [NOTHING])))
        for values in boundaries
        for name in keys.of_boundaries(Role.OPERATOR, Owner.SOLUTE)
    )
    kinds = tuple(
        name in values
        for values in boundaries
        for name in keys.of_boundaries(Role.SWITCH, Owner.SOLUTE)
    )
    return inside, on_boundaries, kinds


@dataclass(frozen=True)
class ProfileData:
    """A profile: between the `ends` of a line, along a `boundary`, or between two `regions`.

    Boundaries and regions go by their numbers. If `points`, their count, is None, the mesh's faces
    give the points.
    """

    name: str
    points: int | None
    ends: tuple[Point, Point] | None = None
    boundary: int | None = None
    regions: tuple[int, int] | None = None


@dataclass(frozen=True)
class PathlinesData:
    """Pathlines that start at `points`; or `count` of them at a `well` or on a `boundary`.

    Wells, boundaries and regions go by their numbers.

    Attributes:
        is_backward: None leaves it to the start: backward from a pumping well, else forward.
        end: Their greatest age, which may be infinite.
        stop_in: The regions on entering which they end.
        zones: The ages for which the area that they have swept in plan is wanted.
    """

    name: str
    points: tuple[Point, ...]
    well: int | None
    boundary: int | None
    count: int
    is_backward: bool | None
    end: float
    stop_in: tuple[int, ...]
    zones: tuple[float, ...]


@dataclass(frozen=True)
class Schedule:
    """[time] and [output]. `step` None is adaptive, and `frames` None leaves them to the run."""

    end: float
    step: float | None
    tolerance: float
    scheme: str
    frames: tuple[float, ...] | None


@dataclass(frozen=True)
class AccuracyData:
    """[accuracy]. None leaves the `results` to the run, and `most_cells` to the memory."""

    tolerance: float
    results: tuple[str, ...] | None
    most_cells: int | None


@dataclass(frozen=True)
class Problem:
    """Everything a run needs to know, the same on every rank.

    Attributes:
        weight: The components of ρ0 g along the mesh's axes, if there is gravity. In a map they are
            zero.
        specific_weight: ρ0 |g|, which is the pressure for a unit of head, if there is gravity.
        gives_heads: Whether some key of the case is a head.
        named: Whether the case names its solutes. If not, there is one, "c".
        epoch: The date at which t = 0, if the case has dates.
        fields: The names of the fields that the frames hold.
        physical: Whether the case has [fluid] or [units], and so the defaults of real water.
        crs: The mesh's system of coordinates, as in `MeshSystem.text`.
    """

    file: str
    mesh: MeshFile | Box | DolfinxMesh | SiteData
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
    pathlines: tuple[PathlinesData, ...] = ()
    membranes: tuple[MembraneData, ...] = ()
    spills: tuple[SpillData, ...] = ()
    fields: tuple[str, ...] = ()
    units: UnitsData = UnitsData()
    physical: bool = False
    specific_weight: float | None = None
    gives_heads: bool = False
    crs: str | None = None
    accuracy: AccuracyData | None = None
    checks_resolution: bool = True

    @property
    def is_map(self) -> bool:
        """Whether the mesh is a layer seen from above."""
        return any(self.by_region("thickness"))

    @property
    def has_spills(self) -> bool:
        """Whether some spill has a mass."""
        return any(any(spill.masses) for spill in self.spills)

    @property
    def is_unconfined(self) -> bool:
        """Whether some ground has a water table."""
        return any(region.unconfined for region in self.regions)

    @property
    def free_surfaces(self) -> dict[int, FreeSurface]:
        """Each lake's, by the number of its boundary."""
        return {i: each.surface for i, each in enumerate(self.boundaries) if each.surface}

    @property
    def has_water_content(self) -> bool:
        """Whether the water in some cells differs from their pore volume."""
        return self.is_unconfined or bool(self.free_surfaces)

    @property
    def has_free_boundaries(self) -> bool:
        """Whether the flow itself decides where the ground is wet, which faces and wells pass
        water, or how high a lake stands."""
        return (
            self.has_water_content
            or any(each.seepage or "bottom" in each.values for each in self.boundaries)
            or any(well.lowest_head is not None for well in self.wells)
        )

    @property
    def flow_has_time_derivative(self) -> bool:
        """Whether the flow's equations have a time derivative."""
        return self.has("storage") or self.fluid.inertia or self.has_water_content

    @property
    def has_initial_flow(self) -> bool:
        """Whether the case gives some of the flow's initial state."""
        names = keys.of_regions(Role.INITIAL, Owner.FLOW)
        has_level = any(each.initial_head is not None for each in self.free_surfaces.values())
        return has_level or any(any(self.by_region(name)) for name in names)

    @cached_property
    def flow_varies(self) -> bool:
        """Whether the flow is solved in time."""
        if self.schedule is None:
            return False
        relaxes = self.has_initial_flow and self.flow_has_time_derivative
        return bool(self.time_dependent_flow_data() or self.fluid.buoyancy or relaxes)

    @property
    def repeats_flow(self) -> bool:
        """Whether the flow is solved more than once."""
        return self.flow_varies or bool(self.fluid.buoyancy and self.steady)

    @property
    def starts_steady(self) -> bool:
        """Whether some of the flow's initial state is left to the steady flow."""
        if not (self.flow_varies and self.flow_has_time_derivative):
            return True
        lacks_level = any(each.initial_head is None for each in self.free_surfaces.values())
        return lacks_level or any(map(self._lacks_initial_state, self.regions))

    def _lacks_initial_state(self, region: RegionData) -> bool:
        if region.brinkman:
            return self.fluid.inertia and "initial_velocity" not in region.values
        stores = bool(region.unconfined) or not region.values.get("storage", NOTHING).is_zero
        return stores and "initial_pressure" not in region.values

    def varies(self, name: str) -> bool:
        """Whether this quantity depends on time, in some region or on some boundary."""
        if name not in keys.REGION and name not in keys.BOUNDARY:
            raise UndeclaredName(name, keys.REGION, keys.BOUNDARY)
        inside = self.by_region(name) if name in keys.REGION else ()
        outside = self.on_boundaries(name) if name in keys.BOUNDARY else ()
        return bool(_time_dependent([*inside, *outside]))

    def on_boundaries(self, *names: str) -> list[Coefficient]:
        """The boundaries' coefficients of these names."""
        for name in names:
            if name not in keys.BOUNDARY:
                raise UndeclaredName(name, keys.BOUNDARY)
        given = (boundary.values.get(name, ()) for boundary in self.boundaries for name in names)
        return [coefficient for by_region in given for coefficient in distinct(by_region)]

    def time_dependent_flow_data(self) -> list[Coefficient]:
        """The flow's loads and boundary values that depend on time, each once."""
        data = [coefficient for name in keys.FLOW_LOADS for coefficient in self.by_region(name)]
        data += self.on_boundaries(*keys.of_boundaries(Role.LOAD, Owner.FLOW))
        data += [well.rate for well in self.wells]
        return _time_dependent(data)

    @property
    def needs_mumps(self) -> bool:
        """Whether the flow's matrix may be factored, and the case names no other package."""
        options = {name.removeprefix("flow_"): value for name, value in self.petsc.items()}
        is_direct = self.flow_solver != "fieldsplit" or self.has_free_boundaries
        factored = is_direct and options.get("pc_type", "lu") in ("lu", "cholesky")
        return factored and options.get("pc_factor_mat_solver_type", "mumps") == "mumps"

    @property
    def transports(self) -> bool:
        """Whether the solutes are solved for."""
        return self.steady or self.schedule is not None

    def for_solute(self, solute: SoluteData) -> "Problem":
        """A copy whose regions, boundaries and wells hold that solute's coefficients too."""
        regions = zip(self.regions, solute.regions, strict=True)
        boundaries = zip(self.boundaries, solute.boundaries, strict=True)
        wells = zip(self.wells, solute.wells, solute.mass_rates, strict=True)
        return replace(
            self,
            regions=tuple(replace(r, values=r.values | own) for r, own in regions),
            boundaries=tuple(replace(b, values=b.values | own) for b, own in boundaries),
            wells=tuple(replace(well, concentration=c, mass_rate=m) for well, c, m in wells),
        )

    def per_solute(self) -> list["Problem"]:
        """The problem as each solute sees it; see `for_solute`."""
        return [self.for_solute(solute) for solute in self.solutes]

    def by_region(self, name: str) -> ByRegion:
        """Each region's coefficient of this name, or None where it has none."""
        return tuple(region.values.get(name) for region in self.regions)

    def has(self, name: str) -> bool:
        """Whether some region has this quantity, and it is not the number zero."""
        return any(value is not None and not value.is_zero for value in self.by_region(name))

    def time_dependent_solute_data(self) -> list[Coefficient]:
        """A solute's loads and boundary values that depend on time, each once; see `for_solute`."""
        data = [coefficient for name in keys.SOLUTE_LOADS for coefficient in self.by_region(name)]
        data += [datum for well in self.wells for datum in (well.concentration, well.mass_rate)]
        data += self.on_boundaries(*keys.of_boundaries(Role.LOAD, Owner.SOLUTE))
        return _time_dependent(data)


def _time_dependent(data: list[Coefficient | None]) -> list[Coefficient]:
    """The coefficients that depend on t, each once."""
    return list(dict.fromkeys(q for q in data if q is not None and "t" in q.symbols))
