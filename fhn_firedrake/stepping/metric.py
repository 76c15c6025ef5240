"""An approximate inverse of the reduced Hessian, for small Tikhonov weights.

Let K be the linearised equation of y, so that the control K y makes the change y. The Hessian is
near w + K^-* q K^-1, for the Tikhonov weight w and the misfit's weight q. With the gain
k = sqrt(q / w), its inverse is within a factor of 2 of F F* / w, where F = K (K + k)^-1 (Pearson,
Stoll and Wathen 2012). F v is the control of a loop that is fed v and damps y at the rate k.

A terminal misfit takes the gain that steers y to 0 by the end, which is one over the time left.
Only the last step's is so large as to need factors of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..linear.choice import with_solver
from ..linear.matrices import Rows, cell_blocks
from ..linear.protocol import LinearSolver
from ..parallel import anywhere, check_interrupt
from .horizon import Horizon

# One implicit solve stands for a whole step: that of the theta method. SDIRK moves a wave as
# theta = 1/2 does, and its misfit sees an oscillation in time as theta = 0.82 does.
_THETA = {1: 1.0, 2: 2 / 3}
_SAMPLED_TIMES = 8
_SLIGHT = 4.0  # a terminal weight of up to this many steps' tracking needs no gain
_SOLVED = 1e-6  # F subtracts two terms that are nearly equal
_MAX_CORRECTIONS = 20


@dataclass(frozen=True)
class _Damped:
    """A step with a gain at each node."""

    gain: ndarray
    forward: LinearSolver
    backward: LinearSolver


class FeedbackMetric:
    """At the horizon's last state. `movable` marks the nodes that the bounds ever let move."""

    def __init__(self, horizon: Horizon, movable: ndarray) -> None:
        self._horizon, self._space, self._movable = horizon, horizon.space, movable
        self._theta = _THETA[horizon.scheme.stages]
        self._rate = 1 / (self._theta * horizon.time.step)
        self._times = horizon.time.times[horizon.window.first + 1 : horizon.window.last + 1]
        # Powers of a cell's lumped mass over its exact one.
        values, vectors = np.linalg.eigh(self._space.unit_mass_inverse / self._space.corners)
        self._lumping = {power: vectors * values**power @ vectors.T for power in (1, 0.5, -0.5, -1)}
        self._steps: list[_Damped] = []
        self._weight, self._slopes_for = np.nan, -1

    def _of_y(self, weighed: list[ndarray]) -> ndarray:
        """A weight's mean over each cell and over the times, where there is a control."""
        cells = self._space.by_cell(np.mean(weighed, axis=0)[0, 0] * self._movable).mean(axis=1)
        return np.repeat(np.maximum(cells, 0), self._space.corners)

    @cached_property
    def _tracking(self) -> ndarray:
        weights, ones = self._horizon.tracking_weights, np.ones((1, 2, self._space.size))
        times = self._times[:: -(-len(self._times) // _SAMPLED_TIMES)]
        return self._of_y([weights.weigh([time], ones) for time in times])

    @cached_property
    def _terminal(self) -> ndarray | None:
        horizon, ones = self._horizon, np.ones((2, self._space.size))
        weight = self._of_y([horizon.terminal_source(ones)[None]])
        is_strong = weight > _SLIGHT * horizon.time.step * self._tracking
        return weight if anywhere(self._space.comm, is_strong.any()) else None

    @cached_property
    def can_help(self) -> bool:
        """Whether y is weighed anywhere that the control acts."""
        return self._terminal is not None or anywhere(self._space.comm, self._tracking.any())

    def _lumped(self, field: ndarray, power: float) -> ndarray:
        return (self._space.by_cell(field) @ self._lumping[power]).ravel()

    def _damped(self, weights: ndarray) -> _Damped:
        space, solvers, gain = self._space, self._horizon.solvers, np.sqrt(weights / self._weight)
        blocks = gain[:: space.corners, None, None] * self._lumping[0.5]
        blocks += self._rate * np.eye(space.corners) + solvers.shifts[0] * self._lumping[1]
        local = cell_blocks(space, blocks)

        def solver(transport: Rows) -> LinearSolver:
            return with_solver(space, transport + local, solvers.options, must_be_exact=False)[1]

        return _Damped(gain, *map(solver, solvers.transport_of_y))

    def _prepare(self, weight: float) -> None:
        horizon, count = self._horizon, len(self._times)
        if weight != self._weight:
            self._weight, self._steps = weight, []
            steps = [self._damped(self._tracking)] * count
            if self._terminal is not None:
                steps[-1] = self._damped(self._tracking + self._terminal / horizon.time.step)
            self._steps = steps
        if self._slopes_for != horizon.solves:
            self._slopes = slopes = np.empty((count, self._space.size))
            for row, time, record in zip(
                slopes, self._times, horizon.states.forward(), strict=True
            ):
                state = record[0] if len(record) == 1 else record.mean(axis=0)
                row[:] = horizon.reaction.own_slope(0, time, state) - horizon.solvers.shifts[0]
            slopes[~np.isfinite(slopes)] = 0
            self._slopes_for = horizon.solves

    def _steering(self, i: int) -> ndarray | None:
        """The gain of step i on the state before it."""
        steps_left = len(self._times) - i
        if self._terminal is None or steps_left == 1:
            return None
        time_left = steps_left * self._horizon.time.step
        return self._terminal / (self._weight + time_left * self._terminal)

    def _feedback(self, i: int, field: ndarray) -> ndarray:
        """The control that makes up for what the factored equation has, and the true one not."""
        return self._slopes[i] * field - self._steps[i].gain * self._lumped(field, -0.5)

    def _solve(self, solver: LinearSolver, rhs: ndarray) -> ndarray:
        check_interrupt(self._space.comm)
        found, length = np.empty_like(rhs), self._space.length
        if solver.is_exact:
            solver.solve(rhs, rhs, found)
            return found
        guess = np.zeros_like(rhs)
        for _ in range(_MAX_CORRECTIONS):
            solver.solve(rhs, guess, found)
            if length(found - guess) <= _SOLVED * length(found):
                break
            guess[:] = found
        return found

    def factor(self, fed: ndarray, weight: float) -> ndarray:
        """F times `fed`."""
        self._prepare(weight)
        control, state = fed.copy(), np.zeros(self._space.size)
        for i, row in enumerate(control):
            if (steering := self._steering(i)) is not None:
                row -= steering * self._lumped(state, -1)
            seen = self._solve(self._steps[i].forward, self._lumped(row, 1) + self._rate * state)
            state = seen if self._theta == 1 else state + (seen - state) / self._theta
            row += self._feedback(i, seen)
        return control

    def adjoint_factor(self, gradient: ndarray, weight: float) -> ndarray:
        """F* times `gradient`, in the controls' inner product."""
        self._prepare(weight)
        result, later, theta = gradient.copy(), np.zeros(self._space.size), self._theta
        for i in reversed(range(len(result))):
            rhs = self._lumped(self._feedback(i, gradient[i]), 1)
            rhs += later if theta == 1 else later / theta
            adjoint = self._solve(self._steps[i].backward, rhs)
            result[i] += adjoint
            adjoint *= self._rate
            later = adjoint if theta == 1 else adjoint + (1 - 1 / theta) * later
            if (steering := self._steering(i)) is not None:
                later -= steering * result[i]
        return result
