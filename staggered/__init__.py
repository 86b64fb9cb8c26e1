"""Zhao and Sun's staggered DG method, as ordinary DOLFINx, Basix and UFL objects.

DOLFINx assembles the whole saddle point, with nothing condensed, and PETSc solves it. It is for
those who want to change the method, and it is the reference for `brinkflow.run`, with which
it shares only the reference elements. docs/extending.md has a whole program.
"""

from brinkflow.staggered.block_problem import BlockProblem
from brinkflow.staggered.conditions import (
    normal_velocity_condition,
    pin_pressure,
    pressure_condition,
    zero_traction,
)
from brinkflow.staggered.elements import flux_element, scalar_element, stress, stress_element
from brinkflow.staggered.flow import (
    compliance,
    divergence,
    drag,
    interface_pressure,
    normal_traction,
    pressure_gradient,
    resistance,
    slip,
    velocity_gradient,
)
from brinkflow.staggered.spaces import darcy_spaces, flux_space, scalar_space, stress_space
from brinkflow.staggered.split import DUAL, PRIMAL, Facets, Region, Split
from brinkflow.staggered.transport import (
    advection,
    boundary_correction,
    flux_divergence,
    inflow,
    outflow,
    storage,
    upwind,
    withdrawal,
)

__all__ = [
    "DUAL",
    "PRIMAL",
    "BlockProblem",
    "Facets",
    "Region",
    "Split",
    "advection",
    "boundary_correction",
    "compliance",
    "darcy_spaces",
    "divergence",
    "drag",
    "flux_divergence",
    "flux_element",
    "flux_space",
    "inflow",
    "interface_pressure",
    "normal_traction",
    "normal_velocity_condition",
    "outflow",
    "pin_pressure",
    "pressure_condition",
    "pressure_gradient",
    "resistance",
    "scalar_element",
    "scalar_space",
    "slip",
    "storage",
    "stress",
    "stress_element",
    "stress_space",
    "upwind",
    "velocity_gradient",
    "withdrawal",
    "zero_traction",
]
