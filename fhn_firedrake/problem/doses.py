"""A table of the actuators' amplitudes over time, and what it means on a time grid."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .time import TimeGrid

HELD, LINEAR = "held", "linear"
_ROUNDING = 1e-15  # of a quotient in double precision


def _places(times: ndarray, step: float, tolerance: float = 0.0) -> ndarray:
    """In steps, and whole where they are within rounding or the tolerance of that."""
    places = times / step
    is_whole = abs(places - places.round()) <= np.maximum(tolerance, _ROUNDING * abs(places))
    return np.where(is_whole, places.round(), places)


def _along(
    knots: ndarray, rows: ndarray, points: ndarray, side: Literal["left", "right"]
) -> ndarray:
    """On the straight lines between the rows, and at a jump on this side of it."""
    after = np.searchsorted(knots, points, side)
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(knots) - 1)
    gaps = knots[after] - knots[before]
    shares = np.divide(points - knots[before], gaps, out=np.zeros(len(points)), where=gaps > 0)
    return rows[before] + shares[:, None] * (rows[after] - rows[before])


def step_means(times: ndarray, rows: ndarray, grid: TimeGrid, *, is_held: bool) -> ndarray:
    """The exact mean over each step. A row `is_held` since the time before, or else the rows are
    joined by straight lines. The first and the last go on beyond their times."""
    spacing = np.diff(times).min(initial=grid.step) / grid.step
    places = _places(times, grid.step, DoseTable.near * spacing if is_held else 0.0)
    ends = np.union1d(places[(places > 0) & (places < grid.steps)], np.arange(1, grid.steps + 1))
    lengths = np.diff(ends, prepend=0)
    if is_held:
        values = rows[np.minimum(np.searchsorted(places, ends), len(rows) - 1)]
    else:
        values = _along(places, rows, ends - lengths / 2, "left")
    values *= lengths[:, None]
    return np.add.reduceat(values, np.searchsorted(ends, np.arange(grid.steps), "right"))


def is_even(times: ndarray) -> bool:
    """Whether they are the times of some run's steps, from 0."""
    if len(times) < 2 or times[-1] <= 0:
        return False
    places = times / times[-1] * (len(times) - 1)
    return bool((abs(places - range(len(times))) <= DoseTable.even).all())


@dataclass(frozen=True, eq=False)
class DoseTable:
    """`amplitudes` has a row for each of the `times`, which never fall, and a column for each of
    the problem's actuators. `name` is for messages.

    `reading` is HELD or LINEAR if the table says so, and `unit` the time's if it names one. It
    `is_computed` if its doses have more digits than anyone types.
    """

    name: str
    times: ndarray
    amplitudes: ndarray
    reading: str | None = None
    unit: str | None = None
    is_computed: bool = False
    # A spreadsheet rounds the numbers that it shows.
    near: float = 1e-3  # of a step
    even: float = 0.05  # of the rows' spacing, for times that are rounded further
    straight: float = 1e-6  # of the largest dose, at six digits

    def _check_span(self, grid: TimeGrid) -> None:
        times, near = self.times, self.near * grid.step
        span = f"has times from {times[0]:g} to {times[-1]:g}"
        if self.unit and abs(times[-1] - grid.end) > near:
            raise InputError(
                f"{self.name} {span} in {self.unit!r}, and the run ends at {grid.end:g}, in a unit"
                f" that the case does not name. Give the times in the case's unit, and either end"
                f" them at {grid.end:g} or remove {self.unit!r}"
            )
        is_late = times[0] > grid.step + near and self.reading != HELD
        if is_late or times[-1] < grid.end - near:
            raise InputError(
                f"{self.name} {span}, which do not cover the run from 0 to {grid.end:g}"
            )
        # The first row at or beyond either end gives the dose there. Further ones would be unused.
        for where, beyond in (("past the end of", times - grid.end), ("before", -times)):
            is_unused = beyond > max(beyond[beyond >= -near].min(initial=np.inf), near)
            if is_unused.any() and self.amplitudes[beyond > near].any():
                raise InputError(
                    f"{self.name} {span}, with doses {where} the run from 0 to {grid.end:g}."
                    " Give the times in the case's unit, or delete those rows"
                )

    def _reading_on(self, grid: TimeGrid) -> str:
        """A run's own table has a row for each step, after one at 0 that repeats the first."""
        times, rows = self.times, self.amplitudes
        if is_even(np.append(0, times)):
            return HELD  # as straight lines, it would say nothing of the first step
        if not is_even(times):
            return LINEAR
        has_our_steps = abs(times[-1] / grid.step - (len(times) - 1)) <= self.even
        if (rows[0] == rows[1]).all():
            if has_our_steps:
                return HELD
        elif not (has_our_steps and self.is_computed):
            return LINEAR
        bends = np.abs(np.diff(rows, 2, axis=0)).max(axis=0, initial=0)
        if (bends <= self.straight * np.abs(rows).max(axis=0)).all():
            return LINEAR  # one straight line
        raise InputError(
            f"{self.name} looks like a run's table that was saved again, whose doses are each held"
            f" since the row before, but its rows may also be joined by straight lines. Head the"
            f" times 'time ({HELD})' or 'time ({LINEAR})'"
        )

    def _is_held(self, grid: TimeGrid) -> bool:
        return (self.reading or self._reading_on(grid)) == HELD

    def on_steps(self, grid: TimeGrid) -> ndarray:
        self._check_span(grid)
        return step_means(self.times, self.amplitudes, grid, is_held=self._is_held(grid))

    def stated(self, grid: TimeGrid) -> tuple[ndarray, ndarray]:
        """The times in the run at which it must meet the bounds, and its doses then. A held dose
        meets them at its end, as that of a step does."""
        times, rows = self.times, self.amplitudes
        if self._is_held(grid):
            acts = (times > 0) & (np.append(0, times[:-1]) < grid.end - self.near * grid.step)
            return times[acts], rows[acts]
        inside = times[(times > 0) & (times < grid.end)]
        starts, ends = np.append(0, inside), np.union1d(inside, grid.times[1:])
        doses = _along(times, rows, starts, "right"), _along(times, rows, ends, "left")
        return np.append(starts, ends), np.vstack(doses)
