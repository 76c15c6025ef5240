"""Where the way from one state to another leads through a pole of a rate.

The equations of a long step have a root beyond a pole too, which no true state can reach.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import ufl
from ufl.classes import Abs, Condition, Division, Expr, Power, Product, ScalarValue
from ufl.corealg.traversal import unique_pre_traversal

from .kinetics import Kinetics
from .nodes import magnitude

_CHORD_STEPS = 4  # toward the zero of a divisor, which is nearly linear on so short a way
_JUST_SHORT = 1 - 1e-9  # of the way to that zero, where the rate is still finite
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


class Poles:
    """Those of one row's rate. Its tests are 1 or 0, for the way from `start` to the state."""

    def __init__(self, kinetics: Kinetics, row: int, start: Sequence[Expr]) -> None:
        def species_in(term: Expr) -> list[int]:
            return [held for held in kinetics.held(term) if held < len(kinetics.species)]

        rate, self._size = kinetics.stated[row], magnitude(kinetics.reaction[row])
        self._starts = {kinetics.variables[held]: start[held] for held in species_in(rate)}
        divisors = (each for each in map(_divisor, unique_pre_traversal(rate)) if each is not None)
        factors = dict.fromkeys(factor for divisor in divisors for factor in _factors(divisor))
        self.divisors = list(filter(species_in, factors))

    def _along(self, term: Expr, share: Expr | int) -> Expr:
        ends = self._starts.items()
        return ufl.replace(term, {end: first + share * (end - first) for end, first in ends})

    def _changes_sign(self, divisor: Expr) -> Condition:
        return ufl.lt(self._along(divisor, 0) * divisor, 0)

    def _is_pole(self, divisor: Expr) -> Condition:
        along, size = self._along, self._size
        share, rise = ufl.zero(), divisor - along(divisor, 0)
        for _ in range(_CHORD_STEPS):
            share -= along(divisor, share) / rise
        grows = ufl.gt(along(size, _JUST_SHORT * share), _GROWTH * (along(size, 0) + size))
        return ufl.And(self._changes_sign(divisor), grows)

    def passes_zero(self) -> Expr:
        """Whether a divisor changes its sign, which is cheap to tell."""
        return ufl.conditional(reduce(ufl.Or, map(self._changes_sign, self.divisors)), 1.0, 0.0)

    def passes_pole(self) -> Expr:
        """Whether the rate is unbounded there too, as sin(y)/y is not."""
        return ufl.conditional(reduce(ufl.Or, map(self._is_pole, self.divisors)), 1.0, 0.0)
