"""Turns what the certificate and the comparison of gradients tell into the bar, or plain lines."""

from .console import Console
from .estimates import Pace, Standing


class Stages:
    """They are too unlike for one measure, so each has its own bar and time left."""

    def __init__(self, console: Console) -> None:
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
