"""Finds the cells in which points lie."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from .arrays import ROUNDING, kd_tree, to_barycentric

_NEIGHBOURS = 16  # nearest centres: about as many simplices meet at a vertex


def is_within(barycentric: ndarray) -> ndarray:
    return barycentric.min(axis=-1) >= -ROUNDING.barycentric


def locate(points: ndarray, cells: ndarray) -> tuple[ndarray, ndarray]:
    """For each point, the cell that holds it or comes nearest to, and barycentric coordinates."""
    centres, inverses = cells.mean(axis=1), to_barycentric(cells)
    lifted = np.column_stack([points, np.ones(len(points))])
    found = np.zeros(len(points), dtype=int)
    coordinates = np.full(lifted.shape, -np.inf)

    def still_open() -> ndarray:
        return np.flatnonzero(~is_within(coordinates))

    def try_cells(some: ndarray, candidates: ndarray) -> None:
        trial = np.einsum("pi,pij->pj", lifted[some], inverses[candidates])
        better = trial.min(axis=1) > coordinates[some].min(axis=1)
        found[some[better]], coordinates[some[better]] = candidates[better], trial[better]

    tree = kd_tree(centres)
    for count in (1, _NEIGHBOURS):
        some, nearest = still_open(), list(range(1, min(count, len(cells)) + 1))
        for candidates in tree.query(points[some], k=nearest)[1].T:
            try_cells(some, candidates)
    # Among long or graded cells the nearest centres mislead, so all cells that reach are tried.
    radii = np.linalg.norm(cells - centres[:, None], axis=2).max(axis=1)
    octaves = np.ceil(np.log2(radii))
    for octave in np.unique(octaves):
        members, some = np.flatnonzero(octaves == octave), still_open()
        tree, reach = kd_tree(centres[members]), radii[members].max() * (1 + ROUNDING.barycentric)
        for point in some[tree.query_ball_point(points[some], reach, return_length=True) > 0]:
            near = members[tree.query_ball_point(points[point], reach)]
            best = (lifted[point] @ inverses[near]).min(axis=1).argmax()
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


def _near(points: ndarray, facets: ndarray) -> Iterator[tuple[ndarray, ndarray, ndarray, ndarray]]:
    """For the first, second, ... nearest centre: its distance, its facet, the barycentric
    coordinates of the nearest place on that, and the distance of that place."""
    ranks = list(range(1, min(_NEIGHBOURS, len(facets)) + 1))
    apart, nearest = kd_tree(facets.mean(axis=1)).query(points, k=ranks)
    for distances, found in zip(apart.T, nearest.T, strict=True):
        weights = _nearest_weights(points, facets[found])
        yield distances, found, weights, _distances(points, facets[found], weights)


def nearest_on(points: ndarray, facets: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """For each point: the nearest facet, the barycentric coordinates on it, and the distance."""
    _, found, weights, gaps = map(np.array, zip(*_near(points, facets), strict=True))
    best = gaps.argmin(axis=0), np.arange(len(points))
    return found[best], weights[best], gaps[best]


def on_each_other(facets: ndarray) -> ndarray:
    """Whether each facet's centre lies on another facet, and is not that one's centre too."""
    centres = facets.mean(axis=1)
    sizes = np.linalg.norm(facets - centres[:, None], axis=2).min(axis=1)
    slack, near = ROUNDING.of_an_edge / 10 * sizes, _near(centres, facets)
    return np.any([(gaps < slack) & (apart > slack) for apart, _, _, gaps in near], axis=0)
