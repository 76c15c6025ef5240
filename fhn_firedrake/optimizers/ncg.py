"""Projected nonlinear conjugate gradients with the L1 prox."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy import ndarray

from .iterate import Iterate
from .line_search import LineSearch
from .methods import ProjectedCG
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
    if abs(turn.inner(turn.scaled_new, turn.old)) > NonlinearCG.orthogonality * squared:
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


class NonlinearCG(ProjectedCG):
    orthogonality: float = 0.5  # Powell's test, with more than his 0.2 as the searches are inexact
    sufficient_descent: float = 0.01  # of the steepest slope, which a direction must keep

    def __init__(self, scaling: Scaling, line_search: LineSearch, beta: Beta) -> None:
        super().__init__(scaling, line_search)
        self._beta = beta

    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        space, zeta = current.space, current.zeta
        scaled = self._scaling.times(zeta)
        direction, steepness = -scaled, space.inner(scaled, zeta)
        if self._memory:
            old_zeta, scaled_old, old_direction = self._memory
            old_direction *= current.free
            slopes = [space.inner(each, old_direction) for each in (zeta, old_zeta)]
            turn = Turn(space.inner, zeta, scaled, old_zeta, scaled_old, *slopes)
            beta = max(self._beta(turn), 0.0)
            if beta * slopes[0] < (1 - self.sufficient_descent) * steepness:
                direction += beta * old_direction
        step = self._usual_step(current, steepness)
        if following := self._search(current, direction, step, tolerance):
            self._memory = zeta, scaled, direction
            if self._scaling.observe(following.step):
                self.restart()
        return following
