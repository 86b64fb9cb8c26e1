"""A deferred correction for the change of the flow within a step.

The solutes are carried by a step's mean flow. One that is flushed many times in a step, as in a
river, then ends in balance with that mean and not with the flow at the end: an error of first
order, which keeps the steps very short.

With r(u) = f(u) - A(u) c at the step's start, the cure is a load that rises linearly through the
step, from -(r(end flow) - r(mean flow)) to as much above zero. The stages' weighted mean of it is
zero, so it adds no mass and leaves the budgets' fluxes those of the mean flow.
"""

from dataclasses import replace

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.solute_system import SoluteSystem
from brinkflow.solver.time.step import Step


def set_drifting_flow(system: SoluteSystem, mean: Flow, end: Flow, step: Step) -> None:
    """`SoluteSystem.set_flow`, with the loads that correct for the flow's change. Collective."""
    system.set_flow(_with_water_change_of(mean, end, system), step)
    in_end_flow = _residuals(system, step)
    system.set_flow(mean, step)
    system.drift = [a - b for a, b in zip(in_end_flow, _residuals(system, step), strict=True)]


def _residuals(system: SoluteSystem, step: Step) -> list[Floats]:
    """Each solute's f - A c, in the system's present flow."""
    return [
        each.source_terms.at(step.data_time(0)).load - each.operator.cells.apply_stiff(each.c)
        for each in system.solutes
    ]


def _with_water_change_of(mean: Flow, end: Flow, system: SoluteSystem) -> Flow:
    """The end flow, as the solutes must feel it while their water content changes at the mean rate.
    What more it drains has the local concentration, so that a constant stays constant."""
    if mean.drained is None or end.drained is None:
        return end
    released = np.zeros((system.mesh.count, system.solutes[0].space.elements.interior))
    released[:, 0] = end.drained - mean.drained
    return replace(end, released=released if end.released is None else released + end.released)
