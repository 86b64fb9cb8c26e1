"""How sure the answers are: what `[accuracy]` or `converge` has found, or that neither ran."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from brinkflow.results.report.parts import Table, Value
from brinkflow.results.report.quantities import GUESS, Quantities
from brinkflow.results.report.subject import Subject
from brinkflow.results.report.wording import counted, listed, number, percent

_SCOPE = (
    "Each error stands after ±, and a number without one has no estimate. The errors are those of "
    "the mesh and the time steps. They leave out any doubt about the inputs."
)


class Verdict(NamedTuple):
    """What stands above the answers. The `tone` is as for a `Card`."""

    heading: str
    text: str
    tone: str


def verdict(subject: Subject) -> Verdict:
    if subject.study and len(subject.study["cells"]) > 1:
        return _verdict_of_study(subject, subject.study["cells"])
    accuracy = subject.summary.get("accuracy")
    if not accuracy:
        exact = " by refining" if subject.summary.get("errors") else ""
        return Verdict(
            f"The errors were not estimated{exact}.",
            "These results come from one mesh, and a finer one may change them, even in their "
            "first digit. To find out, give the case an [accuracy] table, or run brinkflow "
            "converge on three meshes or more.",
            "doubtful",
        )
    tolerance = f"the tolerance of {percent(accuracy['tolerance'])}"
    cells = counted(subject.summary["mesh"]["cells"], "cell")
    if not accuracy["met"]:
        return Verdict(
            "The accuracy that was asked for was not met.",
            f"The run stopped refining at {cells}, before its estimated errors met {tolerance}. "
            "These are its best results. Their errors, after ±, may themselves be too small.",
            "bad",
        )
    return Verdict(
        f"The estimated errors meet {tolerance}.",
        f"The run was refined for {counted(len(accuracy['results']), 'result')}, and ended on "
        f"{cells}. {_SCOPE}",
        "good",
    )


def _verdict_of_study(subject: Subject, cells: list[int]) -> Verdict:
    heading = f"The errors were estimated from {len(cells)} meshes."
    text = f"The results are those of the finest, with {counted(cells[-1], 'cell')}. "
    text += _SCOPE
    if not subject.guesses:
        return Verdict(heading, text, "good")
    share = f"{len(subject.guesses)} of the {len(subject.errors)}"
    text += f" For {share} results, marked {GUESS}, the meshes show no steady trend yet. "
    text += "Those errors are guesses."
    return Verdict(heading, text, "doubtful")


def evidence(subject: Subject, quantities: Quantities) -> Iterator[Table]:
    """The tables behind the verdict."""
    if subject.study:
        yield from _by_level(subject, subject.study, quantities)
    elif accuracy := subject.summary.get("accuracy"):
        rows: list[list[str | Value]] = [
            [quantities[key].full_words, quantities.value(key), _relative_error(subject, key)]
            for key in accuracy["results"]
        ]
        cells = listed([f"{count:,}" for count in accuracy["cells"]], 40)
        note = f"From round to round the mesh had {cells} cells."
        headings = ["Result", "Value", "Relative error"]
        yield Table("The results that the run was refined for", headings, rows, note)
    if exact := subject.summary.get("errors"):
        cells_by_level = (subject.study or {}).get("cells", [subject.summary["mesh"]["cells"]])
        errors = subject.study["errors"] if subject.study else exact
        yield _against_exact_solution(cells_by_level, errors)


def _relative_error(subject: Subject, key: str) -> Value:
    value, error = subject.numbers.get(key), subject.errors.get(key)
    return Value(percent(error / abs(value)) if value and error is not None else "–")


def _by_level(
    subject: Subject, study: Mapping[str, Any], quantities: Quantities
) -> Iterator[Table]:
    words = subject.words
    rows: list[list[str | Value]] = []
    for key, result in study["results"].items():
        kind, sign, error = quantities[key].kind, quantities[key].sign, result["error"]
        values = [
            Value("none" if value is None else words.bare(sign * value, kind, error)[0])
            for value in result["values"]
        ]
        margin = words.bare(result["values"][-1] or 0, kind, error)[1]
        order = [f"order {result['order']:.1f}"] if result["order"] is not None else []
        trend = "; ".join(filter(None, [*order, result["remark"]]))
        name = words.label(quantities[key].full_words, kind)
        rows.append([name, *values, Value(f"±\u00a0{margin}" if margin else "–"), trend])
    if rows:
        headings = ["Result", *(counted(n, "cell") for n in study["cells"]), "Error left", "Trend"]
        note = (
            "Each mesh has cells of half the size of the one before. At order p, the error falls "
            "by 2 to the power of p from mesh to mesh."
        )
        yield Table("The results on each mesh", headings, rows, note)


def _against_exact_solution(cells: list[int], errors: Mapping[str, Mapping[str, Any]]) -> Table:
    rows: list[list[str | Value]] = []
    for table, by_field in errors.items():
        for field, found in by_field.items():
            by_level = found if isinstance(found, list) else [found]
            row: list[str | Value] = [f"{table}: {field.replace('_', ' ')}"]
            row += [Value(number(error, 2)) for error in by_level]
            if len(cells) > 1:
                coarse, fine = by_level[-2:]
                row.append(Value(f"{math.log2(coarse / fine):.1f}" if coarse and fine else "–"))
            rows.append(row)
    headings = ["Field", *(counted(n, "cell") for n in cells), *["Order"] * (len(cells) > 1)]
    return Table("Errors against the exact solution", headings, rows, "They are in the L2 norm.")
