"""The reaction and its derivatives, as kernels that are compiled when first needed."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import firedrake as fd
import numpy as np
import ufl
from numpy import ndarray
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from ..errors import SolveError
from ..fem.coefficients import checked_values
from ..fem.kernels import Fields, Kernels
from ..fem.space import Space
from ..forms.adjoint import adjoint_reaction
from ..forms.kinetics import Kinetics, holds
from ..forms.linearisation import (
    curvature,
    has_several_roots,
    second_derivatives,
    size_of_terms,
    tangent,
    transposed,
)
from ..forms.poles import divisors, pole_tests
from ..parallel import anywhere
from ..problem.validation import COEFFICIENTS, NOT_NEGATIVE

Compile = Callable[[Sequence[Expr]], Kernels]


class Terms:
    """A pair of terms in the unknowns (a, b) and the state (y, z), each less `shift` times its
    own unknown. The terms of the state equation have no state besides their unknowns."""

    def __init__(self, terms: Callable[[], Sequence[Expr]], compiled: Compile) -> None:
        self._terms, self._compiled = cache(terms), compiled

    @cached_property
    def _values(self) -> Kernels:
        return self._compiled(self._terms())

    @cached_property
    def _sizes(self) -> Kernels:
        return self._compiled([size_of_terms(expand_derivatives(each)) for each in self._terms()])

    def __call__(self, row: int, time: float, shift: float, fields: Fields) -> ndarray:
        return self._values(row, (time, shift), fields)

    def size(self, row: int, time: float, shift: float, fields: Fields) -> float:
        """On this rank, of what is summed in a term. Its rounding is in proportion."""
        sizes = self._sizes(row, (time, shift), fields)
        return float(np.abs(sizes[np.isfinite(sizes)]).max(initial=0))


class Reaction:
    def __init__(self, kinetics: Kinetics, space: Space) -> None:
        self.kinetics, self.species, self._space = kinetics, kinetics.species, space
        self.is_steady = not any(holds(rate, [kinetics.time]) for rate in kinetics.rates)
        self._may_have_poles = bool(divisors(kinetics))
        self._at_points = cache(space.at_points)
        self._scalar = fd.Constant(0.0)
        self._unknowns = tuple(fd.Function(space.functions) for _ in range(2))
        for name in COEFFICIENTS if kinetics.built_in else ():
            field, is_signed = getattr(kinetics.built_in, name), name not in NOT_NEGATIVE
            if not isinstance(field, fd.Constant) or (float(field) < 0 and not is_signed):
                checked_values(f"model.{name}", field, space, may_be_negative=is_signed)
        self.value = self._terms(lambda: [-rate for rate in kinetics.rates], kinetics.state, ())
        self.tangent, self.transposed, self.od = map(
            self._linear, (tangent, transposed, adjoint_reaction)
        )

    def _compiled(self, expressions: Sequence[Expr], fields: Sequence[Expr]) -> Kernels:
        scalars = self.kinetics.time, self._scalar
        return Kernels(self._space, expressions, scalars, fields, self._at_points)

    def _terms(
        self, terms: Callable[[], Sequence[Expr]], unknowns: Sequence[Expr], state: Sequence[Expr]
    ) -> Terms:
        return Terms(
            lambda: [
                term - self._scalar * own for term, own in zip(terms(), unknowns, strict=True)
            ],
            lambda expressions: self._compiled(expressions, (*unknowns, *state)),
        )

    def _linear(self, form: Callable[[Kinetics, Expr, Expr], Sequence[Expr]]) -> Terms:
        kinetics, unknowns = self.kinetics, self._unknowns
        return self._terms(lambda: form(kinetics, *unknowns), unknowns, kinetics.state)

    @cached_property
    def _properties(self) -> Kernels:
        jacobian = self.kinetics.jacobian
        folded = ufl.conditional(has_several_roots(self.kinetics, jacobian, self._scalar), 1.0, 0.0)
        return self._compiled([jacobian[0][0], jacobian[1][1], folded], self.kinetics.state)

    def own_slope(self, row: int, time: float, state: Fields) -> ndarray:
        """A term's derivative by its own species."""
        return self._properties(row, (time, 0.0), state)

    def has_several_roots(self, rate: float, time: float, state: Fields) -> bool:
        """On this rank, whether a step of length 1 / rate may have, near `state`."""
        return bool(self._properties(2, (time, rate), state).any())

    @cached_property
    def _pole_tests(self) -> Kernels:
        tests = pole_tests(self.kinetics, self._unknowns)
        return self._compiled(tests, (*self._unknowns, *self.kinetics.state))

    def crosses_a_pole(self, time: float, start: ndarray, end: ndarray) -> bool:
        """On the way from one pair to the other, on any rank."""
        if not self._may_have_poles:
            return False
        found = all(self._pole_tests(i, (time, 0.0), (*start, *end)).any() for i in range(2))
        return anywhere(self._space.comm, found)

    @cached_property
    def _curvature(self) -> Kernels:
        multipliers = tuple(fd.Function(self._space.functions) for _ in range(2))
        terms = curvature(self.kinetics, self._unknowns, multipliers)
        return self._compiled(terms, (*self.kinetics.state, *self._unknowns, *multipliers))

    def curvature(
        self, time: float, state: ndarray, along: ndarray, multipliers: ndarray
    ) -> ndarray:
        """The pair by which the transposed terms at `multipliers` change, `along` a tangent."""
        fields = (*state, *along, *multipliers)
        pair = np.array([self._curvature(row, (time, 0.0), fields) for row in range(2)])
        is_singular = not np.isfinite(pair).all() and np.isfinite(fields).all()
        if self.kinetics.built_in is None and anywhere(self._space.comm, is_singular):
            raise SolveError(
                f"a rate has no finite second derivative at the state at t = {time:g}, as"
                " abs(y)^1.5 has none at 0; the method ncg needs none"
            )
        return pair

    @cached_property
    def _second_derivatives(self) -> Kernels:
        terms = second_derivatives(self.kinetics, self._unknowns)
        scalars, fields = [self.kinetics.time], (*self.kinetics.state, *self._unknowns)
        return Kernels(self._space, terms, scalars, fields, self._at_points, by_point=True)

    def second_derivatives(self, time: float, state: ndarray, multipliers: ndarray) -> ndarray:
        """The entries yy, yz and zz of the matrix behind `curvature`, by cell and point."""
        fields, space = (*state, *multipliers), self._space
        entries = [self._second_derivatives(entry, (time,), fields) for entry in range(3)]
        return np.reshape(entries, (3, space.cells, len(space.point_weights)))
