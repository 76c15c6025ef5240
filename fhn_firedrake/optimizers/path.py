"""The projected path u(s) = prox_s(u + s v) that all methods search along."""

import math
from dataclasses import replace

from numpy import ndarray

from ..errors import SolveError
from .iterate import Iterate
from .line_search import LineSearch, Trial

_ROUNDING = 1e-12  # of a cost, in the sums over its gradients


def _has_risen(start: Iterate, end: Iterate) -> bool:
    """Whether the gradients confirm a rise of an inexact cost.

    The path's slope cannot: against the bounds it is flat, however far past the minimum.
    """
    seems_to = end.tolerance > 0 and end.cost > start.cost
    return seems_to and start.decrease_to(end) < -_ROUNDING * start.cost


def search_path(
    line_search: LineSearch,
    start: Iterate,
    velocity: ndarray,
    slope: float,
    step: float,
    tolerance: float,
) -> Iterate | None:
    """`slope` is that of the cost at s = 0. None means that no step lowers the cost."""
    space = start.space
    latest, trials = None, 0

    def path(step: float) -> Trial:
        nonlocal latest, trials
        trials += 1
        latest = None  # frees the last trial's arrays before the next is made
        point = step * velocity
        point += start.control
        control = space.prox(point, step)
        try:
            latest = start.moved_to(control, tolerance, step)
        except SolveError:
            return Trial(step, math.inf, math.nan)
        gradient = latest.gradient
        if space.sparsity:
            gradient = gradient + space.l1_gradient(control)
        slope = space.inner(gradient, space.prox_rate(control, velocity, step))
        return Trial(step, latest.cost, slope, latest.noise, _has_risen(start, latest))

    first = Trial(0.0, start.cost, slope, start.noise)
    accepted = line_search(path, first, step, is_inexact=start.tolerance > 0)
    return None if accepted is None or latest is None else replace(latest, trials=trials)
