"""Bounds on an expression within subcells or on their faces, by interval arithmetic. Per rank."""

from collections.abc import Hashable

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.expressions.graph import Expression, symbol
from brinkflow.core.expressions.intervals import Interval, enclosures
from brinkflow.core.tensors import AXES, dot
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.boxes import SLACK, bounding_boxes

#: The first and the last time.
TimeSpan = tuple[float, float]


def whole_run(problem: Problem) -> TimeSpan:
    """From 0 to the end of the run; (0, 0) for a steady case."""
    return 0.0, problem.schedule.end if problem.schedule else 0.0


def bounds_on(
    expression: Expression, mesh: SplitMesh, subcells: Ints, on_face: bool, span: TimeSpan
) -> tuple[Floats, Floats]:
    """A lower and an upper bound for each subcell or face, over a span of time.

    They always hold, but need not be sharp.
    """
    corners = mesh.x[subcells, 1:] if on_face else mesh.x[subcells]
    low, high = bounding_boxes(corners)
    inset = SLACK * (high - low)  # so that a jump on an edge stays outside
    intervals: dict[Hashable, Interval] = {"t": _same_everywhere(*span)}
    for name in expression.symbols - {"t"}:
        if name in AXES:
            axis = AXES.index(name)
            intervals[name] = (low + inset)[:, axis], (high - inset)[:, axis]
        elif name in ("nx", "ny", "nz"):
            component = mesh.normal[subcells, AXES.index(name[1])]
            intervals[name] = component, component
        elif isinstance(name, Raster):
            least = np.fmin.reduce(name.values, axis=None)  # which passes over gaps
            intervals[name] = _same_everywhere(least, np.fmax.reduce(name.values, axis=None))
        elif isinstance(name, RandomField):
            intervals[name] = _same_everywhere(name.low, name.high)
        else:
            intervals[name] = _same_everywhere(-np.inf, np.inf)
    lower, upper = enclosures([expression], {}, intervals)[expression]
    return np.broadcast_to(lower, len(subcells)), np.broadcast_to(upper, len(subcells))


def bounds_on_outflow(
    velocity: Coefficient, mesh: SplitMesh, faces: Ints, span: TimeSpan
) -> tuple[Floats, Floats]:
    """Bounds on u·n on each face, given a boundary's `velocity` or its `normal_velocity`."""
    if len(velocity.components) == 1:
        [outflow] = velocity.components
    else:
        normal = [symbol(f"n{axis}") for axis in AXES[: mesh.dim]]
        outflow = dot(velocity.components, normal)
    return bounds_on(outflow, mesh, faces, on_face=True, span=span)


def _same_everywhere(low: float, high: float) -> Interval:
    return np.full(1, low), np.full(1, high)
