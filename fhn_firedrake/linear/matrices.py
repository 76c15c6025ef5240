"""Sparse matrices, held as this rank's rows with global columns."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from numpy import ndarray

from .layout import Layout

Rows: TypeAlias = sparse.csr_array


def owned_rows(matrix: PETSc.Mat) -> Rows:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def cell_blocks(layout: Layout, blocks: ndarray) -> Rows:
    """The block-diagonal matrix with a block per cell."""
    cells = np.arange(layout.cells)
    return sparse.bsr_array(
        (blocks, layout.first_node // layout.corners + cells, np.append(cells, layout.cells)),
        shape=(layout.size, layout.all_nodes),
    ).tocsr()


def identity(layout: Layout) -> Rows:
    return cell_blocks(layout, np.tile(np.eye(layout.corners), (layout.cells, 1, 1)))


def petsc_matrix(layout: Layout, rows: Rows) -> PETSc.Mat:
    rows.sort_indices()
    size = (layout.size, layout.all_nodes)
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((size, size), bsize=layout.corners, csr=csr, comm=layout.comm)


class Matrix:
    """Rows, and their twin in PETSc. Its own solvers are fastest on one that `is_blocked`."""

    def __init__(self, layout: Layout, rows: Rows, *, is_blocked: bool = False) -> None:
        self.layout, self.rows = layout, rows
        self.row_sums: ndarray = abs(rows).sum(axis=1)
        self.petsc = petsc_matrix(layout, rows)
        if is_blocked:
            plain, self.petsc = self.petsc, self.petsc.convert("baij", PETSc.Mat())
            plain.destroy()
        self._factor, self._product = self.petsc.createVecs()

    def multiply(self, field: ndarray) -> ndarray:
        self._factor.array_w[:] = field
        self.petsc.mult(self._factor, self._product)
        return self._product.array_r.copy()

    def probe(self) -> ndarray:
        """A field on which to try a solver."""
        return np.random.default_rng(self.layout.comm.rank).uniform(0.5, 1.5, self.layout.size)
