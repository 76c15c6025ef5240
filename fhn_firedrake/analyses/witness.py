"""The stock tape's cost and gradient, and what they take, from one sweep each way.

That is all that a verdict needs. The tape is too slow to run again for a clock, and slower still
under a tracer of memory.
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median_low
from typing import TypeVar

import numpy as np
from firedrake import Cofunction, Function
from numpy import ndarray
from pyadjoint import Tape

from ..aliases import OnStep
from ..functionals.stock import stock_functional
from ..parallel import check_interrupt
from ..stepping.discrete import Discrete

T = TypeVar("T")


def _bytes_held(tape: Tape) -> int:
    """Of the fields that the tape has saved, and of their adjoints."""
    held = []
    for block in tape.get_blocks():
        held.append(block.adj_state)
        for variable in (*block.get_dependencies(), *block.get_outputs()):
            held += [variable.saved_output, variable.adj_value]
    sizes = {id(f.dat): f.dat.nbytes for f in held if isinstance(f, Function | Cofunction)}
    return sum(sizes.values())


class Witness:
    """Building it records the tape, and `measured` runs its adjoint."""

    def __init__(self, discrete: Discrete, control: ndarray, on_step: OnStep) -> None:
        self._comm, self._steps, self._on_step = discrete.space.comm, discrete.steps.count, on_step
        self._marks: list[float] = []
        record = partial(stock_functional, discrete, control, self._step)
        self._stock, self._seconds = self._timed(record)

    def _step(self, done: int, total: int) -> None:
        check_interrupt(self._comm)
        self._marks.append(time.perf_counter())
        self._on_step(done, total, None)

    def _timed(self, sweep: Callable[[], T]) -> tuple[T, float]:
        """The time is from the median step, since the first ones also compile."""
        self._marks = [time.perf_counter()]
        result = sweep()
        return result, self._steps * float(median_low(np.diff(self._marks)[-self._steps :]))

    def measured(self) -> tuple[float, ndarray, dict[str, float]]:
        reduced = self._stock.reduced
        gradient, seconds = self._timed(self._stock.gradient)
        megabytes = self._comm.allreduce(_bytes_held(reduced.tape)) / 1e6
        figures = {"seconds": self._seconds + seconds, "megabytes": megabytes}
        return float(reduced.functional), gradient, figures
