"""A table of the actuators' amplitudes over time, and what it means on a time grid."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .time import TimeGrid

_NEAR = 1e-3  # of a step: a spreadsheet rounds the times that it shows


@dataclass(frozen=True, eq=False)
class DoseTable:
    """`amplitudes` has a row for each of the `times`, which never fall, and a column for each of
    the problem's actuators. `name` is for messages."""

    name: str
    times: ndarray
    amplitudes: ndarray

    def on_steps(self, grid: TimeGrid) -> ndarray:
        """The rows are joined by straight lines, and a time that comes twice is a jump.

        The table's times cut each step into pieces, and a piece takes the value at its end, as a
        step does that of a formula. The step gets their mean, so that no short pulse is lost.
        """
        places = self.times / grid.step
        places = np.where(abs(places - places.round()) <= _NEAR, places.round(), places)
        if places[0] > 1 or places[-1] < grid.steps:
            raise InputError(
                f"{self.name} has times from {self.times[0]:g} to {self.times[-1]:g},"
                f" which do not cover the run from 0 to {grid.end:g}"
            )
        inside = places[(places > 0) & (places < grid.steps)]
        ends = np.union1d(inside, np.arange(1, grid.steps + 1))
        after = np.searchsorted(places, ends)
        before = np.maximum(after - 1, 0)
        gaps = places[after] - places[before]
        back = np.divide(places[after] - ends, gaps, out=np.zeros(len(ends)), where=gaps > 0)
        values = self.amplitudes[after]
        values = values + back[:, None] * (self.amplitudes[before] - values)
        rows = np.zeros((grid.steps, values.shape[1]))
        np.add.at(rows, np.ceil(ends).astype(int) - 1, np.diff(ends, prepend=0)[:, None] * values)
        return rows
