"""The floor, which UFL lacks, though its compilers know it."""

import ufl
from ufl.classes import Expr, MathFunction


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
