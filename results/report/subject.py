"""What a report is about: a finished run, or the finest run of a study; and what is known of its
errors. For one process."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from brinkflow.core.errors import InputError
from brinkflow.core.tensors import AXES
from brinkflow.results import columns
from brinkflow.results.case_record import read_record
from brinkflow.results.finished_run import FinishedRun
from brinkflow.results.folder import STUDY, Folder
from brinkflow.results.naming import UNNAMED_SOLUTE
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.stored import Stored
from brinkflow.results.report.wording import Wording
from brinkflow.results.stored_solution import refusing_damage

#: The newest format of `converge.json` that can be read.
_STUDY_FORMAT = 1


@dataclass(frozen=True)
class Solute:
    """One solute's part of the summary.

    Attributes:
        key: The table's dotted key.
        field: The name of its concentration in the frames, and at the probes and wells.
    """

    key: str
    field: str
    table: Mapping[str, Any]

    @property
    def name(self) -> str:
        """What a sentence calls it."""
        return "the solute" if self.field == UNNAMED_SOLUTE else self.field

    @property
    def limit(self) -> float | None:
        return self.table.get("limit")

    @property
    def noise(self) -> float:
        """Concentrations of this size or less are rounding errors."""
        largest = max(abs(self.table["min"]), abs(self.table["max"]))
        return float(1e-12 * min(largest, self.limit or largest))


class Subject:
    """All that a report tells of.

    Attributes:
        study: The content of `converge.json`; None for a plain run.
        record: That of `case.json`; None for the results of a release that wrote none.
        numbers: The summary's numbers, by their dotted keys.
        errors: The absolute errors that were estimated, by those keys.
        guesses: The keys whose errors are mere guesses.
        solutes: Those with a limit come first.
        end: The last time; 0 for a steady run.
    """

    def __init__(self, path: Path, options: Options) -> None:
        self.study = _read_study(path) if Folder(path).shows_study() else None
        finest = path / f"level-{len(self.study['cells']) - 1}" if self.study else path
        self.run = run = FinishedRun(finest, MPI.COMM_SELF)
        self.summary = summary = run.summary
        self.numbers = dict(flattened(summary))
        self.record = read_record(Folder(run.folder))
        self.stored = run.read(lambda: Stored(Folder(run.folder)))
        self.profiles = run.profiles()
        history = run.history()
        self.history = {
            column: history[heading] for heading, column in columns.read_headings(history).items()
        }
        self.solutes = sorted(_solutes_in(summary), key=lambda solute: solute.limit is None)
        self.end = float(self.stored.times[-1])
        regions = self.case.get("region", {}).values()
        is_map = not self.stored.up.any() or any("thickness" in region for region in regions)
        dimension = 3 if is_map else self.stored.dim
        self.words = Wording(options, self.stored.labels, self.end, dimension)

        self.errors: dict[str, float] = {}
        self.guesses: set[str] = set()
        if self.study:
            self._take_errors_of(self.study, path)
        elif accuracy := summary.get("accuracy"):
            found = zip(accuracy["results"], accuracy["errors"], strict=True)
            self.errors = {key: error for key, error in found if error is not None}
            # The summary leaves out some that are zero.
            self.numbers = (
                dict(zip(accuracy["results"], accuracy["values"], strict=True)) | self.numbers
            )

    @property
    def case(self) -> Mapping[str, Any]:
        """The case's tables; none if they were not recorded."""
        return self.record["case"] if self.record else {}

    def _take_errors_of(self, study: Mapping[str, Any], path: Path) -> None:
        """Refuses a study whose finest run has been replaced, since the errors are not its own."""
        results = study["results"]
        if study["cells"][-1] != self.numbers["mesh.cells"] or any(
            self.numbers.get(key) not in (None, result["values"][-1])
            for key, result in results.items()
        ):
            raise InputError(
                f"its {STUDY} is not of the run in '{self.run.folder.name}'. Run `brinkflow "
                "converge` again, with --restart.",
                file=str(path),
            )
        self.errors = {k: each["error"] for k, each in results.items() if each["error"] is not None}
        self.numbers = {key: each["values"][-1] for key, each in results.items()} | self.numbers
        self.guesses = {key for key in self.errors if "no order" in results[key]["remark"]}


def flattened(table: Any, key: str = "") -> Iterator[tuple[str, float | None]]:
    """Each number in nested tables, with its dotted key. A vector's components are x, y and z."""
    if isinstance(table, list):
        names = range(len(table)) if key.endswith(("areas", "ages")) else AXES
        table = dict(zip(names, table, strict=False))
    if isinstance(table, dict):
        for name, item in table.items():
            yield from flattened(item, f"{key}.{name}" if key else name)
    elif not isinstance(table, str):
        yield key, table


def _solutes_in(summary: Mapping[str, Any]) -> list[Solute]:
    if "solutes" in summary:
        return [Solute(f"solutes.{name}", name, each) for name, each in summary["solutes"].items()]
    if "budget" in summary.get("transport", {}):
        return [Solute("transport", UNNAMED_SOLUTE, summary["transport"])]
    return []


def _read_study(path: Path) -> dict[str, Any]:
    with refusing_damage(path):
        study = json.loads((path / STUDY).read_bytes())
        if study["format"] > _STUDY_FORMAT:
            raise InputError(
                f"it has format {study['format']}, and this Brinkflow reads up to format "
                f"{_STUDY_FORMAT}. Upgrade Brinkflow.",
                file=str(path / STUDY),
            )
        return {key: study[key] for key in ("cells", "errors", "results")}
