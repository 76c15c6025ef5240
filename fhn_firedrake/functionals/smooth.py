"""The Tikhonov term, which OD and DO both add to the misfits."""

from collections.abc import Iterable

import numpy as np
from numpy import ndarray

from ..stepping.horizon import Horizon


def tikhonov_cost(horizon: Horizon) -> float:
    control, problem = horizon.control, horizon.discrete.problem
    assert control is not None
    squares = np.einsum("ij,ij->j", control, control) @ horizon.space.vertex_weights
    return problem.objective.tikhonov / 2 * problem.time.step * horizon.space.total(float(squares))


def smooth_cost(horizon: Horizon) -> float:
    return horizon.tracking + horizon.terminal + tikhonov_cost(horizon)


def with_tikhonov(horizon: Horizon, rows_backward: Iterable[ndarray], control: ndarray) -> ndarray:
    """p + omega_u u, from the rows of p as a backward sweep gives them."""
    gradient = horizon.discrete.problem.objective.tikhonov * control
    for row, p in zip(gradient[::-1], rows_backward, strict=True):
        row += p
    return gradient
