"""Rewrites a rate so that no 0 * inf enters a derivative that is finite.

The chain rule has an infinite factor at a root of 0 and at the ends of asin and acos. There, such a
part is replaced by its value, and the order at which the rest vanishes is followed to the top. If a
change d of the state changes the rate by O(|d|^r) through what was left out, then that is no part
of the derivatives below the r-th. The others get a NaN, so that they are reported.

An order is a lower bound: a float, or UFL where it depends on the state.
"""

import math
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import TypeAlias

import firedrake as fd
import ufl
import ufl.classes as nodes
from ufl.algorithms import expand_derivatives
from ufl.classes import Condition, Expr
from ufl.corealg.traversal import unique_post_traversal

from .nodes import Floor, Number, magnitude
from .rewriting import fixed_value, rewriter, takes_first

Order: TypeAlias = float | Expr
_FLAT = 1e30  # the order of what is constant near the state
_NEARLY_FLAT = math.sqrt(_FLAT)  # a root of that is still above this
_BOUNDED = nodes.Sin, nodes.Cos, nodes.Tanh, nodes.Atan, nodes.Erf, Floor


def _is_flat(order: Order) -> bool:
    """At every state."""
    return isinstance(order, float) and order > _NEARLY_FLAT


def _least(*orders: Order) -> Order:
    known = min((each for each in orders if isinstance(each, float)), default=_FLAT)
    others = [each for each in orders if not isinstance(each, float)]
    return reduce(ufl.min_value, others + [known] * (not others or not _is_flat(known)))


def _plus(order: Order, gain: Order) -> Order:
    return order if _is_flat(order) else order + gain


def _where(condition: Condition, a: Order, b: Order) -> Order:
    return a if a is b or (_is_flat(a) and _is_flat(b)) else ufl.conditional(condition, a, b)


def _flat(order: Order) -> Condition:
    return ufl.gt(order, _NEARLY_FLAT)


def _is_level(part: Expr, species: Collection[Expr]) -> Condition:
    """Where a piecewise affine part has no slope. At the kink of an abs, on either side of it."""

    def has_no_slope(is_positive: Callable[[Expr, int], Condition]) -> Condition:
        def sided(each: Expr) -> Expr:
            u = each.ufl_operands[0]
            is_abs = isinstance(each, nodes.Abs)
            return ufl.conditional(is_positive(u, 0), u, -u) if is_abs else each

        piece = rewriter(sided)(part)
        held = (each for each in unique_post_traversal(part) if each in species)
        slopes = (expand_derivatives(ufl.diff(piece, each)) for each in held)
        return reduce(ufl.And, (ufl.eq(slope, 0) for slope in slopes))

    return ufl.Or(has_no_slope(ufl.gt), has_no_slope(ufl.ge))


class SingularityGuard:
    """For all the rates of a model, so that what they share is rewritten once."""

    def __init__(self, species: Collection[Expr], time: fd.Constant) -> None:
        self._species, self._time = set(species), time
        # The order at which a part changes with the state, and that of what is left out of it.
        self._change: dict[Expr, Order] = dict.fromkeys(species, 1.0)
        self._left_out: dict[Expr, Order] = {}
        self._rewritten, self._visited = rewriter(self._rule), set[Expr]()
        self._never_flat: set[Expr] = set(species)
        self._affine = dict.fromkeys(species, False)  # piecewise, and whether it has several pieces
        self._risky: set[Expr] = set()  # what may not be finite, or have no finite slope

    def _change_of(self, part: Expr) -> Order:
        return self._change.get(part, _FLAT)

    def _zero_order(self, part: Expr) -> Order:
        """0 where the part is not 0."""
        if (number := fixed_value(part, self._time)) is not None:
            return 0.0 if number else _FLAT
        if isinstance(part, nodes.Exp):
            return 0.0
        return ufl.conditional(ufl.eq(part, 0), self._change_of(part), 0)

    def _carried(self, part: Expr, known: Mapping[Expr, Order]) -> Order:
        """The order of an error of the part, from those of its operands' errors."""
        operands = part.ufl_operands
        orders = [known.get(each, _FLAT) for each in operands]
        if isinstance(part, Floor) or all(map(_is_flat, orders)):
            return _FLAT
        if isinstance(part, nodes.Conditional):
            return _where(operands[0], *orders[1:])
        if isinstance(part, nodes.MinValue | nodes.MaxValue):
            return _where(takes_first(part), *orders)
        if isinstance(part, nodes.Product | nodes.Division | nodes.Power):
            first, second = map(self._zero_order, operands)
            if isinstance(part, nodes.Power):
                gains = (operands[1] - 1) * first, operands[1] * first
            else:
                gains = second if isinstance(part, nodes.Product) else 0.0, first
            return _least(*map(_plus, orders, gains))
        return _least(*orders)

    def _has_pieces(self, part: Expr) -> bool | None:
        """None unless it is piecewise affine in the state."""
        operands = part.ufl_operands
        moving = [u for u in operands if u in self._change and not isinstance(u, Condition)]
        if not moving or not self._affine.keys() >= set(moving):
            return None
        if isinstance(part, nodes.Abs | nodes.Conditional | nodes.MinValue | nodes.MaxValue):
            return True
        is_quotient = isinstance(part, nodes.Division) and moving[0] is operands[0]
        is_multiple = len(moving) == 1 and (is_quotient or isinstance(part, nodes.Product))
        is_affine = is_multiple or isinstance(part, nodes.Sum)
        return any(map(self._affine.get, moving)) if is_affine else None

    def _changes(self, part: Expr) -> Order:
        change, operands = self._carried(part, self._change), part.ufl_operands
        if isinstance(part, nodes.MinValue | nodes.MaxValue) and not _is_flat(change):
            # At a kink the flatter side counts, in whichever order the two are written.
            flatter = ufl.max_value(*map(self._change_of, operands))
            return _where(ufl.eq(*operands), flatter, change)
        if isinstance(part, nodes.Conditional) and isinstance(operands[0], nodes.EQ | nodes.NE):
            # A value of its own at one point, as sign has at 0, is a jump.
            sides = operands[0].ufl_operands
            if not _is_flat(moves := _least(*map(self._change_of, sides))):
                return _where(ufl.And(ufl.eq(*sides), ufl.Not(_flat(moves))), 0.0, change)
        return change

    def _singularity(self, part: Expr) -> tuple[Condition, Order, Order] | None:
        """Where the part's own slope or curvature is not finite; its value; and its order."""
        if not isinstance(part, nodes.MathFunction | nodes.Atan2 | nodes.Power):
            return None
        u = part.ufl_operands[0]
        change, is_zero = _least(*map(self._change_of, part.ufl_operands)), ufl.eq(u, 0)
        has_pieces = self._affine.get(u) and not isinstance(u, nodes.Conditional | nodes.Abs)
        if has_pieces and isinstance(part, nodes.Sqrt | nodes.Power):
            # Its terms may cancel, as in y + abs(y).
            change = _where(_is_level(u, self._species), _FLAT, change)
        match part:
            case nodes.Sqrt():
                return is_zero, 0.0, change / 2
            case nodes.Asin() | nodes.Acos():
                at_ends = (type(part)(ufl.as_ufl(end)) for end in (1.0, -1.0))
                return ufl.eq(magnitude(u), 1), ufl.conditional(u > 0, *at_ends), change / 2
            case nodes.Ln() if u not in self._never_flat:
                return ufl.And(is_zero, _flat(change)), Number(-math.inf), _FLAT
            case nodes.Atan2():
                is_origin = ufl.And(is_zero, ufl.eq(part.ufl_operands[1], 0))
                return is_origin, 0.0, _where(_flat(change), _FLAT, 0.0)
            case nodes.Power() if not fixed_value(u, self._time):
                power = part.ufl_operands[1]
                if (number := fixed_value(power, self._time)) is not None:
                    return (is_zero, 0.0, power * change) if 0 < number < 2 else None
                is_singular = ufl.And(is_zero, power > 0)
                if power not in self._change:
                    is_singular = ufl.And(is_singular, ufl.And(power < 2, ufl.ne(power, 1)))
                return is_singular, 0.0, power * self._change_of(u)
        return None

    def _switched_off(self, factor: Expr, other: Expr) -> Condition | None:
        """Where a factor is 0 all around the state, so that the other does not count."""
        if other not in self._risky or factor in self._never_flat:
            return None
        if (number := fixed_value(factor, self._time)) is not None:
            # A number is no condition, and does not excuse a formula that is undefined.
            return None if number else ufl.eq(other, other)
        return None if isinstance(order := self._zero_order(factor), float) else _flat(order)

    def _plain(self, part: Expr) -> Expr:
        """The same, where UFL's own rule would multiply an infinity by 0."""
        first, second = part.ufl_operands[0], part.ufl_operands[-1]
        if isinstance(part, nodes.MinValue | nodes.MaxValue):
            return ufl.conditional(takes_first(part), first, second)
        is_field = second not in self._change and fixed_value(second, self._time) is None
        if isinstance(part, nodes.Power) and is_field:
            return ufl.conditional(ufl.eq(second, 1), first, part)
        return part

    def _is_risky(self, part: Expr) -> bool:
        if isinstance(part, nodes.Division | nodes.Power):
            second = part.ufl_operands[1]
            if isinstance(part, nodes.Power):
                return not (isinstance(second, nodes.IntValue) and int(second) > 0)
            return not fixed_value(second, self._time)
        return isinstance(part, nodes.MathFunction | nodes.Atan2) and not isinstance(part, _BOUNDED)

    def _guarded(self, part: Expr) -> tuple[Expr, Order, Order]:
        """With the order of its change, and of what is left out of it."""
        operands, new = part.ufl_operands, self._plain(part)
        change, left_out = self._changes(part), self._carried(part, self._left_out)
        if isinstance(part, nodes.Product):
            for factors in (operands, operands[::-1]):
                if (is_off := self._switched_off(*factors)) is not None:
                    new = ufl.conditional(is_off, 0, new)
                    change, left_out = (_where(is_off, _FLAT, each) for each in (change, left_out))
        elif self._change.keys() & operands and (found := self._singularity(part)):
            is_singular, value, order = found
            new = ufl.conditional(is_singular, value, new)
            change, left_out = (_where(is_singular, order, each) for each in (change, left_out))
        return new, change, left_out

    def _is_never_flat(self, part: Expr) -> bool:
        """It only saves conditions that would never hold."""
        operands = part.ufl_operands
        if isinstance(part, nodes.Conditional | nodes.MinValue | nodes.MaxValue | Floor):
            return False
        factors = operands[: {nodes.Product: 2, nodes.Division: 1}.get(type(part), 0)]
        return bool(self._never_flat.intersection(operands)) and all(
            each in self._never_flat or fixed_value(each, self._time) for each in factors
        )

    def _rule(self, part: Expr) -> Expr:
        operands = part.ufl_operands
        if isinstance(part, nodes.Power) and fixed_value(operands[1], self._time) in (0, 1):
            return operands[0] ** int(float(operands[1]))
        has_state = bool(self._change.keys() & operands)
        if isinstance(part, Condition):
            if has_state:
                self._change[part] = _FLAT
            return part
        new, change, left_out = self._guarded(part)
        if has_state:
            self._change[new], self._left_out[new] = change, left_out
        if self._is_risky(part) or self._risky.intersection(operands):
            self._risky.add(new)
        if (has_pieces := self._has_pieces(part)) is not None:
            self._affine[new] = has_pieces
        if self._is_never_flat(part):
            self._never_flat.add(new)
        return new

    def __call__(self, rate: Expr) -> Expr:
        for part in unique_post_traversal(rate, self._visited):
            if self._change.keys() & part.ufl_operands:  # also one that is made of tensors
                self._change.setdefault(part, 1.0)
        guarded = self._rewritten(rate)
        if _is_flat(order := self._left_out.get(guarded, _FLAT)):
            return guarded
        nought = Number(0.0) * guarded  # UFL does not know that its slope is 0
        no_slope, no_curvature = ufl.sqrt(nought), nought**1.5
        marker = ufl.conditional(ufl.gt(order, 1), no_curvature, no_slope)
        return guarded + ufl.conditional(ufl.gt(order, 2), 0, marker)
