"""Changes to the rates that vanish as the resolution grows.

A jump is spread over a narrow range of the species, so that a gradient sees it. As the range
shrinks, the solution tends to Filippov's. It lies wholly on the side where a strict comparison
holds, so a medium that rests on the threshold stays at rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import ufl
import ufl.classes as nodes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .nodes import Floor, Number, is_rounding, magnitude

_FINITE = 1e300


@dataclass(frozen=True)
class Smoothing:
    """By species: the `widths` of jumps, and the `depths` of undershoots."""

    widths: Mapping[str, float] = field(default_factory=dict)
    depths: Mapping[str, float] = field(default_factory=dict)


def _strictly(gap: Expr, widths: Mapping[Expr, float]) -> Expr | None:
    """From 0 where the gap is not positive to 1 beyond its width. None if it holds no species."""
    held = [
        part
        for part in unique_post_traversal(gap)
        if isinstance(part, nodes.Coefficient) and part in widths
    ]
    if not held:
        return None
    width = sum(Number(widths[n]) * magnitude(expand_derivatives(ufl.diff(gap, n))) for n in held)
    share = gap / width
    ramp = ufl.conditional(gap < width, share * share * (3 - 2 * share), 1.0)
    return ufl.conditional(gap > 0, ramp, 0.0)


def _degree_of_truth(
    condition: Expr, new: dict[Expr, Expr], widths: Mapping[Expr, float]
) -> Expr | None:
    """From 0 to 1. None for a condition that is left as it is."""
    operands = condition.ufl_operands
    if isinstance(condition, nodes.AndCondition | nodes.OrCondition | nodes.NotCondition):
        found = [_degree_of_truth(each, new, widths) for each in operands]
        if all(each is None for each in found):
            return None
        a, *b = (
            ufl.conditional(c, 1.0, 0.0) if x is None else x
            for c, x in zip(operands, found, strict=True)
        )
        if not b:
            return 1 - a
        return a * b[0] if isinstance(condition, nodes.AndCondition) else a + b[0] - a * b[0]
    left, right = (new[each] for each in operands)
    if isinstance(condition, nodes.NE | nodes.EQ):  # as `where` tests a formula's comparison
        if left is operands[0] or not isinstance(right, nodes.Zero):
            return None
        share = ufl.min_value(magnitude(left), 1.0)
        return share if isinstance(condition, nodes.NE) else 1 - share
    is_above = isinstance(condition, nodes.GT | nodes.LE)
    share = _strictly(operands[0] - operands[1] if is_above else operands[1] - operands[0], widths)
    return share if share is None or isinstance(condition, nodes.GT | nodes.LT) else 1 - share


def smoothed(rate: Expr, widths: Mapping[Expr, float]) -> Expr:
    """`widths` has the range for each species' symbol."""
    new: dict[Expr, Expr] = {}
    for part in unique_post_traversal(rate):
        operands = [new[each] for each in part.ufl_operands]
        is_same = all(a is b for a, b in zip(operands, part.ufl_operands, strict=True))
        new[part] = (
            part
            if is_same or isinstance(part, nodes.Condition)
            else part._ufl_expr_reconstruct_(*operands)
        )
        is_switch = isinstance(part, nodes.Conditional)
        if isinstance(part, Floor):
            below = _strictly(part + 1 - part.ufl_operands[0], widths)
            new[part] = part if below is None else part + 1 - below
        elif is_rounding(part):  # without a jump, there are no last bits to forgive
            new[part] = part if is_same else operands[2]
        elif is_switch and (share := _degree_of_truth(operands[0], new, widths)) is not None:
            # A branch need not be defined beyond its own side.
            blend = share * operands[1] + (1 - share) * operands[2]
            is_between = ufl.And(share * (1 - share) > 0, magnitude(blend) < _FINITE)
            new[part] = ufl.conditional(
                is_between, blend, ufl.conditional(share > 0.5, *operands[1:])
            )
    return new[rate]


def without_undershoots(rate: Expr, depths: Mapping[Expr, float]) -> Expr:
    """These species are never negative but for an error. The rate sees no more of that than their
    depths. A kink at 0 would hide its slope from a gradient wherever they are near it."""
    held = (part for part in extract_coefficients(rate) if part in depths)
    numbers = {symbol: Number(depths[symbol]) for symbol in held}
    return ufl.replace(
        rate, {y: ufl.conditional(y < 0, d * y / (d - y), y) for y, d in numbers.items()}
    )
