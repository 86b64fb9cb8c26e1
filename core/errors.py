"""The errors that users see, and the log that takes notices."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

log = logging.getLogger("brinkflow")


class BrinkflowError(Exception):
    """A failure with a message for the user. Under MPI it is raised on every rank."""


class InputError(BrinkflowError):
    """Bad input: the file, the key, and a message that ends with the cure."""

    def __init__(self, message: str, key: str = "", file: str = "") -> None:
        super().__init__(message, key, file)
        self.message = message
        self.key = key
        self.file = file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.message) if part)

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        return type(self), (self.message, self.key, self.file)


class SolveError(BrinkflowError):
    """A solve that did not reach its answer."""


class Interrupted(BrinkflowError):
    """A run that a signal stopped, after it wrote a checkpoint."""


@contextmanager
def naming(*, key: str = "", file: str = "") -> Iterator[None]:
    """Give an InputError the key and the file that the code raising it did not know."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        error.file = error.file or file
        raise


@contextmanager
def silenced() -> Iterator[None]:
    """Drop all that the block logs."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    log.addFilter(drop)
    try:
        yield
    finally:
        log.removeFilter(drop)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the nearest choice, and lists them all."""
    by_lower = {choice.lower(): choice for choice in choices}
    if not by_lower:
        return "There are none to choose from."
    names = list(by_lower.values())
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    guess = f"Did you mean '{by_lower[nearest[0]]}'? " if nearest else ""
    return f"{guess}Choose from: {listed}."


def brief(value: object) -> str:
    """A value as a message quotes it: on one line, and not too long."""
    text = repr(value)
    return text if len(text) <= 70 else text[:67] + "..."


def position(point: Iterable[float]) -> str:
    """A point as a message quotes it, with digits enough for map coordinates."""
    return "(" + ", ".join(f"{coordinate:.10g}" for coordinate in point) + ")"
