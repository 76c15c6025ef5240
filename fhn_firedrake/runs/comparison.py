"""Compares a case with that of the run which it is to go on with. Nothing here is collective."""

import filecmp
import os
from dataclasses import asdict
from itertools import product
from pathlib import Path

from ..aliases import Table
from ..cases.case import Case, leaves
from ..cases.unread import unread_keys
from ..formulas.expressions import SPECIES
from ..formulas.names import Names
from ..problem.actuators import Actuator
from ..problem.definition import Objective
from ..problem.misfit import Misfit
from ..problem.model import Model
from ..problem.settings import Optimizer
from ..problem.species import are_default
from ..problem.time import TimeGrid
from ..problem.validation import COEFFICIENTS
from .files import SOLUTION, SUMMARY, asked_accuracy, read_json

_FREE_TO_CHANGE = [f"optimizer.{key}" for key in ("max_iterations", "method", "preconditioner")]
_FREE_TO_CHANGE += ["simulate.plant", "units"]


def _flattened(table: Table) -> Table:
    """An empty table says nothing, but for a plant's flow, which it stops."""
    flat = {".".join(key): value for key, value in leaves(table).items()}
    return {key: value for key, value in flat.items() if value != {} or key == "mpc.plant.flow"}


def _species(data: Table) -> list[str]:
    return list(data.get("kinetics", SPECIES))


def _defaults(data: Table) -> Table:
    species, control = _species(data), data.get("control", {})
    usual = float(are_default(species))
    added_to = {} if "name" in control else {"species": control.get("species", species[0])}
    defaults = {
        "domain": {"scale": 1.0, "degree": "auto"},
        "model": {name: getattr(Model, name) for name in COEFFICIENTS}
        | {f"d_{name}": usual for name in species},
        "flow": {"carries": species},
        "time": {"scheme": TimeGrid.scheme},
        "control": {"tikhonov": 0.0, "sparsity": 0.0, "sparse_in": Objective.sparse_in} | added_to,
        "actuators": dict.fromkeys(data.get("actuators", {}), {"shape": Actuator.shape} | added_to),
        "optimizer": asdict(Optimizer()),
    }
    for key in data.keys() & {"tracking", "terminal"}:
        weights = {f"weight_{name}": 1.0 if name in data[key] else usual for name in species}
        defaults[key] = weights | {"then": Misfit.then}
    return defaults


def _as_compared(data: Table) -> Table:
    """All that bears on the optimum, by dotted keys."""
    flat, names = _flattened(_defaults(data)) | _flattened(data), Names(_species(data))
    for key, given in flat.items():
        if key.endswith((".carries", ".species")) and key.startswith(("flow", "control", "actu")):
            words = given if isinstance(given, list) else [given]
            flat[key] = ", ".join(sorted({names.resolve(key, word) for word in words})) or "none"
    ignored = tuple(f"{key}." for key in (*_FREE_TO_CHANGE, *map(".".join, unread_keys(data))))
    return {key: value for key, value in flat.items() if not f"{key}.".startswith(ignored)}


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
    is_run = key.endswith(".run") and not key.startswith(("parameters", "definitions", "sides"))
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
    if asked_accuracy(summary):
        levels, keys = (
            summary["accuracy"]["levels"],
            ("domain.refined", "time.scheme", "mpc.horizon", "mpc.apply"),
        )
        for case, key in product((then, now), keys):
            case.pop(key, None)
        if round(now["time.end"] / now["time.step"]) in [level["steps"] for level in levels]:
            then["time.step"] = now["time.step"]


def case_differences(folder: Path, saved: Case, case: Case) -> list[str]:
    """From the folder's case, which is the `saved` one."""
    before, after = (", ".join(_species(each.data)) for each in (saved, case))
    if before != after:
        return [f"the species were {before} and are now {after}"]
    then, now = _as_compared(saved.data), _as_compared(case.data)
    _without_levels(folder, then, now)
    return [
        f"{key} was {then.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in sorted(then.keys() | now.keys())
        if not _same(key, then, now)
    ]
