"""Claims a folder and replaces its run, with all ranks in step."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ..aliases import Comm
from ..errors import SaveError
from ..parallel import kept_on_root, on_root
from .claims import Claim
from .folder import write_case
from .ownership import obstacle_among, users_files
from .replacement import commit_stage, open_stage, remove, run_names

if TYPE_CHECKING:  # it loads Firedrake
    from ..cases.origin import Origin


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
def replacing(
    comm: Comm, folder: Path, origin: "Origin | None" = None, *, keep_rest: bool = False
) -> Iterator[Path]:
    """Gives the place to write a new run in, with the case of `origin`. Unless the writing fails,
    it then replaces the old run, and none of the user's files."""
    with saving(folder):
        stage = on_root(comm, lambda: open_stage(folder.resolve()))

        def add_case(origin: "Origin") -> None:
            write_case(stage, origin.case, origin.inputs, users_files(stage.parent))

        def commit() -> None:
            users = users_files(stage.parent)
            if obstacle := obstacle_among(users, run_names(stage)):
                raise FileExistsError(errno.EEXIST, obstacle)
            commit_stage(stage.parent, users, keep_rest=keep_rest)

        try:
            if origin:
                on_root(comm, lambda: add_case(origin))
            yield stage
            on_root(comm, commit)
        finally:
            if comm.rank == 0:
                with suppress(OSError):
                    remove(stage)
