"""Water that enters a well's screen mixes there, with any that the well injects. It leaves at the
mixed concentration, by the pump or into other layers.

What goes back into the ground ties subcells that are far apart. For each such well that is a term
of rank one, which stays out of the matrices.
"""

from collections.abc import Callable, Sequence

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.space import SoluteSpace

#: A screen whose water comes and goes alike, to this share, neither pumps nor injects.
_IDLE = 1e-13


class Mixing:
    """The wells in one flow. Collective.

    Attributes:
        pumped, injected: For each well, its subcells and the rate on each at which water goes to
            the pump, or comes from it; per volume.
        passed: Likewise, that at which it enters the screen, to leave it elsewhere.
        injecting: The rate at which each well injects water.
        count: The wells through which water passes.
        outlets: The subcells that get such water.
    """

    def __init__(self, space: SoluteSpace, flow: Flow) -> None:
        self._space, mesh, wells = space, space.mesh, flow.data.wells
        sums = [[(s * rate).clip(0) @ mesh.volume[at] for s in (-1, 1)] for at, rate in wells]
        entering, leaving = (reduce(mesh.comm, sums) if wells else np.zeros((0, 2))).T
        through = np.maximum(entering, leaving).clip(1e-300)
        net = (leaving - entering) * (abs(leaving - entering) > _IDLE * through)
        self.injecting, self.count = net.clip(0), 0
        self.pumped: list[tuple[Ints, Floats]] = []
        self.injected: list[tuple[Ints, Floats]] = []
        self.passed: list[tuple[Ints, Floats]] = []
        intakes, outlets = [np.zeros((3, 0))], [np.zeros((3, 0))]
        for i, (at, rate) in enumerate(wells):
            taken, given, share = (-rate).clip(0), rate.clip(0), net[i] / through[i]
            self.pumped.append((at, taken * max(-share, 0)))
            self.injected.append((at, given * max(share, 0)))
            self.passed.append((at, taken - self.pumped[-1][1]))
            if entering[i] and leaving[i]:
                for parts, density in ((intakes, taken / through[i]), (outlets, given)):
                    columns = np.broadcast_arrays(self.count, at, density * mesh.volume[at])
                    parts.append(np.array(columns)[:, density > 0])
                self.count += 1
        (*intake, self._shares), (*outlet, self._rates) = np.hstack(intakes), np.hstack(outlets)
        self._of_intake, subcells = np.array(intake, int)
        self._of_outlet, self.outlets = np.array(outlet, int)
        self._intake_means = space.dofs[subcells, space.modes]

    def mixed(self, c: Floats) -> Floats:
        """What the ground's water adds to the concentration in each screen that passes some."""
        parts = np.bincount(self._of_intake, self._shares * c[self._intake_means], self.count)
        return reduce(self._space.mesh.comm, parts) if self.count else np.zeros(0)

    def delivered(self, mixed: Floats) -> Floats:
        """The rate at which that brings solute to each of `outlets`. Per rank."""
        return self._rates * mixed[self._of_outlet]

    def load(self, mixed: Floats) -> Floats:
        """The same as a load. Per rank."""
        means = self._space.dofs[self.outlets, self._space.modes]
        return np.bincount(means, self.delivered(mixed), self._space.size).astype(float, copy=False)


class Returns:
    """Completes the solution of a stage whose matrix lacks the mixing, by Woodbury's formula.
    Arrays have a row for each solute. Collective.

    `solve` gives that matrix's solution for a load. It is called once for each well and solute.
    """

    def __init__(self, solutes: Sequence[Mixing], solve: Callable[[Floats], Floats]) -> None:
        self._solutes, rows = solutes, np.eye(len(solutes))
        units = ((i, each, u) for i, each in enumerate(solutes) for u in np.eye(each.count))
        self._plumes = np.array([solve(np.outer(rows[i], each.load(u))) for i, each, u in units])
        returning = np.column_stack([self._mixed(plume) for plume in self._plumes])
        self._gain = np.linalg.inv(np.eye(len(returning)) - returning)

    def added(self, c: Floats) -> Floats:
        """What the screens add to a solution of that matrix."""
        return np.tensordot(self._gain @ self._mixed(c), self._plumes, 1)

    def within(self, c: Floats) -> Floats:
        """What they have added to a complete one."""
        return np.tensordot(self._mixed(c), self._plumes, 1)

    def _mixed(self, c: Floats) -> Floats:
        return np.concatenate([each.mixed(row) for each, row in zip(self._solutes, c, strict=True)])
