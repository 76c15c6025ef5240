"""Rewrites scalar UFL from its leaves up."""

from collections.abc import Callable, Mapping, Sequence

import firedrake as fd
import ufl
import ufl.classes as nodes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from .magnitude import magnitude

_SCALAR = (
    *(nodes.Sum, nodes.Product, nodes.Division, nodes.Power, nodes.Abs, nodes.MathFunction),
    *(nodes.Atan2, nodes.MinValue, nodes.MaxValue, nodes.Conditional, nodes.Condition),
)


def _is_scalar(part: Expr) -> bool:
    return isinstance(part, nodes.Condition) or not (part.ufl_shape or part.ufl_free_indices)


def _rebuilt(part: Expr, done: Mapping[Expr, Expr]) -> Expr:
    operands = [done.get(operand, operand) for operand in part.ufl_operands]
    if all(new is old for new, old in zip(operands, part.ufl_operands, strict=True)):
        return part
    return magnitude(*operands) if isinstance(part, nodes.Abs) else type(part)(*operands)


def rewritten(expression: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """`rule` gets each scalar operation, whose operands are rewritten already. What is made of
    tensors is a leaf."""
    done: dict[Expr, Expr] = {}
    for part in unique_post_traversal(expression):
        if isinstance(part, nodes.Variable):
            done[part] = done.get(part.ufl_operands[0], part.ufl_operands[0])
        elif isinstance(part, _SCALAR) and all(map(_is_scalar, (part, *part.ufl_operands))):
            new = _rebuilt(part, done)
            # UFL may have simplified it, to a number or to an operand.
            is_same_kind = type(new) is type(part) and not any(
                new is done.get(operand) for operand in part.ufl_operands
            )
            done[part] = rule(new) if is_same_kind else new
    return done.get(expression, expression)


def fixed_value(part: Expr, time: fd.Constant) -> float | None:
    """That of a number or a Constant, which keeps its value unless it is the time."""
    is_number = isinstance(part, fd.Constant | nodes.RealValue | nodes.Zero)
    return float(part) if is_number and part is not time else None


def takes_first(part: Expr, operands: Sequence[Expr] = ()) -> nodes.Condition:
    """Where a min or a max, of its own operands or of these, is the first. That is as in UFL's
    derivative, and so that a NaN stays one."""
    a, b = operands or part.ufl_operands
    return ufl.Or(a > b if isinstance(part, nodes.MaxValue) else a < b, ufl.ne(a, a))
