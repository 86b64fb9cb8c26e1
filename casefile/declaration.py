"""The terms in which `case.py` declares a key: its shape, rule, default, role and averaging.

A *quantity* is a key whose value may vary in space or time, and becomes a `Coefficient`. The
readers, the averaging and every list of keys follow from these declarations; see `keys.py`.
"""

from dataclasses import dataclass, field, fields, replace
from enum import Enum, Flag, auto
from functools import cache
from typing import Any

from brinkflow.casefile.coefficient import FINITE, AverageKind, Coefficient, Dependence, Rule

MODELS = ("brinkman", "darcy")


class Shape(Enum):
    """The components of a quantity."""

    SCALAR = auto()
    VECTOR = auto()
    #: A symmetric tensor, given as one value, as its diagonal, or whole.
    TENSOR = auto()
    #: Longitudinal, transverse, and in 3D transverse along z.
    DISPERSIVITIES = auto()


class Owner(Enum):
    """The equation that a quantity belongs to."""

    FLOW = auto()
    #: The transport equations, with one value for all solutes.
    TRANSPORT = auto()
    #: The transport equations, with a value for each solute.
    SOLUTE = auto()


class Role(Flag):
    """How a quantity enters its owner's equation."""

    NONE = 0
    #: Its values enter the matrix.
    OPERATOR = auto()
    #: Its values enter only the right-hand side.
    LOAD = auto()
    #: It is the state at t = 0.
    INITIAL = auto()
    #: It is a rate that depends on the solutes.
    REACTION = auto()
    #: It is a boundary condition, of which a boundary takes one for each equation.
    CONDITION = auto()
    #: Whether it is given changes the matrix, whatever its values, as for a Dirichlet condition.
    SWITCH = auto()
    #: A face across which it jumps is a contact, where c may jump too.
    CONTACT = auto()
    #: It adds or removes solute within the cells.
    VOLUME_SOURCE = auto()


class Weight(Enum):
    """The weight w in a quantity's average over a cell or a face, ∫ w q / ∫ w."""

    #: The product of the quantities `Average.factors`; 1 if there are none.
    FACTORS = auto()
    #: The rate at which water enters: by a region's source, or through a boundary.
    INFLOW = auto()
    #: The rate at which water leaves, likewise.
    OUTFLOW = auto()
    #: 1 / q, which gives the harmonic mean.
    INVERSE = auto()
    #: The region's viscosity, which `AverageKind.RESISTANCE` needs.
    VISCOSITY = auto()


@dataclass(frozen=True)
class Average:
    """How a quantity is averaged where it is finer than the mesh.

    Attributes:
        factors: The names of the quantities that the equations multiply it by.
        is_fine: As in `Averaging`.
    """

    kind: AverageKind = AverageKind.MEAN
    factors: tuple[str, ...] = ()
    weight: Weight = Weight.FACTORS
    is_fine: bool = False


class Conversion(Enum):
    """How a key's value q gives that of the key which it stands for."""

    #: A head: the pressure is ρ0 (|g| q + g·x).
    HEAD = auto()
    #: A value per unit of head: that per unit of pressure is q / (ρ0 |g|).
    PER_HEAD = auto()
    #: A permeability: the conductivity is q / viscosity.
    PER_VISCOSITY = auto()


@dataclass(frozen=True)
class Quantity:
    """The declaration of a quantity.

    Attributes:
        default: What every component is if the key is left out; a tensor gets it on its diagonal.
            `NOTHING` is a zero that can be told from a given one. With None the quantity is absent.
        is_required: Whether it must be given, by this key or by one that stands for it.
        models: Those of the regions that take it.
        variables: What an expression for it may depend on.
        moves: Whether it acts only on a mobile solute.
        needs: The name of a quantity without which it does nothing.
        average: None if it is only ever evaluated at points.
        letter: What messages call a vector's components: "u" gives [ux, uy].
        stands_for, conversion: As in `Alternative`, for a key that is one.
    """

    owner: Owner
    role: Role = Role.NONE
    shape: Shape = Shape.SCALAR
    rule: Rule = FINITE
    default: float | Coefficient | None = None
    is_required: bool = False
    models: tuple[str, ...] = MODELS
    variables: Dependence = Dependence.PLACE
    moves: bool = False
    needs: str | None = None
    average: Average | None = None
    letter: str = ""
    stands_for: tuple[str, ...] = ()
    conversion: Conversion | None = None


@dataclass(frozen=True)
class Alternative:
    """The declaration of a key that gives another key's quantity in other units.

    It excludes that key, and takes its shape, rule, variables and needs.

    Attributes:
        stands_for: That key's name; or one name for each model.
    """

    stands_for: tuple[str, ...]
    conversion: Conversion


@dataclass(frozen=True)
class Choice:
    """The declaration of a key that takes one of some words."""

    words: tuple[str, ...]


def quantity(owner: Owner, role: Role = Role.NONE, **details: Any) -> Any:
    """A dataclass field for a `Quantity`. It is None until the key is given."""
    return field(default=None, metadata={"declaration": Quantity(owner, role, **details)})


def instead_of(*names: str, conversion: Conversion) -> Any:
    """A dataclass field for an `Alternative`. It is None until the key is given."""
    return field(default=None, metadata={"declaration": Alternative(names, conversion)})


def choice(*words: str, default: str | None = None) -> Any:
    """A dataclass field for a `Choice`."""
    return field(default=default, metadata={"declaration": Choice(words)})


def not_a_key(default: Any = None) -> Any:
    """A dataclass field that a case file cannot set."""
    return field(default=default, metadata={"is_key": False})


@cache
def quantities_of(table: Any) -> dict[str, Quantity]:
    """The quantities that a table's class declares, alternatives included, by their keys."""
    declared = {each.name: each.metadata.get("declaration") for each in fields(table)}
    found = {}
    for name, declaration in declared.items():
        if isinstance(declaration, Quantity):
            found[name] = declaration
        elif isinstance(declaration, Alternative):
            targets: list[Any] = [declared[target] for target in declaration.stands_for]
            found[name] = replace(
                targets[0],
                role=Role.NONE,
                default=None,
                is_required=False,
                models=tuple(model for target in targets for model in target.models),
                average=None,
                stands_for=declaration.stands_for,
                conversion=declaration.conversion,
            )
    return found


@cache
def choices_of(table: Any) -> dict[str, tuple[str, ...]]:
    """The words that each `Choice` of a table's class takes, by its key."""
    declared = {each.name: each.metadata.get("declaration") for each in fields(table)}
    return {name: each.words for name, each in declared.items() if isinstance(each, Choice)}
