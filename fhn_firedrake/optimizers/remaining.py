"""How much of the cost is left to gain. A small gradient does not say, where the cost is flat."""

import math

import numpy as np

from .iterate import Iterate, fall_by_gradients
from .scaling import Scaling

_LEAST_AVERAGED = 8  # iterations, as are these two
_LEAST_EXTRAPOLATED = 3
_USUAL_OUTLOOK, _LONGEST_OUTLOOK = 300, 10_000


class Remaining:
    """The least of these estimates:

    - the cost itself;
    - the decrease of a quadratic with the Tikhonov weight as its curvature, which is a bound if
      the misfits are convex, and the same in the metric, which discounts the steep directions;
    - the recent gain per iteration, times the iterations that CG takes at this condition number;
    - the gain in the later half of the iterations, times a `tail` that a like search has shown.
    """

    def __init__(self, scaling: Scaling, tail: float | None = None) -> None:
        self._scaling, self._tail = scaling, tail
        self._falls: list[float] = []
        self._gains: list[float] = []
        self._steps: list[float] = []

    def add(self, before: Iterate, after: Iterate) -> None:
        fall = before.cost - after.cost
        self._gains.append(abs(fall))
        is_plain_to_see = abs(fall) > before.noise + after.noise
        self._falls.append(fall if is_plain_to_see else fall_by_gradients(before, after))
        self._steps.append(after.step)

    def add_dead_end(self, point: Iterate) -> None:
        """No step from `point` gains more than the error of its cost."""
        self._gains = [point.noise] * _LEAST_AVERAGED

    def at(self, point: Iterate, enough: float) -> float:
        """The functional must be at `point`. Any estimate below `enough` will do."""
        scaling, tikhonov = self._scaling, self._scaling.tikhonov
        if point.zeta_norm == 0:
            return 0.0
        found = min(point.cost, self._from_gains())
        if self._tail and len(self._falls) >= _LEAST_EXTRAPOLATED:
            found = min(found, self._tail * self._late_gain(len(self._falls)))
        if tikhonov:
            found = min(found, point.zeta_norm**2 / (2 * tikhonov))
        if tikhonov and found > enough and scaling.is_cautious:
            squared = scaling.discounted(point.space, point.zeta)
            found = min(found, max(scaling.length, 1) * squared / tikhonov)
        return found

    def _late_gain(self, count: int) -> float:
        """In the later half of the first `count` iterations."""
        return sum(map(abs, self._falls[count // 2 : count]))

    def shown_tail(self) -> float | None:
        """By how many times, at worst, all that followed an iteration exceeded its late gain."""
        if (total := len(self._falls)) < 2 * _LEAST_EXTRAPOLATED:
            return None
        later = np.cumsum(self._falls[::-1])[::-1].tolist()
        counts = range(_LEAST_EXTRAPOLATED, total)
        gains = [(later[count], self._late_gain(count)) for count in counts]
        return max((after / before for after, before in gains if before), default=None)

    def _from_gains(self) -> float:
        """CG gains by fits and starts, so the mean is over a good part of the run."""
        count = len(self._gains)
        if count < _LEAST_AVERAGED:
            return math.inf
        averaged, outlook = max(_LEAST_AVERAGED, count // 4), max(_USUAL_OUTLOOK, 3.0 * count)
        step = min(filter(None, self._steps[-averaged:]), default=0.0)
        shows_flatness = self._scaling.weight is None or self._scaling.is_cautious
        if shows_flatness and (flatness := step * self._scaling.tikhonov):
            outlook = min(max(flatness**-0.5, averaged), _LONGEST_OUTLOOK)
        return outlook * sum(self._gains[-averaged:]) / averaged
