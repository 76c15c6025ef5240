"""Whether a step has one solution only, so that no guess and no solver can choose among several."""

import math

import numpy as np
from numpy import ndarray

from ..parallel import anywhere
from ..system.system import System


class Uniqueness:
    """A root is the one that continues the state before it, if the step's equations are monotone
    on the way between the two. That is tested at each stage. Once lost, uniqueness stays lost."""

    samples = 8  # on a way that is as long as a species' whole range; a narrower fold can be missed

    def __init__(self, system: System, rate: float) -> None:
        self._rates, self._comm, self._rate = system.rates[0], system.space.comm, rate
        self._rows = [row for row in self._rates.fold_rows if row not in system.inputs]
        self._ends = np.full((2, len(self._rows)), -np.inf)  # the least, negated, and the greatest
        kinetics = (each.kinetics for each in system.rates)
        self.may_jump = any(each.has_condition(each.stated.values()) for each in kinetics)
        time = system.time.stage_time(1, 0)
        is_folded = self._rates.is_folded(rate, time, system.initial, is_first=True)
        self.is_monotone = not anywhere(self._comm, is_folded)

    @property
    def holds(self) -> bool:
        return self.is_monotone and not self.may_jump

    def _parts(self, start: ndarray, end: ndarray) -> int:
        if not self._rows:
            return 1
        start, end = start[self._rows], end[self._rows]
        own = np.array([-end, end, np.abs(end - start)]).max(axis=2, initial=-np.inf)
        *ends, changes = own if self._comm.size == 1 else np.max(self._comm.allgather(own), axis=0)
        self._ends = np.maximum(self._ends, ends)
        ranges = np.maximum(self._ends.sum(axis=0), changes)
        return math.ceil(self.samples * (changes / np.where(ranges, ranges, 1)).max()) or 1

    def watch(self, time: float, start: ndarray, end: ndarray) -> None:
        if not (self.is_monotone and self._rates.folds_vary):
            return
        parts, between = self._parts(start, end), end.copy()
        is_folded = self._rates.is_folded(self._rate, time, end)
        for _ in range(1, parts):
            between[self._rows] += (start[self._rows] - end[self._rows]) / parts
            is_folded |= self._rates.is_folded(self._rate, time, between)
        self.is_monotone = not anywhere(self._comm, is_folded)
