"""Replaces the run in a folder in one step, and keeps the user's own files. Not collective.

The new run is first written whole, in STAGE. The folder itself must stay, since a shell may stand
in it, so its files are changed one by one. Meanwhile a complete stand-in of hard links has its
name. Where the system cannot exchange two names, the new run waits as READY, which our readers
prefer, and the folder never has old and new files together, nor a summary without the rest.
"""

import ctypes
import errno
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from . import files
from .files import CASE, CASE_AS_RUN, LOCK, READY, STAGE, SUMMARY

_OWN_NAMES = (SUMMARY, CASE, CASE_AS_RUN, *files.RESULTS[1:], *files.PICTURES, files.NEXT)
_OWN_NESTED = re.compile(
    r"inputs/(mesh|refined|flow)(-\d+)*\.(msh|npz)|inputs/run(-\d+)+/(solution\.h5|summary\.json)"
    r"|paraview/solution(\.pvd|/solution(_\d+)+\.p?vtu)|" + files.FURTHER_PAGE
)
_KEPT = ".partial.kept"  # in a new run: the user's files that have names of ours
_MOST_LINKS = 10_000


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


def replace_folder(target: Path) -> None:
    """With its partial twin, for a folder that is wholly ours."""
    try:
        _exchange(files.partial(target), target)
    except OSError:
        remove(target)
        files.partial(target).rename(target)
    remove(files.partial(target))


def run_names(folder: Path) -> list[str]:
    """What the folder has under the names of a run, with the summary first and then the case."""
    patterns = ("*-page-*", "inputs/*", "inputs/*/*", "paraview/*", "paraview/*/*")
    nested = (str(path.relative_to(folder)) for each in patterns for path in folder.glob(each))
    named = [name for name in _OWN_NAMES if os.path.lexists(folder / name)]
    return named + sorted(filter(_OWN_NESTED.fullmatch, nested))


def kept_by(run: Path) -> set[str]:
    return set((run / _KEPT).read_text().split()) if (run / _KEPT).is_file() else set()


def _own_entries(folder: Path, kept: Collection[str] = ()) -> list[Path]:
    leftovers = (files.partial(folder / name) for name in (*_OWN_NAMES, "paraview"))
    own = [folder / name for name in run_names(folder) if name not in kept]
    return own + list(filter(os.path.lexists, leftovers))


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


def finish_replacement(folder: Path) -> None:
    """Puts a READY run in its place. It can be repeated after a kill."""
    ready = folder / READY
    if ready.is_dir():
        for path in _own_entries(folder, kept_by(ready)):
            remove(path)
            for parent in path.relative_to(folder).parents[:-1]:
                with suppress(OSError):
                    (folder / parent).rmdir()
        for path in reversed(_own_entries(ready)):
            _link(path, folder / path.relative_to(ready))
        remove(folder / STAGE)
        ready.rename(folder / STAGE)
    remove(folder / STAGE)


def _foreign_entries(folder: Path, skipped: set[Path]) -> Iterator[Path]:
    for path in folder.iterdir():
        if path not in skipped:
            yield path
            if path.is_dir() and not path.is_symlink():
                yield from _foreign_entries(path, skipped)


def _fill_stand_in(folder: Path, stand_in: Path) -> None:
    stand_in.mkdir()
    shutil.copymode(folder, stand_in)
    skipped = {folder / STAGE, *_own_entries(folder, kept_by(folder / STAGE))}
    for count, path in enumerate(_foreign_entries(folder, skipped)):
        is_in_use = path.name == LOCK and path.parent != folder
        if count > _MOST_LINKS or is_in_use or (path.name == "inputs" and path.is_symlink()):
            raise OSError(errno.EBUSY, "the folder is more than a run's")
        if path.is_dir() and not path.is_symlink():
            (stand_in / path.relative_to(folder)).mkdir()
        else:
            os.link(path, stand_in / path.relative_to(folder), follow_symlinks=False)
    _link(folder / STAGE, stand_in)
    (stand_in / _KEPT).unlink(missing_ok=True)


def carry_over(folder: Path, name: str) -> None:
    """The user's files in one of a run's subfolders, to its partial twin."""
    old, ours = folder / name, {folder / each for each in run_names(folder)}
    for path in _foreign_entries(old, ours) if old.is_dir() else []:
        if path.is_symlink() or not path.is_dir():
            _link(path, files.partial(old) / path.relative_to(old))


def open_stage(folder: Path) -> Path:
    """Where to write the new run. The caller must hold the folder's claim."""
    finish_replacement(folder)
    (folder / STAGE).mkdir()
    return folder / STAGE


def commit_stage(folder: Path, kept: Collection[str] = (), *, keep_rest: bool = False) -> None:
    """The files `kept` are the user's, and the stage must not have their names. With `keep_rest`,
    the old run's files stay too, unless the stage has their like."""
    folder = folder.resolve()
    stage, stand_in = folder / STAGE, folder.parent / f".partial.{folder.name}.stand-in"
    for path in _own_entries(folder, kept) if keep_rest else []:
        if not os.path.lexists(target := stage / path.relative_to(folder)):
            _link(path, target)
    if kept:
        (stage / _KEPT).write_text("\n".join(kept))
    for path in (*stage.rglob("*"), stage):
        files.flush(path)
    try:
        remove(stand_in)
        _fill_stand_in(folder, stand_in)
        _exchange(folder, stand_in)
    except OSError:
        shutil.rmtree(stand_in, ignore_errors=True)
        stage.rename(folder / READY)
        finish_replacement(folder)
        return
    with suppress(OSError):  # the stand-in then stays, and is as good
        (stand_in / STAGE).rename(stand_in / READY)
        finish_replacement(stand_in)
        _exchange(folder, stand_in)
    shutil.rmtree(stand_in, ignore_errors=True)
