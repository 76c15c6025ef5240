"""One minimisation over a horizon: its gradient, metric, goal and starts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..adaptivity.runs import control_space
from ..errors import SolveError
from ..functionals.do import DoFunctional
from ..functionals.od import OdFunctional
from ..optimizers.inexact import BestSoFar
from ..optimizers.iterate import Iterate, evaluate
from ..optimizers.minimize import Outcome, Status, is_plain, minimize
from ..optimizers.scaling import Scaling, WarmStart
from ..optimizers.stopping import Goal, OptimalityGap, PaperRule
from ..problem.settings import Optimizer
from ..stepping.horizon import Horizon
from ..stepping.metric import metric_for


def functional_for(horizon: Horizon, gradient: str) -> OdFunctional | DoFunctional:
    if gradient == "do":
        return DoFunctional(horizon)
    return OdFunctional(horizon, same_index=gradient == "od-same-index")


class Search:
    """Stationarity is ||zeta|| over its value at the default start, the admissible control nearest
    to 0. So it means the same from any start, and a good start saves work. Where that value is 0,
    the norm of the gradient there stands in, and failing that ||zeta|| at the start.

    With `by_gradient_alone`, the search stops whatever is left to gain. `aim` may change its goal.
    A `reference` that is known already is not computed again. The `warm_start` is what the last
    run has learnt, or that of a like search put in its place. A goal's tail counts only with it.
    """

    # The gap allowed, and the continuation in the horizon, which need only find the basin.
    gap_per_tolerance: float = 5  # by default 5e-4 of the cost, far below the error of a mesh
    horizon_divisors: tuple[int, ...] = 8, 4, 2  # together they cost less than the whole horizon
    start_tolerance: float = 1e-2
    start_iterations: int = 12

    def __init__(
        self, horizon: Horizon, settings: Optimizer | None = None, by_gradient_alone: bool = False
    ) -> None:
        discrete = horizon.discrete
        self.horizon, self.space = horizon, control_space(horizon)
        self.settings = settings or discrete.problem.optimizer
        name, transports = self.settings.gradient, discrete.system.transports
        if name == "auto":
            name = "od" if transports.od_is_exact else "do"
        self.gradient, self.preconditioner = name, "none"
        self.functional = functional_for(horizon, name)
        self.is_exact = name == "do" or (name == "od" and transports.od_is_exact)
        self._shape = horizon.steps, discrete.unknowns.size
        self.reference, self._default_cost = math.inf, 0.0
        self._by_gradient_alone = by_gradient_alone
        self.warm_start: WarmStart | None = None
        self.aim: Callable[[Goal], Goal] = lambda goal: goal

    def learn_from(self, other: "Search") -> None:
        """One whose control has the same shape."""
        self.warm_start = other.warm_start
        if other.horizon.discrete is self.horizon.discrete:
            self.reference, self._default_cost = other.reference, other._default_cost

    def stationarity(self, zeta_norm: float) -> float:
        return zeta_norm / self.reference

    def _with_true_gradient(self, control: ndarray) -> Iterate:
        return evaluate(DoFunctional(self.horizon), self.space, control)

    def _true(self, point: Iterate) -> Iterate:
        return point if self.is_exact else self._with_true_gradient(point.control)

    def _at(self, control: ndarray, tolerance: float) -> Iterate:
        return evaluate(self.functional, self.space, self.space.clip(control), tolerance)

    def _first_iterate(self, start: ndarray | None, tolerance: float) -> Iterate:
        horizon, reference = self.horizon, 0.0
        if start is not None and math.isfinite(self.reference):
            return self._at(start, tolerance)
        try:
            first = self._at(np.zeros(self._shape), tolerance)
        except SolveError:
            if start is None:
                raise
        else:
            if horizon.is_negligible(first.cost):  # no start can do better
                return first
            true, self._default_cost = self._true(first), first.cost
            reference = true.zeta_norm or self.space.norm(true.gradient)
        if start is not None:
            first = self._at(start, tolerance)
            reference = reference or self._true(first).zeta_norm
        self.reference = reference or 1.0  # without a gradient anywhere, any scale will do
        return first

    @property
    def negligible(self) -> float:
        """Without a Tikhonov term the least cost may be 0, of which no share can be reached."""
        is_free = not self.horizon.discrete.cost.omega
        return is_free * self.settings.tolerance**2 * self._default_cost

    def _goal(self) -> Goal:
        tolerance = self.settings.tolerance
        if self._by_gradient_alone or math.isinf(self.reference):
            return Goal(tolerance * self.reference)
        share = self.gap_per_tolerance * tolerance
        return self.aim(Goal(tolerance * self.reference, share, self.negligible))

    def _scaling(self) -> Scaling:
        horizon, metric = self.horizon, None
        if self.settings.preconditioner == "auto":
            movable = np.broadcast_to(np.less(self.space.lower, self.space.upper), self._shape)
            metric = metric_for(horizon, np.max(movable, axis=0))
        return Scaling(metric, horizon.discrete.cost.omega)

    def _continuation_starts(self) -> Iterator[ndarray]:
        """Continuation in the horizon: controls that are good for the first steps, and 0 later.

        An unstable wave makes the cost rugged, since it magnifies a change for as long as it runs.
        Over a short time the cost is smooth, and what is best then may end the wave for good.
        """
        horizon, is_warm = self.horizon, False
        control = self.space.clip(np.zeros(self._shape))
        tolerance, most = self.start_tolerance, self.start_iterations
        loosely = replace(self.settings, method="ncg", tolerance=tolerance, max_iterations=most)
        for steps in sorted({horizon.steps // n for n in self.horizon_divisors} - {0, 1}):
            short = Horizon(horizon.discrete, replace(horizon.window, steps=steps))
            search = Search(short, loosely)
            try:
                first = search.run(control[:steps] if is_warm else None, lambda *_: None)
            except SolveError:
                return
            control, is_warm = np.vstack([first.control, control[steps:]]), True
            yield control

    def run(self, start: ndarray | None, report: Callable[[int, Iterate], None]) -> Outcome:
        settings, scaling = self.settings, self._scaling()

        def watch(iteration: int, iterate: Iterate) -> None:
            if not is_plain(settings):
                self.horizon.error.fit(iterate.cost)
            report(iteration, iterate)

        is_warm = start is not None and self.warm_start and scaling.resume(self.warm_start)
        # One that carries on from another has no first row that must be exact.
        is_inexact = bool(is_warm) and settings.stopping != "paper"
        found = minimize(
            self._first_iterate(start, BestSoFar.tolerance * is_inexact),
            settings,
            self._goal() if is_warm else replace(self._goal(), tail=None),
            watch,
            scaling=scaling,
            other_starts=self._continuation_starts,
        )
        self.warm_start = scaling.warm_start
        self.preconditioner = "metric" if scaling.weight else "none"
        if self.is_exact:
            return found
        true, status = self._with_true_gradient(found.control), found.status
        # What a wrong gradient takes for the end, or for a dead end, need be neither.
        if status != Status.MAX_ITERATIONS:
            by_paper = settings.stopping == "paper" and PaperRule().is_met(true)
            without_history = OptimalityGap(Scaling(None, scaling.tikhonov))
            is_reached = by_paper or self._goal().is_met(true, without_history)
            status = Status.CONVERGED if is_reached else Status.INEXACT_GRADIENT
        return replace(found, status=status, zeta_norm=true.zeta_norm, remaining_decrease=None)
