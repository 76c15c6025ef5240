"""The hand-written adjoint equation, stepped back in time from its final condition (N2).

Each stage of the state has a stage of the adjoint: an implicit Euler substep with the state of
that stage. For backward Euler this is N2, and for SDIRK it is the method's adjoint tableau.
"""

from collections.abc import Iterator

from numpy import ndarray

from ..parallel import check_interrupt
from .dynamics import combine, naming_step
from .horizon import Horizon
from .implicit import Equations


class OdAdjoint:
    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._sweep = horizon.one_way_sweep()
        self._stored_for: int | None = None

    def _start(self, final: ndarray) -> None:
        horizon, scheme, time = self._horizon, self._horizon.scheme, self._horizon.time
        solver, terms, accuracy = horizon.solvers.od, horizon.reaction.od, horizon.accuracy
        differences = horizon.differences()

        def advance(i: int, previous: ndarray, record: ndarray, change: float) -> None:
            check_interrupt(horizon.space.comm)
            state, difference = next(differences)
            n, later = horizon.window.last + 1 - i, combine(scheme.adjoint_update, previous)
            source = None if difference is None else horizon.tracking_source(n, difference)
            with naming_step("adjoint", n, time):
                for stage in reversed(range(scheme.stages)):
                    rhs = solver.rate * later
                    if source is not None:
                        rhs += source[stage]
                    equations = Equations(terms, time.stage_time(n, stage), rhs, state[stage])
                    solver.solve_linear(equations, record[stage], accuracy, change)
                    later = record[stage]

        horizon.work.adjoint_solves += 1
        self._sweep.start(final, advance)

    def sweep(self, *, same_index: bool = False) -> Iterator[ndarray]:
        """For n = N to 1, each stage's share of the pair (p, q) that goes with u_n. That is
        p_{n-1}, or with `same_index` p_n."""
        horizon, scheme = self._horizon, self._horizon.scheme
        previous = horizon.dynamics.as_record(horizon.terminal_source(horizon.final_difference))
        if not (self._sweep.is_current and self._stored_for == horizon.solves):
            self._stored_for = horizon.solves
            self._start(previous)
        shares = horizon.stage_weights[:, None, None]
        for record in self._sweep.forward():
            yield shares * (combine(scheme.adjoint_update, previous) if same_index else record)
            previous = record
