"""The run without control, from which natural targets come."""

from numpy import ndarray

from ..linear.anderson import Accuracy
from ..problem.definition import Objective
from .dynamics import Dynamics
from .trajectory import Change, Streamed


class Natural:
    """It is tracked in the first `intervals`. `final_interval` counts those up to the terminal
    target, if there is one."""

    def __init__(self, dynamics: Dynamics, objective: Objective) -> None:
        self.dynamics, self.initial = dynamics, dynamics.system.initial
        tracking, terminal, step = objective.tracking, objective.terminal, dynamics.steps.grid.step
        self.intervals = round((tracking and tracking.natural_until or 0) / step)
        self.is_held = bool(tracking and tracking.then == "hold")
        at = terminal.natural_at if terminal else None
        self.final_interval = None if at is None else round(at / step)
        self._known: dict[tuple[int, bool], ndarray] = {}

    def start(
        self, sweep: Streamed, first: int, state: ndarray, accuracy: Accuracy | None = None
    ) -> Streamed:
        """Makes it that of the steps after so many intervals."""
        before = self.dynamics.steps.before(first)

        def advance(i: int, previous: ndarray, record: ndarray, change: Change) -> None:
            self.dynamics.step(before + i, previous, record, None, accuracy)

        sweep.start(self.dynamics.as_record(state), advance)
        return sweep

    def state_after(self, first: int, last: int, state: ndarray) -> ndarray:
        before = self.dynamics.steps.before
        for record in self.start(Streamed(before(last) - before(first)), first, state).forward():
            state = record[-1]
        return state

    def _record_after(self, intervals: int) -> ndarray:
        """All of its steps are split, or none."""
        while (key := (intervals, self.dynamics.is_split)) not in self._known:
            self._known[key] = self.dynamics.as_record(self.state_after(0, intervals, self.initial))
        return self._known[key]

    @property
    def held(self) -> ndarray | None:
        """The record that is tracked after the `intervals`."""
        return self._record_after(self.intervals) if self.is_held else None

    @property
    def final(self) -> ndarray | None:
        return None if self.final_interval is None else self._record_after(self.final_interval)[-1]
