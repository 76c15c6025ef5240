"""The control as a field."""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from numpy import ndarray
from ufl.classes import Expr

from ..fem.space import Space
from ..fem.transfer import Transfer
from ..forms.cost import tikhonov
from ..forms.numbers import Number
from ..forms.state import control_load
from ..problem.definition import ControlProblem
from ..system.system import System
from .box import Box


class FieldControl:
    """A value at every node. Its norms take the vertex rule, so the prox acts node by node. So
    does its integral where it is only added to a rate."""

    description = 'FunctionSpace(mesh, "DG", 1, variant="equispaced"); interpolate them into it'

    def __init__(self, problem: ControlProblem, system: System) -> None:
        self._space = space = system.space
        self.limits, self.total = Box(problem.bounds, space, system.time).limits, space.total
        self.rows = list(system.gains)
        self._gains, self._inputs = system.kinetics.gains, system.inputs
        self.size, self.weights, self.functions = space.size, space.vertex_weights, space.functions

    def add_source(self, rhs: ndarray, row: ndarray, time: float) -> None:
        for species, gain in self._gains.items():
            rhs[species] += self._space.lumped_source(row, gain)
        for each in self._inputs:
            rhs[each] += row

    def gradient(self, adjoint: ndarray, time: float) -> ndarray:
        terms = [gain * adjoint[species] for species, gain in self._gains.items()]
        terms += [self._space.times_mass(adjoint[each]) / self.weights for each in self._inputs]
        return sum(terms[1:], terms[0]) if terms else np.zeros(self.size)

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

    def input(self, coefficients: Sequence[fd.Function]) -> Expr:
        return coefficients[0]

    def loads(
        self, coefficients: Sequence[fd.Function], tests: Sequence[Expr], time: float
    ) -> Iterator[ufl.Form]:
        for species, gain in self._gains.items():
            yield control_load(self._space.mesh, Number(gain) * coefficients[0], tests[species])

    def tikhonov(self, weight: Expr, coefficients: Sequence[fd.Function]) -> ufl.Form:
        return tikhonov(self._space.mesh, weight, coefficients[0])
