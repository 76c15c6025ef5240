"""Solves the state alone."""

import time
from typing import Any

from ..errors import InputError
from ..optimizers.minimize import Status
from ..problem import checks
from ..problem.definition import SPECIES, Model
from ..stepping.discrete import Discrete
from ..stepping.dynamics import Dynamics
from ..stepping.horizon import Horizon
from ..stepping.operators import Operators
from .controls import control_rows
from .solution import Solution, solution_at


def _shapes_operators(model: Model) -> tuple:
    numbers = model.c1, model.c2, model.c3, model.epsilon, model.d_y, model.d_z
    return *numbers, id(model.velocity), *map(model.dirichlet_sides, SPECIES)


def plant_dynamics(discrete: Discrete, plant: Model | None) -> Dynamics:
    """The real system, which keeps the model's factorisations where it can."""
    model, operators = discrete.problem.model, discrete.operators
    if plant is None:
        return discrete.dynamics
    checks.instance_of("the plant", plant, Model)
    if plant.mesh is not model.mesh:
        raise InputError("the plant must be on the model's mesh")
    if _shapes_operators(plant) != _shapes_operators(model):
        operators = Operators(plant, discrete.time, operators.petsc_options, operators.side_names)
    return Dynamics(plant, operators, remembered_steps=0)


class Simulation:
    def __init__(
        self, discrete: Discrete, started: float, control: Any, plant: Model | None
    ) -> None:
        self._started = started
        self._horizon = Horizon(discrete, dynamics=plant_dynamics(discrete, plant))
        self.operators, self._has_plant = self._horizon.dynamics.operators, plant is not None
        if control is None:
            self._control = discrete.zero_control()
        else:
            self._control = control_rows("the control", control, discrete)

    def run(self) -> Solution:
        ready = time.perf_counter()
        solution = solution_at(self._horizon, self._control, Status.SIMULATED)
        solution.summary |= {
            "plant": self._has_plant,
            "newton_steps": self._horizon.discrete.work.newton_steps,
            "seconds": {
                "setup": ready - self._started,
                "total": time.perf_counter() - self._started,
            },
        }
        return solution
