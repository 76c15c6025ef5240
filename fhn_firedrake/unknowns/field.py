"""The control as a field, with its bounds at the nodes."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from numbers import Integral, Real
from operator import add

import firedrake as fd
import numpy as np
import ufl
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError, TooCoarse
from ..fem.data import Data, at_nodes, at_quadrature
from ..fem.space import Space
from ..fem.transfer import Transfer
from ..forms.adoption import broken_space
from ..forms.fields import steady_ufl
from ..forms.integrals import control_load, data_load, tikhonov
from ..forms.nodes import Number
from ..parallel import anywhere
from ..problem.definition import Bounds, ControlProblem
from ..problem.fields import Field
from ..problem.time import TimeGrid
from ..system.system import System


def region_nodes(space: Space, region: Field) -> ndarray:
    """The region is made of whole cells: the marked ones, or those whose centre lies in it."""
    if isinstance(region, Integral):
        is_marked = space.marked_cells(int(region))
        if not anywhere(space.comm, is_marked.any()):
            raise InputError(f"control.region is empty: no cell has the marker {region}")
        return np.repeat(is_marked, space.block)
    values = space.at_centres(steady_ufl("control.region", region, space.mesh))
    if anywhere(space.comm, not np.isfinite(values).all()):
        raise InputError("control.region is not finite on the mesh")
    if not anywhere(space.comm, values.any()):
        raise TooCoarse("control.region is empty: it holds no cell's centre")
    return np.repeat(values != 0, space.block)


class Box:
    """The bounds at the nodes, or `at_points` of the quadrature."""

    def __init__(
        self, bounds: Bounds, space: Space, time: TimeGrid, at_points: bool = False
    ) -> None:
        self._times = time.times[1:]
        self._region = None
        if bounds.region is not None:  # a cell is in it or not, at all of its places
            places = len(space.rule.weights) if at_points else space.block
            self._region = space.by_cell(region_nodes(space, bounds.region))[:, 0].repeat(places)

        def limit(name: str, absent: float) -> float | Data:
            field = getattr(bounds, name)
            if field is None or isinstance(field, Real):
                return absent if field is None else float(field)
            return (at_quadrature if at_points else at_nodes)(
                f"control.{name}", field, space, self._times
            )

        self._limits = limit("lower", -math.inf), limit("upper", math.inf)
        is_steady = all(isinstance(each, float) or each.is_steady for each in self._limits)
        for step in range(1 if is_steady else time.steps):
            lower, upper = self.limits(step, 1)
            if anywhere(space.comm, np.any(lower > upper)):
                when = "" if is_steady else f" at t = {self._times[step]:g}"
                raise InputError(f"control.lower is above control.upper somewhere{when}")

    def limits(self, first: int, steps: int) -> list[ndarray | float]:
        """The lower and the upper bound, which broadcast to the steps after `first`."""

        def values(limit: float | Data) -> ndarray | float:
            if isinstance(limit, Data):
                times = [0.0] if limit.is_steady else self._times[first : first + steps]
                return np.array([limit(time) for time in times])
            return limit

        inside = [values(limit) for limit in self._limits]
        if self._region is None:
            return inside
        return [np.where(self._region, limit, 0.0) for limit in inside]


class FieldControl:
    """A value at every node. Its norms take the vertex rule, so the prox acts node by node. So
    does its integral where it is only added to a rate, if it `is_lumped`. `space` is its own."""

    varies = False

    description = 'FunctionSpace(mesh, "DG", 1, variant="equispaced"); interpolate them into it'

    def __init__(
        self, problem: ControlProblem, system: System, space: Space, is_lumped: bool
    ) -> None:
        self._space, self._mesh, self.is_lumped = space, system.space.mesh, is_lumped
        self._transfer = Transfer(space, system.space)
        self.limits, self.total = Box(problem.bounds, space, problem.time).limits, space.total
        self.rows = list(system.gains)
        self._gains, self._inputs = system.kinetics.gains, system.inputs
        self.size, self.weights, self.functions = space.size, space.vertex_weights, space.functions

    def add_source(self, rhs: ndarray, row: ndarray, time: float) -> None:
        field = self._transfer(row)
        for species, gain in self._gains.items():
            rhs[species] += self._space.lumped_source(row, gain) if self.is_lumped else gain * field
        for each in self._inputs:
            rhs[each] += field

    def gradient(self, adjoint: ndarray, time: float) -> ndarray:
        added = [gain * adjoint[species] for species, gain in self._gains.items()]
        lumped, exact = (added, []) if self.is_lumped else ([], added)
        if exact := [*exact, *(adjoint[each] for each in self._inputs)]:
            field = self._transfer.projected(reduce(add, exact))
            lumped.append(self._space.times_mass(field) / self.weights)
        return reduce(add, lumped) if lumped else np.zeros(self.size)

    def field(self, row: ndarray) -> ndarray:
        return row

    def function(self, row: ndarray) -> fd.Function:
        return self._space.function(row)

    def random(self, steps: int) -> ndarray:
        space = self._space
        centres = np.sort(space.vertices, axis=1).mean(axis=1, keepdims=True)
        inside = (space.vertices + centres).reshape(-1, space.dimension)
        parts = space.comm.allgather(inside)
        places = np.argsort(np.lexsort(np.concatenate(parts).T))
        first = sum(map(len, parts[: space.comm.rank]))
        own, generator = places[first : first + space.size], np.random.default_rng(0)
        return np.array([generator.standard_normal(len(places))[own] for _ in range(steps)])

    def carried(self, rows: ndarray, source: Space) -> ndarray:
        return Transfer(source, self._space)(rows)

    def coefficients(self, row: ndarray) -> list[fd.Function]:
        return [self.function(row)]

    def on_state_mesh(self, coefficients: list[fd.Function]) -> list[fd.Function]:
        if self._mesh is self._space.mesh:
            return coefficients
        # The nodes of this space lie inside the cells, where the control has no jump.
        return [fd.assemble(fd.interpolate(coefficients[0], broken_space(self._mesh, 1, ())))]

    def input(self, coefficients: Sequence[fd.Function]) -> Expr:
        return coefficients[0]

    def loads(
        self, coefficients: Sequence[fd.Function], tests: Sequence[Expr], time: float
    ) -> Iterator[ufl.Form]:
        for species, gain in self._gains.items():
            load = control_load if self.is_lumped else data_load
            yield load(self._mesh, Number(gain) * coefficients[0], tests[species])

    def tikhonov(self, weight: Expr, coefficients: Sequence[fd.Function]) -> ufl.Form:
        return tikhonov(self._space.mesh, weight, coefficients[0])
