"""Superposition of earlier flows, in place of a solve.

A linear flow without a time derivative is linear in its data. If those are sums of terms g(t) h(x),
the flows of a few times span all others. The weights are fitted to the functions g(t). They are
used only if they also reproduce the load of every face and subcell, to rounding.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, largest
from brinkflow.solver.flow.flow import Flow, superposed, with_superposed_wells
from brinkflow.solver.flow.forcing import Forcing

_MAX_FLOWS = 6
#: The terms of a superposition may be this many times larger than their sum. Beyond that,
#: cancellation costs too many digits.
_MAX_CANCELLATION = 100
_ROUNDING = 1e-14
_FIELDS = (
    "velocity_dofs",
    "velocity",
    "pressure",
    "head",
    "stress",
    "traction",
    "leak",
    "well_pressures",
)


class _Solved(NamedTuple):
    """A forcing, its flow, and the largest degree of freedom of that flow's velocity."""

    forcing: Forcing
    flow: Flow
    size: float


class Superposition:
    """The latest few solved flows, and their weighted sums. Collective."""

    def __init__(self, comm: Comm, factors: int) -> None:
        """`factors` is the length of `Forcing.factors`. No more flows than that are needed."""
        self._comm = comm
        self._solved: deque[_Solved] = deque(maxlen=min(factors, _MAX_FLOWS))

    def add(self, forcing: Forcing, flow: Flow) -> None:
        """Keep a flow that has been solved under this forcing."""
        if not self._has_same_operator(forcing):
            self._solved.clear()
        self._solved.append(_Solved(forcing, flow, largest(self._comm, flow.velocity_dofs)))

    def find(self, forcing: Forcing) -> Flow | None:
        """The flow under a forcing, or None if the flows that are kept cannot give it."""
        if not self._solved or not self._has_same_operator(forcing):
            return None
        forcings, flows, sizes = zip(*self._solved, strict=True)
        weights = _fit_weights(forcings, forcing)
        if weights is None or largest(self._comm, [_loads_differ(forcings, weights, forcing)]):
            return None
        data = forcing.data
        if len(flows[0].data.crossflow):
            data = with_superposed_wells(data, flows, weights.tolist())
        flow = replace(superposed(flows, weights.tolist(), *_FIELDS), data=data)
        if abs(weights) @ sizes <= _MAX_CANCELLATION * largest(self._comm, flow.velocity_dofs):
            return flow
        return None

    def _has_same_operator(self, forcing: Forcing) -> bool:
        operator = forcing.operator
        return all(operator.gives_same_operator(each.forcing.operator) for each in self._solved)


def _fit_weights(known: Sequence[Forcing], wanted: Forcing) -> Floats | None:
    """Weights by which the known forcings' `factors` sum to the wanted one's, if there are any. The
    first factor is always 1, so the weights sum to 1."""
    factors = np.array([each.factors for each in (*known, wanted)])
    factors /= abs(factors).max(axis=0).clip(1e-300)
    weights = np.linalg.lstsq(factors[:-1].T, factors[-1], rcond=1e-9)[0]
    return None if abs(weights @ factors[:-1] - factors[-1]).max() > 1e-12 else weights


def _loads_differ(known: Sequence[Forcing], weights: Floats, wanted: Forcing) -> bool:
    """Whether, on some face or subcell of this rank, the weighted sum of the known forcings differs
    from the wanted one by more than rounding."""
    for target, *parts in zip(*map(_arrays_of, (wanted, *known)), strict=True):
        if all(part is target for part in parts):
            continue
        terms = np.array(parts).reshape(len(parts), -1)
        ones = np.ones(target.shape[-1])  # a product with it is quicker than a sum along rows
        error = abs(weights @ terms - target.ravel()).reshape(-1, len(ones)) @ ones
        size = (abs(weights) @ abs(terms)).reshape(-1, len(ones)) @ ones
        if (error > _ROUNDING * size).any():
            return True
    return False


def _arrays_of(forcing: Forcing) -> list[Floats]:
    """All numbers of a forcing on which the flow depends."""
    arrays = (
        forcing.reference_pressure,
        forcing.reference.offset,
        forcing.reference.boundary_pressure,
        forcing.conditions.values,
        forcing.conditions.load,
        forcing.force,
        forcing.source,
        forcing.leak_pressure,
    )
    return [array for array in arrays if array is not None]
