"""Where the records of a sweep are kept: all of them, the last one, or a few snapshots."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy import ndarray

# advance(i, previous, record, change) solves step i = 1, 2, ... in `record`, which holds a guess.
# `change` is how far each species has moved in the previous step since the last sweep, if known.
Change = ndarray | None
Advance = Callable[[int, ndarray, ndarray, Change], None]
Steps = Iterator[ndarray]


class Streamed:
    """Keeps nothing, so each pass computes again. A record is valid until the next but one."""

    is_current = False  # whether the records of this sweep are at hand

    def __init__(self, steps: int) -> None:
        self.steps = steps

    def start(self, initial: ndarray, advance: Advance) -> None:
        """Defines the sweep. Nothing is computed until a pass asks for it."""
        self._initial, self._advance = initial, advance

    def forget(self) -> None:
        """Drops whatever would serve as a guess in the next sweep."""

    def forward(self) -> Steps:
        return self._march(0, self.steps, self._initial)

    def backward(self) -> Steps:
        raise TypeError("a streamed sweep cannot be reversed")

    @property
    def nbytes(self) -> int:
        return 0

    def _march(self, first: int, last: int, record: ndarray) -> Steps:
        for i in range(first + 1, last + 1):
            previous, record = record, record.copy()
            self._advance(i, previous, record, None)
            yield record


class Stored(Streamed):
    """Keeps every record. The last sweep, shifted by how far this one has moved, is the guess, as
    long as one `is_useful`."""

    def __init__(
        self, steps: int, length: Callable[[ndarray], ndarray], is_useful: Callable[[], bool]
    ) -> None:
        """`length` measures a state's change."""
        super().__init__(steps)
        self._length, self._is_useful = length, is_useful
        self._records: list[ndarray] | None = None

    def start(self, initial: ndarray, advance: Advance) -> None:
        super().start(initial, advance)
        self.is_current = False

    def forget(self) -> None:
        self._records, self.is_current = None, False

    def forward(self) -> Steps:
        if self.is_current and self._records is not None:
            yield from self._records[1:-1]
            return
        # A sweep that fails or is abandoned is no guess for the next.
        records, self._records = self._records, None
        records = records or [np.zeros(self._initial.shape) for _ in range(self.steps + 2)]
        drift = self._initial - records[0]
        records[0][:], is_guessed = self._initial, self._is_useful()
        for i in range(1, self.steps + 1):
            if is_guessed:
                # The last one is spare. Swapping with it saves a pass over the memory.
                records[i], records[-1] = np.add(records[i], drift, out=records[-1]), records[i]
            self._advance(i, records[i - 1], records[i], self._length(drift[-1]))
            if is_guessed:
                np.subtract(records[i], records[-1], out=drift)
            if i == self.steps:
                self._records, self.is_current = records, True
            yield records[i]

    def backward(self) -> Steps:
        records = list(self.forward())
        # One that is left unfinished must not hold on to them.
        return (records.pop() for _ in range(len(records)))

    @property
    def nbytes(self) -> int:
        return sum(record.nbytes for record in self._records or ())


class Checkpointed(Streamed):
    """Keeps at most `snapshots` records: half for one segment of steps, and half for the starts
    of segments, which a binomial schedule places."""

    def __init__(self, steps: int, snapshots: int) -> None:
        super().__init__(steps)
        self._length = snapshots // 2
        self._slots = snapshots - self._length
        self._peak_bytes = 0

    def start(self, initial: ndarray, advance: Advance) -> None:
        super().start(initial, advance)
        self._reversal: Steps | None = None

    def forward(self) -> Steps:
        self._reversal = None
        steps = self._follow_schedule()
        for i in range(1, self.steps + 1):
            record = next(steps)
            if i == self.steps:
                self._reversal = steps
            yield record

    def backward(self) -> Steps:
        if self._reversal is None:
            for _ in self.forward():
                pass
        reversal, self._reversal = self._reversal, None
        assert reversal is not None
        return reversal

    @property
    def nbytes(self) -> int:
        return self._peak_bytes

    def _follow_schedule(self) -> Steps:
        """Yields every step in order, and then every step in reverse."""
        import checkpoint_schedules as schedules  # slow to import, and seldom needed

        segments = math.ceil(self.steps / self._length)
        starts: dict[int, ndarray] = {}
        segment: list[ndarray] = []
        record, is_first_pass = self._initial, True
        for action in schedules.MultistageCheckpointSchedule(segments, self._slots, 0):
            match action:
                case schedules.Forward():
                    if action.write_ics:
                        starts[action.n0] = record
                    last = min(action.n1 * self._length, self.steps)
                    for solved in self._march(action.n0 * self._length, last, record):
                        record = solved
                        if action.write_adj_deps:
                            segment.append(record)
                        if is_first_pass:
                            yield record
                    held = (len(starts) + len(segment)) * record.nbytes
                    self._peak_bytes = max(self._peak_bytes, held)
                case schedules.Move():
                    record = starts.pop(action.n)
                case schedules.Copy():
                    record = starts[action.n]
                case schedules.EndForward():
                    is_first_pass = False
                case schedules.Reverse():
                    while segment:
                        yield segment.pop()
                case schedules.EndReverse():
                    return
