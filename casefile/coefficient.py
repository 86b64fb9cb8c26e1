"""A case's value as a function of place and time, with the rule that it must keep."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from enum import Enum, Flag, auto
from itertools import combinations
from typing import Any

import numpy as np

from brinkflow.core import tensors
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, position
from brinkflow.core.expressions.graph import ONE, ZERO, Concentration, Expression, evaluate
from brinkflow.core.expressions.sampled import sampled_in


@dataclass(frozen=True)
class Rule:
    """A condition that a coefficient's values must meet.

    Attributes:
        name: That of its constant in this module.
        words: What a message says of it: "Make it ...".
        holds: The test, for values of shape (..., components).
    """

    name: str
    words: str
    holds: Callable[[Floats], Any]

    def __reduce__(self) -> str:
        """A rule is pickled by its name, and so stays the same object."""
        return self.name


def _definite(tensor: Floats, strictly: bool) -> Any:
    """Whether tensors are positive (semi)definite, by their minors at a unit diagonal."""
    a = tensors.rows(list(np.moveaxis(tensor, -1, 0)))
    tests = [row[i] > 0 if strictly else row[i] >= 0 for i, row in enumerate(a)]
    if tensors.is_diagonal(a):
        return np.all(tests, axis=0)
    roots = [np.sqrt(row[i]) for i, row in enumerate(a)]
    ratios = [
        np.where(a[i][j] == 0, 0, a[i][j] / roots[i] / roots[j])
        for i, j in combinations(range(len(a)), 2)
    ]
    minors = [1 - r**2 for r in ratios]
    if len(ratios) == 3:
        minors.append(1 - tensors.dot(ratios, ratios) + 2 * ratios[0] * ratios[1] * ratios[2])
    return np.all(tests + [minor > 0 if strictly else minor >= -2e-12 for minor in minors], axis=0)


FINITE = Rule("FINITE", "finite", lambda values: True)
POSITIVE = Rule("POSITIVE", "positive", lambda values: (values > 0).all(axis=-1))
NOT_NEGATIVE = Rule("NOT_NEGATIVE", "zero or positive", lambda values: (values >= 0).all(axis=-1))
FRACTION = Rule("FRACTION", "in (0, 1]", lambda values: ((values > 0) & (values <= 1)).all(axis=-1))
SHARE = Rule("SHARE", "from 0 to 1", lambda values: ((values >= 0) & (values <= 1)).all(axis=-1))
DEFINITE = Rule("DEFINITE", "positive (an array: positive definite)", lambda v: _definite(v, True))
SEMIDEFINITE = Rule(
    "SEMIDEFINITE",
    "zero or positive (an array: positive semidefinite)",
    lambda v: _definite(v, False),
)


class AverageKind(Enum):
    """The kind of average that stands for a quantity in a cell, or on a face, where it jumps."""

    #: Its mean.
    MEAN = auto()
    #: Its mean; but the terms of its sum that do not jump, such as a hydrostatic part, stay.
    MEAN_OF_JUMPS = auto()
    #: Its L2 projection on each subcell; with a raster, or a density that jumps, its mean.
    PROJECTION = auto()
    #: Along each axis, the geometric mean of its two series-and-parallel bounds.
    CONDUCTIVITY = auto()
    #: As CONDUCTIVITY, applied to its inverse.
    RESISTANCE = auto()
    #: Its mean; but where the conductivity K, its one factor, is averaged too, K times the mean of
    #: K^-1 times it, which is the body force.
    DARCY_FORCE = auto()


@dataclass(frozen=True)
class Averaging:
    """How a quantity is averaged where it is finer than the mesh.

    Attributes:
        density: The weight w in its average ∫ w q / ∫ w: what the equations multiply it by.
        factors: The quantities that make up `density`. Where one of them is averaged, so is this.
        is_fine: Whether the quantity is otherwise integrated by the rule of `fine_degree`, and not
            by that for materials.
    """

    kind: AverageKind
    density: Expression = ONE
    factors: tuple["Coefficient", ...] = ()
    is_fine: bool = False


class Dependence(Flag):
    """What a coefficient may be a function of. The last two make up the state of a run."""

    PLACE = auto()
    TIME = auto()
    VELOCITY = auto()
    SOLUTES = auto()


def _dependence_on(symbol: Hashable) -> Dependence:
    if symbol == "t":
        return Dependence.TIME
    if symbol in ("ux", "uy", "uz"):
        return Dependence.VELOCITY
    return Dependence.SOLUTES if isinstance(symbol, Concentration) else Dependence.PLACE


@dataclass(frozen=True)
class Coefficient:
    """A scalar, a vector, or a symmetric tensor as in `tensors.py`, and the key that set it.

    A reaction uses the `Concentration` of solutes. Besides the coordinates, t and fields, a
    derived quantity may use the outward normal "nx", ... and the computed velocity "ux", ...
    Without `averaging` it is only ever evaluated at points.
    """

    key: str
    components: tuple[Expression, ...]
    rule: Rule = FINITE
    averaging: Averaging | None = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        """`NOTHING` is pickled by its name, and so stays the same object."""
        return "NOTHING" if self is NOTHING else super().__reduce_ex__(protocol)

    @property
    def symbols(self) -> frozenset[Hashable]:
        return frozenset().union(*(component.symbols for component in self.components))

    @property
    def depends_on(self) -> Dependence:
        """What the coefficient is a function of. Parameters are numbers by now."""
        found = Dependence(0)
        for symbol in self.symbols:
            found |= _dependence_on(symbol)
        return found

    @property
    def is_zero(self) -> bool:
        return all(component is ZERO for component in self.components)

    def evaluate(self, symbols: Mapping[Hashable, Any]) -> Floats:
        """The values at some symbols; shape (*their broadcast shape, components).

        A value that is not finite, or breaks the rule, raises InputError on this rank alone.
        """
        values = np.stack(np.broadcast_arrays(*evaluate(self.components, symbols)), axis=-1)
        with np.errstate(all="ignore"):
            holds = self.rule.holds(values)
        if not (np.isfinite(values).all() and np.all(holds)):
            raise self._refusal(values, np.isfinite(values).all(axis=-1) & holds, symbols)
        return values

    def _refusal(self, values: Floats, good: Any, symbols: Mapping[Hashable, Any]) -> InputError:
        """The error for the first value that is not `good`."""
        for function in sampled_in(self.components):
            if function.failure and np.isnan(values).any():
                return InputError(function.failure, function.key)
        names = [axis for axis in tensors.AXES if axis in symbols and self.symbols - {"t"}]
        names += ["t"] if "t" in self.symbols else []
        good, *places = np.broadcast_arrays(good, *(symbols[name] for name in names))
        first = np.unravel_index(np.argmin(good), good.shape)
        value = np.broadcast_to(values, (*good.shape, values.shape[-1]))[first]
        is_tensor = self.rule in (DEFINITE, SEMIDEFINITE)
        scalar = len(value) == 1 or (
            is_tensor and set(self.components[1:]) == {ZERO, self.components[0]}
        )
        shown = f"{value[0]:g}" if scalar else position(value)
        place = f" at ({', '.join(names)}) = {position(p[first] for p in places)}" if names else ""
        words = self.rule.words if np.isfinite(value).all() else FINITE.words
        return InputError(f"the value is {shown}{place}. Make it {words}.", self.key)


#: Zero, for a key that is left out. A zero that is given is another object.
NOTHING = Coefficient("", (ZERO,))
