"""A fixed-point iteration with Anderson acceleration (Walker and Ni 2011) and an error estimate."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dgesv

from .layout import Layout

Rows = slice | list[int]


@dataclass(frozen=True)
class Accuracy:
    """The error must be below both shares: of the solution, and of its change since it was last
    solved for. The second tightens by itself as an optimiser's steps shrink. An inexact solve only
    steers, so it may trust an estimate of its error where an exact one checks its residual."""

    of_solution: float
    of_change: float
    is_inexact: bool = False


FULL = Accuracy(of_solution=1e-10, of_change=1e-3)  # a cost to 1e-8, after a hundred steps


def per_unit_step(steps: int) -> Accuracy:
    """The errors of steps add up, so more than a hundred share what those may leave. Beyond ten
    thousand, each would be asked for less than a solver's rounding."""
    return Accuracy(FULL.of_solution / min(max(steps / 100, 1), 100), FULL.of_change)


class Problem(Protocol):
    """A fixed point of `sweep`, which changes `state` in place. Those with one `key` are expected
    to contract alike."""

    state: ndarray
    key: Hashable

    def sweep(self) -> ndarray | None:
        """Returns the square of each cheap row's change on this rank, if there are such rows."""

    def is_solved(self, *, has_stalled: bool) -> bool:
        """Judges the last sweep's result, when its increment is small or has stopped falling."""


class Anderson:
    """For states whose first `rows` fields change. Each is measured against its own size.

    The `costly` rows are accelerated. The others are relaxed cell by cell, which is quicker than
    to mix them, so they join only where the sweeps are slow.
    """

    depth: int = 6  # older iterates are nearly dependent on the last six
    most_sweeps: int = 80  # Newton's method is cheaper than more
    patience: int = 12  # sweeps in which the increment must fall by `progress`
    progress: float = 4.0
    divergence: float = 1e3  # a growth of the increment from which no iteration has returned
    slow: float = 0.5  # a contraction beyond which the cheap rows are worth accelerating too
    trusted: float = 0.8  # the worst contraction from which a geometric series gives the error
    near: float = 0.2  # of the solution's size: how far from where it was seen a contraction holds
    roundoff: float = 1e-14  # of the solution's size: some tens of units in the last place
    underflow: float = 1e-290  # of a square: the size that a field of zeros is measured against
    ridge: float = 1e-12  # keeps the least-squares problem regular

    def __init__(self, layout: Layout, rows: int, costly: Sequence[int]) -> None:
        self.sweeps, self._layout, self._rows = 0, layout, rows
        self._choices: list[Rows] = [list(costly)] * (len(costly) < rows)
        self._choices.append(slice(rows))
        self._images, self._increments = np.empty((2, self.depth, rows * layout.size))
        # The contraction last seen, and by what share the solution has moved since.
        self._seen: dict[Hashable, tuple[float, float]] = {}

    def solve(self, problem: Problem, accuracy: Accuracy, change: ndarray | None) -> ndarray | None:
        """Returns an estimate of each row's Euclidean error on this rank. None means that the
        iteration does not converge, and leaves the state undefined.

        `change` has the length by which each row is known to have moved since it was last solved.
        """
        for mixed in self._choices:
            if (errors := self._iterate(problem, mixed, accuracy, change)) is not None:
                return errors
            self._seen.pop(problem.key, None)
        return None

    def _iterate(
        self, problem: Problem, mixed: Rows, accuracy: Accuracy, change: ndarray | None
    ) -> ndarray | None:
        layout, state = self._layout, problem.state[: self._rows]
        guess, is_whole, rescalings = np.array(state[mixed]), isinstance(mixed, slice), 0
        images, increments = self._images[:, : guess.size], self._increments[:, : guess.size]
        gram, products = np.empty((self.depth, self.depth)), np.zeros(self.depth + 1)
        lengths: list[float] = []
        for _ in range(self.most_sweeps):
            count, squares = len(lengths), problem.sweep()
            slot, depth = count % self.depth, min(count + 1, self.depth)
            self.sweeps += 1
            if count == 0:
                scales = 1 / np.sqrt(layout.total(np.vecdot(state, state)) + self.underflow)
            image, increment = (each[slot].reshape(guess.shape) for each in (images, increments))
            image[:] = state[mixed]
            np.subtract(image, guess, out=increment)
            increment *= scales[mixed, None]
            products[:depth] = increments[:depth] @ increments[slot]
            products[depth] = (
                0 if is_whole or squares is None else squares[: self._rows] @ scales**2
            )
            totals = layout.total(products[: depth + 1])
            gram[slot, :depth] = gram[:depth, slot] = totals[:depth]
            length = math.sqrt(totals[slot] + totals[depth])
            if count == 0:
                ratio, moved = 0.0, math.inf if change is None else math.hypot(*change * scales)
                goal = min(accuracy.of_solution, accuracy.of_change * max(moved, length))
                known = self._known_contraction(problem.key, moved + length)
                contraction = known if accuracy.is_inexact else 1.0
            else:
                ratio = length / lengths[-1]
                contraction = ratio if count == 1 else max(contraction, ratio)
                self._seen[problem.key] = contraction, 0.0
            factor = min(self.trusted, contraction) / (1 - min(self.trusted, contraction))
            is_near = factor * length <= max(goal, self.roundoff)
            has_stalled = not is_near and self.trusted < ratio < self.progress
            if (is_near or has_stalled) and problem.is_solved(has_stalled=has_stalled):
                squares = np.zeros(len(problem.state)) if squares is None else squares
                squares[mixed] = np.vecdot(increment, increment) / scales[mixed] ** 2
                return factor * np.sqrt(squares)
            lengths.append(length)
            is_slow = ratio > self.slow and count > 1 and not is_whole
            if len(lengths) > self.patience:
                is_slow |= self.progress * length > lengths[-1 - self.patience]
            if length >= self.divergence * lengths[0] > 0 and rescalings < self._rows - 1:
                lengths, rescalings = [], rescalings + 1  # a species may only now have been reached
            elif is_slow or not 0 < length < self.divergence * lengths[0]:
                break
            if len(lengths) > 1 and gram.diagonal()[:depth].all():
                np.dot(self._weights(gram[:depth, :depth]), images[:depth], out=guess.reshape(-1))
                state[mixed] = guess
            else:
                guess[:] = image
        return None

    def _known_contraction(self, key: Hashable, move: float) -> float:
        """An inexact solve may stop after one sweep on the strength of this. A medium at rest
        contracts far better than one with a wave, so it holds only near where it was seen."""
        contraction, moved = self._seen.get(key, (1.0, 0.0))
        self._seen[key] = contraction, moved + move
        return contraction if moved + move < self.near else 1.0

    def _weights(self, gram: ndarray) -> ndarray:
        """Of sum 1, and such that they combine the increments into the shortest one."""
        scale = gram.diagonal() ** -0.5
        scaled = gram * scale * scale[:, None]
        scaled.flat[:: len(scale) + 1] += self.ridge
        weights = scale * dgesv(scaled, scale)[2]  # NumPy's own wrapper costs more than the solve
        return weights / weights.sum()
