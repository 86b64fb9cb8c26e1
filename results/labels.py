"""What the stored results say of a case's units and dates."""

from typing import Any

from brinkflow.casefile.problem import Problem


def labels_of(problem: Problem) -> dict[str, Any]:
    """The labels of a case's results, as JSON holds them.

    "units" has the keys of `[units]`, and "start" is the date at which t = 0. Each is there only if
    the case gives it. With a start, there is always a unit of time.
    """
    units = {name: unit for name, unit in vars(problem.units).items() if unit}
    epoch = problem.epoch
    if epoch is None or not epoch.is_given:
        return {"units": units} if units else {}
    return {"units": units | {"time": epoch.unit}, "start": epoch.date(0)}
