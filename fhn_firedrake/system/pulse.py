"""The factor s(t) of the flow.

Upwinding makes the transport, and what it carries in, linear in s on either side of 0. So each is
assembled at two or three values of s, the anchors, and interpolated between them.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from ..errors import InputError
from ..fem.data import Data, in_time
from ..fem.space import Space
from ..formulas.arrays import evaluated
from ..problem.fields import Field
from ..problem.steps import Steps

_KEY = "flow.pulse"
_BETWEEN = 0.381966  # of a step: no simple fraction, which a period could share


def _values(field: Field, space: Space, times: ndarray) -> ndarray:
    if not isinstance(field, str):
        return in_time(_KEY, 1.0 if field is None else field, space, times.tolist())
    values = evaluated(_KEY, field, {"t": times})
    if not np.isfinite(values).all():
        raise InputError(f"{_KEY} is not finite at t = {times[np.isfinite(values).argmin()]:g}")
    return values


class Pulse:
    """`values` has s at the time of each stage. A steady flow has one anchor."""

    def __init__(self, field: Field, space: Space, steps: Steps) -> None:
        self._field, self._space, times = field, space, sorted(steps.stage_times)
        values = _values(field, space, np.array(times))
        self.values: dict[float, float] = dict(zip(times, values.tolist(), strict=True))
        low, high = float(values.min()), float(values.max())
        self.anchors = sorted({low, high, *[0.0] * (low < 0 < high)})
        self.is_steady = len(self.anchors) == 1
        self.peak = max(-low, high)

    def shares(self, value: float) -> ndarray:
        """Of each anchor, at this s."""
        units = np.eye(len(self.anchors))
        return np.array([np.interp(value, self.anchors, unit) for unit in units])

    def blended(self, at_anchors: Sequence[Data]) -> Data:
        if len(at_anchors) == 1:
            return at_anchors[0]

        def at(time: float) -> ndarray:
            parts = zip(self.shares(self.values[time]), at_anchors, strict=True)
            return np.sum([share * data(time) for share, data in parts if share], axis=0)

        return Data(at, is_steady=False)

    def missed_share(self) -> float:
        """How far s strays between the stages from the lines through them, over its peak."""
        if self._field is None or len(self.values) < 2:
            return 0.0
        times, values = np.array(list(self.values.items())).T
        between = times[:-1] + _BETWEEN * np.diff(times)
        try:
            true = _values(self._field, self._space, between)
        except InputError:
            return 1.0
        gap = np.abs(true - np.interp(between, times, values)).max()
        return float(gap / (max(self.peak, np.abs(true).max()) or 1))
