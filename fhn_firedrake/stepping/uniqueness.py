"""Whether a step has one solution only, so that no guess and no solver can choose among several."""

import math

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

    samples = 8  # on a way that is as long as a species' whole range; a narrower fold can be missed

    def __init__(self, system: System, rate: float) -> None:
        self._comm, time = system.space.comm, system.time.stage_time(1, 0)
        tested = {each: _restoring(system, each, rate) for each in system.rates}
        folds = [each.is_folded(tested[each], time, system.initial, True) for each in tested]
        self.is_monotone = not anywhere(self._comm, any(folds))
        self.may_jump = any(r.kinetics.has_condition(r.kinetics.stated.values()) for r in tested)
        self._tested = {each: tested[each] for each in tested if each.folds_vary}
        self._rows = sorted({row for each in tested for row in each.fold_rows} - {*system.inputs})
        self._ends = np.full((2, len(self._rows)), -np.inf)  # the least, negated, and the greatest

    @property
    def holds(self) -> bool:
        return self.is_monotone and not self.may_jump

    def _parts(self, start: ndarray, end: ndarray) -> int:
        own = np.array([-end, end, np.abs(end - start)]).max(axis=2, initial=-np.inf)
        *ends, changes = own if self._comm.size == 1 else np.max(self._comm.allgather(own), axis=0)
        self._ends = np.maximum(self._ends, ends)
        ranges = np.maximum(self._ends.sum(axis=0), changes)
        return math.ceil(self.samples * (changes / np.where(ranges, ranges, 1)).max(initial=0)) or 1

    def folds_between(self, time: float, start: ndarray, end: ndarray) -> bool:
        """Asked only while the steps have been monotone."""
        if not (self.is_monotone and self._tested):
            return False
        first, last, between, is_folded = start[self._rows], end[self._rows], end, False
        for part in range(parts := self._parts(first, last)):
            if part:
                between = end.copy() if between is end else between
                between[self._rows] = last + part / parts * (first - last)
            is_folded |= any(r.is_folded(rate, time, between) for r, rate in self._tested.items())
        return anywhere(self._comm, is_folded)
