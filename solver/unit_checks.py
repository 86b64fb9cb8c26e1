"""Refusals of values per unit of pressure that were plainly meant per unit of head.

With `[units]` and gravity, the size of each in metres and seconds is known. In metres and days a
metre of head is a pressure of 7e13, so the two are not to be confused by chance.
"""

import math

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import Problem, distinct
from brinkflow.casefile.system_of_units import METRES
from brinkflow.casefile.units import SECONDS
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import collective, largest
from brinkflow.solver.sampling.ranges import bounds_on, whole_run
from brinkflow.solver.sampling.sampler import Sampler

#: No ground has a hydraulic conductivity above this, in m/s; the coarsest gravel has 1.
_CONDUCTIVITY = 100.0
#: Nor does a bed or an aquitard pass so much for each unit of head, in 1/s and in 1/(m s).
_LEAK = 1e3
#: No pressure is meant that is less than this head, in metres.
_HEAD = 1e-8


def check_per_head(problem: Problem, sampler: Sampler) -> None:
    """Collective."""
    length, time, mesh = problem.units.length, problem.units.time, sampler.mesh
    if not (length and time and problem.weight):
        return
    weight, metres, seconds = math.hypot(*problem.weight), METRES[length], SECONDS[time]
    middle = np.full((1, mesh.dim - 1), 1 / mesh.dim)

    def check(coefficient: Coefficient, values: Floats, most: float, cure: str) -> None:
        if (size := largest(mesh.comm, values)) * weight > most * seconds:
            raise InputError(
                f"it is per unit of pressure, and one {length} of head is a pressure of "
                f"{weight:.6g} here. So {size:.3g} stands for {size * weight:.3g} per unit of "
                f"head, which no ground has. {cure}",
                coefficient.key,
            )

    divided = f"Divide a value per unit of head by {weight:.6g}."
    for index, region in enumerate(problem.regions):
        for name, most, cure in (
            ("conductivity", _CONDUCTIVITY / metres, "Give `hydraulic_conductivity` instead."),
            ("leakance", _LEAK * metres, divided),
        ):
            if (coefficient := region.values.get(name)) and coefficient.key.endswith(f".{name}"):
                with collective(mesh.comm):
                    values = sampler.at_centroids(name, np.flatnonzero(mesh.region == index))
                check(coefficient, values, most, cure)
    for index, boundary in enumerate(problem.boundaries):
        faces = mesh.outer[mesh.boundary[mesh.outer] == index]
        for conductance in distinct(given := boundary.values.get("conductance", ())):
            with collective(mesh.comm):
                values = sampler.on_face(given, faces, middle)
            check(conductance, values, _LEAK, divided)
        for pressure in distinct(boundary.values.get("pressure", ())):
            if not pressure.key.endswith(".pressure") or boundary.is_exact:
                continue
            bounds = bounds_on(pressure.components[0], mesh, faces, True, whole_run(problem))
            if 0 < (size := largest(mesh.comm, bounds)) < _HEAD / metres * weight:
                raise InputError(
                    f"one {length} of head is a pressure of {weight:.6g} here, so {size:.3g} is as "
                    "good as none. Give `head` instead; or 0, if that is meant.",
                    pressure.key,
                )
