"""Makes a run's folder complete in itself, and compares its case. Nothing here is collective."""

import filecmp
import os
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import asdict, fields
from itertools import count, product
from pathlib import Path

import tomli_w

from ..aliases import Table
from ..cases.case import Case, flow_input, path_entries
from ..cases.parameters import as_stated
from ..cases.schema import FORMAT as CASE_FORMAT
from ..cases.unread import unread_keys
from ..errors import InputError
from ..formulas.expressions import SPECIES
from ..problem.actuators import Actuator
from ..problem.definition import Misfit, Objective
from ..problem.model import Model
from ..problem.settings import Optimizer
from ..problem.species import are_default
from ..problem.time import TimeGrid
from .files import CASE, CASE_AS_RUN, SOLUTION, SUMMARY, read_json

_FREE_TO_CHANGE = {f"optimizer.{key}" for key in ("max_iterations", "method", "preconditioner")}
_FREE_TO_CHANGE.add("simulate.plant")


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
    stage.mkdir(exist_ok=True)
    data = as_stated(case.data)
    runs: dict[Path, str] = {}
    flows: dict[Path, str] = {}
    copies = {}
    for (table, key), (in_numbers, _) in zip(*map(path_entries, (data, case.data)), strict=True):
        source = Path(table[key])
        if key == "mesh":
            table[key] = f"inputs/mesh.{'npz' if inputs[source].startswith(b'PK') else 'msh'}"
            copies[stage / table[key]] = source
        elif key == "refined":
            table[key] = "inputs/refined.npz"
            copies[stage / table[key]] = source
        elif key == "file":
            source = flow_input(in_numbers)
            table[key] = flows.setdefault(source, f"inputs/flow-{len(flows) + 1}.npz")
            copies[stage / table[key]] = source
        else:
            table[key] = runs.setdefault(source, f"inputs/run-{len(runs) + 1}")
            copies |= {stage / table[key] / name: source / name for name in (SOLUTION, SUMMARY)}
    for table, key in path_entries(data):
        table[key] = _beside(table[key], taken)
    for target, source in copies.items():
        top, name, *below = target.relative_to(stage).parts
        target = stage.joinpath(_beside(f"{top}/{name}", taken), *below)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(inputs[source])
    text = tomli_w.dumps({"format": CASE_FORMAT} | data)
    (stage / (CASE_AS_RUN if CASE in taken else CASE)).write_text(
        text, encoding="utf-8", errors="replace"
    )


def _flattened(table: Table, prefix: str = "") -> Table:
    flat: Table = {}
    for key, value in table.items():
        is_table = isinstance(value, dict)
        flat |= _flattened(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
    return flat


def _with_defaults(data: Table) -> Table:
    def numbers(kind: type[Model | Misfit]) -> dict[str, float]:
        return {f.name: f.default for f in fields(kind) if isinstance(f.default, float)}

    def misfit(given: Table) -> Table:
        weights = {f"weight_{n}": float(n in given or are_default(species)) for n in species}
        return weights | {"then": Misfit.then}

    species = data.get("kinetics", SPECIES)
    defaults: Table = {
        "domain": {"scale": 1.0},
        "model": numbers(Model) | {f"d_{name}": float(are_default(species)) for name in species},
        "time": {"scheme": TimeGrid.scheme},
        "control": {"tikhonov": 0.0, "sparsity": 0.0, "sparse_in": Objective.sparse_in},
        "actuators": {name: {"shape": Actuator.shape} for name in data.get("actuators", {})},
        "optimizer": asdict(Optimizer()),
    } | {key: misfit(data[key]) for key in ("tracking", "terminal") if key in data}
    if "name" not in data.get("control", {}):
        defaults["control"]["species"] = next(iter(species))
    unread = tuple(f"{'.'.join(key)}." for key in unread_keys(data))
    flat = _flattened(defaults) | _flattened(data)
    return {key: value for key, value in flat.items() if not f"{key}.".startswith(unread)}


def _section(flat: Table, key: str) -> Table:
    """The table that has this key."""
    prefix = key.rpartition(".")[0] + "."
    return {name.removeprefix(prefix): flat[name] for name in flat if name.startswith(prefix)}


def _holds_the_same(key: str, then: Table, now: Table) -> bool:
    """A run keeps a mesh or a flow in a form of its own, so what they hold is compared."""
    from ..cases.domain import linked_mesh  # NumPy takes time to import
    from ..meshes.comparison import is_same_flow, is_same_mesh
    from ..meshes.reading import read_flow

    if key == "domain.mesh":
        return is_same_mesh(*(linked_mesh(_section(case, key)) for case in (then, now)))
    mesh = Path(now["domain.mesh"]) if "domain.mesh" in now else None
    return is_same_flow(*(read_flow(_section(case, key), mesh) for case in (then, now)))


def _same(key: str, then: Table, now: Table) -> bool:
    if key.endswith(("flow.velocity.field", "flow.velocity.at")):
        return True  # they pick what is compared as the file
    if key.endswith("flow.velocity.scale"):
        return then.get(key, 1) == now.get(key, 1)
    if key == "domain.periodic" and "domain.mesh" in then and "domain.mesh" in now:
        return True  # the mesh is compared with its links
    is_run = key.endswith(".run") and not key.startswith(("parameters.", "sides."))
    is_file = key == "domain.mesh" or key.endswith("flow.velocity.file")
    if not (key in then and key in now and (is_run or is_file or key == "domain.refined")):
        return then.get(key) == now.get(key)
    files = [Path(case[key]) / SOLUTION if is_run else Path(case[key]) for case in (then, now)]
    if not all(map(os.path.isfile, files)):
        return False
    return _holds_the_same(key, then, now) if is_file else filecmp.cmp(files[0], files[1], False)


def _without_levels(folder: Path, then: Table, now: Table) -> None:
    """A run to an accuracy has the mesh and the step of its last level, and goes on from those."""
    summary = read_json(folder / SUMMARY) if (folder / SUMMARY).is_file() else {}
    if levels := summary.get("accuracy", {}).get("levels"):
        for case, key in product((then, now), ("domain.refined", "mpc.horizon", "mpc.apply")):
            case.pop(key, None)
        if round(now["time.end"] / now["time.step"]) in [level["steps"] for level in levels]:
            then["time.step"] = now["time.step"]


def case_differences(folder: Path, saved: Case, case: Case) -> list[str]:
    """From the folder's case, in all that is read but the iteration limit and the way to the
    optimum."""
    then, now = _with_defaults(saved.data), _with_defaults(case.data)
    _without_levels(folder, then, now)
    return [
        f"{key} was {then.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in sorted((then.keys() | now.keys()) - _FREE_TO_CHANGE)
        if not _same(key, then, now)
    ]
