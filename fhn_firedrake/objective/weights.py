"""The weight of a species in a misfit, which may vary in space and time."""

from collections.abc import Callable
from functools import lru_cache
from numbers import Real

import numpy as np
import scipy.sparse as sparse
import ufl
from numpy import ndarray
from pyadjoint import no_annotations
from ufl.classes import Expr

from ..fem.coefficients import refuse_where
from ..fem.data import at_nodes, interpolated
from ..fem.space import Space
from ..fem.strips import strip_means
from ..forms.fields import as_ufl, depends_on
from ..forms.nodes import Number
from ..meshes.arrays import ROUNDING
from ..parallel import largest
from ..problem.fields import Field, Series, Strip


def _in_time(
    key: str, given: Field, space: Space, times: list[float]
) -> tuple[Callable[[float], Expr], bool]:
    """The weight at a time, and whether it is steady."""
    if isinstance(given, Strip):  # by its share of each cell, so that none is too thin to count
        means = space.cellwise(strip_means(given, space.vertices[:, :, 0]))
        return lambda _: means, True
    if isinstance(given, Series):
        data = at_nodes(key, given, space.linear, times)
        return lambda time: space.linear.function(data(time).copy()), data.is_steady
    clock = Number(0.0)
    field = as_ufl(key, given, space.mesh, clock)
    return lambda time: ufl.replace(field, {clock: Number(time)}), not depends_on(field, clock)


class Uniform:
    is_steady = True

    def __init__(self, value: float) -> None:
        self.largest = value

    def expression(self, time: float) -> Expr:
        return Number(self.largest)

    def weigh(self, time: float, field: ndarray) -> ndarray:
        return self.largest * field

    def at_points(self, time: float) -> float:
        return self.largest


class Varying:
    """Multiplies by M^-1 M_w, where M_w is the mass matrix with the weight in its integrals."""

    def __init__(
        self, key: str, given: Field, space: Space, times: list[float], remembered: int
    ) -> None:
        self._space = space
        self.expression, self.is_steady = _in_time(key, given, space, times)
        kept = lru_cache(1 if self.is_steady else remembered)
        self._matrix, self._values = kept(self._matrix_at), kept(self._values_at)
        self.largest = max(self._check(key, time) for time in [0.0, *times * (not self.is_steady)])

    def _check(self, key: str, time: float) -> float:
        """At the vertices and the quadrature points. Returns the largest value."""
        space, weight = self._space, self.expression(time)
        at_corners = interpolated(space.linear, weight, Number(0.0))(0.0)
        values = np.hstack([space.linear.by_cell(at_corners), space.at_points(weight)])
        points = np.hstack([space.vertices, space.points])
        when = "" if self.is_steady else f" for t = {time:g},"
        refuse_where(space.comm, ~np.isfinite(values), points, f"{key} is not finite{when}")
        size = largest(space.comm, np.abs(values).max(initial=0))
        slack = ROUNDING.formula * (size if self.is_steady else max(size, 1))
        refuse_where(space.comm, values < -slack, points, f"{key} is negative{when}")
        return largest(space.comm, values[:, space.corners :].max(initial=0))

    @no_annotations
    def _values_at(self, time: float) -> ndarray:
        return np.maximum(self._space.at_points(self.expression(time)), 0)

    def at_points(self, time: float) -> ndarray:
        return self._values(0.0 if self.is_steady else time)

    def _matrix_at(self, time: float) -> sparse.csr_array:
        matrix = self._space.multiplier({(0, 0): self._values_at(time)}, 1)
        matrix.eliminate_zeros()
        return matrix

    def weigh(self, time: float, field: ndarray) -> ndarray:
        return self._matrix(0.0 if self.is_steady else time) @ field


def weight_of(
    key: str, given: Field, space: Space, times: list[float], remembered: int
) -> Uniform | Varying:
    """Checked at the `times`. If it changes, the matrices of `remembered` times are kept."""
    if isinstance(given, Real):
        return Uniform(float(given))
    return Varying(key, given, space, times, remembered)
