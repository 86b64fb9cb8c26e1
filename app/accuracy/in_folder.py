"""The rounds of a run that writes its results, and may be stopped.

Each round's answer is an ordinary run in the subfolder `rounds`, beside the plan of that round. At
the end, the last takes the place of the output folder's results. Until then those stay as they are.
"""

import dataclasses
import hashlib
import json
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from brinkflow.accuracy.errors import Round
from brinkflow.accuracy.rounds import Answer, Keeper, Plan, Rounds
from brinkflow.casefile.case import Case
from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import Interrupted, log, naming
from brinkflow.core.parallel import Comm, collective, reduce
from brinkflow.meshes.adaptive.mesh import AdaptiveMesh
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.folder import (
    CHECKPOINT,
    MANIFEST,
    PATHLINE_FILES,
    RESULTS,
    SUMMARY,
    UNFINISHED,
    Folder,
)
from brinkflow.results.observers import Observation, Observer
from brinkflow.results.rerun import Origin, Rerun
from brinkflow.running import locked, simulate
from brinkflow.signals import StopRequest
from brinkflow.solving import Outcome
from brinkflow.version import VERSION

_ROUNDS = "rounds"
_PLAN = "plan.json"
#: The output folder's note of the case whose tolerance its results have met.
_MET = "met"


def run_in_folder(
    case: Case,
    problem: Problem,
    comm: Comm,
    output: Path,
    restart: bool,
    quiet: bool,
    started: float,
) -> Answer | None:
    """Run the rounds, and write the last one's results. Collective.

    Returns None if a restart finds that the folder holds the answer already.
    """
    origin = Origin.of(case)
    # The rounds so far serve any tolerance and any results, but no other end in time.
    physics = f"{VERSION}-{Origin.of(replace(case, accuracy=None), whole=True).data}"
    whole = f"{physics}-{_digest(repr(problem.accuracy))}"
    with naming(file=problem.file), ExitStack() as stack:
        mesh = AdaptiveMesh(problem, comm)
        home = stack.enter_context(locked(comm, output))
        stop = stack.enter_context(StopRequest(problem.schedule is not None))
        keeper = _FolderKeeper(comm, home, origin, physics, stop, quiet)
        plan = Plan()
        if restart and keeper.has_answer(whole):
            log.info("The results in %s have met the tolerance already.", output)
            return None
        if restart and (stored := keeper.stored_plan()):
            plan, mesh = stored, AdaptiveMesh.replayed(problem, comm, stored.history)
            log.info("Going on with round %d.", len(plan.rounds) + 1)
        elif restart:
            log.warning("There are no rounds of this case in '%s'; starting afresh.", output)
        answer = Rounds(problem, plan, mesh, keeper, started).run()
        keeper.publish(answer, whole)
    return answer


class _FolderKeeper(Keeper):
    """Keeps the rounds in the subfolder of a locked output folder.

    Args:
        physics: A hash of all of the case but [accuracy].
    """

    def __init__(
        self,
        comm: Comm,
        home: Folder,
        origin: Origin,
        physics: str,
        stop: StopRequest,
        quiet: bool,
    ) -> None:
        self._comm = comm
        self._home = home
        self._rounds = Folder(home.path / _ROUNDS)
        self._origin = origin
        self._physics = physics
        self._stop = stop
        self._quiet = quiet
        self._round_origin = origin
        self._may_resume = False
        self.observers = [_Stopper(comm, stop)]
        self._on_root(self._prepare)

    def has_answer(self, whole: str) -> bool:
        """Whether the folder's finished results are those of the case with this hash."""
        home = self._home
        return bool(
            self._on_root(
                lambda: home.has(SUMMARY) and home.noted(_MET) == _met_note(whole, home.path)
            )
        )

    def stored_plan(self) -> Plan | None:
        """That of the round at which an earlier run of this case stopped."""
        plan = self._on_root(self._read_plan)
        self._may_resume = plan is not None
        return plan

    def solve(self, plan: Plan, problem: Problem, mesh: SplitMesh) -> Outcome:
        settings = json.dumps([self._physics, plan.history, plan.halvings])
        self._round_origin = origin = replace(self._origin, data=_digest(settings))
        self._on_root(lambda: self._write_plan(plan))
        _stop_if_asked(self._comm, self._stop)
        resumes = self._may_resume and self._on_root(lambda: self._in_rounds(_has_checkpoint))
        self._may_resume = False
        outcome, _ = simulate(
            problem,
            self._comm,
            self._rounds.path,
            resumes,
            self._quiet,
            time.perf_counter(),
            origin,
            replaces=False,
            mesh=mesh,
            stop=self._stop,
        )
        return outcome

    def keep(self) -> None:
        self._on_root(lambda: self._in_rounds(Rerun.finish))
        self._on_root(lambda: self._home.check_free(filter(self._rounds.has, RESULTS)))

    def publish(self, answer: Answer, whole: str) -> None:
        """Put the last round's results in place of the output folder's.

        If the tolerance is not met the plan stays, so that a restart with other limits can go on.
        """

        def publish() -> None:
            home, rounds = self._home, self._rounds
            with closing(Rerun(home, self._origin)) as rerun:
                folder = rerun.start([name for name in RESULTS if rounds.has(name)], rounds)
                folder.take(rounds, PATHLINE_FILES)
                folder.write(SUMMARY, json.dumps(answer.outcome.summary, indent=2) + "\n")
                folder.sync([*folder.parts(), *filter(folder.has, RESULTS)])
                rerun.finish()
            _remove_run(rounds)
            if not answer.shortfall:
                home.note(**{_MET: _met_note(whole, home.path)})
                rounds.remove([_PLAN])
                _remove_if_empty(rounds, home)

        self._on_root(publish)

    def _prepare(self) -> None:
        home = self._home
        with closing(Rerun(home, self._origin)) as rerun:
            rerun.recover()
        home.check_free([_ROUNDS, SUMMARY])
        if not home.holds_results():
            home.note(case=self._origin.seen_from(home.path))

    def _read_plan(self) -> Plan | None:
        with suppress(OSError, ValueError, LookupError, TypeError):
            stored = json.loads((self._rounds.path / _PLAN).read_bytes())
            if stored["case"] == self._physics:
                rounds = [Round(**each) for each in stored["plan"].pop("rounds")]
                return Plan(rounds, **stored["plan"])
        return None

    def _write_plan(self, plan: Plan) -> None:
        self._home.claim([_ROUNDS])
        self._rounds.path.mkdir(exist_ok=True)
        self._rounds.claim([_PLAN])
        record = {"case": self._physics, "plan": dataclasses.asdict(plan)}
        self._rounds.write(_PLAN, json.dumps(record))

    def _in_rounds[T](self, action: Callable[[Rerun], T]) -> T:
        with closing(Rerun(self._rounds, self._round_origin)) as rerun:
            return action(rerun)

    def _on_root[T](self, action: Callable[[], T]) -> T:
        """What an action on rank 0 returns, or raises, on all ranks."""
        result: Any = None
        with collective(self._comm):
            if self._comm.rank == 0:
                result = action()
        shared: T = self._comm.bcast(result)
        return shared


class _Stopper(Observer):
    """Answers a signal during a solve that has no checkpoint of its own."""

    def __init__(self, comm: Comm, stop: StopRequest) -> None:
        self._comm = comm
        self._stop = stop

    def observe(self, observation: Observation) -> None:
        _stop_if_asked(self._comm, self._stop)


def _stop_if_asked(comm: Comm, stop: StopRequest) -> None:
    if number := int(reduce(comm, stop.signal, MPI.MAX)):
        raise Interrupted(
            f"stopped by {signal.Signals(number).name}. The rounds so far are kept; add --restart "
            "to go on."
        )


def _has_checkpoint(rerun: Rerun) -> bool:
    rerun.recover()
    folder = rerun.source()
    return rerun.is_of_this_case(folder) and folder.has(CHECKPOINT)


def _met_note(whole: str, folder: Path) -> str:
    """It names the summary too, so that it does not hold for a later run's."""
    return f"{whole}-{_digest((folder / SUMMARY).read_text('utf-8', 'replace'))}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _remove_run(folder: Folder) -> None:
    """Delete a folder's results, and those of a run that has not finished there."""
    aside = Folder(folder.path / UNFINISHED)
    if folder.has(UNFINISHED):
        _remove_run(aside)
        _remove_if_empty(aside, folder)
    folder.remove_derived()
    folder.remove(RESULTS)
    folder.remove_drafts()


def _remove_if_empty(subfolder: Folder, parent: Folder) -> None:
    """It stays if it holds someone else's files."""
    (subfolder.path / MANIFEST).unlink(missing_ok=True)
    with suppress(OSError):
        subfolder.path.rmdir()
        parent.remove([subfolder.path.name])
