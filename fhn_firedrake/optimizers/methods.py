"""What the outer loop sees of a method, and what the conjugate gradient methods share."""

from abc import ABC, abstractmethod
from typing import Protocol

from numpy import ndarray

from .iterate import Iterate
from .line_search import LineSearch
from .path import search_path
from .scaling import Scaling


class Method(Protocol):
    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        """The next iterate, or None. The functional's last value was at `current`."""

    def restart(self) -> None: ...


class FirstOrder(Method, Protocol):
    def drop_direction(self) -> None: ...


class ProjectedCG(ABC):
    def __init__(self, scaling: Scaling, line_search: LineSearch) -> None:
        self._scaling, self._line_search = scaling, line_search
        self.restart()

    @abstractmethod
    def advance(self, current: Iterate, tolerance: float) -> Iterate | None: ...

    def restart(self) -> None:
        self._last_step = 0.0
        self.drop_direction()

    def drop_direction(self) -> None:
        self._memory: tuple[ndarray, ...] = ()  # of the last step

    def _usual_step(self, current: Iterate, steepness: float) -> float:
        # Polyak's step: no cost is negative, which bounds the minimum of a parabola of this slope.
        longest = current.cost / (steepness or 1.0)
        return self._last_step or min(self._scaling.first_step or longest, longest)

    def _search(
        self, start: Iterate, direction: ndarray, step: float, tolerance: float
    ) -> Iterate | None:
        """A node of the active set moves only as zeta would have it. `direction` is changed to
        match, and becomes -zeta if it does not descend."""
        direction *= start.free | (direction * start.zeta < 0)
        slope = start.space.inner(start.zeta, direction)
        if not slope < 0:
            direction[:], slope = -start.zeta, -(start.zeta_norm**2)
        velocity = direction + start.zeta
        velocity -= start.gradient
        following = search_path(self._line_search, start, velocity, slope, step, tolerance)
        if following is not None:
            self._last_step = following.step
        return following
