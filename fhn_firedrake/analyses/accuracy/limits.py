"""Predicts the time and the memory of the next solve, from those before it."""

import math
import time
from dataclasses import dataclass, replace

from ...aliases import Comm
from ...parallel import largest
from ...problem.memory import Footprint
from ...problem.memory_limit import memory_limit
from ...problem.time import TimeGrid

_OVERHEAD = 1500  # cells: as many take as long in a step as the interpreter does
_GROWTH = 1.15  # the power of the cells by which a step's time grows
_LAST = 2  # the last level's iterations, over those of one that is optimised loosely
_FIRST_TRIALS = 10.0  # seconds that they may take in any case, so that there is an estimate


class OutOfReach(Exception):
    """Why the levels end before the accuracy is reached. Raised on all ranks at once."""


@dataclass(frozen=True)
class Size:
    cells: int
    time: TimeGrid

    def __str__(self) -> str:
        return f"{self.cells} cells and {self.time.steps} steps"

    def refined_from(self, other: "Size") -> list[str]:
        """The directions."""
        return ["space"] * (self.cells > other.cells) + ["time"] * (self.time != other.time)

    @property
    def work(self) -> float:
        return self.time.steps * (self.cells + _OVERHEAD) ** _GROWTH


class Limits:
    """All ranks go by the slowest one's clock."""

    def __init__(
        self, comm: Comm, footprint: Footprint, max_seconds: float | None, started: float
    ) -> None:
        self._comm, self._footprint, self._max_seconds = comm, footprint, max_seconds
        self._deadline = started + (max_seconds or math.inf)
        self._memory = memory_limit(comm)
        self._paces: dict[str, float] = {}

    @property
    def seconds_left(self) -> float:
        return -largest(self._comm, time.perf_counter() - self._deadline)

    def observe(self, kind: str, size: Size, seconds: float) -> None:
        """`kind` is "level" or "trial". A "last level" is predicted from the first kind."""
        self._paces[kind] = largest(self._comm, seconds) / size.work

    def seconds(self, kind: str, size: Size) -> float:
        pace = self._paces.get(kind, self._paces.get("level", 0.0))
        return pace * size.work * (_LAST if kind == "last level" else 1)

    def gib(self, kind: str, size: Size, held: Size, *, with_metric: bool = False) -> float:
        """Of a solve, while a level that is optimised is `held`. Only trials need its states."""
        own, other = (replace(self._footprint, cells=s.cells, time=s.time) for s in (size, held))
        return own.gib(with_metric=with_metric) + other.held_gib(with_states=kind == "trial")

    def fits(self, kind: str, size: Size, held: Size, *, with_metric: bool = False) -> bool:
        return self.gib(kind, size, held, with_metric=with_metric) <= self._memory.room

    def check(
        self, what: str, kind: str, size: Size, held: Size, *, is_first: bool = False
    ) -> None:
        what += f" would have {size}"
        if not self.fits(kind, size, held):
            raise OutOfReach(
                f"{what}, and need {self._memory.shortage(self.gib(kind, size, held))}"
            )
        needed, left = self.seconds(kind, size), self.seconds_left
        if needed > max(left, _FIRST_TRIALS * is_first) or (left < 0 and not is_first):
            raise OutOfReach(
                f"{what}, and take about {needed:.2g} s, where {max(left, 0):.2g} of the"
                f" {self._max_seconds:g} allowed are left"
            )

    def check_clock(self, what: str, *, is_first: bool = False) -> None:
        if self._max_seconds and self.seconds_left < -4 * _FIRST_TRIALS * is_first:
            raise OutOfReach(f"the {self._max_seconds:g} s allowed ran out during {what}")
