"""The mesh and the steps of the level that follows one."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...meshes.arrays import MeshArrays
from ...meshes.refining import can_split_locally
from ...parallel import kept_on_root
from . import planning
from .estimates import DIRECTIONS, Estimate
from .features import Features, Findings
from .grids import next_mesh, with_steps
from .level import Level, Tried
from .limits import Size

_MOST_DOUBLINGS = 6  # of the steps, while features are hidden in them


@dataclass(frozen=True, eq=False)
class Successor:
    """`mesh` is on rank 0, if it changes. `kept` has the share of each part of the error that it
    should leave, and `expected` is the relative error that those add up to. `tried` has the trials
    that need not be repeated."""

    mesh: MeshArrays | None
    size: Size
    kept: dict[str, float]
    expected: float
    may_be_last: bool
    tried: dict[str, Tried]
    has_trial_mesh: bool


def _in_space(
    level: Level, estimate: Estimate, kept: float, features: Features, margin: float
) -> tuple[MeshArrays, float]:
    assert level.ordered is not None
    (mesh, order), tried = level.ordered, level.tried["space"]
    assert tried.cells is not None
    counts, errors = np.zeros(len(order), dtype=int), tried.cells[order]
    if kept < 1:
        is_local = can_split_locally(mesh) and not estimate.parts["space"].is_blind
        counts, kept = planning.splits(errors * is_local, kept, mesh.points.shape[1], margin)
    return next_mesh(mesh, counts, features), kept


def _round_parts(end: float) -> list[int]:
    """The counts of the round steps, such as 0.05, that divide the time."""
    counts = (end / (digit * 10.0**power) for digit in (1, 2, 5) for power in range(-6, 6))
    return [round(count) for count in counts if count > 1 and abs(count - round(count)) < 1e-6]


def _in_time(level: Level, kept: float, unit: int, order: int, features: Features) -> int:
    grid = level.size.time
    steps = planning.more_steps(grid.steps, unit, kept, order)

    @cache
    def found(steps: int) -> Findings:
        return features.in_time(level.mesh, with_steps(grid, steps))

    for _ in range(_MOST_DOUBLINGS):
        if not found(steps).hidden.any():
            break
        steps *= 2
    if steps == grid.steps:
        return steps
    # A jump inside a step makes the error erratic. Those at round times can be put between steps.
    round_counts = (math.lcm(unit, parts) for parts in _round_parts(grid.end))
    nearest = (count * math.ceil(steps / count) for count in (grid.steps, *round_counts))
    options = [steps, *sorted({count for count in nearest if count <= 2 * steps})]
    return next((count for count in options if not found(count).rough.any()), steps)


def successor(
    level: Level,
    estimate: Estimate,
    accuracy: float,
    unit: int,
    order: int,
    features: Features,
    caution: float,
) -> Successor:
    """Its steps are a multiple of `unit`. The error in time falls at this `order`. A last
    level gets the share `caution` of its usual margins."""
    grid, dimension = level.size.time, level.discrete.space.dimension
    planned, may_be_last = planning.kept_shares(estimate, accuracy, dimension, order, caution)
    # A last level that misses needs trials of its own, which cost more than a few more cells.
    margin = planning.LOCAL_SHORTFALL**caution if may_be_last else 1.0

    def mesh_and_steps() -> tuple[MeshArrays, float, int]:
        mesh, left = _in_space(level, estimate, planned["space"], features, margin)
        share = planning.kept_in_time(estimate, planned, left) if may_be_last else planned["time"]
        return mesh, left, _in_time(level, share, unit, order, features)

    found = kept_on_root(level.comm, mesh_and_steps)
    cells, left, steps = level.comm.bcast(found and (len(found[0].cells), *found[1:]))
    kept = {"space": left, "time": (grid.steps / steps) ** order}
    size = Size(cells, with_steps(grid, steps))
    is_uniform = left == 2.0**-planning.SPACE_ORDER and cells == level.size.cells * 2**dimension
    return Successor(
        found[0] if found and cells > level.size.cells else None,
        size,
        kept,
        estimate.relative(
            sum(kept[name] * abs(part.error) for name, part in estimate.parts.items())
        ),
        may_be_last,
        {
            name: replace(level.tried[name], correction=None)
            for name in DIRECTIONS
            if name not in size.refined_from(level.size)
            and planning.still_serves(estimate, name, accuracy, level.tried[name].trial.noise)
        },
        is_uniform and level.tried["space"].is_uniform,
    )
