"""Lakes whose level follows their budget.

The mesh stays, and its top is a lid without friction. The lake's level is the head of the mean
pressure on that lid. As the level falls, the lake releases water, which is a source spread evenly
over the regions that touch the lid. So each of their cells stands for as much less water, as if the
mesh shrank with the lake. Rain, evaporation and overflow go through the lid.
"""

from dataclasses import replace

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms.elements import Elements
from brinkflow.solver.flow.conditions import FaceConditions
from brinkflow.solver.flow.data import FlowData, upward
from brinkflow.solver.flow.face_values import PRESSURE
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.lumped import Linearized
from brinkflow.solver.flow.newton import Diverged
from brinkflow.solver.flow.water_table import subcell_means
from brinkflow.solver.sampling.sampler import Sampler

#: A lake's three unknowns, all of them rates. It releases the first, and the second overflows.
#: The third enters at its anchor, and undoes the term that keeps the matrix regular; see
#: `ClosedPools`. Their heads are the lid's mean pressure, nothing, and the anchor's pressure.
RELEASE, OVERFLOW, AT_ANCHOR = range(3)
#: A lake has run dry when this fraction of its mesh's water is left.
_DRY = 0.01


class Lakes:
    """The `LumpedLaws` of a problem's free surfaces. Collective.

    Arrays have a row for each lake, unless they say otherwise. Call `set_storage`, and before each
    correction `set_anchors`.

    Attributes:
        height: That of the lid.
        pool: The number of the pool under it.
        of_subcell: The lake whose release each subcell shares, or else `count`.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._mesh = mesh = sampler.mesh
        self._weight = problem.specific_weight or 1.0
        surfaces = problem.free_surfaces
        self.names = [problem.boundaries[number].name for number in surfaces]
        self.count = len(surfaces)
        self.size = 3 * self.count
        self.resistance: Floats = np.ones(self.size)
        self.initial_head = np.array([each.initial_head for each in surfaces.values()], float)

        self._lid = np.flatnonzero(np.isin(mesh.boundary, list(surfaces)))
        self._lake_of_lid = np.searchsorted(list(surfaces), mesh.boundary[self._lid])
        self._area = self._over_lids(np.ones(len(self._lid)))
        self.height = self._over_lids(mesh.x[self._lid, 1] @ upward(problem)) / self._area
        self.pool = np.rint(self._over_lids(1.0 * mesh.pool[self._lid]) / self._area).astype(int)
        overflow = np.array([each.overflow for each in surfaces.values()], float)
        self._overflow_pressure = self._weight * (overflow - self.height)
        self.may_overflow = np.isfinite(overflow)
        self._overflows = self.may_overflow.copy()

        lake_of_pool = np.full(mesh.counts.pools + 1, self.count)
        lake_of_pool[self.pool] = np.arange(self.count)
        lake = lake_of_pool[mesh.pool]
        touching = np.zeros((self.count + 1, len(problem.regions)))
        touching[self._lake_of_lid, mesh.region[self._lid]] = 1
        self.of_subcell = np.where(reduce(mesh.comm, touching)[lake, mesh.region], lake, self.count)
        with collective(mesh.comm):
            porosity = subcell_means(sampler, "porosity")
        water = self.sums(porosity)
        self._mean_depth = self.sums(np.ones(mesh.count)) / self._area
        #: The water that a unit of level holds.
        self._capacity = water / self._mean_depth
        #: For each subcell, its source density for a release of 1.
        self._density = porosity * self.on_subcells(1 / water)

        self._anchors = mesh.first_by_group(lake, lake < self.count, self.count)
        self._lake_of_anchor = lake[self._anchors]

    def set_storage(self, start: Floats, gamma_dt: Floats) -> None:
        """Begin a stage from these levels. With a `gamma_dt` of infinity a lake is steady, and with
        zero it is held at its level."""
        self._start_pressure = self._weight * (start - self.height)
        self._is_steady = gamma_dt == np.inf
        self._is_held = gamma_dt == 0
        self._pressure_per_release = self._weight * np.where(self._is_steady, 0, gamma_dt)
        self._pressure_per_release /= self._capacity
        self._overflows &= ~self._is_held

    def conductances(self, conditions: FaceConditions) -> Floats:
        """For each of the mesh's pools, the size of the flux that goes with a unit of pressure on
        its lid: what the lake stores, and what the case gives it over its depth."""
        mesh = self._mesh
        load = conditions.load[mesh.faces.of_subcell, PRESSURE, 0]
        given = self.sums((abs(load) + abs(conditions.source)) / mesh.volume)
        stored = 1 / np.where(self._pressure_per_release > 0, self._pressure_per_release, np.inf)
        return np.bincount(
            self.pool, stored + given / (self._weight * self._mean_depth), mesh.counts.pools
        ).astype(float)

    def set_anchors(self, conductance: Floats, heads: Floats) -> None:
        """Take the regularising conductance at each anchor, and the heads before a correction."""
        self._anchor_conductance = conductance
        self._anchor_pressure = heads[AT_ANCHOR::3]

    def heads(self, pressure: Floats) -> Floats:
        """Those of the unknowns, from a pressure in the scalar basis."""
        heads = np.zeros((self.count, 3))
        heads[:, RELEASE] = self._over_lids(pressure[self._lid, 0]) / self._area
        at_anchors = np.bincount(self._lake_of_anchor, pressure[self._anchors, 0], self.count)
        heads[:, AT_ANCHOR] = reduce(self._mesh.comm, at_anchors)
        return heads.ravel()

    def levels_of_pressure(self, pressure: Floats) -> Floats:
        return self.height + self.heads(pressure)[RELEASE::3] / self._weight

    def levels_of_water(self, extra_water: Floats) -> Floats:
        """The levels for which the subcells hold this much more water than their pores."""
        return self.height + self.sums(extra_water) / self._capacity

    def extra_water(self, levels: Floats) -> Floats:
        """The reverse of `levels_of_water`, with zeros outside the lakes. Per rank."""
        return self.source_density(self._capacity * (levels - self.height))

    def are_dry(self, levels: Floats) -> Flags:
        return ~(levels - self.height > -(1 - _DRY) * self._mean_depth)

    def error_for_dry(self, is_dry: Flags) -> Diverged:
        return Diverged(
            f"the lake under boundary.{self.names[is_dry.argmax()]} runs dry. Give it more water, "
            "or a deeper mesh; a lake that comes and goes cannot be followed."
        )

    def source_density(self, release: Floats) -> Floats:
        """That of each lake's release; shape (subcells,). Per rank."""
        return self._density * self.on_subcells(release)

    def outward_velocity(self, overflow: Floats) -> Floats:
        """What each lake's overflow adds on the outer faces. Per rank."""
        velocity = np.zeros(self._mesh.count)
        velocity[self._lid] = (overflow / self._area)[self._lake_of_lid]
        return velocity[self._mesh.outer]

    def anchor_outflow(self, inflow: Floats) -> tuple[Ints, Floats]:
        """This rank's anchor faces, and the rate that leaves by each."""
        return self._mesh.faces.of_subcell[self._anchors], -inflow[self._lake_of_anchor]

    def with_overflow(self, data: FlowData, overflow: Floats) -> FlowData:
        normal = data.normal.copy()
        normal[:, 0] += self.outward_velocity(overflow)
        return replace(data, normal=normal)

    def with_overflow_of(self, flow: Flow, elements: Elements) -> FlowData:
        """A flow's data, which lack its overflow, with what its velocity shows of that."""
        normal = flow.data.normal.copy()
        through_lids = flow.normal_velocity(self._mesh, elements)[self._lid, 0]
        normal[np.searchsorted(self._mesh.outer, self._lid), 0] = through_lids
        return replace(flow.data, normal=normal)

    def sums(self, density: Floats) -> Floats:
        """The integral of a density over the subcells that share each lake's release."""
        local = np.bincount(self.of_subcell, density * self._mesh.volume, self.count + 1)
        return reduce(self._mesh.comm, local[:-1])

    def on_subcells(self, values: Floats) -> Floats:
        """Each lake's value on the subcells that share its release, and zero elsewhere."""
        return np.append(values, 0)[self.of_subcell]

    def linearize(self, heads: Floats, unknowns: Floats) -> Linearized:
        level, _, anchor = heads.reshape(-1, 3).T
        release, overflow, at_anchor = unknowns.reshape(-1, 3).T
        # A lake that overflows has a known rise. Its two laws would otherwise differ only by what
        # it stores, which in a short stage is lost beside the inertia.
        rise = np.where(self._overflows, self._overflow_pressure, level) - self._start_pressure
        residual = [
            np.where(self._is_steady, release, rise + self._pressure_per_release * release),
            np.where(self._overflows, level - self._overflow_pressure, overflow),
            at_anchor - self._anchor_conductance * (anchor - self._anchor_pressure),
        ]
        first = 3 * np.arange(self.count)
        by_heads = np.zeros((self.size, self.size))
        by_heads[first + RELEASE, first + RELEASE] = ~(self._is_steady | self._overflows)
        by_heads[first + OVERFLOW, first + RELEASE] = self._overflows
        by_heads[first + AT_ANCHOR, first + AT_ANCHOR] = -self._anchor_conductance
        own = self._is_steady + self._pressure_per_release, ~self._overflows, np.ones(self.count)
        by_unknowns = np.diag(np.column_stack(own).ravel())
        return Linearized(np.column_stack(residual).ravel(), by_heads, by_unknowns)

    def restrain(self, before: Floats, unknowns: Floats) -> None:
        """Within its cases the law is linear."""

    def cases(self) -> Ints:
        return self._overflows.astype(int)

    def set_cases(self, cases: Ints) -> None:
        self._overflows = cases.astype(bool)

    def change_cases(self, heads: Floats, unknowns: Floats) -> bool:
        before = self._overflows
        is_above = heads[RELEASE::3] > self._overflow_pressure + 1e-14 * self._head_scale(heads)
        spills = unknowns[OVERFLOW::3] >= -1e-12 * self.scales(heads, unknowns)[OVERFLOW::3]
        self._overflows = np.where(before, spills, is_above) & ~self._is_held
        return bool((self._overflows != before).any())

    def scales(self, heads: Floats, unknowns: Floats) -> Floats:
        rates = abs(unknowns).reshape(-1, 3).max(axis=1)
        return np.repeat(rates + self._anchor_conductance * self._head_scale(heads), 3)

    def _head_scale(self, heads: Floats) -> Floats:
        return abs(heads[RELEASE::3]) + self._weight * self._mean_depth

    def _over_lids(self, values: Floats) -> Floats:
        """The integral over each lid of a value for each of its faces."""
        local = np.bincount(self._lake_of_lid, values * self._mesh.area[self._lid], self.count)
        return reduce(self._mesh.comm, local)
