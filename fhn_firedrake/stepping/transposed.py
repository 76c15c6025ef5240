"""Derivatives of the discrete steps themselves: tangent, transpose, and second-order transpose."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from ..linear.anderson import Accuracy
from ..parallel import check_interrupt
from .dynamics import combine, naming_step
from .horizon import Horizon
from .implicit import Equations
from .trajectory import Streamed

_ROUGH_PRODUCT = Accuracy(1e-3, 1.0, is_rough=True)


class Derivatives:
    """All at the horizon's last control. A multiplier is that of a stage's equation, over tau."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._multipliers = horizon.one_way_sweep()
        self._stored_for: int | None = None
        self._tangent = horizon.reversible_sweep(horizon.steps)

    def _start_transposed(
        self,
        sweep: Streamed,
        sources: Iterator[tuple[ndarray, ndarray | None]],
        final_source: ndarray,
        accuracy: Accuracy,
        last: int | None = None,
    ) -> None:
        """`sources` gives, from the `last` step back, the state and the cost's derivative by it."""
        horizon, time, bases = self._horizon, self._horizon.time, self._horizon.scheme.bases
        solver, terms = horizon.solvers.transposed, horizon.reaction.transposed
        stages = len(bases)

        def advance(i: int, previous: ndarray, record: ndarray, change: float) -> None:
            check_interrupt(horizon.space.comm)
            n = (last or horizon.window.last) + 1 - i
            state, source = next(sources)
            for stage in reversed(range(stages)):
                # A stage feeds the bases of later ones, and the last stage the next step's.
                if stage < stages - 1:
                    uses = [solver.rate * base[stage + 1] for base in bases[stage + 1 :]]
                    rhs = combine(uses, record[stage + 1 :])
                elif i > 1:
                    rhs = combine([solver.rate * base[0] for base in bases], previous)
                else:
                    rhs = final_source / time.step
                if source is not None:
                    rhs += source[stage]
                equations = Equations(terms, time.stage_time(n, stage), rhs, state[stage])
                with naming_step("adjoint", n, time):
                    solver.solve_linear(equations, record[stage], accuracy, change)

        sweep.start(np.zeros((stages, *final_source.shape)), advance)

    def _tracking_source(self, steps_back: int, record: ndarray) -> ndarray:
        horizon = self._horizon
        source = horizon.tracking_source(horizon.window.last - steps_back, record)
        source *= horizon.stage_weights[:, None, None]
        return source

    def _start_multipliers(self) -> None:
        horizon = self._horizon
        sources = (
            (state, None if difference is None else self._tracking_source(i, difference))
            for i, (state, difference) in enumerate(horizon.differences())
        )
        final = horizon.terminal_source(horizon.final_difference)
        self._start_transposed(self._multipliers, sources, final, horizon.accuracy)

    def adjoint(self) -> Iterator[ndarray]:
        """For n = N to 1, each stage's share of (p, q). That of p gives the gradient by u_n."""
        if not (self._multipliers.is_current and self._stored_for == self._horizon.solves):
            self._stored_for = self._horizon.solves
            self._horizon.work.adjoint_solves += 1
            self._start_multipliers()
        return self._multipliers.forward()

    @property
    def _product_accuracy(self) -> Accuracy:
        accuracy = self._horizon.accuracy
        return _ROUGH_PRODUCT if accuracy.is_rough else accuracy

    def tangent(self, direction: ndarray) -> float:
        """Solves the linearised state, and returns the misfits' derivative along `direction`."""
        horizon, accuracy = self._horizon, self._product_accuracy
        dynamics, control, window = horizon.dynamics, horizon.control, horizon.window
        assert control is not None
        initial = dynamics.as_record(np.zeros_like(window.state))
        if horizon.is_stored:
            states = list(horizon.states.forward())

            def advance(i: int, previous: ndarray, record: ndarray, change: float) -> None:
                dynamics.tangent_step(
                    window.first + i, states[i - 1], previous, record, direction[i - 1], accuracy
                )

        else:
            # A snapshot must restart both, so the state travels with the tangent.
            initial, exact = np.array([dynamics.as_record(window.state), initial]), horizon.accuracy

            def advance(i: int, previous: ndarray, record: ndarray, change: float) -> None:
                dynamics.step(window.first + i, previous[0], record[0], control[i - 1], exact)
                dynamics.tangent_step(
                    window.first + i, record[0], previous[1], record[1], direction[i - 1], accuracy
                )

        self._tangent.forget()
        self._tangent.start(initial, advance)
        time, derivative = horizon.time, 0.0
        steps = zip(self._with_states(), horizon.targets(), strict=True)
        for n, ((state, tangent), target) in enumerate(steps, start=window.first + 1):
            if horizon.is_tracking:
                products = horizon.tracking_weights.products(
                    time.stage_times(n), state - target, tangent
                )
                derivative += time.step * horizon.stage_weights @ products.sum(axis=1)
        self._final_tangent = tangent[-1]
        final = horizon.terminal_source(horizon.final_difference)
        products = horizon.space.inner_products(final, tangent[-1])
        return float(derivative + products.sum())

    def _with_states(self, *, backward: bool = False) -> Iterator:
        tangents = self._tangent.backward() if backward else self._tangent.forward()
        if not self._horizon.is_stored:
            return tangents
        states = self._horizon.states
        return zip(states.backward() if backward else states.forward(), tangents, strict=True)

    def _with_multipliers(self, records: Iterator) -> Iterator[tuple]:
        """`adjoint` must have run at this control."""
        horizon = self._horizon
        if not horizon.is_stored:
            self._start_multipliers()
        steps = range(horizon.window.last, horizon.window.first, -1)
        return zip(steps, records, self._multipliers.forward(), strict=True)

    def multipliers(self) -> Iterator[tuple[int, ndarray, ndarray]]:
        """For n = N to 1: n, the state and the multipliers."""
        return self._with_multipliers(self._horizon.states.backward())

    def linearised(self) -> Iterator[tuple[int, tuple[ndarray, ndarray], ndarray]]:
        """For n = N to 1: n, the state with the last tangent, and the multipliers."""
        return self._with_multipliers(self._with_states(backward=True))

    def pulled_back(
        self,
        sources: Iterator[tuple[ndarray, ndarray]],
        final_source: ndarray,
        last: int | None = None,
    ) -> Iterator[ndarray]:
        """For n = N, or `last`, to 1: the multipliers of the transposed sweep with these states
        and sources."""
        window = self._horizon.window
        sweep = Streamed(self._horizon.space, (last or window.last) - window.first)
        self._start_transposed(sweep, sources, final_source, self._product_accuracy, last)
        return sweep.forward()

    def second_order_adjoint(self) -> Iterator[ndarray]:
        """For n = N to 1, the adjoint of the misfits' Hessian action along the last tangent."""
        horizon = self._horizon
        curvature = horizon.reaction.curvature

        def sources() -> Iterator[tuple[ndarray, ndarray]]:
            for n, (state, tangent), multipliers in self.linearised():
                source = self._tracking_source(horizon.window.last - n, tangent)
                for stage, time in enumerate(horizon.time.stage_times(n)):
                    source[stage] -= curvature(
                        time, state[stage], tangent[stage], multipliers[stage]
                    )
                yield state, source

        horizon.work.hessian_actions += 1
        return self.pulled_back(sources(), horizon.terminal_source(self._final_tangent))
