"""Brinkflow: strongly mass conservative Brinkman-Darcy flow and solute transport.

The names in `__all__`, and `brinkflow.staggered`, are the whole public interface. Other modules may
change in any release.
"""

import importlib
from typing import TYPE_CHECKING

from brinkflow import environment
from brinkflow.core.errors import BrinkflowError, InputError
from brinkflow.version import VERSION as __version__

environment.start_mpi()

if TYPE_CHECKING:
    from brinkflow.api import load_case, open_result, run
    from brinkflow.casefile.case import (
        Accuracy,
        Boundary,
        Case,
        Discretization,
        Exact,
        Fluid,
        Interface,
        Lake,
        Membrane,
        Mesh,
        Output,
        Pathlines,
        Profile,
        Region,
        Series,
        Site,
        Solute,
        Solver,
        Spill,
        Time,
        Transport,
        Units,
        Well,
        Zone,
    )
    from brinkflow.result import Result
    from brinkflow.simulation import Simulation

__all__ = [
    "Accuracy",
    "Boundary",
    "BrinkflowError",
    "Case",
    "Discretization",
    "Exact",
    "Fluid",
    "InputError",
    "Interface",
    "Lake",
    "Membrane",
    "Mesh",
    "Output",
    "Pathlines",
    "Profile",
    "Region",
    "Result",
    "Series",
    "Simulation",
    "Site",
    "Solute",
    "Solver",
    "Spill",
    "Time",
    "Transport",
    "Units",
    "Well",
    "Zone",
    "__version__",
    "load_case",
    "open_result",
    "run",
]

#: The module of each name that needs DOLFINx. The other names are the tables of a case.
_SOLVER_MODULES = {
    "Result": "brinkflow.result",
    "Simulation": "brinkflow.simulation",
    "load_case": "brinkflow.api",
    "open_result": "brinkflow.api",
    "run": "brinkflow.api",
}


def __getattr__(name: str) -> object:
    """A public name. Its module is loaded only now, so that the command starts without DOLFINx."""
    if name == "staggered":
        with environment.loading_solver():
            return importlib.import_module("brinkflow.staggered")
    if name not in __all__:
        raise AttributeError(f"module 'brinkflow' has no attribute '{name}'")
    if name not in _SOLVER_MODULES:
        return getattr(importlib.import_module("brinkflow.casefile.case"), name)
    with environment.loading_solver():
        return getattr(importlib.import_module(_SOLVER_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
