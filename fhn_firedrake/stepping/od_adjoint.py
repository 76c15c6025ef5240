"""The hand-written adjoint equation, stepped back in time from its final condition (N2).

It takes the scheme's adjoint tableau, on the state's own stages. For backward Euler that is N2.
"""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from .dynamics import combine
from .horizon import Horizon
from .implicit import Equations
from .trajectory import Change


class OdAdjoint:
    """p_{n-1} goes with u_n, or with `same_index` p_n. A record has the stages in time's order."""

    def __init__(self, horizon: Horizon, *, same_index: bool = False) -> None:
        self._horizon, self._same_index = horizon, same_index
        self._sweep = horizon.one_way_sweep()
        self._stored_for: int | None = None
        self._species = len(horizon.discrete.system.species)

    def _at_start(self, record: ndarray) -> ndarray:
        """Of a record's step."""
        update = self._horizon.time.tableau.adjoint.update
        return record[0] if update == (1,) else combine(update, record[::-1])

    def _start(self, final: ndarray) -> None:
        horizon, discrete = self._horizon, self._horizon.discrete
        dynamics, accuracy, steps = discrete.dynamics, horizon.accuracy, horizon.backward()
        rate = dynamics.solvers.rate
        bases = [[rate * weight for weight in base] for base in horizon.time.tableau.adjoint.bases]

        def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
            step, known = next(steps), [self._at_start(previous), *record[::-1]]
            for base, at, adjoint in zip(bases, step.stages[::-1], known[1:], strict=True):
                rhs = combine(base, known, dynamics.rhs)
                rhs[self._species :] = 0
                for term in discrete.cost.running:
                    term.add_derivative(rhs, at, 1.0)
                equations = Equations(discrete.system.od, at.time, rhs, at.state)
                dynamics.adjoint_stage("od", step.n, equations, adjoint, accuracy, change)
                if self._same_index:
                    dynamics.set_inputs(equations, later := known[0].copy())
                    adjoint[self._species :] = later[self._species :]

        discrete.work.adjoint_solves += 1
        self._sweep.start(final, advance)

    def sweep(self) -> Iterator[ndarray]:
        """For n = N to 1, each stage's share of the adjoint that goes with u_n."""
        horizon = self._horizon
        previous = horizon.discrete.dynamics.as_record(horizon.final_derivative())
        if not (self._sweep.is_current and self._stored_for == horizon.solves):
            self._stored_for = horizon.solves
            self._start(previous)
        weights = np.array(horizon.time.tableau.b)[:, None, None]
        for record in self._sweep.forward():
            shares = weights * record if len(record) > 1 or self._same_index else record
            if self._same_index:
                shares[:, : self._species] = weights * self._at_start(previous)[: self._species]
            yield shares
            previous = record
