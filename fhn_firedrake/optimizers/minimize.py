"""The outer loop of all methods: stopping rules, accuracy and status."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum

from numpy import ndarray

from ..functionals.protocol import Functional
from ..problem.settings import Optimizer
from .handover import Handover, Starts
from .iterate import Iterate, evaluate
from .line_search import LINE_SEARCHES, LOOSE_SECANT
from .methods import FirstOrder, Method
from .ncg import BETAS, NonlinearCG
from .newton import SemismoothNewton
from .outliers import OutlierGuard
from .remaining import Remaining
from .scaling import Scaling
from .three_term import ThreeTermCG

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
    ACCURACY_NOT_REACHED = "accuracy_not_reached"


@dataclass(frozen=True)
class Goal:
    """The limit on ||zeta||, and that on what is left to gain: a `share` of the cost, and beyond it
    what is `negligible`. The `tail` is for `Remaining`."""

    zeta_norm: float
    share: float = 1.0
    negligible: float = 0.0
    tail: float | None = None

    def allowed(self, point: Iterate) -> float:
        return self.share * point.cost + self.negligible

    def overlooked(self, point: Iterate) -> float:
        """By how much an earlier iterate may seem lower, and yet not be tried again."""
        return 0.0

    def is_met(self, point: Iterate, remaining: Remaining) -> bool:
        allowed = self.allowed(point)
        return point.zeta_norm <= self.zeta_norm and remaining.at(point, allowed) <= allowed


@dataclass(frozen=True)
class Minimum:
    status: Status
    point: Iterate
    remaining_decrease: float
    method: str
    tail: float | None


def is_plain(settings: Optimizer) -> bool:
    """Whether the method is one of the paper's kind, as it stands."""
    return settings.method != "auto" and settings.preconditioner == "none"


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
    """The lowest of the iterates that were reported. A rough cost may hide a rise, so one is kept
    for each kind of cost: at full accuracy, rough as computed, and rough as shown."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[float, ndarray]] = {}

    def add(self, point: Iterate, shown: Iterate) -> None:
        costs = {"rough": point.cost, "shown": shown.cost} if point.rough else {"full": point.cost}
        for kind, cost in costs.items():
            if kind not in self._found or cost <= self._found[kind][0]:
                self._found[kind] = cost, point.control

    def take_below(self, point: Iterate, margin: float) -> list[ndarray]:
        """The controls that seemed better than `point`. Each is given out once."""
        below: dict[int, ndarray] = {}
        for kind, (cost, control) in list(self._found.items()):
            if cost < point.cost - max(margin, point.noise, 1e-8 * point.cost * (kind != "full")):
                del self._found[kind]
                below[id(control)] = control
        return [control for control in below.values() if control is not point.control]


def _method(
    functional: Functional, settings: Optimizer, goal: Goal, scaling: Scaling, starts: Starts | None
) -> Method:
    def cg(beta: str = "polak-ribiere", search: str = "secant") -> FirstOrder:
        two_term = NonlinearCG(functional, scaling, BETAS[beta], LINE_SEARCHES[search])
        if beta != "polak-ribiere" or is_plain(settings):
            return two_term
        line_search = LOOSE_SECANT if search == "secant" else LINE_SEARCHES[search]
        return OutlierGuard(ThreeTermCG(functional, scaling, line_search), two_term, scaling)

    newton = SemismoothNewton(functional, scaling, cg(), goal.zeta_norm)
    if settings.method == "newton":
        return newton
    chosen = cg(settings.beta, settings.line_search)
    return chosen if settings.method == "ncg" else Handover(functional, chosen, newton, starts)


def minimize(
    functional: Functional,
    current: Iterate,
    settings: Optimizer,
    goal: Goal,
    report: Callable[[int, Iterate], None],
    *,
    scaling: Scaling | None = None,
    other_starts: Starts | None = None,
) -> Minimum:
    """Iterates from `current`, the functional's last control, until the goal is met.

    Solves are rough on the way. Whatever ends the loop is confirmed at full accuracy.
    If an earlier iterate then proves better, the search goes on from there.
    """
    scaling = scaling or Scaling()
    method = _method(functional, settings, goal, scaling, other_starts)
    space, lowest, shown = current.space, _Lowest(), current
    remaining = Remaining(scaling, goal.tail)
    by_paper = settings.stopping == "paper"
    last_cost, rough = math.inf, not by_paper

    def is_converged(point: Iterate) -> bool:
        if by_paper:
            is_level = abs(point.cost - last_cost) <= _PAPER_COST_TOLERANCE
            return meets_papers_gradient_rule(point) or is_level
        return goal.is_met(point, remaining)

    def sharpened(point: Iterate) -> Iterate:
        return evaluate(functional, space, point.control, rough=False, step=point.step)

    def confirmed(point: Iterate) -> Iterate:
        """`point` at full accuracy, or an earlier iterate that is truly better."""
        nonlocal rough, last_cost
        best = latest = sharpened(point) if point.rough else point
        for control in lowest.take_below(best, goal.overlooked(best)):
            latest = evaluate(functional, space, control, rough=False)
            if latest.cost < best.cost - best.noise - latest.noise:
                best, rough, last_cost = latest, False, math.inf
                method.restart()
        # The functional must be at `best` to go on, and for a metric to judge what is left.
        is_ready = latest is best or (is_plain(settings) and is_converged(best))
        return best if is_ready else sharpened(best)

    def result(status: Status) -> Minimum:
        name = settings.method
        if isinstance(method, Handover):
            name = "ncg+newton" if method.has_used_newton else "ncg"
        left = remaining.at(current, goal.allowed(current))
        return Minimum(status, current, left, name, remaining.shown_tail())

    iteration = 0
    while True:
        is_last, is_done = iteration == settings.max_iterations, is_converged(current)
        if is_last or is_done:
            current = confirmed(current)
            is_done = is_converged(current)
        shown = _as_shown(current, shown)
        lowest.add(current, shown)
        report(iteration, shown)
        if is_done or is_last:
            return result(Status.CONVERGED if is_done else Status.MAX_ITERATIONS)
        following = method.advance(current, rough)
        if following is None:
            method.restart()
            current = confirmed(sharpened(current))
            if is_converged(current):
                return result(Status.CONVERGED)
            following = method.advance(current, rough=False)
        if following is None:
            current = sharpened(current)
            if current.zeta_norm <= goal.zeta_norm:
                remaining.add_dead_end(current)
            return result(Status.CONVERGED if is_converged(current) else Status.LINE_SEARCH_FAILED)
        remaining.add(current, following)
        last_cost, current = current.cost, following
        iteration += 1
