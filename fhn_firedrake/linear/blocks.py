"""An LU factorisation by the cells' blocks, on one rank.

Its solves are most of a run's time. They are several times quicker than PETSc's, as the code is
compiled for one size of block, and two species share one pass over the factors.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from importlib.resources import files

import numpy as np
from mpi4py import MPI
from numpy import ndarray
from scipy import sparse

from .layout import Layout
from .matrices import Rows, rectangular
from .native import address, compiled

_LANES = 4  # of blocks.c's vectors


@cache
def _library(block: int) -> ctypes.CDLL:
    code = f"#define N {block}\n" + files(__package__).joinpath("blocks.c").read_text()
    library = compiled(code, MPI.COMM_SELF, "-ffp-contract=fast")
    for name, arrays in (("pattern", 4), ("factor", 3), ("solve", 9)):
        function = getattr(library, name)
        function.argtypes, function.restype = [ctypes.c_long, *[ctypes.c_void_p] * arrays], None
    return library


def _ordered(blocks: sparse.bsr_array, cells: int) -> tuple[ndarray, sparse.csr_array]:
    """The cells by approximate minimum degree, and their symmetric graph in that order."""
    graph = sparse.csr_array(
        (np.ones(len(blocks.data)), blocks.indices, blocks.indptr), (cells,) * 2
    )
    graph = (graph + graph.T).tocsr()
    order = rectangular(MPI.COMM_SELF, graph, cells).getOrdering("amd")[0].indices
    return order.astype(np.int64), graph[order][:, order]


class BlockFactors:
    name = "lu"
    is_exact = is_strong = True

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self.solves = self.iterations = 0
        cells, size, self._library = layout.cells, layout.block, _library(layout.block)
        blocks = rows.tobsr((size, size))
        order, graph = _ordered(blocks, cells)
        lower = self._pattern(graph)
        # A key sorts a block to its place: by its row among L's and then U's, and by its column.
        i, j = np.arange(cells).repeat(np.diff(lower.indptr)), lower.indices
        diagonal, numbers = np.arange(cells), np.argsort(order)

        def key(i: ndarray, j: ndarray) -> ndarray:
            return np.where(j < i, i * cells + j, (2 * cells - i) * cells - 1 - j)

        keys = np.sort(np.concatenate([key(i, j), key(j, i), key(diagonal, diagonal)]))
        starts = np.searchsorted(keys, cells * np.arange(2 * cells + 1))
        columns = np.where(keys < cells**2, keys % cells, cells - 1 - keys % cells)
        values = np.zeros(len(keys) * size**2 + _LANES)
        places = np.searchsorted(
            keys, key(numbers.repeat(np.diff(blocks.indptr)), numbers[blocks.indices])
        )
        values[:-_LANES].reshape(-1, size, size)[places] = blocks.data.swapaxes(1, 2)
        self._arrays = starts, columns, values, order, np.zeros(2 * cells * (size + _LANES))
        self._arguments = cells, *map(address, self._arrays)
        self._library.factor(*self._arguments[:4])

    def _pattern(self, graph: sparse.csr_array) -> sparse.csr_array:
        """That of L."""
        given = [each.astype(np.int64) for each in (graph.indptr, graph.indices)]
        starts = np.zeros(len(given[0]), dtype=np.int64)
        arguments = len(starts) - 1, *map(address, given), address(starts[1:])
        self._library.pattern(*arguments, None)
        self._library.pattern(*arguments, address(columns := np.empty(starts[-1], dtype=np.int64)))
        return sparse.csr_array((np.ones(len(columns), dtype=bool), columns, starts), graph.shape)

    def solve(self, rhs: ndarray, guess: ndarray, out: ndarray) -> None:
        self.solves += 1
        self._library.solve(*self._arguments, address(rhs), address(out), None, None)

    def solve_rows(self, rows: Sequence[int], rhs: ndarray, out: ndarray) -> None:
        self.solves += len(rows)
        for first in range(0, len(rows), 2):
            pairs = [address(each[row]) for row in rows[first : first + 2] for each in (rhs, out)]
            self._library.solve(*self._arguments, *[*pairs, None, None][:4])
