"""The same problem on a finer mesh."""

from dataclasses import replace

from ..discretization.gathering import arrays_of
from ..meshes.plex import build_mesh
from ..parallel import on_all
from ..problem.definition import ControlProblem
from ..problem.memory import check_memory


def refined(problem: ControlProblem, times: int) -> ControlProblem:
    """Halves every edge `times` times. Fields move to the new mesh as they are evaluated."""
    coarse = problem.model.mesh
    dimension = coarse.topological_dimension
    cells = coarse.comm.allreduce(coarse.cell_set.size) * 2.0 ** min(dimension * times, 300)
    on_all(coarse.comm, lambda: check_memory(cells, dimension, problem.time))
    # Not a MeshHierarchy, which starts from the coordinates that the mesh was made with.
    fine = build_mesh(arrays_of(coarse), coarse.comm, times)
    return replace(problem, model=replace(problem.model, mesh=fine))
