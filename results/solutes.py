"""The solutes as the results name and show them.

A case that names no solute has a single one, whose results go by plain names such as
"concentration". Where all data of that solute are zero, nothing is solved for it, and its results
are zeros.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.outputs import field_names, flux_heading
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.zones import rows_by_name
from brinkflow.results import integrals
from brinkflow.results.face_flux import FaceFlux
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.layer import per_thickness
from brinkflow.solver.models.solute import Solute, SoluteObservation
from brinkflow.solver.sampling.profile_points import ProfilePoints
from brinkflow.solver.transport.bounds import Bounds
from brinkflow.solver.transport.budget_fluxes import BUDGET


@dataclass(frozen=True)
class SoluteNames:
    """What the results call one solute.

    Attributes:
        own: Its name in the case; None for the solute of a case that names none.
        concentration, diffusive_flux: The names of its two fields.
    """

    own: str | None
    concentration: str
    diffusive_flux: str

    @property
    def face_flux(self) -> str:
        """The heading of its flux in a profile."""
        return flux_heading(self.concentration)

    @property
    def table(self) -> str:
        """The key of its table among the summary's errors."""
        return self.own or "transport"


def solute_names(problem: Problem) -> list[SoluteNames]:
    """The names of each solute in the results; none if the case asks for the flow alone."""
    if not problem.transports:
        return []
    return [
        SoluteNames(solute.name if problem.named else None, *fields)
        for solute, fields in zip(problem.solutes, field_names(problem), strict=True)
    ]


class ReportedSolute(ABC):
    """One solute's present results. Its methods are collective."""

    names: SoluteNames
    #: The model behind it; None if nothing is solved for it.
    solved: Solute | None = None

    @abstractmethod
    def observation(self) -> SoluteObservation:
        """What the history reports at this time."""

    @abstractmethod
    def concentration(self) -> Floats:
        """The limited c in the scalar basis; shape (subcells, 1, terms)."""

    @abstractmethod
    def bounds(self) -> Bounds:
        """The bounds to which values of the concentration are clipped."""

    @abstractmethod
    def diffusive_flux(self) -> Floats:
        """z = -K∇c in the scalar basis; shape (subcells, dim, terms)."""

    @abstractmethod
    def face_flux(self, flow: Flow, concentration: Floats) -> Callable[[ProfilePoints], Floats]:
        """A function that gives the outward flux at the points of a profile on faces."""

    @abstractmethod
    def plume(self) -> dict[str, Any]:
        """The summary's `centroid` and `covariance`."""

    @abstractmethod
    def budgets(self) -> dict[str, Any]:
        """The summary's `budget`, `region_mass`, `exchange` and `region_budget`."""

    @abstractmethod
    def errors(self) -> dict[str, float]:
        """The L2 errors against an exact solution; none without one."""


def reported_solutes(
    problem: Problem, mesh: SplitMesh, elements: Elements, solved: Sequence[Solute]
) -> list[ReportedSolute]:
    """What the results show of each solute. `solved` has all of the case's solutes, or none."""
    if solved:
        return [
            _Solved(names, problem, solute)
            for names, solute in zip(solute_names(problem), solved, strict=True)
        ]
    return [_Absent(names, problem, mesh, elements) for names in solute_names(problem)]


class _Solved(ReportedSolute):
    """A solute that is solved for."""

    def __init__(self, names: SoluteNames, problem: Problem, solute: Solute) -> None:
        self.names = names
        self._problem = problem
        self._solute = self.solved = solute

    def observation(self) -> SoluteObservation:
        return self._solute.observation

    def concentration(self) -> Floats:
        return self._solute.concentration()

    def bounds(self) -> Bounds:
        return self._solute.limits

    def diffusive_flux(self) -> Floats:
        return per_thickness(self._solute.sampler, self._solute.diffusive_flux())

    def face_flux(self, flow: Flow, concentration: Floats) -> Callable[[ProfilePoints], Floats]:
        solute = self._solute
        carrying = flow if solute.is_mobile else solute.operator.flow
        return FaceFlux(solute, carrying, concentration[:, 0]).at

    def plume(self) -> dict[str, Any]:
        solute = self._solute
        unlimited = solute.unlimited()[:, None]
        return integrals.plume_moments(
            solute.sampler, solute.space.extra_water, unlimited, solute.concentration()
        )

    def budgets(self) -> dict[str, Any]:
        solute = self._solute
        by_region = solute.budget.by_region(solute.time, solute.range)
        return {"budget": solute.budget.table(), **by_region}

    def errors(self) -> dict[str, float]:
        solute = self._solute
        if not solute.has_exact_solution:
            return {}
        fields = solute.concentration(), solute.diffusive_flux()
        return integrals.transport_errors(self._problem, solute.sampler, *fields, solute.time)


class _Absent(ReportedSolute):
    """A solute of which there is none, anywhere or at any time."""

    def __init__(
        self, names: SoluteNames, problem: Problem, mesh: SplitMesh, elements: Elements
    ) -> None:
        self.names = names
        self._mesh = mesh
        self._terms = elements.terms
        self._regions = [region.name for region in problem.regions]
        self._observation = SoluteObservation(
            mass=0.0,
            budget=np.zeros(len(BUDGET)),
            boundaries=np.zeros(len(problem.boundaries)),
            wells=np.zeros(len(problem.wells)),
            probes=np.zeros(len(problem.probes)),
            in_wells=np.zeros(len(problem.wells)),
            in_outflow=np.zeros(len(problem.boundaries)),
            bounds=(0.0, 0.0),
        )

    def observation(self) -> SoluteObservation:
        return self._observation

    def concentration(self) -> Floats:
        return np.zeros((self._mesh.count, 1, self._terms))

    def bounds(self) -> Bounds:
        return 0.0, 0.0

    def diffusive_flux(self) -> Floats:
        return np.zeros((self._mesh.count, self._mesh.dim, self._terms))

    def face_flux(self, flow: Flow, concentration: Floats) -> Callable[[ProfilePoints], Floats]:
        return lambda points: np.zeros(len(points.subcells))

    def plume(self) -> dict[str, Any]:
        return {"centroid": None, "covariance": None}

    def budgets(self) -> dict[str, Any]:
        zones = self._mesh.zones
        amounts = "initial", "final", *BUDGET
        zeros: Floats = np.zeros(len(self._regions))
        by_region = dict.fromkeys((*amounts, "passed", "error"), zeros)
        return {
            "budget": dict.fromkeys((*amounts, "error"), 0.0),
            "region_mass": dict.fromkeys(self._regions, 0.0),
            "exchange": zones.by_pair(self._regions, np.zeros(zones.count)),
            "region_budget": rows_by_name(self._regions, by_region),
        }

    def errors(self) -> dict[str, float]:
        return {}
