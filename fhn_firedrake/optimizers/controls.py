"""The controls' inner product, and the non-smooth part of the problem, node by node."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray


@dataclass(frozen=True)
class ControlSpace:
    """Arrays with a row per step. `total` sums a number over the ranks."""

    weights: ndarray
    lower: ndarray | float = -math.inf
    upper: ndarray | float = math.inf
    sparsity: float = 0.0
    total: Callable[[float], float] = float

    def inner(self, a: ndarray, b: ndarray) -> float:
        return self.total(float(np.einsum("ij,ij->j", a, b) @ self.weights))

    def norm(self, a: ndarray) -> float:
        return math.sqrt(self.inner(a, a))

    def l1_cost(self, control: ndarray) -> float:
        if not self.sparsity:
            return 0.0
        return self.sparsity * self.total(float((np.abs(control) @ self.weights).sum()))

    def l1_gradient(self, control: ndarray) -> ndarray | float:
        """At the free nodes."""
        return self.sparsity * np.sign(control) if self.sparsity else 0.0

    def add_l1_curvature(self, action: ndarray, control: ndarray, direction: ndarray) -> ndarray:
        """Adds the L1 term's own Hessian action at the free nodes, in place. |u| has none."""
        return action

    def passes_no_kink(self, target: ndarray, control: ndarray) -> ndarray | bool:
        """Of the L1 term, on the way from `control` to `target`."""
        return target * control > 0 if self.sparsity else True

    def prox_rate(self, control: ndarray, velocity: ndarray, step: float) -> ndarray:
        """The derivative by s of prox_s(u + s velocity), where that is `control` at s = step."""
        tangent = velocity - self.l1_gradient(control) if self.sparsity else velocity
        return tangent * self.free(control)

    def clip(self, control: ndarray) -> ndarray:
        return np.clip(control, self.lower, self.upper)

    def prox(self, point: ndarray, step: float) -> ndarray:
        """Shrinks by step * mu and clips to the box, in place."""
        if self.sparsity:
            threshold = step * self.sparsity
            point -= np.clip(point, -threshold, threshold)
        return np.clip(point, self.lower, self.upper, out=point)

    def free(self, control: ndarray) -> ndarray:
        """Outside the active set: off the bounds, and off 0 if there is an L1 term."""
        free = (control > self.lower) & (control < self.upper)
        if self.sparsity:
            free &= control != 0
        return free

    def zeta(self, control: ndarray, gradient: ndarray) -> ndarray:
        """The element of least norm in gradient + mu d|u| + the normal cone of the box."""
        subgradient = self.subgradient(control, gradient) if self.sparsity else gradient
        return self._projected(control, subgradient)

    def _projected(self, control: ndarray, slope: ndarray) -> ndarray:
        """The projected gradient: the slope where the box lets the control go down it."""
        can_move = (slope > 0) & (control > self.lower)
        can_move |= (slope < 0) & (control < self.upper)
        return slope * can_move

    def subgradient(self, control: ndarray, gradient: ndarray) -> ndarray:
        """The element of least norm in gradient + mu d|u|: the paper's g."""
        shift = np.clip(gradient, -self.sparsity, self.sparsity)
        shift *= control == 0
        shift -= self.sparsity * np.sign(control)
        return np.subtract(gradient, shift, out=shift)
