"""The case as users write it: one class for each table of the file, with the same keys.

Values stay as given, numbers or expressions, until a run checks and resolves them. So a case may
be changed freely, its parameters included. None stands for a key that is left out.

Each key is declared here, once, in the terms of `declaration.py`. A new material of a region or a
boundary needs only its declaration, its use in `solver/`, and its line in `docs/case-file.md`.
"""

# ruff: noqa: RUF009  (the declarations are calls that return a `dataclasses.field`)

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import date
from pathlib import Path
from typing import Any, Self

from brinkflow.casefile.coefficient import (
    DEFINITE,
    FRACTION,
    NOT_NEGATIVE,
    NOTHING,
    POSITIVE,
    SEMIDEFINITE,
    SHARE,
    AverageKind,
    Dependence,
)
from brinkflow.casefile.declaration import (
    MODELS,
    Average,
    Conversion,
    Owner,
    Role,
    Shape,
    Weight,
    choice,
    instead_of,
    not_a_key,
    quantity,
)
from brinkflow.casefile.user_mesh import DolfinxMesh

#: A number, or an expression.
Value = float | str
#: A value, or a Python function f(x) or f(x, t).
Function = Value | Callable[..., Any]
#: One of those, or a field given by the keys of its table: "random", "file" or "array".
Material = Function | Mapping[str, Any]
#: A material for each axis, or a Python function that gives them all.
Vector = Sequence[Material] | Callable[..., Any]
#: A material, a list of them for the diagonal, or a symmetric 2 x 2 or 3 x 3 array of them.
Tensor = Material | Sequence[Material] | Sequence[Sequence[Material]]
#: Values by the names of solutes, where one value would serve them all.
BySolute = Mapping[str, Any]
#: Points in plan, two opposite corners, or a table with "file", and perhaps "where" and "layer".
PlanShape = Sequence[Sequence[Value]] | Mapping[str, Any]

_BRINKMAN = ("brinkman",)
_DARCY = ("darcy",)
_PLACE_AND_TIME = Dependence.PLACE | Dependence.TIME
_MATERIAL = Role.OPERATOR | Role.CONTACT
_CONDITION = Role.CONDITION | Role.LOAD


@dataclass(kw_only=True, slots=True)
class Mesh:
    """[mesh]: a gmsh or XDMF file, a rectangle, a box, or a DOLFINx mesh."""

    file: str | Path | None = None
    parameters: dict[str, Value] = field(default_factory=dict)
    rectangle: Sequence[Sequence[Value]] | None = None
    box: Sequence[Sequence[Value]] | None = None
    cells: Sequence[Value] | None = None
    shape: str | None = None
    refine: Value = 0
    crs: str | int | None = None
    dolfinx: DolfinxMesh | None = not_a_key()

    @classmethod
    def from_dolfinx(cls, mesh: Any, cell_tags: Any = None, facet_tags: Any = None) -> Self:
        """The table for a `dolfinx.mesh.Mesh`. `refine` and `crs` may still be set on it.

        Args:
            cell_tags: `MeshTags` of cells. A region named "3" is made of the cells tagged 3.
            facet_tags: `MeshTags` of facets, which name boundaries in the same way.
        """
        return cls(dolfinx=DolfinxMesh(mesh, cell_tags, facet_tags))


@dataclass(kw_only=True, slots=True)
class Lake:
    """[site.lake.NAME]"""

    shore: PlanShape | None = None
    level: Value | None = None
    depth: Material | None = None
    size: Value | None = None
    cells: Value = 1
    bed_conductance: Material | None = None


@dataclass(kw_only=True, slots=True)
class Zone:
    """[site.zone.NAME]: an `area`, or a `line` with a `width`."""

    area: PlanShape | None = None
    line: PlanShape | None = None
    width: Value | None = None
    size: Value | None = None


@dataclass(kw_only=True, slots=True)
class Site:
    """[site], which stands instead of [mesh]. A layer is a dict of "name", "bottom" and "cells"."""

    crs: str | int | None = None
    outline: PlanShape | None = None
    size: Value | None = None
    top: Material | None = None
    layers: Sequence[Mapping[str, Any]] | None = None
    lake: dict[str, Lake] = field(default_factory=dict)
    zone: dict[str, Zone] = field(default_factory=dict)


@dataclass(kw_only=True, slots=True)
class Discretization:
    """[discretization]"""

    degree: Value = 1
    variant: str = choice("consistent", "paper", default="consistent")


@dataclass(kw_only=True, slots=True)
class _PhysicalTable:
    """A table that makes a case physical by being there, even with no keys.

    A case without the table holds a placeholder, so that `case.fluid.density = 1000` works. The
    placeholder counts as the table once one of its keys is set.
    """

    _is_placeholder: bool = field(default=False, repr=False, metadata={"is_key": False})

    @classmethod
    def _placeholder(cls) -> Self:
        return cls(_is_placeholder=True)

    def _is_there(self) -> bool:
        return not self._is_placeholder or any(
            getattr(self, key.name) is not None for key in fields(self) if key.repr
        )


@dataclass(kw_only=True, slots=True)
class Units(_PhysicalTable):
    """[units]. Nothing that is typed is converted."""

    length: str | None = None
    time: str | None = None
    concentration: str | None = None


@dataclass(kw_only=True, slots=True)
class Fluid(_PhysicalTable):
    """[fluid]"""

    density: Value | None = quantity(Owner.FLOW, variables=Dependence.SOLUTES)
    viscosity: Function | None = quantity(Owner.FLOW, rule=POSITIVE)
    gravity: Sequence[Value] | None = None
    inertia: bool | None = None
    initial_velocity: Vector | None = quantity(
        Owner.FLOW,
        Role.INITIAL,
        shape=Shape.VECTOR,
        letter="u",
        average=Average(AverageKind.PROJECTION, is_fine=True),
    )
    stress: str | None = choice("symmetric", "gradient")
    reference_density: Value | None = None


@dataclass(kw_only=True, slots=True)
class Series:
    """[series.NAME]: lists or arrays of times and values, or a file."""

    times: Any = None
    values: Any = None
    file: str | Path | None = None
    time_column: str | int | None = None
    column: str | int | None = None
    interpolation: str = choice("linear", "step", default="linear")
    unit: str | None = None
    origin: Value | date | None = None
    date_format: str | None = None
    decimal: str | None = choice(".", ",")
    no_data: Value | None = None
    sheet: str | int | None = None
    outside: str | None = choice("hold", "zero", "repeat")
    gaps: str | None = choice("bridge")


@dataclass(kw_only=True, slots=True)
class Solute:
    """[solute.NAME]. Its keys are declared in `Region` and `Transport`, but for `mobile`.

    They serve where a region gives no value, and prevail over those of [transport].
    """

    initial: Material | None = None
    exact: Function | None = None
    mobile: bool = True
    diffusion: Tensor | None = None
    dispersivity: Vector | None = None
    retardation: Material | None = None
    decay: Material | None = None
    solute_source: Material | None = None
    signed: bool | None = None
    limit: Value | None = None


@dataclass(kw_only=True, slots=True)
class Exact:
    """[region.NAME.exact]: the flow's exact solution."""

    velocity: Vector | None = quantity(
        Owner.FLOW, shape=Shape.VECTOR, letter="u", variables=_PLACE_AND_TIME
    )
    pressure: Function | None = quantity(Owner.FLOW, variables=_PLACE_AND_TIME)


@dataclass(kw_only=True, slots=True)
class Region:
    """[region.NAME]. A key that is left out has its default, or what an exact solution implies."""

    model: str | None = choice(*MODELS)
    where: Function | None = None
    exact: Exact | None = None
    unconfined: bool | None = None
    #: The coefficients of a map are multiplied by this; see `maps.py`.
    thickness: Material | None = quantity(
        Owner.FLOW, rule=POSITIVE, models=_DARCY, average=Average()
    )

    # The flow's materials.
    viscosity: Material | None = quantity(
        Owner.FLOW,
        _MATERIAL,
        rule=POSITIVE,
        models=_BRINKMAN,
        average=Average(weight=Weight.INVERSE),  # layers of fluid are sheared in series
    )
    drag: Tensor | None = quantity(
        Owner.FLOW,
        _MATERIAL,
        shape=Shape.TENSOR,
        rule=SEMIDEFINITE,
        default=0,
        models=_BRINKMAN,
        average=Average(AverageKind.RESISTANCE, weight=Weight.VISCOSITY),
    )
    conductivity: Tensor | None = quantity(
        Owner.FLOW,
        _MATERIAL,
        shape=Shape.TENSOR,
        rule=DEFINITE,
        is_required=True,
        models=_DARCY,
        average=Average(AverageKind.CONDUCTIVITY),
    )
    permeability: Tensor | None = instead_of(
        "conductivity", "drag", conversion=Conversion.PER_VISCOSITY
    )
    hydraulic_conductivity: Tensor | None = instead_of(
        "conductivity", "drag", conversion=Conversion.PER_HEAD
    )

    # What drives the flow.
    force: Vector | None = quantity(
        Owner.FLOW,
        Role.LOAD,
        shape=Shape.VECTOR,
        letter="f",
        default=0,
        variables=_PLACE_AND_TIME,
        average=Average(AverageKind.PROJECTION, is_fine=True),
    )
    source: Material | None = quantity(
        Owner.FLOW,
        Role.LOAD | Role.VOLUME_SOURCE,
        default=0,
        variables=_PLACE_AND_TIME,
        average=Average(is_fine=True),  # a projection would change its sign
    )

    # What the ground stores and leaks.
    storage: Material | None = quantity(
        Owner.FLOW,
        Role.OPERATOR | Role.VOLUME_SOURCE,
        rule=NOT_NEGATIVE,
        models=_DARCY,
        average=Average(),
    )
    specific_storage: Material | None = instead_of("storage", conversion=Conversion.PER_HEAD)
    specific_yield: Material | None = quantity(
        Owner.FLOW, Role.OPERATOR, rule=SHARE, models=_DARCY, average=Average()
    )
    initial_pressure: Material | None = quantity(
        Owner.FLOW,
        Role.INITIAL,
        models=_DARCY,
        average=Average(AverageKind.MEAN_OF_JUMPS, ("storage",)),
    )
    initial_head: Material | None = instead_of("initial_pressure", conversion=Conversion.HEAD)
    leakance: Material | None = quantity(
        Owner.FLOW,
        Role.OPERATOR | Role.VOLUME_SOURCE,
        rule=NOT_NEGATIVE,
        models=_DARCY,
        average=Average(),
    )
    leak_pressure: Material | None = quantity(
        Owner.FLOW,
        Role.LOAD,
        default=NOTHING,
        models=_DARCY,
        variables=_PLACE_AND_TIME,
        needs="leakance",
        average=Average(AverageKind.MEAN_OF_JUMPS, ("leakance",)),
    )
    leak_head: Material | None = instead_of("leak_pressure", conversion=Conversion.HEAD)

    # The solutes' materials.
    porosity: Material | None = quantity(
        Owner.TRANSPORT, _MATERIAL, rule=FRACTION, default=1, average=Average()
    )
    diffusion: Tensor | None = quantity(
        Owner.SOLUTE,
        _MATERIAL,
        shape=Shape.TENSOR,
        rule=SEMIDEFINITE,
        default=0,
        moves=True,
        average=Average(AverageKind.CONDUCTIVITY),
    )
    dispersivity: Vector | BySolute | None = quantity(
        Owner.SOLUTE,
        _MATERIAL,
        shape=Shape.DISPERSIVITIES,
        rule=NOT_NEGATIVE,
        default=0,
        moves=True,
        average=Average(),
    )
    retardation: Material | None = quantity(
        Owner.SOLUTE, _MATERIAL, rule=POSITIVE, default=1, average=Average(factors=("porosity",))
    )
    decay: Material | None = quantity(
        Owner.SOLUTE,
        _MATERIAL | Role.VOLUME_SOURCE,
        rule=NOT_NEGATIVE,
        default=0,
        average=Average(factors=("porosity", "retardation")),
    )
    rejection: Material | None = quantity(
        Owner.SOLUTE,
        Role.OPERATOR,
        rule=SHARE,
        default=NOTHING,
        moves=True,
        average=Average(weight=Weight.OUTFLOW),
    )

    # What feeds the solutes.
    solute_source: Material | None = quantity(
        Owner.SOLUTE,
        Role.LOAD | Role.VOLUME_SOURCE,
        default=NOTHING,
        variables=_PLACE_AND_TIME | Dependence.SOLUTES,
        average=Average(AverageKind.PROJECTION, ("porosity",)),
    )
    source_concentration: Material | None = quantity(
        Owner.SOLUTE,
        Role.LOAD,
        default=NOTHING,
        variables=_PLACE_AND_TIME,
        moves=True,
        average=Average(AverageKind.PROJECTION, weight=Weight.INFLOW),
    )
    fixed_concentration: Material | None = quantity(Owner.SOLUTE, variables=_PLACE_AND_TIME)


@dataclass(kw_only=True, slots=True)
class Interface:
    """[interface]: between Brinkman and Darcy regions."""

    #: Left out, it is 1 in a physical case, and 0 in any other.
    beavers_joseph: Function | None = quantity(Owner.FLOW, Role.OPERATOR, rule=NOT_NEGATIVE)


@dataclass(kw_only=True, slots=True)
class Membrane:
    """[membrane.NAME]: a sheet of no thickness between two regions."""

    between: Sequence[str] | None = None
    conductance: Material | None = quantity(
        Owner.FLOW, Role.OPERATOR, rule=NOT_NEGATIVE, average=Average()
    )
    hydraulic_conductance: Material | None = instead_of(
        "conductance", conversion=Conversion.PER_HEAD
    )


@dataclass(kw_only=True, slots=True)
class Boundary:
    """[boundary.NAME]. Without a condition for the flow it is a wall, which is `velocity` = 0."""

    where: Function | None = None
    seepage: bool | None = None
    free_surface: bool | None = None
    #: The levels of a free surface.
    initial_head: Value | None = None
    overflow: Value | None = None

    velocity: Vector | str | None = quantity(
        Owner.FLOW,
        _CONDITION,
        shape=Shape.VECTOR,
        letter="u",
        variables=_PLACE_AND_TIME,
        average=Average(is_fine=True),
    )
    normal_velocity: Material | None = quantity(
        Owner.FLOW,
        _CONDITION | Role.SWITCH,
        variables=_PLACE_AND_TIME,
        average=Average(is_fine=True),
    )
    pressure: Material | None = quantity(
        Owner.FLOW,
        _CONDITION | Role.SWITCH,
        variables=_PLACE_AND_TIME,
        average=Average(AverageKind.MEAN_OF_JUMPS, ("conductance",), is_fine=True),
    )
    head: Material | None = instead_of("pressure", conversion=Conversion.HEAD)
    conductance: Material | None = quantity(
        Owner.FLOW,
        Role.OPERATOR | Role.SWITCH,
        rule=NOT_NEGATIVE,
        needs="pressure",
        average=Average(),
    )
    hydraulic_conductance: Material | None = instead_of(
        "conductance", conversion=Conversion.PER_HEAD
    )
    #: A height. It is held as the pressure that this head stands for.
    bottom: Material | None = quantity(
        Owner.FLOW,
        Role.LOAD | Role.SWITCH,
        variables=_PLACE_AND_TIME,
        needs="conductance",
        average=Average(AverageKind.MEAN_OF_JUMPS, ("conductance",), is_fine=True),
    )
    recharge: Material | None = quantity(
        Owner.FLOW,
        Role.LOAD | Role.SWITCH,
        variables=_PLACE_AND_TIME,
        average=Average(is_fine=True),
    )
    evaporation: Material | None = quantity(
        Owner.FLOW,
        Role.LOAD,
        rule=NOT_NEGATIVE,
        variables=_PLACE_AND_TIME,
        average=Average(is_fine=True),
    )

    rejection: Material | None = quantity(
        Owner.SOLUTE, Role.OPERATOR, rule=SHARE, moves=True, average=Average(weight=Weight.OUTFLOW)
    )
    concentration: Material | None = quantity(
        Owner.SOLUTE,
        _CONDITION,
        variables=_PLACE_AND_TIME,
        moves=True,
        average=Average(AverageKind.PROJECTION, weight=Weight.INFLOW, is_fine=True),
    )
    fixed_concentration: Material | None = quantity(
        Owner.SOLUTE,
        _CONDITION | Role.SWITCH,
        variables=_PLACE_AND_TIME,
        moves=True,
        average=Average(AverageKind.PROJECTION, weight=Weight.INFLOW, is_fine=True),
    )


@dataclass(kw_only=True, slots=True)
class Well:
    """[well.NAME]"""

    at: Sequence[Value] | None = None
    screen: Sequence[Sequence[Value]] | None = None
    rate: Function | None = quantity(Owner.FLOW, Role.LOAD, variables=Dependence.TIME)
    concentration: Function | BySolute | None = quantity(
        Owner.SOLUTE, Role.LOAD, default=0, variables=_PLACE_AND_TIME, moves=True
    )
    radius: Value | None = None
    lowest_head: Value | None = None
    mass_rate: Function | BySolute | None = quantity(
        Owner.SOLUTE, Role.LOAD, rule=NOT_NEGATIVE, variables=Dependence.TIME, moves=True
    )


@dataclass(kw_only=True, slots=True)
class Spill:
    """[spill.NAME]"""

    mass: Value | BySolute | None = None
    at: Sequence[Value] | None = None
    radius: Value = 0
    time: Value | date = 0
    duration: Value = 0


@dataclass(kw_only=True, slots=True)
class Transport:
    """[transport]"""

    initial: Material | None = quantity(
        Owner.SOLUTE,
        Role.INITIAL,
        default=NOTHING,
        variables=_PLACE_AND_TIME,
        average=Average(AverageKind.PROJECTION, ("porosity", "retardation"), is_fine=True),
    )
    limiter: bool = True
    exact: Function | None = quantity(Owner.SOLUTE, variables=_PLACE_AND_TIME)
    steady: bool = False
    signed: bool = False
    limit: Value | BySolute | None = None


@dataclass(kw_only=True, slots=True)
class Time:
    """[time]"""

    end: Value | date | None = None
    step: Value | None = None
    tolerance: Value = 1e-3
    scheme: str | None = choice("sdirk4", "sdirk2", "euler")
    start: str | date | None = None


@dataclass(kw_only=True, slots=True)
class Output:
    """[output]"""

    times: Sequence[Value | date] | None = None
    every: Value | None = None
    fields: Sequence[str] | None = None


@dataclass(kw_only=True, slots=True)
class Profile:
    """[profile.NAME]: along a line, a boundary or a contact. `from_` is the key `from`."""

    from_: Sequence[Value] | None = None
    to: Sequence[Value] | None = None
    points: Value | None = None
    boundary: str | None = None
    between: Sequence[str] | None = None


@dataclass(kw_only=True, slots=True)
class Pathlines:
    """[pathlines.NAME]: from some points, a well or a boundary."""

    points: Sequence[Sequence[Value]] | None = None
    well: str | None = None
    boundary: str | None = None
    count: Value | None = None
    direction: str | None = choice("forward", "backward")
    end: Value | None = None
    stop_in: Sequence[str] | None = None
    zones: Sequence[Value] | None = None


@dataclass(kw_only=True, slots=True)
class Accuracy:
    """[accuracy]"""

    tolerance: Value | None = None
    results: Sequence[str] | None = None
    most_cells: Value | None = None


@dataclass(kw_only=True, slots=True)
class Solver:
    """[solver]"""

    flow: str = choice("auto", "direct", "fieldsplit", default="auto")
    petsc: dict[str, Any] = field(default_factory=dict)
    check_resolution: bool = True


@dataclass(frozen=True)
class Source:
    """What a case was read from: its file's name and checksum, and the overrides of `--set`."""

    name: str
    sha256: str
    overrides: tuple[str, ...]


@dataclass(kw_only=True, slots=True)
class Case:
    """A whole case. Without `time` or `transport.steady`, only the flow is solved.

    Attributes:
        path: The file it came from. Paths in the case are relative to that file, or, if this is
            None, to the working directory.
    """

    parameters: dict[str, Value] = field(default_factory=dict)
    series: dict[str, Series] = field(default_factory=dict)
    solute: dict[str, Solute] = field(default_factory=dict)
    mesh: Mesh = field(default_factory=Mesh)
    site: Site | None = None
    discretization: Discretization = field(default_factory=Discretization)
    units: Units = field(default_factory=Units._placeholder)
    fluid: Fluid = field(default_factory=Fluid._placeholder)
    region: dict[str, Region] = field(default_factory=dict)
    interface: Interface = field(default_factory=Interface)
    membrane: dict[str, Membrane] = field(default_factory=dict)
    boundary: dict[str, Boundary] = field(default_factory=dict)
    well: dict[str, Well] = field(default_factory=dict)
    spill: dict[str, Spill] = field(default_factory=dict)
    transport: Transport = field(default_factory=Transport)
    time: Time | None = None
    output: Output = field(default_factory=Output)
    probes: dict[str, Sequence[Value]] = field(default_factory=dict)
    profile: dict[str, Profile] = field(default_factory=dict)
    pathlines: dict[str, Pathlines] = field(default_factory=dict)
    accuracy: Accuracy | None = None
    solver: Solver = field(default_factory=Solver)
    path: Path | None = not_a_key()
    source: Source | None = field(
        default=None, repr=False, compare=False, metadata={"is_key": False}
    )


def is_physical(case: Case) -> bool:
    """Whether a case has [fluid] or [units]. Any other case is the paper's model."""
    return case.fluid._is_there() or case.units._is_there()
