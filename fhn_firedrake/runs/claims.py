"""Gives a folder to one writer at a time. Nothing here is collective."""

import itertools
import os
import re
import socket
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .files import LOCK, READY
from .transaction import Transaction, run_names

# A lease is a plain file, so it needs no locks of the file system. That of a process which was
# killed is free at once on its own machine, and elsewhere after this long without a renewal.
_LEASE_SECONDS = 60.0
_RENEWALS = 12  # in that time, so that a slow file system may miss many


class Claim:
    """Makes the folder, if it is not there."""

    def __init__(self, folder: Path) -> None:
        from filelock import SoftFileLease  # it takes time to import

        self.folder, self.is_new = folder, False
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            self.is_new = True
        self._lease = SoftFileLease(
            folder / LOCK,
            lease_duration=_LEASE_SECONDS,
            heartbeat_interval=_LEASE_SECONDS / _RENEWALS,
            thread_local=False,
        )

    def acquire(self, patience: float = 0.0) -> bool:
        with suppress(TimeoutError):
            return bool(self._lease.acquire(timeout=patience))
        return False

    @property
    def is_held_from_elsewhere(self) -> bool:
        owner = self._lease.owner
        return bool(owner and owner.hostname.partition("?")[0] != socket.gethostname())

    def release(self) -> None:
        """A folder that was made for nothing goes too."""
        with suppress(OSError):
            self._lease.release()
            if self.is_new:
                self.folder.rmdir()


def claim(folder: Path, patience: float = 0.0) -> Claim:
    """This very folder, whatever it holds. `patience` is how many seconds to wait for it."""
    found = Claim(folder)
    to_run_out = _LEASE_SECONDS * (1 + 1 / _RENEWALS)
    if not found.acquire(to_run_out if found.is_held_from_elsewhere else patience):
        raise InputError(f"another process is writing to {str(folder)!r}, and holds its {LOCK}")
    try:
        Transaction(folder).recover()
    except BaseException:
        found.release()
        raise
    return found


def claim_numbered(base: Path) -> Claim:
    """A new folder: `base`, or else base-2, base-3, ..."""
    base = base.resolve() if base.name in ("", "..") else base
    folders = (base.with_name(f"{base.name}-{n}") if n > 1 else base for n in itertools.count(1))
    return next(found for found in map(Claim, folders) if found.is_new and found.acquire())


def _is_taken(folder: Path) -> bool:
    names = [name for name in run_names(folder) if not name.startswith("inputs/")]
    return bool(names) or os.path.exists(folder / READY)


def claim_unused(folder: Path) -> Claim:
    """`folder` if it has no writer and no file with a run's name, and else one with a number."""
    if not _is_taken(folder) and (found := Claim(folder)).acquire():
        if not _is_taken(folder):  # another writer may just have finished
            return found
        found.release()
    return claim_numbered(folder)


def latest_numbered(base: Path) -> Path:
    pattern = re.compile(re.escape(base.name) + r"-(\d+)")
    siblings = base.parent.iterdir() if base.parent.is_dir() else []
    numbers = [int(match[1]) for path in siblings if (match := pattern.fullmatch(path.name))]
    return base.with_name(f"{base.name}-{max(numbers)}") if numbers else base
