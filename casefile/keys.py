"""The names of the quantities that a `Problem` holds, and lists of them by their roles.

All this follows from the declarations in `case.py`. A name that is not declared raises
`UndeclaredName` wherever it is looked up, so a misspelling in the source cannot pass for an absent
quantity.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, Self

from brinkflow.casefile import case
from brinkflow.casefile.coefficient import AverageKind
from brinkflow.casefile.declaration import Average, Conversion, Quantity, quantities_of
from brinkflow.casefile.declaration import Owner as Owner
from brinkflow.casefile.declaration import Role as Role
from brinkflow.casefile.declaration import Shape as Shape
from brinkflow.core.errors import suggest


def _held(table: Any) -> dict[str, Quantity]:
    """A table's quantities, less its heads, which are held only as pressures."""
    declared = quantities_of(table).items()
    return {name: each for name, each in declared if each.conversion is not Conversion.HEAD}


#: The quantities of a region, by name: its own keys, those that other tables give it, and those
#: that are derived from them.
REGION: dict[str, Quantity] = _held(case.Region) | {
    "initial": quantities_of(case.Transport)["initial"],
    "initial_velocity": quantities_of(case.Fluid)["initial_velocity"],
    "exact_velocity": quantities_of(case.Exact)["velocity"],
    "exact_pressure": quantities_of(case.Exact)["pressure"],
    "exact_concentration": quantities_of(case.Transport)["exact"],
    # The gradient of the exact velocity, row by row.
    "exact_gradient": Quantity(Owner.FLOW),
    # The exact diffusive flux.
    "exact_flux": Quantity(Owner.SOLUTE, shape=Shape.VECTOR),
    # In a map, the porosity before it is multiplied by the thickness.
    "porosity_per_volume": Quantity(Owner.TRANSPORT),
    # max(source, 0), beside a source that may have both signs within a cell.
    "source_gain": Quantity(Owner.FLOW),
    # A `solute_source` that names solutes. That key is then zero.
    "reaction": Quantity(Owner.SOLUTE, Role.REACTION),
    # `source_concentration`, as it is averaged for the water that leaks in.
    "leak_concentration": replace(
        quantities_of(case.Region)["source_concentration"],
        average=Average(AverageKind.PROJECTION, ("leakance",)),
    ),
}
#: The quantities of a boundary, by name.
BOUNDARY: dict[str, Quantity] = _held(case.Boundary)


@cache
def of_regions(role: Role, owner: Owner | None = None) -> tuple[str, ...]:
    """The names of the regions' quantities with any of these roles; by default of all owners."""
    return _with_role(REGION, role, owner)


@cache
def of_boundaries(role: Role, owner: Owner | None = None) -> tuple[str, ...]:
    """The names of the boundaries' quantities with any of these roles; by default of all owners."""
    return _with_role(BOUNDARY, role, owner)


def _with_role(
    declared: Mapping[str, Quantity], role: Role, owner: Owner | None
) -> tuple[str, ...]:
    return tuple(
        name for name, each in declared.items() if each.role & role and owner in (None, each.owner)
    )


#: The regions' quantities whose jump across a face makes that face a contact.
CONTACT_MATERIALS = of_regions(Role.CONTACT)
#: The regions' quantities that are symmetric tensors.
TENSORS = tuple(name for name, each in REGION.items() if each.shape is Shape.TENSOR)
#: The regions' quantities that add or remove solute within the cells.
VOLUME_SOURCES = of_regions(Role.VOLUME_SOURCE)
#: The regions' quantities on the right-hand side of the flow's equations.
FLOW_LOADS = of_regions(Role.LOAD, Owner.FLOW)
#: The regions' quantities on the right-hand side of a solute's equation.
SOLUTE_LOADS = of_regions(Role.LOAD, Owner.SOLUTE)
#: The boundary conditions of the flow. A head is held as a pressure.
FLOW_CONDITIONS = of_boundaries(Role.CONDITION, Owner.FLOW)
#: The boundary conditions of a solute.
SOLUTE_CONDITIONS = of_boundaries(Role.CONDITION, Owner.SOLUTE)


class UndeclaredName(LookupError):
    """The source asks for a quantity that no key declares. It is a fault of the program."""

    def __init__(self, name: object, *declared: Mapping[str, Quantity]) -> None:
        names = [each for table in declared for each in table]
        super().__init__(f"no quantity {name!r} is declared here. {suggest(str(name), names)}")


class _Values[T](dict[str, T]):
    """A dict by the names of quantities, in which an undeclared name raises `UndeclaredName`."""

    __slots__ = ()
    declared: ClassVar[Mapping[str, Quantity]]

    def __init__(self, values: Any = ()) -> None:
        super().__init__(values)
        for name in self.keys() - self.declared.keys():
            raise UndeclaredName(name, self.declared)

    def __contains__(self, name: object) -> bool:
        if name not in self.declared:
            raise UndeclaredName(name, self.declared)
        return dict.__contains__(self, name)

    def get(self, name: str, default: Any = None) -> Any:
        if name not in self.declared:
            raise UndeclaredName(name, self.declared)
        return dict.get(self, name, default)

    def __missing__(self, name: str) -> T:
        if name not in self.declared:
            raise UndeclaredName(name, self.declared)
        raise KeyError(name)

    def __setitem__(self, name: str, value: T) -> None:
        if name not in self.declared:
            raise UndeclaredName(name, self.declared)
        dict.__setitem__(self, name, value)

    def __or__(self, other: Any) -> Self:  # type: ignore[override]
        return type(self)({**self, **other})


class RegionValues[T](_Values[T]):
    """Something for each quantity that a region has, by the names in `REGION`."""

    __slots__ = ()
    declared = REGION


class BoundaryValues[T](_Values[T]):
    """Something for each quantity that a boundary has, by the names in `BOUNDARY`."""

    __slots__ = ()
    declared = BOUNDARY
