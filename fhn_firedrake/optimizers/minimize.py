"""The outer loop of both methods: stopping rules, accuracy and status."""

from collections.abc import Callable
from enum import StrEnum
from typing import Protocol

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


def minimize(
    functional: Functional,
    current: Iterate,
    settings: Optimizer,
    goal: float,
    report: Callable[[int, Iterate], None],
) -> tuple[Status, Iterate]:
    """Iterates from `current`, the functional's last control, until ||zeta|| <= goal.

    Solves are rough on the way. Whatever ends the loop is confirmed at full accuracy.
    """
    method: Method
    if settings.method == "newton":
        method = SemismoothNewton(functional, goal)
    else:
        method = NonlinearCG(functional, BETAS[settings.beta], LINE_SEARCHES[settings.line_search])
    space = current.space
    by_paper = settings.stopping == "paper"
    last_cost = float("inf")

    def is_converged(point: Iterate) -> bool:
        if not by_paper:
            return point.zeta_norm <= goal
        subgradient = space.subgradient(point.control, point.gradient)
        return (
            point.zeta_norm == 0
            or space.norm(subgradient) < _PAPER_GRADIENT_TOLERANCE
            or abs(point.cost - last_cost) <= _PAPER_COST_TOLERANCE
        )

    def sharpened(point: Iterate) -> Iterate:
        return evaluate(functional, space, point.control, rough=False, step=point.step)

    iteration = 0
    while True:
        is_last = iteration == settings.max_iterations
        if current.rough and (is_last or is_converged(current)):
            current = sharpened(current)
        report(iteration, current)
        if is_converged(current):
            return Status.CONVERGED, current
        if is_last:
            return Status.MAX_ITERATIONS, current
        following = method.advance(current, rough=not by_paper)
        if following is None:
            method.restart()
            current = sharpened(current)
            if is_converged(current):
                return Status.CONVERGED, current
            following = method.advance(current, rough=False)
        if following is None:
            return Status.LINE_SEARCH_FAILED, current
        last_cost, current = current.cost, following
        iteration += 1
