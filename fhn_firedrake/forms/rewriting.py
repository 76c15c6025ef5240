"""Rewrites scalar UFL from its leaves up."""

import operator
from collections.abc import Callable, Sequence

import firedrake as fd
import ufl
import ufl.classes as nodes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from .nodes import magnitude

_SCALAR = (
    *(nodes.Sum, nodes.Product, nodes.Division, nodes.Power, nodes.Abs, nodes.MathFunction),
    *(nodes.Atan2, nodes.MinValue, nodes.MaxValue, nodes.Conditional, nodes.Condition),
)


def _is_scalar(part: Expr) -> bool:
    return isinstance(part, nodes.Condition) or not (part.ufl_shape or part.ufl_free_indices)


def rewriter(rule: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    """`rule` gets each scalar operation, whose operands are rewritten already. What is made of
    tensors is a leaf. A part that several expressions share is rewritten once."""
    done: dict[Expr, Expr] = {}
    visited: set[Expr] = set()

    def rebuilt(part: Expr) -> Expr:
        operands = [done.get(operand, operand) for operand in part.ufl_operands]
        if isinstance(part, nodes.Variable):
            return operands[0]
        if not (isinstance(part, _SCALAR) and all(map(_is_scalar, (part, *operands)))):
            return part
        if all(map(operator.is_, operands, part.ufl_operands)):
            return rule(part)
        new = magnitude(*operands) if isinstance(part, nodes.Abs) else type(part)(*operands)
        # UFL may have simplified it, to a number or to an operand.
        is_same_kind = type(new) is type(part) and not any(new is each for each in operands)
        return rule(new) if is_same_kind else new

    def rewritten(expression: Expr) -> Expr:
        if expression not in done:
            for part in unique_post_traversal(expression, visited):
                done[part] = rebuilt(part)
        return done[expression]

    return rewritten


def fixed_value(part: Expr, time: fd.Constant) -> float | None:
    """That of a number or a Constant, which keeps its value unless it is the time."""
    is_number = isinstance(part, fd.Constant | nodes.RealValue | nodes.Zero)
    return float(part) if is_number and part is not time else None


def is_nought(part: Expr, time: fd.Constant) -> bool:
    """Whether it is the number 0, or has that as a factor."""
    factors = part.ufl_operands if isinstance(part, nodes.Product) else ()
    return fixed_value(part, time) == 0 or any(is_nought(each, time) for each in factors)


def takes_first(part: Expr, operands: Sequence[Expr] = ()) -> nodes.Condition:
    """Where a min or a max, of its own operands or of these, is the first. That is as in UFL's
    derivative, and so that a NaN stays one."""
    a, b = operands or part.ufl_operands
    return ufl.Or(a > b if isinstance(part, nodes.MaxValue) else a < b, ufl.ne(a, a))
