"""Claims a folder and replaces its run, with all ranks in step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ..aliases import Comm
from ..errors import SaveError
from ..parallel import kept_on_root, on_root
from .claims import Claim
from .folder import write_case
from .replacement import commit_stage, open_stage, remove

if TYPE_CHECKING:  # it loads Firedrake
    from ..cases.build import Origin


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
    it then replaces the old run."""
    with saving(folder):
        stage = on_root(comm, lambda: open_stage(folder.resolve()))
        try:
            if origin:
                on_root(comm, lambda: write_case(stage, origin.case, origin.inputs))
            yield stage
            on_root(comm, lambda: commit_stage(stage.parent, keep_rest=keep_rest))
        finally:
            if comm.rank == 0:
                with suppress(OSError):
                    remove(stage)
