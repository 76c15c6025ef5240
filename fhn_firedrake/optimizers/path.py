"""The path u(s) = prox_s(u + s v) that both methods search along."""

import math
from dataclasses import replace

from numpy import ndarray

from ..errors import SolveError
from ..functionals.protocol import Functional
from .iterate import Iterate, evaluate, fall_by_gradients
from .line_search import LineSearch, Trial

_ROUNDING = 1e-12


def _has_risen(start: Iterate, end: Iterate) -> bool:
    """Whether the gradients confirm a rise of a rough cost.

    The path's slope cannot: against the bounds it is flat, however far past the minimum.
    """
    seems_to = end.rough and end.cost > start.cost
    return seems_to and fall_by_gradients(start, end) < -_ROUNDING * start.cost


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
    latest, trials = None, 0

    def path(step: float) -> Trial:
        nonlocal latest, trials
        trials += 1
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
        return Trial(step, latest.cost, slope, latest.noise, _has_risen(start, latest))

    first = Trial(0.0, start.cost, slope, start.noise)
    accepted = line_search(path, first, step, is_rough=start.rough)
    return None if accepted is None or latest is None else replace(latest, trials=trials)


def search_direction(
    functional: Functional,
    start: Iterate,
    direction: ndarray,
    line_search: LineSearch,
    step: float,
    rough: bool,
) -> Iterate | None:
    """A node that is not free moves only as zeta would have it. `direction` is changed to match,
    and becomes -zeta if it does not descend."""
    direction *= start.free | (direction * start.zeta < 0)
    slope = start.space.inner(start.zeta, direction)
    if not slope < 0:
        direction[:], slope = -start.zeta, -(start.zeta_norm**2)
    velocity = direction + start.zeta
    velocity -= start.gradient
    return search_path(
        functional, start, velocity, slope, line_search=line_search, step=step, rough=rough
    )
