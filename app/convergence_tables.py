"""The tables that `brinkflow converge` prints."""

import math
from collections.abc import Mapping, Sequence

from brinkflow.convergence_study import Convergence, Study
from brinkflow.estimates import Estimate, percent
from brinkflow.quantities_of_interest import is_of_breakthrough


def tables(study: Study) -> str:
    """The true L2 errors if the case has an exact solution, and otherwise the estimated errors."""
    if study.l2_errors:
        return "\n\n".join(
            _l2_error_table(title, study.cells, errors) for title, errors in study.l2_errors.items()
        )
    if study.results:
        return _results_table(study.cells, study.results)
    return "All fluxes, forces and masses are zero. Add [probes], to follow other values."


def _l2_error_table(title: str, cells: Sequence[int], errors: Mapping[str, Sequence[float]]) -> str:
    """A row for each level, with the error of each field and its observed order."""
    lines = [title, f"{'cells':>9}" + "".join(f"{field:>16} order" for field in errors)]
    for level, count in enumerate(cells):
        line = f"{count:>9}"
        for by_level in errors.values():
            line += f"{by_level[level]:>16.3e}{_observed_order(by_level, level):>6}"
        lines.append(line)
    return "\n".join(lines)


def _observed_order(errors: Sequence[float], level: int) -> str:
    """log2 of the factor by which the error has fallen since the level before, or a dash."""
    if level > 0 and errors[level] > 0 and errors[level - 1] > 0:
        return f"{math.log2(errors[level - 1] / errors[level]):.2f}"
    return "-"


def _results_table(cells: Sequence[int], results: Mapping[str, Convergence]) -> str:
    """A row for each quantity, with its value on each level, its estimated error and its order.
    The peaks and arrivals come last, where they are seen first."""
    width = max(map(len, results))
    counts = "".join(f"{count:>15}" for count in cells)
    lines = [f"{'cells':{width}}{counts}{'error left':>12}{'of it':>11}  order"]
    answers: list[str] = []
    for key, result in results.items():
        (answers if is_of_breakthrough(key) else lines).append(f"{key:{width}}{_row(result)}")
    if answers:
        lines += ["", *answers]
    if any(result.estimate.is_guess for result in results.values()):
        lines.append("\nWhere there is no order, the error left is a guess. Add a level.")
    return "\n".join(lines)


def _row(result: Convergence) -> str:
    values = "".join(f"{'-' if each is None else f'{each:.7g}':>15}" for each in result.values)
    error, last = result.estimate.error, result.values[-1]
    absolute = "-" if error is None else f"{error:.1e}"
    relative = percent(error / abs(last)) if last and error is not None else "-"
    return f"{values}{absolute:>12}{relative:>11}  {_order_and_remark(result.estimate)}"


def _order_and_remark(estimate: Estimate) -> str:
    parts = []
    if estimate.order is not None:
        parts.append(f"{estimate.order:.2f}")
    if estimate.remark:
        parts.append(estimate.remark)
    return "; ".join(parts)
