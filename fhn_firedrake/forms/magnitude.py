"""The absolute value of an expression that may be one already."""

from ufl.classes import Abs, Expr


def magnitude(expression: Expr) -> Expr:
    """UFL's own abs of an Abs makes that its own operand, wherever else it is used."""
    return expression if isinstance(expression, Abs) else abs(expression)
