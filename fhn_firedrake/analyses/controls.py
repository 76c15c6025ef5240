"""Brings a control, however it is given, to a problem's mesh and time grid."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
from numpy import ndarray

from ..errors import InputError, suggestion
from ..fem.data import at_nodes, in_time
from ..fem.transfer import carry
from ..parallel import anywhere
from ..problem.actuators import as_heading, check_course
from ..problem.checks import builtin
from ..problem.doses import DoseTable, step_means
from ..problem.fields import Field, bound, check_field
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
    return in_time(key, given, discrete.case_space, discrete.time.times[1:])


def _amplitude_rows(key: str, given: DoseTable | Field, discrete: Discrete) -> ndarray:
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


# A list has a field for each step, and a mapping an amplitude for each actuator.
GivenControl: TypeAlias = Solution | DoseTable | Field | Sequence[Field] | Mapping[str, Field]


def _from_solution(key: str, solution: Solution, discrete: Discrete) -> ndarray:
    """Each step takes the mean of the control that acted in it, which is 0 after the end."""
    if discrete.problem.actuators:
        rows = solution_amplitudes(key, solution, discrete)
    else:
        for name, site in solution._sites.items():
            if site.is_on_side and solution.actuators[name].any():
                raise InputError(f"{key} uses the actuator {name!r} on a side, as no field can")
        rows = carry(key, solution.control[1:], discrete.case_space)
    times, grid = np.array(solution.times[1:]), discrete.time
    if len(times) == grid.steps and math.isclose(times[-1], grid.end):
        return np.array(rows)
    if grid.outlasts(times[-1]):
        times, rows = np.append(times, grid.end), np.vstack([rows, 0 * rows[0]])
    return step_means(times, np.asarray(rows), grid, is_held=True)


def control_rows(key: str, given: GivenControl, discrete: Discrete) -> ndarray:
    space, times = discrete.case_space, discrete.time.times[1:]
    if isinstance(given, Solution):
        return _from_solution(key, given, discrete)
    if discrete.problem.actuators:
        return _amplitude_rows(key, given, discrete)
    if isinstance(given, Mapping):
        raise InputError(f"{key} names actuators, and the problem has none")
    if isinstance(given, ndarray) and given.ndim:
        raise InputError(f"{key} cannot be an array; give a Function for each step")
    given = bound(builtin(given), discrete.problem.model.scope)
    if not isinstance(given, list | tuple):
        check_field(key, given)
        data = at_nodes(key, given, space, times)
        return np.array([data(time) for time in times])
    if len(given) not in (len(times), len(times) + 1):
        raise InputError(f"{key} has {len(given)} items, and there are {len(times)} time steps")
    fields, element = given[-len(times) :], space.functions.ufl_element()
    if all(isinstance(f, fd.Function) and f.ufl_element() == element for f in fields):
        on_one_mesh = len({f.function_space() for f in fields}) == 1
        parts = [carry(key, some, space) for some in ([fields] if on_one_mesh else zip(fields))]
        if anywhere(space.comm, not all(np.isfinite(part).all() for part in parts)):
            raise InputError(f"{key} is not finite on the mesh")
        return np.concatenate(parts)
    for each in fields:
        check_field(key, each)
    steps = zip(fields, times, strict=True)
    return np.array([at_nodes(key, field, space, [time])(time) for field, time in steps])
