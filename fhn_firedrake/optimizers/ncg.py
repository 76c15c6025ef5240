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
    """The new and the old zeta, each times the metric's adjoint factor, and the slopes that they
    give to the old direction."""

    inner: Callable[[ndarray, ndarray], float]
    new: ndarray
    old: ndarray
    new_slope: float
    old_slope: float


Beta = Callable[[Turn], float]


def polak_ribiere(turn: Turn) -> float:
    return turn.inner(turn.new, turn.new - turn.old) / turn.inner(turn.old, turn.old)


def fletcher_reeves(turn: Turn) -> float:
    squared = turn.inner(turn.new, turn.new)
    # Powell's restart: without it, one short step is followed by many.
    if abs(turn.inner(turn.new, turn.old)) > 0.5 * squared:
        return 0.0
    return squared / turn.inner(turn.old, turn.old)


def hestenes_stiefel(turn: Turn) -> float:
    curvature = turn.new_slope - turn.old_slope
    return turn.inner(turn.new, turn.new - turn.old) / curvature if curvature > 0 else 0.0


def hager_zhang(turn: Turn) -> float:
    change, curvature = turn.new - turn.old, turn.new_slope - turn.old_slope
    if curvature <= 0:
        return 0.0
    correction = 2 * turn.inner(change, change) * turn.new_slope / curvature
    return (turn.inner(turn.new, change) - correction) / curvature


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
        self._before: tuple[ndarray, ndarray, ndarray] | None = None  # zeta, its half, direction

    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        space, half = current.space, self._scaling.adjoint_factor(current.zeta)
        direction, steepest = -self._scaling.factor(half), space.inner(half, half)
        if self._before is not None:
            old_zeta, old_half, old_direction = self._before
            old_direction *= current.free
            slopes = [space.inner(zeta, old_direction) for zeta in (current.zeta, old_zeta)]
            beta = max(self._beta(Turn(space.inner, half, old_half, *slopes)), 0.0)
            if beta * slopes[0] < 0.99 * steepest:
                direction += beta * old_direction
        # No cost is negative, which bounds the minimum of a parabola with this slope.
        step = self.last_step or current.cost / (steepest or 1.0)
        following = search_direction(
            self._functional, current, direction, self._line_search, step, rough
        )
        if following is not None:
            self._before, self.last_step = (current.zeta, half, direction), following.step
            if self._scaling.observe(following.step):
                self.restart()
        return following
