"""Joins the pieces of a file's grids at the points that they have in common.

Results are saved rank by rank, block by block or cell by cell, each with points of its own.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .arrays import ROUNDING, components, kd_tree, row_labels
from .grids import Grid, top_dimension

ONE_PART = "is one part of a partitioned mesh; save all parts in one file, or give their index file"


def _side_by_side(grids: Sequence[Grid]) -> tuple[ndarray, list[ndarray]]:
    """Grids with the same list of points share it."""
    clouds, starts, numbers = list[ndarray](), [0], []
    for grid in grids:
        known = (i for i, cloud in enumerate(clouds) if np.array_equal(cloud, grid.points))
        if (index := next(known, len(clouds))) == len(clouds):
            clouds.append(grid.points)
            starts.append(starts[-1] + len(grid.points))
        numbers.append(np.arange(starts[index], starts[index + 1]))
    return np.concatenate(clouds), numbers


def _check_ghosts(grids: Sequence[Grid], tolerance: float) -> None:
    if ghosts := [grid.ghosts for grid in grids if grid.ghosts is not None]:
        centres = [grid.points[c.corners].mean(axis=1) for grid in grids for c in grid.cells]
        distances, _ = kd_tree(np.concatenate(centres)).query(np.concatenate(ghosts))
        if (distances > tolerance).any():
            raise InputError(ONE_PART)


def merged(grids: Sequence[Grid]) -> tuple[ndarray, list[ndarray]]:
    """All points, and for each grid the index among them of each of its own.

    Points that coincide within one connected piece stay apart, as the faces of a slit do.
    """
    top, (points, numbers) = top_dimension(grids), _side_by_side(grids)
    if not np.isfinite(points).all():
        return points, numbers
    spokes = np.concatenate(
        [
            own[cells.corners[:, [0, corner]]]
            for grid, own in zip(grids, numbers, strict=True)
            for cells in grid.cells
            if cells.dimension == top
            for corner in range(1, cells.corners.shape[1])
        ]
    )
    lengths = np.linalg.norm(points[spokes[:, 0]] - points[spokes[:, 1]], axis=1)
    tolerance = ROUNDING.of_an_edge * lengths[lengths > 0].min(initial=lengths.max())
    _check_ghosts(grids, tolerance)
    if not (pieces := components(len(points), spokes)).any():
        return points, numbers
    distinct, places = row_labels(points)
    pairs = kd_tree(distinct).query_pairs(tolerance, output_type="ndarray")
    places = components(len(distinct), pairs)[places]
    # A point that no cell uses follows the others, and must not close a slit.
    is_used = np.bincount(spokes.ravel(), minlength=len(points)) > 0
    order = np.argsort(~is_used, kind="stable")
    first = order[np.unique(places[order], return_index=True)[1]][places]
    is_joined = np.bincount(places, is_used & (pieces != pieces[first]))[places] > 0
    joined = np.where(is_joined | ~is_used, first, np.arange(len(points)))
    return points, [joined[own] for own in numbers]
