"""Products with a matrix of the cells' blocks, on any number of ranks."""

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray
from scipy import sparse

from .blocks import DOUBLE, Stored, in_pairs, library, padded
from .layout import Fields, Layout
from .matrices import Rows, lent
from .native import address


class Halo:
    """Fields on these `cells`, which are in order and include this rank's: its `own` nodes."""

    def __init__(self, layout: Layout, cells: ndarray) -> None:
        first = layout.block * int(np.searchsorted(cells, layout.first_node // layout.block))
        self.own, self.size = slice(first, first + layout.size), layout.block * len(cells)
        self._scatter, alone = None, PETSc.COMM_SELF
        if layout.comm.size > 1:
            self._given = PETSc.Vec().createMPI((layout.size, None), comm=layout.comm)
            self._spread = PETSc.Vec().createSeq(self.size, comm=alone)
            nodes = PETSc.IS().createBlock(layout.block, cells.astype(PETSc.IntType), alone)
            self._scatter = PETSc.Scatter().create(self._given, nodes, self._spread, None)

    def spread(self, fields: Fields) -> Fields:
        """On one rank they are the very same arrays."""
        if self._scatter is None:
            return fields
        spread = np.empty((len(fields), self.size))
        for field, wider in zip(fields, spread, strict=True):
            with lent((self._given, field), (self._spread, wider)):
                self._scatter.scatter(self._given, self._spread)
        return spread


class BlockMatrix:
    """As a `Matrix`, where PETSc's solvers have no need of it."""

    def __init__(self, layout: Layout, blocks: sparse.bsr_array, stored: Stored = DOUBLE) -> None:
        self.layout, own = layout, layout.first_node // layout.block + np.arange(layout.cells)
        self._cells = np.union1d(own, blocks.indices)
        self._halo = Halo(layout, self._cells)
        values, self._blocks = padded(*blocks.data.shape, stored=stored)
        self._blocks[:] = blocks.data.swapaxes(1, 2)
        self._starts = blocks.indptr.astype(np.int64)
        self._columns = np.searchsorted(self._cells, blocks.indices).astype(np.int64)
        self._arguments = layout.cells, *map(address, (self._starts, self._columns, values))
        self._subtract = library(layout.block, stored).subtract_from
        self.row_sums: ndarray = abs(blocks) @ np.ones(blocks.shape[1])

    @property
    def rows(self) -> Rows:
        parts = self._blocks.swapaxes(1, 2), self._cells[self._columns], self._starts
        return sparse.bsr_array(parts, (self.layout.size, self.layout.all_nodes)).tocsr()

    def subtract_from(self, loads: Fields, fields: Fields, weight: float = 1.0) -> None:
        """Its products with the fields, times the weight."""
        spread = self._halo.spread(fields)
        for pairs in in_pairs(spread, loads):
            self._subtract(*self._arguments, weight, *pairs)

    def multiply(self, field: ndarray) -> ndarray:
        self.subtract_from([product := np.zeros(len(field))], [field], -1.0)
        return product
