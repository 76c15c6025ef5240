"""The outer loop of both methods: stopping rules, accuracy and status."""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from typing import Protocol

from numpy import ndarray

from ..functionals.protocol import Functional
from ..problem.settings import Optimizer
from .iterate import Iterate, evaluate
from .line_search import LINE_SEARCHES
from .ncg import BETAS, NonlinearCG
from .newton import SemismoothNewton

_PAPER_GRADIENT_TOLERANCE = 1e-3
_PAPER_COST_TOLERANCE = 1e-5


class Status(StrEnum):
    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    LINE_SEARCH_FAILED = "line_search_failed"
    INEXACT_GRADIENT = "inexact_gradient"
    SOLVE_FAILED = "solve_failed"
    INTERRUPTED = "interrupted"
    SIMULATED = "simulated"


class Method(Protocol):
    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        """The next iterate, or None. The functional's last value was at `current`."""

    def restart(self) -> None: ...


def meets_papers_gradient_rule(point: Iterate) -> bool:
    subgradient = point.space.subgradient(point.control, point.gradient)
    return point.zeta_norm == 0 or point.space.norm(subgradient) < _PAPER_GRADIENT_TOLERANCE


def _as_shown(point: Iterate, before: Iterate) -> Iterate:
    """Where a rough cost's error may exceed all that is left to gain, it could show a cost that no
    control has. It is then raised by that error, though not above the cost shown `before`."""
    if not (point.rough and point.noise > 0):
        return point
    next_gain = min(point.step * point.zeta_norm**2 / 2, before.cost - point.cost)
    # Slow convergence leaves many steps' worth, but a large error does not count on that.
    is_fast = point.zeta_norm < 0.3 * before.zeta_norm
    steps_left = 1 if is_fast else min(max(0.01 * point.cost / point.noise, 1), 100)
    if point.noise <= steps_left * next_gain:
        return point
    return replace(point, cost=min(point.cost + point.noise, max(before.cost, point.cost)))


class _Lowest:
    """The lowest of the iterates that were reported. A rough cost may hide a rise, so the lowest
    at full accuracy is kept beside the lowest of all."""

    def __init__(self) -> None:
        self._found: dict[bool, tuple[float, ndarray]] = {}

    def add(self, point: Iterate) -> None:
        if point.rough not in self._found or point.cost <= self._found[point.rough][0]:
            self._found[point.rough] = point.cost, point.control

    def take_below(self, point: Iterate) -> list[ndarray]:
        """The controls that seemed better than `point`. Each is given out once."""
        margins = {False: point.noise, True: max(point.noise, 1e-8 * point.cost)}
        below = [key for key, (cost, _) in self._found.items() if cost < point.cost - margins[key]]
        taken = [self._found.pop(key)[1] for key in below]
        return [control for control in taken if control is not point.control]


def minimize(
    functional: Functional,
    current: Iterate,
    settings: Optimizer,
    goal: float,
    report: Callable[[int, Iterate], None],
) -> tuple[Status, Iterate]:
    """Iterates from `current`, the functional's last control, until ||zeta|| <= goal.

    Solves are rough on the way. Whatever ends the loop is confirmed at full accuracy.
    If an earlier iterate then proves better, the search goes on from there.
    """
    method: Method
    if settings.method == "newton":
        method = SemismoothNewton(functional, goal)
    else:
        method = NonlinearCG(functional, BETAS[settings.beta], LINE_SEARCHES[settings.line_search])
    space, lowest, shown = current.space, _Lowest(), current
    by_paper = settings.stopping == "paper"
    last_cost, rough = math.inf, not by_paper

    def is_converged(point: Iterate) -> bool:
        if not by_paper:
            return point.zeta_norm <= goal
        return meets_papers_gradient_rule(point) or (
            abs(point.cost - last_cost) <= _PAPER_COST_TOLERANCE
        )

    def sharpened(point: Iterate) -> Iterate:
        return evaluate(functional, space, point.control, rough=False, step=point.step)

    def confirmed(point: Iterate) -> Iterate:
        """`point` at full accuracy, or an earlier iterate that is truly better."""
        nonlocal rough, last_cost
        best = latest = sharpened(point) if point.rough else point
        for control in lowest.take_below(best):
            latest = evaluate(functional, space, control, rough=False)
            if latest.cost < best.cost - best.noise - latest.noise:
                best, rough, last_cost = latest, False, math.inf
                method.restart()
        return best if latest is best or is_converged(best) else sharpened(best)

    iteration = 0
    while True:
        is_last = iteration == settings.max_iterations
        if is_last or is_converged(current):
            current = confirmed(current)
        lowest.add(current)
        shown = _as_shown(current, shown)
        report(iteration, shown)
        if is_converged(current):
            return Status.CONVERGED, current
        if is_last:
            return Status.MAX_ITERATIONS, current
        following = method.advance(current, rough)
        if following is None:
            method.restart()
            current = confirmed(sharpened(current))
            following = None if is_converged(current) else method.advance(current, rough=False)
        if following is None:
            return Status.CONVERGED if is_converged(current) else Status.LINE_SEARCH_FAILED, current
        last_cost, current = current.cost, following
        iteration += 1
