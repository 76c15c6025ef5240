"""A control with a value at each quadrature point of the state: the finest that the state feels."""

import numpy as np
from numpy import ndarray

from ..problem.definition import ControlProblem
from ..system.system import System
from .field import Box


class PointControl:
    """It serves to measure what a finer field could gain, and so has no Functions and no tape."""

    varies = False

    def __init__(self, problem: ControlProblem, system: System) -> None:
        self._space = space = system.space
        self.limits = Box(problem.bounds, space, problem.time, at_points=True).limits
        self._gains = system.gains
        self.weights, self.total = np.outer(space.volumes, space.rule.weights).ravel(), space.total
        self.size, self.rows = len(self.weights), list(system.gains)

    def of_linear(self, rows: ndarray) -> ndarray:
        """From fields of degree 1 on the state's mesh."""
        values = rows.reshape(*rows.shape[:-1], self._space.cells, self._space.corners)
        return (values @ self._space.rule.points.T).reshape(*rows.shape[:-1], self.size)

    def source(self, row: ndarray) -> ndarray:
        return self._space.rule.projected(row.reshape(-1, len(self._space.rule.weights)))

    def add_source(self, rhs: ndarray, row: ndarray, time: float) -> None:
        source = self.source(row)
        for index, gain in self._gains.items():
            rhs[index] += gain * source

    def gradient(self, adjoint: ndarray, time: float) -> ndarray:
        field = sum(gain * adjoint[index] for index, gain in self._gains.items())
        return self._space.rule.at_points(np.broadcast_to(field, self._space.size)).ravel()
