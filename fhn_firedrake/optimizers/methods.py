"""What the outer loop sees of a method."""

from typing import Protocol

from .iterate import Iterate


class Method(Protocol):
    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        """The next iterate, or None. The functional's last value was at `current`."""

    def restart(self) -> None: ...


class FirstOrder(Method, Protocol):
    @property
    def last_step(self) -> float: ...

    def drop_direction(self) -> None: ...
