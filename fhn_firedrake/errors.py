"""The ways in which the package fails on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input, found before any solve. The message names the cause."""


class TooCoarse(InputError):
    """Data that are there, but of which this mesh may see nothing."""


class SolveError(RuntimeError):
    """A time step that could not be solved. Raised on all ranks at once."""


class StepFailed(SolveError):
    """In the step around this `time`."""

    time: float


class SaveError(OSError):
    """A result that could not be written. `filename` is its folder."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all."""
    known = list(known)
    if nearest := difflib.get_close_matches(word, known, n=1):
        return f"did you mean {nearest[0]!r}?"
    return f"choose from {', '.join(known)}"
