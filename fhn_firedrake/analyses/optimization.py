"""Finds the optimal control."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict

import numpy as np
from numpy import ndarray

from ..aliases import Table
from ..fem.histories import Histories
from ..functionals.do import DoFunctional
from ..optimizers.inexact import BestSoFar
from ..optimizers.iterate import Iterate
from ..optimizers.minimize import Outcome, Status
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .search import Search
from .solution import Solution, solution_at


class Progress(Table):
    """A row of history.csv, which prints as one line."""

    def __str__(self) -> str:
        label = "window" if "start_time" in self else "iteration"
        return (
            f"{label} {self['iteration']:>4}   cost {self['cost']:.6e}"
            f"   stationarity {self['stationarity']:.2e}   {self['seconds']:7.1f} s"
        )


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
        seconds = {"setup": self._run_from - self._started, "optimize": stopped - self._run_from}
        solution.summary |= work | {
            "stopping": self.discrete.problem.optimizer.stopping,
            "seconds": seconds | {"total": time.perf_counter() - self._started},
        }
        return solution


class Optimization(Job):
    def __init__(self, discrete: Discrete, started: float, by_gradient_alone: bool = False) -> None:
        super().__init__(discrete, started)
        self.search = Search(Horizon(discrete), by_gradient_alone=by_gradient_alone)
        self.outcome: Outcome | None = None
        self._first_row = 0
        for matrices in ("matrices", "transposed" if self.search.gradient == "do" else "od"):
            discrete.dynamics.solver(matrices)  # as a part of the set-up

    def be_part_of(self, job: Job, first_row: int) -> None:
        """Shares its history and its clock. The rows before `first_row` are of other problems."""
        self.history, self._started, self._first_row = job.history, job._started, first_row

    def run(self, callback: Callable[[Progress], object]) -> Status:
        self._run_from, self.outcome = time.perf_counter(), None
        earlier, lowest = max(len(self.history) - 1, self._first_row), math.inf

        def report(iteration: int, iterate: Iterate) -> None:
            nonlocal lowest
            stationarity = iterate.zeta_norm / self.search.reference
            row = self._row(earlier + iteration, iterate.cost, stationarity, iterate.step)
            # What an interruption leaves: the lowest iterate, or the latest that is as low.
            if iterate.cost <= lowest * (1 + BestSoFar.least_rise):
                self.control, lowest = iterate.control, min(iterate.cost, lowest)
            self.history[earlier + iteration :] = [row]
            callback(row)

        self.outcome = self.search.run(self.control, report)
        self.control = self.outcome.control
        stationarity = self.outcome.zeta_norm / self.search.reference
        self.history[-1].update(cost=self.outcome.cost, stationarity=stationarity)
        return self.outcome.status

    def solution(self, status: Status) -> Solution:
        search = self.search
        horizon, space = search.horizon, search.horizon.space
        # The adjoint and the stationarity that are saved are always the true ones.
        exact = search.functional if search.is_exact else DoFunctional(horizon)
        adjoints = np.empty((horizon.steps + 1, *self.discrete.system.shape))

        gradients: list[ndarray] = []

        def noting(sweep: Iterable[ndarray]) -> Iterator[ndarray]:
            for row, shares in zip(adjoints[-2::-1], sweep, strict=True):
                shares.sum(axis=0, out=row)
                yield shares

        def read_adjoints() -> None:
            adjoints[-1] = horizon.final_derivative()
            gradients.append(horizon.gradient(noting(exact.adjoints())))

        solution = self._solution_at(horizon, status, read_adjoints)
        assert self.control is not None
        if outcome := self.outcome:
            zeta_norm = outcome.zeta_norm
        else:
            zeta_norm = search.space.norm(search.space.zeta(self.control, gradients[0]))
        by_species = zip(solution.state, adjoints.swapaxes(0, 1), strict=False)
        solution.adjoint = Histories(space, by_species)
        solution.summary |= {
            "iterations": len(self.history) - 1,
            "stationarity": zeta_norm / search.reference,
            "zeta_norm": zeta_norm,
            "gradient": search.gradient,
            "remaining_decrease": outcome and outcome.remaining_decrease,
            "method": outcome and outcome.method,
            "preconditioner": outcome and search.preconditioner,
        }
        return solution
