"""The state and its cost over a span of steps: the whole time, or one window of it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..errors import SolveError
from ..linear.anderson import FULL, Accuracy
from ..objective.protocol import Moment, Term
from ..parallel import anywhere
from .discrete import Discrete
from .errors import CostError
from .trajectory import Change, Checkpointed, Stored, Streamed

_UNSURE = 10 * FULL.of_solution  # of a state: what the errors of many exact steps may add up to


@dataclass(frozen=True)
class Window:
    """The steps after `first`, from a `state` and, for natural targets, from `natural`."""

    first: int
    steps: int
    state: ndarray
    natural: ndarray

    @property
    def last(self) -> int:
        return self.first + self.steps


class Step(NamedTuple):
    """A record of the state, with its stages' times and, if they have one, natural targets."""

    n: int
    times: list[float]
    record: ndarray
    natural: ndarray | None

    @property
    def stages(self) -> list[Moment]:
        natural = repeat(None) if self.natural is None else self.natural
        return list(map(Moment, self.times, self.record, natural))


class Horizon:
    """Holds the `states` at the last `control`, the `parts` of its smooth cost, and their `error`.
    The final terms apply at the span's `end`. `solves` tells an adjoint if its state still stands.
    """

    end: Moment

    def __init__(self, discrete: Discrete, window: Window | None = None) -> None:
        self.discrete, self.space, self.time = discrete, discrete.space, discrete.time
        natural, whole = discrete.natural, discrete.time.steps
        self.window = window = window or Window(0, whole, discrete.system.initial, natural.initial)
        self.steps = window.steps
        self.is_stored = (self.time.snapshots or math.inf) >= window.steps
        self.states = self.reversible_sweep(window.steps)
        tracked = min(max(natural.steps - window.first, 0), window.steps)
        self._natural = self.reversible_sweep(tracked)
        natural.start(self._natural, window.first, window.natural)
        self.control: ndarray | None = None
        self.parts: dict[str, float] = {}
        self.error, self.tolerance, self.solves = CostError(self.space), 0.0, 0

    def _change(self, state: ndarray) -> ndarray:
        species = state[: len(self.discrete.system.species)]
        return np.sqrt(self.space.total(np.vecdot(species, species)))

    def reversible_sweep(self, steps: int) -> Streamed:
        if self.is_stored:
            return Stored(steps, self._change)
        return Checkpointed(steps, self.time.snapshots or 0)

    def one_way_sweep(self) -> Streamed:
        return Stored(self.steps, self._change) if self.is_stored else Streamed(self.steps)

    @property
    def accuracy(self) -> Accuracy:
        """Of the last solve, and so of its derivatives."""
        if self.tolerance:
            return self.error.accuracy_for(self.tolerance)
        return self.discrete.dynamics.accuracy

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
        window, natural = self.window, self._natural
        numbers = range(window.first + 1, window.last + 1)[:: -1 if backward else 1]
        later = repeat(self.discrete.natural.held, window.steps - natural.steps)
        targets: Iterable[ndarray | None] = later
        if natural.steps and backward:
            targets = chain(later, natural.backward())
        elif natural.steps:
            targets = chain(natural.forward(), later)
        for n, record, target in zip(numbers, records, targets, strict=True):
            yield Step(n, self.time.stage_times(n), record, target)

    def backward(self) -> Iterator[Step]:
        return self.as_steps(self.states.backward(), backward=True)

    def solve(self, control: ndarray, tolerance: float = 0.0) -> None:
        """Keeps a reference to `control`, which the caller must leave unchanged."""
        discrete, dynamics, window = self.discrete, self.discrete.dynamics, self.window
        # A recomputed step must repeat the first result, and a guess must not choose among roots.
        if not (self.is_stored and dynamics.uniqueness.holds):
            tolerance = 0.0
            self.states.forget()
        self.control, self.tolerance = None, tolerance
        accuracy, (errors, slopes) = self.accuracy, np.zeros((2, window.steps, len(window.state)))

        def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
            n = window.first + i
            errors[i - 1] = dynamics.step(n, previous, record, control[i - 1], accuracy, change)

        parts = {"tracking": 0.0, "terminal": 0.0}

        def add(terms: list[Term], at: Moment, weight: float, slope: ndarray) -> None:
            for term in terms:
                value = term.value(at)
                parts[term.name] = parts.get(term.name, 0.0) + weight * value
                slope += weight * np.sqrt(2 * abs(value) * term.stiffness)  # as it stays above 0

        self.states.start(dynamics.as_record(window.state), advance)
        discrete.work.state_solves += 1
        discrete.work.newton_steps -= dynamics.iterations
        self.solves += 1
        with np.errstate(all="ignore"):
            try:
                for slope, step in zip(slopes, self.as_steps(self.states.forward()), strict=True):
                    for at, weight in zip(step.stages, self.time.tableau.b, strict=True):
                        add(discrete.cost.running, at, self.time.step * weight, slope)
            finally:
                discrete.work.newton_steps += dynamics.iterations
            self.end = Moment(self.time.end, at.state, discrete.natural.final)
            add(discrete.cost.final, self.end, 1.0, slopes[-1])
        if not math.isfinite(sum(parts.values())):
            raise SolveError(f"the cost overflows by step {window.last}")
        self.control = control
        self.parts = parts | {"tikhonov": discrete.cost.tikhonov(control, self.time.step)}
        self.error.record(tolerance, errors, slopes)

    def final_derivative(self) -> ndarray:
        """That of the final terms by the last state."""
        derivative = np.zeros_like(self.end.state)
        for term in self.discrete.cost.final:
            term.add_derivative(derivative, self.end, 1.0)
        return derivative

    def add_gradient(self, adjoints: Iterable[ndarray], rows: ndarray) -> ndarray:
        """From each stage's share of the adjoint, from the last step back."""
        steps = range(self.window.last, self.window.first, -1)
        for n, row, shares in zip(steps, rows[::-1], adjoints, strict=True):
            for time, share in zip(self.time.stage_times(n), shares, strict=True):
                row += self.discrete.unknowns.gradient(share, time)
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

    def is_negligible(self, cost: float) -> bool:
        """Whether the state's own error could make up this cost. None is lower than 0."""
        stiffness = self.discrete.cost.stiffness
        states = np.array([self.window.state, self.end.state])[:, stiffness > 0]
        with np.errstate(all="ignore"):
            size = (self.space.inner_products(states, states) @ stiffness[stiffness > 0]).sum() / 2
        return cost <= _UNSURE**2 * float(size)
