"""From plain arrays to a Firedrake mesh, through PETSc's DMPlex."""

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry, plex_from_cell_list

from ..aliases import Comm
from ..parallel import kept_on_root
from .arrays import MeshArrays


def build_mesh(arrays: MeshArrays | None, comm: Comm) -> MeshGeometry:
    """From rank 0's arrays."""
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
    if periods := comm.bcast(arrays and arrays.periods):
        starts = comm.bcast(arrays and arrays.points.min(axis=0))
        lengths = np.array([periods.get(axis, -1.0) for axis in range(dimension)])
        # A cell that seems longer than half the period reaches across the seam.
        plex.setPeriodicity(lengths / 2, starts, lengths)
        plex.setSparseLocalize(False)
        plex.localizeCoordinates()
    return fd.Mesh(plex, comm=comm)
