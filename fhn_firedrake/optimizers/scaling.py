"""The metric of the search directions, whose weight is chosen as the run goes.

Were the metric exact, a step would have the length 1 / weight. Nodes that are held, and terms that
the metric leaves out, shorten it, the more so the lower the weight is. So the weight starts near
the cost's own curvature, falls toward the Tikhonov weight while the steps keep that length, and
rises where they do not. Its fall also keeps the first steps within reach of the linearisation.

An unstable medium magnifies the metric's errors, and it then all but hides some steep directions.
So a plain gradient step is added to it, of a length that the steepest directions allow.
"""

import math
from collections import deque
from dataclasses import dataclass
from statistics import geometric_mean

from numpy import ndarray

from ..functionals.protocol import Metric
from .controls import ControlSpace

_WORTHWHILE = 300  # the curvature over the Tikhonov weight, from which a metric repays its work
_FIRST = 0.03  # of the curvature
_LEAST = 1e-12  # likewise, where the Tikhonov weight is lower still
_CHANGE = 10
_SHORT, _LONG = 0.03, 0.5  # of 1 / weight
_STEPS_JUDGED = 3
_PLAIN_SHARE, _PLAIN_STEPS_KEPT = 0.5, 8  # of the shortest of that many recent plain steps


@dataclass(frozen=True)
class Tuning:
    """What a search has learnt of the cost's curvature, which changes little with the mesh and the
    step. `step` is a usual one in the metric of this `weight`."""

    step: float
    weight: float | None
    weights: tuple[float, float]
    plain_step: float


class Scaling:
    """It is F F* + c, for the metric's F and a number c. While `weight` is None, it is 1.

    `first_step` is 0 unless a `Tuning` has given one.
    """

    def __init__(self, metric: Metric | None = None, tikhonov: float = 0.0) -> None:
        self._metric, self.tikhonov = metric, tikhonov
        self.weight: float | None = None
        self._lengths: list[float] = []
        self._plain_steps: deque[float] = deque(maxlen=_PLAIN_STEPS_KEPT)
        self._plain_step, self._range = 0.0, (0.0, math.inf)
        self._steps: deque[float] = deque(maxlen=_STEPS_JUDGED)  # as for the present weight
        self.first_step = 0.0

    @property
    def tuning(self) -> Tuning | None:
        step = geometric_mean(self._steps) if self._steps else self.first_step
        return Tuning(step, self.weight, self._range, self._plain_step) if step else None

    def take_over(self, tuning: Tuning) -> bool:
        """Near an optimum, a first step from the cost alone is too long by many powers of ten.
        Returns whether it could, as it cannot without the metric that the tuning is for."""
        if tuning.weight and not (self._metric and self._metric.can_help):
            return False
        self.first_step, self.weight = tuning.step, tuning.weight
        self._range, self._plain_step = tuning.weights, tuning.plain_step
        return True

    def times(self, gradient: ndarray) -> ndarray:
        """Without a metric, the very array that is given."""
        if not (self._metric and self.weight):
            return gradient
        scaled = self._metric.factor(
            self._metric.adjoint_factor(gradient, self.weight), self.weight
        )
        scaled += self._plain_step * self.weight * gradient
        return scaled

    def square(self, space: ControlSpace, gradient: ndarray) -> float:
        """The product of `gradient` with `times(gradient)`, for half the work."""
        plain = space.inner(gradient, gradient)
        if not (self._metric and self.weight):
            return plain
        half = self._metric.adjoint_factor(gradient, self.weight)
        return space.inner(half, half) + self._plain_step * self.weight * plain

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
        recent = self._lengths[-_STEPS_JUDGED:]
        return math.prod(recent) ** (1 / len(recent)) if recent else 1.0

    def observe_plain(self, step: float) -> None:
        """Takes the step that the cost's curvature would allow without the metric."""
        self._plain_steps.append(step)
        # Where the metric's steps are short, this part must not shrink with them.
        self._plain_step = _PLAIN_SHARE * min(self._plain_steps) / min(self.length, 1)

    def observe(self, step: float) -> bool:
        """Takes the step that the cost's curvature allowed. Returns whether the weight changed."""
        before = self.weight
        self._choose_weight(step)
        if self.weight == before:
            self._steps.append(step)
        else:
            assert self.weight is not None
            self._steps.clear()
            self._steps.append(step * before / self.weight if before else _SHORT / self.weight)
            self._lengths = []
        self.first_step = 0.0
        return self.weight != before

    def _choose_weight(self, step: float) -> None:
        before = self.weight
        if before is None:
            if self._metric and step * self.tikhonov * _WORTHWHILE < 1 and self._metric.can_help:
                self._range = max(self.tikhonov, _LEAST / step), 1 / step
                self.weight = self._within_range(_FIRST / step)
                self.observe_plain(step)
            return
        self._lengths.append(step * before)
        if self.length > _LONG:
            self.weight = self._within_range(before / _CHANGE ** (1 + (self.length > 1)))
        elif self.length < _SHORT and len(self._lengths) >= _STEPS_JUDGED:
            self.weight = self._within_range(before * _CHANGE)

    def _within_range(self, weight: float) -> float:
        least, most = self._range
        return least if weight < 2 * least else min(weight, most)
