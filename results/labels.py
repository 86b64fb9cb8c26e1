"""What the stored results say of a case's units, dates and system of coordinates."""

from typing import Any

from brinkflow.casefile.problem import Problem


def labels_of(problem: Problem) -> dict[str, Any]:
    """The labels of a case's results, as JSON holds them.

    "units" has the keys of `[units]`, "start" is the date at which t = 0, and "crs" is the system
    of coordinates. Each is there only if the case gives it. With a start, there is always a unit of
    time.
    """
    units = {name: unit for name, unit in vars(problem.units).items() if unit}
    labels: dict[str, Any] = {"units": units} if units else {}
    epoch = problem.epoch
    if epoch is not None and epoch.is_given:
        labels = {"units": units | {"time": epoch.unit}, "start": epoch.date(0)}
    return labels | ({"crs": problem.crs} if problem.crs else {})
