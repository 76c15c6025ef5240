"""A few outlying eigenvalues of the Hessian jam a CG with inexact line searches.

Each step stirs up their directions again, and they then set the length of the next.
"""

from collections import deque
from statistics import geometric_mean, mean

from numpy import ndarray

from .iterate import Iterate
from .methods import FirstOrder
from .scaling import Scaling


class OutlierGuard:
    """The `first` method, until it shows signs of a jam, and then the `fallback`, whose searches
    are closer. A metric leaves no outliers, so it is not watched."""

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
