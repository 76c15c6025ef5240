"""A distributed mesh as plain arrays on one rank."""

import numpy as np
from firedrake.mesh import MeshGeometry
from numpy import ndarray

from ..errors import InputError
from ..meshes.arrays import ROUNDING, MeshArrays, opposite
from ..parallel import kept_on_root
from .space import Space
from .topology import Topology


def _cell_markers(mesh: MeshGeometry) -> list[int]:
    plex = mesh.topology_dm
    own = plex.getLabelIdIS("Cell Sets").indices.tolist() if plex.hasLabel("Cell Sets") else []
    return sorted(set().union(*mesh.comm.allgather(own)))


def _periods(corners: ndarray, shifts: ndarray) -> dict[int, float]:
    """`shifts` is how far each cell's corners lie from where other cells have them."""
    periods, rounding = {}, ROUNDING.formula * np.abs(corners).max()
    for axis in np.flatnonzero(shifts.max(axis=(0, 1)) > rounding).tolist():
        along, shift = corners[:, :, axis], shifts[:, :, axis]
        periods[axis] = period = float(np.ptp(along))
        is_whole = np.minimum(shift, period - shift).max() <= rounding
        if not is_whole or np.ptp(along, axis=1).max() >= period / 2:
            raise InputError("a periodic mesh can be refined only if it joins the ends of an axis")
    return periods


def mesh_arrays(topology: Topology) -> MeshArrays | None:
    """On rank 0, the whole mesh, with the coordinates that it has now."""
    space = topology.space
    cells = space.gather(space.by_cell(space.vertex_numbers()[0]))
    corners = space.gather(space.vertices)
    masks = {side: topology.by_corner(topology.mask("", [side])) for side in topology.markers}
    sides = {side: space.gather(mask) > 0 for side, mask in masks.items()}
    regions = {n: space.gather(space.marked_cells(n)) for n in _cell_markers(space.mesh)}

    def joined() -> MeshArrays:
        points = np.full((cells.max() + 1, space.dimension), np.inf)
        np.minimum.at(points, cells, corners)
        facets = cells[:, opposite(space.corners)]
        return MeshArrays(
            points,
            cells,
            {side: facets[marks] for side, marks in sides.items()},
            {region: np.flatnonzero(marks) for region, marks in regions.items()},
            periods=_periods(corners, corners - points[cells]),
        )

    return kept_on_root(space.comm, joined)


def arrays_of(mesh: MeshGeometry) -> MeshArrays | None:
    return mesh_arrays(Topology(Space(mesh)))
