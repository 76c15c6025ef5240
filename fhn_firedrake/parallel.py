"""Keeps the ranks in step when one of them fails or is interrupted."""

import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from .aliases import Comm

if TYPE_CHECKING:
    from numpy import ndarray

T = TypeVar("T")
_PATIENCE = 30  # seconds that a rank with an error waits for the others
_signals_received: list[int] = []


def _kinds(kind: type[BaseException] = BaseException) -> Iterator[type[BaseException]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _kinds(subclass)


@dataclass(frozen=True)
class _Failure:
    """An exception on its way to the other ranks. A user's own need not survive pickling."""

    pickled: bytes
    kind: str
    text: str

    @classmethod
    def of(cls, error: BaseException) -> "_Failure":
        pickled = b""
        with suppress(Exception):
            pickled = pickle.dumps(error)
        return cls(pickled, repr(type(error)), str(error))

    def rebuilt(self) -> BaseException:
        with suppress(Exception):
            return pickle.loads(self.pickled)
        # All ranks run one program, so they know the same classes, local ones too.
        for kind in reversed([each for each in _kinds() if repr(each) == self.kind]):
            with suppress(Exception):
                return kind.__new__(kind, self.text)
        return RuntimeError(f"{self.kind} on another rank: {self.text}")


def meet_or_abort(comm: Comm, message: str, status: int) -> None:
    """For a rank with an error, while the others may be waiting for it deep in a library."""
    meeting, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not meeting.Test():
        if time.monotonic() > deadline:
            print(f"fhn: rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            comm.Abort(status)
        time.sleep(0.01)


def on_all(comm: Comm, work: Callable[[], T], *, communicates: bool = False) -> T:
    """Runs non-collective work everywhere. Whatever one rank raises is raised on all.

    If the work `communicates` after all, a failure can strand the others, and the job is aborted.
    """
    if comm.size == 1:
        return work()
    error = None
    try:
        result = work()
    except BaseException as raised:
        error = raised
    if communicates and error is None:
        comm.Ibarrier().Wait()
    elif communicates:
        meet_or_abort(comm, str(error), 2)
    for rank, failure in enumerate(comm.allgather(None if error is None else _Failure.of(error))):
        if failure is not None:
            raise error if error is not None and rank == comm.rank else failure.rebuilt()
    return result


def kept_on_root(comm: Comm, work: Callable[[], T]) -> T | None:
    """Runs non-collective work on rank 0. All ranks wait for it, and share its failure."""
    if comm.size > 1:
        comm.barrier()  # the work may move files that another rank is still writing
    return on_all(comm, lambda: work() if comm.rank == 0 else None)


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """As `kept_on_root`, and all ranks get the result."""
    return work() if comm.size == 1 else comm.bcast(kept_on_root(comm, work))


def largest(comm: Comm, local: float) -> float:
    return float(local) if comm.size == 1 else max(comm.allgather(float(local)))


def largest_size(comm: Comm, values: "ndarray") -> float:
    return largest(comm, abs(values).max(initial=0))


def anywhere(comm: Comm, condition: object) -> bool:
    return bool(condition) if comm.size == 1 else comm.allreduce(int(bool(condition))) > 0


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Holds SIGINT and SIGTERM until `check_interrupt`. A second Ctrl-C acts at once."""

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in _signals_received:
            raise KeyboardInterrupt
        _signals_received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        _signals_received.clear()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def check_interrupt(comm: Comm) -> None:
    if anywhere(comm, _signals_received):
        _signals_received.clear()
        raise KeyboardInterrupt
