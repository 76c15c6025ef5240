"""The nodal basis of a simplex. A point or a node is a row of barycentric coordinates."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from numpy import ndarray


@cache
def lattice(corners: int, degree: int) -> ndarray:
    """The equispaced nodes, which at degree 1 are the corners in order."""
    factors = list(combinations_with_replacement(range(corners), degree))
    return np.eye(corners)[factors].mean(axis=1)


def basis_at(nodes: ndarray, degree: int, points: ndarray) -> ndarray:
    """By node and point, as Silvester's products."""
    counts, values = np.rint(degree * nodes), np.ones((len(nodes), len(points)))
    for k in range(degree):
        factors = (degree * points - k) / (k + 1)
        values *= np.where(counts[:, None] > k, factors, 1).prod(axis=2)
    return values
