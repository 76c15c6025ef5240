"""Projected nonlinear conjugate gradients with the L1 prox."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy import ndarray

from ..functionals.protocol import Functional
from .iterate import Iterate
from .line_search import LineSearch
from .path import search_direction
from .scaling import Scaling


@dataclass(frozen=True)
class Turn:
    """The new and the old zeta, each also times the metric, and the slopes that they give to the
    old direction."""

    inner: Callable[[ndarray, ndarray], float]
    new: ndarray
    scaled_new: ndarray
    old: ndarray
    scaled_old: ndarray
    new_slope: float
    old_slope: float


Beta = Callable[[Turn], float]


def polak_ribiere(turn: Turn) -> float:
    return turn.inner(turn.scaled_new, turn.new - turn.old) / turn.inner(turn.scaled_old, turn.old)


def fletcher_reeves(turn: Turn) -> float:
    squared = turn.inner(turn.scaled_new, turn.new)
    # Powell's restart: without it, one short step is followed by many.
    if abs(turn.inner(turn.scaled_new, turn.old)) > 0.5 * squared:
        return 0.0
    return squared / turn.inner(turn.scaled_old, turn.old)


def hestenes_stiefel(turn: Turn) -> float:
    curvature = turn.new_slope - turn.old_slope
    return turn.inner(turn.scaled_new, turn.new - turn.old) / curvature if curvature > 0 else 0.0


def hager_zhang(turn: Turn) -> float:
    change, curvature = turn.new - turn.old, turn.new_slope - turn.old_slope
    if curvature <= 0:
        return 0.0
    squared = turn.inner(turn.scaled_new - turn.scaled_old, change)
    correction = 2 * squared * turn.new_slope / curvature
    return (turn.inner(turn.scaled_new, change) - correction) / curvature


BETAS: dict[str, Beta] = {
    "polak-ribiere": polak_ribiere,
    "fletcher-reeves": fletcher_reeves,
    "hestenes-stiefel": hestenes_stiefel,
    "hager-zhang": hager_zhang,
}


class NonlinearCG:
    def __init__(
        self, functional: Functional, scaling: Scaling, beta: Beta, line_search: LineSearch
    ) -> None:
        self._functional, self._scaling = functional, scaling
        self._beta, self._line_search = beta, line_search
        self.restart()

    def restart(self) -> None:
        self.last_step = 0.0
        self.drop_direction()

    def drop_direction(self) -> None:
        self._before: tuple[ndarray, ndarray, ndarray] | None = None  # zeta, scaled, direction

    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        space, zeta = current.space, current.zeta
        scaled = self._scaling.times(zeta)
        direction, steepest = -scaled, space.inner(scaled, zeta)
        if self._before is not None:
            old_zeta, scaled_old, old_direction = self._before
            old_direction *= current.free
            slopes = [space.inner(each, old_direction) for each in (zeta, old_zeta)]
            turn = Turn(space.inner, zeta, scaled, old_zeta, scaled_old, *slopes)
            beta = max(self._beta(turn), 0.0)
            if beta * slopes[0] < 0.99 * steepest:
                direction += beta * old_direction
        # No cost is negative, which bounds the minimum of a parabola with this slope.
        longest = current.cost / (steepest or 1.0)
        step = self.last_step or min(self._scaling.first_step or longest, longest)
        following = search_direction(
            self._functional, current, direction, self._line_search, step, rough
        )
        if following is not None:
            self._before, self.last_step = (zeta, scaled, direction), following.step
            if self._scaling.observe(following.step):
                self.restart()
        return following
