"""Derivatives of the discrete steps themselves: tangent, transpose, and second-order transpose."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from ..linear.anderson import Accuracy
from .adjoint import Adjoint, Source
from .horizon import Horizon, Step
from .trajectory import Change, Streamed

_INEXACT_PRODUCT = Accuracy(1e-3, 1.0, is_inexact=True)  # a Newton direction needs no more digits


class Derivatives:
    """All at the horizon's last control. A multiplier is that of a stage's equation, over tau."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon, self._discrete = horizon, horizon.discrete
        self._tableau = horizon.discrete.steps.tableau
        self._adjoint = Adjoint(horizon, "transposed", horizon.discrete.system.transposed)
        self._tangent = horizon.reversible_sweep(len(horizon.numbers))

    def adjoint(self) -> Iterator[ndarray]:
        """From the last step back, each stage's share of the adjoint, which gives the gradient."""
        return self._adjoint.shares()

    @property
    def _product_accuracy(self) -> Accuracy:
        return _INEXACT_PRODUCT if self._horizon.tolerance else self._horizon.accuracy

    def tangent(self, direction: ndarray) -> float:
        """Solves the linearised state, and returns the misfits' derivative along `direction`."""
        horizon, accuracy, dynamics = self._horizon, self._product_accuracy, self._discrete.dynamics
        control, numbers = horizon.control, horizon.numbers
        assert control is not None
        initial = dynamics.as_record(np.zeros_like(horizon.window.state))
        if horizon.is_stored:
            states = list(horizon.states.forward())

            def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
                row = direction[horizon.row_of(n := numbers[i - 1])]
                dynamics.tangent_step(n, states[i - 1], previous, record, row, accuracy)

        else:
            # A snapshot must restart both, so the state travels with the tangent.
            initial = np.array([dynamics.as_record(horizon.window.state), initial])

            def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
                row = horizon.row_of(n := numbers[i - 1])
                dynamics.step(n, previous[0], record[0], control[row])
                dynamics.tangent_step(
                    n, record[0], previous[1], record[1], direction[row], accuracy
                )

        self._tangent.forget()
        self._tangent.start(initial, advance)
        inner, slope = horizon.space.inner_products, 0.0
        for step, tangent in self._with_states(backward=False):
            derivatives = np.zeros_like(tangent)
            for index, derivative in enumerate(derivatives):
                self._adjoint.add_derivative(step, index, derivative)
            slope += horizon.length(step.n) * inner(derivatives, tangent).sum()
        self._final_tangent = tangent[-1]
        return float(slope + inner(horizon.final_derivative(), tangent[-1]).sum())

    def _with_states(self, *, backward: bool) -> Iterator[tuple[Step, ndarray]]:
        horizon = self._horizon
        tangents = self._tangent.backward() if backward else self._tangent.forward()
        if horizon.is_stored:
            steps = horizon.backward() if backward else horizon.forward()
            return zip(steps, tangents, strict=True)
        both = horizon.as_steps(tangents, backward=backward)
        return ((step._replace(record=step.record[0]), step.record[1]) for step in both)

    def _again(self) -> Iterator[ndarray]:
        """The reaction's multipliers."""
        return (record[-self._tableau.stages :] for record in self._adjoint.records())

    def multipliers(self) -> Iterator[tuple[Step, ndarray]]:
        """From the last step back: the state and the multipliers."""
        return zip(self._horizon.backward(), self._again(), strict=True)

    def linearised(self) -> Iterator[tuple[tuple[Step, ndarray], ndarray]]:
        """From the last step back: the state with the last tangent, and the multipliers."""
        return zip(self._with_states(backward=True), self._again(), strict=True)

    def final_hessian(self) -> ndarray:
        """That of the final terms, times the last tangent."""
        action = np.zeros_like(self._final_tangent)
        for term in self._discrete.cost.final:
            term.add_hessian(action, self._horizon.end, self._final_tangent, 1.0)
        return action

    def pulled_back(self, sources: Iterator[Source], final: ndarray) -> Iterator[ndarray]:
        """The shares of the transposed sweep with these sources."""
        sweep = Streamed(len(self._horizon.numbers))
        self._adjoint.start(sweep, sources, final, self._product_accuracy)
        return (record[: self._tableau.stages] for record in sweep.forward())

    def second_order_adjoint(self) -> Iterator[ndarray]:
        """From the last step back, the adjoint of the misfits' Hessian action along the last
        tangent."""
        system, running = self._discrete.system, self._discrete.cost.running

        def source(step: Step, tangent: ndarray, multipliers: ndarray) -> Source:
            def add(stage: int, rhs: ndarray) -> None:
                at, weight = step.moments[stage], self._tableau.quadrature[stage]
                for term in running if weight else ():
                    term.add_hessian(rhs, at, tangent[stage], weight)
                if stage < len(multipliers):
                    states = at.state, multipliers[stage], tangent[stage]
                    system.subtract_curvature(rhs, at.time, *states)

            return step, add

        self._discrete.work.hessian_actions += 1
        sources = (source(*both, multipliers) for both, multipliers in self.linearised())
        return self.pulled_back(sources, self.final_hessian())
