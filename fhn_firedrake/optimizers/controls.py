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

    def clip(self, control: ndarray) -> ndarray:
        return np.clip(control, self.lower, self.upper)

    def prox(self, point: ndarray, step: float) -> ndarray:
        """Shrinks by step * mu and clips to the box, in place."""
        if self.sparsity:
            threshold = step * self.sparsity
            point -= np.clip(point, -threshold, threshold)
        return np.clip(point, self.lower, self.upper, out=point)

    def free(self, control: ndarray) -> ndarray:
        """Where the cost is smooth: off the bounds, and off 0 if there is an L1 term."""
        free = (control > self.lower) & (control < self.upper)
        if self.sparsity:
            free &= control != 0
        return free

    def zeta(self, control: ndarray, gradient: ndarray) -> ndarray:
        """The element of least norm in gradient + mu d|u| + the normal cone of the box."""
        subgradient = self.subgradient(control, gradient) if self.sparsity else gradient
        can_move = (subgradient > 0) & (control > self.lower)
        can_move |= (subgradient < 0) & (control < self.upper)
        return subgradient * can_move

    def subgradient(self, control: ndarray, gradient: ndarray) -> ndarray:
        """The element of least norm in gradient + mu d|u|: the paper's g."""
        shift = np.clip(gradient, -self.sparsity, self.sparsity)
        shift *= control == 0
        shift -= self.sparsity * np.sign(control)
        return np.subtract(gradient, shift, out=shift)
