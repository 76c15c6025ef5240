"""A control with its cost and derivatives."""

from dataclasses import dataclass
from functools import cached_property

from numpy import ndarray

from ..functionals.protocol import Functional
from .controls import ControlSpace


@dataclass(frozen=True, eq=False)
class Iterate:
    space: ControlSpace
    control: ndarray
    cost: float
    noise: float
    gradient: ndarray
    rough: bool
    step: float = 0.0
    trials: int = 1  # of the line search that found it

    @cached_property
    def zeta(self) -> ndarray:
        return self.space.zeta(self.control, self.gradient)

    @cached_property
    def free(self) -> ndarray:
        return self.space.free(self.control)

    @cached_property
    def moving(self) -> ndarray:
        """The free nodes, and those that zeta takes off a bound or off 0."""
        return self.free | (self.zeta != 0)

    @cached_property
    def zeta_norm(self) -> float:
        return self.space.norm(self.zeta)


def fall_by_gradients(start: Iterate, end: Iterate) -> float:
    """Of the cost, by the trapezoidal rule on the chord. For a short move that is far more precise
    than the difference of two rough costs."""
    space, move = start.space, end.control - start.control
    smooth = (space.inner(start.gradient, move) + space.inner(end.gradient, move)) / 2
    return space.l1_cost(start.control) - space.l1_cost(end.control) - smooth


def evaluate(
    functional: Functional, space: ControlSpace, control: ndarray, rough: bool, step: float = 0.0
) -> Iterate:
    cost = functional.value(control, tolerance=0.01 * rough) + space.l1_cost(control)
    gradient = functional.gradient()
    noise = functional.noise + 1e-14 * abs(cost)
    return Iterate(space, control, cost, noise, gradient, rough, step)
