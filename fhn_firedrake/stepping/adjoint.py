"""An adjoint equation, stepped back in time from its final condition."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import numpy as np
from numpy import ndarray

from ..linear.anderson import Accuracy
from ..system.terms import Terms
from .horizon import Horizon, Step
from .trajectory import Change, Streamed

# A step of the state, and what adds the cost's derivative by one of its states to an array.
Source = tuple[Step, Callable[[int, ndarray], object]]


class Adjoint:
    """At the horizon's last control, with the transports' `matrices` and the system's `terms`.
    Its records are as `Dynamics.adjoint_step` says, and go from the last step back."""

    def __init__(self, horizon: Horizon, matrices: str, terms: Terms) -> None:
        self._horizon, self._operators = horizon, (matrices, terms)
        self._dynamics = horizon.discrete.dynamics
        self._stages = self._dynamics.tableau.stages
        self._sweep, self._was_split, self._solves = Streamed(0), cast(bool | None, None), 0

    def _blank(self) -> ndarray:
        return np.zeros(
            (self._stages * (1 + self._dynamics.is_split), *self._dynamics.system.shape)
        )

    def _step(
        self, source: Source, later: ndarray, record: ndarray, accuracy: Accuracy, change: Change
    ) -> ndarray:
        step, add = source
        return self._dynamics.adjoint_step(
            self._operators, step.n, step.record, later, record, add, accuracy, change
        )

    def start(
        self, sweep: Streamed, sources: Iterator[Source], final: ndarray, accuracy: Accuracy
    ) -> None:
        later = final[self._dynamics.species]

        def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
            nonlocal later
            later = self._step(next(sources), later, record, accuracy, change)

        sweep.start(self._blank(), advance)

    def add_derivative(self, step: Step, index: int, rhs: ndarray) -> None:
        """That of the running terms by a state of the step."""
        if weight := self._dynamics.tableau.quadrature[index]:
            for term in self._horizon.discrete.cost.running:
                term.add_derivative(rhs, step.moments[index], weight)

    def records(self) -> Iterator[ndarray]:
        """Of the cost's own adjoint."""
        horizon = self._horizon
        if self._was_split is not self._dynamics.is_split:
            self._sweep, self._was_split = horizon.one_way_sweep(), self._dynamics.is_split
        if not (self._sweep.is_current and self._solves == horizon.solves):
            horizon.discrete.work.adjoint_solves += self._solves != horizon.solves
            self._solves = horizon.solves
            sources = ((step, partial(self.add_derivative, step)) for step in horizon.backward())
            self.start(self._sweep, sources, horizon.final_derivative(), horizon.accuracy)
        return self._sweep.forward()

    def shares(self) -> Iterator[ndarray]:
        """Each stage's share of the adjoint that goes with a step's control."""
        return (record[: self._stages] for record in self.records())
