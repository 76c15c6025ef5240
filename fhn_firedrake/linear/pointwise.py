"""Small sparse matrices, one at each of many points."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy import ndarray
from scipy.sparse import coo_array

_MOST_NUMBERS = 2**22  # in one dense array, whatever the species and the mesh


def dense_groups(
    entries: Mapping[tuple[int, int], ndarray],
) -> Iterator[tuple[list[int], slice, ndarray]]:
    """The diagonal blocks of their triangular form, which have all their eigenvalues. Each comes
    with its rows, for one slice of the entries' first axis at a time."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    if not entries:
        return
    places, shape = np.array(list(entries)).T, next(iter(entries.values())).shape
    pattern = coo_array((np.ones(len(entries)), places), shape=(places.max() + 1,) * 2)
    groups = connected_components(pattern, connection="strong")[1]
    for group in np.unique(groups[places[0]]):
        rows = np.flatnonzero(groups == group).tolist()
        step = max(_MOST_NUMBERS // (len(rows) ** 2 * shape[1]), 1)
        for first in range(0, shape[0], step):
            some = slice(first, min(first + step, shape[0]))
            matrices = np.zeros((some.stop - first, shape[1], len(rows), len(rows)))
            for i, j in np.ndindex(len(rows), len(rows)):
                if (rows[i], rows[j]) in entries:
                    matrices[..., i, j] = entries[rows[i], rows[j]][some]
            yield rows, some, matrices
