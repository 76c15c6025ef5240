"""An approximate inverse of the reduced Hessian, for small Tikhonov weights.

Let y be the species that the control is added to, and K its linearised equation, so that the
control K y makes the change y. The Hessian is near w + K^-* q K^-1, for the Tikhonov weight w and
the misfit's weight q. With the gain k = sqrt(q / w), its inverse is within a factor of 2 of F F* /
w, where F = K (K + k)^-1 (Pearson, Stoll and Wathen 2012). F v is the control of a loop that is fed
v and damps y at the rate k. That keeps y small, so K need only be near the truth: it leaves out the
other species, and takes the reaction's slope at the nodes. A terminal misfit is left out too. Its
loop would let y grow on the way and cancel it at the end, which works only with the exact K.
"""

from functools import cached_property

import numpy as np
from numpy import ndarray

from ..linear.choice import LinearSolver, with_solver
from ..linear.matrices import cell_blocks
from ..objective.weights import Uniform, Varying
from ..parallel import anywhere, check_interrupt, largest_size
from ..problem.memory_limit import memory_limit
from ..unknowns.actuators import Actuators
from .actuator_metric import ActuatorMetric
from .horizon import Horizon
from .levels import mixed
from .solvers import frozen_slope


def metric_for(horizon: Horizon, movable: ndarray) -> "ActuatorMetric | FeedbackMetric | None":
    """A field has one if it is added to one species, which is tracked."""
    discrete = horizon.discrete
    if isinstance(discrete.unknowns, Actuators):
        return ActuatorMetric(horizon, discrete.unknowns)
    rows, tracking = discrete.unknowns.rows, discrete.cost.tracking
    if not (tracking and len(rows) == 1 and rows[0] in tracking.weights):
        return None
    return FeedbackMetric(horizon, rows[0], tracking.weights[rows[0]], movable)


class FeedbackMetric:
    """At the horizon's last state. `movable` marks the nodes that the bounds ever let move.

    K has the control's own cells, degree and steps, whatever the state's are.
    """

    # One solve of the theta method stands for a step of higher order. SDIRK moves a wave as
    # theta = 1/2 does, and its misfit sees an oscillation in time as theta = 0.82 does.
    theta: float = 2 / 3
    sampled_times: int = 8  # of a weight that changes, of which only the mean counts
    # F subtracts two terms, which are the more nearly equal the higher the gain is.
    solved: float = 1e-6
    solved_without_gain: float = 0.05
    most_corrections: int = 20  # each gains a factor of 7 or more, so these reach rounding
    memory: float = 0.25  # of what the state's solvers may take under a pulse

    def __init__(
        self, horizon: Horizon, row: int, weight: Uniform | Varying, movable: ndarray
    ) -> None:
        discrete = horizon.discrete
        self._horizon, self._space, self._movable = horizon, discrete.case_space, movable
        self._power = float(discrete.resolution.is_papers)  # of the lumping in the source
        self._system, self._row, self._tracked = horizon.discrete.system, row, weight
        self._stage_solvers = discrete.dynamics.stage_solvers()
        self._shift = frozen_slope(self._system, row, self._stage_solvers.rate)
        self._shift = self._stage_solvers.shifts.get(row, 0.0) if self._power else self._shift
        self._theta = 1.0 if horizon.time.tableau.order == 1 else self.theta
        self._rate = 1 / (self._theta * horizon.time.step)
        self._times = horizon.time.times[horizon.window.first + 1 : horizon.window.last + 1]
        # Powers of a cell's lumped mass over its exact one.
        values, vectors = np.linalg.eigh(self._space.rule.mass_inverse / self._space.corners)
        self._lumping = {
            power: vectors * values**power @ vectors.T for power in (1, 0.5, 0, -0.5, -1)
        }
        self._solvers: list[list[LinearSolver]] = []  # forward and backward, by step
        self._weight, self._slopes_for = np.nan, -1

    @cached_property
    def _tracking(self) -> ndarray:
        """The weight of y in each cell, as a mean over the times, and 0 where no control acts."""
        squared_gains = np.full(self._horizon.space.size, self._system.gains[self._row] ** 2)
        times = self._times[:: -(-len(self._times) // self.sampled_times)]
        mean = np.mean([self._tracked.weigh(time, squared_gains) for time in times], axis=0)
        mean = self._horizon.discrete.transfer.projected(mean)
        return np.maximum(self._space.by_cell(mean * self._movable).mean(axis=1), 0)

    @cached_property
    def can_help(self) -> bool:
        space, limit = self._space, memory_limit(self._space.comm)
        footprint = self._stage_solvers.footprint
        fits = footprint.gib(with_metric=True) <= limit.room
        return fits and anywhere(space.comm, self._tracking.any())

    @property
    def is_cautious(self) -> bool:
        return self._tracked.is_steady

    @cached_property
    def _levels(self) -> list[float]:
        """A value of the pulse for each step, near its mean there."""
        horizon, pulse = self._horizon, self._system.transports.pulse
        steps, means = horizon.discrete.steps, [0.0] * len(self._times)
        for n in horizon.numbers:
            stages = [pulse.values[time] for time in steps.times[n - 1][: steps.tableau.stages]]
            share = horizon.length(n) / horizon.time.step
            means[horizon.row_of(n)] += share * float(np.dot(stages, steps.tableau.b))
        levels = self._stage_solvers.levels(means, self.memory)
        return [levels[mean] for mean in means]

    def _lumped(self, field: ndarray, power: float) -> ndarray:
        return (self._space.by_cell(field) @ self._lumping[power]).ravel() if power else field

    def _factorise(self, weight: float) -> None:
        space, gain = self._space, np.sqrt(self._tracking / weight)
        blocks = gain[:, None, None] * self._lumping[self._power - 0.5]
        blocks += self._rate * np.eye(space.corners) + self._shift * self._lumping[self._power]
        local = cell_blocks(space, blocks)
        self._weight, self._gain = weight, np.repeat(gain, space.corners)
        # Where corrections are cheap, they go on until the ranks make no difference.
        loop = largest_size(space.comm, gain) * len(self._times) * self._horizon.time.step
        self._solved = max(self.solved, space.is_large * self.solved_without_gain / (1 + loop))
        self._solvers.clear()  # first, so that the old factors are freed
        transports, options = self._horizon.discrete.case_transports, self._stage_solvers.options
        operator, shares = transports.of.get(self._row), transports.pulse.shares
        is_carried = operator and operator.is_carried
        levels = self._levels if is_carried else [0.0] * len(self._times)
        for direction in ("matrices", "transposed"):
            anchored, made = list(map(space.over_mass, getattr(operator, direction, []))), {}
            for level in sorted(set(levels)):
                moved = [mixed(shares(level), anchored)] if is_carried else anchored
                _, made[level] = with_solver(space, sum(moved, local), options, must_be_exact=False)
            self._solvers.append([made[level] for level in levels])

    def _prepare(self, weight: float) -> None:
        horizon, count = self._horizon, len(self._times)
        if weight != self._weight:
            self._factorise(weight)
        if self._slopes_for != horizon.solves:
            self._slopes = slopes = np.full((count, self._space.size), -self._shift)
            for n, record in zip(horizon.numbers, horizon.states.forward(), strict=True):
                state, row = (
                    record[0] if len(record) == 1 else record.mean(axis=0),
                    horizon.row_of(n),
                )
                slope = self._system.rates[0].own_slope(self._row, self._times[row], state)
                slope = horizon.discrete.transfer.projected(slope)
                slopes[row] += horizon.length(n) / horizon.time.step * slope
            slopes[~np.isfinite(slopes)] = 0
            self._slopes_for = horizon.solves

    def _feedback(self, i: int, field: ndarray) -> ndarray:
        """The control that makes up for what the factored equation has, and the true one not."""
        return self._slopes[i] * field - self._gain * self._lumped(field, -0.5)

    def _solve(self, solver: LinearSolver, rhs: ndarray) -> ndarray:
        check_interrupt(self._space.comm)
        found, length = np.zeros_like(rhs), self._space.length
        if solver.is_exact:
            solver.solve([rhs], [found])
            return found
        for _ in range(self.most_corrections):
            guess = found.copy()
            solver.solve([rhs], [found])
            if length(found - guess) <= self._solved * length(found):
                break
        return found

    def factor(self, fed: ndarray, weight: float) -> ndarray:
        """F times `fed`."""
        self._prepare(weight)
        control, state = fed.copy(), np.zeros(self._space.size)
        for i, row in enumerate(control):
            seen = self._solve(
                self._solvers[0][i], self._lumped(row, self._power) + self._rate * state
            )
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
            adjoint = self._solve(self._solvers[1][i], rhs)
            result[i] += self._lumped(adjoint, self._power - 1)
            adjoint *= self._rate
            later = adjoint if theta == 1 else adjoint + (1 - 1 / theta) * later
        return result
