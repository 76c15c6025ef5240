"""What the steps see of a term of the cost."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from numpy import ndarray
from ufl.classes import Expr, Form


class Moment(NamedTuple):
    """A state, and the uncontrolled one that a natural target takes at its time, if any."""

    time: float
    state: ndarray
    natural: ndarray | None


class Term(Protocol):
    """A cost of the state at one time, which is never negative. Its derivatives are states, in the
    L2 inner product. `name` is its part in a summary, and `stiffness` bounds its second derivative
    by each row of the state. That is 0 for a row that does not count."""

    name: str
    stiffness: ndarray

    def value(self, at: Moment) -> float: ...

    def add_derivative(self, source: ndarray, at: Moment, factor: float) -> None: ...

    def add_hessian(self, source: ndarray, at: Moment, tangent: ndarray, factor: float) -> None: ...

    def second_derivatives(self, at: Moment) -> dict[tuple[int, int], ndarray | float]:
        """The upper triangle, by cell and quadrature point."""

    def forms(
        self, time: float, state: Sequence[Expr], natural: Sequence[Expr] | None
    ) -> Iterable[Form]:
        """For Firedrake's own tape."""
