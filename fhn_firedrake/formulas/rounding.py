"""`floor`, `ceil` and `mod`, alike on numbers, arrays and UFL.

Times and periods are typed as decimals, and 2.4 / 0.8 is just below 3 in binary. So what is within
rounding of a whole number counts as that, and every beat of a pacing gets the same steps.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

Operand = Any
_EXACT_POWER = 22  # the highest of ten that a double holds exactly


def _leading_bits(number: float) -> float:
    """Those of single precision: so few that a count of units times them is exact."""
    return struct.unpack("f", struct.pack("f", number))[0]


@dataclass(frozen=True)
class Rounding:
    """From the plain `floor` and the `where(condition, a, b)` of one kind of operand. `number`
    makes such an operand of a float."""

    plain_floor: Callable[[Operand], Operand]
    where: Callable[[Operand, Operand, Operand], Operand]
    number: Callable[[float], Operand] = float
    tolerance: float = 1e-13  # relative, with room for a few operations before
    digits: int = 6  # of a remainder, after the divisor's first

    def _if_near(self, a: Operand, b: Operand, size: Operand, otherwise: Operand) -> Operand:
        return self.where(abs(a - b) <= abs(self.tolerance * size), b, otherwise)

    def floor(self, a: Operand) -> Operand:
        return self._if_near(a, self.plain_floor(a + 0.5), a, self.plain_floor(a))

    def ceil(self, a: Operand) -> Operand:
        return 0 - self.floor(-a)

    def sawtooth(self, a: Operand, b: Operand) -> Operand:
        """The remainder with the sign of b, which has its slope everywhere."""
        b = self.number(b) if isinstance(b, float) else b
        return a - b * self.floor(a / b)

    def mod(self, a: Operand, b: Operand) -> Operand:
        """The same, as the short decimal that it is within rounding of, if any."""
        places = self.digits - math.floor(math.log10(abs(b))) if isinstance(b, float) and b else 0
        unit, rest = Fraction(1, 10 ** min(max(places, 0), _EXACT_POWER)), self.sawtooth(a, b)
        # The form compiler divides by way of a reciprocal, which rounds twice. So the unit is split
        # in two, as in Dekker's product, with counts that no compiler can tell are the same.
        head, units = _leading_bits(float(unit)), rest * self.number(float(1 / unit))
        counts = self.plain_floor(units + 0.5), self.plain_floor(units + 0.25)
        tail = float(unit - Fraction(head))
        decimal = counts[0] * self.number(head) + counts[1] * self.number(tail)
        return self._if_near(rest, decimal, a, rest)
