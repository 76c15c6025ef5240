"""Keeps the ranks in step when one of them fails or is interrupted."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from .errors import InputError, SolveError

T = TypeVar("T")
_SHARED_ERRORS = (InputError, SolveError, OSError)
_signals_received: list[int] = []


def on_all(comm: Any, work: Callable[[], T]) -> T:
    """Runs non-collective work everywhere. A foreseen failure on one rank is raised on all."""
    if comm.size == 1:
        return work()
    failure = None
    try:
        result = work()
    except _SHARED_ERRORS as error:
        failure = error
    for found in comm.allgather(failure):
        if found is not None:
            raise found
    return result


def on_root(comm: Any, work: Callable[[], T]) -> T:
    """Runs non-collective work on rank 0, and gives its result or failure to all."""
    if comm.size > 1:
        comm.barrier()  # the work may move files that another rank is still writing
    result: Any = on_all(comm, lambda: work() if comm.rank == 0 else None)
    return result if comm.size == 1 else comm.bcast(result)


def anywhere(comm: Any, condition: object) -> bool:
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


def check_interrupt(comm: Any) -> None:
    if anywhere(comm, _signals_received):
        _signals_received.clear()
        raise KeyboardInterrupt
