"""The steps that are tried after some of which one has no solution."""

import math
from dataclasses import dataclass

from ..errors import StepFailed
from ..problem.steps import Steps


@dataclass
class Retries:
    """The cause lies before a failure, so a layer at the start costs few steps. Once failures move
    on to later intervals, or have no time, all steps are divided."""

    _tried: int = 0
    _allowed: int = 0  # steps
    _until: float = math.inf  # the end of the interval that failed last

    parts = 4
    most = 12  # which reach a ten-millionth of a step
    growth = 64, 1000  # times the first steps, and steps more

    def after(self, failure: Exception | None, steps: Steps) -> Steps | None:
        """None if enough has been tried."""
        self._allowed = self._allowed or self.growth[0] * steps.count + self.growth[1]
        self._tried += 1
        finer, step = steps.divided(self.parts), steps.grid.step
        if isinstance(failure, StepFailed):
            if failure.time < self._until:
                finer = steps.divided_until(failure.time, self.parts)
            self._until = step * math.ceil(failure.time / step)
        return finer if self._tried <= self.most and finer.count <= self._allowed else None
