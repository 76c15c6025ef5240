"""The outer loop of all methods."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from numpy import ndarray

from ..problem.settings import Optimizer
from .inexact import BestSoFar
from .iterate import FirstOrder, Iterate, Method
from .line_search import LINE_SEARCHES, WEAK_WOLFE
from .ncg import BETAS, NonlinearCG, ShannoCG
from .newton import SemismoothNewton
from .safeguards import Hybrid, OutlierGuard, Starts
from .scaling import Scaling
from .stopping import Goal, OptimalityGap, PaperRule


class Status(StrEnum):
    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    LINE_SEARCH_FAILED = "line_search_failed"
    INEXACT_GRADIENT = "inexact_gradient"
    SOLVE_FAILED = "solve_failed"
    INTERRUPTED = "interrupted"
    SIMULATED = "simulated"
    ACCURACY_NOT_REACHED = "accuracy_not_reached"


@dataclass(frozen=True)
class Outcome:
    """It holds no functional, whose states may then be freed. `tail` is `OptimalityGap`'s."""

    status: Status
    control: ndarray
    cost: float
    noise: float
    zeta_norm: float
    iterations: int
    remaining_decrease: float | None
    method: str
    tail: float | None


def is_plain(settings: Optimizer) -> bool:
    """Whether the method is one of the paper's kind, as it stands."""
    return settings.method != "auto" and settings.preconditioner == "none"


def _method(
    settings: Optimizer, goal: Goal, scaling: Scaling, starts: Starts | None, pairs: int
) -> Method:
    def cg(beta: str = "polak-ribiere", search: str = "secant") -> FirstOrder:
        two_term = NonlinearCG(scaling, LINE_SEARCHES[search], BETAS[beta])
        if beta != "polak-ribiere" or is_plain(settings):
            return two_term
        line_search = WEAK_WOLFE if search == "secant" else LINE_SEARCHES[search]
        if pairs > 1:
            return ShannoCG(scaling, line_search, pairs)
        return OutlierGuard(ShannoCG(scaling, line_search), two_term, scaling)

    newton = SemismoothNewton(scaling, cg(), goal.zeta_norm)
    if settings.method == "newton":
        return newton
    chosen = cg(settings.beta, settings.line_search)
    return chosen if settings.method == "ncg" else Hybrid(chosen, newton, starts)


def minimize(
    current: Iterate,
    settings: Optimizer,
    goal: Goal,
    report: Callable[[int, Iterate], object],
    *,
    scaling: Scaling | None = None,
    other_starts: Starts | None = None,
) -> Outcome:
    """Iterates from `current`, its functional's last control, until the goal is met.

    Evaluations are inexact on the way. Whatever ends the loop is confirmed by an exact one.
    If an earlier iterate then proves better, the search goes on from there.
    """
    scaling = scaling or Scaling()
    size = current.space.total(current.control.size)
    pairs = ShannoCG.affordable_pairs(size) if settings.method == "auto" else 1
    method = _method(settings, goal, scaling, other_starts, pairs)
    best_so_far, gap = BestSoFar(current), OptimalityGap(scaling, goal.tail)
    by_paper = settings.stopping == "paper"
    last_cost, tolerance = math.inf, 0.0 if by_paper else best_so_far.tolerance

    def is_converged(point: Iterate) -> bool:
        return PaperRule().is_met(point, last_cost) if by_paper else goal.is_met(point, gap)

    def confirmed(point: Iterate) -> Iterate:
        """`point` evaluated exactly, or an earlier iterate that is truly better."""
        nonlocal tolerance, last_cost
        best = latest = point.reevaluated() if point.tolerance else point
        for control in best_so_far.take_below(best, goal.overlooked(best)):
            latest = point.moved_to(control)
            if latest.cost < best.cost - best.noise - latest.noise:
                best, tolerance, last_cost = latest, 0.0, math.inf
                method.restart()
        # The functional must be at `best` to go on, and for a metric to judge what is left.
        is_ready = latest is best or (is_plain(settings) and is_converged(best))
        return best if is_ready else best.reevaluated()

    def result(status: Status) -> Outcome:
        name = method.name if isinstance(method, Hybrid) else settings.method
        left = gap.at(current, goal.allowed(current))
        point = current.control, current.cost, current.noise, current.zeta_norm
        return Outcome(status, *point, iteration, left, name, gap.observed_tail())

    iteration = 0
    while True:
        is_last, is_done = iteration == settings.max_iterations, is_converged(current)
        if is_last or is_done:
            current = confirmed(current)
            is_done = is_converged(current)
        report(iteration, best_so_far.add(current))
        if is_done or is_last:
            return result(Status.CONVERGED if is_done else Status.MAX_ITERATIONS)
        # A direction inherits the errors of all the pairs that it is made of.
        following = method.advance(current, tolerance / max(len(scaling.pairs), 1))
        if following is None:
            method.restart()
            current = confirmed(current.reevaluated())
            if is_converged(current):
                return result(Status.CONVERGED)
            following = method.advance(current, 0.0)
        if following is None:
            current = current.reevaluated()
            if current.zeta_norm <= goal.zeta_norm:
                gap.add_failed_search(current)
            return result(Status.CONVERGED if is_converged(current) else Status.LINE_SEARCH_FAILED)
        gap.add(current, following)
        last_cost, current = current.cost, following
        iteration += 1
