"""Brinkflow: strongly mass conservative Brinkman-Darcy flow and solute transport.

The names in `__all__` are the whole public interface. Subpackages may change in any release.
"""

from brinkflow import environment

with environment.importing():
    from brinkflow.api import Result, load_case, run
    from brinkflow.casefile.case import (
        Boundary,
        Case,
        Discretization,
        Exact,
        Fluid,
        Interface,
        Mesh,
        Output,
        Profile,
        Region,
        Series,
        Solute,
        Solver,
        Time,
        Transport,
        Well,
    )
    from brinkflow.casefile.errors import BrinkflowError, InputError
    from brinkflow.version import VERSION as __version__

__all__ = [
    "Boundary",
    "BrinkflowError",
    "Case",
    "Discretization",
    "Exact",
    "Fluid",
    "InputError",
    "Interface",
    "Mesh",
    "Output",
    "Profile",
    "Region",
    "Result",
    "Series",
    "Solute",
    "Solver",
    "Time",
    "Transport",
    "Well",
    "__version__",
    "load_case",
    "run",
]
