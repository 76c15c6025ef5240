"""Claims a folder and replaces its run, with all ranks in step."""

import errno
import functools
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

from ..aliases import Comm, Table
from ..analyses.solution import Solution
from ..cases.origin import Origin
from ..errors import SaveError
from ..parallel import kept_on_root, on_root
from ..version import __version__
from . import files
from .checkpoint import write_fields
from .claims import Claim
from .doses import doses_text
from .folder import write_case
from .ownership import obstacle_among, record_of, users_files
from .transaction import Transaction, remove, run_names


@contextmanager
def saving(folder: Path) -> Iterator[None]:
    """Tells a failure to write here from other failures of the system."""
    try:
        yield
    except SaveError:
        raise
    except OSError as error:
        raise SaveError(error.errno, error.strerror or str(error), str(folder)) from error


@contextmanager
def claimed(comm: Comm, acquire: Callable[[], Claim]) -> Iterator[Path]:
    claim = kept_on_root(comm, acquire)
    try:
        yield on_root(comm, lambda: cast(Claim, claim).folder)
    finally:  # not collective, as a rank may have failed alone
        if claim:
            claim.release()
    on_root(comm, lambda: None)


@contextmanager
def staged(comm: Comm, transaction: Transaction, commit: Callable[[], None]) -> Iterator[Path]:
    """Gives the place to write in, and then commits, unless the writing fails."""
    try:
        yield on_root(comm, transaction.begin)
        on_root(comm, commit)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                remove(transaction.stage)
                transaction.folder.rmdir()  # if it was made for nothing


@contextmanager
def replacing(
    comm: Comm, folder: Path, origin: Origin | None, *, keep_rest: bool = False, under: str = ""
) -> Iterator[Path]:
    """Gives the place to write a new run in, with the case of `origin`. It then replaces the old
    run, and none of the user's files. A run that goes `under` a name leaves the old one there."""
    transaction = Transaction(folder)

    def commit() -> None:
        users = users_files(folder)
        if obstacle := obstacle_among(users, run_names(transaction.stage)):
            raise FileExistsError(errno.EEXIST, obstacle)
        transaction.commit(users, keep_rest=keep_rest or bool(under))

    with saving(folder), staged(comm, transaction, commit) as stage:
        place = stage / under
        if origin:
            on_root(
                comm, lambda: write_case(place, origin.case, origin.inputs, users_files(folder))
            )
        yield place


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("firedrake", "pyadjoint-ad", "petsc4py", "numpy")
    own = {"fhn_firedrake": __version__, "python": platform.python_version()}
    return own | {name: importlib.metadata.version(name) for name in packages}


def write_summary(stage: Path, summary: Table) -> None:
    """Not collective. It has the record of the files that are written by then."""
    text = files.json_text({"versions": _versions()} | summary | record_of(stage))
    files.write_text(stage / files.SUMMARY, text)


def save_run(folder: Path, solution: Solution, origin: Origin | None) -> None:
    """Into a claimed folder. The summary's seconds then count this save, and no earlier one."""
    comm, started = solution.mesh.comm, time.perf_counter()

    def write_texts(stage: Path) -> Table:
        if solution.history:
            files.write_text(stage / files.HISTORY, files.csv_text(solution.history))
        if solution.actuators:
            files.write_text(stage / files.DOSES, doses_text(solution.times, solution.actuators))
        files.flush(stage / files.SOLUTION)  # now, so that the wait for the disk is counted
        before, save = solution.summary["seconds"], time.perf_counter() - started
        seconds = before | {"save": save, "total": before["total"] - before.get("save", 0) + save}
        write_summary(stage, solution.summary | {"seconds": seconds})
        return seconds

    with replacing(comm, folder, origin) as stage:
        write_fields(stage / files.SOLUTION, solution)
        seconds = on_root(comm, lambda: write_texts(stage))
    solution.summary["seconds"].update(seconds)
