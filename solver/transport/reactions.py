"""The reactions: their rates r_i(c) and Jacobian at quadrature points, and their load vectors.

All solutes' rates are taken at the same points, with the same weights. So if some sum of the rates
vanishes, the scheme conserves that sum of the solutes.
"""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.coefficient import Coefficient, Dependence
from brinkflow.casefile.problem import ByRegion
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.calculus import derivative
from brinkflow.core.expressions.graph import ZERO, Concentration, Expression, evaluate, solutes_in
from brinkflow.core.parallel import collective, largest
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.sampler import Sampler, Symbols
from brinkflow.solver.time.timeline import TimeDependentDatum
from brinkflow.solver.transport.bounds import Bounds
from brinkflow.solver.transport.pore_water import water_content
from brinkflow.solver.transport.roots import BaseSize, base_sizes, smooth_roots
from brinkflow.solver.transport.space import SoluteSpace

#: Values at the quadrature points, by the solutes' numbers; each of shape (reacting subcells,
#: points).
AtPoints = dict[int, Floats]
#: ∂r_i/∂c_j at those points, by (i, j). Entries that are zero everywhere are left out.
Jacobian = dict[tuple[int, int], Floats]


@dataclass(frozen=True)
class _RegionLaws:
    """The rate laws that some consecutive regions have in common.

    Attributes:
        rows: Those regions' rows in an array of `AtPoints`.
        symbols: The coordinates and fields that the laws use, at the points.
        laws: By solute, the laws as the case gives them.
        rates, derivatives: The laws after `smooth_roots`, and their derivatives by (i, j).
        roots: The symbols that `smooth_roots` has brought in.
    """

    rows: slice
    symbols: Symbols
    laws: dict[int, Coefficient]
    rates: dict[int, Expression]
    derivatives: dict[tuple[int, int], Expression]
    roots: list[BaseSize]


def _reacting_subcells(laws: Sequence[ByRegion], mesh: SplitMesh) -> Ints:
    """This rank's subcells in the regions where some solute has a law, sorted by region."""
    reacts = np.array([any(of_region) for of_region in zip(*laws, strict=True)])
    subcells = np.flatnonzero(reacts[mesh.region])
    return subcells[np.argsort(mesh.region[subcells], kind="stable")]


class Reactions:
    """The reactions among all solutes, which go by their numbers.

    Making it is collective. The methods are per rank, unless they say otherwise.

    Args:
        laws: For each solute, its rate law in each region.
        samplers: For each solute, the sampler of its materials.

    Attributes:
        subcells: This rank's subcells in regions with a reaction, sorted by region.
        reacting: The solutes that have a rate law.
        named: The solutes on which some law depends.
        needs: For each reacting solute, those on which its law depends.
        reaches: Whether solute i depends on solute j, directly or not; shape (solutes, solutes).
        linked: Whether any chain of reactions joins solutes i and j, in either direction.
        groups: The strongly connected components of `needs`. Each comes after those that it needs,
            so in this order the Jacobian is block lower triangular.
        linear: The solutes whose own laws are linear in all solutes.
        nonlinear: The solutes j for which some ∂r_i/∂c_j depends on a concentration.
        curved: The solutes j for which some ∂r_i/∂c_j depends on c_j itself.
        with_time: Whether some law depends on time.
        is_constant: Whether the Jacobian is the same for all concentrations and times.
        weights: The quadrature weights of ∫ φ r; shape (subcells, points).
        retardation: That of each reacting solute, at the points.
    """

    def __init__(
        self, laws: Sequence[ByRegion], samplers: Sequence[Sampler], space: SoluteSpace
    ) -> None:
        mesh = space.mesh
        elements = space.elements
        self._space = space
        points, weights = elements.cell_rule(2 * elements.degree)
        self.subcells = _reacting_subcells(laws, mesh)
        self._parts: list[_RegionLaws] = []
        with collective(mesh.comm):
            first_region = 0
            for of_solutes, regions in itertools.groupby(zip(*laws, strict=True)):
                end_region = first_region + len(list(regions))
                if given := {i: law for i, law in enumerate(of_solutes) if law}:
                    ends = np.searchsorted(mesh.region[self.subcells], [first_region, end_region])
                    self._parts.append(self._region_laws(given, samplers[0], slice(*ends), points))
                first_region = end_region
            self.reacting = sorted({i for part in self._parts for i in part.laws})
            self._porosity = water_content(samplers[0], self.subcells, None, points)
            self.retardation = {
                i: samplers[i].inside("retardation", self.subcells, points)[..., 0]
                for i in self.reacting
            }
        self._rule = weights * mesh.volume[self.subcells, None]
        self.weights = self._porosity * self._rule
        self._dofs = space.dofs[self.subcells]
        self._basis = elements.basis(points)

        self.needs = {
            i: solutes_in(*(part.laws[i].components[0] for part in self._parts if i in part.laws))
            for i in self.reacting
        }
        self.reaches = _reaches(len(laws), self.needs)
        self.linked = _closure(self.reaches | self.reaches.T)
        self.groups = _groups(self.reaches)
        self.named = sorted(set().union(*self.needs.values()))

        entries = [(i, j, d) for part in self._parts for (i, j), d in part.derivatives.items()]
        self.linear = set(self.reacting) - {i for i, _, d in entries if solutes_in(d)}
        self.nonlinear = sorted({j for _, j, d in entries if solutes_in(d)})
        self.curved = {j for _, j, d in entries if j in solutes_in(d)}
        self.is_constant = not any(solutes_in(d) or "t" in d.symbols for _, _, d in entries)
        self.with_time = any(
            Dependence.TIME in law.depends_on for part in self._parts for law in part.laws.values()
        )

    def set_extra_water(self, extra_water: Floats) -> None:
        """Let the rates act in the water that a flow with this `Flow.extra_water` has."""
        self.weights = (self._porosity + extra_water[self.subcells, None]) * self._rule

    def _region_laws(
        self, laws: dict[int, Coefficient], sampler: Sampler, rows: slice, points: Floats
    ) -> _RegionLaws:
        symbols: Symbols = {}
        for law in laws.values():
            known = sampler.symbols(law, self.subcells[rows], points)
            if Dependence.TIME in law.depends_on:  # `time_dependent_data` needs the coordinates
                symbols |= known
            else:
                symbols |= {name: known[name] for name in law.symbols & known.keys()}
        rates = {i: smooth_roots(law.components[0]) for i, law in laws.items()}
        derivatives = {
            (i, j): entry
            for i, rate in rates.items()
            for j in sorted(solutes_in(rate))
            if (entry := derivative(rate, Concentration(j))) is not ZERO
        }
        roots = {s for rate in rates.values() for s in rate.symbols if isinstance(s, BaseSize)}
        return _RegionLaws(rows, symbols, laws, rates, derivatives, list(roots))

    def scale_roots(self, sizes: Sequence[float], time: float) -> None:
        """Give `smooth_roots` each solute's typical size. Call this before any law is evaluated."""
        stand_in = max(sizes) or 1.0  # for a solute of which there is none yet
        known = {j: sizes[j] or stand_in for j in self.named}
        self._root_sizes = [
            base_sizes(part.roots, part.symbols | {"t": time}, known) if part.roots else {}
            for part in self._parts
        ]

    def key(self, solute: int) -> str:
        """The case file's keys that give a solute's reaction, for a message."""
        keys = (part.laws[solute].key for part in self._parts if solute in part.laws)
        return " and ".join(dict.fromkeys(keys))

    def time_dependent_data(self) -> Iterator[TimeDependentDatum]:
        """The laws that depend on time. The concentrations are set to arbitrary, unequal
        numbers."""
        for part in self._parts:
            shape = self.weights[part.rows].shape
            symbols = part.symbols | {Concentration(j): 1 / (1.7 + j) for j in self.named}
            for law in part.laws.values():
                if Dependence.TIME in law.depends_on:
                    points = {k: np.broadcast_to(v, shape).ravel() for k, v in symbols.items()}
                    yield TimeDependentDatum(law, [points], is_rate=True, is_averaged=False)

    def at_points(self, concentrations: Sequence[Floats] | Mapping[int, Floats]) -> AtPoints:
        """The values at the points of each solute on which some law depends."""
        return {j: self.values(concentrations[j]) for j in self.named}

    def values(self, c: Floats) -> Floats:
        """One concentration's values at the points."""
        values = np.empty(self.weights.shape)
        self._space.cell_kernels.at_points(self._dofs, self._basis, c, values)
        return values

    def load(self, rate: Floats, base: Floats) -> Floats:
        """The load vector `base` plus (φ rate, q)."""
        load = base.copy()
        self._space.cell_kernels.add_load(self._dofs, self._basis, self.weights, rate, load)
        return load

    def totals(self, rate: Floats) -> Floats:
        """∫ φ rate over each of `subcells`."""
        return np.einsum("np,np->n", self.weights, rate)

    def coupling(self, entry: Floats) -> Floats:
        """(φ entry c, q), for an entry of the Jacobian; shape (all subcells, terms, terms)."""
        products = self._basis[:, :, None] * self._basis[:, None]
        matrices = np.zeros(self._space.mass.shape)
        matrices[self.subcells] = np.tensordot(self.weights * entry, products, 1)
        return matrices

    def laws(self, state: Mapping[int, Floats | float], time: float, of: Sequence[int]) -> AtPoints:
        """The rates `of` some solutes, by the case's laws with regularised roots."""
        rates = [{i: part.rates[i] for i in of if i in part.laws} for part in self._parts]
        return self._evaluate(rates, state, time)

    def linear_maximum(self, i: int, sign: int, box: Mapping[int, Bounds], time: float) -> float:
        """The maximum of sign r_i, for a linear law, with each solute within its bounds."""
        maxima = [-np.inf]
        for part in self._parts:
            if i not in part.laws:
                continue
            symbols = part.symbols | {"t": time}
            gradient = evaluate([part.derivatives.get((i, j), ZERO) for j in box], symbols)
            for (j, (low, high)), entry in zip(box.items(), gradient, strict=True):
                symbols[Concentration(j)] = np.where(sign * entry > 0, high, low)
            [rate] = evaluate(part.laws[i].components, symbols)
            maxima.append(float((sign * rate).max(initial=-np.inf)))
        return float(np.max(maxima))

    def derivatives(
        self, state: Mapping[int, Floats | float], time: float, by: int | None = None
    ) -> Jacobian:
        """The Jacobian of `laws`, or only its column `by`. Values that are not finite become 0."""
        wanted = [
            {(i, j): entry for (i, j), entry in part.derivatives.items() if by in (None, j)}
            for part in self._parts
        ]
        jacobian = self._evaluate(wanted, state, time)
        for entry in jacobian.values():
            entry[~np.isfinite(entry)] = 0
        return jacobian

    def speeds(self, jacobian: Jacobian) -> AtPoints:
        """For each reacting solute, about the rate of its fastest reaction.

        It is Σ_j √|J_ij J_ji|, with J_ij = ∂r_i/∂c_j / R_i. That is free of the solutes' units.
        """
        speeds = {i: np.zeros(self.weights.shape) for i in self.reacting}
        for (i, j), entry in jacobian.items():
            if i == j:
                speeds[i] += abs(entry / self.retardation[i])
            elif (j, i) in jacobian:
                J_ij = entry / self.retardation[i]
                J_ji = jacobian[j, i] / self.retardation[j]
                speeds[i] += np.sqrt(abs(J_ij)) * np.sqrt(abs(J_ji))
        return speeds

    def fastest(self, jacobian: Jacobian) -> float:
        """The greatest of `speeds`. Collective."""
        speeds = self.speeds(jacobian).values()
        return largest(self._space.mesh.comm, [each.max(initial=0) for each in speeds])

    def worst_solute(self, values: AtPoints) -> tuple[int, Floats]:
        """The solute that has the greatest value, and its maximum in each subcell, or zero if that
        is negative. Collective."""
        maxima = {i: each.max(axis=1, initial=0) for i, each in values.items()}
        solute = max(maxima, key=lambda i: largest(self._space.mesh.comm, maxima[i]))
        return solute, maxima[solute]

    def _evaluate[Key: Hashable](
        self,
        by_part: Sequence[Mapping[Key, Expression]],
        state: Mapping[int, Floats | float],
        time: float,
    ) -> dict[Key, Floats]:
        """Evaluate expressions, given for each of `_parts`, at all points; zero where a part has
        none."""
        results = {}
        for key in dict.fromkeys(key for expressions in by_part for key in expressions):
            is_everywhere = all(key in expressions for expressions in by_part)
            allocate = np.empty if is_everywhere else np.zeros
            results[key] = allocate(self.weights.shape)
        for part, expressions, roots in zip(self._parts, by_part, self._root_sizes, strict=True):
            symbols = part.symbols | roots | {"t": time}
            for j, c in state.items():
                symbols[Concentration(j)] = c if isinstance(c, float) else c[part.rows]
            values = evaluate([*expressions.values()], symbols)
            for key, value in zip(expressions, values, strict=True):
                results[key][part.rows] = value
        return results


def _reaches(count: int, needs: Mapping[int, set[int]]) -> Flags:
    """Whether solute i is solute j or depends on it, directly or not; shape (count, count)."""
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
    """The strongly connected components, each after those that it reaches."""
    order = np.argsort(reaches.sum(axis=1), kind="stable")
    components = (tuple(np.flatnonzero(reaches[i] & reaches[:, i]).tolist()) for i in order)
    return list(dict.fromkeys(components))
