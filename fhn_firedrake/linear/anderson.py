"""An Anderson-accelerated fixed-point iteration with an error estimate."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dgesv

from .layout import Layout

_DEPTH = 6
_MAX_SWEEPS = 80
_PATIENCE = 12  # sweeps in which the increment must fall fourfold
_ROUNDOFF = 1e-14
_NEAR = 0.2  # of the solution's size


@dataclass(frozen=True)
class Accuracy:
    """The error must be below both fractions: of the solution, and of its change since the last
    sweep over this step. The second tightens by itself as an optimiser's steps shrink."""

    of_solution: float
    of_change: float
    is_rough: bool


FULL = Accuracy(1e-10, 1e-3, is_rough=False)
ROUGH = Accuracy(3e-4, 1e-2, is_rough=True)


class Anderson:
    def __init__(self, layout: Layout) -> None:
        self.sweeps = 0
        self._layout = layout
        self._images = np.empty((_DEPTH, 2, layout.size))
        self._increments = np.empty((_DEPTH, 2 * layout.size))
        # The contraction last seen, and by what fraction the solution has moved since.
        self._seen: dict[Hashable, tuple[float, float]] = {}

    def solve(
        self,
        sweep: Callable[[ndarray, ndarray], None],
        pair: ndarray,
        accuracy: Accuracy,
        change: float,
        accepts: Callable[[ndarray], bool],
        key: Hashable,
    ) -> float | None:
        """Makes `pair` a fixed point of `sweep(pair, out)`, and estimates its Euclidean error.

        A small increment only says when to ask `accepts`, which judges the last sweep's result.
        Solves with one `key` are expected to contract alike.
        None means that the iteration does not converge, and leaves `pair` undefined.
        """
        layout, flat = self._layout, pair.reshape(-1)
        images = self._images.reshape(_DEPTH, len(flat))
        gram = np.empty((_DEPTH, _DEPTH))
        lengths: list[float] = []
        for count in range(_MAX_SWEEPS):
            slot, depth = count % _DEPTH, min(count + 1, _DEPTH)
            self.sweeps += 1
            sweep(pair, self._images[slot])
            increment = np.subtract(images[slot], flat, out=self._increments[slot])
            products = layout.total(self._increments[:depth] @ increment)
            gram[slot, :depth] = gram[:depth, slot] = products
            length = math.sqrt(products[slot])
            if count == 0:
                size = layout.length(images[slot])
                goal = min(accuracy.of_solution * size, accuracy.of_change * max(change, length))
                goal = max(goal, _ROUNDOFF * size)
                known = self._known_contraction(key, (change + length) / (size or 1.0))
                contraction = known if accuracy.is_rough else 1.0
            else:
                ratio = length / lengths[-1]
                contraction = ratio if count == 1 else max(contraction, ratio)
                self._seen[key] = contraction, 0.0
            error = length * (contraction / (1 - contraction) if contraction < 0.8 else 4.0)
            is_at_roundoff = count > 0 and ratio > 0.5 and length < 100 * _ROUNDOFF * size
            seems_done = math.isfinite(goal + length) and (error <= goal or is_at_roundoff)
            if seems_done and accepts(self._images[slot]):
                flat[:] = images[slot]
                return error
            lengths.append(length)
            is_slow = count >= _PATIENCE and 4 * length > lengths[count - _PATIENCE]
            if is_slow or not 0 < length < 1e3 * lengths[0]:
                break
            if count == 0:
                flat[:] = images[0]
            else:
                np.dot(_mixing_weights(gram[:depth, :depth]), images[:depth], out=flat)
        self._seen.pop(key, None)
        return None

    def _known_contraction(self, key: Hashable, move: float) -> float:
        """A rough solve may stop after one sweep on the strength of this. A medium at rest
        contracts far better than one with a wave, so it holds only near where it was seen."""
        contraction, moved = self._seen.get(key, (1.0, 0.0))
        self._seen[key] = contraction, moved + move
        return contraction if moved + move < _NEAR else 1.0


def _mixing_weights(gram: ndarray) -> ndarray:
    """The weights, of sum 1, that combine the increments into the shortest one."""
    scale = gram.diagonal() ** -0.5
    scaled = gram * scale * scale[:, None]
    scaled.flat[:: len(scale) + 1] += 1e-12
    weights = scale * dgesv(scaled, scale)[2]  # NumPy's own wrapper costs more than the solve
    return weights / weights.sum()
