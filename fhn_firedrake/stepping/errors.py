"""What inexact steps leave in the cost, and the accuracy that keeps this within a tolerance."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy import ndarray

from ..fem.space import Space
from ..linear.anderson import FULL, Accuracy


class CostError:
    """`estimate` is that of the last solve. Each species' error is weighed by the cost's slope by
    that species, so that their units do not matter."""

    # From a tolerance of the cost to the accuracy of a step. At a tolerance of 1%, these let most
    # steps of the bundled cases end after one sweep.
    of_solution: float = 0.03
    of_change: float = 1.0
    regrowth: float = 2.0  # the most by which one solve loosens the next, so that it cannot swing

    def __init__(self, space: Space) -> None:
        self._space, self._scale, self._tolerance = space, 1.0, 0.0
        self._errors, self.estimate = np.empty(0), math.nan

    def accuracy_for(self, tolerance: float) -> Accuracy:
        share = self._scale * tolerance
        of_solution = max(self.of_solution * share, FULL.of_solution)
        return Accuracy(of_solution, self.of_change * share, is_inexact=True)

    def record(self, tolerance: float, errors: ndarray, slopes: ndarray) -> None:
        """By step and row: this rank's Euclidean errors, and the cost's slopes in the L2 norm.
        A step's error is taken to keep its size from then on."""
        self._tolerance, self._errors = tolerance, np.sqrt(self._space.total(errors**2))
        root = math.sqrt(self._space.mean_weight)
        self.estimate = root * float(np.vdot(slopes, self._errors.cumsum(axis=0)))

    def weighing(self, adjoints: Iterable[ndarray]) -> Iterator[ndarray]:
        """Passes on the adjoints, from the last step back, and raises the estimate by what they
        show: near a threshold an error grows."""
        squares = []
        for shares in adjoints:
            whole = shares[0] if len(shares) == 1 else shares.sum(axis=0)
            squares.append(np.vecdot(whole, whole))
            yield shares
        lengths = np.sqrt(self._space.total(np.array(squares[::-1])))
        weighed = float(np.vdot(lengths, self._errors)) * self._space.mean_weight
        self.estimate = max(self.estimate, weighed)

    def fit(self, cost: float) -> None:
        """Keeps the next errors within the tolerance, from `cost`, that of the last solve."""
        if self._tolerance and self.estimate > 0:
            factor = min(self._tolerance * cost / self.estimate, self.regrowth)
            least = FULL.of_solution / (self.of_solution * self._tolerance)
            self._scale = min(max(self._scale * factor, least), 1.0)
