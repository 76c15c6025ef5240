"""Finds the optimal control."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np
from numpy import ndarray

from ..aliases import Table
from ..errors import SolveError
from ..functionals.do import DoFunctional
from ..functionals.od import OdFunctional
from ..functionals.smooth import with_tikhonov
from ..optimizers.iterate import Iterate, evaluate
from ..optimizers.minimize import Status, meets_papers_gradient_rule, minimize
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .solution import Solution, as_functions, control_space, solution_at


class Progress(Table):
    """A row of history.csv, which prints as one line."""

    def __str__(self) -> str:
        label = "window" if "start_time" in self else "iteration"
        return (
            f"{label} {self['iteration']:>4}   cost {self['cost']:.6e}"
            f"   stationarity {self['stationarity']:.2e}   {self['seconds']:7.1f} s"
        )


@dataclass(frozen=True)
class Outcome:
    status: Status
    control: ndarray
    cost: float
    zeta_norm: float
    stationarity: float
    iterations: int


def chosen_gradient(discrete: Discrete) -> str:
    name = discrete.settings.gradient
    if name == "auto":
        return "od" if discrete.operators.od_is_exact else "do"
    return name


def functional_for(horizon: Horizon, gradient: str) -> OdFunctional | DoFunctional:
    if gradient == "do":
        return DoFunctional(horizon)
    return OdFunctional(horizon, same_index=gradient == "od-same-index")


class Search:
    """One minimisation over a horizon.

    Stationarity is ||zeta|| over its value at the default start, the admissible control nearest
    to 0. So it means the same from any start, and a good start saves work. Where that value is 0,
    the norm of the gradient there stands in, and failing that ||zeta|| at the start.
    """

    def __init__(self, horizon: Horizon) -> None:
        discrete = horizon.discrete
        self.horizon, self.space = horizon, control_space(horizon)
        self._settings, self.gradient = discrete.settings, chosen_gradient(discrete)
        self.functional = functional_for(horizon, self.gradient)
        self.is_exact = self.gradient == "do" or (
            self.gradient == "od" and discrete.operators.od_is_exact
        )
        self.reference = math.inf

    def _with_true_gradient(self, point: Iterate) -> Iterate:
        if self.is_exact:
            return point
        return evaluate(DoFunctional(self.horizon), self.space, point.control, rough=False)

    def _at(self, control: ndarray) -> Iterate:
        return evaluate(self.functional, self.space, self.space.clip(control), rough=False)

    def _first_iterate(self, start: ndarray | None) -> Iterate:
        horizon, reference = self.horizon, 0.0
        try:
            first = self._at(np.zeros((horizon.steps, horizon.actuation.size)))
        except SolveError:
            if start is None:
                raise
        else:
            if horizon.is_negligible(first.cost):  # no start can do better
                return first
            true = self._with_true_gradient(first)
            reference = true.zeta_norm or self.space.norm(true.gradient)
        if start is not None:
            first = self._at(start)
            reference = reference or self._with_true_gradient(first).zeta_norm
        self.reference = reference or 1.0  # without a gradient anywhere, any scale will do
        return first

    def run(self, start: ndarray | None, report: Callable[[int, Iterate], None]) -> Outcome:
        settings, iterations = self._settings, 0

        def count(iteration: int, iterate: Iterate) -> None:
            nonlocal iterations
            iterations = iteration
            report(iteration, iterate)

        status, last = minimize(
            self.functional,
            self._first_iterate(start),
            settings,
            settings.tolerance * self.reference,
            count,
        )
        true = self._with_true_gradient(last)
        stationarity = true.zeta_norm / self.reference
        # What a wrong gradient takes for the end, or for a dead end, need be neither.
        if not self.is_exact and status != Status.MAX_ITERATIONS:
            by_paper = settings.stopping == "paper" and meets_papers_gradient_rule(true)
            is_reached = by_paper or stationarity <= settings.tolerance
            status = Status.CONVERGED if is_reached else Status.INEXACT_GRADIENT
        return Outcome(status, last.control, last.cost, true.zeta_norm, stationarity, iterations)


class Job(ABC):
    """Long work that can be stopped after any row of its history, saved, and taken up again."""

    def __init__(self, discrete: Discrete, started: float) -> None:
        """`started` is the perf_counter reading at which the set-up began."""
        self.discrete = discrete
        self.control: ndarray | None = None
        self.history: list[Table] = []
        self._started = self._run_from = started

    def resume(self, control: ndarray, history: list[Table], work: dict[str, int]) -> None:
        self.control, self.history = control, history
        vars(self.discrete.work).update(work)
        self._started -= history[-1]["seconds"]

    @abstractmethod
    def run(self, callback: Callable[[Progress], object]) -> Status: ...

    @abstractmethod
    def solution(self, status: Status) -> Solution:
        """At `control`, once the history has a row."""

    def _row(self, iteration: int, cost: float, stationarity: float, step: float) -> Progress:
        work = self.discrete.work
        return Progress(
            iteration=iteration,
            cost=cost,
            stationarity=stationarity,
            step=step,
            state_solves=work.state_solves,
            adjoint_solves=work.adjoint_solves,
            seconds=time.perf_counter() - self._started,
        )

    def _solution_at(
        self, horizon: Horizon, status: Status, meanwhile: Callable[[], object] = lambda: None
    ) -> Solution:
        """The work that this takes is not counted as the optimiser's."""
        assert self.control is not None
        work, stopped = asdict(self.discrete.work), time.perf_counter()
        solution = solution_at(horizon, self.control, status, meanwhile)
        solution.history = self.history
        solution.summary |= work | {
            "stopping": self.discrete.settings.stopping,
            "seconds": {
                "setup": self._run_from - self._started,
                "optimize": stopped - self._run_from,
                "total": time.perf_counter() - self._started,
            },
        }
        return solution


class Optimization(Job):
    def __init__(self, discrete: Discrete, started: float, start: ndarray | None = None) -> None:
        super().__init__(discrete, started)
        self.control = start
        self._search = Search(Horizon(discrete))
        self._outcome: Outcome | None = None
        solvers = discrete.solvers
        _ = solvers.state, solvers.transposed if self._search.gradient == "do" else solvers.od

    def run(self, callback: Callable[[Progress], object]) -> Status:
        self._run_from = time.perf_counter()
        earlier, lowest = max(len(self.history) - 1, 0), math.inf

        def report(iteration: int, iterate: Iterate) -> None:
            nonlocal lowest
            stationarity = iterate.zeta_norm / self._search.reference
            row = self._row(earlier + iteration, iterate.cost, stationarity, iterate.step)
            # What an interruption leaves: the lowest iterate, or the latest that is as low.
            if iterate.cost <= lowest * (1 + 1e-8):
                self.control, lowest = iterate.control, min(iterate.cost, lowest)
            self.history[earlier + iteration :] = [row]
            callback(row)

        self._outcome = self._search.run(self.control, report)
        self.control = self._outcome.control
        self.history[-1].update(cost=self._outcome.cost, stationarity=self._outcome.stationarity)
        return self._outcome.status

    def solution(self, status: Status) -> Solution:
        search = self._search
        horizon, space = search.horizon, search.horizon.space
        # The adjoint and the stationarity that are saved are always the true ones.
        exact = search.functional if search.is_exact else DoFunctional(horizon)
        adjoints = np.empty((horizon.steps + 1, 2, space.size))

        def read_adjoints() -> None:
            adjoints[-1] = horizon.terminal_source(horizon.final_difference)
            for row, pair in zip(adjoints[-2::-1], exact.adjoints(), strict=True):
                row[:] = pair

        solution = self._solution_at(horizon, status, read_adjoints)
        assert self.control is not None
        if self._outcome:
            zeta_norm = self._outcome.zeta_norm
        else:
            gradient = with_tikhonov(horizon, adjoints[-2::-1, 0], self.control)
            zeta_norm = search.space.norm(search.space.zeta(self.control, gradient))
        solution.p = as_functions(space, "p", adjoints[:, 0])
        solution.q = as_functions(space, "q", adjoints[:, 1])
        solution.summary |= {
            "iterations": len(self.history) - 1,
            "stationarity": zeta_norm / search.reference,
            "zeta_norm": zeta_norm,
            "gradient": search.gradient,
        }
        return solution
