"""`profiles.csv`: a row for each frame and each point of each profile."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brinkflow.casefile.outputs import profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.tensors import AXES
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.face_flux import at_profile_points
from brinkflow.results.solutes import ReportedSolute
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.profile_points import ProfilePoints


class Profiles:
    """Evaluates a case's profiles: those along lines, and those on faces of the mesh.

    Args:
        points: Those of each profile.
    """

    def __init__(
        self, problem: Problem, mesh: SplitMesh, elements: Elements, points: list[ProfilePoints]
    ) -> None:
        self._mesh = mesh
        self._elements = elements
        self._profiles = list(zip(problem.profiles, points, strict=True))
        self._headings = profile_headings(problem)
        self._is_brinkman = np.array([region.brinkman for region in problem.regions])

    def rows(
        self,
        time: float,
        flow: Flow,
        solutes: Sequence[ReportedSolute],
        concentrations: dict[str, Floats],
    ) -> list[tuple[Any, ...]]:
        """A frame's rows on rank 0, with None for an empty cell; none on other ranks.
        Collective."""
        if not self._profiles:
            return []
        mesh = self._mesh
        of_flow = flow.fields()
        fields = {name: field[:, 0] for name, field in (of_flow | concentrations).items()}
        for i, axis in enumerate(AXES[: mesh.dim]):
            fields[f"velocity_{axis}"] = of_flow["velocity"][:, i]
        if any(profile.ends is None for profile, _ in self._profiles):
            normal_velocity = flow.normal_velocity(mesh, self._elements)
            per_thickness = flow.per_thickness(np.tile(self._elements.one, (mesh.count, 1, 1)))
            traction = self._traction_of_open_water(flow.traction)
            face_fluxes = {
                each.names.face_flux: each.face_flux(flow, concentrations[each.names.concentration])
                for each in solutes
            }

        rows: list[tuple[Any, ...]] = []
        for profile, points in self._profiles:
            values = {
                h: at_profile_points(points, fields[h]) for h in self._headings if h in fields
            }
            for name, pair in flow.field_bounds().items():
                values[name] = values[name].clip(*pair)
            for solute in solutes:
                name = solute.names.concentration
                values[name] = values[name].clip(*solute.bounds())
            if profile.ends is None:
                values["normal_velocity"] = at_profile_points(points, normal_velocity)
                values["shear_stress"] = self._shear_stress(points, traction)
                values |= {heading: flux(points) for heading, flux in face_fluxes.items()}
                for heading in ("normal_velocity", *face_fluxes):
                    values[heading] = values[heading] * at_profile_points(
                        points, per_thickness[:, 0]
                    )
            if parts := mesh.comm.gather((points.rows, values)):
                rows += [(profile.name, time, *cells) for cells in self._cells(points, parts)]
        return rows

    def _cells(
        self, points: ProfilePoints, parts: list[tuple[Ints, dict[str, Floats]]]
    ) -> list[list[float | None]]:
        """A profile's rows after its name and the time, from each rank's values at its points."""
        count = len(points.places["distance"])
        columns = points.places | _means(parts, count)
        blank = np.full(count, np.nan)
        table = np.column_stack([columns.get(heading, blank) for heading in self._headings[2:]])
        cells = (table + 0.0).astype(object)  # the sum makes a negative zero plain
        cells[np.isnan(table)] = None
        return cells.tolist()

    def _traction_of_open_water(self, traction: Floats) -> Floats:
        """A Darcy subcell gets that of the open water across its face, or else NaN."""
        mesh = self._mesh
        is_shore = self._is_brinkman[mesh.region_across]
        beyond = np.where(is_shore[:, None, None], mesh.across(traction), np.nan)
        return np.where(mesh.brinkman[:, None, None], traction, beyond)

    def _shear_stress(self, points: ProfilePoints, traction: Floats) -> Floats:
        """The size of the traction's tangential part."""
        t = at_profile_points(points, traction)
        n = self._mesh.normal[points.subcells]
        return np.linalg.norm(t - n * (t * n).sum(axis=1, keepdims=True), axis=1)


def _means(parts: list[tuple[Ints, dict[str, Floats]]], count: int) -> dict[str, Floats]:
    """At each point, the mean of the values that the ranks have there; NaN if they have none."""
    points = np.concatenate([rows for rows, _ in parts])
    means = {}
    for name in parts[0][1]:
        values = np.concatenate([each[name] for _, each in parts])
        is_known = ~np.isnan(values)
        sums = np.bincount(points[is_known], values[is_known], count)
        counts = np.bincount(points[is_known], minlength=count)
        means[name] = np.divide(sums, counts, out=np.full(count, np.nan), where=counts > 0)
    return means
