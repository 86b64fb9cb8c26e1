"""How each quantity of a case is averaged where it is finer than the mesh.

The equations hold products, such as porosity times retardation times concentration. Each factor
is averaged with those before it as its weight, so the product of the averages has the integral of
the product. The keys' declarations name those factors.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from graphlib import TopologicalSorter
from operator import mul

import numpy as np

from brinkflow.casefile import keys
from brinkflow.casefile.coefficient import AverageKind, Averaging, Coefficient, Dependence
from brinkflow.casefile.declaration import Quantity, Weight
from brinkflow.casefile.fields import averaged_rasters
from brinkflow.casefile.problem import (
    NOTHING,
    BoundaryData,
    ByRegion,
    MembraneData,
    Problem,
    SameInAllRegions,
    SoluteData,
)
from brinkflow.core.expressions.calculus import separate, substitute_nodes
from brinkflow.core.expressions.features import features_of, is_spatial
from brinkflow.core.expressions.graph import (
    ONE,
    ZERO,
    Expression,
    apply,
    solutes_in,
    symbol,
    walk,
)
from brinkflow.core.expressions.intervals import Interval, enclosures
from brinkflow.core.tensors import AXES, dot

Values = dict[str, Coefficient]


@dataclass(frozen=True)
class Averaged:
    """The name of a symbol that stands for a scalar quantity, averaged where it is rough.

    If that depends on time, the symbol's value is a function of the time.
    """

    coefficient: Coefficient


def with_averaging(problem: Problem) -> Problem:
    """The problem with `Coefficient.averaging` set on all that may be finer than some mesh."""
    regions = tuple(replace(r, values=_of_flow(r.values)) for r in problem.regions)
    boundaries = tuple(_of_boundary(boundary, problem) for boundary in problem.boundaries)
    membranes = tuple(map(_of_membrane, problem.membranes))
    problem = replace(problem, regions=regions, boundaries=boundaries, membranes=membranes)
    return replace(problem, solutes=tuple(_of_solute(each, problem) for each in problem.solutes))


def split_sum(coefficient: Coefficient, dim: int) -> tuple[Coefficient, tuple[Expression, ...]]:
    """A coefficient's terms that may be finer than a mesh; and each component's other terms."""
    rough, smooth = [], []
    for component in coefficient.components:
        parts: dict[Expression, tuple[Expression, Expression]] = {}
        for node in walk([component]):
            parts[node] = _parts(node, [parts[each] for each in node.arguments], dim)
        rough.append(parts[component][0])
        smooth.append(parts[component][1])
    return replace(coefficient, components=tuple(rough)), tuple(smooth)


def _parts(
    node: Expression, arguments: list[tuple[Expression, Expression]], dim: int
) -> tuple[Expression, Expression]:
    """A node as the sum of a rough and a smooth part, from those of its arguments."""
    if not _may_be_fine((node,), dim):
        return ZERO, node
    if node.operation in ("+", "-"):
        a, b = arguments
        return (a[0] + b[0], a[1] + b[1]) if node.operation == "+" else (a[0] - b[0], a[1] - b[1])
    if node.operation == "*":
        for factor, (rough, smooth) in zip(node.arguments, arguments[::-1], strict=True):
            if factor.symbols <= {"t"}:
                return factor * rough, factor * smooth
    return node, ZERO


def _may_be_fine(expressions: tuple[Expression, ...], dim: int = len(AXES)) -> bool:
    """Whether some expressions hold a jump, a kink, a peak or an averaged raster."""
    return bool(features_of(expressions, dim) or averaged_rasters(expressions))


def _with_average(
    coefficient: Coefficient,
    kind: AverageKind,
    factors: Iterable[Coefficient | None] = (),
    density: Expression | None = None,
    is_fine: bool = False,
) -> Coefficient:
    """The coefficient with its `averaging` set, unless it could never need any.

    The density is by default the product of the factors, of which None is passed over.
    """
    given = [factor for factor in factors if factor is not None]
    if Dependence.VELOCITY in coefficient.depends_on:
        return coefficient
    rough = tuple(factor for factor in given if factor.averaging)
    if not (_may_be_fine(coefficient.components) or (rough and is_spatial(coefficient.symbols))):
        return coefficient
    if density is None:
        density = reduce(mul, (factor.components[0] for factor in given), ONE)
    if density.symbols <= {"t"} and kind != AverageKind.RESISTANCE:
        density = ONE
    return replace(coefficient, averaging=Averaging(kind, density, rough, is_fine))


@dataclass(frozen=True)
class _Inflow:
    """The water that enters a region or a boundary, and carries solute.

    Attributes:
        coefficient: The one that governs it, if any.
        rate: The rate at which it enters, negative where it leaves; None if only a solve can tell.
    """

    coefficient: Coefficient | None = None
    rate: Expression | None = None


def _as_declared(
    declared: Mapping[str, Quantity], given: Values, shared: Values, inflow: _Inflow
) -> Values:
    """Some coefficients of a region or a boundary, each with the averaging that its key declares.

    Args:
        shared: Other coefficients that may be their factors, which have their averaging already.
    """
    averages = {name: average for name in given if (average := declared[name].average)}
    values = shared | given
    order = TopologicalSorter({name: average.factors for name, average in averages.items()})
    for name in filter(averages.__contains__, order.static_order()):
        average, density = averages[name], None
        factors = [values.get(factor) for factor in average.factors]
        if average.weight is Weight.INVERSE:
            density = ONE / values[name].components[0]
        elif average.weight is Weight.VISCOSITY:
            density = values["viscosity"].components[0]
        elif average.weight is not Weight.FACTORS:
            factors.append(inflow.coefficient)
            if inflow.rate is not None and average.weight is Weight.INFLOW:
                density = _positive_part(inflow.rate)
            elif inflow.rate is not None:
                density = _withdrawn(inflow.rate)
        values[name] = _with_average(values[name], average.kind, factors, density, average.is_fine)
    return {name: values[name] for name in given}


def _of_flow(given: Values) -> Values:
    """A region's coefficients that all solutes share, with their averaging."""
    values = _as_declared(keys.REGION, given, {}, _Inflow())
    # A source that an exact solution implies may be rounding alone, whose sign cannot be followed.
    if given["source"].key.endswith(".exact"):
        values["source"] = given["source"]
    if (source := values["source"]).averaging and _may_change_sign(source):
        gain = Coefficient(source.key, (_gain(source.components[0]),))
        values["source_gain"] = _with_average(gain, AverageKind.MEAN, [source], ONE, is_fine=True)
    force, conductivity = values["force"], values.get("conductivity", NOTHING)
    if force.averaging and conductivity.averaging:
        values["force"] = replace(
            force, averaging=Averaging(AverageKind.DARCY_FORCE, ONE, (conductivity,))
        )
    return values


def _of_boundary(boundary: BoundaryData, problem: Problem) -> BoundaryData:
    """A boundary whose flow coefficients have their averaging."""
    regions = [
        _as_declared(keys.BOUNDARY, values, {}, _Inflow())
        for values in _each_region(boundary.values, _regions_that_differ(boundary.values, problem))
    ]
    return replace(boundary, values=_by_region(boundary.values, regions, problem))


def _of_membrane(membrane: MembraneData) -> MembraneData:
    """A membrane whose conductance has its averaging."""
    if membrane.conductance is None:
        return membrane
    return replace(membrane, conductance=_with_average(membrane.conductance, AverageKind.MEAN))


def _of_solute(solute: SoluteData, problem: Problem) -> SoluteData:
    """A solute whose coefficients have their averaging. The flow's must have theirs already."""
    regions = zip(solute.regions, problem.regions, strict=True)
    boundaries = zip(solute.boundaries, problem.boundaries, strict=True)
    return replace(
        solute,
        regions=tuple(_within_region(own, region.values) for own, region in regions),
        boundaries=tuple(_on_boundary(own, boundary, problem) for own, boundary in boundaries),
    )


def _within_region(given: Values, shared: Values) -> Values:
    """A solute's coefficients in one region, with their averaging."""
    if not shared.get("leakance", NOTHING).is_zero:
        given = given | {"leak_concentration": given["source_concentration"]}
    source = shared["source"]
    values = _as_declared(keys.REGION, given, shared, _Inflow(source, source.components[0]))
    if law := values.get("reaction"):
        values["reaction"] = _with_averaged_patches(law, shared["porosity"])
    return values


def _on_boundary(
    given: dict[str, ByRegion], boundary: BoundaryData, problem: Problem
) -> dict[str, ByRegion]:
    """A solute's coefficients on one boundary, with their averaging."""
    count = max(_regions_that_differ(values, problem) for values in (given, boundary.values))
    regions = zip(_each_region(given, count), _each_region(boundary.values, count), strict=True)
    averaged = [
        _as_declared(keys.BOUNDARY, own, flow, _inflow_through(flow, problem.dim))
        for own, flow in regions
    ]
    return _by_region(given, averaged, problem)


def _inflow_through(boundary: Values, dim: int) -> _Inflow:
    """The water that enters through a boundary with these flow coefficients."""
    if velocity := boundary.get("velocity"):
        normal = [symbol(f"n{axis}") for axis in AXES[:dim]]
        return _Inflow(velocity, -dot(velocity.components, normal))
    if outward := boundary.get("normal_velocity"):
        return _Inflow(outward, -outward.components[0])
    if (recharge := boundary.get("recharge")) and "pressure" not in boundary:
        return _Inflow(recharge, recharge.components[0])
    return _Inflow(boundary.get("conductance"))


def _may_change_sign(coefficient: Coefficient) -> bool:
    """Whether a scalar may be positive somewhere and negative elsewhere."""
    spans: dict[Hashable, Interval] = dict.fromkeys(coefficient.symbols, (-np.inf, np.inf))
    spans["t"] = 0.0, np.inf
    for raster in averaged_rasters(coefficient.components):
        spans[raster] = np.fmin.reduce(raster.values, None), np.fmax.reduce(raster.values, None)
    spans = {name: (np.array([low]), np.array([high])) for name, (low, high) in spans.items()}
    low, high = enclosures(coefficient.components, {}, spans)[coefficient.components[0]]
    return not (np.all(low >= 0) or np.all(high <= 0))


def _gain(rate: Expression) -> Expression:
    """max(rate, 0), as a sum of terms g(t) h(x) if the rate is one such term."""
    if len(terms := separate(rate) or {}) != 1:
        return apply("max", rate, 0)
    [(g, h)] = terms.items()
    return apply("max", g, 0) * apply("max", h, 0) + apply("max", -g, 0) * apply("max", -h, 0)


def _withdrawn(gain: Expression) -> Expression:
    """The weight for a rejection, from the rate at which water enters.

    It is the rate at which water leaves, as far as that can be had without t.
    """
    if len(terms := separate(gain) or {}) == 1 and "t" in gain.symbols:
        return apply("abs", *terms.values())
    return ONE if "t" in gain.symbols else apply("max", -gain, 0)


def _positive_part(rate: Expression) -> Expression:
    """max(rate, 0), up to a factor in t: for a rate g(t) h(x) only the sign of g is kept."""
    if len(terms := separate(rate) or {}) == 1:
        [(of_time, of_place)] = terms.items()
        rate = apply("where", apply("<", of_time, 0), -1, 1) * of_place
    return apply("max", rate, 0)


def _regions_that_differ(values: dict[str, ByRegion], problem: Problem) -> int:
    """1, if a boundary's quantities are alike beside all regions; else the number of regions."""
    return (
        1
        if all(isinstance(given, SameInAllRegions) for given in values.values())
        else len(problem.regions)
    )


def _each_region(values: dict[str, ByRegion], count: int) -> list[Values]:
    """A boundary's quantities, beside each of the first `count` regions."""
    return [
        keys.BoundaryValues({name: each[index] for name, each in values.items() if each[index]})
        for index in range(count)
    ]


def _by_region(
    names: Iterable[str], regions: list[Values], problem: Problem
) -> dict[str, ByRegion]:
    """The reverse of `_each_region`."""
    if len(regions) < len(problem.regions):
        return {name: SameInAllRegions(regions[0][name], len(problem.regions)) for name in names}
    return {name: tuple(values.get(name) for values in regions) for name in names}


def _with_averaged_patches(law: Coefficient, porosity: Coefficient) -> Coefficient:
    """A reaction whose jumps in space are averaged, though it depends on the solutes.

    It becomes a sum of terms g h, with an `Averaged` symbol for each h, which holds the jumps and
    no solute. A jump on which the law depends in any other way is averaged by itself.
    """

    def averaged(expression: Expression) -> Expression:
        coefficient = _with_average(
            Coefficient(law.key, (expression,)), AverageKind.MEAN, [porosity]
        )
        if coefficient.averaging is None:
            return expression
        patch = symbol(Averaged(coefficient))
        # The law must still show that it depends on time.
        return patch + apply("*", symbol("t"), 0) if "t" in expression.symbols else patch

    [rate] = law.components
    fine = set(features_of((rate,), len(AXES)).nodes)
    of_place_alone: set[Expression] = set()  # but for patches that move
    patches: set[Expression] = set()
    holds_patch: set[Expression] = set()
    for node in walk([rate]):
        is_moved = node in fine or (node.arguments and of_place_alone.issuperset(node.arguments))
        if not solutes_in(node) and ("t" not in node.symbols or is_moved):
            of_place_alone.add(node)
            if node in fine or patches.intersection(node.arguments):
                patches.add(node)
        if node in patches or holds_patch.intersection(node.arguments):
            holds_patch.add(node)
    if not patches:
        return law
    terms = separate(rate, of_place_alone.__contains__, lambda n: n not in holds_patch, True)
    rate = ZERO
    for of_solutes, of_place in (terms or {law.components[0]: ONE}).items():
        inner = {n: averaged(n) for n in walk([of_solutes]) if n in patches}
        factor = averaged(of_place)
        term = substitute_nodes(of_solutes, inner) * factor
        is_chosen = any(node.operation == "where" for node in walk([of_place]))
        rate += apply("where", factor, term, 0) if is_chosen else term  # g may have no value there
    return replace(law, components=(rate,))
