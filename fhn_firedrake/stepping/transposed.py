"""Derivatives of the discrete steps themselves: tangent, transpose, and second-order transpose."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy import ndarray

from ..linear.anderson import Accuracy
from ..objective.protocol import Moment
from .dynamics import combine
from .horizon import Horizon, Step
from .implicit import Equations
from .trajectory import Change, Streamed

# A step of the state, and what adds the cost's derivative by a stage to its right-hand side.
Source = tuple[Step, Callable[[int, ndarray], object]]

_INEXACT_PRODUCT = Accuracy(1e-3, 1.0, is_inexact=True)  # a Newton direction needs no more digits


class Derivatives:
    """All at the horizon's last control. A multiplier is that of a stage's equation, over tau."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon, self._discrete = horizon, horizon.discrete
        self._weights = horizon.time.tableau.b
        self._multipliers = horizon.one_way_sweep()
        self._stored_for: int | None = None
        self._tangent = horizon.reversible_sweep(horizon.window.steps)

    def _start_transposed(
        self, sweep: Streamed, sources: Iterator[Source], final: ndarray, accuracy: Accuracy
    ) -> None:
        """The `sources` go from the last step back."""
        system, dynamics, time = self._discrete.system, self._discrete.dynamics, self._horizon.time
        bases, rate = time.tableau.bases, dynamics.solvers.rate

        def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
            step, add_source = next(sources)
            for stage, at in reversed(list(enumerate(step.stages))):
                # A stage feeds the bases of later ones, and the last stage the next step's.
                later = bases[stage + 1 :]
                weights = [base[stage + 1] for base in later] or [base[0] for base in bases]
                fed = record[stage + 1 :] if later else previous
                rhs = combine([rate * weight for weight in weights], fed, dynamics.rhs)
                rhs[len(system.species) :] = 0
                if i == 1 and not later:
                    rhs += final / time.step
                add_source(stage, rhs)
                equations = Equations(system.transposed, at.time, rhs, at.state)
                dynamics.adjoint_stage(
                    "transposed", step.n, equations, record[stage], accuracy, change
                )

        sweep.start(np.zeros((len(bases), *final.shape)), advance)

    def _add_derivative(self, rhs: ndarray, at: Moment, stage: int) -> None:
        for term in self._discrete.cost.running:
            term.add_derivative(rhs, at, self._weights[stage])

    def _start_multipliers(self) -> None:
        def source(step: Step) -> Source:
            return step, lambda stage, rhs: self._add_derivative(rhs, step.stages[stage], stage)

        horizon, final = self._horizon, self._horizon.final_derivative()
        sources = map(source, horizon.backward())
        self._start_transposed(self._multipliers, sources, final, horizon.accuracy)

    def adjoint(self) -> Iterator[ndarray]:
        """For n = N to 1, each stage's share of the adjoint, which gives the gradient by u_n."""
        if not (self._multipliers.is_current and self._stored_for == self._horizon.solves):
            self._stored_for = self._horizon.solves
            self._discrete.work.adjoint_solves += 1
            self._start_multipliers()
        return self._multipliers.forward()

    @property
    def _product_accuracy(self) -> Accuracy:
        return _INEXACT_PRODUCT if self._horizon.tolerance else self._horizon.accuracy

    def tangent(self, direction: ndarray) -> float:
        """Solves the linearised state, and returns the misfits' derivative along `direction`."""
        horizon, accuracy, dynamics = self._horizon, self._product_accuracy, self._discrete.dynamics
        control, first = horizon.control, horizon.window.first
        assert control is not None
        initial = dynamics.as_record(np.zeros_like(horizon.window.state))
        if horizon.is_stored:
            states = list(horizon.states.forward())

            def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
                state, row = states[i - 1], direction[i - 1]
                dynamics.tangent_step(first + i, state, previous, record, row, accuracy)

        else:
            # A snapshot must restart both, so the state travels with the tangent.
            initial = np.array([dynamics.as_record(horizon.window.state), initial])

            def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
                dynamics.step(first + i, previous[0], record[0], control[i - 1])
                state, row = record[0], direction[i - 1]
                dynamics.tangent_step(first + i, state, previous[1], record[1], row, accuracy)

        self._tangent.forget()
        self._tangent.start(initial, advance)
        inner, slope = horizon.space.inner_products, 0.0
        for step, tangent in self._with_states(backward=False):
            derivatives = np.zeros_like(tangent)
            for stage, at in enumerate(step.stages):
                self._add_derivative(derivatives[stage], at, stage)
            slope += horizon.time.step * inner(derivatives, tangent).sum()
        self._final_tangent = tangent[-1]
        return float(slope + inner(horizon.final_derivative(), tangent[-1]).sum())

    def _with_states(self, *, backward: bool) -> Iterator[tuple[Step, ndarray]]:
        horizon = self._horizon
        tangents = self._tangent.backward() if backward else self._tangent.forward()
        if horizon.is_stored:
            steps = horizon.backward() if backward else horizon.as_steps(horizon.states.forward())
            return zip(steps, tangents, strict=True)
        both = horizon.as_steps(tangents, backward=backward)
        return ((step._replace(record=step.record[0]), step.record[1]) for step in both)

    def _again(self) -> Iterator[ndarray]:
        """The multipliers. `adjoint` must have run at this control."""
        if not self._horizon.is_stored:
            self._start_multipliers()
        return self._multipliers.forward()

    def multipliers(self) -> Iterator[tuple[Step, ndarray]]:
        """For n = N to 1: the state and the multipliers."""
        return zip(self._horizon.backward(), self._again(), strict=True)

    def linearised(self) -> Iterator[tuple[tuple[Step, ndarray], ndarray]]:
        """For n = N to 1: the state with the last tangent, and the multipliers."""
        return zip(self._with_states(backward=True), self._again(), strict=True)

    def final_hessian(self) -> ndarray:
        """That of the final terms, times the last tangent."""
        action = np.zeros_like(self._final_tangent)
        for term in self._discrete.cost.final:
            term.add_hessian(action, self._horizon.end, self._final_tangent, 1.0)
        return action

    def pulled_back(
        self, sources: Iterator[Source], final: ndarray, steps: int | None = None
    ) -> Iterator[ndarray]:
        """The multipliers of the transposed sweep with these sources, of all steps or the first."""
        sweep = Streamed(steps or self._horizon.window.steps)
        self._start_transposed(sweep, sources, final, self._product_accuracy)
        return sweep.forward()

    def second_order_adjoint(self) -> Iterator[ndarray]:
        """For n = N to 1, the adjoint of the misfits' Hessian action along the last tangent."""
        system, running = self._discrete.system, self._discrete.cost.running

        def source(step: Step, tangent: ndarray, multipliers: ndarray) -> Source:
            def add(stage: int, rhs: ndarray) -> None:
                at = step.stages[stage]
                for term in running:
                    term.add_hessian(rhs, at, tangent[stage], self._weights[stage])
                states = at.state, multipliers[stage], tangent[stage]
                system.subtract_curvature(rhs, at.time, *states)

            return step, add

        self._discrete.work.hessian_actions += 1
        sources = (source(*both, multipliers) for both, multipliers in self.linearised())
        return self.pulled_back(sources, self.final_hessian())
