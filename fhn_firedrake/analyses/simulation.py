"""Solves the state alone, for a control that the problem's bounds allow."""

import time
from numbers import Real

import numpy as np
from numpy import ndarray

from ..adaptivity.packing import packed
from ..errors import InputError
from ..fem.data import in_time
from ..formulas.arrays import evaluated
from ..optimizers.minimize import Status
from ..parallel import largest_size
from ..problem.actuators import limits_of
from ..problem.definition import ControlProblem
from ..problem.doses import HELD, DoseTable
from ..problem.fields import Field
from ..problem.model import Model
from ..problem.settings import Request
from ..stepping.discrete import Discrete
from .accuracy import add_accuracy, ladder_for
from .controls import GivenControl, control_rows, solution_amplitudes
from .solution import Solution, solution_of

_ROUNDING = 1e-6  # relative: a spreadsheet saves a dose at its bound with fewer digits
_INSTANT = 1e-9  # of the run
_ADVICE = "change the control, or widen the bound"


def _bound_around(key: str, bound: Field, times: ndarray, discrete: Discrete) -> ndarray:
    """Just before the times, at them and just after, since it may jump where the doses do."""
    instant = _INSTANT * discrete.time.end
    around = np.maximum(times + [[-instant], [0], [instant]], instant).ravel()
    if isinstance(bound, str):
        return evaluated(key, bound, {"t": around}).reshape(3, -1)
    around = np.minimum(around, discrete.time.end)
    return in_time(key, bound, discrete.case_space, around.tolist()).reshape(3, -1)


def _check_doses(table: DoseTable, discrete: Discrete) -> None:
    problem, (times, rows) = discrete.problem, table.stated(discrete.time)
    default = problem.bounds.lower, problem.bounds.upper
    for (name, actuator), doses in zip(problem.actuators.items(), rows.T, strict=True):
        slack = _ROUNDING * np.abs(doses) + 10 * _INSTANT * np.abs(doses).max(initial=0)
        for sign, (key, bound) in zip((-1, 1), limits_of(name, actuator, default), strict=True):
            limits = (sign * _bound_around(key, bound, times, discrete)).max(axis=0)
            if (is_outside := sign * doses - slack > limits).any():
                first = np.where(is_outside, times, np.inf).argmin()
                raise InputError(
                    f"{table.name} gives {name!r} {doses[first]:.7g} at t = {times[first]:g}, where"
                    f" {key} is {sign * limits[first] + 0:.7g}; {_ADVICE}"
                )


def _check_field(key: str, solution: Solution, discrete: Discrete) -> None:
    """Against the bounds that are numbers, and so mean the same on the run's own mesh."""
    bounds = discrete.problem.bounds
    for sign, end, extreme in ((-1, "lower", "min"), (1, "upper", "max")):
        bound, value = getattr(bounds, end), solution.summary["control"][extreme]
        is_outside = isinstance(bound, Real) and sign * (value - bound) > _ROUNDING * abs(value)
        if is_outside and (value or bounds.region is None):
            raise InputError(f"{key} reaches {value:.7g}, and control.{end} is {bound}; {_ADVICE}")


def _check_admissible(key: str, given: GivenControl, discrete: Discrete) -> None:
    """Of a table or a run: nothing says whether that or the bounds hold. What a program states in
    numbers or formulas is its own choice, and a start is only a guess, which is clipped."""
    if isinstance(given, DoseTable):
        _check_doses(given, discrete)
    elif isinstance(given, Solution) and discrete.problem.actuators:
        times, rows = np.array(given.times[1:]), solution_amplitudes(key, given, discrete)
        _check_doses(DoseTable(key, times, rows, HELD), discrete)
    elif isinstance(given, Solution) and not given.actuators:
        _check_field(key, given, discrete)


class Simulation:
    def __init__(
        self,
        problem: ControlProblem,
        started: float,
        control: GivenControl,
        plant: Model | None,
        request: Request,
    ) -> None:
        self._started, self._request = started, request
        self.ladder = ladder_for(problem, plant, started, request, is_reversed=False)
        self._first = discrete = self.ladder.first()
        self.discrete = discrete.with_plant(plant)
        if control is None:
            self._control = discrete.zero_control()
        else:
            self._control = control_rows("the control", control, discrete)
            _check_admissible("the control", control, discrete)
        self.notes = []
        if isinstance(control, Solution) and discrete.time.outlasts(control.times[-1]):
            self.notes.append(f"the control ends at t = {control.times[-1]:g}, and is 0 after that")

    def repeats(self, saved: Solution) -> bool:
        """Whether a run of this case had the same control and plant. Its cost would not tell, since
        that goes with the accuracy."""
        comm, rows = self.discrete.space.comm, control_rows("the saved control", saved, self._first)
        gap, size = (largest_size(comm, each) for each in (rows - self._control, self._control))
        has_plant = self.ladder.plant is not None
        return gap <= _ROUNDING * size and saved.summary.get("plant", False) == has_plant

    def run(self) -> Solution:
        ready, ladder, control = time.perf_counter(), self.ladder, self._control
        level, uncontrolled = ladder.with_and_without(self._first, control)
        discrete = level.discrete.with_plant(ladder.plant)
        work = {"plant": ladder.plant is not None, "newton_steps": level.newton_steps}
        without = uncontrolled.run if uncontrolled else None
        solution = solution_of(discrete, control, level.run, without, Status.SIMULATED)
        solution.summary["notes"] += self.notes
        solution._resolution = packed(level.discrete)
        add_accuracy(solution, ladder, self._request, level, uncontrolled)
        seconds = {"setup": ready - self._started, "total": time.perf_counter() - self._started}
        solution.summary |= work | {"seconds": seconds}
        return solution
