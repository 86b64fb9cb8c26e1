"""The surfaces across which a conductivity changes within cells, and their normals n. Per rank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.calculus import derivative
from brinkflow.core.expressions.features import LevelSet
from brinkflow.core.expressions.graph import ZERO, Expression, walk
from brinkflow.core.tensors import AXES
from brinkflow.solver.sampling.conductivity import FineConductivity
from brinkflow.solver.sampling.detection import coordinate_intervals, may_hold_feature
from brinkflow.solver.sampling.quadrature import QuadraturePoints
from brinkflow.solver.sampling.symbols import evaluate_columns

_PERIODIC_OPERATIONS = ("sin", "cos", "mod", "floor", "ceil")


@dataclass(frozen=True)
class Surface:
    """A surface across which K changes.

    Attributes:
        crosses: For each row of the `FineConductivity`, whether it passes through that row's cell.
        normal_dyad: Gives n nᵀ, (points, dim, dim), for a batch of points and the row of each.
        is_oblique: Whether its normal may differ from the coordinate axes.
        is_periodic: Whether it may pass through one cell many times.
        is_graph: Whether it is a height over a plane, which may bend but encloses nothing.
    """

    crosses: Flags
    normal_dyad: Callable[[QuadraturePoints, Ints], Floats]
    is_oblique: bool
    is_periodic: bool = False
    is_graph: bool = False


def surfaces_of_expression(conductivity: FineConductivity) -> list[Surface]:
    """The jumps of K's expression; and in cells without any, the level sets of its kinks, peaks
    and waves."""
    part, coefficient, subcells = conductivity.part, conductivity.coefficient, conductivity.subcells
    features = part.features(coefficient)
    rule = part.rule(coefficient, subcells, 0.0, 1)
    jumps = {level_set.node: flags for level_set, flags in rule.find_jumps().items()}
    has_jump = part.any_in_cell(subcells, rule.has_jump(features.level_sets))
    intervals = coordinate_intervals(part.corners(subcells))
    nearby = may_hold_feature(intervals, features, part.constants(coefficient, subcells, 0.0))
    in_subcell = {node: flags & ~has_jump for node, flags in nearby.items()} | jumps

    functions = {each.node: _level_set_function(each) for each in features.level_sets}
    functions |= {each.node: each.argument for each in features.peaks}
    surfaces = []
    for node, function in functions.items():
        gradient = [derivative(function, axis) for axis in AXES[: part.mesh.dim]]
        surface = Surface(
            crosses=part.any_in_cell(subcells, in_subcell[node]),
            normal_dyad=partial(_dyad_of_gradient, gradient),
            is_oblique=node in features.oblique,
            is_periodic=any(each.operation in _PERIODIC_OPERATIONS for each in walk([node])),
            is_graph=_is_graph(function),
        )
        surfaces.append(surface)
    return surfaces


def _level_set_function(level_set: LevelSet) -> Expression:
    """A function that is constant on the level set. Unlike `LevelSet.level`, it does not use the
    sides of other level sets as symbols."""
    first, *others = level_set.node.arguments
    return first - others[0] if others and not level_set.is_periodic else first


def _is_graph(function: Expression) -> bool:
    """Whether a function is linear in some coordinate. For |f| - constant, it tests f."""
    inside_abs = [each.arguments[0] for each in function.arguments if each.operation == "abs"]
    has_constant = not all(each.symbols for each in function.arguments)
    if function.operation == "-" and len(inside_abs) == 1 and has_constant:
        [function] = inside_abs
    slopes = [derivative(function, axis) for axis in AXES]
    return any(not slope.symbols and slope is not ZERO for slope in slopes)


def _dyad_of_gradient(gradient: list[Expression], points: QuadraturePoints, rows: Ints) -> Floats:
    """n nᵀ for the direction of a gradient; zero where it has none."""
    vector = evaluate_columns(gradient, points.symbols, len(rows))
    with np.errstate(all="ignore"):
        normal = vector / np.hypot.reduce(vector, axis=1, keepdims=True)
    normal = np.where(np.isfinite(normal), normal, 0)
    return normal[:, None] * normal[..., None]
