"""What the time stepper sees of a linear solver."""

from typing import Protocol

from numpy import ndarray


class LinearSolver(Protocol):
    """If `is_exact`, a factorisation. Otherwise it only improves a guess, and the sweeps of the
    caller, which are needed for the reaction anyway, iterate it to convergence.

    `is_strong` says that one call has been seen to remove most of the error. `out` may be the
    `guess` itself.
    """

    name: str
    is_exact: bool
    is_strong: bool
    solves: int
    iterations: int

    def solve(self, rhs: ndarray, guess: ndarray, out: ndarray) -> None: ...
