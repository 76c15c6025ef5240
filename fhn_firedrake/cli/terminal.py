"""Whether someone watches the output on a terminal that can redraw a line, and its width."""

import os
from contextlib import suppress
from typing import TextIO


def _columns(descriptor: int) -> int:
    return os.get_terminal_size(descriptor).columns or 80  # a new terminal may not have said


def _launchers_columns(descriptor: int) -> int:
    """Open MPI gives each rank a terminal, even if its own output goes to a log. Only where the
    system shows the launcher's output can the two be told apart."""
    output = f"/proc/{os.getppid()}/fd/1"
    if not os.readlink(output).startswith(("/dev/pts/", "/dev/tty")):
        return 0
    if os.path.samestat(os.stat(output), os.fstat(descriptor)):  # a script stands in between
        return 0
    opened = os.open(output, os.O_WRONLY | os.O_NOCTTY)
    try:
        return _columns(opened)
    finally:
        os.close(opened)


def _is_in_background(descriptor: int) -> bool:
    with suppress(OSError):  # a terminal that does not control this process has no say
        return os.tcgetpgrp(descriptor) not in (0, os.getpgrp())
    return False


def watched_columns(stream: TextIO, *, is_launched: bool) -> int:
    """0 for a log, a pipe, a dumb terminal, or a job that would draw over the shell's prompt."""
    if os.environ.get("TERM", "").lower() in ("", "dumb", "unknown"):
        return 0
    try:
        if not stream.isatty():
            return 0
        if is_launched:
            return _launchers_columns(stream.fileno())
        return 0 if _is_in_background(stream.fileno()) else _columns(stream.fileno())
    except OSError:
        return 0
