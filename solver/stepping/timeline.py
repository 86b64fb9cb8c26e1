"""When the solute's data change, so that no step passes over a pulse unseen."""

from collections import defaultdict
from typing import Any

import numpy as np

from brinkflow.casefile.expression import COMPARISONS, Expression, Floats, apply, evaluate, walk
from brinkflow.casefile.quantity import Quantity
from brinkflow.meshes.parallel import Ints
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.transport.feed import Kind

_PLACES = 8
_TIMES = 8192
_MOST_EVENTS = 20_000
_JUMPS = {*COMPARISONS, "sign", "floor", "ceil", "mod"}
_CROSSINGS = {"+", "-", "sin", "cos"}


class Timeline:
    """Each varying datum is watched at a few places, on a fine grid of times.

    A pulse is narrow because some part of its expression, such as t - 5, passes zero or switches.
    So the grid is refined at every such event, from the innermost parts outward.

    Attributes:
        switches: The times at which a datum jumps everywhere at once, in rising order.
        size: About the largest concentration that the varying data can cause.
    """

    def __init__(
        self,
        mesh: SplitMesh,
        data: list[tuple[Quantity, Ints, Kind]],
        quantities: list[Quantity],
        end: float,
    ) -> None:
        """Collective. `data` is this rank's part of the `quantities`, which all ranks list."""
        self._signals: list[tuple[Floats, Floats, Floats, float]] = []
        switches: set[float] = set()
        self.size = 0.0
        for quantity in quantities:
            mine = [(triangles, kind) for q, triangles, kind in data if q == quantity]
            places, is_source = _places(mesh, mine)
            if not len(places):
                continue
            symbols: dict[Any, Any] = defaultdict(lambda: 1.0, x=places[:, 0], y=places[:, 1])
            [root] = quantity.components
            times = _refined_times(root, symbols, end, switches)
            of_time = {
                a
                for node in walk([root])
                if node.symbols != {"t"}
                for a in node.arguments
                if a.symbols == {"t"}
            }
            for signal in _at(root, symbols, times).T:
                integral = self._watch(times, signal)
                self.size = max(self.size, float(abs(integral if is_source else signal).max()))
            for part in of_time:  # in case no place lies where the datum acts
                self._watch(times, _at(part, symbols, times)[:, 0])
        self.switches = sorted(time for time in switches if 0 < time <= end * (1 + 1e-13))

    def resolves(
        self, start: float, step: float, times: list[float], weights: list[float], tolerance: float
    ) -> bool:
        """Whether a step's quadrature, at these times, gets the integrals of all data right."""
        for grid, signal, integral, total in self._signals:
            ends = np.array([start, start + step])
            before = np.clip(np.searchsorted(grid, ends, side="right") - 1, 0, len(grid) - 1)
            rest = (ends - grid[before]) * (signal[before] + np.interp(ends, grid, signal)) / 2
            exact = np.diff(integral[before] + rest)[0]
            if (
                abs(exact - step * np.dot(weights, np.interp(times, grid, signal)))
                > tolerance * total
            ):
                return False
        return True

    def _watch(self, times: Floats, signal: Floats) -> Floats:
        """Keep a signal's departure from its usual value; return the signal's running integral."""

        def integral(values: Floats) -> Floats:
            return np.r_[0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)]

        usual = np.median(np.interp(np.linspace(0, times[-1], 101), times, signal))
        if np.ptp(signal) > 1e-12 * abs(usual):
            departure = signal - usual
            self._signals.append(
                (times, departure, integral(departure), integral(abs(departure))[-1])
            )
        return integral(signal)


def _places(mesh: SplitMesh, mine: list[tuple[Ints, Kind]]) -> tuple[Floats, bool]:
    """A few scattered points where a datum acts, the same on any number of ranks; shape (n, 2)."""
    rows = [np.zeros((0, 4))]
    for triangles, kind in mine:
        points = mesh.x[triangles, int(kind == Kind.BOUNDARY) :].mean(axis=1)
        lot = mesh.slot[triangles] * 0.6180339887498949 % 1
        table = np.column_stack([lot, points, np.full(len(lot), kind == Kind.SOURCE)])
        rows.append(table[np.argsort(lot)[:_PLACES]])
    table = np.concatenate(mesh.comm.allgather(np.concatenate(rows)))
    return table[np.argsort(table[:, 0])[:_PLACES], 1:3], bool(table[:, 3].any())


def _at(node: Expression, symbols: dict[Any, Any], times: Floats) -> Floats:
    """Shape (times, places), or (times, 1) for a function of time alone."""
    symbols["t"] = times[:, None]
    return np.nan_to_num(evaluate([node], symbols)[0], posinf=0, neginf=0)


def _refined_times(
    root: Expression, symbols: dict[Any, Any], end: float, switches: set[float]
) -> Floats:
    times = np.linspace(0, end, _TIMES + 1)
    for node in walk([root]):
        if "t" not in node.symbols or node.operation not in _JUMPS | _CROSSINGS:
            continue
        if node.operation == "mod":
            state = apply("floor", apply("/", *node.arguments))
        else:
            state = node if node.operation in _JUMPS else apply("sign", node)
        values = _at(state, symbols, times)
        index, place = np.nonzero(values[1:] != values[:-1])
        if not 0 < len(index) <= _MOST_EVENTS or len(times) > 20 * _MOST_EVENTS:
            continue
        left, right, each = times[index], times[index + 1], np.arange(len(index))
        for _ in range(64):
            middle = (left + right) / 2
            same = _at(state, symbols, middle)[each, place] == values[index, place]
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        extra = [left, right]
        if node.operation in _JUMPS and node.symbols == {"t"}:
            switches.update(float(f"{time:.14g}") for time in right if time > 1e-15 * end)
        elif len(index) <= 100:  # a smooth pulse of any width may stand here
            distances = end / _TIMES * 1.25 ** -np.arange(-12.0, 60.0)
            extra.append(np.add.outer(right, np.r_[distances, -distances]).ravel())
        times = np.unique(np.clip(np.concatenate([times, *extra]), 0, end))
    return times
