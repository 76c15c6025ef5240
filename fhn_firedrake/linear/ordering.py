"""An order of the cells in which each comes after those that feed it.

Upwind transport is triangular in that order, so an incomplete factorisation of it is complete.
"""

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

_ROUNDING = 1e-8
_CUT = 0.15  # of the links in cycles, at a time


def _without_cycles(links: sparse.coo_array) -> sparse.csr_array:
    """An eddy has no first cell, so its weakest links are cut."""
    from scipy.sparse.csgraph import connected_components

    while True:
        _, cycle = connected_components(links, connection="strong")
        in_cycle = cycle[links.row] == cycle[links.col]
        if not in_cycle.any():
            return links.tocsr()
        kept = ~in_cycle | (links.data > np.quantile(links.data[in_cycle], _CUT))
        links = sparse.coo_array(
            (links.data[kept], (links.row[kept], links.col[kept])), links.shape
        )


def downwind_order(blocks: sparse.bsr_array, volumes: ndarray) -> ndarray:
    """From a square matrix with a block for each two cells, whose rows are per unit of volume."""
    count = len(volumes)
    # Diffusion gives a cell as much of its neighbour's constant as it takes. The flow does not.
    taken = -blocks.data.sum(axis=(1, 2)) * np.repeat(volumes, np.diff(blocks.indptr))
    taken = sparse.csr_array((taken, blocks.indices, blocks.indptr), shape=(count, count))
    net = (taken.T - taken).tocoo()
    is_link = net.data > _ROUNDING * np.abs(taken.diagonal())[net.row]
    feeds = _without_cycles(
        sparse.coo_array((net.data[is_link], (net.row[is_link], net.col[is_link])), net.shape)
    )
    waiting = np.bincount(feeds.indices, minlength=count)
    fronts = [np.flatnonzero(waiting == 0)]
    while len(fronts[-1]):
        fed, times = np.unique(feeds[fronts[-1]].indices, return_counts=True)
        waiting[fed] -= times
        fronts.append(fed[waiting[fed] == 0])
    return np.concatenate(fronts)
