"""The checks between the quantities of one table, as their declarations ask for them."""

from collections.abc import Mapping
from typing import Any

from brinkflow.casefile.declaration import Owner, Quantity, Role, quantities_of
from brinkflow.core.errors import InputError


def given_keys(table: Any, key: str, model: str | None = None) -> dict[str, str]:
    """The keys that a table gives, but for the solutes' own, by the names of their quantities.

    So {"pressure": "head"} tells that the pressure is given as a head. Keys that do not fit the
    model or one another are refused.

    Args:
        table: A `Region` or a `Boundary`.
        key: What messages call the table.
        model: A region's.
    """
    declared = shared_quantities(table.__class__)
    names = [name for name in declared if getattr(table, name) is not None]
    for name in quantities_of(table.__class__):
        if model is not None and getattr(table, name) is not None:
            _check_model(quantities_of(table.__class__), name, model, key)
    held_as = {name: _held_as(declared, name, model) for name in names}
    _check_exclusions(declared, held_as, key)
    given = {quantity: name for name, quantity in held_as.items()}
    for name in names:
        needed = declared[name].needs
        if needed is not None and needed not in given:
            options = " or ".join(f"`{each}`" for each in _spellings(declared, needed))
            raise InputError(
                f"it does nothing without {options}. Give that too, or remove this key.",
                f"{key}.{name}",
            )
    for name, quantity in declared.items():
        if quantity.is_required and model in (None, *quantity.models) and name not in given:
            others = "".join(f", or `{each}`" for each in _spellings(declared, name)[1:])
            raise InputError(f"the key is missing. Give it{others}.", f"{key}.{name}")
    return given


def shared_quantities(table: Any) -> dict[str, Quantity]:
    """The quantities of a table's class that are the same for all solutes, by their keys."""
    declared = quantities_of(table).items()
    return {name: each for name, each in declared if each.owner is not Owner.SOLUTE}


def solute_quantities(table: Any) -> dict[str, Quantity]:
    """The quantities of a table's class that each solute has for itself, by their keys."""
    declared = quantities_of(table).items()
    return {name: each for name, each in declared if each.owner is Owner.SOLUTE}


def _held_as(declared: Mapping[str, Quantity], name: str, model: str | None) -> str:
    """The name of the quantity that a key gives."""
    targets = declared[name].stands_for
    return next((each for each in targets if model in (None, *declared[each].models)), name)


def _spellings(declared: Mapping[str, Quantity], name: str) -> list[str]:
    """The keys that give a quantity, with its own first."""
    return [name, *(key for key, each in declared.items() if name in each.stands_for)]


def _check_model(declared: Mapping[str, Quantity], name: str, model: str, key: str) -> None:
    models = declared[name].models
    if model in models:
        return
    materials = [
        other
        for other, each in declared.items()
        if each.models == (model,) and Role.CONTACT in each.role
    ]
    raise InputError(
        f"only a {' or '.join(models)} region takes this. A {model} region takes "
        f"{' and '.join(materials)}, not {name}. Remove the key, or change the model.",
        f"{key}.{name}",
    )


def _check_exclusions(
    declared: Mapping[str, Quantity], held_as: Mapping[str, str], key: str
) -> None:
    """Refuse two keys for one quantity, and two boundary conditions."""
    rivals: dict[str | Role, list[str]] = {}
    for name, quantity in held_as.items():
        is_condition = Role.CONDITION in declared[quantity].role
        rivals.setdefault(Role.CONDITION if is_condition else quantity, []).append(name)
    for names in rivals.values():
        if len(names) > 1:
            raise InputError(f"{' and '.join(names)} exclude each other. Keep one.", key)
