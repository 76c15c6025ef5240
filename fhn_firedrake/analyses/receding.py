"""Model predictive control."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np
from numpy import ndarray

from ..adaptivity.runs import observed
from ..aliases import Table
from ..optimizers.minimize import Status
from ..parallel import anywhere
from ..problem.definition import ControlProblem
from ..problem.model import Model
from ..problem.settings import Request, Windows
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon, Window
from .accuracy import Held, OnRow, ladder_for
from .optimization import Job, Progress, Runs
from .search import Search
from .solution import Solution, solution_of, without_control


def window_lengths(windows: Windows, steps: int) -> list[int]:
    return [min(windows.horizon, steps - first) for first in range(0, steps, windows.apply)]


def windows_to_keep(history: list[Table], windows: Windows, problem: ControlProblem) -> list[Table]:
    """On resuming. It goes back to the first window that reached the iteration limit, if the limit
    is now higher, or if there is nothing else left to do. The later ones rest on it."""
    is_complete = len(history) * windows.apply >= problem.time.steps
    for index, row in enumerate(history):
        was_cut = row["status"] == Status.MAX_ITERATIONS
        if was_cut and (is_complete or row["window_iterations"] < problem.optimizer.max_iterations):
            return history[:index]
    return history


class RecedingHorizon(Job):
    """Plans on the model from the plant's state, and applies the plan's first steps to the plant.

    `control` holds what has been applied, and after it the rest of the last plan, which is the
    next window's start. A terminal misfit applies at the end of every window.
    """

    def __init__(
        self, discrete: Discrete, started: float, windows: Windows, plant: Model | None
    ) -> None:
        super().__init__(discrete, started)
        self._windows, self._plant = windows, discrete.with_plant(plant)
        self.control = discrete.zero_control()

    def _apply(self, first: int, last: int, state: ndarray) -> ndarray:
        assert self.control is not None
        record = self._plant.dynamics.as_record(state)
        steps = self.discrete.steps
        for n in range(steps.before(first) + 1, steps.before(last) + 1):
            previous, record = record, record.copy()
            self._plant.dynamics.step(n, previous, record, self.control[steps.intervals[n - 1]])
        return record[-1]

    def _seen(self, state: ndarray) -> ndarray:
        """The model's species of the plant's state."""
        seen, species = np.zeros(self.discrete.system.shape), len(self.discrete.system.species)
        seen[:species] = state[:species]
        return seen

    def run(self, callback: Callable[[Progress], object]) -> Status:
        self._run_from = time.perf_counter()
        discrete, control, total = self.discrete, self.control, self.discrete.time.steps
        assert control is not None
        comm = discrete.space.comm
        state, natural = self._plant.system.initial, discrete.system.initial
        for index, first in enumerate(range(0, total, self._windows.apply)):
            if index == len(self.history):
                steps = min(self._windows.horizon, total - first)
                plan = control[first : first + steps]
                search = Search(Horizon(discrete, Window(first, steps, self._seen(state), natural)))
                outcome = search.run(plan if anywhere(comm, plan.any()) else None, lambda *_: None)
                plan[:] = outcome.control
                row = self._row(index, outcome.cost, search.stationarity(outcome.zeta_norm), 0.0)
                row["start_time"] = first * discrete.time.step
                row.update(window_iterations=outcome.iterations, status=str(outcome.status))
                self.history.append(row)
                callback(row)
            last = min(first + self._windows.apply, total)
            state = self._apply(first, last, state)
            if last < discrete.natural.intervals:
                natural = discrete.natural.state_after(first, last, natural)
        statuses = (Status(row["status"]) for row in self.history)
        return next((each for each in statuses if each != Status.CONVERGED), Status.CONVERGED)

    def solution(self, status: Status, runs: Runs | None = None) -> Solution:
        assert self.control is not None
        work, stopped = asdict(self.work), time.perf_counter()
        horizon = Horizon(self._plant, is_reversed=False)
        run, without = runs or (observed(horizon, self.control), without_control(horizon))
        solution = solution_of(self._plant, self.control, run, without, status)
        solution.summary |= {
            "plant": self._plant is not self.discrete,
            "windows": len(self.history),
            "iterations": sum(row["window_iterations"] for row in self.history),
            "stationarity": max(row["stationarity"] for row in self.history),
        }
        return self._with_work(solution, work, stopped)


class Mpc(Held):
    """If the control that was applied needs a finer resolution, all windows are planned again."""

    def __init__(
        self,
        problem: ControlProblem,
        started: float,
        windows: Windows,
        plant: Model | None,
        request: Request,
    ) -> None:
        ladder = ladder_for(problem, plant, started, request, is_reversed=True)
        super().__init__(replace(ladder, window=windows.horizon), started, request)
        self.discrete.with_plant(plant)  # which checks it
        self.windows, self.control = windows, self.discrete.zero_control()

    def resume(self, control: ndarray, history: list[Table], work: dict[str, int]) -> None:
        super().resume(control, history, work)
        self.history = windows_to_keep(history, self.windows, self.ladder.problem)

    def _settle(self, callback: OnRow) -> Status:
        ladder, discrete, runs = self.ladder, self.discrete, self.runs_in_a_job
        if not (ladder.is_named or self._has_resolution):
            level = ladder.without_control(discrete, aim=self.aim, runs=runs)
            discrete = level.discrete if level else discrete
        while True:
            status = self._run_inner(
                RecedingHorizon(discrete, self._started, self.windows, ladder.plant), callback
            )
            assert self.control is not None
            self._level = level = ladder.climb(discrete, self.control, self.aim, runs=runs)
            if level.discrete is discrete:
                return status
            discrete, self.history = level.discrete, []
