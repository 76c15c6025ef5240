"""Gives a folder to one writer at a time. Nothing here is collective."""

import errno
import fcntl
import itertools
import os
import re
import time
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .files import LOCK, holds_run
from .replacement import finish_replacement


def _lock(path: Path) -> int | None:
    """The open file, or None if another writer has it. The system frees it if we are killed."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some file systems have no locks
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
        if os.path.samestat(os.fstat(descriptor), path.stat()):  # its last holder removes it
            return descriptor
    except (BlockingIOError, FileNotFoundError):
        pass
    os.close(descriptor)
    return None


class Claim:
    def __init__(self, folder: Path, descriptor: int, is_new: bool) -> None:
        self.folder, self._descriptor, self._is_new = folder, descriptor, is_new

    def release(self) -> None:
        """A folder that was made for nothing goes too."""
        with suppress(OSError):
            (self.folder / LOCK).unlink()
            if self._is_new:
                self.folder.rmdir()
        os.close(self._descriptor)


def _try_claim(folder: Path, must_be_new: bool) -> Claim | None:
    try:
        folder.mkdir(parents=True)
        is_new = True
    except FileExistsError:
        if must_be_new:
            return None
        is_new = False
    descriptor = _lock(folder / LOCK)
    return None if descriptor is None else Claim(folder, descriptor, is_new)


def claim(folder: Path, patience: float = 0.0) -> Claim:
    """This very folder, whatever it holds. `patience` is how many seconds to wait for it."""
    deadline = time.monotonic() + patience
    while not (found := _try_claim(folder, must_be_new=False)):
        if time.monotonic() >= deadline:
            raise InputError(f"another process is writing to {str(folder)!r}")
        time.sleep(0.05)
    try:
        finish_replacement(folder)
    except BaseException:
        found.release()
        raise
    return found


def claim_numbered(base: Path) -> Claim:
    """A new folder: `base`, or else base-2, base-3, ..."""
    base = base.resolve() if base.name in ("", "..") else base
    folders = (base.with_name(f"{base.name}-{n}") if n > 1 else base for n in itertools.count(1))
    return next(filter(None, (_try_claim(folder, must_be_new=True) for folder in folders)))


def claim_unused(folder: Path) -> Claim:
    """`folder` if it holds no run and has no writer, and else a new one with a number."""
    if not holds_run(folder) and (found := _try_claim(folder, must_be_new=False)):
        if not holds_run(folder):  # another writer may just have finished
            return found
        found.release()
    return claim_numbered(folder)


def latest_numbered(base: Path) -> Path:
    pattern = re.compile(re.escape(base.name) + r"-(\d+)")
    siblings = base.parent.iterdir() if base.parent.is_dir() else []
    numbers = [int(match[1]) for path in siblings if (match := pattern.fullmatch(path.name))]
    return base.with_name(f"{base.name}-{max(numbers)}") if numbers else base
