"""The lines that the command prints of the summary's `accuracy`."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

#: So many results are listed.
_MOST_RESULTS = 20


def accuracy_lines(table: Mapping[str, Any]) -> Iterator[str]:
    """Whether the tolerance is met, and each result with its estimated error."""
    cells = table["cells"]
    yield (
        f"The tolerance of {table['tolerance']:g} is {'met' if table['met'] else 'not met'} after "
        f"{len(cells)} round(s), on {cells[-1]} cells of degree {table['degree']}."
    )
    rows = list(zip(table["results"], table["values"], table["errors"], strict=True))
    for key, value, error in rows[:_MOST_RESULTS]:
        yield f"  {key}: {with_error(value, error)}"
    if len(rows) > _MOST_RESULTS:
        yield f"  and {len(rows) - _MOST_RESULTS} more, in the summary"


def with_error(value: float | None, error: float) -> str:
    """A value with its error, and with one digit more than that makes sure."""
    if value is None:
        return "none, though that is not sure" if error else "none"
    digits = 2 + math.floor(math.log10(abs(value) / error)) if value and error else 4
    return f"{value:.{min(max(digits, 3), 10)}g} ± {error:.2g}"
