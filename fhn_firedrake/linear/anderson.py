"""A fixed-point iteration with Anderson acceleration (Walker and Ni 2011) and an error estimate."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dgesv

from .layout import Layout

# Changes a state in place. It may return the squares of the rows' changes on this rank, and must
# for the rows that are not accelerated.
Sweep = Callable[[ndarray], ndarray | None]


@dataclass(frozen=True)
class Accuracy:
    """The error must be below both shares: of the solution, and of its change since it was last
    solved for. The second tightens by itself as an optimiser's steps shrink. An inexact solve only
    steers, so it may trust an estimate of its error where an exact one checks its residual."""

    of_solution: float
    of_change: float
    is_inexact: bool = False


FULL = Accuracy(of_solution=1e-10, of_change=1e-3)  # a cost to 1e-8, after hundreds of steps


@dataclass(frozen=True)
class AndersonSettings:
    depth: int = 6  # older iterates are nearly dependent on the last six
    most_sweeps: int = 80  # Newton's method is cheaper than more
    patience: int = 12  # sweeps in which the increment must fall by `progress`
    progress: float = 4.0
    divergence: float = 1e3  # a growth of the increment from which no iteration has returned
    slow: float = 0.5  # a contraction beyond which the cheap rows are worth accelerating too
    trusted: float = 0.8  # the worst contraction from which a geometric series gives the error
    near: float = 0.2  # of the solution's size: how far from where it was seen a contraction holds
    roundoff: float = 1e-14  # of the solution's size: some tens of units in the last place
    stagnation: float = 1e-12  # an increment that stops falling below this is rounding
    ridge: float = 1e-12  # keeps the least-squares problem regular


class Anderson:
    """For states with `rows` fields. It accelerates the `costly` ones. The others are relaxed
    cell by cell, which is quicker than to mix them, so they join only if that is slow."""

    settings = AndersonSettings()

    def __init__(self, layout: Layout, rows: int, costly: Sequence[int]) -> None:
        self.sweeps, self._layout, self._rows = 0, layout, rows
        self._choices: list[slice | list[int]] = [slice(rows)]
        if len(costly) < rows:
            self._choices.insert(0, list(costly))
        self._images, self._increments = np.empty((2, self.settings.depth, rows * layout.size))
        # The contraction last seen, and by what share the solution has moved since.
        self._seen: dict[Hashable, tuple[float, float]] = {}

    def solve(
        self,
        sweep: Sweep,
        state: ndarray,
        accuracy: Accuracy,
        change: float,
        accepts: Callable[[], bool],
        key: Hashable,
    ) -> ndarray | None:
        """Makes `state` a fixed point, and estimates each row's Euclidean error on this rank.

        A small increment only says when to ask `accepts`, which judges the last sweep's result.
        Solves with one `key` are expected to contract alike. None means that the iteration does
        not converge, and leaves `state` undefined.
        """
        for mixed in self._choices:
            errors = self._iterate(sweep, state, mixed, accuracy, change, accepts, key)
            if errors is not None:
                return errors
            self._seen.pop(key, None)
        return None

    def _iterate(
        self,
        sweep: Sweep,
        state: ndarray,
        mixed: slice | list[int],
        accuracy: Accuracy,
        change: float,
        accepts: Callable[[], bool],
        key: Hashable,
    ) -> ndarray | None:
        layout, settings, is_whole = self._layout, self.settings, isinstance(mixed, slice)
        guess = np.array(state[mixed])
        images, increments = self._images[:, : guess.size], self._increments[:, : guess.size]
        gram, products = np.empty((settings.depth, settings.depth)), np.empty(settings.depth + 1)
        lengths: list[float] = []
        for count in range(settings.most_sweeps):
            slot, depth = count % settings.depth, min(count + 1, settings.depth)
            self.sweeps += 1
            squares = sweep(state)
            image, increment = (each[slot].reshape(guess.shape) for each in (images, increments))
            image[:] = state[mixed]
            np.subtract(image, guess, out=increment)
            products[:depth] = increments[:depth] @ increments[slot]
            products[depth] = 0 if is_whole or squares is None else squares.sum()
            totals = layout.total(products[: depth + 1])
            gram[slot, :depth] = gram[:depth, slot] = totals[:depth]
            length = math.sqrt(totals[slot] + totals[depth])
            if count == 0:
                size, ratio = layout.length(state[: self._rows]), 0.0
                goal = min(accuracy.of_solution * size, accuracy.of_change * max(change, length))
                goal = max(goal, settings.roundoff * size)
                known = self._known_contraction(key, (change + length) / (size or 1.0))
                contraction = known if accuracy.is_inexact else 1.0
            else:
                ratio = length / lengths[-1]
                contraction = ratio if count == 1 else max(contraction, ratio)
                self._seen[key] = contraction, 0.0
            factor = min(settings.trusted, contraction) / (1 - min(settings.trusted, contraction))
            is_slow = ratio > settings.slow
            is_near = factor * length <= goal or (is_slow and length < settings.stagnation * size)
            if math.isfinite(goal + length) and is_near and accepts():
                squares = np.zeros(len(state)) if squares is None else squares
                squares[mixed] = np.vecdot(increment, increment)
                return factor * np.sqrt(squares)
            lengths.append(length)
            before = lengths[-1 - settings.patience] if count >= settings.patience else math.inf
            if settings.progress * length > before or (is_slow and count > 1 and not is_whole):
                break
            if not 0 < length < settings.divergence * lengths[0]:
                break
            if count and gram.diagonal()[:depth].all():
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
        return contraction if moved + move < self.settings.near else 1.0

    def _weights(self, gram: ndarray) -> ndarray:
        """Of sum 1, and such that they combine the increments into the shortest one."""
        scale = gram.diagonal() ** -0.5
        scaled = gram * scale * scale[:, None]
        scaled.flat[:: len(scale) + 1] += self.settings.ridge
        weights = scale * dgesv(scaled, scale)[2]  # NumPy's own wrapper costs more than the solve
        return weights / weights.sum()
