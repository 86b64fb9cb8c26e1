"""fluid.density as a reference density ρ0, and the buoyancy (ρ - ρ0) / ρ0."""

import math

from brinkflow.casefile.coefficient import POSITIVE, Coefficient
from brinkflow.casefile.problem import SOLUTE_CONDITIONS, SoluteData, distinct
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.calculus import derivative, substitute
from brinkflow.core.expressions.graph import (
    ZERO,
    Concentration,
    Expression,
    apply,
    solutes_in,
    symbol,
    walk,
)

KEY = "fluid.density"
_LINEAR = ("number", "symbol", "+", "-", "*", "/")


def without_solutes(law: Expression) -> Expression:
    """A density law with every solute at zero."""
    return substitute(law, dict.fromkeys(law.symbols, ZERO))


def clean_density(law: Expression) -> float:
    """The density with every solute at zero, which must be positive."""
    try:
        return float(Coefficient(KEY, (without_solutes(law),), POSITIVE).evaluate({})[0])
    except InputError as error:
        if law.symbols:
            error.message = f"with every solute at zero, {error.message}"
        raise


def provisional_density(law: Expression) -> float:
    """A ρ0 with which a case can be checked before its own is known."""
    clean = without_solutes(law).value
    return float(clean) if 0 < clean < math.inf else 1.0


def buoyancy(law: Expression, reference: float) -> Coefficient | None:
    """(ρ - ρ0) / ρ0 for a density law, or None if that is zero. A linear law loses no digits."""
    slopes = {Concentration(j): derivative(law, Concentration(j)) for j in sorted(solutes_in(law))}
    excess = law - reference
    if all(node.operation in _LINEAR for node in walk([law])) and not solutes_in(*slopes.values()):
        excess = sum((slope * symbol(c) for c, slope in slopes.items()), ZERO)
        excess += without_solutes(law) - reference
    if excess is ZERO:
        return None
    if not excess.symbols:  # the solvers take a buoyancy for a function of some solute
        excess += apply("*", symbol(Concentration(0)), 0)
    return Coefficient(KEY, (excess / reference,))


def is_given_zero(solute: SoluteData) -> bool:
    """Whether a solute starts from the number 0 in some region, or has it on some boundary."""
    data = [values["initial"] for values in solute.regions]
    for values in solute.boundaries:
        data += [datum for name in SOLUTE_CONDITIONS for datum in distinct(values.get(name, ()))]
    return any(datum.is_zero for datum in data)
