"""Wrappers that watch CG, and turn to another method where it jams, stalls or wastes trials."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from statistics import geometric_mean, mean

from numpy import ndarray

from ..errors import SolveError
from .iterate import FirstOrder, Iterate, Method
from .scaling import Scaling


class OutlierGuard:
    """A few outlying eigenvalues jam a CG with inexact searches: each step stirs them up again, and
    they set the length of the next. This is the `first` method until it shows signs of that, and
    then the `fallback`, whose searches are closer. A metric leaves no outliers."""

    window: int = 12  # iterations, over which single odd steps average out
    parallel: float = 0.85  # the cosine of successive changes of the gradient: 0.5 in linear CG
    askew: float = 0.1  # the cosine of a move and its change: a condition number of 400 or more

    def __init__(self, first: FirstOrder, fallback: FirstOrder, scaling: Scaling) -> None:
        self._method, self._fallback, self._scaling = first, fallback, scaling
        self._cosines: deque[tuple[float, float]] = deque(maxlen=self.window)
        self._change: ndarray | None = None

    def restart(self) -> None:
        self._method.restart()

    def drop_direction(self) -> None:
        self._method.drop_direction()

    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        if len(self._cosines) == self.window:
            parallel, askew = zip(*self._cosines, strict=True)
            if mean(parallel) > self.parallel or geometric_mean(askew) < self.askew:
                self._method = self._fallback
        following = self._method.advance(current, tolerance)
        if following is None or self._scaling.weight or self._method is self._fallback:
            self._change = None
        else:
            self._watch(current, following)
        return following

    def _watch(self, before: Iterate, after: Iterate) -> None:
        space, move = after.space, after.control - before.control
        earlier, self._change = self._change, (after.gradient - before.gradient) * after.nonbinding
        if length := space.norm(self._change):
            self._change /= length
        move *= after.nonbinding
        if earlier is not None and (along := abs(space.inner(move, self._change))):
            parallel = abs(space.inner(earlier, self._change))
            self._cosines.append((parallel, along / (space.norm(move) or along)))


Starts = Callable[[], Iterable[ndarray]]


class Hybrid:
    """Where CG stalls, Newton takes over for as long as it does better. Where most trials are
    wasted, the `other_starts` are tried, once."""

    # Slower than this, CG has stalled.
    patience: int = 50  # iterations, more than a usual lull of CG; it doubles at each stall
    zeta_factor: float = 0.5  # by which the norm of zeta must fall in them,
    cost_share: float = 0.01  # or else the cost by this share, as it does far from an optimum
    wasted_trials: int = 12  # of line searches: more than the first step's length explains

    def __init__(self, cg: Method, newton: Method, other_starts: Starts | None) -> None:
        self._cg, self._newton, self._other_starts = cg, newton, other_starts
        self._patience, self._iterations, self._wasted = self.patience, 0, 0
        self.name = "ncg"
        self.restart()

    def restart(self) -> None:
        self._cg.restart()
        self._newton.restart()
        self._gain_to_beat: float | None = None
        self._mark, self._since_mark = (math.inf, math.inf), 0

    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        if self._other_starts and self._wasted >= max(self.wasted_trials, self._iterations):
            starts, self._other_starts = self._other_starts(), None
            best = current.moved_to(_best_start(starts, current), tolerance)
            if best.control is not current.control:
                self.restart()
                return best
            current = best
        if self._gain_to_beat is not None:
            try:
                return self._by_newton(current, tolerance, self._gain_to_beat)
            except SolveError:  # a rate need have no finite second derivative, and CG needs none
                self.restart()
                current = current.reevaluated(tolerance)
        if following := self._cg.advance(current, tolerance):
            self._watch(following)
        return following

    def _watch(self, point: Iterate) -> None:
        self._iterations += 1
        self._wasted += point.trials - 1
        self._since_mark += 1
        cost, zeta_norm = self._mark
        is_flatter = point.zeta_norm < self.zeta_factor * zeta_norm
        if is_flatter or point.cost < (1 - self.cost_share) * cost:
            self._mark, self._since_mark = (point.cost, point.zeta_norm), 0
        elif self._since_mark >= self._patience:
            self._gain_to_beat, self._patience = cost - point.cost, 2 * self._patience

    def _by_newton(self, current: Iterate, tolerance: float, gain_to_beat: float) -> Iterate | None:
        following, self.name = self._newton.advance(current, tolerance), "ncg+newton"
        if following is not None:
            is_faster = current.cost - following.cost > gain_to_beat
            if not (is_faster or following.zeta_norm < self.zeta_factor * current.zeta_norm):
                self.restart()
        return following


def _best_start(starts: Iterable[ndarray], current: Iterate) -> ndarray:
    """A start that halves the cost is good enough."""
    best, lowest = current.control, current.cost - current.noise
    for start in starts:
        try:
            cost = current.functional.value(start) + current.space.l1_cost(start)
        except SolveError:
            continue
        if cost < lowest:
            best, lowest = start, cost
        if lowest < current.cost / 2:
            break
    return best
