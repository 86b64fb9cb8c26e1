"""The process's signal handlers: those that end it, and those that ask a run to stop cleanly."""

import os
import signal
import threading
import time
from types import FrameType
from typing import Any

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
#: One Ctrl-C may arrive twice, from the terminal and again from the MPI launcher. Only a SIGINT
#: that comes this long after the first signal counts as a second Ctrl-C.
_ECHO_SECONDS = 2.0


def undo_petsc_handlers() -> None:
    """Let SIGPIPE, SIGTERM and SIGHUP end the process silently.

    PETSc's own handlers would answer a closed pipe or a logout with the report of a crash. Process
    1, as in a container, needs a handler to end it: Linux ignores the default action there.
    """
    if threading.current_thread() is threading.main_thread():
        handler = _exit_at_once if os.getpid() == 1 else signal.SIG_DFL
        for number in (signal.SIGPIPE, signal.SIGTERM):
            signal.signal(number, handler)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # under nohup it stays ignored
            signal.signal(signal.SIGHUP, handler)


def _exit_at_once(number: int, _: FrameType | None) -> None:
    os._exit(128 + number)


class StopRequest:
    """A context in which SIGINT, SIGTERM and SIGUSR1 are noted, and do not end the process.

    The run looks at `signal` between steps, writes a checkpoint and stops. A second Ctrl-C stops it
    at once.

    Args:
        has_checkpoints: If false, there is nothing to save, so SIGINT and SIGTERM act as usual.

    Attributes:
        signal: The number of the first signal that this rank has received, or 0.
    """

    def __init__(self, has_checkpoints: bool) -> None:
        self.signal = 0
        self._received_at = 0.0
        self._caught = _STOP_SIGNALS if has_checkpoints else (signal.SIGUSR1,)
        self._earlier_handlers: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            for number in self._caught:
                self._earlier_handlers[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier_handlers.items():
            # None stands for a handler that C code installed, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if not self.signal:
            self.signal = number
            self._received_at = time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._received_at + _ECHO_SECONDS:
            raise KeyboardInterrupt
