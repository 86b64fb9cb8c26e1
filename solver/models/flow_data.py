"""Where the flow's time-dependent data act, so that a `Timeline` can scan them."""

from collections.abc import Iterator

import numpy as np

from brinkflow.casefile import keys
from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.keys import FLOW_LOADS, Owner, Role
from brinkflow.casefile.problem import Problem
from brinkflow.casefile.series import series_in
from brinkflow.core.arrays import Ints
from brinkflow.solver.flow.data import boundary_values
from brinkflow.solver.sampling.sampler import Sampler, Symbols
from brinkflow.solver.time.timeline import TimeDependentDatum


def time_dependent_flow_data(
    problem: Problem, sampler: Sampler, has_fixed_steps: bool
) -> Iterator[TimeDependentDatum]:
    """The flow's data that depend on time, component by component. Per rank."""
    mesh = sampler.mesh
    coefficients = problem.time_dependent_flow_data()
    in_subcells: dict[Coefficient, list[Ints]] = {each: [] for each in coefficients}
    on_faces: dict[Coefficient, list[Ints]] = {each: [] for each in coefficients}
    for name in FLOW_LOADS:
        for coefficient, subcells in sampler.by_region(name, mesh.everywhere):
            in_subcells.setdefault(coefficient, []).append(subcells)
    for name in keys.of_boundaries(Role.LOAD, Owner.FLOW):
        for by_region, faces in boundary_values(problem, mesh, name):
            for coefficient, chosen in sampler.by_region(by_region, faces):
                on_faces.setdefault(coefficient, []).append(faces[chosen])

    components = [component for each in coefficients for component in each.components]
    is_averaged = has_fixed_steps and bool(series_in(*components))
    anywhere: list[Symbols] = [{"x": np.zeros(1)}]
    for coefficient in coefficients:
        points = _points(sampler, coefficient, in_subcells[coefficient], on_faces[coefficient])
        for component in coefficient.components:
            if "t" in component.symbols:
                yield TimeDependentDatum(
                    Coefficient(coefficient.key, (component,)),
                    anywhere if component.symbols == {"t"} else points,
                    is_rate=False,
                    is_averaged=is_averaged,
                )


def _points(
    sampler: Sampler, coefficient: Coefficient, subcells: list[Ints], faces: list[Ints]
) -> list[Symbols]:
    """A coefficient's symbols at the quadrature points of some subcells, and of the primal faces of
    others, as flat arrays."""
    if coefficient.symbols == {"t"}:
        return []

    def joined(parts: list[Ints]) -> Ints:
        return np.unique(np.concatenate([sampler.mesh.everywhere[:0], *parts]))

    elements = sampler.elements
    cell_points = elements.cell_rule(2 * elements.degree)[0]
    face_points = elements.face_rule(2 * elements.degree + 4)[0]
    parts = (
        sampler.symbols(coefficient, joined(subcells), cell_points),
        sampler.face_symbols(coefficient, joined(faces), face_points),
    )
    return [
        {name: np.broadcast_to(values, part["x"].shape).ravel() for name, values in part.items()}
        for part in parts
        if part["x"].size
    ]
