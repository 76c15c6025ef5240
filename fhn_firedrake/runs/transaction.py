"""Replaces our files in a folder in one step, and keeps the user's own. Not collective.

The new files are first written whole, in STAGE. Renaming that to READY commits them: our readers
prefer it, and as a redo log it is applied again after a kill. The folder itself must stay, since a
shell may stand in it, so its files are then changed one by one, and never are old and new ones
together. Where the system can exchange two names, other programs see nothing of that: a complete
stand-in of hard links has the folder's name meanwhile.
"""

import ctypes
import errno
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from . import files
from .files import LOCK, READY, STAGE

_NUMBERED = re.compile(
    r"inputs/((mesh|refined|flow)(-\d+)*\.(msh|npz)|run(-\d+)+/(solution\.h5|summary\.json))|"
    + files.FURTHER_PAGE
)
_FOR_PARAVIEW = re.compile(r"solution(\.pvd|/solution(_\d+)+\.p?vtu)")
_KEPT = ".partial.kept"  # in a new run: the user's files that have names of ours
_LEFTOVERS = (*files.RUN, "paraview", "paraview.stand-in")  # a kill may leave these as partial
_MOST_LINKS = 10_000  # a folder with more is no mere run's, and gets no stand-in


def _exchange(first: Path, second: Path) -> None:
    library, names = ctypes.CDLL(None, use_errno=True), (bytes(first), bytes(second))
    here, exchange = -100, 2  # AT_FDCWD, and RENAME_EXCHANGE or RENAME_SWAP
    if hasattr(library, "renameat2"):
        failed = library.renameat2(here, names[0], here, names[1], exchange)
    elif hasattr(library, "renamex_np"):
        failed = library.renamex_np(*names, exchange)
    else:
        raise OSError(errno.ENOSYS, "no exchange of names")
    if failed:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _link(source: Path, target: Path) -> None:
    """A file, or all that a folder holds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir() and not source.is_symlink():
        for entry in source.iterdir():
            _link(entry, target / entry.name)
        return
    try:
        os.link(source, target, follow_symlinks=False)
    except OSError:
        with files.atomically(target) as temporary:
            shutil.copyfile(source, temporary)


def _foreign_entries(folder: Path, skipped: set[Path]) -> Iterator[Path]:
    for path in folder.iterdir():
        if path not in skipped:
            yield path
            if path.is_dir() and not path.is_symlink():
                yield from _foreign_entries(path, skipped)


def _matching(folder: Path, pattern: re.Pattern[str], *globs: str) -> list[str]:
    names = (str(path.relative_to(folder)) for each in globs for path in folder.glob(each))
    return sorted(filter(pattern.fullmatch, names))


def paraview_names(folder: Path) -> list[str]:
    return _matching(folder, _FOR_PARAVIEW, "solution.pvd", "solution/*")


def run_names(folder: Path) -> list[str]:
    """What the folder has under the names of a run."""
    return [
        *(name for name in files.RUN if os.path.lexists(folder / name)),
        *_matching(folder, _NUMBERED, "*-page-*", "inputs/*", "inputs/*/*"),
        *(f"paraview/{name}" for name in paraview_names(folder / "paraview")),
    ]


def kept_by(run: Path) -> set[str]:
    return set((run / _KEPT).read_text().split()) if (run / _KEPT).is_file() else set()


@dataclass(frozen=True)
class Transaction:
    """`names` lists our files in a folder. The first goes first and comes last, so that it is
    never there without the rest."""

    folder: Path
    names: Callable[[Path], list[str]] = run_names

    @property
    def stage(self) -> Path:
        return self.folder.resolve() / STAGE

    def _replaced(self, folder: Path, kept: Collection[str]) -> list[Path]:
        leftovers = filter(os.path.lexists, (files.partial(folder / name) for name in _LEFTOVERS))
        return [*(folder / name for name in self.names(folder) if name not in kept), *leftovers]

    def recover(self) -> None:
        """Puts what is READY in its place, and drops what was only staged."""
        folder, ready = self.folder, self.folder / READY
        remove(self.stage)
        if not ready.is_dir():
            return
        for path in self._replaced(folder, kept_by(ready)):
            remove(path)
            for parent in path.relative_to(folder).parents[:-1]:
                with suppress(OSError):
                    (folder / parent).rmdir()
        for name in reversed(self.names(ready)):
            _link(ready / name, folder / name)
        remove(ready.rename(self.stage))

    def begin(self) -> Path:
        """Where to write the new files. A folder may have only one writer."""
        self.recover()
        self.stage.mkdir(parents=True)
        return self.stage

    def _fill(self, stand_in: Path, kept: Collection[str]) -> None:
        folder = self.stage.parent
        stand_in.mkdir()
        shutil.copymode(folder, stand_in)
        skipped = {self.stage, *self._replaced(folder, kept)}
        for count, path in enumerate(_foreign_entries(folder, skipped)):
            is_in_use = path.name == LOCK and path.parent != folder
            if count > _MOST_LINKS or is_in_use or (path.name == "inputs" and path.is_symlink()):
                raise OSError(errno.EBUSY, "the folder is more than a run's")
            if path.is_dir() and not path.is_symlink():
                (stand_in / path.relative_to(folder)).mkdir()
            else:
                os.link(path, stand_in / path.relative_to(folder), follow_symlinks=False)
        for name in self.names(self.stage):
            _link(self.stage / name, stand_in / name)

    def _apply(self, folder: Path) -> None:
        (folder / STAGE).rename(folder / READY)
        Transaction(folder, self.names).recover()

    def commit(self, kept: Collection[str] = (), *, keep_rest: bool = False) -> None:
        """The files `kept` are the user's, and the stage must not have their names. With
        `keep_rest`, our old files stay too, unless the stage has their like."""
        stage, folder = self.stage, self.stage.parent
        for name in self.names(folder) if keep_rest else []:
            if name not in kept and not os.path.lexists(stage / name):
                _link(folder / name, stage / name)
        if kept:
            (stage / _KEPT).write_text("\n".join(kept))
        for path in (*stage.rglob("*"), stage):
            files.flush(path)
        stand_in = folder.parent / f".partial.{folder.name}.stand-in"
        try:
            remove(stand_in)
            self._fill(stand_in, kept)
            _exchange(folder, stand_in)
        except OSError:
            shutil.rmtree(stand_in, ignore_errors=True)
            self._apply(folder)
            return
        with suppress(OSError):  # the stand-in then stays, and is as good
            self._apply(stand_in)
            _exchange(folder, stand_in)
        shutil.rmtree(stand_in, ignore_errors=True)
