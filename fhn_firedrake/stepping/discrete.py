"""A control problem as arrays and operators. Building it checks all of its data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..errors import InputError, TooCoarse
from ..linear.anderson import FULL
from ..objective.weights import Weights
from ..problem import checks
from ..problem.definition import ControlProblem, Misfit
from ..problem.time import SCHEMES
from ..system.operators import Operators
from ..unknowns.actuation import Actuation, FieldControl
from ..unknowns.actuators import Actuators
from .dynamics import Dynamics
from .trajectory import Streamed


@dataclass
class Work:
    state_solves: int = 0
    adjoint_solves: int = 0
    hessian_actions: int = 0
    newton_steps: int = 0


class Discrete:
    def __init__(
        self, problem: ControlProblem, window: int | None = None, like: "Discrete | None" = None
    ) -> None:
        """Data that depend on time are kept for `window` steps, by default for all. One that is
        `like` it lends its operators, if it has the very same model."""
        checks.instance_of("the problem", problem, ControlProblem)
        self.problem, self.time = problem, problem.time
        self.objective, self.settings = problem.objective, problem.optimizer
        self.work = Work()
        self.accuracy = FULL  # of the solves that are not rough; it may change before the first
        if problem._origin and problem._origin.refusal:
            raise InputError(problem._origin.refusal)
        side_names = problem._origin and problem._origin.side_names
        self.operators: Operators = (
            like.operators.on_grid(problem.time)
            if like and like.problem.model is problem.model
            else Operators(problem.model, problem.time, side_names)
        )
        if len(self.operators.species) == 1:
            problem._check_one_species()
        self.space, self.scheme = self.operators.space, SCHEMES[self.time.scheme]
        remembered = 0 if self.time.snapshots else window or self.time.steps
        self.actuation: Actuation = (
            Actuators(problem, self.operators)
            if problem.actuators
            else FieldControl(problem.bounds, self.space, self.time)
        )
        self.dynamics = Dynamics(
            problem.model,
            self.operators,
            self.actuation,
            self.time,
            self.settings.petsc,
            remembered,
        )
        self.solvers = self.dynamics.solvers

        absent = Misfit(weight_y=0, weight_z=0)
        self.tracking = self.objective.tracking or absent
        self.terminal = self.objective.terminal or absent
        times, kept = self.dynamics.stage_times, remembered * self.scheme.stages
        self.tracking_weights = Weights(
            "tracking", (self.tracking.weight_y, self.tracking.weight_z), self.space, times, kept
        )
        self.terminal_weights = Weights(
            "terminal", (self.terminal.weight_y, self.terminal.weight_z), self.space, times[-1:]
        )
        largest = self.tracking_weights.largest + self.terminal_weights.largest
        if not largest[: len(self.operators.species)].any():
            raise TooCoarse("there is no misfit: its weights are 0 on the whole mesh")
        project = self.dynamics.project_pair
        self.given_target = project("tracking", self.tracking.targets, times, kept)
        self._given_final_target = project("terminal", self.terminal.targets, [self.time.end])
        self.natural_steps = round((self.tracking.natural_until or 0) / self.time.step)

    def natural_records(self, first: int, last: int, start: ndarray) -> Iterator[ndarray]:
        """The uncontrolled steps after `first`, from the pair `start`."""
        sweep = Streamed(self.space, last - first)
        self.start_natural(sweep, first, start)
        return sweep.forward()

    def start_natural(self, sweep: Streamed, first: int, start: ndarray) -> None:
        dynamics = self.dynamics

        def advance(i: int, previous: ndarray, record: ndarray, change: float) -> None:
            dynamics.step(first + i, previous, record, None, self.accuracy)

        sweep.start(dynamics.as_record(start), advance)

    def natural_state(self, first: int, last: int, start: ndarray) -> ndarray:
        for record in self.natural_records(first, last, start):
            start = record[-1]
        return start

    @cached_property
    def later_target(self) -> ndarray | float:
        """What is tracked after the natural steps."""
        if self.tracking.then == "zero":
            return 0.0
        return self.natural_state(0, self.natural_steps, self.dynamics.initial)

    @cached_property
    def final_target(self) -> ndarray:
        if self.terminal.natural_at is None:
            return self._given_final_target(self.time.end)
        last = round(self.terminal.natural_at / self.time.step)
        return self.natural_state(0, last, self.dynamics.initial)

    def zero_control(self) -> ndarray:
        return np.zeros((self.time.steps, self.actuation.size))
