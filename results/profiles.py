"""`profiles.csv`: a row for each frame and each point of each profile."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from brinkflow.casefile.answers import field_names, flux_heading, profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.tensors import AXES
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.face_flux import FaceFlux, at_profile_points
from brinkflow.results.tables import as_text
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.profile_points import ProfilePoints
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.transport.bounds import Bounds


class Profiles:
    def __init__(
        self,
        problem: Problem,
        mesh: SplitMesh,
        elements: Elements,
        profile_points: list[ProfilePoints],
    ) -> None:
        self._problem, self._mesh, self._elements = problem, mesh, elements
        self._profiles = list(zip(problem.profiles, profile_points, strict=True))
        self._headings = profile_headings(problem)

    def rows(
        self,
        flow: Flow,
        mixture: Mixture | None,
        fields: dict[str, Floats],
        limits: dict[str, Bounds],
    ) -> list[tuple[Any, ...]]:
        """A frame's, on rank 0. `fields` are its concentrations. Collective."""
        inside = {name: field[:, 0] for name, field in (flow.fields() | fields).items()}
        inside |= {
            f"velocity_{a}": flow.velocity[:, i] for i, a in enumerate(AXES[: self._mesh.dim])
        }
        on_faces, fluxes, traction = {}, {}, flow.traction
        if "normal_velocity" in self._headings:
            on_faces = {"normal_velocity": flow.normal_velocity(self._mesh, self._elements)}
            fluxes = dict(self._solute_fluxes(flow, mixture, fields))
            traction = self._beside_brinkman(flow.traction)
        rows: list[tuple[Any, ...]] = []
        for profile, profile_points in self._profiles:
            moments = inside | (on_faces if profile.ends is None else {})
            values = {
                name: at_profile_points(profile_points, moments[name]).clip(
                    *limits.get(name, (-np.inf, np.inf))
                )
                for name in self._headings
                if name in moments
            }
            if profile.ends is None:
                values |= {name: flux.at(profile_points) for name, flux in fluxes.items()}
                values["shear_stress"] = self._shear(profile_points, traction)
            if parts := self._mesh.comm.gather((profile_points.rows, values)):
                columns = profile_points.places | _means(
                    parts, len(profile_points.places["distance"])
                )
                blank = np.full(len(columns["distance"]), np.nan)
                table = np.column_stack([columns.get(name, blank) for name in self._headings[2:]])
                cells = np.where(np.isnan(table), None, table + 0.0).tolist()  # type: ignore[call-overload]
                first = as_text(profile.name), mixture.time if mixture else 0.0
                rows += [(*first, *row) for row in cells]
        return rows

    def _solute_fluxes(
        self, flow: Flow, mixture: Mixture | None, fields: dict[str, Floats]
    ) -> Iterator[tuple[str, FaceFlux]]:
        """By their headings. Collective."""
        each = mixture.solutes if mixture else [], self._problem.solutes, field_names(self._problem)
        for solute, data, (name, _) in zip(*each, strict=False):
            felt = flow if data.mobile else solute.operator.flow
            yield flux_heading(name), FaceFlux(solute, felt, fields[name][:, 0])

    def _beside_brinkman(self, traction: Floats) -> Floats:
        """A Darcy subcell gets that of the open water across its face, or else NaN."""
        mesh = self._mesh
        is_shore = np.array([r.brinkman for r in self._problem.regions])[mesh.region_across]
        beyond = np.where(is_shore[:, None, None], mesh.across(traction), np.nan)
        return np.where(mesh.brinkman[:, None, None], traction, beyond)

    def _shear(self, profile_points: ProfilePoints, traction: Floats) -> Floats:
        Ln, n = (
            at_profile_points(profile_points, traction),
            self._mesh.normal[profile_points.subcells],
        )
        return np.linalg.norm(Ln - n * (Ln * n).sum(axis=1, keepdims=True), axis=1)


def _means(parts: list[tuple[Any, dict[str, Floats]]], count: int) -> dict[str, Floats]:
    """At each point, of the values that the ranks have there; NaN if they have none."""
    rows, means = np.concatenate([rows for rows, _ in parts]), {}
    for name in parts[0][1]:
        values = np.concatenate([each[name] for _, each in parts])
        known = ~np.isnan(values)
        sums, counts = (np.bincount(rows[known], w, count) for w in (values[known], None))
        means[name] = np.divide(sums, counts, out=np.full(count, np.nan), where=counts > 0)
    return means
