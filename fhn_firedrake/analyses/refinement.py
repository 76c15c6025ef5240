"""The same problem on a finer mesh, and what two resolutions say of the error."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..fem.gathering import arrays_of
from ..meshes.arrays import MeshArrays
from ..meshes.plex import build_finer
from ..meshes.refining import split_repeatedly
from ..parallel import kept_on_root
from ..problem.definition import ControlProblem
from ..problem.memory import Footprint
from ..problem.memory_limit import memory_limit
from ..stepping.discrete import Discrete
from .solution import of_interest, species_roles

Value = TypeVar("Value", float, np.ndarray)


def refined(problem: ControlProblem, times: int) -> ControlProblem:
    """Halves every edge `times` times. Fields move to the new mesh as they are evaluated."""
    coarse = problem.model.mesh
    dimension = coarse.topological_dimension
    cells = coarse.comm.allreduce(coarse.cell_set.size) * 2.0 ** min(dimension * times, 300)
    Footprint.of(problem, cells, dimension).check(memory_limit(coarse.comm))
    # Not a MeshHierarchy, which starts from the coordinates that the mesh was made with.
    arrays = arrays_of(coarse)

    def halved() -> MeshArrays | None:
        return arrays and split_repeatedly(arrays, np.full(len(arrays.cells), times))

    fine = build_finer(kept_on_root(coarse.comm, halved), coarse)
    return replace(problem, model=replace(problem.model, mesh=fine))


def richardson_error(coarse: Value, fine: Value, fall: float) -> Value:
    """That of the `coarse` value, if the `fine` one has `fall` times as much."""
    return (coarse - fine) / (1 - fall)


def watched_rows(discrete: Discrete) -> list[int]:
    """The species whose errors are reported: those that count or are controlled. In the paper's
    model z only follows y."""
    roles = species_roles(discrete)
    if set(roles) <= {"y", "z"} and "y" in roles and roles["y"]["controlled"]:
        return [list(roles).index("y")]
    return list(map(list(roles).index, of_interest(roles)))
