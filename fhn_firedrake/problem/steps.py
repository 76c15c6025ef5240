"""The steps that are taken, within those of a time grid."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from .tableaux import Tableau
from .time import TimeGrid, as_decimal

INSTANT = 1e-11  # of the whole time: far above the rounding of a switch, and below any error


@dataclass(frozen=True)
class Steps:
    """The `edges` cut the time into pieces, and each piece has its count of equal `parts`. They are
    in units of the grid's step, and hold all whole numbers. Step k, for k = 1 to `count`, is one
    such part. The grid's own steps are *intervals* here, counted from 0.
    """

    grid: TimeGrid
    edges: tuple[float, ...]
    parts: tuple[int, ...]

    @classmethod
    def of(cls, grid: TimeGrid, switches: Iterable[float] = ()) -> "Steps":
        """The fewest that end on the grid's times and on these."""
        edges, near = list(map(float, range(grid.steps + 1))), INSTANT * grid.steps / 2
        last = 0.0
        for place in sorted(time / grid.step for time in switches):
            if place - last > near < abs(place - round(place)) and place < grid.steps:
                edges.append(last := place)
        return cls(grid, tuple(sorted(edges)), (1,) * (len(edges) - 1))

    @property
    def switches(self) -> list[float]:
        return [edge * self.grid.step for edge in self.edges if edge % 1]

    def divided(self, factor: int) -> "Steps":
        return replace(self, parts=tuple(factor * count for count in self.parts))

    def divided_until(self, time: float, factor: int) -> "Steps":
        """Up to the end of the step around this time."""
        starts = [*(start for start, _ in self._spans), self.edges[-1]]
        last = starts[bisect_right(starts, time / self.grid.step)]
        edges = sorted({*self.edges, last})
        parts = (
            (bisect_left(starts, b) - bisect_left(starts, a)) * (factor if a < last else 1)
            for a, b in pairwise(edges)
        )
        return replace(self, edges=tuple(edges), parts=tuple(parts))

    def on(self, grid: TimeGrid) -> "Steps":
        """Within a grid that divides this one, and nowhere longer than these."""
        steps, ratio = Steps.of(grid, self.switches), grid.step / self.grid.step

        def parts(start: float, end: float) -> int:
            piece = bisect_right(self.edges, ratio * (start + end) / 2) - 1
            share = ratio * (end - start) / (self.edges[piece + 1] - self.edges[piece])
            return max(math.ceil(round(share * self.parts[piece], 6)), 1)

        return replace(steps, parts=tuple(parts(*piece) for piece in pairwise(steps.edges)))

    @property
    def tableau(self) -> Tableau:
        return self.grid.tableau

    @property
    def count(self) -> int:
        return sum(self.parts)

    @cached_property
    def _spans(self) -> list[tuple[float, float]]:
        pieces = zip(pairwise(self.edges), self.parts, strict=True)
        return [(a + k * (b - a) / n, (b - a) / n) for (a, b), n in pieces for k in range(n)]

    @cached_property
    def intervals(self) -> list[int]:
        """That of each step."""
        return [int(start + length / 2) for start, length in self._spans]

    def before(self, interval: int) -> int:
        """How many steps lead up to its start."""
        return bisect_left(self.intervals, interval)

    @cached_property
    def lengths(self) -> list[float]:
        """Those that differ by rounding are equal, so that they share their factors."""
        return [float(f"{length:.12g}") * self.grid.step for _, length in self._spans]

    @cached_property
    def times(self) -> list[list[float]]:
        """Of each step's record. An additive method has stages at both ends of a step, and takes
        them an instant inside it. So data that switch there count with the step's own value."""
        tableau, step = self.tableau, self.grid.step
        inside = INSTANT * self.grid.steps * bool(tableau.explicit)

        def of(start: float, length: float) -> list[float]:
            margin = min(inside, length / 4)
            places = (min(max(c * length, margin), length - margin) for c in tableau.c)
            return [as_decimal((start + place) * step) for place in places]

        return [of(*span) for span in self._spans]

    @cached_property
    def stage_times(self) -> list[float]:
        return [time for times in self.times for time in times[: self.tableau.stages]]

    @cached_property
    def quadrature_times(self) -> list[float]:
        weights = self.tableau.quadrature
        return [t for times in self.times for t, w in zip(times, weights, strict=True) if w]
