"""The time and the memory that a run has. All ranks go by the slowest one's clock."""

import math
import time

from ..aliases import Comm
from ..parallel import largest
from ..problem.memory import Footprint
from ..problem.memory_limit import memory_limit


class OutOfReach(Exception):
    """Why an accuracy is not reached. Raised on all ranks at once."""


class Limits:
    def __init__(self, comm: Comm, max_seconds: float | None, started: float) -> None:
        self._comm, self._max_seconds, self._memory = comm, max_seconds, memory_limit(comm)
        self.started, self._deadline = started, started + (max_seconds or math.inf)

    @property
    def seconds_left(self) -> float:
        if not self._max_seconds:
            return math.inf
        return -largest(self._comm, time.perf_counter() - self._deadline)

    def fits(self, footprint: Footprint) -> bool:
        return footprint.gib() <= self._memory.room

    def check_memory(self, what: str, footprint: Footprint) -> None:
        if not self.fits(footprint):
            raise OutOfReach(f"{what} would need {self._memory.shortage(footprint.gib())}")

    def check_time(self, what: str, seconds: float) -> None:
        if self._max_seconds and (needed := largest(self._comm, seconds)) > (
            left := self.seconds_left
        ):
            raise OutOfReach(
                f"{what} would take about {needed:.2g} s, where {max(left, 0):.2g} of the"
                f" {self._max_seconds:g} allowed are left"
            )

    def check_clock(self) -> None:
        if self.seconds_left < 0:
            raise OutOfReach(f"the {self._max_seconds:g} s allowed ran out")
