"""`history.csv`: a row for the start and for each step."""

from brinkflow.casefile.epoch import Epoch
from brinkflow.casefile.problem import Problem
from brinkflow.solver.stepping.solute import Reading
from brinkflow.solver.transport.budget_fluxes import BUDGET

#: The heading of the last column, in a case that gives `time.start`.
DATE = "date"


def dates_of(problem: Problem) -> Epoch | None:
    """The date of t = 0, if the results are to show dates."""
    return problem.epoch if problem.epoch and problem.epoch.is_given else None


def headings(problem: Problem) -> list[str]:
    each = [
        *("mass", *BUDGET),
        *(f"boundary.{boundary.name}" for boundary in problem.boundaries),
        *(f"well.{well.name}" for well in problem.wells),
        *(f"probe.{name}" for name in problem.probes),
    ]
    prefixes = [f"{solute.name}." * problem.named for solute in problem.solutes]
    water = [
        *(f"water.{heading}" for heading in each if heading.startswith(("boundary.", "well."))),
        "water.stored",
        *(f"pressure.probe.{name}" for name in problem.probes),
    ]
    solutes = (prefix + heading for prefix in prefixes for heading in each)
    return ["time", *solutes, *water * problem.flow_varies, *[DATE] * bool(dates_of(problem))]


def row_of(problem: Problem, readings: list[Reading], water: list[float]) -> list[float | str]:
    row: list[float | str] = [readings[0].time]
    for each in readings:
        row += [each.mass, *(each.budget + 0.0).tolist(), *each.leaving.tolist()]
        row += each.probes.tolist()
    epoch = dates_of(problem)
    return [*row, *water, *([epoch.date(readings[0].time)] if epoch else [])]
