"""The term f of the species' equations, or one of its linearisations, as kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
import ufl
from numpy import ndarray
from scipy.sparse import csr_array
from ufl.classes import Expr

from ..fem.kernels import Kernels, Output
from ..forms.kinetics import Kinetics, Rows
from ..forms.linearisation import size_of_terms
from .rates import Rates


@dataclass(frozen=True, eq=False)
class Terms:
    """In an unknown `a`. If they are linear in it, they are taken at a `state`; the reaction's own
    have `a` for that. `form` gives them from the kinetics, and symbols for the rows of `a`.

    The first of the `rates` are those in the domain, and the others are at walls. The `fixed`
    species are relaxed in that order.
    """

    rates: Sequence[Rates]
    form: Callable[[Kinetics, Sequence[Expr]], Rows]
    fixed: Sequence[int]
    is_linear: bool = True
    is_transposed: bool = False

    def _kernels(self, rates: Rates, expressions: list[tuple[Expr, Output]]) -> Kernels:
        groups = [rates.symbols] * self.is_linear + [rates.kinetics.variables]
        return rates.compiled(expressions, *groups)

    @cached_property
    def _rows(self) -> list[Rows]:
        return [self.form(each.kinetics, each.symbols) for each in self.rates]

    @cached_property
    def _in_domain(self) -> Kernels:
        """Each row's term, and then the slopes of the fixed ones."""
        rates, terms, zero = self.rates[0], self._rows[0], ufl.zero()
        values = [(terms.get(row, zero), Output.PROJECTION) for row in range(len(rates.symbols))]
        jacobian = rates.kinetics.jacobian if self.fixed else {}
        slopes = [(jacobian.get((row, row), zero), Output.MIDRANGE) for row in self.fixed]
        return self._kernels(rates, values + slopes)

    @cached_property
    def _order(self) -> ndarray:
        slopes = len(self.rates[0].symbols) + np.arange(len(self.fixed))
        return np.column_stack([self.fixed, slopes]).astype(np.int64, order="C")

    def _projections(self, parts: slice, change: Callable[[Expr], Expr]) -> list[tuple]:
        return [
            (rates.support, list(rows), self._kernels(rates, expressions))
            for rates, rows in zip(self.rates[parts], self._rows[parts], strict=True)
            if (expressions := [(change(term), Output.PROJECTION) for term in rows.values()])
        ]

    @cached_property
    def _at_walls(self) -> list[tuple]:
        return self._projections(slice(1, None), lambda term: term)

    @cached_property
    def _sizes(self) -> list[tuple]:
        return self._projections(slice(None), size_of_terms)

    def less_walls(self, rhs: ndarray, time: float, a: ndarray, state: ndarray) -> ndarray:
        """The other methods leave the walls' terms out, and take them from such a `rhs`."""
        for side, rows, kernels in self._at_walls:
            fields = side.restricted(a), side.restricted(state)
            rhs = rhs.copy()
            rhs[rows] -= side.lifted(kernels(range(len(rows)), (time, 0.0), *fields))
        return rhs

    def loads(
        self, rows: range, time: float, a: ndarray, state: ndarray, rhs: ndarray, shifts: ndarray
    ) -> ndarray:
        """These rows of rhs + shifts * a - f."""
        return self._in_domain.loads(rows, time, a, state, rhs, shifts)

    def values(self, rows: range, time: float, a: ndarray, state: ndarray) -> ndarray:
        """These rows of f, in the domain."""
        return self._in_domain(rows, (time, 0.0), a, state)

    def relaxation(
        self, time: float, a: ndarray, state: ndarray, rate: float
    ) -> Callable[[ndarray], ndarray | None]:
        """Each call brings the fixed species nearer to rate * a + f = rhs, cell by cell."""
        if not self.fixed:
            return lambda rhs: None
        return self._in_domain.relaxation(self._order, time, a, state, rate)

    def size(self, row: int, time: float, a: ndarray, state: ndarray) -> float:
        """On this rank, of what is summed in a term. Its rounding is in proportion."""
        size = 0.0
        for support, rows, kernels in self._sizes:
            if row in rows:
                fields, index = map(support.restricted, (a, state)), rows.index(row)
                sizes = support.lifted(kernels(range(index, index + 1), (time, 0.0), *fields))
                size += np.abs(sizes[np.isfinite(sizes)]).max(initial=0)
        return size

    def matrix(self, time: float, state: ndarray, species: int) -> csr_array:
        """Of linear terms in the species, on this rank's nodes. A node's species are adjacent."""

        def of(rates: Rates) -> csr_array:
            entries = rates.jacobian(time, state).items()
            own = {
                (j, i) if self.is_transposed else (i, j): x for (i, j), x in entries if j < species
            }
            return rates.support.multiplier(own, species)

        return reduce(add, map(of, self.rates))


@dataclass(frozen=True, eq=False)
class NoTerms:
    """What stands for `Terms` in a stage that solves the transport alone."""

    fixed: list[int]
    is_linear = True

    def less_walls(self, rhs: ndarray, time: float, a: ndarray, state: ndarray) -> ndarray:
        return rhs

    def loads(
        self, rows: range, time: float, a: ndarray, state: ndarray, rhs: ndarray, shifts: ndarray
    ) -> ndarray:
        own = slice(rows.start, rows.stop)
        return rhs[own] + shifts[own, None] * a[own]

    def relaxation(
        self, time: float, a: ndarray, state: ndarray, rate: float
    ) -> Callable[[ndarray], None]:
        def relax(rhs: ndarray) -> None:
            if self.fixed:
                a[self.fixed] = rhs[self.fixed] / rate

        return relax

    def size(self, row: int, time: float, a: ndarray, state: ndarray) -> float:
        return 0.0

    def matrix(self, time: float, state: ndarray, species: int) -> csr_array:
        return csr_array((species * state.shape[1],) * 2)
