"""What the command line prints, from one rank."""

import contextlib
import errno
import os
import sys
import time
from enum import IntEnum
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, TextIO

from ..aliases import Comm
from ..errors import SaveError
from ..parallel import meet_or_abort
from ..runs.environment import FORMS, KERNELS, shared_cache
from .progress import Standing
from .terminal import watched_columns

if TYPE_CHECKING:
    from .bar import Bar

_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMI_RANK", "PMIX_RANK")


class Exit(IntEnum):
    DONE = 0
    CANNOT_WRITE = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def system_failure(error: OSError) -> str:
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    cause = "the disk is full" if is_full else error.strerror or str(error)
    if isinstance(error, SaveError):
        return f"could not save in {error.filename!r}: {cause}; what it held is intact"
    if not isinstance(error.filename, str | os.PathLike):
        return cause
    path = Path(error.filename)
    for name in (KERNELS, FORMS):
        cache = shared_cache(os.environ.get(name, ""))
        if cache and (path.is_relative_to(cache) or Path(cache).is_relative_to(path)):
            return f"cannot write the compiler's cache {cache!r}: {cause}; set {name} to another"
    return f"cannot use {str(path)!r}: {cause}"


class Console:
    def __init__(self) -> None:
        self._is_launched = any(name in os.environ for name in _LAUNCHERS)
        self.comm: Comm = SimpleNamespace(rank=0, size=1)
        if self._is_launched:  # starting MPI takes time, which a quick answer is spared
            from mpi4py import MPI

            self.comm = MPI.COMM_WORLD
        self._last_word = self.comm.Dup() if self.comm.size > 1 else None
        self.is_quiet, self.notes = False, list[str]()
        self._last_progress = -float("inf")
        self._bar: Bar | None = None
        self._is_closed = False

    def _columns(self) -> int:
        if self.is_quiet or self.comm.rank or self._is_closed:
            return 0
        return watched_columns(sys.stdout, is_launched=self._is_launched)

    def show(self, standing: Standing | str) -> None:
        """On the bar, which only a terminal gets. Text is a phase of unknown length."""
        if isinstance(standing, str):
            standing = Standing(standing)
        if self._bar:
            self._bar.show(standing)
        elif self._columns():
            from .bar import Bar  # rich takes time to import

            self._bar = Bar(standing, sys.stdout, self._columns)

    def close(self) -> None:
        """Takes the bar away for good."""
        self._is_closed = True
        if self._bar:
            self._bar.close()
            self._bar = None

    def _write(self, text: str, stream: TextIO) -> None:
        if self.comm.rank == 0:
            encoding = stream.encoding or "utf-8"
            text = _printable(text).encode(encoding, "backslashreplace").decode(encoding)
            # A reader that has gone, as in `fhn solve | head`, must not cost the result.
            try:
                with self._bar.lifted() if self._bar else contextlib.nullcontext():
                    print(text, file=stream, flush=True)
            except OSError:
                with contextlib.suppress(OSError):
                    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

    def say(self, text: object) -> None:
        if not self.is_quiet:
            self._write(str(text), sys.stdout)

    def note(self, *texts: str) -> None:
        """What changes the meaning of a result, once each. A quiet run still gives it."""
        for text in texts:
            if text not in self.notes:
                self.notes.append(text)
                self._write(f"note: {text}", sys.stderr if self.is_quiet else sys.stdout)

    def begin(self, stage: str) -> None:
        self.show(stage)
        self.progress(stage, every=0)

    def progress(self, text: object, every: float = 0.25) -> None:
        """A line for where there is no bar."""
        if self._bar and self._columns():
            return
        if time.perf_counter() - self._last_progress >= every:
            self._last_progress = time.perf_counter()
            self.say(text)

    def warn(self, text: str) -> None:
        self._write(f"fhn: {text}", sys.stderr)

    def fail(self, status: Exit, text: str) -> int:
        self.warn(text)
        return int(status)

    def give_up(self, status: Exit, text: str) -> int:
        """For an error that ends a command. One that the other ranks do not share, as from deep
        in a library, would leave them waiting for ever, so they are ended too."""
        self.close()
        if self._last_word is not None:
            meet_or_abort(self._last_word, _printable(text), status)
        return self.fail(status, text)
