"""Runs drawn cases, and ends those that would not end. As a script it runs them under MPI."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import traceback
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import brinkflow
from brinkflow.core.errors import Interrupted, silenced

#: A sound case takes some tens of steps for each event. The time only catches a step without end,
#: so it allows that many steps with a water table, on a busy machine.
STEPS, CPU_SECONDS = 2000, 600


class Failure(Exception):
    """A run gave no result."""


class _Stopped(brinkflow.BrinkflowError):
    pass


@dataclass
class Run:
    summary: dict
    history: dict
    profiles: dict


def run(path, steps=STEPS, stop_after=None, restart=False, way=None):
    """Collective. `stop_after` ends it at the first frame from that time on, with no result. `way`
    is one of `in_python`, to be taken in place of a plain run."""
    try:
        with silenced(), _limits(steps, stop_after):
            if way:
                result = way(path)
            else:
                result = brinkflow.run(path, path.with_suffix(".out"), restart=restart, quiet=True)
    except _Stopped:
        return None
    except Interrupted:  # a signal is meant for the whole sweep
        raise KeyboardInterrupt from None
    except brinkflow.BrinkflowError as error:
        raise Failure(f"{type(error).__name__}: {error}".replace(f"{path.parent}/", "")) from None
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise Failure(f"{error!r} at {Path(place.filename).name}:{place.lineno}") from error
    profiles = {name: dict(columns) for name, columns in result.profiles.items()}
    return Run(result.summary, dict(result.history or {}), profiles)


@contextmanager
def _limits(steps, stop_after):
    from mpi4py import MPI

    from brinkflow.results.recorder import Recorder
    from brinkflow.solver.models.transient import TransientRun

    advance, add_frame, taken = TransientRun.advance, Recorder.add_frame, iter(range(steps))

    def counted(self):
        if next(taken, None) is None:
            raise brinkflow.BrinkflowError(f"{steps} steps reach t = {self.snapshot().time:g}")
        return advance(self)

    def stopping(self, observation):
        add_frame(self, observation)
        if stop_after is not None and observation.time >= stop_after:
            raise _Stopped

    def overdue(*_):
        raise brinkflow.BrinkflowError(f"no end after {seconds:g} s of CPU time")

    seconds = CPU_SECONDS * steps / STEPS
    before = signal.signal(signal.SIGVTALRM, overdue)
    # A rank that waits for another spends CPU time, so there only the steps are bounded.
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds * (MPI.COMM_WORLD.size == 1))
    try:
        with (
            mock.patch.object(TransientRun, "advance", counted),
            mock.patch.object(Recorder, "add_frame", stopping),
        ):
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def run_on_two_ranks(paths):
    """A `Run` or a `Failure` for each, from one launch; or from more, if a case ends its launch."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    while left := [path for path in paths if not path.with_suffix(".pickle").exists()]:
        line = [mpirun, "-n", "2", sys.executable, __file__, *left]
        environment = os.environ | {"MPIEXEC_TIMEOUT": str(300 + 60 * len(left))}  # for a deadlock
        done = subprocess.run(line, capture_output=True, text=True, env=environment)
        if left := [path for path in left if not path.with_suffix(".pickle").exists()]:
            last_words = f"the launch ended with status {done.returncode}: {done.stderr[-600:]}"
            left[0].with_suffix(".pickle").write_bytes(pickle.dumps(last_words))
    outcomes = [pickle.loads(path.with_suffix(".pickle").read_bytes()) for path in paths]
    return [Failure(o) if isinstance(o, str) else Run(**o) for o in outcomes]


if __name__ == "__main__":
    from mpi4py import MPI

    for path in map(Path, sys.argv[1:]):
        try:
            outcome = vars(run(path))
        except Failure as failure:
            outcome = str(failure)
        if MPI.COMM_WORLD.rank == 0:
            path.with_suffix(".pickle").write_bytes(pickle.dumps(outcome))
