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
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal
from scipy.optimize import brentq

from ..optimizers.controls import ControlSpace

Action = Callable[[ndarray], ndarray]


@dataclass(frozen=True)
class Convergence:
    """As shares of the Ritz value: the `residual`, and the `gap` down to the lower limit."""

    residual: float
    gap: float
    gap_alone: float  # in a cluster the residual falls slowly, and a narrower gap does without it


@dataclass(frozen=True)
class LanczosSettings:
    risk: float = 1e-4  # of a start that hides the lowest eigenvector; the work grows as its log
    action_error: float = 1e-10  # of the largest eigenvalue: that of the state's solves
    least_actions: int = 8  # with fewer, the lower limit is of no use
    tight: Convergence = Convergence(1e-3, 0.05, 0.02)  # a bound needs delta to a few percent
    tight_actions: int = 400  # after these it is enough to know the sign,
    loose: Convergence = Convergence(0.05, 0.5, 0.5)  # and the value within a factor of 2
    tests: int = 100  # one in so many of the actions so far may pass between two tests


LANCZOS = LanczosSettings()


@dataclass(frozen=True)
class Eigenvalue:
    """The smallest eigenvalue is at most `value`, and at least `lower_limit` but for the risk.
    Some eigenvalue lies within `residual` of `value`."""

    value: float
    residual: float
    converged: bool
    hessian_actions: int
    lower_limit: float
    test: str = "lanczos"
    compact_actions: int = 0


class Tridiagonal(NamedTuple):
    """Lanczos' matrix. The last of the `betas` lies outside it."""

    alphas: list[float]
    betas: list[float]

    def lowest_ritz_vector(self) -> ndarray:
        """In the basis of the recurrence's vectors."""
        pair = eigh_tridiagonal(self.alphas, self.betas[:-1], select="i", select_range=(0, 0))
        return pair[1][:, 0]

    def lowest(self, share: float, rule: Convergence = LANCZOS.tight) -> Eigenvalue:
        """`share` is the least that the start has of any vector."""
        values = eigvalsh_tridiagonal(self.alphas, self.betas[:-1])
        value = float(values[0])
        residual = float(abs(self.betas[-1] * self.lowest_ritz_vector()[-1]))
        noise = max(LANCZOS.action_error * np.abs(values).max(), np.finfo(float).tiny)
        needed = np.log(np.maximum(self.betas, noise)).sum() - math.log(share)

        def surplus(log_gap: float) -> float:
            return np.log(values - value + math.exp(log_gap)).sum() - needed

        least, most = math.log(noise), needed / len(values) + 1
        gap = noise if surplus(least) >= 0 else math.exp(brentq(surplus, least, most))
        converged = residual <= rule.residual * abs(value) + noise
        if value > 0:
            converged = gap <= value * (rule.gap if converged else rule.gap_alone)
        return Eigenvalue(value, residual, bool(converged), len(values), value - gap)


def lanczos(
    action: Action, space: ControlSpace, nodes: ndarray, vector: ndarray, most: int
) -> Iterator[tuple[ndarray, Tridiagonal, bool]]:
    """From a vector of length 1. After each action: its vector, the matrix so far, and whether this
    is the last, after `most` actions or a breakdown."""
    previous, beta, matrix, is_last = np.zeros_like(vector), 0.0, Tridiagonal([], []), False
    while not is_last:
        image = action(vector) * nodes - beta * previous
        matrix.alphas.append(space.inner(image, vector))
        image -= matrix.alphas[-1] * vector
        matrix.betas.append(beta := space.norm(image))
        is_last = agreed(space, len(matrix.alphas) >= most or beta == 0)
        yield vector, matrix, is_last
        previous, vector = vector, image / (beta or 1.0)


def random_start(
    space: ControlSpace, nodes: ndarray, random: ndarray, risk: float
) -> tuple[ndarray, float]:
    """A vector of length 1, and the least share that it has of a given one, but for `risk`."""
    # Saddles are mostly smooth, so a constant is added. That cannot make a small share likelier.
    vector = (random + 1) / np.sqrt(space.weights) * nodes
    length = space.norm(vector)
    return vector / length, risk * math.sqrt(math.pi / 2) / length


def agreed(space: ControlSpace, condition: object) -> bool:
    """Ranks on unlike processors may round differently, so they decide together."""
    return bool(space.total(int(bool(condition))))


def smallest_eigenvalue(
    hessian_action: Action,
    space: ControlSpace,
    nodes: ndarray,
    random: ndarray,
    max_actions: int,
    risk: float = LANCZOS.risk,
) -> Eigenvalue:
    """In the controls' inner product, on the nodes that `nodes` marks. There must be some."""
    start, share = random_start(space, nodes, random, risk)
    for _, matrix, is_last in lanczos(hessian_action, space, nodes, start, max_actions):
        actions = len(matrix.alphas)
        is_due = actions >= LANCZOS.least_actions and actions % (1 + actions // LANCZOS.tests) == 0
        if is_last or is_due:
            is_late = is_last or actions >= LANCZOS.tight_actions
            found = matrix.lowest(share, LANCZOS.loose if is_late else LANCZOS.tight)
            if agreed(space, found.converged):
                break
    return found
