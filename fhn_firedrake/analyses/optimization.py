"""Finds the optimal control."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict

import numpy as np
from numpy import ndarray

from ..adaptivity.runs import Run, observed
from ..aliases import Table
from ..fem.histories import Histories
from ..functionals.do import DoFunctional
from ..optimizers.inexact import BestSoFar
from ..optimizers.iterate import Iterate
from ..optimizers.minimize import Outcome, Status
from ..problem.settings import Optimizer
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .search import Search
from .solution import Solution, solution_of, without_control

Runs = tuple[Run, Run | None]  # with the control, and without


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
        self.work = discrete.work
        self._started = self._run_from = started

    def be_part_of(self, job: "Job") -> None:
        """Goes on from its control, with its history, its counts and its clock."""
        self.control, self.history, self._started = job.control, job.history, job._started
        self.work = self.discrete.work = job.work

    def resume(self, control: ndarray, history: list[Table], work: dict[str, int]) -> None:
        self.control, self.history = control, history
        vars(self.work).update(work)
        self._started -= history[-1]["seconds"]

    @abstractmethod
    def run(self, callback: Callable[[Progress], object]) -> Status: ...

    @abstractmethod
    def solution(self, status: Status, runs: Runs | None = None) -> Solution:
        """At `control`, once the history has a row. The `runs` may come from a finer resolution."""

    def _row(self, iteration: int, cost: float, stationarity: float, step: float) -> Progress:
        work = self.work
        return Progress(
            iteration=iteration,
            cost=cost,
            stationarity=stationarity,
            step=step,
            state_solves=work.state_solves,
            adjoint_solves=work.adjoint_solves,
            seconds=time.perf_counter() - self._started,
        )

    def _with_work(self, solution: Solution, work: Table, stopped: float) -> Solution:
        """What it took to make the solution, since it `stopped`, is not counted as the
        optimiser's."""
        solution.history = self.history
        seconds = {"setup": self._run_from - self._started, "optimize": stopped - self._run_from}
        solution.summary |= work | {
            "stopping": self.discrete.problem.optimizer.stopping,
            "seconds": seconds | {"total": time.perf_counter() - self._started},
        }
        return solution


class Optimization(Job):
    def __init__(
        self,
        discrete: Discrete,
        started: float,
        settings: Optimizer | None = None,
        *,
        by_gradient_alone: bool = False,
    ) -> None:
        super().__init__(discrete, started)
        self.search = Search(Horizon(discrete), settings, by_gradient_alone)
        self.outcome: Outcome | None = None
        for matrices in ("matrices", "transposed" if self.search.gradient == "do" else "od"):
            discrete.dynamics.solver(matrices)  # as a part of the set-up

    def run(self, callback: Callable[[Progress], object]) -> Status:
        self._run_from, self.outcome = time.perf_counter(), None
        earlier, lowest = max(len(self.history) - 1, 0), math.inf

        def report(iteration: int, iterate: Iterate) -> None:
            nonlocal lowest
            stationarity = self.search.stationarity(iterate.zeta_norm)
            row = self._row(earlier + iteration, iterate.cost, stationarity, iterate.step)
            # What an interruption leaves: the lowest iterate, or the latest that is as low.
            if iterate.cost <= lowest * (1 + BestSoFar.least_rise):
                self.control, lowest = iterate.control, min(iterate.cost, lowest)
            self.history[earlier + iteration :] = [row]
            callback(row)

        self.outcome = self.search.run(self.control, report)
        self.control = self.outcome.control
        stationarity = self.search.stationarity(self.outcome.zeta_norm)
        self.history[-1].update(cost=self.outcome.cost, stationarity=stationarity)
        return self.outcome.status

    def solution(self, status: Status, runs: Runs | None = None) -> Solution:
        assert self.control is not None
        search, discrete, work, stopped = (
            self.search,
            self.discrete,
            asdict(self.work),
            time.perf_counter(),
        )
        horizon, space, species = search.horizon, discrete.case_space, discrete.dynamics.species
        run = observed(horizon, self.control)
        # The adjoint and the stationarity that are saved are always the true ones.
        exact = search.functional if search.is_exact else DoFunctional(horizon)
        adjoints = np.empty((horizon.steps + 1, species.stop, space.size))
        adjoints[-1] = discrete.transfer.projected(horizon.final_derivative()[species])
        for row, adjoint in horizon.mean_adjoints(exact.adjoints()):
            adjoints[row] = discrete.transfer.projected(adjoint[species])
        if outcome := self.outcome:
            zeta_norm = outcome.zeta_norm
        else:
            zeta_norm = search.space.norm(
                search.space.zeta(self.control, horizon.gradient(exact.adjoints()))
            )
        run, without = runs or (run, without_control(horizon))
        self.history[-1]["cost"] = run.cost if runs else self.history[-1]["cost"]
        solution = solution_of(discrete, self.control, run, without, status)
        by_species = zip(solution.state, adjoints.swapaxes(0, 1), strict=False)
        solution.adjoint = Histories(space, by_species)
        solution.summary |= {
            "iterations": len(self.history) - 1,
            "stationarity": search.stationarity(zeta_norm),
            "zeta_norm": zeta_norm,
            "gradient": search.gradient,
            "remaining_decrease": outcome and outcome.remaining_decrease,
            "method": outcome and outcome.method,
            "preconditioner": outcome and search.preconditioner,
        }
        return self._with_work(solution, work, stopped)
