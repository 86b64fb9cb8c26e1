"""Signals that ask a run to write a checkpoint and stop."""

import os
import signal
import threading
import time
from types import FrameType
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
#: Launchers pass on a signal that the terminal has sent already; a later one is the user's.
_ECHO_SECONDS = 2.0


def undo_petsc_handlers() -> None:
    """PETSc would answer a closed pipe, a logout or an early SIGTERM with the report of a crash.

    They end the process instead. Linux spares process 1, as in a container, from any signal that
    has no handler, so that one needs a handler for it.
    """
    if threading.current_thread() is threading.main_thread():
        ending = _end if os.getpid() == 1 else signal.SIG_DFL
        for number in (signal.SIGPIPE, signal.SIGTERM):
            signal.signal(number, ending)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as nohup leaves it
            signal.signal(signal.SIGHUP, ending)


def _end(number: int, _: FrameType | None) -> None:
    os._exit(128 + number)


class StopRequest:
    """While entered, a signal only sets `signal`. A second Ctrl-C stops the run at once.

    A run that has no checkpoints leaves Ctrl-C and SIGTERM to end it.
    """

    def __init__(self, has_checkpoints: bool) -> None:
        self._caught = _SIGNALS if has_checkpoints else (signal.SIGUSR1,)
        self.signal, self._time = 0, 0.0
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.signal(number, self._handle) for number in self._caught}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if not self.signal:
            self.signal, self._time = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._time + _ECHO_SECONDS:
            raise KeyboardInterrupt
