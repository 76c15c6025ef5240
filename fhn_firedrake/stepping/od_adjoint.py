"""The hand-written adjoint equation, stepped back in time from its final condition (N2).

Each stage of the state has a stage of the adjoint: an implicit Euler substep with the state of
that stage. For backward Euler this is N2, and for SDIRK it is the method's adjoint tableau.
"""

from collections.abc import Iterator

from numpy import ndarray

from ..parallel import check_interrupt
from .dynamics import combine
from .horizon import Horizon


class OdAdjoint:
    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._sweep = horizon.one_way_sweep()

    def sweep(self, *, same_index: bool = False) -> Iterator[ndarray]:
        """For n = N to 1, the pair (p, q) that goes with u_n: p_{n-1}, or with `same_index` p_n."""
        horizon, scheme = self._horizon, self._horizon.discrete.scheme
        solver, accuracy = horizon.discrete.operators.od, horizon.accuracy
        differences, weights = horizon.differences(), horizon.species_weights

        def advance(_: int, previous: ndarray, record: ndarray, change: float) -> None:
            check_interrupt(solver.space.comm)
            state, difference = next(differences)
            later = combine(scheme.adjoint_update, previous)
            for stage in reversed(range(scheme.stages)):
                rhs = solver.rate * later
                if difference is not None:
                    rhs += weights * difference[stage]
                solver.solve_linear(state[stage, 0], rhs, record[stage], accuracy, change)
                later = record[stage]

        horizon.discrete.work.adjoint_solves += 1
        previous = horizon.dynamics.as_record(horizon.terminal_weights * horizon.final_difference)
        self._sweep.start(previous, advance)
        for record in self._sweep.forward():
            if same_index:
                yield combine(scheme.adjoint_update, previous)
            else:
                yield combine(scheme.weights, record)
            previous = record
