"""`history.csv`: a row for the start and for each step. Used by rank 0."""

import csv
import io
import os
from pathlib import Path

from brinkflow.casefile.problem import Problem
from brinkflow.solver.stepping.gauges import Reading
from brinkflow.solver.transport.exchanges import BUDGET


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
    return ["time", *solutes, *water * problem.flow_varies]


class History:
    """Rows wait in memory until `flush`, which writes all of them or none.

    Attributes:
        size: The bytes written so far. A checkpoint keeps it, and a restart cuts the file there.
    """

    def __init__(self, path: Path, columns: list[str], size: int = 0) -> None:
        self._path, self.size = path, size
        self._waiting = io.StringIO()
        self._writer = csv.writer(self._waiting, lineterminator="\n")
        if not size:
            self._writer.writerow(columns)

    def add(self, readings: list[Reading], water: list[float]) -> None:
        row = [readings[0].time]
        for each in readings:
            row += [each.mass, *(each.budget + 0.0).tolist(), *each.leaving.tolist()]
            row += each.probes.tolist()
        self._writer.writerow(row + water)

    def flush(self, durable: bool = False) -> None:
        data = self._waiting.getvalue().encode()
        try:
            with open(self._path, "ab") as file:
                file.truncate(self.size)
                file.write(data)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
        except OSError as error:
            if self._path.exists():
                os.truncate(self._path, self.size)
            raise OSError(error.errno, error.strerror, str(self._path)) from None
        self.size += len(data)
        self._waiting.seek(0)
        self._waiting.truncate()
