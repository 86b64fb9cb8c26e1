"""The history of a run: a row for its start and for each step, as `history.csv` holds them."""

from collections.abc import Iterable, Sequence
from typing import Any

from brinkflow.casefile.epoch import Epoch
from brinkflow.casefile.problem import Problem
from brinkflow.results import columns
from brinkflow.results.columns import Column
from brinkflow.results.solutes import solute_names
from brinkflow.solver.budgets.water import WaterObservation
from brinkflow.solver.models.solute import SoluteObservation
from brinkflow.solver.transport.budget_fluxes import BUDGET


def dates_of(problem: Problem) -> Epoch | None:
    """The date of t = 0, if the results are to show dates."""
    return problem.epoch if problem.epoch and problem.epoch.is_given else None


class History:
    """Gives the rows by heading. It is the same on every rank.

    Attributes:
        headings: In the order of the file's columns; none if the case asks for the flow alone.
    """

    def __init__(self, problem: Problem) -> None:
        boundaries = [boundary.name for boundary in problem.boundaries]
        wells = [well.name for well in problem.wells]

        def at(solute: str | None, quantity: str, names: Iterable[str]) -> list[str]:
            return [Column(solute, quantity, name).heading for name in names]

        # For each observation, the headings of each of its attributes.
        self._of_solutes = [
            {
                "mass": [Column(solute, columns.MASS).heading],
                "budget": [Column(solute, term).heading for term in BUDGET],
                "boundaries": at(solute, columns.BOUNDARY, boundaries),
                "wells": at(solute, columns.WELL, wells),
                "probes": at(solute, columns.PROBE, problem.probes),
            }
            for solute in (names.concentration for names in solute_names(problem))
        ]
        self._of_water: dict[str, list[str]] = {}
        if problem.flow_varies:
            self._of_water = {
                "boundaries": at(None, columns.WATER_BOUNDARY, boundaries),
                "wells": at(None, columns.WATER_WELL, wells),
                "stored": [columns.WATER_STORED],
                "probes": at(None, columns.PRESSURE_PROBE, problem.probes),
            }
        self._epoch = dates_of(problem)

        self.headings = [columns.TIME] if problem.transports else []
        for by_attribute in (*self._of_solutes, self._of_water):
            self.headings += [heading for each in by_attribute.values() for heading in each]
        for solute, by_attribute in zip(solute_names(problem), self._of_solutes, strict=True):
            by_attribute["in_wells"] = at(solute.concentration, columns.IN_WELL, wells)
            self.headings += by_attribute["in_wells"]
        if problem.flow_varies and problem.specific_weight:
            with_radius = [well.name for well in problem.wells if well.radius]
            heads = {
                "probe_heads": at(None, columns.HEAD_PROBE, problem.probes),
                "well_heads": at(None, columns.HEAD_WELL, with_radius),
                "levels": at(None, columns.LEVEL, [boundaries[i] for i in problem.free_surfaces]),
            }
            self._of_water |= heads
            self.headings += [heading for each in heads.values() for heading in each]
        if self._epoch and self.headings:
            self.headings.append(columns.DATE)

    def row(
        self, time: float, solutes: Sequence[SoluteObservation], water: WaterObservation | None
    ) -> dict[str, Any]:
        if not self.headings:
            return {}
        row: dict[str, Any] = {columns.TIME: time}
        for by_attribute, solute in zip(self._of_solutes, solutes, strict=True):
            _fill(row, by_attribute, solute)
        if water:
            _fill(row, self._of_water, water)
        if self._epoch:
            row[columns.DATE] = self._epoch.date(time)
        return {heading: row[heading] for heading in self.headings}


def _fill(row: dict[str, Any], by_attribute: dict[str, list[str]], observation: object) -> None:
    """Enter an observation's attributes, numbers or arrays, under their headings."""
    for attribute, headings in by_attribute.items():
        values = getattr(observation, attribute) + 0.0  # which makes a negative zero plain
        values = [float(values)] if isinstance(values, float) else values.tolist()
        row.update(zip(headings, values, strict=True))
