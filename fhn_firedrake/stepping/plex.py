"""Between a Firedrake mesh and plain arrays, through PETSc's DMPlex."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from numpy import ndarray

from ..errors import InputError
from ..parallel import kept_on_root
from .topology import Topology


@dataclass(frozen=True)
class MeshArrays:
    """By marker, `sides` holds the facets' vertices, and `regions` the cells' indices."""

    points: ndarray
    cells: ndarray
    sides: dict[int, ndarray]
    regions: dict[int, ndarray]


def build_mesh(arrays: MeshArrays | None, comm: Any, refinements: int = 0) -> Any:
    """From rank 0's arrays, with every edge halved `refinements` times."""
    dimension = comm.bcast(arrays and arrays.points.shape[1])
    plex = plex_from_cell_list(dimension, arrays and arrays.cells, arrays and arrays.points, comm)
    plex.createLabel("Face Sets")
    plex.createLabel("Cell Sets")

    def mark() -> None:
        assert arrays is not None
        first_vertex = plex.getDepthStratum(0)[0]
        for number, facets in arrays.sides.items():
            for vertices in (facets + first_vertex).tolist():
                plex.setLabelValue("Face Sets", plex.getFullJoin(vertices)[0], number)
        for number, cells in arrays.regions.items():
            for cell in cells.tolist():
                plex.setLabelValue("Cell Sets", cell, number)

    kept_on_root(comm, mark)
    for _ in range(refinements):
        plex.setRefinementUniform(True)
        plex = plex.refine()
    return fd.Mesh(plex, comm=comm)


def _cell_markers(mesh: Any) -> list[int]:
    plex = mesh.topology_dm
    own = plex.getLabelIdIS("Cell Sets").indices.tolist() if plex.hasLabel("Cell Sets") else []
    return sorted(set().union(*mesh.comm.allgather(own)))


def mesh_arrays(topology: Topology) -> MeshArrays | None:
    """On rank 0, the whole mesh, with the coordinates that it has now."""
    space = topology.space
    linear = fd.FunctionSpace(space.mesh, "CG", 1)
    numbers = np.empty(space.size, dtype=int)
    numbers[space.functions.cell_node_map().values] = linear.dof_dset.lgmap.indices[
        linear.cell_node_map().values
    ]
    cells: Any = space.gather(space.by_cell(numbers))
    corners: Any = space.gather(space.vertices)
    sides: dict[int, Any] = {
        side: space.gather(topology.by_corner(topology.mask("", [side])))
        for side in topology.markers
    }
    regions: dict[int, Any] = {
        region: space.gather(space.marked_cells(region)) for region in _cell_markers(space.mesh)
    }

    def facets(is_across: ndarray) -> ndarray:
        cell, corner = np.nonzero(is_across)
        return cells[cell[:, None], (corner[:, None] + np.arange(1, space.corners)) % space.corners]

    def joined() -> MeshArrays:
        points = np.empty((cells.max() + 1, space.dimension))
        points[cells] = corners
        if np.abs(points[cells] - corners).max() > 1e-12 * np.abs(corners).max():
            raise InputError("a periodic mesh cannot be refined")
        return MeshArrays(
            points,
            cells,
            {side: facets(marks) for side, marks in sides.items()},
            {region: np.flatnonzero(marks) for region, marks in regions.items()},
        )

    return kept_on_root(space.comm, joined)
