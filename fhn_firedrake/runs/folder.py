"""Makes a run's folder complete in itself. Nothing here is collective."""

import os
import tempfile
from collections.abc import Collection, Mapping
from itertools import count
from pathlib import Path

import tomli_w

from ..cases.case import Case, flow_input, path_entries
from ..cases.parameters import as_stated
from ..cases.schema import FORMAT as CASE_FORMAT
from ..errors import InputError
from .files import CASE, CASE_AS_RUN, SOLUTION, SUMMARY


def check_writable(folder: Path) -> None:
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=existing) as probe:
            probe.write(b"probe")
            probe.flush()
    except OSError as error:
        raise InputError(f"cannot write to {str(folder)!r}: {error.strerror}") from None


def _beside(name: str, taken: Collection[str]) -> str:
    """The name, or the first with a number that the user has no file at or under."""
    stem, suffix = os.path.splitext(name)
    names = (f"{stem}-{n}{suffix}" if n > 1 else name for n in count(1))
    return next(n for n in names if not any(Path(each).is_relative_to(n) for each in taken))


def write_case(
    stage: Path, case: Case, inputs: Mapping[Path, bytes], taken: Collection[str] = ()
) -> None:
    """Into a new folder, with the mesh, flows and earlier runs that it names, as they were read.
    It avoids the names that are `taken`."""
    data, names = as_stated(case.data), dict[tuple[str, Path], str]()
    for (table, key), (in_numbers, _) in zip(*map(path_entries, (data, case.data)), strict=True):
        source = flow_input(in_numbers) if key == "file" else Path(table[key])
        number = 1 + sum(kind == key for kind, _ in names)
        is_archive = inputs.get(source, b"").startswith(b"PK")
        name = {"file": f"flow-{number}.npz", "run": f"run-{number}"}.get(key)
        name = name or f"{key}.{'npz' if is_archive else 'msh'}"
        table[key] = names.setdefault((key, source), _beside(f"inputs/{name}", taken))
    text = tomli_w.dumps({"format": CASE_FORMAT} | data)
    contents = {Path(CASE_AS_RUN if CASE in taken else CASE): text.encode(errors="replace")}
    for (key, source), name in names.items():
        for part in (SOLUTION, SUMMARY) if key == "run" else ("",):
            contents[Path(name, part)] = inputs[source / part]
    for path, content in contents.items():
        (stage / path).parent.mkdir(parents=True, exist_ok=True)
        (stage / path).write_bytes(content)
