"""Atomic writes, and the plain-text files of a run. Nothing here is collective."""

import csv
import errno
import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..aliases import Table, Value
from ..cases.case import CASE as CASE
from ..cases.case import CASE_AS_RUN as CASE_AS_RUN
from ..errors import InputError

FORMAT = 2
SUMMARY, HISTORY = "summary.json", "history.csv"
SOLUTION, ITERATE, CERTIFICATE = "solution.h5", "iterate.npz", "certificate.json"
DOSES, GRADIENTS, REPORT = "actuators.csv", "gradients.json", "report.html"
PICTURES = (
    *(f"{name}.png" for name in ("fields", "profiles", "convergence", "actuators", "accuracy")),
    "animation.gif",
)
FURTHER_PAGE = r"(fields|profiles)-page-\d+\.png|animation-page-\d+\.gif"  # for many species
LOCK, STAGE, READY = ".partial.lease", ".partial.stage", ".partial.ready"
NEXT = ".next"  # the case and the iterate of an unfinished run that is to replace the folder's
RUN = [SUMMARY, CASE, CASE_AS_RUN, SOLUTION, HISTORY, DOSES, ITERATE, CERTIFICATE, GRADIENTS]
RUN += [REPORT, *PICTURES, NEXT]


def current(folder: Path) -> Path:
    """Where the folder's run is whole, even if a kill cut its replacement short."""
    return folder / READY if os.path.isdir(folder / READY) else folder


def partial(path: Path) -> Path:
    """Where a file is written until it is whole."""
    return path.with_name(f".partial.{path.name}")


def flush(path: Path) -> None:
    """To the disk, so that what is renamed next is there after a loss of power too."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot, for a folder
            raise
    finally:
        os.close(descriptor)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    try:
        yield partial(path)
        flush(partial(path))
        partial(path).replace(path)
    finally:
        partial(path).unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


def reserve(path: Path, size: int) -> None:
    """Fails as a write of `size` bytes would. HDF5 does not recover from a full disk."""
    try:
        with partial(path).open("wb") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except (OSError, AttributeError) as error:
                if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
    finally:
        partial(path).unlink(missing_ok=True)


def json_text(content: Mapping[str, Value]) -> str:
    # JSON has no NaN or Infinity, so they become null.
    finite = json.loads(json.dumps({"format": None, **content}), parse_constant=lambda _: None)
    return json.dumps(finite | {"format": FORMAT}, indent=2) + "\n"


def check_format(content: object, path: Path, *, any_format: bool = False) -> None:
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{str(path)!r} was not written by fhn_firedrake")
    if version > FORMAT and not any_format:
        raise InputError(f"{str(path)!r} has format {version}, and needs a newer fhn_firedrake")


def read_json(path: Path, *, any_format: bool = False) -> Table:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)!r} is damaged: {error}") from None
    check_format(content, path, any_format=any_format)
    return content


def read_iterate(path: Path) -> tuple[Table, Table]:
    """Its state and its arrays. The archive's checksums show any damage."""
    import numpy as np  # it takes time to import

    try:
        with np.load(path, allow_pickle=False) as saved:
            state, arrays = json.loads(str(saved["state"])), dict(saved)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{str(path)!r} is damaged; remove it to go on from before") from None
    check_format(state, path)
    return state, arrays


def asked_accuracy(saved: Table) -> float | None:
    """From a summary or an iterate: the one that its user asked for. Before `auto`, only such a run
    had any."""
    found = saved.get("accuracy", {})
    return found.get("asked") if found.get("is_asked", True) else None


def read_summary(folder: Path) -> Table:
    """Of a run that has its fields."""
    if not os.path.isdir(folder):
        raise InputError(f"{str(folder)!r} is no run folder: there is no such folder")
    held = current(folder)
    for name in (SUMMARY, SOLUTION):
        if not (held / name).is_file():
            hint = "; finish it with --resume" * (name == SUMMARY and (held / ITERATE).exists())
            raise InputError(f"{str(folder)!r} holds no finished run: it has no {name}{hint}")
    return read_json(held / SUMMARY)


def csv_text(rows: Sequence[Mapping[str, Value]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(k for row in rows for k in row)))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().replace("\r\n", "\n")


def read_history(folder: Path) -> list[Table]:
    def typed(text: str) -> float | str:
        for kind in (int, float):
            with suppress(ValueError, TypeError):
                return kind(text)
        return text

    if not (folder / HISTORY).is_file():
        return []
    with (folder / HISTORY).open(newline="", encoding="utf-8-sig", errors="replace") as file:
        return [{key: typed(text) for key, text in row.items()} for row in csv.DictReader(file)]
