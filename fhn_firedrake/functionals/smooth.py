"""The Tikhonov term, which OD and DO both add to the misfits."""

from collections.abc import Iterable

import numpy as np
from numpy import ndarray

from ..stepping.horizon import Horizon


def tikhonov_cost(horizon: Horizon) -> float:
    control, weight = horizon.control, horizon.objective.tikhonov
    assert control is not None
    squares = np.einsum("ij,ij->j", control, control) @ horizon.actuation.weights
    return weight / 2 * horizon.time.step * horizon.actuation.total(float(squares))


def smooth_cost(horizon: Horizon) -> float:
    return horizon.tracking + horizon.terminal + tikhonov_cost(horizon)


def with_tikhonov(horizon: Horizon, adjoints: Iterable[ndarray], control: ndarray) -> ndarray:
    """The whole gradient, from the adjoints as a backward sweep gives them."""
    return horizon.add_gradient(adjoints, horizon.objective.tikhonov * control)
