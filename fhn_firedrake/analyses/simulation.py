"""Solves the state alone."""

import time

from ..errors import InputError
from ..optimizers.minimize import Status
from ..problem import checks
from ..problem.model import Model
from ..stepping.discrete import Discrete
from ..stepping.dynamics import Dynamics
from ..stepping.horizon import Horizon
from ..system.operators import Operators, share_operators
from .admissibility import check_admissible
from .controls import GivenControl, control_rows
from .solution import Solution, solution_at


def plant_dynamics(discrete: Discrete, plant: Model | None) -> Dynamics:
    """The real system, which keeps the model's factorisations where it can."""
    model, operators = discrete.problem.model, discrete.operators
    if plant is None:
        return discrete.dynamics
    checks.instance_of("the plant", plant, Model)
    if plant.mesh is not model.mesh:
        raise InputError("the plant must be on the model's mesh")
    actuation, grid, options = discrete.actuation, discrete.time, discrete.settings.petsc
    if share_operators(plant, model):
        return Dynamics(plant, operators, actuation, grid, options, solvers=discrete.solvers)
    own = Operators(plant, grid, operators.side_names)
    return Dynamics(plant, own, actuation.under(own), grid, options)


class Simulation:
    def __init__(
        self, discrete: Discrete, started: float, control: GivenControl, plant: Model | None
    ) -> None:
        self._started = started
        self._horizon = Horizon(discrete, dynamics=plant_dynamics(discrete, plant))
        self.dynamics, self._has_plant = self._horizon.dynamics, plant is not None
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
        solution = solution_at(self._horizon, self._control, Status.SIMULATED)
        solution.summary["notes"] += self.notes
        solution.summary |= {
            "plant": self._has_plant,
            "newton_steps": self._horizon.work.newton_steps,
            "seconds": {
                "setup": ready - self._started,
                "total": time.perf_counter() - self._started,
            },
        }
        return solution
