"""The Tikhonov term, which OD and DO both add to the misfits."""

from collections.abc import Iterable

import numpy as np
from numpy import ndarray

from ..stepping.horizon import Horizon


def tikhonov_of(horizon: Horizon, rows: ndarray, step: float) -> float:
    squares = np.einsum("ij,ij->j", rows, rows) @ horizon.actuation.weights
    return horizon.objective.tikhonov / 2 * step * horizon.actuation.total(float(squares))


def tikhonov_cost(horizon: Horizon) -> float:
    assert horizon.control is not None
    return tikhonov_of(horizon, horizon.control, horizon.time.step)


def smooth_cost(horizon: Horizon) -> float:
    return horizon.tracking + horizon.terminal + tikhonov_cost(horizon)


def with_tikhonov(horizon: Horizon, adjoints: Iterable[ndarray], control: ndarray) -> ndarray:
    """The whole gradient, from the adjoints as a backward sweep gives them."""
    return horizon.add_gradient(adjoints, horizon.objective.tikhonov * control)
