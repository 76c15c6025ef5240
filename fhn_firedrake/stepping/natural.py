"""The run without control, from which natural targets come."""

from functools import cached_property

from numpy import ndarray

from ..problem.definition import Objective
from .dynamics import Dynamics
from .trajectory import Change, Streamed


class Natural:
    """It is tracked in the first `steps`. `final_step` is that of the terminal target, if any."""

    def __init__(self, dynamics: Dynamics, objective: Objective) -> None:
        self._dynamics, self.initial, step = dynamics, dynamics.system.initial, dynamics.time.step
        tracking, terminal = objective.tracking, objective.terminal
        self.steps = round((tracking and tracking.natural_until or 0) / step)
        self.is_held = bool(tracking and tracking.then == "hold")
        at = terminal.natural_at if terminal else None
        self.final_step = None if at is None else round(at / step)

    def start(self, sweep: Streamed, first: int, state: ndarray) -> Streamed:
        """Makes it that of the steps after `first`."""

        def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
            self._dynamics.step(first + i, previous, record, None)

        sweep.start(self._dynamics.as_record(state), advance)
        return sweep

    def state_after(self, first: int, last: int, state: ndarray) -> ndarray:
        for record in self.start(Streamed(last - first), first, state).forward():
            state = record[-1]
        return state

    @cached_property
    def held(self) -> ndarray | None:
        """The record that is tracked after the `steps`."""
        if not self.is_held:
            return None
        return self._dynamics.as_record(self.state_after(0, self.steps, self.initial))

    @cached_property
    def final(self) -> ndarray | None:
        last = self.final_step
        return None if last is None else self.state_after(0, last, self.initial)
