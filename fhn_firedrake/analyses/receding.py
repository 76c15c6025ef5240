"""Model predictive control."""

import time
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ..aliases import Table
from ..optimizers.minimize import Status
from ..parallel import anywhere
from ..problem.definition import ControlProblem
from ..problem.model import Model
from ..problem.settings import Windows
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon, Window
from .optimization import Job, Progress
from .search import Search
from .solution import Solution


class RecedingHorizon(Job):
    """Plans on the model from the plant's state, and applies the plan's first steps to the plant.

    `control` holds what has been applied, and after it the rest of the last plan, which is the
    next window's start. A terminal misfit applies at the end of every window.
    """

    def __init__(
        self, problem: ControlProblem, started: float, windows: Windows, plant: Model | None
    ) -> None:
        super().__init__(discrete := Discrete(problem, windows.horizon), started)
        self._windows = windows
        self._plant = discrete.with_plant(plant)
        self.control, total = discrete.zero_control(), discrete.time.steps
        starts = range(0, total, windows.apply)
        self.window_lengths = [min(windows.horizon, total - first) for first in starts]

    def resume(self, control: ndarray, history: list[Table], work: dict[str, int]) -> None:
        """Goes back to the first window that reached the iteration limit, if the limit is now
        higher, or if there is nothing else left to do. The later ones rest on it."""
        super().resume(control, history, work)
        limit = self.discrete.problem.optimizer.max_iterations
        is_complete = len(history) * self._windows.apply >= self.discrete.time.steps
        for index, row in enumerate(history):
            was_cut = row["status"] == Status.MAX_ITERATIONS
            if was_cut and (is_complete or row["window_iterations"] < limit):
                self.history = history[:index]
                break

    def _apply(self, first: int, last: int, state: ndarray) -> ndarray:
        assert self.control is not None
        record = self._plant.dynamics.as_record(state)
        for n in range(first + 1, last + 1):
            previous, record = record, record.copy()
            self._plant.dynamics.step(n, previous, record, self.control[n - 1])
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
                steps = self.window_lengths[index]
                plan = control[first : first + steps]
                search = Search(Horizon(discrete, Window(first, steps, self._seen(state), natural)))
                outcome = search.run(plan if anywhere(comm, plan.any()) else None, lambda *_: None)
                plan[:] = outcome.control
                row = self._row(index, outcome.cost, outcome.zeta_norm / search.reference, 0.0)
                row["start_time"] = first * discrete.time.step
                row.update(window_iterations=outcome.iterations, status=str(outcome.status))
                self.history.append(row)
                callback(row)
            last = min(first + self._windows.apply, total)
            state = self._apply(first, last, state)
            if last < discrete.natural.steps:
                natural = discrete.natural.state_after(first, last, natural)
        statuses = (Status(row["status"]) for row in self.history)
        return next((each for each in statuses if each != Status.CONVERGED), Status.CONVERGED)

    def solution(self, status: Status) -> Solution:
        solution = self._solution_at(Horizon(self._plant), status)
        solution.summary |= {
            "plant": self._plant is not self.discrete,
            "windows": len(self.history),
            "iterations": sum(row["window_iterations"] for row in self.history),
            "stationarity": max(row["stationarity"] for row in self.history),
        }
        return solution
