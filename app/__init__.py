"""Brinkflow: strongly mass conservative Brinkman-Darcy flow and solute transport.

The names in `__all__` are the whole public interface. Subpackages may change in any release.
"""

from brinkflow import environment

environment.prepare()

from brinkflow.api import Result, load_case, run  # noqa: E402
from brinkflow.casefile.case import (  # noqa: E402
    Boundary,
    Case,
    Discretization,
    Exact,
    Interface,
    Mesh,
    Output,
    Region,
    Solver,
    Time,
    Transport,
    Well,
)
from brinkflow.casefile.errors import BrinkflowError, InputError  # noqa: E402
from brinkflow.version import VERSION as __version__  # noqa: E402

__all__ = [
    "Boundary",
    "BrinkflowError",
    "Case",
    "Discretization",
    "Exact",
    "InputError",
    "Interface",
    "Mesh",
    "Output",
    "Region",
    "Result",
    "Solver",
    "Time",
    "Transport",
    "Well",
    "__version__",
    "load_case",
    "run",
]
