"""The paper's estimate of delta: the smallest eigenvalue of a BFGS matrix."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..optimizers.iterate import Iterate
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .search import Search

_ROUNDING = 1e-13  # of the eigenvalues of a Gram matrix of unit vectors


def smallest_bfgs_eigenvalue(gram: ndarray) -> float:
    """From the inner products of r_1, q_1, r_2, q_2, ...: changes of control and of gradient.

    The matrix starts as the identity, and differs from it only on the span of these vectors.
    """
    lengths = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    kept = values > _ROUNDING
    coordinates = lengths[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    matrix = np.eye(kept.sum())
    for r, q in zip(coordinates[::2], coordinates[1::2], strict=True):
        if q @ r > 0:
            image = matrix @ r
            matrix += np.outer(q, q) / (q @ r) - np.outer(image, image) / (r @ image)
    return float(np.linalg.eigvalsh(matrix).min(initial=1.0))


def bfgs_delta(discrete: Discrete, max_updates: int = 60) -> float:
    """Along the iterates of the paper's own run: CG from u = 0, with its stopping rule. Each update
    keeps two whole controls."""
    papers = replace(
        discrete.problem.optimizer, method="ncg", preconditioner="none", stopping="paper"
    )
    settings = replace(papers, max_iterations=max_updates)
    search = Search(Horizon(discrete), settings)
    changes: list[ndarray] = []
    last: list[Iterate] = []

    def collect(_: int, iterate: Iterate) -> None:
        for before in last:
            changes.extend([iterate.control - before.control, iterate.gradient - before.gradient])
        last[:] = [iterate]

    search.run(None, collect)
    gram = np.zeros((len(changes), len(changes)))
    for i, j in zip(*np.triu_indices(len(changes)), strict=True):
        gram[i, j] = gram[j, i] = search.space.inner(changes[i], changes[j])
    return smallest_bfgs_eigenvalue(gram)
