"""Rewrites a rate so that nothing overflows on the way to a value or a derivative that does not.

Each rule is an identity, to rounding, so UFL's derivatives of the result are the rate's.
"""

from collections.abc import Callable

import firedrake as fd
import ufl
import ufl.classes as nodes
from ufl.classes import Expr

from .exponentials import Exponentials, clamped
from .rewriting import fixed_value, rewriter

# At one end, or in their reciprocal. A power does so in its exponent.
_LEVELLING = nodes.Exp, nodes.Cosh, nodes.Sinh, nodes.Erf, nodes.Atan, nodes.Power
_ONE = ufl.as_ufl(1)


class _Fractions:
    """Clears the denominators of a compound fraction, so that 1/(1 + K/y) is y/(y + K)."""

    def __init__(self, time: fd.Constant) -> None:
        self._time = time
        self._known: dict[Expr, tuple[Expr, Expr]] = {}

    def _of(self, part: Expr) -> tuple[Expr, Expr]:
        return self._known.get(part, (part, _ONE))

    def _fraction(self, part: Expr) -> tuple[Expr, Expr] | None:
        if not isinstance(part, nodes.Sum | nodes.Product | nodes.Division | nodes.Power):
            return None
        first, second = part.ufl_operands
        (a, b), (c, d), number = self._of(first), self._of(second), fixed_value(second, self._time)
        if isinstance(part, nodes.Division):
            if number is not None:
                return (a / second, b) if first in self._known else None
            return (a, c) if b == d else (a * d, b * c)
        if isinstance(part, nodes.Power):
            if number is None or (number >= 0 and first not in self._known):
                return None
            sign = ufl.conditional(b < 0, -1, 1)  # for a root of two negative numbers
            a, b = (a, b) if number.is_integer() or b == _ONE else (sign * a, sign * b)
            return (a**second, b**second) if number > 0 else (b**-number, a**-number)
        if first not in self._known and second not in self._known:
            return None
        if isinstance(part, nodes.Product):
            return a * c, b * d
        return (a + c, b) if b == d else (a * d + c * b, b * d)

    def __call__(self, part: Expr) -> Expr:
        if not (fraction := self._fraction(part)):
            return part
        (top, bottom), (first, second) = fraction, part.ufl_operands
        if isinstance(part, nodes.Power):
            divisor = first if float(second) < 0 else None
        else:
            divisor = second if isinstance(part, nodes.Division) else None
        if divisor in self._known:
            cleared = top / bottom  # which may be 0/0 where the part is 1/inf
            is_defined = ufl.And(ufl.ne(bottom, 0), ufl.eq(cleared, cleared))
            part = ufl.conditional(is_defined, cleared, part)
        self._known[part] = fraction
        return part


class _Clamps:
    """Clamps the argument of a function that levels off, whose slope would be 0 * inf."""

    def __init__(self, time: fd.Constant) -> None:
        self._time = time
        self._unbounded: set[Expr] = set()  # what may be infinite at a moderate state

    def __call__(self, part: Expr) -> Expr:
        *others, last = operands = part.ufl_operands
        is_unbounded = isinstance(part, nodes.Exp | nodes.Cosh | nodes.Sinh | nodes.Ln)
        if isinstance(part, nodes.Division | nodes.Power):
            number = fixed_value(last, self._time)
            is_power = isinstance(part, nodes.Power)
            is_unbounded = number is None or (is_power and not 0 < number <= Exponentials.steep)
        if isinstance(part, nodes.Tanh):
            return ufl.tanh(clamped(last, Exponentials.saturated))
        if isinstance(part, _LEVELLING) and last in self._unbounded:
            part = type(part)(*others, clamped(last, Exponentials.huge))
        if is_unbounded or self._unbounded.intersection(operands):
            self._unbounded.add(part)
        return part


def overflow_guard(time: fd.Constant) -> Callable[[Expr], Expr]:
    """For all the rates of a model, so that what they share is rewritten once."""
    exponentials = Exponentials(time)
    cleared, levelled = rewriter(_Fractions(time)), rewriter(_Clamps(time))
    rescaled = rewriter(exponentials)

    def guarded(rate: Expr) -> Expr:
        scaled = rescaled(plain := levelled(cleared(rate)))
        if scaled not in exponentials.taken:
            return plain
        # The scaled form takes several times as many exponentials, so it is for where it counts.
        return ufl.conditional(exponentials.taken[scaled] < Exponentials.moderate, plain, scaled)

    return guarded
