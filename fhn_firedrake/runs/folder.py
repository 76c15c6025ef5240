"""Chooses a run's folder, and makes it complete in itself. Nothing here is collective."""

import copy
import filecmp
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Collection
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import tomli_w

from ..cases.case import Case, path_entries, read_case
from ..cases.schema import FORMAT as CASE_FORMAT
from ..errors import InputError
from ..problem.definition import Misfit, Model
from ..problem.settings import Optimizer
from ..problem.time import TimeGrid
from .files import CASE, CERTIFICATE, HISTORY, ITERATE, SOLUTION, SUMMARY, atomically, write_text

_RESULTS = (SUMMARY, SOLUTION, HISTORY, ITERATE, CERTIFICATE, "gradients.json", "report.html")
_PICTURES = ("fields.png", "profiles.png", "convergence.png", "animation.gif")


def holds_run(folder: Path) -> bool:
    return any(os.path.exists(folder / name) for name in (CASE, *_RESULTS))


def check_writable(folder: Path) -> None:
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=existing) as probe:
            probe.write(b"probe")
            probe.flush()
    except OSError as error:
        raise InputError(f"cannot write to {str(folder)!r}: {error.strerror}") from None


def latest_numbered(base: Path) -> Path:
    pattern = re.compile(re.escape(base.name) + r"-(\d+)")
    siblings = base.parent.iterdir() if base.parent.is_dir() else []
    numbers = [int(match[1]) for path in siblings if (match := pattern.fullmatch(path.name))]
    return base.with_name(f"{base.name}-{max(numbers)}") if numbers else base


def claim_numbered(base: Path) -> Path:
    """A new folder: `base`, or else base-2, base-3, ... Two runs at once get different ones."""
    for number in itertools.count(1):
        folder = base if number == 1 else base.parent / f"{base.name}-{number}"
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        return folder
    raise AssertionError


def clear_results(folder: Path, kept: Collection[str] = ()) -> None:
    for name in (*_RESULTS, *_PICTURES):
        if name not in kept:
            (folder / name).unlink(missing_ok=True)


def _copy(source: Path, target: Path) -> None:
    if not (target.exists() and source.samefile(target)):
        target.parent.mkdir(parents=True, exist_ok=True)
        with atomically(target) as temporary:
            shutil.copyfile(source, temporary)


def write_case(folder: Path, case: Case) -> None:
    """With copies of the mesh and the earlier runs that it names."""
    data = copy.deepcopy(case.data)
    runs: dict[Path, str] = {}
    for table, key in path_entries(data):
        source = Path(table[key])
        if key == "mesh":
            table[key] = "inputs/mesh.msh"
            _copy(source, folder / table[key])
        elif source.parent.resolve() == (folder / "inputs").resolve():
            table[key] = f"inputs/{source.name}"
        else:
            unused = (
                n for i in itertools.count(1) if not (folder / (n := f"inputs/run-{i}")).exists()
            )
            table[key] = runs[source] = runs.get(source) or next(unused)
            for name in (SOLUTION, SUMMARY):
                _copy(source / name, folder / table[key] / name)
    write_text(folder / CASE, tomli_w.dumps({"format": CASE_FORMAT} | data))


def _flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, dict)
        flat |= _flattened(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
    return flat


def _with_defaults(data: dict[str, Any]) -> dict[str, Any]:
    def numbers(kind: Any) -> dict[str, float]:
        return {f.name: f.default for f in fields(kind) if isinstance(f.default, float)}

    defaults = {
        "model": numbers(Model),
        "time": {"scheme": TimeGrid.scheme},
        "control": {"tikhonov": 0.0, "sparsity": 0.0},
        "optimizer": asdict(Optimizer()),
    } | {key: numbers(Misfit) for key in ("tracking", "terminal") if key in data}
    return _flattened(defaults) | _flattened(data)


def _same(key: str, then: Any, now: Any) -> bool:
    if then is None or now is None or not key.endswith((".mesh", ".run")):
        return then == now
    files = [Path(path) / SOLUTION if key.endswith(".run") else Path(path) for path in (then, now)]
    return all(map(os.path.isfile, files)) and filecmp.cmp(files[0], files[1], shallow=False)


def check_same_case(folder: Path, case: Case) -> None:
    """Only the iteration limit may differ."""
    then, now = _with_defaults(read_case(folder / CASE).data), _with_defaults(case.data)
    differences = [
        f"{key} was {then.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in sorted((then.keys() | now.keys()) - {"optimizer.max_iterations"})
        if not _same(key, then.get(key), now.get(key))
    ]
    if differences:
        raise InputError(
            f"cannot resume {str(folder)!r} with another case: {'; '.join(differences)}"
        )
