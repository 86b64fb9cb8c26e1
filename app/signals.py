"""Signals that ask a run to write a checkpoint and stop."""

import signal
import threading
import time
from types import FrameType
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
#: Launchers pass on a signal that the terminal has sent already; a later one is the user's.
_ECHO_SECONDS = 2.0


def undo_petsc_handlers() -> None:
    """PETSc would answer a closed pipe, or an early SIGTERM, with the report of a crash."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGPIPE, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)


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
