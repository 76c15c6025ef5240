"""A problem on other meshes and steps, and its controls carried between them."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ...errors import TooCoarse
from ...fem.gathering import mesh_arrays
from ...fem.space import Space
from ...fem.topology import Topology
from ...meshes.arrays import MeshArrays
from ...meshes.plex import build_finer
from ...meshes.refining import can_split_locally, in_order, split, split_repeatedly
from ...parallel import kept_on_root
from ...problem.definition import ControlProblem
from ...problem.time import TimeGrid
from ...stepping.discrete import Discrete
from .data import data_of
from .features import Features

_DEEPER = {1: 8, 2: 2, 3: 1}  # by dimension: a trial's further splits where the data are rough
_MOST_ROUNDS = 10  # of splits where features are hidden, from one level to the next
_MOST_GROWTH, _FEW_CELLS = 3, 20_000  # beyond both, no further round of either kind begins


def with_steps(time: TimeGrid, steps: int) -> TimeGrid:
    return time if steps == time.steps else replace(time, step=time.end / steps)


def moved(problem: ControlProblem, mesh: MeshArrays | None, steps: int) -> ControlProblem:
    """To rank 0's mesh, or with none to its own. Fields follow as they are evaluated."""
    model, comm = problem.model, problem.model.mesh.comm
    if comm.bcast(mesh is not None):
        model = replace(model, mesh=build_finer(mesh, model.mesh))
    # The origin names the sides in messages. It is no longer this problem's case.
    return replace(problem, model=model, time=with_steps(problem.time, steps))._from(
        problem._origin
    )


def ordered_mesh(topology: Topology) -> tuple[MeshArrays, ndarray] | None:
    """On rank 0: the mesh, and each of its cells' index among those of all ranks."""
    arrays = mesh_arrays(topology)
    return in_order(arrays) if arrays else None


def on_steps(rows: ndarray, steps: int) -> ndarray:
    """Each step takes the row that acted at its middle."""
    return rows[(2 * np.arange(steps) + 1) * len(rows) // (2 * steps)]


def _may_grow(mesh: MeshArrays, first: MeshArrays) -> bool:
    return len(mesh.cells) < max(_MOST_GROWTH * len(first.cells), _FEW_CELLS)


def trial_mesh(mesh: MeshArrays, features: Features, is_rough: bool) -> MeshArrays:
    """Every edge halved, and more so across jumps, which half the edges may put as wrongly."""
    mesh = uniform = split(mesh)[0]
    for _ in range(_DEEPER[mesh.points.shape[1]] * (is_rough and can_split_locally(mesh))):
        if not (_may_grow(mesh, uniform) and (rough := features.in_space(mesh).rough).any()):
            break
        mesh = split(mesh, rough)[0]
    return mesh


def next_mesh(mesh: MeshArrays, counts: ndarray, features: Features) -> MeshArrays:
    """With each cell split as often as its count says, and then until no feature is hidden."""
    mesh = planned = split_repeatedly(mesh, counts)
    for _ in range(_MOST_ROUNDS):
        if not (_may_grow(mesh, planned) and (hidden := features.in_space(mesh).hidden).any()):
            break
        # The samples may have found only a part of the feature.
        nearby = np.isin(mesh.cells, mesh.cells[hidden]).sum(axis=1) > 0
        mesh = split(mesh, nearby if can_split_locally(mesh) else None)[0]
    return mesh


def first_discrete(problem: ControlProblem) -> Discrete:
    """On the problem's own mesh, unless that has no cell for a region, a shape or a weight."""
    try:
        return Discrete(problem)
    except TooCoarse:
        ordered = ordered_mesh(Topology(Space(problem.model.mesh)))
    features = Features(data_of(problem), problem.time.end)

    def finer() -> MeshArrays:
        assert ordered is not None
        rough = features.in_space(mesh := ordered[0]).rough
        counts = 2 * (rough if can_split_locally(mesh) else np.full_like(rough, rough.any()))
        return next_mesh(mesh, counts, features)

    return Discrete(
        moved(problem, kept_on_root(problem.model.mesh.comm, finer), problem.time.steps)
    )
