"""The same problem on a finer mesh."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from numpy import ndarray

from ..parallel import on_all
from ..problem.definition import ControlProblem
from ..problem.memory import check_memory
from ..stepping.space import Space
from ..stepping.transfer import carry


def refined(problem: ControlProblem, times: int) -> ControlProblem:
    """Halves every edge `times` times. Fields move to the new mesh as they are evaluated."""
    coarse = problem.model.mesh
    dimension = coarse.topological_dimension
    cells = coarse.comm.allreduce(coarse.cell_set.size) * 2.0 ** min(dimension * times, 300)
    on_all(coarse.comm, lambda: check_memory(cells, dimension, problem.time))
    # A hierarchy refines the mesh as it was read, and would lose a change of its coordinates.
    fine = fd.MeshHierarchy(coarse, times)[-1]
    placed = fd.Function(fine.coordinates.function_space())
    fd.prolong(coarse.coordinates, placed)
    fine.coordinates.assign(placed)
    return replace(problem, model=replace(problem.model, mesh=fine))


def carry_rows(rows: ndarray, source: Space, target: Space) -> ndarray:
    return carry("a field", [source.function(np.array(row)) for row in rows], target)
