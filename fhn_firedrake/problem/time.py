"""The time grid."""

import math
from dataclasses import dataclass

from ..errors import InputError
from . import checks
from .tableaux import SCHEMES, Tableau

ON_THE_GRID = 1e-6  # of a step: how far from the grid a time may be and still lie on it
_LAST_DIGITS = 1e-14  # of a quotient of two typed numbers


def as_decimal(time: float) -> float:
    """3 * 0.1 is above 0.3, and would be on the wrong side of a formula's `t <= 0.3`."""
    typed = float(f"{time:.12g}")
    return typed if abs(typed - time) <= 4 * math.ulp(time) else time


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps from 0 to `end`, on which the control is constant and results are kept.

    The `scheme` "auto" takes shorter steps within them, as the equations need. "backward-euler",
    "sdirk2" and "ark4" take exactly these. With `snapshots`, at most that many steps are kept.
    """

    end: float
    step: float
    scheme: str = "auto"
    snapshots: int | None = None

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.positive("time.end", self.end)
        checks.positive("time.step", self.step)
        checks.choice("time.scheme", self.scheme, ["auto", *SCHEMES])
        if self.snapshots is not None:
            checks.count("time.snapshots", self.snapshots, least=2)
        ratio = checks.finite("time.end / time.step", self.end / self.step)
        steps = max(1, round(ratio))
        if not math.isclose(ratio, steps, rel_tol=_LAST_DIGITS, abs_tol=ON_THE_GRID):
            raise InputError(
                f"time.step = {self.step} does not divide time.end = {self.end};"
                f" step = {self.end / steps:.12g} would"
            )

    @property
    def tableau(self) -> Tableau:
        return SCHEMES["ark4" if self.scheme == "auto" else self.scheme]

    @property
    def steps(self) -> int:
        return round(self.end / self.step)

    @property
    def times(self) -> list[float]:
        return [as_decimal(n * self.step) for n in range(self.steps + 1)]

    def outlasts(self, time: float) -> bool:
        return time < self.end - ON_THE_GRID * self.step

    def index(self, key: str, time: float) -> int:
        """The n with t_n = time."""
        position = checks.finite(key, time) / self.step
        if not -ON_THE_GRID <= position <= self.steps + ON_THE_GRID:
            raise InputError(f"{key} = {time} must lie between 0 and the end, {self.end}")
        if abs(position - round(position)) > ON_THE_GRID:
            below = math.floor(position) * self.step
            raise InputError(
                f"{key} = {time} is not on the time grid;"
                f" the nearest times are {below:.12g} and {below + self.step:.12g}"
            )
        return round(position)
