"""The smallest eigenvalue of the reduced Hessian on a set of nodes, by Lanczos' recurrence.

A small residual shows that some eigenvalue is near, not that none is lower: the spectrum clusters
at omega_u, so any random vector has one. The recurrence shows more. Its k-th vector is p_k(H) v,
for the start v and a known polynomial, and has length 1. So an eigenvector whose eigenvalue is s
or lower has a share of at most 1 / |p_k(s)| in v, and a random v rarely has a very small share of
anything. The vectors need not stay orthogonal for this, so only two are kept.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal
from scipy.optimize import brentq

from ..optimizers.controls import ControlSpace

Action = Callable[[ndarray], ndarray]
CHANCE = 1e-4  # of a start that hides the lowest eigenvector
_LEAST_ACTIONS = 8
_SHARP_ACTIONS = 400  # after these, it is enough to know the value within a factor of 2
_ACTION_ERROR = 1e-10  # of the largest eigenvalue


@dataclass(frozen=True)
class Eigenvalue:
    """The smallest eigenvalue is at most `value`, and at least `lower_limit` but for CHANCE.
    Some eigenvalue lies within `residual` of `value`."""

    value: float
    residual: float
    converged: bool
    hessian_actions: int
    lower_limit: float
    test: str = "lanczos"
    compact_actions: int = 0


def lowest_combination(diagonal: list[float], beside: list[float]) -> ndarray:
    """The weights of the recurrence's vectors in the one of least Rayleigh quotient."""
    return eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(0, 0))[1][:, 0]


def estimate(
    diagonal: list[float], beside: list[float], share: float, is_sharp: bool
) -> Eigenvalue:
    """From the recurrence's coefficients, and the least share that the start has of any vector."""
    values = eigvalsh_tridiagonal(diagonal, beside[:-1])
    value = float(values[0])
    residual = float(abs(beside[-1] * lowest_combination(diagonal, beside)[-1]))
    noise = max(_ACTION_ERROR * np.abs(values).max(), np.finfo(float).tiny)
    needed = np.log(np.maximum(beside, noise)).sum() - math.log(share)

    def surplus(log_gap: float) -> float:
        return np.log(values - value + math.exp(log_gap)).sum() - needed

    least, most = math.log(noise), needed / len(values) + 1
    gap = noise if surplus(least) >= 0 else math.exp(brentq(surplus, least, most))
    is_settled = residual <= (1e-3 if is_sharp else 0.05) * abs(value) + noise
    if value <= 0:
        converged = is_settled
    else:
        converged = gap <= value * ((0.05 if is_settled else 0.02) if is_sharp else 0.5)
    return Eigenvalue(value, residual, bool(converged), len(diagonal), value - gap)


def recurrence(
    action: Action, space: ControlSpace, nodes: ndarray, vector: ndarray
) -> Iterator[tuple[ndarray, list[float], list[float]]]:
    """From a vector of length 1. After each action: its vector, and the coefficients so far."""
    previous, diagonal, beside = np.zeros_like(vector), [], [0.0]
    while True:
        image = action(vector) * nodes - beside[-1] * previous
        diagonal.append(space.inner(image, vector))
        image -= diagonal[-1] * vector
        beside.append(space.norm(image))
        yield vector, diagonal, beside[1:]
        previous, vector = vector, image / beside[-1]


def random_start(
    space: ControlSpace, nodes: ndarray, random: ndarray, chance: float
) -> tuple[ndarray, float]:
    """A vector of length 1, and the least share that it has of a given one, but for `chance`."""
    # Saddles are mostly smooth, so a constant is added. That cannot make a small share likelier.
    vector = (random + 1) / np.sqrt(space.weights) * nodes
    length = space.norm(vector)
    return vector / length, chance * math.sqrt(math.pi / 2) / length


def agreed(space: ControlSpace, condition: object) -> bool:
    """Ranks on unlike processors may round differently, so they decide together."""
    return bool(space.total(int(bool(condition))))


def smallest_eigenvalue(
    hessian_action: Action,
    space: ControlSpace,
    nodes: ndarray,
    random: ndarray,
    max_actions: int,
    chance: float = CHANCE,
) -> Eigenvalue:
    """In the controls' inner product, on the nodes that `nodes` marks. There must be some."""
    start, share = random_start(space, nodes, random, chance)
    for _, diagonal, beside in recurrence(hessian_action, space, nodes, start):
        actions = len(diagonal)
        is_last = actions >= max_actions or beside[-1] == 0
        if is_last or (actions >= _LEAST_ACTIONS and actions % (1 + actions // 100) == 0):
            found = estimate(diagonal, beside, share, actions < _SHARP_ACTIONS and not is_last)
            if agreed(space, found.converged or is_last):
                break
    return found
