"""The public functions."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike

from brinkflow import environment
from brinkflow.casefile.answers import FLOW_FIELDS, UNNAMED, field_names
from brinkflow.casefile.case import Case
from brinkflow.casefile.load import read_case
from brinkflow.casefile.problem import Problem
from brinkflow.casefile.resolve import resolve
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, collective
from brinkflow.results.folder import HISTORY, PROFILES
from brinkflow.results.functions import Field, functions
from brinkflow.results.rerun import Origin
from brinkflow.results.tables import read_history, read_profiles
from brinkflow.simulation import simulate
from brinkflow.start import output_for, problem_of, together


@dataclass(frozen=True)
class Result:
    """What `run` returns. The fields are discontinuous Lagrange functions on the split mesh.

    Attributes:
        summary: The content of `summary.json`, the same on every rank.
        output: The folder of the results.
        region: 1 for the case's first region, 2 for the next, and so on.
        concentration, diffusive_flux: At the end; None if only the flow was solved, or if the
            case names its solutes.
        solutes: Each solute's concentration at the end, by its name.
        head: The hydraulic head; None without gravity.
        history: The numbers of `history.csv`, by their headings; empty without a solute.
        profiles: Those of `profiles.csv`, for each profile. An empty cell is NaN.
    """

    summary: dict[str, Any]
    output: Path
    velocity: fem.Function
    pressure: fem.Function
    region: fem.Function
    concentration: fem.Function | None = None
    diffusive_flux: fem.Function | None = None
    head: fem.Function | None = None
    solutes: dict[str, fem.Function] = field(default_factory=dict)
    history: dict[str, Floats] = field(default_factory=dict, repr=False)
    profiles: dict[str, dict[str, Floats]] = field(default_factory=dict, repr=False)
    _fields: dict[str, Field] = field(default_factory=dict, repr=False)

    def sample(self, points: ArrayLike) -> dict[str, Floats]:
        """Each field at the end, with a row for each point, and NaN outside the mesh. Collective.

        On an edge or a vertex a value is the mean of the subcells that touch it, as a probe's is,
        and `region` is the first of theirs. Each rank gets the values at the points that it gave.

        Args:
            points: Shape (n, dim), or one point.
        """
        return self._fields["velocity"].sampling(self._fields, points)


def load_case(path: str | Path) -> Case:
    """Read a case file, and check all that can be checked without its mesh.

    Raises:
        InputError: With the file, the key and the cure.
    """
    case = read_case(path)
    resolve(case)
    return case


def run(
    case: str | Path | Case,
    output: str | Path | None = None,
    comm: Comm | None = None,
    *,
    restart: bool = False,
    quiet: bool = False,
) -> Result:
    """Run a case, as `brinkflow run` does. Collective.

    Args:
        case: A case, or the path of its file.
        output: The folder for the results. By default CASE.out, in the working directory,
            unless that holds the results of another case file.
        comm: The ranks that run the case. By default all.
        restart: Go on from the folder's checkpoint.
        quiet: Show no progress bar.

    Raises:
        InputError: For bad input. Earlier results are then untouched.
        BrinkflowError: For a failed solve, a full disk or a signal. Finished results stay then
            too. Both reach every rank.
    """
    started = time.perf_counter()
    if comm is None:
        environment.check_launcher()
        comm = MPI.COMM_WORLD
    with together(comm):
        with collective(comm):
            case = case if isinstance(case, Case) else read_case(case)
        problem = problem_of(case, comm)
        environment.check_petsc(problem.needs_mumps)
        folder = output_for(output, case.path, comm)
        outcome = simulate(problem, comm, folder, restart, quiet, started, Origin.of(case))
        fields = functions(outcome.mesh, outcome.elements, outcome.flow, outcome.mixture)
        return _result(problem, comm, folder, outcome.summary, fields)


def _result(
    problem: Problem, comm: Comm, folder: Path, summary: dict[str, Any], fields: dict[str, Field]
) -> Result:
    tables: dict[str, Any] = {}
    with collective(comm):
        if comm.rank == 0 and problem.transports:
            tables["history"] = read_history(folder / HISTORY)
        if comm.rank == 0 and problem.profiles:
            tables["profiles"] = read_profiles(folder / PROFILES)
    names = zip(problem.solutes, field_names(problem) * problem.transports, strict=False)
    plain: dict[str, Any] = {
        n: fields[n] for n in (*FLOW_FIELDS, *UNNAMED, "region") if n in fields
    }
    solutes: dict[str, fem.Function] = {solute.name: fields[c] for solute, (c, _) in names}
    return Result(summary, folder, **plain, solutes=solutes, **comm.bcast(tables), _fields=fields)
