"""The smallest eigenvalue of the reduced Hessian on a set of nodes, matrix-free."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, lobpcg

from ..optimizers.controls import ControlSpace

_DENSE_SIZE = 40
_SEARCH_ACTIONS = 400
_LATE_TOLERANCE = 0.05


@dataclass(frozen=True)
class Eigenvalue:
    """`value` is a Rayleigh quotient, so the smallest eigenvalue is no greater. Some eigenvalue
    lies within `residual` of it."""

    value: float
    residual: float
    converged: bool
    hessian_actions: int


def _solve(apply: Callable[[ndarray], ndarray], size: int, max_actions: int) -> Eigenvalue:
    actions = 0

    def product(vector: ndarray) -> ndarray:
        nonlocal actions
        actions += 1
        return apply(vector.ravel())

    if size <= _DENSE_SIZE:
        matrix = np.array([product(column) for column in np.eye(size)])
        vector = np.linalg.eigh(matrix + matrix.T)[1][:, 0]
    else:
        vector = np.random.default_rng(0).standard_normal(size)
    operator = LinearOperator((size, size), matvec=product, dtype=float)
    while True:
        vector = vector.ravel() / np.linalg.norm(vector)
        image = product(vector)
        value = float(vector @ image)
        residual = float(np.linalg.norm(image - value * vector))
        # The spectrum clusters at omega_u, so a random vector has a small residual already. An
        # eigenvalue below the cluster has a share of size^-1/2 in it, and takes time to show.
        is_early = actions < _SEARCH_ACTIONS
        tolerance = min(1e-3, 0.25 / np.sqrt(size)) if is_early else _LATE_TOLERANCE
        converged = bool(residual <= tolerance * abs(value))
        if converged or actions >= max_actions or size <= _DENSE_SIZE:
            return Eigenvalue(value, residual, converged, actions)
        budget = min(_SEARCH_ACTIONS, max_actions) if is_early else max_actions
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # convergence is judged above
            goal = 0.9 * tolerance * abs(value)
            _, vector = lobpcg(
                operator, vector[:, None], tol=goal, maxiter=budget - actions, largest=False
            )


def smallest_eigenvalue(
    hessian_action: Callable[[ndarray], ndarray],
    space: ControlSpace,
    nodes: ndarray,
    comm: Any,
    max_actions: int,
) -> Eigenvalue | None:
    """In the controls' inner product, on the nodes that `nodes` marks; None if there are none.

    Rank 0 runs SciPy's solver, and the other ranks serve its Hessian actions.
    """
    scale = np.broadcast_to(np.sqrt(space.weights), nodes.shape)[nodes]
    ends = np.cumsum(comm.allgather(len(scale)))
    if ends[-1] == 0:
        return None

    def local_product(part: ndarray) -> ndarray:
        direction = np.zeros(nodes.shape)
        direction[nodes] = part / scale
        return hessian_action(direction)[nodes] * scale

    def product(vector: ndarray) -> ndarray:
        if comm.size == 1:
            return local_product(vector)
        return np.concatenate(comm.gather(local_product(comm.scatter(np.split(vector, ends[:-1])))))

    if comm.rank == 0:
        return comm.scatter([_solve(product, int(ends[-1]), max_actions)] * comm.size)
    while not isinstance(message := comm.scatter(None), Eigenvalue):
        comm.gather(local_product(message))
    return message
