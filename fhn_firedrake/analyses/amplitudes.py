"""Brings the actuators' amplitudes, however they are given, to a problem's time grid."""

from collections.abc import Mapping
from numbers import Real

import firedrake as fd
import numpy as np
from numpy import ndarray

from ..errors import InputError, suggestion
from ..fem.data import in_time
from ..problem.actuators import as_heading, check_course
from ..problem.checks import builtin
from ..problem.doses import DoseTable
from ..problem.fields import Field, bound
from ..stepping.discrete import Discrete
from .solution import Solution


def solution_amplitudes(key: str, solution: Solution, discrete: Discrete) -> ndarray:
    """In the solution's own steps. An actuator that only one of the two has must be off."""
    if not solution.actuators:
        if solution.summary["control"]["nonzero_fraction"]:
            raise InputError(f"{key} is a field, and the problem has actuators")
        return np.zeros((len(solution.times) - 1, discrete.unknowns.size))
    columns = {as_heading(name): i for i, name in enumerate(discrete.problem.actuators)}
    rows = np.zeros((len(solution.times) - 1, len(columns)))
    for name, doses in solution.actuators.items():
        if as_heading(name) in columns:
            rows[:, columns[as_heading(name)]] = _course(f"{key}'s {name}", doses, solution.times)
        elif np.any(doses):
            raise InputError(f"{key} uses the actuator {name!r}, which the problem does not have")
    return rows


def _course(key: str, values: Field, times: list[float]) -> ndarray:
    """From a number for each step, or for each time with t = 0."""
    values, steps = builtin(values), len(times) - 1
    if len(values) not in (steps, steps + 1):
        raise InputError(f"{key} has {len(values)} items, and there are {steps} time steps")
    if not (all(isinstance(value, Real) for value in values) and np.isfinite(values).all()):
        raise InputError(f"{key} must hold finite numbers")
    return np.array(values[-steps:], dtype=float)


def _column(key: str, given: Field, discrete: Discrete) -> ndarray:
    given = bound(builtin(given), discrete.problem.model.scope)
    if isinstance(given, list | tuple):
        return _course(key, given, discrete.time.times)
    check_course(key, given)
    return in_time(key, given, discrete.space, discrete.time.times[1:])


def amplitude_rows(key: str, given: DoseTable | Field, discrete: Discrete) -> ndarray:
    names = list(discrete.problem.actuators)
    if isinstance(given, DoseTable):
        return given.on_steps(discrete.time)
    if isinstance(given, list | tuple) and all(isinstance(f, fd.Function) for f in given):
        if any(f.function_space().dim() != len(names) or f.comm.size > 1 for f in given):
            raise InputError(f"{key} must hold amplitudes, as the reduced functional's controls do")
        given = {name: [f.dat.data_ro[i] for f in given] for i, name in enumerate(names)}
    if not isinstance(given, Mapping):
        return np.tile(_column(key, given, discrete)[:, None], len(names))
    for name in given:
        if name not in names:
            hint = suggestion(str(name), names)
            raise InputError(f"{key} has {name!r:.80}, which is no actuator; {hint}")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{key} has nothing for the actuator {missing[0]!r}; give 0 if it is off")
    return np.column_stack([_column(f"{key}'s {name}", given[name], discrete) for name in names])
