"""The exact L2 projection of a strip, by cutting the cells that its edges cross."""

from itertools import combinations

import numpy as np
from numpy import ndarray

from ..problem.fields import Strip
from .lagrange import basis_at
from .quadrature import Rule
from .space import Space


def _pieces_below(height: ndarray) -> tuple[ndarray, ndarray]:
    """The simplices that make up the part of each cell where height < 0: their cells, and their
    corners' barycentric coordinates."""
    corners = height.shape[1]
    owner = np.flatnonzero((height < 0).any(axis=1))
    # For each corner, its barycentric coordinates and then its height.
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
    return owner[below], pieces[below, :, :-1]


def _moments_below(height: ndarray, rule: Rule) -> ndarray:
    """Each basis function's integral over that part of its cell, per volume."""
    is_whole = (height <= 0).all(axis=1)
    moments, cut = np.outer(is_whole, rule.integrals), np.flatnonzero(~is_whole)
    owner, pieces = _pieces_below(height[cut])
    values = basis_at(rule.nodes, rule.degree, (rule.points @ pieces).reshape(-1, height.shape[1]))
    means = values.reshape(len(rule.nodes), len(pieces), len(rule.weights)) @ rule.weights
    np.add.at(moments, cut[owner], (np.abs(np.linalg.det(pieces)) * means).T)
    return moments


def _moments(strip: Strip, x1: ndarray, rule: Rule) -> ndarray:
    return _moments_below(x1 - strip.end, rule) - _moments_below(x1 - strip.start, rule)


def project_strip(space: Space, strip: Strip) -> ndarray:
    moments = _moments(strip, space.vertices[:, :, 0], space.rule)
    return strip.value * (moments @ space.rule.mass_inverse).ravel()


def strip_means(strip: Strip, x1: ndarray) -> ndarray:
    """Its mean on each simplex, from a row of the corners' x1 for each."""
    shares = _moments(strip, x1, Rule(np.eye(x1.shape[1]), 1, 2)).sum(axis=1)
    shares[(x1 == strip.start).all(axis=1)] = 1  # a facet that lies on its edge
    return strip.value * shares
