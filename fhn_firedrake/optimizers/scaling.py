"""The metric of the search directions, whose weight is chosen as the run goes.

Were the metric exact, a step would have the length 1 / weight. Nodes that are held, and terms that
the metric leaves out, shorten it, the more so the lower the weight is. So the weight starts near
the cost's own curvature, falls toward the Tikhonov weight while the steps keep that length, and
rises where they do not. Its fall also keeps the first steps within reach of the linearisation.

An unstable medium magnifies the metric's errors, and it then all but hides some steep directions.
So an unscaled gradient step is added to it, of a length that the steepest directions allow.
"""

import math
from collections import deque
from dataclasses import dataclass
from statistics import geometric_mean

from numpy import ndarray

from ..functionals.protocol import Metric
from .controls import ControlSpace

SecantPair = tuple[ndarray, ndarray]  # a move of the control, and the change of the gradient


@dataclass(frozen=True)
class WarmStart:
    """What a search has learnt of the cost's curvature, which changes little with the mesh and the
    step. `step` is a usual one in the metric of this `weight`."""

    step: float
    weight: float | None
    weights: tuple[float, float]
    unscaled_step: float
    pairs: list[SecantPair]


class Scaling:
    """It is F F* + c, for the metric's F and a number c. While `weight` is None, it is 1.

    `first_step` is 0 unless a `WarmStart` has given one.
    """

    # Steps are measured in 1 / weight, which is their length in an exact metric.
    worthwhile: float = 300  # the condition number from which a metric repays its two sweeps
    opening: float = 0.03  # of the curvature, so that the first steps stay near the linearisation
    least: float = 1e-12  # likewise, where the Tikhonov weight is lower still: rounding's limit
    change: float = 10  # the factor of the weight: each takes a new LU, so they must be few
    long_step: float = 0.5  # the exact metric's spectrum lies within a factor of 2
    short_step: float = 0.03  # more than one change below that, so that the weight does not swing
    steps_judged: int = 3  # since a single short step may only have met a bound
    unscaled_share: float = 0.5  # of the shortest recent gradient step, which is then stable
    unscaled_steps_kept: int = 8  # the steepest directions show only every few steps

    def __init__(self, metric: Metric | None = None, tikhonov: float = 0.0) -> None:
        self._metric, self.tikhonov = metric, tikhonov
        self.weight: float | None = None
        self._lengths: list[float] = []
        self._unscaled_steps: deque[float] = deque(maxlen=self.unscaled_steps_kept)
        self._unscaled_step, self._range = 0.0, (0.0, math.inf)
        self._steps: deque[float] = deque(maxlen=self.steps_judged)  # as for the present weight
        self.first_step = 0.0
        self.pairs: list[SecantPair] = []

    @property
    def _has_metric(self) -> bool:
        return bool(self._metric and self._metric.can_help)

    @property
    def warm_start(self) -> WarmStart | None:
        step = geometric_mean(self._steps) if self._steps else self.first_step
        return (
            WarmStart(step, self.weight, self._range, self._unscaled_step, self.pairs)
            if step
            else None
        )

    def resume(self, start: WarmStart) -> bool:
        """Near an optimum, a first step from the cost alone is too long by many powers of ten.
        Returns whether it could, as it cannot without the metric that the start is for."""
        if start.weight and not self._has_metric:
            return False
        self.first_step, self.weight, self.pairs = start.step, start.weight, list(start.pairs)
        self._range, self._unscaled_step = start.weights, start.unscaled_step
        return True

    def times(self, gradient: ndarray) -> ndarray:
        """Without a metric, the very array that is given."""
        if not (self._metric and self.weight):
            return gradient
        metric, weight = self._metric, self.weight
        scaled = metric.factor(metric.adjoint_factor(gradient, weight), weight)
        scaled += self._unscaled_step * self.weight * gradient
        return scaled

    def square(self, space: ControlSpace, gradient: ndarray) -> float:
        """The product of `gradient` with `times(gradient)`, for half the work."""
        unscaled = space.inner(gradient, gradient)
        if not (self._metric and self.weight):
            return unscaled
        half = self._metric.adjoint_factor(gradient, self.weight)
        return space.inner(half, half) + self._unscaled_step * self.weight * unscaled

    @property
    def is_cautious(self) -> bool:
        return bool(self._metric and self._metric.can_help and self._metric.is_cautious)

    def discounted(self, space: ControlSpace, gradient: ndarray) -> float:
        """`square`, also before a step has shown that the metric is worth its work."""
        assert self._metric is not None
        if self.weight:
            return self.square(space, gradient)
        return space.norm(self._metric.adjoint_factor(gradient, self.tikhonov)) ** 2

    @property
    def length(self) -> float:
        """Of the last steps, over that for an exact metric."""
        recent = self._lengths[-self.steps_judged :]
        return math.prod(recent) ** (1 / len(recent)) if recent else 1.0

    def observe_unscaled(self, step: float) -> None:
        """Takes the step that the cost's curvature would allow without the metric."""
        self._unscaled_steps.append(step)
        # Where the metric's steps are short, this part must not shrink with them.
        length = min(max(self.length, self.short_step), 1)  # or it would shorten them without end
        self._unscaled_step = self.unscaled_share * min(self._unscaled_steps) / length

    def observe(self, step: float) -> bool:
        """Takes the step that the cost's curvature allowed. Returns whether the weight changed."""
        before = self.weight
        self._choose_weight(step)
        if self.weight == before:
            self._steps.append(step)
        else:
            assert self.weight is not None
            self._steps.clear()
            self._steps.append((step * before if before else self.short_step) / self.weight)
            self._lengths = []
        self.first_step = 0.0
        return self.weight != before

    def _choose_weight(self, step: float) -> None:
        before = self.weight
        if before is None:
            if step * self.tikhonov * self.worthwhile < 1 and self._has_metric:
                self._range = max(self.tikhonov, self.least / step), 1 / step
                self.weight = self._within_range(self.opening / step)
                self.observe_unscaled(step)
            return
        self._lengths.append(step * before)
        if self.length > self.long_step:
            self.weight = self._within_range(before / self.change ** (1 + (self.length > 1)))
        elif self.length < self.short_step and len(self._lengths) >= self.steps_judged:
            self.weight = self._within_range(before * self.change)

    def _within_range(self, weight: float) -> float:
        least, most = self._range
        return least if weight < 2 * least else min(weight, most)
