"""What the transport is told of a case: each solute's coefficients, and the scheme's settings."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import BoundaryData, ByRegion, Problem, RegionData


@dataclass(frozen=True)
class TransportSettings:
    """What holds for all the solutes of a case.

    Attributes:
        is_consistent: Whether the scheme is the "consistent" variant, and not the "paper" one.
        has_limiter: Whether what is reported is kept within the maximum principle's bounds.
        has_reactions: Whether any solute has a reaction.
        end_time: The end of the run; None for a steady state.
        flow_varies: Whether the flow depends on time.
        has_several_flows: Whether the solutes meet more than one flow: in time, or in the Picard
            iterations for a steady state with buoyancy.
        petsc_options: Those that the case gives for the linear solves.
    """

    is_consistent: bool
    has_limiter: bool
    has_reactions: bool
    end_time: float | None
    flow_varies: bool
    has_several_flows: bool
    petsc_options: Mapping[str, str]

    @property
    def is_steady(self) -> bool:
        return self.end_time is None


@dataclass(frozen=True)
class TransportEquation:
    """One solute's equation, Rφ c_t + div(u c - K∇c) + loss c = sources. The same on every rank.

    Attributes:
        is_named: Whether the case names the solute. If not, it is the only one.
        is_signed: Whether the case lets a source take the concentration below zero.
        regions, boundaries: They hold the solute's own coefficients, and those that all solutes
            share, such as the porosity.
        well_concentrations: The concentration that each well injects.
        mass_rates: The rate at which each well adds solute without water.
        operator_key: Solutes for which it is equal have the same transport operator.
        time_dependent_data: The loads and boundary values that depend on time, each once.
    """

    name: str
    is_named: bool
    is_mobile: bool
    is_signed: bool
    regions: tuple[RegionData, ...]
    boundaries: tuple[BoundaryData, ...]
    well_concentrations: tuple[Coefficient, ...]
    mass_rates: tuple[Coefficient, ...]
    operator_key: Hashable
    time_dependent_data: tuple[Coefficient, ...]
    settings: TransportSettings

    def by_region(self, name: str) -> ByRegion:
        """Each region's coefficient of this name, or None where it has none."""
        return tuple(region.values.get(name) for region in self.regions)

    def by_boundary(self, name: str) -> dict[int, ByRegion]:
        """The coefficients of this name, by the numbers of the boundaries that have them."""
        return {
            number: boundary.values[name]
            for number, boundary in enumerate(self.boundaries)
            if name in boundary.values
        }

    def has(self, name: str) -> bool:
        """Whether some region has this quantity, and it is not the number zero."""
        return _is_nonzero(self.by_region(name))

    def has_on_boundaries(self, name: str) -> bool:
        """Whether some boundary has this quantity, and it is not the number zero."""
        return any(map(_is_nonzero, self.by_boundary(name).values()))


def transport_equations(problem: Problem) -> list[TransportEquation]:
    """The equation of each of a case's solutes."""
    as_seen = problem.per_solute()
    settings = TransportSettings(
        is_consistent=problem.consistent,
        has_limiter=problem.limiter,
        has_reactions=any(seen.has("reaction") for seen in as_seen),
        end_time=problem.schedule.end if problem.schedule else None,
        flow_varies=problem.flow_varies,
        has_several_flows=problem.repeats_flow,
        petsc_options=problem.petsc,
    )
    return [
        TransportEquation(
            name=solute.name,
            is_named=problem.named,
            is_mobile=solute.mobile,
            is_signed=solute.signed,
            regions=seen.regions,
            boundaries=seen.boundaries,
            well_concentrations=solute.wells,
            mass_rates=solute.mass_rates,
            operator_key=solute.operator_coefficients,
            time_dependent_data=tuple(seen.time_dependent_solute_data()),
            settings=settings,
        )
        for solute, seen in zip(problem.solutes, as_seen, strict=True)
    ]


def _is_nonzero(coefficients: ByRegion) -> bool:
    return any(each is not None and not each.is_zero for each in coefficients)
