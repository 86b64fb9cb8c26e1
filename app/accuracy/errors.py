"""The error of a result, from what the rounds so far have found.

Four things bound the error in space, and the largest counts:

- the *gap* between the two degrees on the latest mesh;
- the jumps in the cell of a probe, since a gap may be small by chance, or because both values are
  cut off at one bound;
- the *change* between meshes, with all changes that are still to come at its rate. It alone sees
  what does not depend on the degree, and singularities so strong that a degree gains little;
- the *residuals*, weighted by the result's adjoint, as long as refining does not lessen them much.
  A plume that is far thinner than its cells is smeared alike at both degrees and on several meshes,
  so that gap and change may both be small.

The error in time is added to that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from brinkflow.accuracy.results import Number

#: The first change has no rate yet. It counts as if each later one were 10 / 11 of the one before.
_FIRST_CHANGES = 10.0
#: The highest rate at which changes are taken to fall: if the gap falls as slowly, and if not.
_SLOWEST_WITH_GAP = 0.98
_SLOWEST = 0.75
#: The latest change may be small by chance. So this much of the one before counts too, and so on:
#: as a rule, and if the residuals are known and no error is hidden from them.
_OF_EARLIER = 0.25
_OF_EARLIER_IF_CHECKED = 0.1
#: Residuals count in full if they have fallen to this fraction. They are summed without signs, so
#: they overstate the error of what is resolved: where they fall faster they count less, by the cube
#: of that. Where they rise, the mesh is only beginning to see something, and they count more.
_SLOW_FALL = 0.7
_MOST_OF_RESIDUALS = 3.0
#: A relative error of a peak moves its curve's crossings by at least this much of its width.
_OF_SPAN = 0.2
#: The solvers' own errors, as fractions of a result and of the scale of its kind.
_NOISE = 1e-9
_NOISE_OF_SCALE = 1e-13
#: A larger relative error says only that the mesh misses something, and not by how much.
_LOOSEST = 0.2
#: A result that cannot be told from zero is measured against this fraction of its kind's scale.
_OF_SCALE_IF_ZERO = 1e-3
#: By default a result is left out below these fractions: of the largest in its family, or for a
#: peak of the largest peak; and of the scale of its kind. A peak near its limit is never left out.
_NEGLIGIBLE = 1e-2
_NEGLIGIBLE_PEAK = 1e-3
_NEGLIGIBLE_OF_SCALE = 1e-6
_NEAR_LIMIT = 0.1


@dataclass(frozen=True)
class Round:
    """What was found on one mesh. The tables go by the results' keys; all of it is plain JSON.

    Attributes:
        values, lower: At the higher degree, and at the lower.
        halvings: Of the case's own time steps.
        time_errors: What those steps leave.
        from_steps: How much the halvings so far have changed the values.
        residuals: The weighted ones, of the results that have an adjoint.
        roughness: The least error that the jumps at a result's probe allow.
        scales: By the results' kinds, how large such numbers are in this case.
        refined_for: The results for whose sake the mesh before was refined into this one.
        has_hidden_errors: Whether that was also done for errors that the gap does not see.
        has_doubled_steps: As in `Pilot`.
    """

    cells: int
    values: dict[str, float | None]
    lower: dict[str, float | None]
    halvings: int
    time_errors: dict[str, float]
    from_steps: dict[str, float]
    roughness: dict[str, float]
    scales: dict[str, float]
    refined_for: list[str]
    has_hidden_errors: bool
    has_doubled_steps: bool
    residuals: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimate:
    """A result's latest value, and its absolute errors.

    Attributes:
        allowed: The error that meets the tolerance.
        is_confirmed: Whether the mesh has been refined for it, so that a change is known.
    """

    number: Number
    in_space: float
    in_time: float
    allowed: float
    is_confirmed: bool

    @property
    def error(self) -> float:
        return self.in_space + self.in_time

    @property
    def excess(self) -> float:
        """The error over that which is allowed."""
        return self.error / self.allowed if self.error else 0.0

    @property
    def is_met(self) -> bool:
        return self.is_confirmed and self.error <= self.allowed


def difference(one: float | None, other: float | None, scale: float) -> float:
    """one - other. If only one of them exists, they differ by as much as such numbers can."""
    if one is None or other is None:
        return 0.0 if one is other else max(scale, abs(one or other or 0.0))
    return one - other


def estimate(
    number: Number, rounds: Sequence[Round], tolerance: float, limit: float | None
) -> Estimate:
    """The errors of a number of the latest round. `limit` is that of its solute."""
    latest = rounds[-1]
    key = number.key
    scale = latest.scales[number.kind]
    size = abs(number.value or 0.0)
    # Only a mesh that was refined for this result tells anything by its change.
    telling = [rounds[0], *(each for each in rounds[1:] if key in each.refined_for)]
    in_space = _in_space(key, telling, latest, scale)
    in_time = latest.time_errors.get(key, 0.0)

    if number.is_of_limit and limit is not None:
        peak = number.key_of_peak
        of_peak = _in_space(peak, telling, latest, limit), latest.time_errors.get(peak, 0.0)
        height = latest.values.get(peak) or 0.0
        if size and height > limit:  # a curve of another height crosses the limit at other times
            span = max(number.goal.times) - min(number.goal.times)
            in_space = max(in_space, _OF_SPAN * span * of_peak[0] / height)
        if abs(height - limit) < sum(of_peak):
            # Whether the limit is passed at all is still open.
            in_space, in_time = (scale * each / sum(of_peak) for each in of_peak)
    if number.value is not None:
        in_space += _NOISE * size + _NOISE_OF_SCALE * scale

    tolerance = min(tolerance, _LOOSEST)
    allowed = tolerance * size
    if size <= max(2 * (in_space + in_time), _NOISE * scale):
        allowed = max(allowed, tolerance * _OF_SCALE_IF_ZERO * scale)
    return Estimate(number, in_space, in_time, max(allowed, 1e-300), len(telling) > 1)


def default_keys(
    numbers: Mapping[str, Number], latest: Round, limits: Sequence[float | None]
) -> list[str]:
    """The results of a case that names none: those of a family, unless they are negligible. If that
    leaves none, as in a stirred cavity, forces and velocities take their place."""

    def at_most(number: Number) -> float:
        lower = abs(latest.lower.get(number.key) or 0.0)
        return max(abs(number.value or 0.0), lower) + latest.roughness.get(number.key, 0.0)

    def not_negligible(families: Mapping[str, str]) -> list[str]:
        largest: dict[str, float] = {}
        for key, family in families.items():
            largest[family] = max(largest.get(family, 0.0), abs(numbers[key].value or 0.0))
        keys = []
        for key, family in families.items():
            number = numbers[key]
            scale = latest.scales[number.kind]
            least = max(_NEGLIGIBLE * largest[family], _NEGLIGIBLE_OF_SCALE * scale)
            if number.goal.solute is not None and number.path[-1] == "peak":
                is_outflow = number.path[-3] == "boundary"
                least = (_NEGLIGIBLE if is_outflow else _NEGLIGIBLE_PEAK) * scale
                least = min(least, _NEAR_LIMIT * (limits[number.goal.solute] or float("inf")))
            if at_most(number) > least:
                keys.append(key)
        return keys

    usual = {key: each.family for key, each in numbers.items() if each.family}
    others = {key: n.kind for key, n in numbers.items() if n.kind in ("force", "velocity")}
    return not_negligible(usual) or not_negligible(others) or list(usual)


def _in_space(key: str, telling: Sequence[Round], latest: Round, scale: float) -> float:
    def gap(found: Round) -> float:
        return difference(found.values.get(key), found.lower.get(key), scale)

    def change(earlier: Round, later: Round) -> float:
        from_steps = later.from_steps.get(key, 0.0) - earlier.from_steps.get(key, 0.0)
        return difference(later.values.get(key), earlier.values.get(key), scale) - from_steps

    error = max(abs(gap(latest)), latest.roughness.get(key, 0.0), abs(change(telling[-1], latest)))
    changes = [change(*pair) for pair in pairwise(telling)]
    if not changes:
        return error
    earlier, residuals = (each.residuals.get(key, 0.0) for each in telling[-2:])
    doubt = min((residuals / (_SLOW_FALL * earlier)) ** 3, _MOST_OF_RESIDUALS) if earlier else 0.0
    error = max(error, doubt * residuals)
    if len(changes) == 1:
        return max(error, _FIRST_CHANGES * abs(changes[0]))
    before, last = changes[-2:]
    gap_before, last_gap = map(gap, telling[-2:])
    is_gap_slow = gap_before != 0 and 0.7 < last_gap / gap_before < 1.3
    rate = min(last / before if before else 1.0, _SLOWEST_WITH_GAP if is_gap_slow else _SLOWEST)
    to_come = abs(last) * max(1.0, rate / (1 - rate))
    is_checked = residuals and not telling[-1].has_hidden_errors
    of_earlier = _OF_EARLIER_IF_CHECKED if is_checked else _OF_EARLIER
    earlier_ones = (abs(each) * of_earlier**age for age, each in enumerate(reversed(changes)))
    return max(error, to_come, min(doubt, 1.0) * abs(before), *earlier_ones)
