"""CG as the main method, with two ways out of its troubles."""

import math
from collections.abc import Callable, Iterable

from numpy import ndarray

from ..errors import SolveError
from ..functionals.protocol import Functional
from .iterate import Iterate, evaluate
from .methods import Method

Starts = Callable[[], Iterable[ndarray]]
_PATIENCE = 50  # iterations in which ||zeta|| must halve, or the cost fall by _FALL
_FALL = 0.01
_WASTED_TRIALS = 12


class Handover:
    """Where CG stalls, Newton takes over for as long as it does better. Where the cost is so rugged
    that most trials are wasted, the `other_starts` are tried, once."""

    def __init__(
        self, functional: Functional, cg: Method, newton: Method, other_starts: Starts | None
    ) -> None:
        self._functional, self._cg, self._newton = functional, cg, newton
        self._other_starts, self._patience = other_starts, _PATIENCE
        self._iterations = self._wasted = 0
        self._gain_to_beat: float | None = None
        self.has_used_newton = False
        self.restart()

    def restart(self) -> None:
        self._cg.restart()
        self._newton.restart()
        self._gain_to_beat = None
        self._mark, self._since_mark = (math.inf, math.inf), 0

    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        if self._other_starts and self._wasted >= max(_WASTED_TRIALS, self._iterations):
            starts, self._other_starts = self._other_starts(), None
            if (best := self._best(starts, current, rough)).control is not current.control:
                self.restart()
                return best
            current = best
        if self._gain_to_beat is not None:
            return self._by_newton(current, rough, self._gain_to_beat)
        following = self._cg.advance(current, rough)
        if following is not None:
            self._watch(following)
        return following

    def _watch(self, point: Iterate) -> None:
        self._iterations += 1
        self._wasted += point.trials - 1
        self._since_mark += 1
        cost, zeta_norm = self._mark
        if point.zeta_norm < zeta_norm / 2 or point.cost < (1 - _FALL) * cost:
            self._mark, self._since_mark = (point.cost, point.zeta_norm), 0
        elif self._since_mark >= self._patience:
            self._gain_to_beat, self._patience = cost - point.cost, 2 * self._patience

    def _by_newton(self, current: Iterate, rough: bool, gain_to_beat: float) -> Iterate | None:
        self.has_used_newton = True
        following = self._newton.advance(current, rough)
        if following is not None:
            is_faster = current.cost - following.cost > gain_to_beat
            if not (is_faster or following.zeta_norm < current.zeta_norm / 2):
                self.restart()
        return following

    def _best(self, starts: Iterable[ndarray], current: Iterate, rough: bool) -> Iterate:
        """Leaves the functional at the result. A start that halves the cost is good enough."""
        space, best = current.space, current.control
        lowest = current.cost - current.noise
        for start in starts:
            try:
                cost = self._functional.value(start) + space.l1_cost(start)
            except SolveError:
                continue
            if cost < lowest:
                best, lowest = start, cost
            if lowest < current.cost / 2:
                break
        return evaluate(self._functional, space, best, rough)
