"""A convergence study: what the summaries of a case's runs on ever finer meshes tell of its errors.

With an exact solution the summaries hold the true L2 errors. With or without one, the error of each
peak, arrival, flux, force, probe and mass is estimated by Richardson extrapolation.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

from brinkflow.estimates import Estimate, error_at_order, estimate, with_agreement, with_time_error
from brinkflow.quantities_of_interest import quantities, scales
from brinkflow.solute_tables import Summary

#: The version of the layout of `converge.json`.
_FORMAT = 1
#: The order that each scheme has in any case: in a flow that varies, SDIRK4 too is of order 2.
_ORDERS_IN_TIME = {"euler": 1, "sdirk2": 2, "sdirk4": 2}
#: A quantity counts as zero if it stays below this share of the largest of its kind.
_ZERO = 1e-12


@dataclass(frozen=True)
class Convergence:
    """One quantity's value on each level, and the estimated error of the last value. A level
    that has no such value, as for an arrival that never comes, has None."""

    values: list[float | None]
    estimate: Estimate


@dataclass(frozen=True)
class Study:
    """The findings of `brinkflow converge`. Lists go from the coarsest level to the finest.

    Attributes:
        cells: The number of cells of each level.
        l2_errors: `l2_errors[table][field]` lists the errors against an exact solution, under the
            keys of the summary's "errors". It is empty without an exact solution.
        results: Each quantity that is not zero on all levels, by its dotted key.
    """

    cells: list[int]
    l2_errors: dict[str, dict[str, list[float]]]
    results: dict[str, Convergence]

    def as_json(self) -> str:
        """The text of `converge.json`."""
        results = {
            key: {"values": result.values, **asdict(result.estimate)}
            for key, result in self.results.items()
        }
        record = {
            "format": _FORMAT,
            "cells": self.cells,
            "errors": self.l2_errors,
            "results": results,
        }
        return json.dumps(record, indent=2) + "\n"


def study_of(levels: Sequence[Summary], time_errors: Mapping[str, float], degree: int) -> Study:
    """The study that the levels' summaries make.

    Args:
        time_errors: The error that the time steps cause in each quantity, where it is known.
        degree: The polynomial degree.
    """
    return Study(
        cells=[summary["mesh"]["cells"] for summary in levels],
        l2_errors=_l2_errors(levels),
        results=_results(levels, time_errors, degree),
    )


def errors_in_time(usual: Summary, shorter_steps: Summary, scheme: str) -> dict[str, float]:
    """The error that the `usual` run's steps cause in each quantity, by the quantity's key.

    `shorter_steps` is a run on the same mesh, with steps of about half the length.
    """
    closer = {quantity.key: quantity.value for quantity in quantities(shorter_steps)}
    return {
        each.key: error_at_order(each.value, fine, _ORDERS_IN_TIME[scheme])
        for each in quantities(usual)
        if each.value is not None and (fine := closer.get(each.key)) is not None
    }


def _l2_errors(levels: Sequence[Summary]) -> dict[str, dict[str, list[float]]]:
    errors: dict[str, dict[str, list[float]]] = {}
    for summary in levels:
        for table, by_field in summary.get("errors", {}).items():
            for field, error in by_field.items():
                errors.setdefault(table, {}).setdefault(field, []).append(error)
    return errors


def _results(
    levels: Sequence[Summary], time_errors: Mapping[str, float], degree: int
) -> dict[str, Convergence]:
    scale_of_kind = scales(levels)
    by_level = [{each.key: each.value for each in quantities(summary)} for summary in levels]
    results = {}
    for quantity in quantities(levels[-1]):
        key, scale = quantity.key, scale_of_kind[quantity.kind]
        values = [of_level.get(key) for of_level in by_level]
        if max(abs(value or 0) for value in values) <= _ZERO * scale:
            continue
        latest: list[float] = []  # since the last level that had no value
        for value in values:
            latest = [] if value is None else [*latest, value]
        if not latest:
            results[key] = Convergence(values, Estimate(None, remark="only on coarser meshes"))
            continue
        in_space = with_agreement(estimate(latest, scale, degree), latest)
        in_all = with_time_error(in_space, time_errors.get(key, 0.0), scale)
        results[key] = Convergence(values, in_all)
    return results
