"""A few steep directions among many flat ones jam a CG with loose line searches.

Each step stirs them up again, and they then set the length of the next. Closer searches do not.
"""

from collections import deque
from statistics import geometric_mean, mean

from numpy import ndarray

from .iterate import Iterate
from .methods import FirstOrder
from .scaling import Scaling

_WATCHED = 12  # iterations
_PARALLEL = 0.85  # the cosine of two successive changes of the gradient, which is 0.5 in linear CG
_ASKEW = 0.1  # the cosine of a move and its change of the gradient


class OutlierGuard:
    """The `quick` method, until it shows signs of a jam, and then the `careful` one. A metric
    leaves no such directions, so it is not watched."""

    def __init__(self, quick: FirstOrder, careful: FirstOrder, scaling: Scaling) -> None:
        self._method, self._careful, self._scaling = quick, careful, scaling
        self._cosines: deque[tuple[float, float]] = deque(maxlen=_WATCHED)
        self._change: ndarray | None = None

    @property
    def last_step(self) -> float:
        return self._method.last_step

    def restart(self) -> None:
        self._method.restart()

    def drop_direction(self) -> None:
        self._method.drop_direction()

    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        if len(self._cosines) == _WATCHED and self._method is not self._careful:
            parallel, askew = zip(*self._cosines, strict=True)
            if mean(parallel) > _PARALLEL or geometric_mean(askew) < _ASKEW:
                self._method = self._careful
        following = self._method.advance(current, rough)
        if following is None or self._scaling.weight or self._method is self._careful:
            self._change = None
        else:
            self._watch(current, following)
        return following

    def _watch(self, before: Iterate, after: Iterate) -> None:
        space, move = after.space, after.control - before.control
        earlier, self._change = self._change, (after.gradient - before.gradient) * after.moving
        if length := space.norm(self._change):
            self._change /= length
        move *= after.moving
        if earlier is not None and (along := abs(space.inner(move, self._change))):
            parallel = abs(space.inner(earlier, self._change))
            self._cosines.append((parallel, along / (space.norm(move) or along)))
