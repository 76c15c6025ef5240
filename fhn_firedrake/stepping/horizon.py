"""The state and the misfits over a span of steps: the whole time, or one window of it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, repeat

import numpy as np
from numpy import ndarray

from ..errors import SolveError
from ..linear.anderson import FULL, ROUGH, Accuracy
from ..objective.weights import Weights
from ..parallel import anywhere
from .discrete import Discrete
from .dynamics import Dynamics
from .trajectory import Checkpointed, Stored, Streamed

_ROUGH_NOISE = 0.01  # of the cost


@dataclass(frozen=True)
class Window:
    """The steps after `first`, from the pairs `state` and, for natural targets, `natural`."""

    first: int
    steps: int
    state: ndarray
    natural: ndarray

    @property
    def last(self) -> int:
        return self.first + self.steps


class Horizon:
    """Holds the state at the last control. The terminal misfit applies at the span's end."""

    def __init__(
        self, discrete: Discrete, window: Window | None = None, dynamics: Dynamics | None = None
    ) -> None:
        """With `dynamics`, the state follows another model, and the targets stay the same."""
        self.discrete, self.space = discrete, discrete.space
        self.dynamics = dynamics or discrete.dynamics
        self.window = window or Window(
            0, discrete.time.steps, self.dynamics.initial, discrete.dynamics.initial
        )
        self.steps, self.time, self.scheme = self.window.steps, discrete.time, discrete.scheme
        self.solvers, self.work = self.dynamics.solvers, discrete.work
        self.objective, self.actuation = discrete.objective, self.dynamics.actuation
        self.reaction = self.solvers.reaction
        snapshots = discrete.time.snapshots
        self.is_stored = snapshots is None or snapshots >= self.steps
        self.states = self.reversible_sweep(self.steps)
        self._natural_steps = min(max(discrete.natural_steps - self.window.first, 0), self.steps)
        if self._natural_steps:
            self._natural = self.reversible_sweep(self._natural_steps)
            discrete.start_natural(self._natural, self.window.first, self.window.natural)
        self.stage_weights = np.array(discrete.scheme.weights)
        self.tracking_weights = discrete.tracking_weights
        self.terminal_weights = discrete.terminal_weights
        self.is_tracking = bool(self.tracking_weights.largest.any())
        self.control: ndarray | None = None
        self.accuracy, self.rough_accuracy = discrete.accuracy, ROUGH
        self.solves = 0  # by which an adjoint tells whether its state still stands
        self.tracking = self.terminal = self.noise = math.nan

    def reversible_sweep(self, steps: int) -> Streamed:
        if self.is_stored:
            return Stored(self.space, steps)
        return Checkpointed(self.space, steps, self.time.snapshots or 0)

    def one_way_sweep(self) -> Streamed:
        return (Stored if self.is_stored else Streamed)(self.space, self.steps)

    @property
    def stored_bytes(self) -> int:
        return self.states.nbytes + (self._natural.nbytes if self._natural_steps else 0)

    def targets(self, *, backward: bool = False) -> Iterator[ndarray | float]:
        discrete, first = self.discrete, self.window.first
        later = repeat(discrete.later_target, self.steps - self._natural_steps)
        if self._natural_steps and backward:
            return chain(later, self._natural.backward())
        if self._natural_steps:
            return chain(self._natural.forward(), later)
        if not discrete.tracking.targets:
            return later
        steps = range(first + 1, first + self.steps + 1)
        return (
            np.array([discrete.given_target(time) for time in self.time.stage_times(n)])
            for n in (reversed(steps) if backward else steps)
        )

    def solve(self, control: ndarray, accuracy: Accuracy | None = None) -> None:
        """Keeps a reference to `control`, which the caller must leave unchanged."""
        dynamics, work, first = self.dynamics, self.work, self.window.first
        accuracy = accuracy or self.discrete.accuracy
        # A recomputed step must repeat the first result, and a guess must not choose among roots.
        if not (self.is_stored and self.solvers.uniqueness.holds):
            accuracy = self.discrete.accuracy
            self.states.forget()
        self._errors = errors = np.zeros(self.steps)

        def advance(i: int, previous: ndarray, record: ndarray, change: float) -> None:
            errors[i - 1] = dynamics.step(
                first + i, previous, record, control[i - 1], accuracy, change
            )

        self.control = None
        self.states.start(dynamics.as_record(self.window.state), advance)
        work.state_solves += 1
        self.solves += 1
        solver, step = self.solvers, self.time.step
        tracking, slopes = 0.0, np.zeros(self.steps)
        before = solver.nonlinear_iterations
        try:
            records = zip(self.states.forward(), self.targets(), strict=True)
            for i, (record, target) in enumerate(records):
                if self.is_tracking:
                    times = self.time.stage_times(first + i + 1)
                    by_stage = self._misfit(self.tracking_weights, times, record - target)
                    value, slopes[i] = (float(self.stage_weights @ each) for each in by_stage)
                    tracking += step * value
        finally:
            work.newton_steps += solver.nonlinear_iterations - before
        self.final_state = record[-1]
        self.final_difference = self.final_state - self.discrete.final_target
        values, (slope,) = self._misfit(
            self.terminal_weights, [self.time.end], self.final_difference[None]
        )
        self.terminal = float(values[0])
        if not math.isfinite(tracking + self.terminal):
            raise SolveError(f"the cost overflows by step {first + self.steps}")
        self.control, self.accuracy, self.tracking = control, accuracy, tracking
        noise = step * slopes @ errors.cumsum() + slope * errors.sum()
        self.noise = float(noise) * math.sqrt(self.space.mean_weight)

    def weighing_errors(self, adjoints: Iterable[ndarray]) -> Iterator[ndarray]:
        """Passes on the adjoints, from the last step back, and raises `noise` by what they show.

        Without them a step's error is taken to keep its size, but near a threshold it grows.
        """
        squares = []
        for shares in adjoints:
            pair = shares[0] if len(shares) == 1 else shares.sum(axis=0)
            squares.append(np.vdot(pair, pair))
            yield shares
        lengths = np.sqrt(self.space.total(np.array(squares[::-1])))
        self.noise = max(self.noise, float(lengths @ self._errors * self.space.mean_weight))

    def add_gradient(self, adjoints: Iterable[ndarray], rows: ndarray) -> ndarray:
        """From each stage's share of the adjoint, from the last step back."""
        steps = range(self.window.last, self.window.first, -1)
        for n, row, shares in zip(steps, rows[::-1], adjoints, strict=True):
            row += self.actuation.gradient(shares[:, 0], self.time.stage_times(n))
        return rows

    def accuracy_for(self, rough: bool) -> Accuracy:
        return self.rough_accuracy if rough else self.discrete.accuracy

    def fit_rough_accuracy(self, cost: float) -> None:
        """Keeps the error of the next rough costs small beside `cost`, that of the last solve."""
        if self.accuracy.is_rough and self.noise > 0:
            factor = min(_ROUGH_NOISE * cost / self.noise, 2.0)
            scale = self.rough_accuracy.of_solution / ROUGH.of_solution * factor
            scale = min(max(scale, FULL.of_solution / ROUGH.of_solution), 1.0)
            self.rough_accuracy = Accuracy(scale * ROUGH.of_solution, scale * ROUGH.of_change, True)

    def is_at(self, control: ndarray) -> bool:
        """Whether the state is that of `control`, to full accuracy."""
        known = None if self.accuracy.is_rough else self.control
        return not anywhere(self.space.comm, known is None or not np.array_equal(known, control))

    def _misfit(
        self, weights: Weights, times: list[float], difference: ndarray
    ) -> tuple[ndarray, ndarray]:
        """At each of the times: the misfit, and a bound on its rate of change with the state."""
        with np.errstate(all="ignore"):
            squares = weights.products(times, difference, difference)
            return squares.sum(axis=1) / 2, np.sqrt(weights.largest * abs(squares)).sum(axis=1)

    def is_negligible(self, cost: float) -> bool:
        """Whether the state's own error could make up this cost. None is lower than 0."""
        weights = self.terminal_weights.largest + self.time.end * self.tracking_weights.largest
        states = np.array([self.window.state, self.final_state])
        with np.errstate(all="ignore"):
            size = float((weights * self.space.inner_products(states, states)).sum() / 2)
        return cost <= (10 * FULL.of_solution) ** 2 * size

    def terminal_source(self, pair: ndarray) -> ndarray:
        """The terminal misfit's derivative, where the state is off its target by `pair`."""
        return self.terminal_weights.weigh([self.time.end], pair[None])[0]

    def tracking_source(self, n: int, record: ndarray) -> ndarray:
        """The same for the space-time misfit, at the stages of step n."""
        return self.tracking_weights.weigh(self.time.stage_times(n), record)

    def differences(self) -> Iterator[tuple[ndarray, ndarray | None]]:
        """From the last step to the first: the state, and its difference from the target."""
        for record, target in zip(self.states.backward(), self.targets(backward=True), strict=True):
            yield record, record - target if self.is_tracking else None
