"""When to stop. Where the cost is flat, a small gradient does not say how much is left to gain."""

import math
from dataclasses import dataclass

import numpy as np

from .iterate import Iterate
from .scaling import Scaling


@dataclass(frozen=True)
class PaperRule:
    """The absolute tolerances of Uzunca, Küçükseyhan, Yücel and Karasözen."""

    gradient: float = 1e-3
    cost_change: float = 1e-5

    def is_met(self, point: Iterate, last_cost: float = math.inf) -> bool:
        subgradient = point.space.subgradient(point.control, point.gradient)
        is_stationary = point.zeta_norm == 0 or point.space.norm(subgradient) < self.gradient
        return is_stationary or abs(point.cost - last_cost) <= self.cost_change


class OptimalityGap:
    """What is left to gain, as the least of these estimates:

    - the cost itself;
    - the decrease of a quadratic with the Tikhonov weight as its curvature, which is a bound if
      the misfits are convex, and the same in the metric, which discounts the steep directions;
    - the recent gain per iteration, times the iterations that CG takes at this condition number;
    - the gain in the later half of the iterations, times a `tail` that a like search has shown.
    """

    # From past gains to future ones, in iterations. CG gains by fits and starts.
    least_averaged: int = 8  # a mean of fewer could fall within one lull
    averaged_share: float = 0.25  # of the run, since lulls grow with it
    least_for_tail: int = 3  # so that the later half has more than one
    usual_outlook: int = 300  # what CG takes at a condition number of 1e5, if none has been seen,
    outlook_in_runs: float = 3.0  # or so many times the run, which shows that it is slower still
    longest_outlook: int = 10_000  # beyond any run that a user would wait for

    def __init__(self, scaling: Scaling, tail: float | None = None) -> None:
        self._scaling, self._tail = scaling, tail
        self._decreases: list[float] = []
        self._gains: list[float] = []
        self._steps: list[float] = []

    def add(self, before: Iterate, after: Iterate) -> None:
        decrease = before.cost - after.cost
        self._gains.append(abs(decrease))
        is_resolved = abs(decrease) > before.noise + after.noise
        self._decreases.append(decrease if is_resolved else before.decrease_to(after))
        self._steps.append(after.step)

    def add_failed_search(self, point: Iterate) -> None:
        """No step from `point` gains more than the noise of its cost."""
        self._gains = [point.noise] * self.least_averaged

    def at(self, point: Iterate, enough: float) -> float:
        """The functional must be at `point`. Any estimate below `enough` will do."""
        scaling, tikhonov = self._scaling, self._scaling.tikhonov
        if point.zeta_norm == 0:
            return 0.0
        found = min(point.cost, self._from_gains())
        if self._tail and len(self._decreases) >= self.least_for_tail:
            found = min(found, self._tail * self._late_gain(len(self._decreases)))
        if tikhonov:
            found = min(found, point.zeta_norm**2 / (2 * tikhonov))
        if tikhonov and found > enough and scaling.is_cautious:
            squared = scaling.discounted(point.space, point.zeta)
            found = min(found, max(scaling.length, 1) * squared / tikhonov)
        return found

    def _late_gain(self, count: int) -> float:
        """In the later half of the first `count` iterations."""
        return sum(map(abs, self._decreases[count // 2 : count]))

    def observed_tail(self) -> float | None:
        """By how many times, at worst, all that followed an iteration exceeded its late gain."""
        least, total = self.least_for_tail, len(self._decreases)
        if total < 2 * least:
            return None
        later = np.cumsum(self._decreases[::-1])[::-1].tolist()
        gains = [(later[count], self._late_gain(count)) for count in range(least, total)]
        return max((after / before for after, before in gains if before), default=None)

    def _from_gains(self) -> float:
        count = len(self._gains)
        if count < self.least_averaged:
            return math.inf
        averaged = max(self.least_averaged, int(self.averaged_share * count))
        outlook = max(self.usual_outlook, self.outlook_in_runs * count)
        step = min(filter(None, self._steps[-averaged:]), default=0.0)
        shows_condition = self._scaling.weight is None or self._scaling.is_cautious
        if shows_condition and (inverse_condition := step * self._scaling.tikhonov):
            outlook = min(max(inverse_condition**-0.5, averaged), self.longest_outlook)
        return outlook * sum(self._gains[-averaged:]) / averaged


@dataclass(frozen=True)
class Goal:
    """The limit on ||zeta||, and that on the optimality gap: a `share` of the cost, and beyond it
    what is `negligible`. The `tail` is for `OptimalityGap`."""

    zeta_norm: float
    share: float = 1.0
    negligible: float = 0.0
    tail: float | None = None

    def allowed(self, point: Iterate) -> float:
        return self.share * point.cost + self.negligible

    def overlooked(self, point: Iterate) -> float:
        """By how much an earlier iterate may seem lower, and yet not be tried again."""
        return 0.0

    def is_met(self, point: Iterate, gap: OptimalityGap) -> bool:
        allowed = self.allowed(point)
        return point.zeta_norm <= self.zeta_norm and gap.at(point, allowed) <= allowed
