"""Line searches along a path, from its values and slopes.

Near an optimum the cost changes by less than its own error, while the slope stays accurate. So
the slope steers, and the value need only fall to within its noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 30
_LARGEST_RISE = 0.01  # of the cost: a large estimate of its error is far above the error itself


class Trial(NamedTuple):
    """A point on the path. Where the state solve fails, the value is infinite."""

    step: float
    value: float
    slope: float
    noise: float = 0.0
    has_risen: bool = False  # by other evidence than the value, so that its noise is no excuse


def _secant_root(a: Trial, b: Trial) -> float:
    if not b.slope > a.slope:
        return math.inf
    return a.step - a.slope * (b.step - a.step) / (b.slope - a.slope)


def _parabola_minimum(low: Trial, high: Trial) -> float:
    width = high.step - low.step
    bend = high.value - low.value - low.slope * width
    return low.step - low.slope * width**2 / (2 * bend) if bend > 0 else math.inf


def _inside(step: float, low: Trial, high: Trial, margin: float) -> float:
    width = high.step - low.step
    if not math.isfinite(step):
        return low.step + width / 2
    return min(max(step, low.step + margin * width), high.step - margin * width)


def _contradict(start: Trial, near: Trial, far: Trial) -> bool:
    """Whether two trials say that the path rises from the start, and its error leaves that open."""
    is_within_error = -start.slope * near.step < start.noise
    return is_within_error and 0 < near.slope < far.slope and _secant_root(near, far) < -near.step


def _double(previous: Trial, low: Trial) -> float:
    return 2 * low.step


def _extrapolate(previous: Trial, low: Trial) -> float:
    return min(max(_secant_root(previous, low), 1.1 * low.step), 20 * low.step)


def _bisect(low: Trial, high: Trial) -> float:
    return (low.step + high.step) / 2


def _fit_values(low: Trial, high: Trial) -> float:
    is_resolved = -low.slope * (high.step - low.step) > 10 * (low.noise + high.noise)
    step = _parabola_minimum(low, high) if is_resolved else _secant_root(low, high)
    return _inside(step, low, high, margin=0.1)


def _fit_slopes(low: Trial, high: Trial) -> float:
    # Far past the minimum the path flattens against the bounds, and its slope misleads.
    if not high.slope > 0 or high.value > low.value + low.noise + high.noise:
        return _fit_values(low, high)
    return _inside(_secant_root(low, high), low, high, margin=0.1)


@dataclass(frozen=True)
class LineSearch:
    """Grows the step until a minimum is bracketed, then narrows the bracket."""

    flatness: float  # the fraction of the first slope that is flat enough
    grow: Callable[[Trial, Trial], float]
    narrow: Callable[[Trial, Trial], float]
    # A loose search takes any rising slope as flat, and gives up where a rough start's seems wrong.
    is_loose: bool = False

    def __call__(
        self, path: Callable[[float], Trial], start: Trial, step: float, *, is_rough: bool = False
    ) -> float | None:
        """The accepted step, which is the last one given to `path`, or None if there is none."""
        is_in_doubt = is_rough and self.is_loose
        low, high, width = start, None, math.inf
        for _ in range(_MAX_TRIALS):
            trial = path(step)
            ceiling = start.value + _SUFFICIENT_DECREASE * step * start.slope
            slack = min(start.noise + trial.noise, _LARGEST_RISE * abs(start.value))
            decreases = trial.value <= ceiling + slack and not trial.has_risen
            is_past = self.is_loose and trial.slope > 0 and trial.value <= ceiling
            if is_past or (decreases and abs(trial.slope) <= -self.flatness * start.slope):
                return step
            if is_in_doubt and low is start and high and _contradict(start, trial, high):
                return None
            previous = low
            if decreases and trial.slope < 0:
                low = trial
            else:
                high = trial
            if high is None:
                step = self.grow(previous, low)
            elif high.step - low.step > 0.05 * high.step:
                is_shrinking = high.step - low.step < 0.7 * width
                step, width = (
                    (self.narrow if is_shrinking else _bisect)(low, high),
                    high.step - low.step,
                )
            else:
                break
        # At a kink, or at the edge of where the state exists, the slope never flattens.
        if low.value < start.value - start.noise - low.noise or (high and high.slope > 0):
            is_usable = low is not start and math.isfinite(path(low.step).value)
            return low.step if is_usable else None
        return None


LINE_SEARCHES = {
    "secant": LineSearch(0.5, _extrapolate, _fit_slopes),
    "bisection": LineSearch(0.1, _double, _bisect),
    "strong-wolfe": LineSearch(0.1, _double, _fit_values),
}
NEAR_UNIT_STEP = LineSearch(0.9, _extrapolate, _fit_slopes)
LOOSE_SECANT = LineSearch(0.9, _extrapolate, _fit_slopes, is_loose=True)
