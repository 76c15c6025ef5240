"""Where the way from one state to another leads through a pole of a rate.

The equations of a long step have a root beyond a pole too, which no true state can reach.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import ufl
from ufl.classes import Abs, Condition, Division, Expr, Power, Product, ScalarValue
from ufl.corealg.traversal import unique_pre_traversal

from .kinetics import Kinetics, holds
from .magnitude import magnitude

_CHORD_STEPS = 4
_GROWTH = 100  # of a rate, from the ends of the way to its pole


def _factors(part: Expr) -> Iterator[Expr]:
    """A square has no change of sign at its zero, but its base has."""
    if isinstance(part, Product | Abs | Power | Division):
        for operand in part.ufl_operands[: 2 if isinstance(part, Product) else 1]:
            yield from _factors(operand)
    else:
        yield part


def _divisor(part: Expr) -> Expr | None:
    if isinstance(part, Power):
        base, exponent = part.ufl_operands
        return None if isinstance(exponent, ScalarValue) and float(exponent) > 0 else base
    return part.ufl_operands[1] if isinstance(part, Division) else None


def divisors(kinetics: Kinetics) -> list[Expr]:
    """What the rates are divided by, as far as it depends on the state."""
    parts = (part for rate in kinetics.stated for part in unique_pre_traversal(rate))
    factors = (f for each in map(_divisor, parts) if each is not None for f in _factors(each))
    return list(dict.fromkeys(factor for factor in factors if holds(factor, kinetics.state)))


def pole_tests(kinetics: Kinetics, start: Sequence[Expr]) -> list[Expr]:
    """Each is 1 or 0, for the way from `start` to the state. The first, which is cheap, says that
    a divisor changes its sign. The second adds that a rate is unbounded there, as sin(y)/y is not.
    """

    def along(term: Expr, share: Expr | int) -> Expr:
        ends = zip(start, kinetics.state, strict=True)
        return ufl.replace(term, {end: first + share * (end - first) for first, end in ends})

    def changes_sign(divisor: Expr) -> Condition:
        return ufl.lt(along(divisor, 0) * divisor, 0)

    def is_pole(divisor: Expr) -> Condition:
        share, rise = ufl.zero(), divisor - along(divisor, 0)
        for _ in range(_CHORD_STEPS):
            share -= along(divisor, share) / rise
        grows = (
            ufl.gt(along(size, (1 - 1e-9) * share), _GROWTH * (along(size, 0) + size))
            for size in map(magnitude, kinetics.rates[: kinetics.species])
        )
        return ufl.And(changes_sign(divisor), reduce(ufl.Or, grows))

    return [
        ufl.conditional(reduce(ufl.Or, map(test, divisors(kinetics))), 1.0, 0.0)
        for test in (changes_sign, is_pole)
    ]
