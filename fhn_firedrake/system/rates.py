"""Kinetics on their support, the domain or a wall, with what is asked of them beside the terms of
a step. Each kernel is compiled when it is first needed, which is collective."""

from collections.abc import Collection, Sequence
from functools import cache, cached_property
from itertools import filterfalse

import firedrake as fd
import numpy as np
import ufl
from numpy import ndarray
from ufl.classes import Expr

from ..fem.kernels import Kernels, Output
from ..fem.quadrature import Support, Values
from ..forms.kinetics import Entries, Kinetics
from ..forms.linearisation import folds, product, stiffness_tests, transposed
from ..forms.nodes import Number
from ..forms.poles import Poles
from ..parallel import anywhere


class Rates:
    """`symbols` stand for the rows of a second state, such as a tangent or an adjoint."""

    def __init__(self, kinetics: Kinetics, support: Support) -> None:
        self.kinetics, self.support = kinetics, support
        self.symbols = self._new_symbols()
        self._rate = Number(0.0)
        self._pole_test = cache(self._compiled_pole_test)

    def _new_symbols(self) -> list[Expr]:
        return [fd.Function(each.function_space()) for each in self.kinetics.variables]

    def compiled(self, expressions: list[tuple[Expr, Output]], *groups: Sequence[Expr]) -> Kernels:
        return Kernels(self.support, expressions, (self.kinetics.time, self._rate), groups)

    def _values(
        self, kernels: Kernels, rows: range, time: float, *states: ndarray, rate: float = 0.0
    ) -> ndarray:
        return kernels(rows, (time, rate), *map(self.support.restricted, states))

    def _by_entry(
        self, kernels: Kernels, places: Collection[tuple[int, int]], time: float, *states: ndarray
    ) -> Values:
        values = self._values(kernels, range(len(places)), time, *states)
        shape = len(places), self.support.cells, len(self.support.rule.weights)
        return dict(zip(places, values.reshape(shape), strict=True))

    @cached_property
    def _folds(self) -> tuple[list[Expr], list[Expr]]:
        """The tests that depend on the state or the time, and the others."""
        tests = [ufl.conditional(test, 1.0, 0.0) for test in folds(self.kinetics, self._rate)]
        varies = self.kinetics.varies
        return list(filter(varies, tests)), list(filterfalse(varies, tests))

    @property
    def folds_vary(self) -> bool:
        return bool(self._folds[0])

    @cached_property
    def _properties(self) -> Kernels:
        kinetics, (changing, lasting) = self.kinetics, self._folds
        slopes = (kinetics.jacobian.get((i, i), ufl.zero()) for i in range(len(kinetics.species)))
        expressions = [(test, Output.MIDRANGE) for test in changing + lasting]
        expressions += [(slope, Output.PROJECTION) for slope in slopes]
        return self.compiled(expressions, kinetics.variables)

    def is_folded(self, rate: float, time: float, state: ndarray, is_first: bool = False) -> bool:
        """On this rank, whether a step of length 1 / rate may have several roots near `state`.
        Only the first call makes the tests that cannot change."""
        rows = range(len(self._folds[0]) + is_first * len(self._folds[1]))
        return bool(rows and self._values(self._properties, rows, time, state, rate=rate).any())

    @cached_property
    def _stiffness(self) -> tuple[range, Kernels]:
        tests = stiffness_tests(self.kinetics, self._rate)
        expressions = [(ufl.conditional(test, 1.0, 0.0), Output.MIDRANGE) for test in tests]
        return range(len(tests)), self.compiled(expressions, self.kinetics.variables)

    def is_faster(self, rate: float, time: float, state: ndarray) -> bool:
        """On this rank, whether the reaction is somewhere faster than this."""
        rows, kernels = self._stiffness
        return bool(rows and self._values(kernels, rows, time, state, rate=rate).any())

    def own_slope(self, row: int, time: float, state: ndarray) -> ndarray:
        """A term's derivative by its own species."""
        index = sum(map(len, self._folds)) + row
        return self._values(self._properties, range(index, index + 1), time, state)[0]

    @cached_property
    def _own_slopes(self) -> Kernels:
        kinetics = self.kinetics
        slopes = (kinetics.jacobian.get((i, i), ufl.zero()) for i in range(len(kinetics.species)))
        return self.compiled([(slope, Output.MIDRANGE) for slope in slopes], kinetics.variables)

    def slope_by_cell(self, row: int, time: float, state: ndarray) -> ndarray:
        """The middle of its range in each."""
        return self._values(self._own_slopes, range(row, row + 1), time, state)[0]

    @cached_property
    def _jacobian(self) -> Kernels:
        entries = [(entry, Output.POINTS) for entry in self.kinetics.jacobian.values()]
        return self.compiled(entries, self.kinetics.variables)

    def jacobian(self, time: float, state: ndarray) -> Values:
        return self._by_entry(self._jacobian, self.kinetics.jacobian, time, state)

    @cached_property
    def _poles(self) -> list[Poles]:
        found = (Poles(self.kinetics, row, self.symbols) for row in self.kinetics.stated)
        return [poles for poles in found if poles.divisors]

    @cached_property
    def _zero_tests(self) -> Kernels:
        tests = [(poles.passes_zero(), Output.MIDRANGE) for poles in self._poles]
        return self.compiled(tests, self.symbols, self.kinetics.variables)

    def _compiled_pole_test(self, index: int) -> Kernels:
        test = self._poles[index].passes_pole(), Output.MIDRANGE
        return self.compiled([test], self.symbols, self.kinetics.variables)

    def crosses_a_pole(self, time: float, start: ndarray, end: ndarray) -> bool:
        """On the way from one state to the other, on any rank."""
        if not (rows := range(len(self._poles))):
            return False
        comm, zeros = self.support.comm, self._values(self._zero_tests, rows, time, start, end)
        suspects = np.flatnonzero(comm.allreduce(zeros.sum(axis=1))).tolist()
        tests = (self._values(self._pole_test(i), range(1), time, start, end) for i in suspects)
        return any(anywhere(comm, test.any()) for test in tests)

    @cached_property
    def _hessian(self) -> Entries:
        """Of the multipliers times the reaction."""
        return self.kinetics.derivative(transposed(self.kinetics, self.symbols))

    @cached_property
    def _second_derivatives(self) -> tuple[list[tuple[int, int]], Kernels]:
        upper = [(i, j) for i, j in self._hessian if i <= j]
        entries = [(self._hessian[place], Output.POINTS) for place in upper]
        return upper, self.compiled(entries, self.kinetics.variables, self.symbols)

    def second_derivatives(self, time: float, state: ndarray, multipliers: ndarray) -> Values:
        """The upper triangle of the Hessian of the multipliers times the terms."""
        places, kernels = self._second_derivatives
        return self._by_entry(kernels, places, time, state, multipliers)

    @cached_property
    def _curvature(self) -> tuple[list[int], Kernels]:
        rows = product(self._hessian, along := self._new_symbols())
        terms = [(term, Output.PROJECTION) for term in rows.values()]
        return list(rows), self.compiled(terms, self.kinetics.variables, self.symbols, along)

    def subtract_curvature(self, source: ndarray, time: float, *states: ndarray) -> None:
        """That Hessian, at a state and multipliers, times a tangent."""
        rows, kernels = self._curvature
        if rows:
            values = self._values(kernels, range(len(rows)), time, *states)
            source[rows] -= self.support.lifted(values)
