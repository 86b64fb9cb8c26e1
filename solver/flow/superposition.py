"""A flow without memory or inertia is linear in its data, so most are blends of a few others.

The weights come from the data's functions of time. A blend counts only if the forcing of each
face and subcell is the same blend of the earlier ones, to rounding.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, largest
from brinkflow.solver.flow.flow import Flow, blended, with_blended_wells
from brinkflow.solver.flow.forcing import Forcing

_MOST_KEPT = 6
#: How much larger than a blend its parts may be.
_CANCELLING = 100
_ROUNDING = 1e-14


class Superposition:
    """Collective. `factors` is the number of those in a `Forcing`."""

    def __init__(self, comm: Comm, factors: int) -> None:
        self._comm = comm
        self._kept: deque[tuple[Forcing, Flow, float]] = deque(maxlen=min(factors, _MOST_KEPT))

    def add(self, forcing: Forcing, flow: Flow) -> None:
        self._kept.append((forcing, flow, largest(self._comm, flow.velocity_dofs)))

    def find(self, forcing: Forcing) -> Flow | None:
        if not self._kept:
            return None
        forcings, flows, sizes = zip(*self._kept, strict=True)
        table = np.array([each.factors for each in (*forcings, forcing)])
        table /= abs(table).max(axis=0).clip(1e-300)
        weights = np.linalg.lstsq(table[:-1].T, table[-1], rcond=1e-9)[0]
        if abs(weights @ table[:-1] - table[-1]).max() > 1e-12:
            return None
        differs = False
        for wanted, *parts in zip(*map(_numbers, (forcing, *forcings)), strict=True):
            if any(part is not wanted for part in parts):
                stack, ones = np.array(parts).reshape(len(parts), -1), np.ones(wanted.shape[-1])
                misfit = abs(weights @ stack - wanted.ravel()).reshape(-1, len(ones)) @ ones
                size = (abs(weights) @ abs(stack)).reshape(-1, len(ones)) @ ones
                differs |= (misfit > _ROUNDING * size).any()
        if largest(self._comm, [float(differs)]):
            return None
        names = "velocity_dofs", "velocity", "pressure", "head", "stress", "traction", "leak"
        data = forcing.data
        if len(flows[0].data.extra):
            data = with_blended_wells(data, flows, weights.tolist())
        flow = replace(blended(flows, weights.tolist(), *names), data=data)
        is_sharp = abs(weights) @ sizes <= _CANCELLING * largest(self._comm, flow.velocity_dofs)
        return flow if is_sharp else None


def _numbers(forcing: Forcing) -> list[Floats]:
    conditions, reference = forcing.conditions, forcing.reference
    arrays = forcing.base, reference.offset, reference.given, conditions.values, conditions.load
    loads = forcing.force, forcing.source, forcing.leak_pressure
    return [array for array in (*arrays, *loads) if array is not None]
