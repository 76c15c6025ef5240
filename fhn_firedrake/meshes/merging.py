"""Joins the grids of a file at the points that they have in common."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .arrays import components, row_labels
from .grids import Grid, top_dimension

ONE_PART = "is one part of a partitioned mesh; save all parts in one file, or give their index file"
_SAME_POINT = 1e-3  # of the shortest edge: far above the rounding of single precision


def _corners(grid: Grid, dimension: int) -> list[ndarray]:
    return [cells.corners for cells in grid.cells if cells.dimension == dimension]


def _is_in_pieces(grid: Grid, dimension: int) -> bool:
    """As with ghost cells, or where each cell has its own points for a discontinuous field."""
    corners = np.concatenate([np.empty(0, int), *map(np.ravel, _corners(grid, dimension))])
    return grid.ghosts is not None or np.bincount(corners, minlength=1).max() == 1


def _tolerance(grids: Sequence[Grid], dimension: int) -> float:
    shortest = np.inf
    for grid in grids:
        for corners in _corners(grid, dimension):
            for other in corners.T[1:]:
                lengths = np.linalg.norm(grid.points[other] - grid.points[corners[:, 0]], axis=1)
                shortest = lengths[lengths > 0].min(initial=shortest)
    return _SAME_POINT * shortest if np.isfinite(shortest) else 0.0


def _check_ghosts(grids: Sequence[Grid], tolerance: float) -> None:
    from scipy.spatial import KDTree

    if ghosts := [grid.ghosts for grid in grids if grid.ghosts is not None]:
        centres = [grid.points[c.corners].mean(axis=1) for grid in grids for c in grid.cells]
        distances, _ = KDTree(np.concatenate(centres)).query(np.concatenate(ghosts))
        if (distances > tolerance).any():
            raise InputError(ONE_PART)


def merged(grids: Sequence[Grid]) -> tuple[ndarray, list[ndarray]]:
    """All points, and for each grid the index among them of each of its own.

    Points that coincide within one whole grid stay apart, as the faces of a slit do.
    """
    top, clouds, starts = top_dimension(grids), list[ndarray](), [0]
    numbers = []
    for grid in grids:
        known = (i for i, cloud in enumerate(clouds) if np.array_equal(cloud, grid.points))
        if (index := next(known, len(clouds))) == len(clouds):
            clouds.append(grid.points)
            starts.append(starts[-1] + len(grid.points))
        numbers.append(np.arange(starts[index], starts[index + 1]))
    points, is_loose = np.concatenate(clouds), np.zeros(starts[-1], dtype=bool)
    for grid, own in zip(grids, numbers, strict=True):
        is_loose[own] |= _is_in_pieces(grid, top)
    if (len(clouds) == 1 and not is_loose.any()) or not np.isfinite(points).all():
        return points, numbers

    from scipy.spatial import KDTree  # slow to import, and seldom needed

    _check_ghosts(grids, tolerance := _tolerance(grids, top))
    distinct, labels = row_labels(points)
    pairs = KDTree(distinct).query_pairs(tolerance, output_type="ndarray")
    labels = components(len(distinct), pairs)[labels]
    first, cloud = np.unique(labels, return_index=True)[1], np.repeat(starts[:-1], np.diff(starts))
    is_joined = np.bincount(labels, is_loose | (cloud != cloud[first[labels]])) > 0
    joined = np.where(is_joined[labels], first[labels], np.arange(len(points)))
    return points, [joined[own] for own in numbers]
