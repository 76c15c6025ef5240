"""Projected nonlinear conjugate gradients with the L1 prox."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ..functionals.protocol import Functional
from .iterate import Iterate
from .line_search import LineSearch
from .path import search_path

Inner = Callable[[ndarray, ndarray], float]
# From the inner product, the new and the old zeta, and the old direction.
Beta = Callable[[Inner, ndarray, ndarray, ndarray], float]


def polak_ribiere(inner: Inner, new: ndarray, old: ndarray, direction: ndarray) -> float:
    return inner(new, new - old) / inner(old, old)


def fletcher_reeves(inner: Inner, new: ndarray, old: ndarray, direction: ndarray) -> float:
    # Powell's restart: without it, one short step is followed by many.
    if abs(inner(new, old)) > 0.5 * inner(new, new):
        return 0.0
    return inner(new, new) / inner(old, old)


def hestenes_stiefel(inner: Inner, new: ndarray, old: ndarray, direction: ndarray) -> float:
    change = new - old
    curvature = inner(direction, change)
    return inner(new, change) / curvature if curvature > 0 else 0.0


def hager_zhang(inner: Inner, new: ndarray, old: ndarray, direction: ndarray) -> float:
    change = new - old
    curvature = inner(direction, change)
    if curvature <= 0:
        return 0.0
    correction = 2 * inner(change, change) * inner(direction, new) / curvature
    return (inner(new, change) - correction) / curvature


BETAS: dict[str, Beta] = {
    "polak-ribiere": polak_ribiere,
    "fletcher-reeves": fletcher_reeves,
    "hestenes-stiefel": hestenes_stiefel,
    "hager-zhang": hager_zhang,
}


class NonlinearCG:
    def __init__(self, functional: Functional, beta: Beta, line_search: LineSearch) -> None:
        self._functional = functional
        self._beta = beta
        self._line_search = line_search
        self.restart()

    def restart(self) -> None:
        self.last_step = 0.0
        self.drop_direction()

    def drop_direction(self) -> None:
        self._zeta_and_direction: tuple[ndarray, ndarray] | None = None

    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        momentum, slope = self._momentum(current)
        # No cost is negative, which bounds the minimum of a parabola with this slope.
        step = self.last_step or current.cost / -slope
        following = search_path(
            self._functional,
            current,
            momentum - current.gradient,
            slope,
            line_search=self._line_search,
            step=step,
            rough=rough,
        )
        if following is not None:
            momentum -= current.zeta
            self._zeta_and_direction = current.zeta, momentum
            self.last_step = following.step
        return following

    def _momentum(self, current: Iterate) -> tuple[ndarray, float]:
        """beta * d_old, and the slope of the cost along -zeta + beta * d_old."""
        space, steepest = current.space, -(current.zeta_norm**2)
        if self._zeta_and_direction is not None:
            old_zeta, direction = self._zeta_and_direction
            direction *= space.free(current.control)
            beta = max(self._beta(space.inner, current.zeta, old_zeta, direction), 0.0)
            slope = steepest + beta * space.inner(current.zeta, direction)
            if slope < 0.01 * steepest:
                direction *= beta
                return direction, slope
        return np.zeros_like(current.control), steepest
