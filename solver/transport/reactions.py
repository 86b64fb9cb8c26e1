"""The reactions: their rates and derivatives at points, and the loads that those give.

All solutes' rates are taken at the same points, with the same weights, so whatever sum of them
vanishes is conserved.
"""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.calculus import derivative
from brinkflow.core.expressions.graph import ZERO, Concentration, Expression, evaluate, solutes_in
from brinkflow.core.parallel import collective, largest
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.sampler import Sampler, Symbols
from brinkflow.solver.time.timeline import TimeDependentDatum
from brinkflow.solver.transport.bounds import Bounds
from brinkflow.solver.transport.roots import BaseSize, base_sizes, smooth_roots
from brinkflow.solver.transport.space import SoluteSpace

#: Values at the points, by the solutes' numbers; each of shape (`Reactions.subcells`, p).
AtPoints = dict[int, Floats]
#: ∂r_i/∂c_j at the points, by (i, j).
Jacobian = dict[tuple[int, int], Floats]


@dataclass(frozen=True)
class _Zone:
    """Regions with the same laws: their rows in the arrays at points, and what the laws need.

    `rates` are the `laws` with smooth roots, whose sizes are named in `roots`.
    """

    rows: slice
    symbols: Symbols
    laws: dict[int, Coefficient]
    rates: dict[int, Expression]
    slopes: dict[tuple[int, int], Expression]
    roots: list[BaseSize]


def reacting_subcells(views: Sequence[Problem], mesh: SplitMesh) -> Ints:
    """This rank's in the regions that have a reaction, region by region."""
    reacts = np.array([any(laws) for laws in _by_region(views)])
    subcells = np.flatnonzero(reacts[mesh.region])
    return subcells[np.argsort(mesh.region[subcells], kind="stable")]


def _by_region(views: Sequence[Problem]) -> Iterator[tuple[Coefficient | None, ...]]:
    return zip(*(view.by_region("reaction") for view in views), strict=True)


class Reactions:
    """Making it is collective. The methods are per rank, unless they say otherwise.

    Attributes:
        subcells: As from `reacting_subcells`.
        reacting, named: The solutes that have a reaction, and those that one names.
        needs: For each solute that has one, those that it names.
        reaches: Whether solute i needs solute j, itself or through others; (solutes, solutes).
        linked: Whether any chain of reactions ties solutes i and j, in either direction.
        groups: The solutes that need each other. A group comes after those that it needs.
        linear: The solutes whose own laws are linear.
        nonlinear: The solutes whose slope, in some law, depends on a concentration.
        curved: Those whose slope depends on their own.
        with_time: Whether some law depends on time.
        is_constant: Whether the Jacobian is the same for all concentrations and times.
        weights: With a rate at the points, they give the solute made in a unit of time.
        retardation: That of each reacting solute, at the points.
    """

    def __init__(
        self, views: Sequence[Problem], samplers: Sequence[Sampler], space: SoluteSpace
    ) -> None:
        """`views` and `samplers` have an entry for each solute."""
        self._space, mesh, elements = space, space.mesh, space.elements
        points, weights = elements.cell_rule(2 * elements.degree)
        self._zones: list[_Zone] = []
        self.subcells = reacting_subcells(views, mesh)
        with collective(mesh.comm):
            first = 0
            for given, regions in itertools.groupby(_by_region(views)):
                ends = [first, first := first + len(list(regions))]
                if laws := {i: law for i, law in enumerate(given) if law}:
                    rows = slice(*np.searchsorted(mesh.region[self.subcells], ends))
                    self._zones.append(self._zone(laws, samplers[0], rows, points))
            self.reacting = sorted({i for zone in self._zones for i in zone.laws})
            porosity = samplers[0].inside("porosity", self.subcells, points)[..., 0]
            self.retardation = {
                i: samplers[i].inside("retardation", self.subcells, points)[..., 0]
                for i in self.reacting
            }
        self.weights = porosity * weights * mesh.volume[self.subcells, None]
        self._dofs, self._basis = space.dofs[self.subcells], elements.basis(points)
        self.needs = {
            i: solutes_in(*(z.laws[i].components[0] for z in self._zones if i in z.laws))
            for i in self.reacting
        }
        self.reaches = _reaches(len(views), self.needs)
        self.linked = _closure(self.reaches | self.reaches.T)
        self.groups = _groups(self.reaches)
        self.named = sorted(set().union(*self.needs.values()))
        slopes = [(j, slope) for zone in self._zones for (_, j), slope in zone.slopes.items()]
        bent = {i for zone in self._zones for (i, _), s in zone.slopes.items() if solutes_in(s)}
        self.linear = set(self.reacting) - bent
        self.nonlinear = sorted({j for j, slope in slopes if solutes_in(slope)})
        self.curved = {j for j, slope in slopes if j in solutes_in(slope)}
        self.with_time = any("t" in law.symbols for z in self._zones for law in z.laws.values())
        self.is_constant = not any(solutes_in(s) or "t" in s.symbols for _, s in slopes)

    def _zone(
        self, laws: dict[int, Coefficient], sampler: Sampler, rows: slice, points: Floats
    ) -> _Zone:
        symbols: Symbols = {}
        for law in laws.values():
            known = sampler.symbols(law, self.subcells[rows], points)
            needed = known.keys() if "t" in law.symbols else law.symbols & known.keys()
            symbols |= {name: known[name] for name in needed}  # `varying` needs the places
        rates = {i: smooth_roots(law.components[0]) for i, law in laws.items()}
        slopes = {
            (i, j): slope
            for i, rate in rates.items()
            for j in sorted(solutes_in(rate))
            if (slope := derivative(rate, Concentration(j))) is not ZERO
        }
        roots = {s for rate in rates.values() for s in rate.symbols if isinstance(s, BaseSize)}
        return _Zone(rows, symbols, laws, rates, slopes, list(roots))

    def scale_roots(self, sizes: Sequence[float], time: float) -> None:
        """Tell the laws' roots how large each solute is. Call this before any law is evaluated."""
        stand_in = max(sizes) or 1.0  # for a solute of which there is none yet
        known = {j: sizes[j] or stand_in for j in self.named}
        self._root_sizes = [
            base_sizes(zone.roots, zone.symbols | {"t": time}, known) if zone.roots else {}
            for zone in self._zones
        ]

    def key(self, solute: int) -> str:
        """The keys of a solute's reaction, for a message."""
        keys = (zone.laws[solute].key for zone in self._zones if solute in zone.laws)
        return " and ".join(dict.fromkeys(keys))

    def varying(self) -> Iterator[TimeDependentDatum]:
        """The laws that depend on time, with some plain number for each concentration."""
        for zone in self._zones:
            shape = self.weights[zone.rows].shape
            symbols = zone.symbols | {Concentration(j): 1 / (1.7 + j) for j in self.named}
            for law in zone.laws.values():
                if "t" in law.symbols:
                    points = {k: np.broadcast_to(v, shape).ravel() for k, v in symbols.items()}
                    yield TimeDependentDatum(law, [points], is_rate=True, is_averaged=False)

    def at_points(self, concentrations: Sequence[Floats] | Mapping[int, Floats]) -> AtPoints:
        """The named solutes."""
        return {j: self.values(concentrations[j]) for j in self.named}

    def values(self, c: Floats) -> Floats:
        values = np.empty(self.weights.shape)
        self._space.loops.at_points(self._dofs, self._basis, c, values)
        return values

    def load(self, rate: Floats, base: Floats) -> Floats:
        """`base` plus (φ rate, q)."""
        load = base.copy()
        self._space.loops.add_load(self._dofs, self._basis, self.weights, rate, load)
        return load

    def totals(self, rate: Floats) -> Floats:
        """∫ φ rate over each of `subcells`."""
        return np.einsum("np,np->n", self.weights, rate)

    def coupling(self, slope: Floats) -> Floats:
        """(φ slope c, q) on all subcells; shape (subcells, terms, terms)."""
        products = self._basis[:, :, None] * self._basis[:, None]
        matrices = np.zeros(self._space.mass.shape)
        matrices[self.subcells] = np.tensordot(self.weights * slope, products, 1)
        return matrices

    def laws(self, state: Mapping[int, Floats | float], time: float, of: Sequence[int]) -> AtPoints:
        """Some solutes' rates, as the case writes them but for `smooth_roots`."""
        each = [{i: z.rates[i] for i in of if i in z.laws} for z in self._zones]
        return self._evaluate(each, state, time)

    def utmost(self, i: int, sign: int, box: Mapping[int, Bounds], time: float) -> float:
        """The most that a linear law points one way, while each solute is within its bounds."""
        most = [-np.inf]
        for zone in (zone for zone in self._zones if i in zone.laws):
            symbols = zone.symbols | {"t": time}
            slopes = evaluate([zone.slopes.get((i, j), ZERO) for j in box], symbols)
            for (j, (low, high)), slope in zip(box.items(), slopes, strict=True):
                symbols[Concentration(j)] = np.where(sign * slope > 0, high, low)
            [rate] = evaluate(zone.laws[i].components, symbols)
            most.append(float((sign * rate).max(initial=-np.inf)))
        return float(np.max(most))

    def slopes(
        self, state: Mapping[int, Floats | float], time: float, by: int | None = None
    ) -> Jacobian:
        """The derivatives of `laws`, by one solute or by all. One that is not finite is zero."""
        each = [{k: s for k, s in z.slopes.items() if by in (None, k[1])} for z in self._zones]
        slopes = self._evaluate(each, state, time)
        for slope in slopes.values():
            slope[~np.isfinite(slope)] = 0
        return slopes

    def speeds(self, jacobian: Jacobian) -> AtPoints:
        """For each reacting solute, a rate that is about that of its fastest reaction."""
        speeds = {i: np.zeros(self.weights.shape) for i in self.reacting}
        for (i, j), slope in jacobian.items():
            if (j, i) in jacobian:
                there, back = slope / self.retardation[i], jacobian[j, i] / self.retardation[j]
                speeds[i] += abs(there) if i == j else np.sqrt(abs(there)) * np.sqrt(abs(back))
        return speeds

    def fastest(self, jacobian: Jacobian) -> float:
        """The greatest of `speeds`. Collective."""
        speeds = self.speeds(jacobian).values()
        return largest(self._space.mesh.comm, [each.max(initial=0) for each in speeds])

    def most_of(self, values: AtPoints) -> tuple[int, Floats]:
        """The solute with the greatest value, and its positive values by subcell. Collective."""
        found = {i: each.max(axis=1, initial=0) for i, each in values.items()}
        solute = max(found, key=lambda i: largest(self._space.mesh.comm, found[i]))
        return solute, found[solute]

    def _evaluate[Key: Hashable](
        self,
        each: Sequence[Mapping[Key, Expression]],
        state: Mapping[int, Floats | float],
        time: float,
    ) -> dict[Key, Floats]:
        """Expressions, given for each zone, at all points; zero where a zone has none."""
        found = {
            key: (np.empty if all(key in other for other in each) else np.zeros)(self.weights.shape)
            for key in dict.fromkeys(key for expressions in each for key in expressions)
        }
        for zone, expressions, roots in zip(self._zones, each, self._root_sizes, strict=True):
            symbols = zone.symbols | roots | {"t": time}
            for j, values in state.items():
                symbols[Concentration(j)] = (
                    values if isinstance(values, float) else values[zone.rows]
                )
            for key, value in zip(
                expressions, evaluate([*expressions.values()], symbols), strict=True
            ):
                found[key][zone.rows] = value
        return found


def _reaches(count: int, needs: Mapping[int, set[int]]) -> Flags:
    reaches = np.eye(count, dtype=bool)
    for i, others in needs.items():
        reaches[i, list(others)] = True
    return _closure(reaches)


def _closure(relation: Flags) -> Flags:
    """The transitive closure of a reflexive relation."""
    for _ in range(len(relation).bit_length()):
        relation = relation @ relation
    return relation


def _groups(reaches: Flags) -> list[tuple[int, ...]]:
    order = np.argsort(reaches.sum(axis=1), kind="stable")
    return list(
        dict.fromkeys(tuple(np.flatnonzero(reaches[i] & reaches[:, i]).tolist()) for i in order)
    )
