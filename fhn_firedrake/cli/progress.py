"""How far some work has come, and how long the rest may take. None stands for not known."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING

from ..aliases import Table
from ..problem.settings import Optimizer

if TYPE_CHECKING:
    from .console import Console


@dataclass(frozen=True)
class Forecast:
    """When a solve's progress counts as steady. A time that jumps about is worse than none."""

    least_rows: int = 8  # so that the last quarter spans two iterations
    most_ratio: float = 2.0  # between the rates of the last half and the last quarter
    most_fraction: float = 0.99  # the optimiser may go on below the tolerance


@dataclass(frozen=True)
class Standing:
    """`details` come in the order of their worth, since a narrow terminal drops the last."""

    phase: str
    details: tuple[str, ...] = ()
    fraction: float | None = None
    seconds_left: float | None = None


class Pace:
    """The time left for work of a known amount. Its first piece, which compiles, is not timed."""

    def __init__(self) -> None:
        self._marks: list[tuple[float, float]] = []

    def seconds_left(self, done: float, total: float) -> float | None:
        self._marks.append((time.perf_counter(), done))
        if len(self._marks) < 3:
            return None
        (then, before), (now, _) = self._marks[(len(self._marks) - 1) // 2], self._marks[-1]
        return (total - done) * (now - then) / (done - before) if done > before else None


def _seconds_to_reach(
    goal: float, heights: Sequence[float], seconds: Sequence[float], iterations_left: int
) -> float | None:
    """If `heights` go on falling at a steady rate."""
    count = len(heights)
    if count < Forecast.least_rows or heights[-1] <= goal:
        return None
    spans = count // 2, count // 4
    rates = [(heights[-1 - span] - heights[-1]) / span for span in spans]
    if not 0 < max(rates) <= Forecast.most_ratio * min(rates):
        return None
    iterations = min((heights[-1] - goal) / rates[0], iterations_left)
    return iterations * (seconds[-1] - seconds[-1 - spans[0]]) / spans[0]


def solve_standing(history: Sequence[Table], settings: Optimizer, resumed_at: int = 0) -> Standing:
    """The way to the tolerance is measured in the logarithm of the lowest stationarity so far."""
    row = history[-1]
    phase = f"iteration {row['iteration']}"
    if "level" in row:
        phase = f"level {row['level']}, {phase}"
        history = [each for each in history if each["level"] == row["level"]]
        resumed_at = max(resumed_at, history[0]["iteration"])
    details = f"cost {row['cost']:.5e}", f"stationarity {row['stationarity']:.1e}"
    lowest = list(accumulate((each["stationarity"] for each in history), min))
    if settings.stopping == "paper" or not 0 < settings.tolerance < lowest[0] < math.inf:
        return Standing(phase, details)
    goal = math.log(settings.tolerance)
    heights = [math.log(max(each, settings.tolerance)) for each in lowest]
    seconds = [each["seconds"] for each in history]
    allowed = settings.max_iterations - (row["iteration"] - resumed_at)
    fraction = min((heights[0] - heights[-1]) / (heights[0] - goal), Forecast.most_fraction)
    return Standing(phase, details, fraction, _seconds_to_reach(goal, heights, seconds, allowed))


def mpc_standing(row: Table, lengths: Sequence[int], pace: Pace) -> Standing:
    """`lengths` has the steps of each window. The last windows are shorter, and so quicker."""
    count = row["iteration"] + 1
    done, total = sum(lengths[:count]), sum(lengths)
    phase, details = f"window {count}/{len(lengths)}", (f"cost {row['cost']:.5e}",)
    return Standing(phase, details, done / total, pace.seconds_left(done, total))


class Stages:
    """They are too unlike for one measure, so each has its own bar and time left."""

    def __init__(self, console: "Console") -> None:
        self._console, self._stage, self._count, self._pace = console, "", 0, Pace()

    def step(self, stage: str) -> None:
        """The eigensolver names its stage at each action, and cannot tell how many it will need."""
        if stage != self._stage:
            self._stage, self._count, self._pace = stage, 1, Pace()
            return self._console.begin(stage)
        self._count += 1
        self._console.show(Standing(stage, (f"{self._count} Hessian actions",)))
        return self._console.progress(f"  {self._count} Hessian actions", every=10)

    def advance(self, done: int, total: int | None, cost: float | None) -> None:
        details = () if cost is None else (f"cost {cost:.5e}",)
        if total is None:
            self._console.show(Standing(self._stage, (*details, f"iteration {done}")))
        else:
            left = self._pace.seconds_left(done, total)
            self._console.show(Standing(self._stage, details, done / total, left))
