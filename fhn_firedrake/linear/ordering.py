"""An order of the cells in which each comes after those that feed it.

Upwind transport is triangular in that order, so an incomplete factorisation of it is complete.
"""

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from numpy import ndarray

from .layout import Layout
from .matrices import Rows, owned_rows, rectangular

_ROUNDING = 1e-8  # of a cell's diagonal entry


def _without_cycles(links: sparse.coo_array, cut: float = 0.15) -> sparse.csr_array:
    """An eddy has no first cell, so its weakest links are cut, a small share at a time."""
    from scipy.sparse.csgraph import connected_components

    while True:
        _, cycle = connected_components(links, connection="strong")
        in_cycle = cycle[links.row] == cycle[links.col]
        if not in_cycle.any():
            return links.tocsr()
        kept = ~in_cycle | (links.data > np.quantile(links.data[in_cycle], cut))
        links = sparse.coo_array(
            (links.data[kept], (links.row[kept], links.col[kept])), links.shape
        )


def downwind_order(taken: sparse.csr_array) -> ndarray:
    """From how much each cell takes of a constant in each other."""
    # Diffusion gives a cell as much of its neighbour's constant as it takes. The flow does not.
    net = (taken.T - taken).tocoo()
    is_link = net.data > _ROUNDING * np.abs(taken.diagonal())[net.row]
    feeds = _without_cycles(
        sparse.coo_array((net.data[is_link], (net.row[is_link], net.col[is_link])), net.shape)
    )
    waiting = np.bincount(feeds.indices, minlength=taken.shape[0])
    fronts = [np.flatnonzero(waiting == 0)]
    while len(fronts[-1]):
        fed, times = np.unique(feeds[fronts[-1]].indices, return_counts=True)
        waiting[fed] -= times
        fronts.append(fed[waiting[fed] == 0])
    return np.concatenate(fronts)


def downwind_subdomain(
    layout: Layout, blocks: sparse.bsr_array, integrals: ndarray, overlap: int
) -> tuple[ndarray, ndarray]:
    """This rank's cells with `overlap` layers around them, and the downwind order of those.

    The `blocks` are over the mass, and the basis functions have these `integrals`.
    """
    tested = np.repeat(layout.by_cell(integrals), np.diff(blocks.indptr), axis=0)
    sums = -np.einsum("bi,bij->b", tested, blocks.data)
    parts = sums, blocks.indices.copy(), blocks.indptr  # the columns are sorted in place
    taken = rectangular(layout.comm, Rows(parts, (layout.cells, layout.all_cells)), layout.cells)
    own = np.arange(*taken.owner_range, dtype=PETSc.IntType)
    taken.increaseOverlap(cells := PETSc.IS().createGeneral(own, PETSc.COMM_SELF), overlap)
    order = downwind_order(owned_rows(taken.createSubMatrices(cells.sort())[0]))
    return cells.indices.copy(), order
