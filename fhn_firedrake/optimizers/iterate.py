"""A control with its cost and derivatives, and the methods that lead from one to the next."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from numpy import ndarray

from ..functionals.protocol import Functional
from .controls import ControlSpace

_ROUNDING = 1e-14  # of a cost, which is a long sum


@dataclass(frozen=True, eq=False)
class Iterate:
    """The cost was evaluated to `tolerance`, and `noise` is an estimate of its error."""

    functional: Functional
    space: ControlSpace
    control: ndarray
    cost: float
    noise: float
    gradient: ndarray
    tolerance: float
    step: float = 0.0
    trials: int = 1  # of the line search that found it

    @cached_property
    def zeta(self) -> ndarray:
        return self.space.zeta(self.control, self.gradient)

    @cached_property
    def free(self) -> ndarray:
        return self.space.free(self.control)

    @cached_property
    def nonbinding(self) -> ndarray:
        """The free nodes, and those that zeta releases from the active set."""
        return self.free | (self.zeta != 0)

    @cached_property
    def zeta_norm(self) -> float:
        return self.space.norm(self.zeta)

    def moved_to(self, control: ndarray, tolerance: float = 0.0, step: float = 0.0) -> "Iterate":
        return evaluate(self.functional, self.space, control, tolerance, step)

    def reevaluated(self, tolerance: float = 0.0) -> "Iterate":
        """This also brings the functional back to the control."""
        return self.moved_to(self.control, tolerance, self.step)

    def decrease_to(self, end: "Iterate") -> float:
        """Of the cost, by the trapezoidal rule on the gradients. For a short move that is far more
        precise than the difference of two inexact costs."""
        space, move = self.space, end.control - self.control
        smooth = (space.inner(self.gradient, move) + space.inner(end.gradient, move)) / 2
        return space.l1_cost(self.control) - space.l1_cost(end.control) - smooth


def evaluate(
    functional: Functional,
    space: ControlSpace,
    control: ndarray,
    tolerance: float = 0.0,
    step: float = 0.0,
) -> Iterate:
    cost = functional.value(control, tolerance=tolerance) + space.l1_cost(control)
    gradient = functional.gradient()
    noise = functional.noise + _ROUNDING * abs(cost)
    return Iterate(functional, space, control, cost, noise, gradient, tolerance, step)


class Method(Protocol):
    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        """The next iterate, or None. The functional's last value was at `current`."""

    def restart(self) -> None: ...


class FirstOrder(Method, Protocol):
    def drop_direction(self) -> None: ...
