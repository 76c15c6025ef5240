"""Splits chosen edges of a mesh of plain arrays, with all the cells around them.

That keeps the cells joined, whichever edges they are. So they can get thin across a layer, and can
be cut along a surface. Nothing here is collective.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy import ndarray

from .arrays import ROUNDING, MeshArrays, corners_of, row_labels


def corner_pairs(corners: int) -> ndarray:
    return np.array(list(combinations(range(corners), 2)), dtype=int).reshape(-1, 2)


def edges_of(simplices: ndarray) -> tuple[ndarray, ndarray]:
    """The distinct ones, and by simplex the index of each of its `corner_pairs`."""
    pairs = np.sort(simplices[:, corner_pairs(simplices.shape[1])], axis=2)
    edges, labels = row_labels(pairs.reshape(-1, 2))
    return edges, labels.reshape(pairs.shape[:2])


def wrapped(mesh: MeshArrays, points: ndarray) -> ndarray:
    """With those on a periodic seam at its lower end."""
    starts = mesh.points.min(axis=0)
    for axis, period in mesh.periods.items():
        points[:, axis] -= period * (
            points[:, axis] > starts[axis] + period * (1 - ROUNDING.double)
        )
    return points


def _split(simplices: ndarray, edges: ndarray, first: int) -> tuple[ndarray, ndarray]:
    """And each one's parent. Edge k gets the vertex `first` + k. All simplices split theirs in that
    order, so two cells divide their common facet alike."""
    pairs, parents = corner_pairs(simplices.shape[1]), np.arange(len(simplices))
    total = first + len(edges)
    order = np.argsort(keys := edges @ [total, 1])
    while len(pairs) and len(simplices):
        own = np.sort(simplices[:, pairs], axis=2) @ [total, 1]
        found = order[np.minimum(np.searchsorted(keys[order], own), len(keys) - 1)]
        ranks = np.where(keys[found] == own, found, len(edges))
        if not len(some := np.flatnonzero(ranks.min(axis=1) < len(edges))):
            break
        (a, b), middles = pairs[ranks[some].argmin(axis=1)].T, first + ranks[some].min(axis=1)
        halves, simplices = simplices[some], simplices.copy()
        simplices[some, a] = halves[np.arange(len(some)), b] = middles
        simplices, parents = np.vstack([simplices, halves]), np.append(parents, parents[some])
    return simplices, parents


def bisected(mesh: MeshArrays, edges: ndarray, shares: ndarray | float = 0.5) -> MeshArrays:
    """Each of the distinct `edges`, whose lower vertex is first, is split at this share of it. The
    longest go first, which keeps the angles open (Rivara 1984)."""
    if not len(edges):
        return mesh
    ends = corners_of(mesh, edges)
    spans = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(spans, axis=1)
    order = np.argsort(-np.round(lengths / lengths.max(), 8), kind="stable")
    points = wrapped(mesh, ends[:, 0] + np.reshape(shares, (-1, 1)) * spans)[order]
    cells, parents = _split(mesh.cells, edges[order], first := len(mesh.points))
    return replace(
        mesh,
        points=np.vstack([mesh.points, points]),
        cells=cells,
        sides={side: _split(own, edges[order], first)[0] for side, own in mesh.sides.items()},
        regions={name: np.flatnonzero(np.isin(parents, own)) for name, own in mesh.regions.items()},
    )
