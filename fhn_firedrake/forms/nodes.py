"""What UFL lacks or gets wrong: numbers that compile once, a nested abs, and the floor."""

import firedrake as fd
import ufl
from ufl.classes import LE, Abs, Conditional, Expr, MathFunction
from ufl.corealg.traversal import unique_pre_traversal


class Number(fd.Constant):
    """UFL orders the operands of sums and products by their repr, and a Constant's has its value.
    So other values, as at another time, would make another form. This one's has only its age."""

    def __repr__(self) -> str:
        return f"Number(count={self.count():012})"

    def __float__(self) -> float:
        """UFL's own first runs all its algorithms on the number."""
        return self.values().item()


def magnitude(expression: Expr) -> Expr:
    """UFL's own abs of an Abs makes that its own operand, wherever else it is used."""
    return expression if isinstance(expression, Abs) else abs(expression)


class Floor(MathFunction):
    """It keeps the type code of its base: UFL's algorithms know only the types that there were
    when they were first used."""

    __slots__ = ()

    def __init__(self, argument: Expr) -> None:
        super().__init__("floor", ufl.as_ufl(argument))

    def derivative(self) -> Expr:
        return ufl.zero()

    def _ufl_expr_reconstruct_(self, argument: Expr) -> "Floor":
        return Floor(argument)


def is_rounding(part: Expr) -> bool:
    """Whether it is a whole floor or mod, whose own conditions only forgive the last bits."""
    if not (isinstance(part, Conditional) and isinstance(part.ufl_operands[0], LE)):
        return isinstance(part, Floor)
    condition, value, _ = part.ufl_operands
    is_nearness = all(isinstance(n, Abs) for n in condition.ufl_operands)
    return is_nearness and any(isinstance(n, Floor) for n in unique_pre_traversal(value))
