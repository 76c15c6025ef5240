"""The exact L2 projection of a strip, by cutting the cells that its edges cross."""

from itertools import combinations

import numpy as np
from numpy import ndarray

from ..problem.fields import Strip
from .space import Space


def _moments_below(height: ndarray) -> ndarray:
    """Each basis function's integral over the part of its cell where height < 0, per volume."""
    corners = height.shape[1]
    moments = np.zeros(height.shape)
    moments[(height <= 0).all(axis=1)] = 1 / corners
    owner = np.flatnonzero((height < 0).any(axis=1) & (height > 0).any(axis=1))
    # A piece is a simplex: for each corner, its barycentric coordinates and then its height.
    identity = np.broadcast_to(np.eye(corners), (len(owner), corners, corners))
    pieces = np.concatenate([identity, height[owner, :, None]], axis=2)
    for i, j in combinations(range(corners), 2):
        crossed = np.sign(pieces[:, i, -1]) * np.sign(pieces[:, j, -1]) < 0
        a, b = pieces[crossed, i], pieces[crossed, j]
        crossing = a + (b - a) * a[:, -1:] / (a[:, -1:] - b[:, -1:])
        crossing[:, -1] = 0
        other_halves = pieces[crossed]
        pieces[crossed, i] = other_halves[:, j] = crossing
        pieces, owner = np.concatenate([pieces, other_halves]), np.append(owner, owner[crossed])
    below = pieces[:, :, -1].sum(axis=1) < 0
    barycentric = pieces[below, :, :-1]
    shares = np.abs(np.linalg.det(barycentric))
    np.add.at(moments, owner[below], shares[:, None] * barycentric.mean(axis=1))
    return moments


def project_strip(space: Space, strip: Strip) -> ndarray:
    x1 = space.vertices[:, :, 0]
    moments = _moments_below(x1 - strip.end) - _moments_below(x1 - strip.start)
    return strip.value * (moments @ space.rule.mass_inverse).ravel()


def strip_means(strip: Strip, x1: ndarray) -> ndarray:
    """Its mean on each simplex, from a row of the corners' x1 for each."""
    shares = (_moments_below(x1 - strip.end) - _moments_below(x1 - strip.start)).sum(axis=1)
    shares[(x1 == strip.start).all(axis=1)] = 1  # a facet that lies on its edge
    return strip.value * shares
