"""Whether a step has one solution only, so that no guess and no solver can choose among several."""

import math
from functools import cache, partial

import numpy as np
from numpy import ndarray

from ..fem.sides import Side
from ..parallel import anywhere
from ..system.rates import Rates
from ..system.system import System


def _restoring(system: System, rates: Rates, rate: float) -> float:
    """With which a step holds the state against these rates. At a wall that is the step's rate
    times the depth to which a flux spreads within it."""
    if not isinstance(rates.support, Side):
        return rate
    operators = map(system.transports.of.get, rates.kinetics.stated)
    diffusion = min(each.diffusion.mean if each else 0.0 for each in operators)
    return rate * float(np.clip(math.sqrt(diffusion / rate), *rates.support.depths))


class Uniqueness:
    """A root is the one that continues the state before it, if the step's equations are monotone
    on the way between the two. Once that fails for Newton's root too, uniqueness stays lost."""

    samples = 4  # on a way that is as long as a species' whole range; a narrower fold can be missed

    def __init__(self, system: System, rate: float) -> None:
        """`rate` is that of the longest step."""
        self._comm, time, tested = system.space.comm, system.steps.times[0][0], system.rates
        self._restoring = cache(partial(_restoring, system))
        folds = [n.is_folded(self._restoring(n, rate), time, system.initial, True) for n in tested]
        self.is_monotone = not anywhere(self._comm, any(folds))
        self.may_jump = system.has_conditions and not system.kinetics.smoothing.widths
        self._tested = [each for each in tested if each.folds_vary]
        self._species = slice(len(system.species))
        self._ends = np.full((2, len(system.species)), -np.inf)  # the least, negated, and the most

    @property
    def holds(self) -> bool:
        return self.is_monotone and not self.may_jump

    def _parts(self, end: ndarray, way: ndarray) -> int:
        own = [-end.min(1, initial=np.inf), end.max(1, initial=-np.inf), abs(way).max(1, initial=0)]
        *ends, changes = own if self._comm.size == 1 else np.max(self._comm.allgather(own), axis=0)
        self._ends = np.maximum(self._ends, ends)
        ranges = np.maximum(self._ends.sum(axis=0), changes)
        return math.ceil(self.samples * (changes / np.where(ranges, ranges, 1)).max())

    def _is_folded(self, rate: float, time: float, state: ndarray) -> bool:
        return any(n.is_folded(self._restoring(n, rate), time, state) for n in self._tested)

    def folds_between(self, rate: float, time: float, start: ndarray | None, end: ndarray) -> bool:
        """Without a `start`, at the end alone. It is asked while the steps have been monotone."""
        if not (self.is_monotone and self._tested):
            return False
        is_folded = self._is_folded(rate, time, end)
        if start is not None:
            between, way = end.copy(), (start - end)[self._species]
            way /= (parts := self._parts(end[self._species], way)) or 1
            for _ in range(1, parts):
                between[self._species] += way
                is_folded = is_folded or self._is_folded(rate, time, between)
        return anywhere(self._comm, is_folded)
