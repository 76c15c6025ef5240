"""An LU factorisation by the cells' blocks, complete or not, on one rank."""

import numpy as np
from mpi4py import MPI
from numpy import ndarray
from scipy import sparse

from .blocks import DOUBLE, Stored, in_pairs, library, padded
from .layout import Fields
from .matrices import rectangular
from .native import address


def _graph(blocks: sparse.bsr_array) -> sparse.csr_array:
    """Of the cells, and symmetric."""
    shape = (len(blocks.indptr) - 1,) * 2
    graph = sparse.csr_array((np.ones(len(blocks.data)), blocks.indices, blocks.indptr), shape)
    return (graph + graph.T).tocsr()


def _with_all_fill(graph: sparse.csr_array, block: int) -> sparse.csr_array:
    given = [each.astype(np.int64) for each in (graph.indptr, graph.indices)]
    starts, pattern = np.zeros(len(given[0]), dtype=np.int64), library(block, DOUBLE).pattern
    arguments = len(starts) - 1, *map(address, given), address(starts[1:])
    pattern(*arguments, None)
    pattern(*arguments, address(columns := np.empty(starts[-1], dtype=np.int64)))
    return sparse.csr_array((np.ones(len(columns), dtype=bool), columns, starts), graph.shape)


def _with_fill(graph: sparse.csr_array, levels: int) -> sparse.csr_array:
    lower = given = sparse.tril(graph, -1, "csr")
    for _ in range(levels):
        fill = lower @ given.T
        lower = lower + sparse.tril(fill + fill.T, -1, "csr")
    return lower


class BlockFactors:
    """Of cells in this `order`, in which L has the pattern `lower`."""

    name = "lu"
    is_exact = is_strong = True

    def __init__(
        self, blocks: sparse.bsr_array, order: ndarray, lower: sparse.csr_array, stored: Stored
    ) -> None:
        self.solves = self.iterations = 0
        cells, size, order = len(order), blocks.blocksize[0], order.astype(np.int64)
        # A key sorts a block to its place: by its row among L's and then U's, and by its column.
        i, j = np.arange(cells).repeat(np.diff(lower.indptr)), lower.indices.astype(np.int64)
        diagonal, numbers = np.arange(cells), np.argsort(order)

        def key(i: ndarray, j: ndarray) -> ndarray:
            return np.where(j < i, i * cells + j, (2 * cells - i) * cells - 1 - j)

        keys = np.sort(np.concatenate([key(i, j), key(j, i), key(diagonal, diagonal)]))
        starts = np.searchsorted(keys, cells * np.arange(2 * cells + 1))
        columns = np.where(keys < cells**2, keys % cells, cells - 1 - keys % cells)
        values, by_block = padded(len(keys), size, size)
        places = np.searchsorted(
            keys, key(numbers.repeat(np.diff(blocks.indptr)), numbers[blocks.indices])
        )
        by_block[places] = blocks.data.swapaxes(1, 2)
        library(size, DOUBLE).factor(cells, *map(address, (starts, columns, values)))
        work = np.zeros(2 * cells * len(padded(size)[0]))
        self._arrays = starts, columns, values.astype(stored, copy=False), order, work
        self._arguments = cells, *map(address, self._arrays)
        self._solve = library(size, stored).solve

    @classmethod
    def complete(cls, blocks: sparse.bsr_array) -> "BlockFactors":
        """In the order of approximate minimum degree."""
        graph = _graph(blocks)
        order = rectangular(MPI.COMM_SELF, graph, graph.shape[0]).getOrdering("amd")[0].indices
        lower = _with_all_fill(graph[order][:, order], blocks.blocksize[0])
        return cls(blocks, order, lower, DOUBLE)

    @classmethod
    def incomplete(
        cls, blocks: sparse.bsr_array, order: ndarray, levels: int, stored: Stored
    ) -> "BlockFactors":
        return cls(blocks, order, _with_fill(_graph(blocks)[order][:, order], levels), stored)

    def solve(self, loads: Fields, fields: Fields) -> None:
        """They may be the same arrays."""
        self.solves += len(loads)
        for pairs in in_pairs(loads, fields):
            self._solve(*self._arguments, *pairs)
