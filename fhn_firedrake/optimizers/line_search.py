"""Line searches for the strong Wolfe conditions, by bracketing and then zooming in.

Near an optimum the cost changes by less than its own error, while the slope stays accurate. So, as
in Hager and Zhang's approximate Wolfe conditions, the slope steers, and Armijo's condition need
only hold to within the error that the values may have.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple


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


def _refute_descent(start: Trial, near: Trial, far: Trial) -> bool:
    """Whether two trials say that the path rises from the start, and its noise leaves that open."""
    is_within_noise = -start.slope * near.step < start.noise
    return is_within_noise and 0 < near.slope < far.slope and _secant_root(near, far) < -near.step


@dataclass(frozen=True)
class LineSearch:
    """The search with the weak Wolfe condition, `is_weak`, also accepts any rising slope, and gives
    up where the trials refute the slope or the value of an inexact start."""

    interpolation: Literal["secant", "parabola", "bisection"]
    curvature: float  # Wolfe's c2: the textbooks take 0.1 for CG, and 0.9 for Newton's methods
    is_weak: bool = False
    armijo: float = 1e-4  # c1, as in the textbooks
    largest_rise: float = 0.01  # of the cost: a large estimate of noise is far above the error
    max_trials: int = 30  # doubling then spans nine powers of ten
    growth: tuple[float, float] = 1.1, 20  # least and most, as a secant may point anywhere
    margin: float = 0.1  # of the bracket, kept from its ends so that it shrinks
    shrinkage: float = 0.7  # a bracket that shrinks less is bisected, as by Moré and Thuente
    narrowest: float = 0.05  # of the step: a slope that is still steep there is that of a kink
    signal_to_noise: float = 10  # a noise is no bound: smaller differences of values say nothing

    def _extrapolated(self, previous: Trial, low: Trial) -> float:
        if self.interpolation != "secant":
            return 2 * low.step
        least, most = self.growth
        return min(max(_secant_root(previous, low), least * low.step), most * low.step)

    def _interpolated(self, low: Trial, high: Trial) -> float:
        width, noise = high.step - low.step, low.noise + high.noise
        # Far past the minimum the path flattens against the bounds, and its slope misleads.
        misleads = not high.slope > 0 or high.value > low.value + noise
        is_resolved = -low.slope * width > self.signal_to_noise * noise
        by_values = is_resolved and (self.interpolation == "parabola" or misleads)
        step = _parabola_minimum(low, high) if by_values else _secant_root(low, high)
        if not math.isfinite(step):
            return low.step + width / 2
        return min(max(step, low.step + self.margin * width), high.step - self.margin * width)

    def _meets_armijo(self, start: Trial, trial: Trial, slack: float = 0.0) -> bool:
        return trial.value <= start.value + self.armijo * trial.step * start.slope + slack

    def _refutes_value(self, start: Trial, trial: Trial) -> bool:
        """Whether the path still falls at a trial above the start, by what may be the start's
        error. No shorter step could then meet Armijo's condition."""
        return trial.slope < 0 < trial.value - start.value < self.signal_to_noise * start.noise

    def __call__(
        self, path: Callable[[float], Trial], start: Trial, step: float, *, is_inexact: bool = False
    ) -> float | None:
        """The accepted step, which is the last one given to `path`, or None if there is none."""
        may_give_up = is_inexact and self.is_weak
        low, high, width = start, None, math.inf
        for _ in range(self.max_trials):
            trial = path(step)
            noise = self.signal_to_noise * (start.noise + trial.noise)
            slack = min(noise, self.largest_rise * abs(start.value))
            decreases = self._meets_armijo(start, trial, slack) and not trial.has_risen
            is_past = self.is_weak and trial.slope > 0 and self._meets_armijo(start, trial)
            if is_past or (decreases and abs(trial.slope) <= -self.curvature * start.slope):
                return step
            if may_give_up and low is start and high and _refute_descent(start, trial, high):
                return None
            if may_give_up and not decreases and self._refutes_value(start, trial):
                return None
            previous = low
            low, high = (trial, high) if decreases and trial.slope < 0 else (low, trial)
            if high is None:
                step = self._extrapolated(previous, low)
                continue
            width, before = high.step - low.step, width
            if width <= self.narrowest * high.step:
                break
            bisects = self.interpolation == "bisection" or width >= self.shrinkage * before
            step = (low.step + high.step) / 2 if bisects else self._interpolated(low, high)
        # At a kink, or at the edge of where the state exists, the slope never flattens.
        if low.value < start.value - start.noise - low.noise or (high and high.slope > 0):
            is_usable = low is not start and math.isfinite(path(low.step).value)
            return low.step if is_usable else None
        return None


LINE_SEARCHES = {
    "secant": LineSearch("secant", 0.5),  # a secant's first guess is mostly this good
    "bisection": LineSearch("bisection", 0.1),
    "strong-wolfe": LineSearch("parabola", 0.1),
}
FOR_NEWTON = LineSearch("secant", 0.9)
WEAK_WOLFE = LineSearch("secant", 0.9, is_weak=True)
