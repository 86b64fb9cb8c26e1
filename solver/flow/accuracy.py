"""The flow checks its own answer by the uncondensed equations, and mends it."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import collective, largest
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.options import FLOW, prefixed
from brinkflow.solver.flow.cells import PRESSURE, FaceValues, FlowCells, assembled
from brinkflow.solver.flow.data import mobility
from brinkflow.solver.flow.system import FlowSystem
from brinkflow.solver.flow.thin_cells import LONGEST
from brinkflow.solver.sampling.sampler import Sampler

#: A flow that is out by more than this is an error.
ALLOWED = 1e-6
#: Water is at rest if each cell passes less than this share of what the pressure could drive.
_AT_REST = 1e-12
#: After a correction of this size, no other is needed.
_SETTLED = 1e-8
#: No solver balances a face to much less than this share of the largest flux.
_OF_FLUX = 1e-13
_MOST_CORRECTIONS = 25
_ROUNDING = 4 * np.finfo(float).eps
#: Stratified water is still only as far as its density is known. So errors of momentum count
#: against no less than this share of the flow that the solutes' weight could drive.
_OF_WEIGHT = 1e-4


class Inaccurate(SolveError):
    """The flow has failed its check; raised on all ranks."""


def _most(rows: Floats) -> Floats:
    """NumPy is slow along a short axis, so the rows are turned, a batch at a time."""
    most = np.empty(len(rows))
    for batch in batches(len(rows), 32 * rows.shape[1] + 1):
        most[batch] = np.abs(rows[batch].T, order="C").max(axis=0, initial=0.0)
    return most


class ResidualNorm:
    """What the errors of the present fields are measured against. Collective.

    Each error is turned into a flux. It is compared with the largest flux anywhere, through a face
    or from a source, a leak or storage; or in tight ground with the flux that the largest pressure
    could drive through the cell, if that is less.
    """

    def __init__(self, system: FlowSystem, values: FaceValues) -> None:
        self._system, self._comm = system, system.mesh.comm
        self._conductance = {g: abs(g.diagonals[:, g.means]) for g in system.groups}
        self._best = {g: _most(each) for g, each in self._conductance.items()}
        self._passed = {g: _most(g.fields[:, g.velocity_rows]) for g in system.groups}
        # For each tie: the water that leaves by it, and its conductance; (cells, sides, n or 1).
        self._at_ties = {
            g: [
                (g.leaving(values, robin), robin.matrices[g.subcells, 0, :1])
                for robin in g.robin_terms
            ]
            for g in system.groups
        }
        robin_terms = list(chain(*self._at_ties.values()))
        gains = [system.conditions.source, *(leaving for leaving, _ in robin_terms)]
        self._flux = self._largest([*self._passed.values(), *gains])
        pressures = [g.pressure(values) for g in system.groups]
        pressures += [self._passed[g] / self._best[g] for g in system.groups]
        self._pressure = self._largest(pressures)
        self._weight = _OF_WEIGHT * largest(self._comm, [g.loads.weight for g in system.groups])

    def is_at_rest(self) -> bool:
        """Whether no flux needs more than the pressure's rounding to drive it."""
        conditions = self._system.conditions
        moved = [conditions.load, conditions.source, conditions.values[:, 1:]]
        needed = [self._passed[g] * _most(1 / c) for g, c in self._conductance.items()]
        for leaving, conductance in chain(*self._at_ties.values()):
            needed.append(leaving / np.where(conductance > 0, conductance, np.inf))
        return not self._largest(moved) and self._largest(needed) <= _AT_REST * self._pressure

    def misfits(self) -> tuple[float, float]:
        """Those of mass and of momentum, from the cells' uncondensed residuals."""
        system, mesh = self._system, self._system.mesh
        on_faces = system.excess(
            assembled(mesh, system.elements, system.groups, lambda g: g.residual[:, g.face_rows])
        )
        area = np.empty(mesh.faces.count)
        area[mesh.faces.of_subcell] = mesh.area
        traction = abs(on_faces[:, 1:]).max(axis=(1, 2), initial=0) / area
        self._excess = _most(on_faces[:, PRESSURE])
        mass = [self._share(self._excess, system.conductance)]
        momentum = [self._share(traction * system.conductance, system.conductance, self._weight)]
        for cells in system.groups:
            conductance, residual = self._best[cells], cells.residual
            force = _most(residual[:, cells.velocity_rows]) * conductance
            strain = _most(residual[:, cells.stress_rows]) * mesh.volume[cells.subcells[:, 0]]
            # In a short stage, storage turns the pressure's last digit into a flux.
            tied = sum(_most(each[..., 0]) for _, each in self._at_ties[cells])
            lost = _most(residual[:, cells.pressure_rows]) - _ROUNDING * self._pressure * tied
            mass.append(self._share(lost.clip(0), conductance))
            momentum.append(self._share(np.maximum(force, strain), conductance, self._weight))
        return self._largest(mass), self._largest(momentum)

    def suits_beds(self) -> bool:
        """Whether pools give their beds what those take, as closely as the beds' own cells balance
        or as rounding allows. Solutes would feel a gap that is nothing to the pool. Call `misfits`
        first."""
        system, mesh = self._system, self._system.mesh
        if not mesh.extent.pools:
            return True
        ground = [g for g in system.groups if not g.brinkman]
        beds = assembled(mesh, system.elements, ground, lambda g: abs(g.diagonals))[:, PRESSURE, 0]
        allowed = np.maximum(ALLOWED * beds * self._pressure, _OF_FLUX * self._flux)
        return not largest(self._comm, (beds > 0) & (self._excess > allowed))

    def size(self, corrections: dict[FlowCells, Floats], of_faces: Floats) -> float:
        """That of a correction to the cells' fields, and to the face values."""
        shares = [
            self._share(_most(each[:, g.velocity_rows]), self._best[g], self._weight)
            for g, each in corrections.items()
        ]
        return self._largest([*shares, of_faces[:, PRESSURE] / self._pressure])

    def share_of_flow(self, changes: Sequence[Floats]) -> float:
        """That of a change to each group's velocity."""
        shares = [
            _most(change) / np.maximum(self._flux, conductance * self._weight).clip(1e-300)
            for change, conductance in zip(changes, self._best.values(), strict=True)
        ]
        return self._largest(shares)

    def _share(self, flux: Floats, conductance: Floats, weight: float = 0.0) -> Floats:
        most = np.maximum(self._flux, conductance * weight)
        return flux / np.minimum(most, conductance * self._pressure)

    def _largest(self, arrays: Sequence[Floats]) -> float:
        return largest(self._comm, [abs(array).max(initial=0.0) for array in arrays])


def solve_and_check(system: FlowSystem, solver: Any, values: FaceValues, tolerance: float) -> int:
    """Correct the fields until the uncondensed equations hold. Returns how often, or 0 for water
    at rest. Collective.

    Most flows pass at once. In a thin cell the residual of momentum also holds rounding errors that
    move no water, so there it is judged by the correction that it asks for.
    """
    groups, good, changes = system.groups, max(1e-10, 10 * tolerance), list[float]()
    for _ in range(_MOST_CORRECTIONS):
        before = values.high.copy()
        system.solve(solver, values, tolerance)
        corrections = {cells: cells.accept() for cells in groups}
        with np.errstate(all="ignore"):
            residual_norm = ResidualNorm(system, values)
            if residual_norm.is_at_rest():
                for cells in groups:
                    cells.fields[:, : cells.velocity_rows.stop] = 0
                return 0
            with collective(system.mesh.comm):
                for cells in groups:
                    cells.evaluate(values)
            mass, momentum = residual_norm.misfits()
            changes.append(residual_norm.size(corrections, values.high - before))
        if len(changes) > 1:  # the first correction may have left out the rows of L
            momentum = min(momentum, changes[-1])
        stalled = len(changes) > 2 and changes[-1] > 0.7 * changes[-2]
        is_close = momentum <= ALLOWED and changes[-1] <= _SETTLED
        settled = mass <= good and (momentum <= good or is_close) and residual_norm.suits_beds()
        if settled or stalled or mass == np.inf:
            break
        for cells in groups:
            cells.condense()
    if not max(mass, momentum) <= ALLOWED:
        raise Inaccurate(
            f"the flow fails its own check: mass balances to {mass:.1e} and momentum to "
            f"{momentum:.1e}, where {ALLOWED:g} is allowed."
        )
    return len(changes)


def must_balance(problem: Problem) -> bool:
    """Whether the scheme conserves water. The paper's does not where open water has a source."""
    sources = zip(problem.regions, problem.by_region("source"), strict=True)
    return problem.consistent or not any(r.brinkman and q and not q.is_zero for r, q in sources)


def likely_cause(problem: Problem, sampler: Sampler) -> str:
    """Why a flow solve may have failed, and the cure. Collective."""
    mesh = sampler.mesh
    if prefixed(problem.petsc, FLOW):
        return "The likely cause is in [solver.petsc]. Try without those options."
    aspect = mesh.aspects[mesh.cell]
    for cells, limit, kind in (
        (mesh.brinkman, LONGEST, "Brinkman"),
        (~mesh.brinkman, 1e5, "Darcy"),
    ):
        if (most := largest(mesh.comm, aspect[cells])) > limit:
            return (
                f"The likely cause is a {kind} cell {most:,.0f} times longer than wide, at "
                f"{mesh.somewhere_in(cells & (aspect == most))}. Keep such cells within "
                f"{limit:,.0f}:1, by dividing them along their length."
            )
    ground = np.flatnonzero(~mesh.brinkman)
    conductivity = mobility(sampler, ground, 1.0)
    if (span := largest(mesh.comm, conductivity) * largest(mesh.comm, 1 / conductivity)) > 1e12:
        return (
            f"The likely cause is that the ground's conductivities span {np.log10(span):.0f} "
            "decades. Keep them within 12, or leave the tightest ground out of the mesh."
        )
    is_closed = not any("pressure" in boundary.values for boundary in problem.boundaries)
    if is_closed and (problem.has("leakance") or problem.has("storage")):
        return (
            "The likely cause is a `leakance` or `storage` too small to hold the pressure of the "
            "ground that it acts on. Raise it, or give that ground a pressure boundary."
        )
    return "Look for extreme anisotropy, or extreme contrasts of viscosity or drag."
