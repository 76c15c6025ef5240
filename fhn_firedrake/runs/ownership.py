"""Tells what a run wrote from the user's files of the same names. Nothing here is collective.

A run's summary, or until then its iterate, has a record: the text of its case, and a checksum of
each file that a user may edit or have too. What does not match the record is the user's.
"""

import hashlib
import os
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import tomli_w

from ..aliases import Table
from ..cases.case import Case, read_case
from ..errors import InputError
from . import files
from .files import CASE, CASE_AS_RUN, DOSES, HISTORY, ITERATE, NEXT, READY, SOLUTION, SUMMARY
from .transaction import kept_by, run_names

RECORD = "saved"
_HISTORY_HEAD = b"iteration,cost,stationarity,"
# A run that finds one of these taken takes another name, or may not need it.
_NOT_RESERVED = CASE, DOSES, files.REPORT


def _checksum(path: Path) -> str | None:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _content(path: Path, size: int = -1) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(size)
    return b""


def _is_drawn(folder: Path, name: str) -> bool:
    """Pictures come after the record. A PNG file names the program that last saved it."""
    if name.endswith(".png"):
        return b"Matplotlib" in _content(folder / name, 200)
    return name.endswith(".gif") or name.startswith("paraview/")


def _case_file(folder: Path) -> Path:
    return folder / (CASE_AS_RUN if (folder / CASE_AS_RUN).is_file() else CASE)


def record_of(stage: Path) -> Table:
    """Of the files that a new run has so far."""
    names = [name for name in run_names(stage) if name != SOLUTION]  # large, and nobody edits it
    record: Table = {"checksums": {name: _checksum(stage / name) for name in names}}
    if case := _content(_case_file(stage)):
        record["case"] = case.decode()
    return {RECORD: record}


def _our_json(path: Path) -> Table:
    with suppress(InputError):
        return files.read_json(path, any_format=True)
    return {}


def _record(folder: Path) -> Table | None:
    state = _our_json(folder / SUMMARY)
    if not state and (folder / ITERATE).is_file():
        with suppress(InputError):
            state = files.read_iterate(folder / ITERATE)[0]
    record = state.get(RECORD)
    return record if isinstance(record, dict) and "checksums" in record else None


def _as_if_recorded(folder: Path, names: list[str]) -> set[str]:
    """For a run with no record. Its case is in the very form that we write, with no comment."""
    ours = {DOSES} if "actuators_off" in _our_json(folder / SUMMARY) else set()
    with suppress(ValueError):
        text = _content(_case_file(folder)).decode()
        if text.startswith("format = ") and text == tomli_w.dumps(tomllib.loads(text)):
            inputs = (name for name in names if name.startswith("inputs/"))
            ours |= {name for name in inputs if f'"{"/".join(name.split("/")[:2])}"' in text}
            ours.add(_case_file(folder).name)
    return ours


def _runs_files(folder: Path) -> set[str]:
    names = run_names(folder)
    ours = {name for name in (files.GRADIENTS, files.CERTIFICATE) if _our_json(folder / name)}
    ours |= {SUMMARY} if "status" in _our_json(folder / SUMMARY) else set()
    ours |= {HISTORY} if _content(folder / HISTORY, 100).startswith(_HISTORY_HEAD) else set()
    if not ours - {files.CERTIFICATE}:
        return ours
    ours |= {NEXT} if (folder / NEXT / HISTORY).is_file() else set()
    ours |= {files.REPORT} if files.GRADIENTS in ours else set()
    if ours & {SUMMARY, HISTORY}:
        ours |= {SOLUTION, ITERATE, *(name for name in names if _is_drawn(folder, name))}
    if (record := _record(folder)) is None:
        return ours | _as_if_recorded(folder, names)
    sums = record["checksums"]
    edited = {name for name in names if name in sums and _checksum(folder / name) != sums[name]}
    if edited & {CASE, CASE_AS_RUN}:  # that case is now the user's, and needs its inputs
        edited |= {name for name in names if name.startswith("inputs/")}
    return (ours | sums.keys()) - edited


def holds_run(folder: Path) -> bool:
    return (folder / READY).is_dir() or bool(_runs_files(folder) & {*run_names(folder)})


def users_files(folder: Path) -> set[str]:
    """Those with a name that a run might use. No other file is ever touched."""
    if (folder / READY).is_dir():
        return kept_by(folder / READY)
    found = set(run_names(folder)) - _runs_files(folder)
    is_blocked = os.path.lexists(folder / "inputs") and not (folder / "inputs").is_dir()
    return found | ({"inputs"} if is_blocked else set())


def obstacle_among(users: set[str], needed: Iterable[str]) -> str | None:
    """Why a run that writes the `needed` files, and those that all runs may, has no room."""
    reserved = {name for name in users if not name.startswith("inputs/")} - {*_NOT_RESERVED}
    if taken := sorted(reserved | users & {*needed}):
        return (
            f"{taken[0]!r} there is your own file, or was changed since a run wrote it, and a run"
            " needs that name; move it, or choose another folder"
        )
    return None


def saved_case(folder: Path) -> Case | None:
    """As it ran, whatever has been done to its file since."""
    path, record = _case_file(folder), _record(folder)
    if not path.is_file() or (record and "case" not in record):
        return None
    return read_case(path, text=str(record["case"]) if record else "")
