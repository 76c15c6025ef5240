"""The path u(s) = prox_s(u + s v) that both methods search along."""

import math

from numpy import ndarray

from ..errors import SolveError
from ..functionals.protocol import Functional
from .iterate import Iterate, evaluate
from .line_search import LineSearch, Trial


def search_path(
    functional: Functional,
    start: Iterate,
    velocity: ndarray,
    slope: float,
    *,
    line_search: LineSearch,
    step: float,
    rough: bool,
) -> Iterate | None:
    """`slope` is that of the cost at s = 0. None means that no step lowers the cost."""
    space = start.space
    latest = None

    def path(step: float) -> Trial:
        nonlocal latest
        latest = None  # frees the last trial's arrays before the next is made
        point = step * velocity
        point += start.control
        control = space.prox(point, step)
        try:
            latest = evaluate(functional, space, control, rough, step)
        except SolveError:
            return Trial(step, math.inf, math.nan)
        gradient = latest.gradient
        if space.sparsity:
            gradient = gradient + space.l1_gradient(control)
        slope = space.inner(gradient, space.prox_rate(control, velocity, step))
        return Trial(step, latest.cost, slope, latest.noise)

    accepted = line_search(path, Trial(0.0, start.cost, slope, start.noise), step)
    return None if accepted is None else latest
