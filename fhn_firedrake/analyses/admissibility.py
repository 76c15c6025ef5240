"""Refuses to replay a control that the problem's bounds forbid: nothing says which of them holds.

A start needs no such check, since it is only a guess, which the optimiser clips.
"""

from numbers import Real

import numpy as np
from numpy import ndarray

from ..errors import InputError
from ..fem.data import in_time
from ..formulas.evaluation import evaluated
from ..problem.actuators import limits_of
from ..problem.doses import HELD, DoseTable
from ..problem.fields import Field
from ..stepping.discrete import Discrete
from .amplitudes import solution_amplitudes
from .controls import GivenControl
from .solution import Solution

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
    return in_time(key, bound, discrete.space, around.tolist()).reshape(3, -1)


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


def check_admissible(key: str, given: GivenControl, discrete: Discrete) -> None:
    """Of a table or a run. What a program states in numbers or formulas is its own choice."""
    if isinstance(given, DoseTable):
        _check_doses(given, discrete)
    elif isinstance(given, Solution) and discrete.problem.actuators:
        times, rows = np.array(given.times[1:]), solution_amplitudes(key, given, discrete)
        _check_doses(DoseTable(key, times, rows, HELD), discrete)
    elif isinstance(given, Solution) and not given.actuators:
        _check_field(key, given, discrete)
