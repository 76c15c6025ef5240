"""Finds the cells in which points lie."""

import numpy as np
from numpy import ndarray

_ROUNDING = 1e-8


def locate(points: ndarray, cells: ndarray) -> tuple[ndarray, ndarray]:
    """For each point, the cell that holds it or comes nearest to, and barycentric coordinates."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    centres = cells.mean(axis=1)
    homogeneous = np.concatenate([cells, np.ones((*cells.shape[:2], 1))], axis=2)
    to_barycentric = np.linalg.inv(homogeneous)
    lifted = np.column_stack([points, np.ones(len(points))])
    found = np.zeros(len(points), dtype=int)
    coordinates = np.full(lifted.shape, -np.inf)

    def still_open() -> ndarray:
        return np.flatnonzero(coordinates.min(axis=1) < -_ROUNDING)

    def try_cells(some: ndarray, candidates: ndarray) -> None:
        trial = np.einsum("pi,pij->pj", lifted[some], to_barycentric[candidates])
        better = trial.min(axis=1) > coordinates[some].min(axis=1)
        found[some[better]], coordinates[some[better]] = candidates[better], trial[better]

    tree = KDTree(centres)
    for count in (1, 16):
        some, nearest = still_open(), list(range(1, min(count, len(cells)) + 1))
        for candidates in tree.query(points[some], k=nearest)[1].T:
            try_cells(some, candidates)
    # Among long or graded cells the nearest centres mislead, so all cells that reach are tried.
    radii = np.linalg.norm(cells - centres[:, None], axis=2).max(axis=1)
    octaves = np.ceil(np.log2(radii))
    for octave in np.unique(octaves):
        members, some = np.flatnonzero(octaves == octave), still_open()
        tree, reach = KDTree(centres[members]), radii[members].max() * (1 + _ROUNDING)
        for point in some[tree.query_ball_point(points[some], reach, return_length=True) > 0]:
            near = members[tree.query_ball_point(points[point], reach)]
            best = (lifted[point] @ to_barycentric[near]).min(axis=1).argmax()
            try_cells(point[None], near[[best]])
    return found, coordinates
