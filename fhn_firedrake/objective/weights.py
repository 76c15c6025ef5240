"""The weights of a misfit, which may vary in space and time."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from numbers import Real

import numpy as np
import scipy.sparse as sparse
import ufl
from numpy import ndarray
from pyadjoint import no_annotations
from ufl.classes import Expr

from ..errors import InputError
from ..fem.coefficients import refuse_where
from ..fem.data import at_vertices, interpolated
from ..fem.space import Space
from ..fem.strips import strip_means
from ..forms.fields import as_ufl, depends_on
from ..forms.numbers import Number
from ..formulas.expressions import SPECIES
from ..parallel import largest
from ..problem.fields import Field, Series, Strip

_ROUNDING = 1e-12  # a formula that should give 0 may give the rounding of its largest value


def _in_time(
    key: str, given: Field, space: Space, times: list[float]
) -> tuple[Callable[[float], Expr], bool]:
    """The weight at a time, and whether it is steady."""
    if isinstance(given, Strip):  # by its share of each cell, so that none is too thin to count
        means = space.cellwise(strip_means(given, space.vertices[:, :, 0]))
        return lambda _: means, True
    if isinstance(given, Series):
        data = at_vertices(key, given, space, times)
        return lambda time: space.function(data(time).copy()), data.is_steady
    clock = Number(0.0)
    field = as_ufl(key, given, space.mesh, clock)
    return lambda time: ufl.replace(field, {clock: Number(time)}), not depends_on(field, clock)


class _Uniform:
    is_steady = True

    def __init__(self, value: float) -> None:
        self.largest = value

    def expression(self, time: float) -> Expr:
        return Number(self.largest)

    def times(self, time: float, field: ndarray) -> ndarray:
        return self.largest * field

    def at_points(self, time: float) -> float:
        return self.largest


class _Varying:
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
        at_corners = interpolated(space, weight, Number(0.0))(0.0)
        values = np.hstack([space.by_cell(at_corners), space.at_points(weight)])
        points = np.hstack([space.vertices, space.points])
        when = "" if self.is_steady else f" for t = {time:g},"
        refuse_where(space.comm, ~np.isfinite(values), points, f"{key} is not finite{when}")
        size = largest(space.comm, np.abs(values).max(initial=0))
        slack = _ROUNDING * (size if self.is_steady else max(size, 1))
        refuse_where(space.comm, values < -slack, points, f"{key} is negative{when}")
        return largest(space.comm, values[:, space.corners :].max(initial=0))

    @no_annotations
    def _values_at(self, time: float) -> ndarray:
        return np.maximum(self._space.at_points(self.expression(time)), 0)

    def at_points(self, time: float) -> ndarray:
        return self._values(0.0 if self.is_steady else time)

    def _matrix_at(self, time: float) -> sparse.csr_array:
        space, values = self._space, self._values_at(time)
        blocks = np.einsum("qi,cq,jq->cij", space.projection, values, space.basis, optimize=True)
        matrix = space.by_blocks(blocks)
        matrix.eliminate_zeros()
        return matrix

    def times(self, time: float, field: ndarray) -> ndarray:
        return self._matrix(0.0 if self.is_steady else time) @ field


class Weights:
    """Those of y and z, checked at the `times`. `largest` has the largest value of each.

    Of those that change, the matrices of `remembered` times are kept.
    """

    def __init__(
        self,
        key: str,
        given: Sequence[Field],
        space: Space,
        times: list[float],
        remembered: int = 0,
    ) -> None:
        self._space = space
        self._weights: list[_Uniform | _Varying] = []
        for name, field in zip(SPECIES, given, strict=True):
            if isinstance(field, Real):
                self._weights.append(_Uniform(float(field)))
                continue
            self._weights.append(_Varying(f"{key}.weight_{name}", field, space, times, remembered))
            if key == "terminal" and not self._weights[-1].is_steady:
                raise InputError(f"{key}.weight_{name} cannot depend on t")
        self.largest = np.array([weight.largest for weight in self._weights])
        self.is_steady = all(weight.is_steady for weight in self._weights)
        self._is_uniform = all(isinstance(weight, _Uniform) for weight in self._weights)

    def expressions(self, time: float) -> list[Expr]:
        return [weight.expression(time) for weight in self._weights]

    def at_points(self, time: float) -> list[ndarray | float]:
        """As the misfit's integrals see them, by cell and quadrature point."""
        return [weight.at_points(time) for weight in self._weights]

    def weigh(self, times: Sequence[float], pairs: ndarray) -> ndarray:
        """A pair for each time, to a new array of the misfit's derivatives."""
        if self._is_uniform:
            return self.largest[:, None] * pairs
        weighed = np.empty_like(pairs)
        for index, time in enumerate(times):
            for species, weight in enumerate(self._weights):
                weighed[index, species] = weight.times(time, pairs[index, species])
        return weighed

    def products(self, times: Sequence[float], pairs: ndarray, others: ndarray) -> ndarray:
        """The weighted inner products, by time and species."""
        if self._is_uniform:
            return self.largest * self._space.inner_products(pairs, others)
        return self._space.inner_products(self.weigh(times, pairs), others)
