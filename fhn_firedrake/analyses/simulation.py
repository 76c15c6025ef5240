"""Solves the state alone."""

import time

from ..optimizers.minimize import Status
from ..problem.model import Model
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .admissibility import check_admissible
from .controls import GivenControl, control_rows
from .solution import Solution, solution_at


class Simulation:
    def __init__(
        self, discrete: Discrete, started: float, control: GivenControl, plant: Model | None
    ) -> None:
        self._started = started
        self.discrete, self._has_plant = discrete.with_plant(plant), plant is not None
        if control is None:
            self._control = discrete.zero_control()
        else:
            self._control = control_rows("the control", control, discrete)
            check_admissible("the control", control, discrete)
        self.notes = []
        if isinstance(control, Solution) and control.times[-1] < discrete.time.end * (1 - 1e-9):
            self.notes.append(f"the control ends at t = {control.times[-1]:g}, and is 0 after that")

    def run(self) -> Solution:
        ready = time.perf_counter()
        solution = solution_at(Horizon(self.discrete), self._control, Status.SIMULATED)
        solution.summary["notes"] += self.notes
        seconds = {"setup": ready - self._started, "total": time.perf_counter() - self._started}
        work = {"newton_steps": self.discrete.work.newton_steps, "seconds": seconds}
        solution.summary |= {"plant": self._has_plant} | work
        return solution
