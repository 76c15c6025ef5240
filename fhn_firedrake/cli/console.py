"""What the command line prints, from one rank."""

import contextlib
import errno
import os
import sys
import time
from enum import IntEnum
from types import SimpleNamespace
from typing import Any

_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMI_RANK", "PMIX_RANK")


class Exit(IntEnum):
    DONE = 0
    CANNOT_WRITE = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def _world() -> Any:
    """Starting MPI takes time, so a plain run does without until it needs Firedrake."""
    if not any(name in os.environ for name in _LAUNCHERS):
        return SimpleNamespace(rank=0, size=1)
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class Console:
    def __init__(self) -> None:
        self.comm = _world()
        self.is_quiet = False
        self._last_progress = -float("inf")

    def _write(self, text: str, stream: Any) -> None:
        if self.comm.rank == 0:
            encoding = stream.encoding or "utf-8"
            text = _printable(text).encode(encoding, "backslashreplace").decode(encoding)
            # A reader that has gone, as in `fhn solve | head`, must not cost the result.
            try:
                print(text, file=stream, flush=True)
            except BrokenPipeError:
                with contextlib.suppress(OSError):
                    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

    def say(self, text: object) -> None:
        if not self.is_quiet:
            self._write(str(text), sys.stdout)

    def progress(self, text: object, every: float = 0.25) -> None:
        if time.perf_counter() - self._last_progress >= every:
            self._last_progress = time.perf_counter()
            self.say(text)

    def warn(self, text: str) -> None:
        self._write(f"fhn: {text}", sys.stderr)

    def fail(self, status: Exit, text: str) -> int:
        self.warn(text)
        return int(status)

    @staticmethod
    def write_failure(error: OSError) -> str:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full" if is_full else error.strerror or str(error)
        return f"could not save: {cause}; the last good save is intact, and --resume goes on"
