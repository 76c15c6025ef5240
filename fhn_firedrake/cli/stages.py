"""Turns what the certificate and the comparison of gradients tell into the bar, or plain lines."""

from collections import Counter

from .console import Console
from .estimates import Pace, Standing

_STOCK_NOTE = "the witness is Firedrake's own stock tape, which is slow; it runs only once"


class CertificateStages:
    """The eigensolver does not know how many Hessian actions it will need, so no time is given."""

    def __init__(self, console: Console) -> None:
        self._console, self._counts = console, Counter[str]()

    def step(self, stage: str) -> None:
        self._counts[stage] += 1
        if (count := self._counts[stage]) == 1:
            self._console.begin(stage)
        else:
            self._console.show(Standing(stage, (f"{count} Hessian actions",)))
            self._console.progress(f"  {count} Hessian actions", every=10)


class GradientStages:
    """The stages are too unlike for one measure, so each has its own bar and time left."""

    def __init__(self, console: Console) -> None:
        self._console, self._stage, self._pace = console, "", Pace()

    def begin(self, stage: str) -> None:
        if not self._stage:
            self._console.say(_STOCK_NOTE)
        self._stage, self._pace = stage, Pace()
        self._console.begin(stage)

    def advance(self, done: int, total: int | None, cost: float | None) -> None:
        details = () if cost is None else (f"cost {cost:.5e}",)
        if total is None:
            self._console.show(Standing(self._stage, (*details, f"iteration {done}")))
        else:
            left = self._pace.seconds_left(done, total)
            self._console.show(Standing(self._stage, details, done / total, left))
