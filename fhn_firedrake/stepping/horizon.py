"""The state and its cost over a span of steps: the whole time, or one window of it."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain, groupby, repeat
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..errors import SolveError
from ..linear.anderson import FULL, Accuracy
from ..objective.protocol import Moment, Term
from ..parallel import anywhere
from .discrete import Discrete
from .dynamics import combined
from .errors import CostError
from .trajectory import Change, Checkpointed, Stored, Streamed

_UNSURE = 10 * FULL.of_solution  # of a state: what the errors of many exact steps may add up to


@dataclass(frozen=True)
class Window:
    """So many of the grid's steps after `first`, from a `state` and, for natural targets, from
    `natural`."""

    first: int
    steps: int
    state: ndarray
    natural: ndarray

    @property
    def last(self) -> int:
        return self.first + self.steps


class Step(NamedTuple):
    """A record of the state, with its times and, if they have one, natural targets."""

    n: int
    times: list[float]
    record: ndarray
    natural: ndarray | None

    @property
    def moments(self) -> list[Moment]:
        natural = repeat(None) if self.natural is None else self.natural
        return list(map(Moment, self.times, self.record, natural))


Watch = Callable[[Step], object]


class Horizon:
    """Holds the `states` at the last `control`, the `parts` of its smooth cost, and their `error`.
    The final terms apply at the span's `end`. `solves` tells an adjoint if its state still stands.
    A control has a row for each of the grid's `steps`, within which those with these `numbers` are
    taken. Unless it `is_reversed`, it keeps no record. Its exact solves may have another
    `accuracy`.
    """

    end: Moment

    def __init__(
        self,
        discrete: Discrete,
        window: Window | None = None,
        *,
        is_reversed: bool = True,
        accuracy: Accuracy | None = None,
    ) -> None:
        self.discrete, self.space, self.time = discrete, discrete.space, discrete.time
        natural, whole, before = discrete.natural, discrete.time.steps, discrete.steps.before
        self.window = window = window or Window(0, whole, discrete.system.initial, natural.initial)
        self.steps, self._exact = window.steps, accuracy
        self.numbers = numbers = range(before(window.first) + 1, before(window.last) + 1)
        self.is_stored = is_reversed and (self.time.snapshots or math.inf) >= len(numbers)
        sweep = self.reversible_sweep if is_reversed else Streamed
        self.states = sweep(len(numbers))
        self._natural = sweep(
            min(max(before(natural.intervals) + 1 - numbers.start, 0), len(numbers))
        )
        self._splits: tuple[bool, ...] = ()
        self.control: ndarray | None = None
        self.parts: dict[str, float] = {}
        self.error, self.tolerance, self.solves = CostError(self.space), 0.0, 0

    def row_of(self, n: int) -> int:
        """Of a control, for step n."""
        return self.discrete.steps.intervals[n - 1] - self.window.first

    def length(self, n: int) -> float:
        return self.discrete.steps.lengths[n - 1]

    def _change(self, state: ndarray) -> ndarray:
        species = state[: len(self.discrete.system.species)]
        return np.sqrt(self.space.total(np.vecdot(species, species)))

    def reversible_sweep(self, steps: int) -> Streamed:
        if self.is_stored:
            return Stored(steps, self._change, lambda: not self.discrete.dynamics.is_direct)
        return Checkpointed(steps, self.time.snapshots or 0)

    def one_way_sweep(self) -> Streamed:
        """Its records are kept only where they serve as the next one's guesses."""
        if self.is_stored and not self.discrete.dynamics.is_direct:
            return self.reversible_sweep(len(self.numbers))
        return Streamed(len(self.numbers))

    @property
    def accuracy(self) -> Accuracy:
        """Of the last solve, and so of its derivatives."""
        if self.tolerance:
            return self.error.accuracy_for(self.tolerance)
        return self._exact or self.discrete.dynamics.accuracy

    @property
    def stored_bytes(self) -> int:
        return self.states.nbytes + self._natural.nbytes

    @property
    def misfit(self) -> float:
        return sum(part for name, part in self.parts.items() if name != "tikhonov")

    @property
    def cost(self) -> float:
        return sum(self.parts.values())

    def as_steps(self, records: Iterable[ndarray], *, backward: bool = False) -> Iterator[Step]:
        natural, numbers = self._natural, self.numbers[:: -1 if backward else 1]
        later = repeat(self.discrete.natural.held, len(numbers) - natural.steps)
        targets: Iterable[ndarray | None] = later
        if natural.steps and backward:
            targets = chain(later, natural.backward())
        elif natural.steps:
            targets = chain(natural.forward(), later)
        for n, record, target in zip(numbers, records, targets, strict=True):
            yield Step(n, self.discrete.steps.times[n - 1], record, target)

    def backward(self) -> Iterator[Step]:
        return self.as_steps(self.states.backward(), backward=True)

    def forward(self) -> Iterator[Step]:
        return self.as_steps(self.states.forward())

    def solve(self, control: ndarray, tolerance: float = 0.0, watch: Watch | None = None) -> None:
        """Keeps a reference to `control`, which the caller must leave unchanged. `watch` gets each
        step. If the reaction proves stiff on the way, they begin again."""
        discrete, window = self.discrete, self.window

        def splits() -> tuple[bool, bool]:
            return discrete.dynamics.is_split, discrete.natural.dynamics.is_split

        discrete.on_solve()
        discrete.work.state_solves += 1
        self.solves += 1
        while True:
            if self._splits != splits():
                self._splits = splits()
                self.states.forget()
                discrete.natural.start(self._natural, window.first, window.natural, self._exact)
            self._solve(control, tolerance, watch)
            if self._splits == splits():
                return

    def _solve(self, control: ndarray, tolerance: float, watch: Watch | None) -> None:
        discrete, dynamics, window = self.discrete, self.discrete.dynamics, self.window
        # A recomputed step must repeat the first result, and a guess must not choose among roots.
        if not (self.is_stored and dynamics.is_unique):
            tolerance = 0.0
            self.states.forget()
        self.control, self.tolerance = None, 0.0 if dynamics.is_direct else tolerance
        accuracy, was_split = self.accuracy, dynamics.is_split
        errors, slopes = np.zeros((2, len(self.numbers), len(window.state)))

        def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
            row = control[self.row_of(n := self.numbers[i - 1])]
            errors[i - 1] = dynamics.step(n, previous, record, row, accuracy, change)

        parts = {"tracking": 0.0, "terminal": 0.0}

        def add(terms: list[Term], at: Moment, weight: float, slope: ndarray) -> None:
            for term in terms if weight else ():
                value = term.value(at)
                parts[term.name] = parts.get(term.name, 0.0) + weight * value
                slope += weight * np.sqrt(2 * abs(value) * term.stiffness)  # as it stays above 0

        self.states.start(dynamics.as_record(window.state), advance)
        discrete.work.newton_steps -= dynamics.iterations
        with np.errstate(all="ignore"):
            try:
                for slope, step in zip(slopes, self.forward(), strict=True):
                    if dynamics.is_split != was_split:
                        return
                    for at, weight in zip(step.moments, dynamics.tableau.quadrature, strict=True):
                        add(discrete.cost.running, at, self.length(step.n) * weight, slope)
                    if watch:
                        watch(step)
            finally:
                discrete.work.newton_steps += dynamics.iterations
            self.end = Moment(self.time.end, at.state, discrete.natural.final)
            add(discrete.cost.final, self.end, 1.0, slopes[-1])
        if not math.isfinite(sum(parts.values())):
            raise SolveError(f"the cost overflows by step {self.numbers[-1]}")
        self.control = control
        self.parts = parts | {"tikhonov": discrete.cost.tikhonov(control, self.time.step)}
        self.error.record(self.tolerance, errors, slopes)

    def final_derivative(self) -> ndarray:
        """That of the final terms by the last state."""
        derivative = np.zeros_like(self.end.state)
        for term in self.discrete.cost.final:
            term.add_derivative(derivative, self.end, 1.0)
        return derivative

    def mean_adjoints(self, adjoints: Iterable[ndarray]) -> Iterator[tuple[int, ndarray]]:
        """For each row of the control, from the last back, the adjoint that goes with it.
        `adjoints` has each step's, as a share for each stage."""
        steps = zip(self.numbers[::-1], adjoints, strict=True)
        for row, own in groupby(steps, lambda step: self.row_of(step[0])):
            parts = (combined([self.length(n) / self.time.step] * len(x), x) for n, x in own)
            yield row, reduce(operator.add, parts)

    def add_gradient(self, adjoints: Iterable[ndarray], rows: ndarray) -> ndarray:
        unknowns, times = self.discrete.unknowns, self.discrete.steps.times
        if not unknowns.varies:
            for row, adjoint in self.mean_adjoints(adjoints):
                rows[row] += unknowns.gradient(adjoint, 0.0)
            return rows
        for n, shares in zip(self.numbers[::-1], adjoints, strict=True):
            for time, share in zip(times[n - 1], shares, strict=False):
                rows[self.row_of(n)] += (
                    self.length(n) / self.time.step * unknowns.gradient(share, time)
                )
        return rows

    def gradient(self, adjoints: Iterable[ndarray]) -> ndarray:
        """Of the whole smooth cost."""
        assert self.control is not None
        tikhonov = self.discrete.cost.omega * self.control
        return self.add_gradient(self.error.weighing(adjoints), tikhonov)

    def is_at(self, control: ndarray) -> bool:
        """Whether the state is that of `control`, to full accuracy."""
        known = None if self.tolerance else self.control
        return not anywhere(self.space.comm, known is None or not np.array_equal(known, control))

    @property
    def cost_of_state(self) -> float:
        """About what the state would cost if its targets were 0."""
        stiffness = self.discrete.cost.stiffness
        states = np.array([self.window.state, self.end.state])[:, stiffness > 0]
        with np.errstate(all="ignore"):
            squares = self.space.inner_products(states, states)
        return float((squares @ stiffness[stiffness > 0]).sum() / 2)

    def is_negligible(self, cost: float) -> bool:
        """Whether the state's own error could make up this cost. None is lower than 0."""
        return cost <= _UNSURE**2 * self.cost_of_state
