"""Refusals of values per unit of pressure that were plainly meant per unit of head.

With `[units]` and gravity, the size of each in metres and seconds is known. In metres and days a
metre of head is a pressure of 7e13, so the two are not to be confused by chance.
"""

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import Problem, distinct
from brinkflow.casefile.system_of_units import METRES
from brinkflow.casefile.units import SECONDS
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import collective, largest
from brinkflow.solver.flow.layer import thickness
from brinkflow.solver.flow.membranes import holders_of
from brinkflow.solver.sampling.ranges import bounds_on, whole_run
from brinkflow.solver.sampling.sampler import Sampler

#: No ground has a hydraulic conductivity above this, in m/s. The coarsest gravel has 1.
_MAX_CONDUCTIVITY = 100.0
#: No bed has a conductance above this per unit of head, in 1/s; and no aquitard has such a
#: leakance, in 1/(m s).
_MAX_LEAKAGE = 1e3
#: A pressure that is not zero is not meant if its head is below this, in metres.
_MIN_HEAD = 1e-8


def check_per_head(problem: Problem, sampler: Sampler) -> None:
    """Refuse a conductivity, leakance, conductance or pressure of absurd size. Collective."""
    length_unit, time_unit = problem.units.length, problem.units.time
    weight = problem.specific_weight
    if not (length_unit and time_unit and weight):
        return
    mesh = sampler.mesh
    metres = METRES[length_unit]
    seconds = SECONDS[time_unit]

    def check_size(coefficient: Coefficient, values: Floats, limit: float, cure: str) -> None:
        """`limit` is per unit of head and per second, in the case's unit of length."""
        size = largest(mesh.comm, values)
        if size * weight > limit * seconds:
            raise InputError(
                f"it is per unit of pressure, and one {length_unit} of head is a pressure of "
                f"{weight:.6g} here. So {size:.3g} stands for {size * weight:.3g} per unit of "
                f"head, which no ground has. {cure}",
                coefficient.key,
            )

    divide = f"Divide a value per unit of head by {weight:.6g}."
    for index, region in enumerate(problem.regions):
        for key, limit, cure in (
            ("conductivity", _MAX_CONDUCTIVITY / metres, "Give `hydraulic_conductivity` instead."),
            ("leakance", _MAX_LEAKAGE * metres, divide),
        ):
            coefficient = region.values.get(key)
            if coefficient and _is_given_as(coefficient, key):
                subcells = np.flatnonzero(mesh.region == index)
                with collective(mesh.comm):
                    values: Floats = sampler.at_centroids(key, subcells) / thickness(
                        sampler, subcells
                    )
                check_size(coefficient, values, limit, cure)

    face_centroid = np.full((1, mesh.dim - 1), 1 / mesh.dim)
    for membrane in problem.membranes:
        if membrane.conductance and _is_given_as(membrane.conductance, "conductance"):
            faces = np.flatnonzero(holders_of(membrane, problem, mesh))
            with collective(mesh.comm):
                values = sampler.on_face(membrane.conductance, faces, face_centroid)
            cure = "Give `hydraulic_conductance` instead."
            check_size(membrane.conductance, values, _MAX_LEAKAGE, cure)
    for index, boundary in enumerate(problem.boundaries):
        faces = mesh.outer[mesh.boundary[mesh.outer] == index]
        conductances = boundary.values.get("conductance", ())
        for conductance in distinct(conductances):
            if _is_given_as(conductance, "conductance"):
                with collective(mesh.comm):
                    values = sampler.on_face(conductances, faces, face_centroid)[:, 0]
                    values /= thickness(sampler, faces)
                check_size(
                    conductance, values, _MAX_LEAKAGE, "Give `hydraulic_conductance` instead."
                )
        for pressure in distinct(boundary.values.get("pressure", ())):
            if boundary.is_exact or not _is_given_as(pressure, "pressure"):
                continue
            bounds = bounds_on(pressure.components[0], mesh, faces, True, whole_run(problem))
            size = largest(mesh.comm, bounds)
            if 0 < size < _MIN_HEAD / metres * weight:
                raise InputError(
                    f"one {length_unit} of head is a pressure of {weight:.6g} here, so {size:.3g} "
                    "is as good as none. Give `head` instead; or 0, if that is meant.",
                    pressure.key,
                )


def _is_given_as(coefficient: Coefficient, key: str) -> bool:
    """Whether the case gives a coefficient under this key, and not in another form, as a head."""
    return coefficient.key.endswith(f".{key}")
