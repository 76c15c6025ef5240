"""Fields as arrays that may depend on time."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from numbers import Real

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from numpy import ndarray
from pyadjoint import no_annotations
from ufl.classes import Expr, Form

from ..errors import InputError
from ..forms.fields import as_ufl, depends_on
from ..forms.integrals import control_load, data_load
from ..forms.nodes import Number
from ..meshes.arrays import ROUNDING
from ..parallel import anywhere, largest
from ..problem.fields import Field, Series, Strip
from .space import Space
from .strips import project_strip
from .transfer import carry


class Data:
    """A function from a time to nodal values, which the caller must not change."""

    def __init__(self, at: Callable[[float], ndarray], is_steady: bool) -> None:
        self.is_steady = is_steady
        self._at = at
        self._steady_values = at(0.0) if is_steady else None

    def __call__(self, time: float) -> ndarray:
        return self._at(time) if self._steady_values is None else self._steady_values

    def remembering(self, times: int) -> "Data":
        return self if self.is_steady else Data(lru_cache(times)(self._at), is_steady=False)

    def checked(self, key: str, space: Space, times: Iterable[float]) -> "Data":
        for time in [0.0] if self.is_steady else times:
            if anywhere(space.comm, not np.isfinite(self(time)).all()):
                when = "" if self.is_steady else f" at t = {time:g}"
                raise InputError(f"{key} is not finite on the mesh{when}")
        return self


def _steady(values: ndarray) -> Data:
    return Data(lambda _: values, is_steady=True)


def _from_series(key: str, series: Series, space: Space, times: list[float]) -> Data:
    rows, known = carry(key, series.functions, space), series.times
    if len(rows) == 1:
        return _steady(rows[0])
    if max(times) > known[-1] and not math.isclose(max(times), known[-1]):
        raise InputError(f"{key} ends at t = {known[-1]:g}, and is needed until {max(times):g}")

    def at(time: float) -> ndarray:
        position = float(np.interp(time, known, np.arange(len(known))))
        index = min(int(position), len(known) - 2)
        return rows[index] + (position - index) * (rows[index + 1] - rows[index])

    return Data(at, is_steady=False)


def assembled(space: Space, form: Form, clock: fd.Constant) -> Data:
    """The field with the load `form`, in which the Constant `clock` is the time."""
    assembler, load = get_assembler(form), fd.Cofunction(space.functions.dual())

    @no_annotations
    def at(time: float) -> ndarray:
        clock.assign(time)
        with np.errstate(all="ignore"):
            return space.solve_mass(assembler.assemble(tensor=load).dat.data_ro)

    return Data(at, is_steady=not depends_on(form, clock))


def interpolated(space: Space, expression: Expr, clock: fd.Constant) -> Data:
    interpolator = fd.get_interpolator(fd.interpolate(expression, space.functions))

    @no_annotations
    def at(time: float) -> ndarray:
        clock.assign(time)
        return interpolator.assemble().dat.data_ro

    return Data(at, is_steady=not depends_on(expression, clock))


def projected(key: str, field: Field, space: Space, times: list[float], kept: int = 0) -> Data:
    """The L2 projection, checked at the `times` at which it will be needed. It is remembered at
    `kept` of them, so that the check is not made for nothing."""
    if isinstance(field, Real):
        return _steady(np.full(space.size, float(field)))
    if isinstance(field, Strip):
        return _steady(project_strip(space, field))
    if isinstance(field, Series):
        return _from_series(key, field, space, times)
    clock = Number(0.0)
    expression = as_ufl(key, field, space.mesh, clock)
    test, linear = fd.TestFunction(space.functions), fd.TestFunction(space.linear.functions)
    # Only the vertex rule sees a pole on the boundary, as in 1/x1.
    on_vertices = assembled(space.linear, control_load(space.mesh, expression, linear), clock)
    on_vertices.checked(key, space, [times[0], times[-1]])
    data = assembled(space, data_load(space.mesh, expression, test), clock)
    return data.remembering(kept).checked(key, space, times)


def at_nodes(key: str, field: Field, space: Space, times: list[float]) -> Data:
    if isinstance(field, Series):
        return _from_series(key, field, space, times)
    clock = Number(0.0)
    expression = as_ufl(key, field, space.mesh, clock)
    return interpolated(space, expression, clock).checked(key, space, times)


def at_quadrature(key: str, field: Field, space: Space, times: list[float]) -> Data:
    if isinstance(field, Series):
        data = _from_series(key, field, space, times)
        return Data(lambda time: space.rule.at_points(data(time)).ravel(), data.is_steady)
    clock = Number(0.0)
    expression = as_ufl(key, field, space.mesh, clock)

    def at(time: float) -> ndarray:
        clock.assign(time)
        return space.at_points(expression).ravel()

    return Data(at, is_steady=not depends_on(expression, clock))


def in_time(key: str, field: Field, space: Space, times: list[float]) -> ndarray:
    """The values at `times` of a field that is the same everywhere."""
    if isinstance(field, Real):
        return np.full(len(times), float(field))
    data, values = at_nodes(key, field, space.linear, times), []
    for time in times:
        nodal = data(time)
        values.append(largest(space.comm, nodal.max(initial=-np.inf)))
        if anywhere(space.comm, (values[-1] - nodal > ROUNDING.formula * abs(values[-1])).any()):
            raise InputError(f"{key} is one number at each time, so it cannot vary in space")
    return np.array(values)


def summed(terms: Sequence[Data]) -> Data:
    first, *rest = terms
    is_steady = all(each.is_steady for each in terms)
    return Data(lambda t: sum((each(t) for each in rest), first(t)), is_steady) if rest else first
