"""The case as users write it: one class for each table of the file, with the same keys.

Values stay as given, numbers or expressions, until a run checks and resolves them. So a case may
be changed freely, its parameters included. `docs/case-file.md` describes every key.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, Self

from brinkflow.casefile.user_mesh import DolfinxMesh

#: A number, or an expression.
Value = float | str
#: A value, or a field given by the keys of its table: "random", "file" or "array".
Material = Value | Mapping[str, Any]
#: A material, a list of them for the diagonal, or a symmetric 2 x 2 or 3 x 3 array of them.
Tensor = Material | Sequence[Material] | Sequence[Sequence[Material]]
#: Values by the names of solutes, where one value would serve them all.
BySolute = Mapping[str, Any]


class _Number(float):
    pass


class _Numbers(tuple[float, ...]):
    pass


_ZERO, _ONE, _ZEROS = _Number(0), _Number(1), _Numbers((0.0, 0.0))


def is_given(value: Any) -> bool:
    """False for a key that was left out, even if its default reads as a number."""
    return value is not None and not isinstance(value, _Number | _Numbers)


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
    dolfinx: DolfinxMesh | None = None

    @classmethod
    def from_dolfinx(cls, mesh: Any, cell_tags: Any = None, facet_tags: Any = None) -> Self:
        """The table for a `dolfinx.mesh.Mesh`. `refine` and `crs` may still be set on it.

        Args:
            cell_tags: `MeshTags` of cells. A region named "3" is made of the cells tagged 3.
            facet_tags: `MeshTags` of facets, which name boundaries in the same way.
        """
        return cls(dolfinx=DolfinxMesh(mesh, cell_tags, facet_tags))


@dataclass(kw_only=True, slots=True)
class Discretization:
    """[discretization]"""

    degree: Value = 1
    variant: str = "consistent"


class _PhysicalTable:
    """A table that makes a case physical by being there, even with no keys."""

    __slots__ = ("_is_stand_in",)
    _is_stand_in: bool

    @classmethod
    def _stand_in(cls) -> Self:
        """For a case without the table. It counts once a key is set."""
        table = cls()
        table._is_stand_in = True
        return table

    def _is_there(self) -> bool:
        return not hasattr(self, "_is_stand_in") or self != type(self)()


@dataclass(kw_only=True, slots=True)
class Units(_PhysicalTable):
    """[units]. Nothing that is typed is converted."""

    length: str | None = None
    time: str | None = None
    concentration: str | None = None


@dataclass(kw_only=True, slots=True)
class Fluid(_PhysicalTable):
    """[fluid]"""

    density: Value | None = None
    viscosity: Value | None = None
    gravity: Sequence[Value] | None = None
    inertia: bool | None = None
    initial_velocity: Sequence[Value] | None = None
    stress: str | None = None
    reference_density: Value | None = None


@dataclass(kw_only=True, slots=True)
class Series:
    """[series.NAME]: lists or arrays of times and values, or a file."""

    times: Any = None
    values: Any = None
    file: str | Path | None = None
    time_column: str | int | None = None
    column: str | int | None = None
    interpolation: str = "linear"
    unit: str | None = None
    origin: Value | date | None = None
    date_format: str | None = None
    decimal: str | None = None
    no_data: Value | None = None
    sheet: str | int | None = None
    outside: str | None = None
    gaps: str | None = None


@dataclass(kw_only=True, slots=True)
class Solute:
    """[solute.NAME]. Its materials and its source serve where a region gives none."""

    initial: Material | None = None
    exact: Value | None = None
    mobile: bool = True
    diffusion: Tensor | None = None
    dispersivity: Sequence[Material] | None = None
    retardation: Material | None = None
    decay: Material | None = None
    solute_source: Material | None = None
    signed: bool | None = None


@dataclass(kw_only=True, slots=True)
class Exact:
    """[region.NAME.exact]: the flow's exact solution."""

    velocity: Sequence[Value] | None = None
    pressure: Value | None = None


@dataclass(kw_only=True, slots=True)
class Region:
    """[region.NAME]. None stands for the default, or for what an exact solution implies."""

    model: str | None = None
    where: Value | None = None
    viscosity: Material | None = None
    drag: Tensor | None = None
    conductivity: Tensor | None = None
    permeability: Tensor | None = None
    hydraulic_conductivity: Tensor | None = None
    force: Sequence[Material] | None = None
    source: Material | None = None
    porosity: Material = _ONE
    diffusion: Tensor = _ZERO
    dispersivity: Sequence[Material] | BySolute = _ZEROS
    retardation: Material = _ONE
    decay: Material = _ZERO
    solute_source: Material | None = None
    source_concentration: Material | None = None
    exact: Exact | None = None
    rejection: Material | None = None
    storage: Material | None = None
    initial_pressure: Material | None = None
    initial_head: Material | None = None
    leakance: Material | None = None
    leak_pressure: Material | None = None
    leak_head: Material | None = None
    specific_storage: Material | None = None


@dataclass(kw_only=True, slots=True)
class Interface:
    """[interface]: between Brinkman and Darcy regions. Left out, the slip coefficient reads as 0,
    but is 1 in a physical case."""

    beavers_joseph: Value = _ZERO


@dataclass(kw_only=True, slots=True)
class Boundary:
    """[boundary.NAME]"""

    where: Value | None = None
    velocity: Sequence[Value] | str | None = None
    normal_velocity: Value | None = None
    pressure: Value | None = None
    head: Value | None = None
    concentration: Value | BySolute | None = None
    fixed_concentration: Value | BySolute | None = None
    rejection: Value | BySolute | None = None
    conductance: Value | None = None


@dataclass(kw_only=True, slots=True)
class Well:
    """[well.NAME]"""

    at: Sequence[Value] | None = None
    screen: Sequence[Sequence[Value]] | None = None
    rate: Value | None = None
    concentration: Value | BySolute = 0.0


@dataclass(kw_only=True, slots=True)
class Transport:
    """[transport]"""

    initial: Material | None = None
    limiter: bool = True
    exact: Value | None = None
    steady: bool = False
    signed: bool = False


@dataclass(kw_only=True, slots=True)
class Time:
    """[time]"""

    end: Value | date | None = None
    step: Value | None = None
    tolerance: Value = 1e-3
    scheme: str | None = None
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
class Solver:
    """[solver]"""

    flow: str = "auto"
    petsc: dict[str, Any] = field(default_factory=dict)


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
    discretization: Discretization = field(default_factory=Discretization)
    units: Units = field(default_factory=Units._stand_in)
    fluid: Fluid = field(default_factory=Fluid._stand_in)
    region: dict[str, Region] = field(default_factory=dict)
    interface: Interface = field(default_factory=Interface)
    boundary: dict[str, Boundary] = field(default_factory=dict)
    well: dict[str, Well] = field(default_factory=dict)
    transport: Transport = field(default_factory=Transport)
    time: Time | None = None
    output: Output = field(default_factory=Output)
    probes: dict[str, Sequence[Value]] = field(default_factory=dict)
    profile: dict[str, Profile] = field(default_factory=dict)
    solver: Solver = field(default_factory=Solver)
    path: Path | None = None


def is_physical(case: Case) -> bool:
    """Whether it has [fluid] or [units]. Any other case is the paper's model."""
    return case.fluid._is_there() or case.units._is_there()
