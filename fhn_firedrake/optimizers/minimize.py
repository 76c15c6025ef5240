"""The outer loop of both methods: stopping rules, accuracy and status."""

import math
from collections.abc import Callable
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
_VISIBLE = 1e-6  # of a cost, as it is printed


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


def _could_undercut_the_optimum(point: Iterate, before: Iterate) -> bool:
    """Whether a rough cost's error may exceed all that is left to gain, so that it would show a
    cost which no control has. Where the convergence is slow, many steps' worth is left, but the
    larger the error, the less that is relied on."""
    if not (point.rough and point.noise > _VISIBLE * abs(point.cost)):
        return False
    next_gain = min(point.step * point.zeta_norm**2 / 2, before.cost - point.cost)
    is_fast = point.zeta_norm < 0.3 * before.zeta_norm
    steps_left = 1 if is_fast else min(max(0.01 * point.cost / point.noise, 1), 100)
    return point.noise > steps_left * next_gain


class _Shown:
    """The lowest of the iterates that were reported. A rough cost may hide a rise, so the lowest
    at full accuracy is kept beside the lowest of all."""

    def __init__(self) -> None:
        self._lowest: dict[bool, tuple[float, ndarray]] = {}

    def add(self, point: Iterate) -> None:
        if point.rough not in self._lowest or point.cost <= self._lowest[point.rough][0]:
            self._lowest[point.rough] = point.cost, point.control

    def take_below(self, point: Iterate) -> list[ndarray]:
        """The controls that seemed better than `point`. Each is given out once."""
        below = [key for key, (cost, _) in self._lowest.items() if cost < point.cost - point.noise]
        taken = [self._lowest.pop(key)[1] for key in below]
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
    space, shown = current.space, _Shown()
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
        for control in shown.take_below(best):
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
        shown.add(current)
        report(iteration, current)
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
        if _could_undercut_the_optimum(following, current):
            following = sharpened(following)
        last_cost, current = current.cost, following
        iteration += 1
