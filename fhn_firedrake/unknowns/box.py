"""The control's bounds at the nodes."""

import math
from numbers import Integral, Real

import numpy as np
from numpy import ndarray

from ..errors import InputError, TooCoarse
from ..fem.data import Data, at_vertices
from ..fem.space import Space
from ..forms.fields import steady_ufl
from ..parallel import anywhere
from ..problem.definition import Bounds
from ..problem.fields import Field
from ..problem.time import TimeGrid


def region_nodes(space: Space, region: Field) -> ndarray:
    """The region is made of whole cells: the marked ones, or those whose centre lies in it."""
    if isinstance(region, Integral):
        is_marked = space.marked_cells(int(region))
        if not anywhere(space.comm, is_marked.any()):
            raise InputError(f"control.region is empty: no cell has the marker {region}")
        return np.repeat(is_marked, space.corners)
    values = space.at_centres(steady_ufl("control.region", region, space.mesh))
    if anywhere(space.comm, not np.isfinite(values).all()):
        raise InputError("control.region is not finite on the mesh")
    if not anywhere(space.comm, values.any()):
        raise TooCoarse("control.region is empty: it holds no cell's centre")
    return np.repeat(values != 0, space.corners)


class Box:
    def __init__(self, bounds: Bounds, space: Space, time: TimeGrid) -> None:
        self._times = time.times[1:]
        self._region = None if bounds.region is None else region_nodes(space, bounds.region)

        def limit(name: str, absent: float) -> float | Data:
            field = getattr(bounds, name)
            if field is None or isinstance(field, Real):
                return absent if field is None else float(field)
            return at_vertices(f"control.{name}", field, space, self._times)

        self._limits = limit("lower", -math.inf), limit("upper", math.inf)
        is_steady = all(isinstance(each, float) or each.is_steady for each in self._limits)
        for step in range(1 if is_steady else time.steps):
            lower, upper = self.limits(step, 1)
            if anywhere(space.comm, np.any(lower > upper)):
                when = "" if is_steady else f" at t = {self._times[step]:g}"
                raise InputError(f"control.lower is above control.upper somewhere{when}")

    def limits(self, first: int, steps: int) -> list[ndarray | float]:
        """The lower and the upper bound, which broadcast to the steps after `first`."""

        def values(limit: float | Data) -> ndarray | float:
            if isinstance(limit, Data):
                times = [0.0] if limit.is_steady else self._times[first : first + steps]
                return np.array([limit(time) for time in times])
            return limit

        inside = [values(limit) for limit in self._limits]
        if self._region is None:
            return inside
        return [np.where(self._region, limit, 0.0) for limit in inside]
