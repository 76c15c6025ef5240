"""Sparse matrices, held as this rank's rows with global columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from numpy import ndarray

from ..aliases import Comm
from .layout import Fields, Layout

Rows: TypeAlias = sparse.csr_array
_ROUNDING = 1e-11  # of a product with a matrix that was divided by the mass and multiplied again


def owned_rows(matrix: PETSc.Mat) -> Rows:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def cell_blocks(layout: Layout, blocks: ndarray) -> Rows:
    """The block-diagonal matrix with a block per cell."""
    cells = np.arange(layout.cells)
    return sparse.bsr_array(
        (blocks, layout.first_node // layout.block + cells, np.append(cells, layout.cells)),
        shape=(layout.size, layout.all_nodes),
    ).tocsr()


def identity(layout: Layout) -> Rows:
    return cell_blocks(layout, np.tile(np.eye(layout.block), (layout.cells, 1, 1)))


def _csr(rows: Rows | sparse.bsr_array) -> tuple[ndarray, ndarray, ndarray]:
    rows.sort_indices()
    return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.ravel()


def rectangular(comm: Comm, rows: Rows, own_columns: int, block: int = 1) -> PETSc.Mat:
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, bsize=block, csr=_csr(rows), comm=comm)


def petsc_matrix(layout: Layout, rows: Rows) -> PETSc.Mat:
    return rectangular(layout.comm, rows, layout.size, layout.block)


@contextmanager
def lent(*pairs: tuple[PETSc.Vec, ndarray]) -> Iterator[None]:
    """Meanwhile each vector has that array's memory."""
    for vector, array in pairs:
        vector.placeArray(array)
    try:
        yield
    finally:
        for vector, _ in pairs:
            vector.resetArray()


class Matrix:
    """Rows, held by PETSc. Its own solvers are fastest on one that `is_blocked`."""

    def __init__(self, layout: Layout, rows: Rows, *, is_blocked: bool = False) -> None:
        self.layout = layout
        self.row_sums: ndarray = abs(rows).sum(axis=1)
        if is_blocked:
            size, sizes = layout.block, (rows.shape, rows.shape)
            blocks = _csr(rows.tobsr((size, size)))
            self.petsc = PETSc.Mat().createBAIJ(sizes, size, csr=blocks, comm=layout.comm)
        else:
            self.petsc = petsc_matrix(layout, rows)
        self._factor, self._product = self.petsc.createVecs()

    @property
    def rows(self) -> Rows:
        return owned_rows(self.petsc)

    def subtract_from(self, loads: Fields, fields: Fields, weight: float = 1.0) -> None:
        """Its products with the fields, times the weight."""
        for load, field in zip(loads, fields, strict=True):
            load -= weight * self.multiply(field)

    def multiply(self, field: ndarray) -> ndarray:
        self._factor.array_w[:] = field
        self.petsc.mult(self._factor, self._product)
        return self._product.array_r.copy()

    @property
    def is_symmetric(self) -> bool:
        """To rounding."""
        product = self.multiply(self.layout.probe())
        self.petsc.multTranspose(self._factor, self._product)
        length = self.layout.length
        return length(product - self._product.array_r) <= _ROUNDING * length(product)
