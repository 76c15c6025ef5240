"""How a control enters the equation of y, and the first kind of control: the nodal field."""

from collections.abc import Sequence
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl
from numpy import ndarray
from ufl.classes import Expr

from ..fem.space import Space
from ..fem.transfer import carry_rows
from ..forms.cost import tikhonov
from ..forms.state import control_load
from ..linear.layout import Summable
from ..problem.definition import Bounds
from ..problem.time import TimeGrid
from ..system.operators import Operators
from .box import Box


class Actuation(Protocol):
    """A control is an array with a row for each step, and `size` columns on this rank.

    A row's squared norm is the `total` of its squares times `weights`. As a Function it lies in
    `functions`, which `description` names for users.
    """

    size: int
    weights: ndarray
    functions: fd.FunctionSpace
    description: str

    def total(self, local: Summable) -> Summable:
        """From sums over this rank's columns to sums over all, each column counted once."""

    def limits(self, first: int, steps: int) -> list[ndarray | float]:
        """The lower and the upper bound, which broadcast to the steps after `first`."""

    def sources(self, row: ndarray, times: Sequence[float]) -> Sequence[ndarray]:
        """The row's load, over the mass matrix, at the times of its step's stages."""

    def gradient(self, adjoints: ndarray, times: Sequence[float]) -> ndarray:
        """The adjoint of `sources`: from each stage's share of p to the misfits' gradient."""

    def field(self, row: ndarray) -> ndarray:
        """The u of a result."""

    def function(self, row: ndarray) -> fd.Function: ...

    def random(self, steps: int) -> ndarray:
        """Standard normal numbers, the same on any number of ranks."""

    def carried(self, rows: ndarray, source: Space) -> ndarray:
        """The same control, from that of this problem on another mesh."""

    def under(self, operators: Operators) -> "Actuation":
        """The same control, as it acts on another model."""

    def unknowns(self, row: ndarray) -> list[fd.Function]:
        """The row as Functions that forms can hold."""

    def load(self, unknowns: Sequence[fd.Function], w: Expr, time: float) -> ufl.Form: ...

    def tikhonov(self, weight: Expr, unknowns: Sequence[fd.Function]) -> ufl.Form: ...


class FieldControl:
    """A value at every node. Its integrals take the vertex rule, so the prox acts node by node."""

    description = 'FunctionSpace(mesh, "DG", 1, variant="equispaced"); interpolate them into it'

    def __init__(self, bounds: Bounds, space: Space, time: TimeGrid) -> None:
        self._space, self._box = space, Box(bounds, space, time)
        self.size, self.weights, self.functions = space.size, space.vertex_weights, space.functions

    def total(self, local: Summable) -> Summable:
        return self._space.total(local)

    def limits(self, first: int, steps: int) -> list[ndarray | float]:
        return self._box.limits(first, steps)

    def sources(self, row: ndarray, times: Sequence[float]) -> Sequence[ndarray]:
        return [self._space.lumped_source(row)] * len(times)

    def gradient(self, adjoints: ndarray, times: Sequence[float]) -> ndarray:
        return adjoints[0] if len(times) == 1 else adjoints.sum(axis=0)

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
        return rows if source.mesh is self._space.mesh else carry_rows(rows, source, self._space)

    def under(self, operators: Operators) -> "FieldControl":
        return self

    def unknowns(self, row: ndarray) -> list[fd.Function]:
        return [self.function(row)]

    def load(self, unknowns: Sequence[fd.Function], w: Expr, time: float) -> ufl.Form:
        return control_load(self._space.mesh, unknowns[0], w)

    def tikhonov(self, weight: Expr, unknowns: Sequence[fd.Function]) -> ufl.Form:
        return tikhonov(self._space.mesh, weight, unknowns[0])
