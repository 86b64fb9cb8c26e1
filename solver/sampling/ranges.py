"""Bounds on a case's data within subcells, or on their faces. Per rank."""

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

Span = tuple[float, float]


def whole_run(problem: Problem) -> Span:
    return 0.0, problem.schedule.end if problem.schedule else 0.0


def bounds_on(
    expression: Expression, mesh: SplitMesh, subcells: Ints, on_face: bool, span: Span
) -> tuple[Floats, Floats]:
    """A lower and an upper bound for each subcell, over a span of time. They may be too wide."""
    corners = mesh.x[subcells, int(on_face) :]
    low, high = corners.min(axis=1), corners.max(axis=1)
    inset = 1e-6 * (high - low)  # so that a jump on an edge stays outside
    spans: dict[Hashable, Interval] = {"t": (np.full(1, span[0]), np.full(1, span[1]))}
    for name in expression.symbols - {"t"}:
        if name in AXES:
            axis = AXES.index(name)
            spans[name] = (low + inset)[:, axis], (high - inset)[:, axis]
        elif name in ("nx", "ny", "nz"):
            spans[name] = (mesh.normal[subcells, AXES.index(name[1])],) * 2
        elif isinstance(name, Raster):
            spans[name] = tuple(f.reduce(name.values, None)[None] for f in (np.fmin, np.fmax))
        elif isinstance(name, RandomField):
            spans[name] = np.full(1, name.low), np.full(1, name.high)
        else:
            spans[name] = np.full(1, -np.inf), np.full(1, np.inf)
    least, most = enclosures([expression], {}, spans)[expression]
    return np.broadcast_to(least, len(subcells)), np.broadcast_to(most, len(subcells))


def bounds_on_outflow(
    velocity: Coefficient, mesh: SplitMesh, faces: Ints, span: Span
) -> tuple[Floats, Floats]:
    """The same for u·n, given a boundary's `velocity` or its `normal_velocity`."""
    parts = velocity.components
    if len(parts) == 1:
        return bounds_on(parts[0], mesh, faces, True, span)
    normal = [symbol(f"n{axis}") for axis in AXES[: mesh.dim]]
    return bounds_on(dot(parts, normal), mesh, faces, True, span)
