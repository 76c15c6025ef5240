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


def _nearest_weights(points: ndarray, simplices: ndarray) -> ndarray:
    """The barycentric coordinates of each simplex's point that is nearest to its given one."""
    count = simplices.shape[1]
    if count == 1:
        return np.ones((len(points), 1))
    edges = simplices[:, 1:] - simplices[:, :1]
    loads = edges @ (points - simplices[:, 0])[..., None]
    along = np.linalg.solve(edges @ edges.transpose(0, 2, 1), loads)[..., 0]
    weights = np.column_stack([1 - along.sum(axis=1), along])
    beyond = np.flatnonzero(weights.min(axis=1) < 0)
    least = np.full(len(beyond), np.inf)
    for dropped in range(count):
        face = np.delete(simplices[beyond], dropped, axis=1)
        trial = np.insert(_nearest_weights(points[beyond], face), dropped, 0, axis=1)
        gaps = _distances(points[beyond], simplices[beyond], trial)
        weights[beyond[gaps < least]], least = trial[gaps < least], np.minimum(gaps, least)
    return weights


def _distances(points: ndarray, simplices: ndarray, weights: ndarray) -> ndarray:
    return np.linalg.norm(np.einsum("pi,pij->pj", weights, simplices) - points, axis=1)


def nearest_on(points: ndarray, facets: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """For each point: the nearest of the facets around it, the barycentric coordinates of the
    nearest place on that, and the distance."""
    from scipy.spatial import KDTree

    found, least = np.zeros(len(points), dtype=int), np.full(len(points), np.inf)
    weights, nearest = np.zeros((len(points), facets.shape[1])), range(min(16, len(facets)))
    for candidates in KDTree(facets.mean(axis=1)).query(points, k=[i + 1 for i in nearest])[1].T:
        trial = _nearest_weights(points, facets[candidates])
        gaps = _distances(points, facets[candidates], trial)
        better = gaps < least
        found[better], weights[better], least[better] = (
            a[better] for a in (candidates, trial, gaps)
        )
    return found, weights, least


def on_each_other(facets: ndarray) -> ndarray:
    """Whether each facet's centre lies on another facet, and is not that one's centre too."""
    from scipy.spatial import KDTree

    centres, found = facets.mean(axis=1), np.zeros(len(facets), dtype=bool)
    rounding = 1e-4 * np.linalg.norm(facets - centres[:, None], axis=2).min(axis=1)
    apart, nearest = KDTree(centres).query(centres, k=list(range(2, min(16, len(facets)) + 1)))
    for distances, candidates in zip(apart.T, nearest.T, strict=True):
        weights = _nearest_weights(centres, facets[candidates])
        found |= (_distances(centres, facets[candidates], weights) < rounding) & (
            distances > rounding
        )
    return found
