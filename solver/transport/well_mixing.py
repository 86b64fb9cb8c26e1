"""Mixing in the wells' screens.

Water that enters a screen mixes there, with any that the well injects. It leaves at the mixed
concentration, by the pump or into other layers.

What goes back into the ground couples subcells that are far apart. For each such well that is a
term of rank one, which stays out of the matrices and is added by Woodbury's formula.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.space import SoluteSpace

#: A well whose net rate is below this fraction of its throughflow neither pumps nor injects.
_IDLE = 1e-13


class WellRates(NamedTuple):
    """A rate of water, per volume, on each of this rank's subcells of one well."""

    subcells: Ints
    rate: Floats


class WellMixing:
    """How the wells' water divides in one flow. Making it is collective.

    Attributes:
        pumped: For each well, the water that goes from the ground to the pump.
        injected: For each well, the water that goes from the pump into the ground.
        passed: For each well, the water that enters the screen and returns to the ground elsewhere.
        injecting: The net rate at which each well injects water; zero if it pumps.
        count: The number of *mixing wells*: those with both inflow from the ground and outflow.
        outlets: This rank's subcells into which the mixing wells' water flows.
    """

    def __init__(self, space: SoluteSpace, flow: Flow) -> None:
        self._space = space
        mesh = space.mesh
        wells = flow.data.wells
        totals = np.zeros((len(wells), 2))
        for i, (subcells, rate) in enumerate(wells):
            volume = mesh.volume[subcells]
            totals[i] = (-rate).clip(0) @ volume, rate.clip(0) @ volume
        if wells:
            totals = reduce(mesh.comm, totals)
        from_ground, to_ground = totals.T
        throughflow = np.maximum(from_ground, to_ground).clip(1e-300)
        net = to_ground - from_ground
        net[abs(net) <= _IDLE * throughflow] = 0
        self.injecting = net.clip(0)

        self.count = 0
        self.pumped: list[WellRates] = []
        self.injected: list[WellRates] = []
        self.passed: list[WellRates] = []
        intakes: list[Floats] = [np.zeros((3, 0))]
        outlets: list[Floats] = [np.zeros((3, 0))]

        def table(subcells: Ints, density: Floats) -> Floats:
            """Columns of (mixing well, subcell, ∫ density), where the density is positive."""
            rows = np.broadcast_arrays(self.count, subcells, density * mesh.volume[subcells])
            return np.array(rows)[:, density > 0]

        for i, (subcells, rate) in enumerate(wells):
            inflow = (-rate).clip(0)
            outflow = rate.clip(0)
            net_fraction = net[i] / throughflow[i]
            pumped = inflow * max(-net_fraction, 0)
            self.pumped.append(WellRates(subcells, pumped))
            self.injected.append(WellRates(subcells, outflow * max(net_fraction, 0)))
            self.passed.append(WellRates(subcells, inflow - pumped))
            if from_ground[i] and to_ground[i]:
                intakes.append(table(subcells, inflow / throughflow[i]))
                outlets.append(table(subcells, outflow))
                self.count += 1

        well, subcell, self._intake_fractions = np.hstack(intakes)
        self._well_of_intake = well.astype(int)
        self._intake_means = space.dofs[subcell.astype(int), space.modes]
        well, subcell, self._outlet_rates = np.hstack(outlets)
        self._well_of_outlet = well.astype(int)
        self.outlets = subcell.astype(int)

    def mixed(self, c: Floats) -> Floats:
        """Each mixing well's concentration, without what the well injects. Collective.

        It is Σ inflow c / throughflow, over the subcells from which water enters the screen.
        """
        if not self.count:
            return np.zeros(0)
        parts = self._intake_fractions * c[self._intake_means]
        return reduce(self._space.mesh.comm, np.bincount(self._well_of_intake, parts, self.count))

    def delivered(self, mixed: Floats) -> Floats:
        """The rate at which these concentrations in the wells bring solute to each of `outlets`.
        Per rank."""
        return self._outlet_rates * mixed[self._well_of_outlet]

    def load(self, mixed: Floats) -> Floats:
        """The rates of `delivered` as a load vector. Per rank."""
        means = self._space.dofs[self.outlets, self._space.modes]
        return np.bincount(means, self.delivered(mixed), self._space.size).astype(float, copy=False)


class WoodburyCorrection:
    """Adds the mixing to the solution of a stage whose matrix B leaves it out. Collective.

    The whole matrix is B - U V, where V is `WellMixing.mixed` and U is `WellMixing.load`. With
    Z = B⁻¹U and c_0 = B⁻¹ load, Woodbury's formula gives c = c_0 + Z (I - V Z)⁻¹ V c_0.
    Concentrations and loads have a row for each solute.

    Args:
        solutes: The mixing of each solute.
        solve: Applies B⁻¹. It is called once for each mixing well and solute.
    """

    def __init__(self, solutes: Sequence[WellMixing], solve: Callable[[Floats], Floats]) -> None:
        self._solutes = solutes
        responses = [
            solve(np.outer(unit_solute, mixing.load(unit_well)))
            for unit_solute, mixing in zip(np.eye(len(solutes)), solutes, strict=True)
            for unit_well in np.eye(mixing.count)
        ]
        self._Z = np.array(responses)
        VZ = np.column_stack([self._mixed(response) for response in self._Z])
        self._inverse = np.linalg.inv(np.eye(len(VZ)) - VZ)

    def correction(self, unmixed: Floats) -> Floats:
        """c - c_0, given c_0."""
        return np.tensordot(self._inverse @ self._mixed(unmixed), self._Z, 1)

    def correction_within(self, c: Floats) -> Floats:
        """c - c_0, given c. That is Z V c."""
        return np.tensordot(self._mixed(c), self._Z, 1)

    def _mixed(self, c: Floats) -> Floats:
        """V c."""
        return np.concatenate([each.mixed(row) for each, row in zip(self._solutes, c, strict=True)])
