"""Keeps the exponentials of a rate apart from their factors, where their growth may cancel."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import firedrake as fd
import ufl
import ufl.classes as nodes
from ufl.classes import Expr

from .nodes import magnitude
from .rewriting import fixed_value, takes_first

_ONE, _ZERO = ufl.as_ufl(1), ufl.zero()


def clamped(u: Expr, limit: float) -> Expr:
    return ufl.conditional(u > limit, limit, ufl.conditional(u < -limit, -limit, u))


class _Scaled(NamedTuple):
    """mantissa * exp(exponent)"""

    mantissa: Expr
    exponent: Expr = _ZERO

    @property
    def value(self) -> Expr:
        return self.mantissa * ufl.exp(self.exponent)


def _aligned(a: _Scaled, b: _Scaled) -> tuple[Expr, Expr, Expr]:
    """The two mantissas for a common exponent, and that. A term that is 0 does not set it."""
    if a.exponent == b.exponent:
        return a.mantissa, b.mantissa, a.exponent
    leads = ufl.gt(a.exponent, b.exponent)
    if not isinstance(a.mantissa, nodes.RealValue):
        leads = ufl.And(leads, ufl.ne(a.mantissa, 0))
    if not isinstance(b.mantissa, nodes.RealValue):
        leads = ufl.Or(leads, ufl.eq(b.mantissa, 0))
    common = ufl.conditional(leads, a.exponent, b.exponent)
    first, second = (_Scaled(each.mantissa, each.exponent - common).value for each in (a, b))
    return first, second, common


def _selected(condition: nodes.Condition, a: _Scaled, b: _Scaled) -> _Scaled:
    return _Scaled(*(ufl.conditional(condition, *pair) for pair in zip(a, b, strict=True)))


class Exponentials:
    """The log-sum-exp trick. Each part that grows like an exponential is also known as `_Scaled`,
    and is taken so where the growth may cancel: in a quotient, a logarithm, a root or a product."""

    # From the range of double precision.
    saturated: float = 20.0  # beyond it, exp(-2u) is lost beside 1
    huge: float = 1e100  # as good as infinite, with a square that is finite
    tiny: float = 1e-30  # as good as 0, with a reciprocal far below `huge`
    steep: int = 8  # a higher power of a number near `tiny` would leave the range
    moderate: float = 100.0  # the exponential of this, and its square, are far from overflow

    def __init__(self, time: fd.Constant) -> None:
        self._time = time
        self._scaled: dict[Expr, _Scaled] = {}
        self._reach: dict[Expr, Expr] = {}  # a bound of the size of all exponents in a part
        self.taken: dict[Expr, Expr] = {}  # the same, of those in it that were taken as scaled

    def _of(self, part: Expr) -> _Scaled:
        return self._scaled.get(part, _Scaled(part))

    def _power(self, part: Expr, base: Expr, power: Expr) -> tuple[Expr, _Scaled | None]:
        number, (mantissa, exponent) = fixed_value(power, self._time), self._of(base)
        if number is None and (fixed_value(base, self._time) or 0) > 0:
            return part, _Scaled(_ONE, power * ufl.ln(base))
        if number is not None and abs(number) > self.steep:
            size = magnitude(mantissa)
            size = ufl.conditional(size > self.tiny, size, self.tiny)
            mantissa, exponent = mantissa / size, exponent + ufl.ln(size)
        elif base not in self._scaled:
            return part, None
        scaled = _Scaled(mantissa**power, exponent * power)
        is_whole = number is not None and number.is_integer() and number > 0
        return scaled.value if base in self._scaled and not is_whole else part, scaled

    def _function(self, part: Expr, u: Expr) -> tuple[Expr, _Scaled | None]:
        function, (mantissa, exponent) = type(part), self._of(u)
        match part:
            case nodes.Exp():
                return part, _Scaled(_ONE, u)
            case nodes.Cosh() | nodes.Sinh():
                inner = clamped(u, self.saturated)
                return part, _Scaled(function(inner), magnitude(u - inner))
            case nodes.Ln() if u in self._scaled:
                return ufl.ln(mantissa) + exponent, None
            case nodes.Sqrt() if u in self._scaled:
                root = _Scaled(ufl.sqrt(mantissa), exponent / 2)
                return root.value, root
        return part, None

    def _operation(self, part: Expr, operands: Sequence[Expr]) -> tuple[Expr, _Scaled | None]:
        if isinstance(part, nodes.MathFunction):
            return self._function(part, *operands)
        if isinstance(part, nodes.Power):
            return self._power(part, *operands)
        if isinstance(part, nodes.Condition) or not any(each in self._scaled for each in operands):
            return part, None
        a, b = self._of(operands[-2 % len(operands)]), self._of(operands[-1])
        match part:
            case nodes.Abs():
                return part, _Scaled(magnitude(a.mantissa), a.exponent)
            case nodes.Conditional():
                return part, _selected(operands[0], a, b)
            case nodes.Product():
                product = _Scaled(a.mantissa * b.mantissa, a.exponent + b.exponent)
                may_cancel = all(each in self._scaled for each in operands)
                return product.value if may_cancel else part, product
            case nodes.Division():
                quotient = _Scaled(a.mantissa / b.mantissa, a.exponent - b.exponent)
                return quotient.value if operands[1] in self._scaled else part, quotient
        first, second, common = _aligned(a, b)
        if isinstance(part, nodes.Atan2):
            return ufl.atan2(first, second), None
        if isinstance(part, nodes.Sum):
            return part, _Scaled(first + second, common)
        return part, _selected(takes_first(part, (first, second)), a, b)

    def _reach_of(self, part: Expr, scaled: _Scaled | None) -> Expr:
        """It takes no exponential to find."""
        known = [self._reach[each] for each in part.ufl_operands if each in self._reach]
        if isinstance(part, nodes.Power):
            base, power = part.ufl_operands
            if (number := fixed_value(power, self._time)) is None or abs(number) <= self.steep:
                if base in self._reach:
                    return ufl.max_value(magnitude(power), 1) * self._reach[base]
            else:
                return magnitude(power) * (sum(known) + magnitude(ufl.ln(magnitude(base))))
        if scaled and isinstance(part, nodes.Exp | nodes.Cosh | nodes.Sinh | nodes.Power):
            return magnitude(scaled.exponent)
        is_product = isinstance(part, nodes.Product | nodes.Division)
        return sum(known) if is_product else reduce(ufl.max_value, known)

    def __call__(self, part: Expr) -> Expr:
        new, scaled = self._operation(part, part.ufl_operands)
        if scaled:
            self._scaled[new], self._reach[new] = scaled, self._reach_of(part, scaled)
        reaches = [self.taken[each] for each in part.ufl_operands if each in self.taken]
        if new is not part:
            reaches.append(self._reach_of(part, scaled))
        if reaches:
            self.taken[new] = reduce(ufl.max_value, dict.fromkeys(reaches))
        return new
